"""Exact events in a row, where no rate changes between them: Gillespie's direct method.

It is what a hybrid step comes to when there is no path to follow and nothing to leap.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxepi.solve.stochastic.batch import Batch
from jaxepi.solve.stochastic.leap import after
from jaxepi.solve.stochastic.platforms import running_sums
from jaxepi.solve.stochastic.process import JumpProcess
from jaxepi.solve.stochastic.vectors import greater, unfused
from jaxepi.solve.taylor.machine_code import while_any
from jaxepi.support.splitmix import Bits, branch, uniform

# A hybrid step must stand for more events than this to be worth its cost and its error.
WORTH_A_LEAP = 100
# A run takes so many before it asks again whether to leap.
_IN_A_ROW = 48


def one_of(hazards: Array, sums: Array, bits: Bits) -> Array:
    """True for one event of each run, in proportion to its hazard; for none if all are zero."""
    mark = unfused(uniform(bits) * sums[-1])
    before = jnp.concatenate([jnp.zeros_like(sums[:1]), sums[:-1]])
    return (before < mark) & (mark <= sums) & (hazards > 0)


class _Row(NamedTuple):
    number: Array
    t: Array
    batch: Batch
    negative: Array  # The sum of each event's rates below zero; NaN if one was not finite.


def direct_events(
    process: JumpProcess, batch: Batch, t: Array, stop: Array, bits: Bits
) -> tuple[Batch, Array]:
    """The batch and its times after a row of events, which ends early at `stop`."""

    def due(row: _Row) -> Array:
        return (row.t < stop) & (row.number < _IN_A_ROW)

    def event(row: _Row) -> _Row:
        now, going, own = row.batch, due(row), branch(bits, row.number)
        rates = process.slopes(jnp.zeros(()), now.counts, batch.memory, batch.drift)[0]
        rates = unfused(jnp.where(going, rates, 0.0))
        sums = running_sums(hazards := greater(rates, 0.0))
        then = row.t - unfused(jnp.log(uniform(branch(own, 0)))) / sums[-1]
        then, happens = unfused((then, then < stop))
        moved = unfused(jnp.where(one_of(hazards, sums, branch(own, 1)) & happens, 1.0, 0.0))
        counts = after(process.events, now.counts, moved)
        later = now._replace(counts=counts, tallies=now.tallies + moved)
        return _Row(
            row.number + 1,
            jnp.where(happens, then, jnp.where(going, stop, row.t)),
            process.noting_extinction(now, later, then),
            row.negative + (rates - jnp.abs(rates)),
        )

    last = while_any(due, event, _Row(jnp.zeros((), int), t, batch, jnp.zeros_like(batch.tallies)))
    fault = process.faults(last.batch, last.negative, batch.memory)
    return last.batch._replace(fault=fault), last.t
