"""A fit against its data: predictive bands, residuals, hidden quantities and what lies ahead."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxepi.inference.results.fit import Fit
    from jaxepi.tables import Summarised

_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
_LABELS = {"M": "information M", "contact": "contact rate (per day)", "Rt": "R(t)"}


def _band(ax: Axes, times: Any, quantiles: Any, colour: str, label: str | None) -> None:
    """A median with its 50% and 95% bands."""
    low, first, median, third, high = np.asarray(quantiles)
    ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
    ax.fill_between(times, first, third, color=colour, alpha=0.3, linewidth=0)
    ax.plot(times, median, color=colour, linewidth=1.5, label=label)
    style.time_axis(ax, times)


def _choose(fit: "Fit", series: str | int) -> tuple[str, Any]:
    keys = fit.data.keys[: len(fit.data.observed)]
    names = {each.series.name: i for i, each in enumerate(fit.data.observed)}
    index = (names | {key: i for i, key in enumerate(keys)}).get(series, series)  # type: ignore[arg-type]
    if not isinstance(index, int) or not 0 <= index < len(keys):
        raise InputError(f"The fit has no series '{series}'. {suggest(str(series), keys)}")
    return keys[index], fit.data.observed[index]


def _data(ax: Axes, fit: "Fit", series: str | int) -> str:
    key, observed = _choose(fit, series)
    values = fit.posterior["observed_data"][key]
    size = 3 if len(values) < 200 else 1.5
    ax.plot(
        values[f"{key}_time"], values, "o", color=style.INK, markersize=size, label="data", zorder=3
    )
    step = observed.series.step_days
    per = {1: " per day", 7: " per week"}.get(step, f" per {step:.3g} days")
    ax.set_ylabel(
        style.text(observed.series.name) + (per if observed.measures == "incidence" else "")
    )
    return key


def predictive(fit: "Fit", series: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """One series, by name or position, with the fit's 50% and 95% predictive bands."""
    ax = style.axes(ax)
    key = _data(ax, fit, series)
    draws = fit.posterior["posterior_predictive"][key]
    quantiles = np.nanquantile(draws, _LEVELS, axis=(0, 1))
    _band(ax, draws[f"{key}_time"].values, quantiles, style.BLUE, "fit, with 50% and 95% bands")
    style.legend(ax)
    return ax


def residuals(fit: "Fit", series: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Quantile residuals, which are standard normal and patternless if the model is right."""
    from scipy.special import ndtri

    ax = style.axes(ax)
    key, _ = _choose(fit, series)
    values = fit.posterior["observed_data"].to_dataset()[key]
    draws = np.asarray(fit.posterior["posterior_predictive"][key]).reshape(-1, len(values))
    below = (draws < values.values).sum(axis=0) + (draws == values.values).sum(axis=0) / 2
    times = values[f"{key}_time"].values
    ax.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.15, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(times, ndtri((below + 0.5) / (len(draws) + 1)), "o", color=style.BLUE, markersize=3)
    ax.set_ylabel("residual (standard deviations)")
    style.time_axis(ax, times)
    return ax


def hidden(trajectories: "xr.Dataset", /, name: str, *, ax: Axes | None = None) -> Axes:
    """One quantity of `Fit.trajectories()`, such as M, `contact` or `Rt`, with its bands."""
    ax = style.axes(ax)
    _band(ax, trajectories["time"].values, trajectories[name], style.GREEN, None)
    if name == "Rt":
        ax.axhline(1, color=style.INK, linewidth=0.8, linestyle=":")
    ax.set_ylabel(_LABELS.get(name) or style.text(name))
    ax.set_ylim(bottom=min(0.0, float(trajectories[name].min())))
    return ax


def _tidy_band(ax: Axes, rows: "pd.DataFrame", column: str, colour: str, label: str | None) -> None:
    wide = rows.pivot(index="date", columns="quantile", values=column)[_LEVELS]
    _band(ax, wide.index.to_numpy(), wide.to_numpy().T, colour, label)


def forecast(
    fit: "Fit", result: "Summarised", series: str | int = 0, *, ax: Axes | None = None
) -> Axes:
    """The data with the result of `forecast`, or with each forecast of a `backtest`."""
    ax = style.axes(ax)
    table = result.to_pandas()
    table = table[table["series"] == _choose(fit, series)[0]]
    if "origin" not in table:
        predictive(fit, series, ax=ax)
        _tidy_band(ax, table, "value", style.VERMILION, "forecast")
    else:
        _data(ax, fit, series)
        highest = ax.get_ylim()[1]
        for index, (_, rows) in enumerate(table[table["forecaster"] == "model"].groupby("origin")):
            label = None if index else "forecasts, with 50% and 95% bands"
            _tidy_band(ax, rows, "value", (style.VERMILION, style.BLUE)[index % 2], label)
        ax.set_ylim(top=min(ax.get_ylim()[1], 3 * highest))
    style.legend(ax)
    return ax


def counterfactual(result: "Summarised", *, ax: Axes | None = None) -> Axes:
    """Daily infections as fitted and in the counterfactual."""
    ax = style.axes(ax)
    table = result.to_pandas()
    for scenario, colour in (("fitted", style.BLUE), ("counterfactual", style.VERMILION)):
        _tidy_band(ax, table[table["scenario"] == scenario], "infections", colour, scenario)
    peaks = table.groupby("scenario")["infections"].max()
    if peaks.max() > 10 * peaks.min() > 0:
        ax.set_yscale("log")
        ax.set_ylim(bottom=max(table["infections"].min(), peaks.min() / 1e4))
    ax.set_ylabel("infections per day")
    style.legend(ax)
    return ax
