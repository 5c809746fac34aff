"""A periodic orbit as a polynomial on each interval of its phase, which runs from 0 to 1.

Its values are kept at Radau's nodes, which damp stiff modes as the flow does. What is not marked
for NumPy holds for JAX's arrays too.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import legendre

DEGREE, FEWEST_INTERVALS, MOST_INTERVALS = 6, 16, 1500
# The length of a range, in the measure in which one e-fold of prevalence or of the period is 1.
SPAN = 8.0
_POINTS = np.append(-1.0, legendre.legroots([0] * (DEGREE - 1) + [-1, 1]).real)
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_POINTS, DEGREE))
_TO_POWERS = np.linalg.inv(np.vander(_POINTS, increasing=True))
SLOPES = 2 * legendre.legval(_POINTS[1:], legendre.legder(_TO_LEGENDRE)).T
_NODES, _QUADRATURE = (_POINTS[1:] + 1) / 2, np.linalg.inv(SLOPES[:, 1:])[-1]


def library(*arrays: Any) -> Any:
    """NumPy, unless an array is JAX's."""
    return np if all(isinstance(each, np.ndarray) for each in arrays) else jnp


def phases(mesh: Any) -> Any:
    return mesh[:-1, None] + (mesh[1:] - mesh[:-1])[:, None] * _NODES


def interpolation(mesh: Any, phase: Any) -> tuple[Any, Any, Any]:
    """For each phase from 0 to 1: its interval, and the weights of the value and of the slope."""
    xp = library(mesh, phase)
    index = xp.minimum(xp.searchsorted(mesh, phase, side="right"), len(mesh) - 1) - 1
    width = mesh[index + 1] - mesh[index]
    within = 2 * (phase - mesh[index]) / width - 1
    powers = [xp.ones_like(within)]
    for _ in range(DEGREE):
        powers.append(powers[-1] * within)
    basis = xp.stack(powers, axis=-1)
    slopes = (basis[..., :-1] * np.arange(1, DEGREE + 1)) @ _TO_POWERS[1:]
    return index, basis @ _TO_POWERS, 2 * slopes / width[..., None]


class Orbit(NamedTuple):
    """`x` has axes (interval, node, coordinate). `p` is the log of the period, and two positions.

    A change of an orbit has the same form, and so have the coefficients of a linear condition.
    """

    mesh: Any
    x: Any
    p: Any

    @classmethod
    def at_rest(cls, x: np.ndarray, period: float, u: np.ndarray) -> "Orbit":
        """An equilibrium, as a cycle of no amplitude."""
        mesh = np.linspace(0, 1, FEWEST_INTERVALS + 1)
        return cls(mesh, np.tile(x, (FEWEST_INTERVALS, DEGREE, 1)), np.append(np.log(period), u))

    @property
    def period(self) -> Any:
        return library(self.p).exp(self.p[0])

    @property
    def u(self) -> Any:
        return self.p[1:]

    @property
    def widths(self) -> Any:
        return (self.mesh[1:] - self.mesh[:-1])[:, None, None]

    @property
    def weights(self) -> Any:
        """Of each node, in an average over the phase."""
        return self.widths * _QUADRATURE[:, None]

    @property
    def mean(self) -> Any:
        return (self.weights * self.x).sum(axis=(0, 1))

    @property
    def closed(self) -> Any:
        """x, with the start of each interval before its nodes."""
        starts = self.x[np.arange(len(self.x)) - 1, -1:]
        return library(self.x).concatenate([starts, self.x], axis=1)

    def at(self, phase: Any) -> Any:
        index, weights, _ = interpolation(self.mesh, phase % 1)
        return (weights[..., None, :] @ self.closed[index])[..., 0, :]

    def on(self, mesh: Any) -> "Orbit":
        return self if mesh is self.mesh else self._replace(mesh=mesh, x=self.at(phases(mesh)))

    def plus(self, change: "Orbit", factor: Any = 1.0) -> "Orbit":
        return Orbit(self.mesh, self.x + factor * change.x, self.p + factor * change.p)

    def times(self, factor: Any) -> "Orbit":
        return Orbit(self.mesh, factor * self.x, factor * self.p)

    def dot(self, other: "Orbit") -> Any:
        return (self.x * other.x).sum() + self.p @ other.p

    def axis(self, index: int) -> "Orbit":
        """The condition on, or the change of, one entry of p."""
        return Orbit(self.mesh, np.zeros(self.x.shape), np.eye(3)[index])

    def moved(self, index: int, value: float) -> "Orbit":
        return self._replace(p=np.where(np.arange(3) == index, value, self.p))

    def speed(self) -> "Orbit":
        """The change that a shift of the phase makes."""
        return Orbit(self.mesh, SLOPES @ self.closed / self.widths, np.zeros(3))

    def repeated(self, times: int) -> "Orbit":
        """The same orbit, gone round several times."""
        mesh = np.append(self.mesh[:-1] + np.arange(times)[:, None], times) / times
        return Orbit(mesh, np.tile(self.x, (times, 1, 1)), self.p + np.log([times, 1, 1]))

    def scale(self, logs: np.ndarray) -> Any:
        """The size of each coordinate, so that nothing depends on units."""
        xp, flat = library(self.x), self.x.reshape(-1, len(logs))
        high, low = flat.max(axis=0), flat.min(axis=0)
        sizes = xp.maximum(high, -low)
        # One that rounding alone has moved from zero has no size of its own.
        sizes = xp.where(sizes > 1e-20 * xp.where(logs, 0.0, sizes).max(), sizes, 1.0)
        return xp.where(logs, xp.maximum(1.0, (high - low) / 4), sizes)

    def metric(self, logs: np.ndarray) -> "Orbit":
        """The weight of each entry in the squared length of a change."""
        shares = np.where(logs, 1 / max(logs.sum(), 1), 1 / len(logs))
        weights = shares * self.weights / self.scale(logs) ** 2
        return Orbit(self.mesh, weights, np.array([1.0, SPAN**2, SPAN**2]))

    def dual(self, metric: "Orbit") -> "Orbit":
        """The condition that a change be at right angles to this one."""
        return Orbit(self.mesh, self.x * metric.x, self.p * metric.p)

    def unit(self, metric: "Orbit") -> "Orbit":
        return self.times(self.dot(self.dual(metric)) ** -0.5)

    def roughness(self, logs: np.ndarray, depth: float = 1e-3) -> Any:
        """The last Legendre coefficient on each interval.

        It is relative to each value, down to `depth` of their greatest.
        """
        xp, closed = library(self.x), self.closed
        local = xp.maximum(abs(closed).max(axis=1), depth * self.scale(logs))
        return (abs(_TO_LEGENDRE[-1] @ closed) / xp.where(logs, 1.0, local)).max(axis=1)


def adapted_mesh(mesh: np.ndarray, density: np.ndarray, pins: np.ndarray) -> np.ndarray:
    """In NumPy: a mesh with a `density` of intervals on each old one, and a point at each pin."""
    beside = np.minimum(np.roll(density, 1), np.roll(density, -1))
    needed = np.append(0, np.cumsum(np.diff(mesh) * np.maximum(density, beside)))
    needed *= min(1.0, MOST_INTERVALS / needed[-1])
    ends = np.r_[0.0, pins, 1.0]
    reached = np.interp(ends, mesh, needed)
    counts = np.diff(reached).astype(int) + 1
    firsts = np.append(0, np.cumsum(counts))
    new = np.interp(np.interp(np.arange(firsts[-1] + 1), firsts, reached), needed, mesh)
    new[firsts] = ends
    return new


def extreme_phases(orbit: Orbit, values: Callable[[Any], Any]) -> Any:
    """Where each row of `values(phases)` is greatest, by zooming in on its best node."""
    xp, nodes = library(orbit.x), phases(orbit.mesh).ravel()
    best = values(nodes).argmax(axis=1)
    own, around = np.arange(len(best)), xp.concatenate([nodes[-1:] - 1, nodes, nodes[:1] + 1])
    low, high = around[best], around[best + 2]
    for _ in range(5):
        grid = xp.linspace(low, high, 17, axis=1)
        seen = values(grid.ravel()).reshape(len(own), *grid.shape)[own, own]
        centre, spacing = grid[own, seen.argmax(axis=1)], (high - low) / 16
        low, high = centre - spacing, centre + spacing
    return centre
