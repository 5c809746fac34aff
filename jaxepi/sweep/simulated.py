"""What running the model says at one point of a sweep."""

from collections.abc import Mapping, Sequence

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, Scalar
from jaxepi.dynamics.equilibria.prevailing import Prevailing
from jaxepi.dynamics.equilibria.spectrum import oscillates, spectrum
from jaxepi.dynamics.equilibria.system import System, infected_people
from jaxepi.dynamics.long_runs.forcing import beside, long_run_start, with_history
from jaxepi.dynamics.long_runs.lyapunov import QUICK_STEPS, average, follow, follow_by_series
from jaxepi.errors import InputError, suggest
from jaxepi.models.groups.groups import split
from jaxepi.models.groups.values import ByGroup
from jaxepi.models.model import AMOUNTS, Model
from jaxepi.models.parameters import Overlay
from jaxepi.solve.run import Levels
from jaxepi.solve.simulate import observe, solve
from jaxepi.solve.solvers import EXPLICIT, IMPLICIT
from jaxepi.sweep.peaks import Highest, Waves

TOLERANCE = 1e-8
# A cycle is sought in periods of the linearised oscillation, so that any time scale will do.
_TRANSIENT, _WINDOW, _TRIES = 200, 24, 3
# A point that has not settled within so many tries fails, to be taken up by the next effort.
CYCLE_EFFORTS = tuple({"(tries)": np.asarray(tries + 1.0)} for tries in range(_TRIES))


def solver_for(stiff: bool) -> diffrax.AbstractSolver:
    return IMPLICIT if stiff else EXPLICIT


def _prevalence(model: Model, run: Mapping[str, Array]) -> Array:
    return jnp.stack([run[name] for name in infected_people(model)]).sum(axis=0)


def _flows(model: Model) -> list[str]:
    wholes = [*["incidence"] * (model.new_infections is not None), *model.flow_names]
    return [*wholes, *(model.groups.members(wholes) if model.groups else ())]


def _reading(model: Model, params: Params, lagged: Scalar | None) -> Params:
    return Overlay(params, {model.delay.name: lagged}) if model.delay else params


def _reported(model: Model, params: Params) -> list[str]:
    found = jax.eval_shape(
        lambda p: dict(model.quantities(0.0, model.start(p), _reading(model, p, 0.0))), params
    )
    return [name for name, value in found.items() if not value.shape]


def outbreak_attrs(model: Model, params: Params, of: Sequence[str]) -> dict[str, dict[str, object]]:
    """What the variables of `outbreak` mean. A name in `of` that no run reports is refused."""
    flows, amount = _flows(model), AMOUNTS[model.units]
    known = [*_reported(model, params), *flows] if of else []
    infected = " + ".join(infected_people(model))
    attrs: dict[str, dict[str, object]] = {
        "peak": {"long_name": f"peak of {infected}", "units": amount},
        "peak_day": {"long_name": f"time of the peak of {infected}", "units": "days"},
    }
    for name in of:
        if name not in known:
            raise InputError(f"The model has no state or flow '{name}'. {suggest(name, known)}")
        people = name in flows or split(name)[0] in model.one_group.hosts
        unit: dict[str, object] = {"units": amount} if people else {}
        attrs[f"{name}_peak"] = {"long_name": f"peak of {name}"} | unit
        attrs[f"{name}_peak_day"] = {"long_name": f"time of the peak of {name}", "units": "days"}
        if name in flows:
            attrs[f"{name}_peak"]["units"] = f"{amount} per day"
            attrs[f"{name}_total"] = {"long_name": f"total of {name}"} | unit
        else:
            attrs[f"{name}_final"] = {"long_name": f"{name} at the end"} | unit
    return attrs


def _levels(model: Model, of: Sequence[str] = ()) -> Levels:
    people, whole = infected_people(model), (lambda x: split(x)[0]) if model.groups else str
    infected = tuple(at for at, name in enumerate(model.states) if whole(name) in people)
    flows = tuple(name for name in of if name in _flows(model))
    outputs = (x for x in of if x not in flows and whole(x) not in model.one_group.states)
    return Levels(infected, tuple(of), flows, tuple(outputs))


def outbreak(
    model: Model,
    params: Params,
    days: float,
    solver: diffrax.AbstractSolver,
    of: Sequence[str] = (),
) -> dict:
    """The highest prevalence from the model's start, and the share infected by day `days`.

    Each state, output or flow in `of` gets its own peak, and its last value or its total.
    """
    levels, counts = _levels(model, of), model.new_infections is not None
    run, highest = observe(
        model,
        params,
        jnp.array([0.0, days]),
        levels,
        Highest.start(len(of) + 1),
        tolerance=TOLERANCE,
        incidence=counts,
        flows=sorted({split(x)[0] if model.groups else x for x in levels.flows} - {"incidence"}),
        solver=solver,
    )
    (first, left), peak = _prevalence(model, run.values), jnp.exp(highest.levels[0])
    found = {"peak": peak, "peak_day": highest.times[0], "ongoing": left > 1e-4 * peak}
    lagged = run[model.delay.name][-1] if model.delay else None
    for name, peak, day in zip(of, highest.levels[1:], highest.times[1:], strict=True):
        if name in levels.flows:
            y, read = model.state_of(run.values)[-1], _reading(model, params, lagged)
            left, found[f"{name}_total"] = model.flow(name, days, y, read), run[name][0]
        else:
            left = found[f"{name}_final"] = run[name][-1]
        # What still rises or has levelled off is highest on a day that means nothing.
        falls = peak - left > 100 * TOLERANCE * jnp.abs(peak)
        found[f"{name}_peak"] = jnp.where(peak > -jnp.inf, peak, jnp.nan)
        found[f"{name}_peak_day"] = jnp.where(falls, day, jnp.nan)
    return found | {"ok": run.ok} | ({"final_size": first + run["incidence"][0]} if counts else {})


def cycle(
    system: System,
    params: Params,
    endemic: Prevailing,
    unstable: Array,
    solver: diffrax.AbstractSolver,
) -> dict[str, Array]:
    """Where a run from beside the `endemic` state ends. A stable one needs no run."""
    state, jacobian = endemic.x, endemic.jacobian
    root = spectrum(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), system.lag(params))[0]
    unit = 2 * jnp.pi / jnp.abs(jnp.where(oscillates(root), root.imag, root.real))
    y0, running = system.expand(beside(system, state), params), with_history(system, state, params)

    def attempt(search: tuple) -> tuple:
        tries, window, _ = search
        transient = _TRANSIENT * 4.0**tries
        run, waves = observe(
            system.model,
            running,
            jnp.array([0.0, unit * (transient + window)]),
            _levels(system.model),
            Waves.start(unit * transient),
            tolerance=TOLERANCE,
            max_steps=2000 * (transient + window),
            y0=y0,
            solver=solver,
        )
        window = jnp.where(waves.window.crests < 6, 4 * window, window)
        return tries + 1, window, waves.summary() | {"ok": run.ok}

    level = _prevalence(system.model, system.quantities(state, params))
    at_rest = {"period": jnp.array(jnp.nan, float), "cycle_max": level, "cycle_min": level}
    first = (0, float(_WINDOW), at_rest | {"unsettled": unstable, "ok": jnp.array(True)})
    most = params.get("(tries)", _TRIES)
    *_, found = lax.while_loop(
        lambda search: search[2]["unsettled"] & search[2]["ok"] & (search[0] < most),
        attempt,
        first,
    )
    found["ok"] &= ~found["unsettled"] | (most == _TRIES)
    return found | {"amplitude": found["cycle_max"] - found["cycle_min"]}


def largest_exponent(system: System, params: Params, named_start: bool) -> dict[str, Array]:
    y0, _ = long_run_start(system, params, named_start)
    # A step by series is several times as long, or nearly twice if the model is stiff.
    batches = follow_by_series(system, params, y0, QUICK_STEPS // 2)
    batches = batches or follow(system, params, y0, 1, QUICK_STEPS)
    rate, error = average(system, batches, batches.growth)
    return {"lyapunov": rate[0], "lyapunov_error": error[0], "ok": batches.ok.all()}


def section(
    system: System,
    params: Params,
    ts: tuple[float, ...],
    named_start: bool,
    solver: diffrax.AbstractSolver,
) -> dict[str, Array]:
    """Each state at the times `ts` of a long run."""
    model, (y0, running) = system.model, long_run_start(system, params, named_start)
    run = solve(model, running, jnp.asarray(ts), tolerance=TOLERANCE, y0=y0, solver=solver)
    parts: Mapping[str, Array] = run.values.parts if isinstance(run.values, ByGroup) else {}
    names = model.one_group.states
    by_group = {f"{name}_by_group": parts[name] for name in names if name in parts}
    return {name: run[name] for name in names} | by_group | {"ok": run.ok}
