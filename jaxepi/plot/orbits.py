"""Cycles and branch diagrams."""

from collections.abc import Collection, Iterable, Mapping
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes

from jaxepi.custom_types import Scalar
from jaxepi.dynamics.cycles.branch_diagram import Diagram
from jaxepi.dynamics.cycles.orbits import Cycle
from jaxepi.dynamics.equilibria.system import TOTAL, headline, infected_people
from jaxepi.errors import InputError, suggest
from jaxepi.models.groups.groups import total_of
from jaxepi.models.model import AMOUNTS
from jaxepi.plot import style
from jaxepi.plot.stability import branch_lines, finish, mark, parameter_axis, runs, stability_lines

_MARKERS = {"period-doubling": "D", "fold-of-cycles": "s", "torus": "^"}
_BY_TURNS = [style.BLUE, style.VERMILION, style.ORANGE, style.PURPLE, style.INK, style.SKY]
_BY_TURNS += [style.GREEN, style.GREY]


def _label(name: str, known: Collection[str], units: str) -> str:
    if name not in known:
        raise InputError(f"There is no '{name}' to draw. {suggest(name, known)}")
    words = {"period": "days", "contact": "per day"}
    words |= dict.fromkeys([*"SEIR", TOTAL], AMOUNTS[units])
    return style.text(f"{name} ({words[name]})" if name in words else name)


def cycles(
    found: Iterable[Cycle],
    /,
    name: str | None = None,
    *,
    against: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """One period of each cycle: prevalence, or `name`, against time or another state.

    `found` is from `cycles`, and `against` names the state that takes the place of time.
    """
    ax = style.axes(ax)
    for orbit, colour in zip([found] if isinstance(found, Cycle) else found, cycle(style.COLOURS)):
        name = name or (TOTAL if TOTAL in orbit.values else orbit.infected[-1])
        ax.set_ylabel(_label(name, orbit.values, orbit.units))
        ax.set_xlabel(_label(against, orbit.values, orbit.units) if against else "time (days)")
        x, stable = orbit[against] if against else orbit.t, np.full(len(orbit.t), orbit.stable)
        stability_lines(ax, x, orbit[name], stable, f"cycle of {orbit.period:.4g} days", colour)
        if 0 < 1000 * orbit.min[name] < orbit.max[name]:
            ax.set_yscale("log")
    return finish(ax, "No cycle")


def branches(diagram: Diagram, /, name: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Prevalence, the state `name`, or "period", along the parameter.

    Cycles show both extremes, or with a season their peaks. What is unstable is dashed.

    `diagram` is from `branches`.
    """
    ax, ((along, span),) = style.axes(ax), diagram.ranges.items()
    name = name or headline(diagram.model)
    ax.set_ylabel(
        _label(
            name,
            [*diagram.model.one_group.states, *diagram.model.states, TOTAL, "period"],
            diagram.model.units,
        )
    )

    def height(state: Mapping[str, Scalar]) -> Scalar:
        parts = infected_people(diagram.model) if name == TOTAL and name not in state else [name]
        return sum(total_of(state, part) for part in parts)

    parameter_axis(ax, "x", along, span, diagram.model)
    for branch in diagram.equilibria if name != "period" else ():
        kind, colour = ("endemic", style.BLUE) if branch.endemic else ("disease-free", style.GREEN)
        branch_lines(ax, branch, along, np.asarray(height(branch.state)), f"{kind} state", colour)
    for family in sorted(diagram.cycles, key=lambda family: family.period[0]):
        x = family.parameters[along]
        if diagram.searched:  # A season has many branches, which only their peaks tell apart.
            turns = round(family.period[0] / diagram.model.period)
            y = family.period if name == "period" else family.max[name]
            colour = _BY_TURNS[(turns - 1) % len(_BY_TURNS)]
            for stable, part in runs(family.stable):
                ax.plot(
                    x[part], y[part], color=colour, **style.STABLE if stable else style.UNSTABLE
                )
            ax.plot([], [], color=colour, label=f"period {turns}")
            continue
        for y in [family.period] if name == "period" else [family.max[name], family.min[name]]:
            stability_lines(ax, x, y, family.stable, "cycles", style.VERMILION)
    if diagram.searched and name != "period":
        ax.set_ylabel(f"greatest {ax.get_ylabel()}")
    heights = ((p, p.period if name == "period" else height(p.state)) for p in diagram.special)
    points = [(point, point.parameters[along], float(y)) for point, y in heights if y is not None]
    for kind, marker in _MARKERS.items():
        # Points that come in cascades have no room for a name each.
        if len(own := [each[1:] for each in points if each[0].kind == kind]) > 1:
            looks: dict = {"color": style.INK, "markersize": 4, "label": kind.replace("-", " ")}
            ax.plot(*np.transpose(own), marker, zorder=5, **looks)
            points = [each for each in points if each[0].kind != kind]
    mark(ax, points)
    beside = {"loc": "upper left", "bbox_to_anchor": (1.01, 1)} if diagram.searched else {}
    return finish(ax, "No cycle" if name == "period" else "No equilibrium", **beside)
