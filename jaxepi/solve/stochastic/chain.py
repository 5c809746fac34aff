"""Runs of a model that is defined as a chain in fixed steps."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.solve.stochastic.batch import FINE, Batch
from jaxepi.solve.stochastic.draws import normal
from jaxepi.solve.stochastic.leap import after, leap
from jaxepi.solve.stochastic.process import JumpProcess
from jaxepi.support.splitmix import Bits, branch

# The memory's own steps are at most this share of its briefest stage.
_MEMORY_PACE = 0.25
# A series' times are rounded to nine places, which must not add a step or make a policy late.
_ROUNDING = 2e-9


def _fastest_stage(process: JumpProcess, t: Array, batch: Batch) -> Array:
    def own_slope(stage: Array) -> Array:
        along = jnp.zeros_like(batch.memory).at[stage].set(1.0)
        return jax.jvp(
            lambda memory: process.slopes(t, batch.counts, memory, batch.drift)[1],
            (batch.memory,),
            (along,),
        )[1][stage]

    slopes = jnp.abs(lax.map(own_slope, jnp.arange(len(batch.memory))))
    return jnp.where(jnp.isfinite(slopes), slopes, 0.0).max(axis=0)


def _memory_step(
    process: JumpProcess, t: Array, batch: Batch, dt: Array, fastest: Array | None
) -> Array:
    """The memory after a step through which people stay where they were: by the midpoint rule."""
    if fastest is None:
        return batch.memory
    parts = jnp.maximum(jnp.ceil(dt * fastest / _MEMORY_PACE), 1.0)

    def part(index: Array, memory: Array) -> Array:
        h = jnp.where(index < parts, dt / parts, 0.0)
        middle = memory + h / 2 * process.slopes(t, batch.counts, memory, batch.drift)[1]
        return memory + h * process.slopes(t, batch.counts, middle, batch.drift)[1]

    return lax.fori_loop(0, parts.max().astype(int), part, batch.memory)


def _drift_step(process: JumpProcess, drift: Array, dt: Array, bits: Bits) -> Array:
    variances, pulls = process.drift_rates()
    days = jnp.where(pulls > 0, -jnp.expm1(-2 * pulls * dt) / (2 * pulls), dt)
    innovations = normal(branch(bits, np.arange(len(drift))[:, None]))
    return drift * jnp.exp(-pulls * dt) + jnp.sqrt(variances * days) * innovations


def advance_chain(process: JumpProcess, batch: Batch, t0: Array, t1: Array, bits: Bits) -> Batch:
    """Equal steps of at most the model's own, with the rates read at the start of each."""
    assert process.model.step
    steps = jnp.ceil((t1 - t0 - _ROUNDING) / process.model.step * (1 - 1e-9)).astype(int)
    dt = (t1 - t0) / jnp.maximum(steps, 1)
    fastest = _fastest_stage(process, t0, batch) if len(batch.memory) else None

    def step(index: Array, carry: tuple[Batch, Array]) -> tuple[Batch, Array]:
        (batch, least), t, own = carry, t0 + index * dt, branch(bits, index)
        rates = process.slopes(t + _ROUNDING, batch.counts, batch.memory, batch.drift)[0]
        clocks = process.clocks(batch.drift, t + _ROUNDING)
        moved = leap(process.events, batch.counts, rates, clocks, dt, branch(own, 0))
        now = batch._replace(
            counts=after(process.events, batch.counts, moved),
            memory=_memory_step(process, t, batch, dt, fastest),
            drift=_drift_step(process, batch.drift, dt, branch(own, 1)),
            tallies=batch.tallies + moved,
        )
        # Faults are sought once, in each event's least rate, which an infinite one makes NaN.
        least = jnp.minimum(least, rates - jnp.abs(rates))
        return process.noting_extinction(batch, now, t + dt), least

    now, least = lax.fori_loop(0, steps, step, (batch, jnp.zeros_like(batch.tallies)))
    fault = process.faults(batch, least, now.memory + now.counts.sum(axis=0))
    kept = jax.tree.map(lambda a, b: jnp.where(fault == FINE, a, b), now, batch)
    return kept._replace(fault=fault)
