"""What running the model says at one point of a sweep."""

from collections.abc import Mapping

import diffrax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.prevailing import Prevailing
from jaxepi.dynamics.equilibria.spectrum import oscillates, spectrum
from jaxepi.dynamics.equilibria.system import System, infected_people
from jaxepi.dynamics.long_runs.forcing import beside, long_run_start, with_history
from jaxepi.dynamics.long_runs.lyapunov import QUICK_STEPS, average, follow, follow_by_series
from jaxepi.models.groups.values import ByGroup
from jaxepi.models.model import Model
from jaxepi.solve.simulate import solve

TOLERANCE = 1e-8
# A cycle is sought in periods of the linearised oscillation, so that any time scale will do.
_TRANSIENT, _WINDOW, _SAMPLES, _TRIES = 200, 24, 3072, 3
_MOST_PEAKS, _MOST_PEAKS_A_PERIOD = 128, 4
# A point that has not settled within so many tries fails, to be taken up by the next effort.
CYCLE_EFFORTS = tuple({"(tries)": np.asarray(tries + 1.0)} for tries in range(_TRIES))


def _prevalence(model: Model, run: Mapping[str, Array]) -> Array:
    return jnp.stack([run[name] for name in infected_people(model)]).sum(axis=0)


def outbreak(model: Model, params: Params, days: float, solver: diffrax.AbstractSolver) -> dict:
    """The highest prevalence from the model's start, and the share infected by day `days`."""
    samples, counts = int(np.clip(days, 256, 8192)), model.new_infections is not None

    def look(span: Array, shares: Array) -> tuple[Array, tuple]:
        ts = jnp.append(jnp.minimum(span[0] + (span[1] - span[0]) * shares, span[1]), days)
        run = solve(model, params, ts, tolerance=TOLERANCE, incidence=counts, solver=solver)
        prevalence = _prevalence(model, run.values)
        top = jnp.argmax(prevalence[:-1])
        size = prevalence[0] + (run["incidence"].sum() if counts else jnp.nan)
        around = ts[jnp.clip(top + np.array([-1, 1]), 0, samples - 1)]
        return around, (prevalence[top], ts[top], size, prevalence[-1], run.ok)

    # The first look is closest at the start, since in years an outbreak is over in a unit of time.
    # The second is at the neighbourhood of the first one's peak.
    shares = np.linspace(0, 1, samples) ** np.array([[2], [1]])
    _, (peak, day, size, left, ok) = lax.scan(look, jnp.array([0.0, days]), shares)
    found = {"peak": peak[1], "peak_day": day[1], "ongoing": left[0] > 1e-4 * peak[1]}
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
