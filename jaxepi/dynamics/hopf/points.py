"""Hopf points along one parameter, from its range alone."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import Point
from jaxepi.dynamics.continuation.curve_equations import (
    FREQUENCY,
    GROWTH,
    PAIRS,
    RESIDUAL,
    STATES,
    TEST,
    UNSTABLE,
)
from jaxepi.dynamics.continuation.endemic_branches import Scan, scan_range
from jaxepi.dynamics.continuation.normal_form import critical_mode
from jaxepi.dynamics.equilibria.search_ranges import Box, Span, require_count
from jaxepi.errors import Notice
from jaxepi.models.model import Model
from jaxepi.support.tables import Listing, apart_from, labelled

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class Bifurcation:
    """A point at which the dynamics change, at the varied `parameters` and the given `state`.

    `kind` is "hopf", "fold" or "transcritical"; on a Hopf or fold curve "turning", "bautin",
    "bogdanov-takens" or "cusp"; on a branch of cycles "fold-of-cycles", "period-doubling", "torus",
    "homoclinic" or "transcritical", and on a curve of those "resonance", where `state` holds
    maxima. `period` is that of the cycle, or nascent cycle, in days.
    `criticality` is "supercritical" if the first `lyapunov_coefficient` is negative and
    "subcritical" if it is positive. `changes_stability` is false if other roots are unstable
    already. `residual` is the relative error of the defining equations, or for a cycle the share
    of the range by which it moved on a finer mesh. `multiplicity` pairs of roots cross at a Hopf
    point; if they are several it is "degenerate", with no coefficient. With a season, `section`
    has the states at the start of each season of the cycle.
    """

    kind: str
    parameters: dict[str, float]
    state: dict[str, float]
    period: float | None = None
    lyapunov_coefficient: float | None = None
    criticality: str | None = None
    changes_stability: bool | None = None
    residual: float | None = None
    multiplicity: int = 1
    section: dict[str, list[float]] | None = None
    # Of a Hopf point or a fold: the box, the position, the unknowns (x, κ) and the pivot.
    _solution: Any = field(default=None, repr=False, compare=False)
    _cycle: Any = field(default=None, repr=False, compare=False)  # Its field and its solution.

    def by_group(self) -> "xr.Dataset":
        """The `state` along the dimension `group`."""
        return labelled(self.state)

    def _row(self, **leading: object) -> dict[str, object]:
        """As a point of a curve, which the `leading` columns name, it has its state too."""
        names = ("period", "criticality", "lyapunov_coefficient", "changes_stability", "residual")
        known = {name: value for name in names if (value := getattr(self, name)) is not None}
        known |= {"multiplicity": self.multiplicity} if self.multiplicity > 1 else {}
        fixed = ("kind", *leading, *names)
        state = apart_from(fixed, self.state) if leading else {}
        return leading | {"kind": self.kind, **apart_from(fixed, self.parameters), **known, **state}


@dataclass(frozen=True, eq=False)
class Branch:
    """Equilibria along a parameter: arrays with an entry for each point.

    `growth_rate` is the real part of the rightmost root, per day.
    """

    endemic: bool
    parameters: dict[str, np.ndarray]
    state: dict[str, np.ndarray]
    stable: np.ndarray
    growth_rate: np.ndarray


class HopfPoints(Listing[Bifurcation]):
    """The Hopf points, with the `ranges` searched and the endemic `branches` that they lie on."""

    def __init__(self, scans: list[Scan]) -> None:
        self.model, self.ranges = scans[0].box.system.model, scans[0].box.ranges
        ((name, (low, high)),) = self.ranges.items()
        self.branches = endemic_branches(scans)
        points = [point for point in describe_events(scans) if point.kind == "hopf"]
        notices = scan_notices(scans) or ([] if self.branches else [no_endemic_state()])
        super().__init__(points, f"Hopf points for {name} from {low:g} to {high:g}", notices)


def named_states(box: Box, points: Point) -> dict[str, Any]:
    values = points.seen[..., STATES].T
    values = values if values.ndim > 1 else values.tolist()
    return dict(zip(box.system.names, values, strict=True))


def plain_point(box: Box, kind: str, u: np.ndarray, point: Point) -> Bifurcation:
    values = box.named(box.values(u).tolist())
    # A fold is as a Hopf point with no frequency.
    known = box, u, np.append(point.z[: box.system.size], 0.0), box.system.pivot
    state, residual = named_states(box, point), float(point.seen[RESIDUAL])
    return Bifurcation(
        kind, values, state, residual=residual, _solution=known if kind == "fold" else None
    )


def criticality(coefficient: float) -> str:
    return (
        "supercritical" if coefficient < 0 else "subcritical" if coefficient > 0 else "degenerate"
    )


def hopf_point(box: Box, kind: str, u: np.ndarray, point: Point, pivot: int) -> Bifurcation:
    values, coefficient = box.named(box.values(u).tolist()), float(point.seen[TEST])
    return Bifurcation(
        kind,
        values,
        named_states(box, point),
        period=float(2 * np.pi / point.seen[FREQUENCY]),
        lyapunov_coefficient=coefficient,
        criticality="degenerate" if kind == "bautin" else criticality(coefficient),
        changes_stability=bool(point.seen[UNSTABLE] == 0),
        residual=float(point.seen[RESIDUAL]),
        multiplicity=int(point.seen[PAIRS]),
        _solution=(box, u, point.z[:-2], pivot),
    )


def mode_of(point: Bifurcation) -> np.ndarray:
    """The complex mode that turns unstable at a Hopf point."""
    box, u, z, pivot = point._solution
    x = z[None, :-1]
    linear = box.chart(u).linear(x)
    return critical_mode(linear, np.sqrt(z[-1:]), pivot, box.system.magnitude(x)).right[0]


def describe_events(scans: list[Scan]) -> list[Bifurcation]:
    events = [(scan.box, event) for scan in scans for event in scan.events]
    return [
        hopf_point(box, event.kind, event.u, event.point, event.pivot)
        if event.kind == "hopf"
        else plain_point(box, event.kind, event.u, event.point)
        for box, event in sorted(events, key=lambda pair: pair[1].u[0])
    ]


def endemic_branches(scans: list[Scan]) -> tuple[Branch, ...]:
    return tuple(
        Branch(
            endemic=True,
            parameters=scan.box.named(scan.box.values(scan.place(points.z)).T),
            state=named_states(scan.box, points),
            stable=points.seen[:, UNSTABLE] == 0,
            growth_rate=points.seen[:, GROWTH],
        )
        for scan in scans
        for points in scan.branches
    )


def scan_notices(scans: Iterable[Scan]) -> list[Notice]:
    return [notice for scan in scans for notice in scan.notices]


def no_endemic_state() -> Notice:
    return Notice("no-endemic-state", "There is no endemic state anywhere in the range searched.")


@np.errstate(all="ignore")
def hopf_points(model: Model, params: Params, **along: Span) -> HopfPoints:
    """Every Hopf point of the endemic states along one parameter, in increasing order.

    Name the parameter with its range: `hopf_points(model, params, epsilon=(1e-5, 1))`. No guess or
    step size is needed. With a fixed delay the points solve the transcendental characteristic
    equation. To differentiate a point, or to move it under jit or vmap, use `track_hopf`.

    `along` is that one keyword.

    Examples:
        >>> points = je.hopf_points(*je.preset("dm09"), epsilon=(1e-5, 1))
        >>> [f"{point.parameters['epsilon']:.4g}" for point in points]
        ['0.0004956', '0.03633']
    """
    require_count(along, 1, "hopf_points", "For two, use hopf_curve.")
    box = Box(model, params, along, "The search for Hopf points")
    return HopfPoints(scan_range(box))
