"""Arithmetic in the forms that XLA makes into few vector instructions on a CPU."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.compat import jaxprs
from jaxepi.custom_types import PyTree, Scalar


def unfused[T](values: T) -> T:
    """On a CPU, keeps what gave the `values` from being worked out again for each reader."""
    return lax.platform_dependent(values, cpu=lax.optimization_barrier, default=lambda same: same)


def lesser(x: Scalar, bound: Scalar) -> Array:
    """`minimum` in one instruction and not three, since it passes on only a NaN of `x`."""
    return jnp.where(bound < x, bound, x)


def greater(x: Scalar, bound: Scalar) -> Array:
    return jnp.where(bound > x, bound, x)


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    """The constant comes first."""
    found = x * coefficients[-1] + coefficients[-2]
    for each in coefficients[-3::-1]:
        found = found * x + each
    return found


def _power(base: Array, exponent: Array) -> Array:
    size = jnp.exp(exponent * jnp.log(jnp.abs(base)))
    half = exponent / 2
    sign = jnp.where(
        half == jnp.floor(half), 1, jnp.where(exponent == jnp.floor(exponent), -1, jnp.nan)
    )
    return jnp.where(exponent == 0, 1, jnp.where(base < 0, sign * size, size))


def with_vector_powers(function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
    """`function(*arguments)`. XLA would take each power by a call to the C library."""

    def rule(equation: jaxprs.JaxprEqn, inputs: list) -> list:
        name = jaxprs.operation(equation)
        if name == "pow" and all(var.aval.dtype == float for var in equation.invars):  # type: ignore[attr-defined]
            return [_power(*inputs)]
        if name == "jit" and (body := jaxprs.body(equation)):
            return jaxprs.evaluate(body, inputs, rule)
        found = jaxprs.bind(equation.primitive, equation.params, *inputs)
        return jaxprs.as_list(equation.primitive, found)

    traced, like = jax.make_jaxpr(lambda: function(*arguments), return_shape=True)()
    return jax.tree.unflatten(jax.tree.structure(like), jaxprs.evaluate(traced, [], rule))
