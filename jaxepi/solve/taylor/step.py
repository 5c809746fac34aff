"""One step of the Taylor method: its length, the check of its error, and the kinks that end it.

The last terms of the series say how far it holds. They cannot see what is flat at the start, such
as a steep sigmoid, so the field is also evaluated at the end. Its difference from the slope of the
polynomial gives the error, and one more order. A comparison keeps its answer through a step, and
steps close in on the time at which it changes, from the near side.
"""

import functools
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Scalar
from jaxepi.solve.taylor.series import ORDER, Expansion, Graph, Guard, Series, polynomial
from jaxepi.solve.taylor.terms import NoSeries

_EPS = float(np.finfo(float).eps)
# The share of the allowed error that the last term may have.
_SHARE = 0.3
# Past this a step takes far longer to compile than diffrax's.
_MOST_OPERATIONS, _MOST_STATES = 5000, 48


class TaylorStep(NamedTuple):
    """`series` holds for `length`, which is 0 if the step was rejected.

    `cap` is the longest step to try next, and 0 if there is no way on.
    """

    series: list[Series]
    length: Array
    end: list[Array]
    cap: Array


def _log2(x: Scalar) -> Array:
    """Of the magnitude, to within 0.05, from its bits. A true logarithm is not vectorised."""
    bits = lax.bitcast_convert_type(jnp.abs(x), np.int64)
    return bits.astype(float) * 2.0**-52 - 1022.95


def _least(values: Iterable[Array]) -> Array:
    return functools.reduce(lambda a, b: jnp.where(b < a, b, a), values)


def _reach(series: Series, allowed: Scalar, share: Scalar | None) -> Array:
    """log2 of the step whose last term is `allowed`, or `share` of its first-order term."""
    last = _log2(series[ORDER]) - np.log2(_SHARE)
    reach = (_log2(allowed) - last) * (1 / ORDER)
    if share is None or (slope := series[1]) is None:
        return reach
    return jnp.maximum(reach, (_log2(share * slope) - last) * (1 / (ORDER - 1)))


def _before_crossing(guard: Guard, longest: Array) -> Array:
    """The share of a step that passes the guard by rounding at most, from a parabola below it."""
    slope, *higher = (None if x is None else guard.sign * x for x in guard.difference[1:])
    adverse = [None if x is None else jnp.where(x < 0, -x, 0.0) for x in higher]
    a = jnp.abs(guard.difference[0]) + 4 * _EPS * guard.size
    b, c = longest * polynomial([slope], longest), longest**2 * polynomial(adverse, longest)
    unit = 1 / (a + jnp.abs(b) + c)
    a, b, c = a * unit, b * unit, c * unit
    root = jnp.sqrt(b * b + 4 * a * c)
    return jnp.where(b < 0, 2 * a, b + root) / jnp.where(b < 0, root - b, 2 * c)


class Stepper:
    """Steps of y' = field(t, y), each with an error within `allowed(y before, y after)`.

    The last `integrals` entries start each step at 0, and keep `tolerance` of what they gain.
    """

    def __init__(
        self,
        field: Callable[[Array, Array], Array],
        size: int,
        allowed: Callable[[Array, Array], Array],
        tolerance: Scalar,
        integrals: int = 0,
    ) -> None:
        if size > _MOST_STATES:
            raise NoSeries("the field is too large")
        self.field = Graph(lambda x: field(x[-1], x[:-1]), size + 1)
        if self.field.operations > _MOST_OPERATIONS:
            raise NoSeries("the field is too large")
        self.allowed = Graph(lambda x: allowed(x[:size], x[size:]), 2 * size)
        self.tolerance, self.first_integral = tolerance, size - integrals

    def __call__(self, t: Array, y: Sequence[Array], cap: Array) -> TaylorStep:
        start = self.field.solution(t, y)
        series, guards = [start.of(node) for node in self.field.inputs[:-1]], start.guards()
        reaches = [
            _reach(each, allowed, self.tolerance if at >= self.first_integral else None)
            for at, (each, allowed) in enumerate(zip(series, self.allowed([*y, *y]), strict=True))
            if each[ORDER] is not None
        ]
        for guard in guards:
            if (last := guard.difference[ORDER]) is not None:
                reach = _reach(guard.difference, self.tolerance * guard.size, self.tolerance)
                # In a branch that is not taken it may be NaN.
                reaches.append(jnp.where(jnp.abs(last) > 0, reach, jnp.inf))
        free = _least([cap, jnp.exp(np.log(2) * _least([jnp.full((), 100.0), *reaches]))])
        share = _least([jnp.ones(()), *(_before_crossing(guard, free) for guard in guards)])
        shortest = 4 * _EPS * t + 1e-30
        brief = ~(share * free > shortest)
        length = (t + jnp.where(brief, shortest, share * free)) - t
        end = [polynomial(each, length) for each in series]
        there = Expansion(self.field, [*end, t + length], held=start)
        errors = [
            (rate - polynomial(start.of(term)[:ORDER], length)) * (length * (1 / (ORDER + 1)))
            for term, rate in zip(self.field.outputs, there.outputs, strict=True)
        ]
        end = [value + error for value, error in zip(end, errors, strict=True)]
        checks = [
            jnp.abs(error) - allowed <= 0  # False if both are infinite.
            for error, allowed in zip(errors, self.allowed([*y, *end]), strict=True)
        ]
        for guard in guards:
            margin = guard.sign * there.value(guard.node.needs[0]) + self.tolerance * guard.size
            checks.append(brief | ~(margin < 0))
        kept = functools.reduce(jnp.logical_and, checks)
        # The parabola lies closer to a guard over a shorter span.
        nearer = jnp.where(share < 1, 4 * jnp.sqrt(length * free), jnp.inf) if guards else jnp.inf
        cap = jnp.where(kept, nearer, jnp.where(brief, 0.0, length / 3))
        return TaylorStep(series, jnp.where(kept, length, 0.0), end, cap)
