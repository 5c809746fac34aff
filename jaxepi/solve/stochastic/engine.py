"""Carrying a batch of random runs through time. Each run keeps its own clock and its own steps."""

from types import MappingProxyType
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.models.model import Model
from jaxepi.solve.scalars import any_member
from jaxepi.solve.stochastic.batch import FINE, NOT_FINITE, OUT_OF_STEPS, Batch
from jaxepi.solve.stochastic.chain import advance_chain
from jaxepi.solve.stochastic.direct import WORTH_A_LEAP, direct_events
from jaxepi.solve.stochastic.draws import streams
from jaxepi.solve.stochastic.hybrid import HybridStep
from jaxepi.solve.stochastic.platforms import if_any
from jaxepi.solve.stochastic.process import JumpProcess, stochastic_model
from jaxepi.support.splitmix import Bits, branch


class _LoopState(NamedTuple):
    batch: Batch
    t: Array
    h: Array
    steps: Array
    saved: Array  # How many of the times each run has passed.
    rows: Array  # By run and by time: its counts, memory, drift and tallies.


def step_budget(days: Scalar) -> Scalar:
    """For one run: ample for exact events in many small states, and soon spent if it is stiff."""
    return 1e6 + 1000 * days


def _row(batch: Batch) -> Array:
    return jnp.concatenate(batch[:4]).T


def _stepped(
    process: JumpProcess, loop: _LoopState, active: Array, stop: Array, smooth: tuple, bits: Bits
) -> tuple[Batch, Array, Array]:
    """The batch, its times and its next `h`. Each run chooses its kind of step by its own state."""
    hybrid, before = HybridStep(process, loop.batch, loop.t, smooth), (loop.batch, loop.t, loop.h)
    if not process.steady:
        now = hybrid.take(loop.h, stop, bits)
        return jax.tree.map(lambda a, b: jnp.where(active, a, b), now, before)
    direct = active & (hybrid.events_spanned(stop) < WORTH_A_LEAP)
    batch, t, h = if_any(active & ~direct, lambda: hybrid.take(loop.h, stop, bits), before)
    return *direct_events(process, batch, t, jnp.where(direct, stop, t), bits), h


def _in_continuous_time(
    process: JumpProcess,
    batch: Batch,
    t0: Array,
    ts: Array,
    bits: Bits,
    max_steps: Scalar,
    to_extinction: bool,
) -> tuple[Batch, Array]:
    size, last = len(bits), len(ts) - 1

    def going(loop: _LoopState) -> Array:
        over = to_extinction and process.infected(loop.batch.counts) == 0
        return (loop.saved <= last) & (loop.batch.fault == FINE) & ~jnp.asarray(over)

    def through_smooth_span(carry: tuple[_LoopState, Array]) -> tuple[_LoopState, Array]:
        loop, start = carry
        margin = 1e-11 * (1 + jnp.abs(start))
        end = process.next_jump(start + margin, ts[-1] + 2 * margin)
        smooth = (start + margin, end - 1e-11 * (1 + jnp.abs(end)))

        def within(loop: _LoopState) -> Array:
            return going(loop) & ((loop.t < end) | (ts[jnp.minimum(loop.saved, last)] <= loop.t))

        def step(loop: _LoopState) -> _LoopState:
            slot, active = jnp.minimum(loop.saved, last), within(loop)
            stop = jnp.where(active, jnp.minimum(ts[slot], end), loop.t)
            batch, t, h = _stepped(process, loop, active, stop, smooth, branch(bits, loop.steps))
            saved = loop.saved + (active & (t >= ts[slot]))
            spent = (loop.steps + 1 >= max_steps) & (saved <= last) & (batch.fault == FINE)
            batch = batch._replace(fault=jnp.where(active & spent, OUT_OF_STEPS, batch.fault))
            rows = loop.rows
            if last:
                rows = rows.at[jnp.arange(size), slot].set(_row(batch), mode="promise_in_bounds")
            return _LoopState(batch, t, h, loop.steps + active, saved, rows)

        return lax.while_loop(lambda loop: any_member(within(loop)), step, loop), end

    ordered = jnp.isfinite(ts[-1] - t0) & (jnp.diff(ts, prepend=t0) >= 0).all()
    batch = batch._replace(fault=jnp.where(ordered, batch.fault, NOT_FINITE))
    nothing, h = jnp.zeros(size, int), jnp.full(size, process.longest_step / 32, float)
    rows = jnp.zeros((size, len(ts), _row(batch).shape[1]))
    first = _LoopState(batch, jnp.full(size, t0), h, nothing, nothing, rows)
    start = first, jnp.full(process.width, t0)
    loop, _ = lax.while_loop(lambda carry: any_member(going(carry[0])), through_smooth_span, start)
    return loop.batch, loop.rows if last else _row(loop.batch)[:, None]


def _as_a_chain(
    process: JumpProcess, batch: Batch, t0: Array, ts: Array, bits: Bits
) -> tuple[Batch, Array]:
    """Steps are counted from `t0`, so they do not depend on the times that are asked for."""
    step = process.model.step
    assert step
    edges = t0 + step * jnp.floor((jnp.append(t0, ts) - t0) / step + 1e-9)

    def interval(batch: Batch, index: Array) -> tuple[Batch, Array]:
        batch = advance_chain(process, batch, edges[index], edges[index + 1], branch(bits, index))
        return batch, _row(batch)

    batch, rows = lax.scan(interval, batch, jnp.arange(len(ts)))
    return batch, rows.swapaxes(0, 1)


def record(
    process: JumpProcess,
    batch: Batch,
    t0: Scalar,
    ts: Numbers,
    bits: Bits,
    *,
    max_steps: Scalar | None = None,
    to_extinction: bool = False,
) -> tuple[Batch, list[Array]]:
    """The batch at the last of the times `ts`, and its first four parts by run, time and entry.

    With `to_extinction` a run may be left wherever nobody is infected.
    """
    t0, ts = jnp.asarray(t0, float), jnp.asarray(ts, float)
    if process.model.step:
        batch, rows = _as_a_chain(process, batch, t0, ts, bits)
    else:
        budget = step_budget(ts[-1] - t0) + len(ts) if max_steps is None else max_steps
        batch, rows = _in_continuous_time(process, batch, t0, ts, bits, budget, to_extinction)
    sizes = [len(part) for part in batch[:3]]
    return batch, jnp.split(rows, [sum(sizes[:at]) for at in (1, 2, 3)], axis=-1)


def advance(
    model: Model,
    params: Params,
    batch: Batch,
    t0: Scalar,
    t1: Scalar,
    key: Array,
    runs: Numbers,
    *,
    population: Scalar = 1.0,
    varied: Params = MappingProxyType({}),
) -> Batch:
    """The batch at `t1`, for use inside compiled code. Each call needs a key of its own.

    `runs` numbers the runs, and `varied` holds any parameters that have a value for each.
    """
    process = JumpProcess(stochastic_model(model), params, varied, population)
    bits = streams(key, runs)
    if model.step:
        return advance_chain(process, batch, jnp.asarray(t0, float), jnp.asarray(t1, float), bits)
    return record(process, batch, t0, jnp.reshape(t1, 1), bits)[0]
