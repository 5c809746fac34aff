"""Periodic orbits as a boundary-value problem, by collocation on an adaptive mesh.

An orbit is a polynomial on each interval of its phase, which runs from 0 to 1. It satisfies the
equations at Radau's nodes, which damp stiff modes as the flow does. Each interval's inner values
are eliminated first (Doedel, Keller & Kernévez, 1991), and that leaves the monodromy matrix too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre
from scipy import sparse
from scipy.sparse.linalg import splu

from jaxepi.dynamics.continuation.arclength import Lost

# For rows of x and one free parameter: the rates, and their derivatives by x and by the parameter.
type Rates = Callable[[np.ndarray, float], tuple[np.ndarray, np.ndarray, np.ndarray]]

DEGREE, FEWEST_INTERVALS, MOST_INTERVALS = 6, 16, 1500
_POINTS = np.append(-1.0, legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, DEGREE))
_SLOPES = 2 * legendre.legval(_POINTS[1:], legendre.legder(_TO_LEGENDRE)).T
_NODES, _QUADRATURE = (_POINTS[1:] + 1) / 2, np.linalg.inv(_SLOPES[:, 1:])[-1]


def phases(mesh: np.ndarray) -> np.ndarray:
    return mesh[:-1, None] + np.diff(mesh)[:, None] * _NODES


class Orbit(NamedTuple):
    """`x` has axes (interval, node, coordinate). A change of an orbit has the same form."""

    mesh: np.ndarray
    x: np.ndarray
    log_period: float
    parameter: float

    @property
    def weights(self) -> np.ndarray:
        """Of each node, in an average over the phase."""
        return np.diff(self.mesh)[:, None, None] * _QUADRATURE[:, None]

    @property
    def closed(self) -> np.ndarray:
        """x, with the start of each interval before its nodes."""
        return np.concatenate([np.roll(self.x[:, -1:], 1, axis=0), self.x], axis=1)

    def at(self, phase: np.ndarray) -> np.ndarray:
        phase = phase % 1
        index = np.minimum(np.searchsorted(self.mesh, phase, side="right"), len(self.x)) - 1
        within = 2 * (phase - self.mesh[index]) / np.diff(self.mesh)[index] - 1
        return np.vecmat(legendre.legvander(within, DEGREE) @ _TO_LEGENDRE, self.closed[index])

    def on(self, mesh: np.ndarray) -> "Orbit":
        return self._replace(mesh=mesh, x=self.at(phases(mesh)))

    def plus(self, change: "Orbit", factor: float = 1.0) -> "Orbit":
        pairs: Any = zip(self[1:], change[1:], strict=True)
        return Orbit(self.mesh, *(a + factor * b for a, b in pairs))

    def dot(self, other: "Orbit") -> float:
        pairs: Any = zip(self[1:], other[1:], strict=True)
        return float(sum(np.sum(a * b) for a, b in pairs))

    def swing(self) -> "Orbit":
        """The change from its mean."""
        return Orbit(self.mesh, self.x - (self.weights * self.x).sum(axis=(0, 1)), 0.0, 0.0)


class Solution(NamedTuple):
    """`multipliers` begins with the trivial one, whose distance from 1 shows their error."""

    orbit: Orbit
    tangent: Orbit
    multipliers: np.ndarray
    iterations: int

    @classmethod
    def at_rest(cls, x: np.ndarray, period: float, parameter: float) -> "Solution":
        """A Hopf point, as a cycle of no amplitude."""
        mesh = np.linspace(0, 1, FEWEST_INTERVALS + 1)
        orbit = Orbit(mesh, np.tile(x, (FEWEST_INTERVALS, DEGREE, 1)), np.log(period), parameter)
        return cls(orbit, orbit.plus(orbit, -1.0), np.ones(1), 0)

    @property
    def unstable(self) -> int:
        return int((abs(self.multipliers[1:]) > 1).sum())


def _multipliers(transfers: np.ndarray, flow: np.ndarray) -> np.ndarray:
    """The direction of the flow is split off at each mesh point (Fairgrieve & Jepson, 1991)."""
    frames = np.linalg.qr(flow[:, :, None], mode="complete")[0]
    blocks = frames.mT @ transfers @ np.roll(frames, 1, axis=0)
    product, exponent = blocks[:, 1:, 1:], 0.0
    while len(product) > 1:
        sizes = abs(product).max(axis=(1, 2), keepdims=True) + 1e-300
        product, exponent, even = product / sizes, exponent + np.log(sizes).sum(), len(product) & ~1
        product = np.concatenate([product[1:even:2] @ product[:even:2], product[even:]])
    others = np.linalg.eigvals(product[0]) * np.exp(min(exponent, 700.0))
    others[abs(others) < 1e-14 * abs(others).max()] = 0.0  # Rounding has drowned these.
    return np.append(blocks[:, 0, 0].prod() + 0j, others[np.argsort(-abs(others), kind="stable")])


class Collocation:
    """The periodic orbits of `rates`, whose coordinates `logs` are logarithms."""

    def __init__(self, rates: Rates, logs: np.ndarray) -> None:
        self.rates, self.logs = rates, logs

    def scale(self, orbit: Orbit) -> np.ndarray:
        """The size of each coordinate, so that nothing depends on units."""
        sizes = abs(orbit.x).max(axis=(0, 1))
        spread = np.maximum(1.0, np.ptp(orbit.x, axis=(0, 1)) / 4)
        return np.where(self.logs, spread, np.where(sizes > 0, sizes, 1.0))

    def dual(self, change: Orbit, orbit: Orbit) -> Orbit:
        """The coefficients of the inner product with a change of an orbit."""
        shares = np.where(self.logs, 1 / self.logs.sum(), 1 / len(self.logs))
        return change._replace(x=change.x * shares * orbit.weights / self.scale(orbit) ** 2)

    def unit(self, change: Orbit, orbit: Orbit) -> Orbit:
        length = np.sqrt(change.dot(self.dual(change, orbit)))
        return Orbit(change.mesh, *(part / length for part in change[1:]))

    def adapted_mesh(self, orbit: Orbit, tolerance: float, depth: float = 1e-3) -> np.ndarray:
        """A mesh on which the last Legendre coefficient is about `tolerance` everywhere.

        Values keep their relative accuracy down to `depth` of their greatest.
        """
        local = np.maximum(abs(orbit.closed).max(axis=1), depth * self.scale(orbit))
        errors = (abs(_TO_LEGENDRE[-1] @ orbit.closed) / np.where(self.logs, 1.0, local)).max(
            axis=1
        )
        widths = np.diff(orbit.mesh)
        density = (errors / tolerance) ** (1 / DEGREE) / widths
        beside = np.minimum(np.roll(density, 1), np.roll(density, -1))
        needed = np.cumsum(widths * np.maximum(np.maximum(density, beside), FEWEST_INTERVALS))
        count = min(int(needed[-1]) + 1, MOST_INTERVALS)
        return np.interp(np.linspace(0, needed[-1], count + 1), np.append(0, needed), orbit.mesh)

    def _condensed(self, orbit: Orbit, scale: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Scaled changes of x per change of (interval's start, log period, parameter, 1); flow."""
        count, _, size = shape = orbit.x.shape
        value, jacobian, slope = self.rates(orbit.x.reshape(-1, size), orbit.parameter)
        days = np.exp(orbit.log_period) * np.diff(orbit.mesh)[:, None, None]
        flow, drift = (days * part.reshape(shape) / scale for part in (value, slope))
        jacobian = days[..., None] * jacobian.reshape(*shape, size) * scale / scale[:, None]
        matrix = np.tile(np.kron(_SLOPES[:, 1:], np.eye(size)), (count, 1, 1))
        blocks = matrix.reshape(count, DEGREE, size, DEGREE, size)
        for node in range(DEGREE):
            blocks[:, node, :, node] -= jacobian[:, node]
        columns = np.empty((*shape, size + 3))
        columns[..., :size] = -_SLOPES[:, :1, None] * np.eye(size)
        columns[..., size:] = np.stack([flow, drift, flow - _SLOPES @ orbit.closed / scale], -1)
        inner = np.linalg.solve(matrix, columns.reshape(count, -1, size + 3))
        return inner.reshape(columns.shape), flow[:, -1]

    def _changes(self, inner: np.ndarray, conditions: np.ndarray, normal: Orbit) -> list[tuple]:
        """Newton's step and the tangent. `conditions` are the phase's and the normal's, in x."""
        count, _, size, _ = inner.shape
        total, ends = count * size, inner[:, -1]
        starts = np.arange(total).reshape(count, 1, size)
        places = np.concatenate(
            [starts, np.broadcast_to([total, total + 1], (count, 1, 2))], axis=2
        )
        borders = np.einsum("cijk,ijkl->icl", conditions, inner)
        rows = np.concatenate(
            [starts[:, 0], np.broadcast_to([total, total + 1], (count, 2))], axis=1
        )
        entries = np.concatenate([ends, borders], axis=1)[..., :-1]
        where = (part.ravel() for part in np.broadcast_arrays(rows[:, :, None], places))
        extra_rows = np.append(np.arange(total), [total + 1] * 2)
        extra_places = np.append((np.arange(total) + size) % total, [total, total + 1])
        values = np.concatenate([entries.ravel(), -np.ones(total), normal[2:]])
        indices = np.append(next(where), extra_rows), np.append(next(where), extra_places)
        known = np.zeros((total + 2, 2))
        known[:, 0], known[-1, 1] = -np.append(ends[..., -1], borders[..., -1].sum(axis=0)), 1.0
        solved = splu(sparse.csc_array((values, indices))).solve(known)
        return [
            (np.matvec(inner[..., :-1], part[places]) + own * inner[..., -1], *part[-2:])
            for part, own in zip(solved.T, (1.0, 0.0), strict=True)
        ]

    def correct(self, guess: Orbit, normal: Orbit | None = None, iterations: int = 8) -> Solution:
        """The orbit in the plane through `guess` with this normal; by default, at its parameter."""
        normal = normal or Orbit(guess.mesh, 0 * guess.x, 0.0, 1.0)
        orbit, scale = guess, self.scale(guess)
        speed = _SLOPES @ guess.closed / np.diff(guess.mesh)[:, None, None]
        phase = self.dual(guess._replace(x=speed), guess).x
        conditions = np.array([phase / abs(phase * scale).sum(), normal.x]) * scale
        for iteration in range(1, iterations + 1):
            try:
                inner, flow = self._condensed(orbit, scale)
                step, tangent = self._changes(inner, conditions, normal)
            except (np.linalg.LinAlgError, RuntimeError):  # A singular matrix.
                break
            if not (size := max(abs(step[0]).max(), abs(step[1]), abs(step[2]))) < 1e3:
                break
            orbit = orbit.plus(Orbit(orbit.mesh, step[0] * scale, *step[1:]), min(1.0, 0.5 / size))
            if size < 1e-8:
                heading = self.unit(Orbit(orbit.mesh, tangent[0] * scale, *tangent[1:]), orbit)
                multipliers = _multipliers(inner[:, -1, :, : len(scale)], flow)
                return Solution(orbit, heading, multipliers, iteration)
        raise Lost


def extremes(
    orbit: Orbit, quantities: Callable[[np.ndarray], dict[str, np.ndarray]]
) -> tuple[dict, dict]:
    """The greatest and the least value of each of the `quantities` of x."""
    nodes = phases(orbit.mesh).ravel()
    named = quantities(orbit.x.reshape(len(nodes), -1))
    signs, values = np.repeat([1.0, -1.0], len(named)), np.array([*named.values()] * 2)
    best, own = (signs[:, None] * values).argmax(axis=1), np.arange(len(signs))
    around = np.concatenate([nodes[-1:] - 1, nodes, nodes[:1] + 1])
    low, high = around[best], around[best + 2]
    for _ in range(5):
        grid = np.linspace(low, high, 17, axis=1)
        values = np.array([*quantities(orbit.at(grid.ravel())).values()] * 2)
        values = signs[:, None] * values.reshape(len(own), *grid.shape)[own, own]
        centre, spacing = grid[own, values.argmax(axis=1)], (high - low) / 16
        low, high = centre - spacing, centre + spacing
    greatest, least = (signs * values.max(axis=1)).reshape(2, -1).tolist()
    return dict(zip(named, greatest, strict=True)), dict(zip(named, least, strict=True))
