"""Derivatives in either mode, and to any order, of functions that hold a loop of unknown length.

JAX can take such a loop forwards, but cannot transpose it. A matrix can be transposed, so for few
inputs the forward Jacobian serves both modes. For many, the function brings its own way back.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import PyTree
from jaxepi.solve.arithmetic.linear import linear

# Up to so many inputs, the Jacobian is about as quick as going back, and compiles sooner.
FEW = 16
# The vmap axis along which a Jacobian's columns lie.
COLUMNS = "jaxepi: columns"
# A tangent may have so many times the relative error of a state. Its error is some times larger on
# the same steps, so this shortens only those steps that are blind to it.
_SLACK = 200.0


class Moving(NamedTuple):
    """A tree of `inputs`, and the places among its leaves of those that are differentiated."""

    inputs: PyTree
    places: tuple[int, ...]

    @property
    def values(self) -> list[Array]:
        leaves = jax.tree.leaves(self.inputs)
        return [leaves[place] for place in self.places]

    def at(self, values: Sequence[Array]) -> PyTree:
        """The inputs, with those that move replaced."""
        leaves, structure = jax.tree.flatten(self.inputs)
        replaced = dict(zip(self.places, values, strict=True))
        return jax.tree.unflatten(structure, [replaced.get(*each) for each in enumerate(leaves)])


# From the inputs and a cotangent of the result, to that of each input that moves.
type Vjp = Callable[[Moving, PyTree], list[Array]]


def _with_rule(function: Callable, rule: Callable, inputs: PyTree) -> PyTree:
    """`function(inputs)`, whose value and tangent are `rule(moving, their tangents)`."""
    leaves, structure = jax.tree.flatten(inputs)

    @jax.custom_jvp
    def call(*leaves: PyTree) -> PyTree:
        return function(jax.tree.unflatten(structure, leaves))

    def jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
        places = tuple(i for i, each in enumerate(tangents) if not isinstance(each, SymbolicZero))
        moving = Moving(jax.tree.unflatten(structure, primals), places)
        return rule(moving, [tangents[place] for place in places])

    call.defjvp(jvp, symbolic_zeros=True)
    return call(*leaves)


# Jitted so that the programs of a fit, which all hold the same solve, trace it once.
@eqx.filter_jit
def _value(function: Callable[..., PyTree], settings: tuple, inputs: PyTree) -> PyTree:
    return function(*settings, inputs)


def _jacobian(
    function: Callable[..., PyTree], settings: tuple, places: tuple, inputs: PyTree
) -> PyTree:
    """The derivatives by the leaves of `inputs` at `places`, and the value."""
    moving = Moving(inputs, places)
    point, unravel = ravel_pytree(moving.values)
    sizes = jnp.maximum(jnp.abs(lax.stop_gradient(point)), 1.0)

    def column(unit: Array, size: Array) -> PyTree:
        result, found = jax.jvp(
            lambda x: function(*settings, moving.at(unravel(x))), (point,), (unit * size,)
        )
        return jax.tree.map(lambda each: each / size, found), result

    return jax.vmap(column, out_axes=(-1, None), axis_name=COLUMNS)(jnp.eye(len(point)), sizes)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def tangent_error(
    axes: tuple[str, ...], step: tuple[Array, ...], allowed: Array, rtol: Array, stretch: Array
) -> Array:
    """Zero, but in a forward derivative the error of each tangent, as a share of that allowed.

    `step` holds a step's start, its end and its error. The worst along the vmap `axes` counts.
    """
    return jnp.zeros_like(allowed)


@tangent_error.defjvp
def _seen_tangents(axes: tuple[str, ...], primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (_, allowed, rtol, stretch), (start, end, error) = lax.stop_gradient((primals, tangents[0]))
    # A tangent that sets off from zero at a kink has no relative accuracy to keep at first.
    size = jnp.maximum(jnp.abs(start), jnp.abs(end)) + stretch * jnp.abs(end - start)
    least = 1e-2 * allowed + 2e-16 * jnp.abs(end).max()
    share = jnp.abs(error) / (_SLACK * (rtol * size + least))
    share = jnp.where(jnp.isfinite(share), share, 0.0)
    return lax.pmax(share, axes) if axes else share, jnp.zeros_like(share)


def differentiable(
    function: Callable[..., PyTree],
    settings: tuple,
    inputs: PyTree,
    reversible: Callable[..., Callable[..., PyTree] | None] | None = None,
) -> PyTree:
    """`function(*settings, inputs)`, for trees of float arrays, with derivatives in either mode.

    `reversible(*settings, inputs)` gives the same function in a form that JAX can reverse, if it
    has one. That is used when more than `FEW` numbers move.
    """

    def rule(moving: Moving, tangents: list[Array]) -> tuple[PyTree, PyTree]:
        many = sum(each.size for each in tangents) > FEW
        if other := many and reversible and reversible(*settings, moving.inputs):
            return jax.jvp(lambda x: other(*settings, moving.at(x)), (moving.values,), (tangents,))
        # The Jacobian is such a loop too, so a second derivative needs the same treatment.
        jacobian, result = differentiable(
            _jacobian, (function, settings, moving.places), moving.inputs
        )
        direction, _ = ravel_pytree(tangents)
        return result, jax.tree.map(lambda block: jnp.sum(block * direction, axis=-1), jacobian)

    floats = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), inputs)
    return _with_rule(functools.partial(_value, function, settings), rule, floats)


def _vjp_by_jacobian(function: Callable, moving: Moving, cotangent: PyTree) -> list[Array]:
    point, unravel = ravel_pytree(moving.values)
    weights, _ = ravel_pytree(cotangent)
    weighed = jax.jacfwd(lambda x: ravel_pytree(function(moving.at(unravel(x))))[0] @ weights)
    return unravel(weighed(point))


def with_vjp(function: Callable, inputs: PyTree, pull: Vjp | None = None) -> PyTree:
    """`function(inputs)`, for which a tangent costs one pass forwards, and a gradient one `pull`.

    Without a `pull` it costs a Jacobian, as does a reverse derivative of any derivative. Neither
    function may close over a traced value, and the result holds only floats.
    """
    back = pull or functools.partial(_vjp_by_jacobian, function)

    def rule(moving: Moving, tangents: list[Array]) -> tuple[PyTree, PyTree]:
        result, places = with_vjp(function, moving.inputs, pull), moving.places
        point, structure = jax.tree.flatten(moving.inputs)
        like, shape = jax.tree.flatten(result)

        def pushed(pair: tuple) -> list[Array]:
            at = Moving(jax.tree.unflatten(structure, pair[0]), places)
            _, found = jax.jvp(lambda x: function(at.at(x)), (at.values,), (pair[1],))
            return jax.tree.leaves(found)

        def pulled(pair: tuple) -> list[Array]:
            at = Moving(jax.tree.unflatten(structure, pair[0]), places)
            return back(at, jax.tree.unflatten(shape, pair[1]))

        found = linear(
            lambda *pair: with_vjp(pushed, pair),
            lambda *pair: with_vjp(pulled, pair),
            point,
            tangents,
            like,
        )
        return result, jax.tree.unflatten(shape, found)

    return _with_rule(function, rule, inputs)
