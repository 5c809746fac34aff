"""Reverse-mode gradients for functions that JAX can only differentiate forwards."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree


def forward_jacobian(function: Callable[[Any], Any], inputs: Any) -> Any:
    """`function(inputs)`, with derivatives in either mode taken from its forward-mode Jacobian.

    An adaptive solve is a loop of unknown length, which cannot be transposed; a matrix can. For
    the handful of parameters of an epidemic model this also beats storing and replaying steps.
    Inputs and outputs are trees of float arrays.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def call(*leaves: Any) -> Any:
        return function(jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple, tangents: tuple) -> tuple[Any, Any]:
        moving = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        point, unravel = ravel_pytree([primals[i] for i in moving])

        def of_moving(point: jax.Array) -> tuple[Any, Any]:
            replaced = dict(zip(moving, unravel(point), strict=True))
            merged = [replaced.get(i, primal) for i, primal in enumerate(primals)]
            result = function(jax.tree.unflatten(structure, merged))
            return result, result

        jacobian, result = jax.jacfwd(of_moving, has_aux=True)(point)
        direction, _ = ravel_pytree([tangents[i] for i in moving])
        return result, jax.tree.map(lambda block: jnp.sum(block * direction, axis=-1), jacobian)

    call.defjvp(rule, symbolic_zeros=True)
    return call(*leaves)
