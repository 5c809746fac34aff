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
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay
from jaxepi.solve.simulate import AMOUNTS, Trajectory, solve

TOLERANCE = 1e-8
# A cycle is sought in periods of the linearised oscillation, so that any time scale will do.
_TRANSIENT, _WINDOW, _SAMPLES, _TRIES = 200, 24, 3072, 3
_MOST_PEAKS, _MOST_PEAKS_A_PERIOD = 128, 4
# A point that has not settled within so many tries fails, to be taken up by the next effort.
CYCLE_EFFORTS = tuple({"(tries)": np.asarray(tries + 1.0)} for tries in range(_TRIES))


def _prevalence(model: Model, run: Mapping[str, Array]) -> Array:
    return jnp.stack([run[name] for name in infected_people(model)]).sum(axis=0)


def _flows(model: Model) -> list[str]:
    wholes = [*["incidence"] * (model.new_infections is not None), *model.flow_names]
    return [*wholes, *(model.groups.members(wholes) if model.groups else ())]


def _reading(model: Model, params: Params, lagged: Scalar | None) -> Params:
    return Overlay(params, {model.delay.name: lagged}) if model.delay else params


def outbreak_attrs(model: Model, params: Params, of: Sequence[str]) -> dict[str, dict[str, object]]:
    """What the variables of `outbreak` mean. A name in `of` that no run reports is refused."""
    found = jax.eval_shape(
        lambda p: dict(model.quantities(0.0, model.start(p), _reading(model, p, 0.0))), params
    )
    flows, amount = _flows(model), AMOUNTS[model.units]
    known = [*(name for name, value in found.items() if not value.shape), *flows]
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


def _level(model: Model, params: Params, run: Trajectory, name: str) -> Array:
    """A state or an output at each time of the run, or the rate of a flow."""
    if name not in _flows(model):
        return run[name]
    lagged = run[model.delay.name] if model.delay else None
    return jax.vmap(lambda t, y, lagged: model.flow(name, t, y, _reading(model, params, lagged)))(
        run.t, model.state_of(run.values), lagged
    )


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
    samples, counts = int(np.clip(days, 256, 8192)), model.new_infections is not None
    flows = [name for name in of if name in _flows(model)]
    summed = sorted({split(x)[0] if model.groups else x for x in flows} - {"incidence"})

    def look(spans: Array, turn: tuple) -> tuple[Array, tuple]:
        (start, end), shares = spans[jnp.maximum(turn[0], 0)], turn[1]
        ts = jnp.append(jnp.minimum(start + (end - start) * shares, end), days)
        run = solve(
            model, params, ts, tolerance=TOLERANCE, incidence=counts, flows=summed, solver=solver
        )
        prevalence = _prevalence(model, run.values)
        levels = jnp.stack([prevalence, *(_level(model, params, run, name) for name in of)])
        top = jnp.argmax(levels[:, :-1], axis=1)
        size = prevalence[0] + (run["incidence"].sum() if counts else jnp.nan)
        around = ts[jnp.clip(top[:, None] + np.array([-1, 1]), 0, samples - 1)]
        totals = {name: run[name].sum() for name in flows}
        found = (levels[:, :-1].max(axis=1), ts[top], size, levels[:, -1], totals, run.ok)
        return jnp.where(turn[0] < 0, around, spans), found

    # The first look is closest at the start, since in years an outbreak is over in a unit of time.
    # Each of the others is at the neighbourhood of one peak that the first has seen.
    turns = np.arange(-1, len(of) + 1)
    shares = np.linspace(0, 1, samples) ** np.where(turns < 0, 2, 1)[:, None]
    whole = jnp.tile(jnp.array([0.0, days]), (len(of) + 1, 1))
    _, (peaks, peak_days, size, ends, totals, ok) = lax.scan(look, whole, (turns, shares))
    peak, day, left = jnp.diagonal(peaks[1:]), jnp.diagonal(peak_days[1:]), ends[0]
    found = {"peak": peak[0], "peak_day": day[0], "ongoing": left[0] > 1e-4 * peak[0]}
    for at, name in enumerate(of, 1):
        # What still rises or has levelled off is highest on a day that means nothing.
        falls = peak[at] - left[at] > 100 * TOLERANCE * jnp.abs(peak[at])
        found[f"{name}_peak"] = peak[at]
        found[f"{name}_peak_day"] = jnp.where(falls, day[at], jnp.nan)
        found |= (
            {f"{name}_total": totals[name][0]} if name in flows else {f"{name}_final": left[at]}
        )
    return found | {"ok": ok.all()} | ({"final_size": size[0]} if counts else {})


def _maxima(levels: Array) -> tuple[Array, Array, Array]:
    """How many maxima there are, and the position and height of each, by a parabola."""
    before, here, after = levels[:-2], levels[1:-1], levels[2:]
    is_top = (here > before) & (here >= after)
    (at,) = jnp.nonzero(is_top, size=_MOST_PEAKS)
    slope, bend = (after[at] - before[at]) / 2, after[at] - 2 * here[at] + before[at]
    count = jnp.minimum(is_top.sum(), _MOST_PEAKS)
    heights = jnp.where(np.arange(_MOST_PEAKS) < count, here[at] - slope**2 / (2 * bend), jnp.nan)
    return count, at - slope / bend, heights


def _repeating(levels: Array, spacing: Array) -> tuple[dict[str, Array], Array]:
    """The period and extremes of sampled log-prevalence, and its number of maxima."""
    count, positions, heights = _maxima(levels)
    high = jnp.fmax(jnp.nanmax(heights), levels.max())
    low = -jnp.fmax(jnp.nanmax(_maxima(-levels)[2]), -levels.min())
    lags = np.arange(1, _MOST_PEAKS_A_PERIOD + 1)
    drift = jnp.nanmax(jnp.abs(heights - heights[np.arange(_MOST_PEAKS) % lags[:, None]]), axis=1)
    repeats = (drift <= 1e-3 * (high - low)) & (count > 2 * lags)
    lag = jnp.argmax(repeats) + 1
    turns = (count - 1) // lag
    at_rest = (high - low < 1e-6) & (low > -600)
    period = (positions[turns * lag] - positions[0]) * spacing / turns
    found = {
        "period": jnp.where(repeats.any() & ~at_rest, period, jnp.nan),
        "cycle_max": jnp.exp(high),
        "cycle_min": jnp.exp(low),
        "unsettled": ~(repeats.any() | at_rest),
    }
    return found, count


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
        ts = unit * (_TRANSIENT * 4.0**tries + window * np.linspace(0, 1, _SAMPLES))
        steps = 2000 * ts[-1] / unit
        run = solve(
            system.model, running, ts, tolerance=TOLERANCE, max_steps=steps, y0=y0, solver=solver
        )
        levels = jnp.log(jnp.maximum(_prevalence(system.model, run.values), 1e-300))
        found, peaks = _repeating(levels, ts[1] - ts[0])
        return tries + 1, jnp.where(peaks < 6, 4 * window, window), found | {"ok": run.ok}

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
