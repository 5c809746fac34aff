"""Both modes of derivative for a likelihood whose loops can be differentiated only in reverse.

The gradient is given as a row of numbers, and its own derivative as a matrix, which JAX can use in
either mode.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxepi.inference.filters.state_space import StateSpaceModel


@eqx.filter_custom_jvp
def total_by_reverse(params: dict[str, Array], likelihood: StateSpaceModel) -> Array:
    return likelihood(params).total


@total_by_reverse.def_jvp
def _total_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    moves = [gradient[name] * move for name, move in tangents[0].items() if move is not None]
    return value, sum((move.sum() for move in moves), jnp.zeros(()))


def _reverse(params: dict[str, Array], likelihood: StateSpaceModel) -> tuple[Array, dict]:
    return jax.value_and_grad(lambda params: likelihood(params).total)(params)


_with_gradient = eqx.filter_custom_jvp(eqx.filter_jit(_reverse))


@_with_gradient.def_jvp
def _gradient_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (params, likelihood), moves = primals, tangents[0]
    point, unravel = ravel_pytree(params)
    slopes, value = jax.jacfwd(lambda x: (_reverse(unravel(x), likelihood),) * 2, has_aux=True)(
        point
    )
    filled = {k: jnp.zeros_like(v) if moves[k] is None else moves[k] for k, v in params.items()}
    return value, jax.tree.map(lambda block: block @ ravel_pytree(filled)[0], slopes)
