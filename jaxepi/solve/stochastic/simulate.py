"""`simulate_runs`: a model in whole people, many times over."""

import functools
from collections.abc import Iterable, Sequence
from numbers import Integral

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, PyTree, Scalar, StateLike, Times
from jaxepi.errors import ConvergenceError, InputError
from jaxepi.models.drift import drifted
from jaxepi.models.effects.policies import idle_drifts
from jaxepi.models.flows.terms import Node
from jaxepi.models.groups.events import GroupedEvents
from jaxepi.models.groups.values import ByGroup
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, as_float, is_traced
from jaxepi.solve.simulate import checked_start, checked_times
from jaxepi.solve.stochastic.batch import FINE, NEGATIVE, NOT_FINITE, begin
from jaxepi.solve.stochastic.engine import record, step_budget
from jaxepi.solve.stochastic.process import JumpProcess, everyone_at, stochastic_model
from jaxepi.solve.stochastic.runs import Runs, take_off_threshold
from jaxepi.solve.stochastic.start import (
    check_start,
    drift_values,
    people_in_a_unit,
    rounded_away,
    susceptible,
)
from jaxepi.support.program import Program, on_host
from jaxepi.support.progress import waiting
from jaxepi.support.splitmix import branch
from jaxepi.support.threads import WIDE_VECTORS, map_threads, usable_cores

MOST_RUNS, _MOST_BYTES = 10**8, 4e9
# Runs go in blocks of one size, so that any number of them compiles once.
_CPU_BLOCK, _FEW_RUNS, _ACCELERATOR_BLOCK = 128, 8, 16384
# On a CPU one call takes several blocks, if their results are small.
_MOST_BLOCKS, _CALL_BYTES = 32, 10**6


def _key(seed: int | Array) -> Array:
    """A JAX key, from one or from a whole number."""
    if isinstance(seed, jax.Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if isinstance(seed, jax.Array) and seed.shape == (2,) and seed.dtype == np.uint32:
        return jax.random.wrap_key_data(seed)
    whole = isinstance(seed, Integral) or (
        isinstance(seed, jax.Array | np.ndarray) and seed.shape == () and seed.dtype.kind in "iu"
    )
    if not whole or not (is_traced(seed) or 0 <= int(seed) < 2**63):
        raise InputError(
            f"seed = {seed} is out of range. Give a whole number from 0, or a JAX key."
        )
    return jax.random.key(seed)


def _numbers(runs: int | Sequence[int] | Numbers) -> Numbers:
    if isinstance(runs, Integral) and 1 <= int(runs) <= MOST_RUNS:
        return np.arange(int(runs))
    numbers = runs if isinstance(runs, jax.Array) else np.asarray(runs)
    listed = numbers.ndim == 1 and numbers.size and numbers.dtype.kind in "iu"
    if not listed or not (is_traced(numbers) or numbers.min() >= 0):
        raise InputError(
            f"runs must be a whole number from 1 to {MOST_RUNS:,}, or the runs' own numbers, such "
            "as range(500, 1000)."
        )
    return numbers


def _totals(model: Model) -> dict[str, list[int]]:
    """The states that each name adds up, as that of a state with stages does."""
    model = model.one_group
    assert model.declaration
    places = {name: [at] for at, name in enumerate(model.declaration.compartments)}
    for name, term in model.declaration.definitions:
        parts: Iterable = (
            term.operands if isinstance(term, Node) and term.operator == "+" else [term]
        )
        if name in dict(model.declaration.reported) and all(part in places for part in parts):
            places[name] = [at for part in parts for at in places[part]]
    return places


@Program
def _block(
    model: Model, params: Params, ts: Array, y0: Array, unit: Array, bits: Array, steps: Array,
    *, numbers: Numbers,
) -> dict[str, PyTree]:  # fmt: skip
    """Everything about the runs with these numbers, by run."""
    process = JumpProcess(model, params, {}, unit)
    events, first = process.events, begin(model, process.events, y0, unit, len(numbers))
    lost = rounded_away(process, y0, first)
    first = first._replace(fault=jnp.where(lost, NOT_FINITE, first.fault))
    last, (counts, memory, drift, tallies) = record(
        process, first, 0.0, ts, branch(bits, numbers), max_steps=steps
    )

    measured = events.measured_by_group if isinstance(events, GroupedEvents) else events.measured

    def describe(t: Array, y: Array, logs: Array, moved: Array) -> tuple[dict, dict]:
        running = drifted(model.drift, params, logs)
        single = (each.on for each in model.drift if np.shape(params.get(each.on, ())) == ())
        wandering = {name: running[name] for name in single}
        if groups := model.groups:
            lists = (x.on for x in model.drift if np.shape(params.get(x.on, 0)) == (len(groups),))
            parts = {name: running[name] for name in lists}
            means = {name: (groups.shares * each).sum() for name, each in parts.items()}
            wandering = ByGroup(groups.names, wandering | means, parts)  # type: ignore[assignment]
        in_force = model.params_at(t, running)
        flows = {name: measured(name, moved, t, y, in_force) for name in _flows(model)}
        return wandering | model.quantities(t, y, running), flows

    states = jnp.concatenate([counts / unit, memory], axis=-1)
    moved = jnp.diff(tallies, axis=1, prepend=0.0)
    values, flows = jax.vmap(jax.vmap(describe), (None, 0, 0, 0))(ts, states, drift, moved)
    if model.groups:
        counts = counts.reshape(*counts.shape[:2], -1, len(model.groups))
    people = {name: counts[:, :, np.array(at)].sum(axis=2) for name, at in _totals(model).items()}
    people |= {name: sums[:, 1:] for name, sums in flows.items()}
    if model.groups:
        wholes = {name: parts.sum(axis=-1) for name, parts in people.items()}
        people = ByGroup(model.groups.names, wholes, people)  # type: ignore[assignment]
    values |= people
    ongoing = process.infected(last.counts) > 0
    found = {
        "values": values,
        "final_size": last.tallies[events.infects].sum(axis=0),
        "extinct_at": jnp.where(jnp.isinf(last.extinct_at) & ~ongoing, 0.0, last.extinct_at),
    }
    ok = last.fault == FINE
    found = jax.tree.map(lambda x: jnp.where(ok, x.T, jnp.nan).T, found)
    threshold = take_off_threshold(susceptible(events, first.counts))
    return found | {"ongoing": ongoing & ok, "fault": last.fault, "_threshold": threshold}


@functools.partial(Program, compiler_options=WIDE_VECTORS)
def _blocks(arguments: tuple, numbers: Numbers, used: Numbers) -> dict[str, PyTree]:
    """`_block` for the first `used` rows of `numbers`. A call can cost more than a brief block."""

    def one(at: Array | int) -> dict[str, PyTree]:
        return _block(*arguments, numbers=numbers[at])

    def put(at: Array, kept: PyTree) -> PyTree:
        return jax.tree.map(lambda all, own: all.at[at].set(own), kept, one(at))

    like = jax.eval_shape(lambda: one(0))
    blank = jax.tree.map(lambda x: jnp.zeros((len(numbers), *x.shape), x.dtype), like)
    found = lax.fori_loop(0, used, put, blank)
    return jax.tree.map(lambda x: x.reshape(numbers.size, *x.shape[2:]), found)


def _flows(model: Model) -> list[str]:
    """As `simulate` has it, a built-in model gives its incidence alone."""
    assert model.declaration
    return ["incidence", *(() if model.declaration.built_in else model.flow_names)]


def _failure(model: Model, params: Params, faults: np.ndarray) -> Exception:
    fault = faults.max()
    some = f"{np.count_nonzero(faults):,} of {len(faults):,} runs"
    if fault >= NEGATIVE:
        flow = model.events(params).names[fault - NEGATIVE]
        return InputError(
            f"The rate of the flow '{flow}' fell below zero in {some}, and an event cannot run "
            "backwards. Write a net flow as two flows, or bound the rate with max(0, ...)."
        )
    if fault == NOT_FINITE:
        return ConvergenceError(
            f"In {some} a rate was not a finite number, or a state grew without bound. Look for "
            "a division by a state that can be empty."
        )
    return ConvergenceError(
        f"{some} used up their steps. People may pass through some state very quickly, or the "
        "memory may be very brief: take that stage out, or raise max_steps."
    )


def _in_blocks(arguments: tuple, numbers: np.ndarray, bytes_a_run: int) -> dict[str, PyTree]:
    count = len(numbers)
    if count * bytes_a_run > _MOST_BYTES:
        raise InputError(
            f"These runs would fill about {count * bytes_a_run / 1e9:,.0f} GB. Ask for fewer "
            "times, or for fewer runs at once."
        )
    on_cpu = next(iter(jnp.zeros(()).devices())).platform == "cpu"
    size = _CPU_BLOCK if on_cpu else min(_ACCELERATOR_BLOCK, 2 ** (count - 1).bit_length())
    if count <= _FEW_RUNS:
        size = _FEW_RUNS

    rows = int(np.clip(_CALL_BYTES // (size * bytes_a_run), 1, _MOST_BLOCKS)) if on_cpu else 1
    # Every core gets several calls, so that none is left with the last long one.
    stride = size * int(np.clip(count // (size * 8 * usable_cores()), 1, rows))

    def blocks(first: int, most: int) -> dict[str, PyTree]:
        own = numbers[np.minimum(np.arange(first, first + rows * size), count - 1)]
        wanted = min(most, count - first)
        found = _blocks(arguments, own.reshape(rows, size), np.asarray(-(-wanted // size)))
        return jax.tree.map(lambda x: x[:wanted], on_host(found))

    def keep(first: int, found: dict[str, PyTree]) -> None:
        jax.tree.map(lambda all, own: np.copyto(all[first:][: len(own)], own), kept, found)

    # The first block compiles, and shows a fault that every other would wait as long to find.
    if (found := blocks(0, size))["fault"].any():
        return found
    kept = jax.tree.map(lambda x: np.empty((count, *x.shape[1:]), x.dtype), found)
    keep(0, found)
    map_threads(lambda first: keep(first, blocks(first, stride)), range(size, count, stride))
    return kept


def simulate_runs(
    model: Model,
    params: Params,
    ts: Times,
    *,
    runs: int | Sequence[int] | Numbers = 1000,
    seed: int | Array = 0,
    population: Scalar | None = None,
    y0: StateLike | None = None,
    max_steps: int | None = None,
) -> Runs:
    """Run the model at random, in whole people, from time 0. Report it at the times `ts`, in days.

    Events that touch a small count happen one by one, at their exact times. The others leap, with
    controlled error. It works under jit and vmap.

    - `runs`: how many, or their own numbers, such as `range(500, 1000)`. A run depends only on its
      number and on `seed`, a whole number or a JAX key.
    - `population`: the people of whom the model's states are fractions, if they are. By default it
      is the model's own, or that of its groups.
    - `y0` replaces the initial state, in the model's units. Either is rounded to whole people.
    - `max_steps` limits the work of each run.
    """
    whole, numbers = stochastic_model(model), _numbers(runs)
    bits = jax.random.bits(_key(seed), dtype=np.uint64)
    drifting, notices = drift_values(model, params)
    params, ts = model.bind(params), checked_times(ts)
    model, whole = model.current(params), whole.current(params)
    notices += idle_drifts(model, params)
    unit = people_in_a_unit(model, params, population)
    if y0 is None:
        model.require_start(params)
    start = _start(model, params, None if y0 is None else checked_start(model, y0))
    if max_steps is not None:
        Parameter(1.0).check("max_steps", max_steps)
    steps = step_budget(ts[-1]) + len(ts) if max_steps is None else max_steps
    arguments: tuple = (
        whole,
        params | drifting,
        ts,
        start,
        unit,
        bits,
        as_float("max_steps", steps),
    )
    if not is_traced((start, unit)):
        notices += check_start(whole, params, start, unit)
    if is_traced((arguments, numbers)):
        found = _block(*arguments, numbers=numbers)
    else:
        columns = 2 * len(whole.states) + len(_flows(whole)) + 4
        with waiting("Making random runs"):
            found = _in_blocks(arguments, np.asarray(numbers, np.int64), 8 * len(ts) * columns)
        if found["fault"].any():
            raise _failure(whole, params, found["fault"])
    ok = found.pop("fault") == FINE
    people = (*_totals(whole), *_flows(whole))
    if not whole.groups:
        found["values"] = dict.fromkeys(whole.states) | found["values"]
    return Runs(ts, **found, ok=ok, _people=people, _notices=tuple(notices))


@Program
def _start(model: Model, params: Params, y0: Numbers | None) -> Array:
    return everyone_at(model, params, model.start(params) if y0 is None else y0)
