"""The whole Hopf boundary in two parameters, with the fold curves that it may end on."""

from dataclasses import dataclass

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import Point
from jaxepi.dynamics.continuation.curve_equations import UPHILL, Hopf
from jaxepi.dynamics.continuation.endemic_branches import Event
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, require_count
from jaxepi.dynamics.hopf.curves import CURVE_NAMES, Atlas, Curve
from jaxepi.dynamics.hopf.points import Bifurcation
from jaxepi.dynamics.hopf.seed_points import Survey, grid_lines, survey_notices
from jaxepi.errors import InputError, Notice
from jaxepi.models.model import Model
from jaxepi.support.tables import Tabular, format_table


@dataclass(frozen=True, repr=False, eq=False)
class Boundary(Tabular):
    """The Hopf `curves` and `folds` inside the `ranges`, and their `special` points."""

    model: Model
    ranges: dict[str, tuple[float, float]]
    curves: tuple[Curve, ...]
    folds: tuple[Curve, ...]
    special: tuple[Bifurcation, ...]
    warnings: tuple[Notice, ...]
    # The box, and for each Hopf curve the absent strains, the pivot and the points, to go on from.
    _box: Box
    _runs: tuple[tuple[tuple[int, ...], int, Point], ...]

    def _rows(self) -> list[dict[str, object]]:
        return [
            point._row(curve=number)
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


def add_event(atlas: Atlas, event: Event) -> None:
    """Trace the curve through a Hopf point or a fold on a line, unless it is known."""
    across = np.array([-event.direction[1], event.direction[0]])
    if event.kind == "hopf":
        z = np.r_[event.point.z[:-2], event.u]
        atlas.add_hopf(z, np.r_[0 * z[:-2], across], event.pivot)
    elif event.kind == "fold":
        atlas.add_fold(np.r_[event.point.z[:-1], event.u], across, event.pivot)


def surveyed(box: Box) -> tuple[Atlas, Survey]:
    atlas = Atlas(box)
    for event in (survey := Survey(box, grid_lines(), atlas.crosses)):
        add_event(atlas, event)
    atlas.add_from_double_zeros(box.system.pivot)
    return atlas, survey


def _through(box: Box, point: Bifurcation) -> Atlas:
    if getattr(point, "_solution", None) is None or point.kind == "fold":
        raise InputError("through must be a Hopf point. Pass one item of hopf_points(...).")
    found_in, place, z, pivot = point._solution
    if (box.system.model, box.system.kept) != (found_in.system.model, found_in.system.kept):
        raise InputError("This Hopf point belongs to another model. Find one with hopf_points.")
    there = found_in.params(place)
    for name in sorted({*there, *box.fixed}):
        same = name in there and name in box.fixed
        if not (same and (name in box.names or np.array_equal(there[name], box.fixed[name]))):
            raise InputError(
                f"This Hopf point was found at another value of {name}. Pass the parameters at "
                "which it lies, or find one at these with hopf_points."
            )
    u = box.position(np.array([there[name] for name in box.names]))
    if (outside := abs(u - 0.5) > 0.5 + 1e-9).any():
        name = box.names[outside.argmax()]
        raise InputError(
            f"The Hopf point has {name} = {there[name]:g}. Widen the range to hold it."
        )
    face = next(face for face in box.faces() if face.system.absent == found_in.system.absent)
    atlas, z = Atlas(face), np.append(z, np.clip(u, 0.0, 1.0))
    # The curve cannot run along the line on which the point was found, so the other is held.
    held = -1 if found_in.names == box.names[:1] else -2
    if len(found_in.names) > 1 or found_in.names[0] not in box.names:
        held = -1 - int(abs(Hopf(atlas.plane, pivot).observe(z[None])[0, UPHILL]).argmin() == 0)
    atlas.add_hopf(z, np.eye(len(z))[held], pivot, compiled=face.system.written_out)
    return atlas


@np.errstate(all="ignore")
def hopf_curve(
    model: Model, params: Params, *, through: Bifurcation | None = None, **ranges: Span
) -> Boundary:
    """Every piece of the Hopf boundary in a box of two parameters, closed loops included.

    `hopf_curve(model, params, zeta=(10, 1e4), epsilon=(1e-5, 1))` follows each piece by
    pseudo-arclength continuation. `special` holds its turning points, where either parameter is
    extreme, and its Bautin and Bogdanov–Takens points; `folds` holds the fold curves.

    With `through`, a point from `hopf_points`, only the curve through it is followed, and the box
    is not searched for others.

    `ranges` are the two keywords, each a parameter's (low, high).
    """
    require_count(ranges, 2, "hopf_curve", "For one, use hopf_points.")
    box = Box(model, params, ranges, "The search for Hopf points")
    if through is None:
        atlases, surveys = zip(*map(surveyed, box.faces()), strict=True)
        notices = survey_notices([*surveys])
    else:
        atlases, notices = (_through(box, through),), []
    notices += [each for atlas in atlases for each in atlas.notices]
    curves, folds = (
        tuple(curve for atlas in atlases for curve in atlas.curves[kind])
        for kind in ("hopf", "fold")
    )
    special = tuple(point for atlas in atlases for point in atlas.special)
    runs = tuple((atlas.box.system.absent, *run) for atlas in atlases for run in atlas.solved)
    warnings = tuple(dict.fromkeys(notices))
    return Boundary(model, box.ranges, curves, folds, special, warnings, box, runs)
