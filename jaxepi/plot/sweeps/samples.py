"""Sweeps over samples, with a panel for each parameter, and their Sobol indices."""

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style
from jaxepi.plot.sweeps.panels import columns_for, divide, frame, key, label, patches
from jaxepi.plot.sweeps.planes import moving

if TYPE_CHECKING:
    import xarray as xr

    from jaxepi.sweep.sampling.indices import SobolIndices

_MOST_POINTS, _MOST_DOTS, _MOST_BINS, _LEAST_IN_BIN = 200_000, 4000, 16, 16


def listed(result: "xr.Dataset", variables: list[str]) -> tuple["xr.Dataset", list[str]]:
    """Every point in one list, and the names of the parameters."""
    import xarray as xr

    result, dims, names = moving(result)
    step = -(-result["failed"].size // _MOST_POINTS)
    if step > 1:  # Every so many points of a Sobol sequence would lie in one corner.
        size = result.sizes[dims[0]]
        picked = np.random.default_rng(0).permutation(size)[: max(size // step, 2)]
        result = result.isel({dims[0]: np.sort(picked)})
    flat = {
        name: (
            "sample",
            result[name].broadcast_like(result["failed"]).values.ravel(),
            result[name].attrs,
        )
        for name in (*names, *variables)
    }
    return xr.Dataset(flat), names


def _bins(along: np.ndarray) -> list[np.ndarray]:
    """The points in bins of about equal counts. Equal values stay together."""
    count = np.clip(len(along) // _LEAST_IN_BIN, 1, _MOST_BINS)
    if len(edges := np.unique(along)) > _MOST_BINS:
        edges = np.quantile(along, np.arange(count) / count)
    place = np.searchsorted(edges, along, "right")
    return [np.flatnonzero(place == each) for each in np.unique(place)]


def _panels(ax: Axes | None, points: "xr.Dataset", names: list[str], up: str) -> tuple[list, Axes]:
    panels, strip = divide(ax, len(names))
    for at, (panel, name) in enumerate(zip(panels, names, strict=True)):
        frame(panel, points, [name])
        if at:
            panel.sharey(panels[0])
        if at % columns_for(len(names)):
            panel.tick_params(labelleft=False)
        else:
            panel.set_ylabel(up.replace(" (", "\n(") if len(up) > 28 else up)
    return panels, strip


def shares(
    ax: Axes | None, points: "xr.Dataset", names: list[str], codes: np.ndarray, colours: dict
) -> Axes:
    """The share of the points that is in each class, along each parameter."""
    panels, strip = _panels(ax, points, names, "share of the samples")
    present = {code: list(colours.items())[code] for code in np.unique(codes)}
    for panel, name in zip(panels, names, strict=True):
        along = points[name].values
        bins = _bins(along)
        lows, highs = (np.array([end(along[own]) for own in bins]) for end in (np.min, np.max))
        edges, base = np.r_[lows[0], (lows[1:] + highs[:-1]) / 2, highs[-1]], np.zeros(len(bins))
        for code, (_, colour) in reversed(present.items()):
            top = base + [np.mean(codes[own] == code) for own in bins]
            panel.stairs(top, edges, baseline=base, fill=True, color=colour, linewidth=0)
            base = top
        panel.set_ylim(0, 1)
        panel.margins(x=0)
    key(strip, patches(dict(present.values())))
    return panels[0]


def scatter(ax: Axes | None, points: "xr.Dataset", names: list[str], variable: str) -> Axes:
    """The variable against each parameter. Points with no value are marked along the axis."""
    panels, strip = _panels(ax, points, names, label(points[variable]))
    failed, values = points["failed"].values, points[variable].values.astype(float)
    known = np.isfinite(values) & ~failed
    gaps = {"no value": (~known & ~failed, style.GREY), "failed": (failed, style.INK)}
    dots = np.random.default_rng(0).permutation(np.flatnonzero(known))[:_MOST_DOTS]
    if known.any() and values[known].min() > 0:
        low, middle, high = np.quantile(values[known], [0, 0.5, 1])
        panels[0].set_yscale("log" if middle - low < (high - low) / 20 else "linear")
    looks: dict[str, Any] = {"linestyle": "", "markeredgewidth": 0, "rasterized": True}
    for panel, name in zip(panels, names, strict=True):
        along = points[name].values
        words = "samples" if len(dots) == known.sum() else f"{len(dots):,} of the samples"
        shown: list[Artist] = [
            *panel.plot(along[dots], values[dots], ".", ms=4, c=style.SKY, label=words, **looks)
        ]
        x, y = along[known], values[known]
        if len(x) >= 2 * _LEAST_IN_BIN:
            middles = np.array([(np.median(x[own]), np.median(y[own])) for own in _bins(x)])
            shown += panel.plot(*middles.T, color=style.VERMILION, label="running median")
        for word, (where, colour) in gaps.items():
            if count := where.sum():
                marks = {"transform": panel.get_xaxis_transform(), "label": f"{word} ({count:,})"}
                shown += panel.plot(along[where], np.full(count, 0.02), "|", c=colour, **marks)
    key(strip, shown)
    return panels[0]


def sobol_indices(
    found: "SobolIndices", name: str | None = None, *, ax: Axes | None = None
) -> Axes:
    """Each parameter's first-order and total index of one variable, the largest at the top.

    `found` is from `sobol_indices`, and `name` is the variable.
    """
    if name is None and len(found.indices) == 1:
        (name,) = found.indices
    if name not in found.indices:
        raise InputError(f"Name a variable that has indices. {suggest(name or '', found.indices)}")
    own = dict(sorted(found.indices[name].items(), key=lambda item: item[1]["total"]))
    if any(np.isnan(numbers["total"]) for numbers in own.values()):
        raise InputError(f"{name} has no indices: the result's warnings say why. Name another.")
    ax, places, bars = style.axes(ax), np.arange(len(own)), []
    for order, words, shift, colour in (
        ("first", "alone (first order)", 0.19, style.SKY),
        ("total", "with interactions (total)", -0.19, style.ORANGE),
    ):
        value, low, high = ([x[order + end] for x in own.values()] for end in ("", "_low", "_high"))
        ax.barh(places + shift, value, 0.36, color=colour)
        bars += patches({words: colour})
        lines = ax.hlines(places + shift, low, high, style.INK, linewidth=1, label="95% interval")
    ax.axvline(0, color=style.GREY, linewidth=0.8)
    ax.set_yticks(places, [style.text(style.symbol(parameter)) for parameter in own])
    ax.set_xlabel(style.text(f"share of the variance of {name}"))
    ax.grid(False, axis="y")
    key(ax, [*bars, lines])
    return ax
