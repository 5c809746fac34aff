"""A fit against its data: predictive bands, residuals, hidden quantities and what lies ahead."""

from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import AutoLocator, FuncFormatter, LogLocator, NullFormatter
from numpy.typing import ArrayLike

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style
from jaxepi.plot.groups import group_lines

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

    from jaxepi.inference.observations.observed import Observed
    from jaxepi.inference.questions.particle_check import Filtered
    from jaxepi.inference.questions.predictive import BySeries
    from jaxepi.inference.results.fit import Fit
    from jaxepi.support.tables import Summarised

_LEVELS = [0.025, 0.25, 0.5, 0.75, 0.975]
_LABELS = {"M": "information M", "contact": "contact rate (per day)", "Rt": "R(t)"}
_LABELS |= {"coverage": "vaccination coverage", "activity": "activity (1 is usual)"}
_LABELS |= {"attack_rate": "attack rate", "infections": "infections per day"}
_CAUSES = {
    "by_feedback": ("feedback", style.VERMILION),
    "by_policy": ("policy", style.GREEN),
    "by_season": ("season", style.ORANGE),
    "by_drift": ("drift", style.BLUE),
}


def _band(
    ax: Axes, times: np.ndarray, quantiles: ArrayLike, colour: str, label: str | None
) -> None:
    """A median with its 50% and 95% bands."""
    low, first, median, third, high = np.asarray(quantiles)
    ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
    ax.fill_between(times, first, third, color=colour, alpha=0.3, linewidth=0)
    ax.plot(times, median, color=colour, linewidth=1.5, label=label)
    style.time_axis(ax, times)


def _choose(fit: "Fit", series: str | int) -> tuple[str, "Observed"]:
    """By position, by name, or else by key."""
    keys = fit.data.keys[: len(fit.data.observed)]
    places = {word: i for words in (keys, fit.data.names) for i, word in enumerate(words)}
    index = places.get(series) if isinstance(series, str) else series
    if not isinstance(index, int) or not 0 <= index < len(keys):
        raise InputError(f"The fit has no series '{series}'. {suggest(str(series), keys)}")
    return keys[index], fit.data.observed[index]


def _lengths(fit: "Fit", observed: "Observed") -> np.ndarray:
    """What to divide each value by: sums over uneven intervals are drawn per day."""
    series = observed.series
    uneven = series.spacing == "uneven" and _is_summed(fit, observed)
    return np.diff(series.edges) if uneven else np.ones(len(series))


def _is_summed(fit: "Fit", observed: "Observed") -> bool:
    model = fit.known_model
    return observed.is_summed(model) if model else observed.quantity == "incidence"


def _nowcast(ax: Axes, fit: "Fit", series: str | int) -> None:
    key, observed = _choose(fit, series)
    if not (fit.incomplete and key in fit.posterior["nowcast"]):
        return
    draws = fit.posterior["nowcast"][key]
    dates, colour = np.asarray(draws[f"{key}_interval"]), style.GREEN
    lengths = _lengths(fit, observed)[np.isin(fit.data.dates(fit.data.stamps(observed)), dates)]
    low, median, high = np.quantile(draws, [0.025, 0.5, 0.975], axis=0) / lengths
    ax.vlines(dates, low, high, color=colour, linewidth=1, zorder=2.5)
    ax.plot(dates, median, "D", color=colour, markersize=2.5, label="nowcast (95%)", zorder=2.5)


def _data(ax: Axes, fit: "Fit", series: str | int) -> None:
    observed = _choose(fit, series)[1]
    dates, values = fit.data.dates(fit.data.stamps(observed)), observed.series.values
    size = 3 if len(values) < 200 else 1.5
    heights = values / _lengths(fit, observed)
    ax.plot(dates, heights, "o", color=style.INK, markersize=size, label="data", zorder=3)
    _nowcast(ax, fit, series)
    step = 1 if observed.series.spacing == "uneven" else observed.series.step_days
    per = {1.0: " per day", 7.0: " per week"}.get(step, f" per {step:.3g} days")
    ax.set_ylabel(style.text(observed.series.name) + per * _is_summed(fit, observed))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def _on_logs(ax: Axes, observed: "Observed") -> None:
    """For what would leave the rest flat on an even scale. Zero keeps a place."""
    values = observed.series.values
    if np.nanmin(values) < 0 or not np.nanmax(values) > 0:
        return
    least = 10 ** np.floor(np.log10(values[values > 0].min()))
    ax.set_yscale("symlog", linthresh=least, linscale=0.4)
    ax.set_autoscaley_on(True)
    ax.autoscale_view()
    ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.2 * least))
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.10g}"))


def predictive(fit: "Fit", series: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """One `series`, by name or position, with the fit's 50% and 95% predictive bands.

    After a filter, the band predicts each value from those before, and the line is fitted to all.
    """
    ax, (key, observed) = style.axes(ax), _choose(fit, series)
    _data(ax, fit, series)
    draws, lengths = fit.posterior["posterior_predictive"][key], _lengths(fit, observed)
    times, seen = np.asarray(draws[f"{key}_time"]), ~np.isnan(observed.series.values)
    quantiles = np.nanquantile(draws, _LEVELS, axis=(0, 1)) / lengths[seen]
    if fit.drift or fit.particles:
        label = "predicted one step ahead (95%)"
        ax.fill_between(
            times, *quantiles[[0, -1]], color=style.SKY, alpha=0.35, linewidth=0, label=label
        )
        dates = fit.data.dates(fit.data.stamps(observed))
        ax.plot(dates, fit.fitted[key] / lengths, color=style.BLUE, linewidth=1.3, label="fit")
        if "null_fitted" in fit.posterior.children:
            null = fit.posterior["null_fitted"][key].sel(quantile=0.5).values / lengths
            ax.plot(dates, null, "--", color=style.ORANGE, linewidth=1.3, label="with no feedback")
        highest = np.nanmax(np.fmax(observed.series.values, fit.fitted[key]) / lengths)
        if np.nanmax(quantiles[-1]) > 3 * highest:
            _on_logs(ax, observed)
        style.time_axis(ax, times)
    else:
        _band(ax, times, quantiles, style.BLUE, "fit, with 50% and 95% bands")
    style.legend(ax)
    return ax


def residuals(fit: "Fit", series: str | int = 0, *, ax: Axes | None = None) -> Axes:
    """Quantile residuals, which are standard normal and patternless if the model is right.

    After a filter, each is that of the prediction from the values before it.

    `series` is a name or a position.
    """
    from jaxepi.inference.checks.adequacy import quantile_residuals

    ax = style.axes(ax)
    key, _ = _choose(fit, series)
    values = fit.posterior["observed_data"].to_dataset()[key]
    draws = np.asarray(fit.posterior["posterior_predictive"][key]).reshape(-1, len(values))
    times = values[f"{key}_time"].values
    ax.axhspan(-1.96, 1.96, color=style.GREY, alpha=0.15, linewidth=0)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    ax.plot(times, quantile_residuals(values.values, draws), "o", color=style.BLUE, markersize=3)
    ax.set_ylabel("residual (standard deviations)")
    style.time_axis(ax, times)
    return ax


def effective_sample(result: "Filtered", *, ax: Axes | None = None) -> Axes:
    """How many of a filter's particles count after each value, and where it collapses.

    `result` is from `particle_filter`.
    """
    ax, table = style.axes(ax), result.to_pandas()
    for name, rows in table.groupby("series", sort=False):
        ax.plot(rows["date"], rows["ess"], linewidth=0.8, label=style.text(str(name)))
    if len(low := table[table["collapsed"]]):
        ax.plot(low["date"], low["ess"], "o", color=style.VERMILION, markersize=4, label="collapse")
    ax.set(ylabel="effective sample size", yscale="log", ylim=(0.8, 1.3 * result.particles))
    style.time_axis(ax, table["date"].to_numpy())
    style.legend(ax)
    return ax


def hidden(trajectories: "xr.Dataset", /, name: str, *, ax: Axes | None = None) -> Axes:
    """One quantity of `Fit.trajectories()`, such as M, `contact` or `Rt`, with its bands.

    `trajectories` is that Dataset, and `name` the quantity.
    """
    ax = style.axes(ax)
    times, bands = trajectories["time"].values, trajectories[name]
    if bands.ndim == 2:
        _band(ax, times, bands, style.GREEN, None)
    elif bands.dims[2:] == ("group",):
        group_lines(ax, times, bands.sel(quantile=0.5).values, list(bands["group"].values))
    else:  # An array: the median of each element.
        medians = bands.sel(quantile=0.5).stack(element=bands.dims[2:])
        for labels, line in zip(medians["element"].values, medians.values.T, strict=True):
            ax.plot(times, line, linewidth=1.2, label=style.text(", ".join(map(str, labels))))
        if medians.shape[1] <= 10:
            style.legend(ax)
    if name == "Rt":
        ax.axhline(1, color=style.INK, linewidth=0.8, linestyle=":")
    ax.set_ylabel(_LABELS.get(name) or style.text(name.replace("_by_group", " in each group")))
    ax.set_ylim(bottom=min(0.0, float(trajectories[name].min())))
    return ax


def contacts(trajectories: "xr.Dataset", /, *, ax: Axes | None = None) -> Axes:
    """From `Fit.trajectories()`, the change in contacts by feedback, policy, season and drift.

    `trajectories` is that Dataset.
    """
    causes = [name for name in _CAUSES if name in trajectories]
    if not causes:
        raise InputError(
            "Contacts do not change in this model: it has no feedback, policy or drift."
        )
    ax, times = style.axes(ax), trajectories["time"].values
    for name in causes:
        (label, colour), (low, *_, high) = _CAUSES[name], np.asarray(trajectories[name])
        ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
        ax.plot(
            times, trajectories[name].sel(quantile=0.5), color=colour, linewidth=1.3, label=label
        )
    if len(causes) > 1:
        whole = trajectories["by_all"].sel(quantile=0.5)
        ax.plot(times, whole, color=style.INK, linewidth=1.6, label="all together")
    ax.axhline(1, color=style.INK, linewidth=0.8, linestyle=":")
    ax.set(yscale="log", ylabel="factor on contacts")
    low, high = ax.get_ylim()
    steps = (
        (1,) if high > 100 * low else (1, 2, 5) if high > 6 * low else (1, 1.2, 1.5, 2, 3, 4, 6, 8)
    )
    ax.yaxis.set_major_locator(LogLocator(subs=steps) if high > 2 * low else AutoLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    ax.yaxis.set_minor_formatter(NullFormatter())
    style.time_axis(ax, times)
    style.legend(ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, borderaxespad=0)
    return ax


def _tidy_band(ax: Axes, rows: "pd.DataFrame", column: str, colour: str, label: str | None) -> None:
    wide = rows.pivot(index="date", columns="quantile", values=column)[_LEVELS]
    _band(ax, wide.index.to_numpy(), wide.to_numpy().T, colour, label)


def forecast(
    fit: "Fit", result: "BySeries", series: str | int = 0, *, ax: Axes | None = None
) -> Axes:
    """The data with the result of `forecast`, or with each forecast of a `backtest`.

    `result` is from either. `series` is a name or a position.
    """
    ax = style.axes(ax)
    key, observed = _choose(fit, series)
    name = fit.data.names[fit.data.keys.index(key)]
    if (table := result._of(name)).empty:
        raise InputError(f"This result has no forecast of '{name}'. Pass a fit that it came from.")
    if observed.series.spacing == "uneven" and _is_summed(fit, observed):
        dates = fit.data.dates(fit.data.stamps(observed))
        lengths = dict(zip(dates, _lengths(fit, observed), strict=True))
        table["value"] /= [lengths.get(date, 7.0) for date in table["date"].to_numpy(dates.dtype)]
    if "origin" not in table:
        predictive(fit, series, ax=ax)
        _tidy_band(ax, table, "value", style.VERMILION, "forecast")
        median, top = (table["value"][table["quantile"] == level].max() for level in (0.5, 0.975))
        highest = np.nanmax(observed.series.values / _lengths(fit, observed))
        if ax.get_yscale() != "linear" or 30 * median < highest or top > 3 * max(highest, median):
            _on_logs(ax, observed)
    else:
        _data(ax, fit, series)
        lowest, highest = ax.get_ylim()
        for index, (_, rows) in enumerate(table[table["forecaster"] == "model"].groupby("origin")):
            label = None if index else "forecasts, with 50% and 95% bands"
            _tidy_band(ax, rows, "value", (style.VERMILION, style.BLUE)[index % 2], label)
        ax.set_ylim(lowest, min(ax.get_ylim()[1], 3 * highest))
    style.legend(ax)
    return ax


def counterfactual(result: "Summarised", *, ax: Axes | None = None) -> Axes:
    """Daily infections as fitted and in the counterfactual.

    `result` is from `counterfactual`.
    """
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
