"""A series as it was read, with its gaps."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxepi.plot.style import BLUE, GREY, VERMILION, axes, legend, text, time_axis
from jaxepi.series.series import Series


def series(data: Series, /, *, ax: Axes | None = None) -> Axes:
    """Each value over its interval. Gaps are shaded and negative values marked.

    Over uneven intervals the height is the value per day, so that the area is the count.

    `data` is a `Series`.
    """
    ax = axes(ax)
    times = data.dates
    last = data.edges[-1] - data.edges[-2]
    close = times[-1] + (
        np.timedelta64(round(last * 86400), "s") if times.dtype.kind == "M" else last
    )
    edges = np.append(times, close)
    per_day = data.spacing == "uneven"
    heights = data.values / np.diff(data.edges) if per_day else data.values
    ax.stairs(heights, edges, fill=True, color=BLUE)
    if gaps := data.gaps:
        spans = [(edges[first], edges[final + 1] - edges[first]) for first, final in gaps]
        shade: dict[str, Any] = {"color": GREY, "alpha": 0.3, "linewidth": 0, "label": "missing"}
        ax.broken_barh(spans, (0, 1), transform=ax.get_xaxis_transform(), **shade)
    if (negative := data.values < 0).any():
        middles = times + np.diff(edges) / 2
        ax.plot(middles[negative], heights[negative], "v", color=VERMILION, label="negative")
    if gaps or negative.any():
        legend(ax)
    ax.set_ylabel(text(data.name + ", per day" * per_day))
    time_axis(ax, times)
    return ax
