"""Choosing which particles go on."""

import jax.numpy as jnp
from jax import Array


def systematic(weights: Array, count: int, offset: Array) -> Array:
    """`count` indices in proportion to the weights, from one uniform `offset`."""
    total = jnp.cumsum(weights)
    below = jnp.ceil(total * (count / total[-1]) - offset).astype(jnp.int32)
    passed = jnp.zeros(count, jnp.int32).at[below].add(1, mode="drop", indices_are_sorted=True)
    return jnp.minimum(jnp.cumsum(passed), len(weights) - 1)


def resample(weights: Array, offset: Array, wanted: Array) -> tuple[Array, Array]:
    """The ancestor of each new particle, and its weight.

    They are chosen by the square roots of the weights, and keep the rest (Liu, Monte Carlo
    Strategies in Scientific Computing, 2001). That spares the unlikely ones that a surprise needs.
    """
    size, favour = len(weights), jnp.sqrt(weights)
    ancestors = systematic(favour, size, offset)
    left = favour[ancestors] * favour.mean()
    return jnp.where(wanted, ancestors, jnp.arange(size)), jnp.where(wanted, left, weights)
