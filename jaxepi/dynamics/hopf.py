"""Hopf points along one parameter, from its range alone."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from jaxepi.dynamics.box import Box, require_count
from jaxepi.dynamics.conditions import FREQUENCY, STATES, TEST, UNSTABLE, Hopf
from jaxepi.dynamics.continuation import Point, Tracer
from jaxepi.dynamics.results import Listing
from jaxepi.dynamics.scan import Event, Scan
from jaxepi.errors import Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import Params


@dataclass(frozen=True)
class Bifurcation:
    """A point at which the dynamics change, at the varied `parameters` and the given `state`.

    `kind` is "hopf", "fold" or "transcritical"; on a Hopf or fold curve "turning", "bautin",
    "bogdanov-takens" or "cusp"; on a branch of cycles "fold-of-cycles", "period-doubling" or
    "torus". Where roots are imaginary, `period` is that of the nascent cycle, in days.
    `criticality` is "supercritical" if the first `lyapunov_coefficient` is negative and
    "subcritical" if it is positive. `changes_stability` is false if other roots are unstable
    already. `residual` is the relative error of the defining equations.
    """

    kind: str
    parameters: dict[str, float]
    state: dict[str, float]
    period: float | None = None
    lyapunov_coefficient: float | None = None
    criticality: str | None = None
    changes_stability: bool | None = None
    residual: float | None = None
    # All the parameters, the unknowns (x, κ) and the pivot, from which to track a Hopf point.
    _solution: Any = field(default=None, repr=False, compare=False)

    def row(self) -> dict[str, Any]:
        names = ("period", "criticality", "lyapunov_coefficient", "changes_stability", "residual")
        known = {name: value for name in names if (value := getattr(self, name)) is not None}
        return {"kind": self.kind, **self.parameters, **known}


def state_names(model: Model) -> list[str]:
    return [*model.states, *([model.delay.name] if model.delay else [])]


def named_states(box: Box, points: Point) -> dict[str, Any]:
    values = points.seen[..., STATES].T
    values = values if values.ndim > 1 else values.tolist()
    return dict(zip(state_names(box.system.model), values, strict=True))


def plain_point(box: Box, kind: str, u: np.ndarray, point: Point) -> Bifurcation:
    values = box.named(box.values(u).tolist())
    return Bifurcation(kind, values, named_states(box, point), residual=float(point.residual))


def hopf_point(box: Box, kind: str, u: np.ndarray, point: Point, pivot: int) -> Bifurcation:
    values, coefficient = box.named(box.values(u).tolist()), float(point.seen[TEST])
    side = (
        "supercritical" if coefficient < 0 else "subcritical" if coefficient > 0 else "degenerate"
    )
    return Bifurcation(
        kind,
        values,
        named_states(box, point),
        period=float(2 * np.pi / point.seen[FREQUENCY]),
        lyapunov_coefficient=coefficient,
        criticality="degenerate" if kind == "bautin" else side,
        changes_stability=bool(point.seen[UNSTABLE] == 0),
        residual=float(point.residual),
        _solution=(box.fixed | values, point.z[:-2], pivot),
    )


def describe_event(box: Box, event: Event) -> Bifurcation:
    if event.kind != "hopf":
        return plain_point(box, event.kind, event.u, event.point)
    # Solving again from the solution measures the residual there, not one step before.
    line = box.chart(event.u, event.direction)
    tracer = Tracer(Hopf(box.system, event.pivot), line)
    again = tracer.correct(np.r_[event.point.z[:-2], 0.0, 0.0], tracer.axis(-1))
    return hopf_point(box, "hopf", event.u, again, event.pivot)


def no_endemic_state() -> Notice:
    return Notice("no-endemic-state", "There is no endemic state anywhere in the range searched.")


def hopf_points(model: Model, params: Params, **along: Any) -> Listing[Bifurcation]:
    """Every Hopf point of the endemic states along one parameter, in increasing order.

    Name the parameter with its range: `hopf_points(model, params, epsilon=(1e-5, 1))`. No guess or
    step size is needed. With a fixed delay the points solve the transcendental characteristic
    equation. To differentiate a point, or to move it under jit or vmap, use `track_hopf`.
    """
    require_count(along, 1, "hopf_points", "For two, use hopf_curve.")
    box = Box(model, params, along, "The search for Hopf points")
    scan = Scan(box, np.zeros(1), np.ones(1), step=0.01)
    events = sorted((event for event in scan.events if event.kind == "hopf"), key=lambda e: e.u[0])
    notices = scan.notices or ([] if scan.branches else [no_endemic_state()])
    low, high = box.ranges[box.names[0]]
    title = f"Hopf points for {box.names[0]} from {low:g} to {high:g}"
    return Listing([describe_event(box, event) for event in events], title, notices)
