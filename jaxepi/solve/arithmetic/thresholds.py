"""The jumps of a field that depend on its state, such as a rule that acts above a prevalence.

Each comparison or rounding of a state is a threshold, and its answer is a mode. With the modes
held, the field is smooth through a step, and a margin for each says how far its mode is from
changing. This is discontinuity locking (Park and Barton, ACM TOMACS 6:137, 1996).
"""

import functools
from collections.abc import Iterable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, PyTree
from jaxepi.errors import Notice
from jaxepi.models.model import Model
from jaxepi.solve.arithmetic.traced import COMPARISONS, Operation, Traced

# How far below a mode the numbers begin that are rounded to it.
_ROUNDINGS = {"floor": 0.0, "ceil": 1.0, "round": 0.5}
_JUMPS = {*COMPARISONS, *_ROUNDINGS, "sign", "rem", "searchsorted", "convert_element_type"}
_ONE_SIDED = {"sqrt", "pow", "log"}
# What a threshold costs an analysis that linearises the rates along an orbit.
UNSEEN = (
    "This analysis linearises the rates along an orbit, and misses any jump that they make there: "
    "its exponents, multipliers and verdicts of stability may be wrong."
)
GRADUAL = "A gradual rule, such as 1 / (1 + exp(-(I - limit) / width)), avoids that."


class Sides(NamedTuple):
    """For each threshold: the mode that it asks for, and a margin that is positive while the held
    one is right, and passes smoothly through zero where that ends.
    """

    modes: Array
    margins: Array


def _within(x: Array, low: Array, high: Array) -> Array:
    above, below = (
        jnp.where(jnp.isinf(end), 1.0, gap) for end, gap in [(low, x - low), (high, high - x)]
    )
    return above * below


def _margin(name: str, xs: tuple[Array, ...], mode: Array) -> Array:
    if name in COMPARISONS:
        return (2 * mode - 1) * (xs[0] - xs[1] if name[0] == "g" else xs[1] - xs[0])
    if name == "sign":
        return jnp.where(mode == 0, 1.0, mode) * xs[0]
    if name in _ROUNDINGS:
        return _within(xs[0] + _ROUNDINGS[name], mode, mode + 1)
    if name == "searchsorted":
        knots, place = jnp.hstack([-jnp.inf, xs[0], jnp.inf]), mode.astype(int)
        return _within(xs[1], knots[place], knots[place + 1])
    towards_zero = xs[0] / xs[1] if name == "rem" else xs[0]
    return _within(towards_zero, mode - (mode <= 0), mode + (mode >= 0))


class Locked:
    """A traced function whose thresholds on the arguments at the places `states` can be held."""

    def __init__(self, traced: Traced, states: Iterable[int]) -> None:
        self.traced = traced
        moving = traced.following(traced.arguments[place] for place in states)
        self._places: dict[int, slice] = {}
        self.count = 0
        for each in traced.operations:
            if each.name not in _JUMPS or not any(
                slot in moving and traced.is_float(slot) for slot in each.inputs
            ):
                continue
            result = traced.avals[each.outputs[0]]
            if each.name != "convert_element_type" or jnp.issubdtype(result.dtype, np.integer):
                self._places[each.outputs[0]] = slice(self.count, self.count + result.size)
                self.count += result.size

    def __call__(self, *arguments: PyTree, modes: Array | None) -> tuple[PyTree, Sides]:
        """The result with these `modes`, or with none, with those that the arguments give."""
        found: list[Sides] = []

        def apply(operation: Operation, *xs: Array) -> list[Array]:
            results, name = operation(*xs), operation.name
            if not (place := self._places.get(operation.outputs[0]) if results else None):
                return results
            own = jnp.trunc(xs[0] / xs[1]) if name == "rem" else results[0].astype(float)
            mode = own if modes is None else modes[place].reshape(own.shape)
            found.append(Sides(own, _margin(name, xs, mode)))
            return [xs[0] - xs[1] * mode if name == "rem" else mode.astype(results[0].dtype)]

        result = self.traced(*arguments, apply=apply)
        sides = Sides(*(jnp.hstack([*map(jnp.ravel, part)]) for part in zip(*found, strict=True)))
        if modes is None or not any(each.name in _ONE_SIDED for each in self.traced.operations):
            return result, sides
        passed = (sides.modes != modes).any()

        def extended(operation: Operation, *xs: Array) -> list[Array]:
            """Past its threshold a held branch may take the root of a negative number."""
            results = apply(operation, *xs)
            if operation.name not in _ONE_SIDED:
                return results
            edge = operation(jnp.full_like(xs[0], 1e-300), *xs[1:])[0]
            return [jnp.where(passed & jnp.isnan(results[0]), edge, results[0])]

        return self.traced(*arguments, apply=extended), sides


def threshold_notices(model: Model, params: Params, consequence: str) -> list[Notice]:
    """A warning with its `consequence`, if the model's rates have a threshold on a state."""
    rates = functools.partial(model.rates_and_signal, params)
    traced = Traced(rates, np.zeros(()), np.zeros(len(model.states)), np.zeros(()))
    message = f"A rate switches at a threshold on a state. {consequence} {GRADUAL}"
    return [Notice("state-threshold", message)] if Locked(traced, (1, 2)).count else []
