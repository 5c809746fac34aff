"""What the pictures of sweeps share: labelled axes, a grid of panels and one key."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator, NullFormatter

from jaxepi.errors import InputError
from jaxepi.plot import style

if TYPE_CHECKING:
    import xarray as xr

_PANEL = (3.0, 2.5)


def label(values: "xr.DataArray") -> str:
    name = values.attrs.get("long_name") or style.symbol(str(values.name))
    unit = values.attrs.get("units")
    return style.text(f"{name} ({unit})" if unit else name)


def setting(value: "xr.DataArray", digits: int = 4) -> str:
    """Such as "β = 0.5 per day"."""
    name, unit = style.symbol(str(value.name)), value.attrs.get("units", "")
    return style.text(f"{name} = {style.rounded(float(value), digits)} {unit}".strip())


def tick_text(tick: float, place: int | None = None) -> str:
    return f"{tick:g}".replace("-", "−") if 1e-4 <= abs(tick) < 1e5 else style.power_of_ten(tick)


def is_geometric(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly in logs than as they are."""
    low, high = values.min(), values.max()
    if low <= 0 or high < 8 * low:
        return False
    middle = np.median(values)
    return bool(abs(np.log(middle / low) / np.log(high / low) - 0.5) < 0.5 - (middle - low) / high)


def frame(ax: Axes, plane: "xr.Dataset", names: Sequence[str]) -> None:
    for axis, name in zip("xy", names, strict=False):
        scale = "log" if is_geometric(plane[name].values) else "linear"
        ax.set(**{f"{axis}label": label(plane[name]), f"{axis}scale": scale})
        # The default ticks run into each other in a narrow panel.
        own, values = getattr(ax, f"{axis}axis"), plane[name].values
        if scale == "linear":
            own.get_major_formatter().set_powerlimits((-3, 6))
        elif values.max() < 100 * values.min():
            own.set_major_locator(LogLocator(subs=(1, 3)))
            own.set_major_formatter(tick_text)
        else:
            own.set_major_formatter(style.power_of_ten)
        if scale == "log":
            own.set_minor_formatter(NullFormatter())


def columns_for(count: int) -> int:
    return 2 if count == 4 else min(count, 3 if count <= 9 else 4)


def divide(ax: Axes | None, count: int) -> tuple[list[Axes], Axes]:
    """Panels in the place of `ax`, which is the first, and the axes above which the key goes."""
    ax = style.axes(ax)
    if count == 1:
        return [ax], ax
    figure, place, columns = ax.figure, ax.get_subplotspec(), columns_for(count)
    if place is None:
        raise InputError(f"This picture has {count} panels. Give an ax from subplots, or none.")
    rows, whole = -(-count // columns), style.figure_of(ax)
    if len(whole.axes) == 1 and tuple(whole.get_size_inches()) == style.SIZE:
        whole.set_size_inches(_PANEL[0] * columns + 1.2, _PANEL[1] * rows + 1.0)
    grid = place.subgridspec(rows + 1, columns, height_ratios=[1e-3, *[1] * rows])
    cells = [grid[1 + at // columns, at % columns] for at in range(count)]
    ax.set_subplotspec(cells[0])
    panels = [ax, *(style.axes(figure.add_subplot(cell)) for cell in cells[1:])]
    strip = figure.add_subplot(grid[0, :])
    strip.set_axis_off()
    return panels, strip


def patches(colours: Mapping[str, Any]) -> list[Artist]:
    return [Patch(facecolor=c, edgecolor=style.GREY, label=k) for k, c in colours.items()]


def key(ax: Axes, handles: Sequence[Artist], title: str | None = None) -> None:
    """A legend above the axes, where no colour lies behind it."""
    if not (handles or title):
        return
    columns = len(handles) if len(handles) <= 4 else 3 if len(handles) <= 6 else 4
    style.legend(
        ax,
        handles=handles,
        ncols=max(columns, 1),
        loc="lower left",
        bbox_to_anchor=(0, 1),
        title=title,
        title_fontsize="small",
        alignment="left",
    )
    # An artist of its own, so that a legend for curves drawn later does not replace it.
    if legend := ax.get_legend():
        ax.add_artist(legend).set_clip_on(False)
