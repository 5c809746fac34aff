"""The collocation equations of a periodic orbit, linearised: with a season, a delay or neither.

Each interval's inner values are eliminated first (Doedel, Keller & Kernévez, 1991). What is left
are its end and, with a delay, the lagged signal at its nodes (Engelborghs, Luzyanina, in 't Hout &
Roose, 2000). Each of those depends on one interval, its own or one a delay before, which gives the
monodromy matrix too. The same code runs in NumPy for searches, and in JAX for gradients.
"""

from functools import cache, cached_property
from typing import Any, Protocol

import numpy as np
from jax import lax
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from jaxepi.dynamics.cycles.mesh import DEGREE, SLOPES, Orbit, interpolation, library, phases
from jaxepi.dynamics.equilibria.system import System

_MOST_DENSE = 160  # Unknowns, beyond which a sparse factorisation is quicker.
_INSIDE = 1e-12  # The last node of an interval is read this much earlier, before any jump there.


class Equation(Protocol):
    """The field of a system over two positions u. `season` is the period of its forcing, if any."""

    system: System
    season: float | None

    def rates(self, x: Any, t: Any, u: Any, back: bool = False) -> Any:
        """For each row of x: the field, beside its derivatives by x and u. See `timed_rates`."""

    def lag(self, u: Any) -> Any:
        """The delay, and its two derivatives."""


def _solved(rows: Any, columns: Any, values: Any, known: Any) -> Any:
    """The solution of the square system with these entries, of which repeats are added."""
    size, xp = len(known), library(values)
    rows, columns = (part.ravel() for part in xp.broadcast_arrays(rows, columns))
    if xp is not np:
        return xp.linalg.solve(xp.zeros((size, size)).at[rows, columns].add(values.ravel()), known)
    if size <= _MOST_DENSE:
        matrix = np.bincount(columns * size + rows, values.ravel(), size**2).reshape(size, size)
        *_, solution, singular = lapack.dgesv(matrix.T, known, overwrite_a=True)
        return solution * np.nan if singular else solution
    try:
        return splu(sparse.csc_array((values.ravel(), (rows, columns)), (size, size))).solve(known)
    except RuntimeError:  # It is singular.
        return known * np.nan


def _frames(flow: Any) -> Any:
    """Householder's reflections, whose first column lies along each row of `flow`."""
    xp, first = library(flow), np.eye(flow.shape[-1])[0]
    unit = flow / xp.sqrt((flow**2).sum(axis=-1, keepdims=True) + 1e-300)
    side = xp.where(unit[..., :1] < 0, -1.0, 1.0)
    mirror = (unit + side * first)[..., None]
    return np.eye(len(first)) - 2 * mirror * mirror.mT / (mirror**2).sum(axis=-2, keepdims=True)


def _product(matrices: Any) -> Any:
    """Of the last times all before it, in pairs and with no overflow."""
    xp, exponent = library(matrices), 0.0
    if xp is not np:  # A loop compiles sooner. What is tracked has no huge multiplier.
        return lax.scan(lambda so_far, one: (one @ so_far, None), matrices[0], matrices[1:])[0]
    while len(matrices) > 1:
        sizes = abs(matrices).max(axis=(1, 2), keepdims=True) + 1e-300
        matrices, exponent = matrices / sizes, exponent + xp.log(sizes).sum()
        even = len(matrices) & ~1
        matrices = xp.concatenate([matrices[1:even:2] @ matrices[:even:2], matrices[even:]])
    return matrices[0] * xp.exp(xp.minimum(exponent, 300.0))


@cache
def _stencil(own: int, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The slopes by an interval's nodes and by its start, and the places of its inputs."""
    by_start = -SLOPES[:, :1, None] * np.eye(own, size)
    block = own + DEGREE * (size - own)
    offsets = np.r_[np.arange(own) - block, [-1] * (size - own), own:block].astype(int)
    return np.kron(SLOPES[:, 1:], np.eye(own)), by_start, offsets


class Linearised:
    """The equations about an orbit, in units of its `scale`.

    An interval's inputs are its start, the signal at its nodes, p, and 1. `inner` is the change of
    x at each node for a change of each input. The unknowns left are a block for each interval, and
    then p. Each equals its row of `coefficients` times the inputs of the interval in `sources`,
    which is negative if that lies in an earlier period.
    """

    def __init__(
        self, equation: Equation, orbit: Orbit, scale: Any, memory: int | None = None
    ) -> None:
        """Under JAX, `memory` must give at least as many intervals as the delay reaches back."""
        self.equation, self.orbit, self.scale, self.memory = equation, orbit, scale, memory
        xp = self.xp = library(*orbit)
        (count, _, size), own = orbit.x.shape, len(equation.system.kept)
        by_nodes, by_start, self.offsets = _stencil(own, size)
        self.nodes = phases(orbit.mesh).ravel() - _INSIDE
        self.rates = self._scaled(orbit.x.reshape(-1, size), False).reshape(count, DEGREE, size, -1)
        changes = (orbit.period * orbit.widths)[..., None] * self.rates[:, :, :own]
        flow, nodes = changes[..., :1], np.eye(DEGREE)[:, None, :]
        matrix = by_nodes - (nodes[..., None] * changes[:, :, :, None, 1 : own + 1]).reshape(
            count, *by_nodes.shape
        )
        defect = flow - (SLOPES @ orbit.closed / scale)[..., :own, None]
        columns = [xp.broadcast_to(by_start, (count, *by_start.shape))]
        columns += [nodes * changes[..., size, None]] * (size - own)
        columns = xp.concatenate([*columns, flow, changes[..., -2:], defect], axis=-1)
        inner = xp.linalg.solve(matrix, columns.reshape(count, DEGREE * own, -1))
        self.inner = inner.reshape(columns.shape)
        self.coefficients = self.inner[:, -1]
        self.sources = np.repeat(np.arange(count)[:, None], own, axis=1)
        if size > own:
            self._add_signal()

    def _scaled(self, x: Any, back: bool) -> Any:
        rates = self.equation.rates(x, self.orbit.period * self.nodes, self.orbit.u, back)
        return rates * (
            self.xp.concatenate([np.ones(1), self.scale, np.ones(2)]) / self.scale[:, None]
        )

    def _add_signal(self) -> None:
        """At each node, the last coordinate equals the signal of a delay before."""
        xp, orbit, (count, _, _, inputs) = self.xp, self.orbit, self.inner.shape
        size = len(self.scale)
        own = xp.broadcast_to(np.eye(DEGREE, inputs, size)[:, None], (count, DEGREE, 1, inputs))
        self.inner = xp.concatenate([self.inner, own], axis=2)
        start = xp.broadcast_to(np.eye(size, inputs), (count, 1, size, inputs))
        lag = self.equation.lag(orbit.u) / orbit.period
        periods, phase = xp.divmod(self.nodes - lag[0], 1.0)
        index, weights, slopes = interpolation(orbit.mesh, phase)
        closed = orbit.closed[index]
        then, speed = ((each[:, None] @ closed)[:, 0] for each in (weights, slopes))
        rate = self._scaled(then, True)[:, -1]
        gradient = rate[:, 1:-2] + np.eye(size)[-1]  # The rate is the signal, less that coordinate.
        reach = (weights[:, :, None] * gradient[:, None]).reshape(len(index), 1, -1)
        through = xp.concatenate([start, self.inner], axis=1).reshape(count, -1, inputs)[index]
        drift = (gradient * speed / self.scale).sum(axis=1, keepdims=True)
        defect = rate[:, :1] + (then[:, -1:] - orbit.x[..., -1].reshape(-1, 1)) / self.scale[-1]
        direct = [drift * lag[0], rate[:, -2:] - drift * lag[1:], defect]
        rows = (reach @ through)[:, 0] + xp.hstack([np.zeros((len(index), inputs - 4)), *direct])
        self.coefficients = xp.hstack([self.coefficients, rows.reshape(count, DEGREE, -1)])
        sources = index + count * periods.astype(int)
        self.sources = xp.hstack([self.sources, sources.reshape(count, DEGREE)])

    def _places(self, intervals: Any) -> Any:
        """Of the inputs of these intervals among the unknowns, with p but without the 1."""
        total, xp = self.sources.size, library(intervals)
        places = (intervals.reshape(-1, 1) * self.sources.shape[1] + self.offsets) % total
        return xp.hstack([places, xp.broadcast_to(total + np.arange(3), (len(places), 3))])

    def changes(self, conditions: list[Orbit], push: Any = None) -> list[Orbit]:
        """Newton's step, which keeps three conditions; and the changes that move the last two by 1.

        With a `push` on each equation, the first is the response to that instead.
        """
        xp, total, count = self.xp, self.sources.size, len(self.inner)
        own, inputs = self._places(np.arange(count)), self.inner.shape[-1]
        weights = xp.stack([each.x * self.scale for each in conditions], axis=1)
        borders = weights.reshape(count, 3, -1) @ self.inner.reshape(count, -1, inputs)
        entries = xp.vstack([self.coefficients.reshape(total, -1), borders.reshape(-1, inputs)])
        rows = np.append(np.arange(total), np.tile(total + np.arange(3), count))
        places = xp.vstack([self._places(self.sources), np.repeat(own, 3, axis=0)])
        diagonal, ends = np.arange(total), total + np.arange(3)
        first = -xp.concatenate([entries[:total, -1], borders[..., -1].sum(axis=0)])
        solved = _solved(
            np.r_[np.repeat(rows, inputs - 1), diagonal, np.repeat(ends, 3)],
            xp.concatenate([places.ravel(), diagonal, np.tile(ends, 3)]),
            xp.concatenate([entries[:, :-1].ravel(), -np.ones(total), *(c.p for c in conditions)]),
            xp.column_stack([first if push is None else push, np.eye(total + 3, 2, -total - 1)]),
        )
        x = self.inner.reshape(count, -1, inputs)[..., :-1] @ solved[own]
        x = x.reshape(*self.orbit.x.shape, 3) * self.scale[:, None]
        step = x[..., 0] + (push is None) * self.inner[..., -1] * self.scale
        parts = step, x[..., 1], x[..., 2]
        return [Orbit(self.orbit.mesh, part, solved[-3:, at]) for at, part in enumerate(parts)]

    @cached_property
    def monodromy(self) -> tuple[Any, Any]:
        """The matrix whose roots are the Floquet multipliers, and the one that was split off.

        With no season that is 1, for the flow's own direction (Fairgrieve & Jepson, 1991).
        """
        if self.equation.system.model.delay:
            transfers, flow = self._over_history()
        else:
            transfers, flow = self.coefficients[..., : len(self.scale)], self.rates[:, -1, :, 0]
        if self.equation.season:
            return _product(transfers), 1.0
        frames = _frames(flow)
        blocks = frames @ transfers @ frames[np.arange(len(frames)) - 1]
        return _product(blocks[:, 1:, 1:]), blocks[:, 0, 0].prod()

    def _over_history(self) -> tuple[Any, Any]:
        """The map over a period of the blocks that a delay reaches back to, and the flow there."""
        xp, total, (count, block) = self.xp, self.sources.size, self.sources.shape
        memory = self.memory or 1 - int(self.sources.min())
        past, rows = memory * block, np.arange(total)[:, None]
        places = self.sources.reshape(-1, 1) * block + self.offsets
        entries = self.coefficients.reshape(total, -1)[:, :-4]
        earlier = xp.where(places < 0, entries, 0.0)
        known = (earlier[..., None] * (places[..., None] == np.arange(-past, 0))).sum(axis=1)
        values = xp.hstack([earlier - entries, np.ones((total, 1))])
        later = _solved(rows, xp.hstack([places % total, rows]), values, known)
        matrix = xp.vstack([np.eye(past), later])[-past:]
        speed = self.orbit.speed().x / self.scale
        flow = xp.hstack([speed[:, -1, :-1], speed[..., -1]])[np.arange(-memory, 0) % count]
        whole = xp.where(places.min() >= -past, 1.0, np.nan)
        return whole * matrix[None], flow.reshape(1, -1)


def phase_condition(equation: Equation, orbit: Orbit, metric: Orbit) -> Orbit:
    """A season fixes the period. Otherwise the orbit slides as little as it can along itself."""
    return orbit.axis(0) if equation.season else orbit.speed().unit(metric).dual(metric)
