"""Derivatives that stay finite where a part of a rate is infinite or infinitely steep.

In 1/(1 + exp(800)) and in (zeta·0)^0.7 the chain rule multiplies an infinity by zero. The rate is
smooth in its parameters all the same, and the product should be zero. So the operations between one
that can overflow and one that can bring it back get rules of their own, and so do roots.
"""

import functools
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxepi.compat.primitives import CAN_DEFINE
from jaxepi.custom_types import PyTree
from jaxepi.models.parameters import is_traced
from jaxepi.solve.arithmetic.linear import linear
from jaxepi.solve.arithmetic.traced import Operation, Traced

_ROOTS = {"sqrt", "cbrt", "pow"}
_GROWING = {"exp", "exp2", "expm1", "cosh", "sinh", "log", "log1p", "rsqrt", "integer_pow"}
_CAN_OVERFLOW = {"div", *_ROOTS, *_GROWING}
_HAVE_RULES = {"mul", "square", *_CAN_OVERFLOW}
_CAN_ABSORB = {
    *("div", "pow", "integer_pow", "rsqrt", "exp", "exp2", "expm1"),
    *("tanh", "logistic", "atan", "erf", "erfc", "max", "min", "clamp", "select_n"),
}
# The tangent of a larger number may have overflowed, though the number has not.
_HUGE = 1e280


def _infinite_if_moved(steep: Array, tangent: Array) -> Array:
    """Infinity where a root of zero is truly moved. The way back leaves that to the way forth."""

    def push(point: list[Array], vector: list[Array]) -> list[Array]:
        return [jnp.where((point[0] > 0) & (vector[0] != 0), jnp.inf, 0.0)]

    def pull(_: list[Array], vector: list[Array]) -> list[Array]:
        return [jnp.zeros_like(vector[0])]

    if not CAN_DEFINE:  # Solves then go forwards only, where this needs no transpose.
        return push([steep], [tangent])[0]
    return linear(push, pull, [steep.astype(float)], [tangent], [tangent])[0]


def _with_rule(operation: Operation, *xs: Array) -> Array:
    @jax.custom_jvp
    def call(*xs: Array) -> Array:
        return operation(*xs)[0]

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def rule(xs: Sequence[Array], tangents: Sequence[PyTree]) -> tuple[Array, Array]:
        result = call(*xs)
        huge = functools.reduce(jnp.logical_or, [~(jnp.abs(x) < _HUGE) for x in xs])
        flat, steep = ~jnp.isfinite(result) | (huge & (jnp.abs(result) < 1e-28)), None
        if operation.name in _ROOTS:
            power = xs[1] if operation.name == "pow" else 0.5
            steep = jnp.broadcast_to((xs[0] == 0) & (power > 0) & (power < 1), result.shape)
            flat |= steep
        safe = [jnp.where(flat, 1, x) for x in xs]
        moved = {
            place: jnp.broadcast_to(each, result.shape)
            for place, each in enumerate(tangents)
            if not isinstance(each, SymbolicZero)
        }
        if operation.name == "div":  # JAX's rule squares the divisor, which overflows at 1e154.
            change = moved.get(0, 0.0) - (call(*safe) * moved[1] if 1 in moved else 0.0)
            tangent = change / safe[1]
        else:
            _, tangent = jax.jvp(
                lambda new: operation(*(new.get(*each) for each in enumerate(safe)))[0],
                ({place: safe[place] for place in moved},),
                (moved,),
            )
        tangent = jnp.where(flat, 0.0, tangent)
        if steep is not None and 0 in moved:
            tangent += _infinite_if_moved(steep, moved[0])
        return result, tangent

    return call(*xs)


def _at_risk(traced: Traced) -> set[int]:
    """The results of the operations that need a rule."""

    def can_overflow(operation: Operation) -> bool:
        if operation.name == "integer_pow":
            return not 0 <= operation.params["y"] <= 4
        if operation.name == "div" and operation.inputs[1] in traced.constants:
            return is_traced(traced.constants[operation.inputs[1]])
        return operation.name in _CAN_OVERFLOW

    operations = [each for each in traced.operations if any(map(traced.is_float, each.outputs))]
    wild = traced.following(each.outputs[0] for each in operations if can_overflow(each))
    absorbed, found = set[int](), set[int]()
    for operation in reversed(operations):
        name, inputs = operation.name, operation.inputs
        absorbs = name in _CAN_ABSORB and (name != "integer_pow" or operation.params["y"] < 0)
        taken = wild.intersection(inputs[name == "div" :] if absorbs else ())
        if on_the_way := absorbed.intersection(operation.outputs):
            taken = wild.intersection(inputs)
        absorbed |= taken
        if name in _ROOTS or (name in _HAVE_RULES and (taken or on_the_way)):
            found.add(operation.outputs[0])
    return found


def with_finite_slopes(traced: Traced) -> Callable[..., PyTree]:
    """The same function, with the same values."""
    at_risk = _at_risk(traced)

    def apply(operation: Operation, *xs: Array) -> list[Array]:
        ruled = at_risk.intersection(operation.outputs)
        return [_with_rule(operation, *xs)] if ruled else operation(*xs)

    return functools.partial(traced, apply=apply)
