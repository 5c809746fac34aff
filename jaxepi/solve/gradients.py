"""Reverse-mode gradients for functions that JAX can only differentiate forwards."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import PyTree


# Jitted so that the programs of a fit, which all hold the same solve, trace it once.
@eqx.filter_jit
def _value(function: Callable[..., PyTree], settings: tuple, inputs: PyTree) -> PyTree:
    return function(*settings, inputs)


def _jacobian(
    function: Callable[..., PyTree], settings: tuple, moving: tuple, inputs: PyTree
) -> PyTree:
    """The derivatives by the leaves of `inputs` that are listed in `moving`, and the value."""
    leaves, structure = jax.tree.flatten(inputs)
    point, unravel = ravel_pytree([leaves[i] for i in moving])

    def of_moving(point: jax.Array) -> tuple[PyTree, PyTree]:
        replaced = dict(zip(moving, unravel(point), strict=True))
        merged = [replaced.get(i, leaf) for i, leaf in enumerate(leaves)]
        result = function(*settings, jax.tree.unflatten(structure, merged))
        return result, result

    return jax.jacfwd(of_moving, has_aux=True)(point)


def forward_jacobian(function: Callable[..., PyTree], settings: tuple, inputs: PyTree) -> PyTree:
    """`function(*settings, inputs)`, with derivatives in either mode from its forward Jacobian.

    An adaptive solve is a loop of unknown length, which cannot be transposed; a matrix can. For
    the handful of parameters of an epidemic model this also beats storing and replaying steps.
    Inputs and outputs are trees of float arrays.
    """
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def call(*leaves: PyTree) -> PyTree:
        return _value(function, settings, jax.tree.unflatten(structure, leaves))

    def rule(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        moving = tuple(i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero))
        # The Jacobian is such a loop too, so a second derivative needs the same treatment.
        jacobian, result = forward_jacobian(
            _jacobian, (function, settings, moving), jax.tree.unflatten(structure, primals)
        )
        direction, _ = ravel_pytree([tangents[i] for i in moving])
        return result, jax.tree.map(lambda block: jnp.sum(block * direction, axis=-1), jacobian)

    call.defjvp(rule, symbolic_zeros=True)
    return call(*(jnp.asarray(leaf, float) for leaf in leaves))
