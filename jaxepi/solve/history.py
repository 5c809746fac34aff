"""The past of a delayed signal, for the method of steps.

Each accepted step leaves the signal's values at Chebyshev nodes in a ring buffer. Steps end at
every multiple of the lag, so a step only reads history that is complete, and the jumps that a
delay equation hands on always fall between steps. Those ends move with the lag, which is what
makes the solution differentiable in it.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

CAPACITY = 2048
NODES = (1 - np.cos(np.linspace(0, np.pi, 7))) / 2
_TO_POWERS = np.linalg.inv(np.vander(2 * NODES - 1))


class Lag(NamedTuple):
    """A signal is read back `length` later; it equals `before` up to the start."""

    length: Array
    before: Array


def entry(t0: Array, t1: Array, values: Array) -> Array:
    """A row of the history: a step's start, its end, and the polynomial through its `values`."""
    return jnp.concatenate([jnp.stack([t0, t1]), (_TO_POWERS * values).sum(axis=1)])


def _evaluate(row: Array, t: Array) -> Array:
    x = 2 * (t - row[0]) / jnp.where(row[1] > row[0], row[1] - row[0], 1.0) - 1
    return jnp.polyval(row[2:], x)


class History(NamedTuple):
    rows: Array  # The last is scratch.
    written: Array
    marks: Array | None = None  # The rows at whose start the signal may have jumped.

    @classmethod
    def empty(cls, spare: int, marked: bool) -> "History":
        """With `spare` rows, it can still be read as it was that many steps before."""
        rows = jnp.zeros((CAPACITY + spare + 1, 2 + len(NODES)))
        return cls(rows, jnp.zeros((), int), jnp.zeros(len(rows), bool) if marked else None)

    def slot(self, step: Array) -> Array:
        return step % (len(self.rows) - 1)

    def append(self, keep: Array, row: Array, mark: Array | None) -> "History":
        slot = jnp.where(keep, self.slot(self.written), len(self.rows) - 1)
        rows = lax.dynamic_update_index_in_dim(self.rows, row, slot, 0)
        marks = None if self.marks is None else self.marks.at[slot].set(mark)
        return History(rows, self.written + keep, marks)

    def first_marked(self, after: Array, length: Array) -> tuple[Array, Array]:
        """The slot and the start of the first marked row that is read back later than `after`."""
        assert self.marks is not None
        starts = lax.stop_gradient(self.rows[:-1, 0])
        due = self.marks[:-1] & (starts + length > after)
        slot = jnp.argmin(jnp.where(due, starts, jnp.inf))
        return slot, jnp.where(due.any(), self.rows[slot, 0], jnp.inf)

    def find(self, t: Array) -> Array:
        """The slot of the step that holds the time `t`."""

        def halve(_: int, span: tuple[Array, Array]) -> tuple[Array, Array]:
            low, high = span
            middle = (low + high + 1) // 2
            begun = self.rows[self.slot(middle), 0] <= t
            return jnp.where(begun, middle, low), jnp.where(
                begun, high, jnp.maximum(middle - 1, low)
            )

        span = (jnp.maximum(self.written - CAPACITY, 0), jnp.maximum(self.written - 1, 0))
        return self.slot(lax.fori_loop(0, CAPACITY.bit_length(), halve, span)[0])

    def read(self, t: Array, start: Array, before: Array) -> Array:
        """The signal at time `t`; NaN if the buffer has lost it."""
        row = self.rows[self.find(t)]
        return jnp.where(t < start, before, jnp.where(t < row[0], jnp.nan, _evaluate(row, t)))


class Excerpt(NamedTuple):
    """The rows for a few `times`, so that a reverse derivative need not touch the whole history."""

    times: Array
    rows: Array

    def read(self, t: Array, start: Array, before: Array) -> Array:
        """As `History.read`, at one of the times or within rounding of it."""
        nearest = jnp.arange(len(self.times)) == jnp.argmin(jnp.abs(self.times - t))
        row = jnp.where(nearest[:, None], self.rows, 0.0).sum(axis=0)
        return jnp.where(t < start, before, _evaluate(row, t))


def echoes(after: Array, origins: Array, length: Array) -> Array:
    """For each origin, the first of origin, origin + length, … that is later than `after`."""
    return origins + length * jnp.maximum(jnp.floor((after - origins) / length) + 1, 0)
