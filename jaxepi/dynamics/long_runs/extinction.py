"""Whether infection dies out by chance, at one point of a sweep. All use the same random bits."""

import math
import warnings
from collections.abc import Collection, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.dynamics.equilibria.system import System, structure
from jaxepi.dynamics.long_runs.forcing import long_run_start
from jaxepi.errors import InputError
from jaxepi.models.model import Model
from jaxepi.models.policy import left_out
from jaxepi.solve.simulate import solve
from jaxepi.solve.stochastic.batch import FINE, Batch, begin
from jaxepi.solve.stochastic.draws import streams
from jaxepi.solve.stochastic.engine import record
from jaxepi.solve.stochastic.process import JumpProcess, everyone_at, stochastic_model
from jaxepi.solve.stochastic.runs import take_off_threshold
from jaxepi.solve.stochastic.start import (
    check_start,
    drift_values,
    head_count,
    people_in_a_unit,
    rounded_away,
    susceptible,
)

HIDDEN = ("_seed", "_days")  # Among the parameters, so that other values compile nothing.
UNITS = dict.fromkeys(["mean_final_size", "critical_population"], "people")
UNITS |= dict.fromkeys(["extinction_day", "fade_out_day"], "days")
# The long run is reached in so many periods, of the season or of the linearised oscillation.
_TRANSIENT, _WINDOW, _SAMPLES = 200, 24, 1024
_FEWEST, _MOST = math.log(10), math.log(1e15)


class Plan(NamedTuple):
    """`unforced` is the system with no policy, whose long run the persistence starts from."""

    model: Model
    unforced: System | None
    measures: tuple[str, ...]
    runs: int


def take_options(keywords: dict[str, Any]) -> dict[str, Any]:
    """Remove the settings of the runs from the axes. A list of populations is an axis."""
    names = [name for name in ("runs", "seed", "population") if name in keywords]
    return {name: keywords.pop(name) for name in names if not np.ndim(keywords[name])}


def own_names(model: Model, params: Params, axes: Collection[str]) -> set[str]:
    """The names that the runs read and the equations do not."""
    own = {"population", *(name for drift in model.drift for name in drift.parameters())}
    return own - model.usage({**params, **dict.fromkeys(axes, 1.0)}).read


def prepare(
    model: Model,
    measures: Collection[str],
    given: Params,
    bound: Params,
    axes: Mapping[str, Numbers],
    days: float,
    options: Mapping[str, Any],
) -> tuple[Plan, dict[str, Numbers]]:
    """The checked plan, and the `bound` parameters with those that it adds."""
    whole, asked = stochastic_model(model).current(bound), tuple(measures)
    runs, seed = options.get("runs", 100), options.get("seed", 0)
    for name, value, least, most in (("runs", runs, 8, 10**5), ("seed", seed, 0, 2**53)):
        if not (isinstance(value, Integral) and least <= int(value) <= most):
            raise InputError(
                f"{name} = {value} is out of range. Give a whole number from {least} to {most:,}."
            )
    if "population" in axes and "population" not in bound:
        if model.units == "people":
            raise InputError("The model counts its own people. Sweep an initial state instead.")
        if asked == ("critical-population",):
            raise InputError("The critical population is found, not given. Drop that axis.")
    for end in (np.max, np.min):
        ends = {name: end(values) for name, values in axes.items()}
        values, extra = {**bound, **ends}, drift_values(model, {**given, **ends}, required=True)[0]
        if asked != ("critical-population",):
            population = {**given, **options, **ends}.get("population")
            unit = people_in_a_unit(model, values, population)
            extra |= {"population": unit} if model.units == "fractions" else {}
        if "extinction" in asked:
            model.require_start(values)
            check_start(whole, values, whole.start(values), unit)
    unforced = None
    if asked != ("extinction",):
        if model.declaration and model.declaration.switch_times:
            raise InputError(
                "Persistence starts from the long run, and a rate with after(day) has none before "
                "that day. Write it as an intervention, or measure 'extinction'."
            )
        for notice in left_out(model.policy, bound, "The start of each run"):
            warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
        unforced = structure(model.without_policy(), bound, {*axes} & {*bound})
    plan = Plan(whole, unforced, asked, int(runs))
    return plan, {**bound, **extra} | {
        "_seed": np.asarray(float(seed)),
        "_days": np.asarray(float(days)),
    }


def _run(plan: Plan, params: Params, y0: Array, unit: Scalar, look: int | Array) -> tuple:
    """The process, and its runs at their start and their end. All but look 0 stop at extinction."""
    process = JumpProcess(plan.model, params, {}, unit)
    first = begin(plan.model, process.events, y0, unit, plan.runs)
    key = jax.random.key(params["_seed"].astype(int))
    bits = streams(key, np.arange(plan.runs) + look * plan.runs)
    early = not isinstance(look, int) or look > 0
    last, _ = record(process, first, 0.0, params["_days"][None], bits, to_extinction=early)
    return process, first, last


def _ends(process: JumpProcess, first: Batch, last: Batch) -> Array:
    """The day of each run's first fade-out, which is 0 if it starts with nobody infected."""
    return jnp.where(process.infected(first.counts) > 0, last.extinct_at, 0.0)


def _median(days: Array) -> Array:
    middle = jnp.sort(days)[(len(days) - 1) // 2]
    return jnp.where(jnp.isinf(middle), jnp.nan, middle)


def _outbreak(plan: Plan, params: Params, unit: Scalar) -> dict[str, Array]:
    y0 = plan.model.start(params)
    process, first, last = _run(plan, params, y0, unit, 0)
    size = last.tallies[process.events.infects].sum(axis=0)
    over = process.infected(last.counts) == 0
    days = jnp.where(jnp.isinf(last.extinct_at) & over, 0.0, last.extinct_at)
    return {
        "take_off": (size > take_off_threshold(susceptible(process.events, first.counts))).mean(
            dtype=float
        ),
        "extinction": jnp.isfinite(days).mean(dtype=float),
        "extinction_day": _median(days),
        "mean_final_size": size.mean(),
        "ok": ((last.fault == FINE) & ~rounded_away(process, y0, first)).all(),
    }


def _crest(system: System, params: Params, solver: diffrax.AbstractSolver) -> tuple[Array, Array]:
    """The state with the most infection in the long run: of any, or of those at the season's 0."""
    model, y0 = system.model, long_run_start(system, params, False)[0]
    period, turns = jnp.asarray(model.period), np.arange(_WINDOW, dtype=float)
    if system.autonomous:
        roots = jnp.linalg.eigvals(jnp.nan_to_num(system.jacobian(system.compress(y0), params)))
        root = roots[jnp.argmax(roots.real + 1e9 * (roots.imag > 0))]
        period = jnp.fmin(2 * jnp.pi / jnp.abs(root), 20 * period)
        turns = np.linspace(0, _WINDOW, _SAMPLES)
    ts = period * (_TRANSIENT + turns)
    run = solve(model, params, ts, tolerance=1e-7, y0=y0, solver=solver)
    states = model.state_of(run.values)
    y = states[jnp.argmax(states[:, model.infected_index].sum(axis=1))]
    y = jnp.where(np.isin(np.arange(len(y)), system.counters), y0, y)
    return everyone_at(model, params, jnp.maximum(y, 0.0)), run.ok


def _persistence(plan: Plan, params: Params, y0: Array, unit: Scalar) -> dict[str, Array]:
    process, first, last = _run(plan, params, y0, unit, 1)
    days = _ends(process, first, last)
    return {
        "persistence": jnp.isinf(days).mean(dtype=float),
        "fade_out_day": _median(days),
        "ok": (last.fault == FINE).all(),
    }


def _critical_population(plan: Plan, params: Params, y0: Array) -> dict[str, Array]:
    """Each run has a population of its own, and the number that last says where half would.

    That is Spearman and Kärber's estimate of a median dose. A second look is closer.
    """
    people = head_count(plan.model, y0) if plan.model.units == "people" else 1.0
    shares = (np.arange(plan.runs) + 0.5) / plan.runs

    def look(span: Array, number: Array) -> tuple[Array, tuple]:
        sizes = jnp.exp(span[0] + shares * (span[1] - span[0]))
        process, first, last = _run(plan, params, y0, sizes / people, number)
        lasted, spacing = jnp.isinf(_ends(process, first, last)), (span[1] - span[0]) / plan.runs
        middle = span[1] - spacing * lasted.sum()
        # Neighbours differ with the chance 2p(1 − p), which is twice the variance of each.
        error = spacing * jnp.sqrt((lasted[1:] != lasted[:-1]).sum() / 2)
        reach = 1.5 + 2 * error
        closer = jnp.clip(middle + reach * np.array([-1.0, 1.0]), _FEWEST, _MOST)
        return closer, (middle, error, lasted.any(), (last.fault == FINE).all())

    middle, error, some, ok = lax.scan(look, jnp.array([_FEWEST, _MOST]), jnp.array([2, 3]))[1]
    return {
        "critical_population": jnp.where(some.any(), jnp.exp(middle[1]), jnp.inf),
        "critical_population_error": jnp.where(some.any(), error[1], jnp.nan),
        "ok": ok.all(),
    }


def measure(plan: Plan, params: Params, solver: diffrax.AbstractSolver) -> list[dict[str, Array]]:
    unit, parts = params.get("population", 1.0) if plan.model.units == "fractions" else 1.0, []
    if "extinction" in plan.measures:
        parts.append(_outbreak(plan, params, unit))
    if plan.unforced:
        y0, reached = _crest(plan.unforced, params, solver)
        parts.append({"ok": reached})
        if "persistence" in plan.measures:
            parts.append(_persistence(plan, params, y0, unit))
        if "critical-population" in plan.measures:
            parts.append(_critical_population(plan, params, y0))
    return parts
