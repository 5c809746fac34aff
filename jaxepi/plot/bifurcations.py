"""The bifurcation diagram in two parameters."""

from collections.abc import Iterator, Mapping
from colorsys import hls_to_rgb
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.patheffects import withStroke
from numpy.typing import ArrayLike

from jaxepi.dynamics.diagram.bifurcation_diagram import BifurcationDiagram
from jaxepi.dynamics.diagram.regions import PIXELS, values_at
from jaxepi.dynamics.hopf.curves import Curve
from jaxepi.plot import style
from jaxepi.plot.stability import mark, parameter_axis, runs

_LOOKS: dict[str, dict[str, Any]] = {
    "threshold": {"color": style.INK},
    "fold": {"color": style.GREEN, "linestyle": "-."},
    "supercritical Hopf": {"color": style.BLUE},
    "subcritical Hopf": {"color": style.BLUE, "linestyle": "--"},
    "multiple Hopf": {"color": style.BLUE, "linestyle": "-."},
    "fold of cycles": {"color": style.ORANGE},
    "period doubling": {"color": style.VERMILION},
    "torus": {"color": style.SKY},
    "homoclinic": {"color": style.PURPLE},
}
_ROOM = 14  # In pixels of the raster: the depth that a region's number needs, to stand inside it.


def _stretches(curve: Curve) -> Iterator[tuple[str, bool, slice]]:
    """The name of each stretch, and whether something stable bifurcates on it."""
    count = len(curve.residual)
    names = np.full(count - 1, curve.kind.replace("-", " "), object)
    if curve.lyapunov_coefficient is not None and curve.multiplicity is not None:
        # A segment is judged by both its ends, since one may be a special point.
        coefficient = np.nan_to_num(curve.lyapunov_coefficient)
        names = np.where(coefficient[:-1] + coefficient[1:] > 0, "subcritical", "supercritical")
        names = np.where(curve.multiplicity[1:] > 1, "multiple", names).astype(object) + " Hopf"
    changes = np.ones(count, bool) if curve.changes_stability is None else curve.changes_stability
    matters = changes[:-1] | changes[1:]
    for _, part in runs(names + matters.astype(str).astype(object)):
        yield names[part.start], matters[part.start], part


def _pale(at: int) -> tuple[float, float, float]:
    """Grey, and then hues a golden angle apart, so that no two fills are the same."""
    return (
        hls_to_rgb((0.2 + 0.382 * at) % 1, 0.92 - 0.05 * (at // 8 % 2), 0.6) if at else (0.96,) * 3
    )


def _fill(ax: Axes, diagram: BifurcationDiagram) -> list[Patch]:
    """Regions with the same attractors share a fill and a letter."""
    labels = sorted({region.label for region in diagram.regions}, key=lambda x: (len(x), x))
    grid = values_at(diagram.ranges, np.linspace([0, 0], [1, 1], PIXELS)).T
    filled, patches = diagram._raster.filled(), []
    for at, label in enumerate(labels):
        own = [number for number, region in enumerate(diagram.regions) if region.label == label]
        colour, letter = _pale(at), chr(ord("A") + at % 26) + "′" * (at // 26)
        ax.contourf(*grid, np.isin(filled, own).T, [0.5, 1.5], colors=[colour], zorder=0)
        patches.append(
            Patch(fc=colour, ec=style.GREY, lw=0.4, label=style.text(f"{letter}: {label}"))
        )
        for number in own:
            roomy = diagram._raster.deepest[number] >= _ROOM
            if roomy or number == max(own, key=diagram._raster.deepest.__getitem__):
                place = diagram._raster.centre(number)
                ax.annotate(
                    letter + "?" * (not diagram.regions[number].agrees),
                    tuple(place),
                    tuple(place if roomy else place + 0.045 * np.sign(0.5 - place)),
                    "axes fraction",
                    ha="center",
                    va="center",
                    fontsize="small",
                    fontweight="bold",
                    arrowprops=None if roomy else {"arrowstyle": "-", "lw": 0.5, "shrinkB": 0},
                    path_effects=[withStroke(linewidth=2, foreground=colour)],
                )
    return patches


def bifurcation_diagram(
    diagram: BifurcationDiagram,
    /,
    *,
    draws: Mapping[str, ArrayLike] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The curves, their special points and the regions. The first parameter runs across.

    A curve is dotted where what bifurcates is unstable already, and a region has a question mark
    if its check disagreed. `draws`, such as `fit.draws()`, are laid over it as points.

    `diagram` is from `bifurcation_diagram`.
    """
    ax = style.axes(ax)
    ax.grid(False)
    ax.spines[:].set_visible(True)
    patches, drawn = _fill(ax, diagram), {}
    for curve in diagram.curves:
        x, y = curve.parameters.values()
        for name, matters, part in _stretches(curve):
            faint: dict[str, Any] = {} if matters else {"linestyle": ":", "linewidth": 0.9}
            (line,) = ax.plot(x[part], y[part], **_LOOKS[name] | faint)
            drawn[name if matters else f"{name}, unstable"] = line
    for name, line in drawn.items():
        line.set_label(name)
    handles = [drawn[name] for name in sorted(drawn, key=_order)]
    if draws is not None:
        x, y = diagram._places(draws)
        alpha = float(np.clip(150 / len(x), 0.1, 0.8))
        ax.scatter(x, y, 5, style.INK, alpha=alpha, linewidths=0, rasterized=True, zorder=3)
        handles += ax.plot([], [], ".", color=style.INK, label=f"{len(x):,} draws")
    for which, (name, span) in zip("xy", diagram.ranges.items(), strict=True):
        parameter_axis(ax, which, name, span, diagram.model)
        if not (diagram.model.declaration and diagram.model.declaration.built_in):
            ax.set(**{f"{which}label": style.parameter_label(name)})  # Its time may be in years.
    across, up = diagram.ranges
    mark(ax, [(p, p.parameters[across], p.parameters[up]) for p in diagram.special])
    style.legend(ax, handles=handles + patches, loc="upper left", bbox_to_anchor=(1.01, 1))
    return ax


def _order(name: str) -> tuple[int, str]:
    return [*_LOOKS].index(name.partition(",")[0]), name
