"""The verdict at one point of a map, from the states that the search found at nodes around it.

Both ways of getting it pin the level of infection, as the search does, and read the growth rate
that is left. `stride` takes a fixed number of Newton steps, so that a batch is straight-line code.
`walk` is for the points that it leaves, most of them beside a threshold or a fold. Either must show
at the point itself that a state is there, or that none is.
"""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.endemic import pinned_update, predict
from jaxepi.dynamics.equilibria.group_levels import balanced
from jaxepi.dynamics.equilibria.newton import linearised
from jaxepi.dynamics.equilibria.system import System
from jaxepi.sweep.linear import at_state
from jaxepi.sweep.point import Function

# What the nodes say of a cell, as bits. Its corners all have a state, or no node near it has;
# the states near it are few enough for a walk; some node near it has a pair of them; and the
# nodes near it differ in their number.
FULL, EMPTY, SIMPLE, PAIRED, MIXED = 1, 2, 4, 8, 16
_STEPS, _MOST_TURNS = 3, 60


class Tables(NamedTuple):
    """How the nodes are laid out: along `exact` axes every point is one, along `between` not."""

    size: int
    exact: int
    between: int

    def _first(self, params: Params) -> Array:
        places = (params[f"(place {axis})"] for axis in range(self.exact + self.between))
        steps = (p.astype(np.int32) * params["(strides)"][at] for at, p in enumerate(places))
        return jnp.asarray(sum(steps), np.int32)

    def cell(self, params: Params) -> Array:
        return _read(params["(cells)"], self._first(params))

    def guess(self, params: Params, floor: Array | bool) -> Array:
        """The highest endemic state, or the `floor`, interpolated."""
        first = self._first(params) + jnp.where(floor, np.int32(len(params["(cells)"])), 0)
        x = jnp.zeros(self.size)
        for corner in itertools.product((0, 1), repeat=self.between):
            node, weight = first, 1.0
            for axis, side in enumerate(corner, self.exact):
                share = (place := params[f"(place {axis})"]) - jnp.floor(place)
                node += side * params["(strides)"][axis]
                weight *= share if side else 1 - share
            x += weight * jnp.stack([_read(params[f"(state {i})"], node) for i in range(self.size)])
        return x


def _read(table: Array, node: Array) -> Array:
    return table.at[node].get(mode="promise_in_bounds", wrap_negative_indices=False)


class _Level(NamedTuple):
    """Newton's `step` at a pinned level, and the growth rate there, with its `slope` by level."""

    step: Array
    tangent: Array
    rate: Array
    slope: Array
    scale: Array  # Of the terms of the rate.


def _rates(system: System, params: Params, x: Array) -> Array:
    return balanced(system, params, x, system.logs, system.pivot)


def _level(system: System, params: Params, x: Array) -> _Level:
    value, jacobian = linearised(lambda x: _rates(system, params, x))(x)
    size, row = system.magnitude(x), jacobian[system.pivot]
    step, tangent = pinned_update(value, jacobian, size, system.pivot)
    rate = value[system.pivot] + (row * step).sum()
    return _Level(step, tangent, rate, (row * tangent).sum(), (jnp.abs(row) * size).sum())


def _verdict(
    system: System, measures: tuple[str, ...], params: Params, x: Array, endemic: Array
) -> dict[str, Array]:
    """It is `ok` if x is a state and no saddle; or, unless `endemic`, if infection dies at x."""
    value, jacobian = _rates(system, params, x), system.jacobian(x, params)
    scale = (jnp.abs(jacobian) * system.magnitude(x)).sum(axis=1)
    pinned = ~endemic & (np.arange(system.size) == system.pivot)
    solved = jnp.where(pinned, value < -1e-9 * scale, jnp.abs(value) <= 1e-11 * scale).all()
    found = at_state(system, measures, params, jacobian, endemic)
    sound = ~found.pop("_saddle") & system.feasible(x, params)
    return found | {"ok": found["ok"] & solved & (sound | ~endemic)}


def _near(system: System, x: Array, guess: Array) -> Array:
    """A long way from its guess, a state may be on another branch."""
    return (jnp.abs(x - guess) <= 0.1 * system.magnitude(guess)).all()


def _stride(
    system: System, measures: tuple[str, ...], tables: Tables, params: Params
) -> dict[str, Array]:
    cell = tables.cell(params)
    endemic = cell & FULL != 0
    x = guess = tables.guess(params, ~endemic)

    def improve(_: int, x: Array) -> Array:
        level = _level(system, params, x)
        return x + level.step - level.tangent * jnp.where(endemic, level.rate / level.slope, 0.0)

    if tables.between and system.written_out:
        x = functools.reduce(lambda x, turn: improve(turn, x), range(_STEPS), x)
    elif tables.between:
        x = lax.fori_loop(0, _STEPS, improve, x)
    found = _verdict(system, measures, params, x, endemic)
    near = _near(system, x, guess) | ~endemic
    return found | {"ok": found["ok"] & near & (cell & (FULL | EMPTY) != 0)}


class _Walk(NamedTuple):
    x: Array
    floor: Array  # NaN until it is solved.
    invasion: Array  # The rate there.
    levels: Array  # The bracket. At its upper end the rate is negative and falling.
    slopes: Array  # At its ends.
    best: Array  # The greatest rate met.
    found: Array
    ended: Array
    turns: Array


def _walk(
    system: System, measures: tuple[str, ...], tables: Tables, params: Params
) -> dict[str, Array]:
    """Close in on the highest zero of the rate or, if it has none, on the top of its hump."""
    cell, start, pivot = tables.cell(params), tables.guess(params, False), system.pivot

    def advance(walk: _Walk) -> _Walk:
        step, tangent, rate, slope, scale = _level(system, params, walk.x)
        x = walk.x + jnp.where(system.logs, jnp.clip(step, -2.0, 2.0), step)
        level, first = x[pivot], jnp.isnan(walk.floor[pivot])
        change = (jnp.abs(step) / (system.magnitude(x) + 1e-300)).max()
        # The rate is wrong by about the square of the step, which matters only near a zero.
        rough = (change < 0.03) & (change**2 * scale < 1e-2 * jnp.abs(rate)) & ~first
        settled = rough | (change <= 1e-6)
        above = (rate < 0) & (slope < 0) & ~first
        moved = settled & jnp.stack([~above, above])
        levels, slopes = jnp.where(moved, level, walk.levels), jnp.where(moved, slope, walk.slopes)
        best = jnp.where(settled, jnp.maximum(walk.best, rate), walk.best)
        # Newton's step in prevalence, in which the rate is nearly straight.
        shift = jnp.where(slope < 0, jnp.log(jnp.clip(1 - rate / slope, 0.1, 2.0)), 0.5)
        found = (change <= 1e-6) & ~first & (slope < 0) & (jnp.abs(shift) < 1e-7)
        inside = (level + shift > levels[0]) & (level + shift < levels[1])
        shift = jnp.where(inside | found, shift, (levels[0] + levels[1]) / 2 - level)
        width = levels[1] - levels[0]
        top = best + jnp.maximum(slopes[0], -slopes[1]) * width
        under = (slopes[0] > 0) & (width <= 0.5) & (top < -1e-9 * scale)
        # A rate that falls in a nearly straight line from the floor has no hump below here.
        straight = (jnp.abs(rate - slope - walk.invasion) < -0.3 * slope) & (cell & PAIRED == 0)
        none = (best < 0) & jnp.where(first, cell & EMPTY != 0, under | straight)
        # On the threshold itself only the search can tell.
        unclear = first & (jnp.abs(rate) <= 1e-9 * scale)
        onward = jnp.where(first, start, predict(system, x, tangent, shift))
        return _Walk(
            x=jnp.where(settled, onward, x),
            floor=jnp.where(settled & first, x, walk.floor),
            invasion=jnp.where(first, rate, walk.invasion),
            levels=levels,
            slopes=slopes,
            best=best,
            found=found,
            ended=found | (settled & (none | unclear)),
            turns=walk.turns + 1,
        )

    def running(walk: _Walk) -> Array:
        usable = jnp.isfinite(walk.x[pivot]) & (cell & SIMPLE != 0)
        return ~walk.ended & (walk.turns < _MOST_TURNS) & usable

    no, unknown = jnp.array(False), jnp.full(system.size, jnp.nan)
    bracket = jnp.array([-jnp.inf, jnp.inf])
    first = _Walk(
        x=tables.guess(params, True),
        floor=unknown,
        invasion=unknown[0],
        levels=bracket,
        slopes=jnp.zeros(2),
        best=bracket[0],
        found=no,
        ended=no,
        turns=jnp.array(0),
    )
    last = lax.while_loop(running, advance, first)
    found = _verdict(
        system, measures, params, jnp.where(last.found, last.x, last.floor), last.found
    )
    # A sudden move, where the nodes show no threshold or fold, is the sign of a cusp between them.
    expected = (cell & (MIXED | EMPTY) != 0) | (last.found & _near(system, last.x, start))
    return found | {"ok": found["ok"] & last.ended & expected}


@functools.lru_cache(maxsize=64)
def point_functions(system: System, measures: tuple[str, ...], tables: Tables) -> list[Function]:
    """The stride, and then the walk."""

    def compiled(method: Callable) -> Function:
        return jax.jit(system.for_batches(lambda params: method(system, measures, tables, params)))

    return [compiled(_stride), compiled(_walk)]
