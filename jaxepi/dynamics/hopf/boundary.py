"""The whole Hopf boundary in two parameters, with the fold curves that it may end on."""

from dataclasses import dataclass

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, require_count
from jaxepi.dynamics.hopf.curves import CURVE_NAMES, Atlas, Curve
from jaxepi.dynamics.hopf.points import Bifurcation
from jaxepi.dynamics.hopf.seed_points import Survey, grid_lines, survey_notices
from jaxepi.errors import Notice
from jaxepi.models.model import Model
from jaxepi.tables import Tabular, format_table


@dataclass(frozen=True, repr=False, eq=False)
class Boundary(Tabular):
    """The Hopf `curves` and `folds` inside the `ranges`, and their `special` points."""

    model: Model
    ranges: dict[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    folds: tuple[Curve, ...]
    special: tuple[Bifurcation, ...]
    warnings: tuple[Notice, ...]

    def _rows(self) -> list[dict[str, object]]:
        return [
            {"curve": number} | point._row() | point.state
            for number, curve in enumerate(self.curves + self.folds)
            for point in curve.points()
        ]

    def describe(self) -> str:
        lines = [f"Hopf boundary in {' and '.join(self.ranges)}:{'' if self.curves else ' none.'}"]
        for curve in self.curves + self.folds:
            spans = (
                f"{name} {v.min():.6g} to {v.max():.6g}" for name, v in curve.parameters.items()
            )
            shape = "closed " if curve.closed else ""
            lines.append(f"  a {shape}{CURVE_NAMES[curve.kind]}, {', '.join(spans)}")
        if self.special:
            lines.append(format_table([point._row() for point in self.special]))
        return "\n".join(lines)


def _traced(box: Box) -> tuple[Atlas, Survey]:
    atlas = Atlas(box)
    for event in (survey := Survey(box, grid_lines(), atlas.crosses)):
        across = np.array([-event.direction[1], event.direction[0]])
        if event.kind == "hopf":
            z = np.r_[event.point.z[:-2], event.u]
            atlas.add_hopf(z, np.r_[0 * z[:-2], across], event.pivot)
        elif event.kind == "fold":
            atlas.add_fold(np.r_[event.point.z[:-1], event.u], across, event.pivot)
    atlas.add_from_double_zeros(box.system.pivot)
    return atlas, survey


@np.errstate(all="ignore")
def hopf_curve(model: Model, params: Params, **ranges: Span) -> Boundary:
    """Every piece of the Hopf boundary in a box of two parameters, closed loops included.

    `hopf_curve(model, params, zeta=(10, 1e4), epsilon=(1e-5, 1))` follows each piece by
    pseudo-arclength continuation. `special` holds its turning points, where either parameter is
    extreme, and its Bautin and Bogdanov–Takens points; `folds` holds the fold curves.
    """
    require_count(ranges, 2, "hopf_curve", "For one, use hopf_points.")
    box = Box(model, params, ranges, "The search for Hopf points")
    atlases, surveys = zip(*map(_traced, box.faces()), strict=True)
    notices = survey_notices([*surveys]) + [each for atlas in atlases for each in atlas.notices]
    curves, folds = (
        tuple(curve for atlas in atlases for curve in atlas.curves[kind]) for kind in CURVE_NAMES
    )
    special = tuple(point for atlas in atlases for point in atlas.special)
    return Boundary(model, box.ranges, curves, folds, special, tuple(dict.fromkeys(notices)))
