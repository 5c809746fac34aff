"""Maps of a sweep: a curve or a plane of colours, or a panel for each value of a third axis."""

import warnings
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.ticker import FuncFormatter, MaxNLocator

from jaxepi.dynamics.hopf.boundary import Boundary
from jaxepi.errors import InputError, suggest
from jaxepi.models.model import Model
from jaxepi.plot import style
from jaxepi.plot.long_runs import scale_for
from jaxepi.plot.sweeps import samples
from jaxepi.plot.sweeps.panels import (
    columns_for,
    divide,
    frame,
    is_geometric,
    key,
    label,
    patches,
    setting,
    tick_text,
)
from jaxepi.plot.sweeps.planes import Planes, cut, draw_hopf, hopf_curves, is_scattered

if TYPE_CHECKING:
    import xarray as xr

# A model whose Hopf curves are to be found, or those of each panel.
type Hopf = Model | Sequence[Boundary] | None
# From the parts of a sweep that are drawn: each point's class, and the classes' colours by name.
type Classify = Callable[[list["xr.Dataset"]], tuple[np.ndarray, dict[str, Any]]]

_EMPTY, _NO_VALUE = "#EEEEEE", "#CCCCCC"
_VERDICTS = {
    "no endemic state": _EMPTY,
    "stable": "#BFE0F5",
    "unstable": style.ORANGE,
    "failed": style.INK,
}


def _edges(values: np.ndarray) -> np.ndarray:
    if is_geometric(values):
        return np.exp(_midway(np.log(values)))
    return _midway(values)


def _midway(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def _paint(
    ax: Axes, plane: "xr.Dataset", names: Sequence[str], values: np.ndarray, **colours: Any
) -> Any:
    frame(ax, plane, names)
    points = [plane[name].values for name in names]
    ax.grid(False)
    if len(names) == 1:
        ax.set_yticks([])
        return ax.pcolormesh(_edges(points[0]), [0, 1], values[None], rasterized=True, **colours)
    if values.ndim == 1:
        return ax.scatter(
            points[0], points[1], c=values, s=10, linewidths=0, rasterized=True, **colours
        )
    return ax.pcolormesh(*map(_edges, points), values.T, rasterized=True, **colours)


def _require(result: "xr.Dataset", name: str) -> None:
    if name not in result.data_vars:
        raise InputError(f"The sweep has no '{name}'. {suggest(name, map(str, result.data_vars))}")


def _boundaries(result: "xr.Dataset", hopf: Hopf) -> Sequence[Boundary]:
    if not isinstance(hopf, Model):
        if hopf is not None and not isinstance(hopf, list | tuple):
            raise InputError("hopf must be the model that was swept. Pass hopf=model.")
        return hopf or ()
    found = hopf_curves(result, hopf)
    for notice in dict.fromkeys(x for boundary in found for x in boundary.warnings):
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=3)
    return found


def _finish(
    panels: list[Axes], strip: Axes, planes: Planes, colours: dict, curves: Sequence[Boundary]
) -> Axes:
    """Add the Hopf curves, each panel's title and the one key."""
    lines: dict[str, Artist] = {}
    for panel, boundary in zip(panels, curves, strict=True) if curves else ():
        panel.set(xlim=panel.get_xlim(), ylim=panel.get_ylim())
        lines |= draw_hopf(panel, boundary)
    note, count = None, len(panels)
    if across := planes.across:
        columns, values = columns_for(count), [plane[across] for plane in planes.each]
        distinct = len(set(map(float, values)))
        digits = next(n for n in range(4, 18) if len({setting(x, n) for x in values}) == distinct)
        for at, (panel, value) in enumerate(zip(panels, values, strict=True)):
            panel.set_title(setting(value, digits), fontsize="medium")
            if at % columns:
                panel.set_ylabel("")
                panel.tick_params(which="both", labelleft=False)
            if at + columns < count:
                panel.set_xlabel("")
                panel.tick_params(which="both", labelbottom=False)
        if planes.left_out:
            note = style.text(
                f"{count} of {count + planes.left_out} values of {style.symbol(across)}"
            )
    key(strip, [*patches(colours), *lines.values()], note)
    return panels[0]


def _classes(
    ax: Axes | None,
    result: "xr.Dataset",
    variables: list[str],
    classify: Classify,
    curves: Sequence[Boundary],
) -> Axes:
    """Paint each point in the colour that its code counts to."""
    if is_scattered(result):
        points, names = samples.listed(result, variables)
        codes, colours = classify([points])
        return samples.shares(ax, points, names, codes[0], colours)
    planes = cut(result[variables])
    codes, colours = classify(planes.each)
    panels, strip = divide(ax, len(planes.each))
    palette, norm = ListedColormap(list(colours.values())), Normalize(-0.5, len(colours) - 0.5)
    for panel, plane, own in zip(panels, planes.each, codes, strict=True):
        _paint(panel, plane, planes.names, own, cmap=palette, norm=norm)
    present = dict(list(colours.items())[code] for code in np.unique(codes))
    return _finish(panels, strip, planes, present, curves)


def _stacked(parts: list["xr.Dataset"], name: str) -> np.ndarray:
    return np.array([part[name].values for part in parts])


def stability_map(result: "xr.Dataset", *, hopf: Hopf = None, ax: Axes | None = None) -> Axes:
    """Where the endemic state is stable, unstable or absent. The first axis runs across.

    A third axis gives a panel for each of its values, and samples of over two parameters give one
    for each parameter. Panels share the place of `ax`, and the first is returned. `hopf=model` adds
    the Hopf curves of the model that was swept, found by continuation.

    `result` is the sweep's Dataset.
    """
    _require(result, "stable")
    flags = ["failed", "unstable", "stable"]

    def classify(parts: list["xr.Dataset"]) -> tuple[np.ndarray, dict[str, Any]]:
        return np.select([_stacked(parts, flag) for flag in flags], [3, 2, 1]), _VERDICTS

    return _classes(ax, result, flags, classify, _boundaries(result, hopf))


def _by_value(parts: list["xr.Dataset"], name: str) -> tuple[np.ndarray, dict[str, Any]]:
    values, failed = _stacked(parts, name), _stacked(parts, "failed")
    present, labels = np.unique(values[~failed]), parts[0][name].attrs.get("labels")
    many = colormaps["tab20"](np.arange(len(present)) % 20)
    palette = [*style.COLOURS[:-1]] if len(present) < len(style.COLOURS) else list(many)
    words = [labels[code] if labels else f"{name} = {code}" for code in present]
    colours = dict(zip(map(style.text, words), palette, strict=False)) | {"failed": style.INK}
    colours |= {word: _VERDICTS[word] for word in words if word in _VERDICTS}
    return np.where(failed, len(present), np.searchsorted(present, values)), colours


def _end(side: np.ndarray) -> tuple[float, bool]:
    """Where a side's colours end, and whether that leaves out a few that would bleach the rest."""
    most, largest = np.quantile(np.abs(side), [0.99, 1])
    clipped = bool(largest > 3 * most)
    return np.sign(side[0]) * (most if clipped else largest), clipped


def _shading(name: str, values: np.ndarray) -> tuple[dict[str, Any], dict[str, Any]]:
    """One scale of colours for all the values, and the ticks of its bar."""
    known = values[np.isfinite(values)]
    low, high = (known.min(), known.max()) if known.size else (0.0, 1.0)
    if low < 0 < high:
        (low, under), (high, over) = _end(known[known < 0]), _end(known[known > 0])
        # Each side has half the bar, however unequal they are, and so needs ticks of its own.
        sides = [MaxNLocator(5, steps=[1, 2, 5, 10]).tick_values(0, end) for end in (-low, high)]
        ticks = [
            tick for tick in np.r_[np.negative(sides[0][:0:-1]), sides[1]] if low <= tick <= high
        ]
        bar = {"ticks": ticks, "format": FuncFormatter(tick_text)}
        bar["extend"] = ("neither", "min", "max", "both")[under + 2 * over]
        colours = "RdBu" if name == "damping_rate" else "RdBu_r"  # Red is where waves grow.
        return {"cmap": colours, "norm": TwoSlopeNorm(0.0, low, high)}, bar
    if 0 < 20 * low < high:
        bar = {"format": FuncFormatter(style.power_of_ten)}
        return {"cmap": "viridis", "norm": LogNorm(low, high)}, bar
    return {"cmap": "viridis", "norm": Normalize(low, high)}, {}


def sweep(result: "xr.Dataset", name: str, *, hopf: Hopf = None, ax: Axes | None = None) -> Axes:
    """One variable of a sweep: a curve over one parameter, or colours over two.

    More parameters give panels, and `hopf=model` adds Hopf curves, as in `stability_map`.

    `result` is the sweep's Dataset, and `name` the variable.
    """
    _require(result, name)
    if result[name].ndim > result["failed"].ndim:
        extra = result[name].dims[-1]
        raise InputError(f"'{name}' is an array at each point. Choose one: .isel({extra}=0).")
    curves, variables = _boundaries(result, hopf), list(dict.fromkeys([name, "failed"]))
    if scattered := is_scattered(result):
        points, names = samples.listed(result, variables)
    else:
        planes = cut(result[variables])
    parts = [points] if scattered else planes.each
    values, failed = _stacked(parts, name), _stacked(parts, "failed")
    few = values.dtype.kind in "biu" and len(np.unique(values[~failed])) <= 10
    if few or result[name].attrs.get("labels"):
        return _classes(ax, result, variables, lambda parts: _by_value(parts, name), curves)
    if scattered:
        return samples.scatter(ax, points, names, name)
    values, (panels, strip) = np.where(failed, np.nan, values), divide(ax, len(parts))
    if len(planes.names) == 1:
        frame(ax := panels[0], parts[0], planes.names)
        along = parts[0][planes.names[0]].values
        order = np.argsort(along)
        ax.plot(along[order], values[0][order], color=style.BLUE, marker=".", markersize=3)
        ax.set_ylabel(label(result[name]))
        for position in along[failed[0]]:
            ax.axvline(position, color=style.INK, linewidth=0.5)
        return ax
    shading, bar = _shading(name, values)
    for panel, plane, own, lost in zip(panels, parts, values, failed, strict=True):
        panel.set_facecolor(_NO_VALUE)
        cells = _paint(panel, plane, planes.names, own, **shading)
        if lost.any():
            black = ListedColormap([style.INK])
            _paint(panel, plane, planes.names, np.where(lost, 1.0, np.nan), cmap=black)
    panels[0].figure.colorbar(cells, ax=panels, label=label(result[name]), **bar)
    gaps = {"no value": (~np.isfinite(values) & ~failed, _NO_VALUE), "failed": (failed, style.INK)}
    colours = {word: colour for word, (where, colour) in gaps.items() if where.any()}
    return _finish(panels, strip, planes, colours, curves)


def orbit_diagram(result: "xr.Dataset", name: str = "I", *, ax: Axes | None = None) -> Axes:
    """The values that a state takes once a period, against the parameter that was swept.

    `result` is from `orbit_diagram`, and `name` is the state.
    """
    _require(result, name)
    (plane, *_), names, *_ = cut(result)
    if len(names) != 1 or "strobe" not in plane[name].dims:
        raise InputError("This needs the result of orbit_diagram over one parameter.")
    ax, along, values = style.axes(ax), plane[names[0]].values, plane[name].values
    frame(ax, plane, names)
    across = np.broadcast_to(along[:, None], values.shape)
    ax.scatter(across, values, s=1.5, color=style.BLUE, linewidths=0, rasterized=True)
    for position in along[plane["failed"].values]:
        ax.axvline(position, color=style.INK, linewidth=0.5)
    ax.set(ylabel=style.text(f"{name}, once a period"), yscale=scale_for(values))
    return ax
