"""Regions fitted at once: the forest plot, and the change in their activity by its causes."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.inference.results.fit import Fit
    from jaxepi.inference.results.pooled_fit import PooledFit

_LONGEST_LABEL = 28
# Beyond so many regions, their names would overlap.
_MOST_NAMED = 80


def height_for(regions: int) -> float:
    """In inches."""
    return 1.3 + 0.26 * min(regions, _MOST_NAMED)


def in_forests(pooling: Mapping[str, Any]) -> list[str]:
    """The parameters whose forest shows something. One value for all, with none alone, does not."""
    return [row["name"] for row in pooling["forests"] if "alone" in row or "spread" in row]


def _limits(alone: np.ndarray, together: np.ndarray, log: bool) -> np.ndarray:
    """Room for every interval, unless one that is all but endless would squeeze the rest."""
    with np.errstate(divide="ignore", invalid="ignore"):
        own, tied = (np.log(each) if log else each for each in (alone, together))
    core = np.append(tied, np.quantile(own[:, 0], [0.1, 0.9]))
    core, ends = core[np.isfinite(core)], np.append(own[np.isfinite(own)], core[np.isfinite(core)])
    reach = max(1.5 * np.ptp(core), 1.5 * np.median(np.nan_to_num(own[:, 2] - own[:, 1], posinf=0)))
    span = np.clip([ends.min(), ends.max()], core.min() - reach, core.max() + reach)
    span += 0.03 * (np.ptp(span) or 1.0) * np.array([-1, 1])
    return np.exp(span) if log else span


def forest(fit: "PooledFit | Fit", name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """A pooled or shared parameter in every region, with 95% intervals; by default the first.

    `fit` is a pooled fit, or one of its regions, whose name is then in bold.

    `name` is the parameter.
    """
    if not (record := fit.pooling):
        raise InputError("This fit was not pooled. Make one with fit_pooled, or --each and --pool.")
    rows = {row["name"]: row for row in record["forests"]}
    if (name := name or next(iter(rows))) not in rows:
        raise InputError(f"'{name}' was neither pooled nor shared. {suggest(name, rows)}")
    row, regions, made = rows[name], record["regions"], ax is None
    one = next(iter(fit.fits.values())) if hasattr(fit, "fits") else fit
    ax, places = style.axes(ax), np.arange(len(regions))
    if made:
        style.figure_of(ax).set_figheight(height_for(len(regions)))
    together = np.array(row["together"], float)
    alone = np.array(row.get("alone", together), float)
    log = bool(together.min() > 0 and alone[:, 0].min() > 0 and alone.max() > 5 * alone.min())
    limits, word = _limits(alone, together, log), "pooled" if "spread" in row else "shared"
    if word == "pooled":
        band = np.clip([row["low"], row["high"]], *limits)
        ax.axvspan(*band, color=style.SKY, alpha=0.2, linewidth=0, label="centre")
        ax.axvline(row["estimate"], color=style.SKY, linewidth=1)
    for values, shift, colour, label in (
        (alone, -0.17, style.GREY, "alone (Laplace)" if one.sampled else "alone"),
        (together, 0.17 * ("alone" in row), style.BLUE, word),
    )["alone" not in row :]:
        low, high = np.clip(values[:, 1:], *limits).T
        ax.hlines(places + shift, low, high, colour, linewidth=1.4)
        ax.plot(values[:, 0], places + shift, "o", color=colour, markersize=4, label=label)
        for ends, cut, marker in ((low, values[:, 1] < low, "<"), (high, values[:, 2] > high, ">")):
            if cut.any():
                rows_cut = places[cut] + shift
                ax.plot(ends[cut], rows_cut, marker, color=colour, markersize=4, clip_on=False)
    if log:
        ax.set_xscale("log")
        decades = np.ptp(np.log10(limits))
        subs = (1, 2, 5) if decades < 1.5 else (1, 3) if decades < 2.3 else (1,)
        ax.xaxis.set_major_locator(LogLocator(subs=subs, numticks=6))
        ax.xaxis.set_minor_formatter(NullFormatter())
    else:
        ax.xaxis.set_major_locator(MaxNLocator(4))
    ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.8g}"))
    ax.tick_params(axis="x", labelsize="small")
    named = places[:: -(-len(regions) // _MOST_NAMED)]
    short = [r if len(r) <= _LONGEST_LABEL else f"{r[: _LONGEST_LABEL - 1]}…" for r in regions]
    ax.set_yticks(named, [style.text(short[place]) for place in named], fontsize="small")
    for place, tick in zip(named, ax.get_yticklabels(), strict=True):
        tick.set_fontweight(
            "bold" if one is fit and regions[place] == record["region"] else "normal"
        )
    ax.set(xlim=limits, ylim=(len(regions) - 0.5, -0.5))
    ax.set_xlabel(f"{style.parameter_label(name, one.known_model)}, with 95% intervals")
    ax.grid(visible=False, axis="y")
    style.legend(
        ax,
        ncols=3,
        columnspacing=0.8,
        handletextpad=0.3,
        loc="lower left",
        bbox_to_anchor=(0, 1),
        borderaxespad=0,
    )
    return ax


def split(fit: "PooledFit | Fit", *, ax: Axes | None = None) -> Axes:
    """The change in measured activity by its causes, over all regions, with 95% bands."""
    from jaxepi.inference.results.contact_split import CAUSES, dates_of, split_of

    record, ax = split_of(fit.pooling), style.axes(ax)
    times = dates_of(record)
    for cause, colour in zip(CAUSES, (*style.COLOURS[:3], style.GREY), strict=True):
        if cause in record["course"]:
            middle, low, high = 100 * record["course"][cause]
            ax.fill_between(times, low, high, color=colour, alpha=0.18, linewidth=0)
            ax.plot(times, middle, color=colour, linewidth=1.3, label=cause)
    measured = 100 * record["course"]["measured"][0]
    ax.plot(times, measured, color=style.INK, linewidth=1.6, label="measured")
    ax.axhline(0, color=style.INK, linewidth=0.8, linestyle=":")
    ax.set_ylabel("change in activity (100 × log)")
    style.time_axis(ax, times)
    style.legend(
        ax, loc="lower left", bbox_to_anchor=(0, 1), ncols=5, borderaxespad=0, columnspacing=1.0
    )
    return ax
