"""From data to dynamics: the posterior sent through the stability analysis."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import xarray as xr
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.noise_spectrum import LINEAR_UP_TO, Shaken, shaken, spectrum_of
from jaxepi.dynamics.equilibria.prevailing import Prevailing, prevailing
from jaxepi.dynamics.equilibria.spectrum import oscillates, spectrum, unstable_count
from jaxepi.dynamics.equilibria.system import System, prepare
from jaxepi.dynamics.hopf.draws import TrackedCurves
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.filters.draws import Draws, count_of, first_draw, over_draws, rows_of
from jaxepi.inference.questions.hopf_band import hopf_band
from jaxepi.inference.questions.scenario import Changes, changed_draws
from jaxepi.inference.results.fit import Fit
from jaxepi.models.arrays import array_name, by_element, locate
from jaxepi.models.model import Model
from jaxepi.models.policy import left_out
from jaxepi.support.tables import Reported, apart_from
from jaxepi.support.threads import on_cpu

_DRAWS, _MAP_DRAWS, _MAP_SIDE, _SPECTRUM_DRAWS = 1000, 100, 32, 200
_PEAK = ("period", "sharpness", "amplitude")
_INTERVAL = [0.5, 0.025, 0.975]


@dataclass(frozen=True, eq=False, repr=False)
class Oscillation(Reported):
    """The long run of a fitted model.

    - `probability`: that the endemic state is unstable, so that waves sustain themselves.
    - `period`: the median and 95% interval, in days, of the least damped oscillation about the
      endemic state, over the draws that have one. Waves far from that state can be longer.
    - `spectrum`: the waves that chance and drift keep up where the endemic state is stable, from
      `noise_spectrum`. It has the `probability` of a stable state whose spectrum has a peak, and
      the median and 95% interval of that peak's `period`, `sharpness` and `amplitude`. It is empty
      for a bare function with no drift.
    - `draws`: a Dataset of each draw's parameters, `endemic`, `unstable`, `growth_rate`, `period`.
    - `map`: the probability of instability over two parameters, the others drawn from the fit.
    - `band`: each draw's Hopf curves on that map, from `track_hopf_curve`; None if it has none.
    """

    probability: float
    endemic_probability: float
    period: tuple[float, float, float]
    draws: xr.Dataset
    map: xr.DataArray | None
    warnings: tuple[Notice, ...]
    _model: Model
    spectrum: dict[str, Any] = field(default_factory=dict)
    band: TrackedCurves | None = None

    def to_pandas(self) -> pd.DataFrame:
        """A row for each draw."""
        return self.draws.to_dataframe()

    def describe(self) -> str:
        return self._describe_stability() + self._describe_spectrum()

    def _describe_spectrum(self) -> str:
        if not self.spectrum.get("probability"):
            return ""
        causes = "chance and drift keep" if self._model.drift else "chance keeps"
        period, sharpness, amplitude = (self.spectrum[name] for name in _PEAK)
        size = (
            ""
            if np.isnan(amplitude[0])
            else f", which move prevalence by {100 * amplitude[0]:.3g}%"
        )
        return (
            f" In {self.spectrum['probability']:.0%} of all draws {causes} up waves of "
            f"{period[0]:.0f} days ({period[1]:.0f} to {period[2]:.0f}), with a sharpness of "
            f"{sharpness[0]:.2g} ({sharpness[1]:.2g} to {sharpness[2]:.2g}){size}."
        )

    def _describe_stability(self) -> str:
        count, (median, low, high) = self.draws.sizes["draw"], self.period
        words = f"The endemic state is unstable in {self.probability:.1%} of {count} draws."
        if np.isnan(median):
            return f"{words} Near it, no oscillation is found."
        period = f"a period of {median:.0f} days ({low:.0f} to {high:.0f})"
        if (waving := int(self.draws["period"].count())) < count:
            return f"{words} Only {waving} of the draws oscillate near it, with {period}."
        return f"{words} Near it, waves have {period}."


def _linearised(system: System, params: Params) -> tuple[Prevailing, dict[str, Array]]:
    found = prevailing(system, params)
    jacobian = found.jacobian
    count, endemic = unstable_count(jacobian, system.lag(params)), found.number > 0
    failed = ~found.converged | (endemic & (count < 0))
    return found, {"endemic": endemic, "unstable": endemic & (count > 0), "failed": failed}


def _long_run(system: System, params: Params) -> dict[str, Array]:
    found, verdict = _linearised(system, params)
    jacobian = found.jacobian
    roots = spectrum(jnp.where(jnp.isfinite(jacobian), jacobian, 0.0), system.lag(params))
    waving = oscillates(roots) & verdict["endemic"]
    period = 2 * jnp.pi / jnp.abs(roots.imag[jnp.argmax(waving)])
    return verdict | {
        "growth_rate": jnp.where(verdict["endemic"], roots[0].real, jnp.nan),
        "period": jnp.where(waving.any(), period, jnp.nan),
        "state": found.x,
        "roots": roots,
    }


def _shaken(system: System, params: Params) -> Shaken:
    return shaken(system, params, params["_state"], params["_unit"])


def _spectrum(
    fit: Fit, system: System, draws: Draws, roots: np.ndarray, stable: np.ndarray
) -> tuple[dict[str, Any], list[Notice]]:
    """Over some of the `stable` draws."""
    model, peaks, swings = system.model, np.empty((0, len(_PEAK))), []
    if not (model.declaration or model.drift):
        return {}, []
    if any(each.is_heavy for each in model.drift):
        message = "A drift with student-t steps has no variance to speak of, and so no spectrum."
        return {}, [Notice("no-spectrum", message)]
    rows = np.flatnonzero(stable)[:: -(-stable.sum() // _SPECTRUM_DRAWS) or 1]
    unit = 1.0 if model.units == "people" else fit.data.population
    if rows.size:
        some = rows_of(draws, rows)
        # With no population, chance shapes the spectrum only if nothing else does.
        linear = over_draws(_shaken, system, some | {"_unit": np.asarray(unit or 1e30)})
        found = [
            spectrum_of(jax.tree.map(lambda x, at=at: x[at], linear), roots[row], [])
            for at, row in enumerate(rows)
        ]
        peaks = np.array([[getattr(each, name) for name in _PEAK] for each in found])
        peaks, swings = peaks[~np.isnan(peaks[:, 0])], [bool(each.warnings) for each in found]
    ends = np.quantile(peaks, _INTERVAL, axis=0).T if peaks.size else np.full((3, 3), np.nan)
    ends[2] = ends[2] if unit else np.nan
    message = (
        f"In {np.mean(swings or 0):.0%} of the stable draws prevalence would swing by over "
        f"{LINEAR_UP_TO:.0%}, so the spectrum is a rough guide, and the infection may die out."
    )
    summary = {"probability": float(stable.mean() * len(peaks) / max(len(rows), 1))}
    summary |= dict(zip(_PEAK, map(tuple, ends.tolist()), strict=True))  # type: ignore[arg-type]
    return summary, [Notice("large-swings", message)] if np.mean(swings or 0) > 0.1 else []


def _moved(model: Model, params: Params, point: Params, xp: Any = jnp) -> dict[str, Any]:
    """`params` at a point of the map. An axis is a number, one element, or all of an array."""
    moved, shapes = dict(params), {name: np.shape(value) for name, value in params.items()}
    for element, value in point.items():
        name, index = locate(model.axes, shapes, element)
        chosen = np.zeros(shapes.get(name, ()), bool)
        chosen[index] = True
        moved[name] = xp.where(chosen, value, moved[name]) if chosen.ndim else value
    return moved


def _over_grid(context: tuple[System, dict[str, Array]], params: Params) -> Array:
    system, grid = context
    verdict = lax.map(
        lambda point: _linearised(system, _moved(system.model, params, point))[1],
        grid,
        batch_size=8,
    )
    return jnp.where(verdict["failed"], jnp.nan, verdict["unstable"])


def _default_axes(fit: Fit, draws: Draws) -> dict[str, np.ndarray]:
    """Two behavioural parameters, or else two estimated ones, widely about the posterior."""
    preferred = dict.fromkeys(["zeta", "epsilon", "delay", "beta", *fit.parameters])
    axes = {}
    for name in [name for name in preferred if name in draws and np.min(draws[name]) > 0][:2]:
        known = fit.model.parameter(array_name(name))
        low, high = np.quantile(draws[name], [0.01, 0.99]) * [1 / 30, 30]
        axes[name] = np.geomspace(low, min(high, known.high if known else np.inf), _MAP_SIDE)
    return axes


def _mapped(
    system: System, draws: Draws, axes: Mapping[str, np.ndarray]
) -> tuple[xr.DataArray, TrackedCurves | None]:
    """The probability of instability at each point, and each draw's boundary."""
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    grid = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    every = -(-count_of(draws) // _MAP_DRAWS)
    some = {k: v[::every] if np.ndim(v) else v for k, v in draws.items()}
    verdicts = over_draws(_over_grid, (system, grid), some)
    share = np.ma.masked_invalid(verdicts).mean(axis=0).filled(np.nan).reshape(mesh[0].shape)
    band = hopf_band(system, draws, axes, every, np.asarray(verdicts))
    return xr.DataArray(share, dict(axes), name="probability"), band


class NoEndemicState(InputError):
    pass


def _drift_held(fit: Fit, draws: Draws) -> tuple[Draws, list[Notice]]:
    """In the long run a reverting drift is back at 0, and a random walk is where it last was."""
    walking = [each.on for each in fit.model.drift if each.timescale is None]
    notices = []
    if walking:
        _, drift, draws = fit.likelihood().smooth(draws, 0)
        draws = draws | {name: drift[name][:, -1] for name in walking}
        ends = np.hstack([np.reshape(draws[name], (len(drift[name]), -1)) for name in walking])
        if not (drawn := np.isfinite(ends).all(axis=1)).any():
            raise ConvergenceError("No draw's path of the drift could be solved. Narrow its prior.")
        if not drawn.all():
            message = (
                f"The path of the drift could not be solved in {(~drawn).sum()} of {len(drawn)} "
                "draws, which are left out."
            )
            draws, notices = rows_of(draws, drawn), [Notice("failed-solves", message)]
    held = dict.fromkeys(
        f"{each.on} is at {'its latest value' if each.on in walking else 'its usual value'}"
        for each in fit.model.drift
    )
    message = f"Stability is that of the model with no further drift: {', '.join(held)}."
    return draws, [Notice("drift-held", message), *notices]


def _as_heard_last(fit: Fit, model: Model) -> tuple[Model, list[Notice]]:
    """Fatigue that grows with time has no long run, so it is held where the data end."""
    notices = []
    if (heard := fit.data.heard) and not heard.fitted:
        message = (
            f"'{heard.series.name}' was heard but not fitted, so the share reported, which sets "
            "the strength of the loop, is not from those counts. Check its reporting."
        )
        notices.append(Notice("loop-not-fitted", message))
    if model.tires_with_time:
        model = model.as_tired_as(fit.data.end)
        message = (
            f"Fatigue is held as it was on day {fit.data.end:g}, where the data end; zeta is still "
            "that of day 0. To ask of the fresh response, change fatigue_rate to 0."
        )
        notices.append(Notice("fatigue-held", message))
    return model, notices


@on_cpu()
def oscillation(
    fit: Fit,
    changes: Changes | None = None,
    *,
    over: Mapping[str, Sequence[float] | Numbers] | None = None,
) -> Oscillation:
    """Will it oscillate? The stability of the endemic state for each draw of the fit.

    A fit with no births and no waning has no endemic state: supply them in `changes`, as in
    `{"mu": 1 / 30000}`, and the result is marked as an extrapolation. Policies and the season are
    left out, and drift acts only in the `spectrum`. `over` gives the two axes of the map; `{}`
    skips it.
    """
    fit.model.require_epidemic("The long run")
    changes, model, notices = dict(changes or {}), fit.model.without_policy(), list(fit.warnings)
    if changes:
        message = (
            f"This is an extrapolation: {', '.join(changes)} came from you, not from the data."
        )
        notices.insert(0, Notice("extrapolation", message))
    seasonal = "seasonality" in fit.estimates and "seasonality" not in changes
    if seasonal or fit.model.policy:
        message = (
            "This is the model with no season and no policy: the waves it would make by itself."
        )
        notices.insert(0, Notice("unforced", message))
    model, held = _as_heard_last(fit, model)
    notices[:0] = held
    draws = fit.draws(_DRAWS)
    if model.drift:
        draws, held = _drift_held(fit, draws)
        notices[:0] = held
    draws = changed_draws(fit, draws, changes | ({"seasonality": 0.0} if seasonal else {}))
    if seasonal and model.declaration and model.declaration.built_in:
        draws.pop("season_peak", None)
    notices[:0] = left_out(fit.model.policy, first_draw(draws), "This long run")
    count = count_of(draws)
    drifting = {k: draws[k] for each in model.drift for k in each.parameters() if k in draws}
    draws = {name: draws[name] for name in sorted(model.usage(first_draw(draws)).read)}
    numbers = {name: values for name, values in draws.items() if not np.ndim(values)}
    numbers |= by_element(model.axes, {k: v for k, v in draws.items() if k not in numbers}, 1)
    axes = (
        _default_axes(fit, numbers)
        if over is None
        else {k: np.asarray(v, float) for k, v in over.items()}
    )
    if over and len(axes) != 2:
        raise InputError("The map needs exactly two parameters. Give two axes, or none.")
    for name, values in axes.items():
        if known := model.parameter(array_name(name)):
            known.check(name, values)
    varying = [name for name, values in numbers.items() if np.ndim(values) and np.ptp(values)]
    own = _moved(model, first_draw(draws), {name: v[0] for name, v in axes.items()}, np)
    system, _ = prepare(model, own, map(array_name, [*varying, *axes]))
    system.require_autonomous("Stability")
    draws["_draw"] = np.arange(count, dtype=float)  # So that there is a draw even if none varies.
    results: dict[str, Any] = over_draws(_long_run, system, draws)
    solved = ~results.pop("failed")
    if not solved.any():
        raise ConvergenceError("No draw's endemic state could be found. Check the changes.")
    if not results["endemic"][solved].any():
        raise NoEndemicState(
            "No draw has an endemic state. Unless R0 is below 1, the fit lacks births or waning: "
            "supply mu or omega, as in --change mu=1/30000, or changes={'mu': 1 / 30000} in Python."
        )
    if not solved.all():
        notices.append(
            Notice("failed-solves", f"{(~solved).sum()} of {count} draws failed, and are left out.")
        )
    shaking = draws | drifting | {"_state": results.pop("state")}
    shaking = rows_of(shaking, solved)
    stable = (results["endemic"] & ~results["unstable"])[solved]
    waves, doubts = _spectrum(fit, system, shaking, results.pop("roots")[solved], stable)
    columns = {
        name: np.broadcast_to(numbers[name], count) for name in [*varying, *axes] if name in numbers
    }
    shown = apart_from([*results, "draw"], columns) | results
    table = xr.Dataset({name: ("draw", v[solved]) for name, v in shown.items()})
    periods = table["period"].dropna("draw").values
    median, low, high = np.quantile(periods, _INTERVAL) if len(periods) else [np.nan] * 3
    shares, band = _mapped(system, draws, axes) if len(axes) == 2 else (None, None)
    return Oscillation(
        float(table["unstable"].mean()),
        float(table["endemic"].mean()),
        (float(median), float(low), float(high)),
        table,
        shares,
        (*notices, *doubts, *(band.warnings if band else ())),
        model,
        waves,
        band,
    )
