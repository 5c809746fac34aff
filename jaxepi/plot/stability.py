"""Spectra, Hopf points and Hopf boundaries."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import cycle, pairwise
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.patheffects import TickedStroke, withStroke

from jaxepi.dynamics.equilibria.all_equilibria import Equilibrium
from jaxepi.dynamics.equilibria.search_ranges import is_wide
from jaxepi.dynamics.equilibria.system import TOTAL
from jaxepi.dynamics.hopf.boundary import Boundary
from jaxepi.dynamics.hopf.draws import TrackedCurves
from jaxepi.dynamics.hopf.elasticities import Elasticities
from jaxepi.dynamics.hopf.points import Bifurcation, Branch, HopfPoints
from jaxepi.models.model import Model
from jaxepi.plot import style

if TYPE_CHECKING:
    from jaxepi.dynamics.hopf.nearest import NearestHopf

_MOST_BARS = 20
_NAMES = {"hopf": "Hopf", "bautin": "Bautin", "bogdanov-takens": "Bogdanov–Takens"}


def runs(kinds: np.ndarray) -> Iterator[tuple[int, slice]]:
    """Each stretch of equal `kinds`, reaching to the first point of the next."""
    edges = [0, *(np.flatnonzero(kinds[1:] != kinds[:-1]) + 1), len(kinds)]
    for start, end in pairwise(edges):
        yield kinds[start], slice(start, end + 1)


def stability_lines(
    ax: Axes, x: np.ndarray, y: np.ndarray, stable: np.ndarray, name: str, colour: str
) -> None:
    """A curve, solid where it is stable and dashed where it is not."""
    for is_stable, part in runs(stable):
        word, line = ("stable", style.STABLE) if is_stable else ("unstable", style.UNSTABLE)
        ax.plot(x[part], y[part], color=colour, label=f"{word} {name}", **line)


def branch_lines(
    ax: Axes, branch: Branch, along: str, y: np.ndarray, name: str, colour: str
) -> None:
    """The line changes where the growth rate passes zero, between two of the branch's points."""
    growth, stable = branch.growth_rate, branch.stable
    after = np.flatnonzero(stable[:-1] != stable[1:]) + 1
    with np.errstate(all="ignore"):
        share = np.nan_to_num(growth[after] / (growth[after] - growth[after - 1])).clip(0, 1)
    x, y = (
        np.insert(v, after, v[after] + share * (v[after - 1] - v[after]))
        for v in (branch.parameters[along], y)
    )
    stability_lines(ax, x, y, np.insert(stable, after, stable[after]), name, colour)


def parameter_axis(ax: Axes, which: str, name: str, span: Sequence[float], model: Model) -> None:
    wide = is_wide(span)
    settings = {"scale": "log" if wide else "linear", "label": style.parameter_label(name, model)}
    ax.set(**{which + key: value for key, value in settings.items()})
    ax.set(**{f"{which}lim": span})
    if wide:
        getattr(ax, f"{which}axis").set_major_formatter(style.power_of_ten)


def mark(ax: Axes, points: Iterable[tuple[Bifurcation, float, float]]) -> None:
    """Label special points, above and below in turn, and towards the middle of the axes."""
    ordered = sorted(points, key=lambda item: item[1])
    for (point, x, y), height in zip(ordered, cycle((7, -13))):
        words = _NAMES.get(point.kind, point.kind.removeprefix("resonance-").replace("-", " "))
        words += f" (×{point.multiplicity})" * (point.multiplicity > 1)
        rightward = (ax.transScale + ax.transLimits).transform((x, y))[0] < 0.8
        ax.plot(x, y, "o", color=style.INK, markersize=4, zorder=5, clip_on=False)
        ax.annotate(
            words,
            (x, y),
            (5 if rightward else -5, height),
            textcoords="offset points",
            ha="left" if rightward else "right",
            fontsize="small",
            path_effects=[withStroke(linewidth=3, foreground="white", alpha=0.7)],
        )


def finish(ax: Axes, nothing: str, **where: Any) -> Axes:
    """Add a legend with each label once, or say that there is nothing to draw."""
    handles, labels = ax.get_legend_handles_labels()
    if entries := dict(zip(labels, handles, strict=True)):
        style.legend(ax, handles=list(entries.values()), labels=list(entries), **where)
    else:
        ax.text(0.5, 0.5, nothing, ha="center", transform=ax.transAxes)
    return ax


def _symmetric_log(ax: Axes, which: str, values: np.ndarray) -> None:
    """An axis that shows both signs, over as many decades as the values span."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if len(sizes):
        least = 10 ** np.floor(np.log10(max(sizes.min(), 1e-6 * sizes.max())))
        getattr(ax, f"set_{which}scale")("symlog", linthresh=least)
        getattr(ax, f"{which}axis").get_major_locator().set_params(numticks=6)
        getattr(ax, f"{which}axis").set_major_formatter(style.power_of_ten)


def eigenvalues(states: Iterable[Equilibrium], /, *, ax: Axes | None = None) -> Axes:
    """The eigenvalues of each equilibrium. One right of the grey line makes it unstable.

    `states` are from `equilibria`.
    """
    ax, states = style.axes(ax), list(states)
    roots = np.concatenate([[], *(state.eigenvalues for state in states)])
    _symmetric_log(ax, "x", roots.real)
    _symmetric_log(ax, "y", roots.imag)
    for state, colour, marker in zip(states, cycle(style.COLOURS), cycle("os^Dv")):
        kind = "endemic" if state.endemic else "disease-free"
        label = f"{'stable' if state.stable else 'unstable'} {kind} state"
        values = state.outputs | state.state
        if state.endemic and (name := next((x for x in ("I", TOTAL) if x in values), None)):
            label += f", {name} = {values[name]:.3g}"
        face = colour if state.stable else "none"
        own = state.eigenvalues
        ax.plot(own.real, own.imag, marker, color=colour, mfc=face, label=label)
    ax.axvline(0, color=style.GREY, linewidth=1)
    ax.set(xlabel="real part (per day)", ylabel="imaginary part (per day)")
    return finish(ax, "No equilibrium")


def hopf_points(points: HopfPoints, /, *, ax: Axes | None = None) -> Axes:
    """How fast a disturbance of the endemic state grows along the parameter.

    `points` is from `hopf_points`.
    """
    ax, ((name, span),) = style.axes(ax), points.ranges.items()
    parameter_axis(ax, "x", name, span, points.model)
    for branch in points.branches:
        branch_lines(ax, branch, name, branch.growth_rate, "endemic state", style.BLUE)
    sizes = np.abs(np.concatenate([[], *(branch.growth_rate for branch in points.branches)]))
    if len(sizes) and sizes.max() > 300 * np.median(sizes):
        _symmetric_log(ax, "y", sizes[sizes >= np.median(sizes)])
    ax.axhline(0, color=style.GREY, linewidth=1)
    ax.set_ylabel("growth rate of a disturbance (per day)")
    mark(ax, [(p, p.parameters[name], 0.0) for p in points if p.changes_stability])
    return finish(ax, "No endemic state")


def hopf_elasticities(found: Elasticities, /, *, ax: Axes | None = None) -> Axes:
    """A bar for each parameter and each Hopf point, with the parameters that matter most on top.

    `found` is from `hopf_elasticities`.
    """
    ax, points, sizes = style.axes(ax), dict[float, dict[str, float]](), dict[str, float]()
    for row in found:
        points.setdefault(row.critical, {})[row.parameter] = row.elasticity
        sizes[row.parameter] = np.fmax(sizes.get(row.parameter, 0.0), round(abs(row.elasticity), 9))
    along = style.parameter_label(found.along)
    names, height = sorted(sizes, key=lambda x: -sizes[x])[:_MOST_BARS], 0.8 / max(len(points), 1)
    for at, ((critical, own), colour) in enumerate(zip(points.items(), cycle(style.COLOURS))):
        places, values = np.arange(len(names)) - 0.4 + (at + 0.5) * height, [own[x] for x in names]
        label = f"at {along} = {style.rounded(critical)}"
        bars = ax.barh(places, values, height, color=colour, label=label)
        words = [f"{round(x, 6) + 0.0:.3g}".replace("-", "−") for x in values]
        ax.bar_label(bars, words, padding=2, fontsize="x-small")
    ax.set_yticks(range(len(names)), list(map(style.parameter_label, names)))
    ax.use_sticky_edges = False
    ax.margins(x=0.15)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    if names:
        ax.axvline(0, color=style.GREY, linewidth=1)
    ax.set_xlabel(f"change in the critical {along} (%), for 1% more of each")
    if len(names) < len(sizes):
        ax.set_title(f"the largest {len(names)} of {len(sizes)}", loc="right", fontsize="small")
    return finish(ax, "No Hopf point")


def nearest_hopf(found: "NearestHopf", /, *, ax: Axes | None = None) -> Axes:
    """Each parameter's move to the target, as it counts in the distance.

    `found` is from `nearest_hopf`.
    """
    ax = style.axes(ax)
    if not found.target:
        return finish(ax, "No such point in these ranges")
    words = [
        f"{style.parameter_label(x)}: {style.rounded(now)} → {style.rounded(found.target[x])}"
        for x, now in found.start.items()
    ]
    ax.barh(range(len(words)), found._moves, 0.6, color=style.BLUE)
    ax.set_yticks(range(len(words)), words)
    ax.invert_yaxis()
    ax.grid(False, axis="y")
    ax.axvline(0, color=style.GREY, linewidth=1)
    ax.set_xlabel("move (in logs, or in shares of a range) × cost")
    goal = f"waves that fade at {found.margin:.3g} per day" if found.margin else "the Hopf boundary"
    ax.set_title(f"distance {found.distance:.3g} to {goal}", fontsize="medium")
    return ax


def draw_band(ax: Axes, tracked: TrackedCurves) -> None:
    """Each draw's curves where they change stability, so faint that the band shows its density."""
    lines = [
        np.where(curve.changes_stability, [*curve.parameters.values()], np.nan).T
        for curves in tracked.curves
        for curve in curves
        if curve.changes_stability is not None
    ]
    count, total = sum(map(bool, tracked.curves)), len(tracked.curves)
    looks: dict[str, Any] = {"color": style.INK, "linewidth": 0.6}
    faint = LineCollection(lines, alpha=np.clip(15 / max(count, 1), 0.03, 0.6), zorder=1.5, **looks)
    ax.add_collection(faint, autolim=False)
    which = f"{count:,}" if count == total else f"{count:,} of {total:,}"
    ax.plot([], [], alpha=0.6, label=f"Hopf curves of {which} draws", **looks)


def hopf_curve(boundary: Boundary | TrackedCurves, /, *, ax: Axes | None = None) -> Axes:
    """The Hopf and fold curves, with their special points. The first parameter runs across.

    From `track_hopf_curve`, the curves of the draws lie beneath.

    `boundary` is from that, or from `hopf_curve`.
    """
    ax = style.axes(ax)
    if isinstance(boundary, TrackedCurves):
        draw_band(ax, boundary)
        boundary = boundary.boundary
    for which, (name, span) in zip("xy", boundary.ranges.items(), strict=True):
        parameter_axis(ax, which, name, span, boundary.model)
    looks: list[dict[str, Any]] = [
        {"label": "supercritical Hopf", "color": style.BLUE, **style.STABLE},
        {"label": "subcritical Hopf", "color": style.VERMILION, **style.UNSTABLE},
        {"label": "Hopf of an unstable state", "color": style.GREY, "linestyle": ":"},
        {"label": "multiple Hopf", "color": style.PURPLE, **style.STABLE},
    ]
    for curve in boundary.curves:
        assert curve.lyapunov_coefficient is not None and curve.changes_stability is not None
        assert curve.unstable_side is not None and curve.multiplicity is not None
        x, y = curve.parameters.values()
        # A segment is judged by both its ends, since one may be a special point.
        coefficient = np.nan_to_num(curve.lyapunov_coefficient)
        subcritical = coefficient[:-1] + coefficient[1:] > 0
        kinds = np.where(curve.multiplicity[:-1] > 1, 3, subcritical)
        for kind, part in runs(np.where(curve.changes_stability[:-1], kinds, 2)):
            ax.plot(x[part], y[part], **looks[kind])
        for side, part in runs(curve.changes_stability * np.nan_to_num(curve.unstable_side)):
            if side:
                ticks = TickedStroke(angle=60 * side, spacing=6, length=0.9)
                hatch: dict[str, Any] = {"color": style.GREY, "linewidth": 0.7, "zorder": 1}
                ax.plot(x[part], y[part], path_effects=[ticks], label="unstable side", **hatch)
    for curve in boundary.folds:
        ax.plot(*curve.parameters.values(), color=style.GREEN, linestyle="-.", label="fold")
    across, up = boundary.ranges
    mark(ax, [(p, p.parameters[across], p.parameters[up]) for p in boundary.special])
    return finish(ax, "No Hopf point")
