"""Where within a step a state crosses a threshold, and how that time moves with the parameters."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.solve.arithmetic.thresholds import Sides
from jaxepi.solve.history import NODES
from jaxepi.solve.scalars import any_member

# A crossing is placed within this share of the time past its threshold, which is clear of rounding.
_PRECISION = 2e-13
_FINE = np.linspace(0, 1, 65)
_TO_CHEBYSHEV = np.linalg.inv(np.polynomial.chebyshev.chebvander(2 * NODES - 1, len(NODES) - 1))
_TO_FINE = np.polynomial.chebyshev.chebvander(2 * _FINE - 1, len(NODES) - 1) @ _TO_CHEBYSHEV


class Thresholds(NamedTuple):
    """`field` and `sides` take `(t, y, lagged, modes)`. `modes(t, y, lagged)` starts them off."""

    field: Callable[[Array, Array, Array | None, Array], Array]
    sides: Callable[[Array, Array, Array | None, Array], Sides]
    modes: Callable[[Array, Array, Array | None], Array]


class Crossing(NamedTuple):
    """The threshold at `place` takes a new `mode` between two times that are all but equal."""

    found: Array
    place: Array
    mode: Array
    before: Array
    after: Array

    @classmethod
    def none(cls) -> "Crossing":
        return cls(jnp.array(False), jnp.zeros((), int), *jnp.zeros(3))


class Tally(NamedTuple):
    """The crossings so far: their `number`, the time of the `last`, and how many came in a `rush`.

    `marks` says that the next step starts at one, or where a delay brings one back.
    """

    number: Array
    last: Array
    rush: Array
    marks: Array

    @classmethod
    def start(cls) -> "Tally":
        return cls(jnp.zeros((), int), jnp.full((), -np.inf), jnp.zeros((), int), jnp.array(False))

    def after(self, crosses: Array, marks: Array, t: Array, instant: Array) -> "Tally":
        t = lax.stop_gradient(t)
        rush = jnp.where(t - self.last < instant, self.rush + crosses, 0)
        return Tally(self.number + crosses, jnp.where(crosses, t, self.last), rush, marks)

    def slides(self, thresholds: int) -> Array:
        """Whether each side of a threshold sends the state straight back to the other."""
        return self.rush > 16 + 4 * thresholds


def _product(matrix: np.ndarray, columns: Array) -> Array:
    return (matrix[:, :, None] * columns).sum(axis=1)


def first_crossing(
    sides: Callable[[Array], Sides], modes: Array, t0: Array, t1: Array
) -> tuple[Crossing, Array]:
    """The first change of a mode from t0 to t1, and whether the margins are too wavy to be sure.

    Thresholds that are crossed together are taken one by one, with no time between them, since a
    parameter may move each differently.
    """
    times = t0 + NODES * (t1 - t0)
    asked, margins = jax.vmap(sides)(times)
    margins = jnp.nan_to_num(margins / jnp.abs(margins).max(axis=0), nan=1.0)
    wavy = jnp.abs(_product(_TO_CHEBYSHEV[-2:], margins)).max() > 0.01
    # A brief passage between the nodes would be where the curve through them is lowest.
    lowest = jnp.argmin(_product(_TO_FINE[1:], margins).min(axis=1))
    dip = t0 + (lowest + 1) * _FINE[1] * (t1 - t0)
    times, asked = jnp.append(times, dip), jnp.vstack([asked, sides(dip).modes])
    changed = (asked != modes).any(axis=1)
    first = jnp.argmin(jnp.where(changed, times, jnp.inf))
    close = _PRECISION * (jnp.abs(t1) + (t1 - t0))

    def halve(span: tuple) -> tuple:
        low, high, known = span
        middle = (low + high) / 2
        there = sides(middle).modes
        halves = (low, middle, there), (middle, high, known)
        return jax.tree.map(lambda a, b: jnp.where((there != modes).any(), a, b), *halves)

    def locate() -> Crossing:
        start = jnp.where(changed.any(), t0, times[first])
        low, high, there = lax.while_loop(
            lambda span: span[1] - span[0] > close, halve, (start, times[first], asked[first])
        )
        place = jnp.argmax(there != modes)
        after = jnp.where(high > t0, jnp.minimum(high + close, t1), t0)
        return Crossing(changed.any(), place, there[place], low, after)

    return lax.cond(any_member(changed.any()), locate, Crossing.none), wavy


def shift_of_root(function: Callable[[Array], Array], t: Array, reach: Array | float) -> Array:
    """Zero, with the derivatives of the time near `t` at which `function` keeps its present value.

    These are steps of Newton's method that go nowhere. There are no derivatives if a true step
    would be longer than `reach`: the function then jumped past its root.
    """
    shift = jnp.zeros(())
    for _ in range(2):
        value, slope = jax.jvp(function, (t + shift,), (jnp.ones(()),))
        usable = jnp.isfinite(slope) & (jnp.abs(value / slope) < reach)
        excess = jnp.where(usable, value - lax.stop_gradient(value), 0.0)
        shift -= excess / jnp.where(usable, slope, 1.0)
    return shift
