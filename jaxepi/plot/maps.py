"""The results of sweeps."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize, TwoSlopeNorm
from matplotlib.patches import Patch

from jaxepi.errors import InputError, suggest
from jaxepi.plot import style
from jaxepi.plot.long_runs import scale_for

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS, _MOST_SAMPLES = 1000, 50_000
_EMPTY, _NO_VALUE = "#EEEEEE", "#CCCCCC"
_VERDICTS = {
    "no endemic state": _EMPTY,
    "stable": "#BFE0F5",
    "unstable": style.ORANGE,
    "failed": style.INK,
}


def _label(values: "xr.DataArray") -> str:
    name, unit = values.attrs.get("long_name", str(values.name)), values.attrs.get("units")
    return style.text(f"{name} ({unit})" if unit else name)


def _is_geometric(values: np.ndarray) -> bool:
    """Whether the values are spread more evenly in logs than as they are."""
    low, high = values.min(), values.max()
    if low <= 0 or high < 8 * low:
        return False
    middle = np.median(values)
    return bool(abs(np.log(middle / low) / np.log(high / low) - 0.5) < 0.5 - (middle - low) / high)


def _edges(values: np.ndarray) -> np.ndarray:
    if _is_geometric(values):
        return np.exp(_midway(np.log(values)))
    return _midway(values)


def _midway(values: np.ndarray) -> np.ndarray:
    return np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])


def _plane(result: "xr.Dataset") -> tuple["xr.Dataset", list[str]]:
    """The sweep, thinned to what a picture can show, and the names on its axes."""
    result = result.squeeze([name for name in result["failed"].dims if result.sizes[name] == 1])
    dims = [str(name) for name in result["failed"].dims]
    names = [str(name) for name in result.coords if result[name].ndim]
    names.sort(key=lambda name: dims.index(str(result[name].dims[0])))
    if not 1 <= len(dims) <= 2 or (len(dims) == 2 and names != dims):
        raise InputError(
            "A picture needs one or two parameters that vary. Choose a value for the others, as "
            "in result.isel(beta=0)."
        )
    most = _MOST_CELLS if len(dims) == 2 else _MOST_SAMPLES
    result = result.thin({name: -(-result.sizes[name] // most) for name in dims})
    return (result.sortby(names) if len(names) == len(dims) else result), names[:2]


def _frame(ax: Axes, plane: "xr.Dataset", names: Sequence[str]) -> None:
    for axis, name in zip("xy", names, strict=False):
        scale = "log" if _is_geometric(plane[name].values) else "linear"
        ax.set(**{f"{axis}label": _label(plane[name]), f"{axis}scale": scale})


def _paint(
    ax: Axes, plane: "xr.Dataset", names: Sequence[str], values: np.ndarray, **colours: Any
) -> Any:
    _frame(ax, plane, names)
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


def _classes(
    ax: Axes, plane: "xr.Dataset", names: Sequence[str], codes: np.ndarray, colours: dict[str, Any]
) -> None:
    """Paint each point in the colour that its code counts to, with a key above the axes."""
    palette = ListedColormap(list(colours.values()))
    _paint(ax, plane, names, codes, cmap=palette, norm=Normalize(-0.5, len(colours) - 0.5))
    _key(ax, dict(list(colours.items())[code] for code in np.unique(codes)))


def _key(ax: Axes, colours: dict[str, Any]) -> None:
    if not colours:
        return
    shown = [Patch(facecolor=c, edgecolor=style.GREY, label=k) for k, c in colours.items()]
    # An artist of its own, so that a legend for curves drawn later does not replace it.
    style.legend(ax, handles=shown, ncols=4, loc="lower left", bbox_to_anchor=(0, 1))
    if key := ax.get_legend():
        ax.add_artist(key).set_clip_on(False)


def _require(result: "xr.Dataset", name: str) -> None:
    if name not in result.data_vars:
        raise InputError(f"The sweep has no '{name}'. {suggest(name, map(str, result.data_vars))}")


def stability_map(result: "xr.Dataset", *, ax: Axes | None = None) -> Axes:
    """Where the endemic state is stable, unstable or absent. The first axis runs across."""
    _require(result, "stable")
    plane, names = _plane(result)
    codes = np.select([plane[name].values for name in ("failed", "unstable", "stable")], [3, 2, 1])
    ax = style.axes(ax)
    _classes(ax, plane, names, codes, _VERDICTS)
    return ax


def _shading(values: np.ndarray) -> dict[str, Any]:
    known = values[np.isfinite(values)]
    if known.size and known.min() < 0 < known.max():
        return {"cmap": "RdBu_r", "norm": TwoSlopeNorm(0.0, known.min(), known.max())}
    wide = known.size and 0 < 20 * known.min() < known.max()
    return {"cmap": "viridis", "norm": LogNorm() if wide else None}


def sweep(result: "xr.Dataset", name: str, *, ax: Axes | None = None) -> Axes:
    """One variable of a sweep: a curve over one parameter, or colours over two."""
    _require(result, name)
    if result[name].ndim > result["failed"].ndim:
        extra = result[name].dims[-1]
        raise InputError(f"'{name}' is an array at each point. Choose one: .isel({extra}=0).")
    plane, names = _plane(result)
    variable, failed, ax = plane[name], plane["failed"].values, style.axes(ax)
    values, labels = variable.values, variable.attrs.get("labels")
    present = np.unique(values[~failed])
    if labels or (values.dtype.kind in "biu" and len(present) <= 10):
        many = colormaps["tab20"](np.arange(len(present)) % 20)
        palette = [*style.COLOURS[:-1]] if len(present) < len(style.COLOURS) else list(many)
        words = [labels[code] if labels else f"{name} = {code}" for code in present]
        colours = dict(zip(map(style.text, words), palette, strict=False)) | {"failed": style.INK}
        colours |= {word: _VERDICTS[word] for word in words if word in _VERDICTS}
        codes = np.where(failed, len(present), np.searchsorted(present, values))
        _classes(ax, plane, names, codes, colours)
        return ax
    values = np.where(failed, np.nan, values)
    if len(names) == 1:
        _frame(ax, plane, names)
        ax.plot(plane[names[0]], values, color=style.BLUE, marker=".", markersize=3)
        ax.set_ylabel(_label(variable))
        for position in plane[names[0]].values[failed]:
            ax.axvline(position, color=style.INK, linewidth=0.5)
        return ax
    ax.set_facecolor(_NO_VALUE)
    cells = _paint(ax, plane, names, values, **_shading(values))
    style.figure_of(ax).colorbar(cells, ax=ax, label=_label(variable))
    if failed.any():
        _paint(ax, plane, names, np.where(failed, 1.0, np.nan), cmap=ListedColormap([style.INK]))
    gaps = {"no value": (~np.isfinite(values) & ~failed, _NO_VALUE), "failed": (failed, style.INK)}
    _key(ax, {word: colour for word, (where, colour) in gaps.items() if where.any()})
    return ax


def orbit_diagram(result: "xr.Dataset", name: str = "I", *, ax: Axes | None = None) -> Axes:
    """The values that a state takes once a period, against the parameter that was swept."""
    _require(result, name)
    plane, names = _plane(result)
    if len(names) != 1 or "strobe" not in plane[name].dims:
        raise InputError("This needs the result of orbit_diagram over one parameter.")
    ax, along, values = style.axes(ax), plane[names[0]].values, plane[name].values
    _frame(ax, plane, names)
    across = np.broadcast_to(along[:, None], values.shape)
    ax.scatter(across, values, s=1.5, color=style.BLUE, linewidths=0, rasterized=True)
    for position in along[plane["failed"].values]:
        ax.axvline(position, color=style.INK, linewidth=0.5)
    ax.set(ylabel=style.text(f"{name}, once a period"), yscale=scale_for(values))
    return ax
