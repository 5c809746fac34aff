"""What a long run with tangent vectors reports, whichever way it is stepped."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

BATCHES, TRANSIENT = 32, 8
# Below this log-prevalence infection is measured as it is, so that dying out is a contraction.
EXTINCT = -100.0


class Batches(NamedTuple):
    """For each batch: its length, the log growth of each vector, and an observed integral."""

    days: Array
    growth: Array
    observed: Array
    steps: Array
    ends: Array  # The coordinates at the end of each.
    ok: Array


def orthonormal(vectors: Array, scale: Array) -> tuple[Array, Array]:
    """Modified Gram–Schmidt in units of `scale`: the new rows, and the log of each length."""

    def reduce(index: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rows, logs = state
        length = jnp.sqrt((rows[index] ** 2).sum())
        unit, later = rows[index] / length, (np.arange(len(rows)) > index)[:, None]
        rows -= later * (rows * unit).sum(axis=1, keepdims=True) * unit
        return rows.at[index].set(unit), logs.at[index].set(jnp.log(length))

    rows, logs = lax.fori_loop(0, len(vectors), reduce, (vectors / scale, jnp.zeros(len(vectors))))
    return rows * scale, logs
