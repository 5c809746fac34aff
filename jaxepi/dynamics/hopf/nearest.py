"""The nearest point of the stability boundary, in any number of parameters.

Scans through the present parameters give points of the boundary. From each, optax's L-BFGS slides
along it: the implicit function theorem gives its normal, and Newton's method returns to it.
"""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import optax

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.arclength import Lost, Point, Tracer
from jaxepi.dynamics.continuation.curve_equations import FEASIBLE, UNSTABLE, Hopf
from jaxepi.dynamics.continuation.endemic_branches import Event
from jaxepi.dynamics.equilibria.search_ranges import Box, Span
from jaxepi.dynamics.hopf.distance import Distance, one_number
from jaxepi.dynamics.hopf.margin import nearest_with_margin
from jaxepi.dynamics.hopf.points import Bifurcation, hopf_point
from jaxepi.dynamics.hopf.seed_points import Line, Survey, chord, grid_lines, survey_notices
from jaxepi.errors import InputError, Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter
from jaxepi.support.tables import Tabular, format_table

_STARTS, _MOST_STEPS, _CORNERS = 6, 200, 8
_MARGIN = Parameter(0.0, meaning="the rate per day at which waves must fade")
_LBFGS = optax.lbfgs(memory_size=6, linesearch=None)
_update = jax.jit(_LBFGS.update)


@dataclass(frozen=True, repr=False, eq=False)
class NearestHopf(Tabular):
    """The `target` at the least `distance` from `start`, by the formula `metric`.

    It is the nearest Hopf `point`, unless there is a `margin`. Either is None if none was found.
    """

    start: dict[str, float]
    point: Bifurcation | None
    distance: float
    warnings: tuple[Notice, ...]
    target: dict[str, float] | None
    costs: dict[str, float]
    margin: float
    metric: str
    _moves: np.ndarray  # Each times its cost.

    def _rows(self) -> list[dict[str, object]]:
        there = self.target or {}
        return [
            {"parameter": k, "now": v, "nearest": there.get(k), "cost": self.costs[k]}
            for k, v in self.start.items()
        ]

    def describe(self) -> str:
        title = "Nearest Hopf point"
        if self.margin:
            days = np.log(2) / self.margin
            title = f"Nearest point where waves fade at {self.margin:g} per day"
            title += f" (they halve in {days:.4g} days)"
        elif self.point:
            title += f" ({self.point.criticality}, period {self.point.period:.6g} days)"
        if not self.target:
            return f"{title}: none found in these ranges."
        return (
            f"{title}, at distance {self.distance:.6g}:\n{format_table(self._rows())}\n"
            f"Distance is {self.metric}."
        )


class _Foot(NamedTuple):
    """A point of the boundary. `change` and `normal` are in the coordinates of the distance."""

    u: np.ndarray
    point: Point
    change: np.ndarray
    normal: np.ndarray


class _Slide:
    def __init__(self, box: Box, distance: Distance) -> None:
        self.box, self.distance = box, distance

    def change(self, u: np.ndarray) -> np.ndarray:
        return self.distance.change(self.box.values(u))

    def _position(self, change: np.ndarray) -> np.ndarray:
        return np.clip(self.box.position(self.distance.values(change)), 0.0, 1.0)

    def _stretch(self, u: np.ndarray) -> np.ndarray:
        return self.box.slopes(u) * self.distance.slopes(self.box.values(u))

    def _solve(self, near: Point, pivot: int, u: np.ndarray, *plane: np.ndarray) -> Point:
        tracer = Tracer(Hopf(self.box.chart(u, *plane), pivot))
        return tracer.correct(np.append(near.z[:-2], [0.0, 0.0]), tracer.axis(-1))

    def _foot(self, point: Point, pivot: int, u: np.ndarray, across: np.ndarray) -> _Foot:
        tangents = np.array(
            [self._solve(point, pivot, u, across, e).tangent for e in np.eye(len(u))]
        )
        normal = tangents[:, -2] / tangents[:, -1] / self._stretch(u)
        return _Foot(u, point, self.change(u), normal / np.linalg.norm(normal))

    def _step(self, foot: _Foot, pivot: int, step: np.ndarray) -> _Foot:
        """Take a step, and come back to the boundary by the parameters that are not at an end."""
        u, point = self._position(foot.change + step), foot.point
        for _ in u:
            across = foot.normal * (abs(u - 0.5) < 0.5 - 1e-12) / self._stretch(u)
            across /= np.linalg.norm(across)
            point = self._solve(point, pivot, u, across)
            reached = u + point.z[-2] * across
            if ((u := np.clip(reached, 0.0, 1.0)) == reached).all():
                break
        else:
            raise Lost
        if point.seen[UNSTABLE] or not point.seen[FEASIBLE] or point.z[-3] <= 0:
            raise Lost
        return self._foot(point, pivot, u, across)

    def _gradient(self, foot: _Foot) -> tuple[np.ndarray, np.ndarray]:
        """Of half the squared distance, along the boundary; and which parameters are free."""
        side = np.sign(foot.u - 0.5) * (abs(foot.u - 0.5) >= 0.5 - 1e-12)
        free = side == 0
        for again in (True, False):
            normal = foot.normal * free
            gradient = foot.change - foot.normal * (foot.change @ normal) / (
                normal @ normal + 1e-300
            )
            if again:
                free = gradient * side >= 0
        return gradient * free, free

    def descend(self, event: Event) -> tuple[_Foot, bool]:
        """The nearest point that is reached from a Hopf point, and whether it is a minimum."""
        foot = self._foot(event.point, event.pivot, event.u, event.direction)
        state = fresh = _LBFGS.init(foot.change)
        for _ in range(_MOST_STEPS):
            (gradient, free), square = self._gradient(foot), foot.change @ foot.change
            if gradient @ gradient <= 1e-13 * square + 1e-24:
                return foot, True
            update, state = _update(gradient, state, foot.change)
            step, normal = np.asarray(update) * free, foot.normal * free
            step -= normal * (step @ normal) / (normal @ normal + 1e-300)
            if not step @ gradient < 0:
                step, state = -gradient, fresh
            step /= max(1.0, 2 * np.linalg.norm(step / self.distance.weights))
            for share in 0.5 ** np.arange(25):
                with contextlib.suppress(Lost):
                    trial = self._step(foot, event.pivot, share * step)
                    if trial.change @ trial.change <= square * (1 + 1e-14):
                        foot = trial
                        break
            else:
                break
        return foot, bool(gradient @ gradient <= 1e-10 * square)


def _lines(here: np.ndarray) -> list[Line]:
    """Along each axis and towards corners; and the grid in a plane, or else edges of the box."""
    axes = np.eye(len(here))
    lines = [chord(here, axis) for axis in axes]
    if len(here) == 1:
        return lines
    corners = np.unique(np.random.default_rng(0).integers(0, 2, (_CORNERS, len(here))), axis=0)
    lines += [chord(here, corner - here) for corner in corners if (corner != here).any()]
    if len(here) == 2:
        return lines + grid_lines()
    return lines + [chord(corner, axis) for corner in corners[:: _CORNERS // 2] for axis in axes]


def _notices(point: Bifurcation, minimum: bool) -> list[Notice]:
    notices = []
    if not minimum:
        message = (
            "This point is on the boundary, but the descent stopped before it was shown to be the "
            "nearest. The boundary may end or have a corner here: see hopf_curve."
        )
        notices.append(Notice("not-converged", message))
    if point.criticality == "subcritical":
        message = "The point is subcritical: large waves can outlast it, so more may be needed."
        notices.append(Notice("subcritical", message))
    return notices


def _on_the_boundary(
    distance: Distance,
) -> tuple[Bifurcation | None, list[np.ndarray], list[Notice]]:
    """The nearest Hopf point; and the change to each local minimum, the least first."""
    surveys, reached, events = [], [], False
    here = np.clip(distance.box.position(distance.start), 0.0, 1.0)
    for face in distance.box.faces():
        slide = _Slide(face, distance)
        surveys.append(Survey(face, _lines(here)))
        seeds = [e for e in surveys[-1] if e.kind == "hopf" and not e.point.seen[UNSTABLE]]
        distances = [np.linalg.norm(slide.change(event.u)) for event in seeds]
        events |= bool(seeds)
        for at in np.argsort(distances, kind="stable")[:_STARTS]:
            with contextlib.suppress(Lost):
                reached.append((*slide.descend(seeds[at]), seeds[at].pivot, face))
    if not reached:
        lost = [Notice("not-converged", "No point of the boundary could be followed.")] * events
        return None, [], survey_notices(surveys) + lost
    reached.sort(key=lambda r: r[0].change @ r[0].change * (1 - 1e-9 * r[1]))
    foot, minimum, pivot, box = reached[0]
    point = hopf_point(box, "hopf", foot.u, foot.point, pivot)
    changes = [each[0].change for each in reached]
    return point, changes, survey_notices(surveys) + _notices(point, minimum)


@np.errstate(all="ignore")
def search(
    model: Model, params: Params, ranges: Mapping[str, Span], costs: Any, margin: Any
) -> NearestHopf:
    """`nearest_hopf`, for ranges of any name."""
    if not ranges:
        raise InputError("nearest_hopf needs the parameters that may change, as in zeta=(10, 1e5).")
    box = Box(model, params, ranges, "The search for the nearest Hopf point")
    distance = Distance(box, params, {} if costs is None else costs)
    margin = one_number("margin", margin, _MARGIN)
    point, changes, notices = _on_the_boundary(distance)
    change, target = (changes[0], point.parameters) if point else (None, None)
    if margin:
        change, doubts = nearest_with_margin(distance, margin, changes)
        values = None if change is None else np.clip(distance.values(change), box.low, box.high)
        target, notices = None if values is None else box.named(values.tolist()), notices + doubts
    moves = distance.unit * (np.full(len(box.names), np.inf) if change is None else change)
    return NearestHopf(
        start=box.named(distance.start.tolist()),
        point=point,
        distance=float(np.linalg.norm(moves)),
        warnings=tuple(dict.fromkeys(notices)),
        target=target,
        costs=distance.costs,
        margin=margin,
        metric=distance.formula(),
        _moves=moves,
    )


def nearest_hopf(
    model: Model,
    params: Params,
    *,
    costs: Mapping[str, float] | None = None,
    margin: float = 0.0,
    **ranges: Span,
) -> NearestHopf:
    """The least change of the named parameters, within their ranges, that ends or starts waves.

    `nearest_hopf(model, params, epsilon=(1e-4, 1), k=(0.01, 1), zeta=(10, 1e5))`. Distance is
    Euclidean in the logarithm of each parameter whose range is positive, and in the share of its
    range for any other. `costs={"epsilon": 4}` multiplies that parameter's move.

    A `margin` is a damping rate, per day: the `target` is then where the `leading_oscillation` has
    the growth rate −margin. With log(2) / 365, waves halve in a year.

    The result is the best of local searches from several starts.

    `ranges` are the keywords, each a parameter's (low, high).

    Examples:
        >>> nearest = je.nearest_hopf(*je.preset("dm09"), epsilon=(1e-4, 1))
        >>> print(f"{nearest.target['epsilon']:.4g}")
        0.03633
    """
    options: dict[str, Any] = {"costs": costs, "margin": margin}
    # A model's own parameter may have either name, and is then given a range.
    for name, default in (("costs", None), ("margin", 0.0)):
        if name in params and np.shape(options[name]) == (2,):
            ranges[name], options[name] = options[name], default
    return search(model, params, ranges, **options)
