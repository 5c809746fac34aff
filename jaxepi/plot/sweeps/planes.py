"""A sweep cut into the planes that a picture can show, and the Hopf curves in each."""

import json
from dataclasses import replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from jaxepi.dynamics.hopf.boundary import Boundary, hopf_curve
from jaxepi.errors import InputError, Notice
from jaxepi.models.model import Model
from jaxepi.plot import style
from jaxepi.plot.stability import runs

if TYPE_CHECKING:
    import xarray as xr

_MOST_CELLS, _MOST_SAMPLES, _MOST_PANELS = 1000, 50_000, 12
_LINES = {"supercritical Hopf": "-", "subcritical Hopf": "--", "Hopf of an unstable state": ":"}


class Planes(NamedTuple):
    """`names` are those on the axes. `across` differs between the planes, if there are several."""

    each: list["xr.Dataset"]
    names: list[str]
    across: str | None = None
    left_out: int = 0


def moving(result: "xr.Dataset") -> tuple["xr.Dataset", list[str], list[str]]:
    """The sweep without its axes of one value, its dimensions, and the parameters that vary."""
    result = result.squeeze([name for name in result["failed"].dims if result.sizes[name] == 1])
    dims = [str(name) for name in result["failed"].dims]
    names = [str(k) for k, v in result.coords.items() if v.ndim and v.dims[0] in dims]
    return result, dims, sorted(names, key=lambda name: dims.index(str(result[name].dims[0])))


def is_scattered(result: "xr.Dataset") -> bool:
    """Whether it has samples, and more parameters than one plane shows."""
    _, dims, names = moving(result)
    return names != dims and (len(dims) > 1 or len(names) > 2)


def cut(result: "xr.Dataset") -> Planes:
    """Thinned to what a picture can show. Only those planes are read from a store."""
    result, dims, names = moving(result)
    if not 1 <= len(dims) <= 3 or is_scattered(result):
        raise InputError(
            "A map needs one, two or three parameters that vary. Choose a value for the others, "
            "as in result.isel(beta=0)."
        )
    most = _MOST_CELLS if len(dims) > 1 else _MOST_SAMPLES
    result = result.thin({name: -(-result.sizes[name] // most) for name in dims[:2]})
    if len(dims) < 3:
        return Planes([result.sortby(names) if names == dims else result], names)
    order = np.argsort(result[across := names.pop()].values)
    count = len(order) if len(order) <= _MOST_PANELS else 9
    chosen = order[np.linspace(0, len(order) - 1, count).round().astype(int)]
    each = [result.isel({across: at}).sortby(names) for at in chosen]
    return Planes(each, names, across, len(order) - count)


def hopf_curves(result: "xr.Dataset", model: Model) -> list[Boundary]:
    """The boundary in each plane, by continuation at the parameters that the sweep records."""
    _, dims, names = moving(result)
    if names != dims or len(dims) < 2 or "parameters" not in result.attrs:
        raise InputError(
            "Hopf curves need a map of a model over two or three axes. Leave them out."
        )
    planes, fixed = cut(result), json.loads(result.attrs["parameters"])
    ranges = {name: (float(result[name].min()), float(result[name].max())) for name in planes.names}
    found = []
    for plane in planes.each:
        own = {str(name): float(value) for name, value in plane.coords.items() if not value.ndim}
        boundary = hopf_curve(model, fixed | own, through=None, **ranges)
        place = f" at {planes.across} = {own[planes.across]:.4g}" if planes.across else ""
        doubts = [
            Notice(code, f"In the search for Hopf curves{place}: {message}")
            for code, message in boundary.warnings
            if code != "no-endemic-state"  # The map shows that.
        ]
        found.append(replace(boundary, warnings=tuple(doubts)))
    return found


def draw_hopf(ax: Axes, boundary: Boundary) -> dict[str, Artist]:
    """Dark lines edged in white, which show on any colour. It gives an entry for each kind."""
    halo, words = [withStroke(linewidth=3, foreground="white")], list(_LINES)
    entries: dict[str, Artist] = {}
    for curve in boundary.curves:
        assert curve.lyapunov_coefficient is not None and curve.changes_stability is not None
        x, y = curve.parameters.values()
        coefficient = np.nan_to_num(curve.lyapunov_coefficient)
        subcritical = coefficient[:-1] + coefficient[1:] > 0
        for kind, part in runs(np.where(curve.changes_stability[:-1], subcritical, 2)):
            line = Line2D(x[part], y[part], color=style.INK, linewidth=1.3, path_effects=halo)
            line.set(linestyle=_LINES[words[kind]], label=words[kind])
            entries[words[kind]] = ax.add_line(line)
    return entries
