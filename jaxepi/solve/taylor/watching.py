"""The Taylor method's loop for a run that is watched, and saved only at its two ends.

No run waits at a time for the others, and no series outlives its step.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import PyTree, Scalar, Time
from jaxepi.solve.entrywise import entrywise
from jaxepi.solve.equation import EPS, Path
from jaxepi.solve.taylor.machine_code import while_any
from jaxepi.solve.taylor.series import Graph, Series, plus, polynomial, times
from jaxepi.solve.taylor.step import Stepper
from jaxepi.solve.taylor.terms import ZERO
from jaxepi.solve.turning_points import (
    ITERATIONS,
    Observer,
    Point,
    Span,
    Watch,
    chosen,
    node_times,
    span,
)

# A step by series is long, so a level may turn twice in it.
_PARTS = 4


class _State(NamedTuple):
    t: Array
    y: list[Array]  # With each integral since the start.
    cap: Array
    steps: Array
    observer: Observer


def _with_slope(level: Callable[..., Array], size: int) -> Graph:
    """The level and its slope, from the state, its slope and the time."""

    def both(x: Array) -> Array:
        point, direction = (x[-1], x[:size]), (jnp.ones(()), x[size:-1])
        return jnp.stack(jax.jvp(lambda t, y: level(t, y, None), point, direction))

    return Graph(both, 2 * size + 1)


def _narrow(_: Array, iterate: Callable, bracket: PyTree) -> PyTree:
    return functools.reduce(lambda x, _: iterate(x), range(ITERATIONS), bracket)


def _span(level: Graph, series: list[Series], t0: Array, t1: Array) -> Span:
    slopes = ([times(x, ZERO + k) for k, x in enumerate(each)][1:] for each in series)
    wanted = list(zip([*series, *slopes], level.reads, strict=False))

    def curve(t: Array) -> Point:
        since = t - t0
        inputs = [polynomial(each, since) if is_read else since for each, is_read in wanted]
        return Point(t, *map(jnp.asarray, level([*inputs, t])))

    return span(t0, t1, list(map(curve, node_times(t0, t1, _PARTS))), curve, _narrow)


def watch_by_series(
    stepper: Stepper, watch: Watch, y0: Array, t0: Time, end: Array, limit: Array, budget: Scalar
) -> Path:
    """Steps of at most `limit`, until the `end`, the `budget` or the observer stops them."""
    size, own = len(y0), stepper.first_integral
    levels = [_with_slope(level, size) for level in watch.levels]

    def arrived(state: _State) -> Array:
        return state.t >= end * (1 - 8 * EPS)

    def due(state: _State) -> Array:
        over = arrived(state) | state.observer.satisfied()
        return ~over & (state.cap > 0) & (state.steps < budget)

    @entrywise
    def advance(state: _State) -> _State:
        t, y, cap, steps, observer = state
        cap = jnp.minimum(jnp.minimum(cap, limit), end - t)
        step = stepper(t, [*y[:own], *[ZERO] * (size - own)], cap)
        t1, y1 = t + step.length, [*step.end[:own], *map(plus, y[own:], step.end[own:])]
        seen = observer.after([_span(level, step.series, t, t1) for level in levels])
        active = due(state)
        t, y, observer = chosen(active & (step.length > 0), (t1, y1, seen), (t, y, observer))
        return _State(t, y, *chosen(active, (step.cap, steps + 1), state[2:4]), observer)

    first = _State(jnp.asarray(t0, float), list(y0), limit, jnp.zeros(()), watch.observer)
    last = while_any(due, advance, first)
    y1 = jnp.stack(last.y)
    ok = (arrived(last) | last.observer.satisfied()) & jnp.isfinite(y1).all()
    return Path(
        jnp.stack([y0, jnp.where(arrived(last), y1, jnp.nan)]), None, ok, False, last.observer
    )
