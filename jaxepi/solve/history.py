"""The past of a delayed signal, for the method of steps.

Each accepted step leaves the signal's values at Chebyshev nodes in a ring buffer. Steps end at
every multiple of the lag, so a step only reads history that is complete, and the jumps that a
delay equation hands on always fall between steps. Those ends move with the lag, which is what
makes the solution differentiable in it.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

CAPACITY = 2048
NODES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))


class Lag(NamedTuple):
    """`signal(t, y, lagged)` is read back `length` later; it equals `before` up to the start."""

    signal: Callable[[Array, Array, Array], Array]
    length: Array
    before: Array


class History(NamedTuple):
    rows: Array  # A step's start, its end, and the signal's polynomial. The last row is scratch.
    written: Array

    @classmethod
    def empty(cls) -> "History":
        return cls(jnp.zeros((CAPACITY + 1, 2 + len(NODES))), jnp.zeros((), int))

    def append(self, keep: Array, t0: Array, t1: Array, values: Array) -> "History":
        row = jnp.concatenate([jnp.stack([t0, t1]), (_TO_POWERS * values).sum(axis=1)])
        slot = jnp.where(keep, self.written % CAPACITY, CAPACITY)
        rows = lax.dynamic_update_index_in_dim(self.rows, row, slot, 0)
        return History(rows, self.written + keep)

    def read(self, t: Array, start: Array, before: Array) -> Array:
        """The signal at time `t`; NaN if the buffer has lost it."""

        def halve(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            middle = (low + high + 1) // 2
            begun = self.rows[middle % CAPACITY, 0] <= t
            return jnp.where(begun, middle, low), jnp.where(
                begun, high, jnp.maximum(middle - 1, low)
            )

        span = (jnp.maximum(self.written - CAPACITY, 0), jnp.maximum(self.written - 1, 0))
        row = self.rows[lax.fori_loop(0, CAPACITY.bit_length(), halve, span)[0] % CAPACITY]
        x = 2 * (t - row[0]) / jnp.where(row[1] > row[0], row[1] - row[0], 1.0) - 1
        value = jnp.where(t < row[0], jnp.nan, jnp.polyval(row[2:], x))
        return jnp.where(t < start, before, value)


def echoes(after: Array, origins: Array, length: Array) -> Array:
    """For each origin, the first of origin, origin + length, … that is later than `after`."""
    return origins + length * jnp.maximum(jnp.floor((after - origins) / length) + 1, 0)
