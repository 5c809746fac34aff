"""Choosing which particles go on."""

import os
import jax.numpy as jnp
from jax import Array

POWER=float(os.environ.get("POWER",1)); THRESH=float(os.environ.get("THRESH",1))

def systematic(weights: Array, count: int, offset: Array) -> Array:
    """`count` indices in proportion to the weights, from one uniform `offset`."""
    total = jnp.cumsum(weights)
    below = jnp.ceil(total * (count / total[-1]) - offset).astype(jnp.int32)
    passed = jnp.zeros(count, jnp.int32).at[below].add(1, mode="drop", indices_are_sorted=True)
    return jnp.minimum(jnp.cumsum(passed), len(weights) - 1)


def resample(weights: Array, offset: Array, power=POWER, thresh=THRESH) -> tuple[Array, Array]:
    """The ancestor of each new particle, and its weight."""
    size = len(weights)
    favour = weights**power
    ancestors = systematic(favour, size, offset)
    left = (weights / favour)[ancestors] * favour.sum() / size
    wanted = 1 / (weights**2).sum() < thresh * size * (1 - 1e-9)
    return jnp.where(wanted, ancestors, jnp.arange(size)), jnp.where(wanted, left, weights)
