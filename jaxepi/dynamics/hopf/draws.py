"""A Hopf boundary for each of many draws of the other parameters, from one that is solved.

A few points of each solved curve, its anchors, are carried to each draw. The draw's curve is then
followed from one of them to its ends, and again from any that this did not pass. So a curve may
move far, bend, or be cut in pieces by the edge of the box.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.dynamics.continuation.arclength import Point, stack
from jaxepi.dynamics.continuation.steps import length, magnitude
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.system import System, bind, structure
from jaxepi.dynamics.hopf.batched_continuation import (
    CLOSED,
    ENDED,
    RUNNING,
    Follower,
    Ray,
    Turn,
    guesses,
)
from jaxepi.dynamics.hopf.boundary import Boundary
from jaxepi.dynamics.hopf.corrector import Plane
from jaxepi.dynamics.hopf.curves import Curve, longest_step
from jaxepi.dynamics.hopf.gradients import blend
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.models.parameters import Parameter, as_float, is_traced
from jaxepi.support.tables import Tabular

type Columns = dict[str, np.ndarray]

_ANCHORS = np.array([4, 0, 8, 2, 6, 1, 3, 5, 7]) / 8  # Shares of a curve, in the order tried.
_TURNS, _MOST_TURNS, _MOST_ROUNDS, _DRAWS_AT_ONCE = 40, 5000, 60, 2048


@dataclass(frozen=True, repr=False, eq=False)
class TrackedCurves(Tabular):
    """For each draw, its `curves`, and whether they were found and followed to their ends.

    A curve has `parameters`, `state`, `period`, `changes_stability` and `residual` at each point.
    """

    boundary: Boundary
    curves: tuple[tuple[Curve, ...], ...]
    converged: np.ndarray
    warnings: tuple[Notice, ...]

    def _rows(self) -> list[dict[str, object]]:
        return [
            point._row(draw=draw, curve=number)
            for draw, curves in enumerate(self.curves)
            for number, curve in enumerate(curves)
            for point in curve.points()
        ]

    def describe(self) -> str:
        names, whole = " and ".join(self.boundary.ranges), int(self.converged.sum())
        return (
            f"Hopf curves in {names}: followed whole for {whole:,} of {len(self.curves):,} draws."
        )


def _checked(box: Box, draws: Mapping[str, ArrayLike]) -> tuple[System, Columns]:
    """The system that holds for all draws, and each parameter with a row for each draw."""
    if not hasattr(draws, "items") or is_traced(dict(draws.items())):
        raise InputError(
            "draws must map names to lists of values, as fit.draws() does. Under jit, vmap or "
            "grad, use track_hopf."
        )
    model, old = box.system.model, box.fixed
    given = {name: as_float(name, values) for name, values in draws.items()}
    many = {name: v for name, v in given.items() if v.ndim > np.ndim(old.get(name, 0.0))}
    if len(counts := {len(values) for values in many.values()}) != 1 or 0 in counts:
        raise InputError("Give one or more parameters a value for each draw, and all as many.")
    first = given | {name: values[0] for name, values in many.items()}
    bound = bind(model, old | first | {name: old[name] for name in box.names}, box.names)
    for name, value in bound.items():
        if name not in old or np.shape(value) != np.shape(old[name]):
            raise InputError(
                f"The boundary was found with no {name} of this shape. Call hopf_curve with one."
            )
    columns = {
        name: np.broadcast_to(
            given.get(name, v) if name not in box.names else v, (*counts, *v.shape)
        )
        for name, v in bound.items()
    }
    varying = [name for name, values in columns.items() if (values != old[name]).any()]
    for name in varying:
        (model.parameter(name) or Parameter()).check(name, columns[name])
    system = structure(model, old, [*varying, *box.names])
    system.require_autonomous("Tracking a Hopf curve")
    if (system.kept, system.laws) != (box.system.kept, box.system.laws):
        raise InputError(
            "These draws change which totals the model conserves. Call hopf_curve at one of them."
        )
    return system, columns


def _rows(columns: Columns, rows: np.ndarray | slice) -> Columns:
    return {name: values[rows] for name, values in columns.items()}


def _carried(follow: Follower, columns: Columns, anchors: Point) -> tuple[np.ndarray, np.ndarray]:
    """Each anchor, and its tangent, for each draw; NaN if it does not get there, inside the box."""
    count, weights = len(next(iter(columns.values()))), follow.plane.weights
    draw = np.repeat(np.arange(count), len(anchors.z))
    z, tangent = (np.tile(part, (count, 1)) for part in anchors[:2])
    # An anchor on an edge stays on it. The others move across the curve.
    edges = (
        np.sign(tangent)
        * (abs(z - 0.5) > 0.5 - 1e-9)
        * (np.arange(len(weights)) > len(weights) - 3)
    )
    share, step, slope = np.zeros(len(z)), np.ones(len(z)), np.zeros_like(z)
    for _ in range(_MOST_ROUNDS):
        if not (left := np.flatnonzero((share < 1) & (step > 1e-3))).size:
            break
        target = np.minimum(share[left] + step[left], 1.0)
        params = {
            name: blend(follow.box.fixed[name], v, target.reshape(-1, *[1] * (v.ndim - 1)), np)
            for name, v in _rows(columns, draw[left]).items()
        }
        taken, before = (target - share[left])[:, None], z[left]
        guess = before + taken * slope[left] * magnitude(before, weights)
        normal = np.where(edges[left].any(axis=1, keepdims=True), edges[left], tangent[left])
        found = Turn(*(part[:, 0] for part in follow(params, guesses(guess, normal), 1)[1]))
        change = (found.z - before) / (magnitude(before, weights) + 1e-300)
        good = found.accepted & (found.z[:, -3] > 0) & (length(found.z - guess, weights) < 0.1)
        step[left] = taken[:, 0] * np.where(good, 2.0, 0.3)
        moved = left[good]
        z[moved], tangent[moved], share[moved] = found.z[good], found.tangent[good], target[good]
        slope[moved] = (change / taken)[good]
    z[(share < 1) | (abs(z[:, -2:] - 0.5) > 0.5 + 1e-9).any(axis=1)] = np.nan
    return z.reshape(count, -1, len(weights)), tangent.reshape(count, -1, len(weights))


def _followed(follow: Follower, params: Columns, rays: Ray) -> tuple[list[Turn], np.ndarray]:
    """The points of each ray, and how it ended."""
    status, left, parts, owners = np.array(rays.status), np.arange(len(rays.z)), [], []
    for _ in range(_MOST_TURNS // _TURNS):
        rays, found = follow(_rows(params, left), rays, _TURNS)
        states = found.states[..., : len(follow.plane.system.nonnegative)]
        kept = np.nonzero(
            found.accepted & (found.z[..., -3] > 0) & follow.plane.system.allows(states)
        )
        parts.append([part[kept] for part in found])
        owners.append(left[kept[0]])
        status[left], running = rays.status, rays.status == RUNNING
        left, rays = left[running], Ray(*(part[running] for part in rays))
        if not left.size:
            break
    order = np.argsort(owner := np.concatenate(owners), kind="stable")
    points = [np.concatenate(each)[order] for each in zip(*parts, strict=True)]
    ends = np.searchsorted(owner[order], np.arange(len(status) + 1)).tolist()
    spans = map(slice, ends, ends[1:])
    return [Turn(*(part[span] for part in points)) for span in spans], status


class _Piece(NamedTuple):
    points: Turn
    closed: bool
    whole: bool


def _joined(forward: Turn, backward: Turn, status: np.ndarray, pivot: int) -> _Piece:
    if closed := bool(status[0] == CLOSED):
        points = Turn(*(np.concatenate([part[:-1], part[:1]]) for part in forward))
    else:
        behind = backward._replace(tangent=-backward.tangent)
        points = Turn(
            *(np.concatenate([a[:0:-1], b]) for a, b in zip(behind, forward, strict=True))
        )
    whole = closed or bool((status == ENDED).all())
    if not whole and len(levels := points.z[:, pivot]):
        # A curve along which prevalence runs down to zero ends on the threshold of invasion.
        whole = bool(((status == ENDED) | (levels[[-1, 0]] < levels.max() - 10)).all())
    return _Piece(points, closed, whole and bool((points.others >= 0).all()))


def _pieces(follow: Follower, columns: Columns, anchors: Point) -> Iterator[tuple[int, _Piece]]:
    """Each draw, with each piece of its curves that an anchor leads to."""
    z, tangent = _carried(follow, columns, anchors)
    waiting, weights = ~np.isnan(z[..., 0]), follow.plane.weights
    while (draws := np.flatnonzero(waiting.any(axis=1))).size:
        chosen = draws, waiting[draws].argmax(axis=1)
        waiting[chosen] = False
        both = np.stack([tangent[chosen], -tangent[chosen]], axis=1).reshape(-1, len(weights))
        rays = guesses(np.repeat(z[chosen], 2, axis=0), both)
        runs, status = _followed(follow, _rows(columns, np.repeat(draws, 2)), rays)
        for at, draw in enumerate(draws.tolist()):
            ways = [2 * at, 2 * at + 1]
            piece = _joined(runs[ways[0]], runs[ways[1]], status[ways], follow.plane.pivot)
            points, own = piece.points.z * weights, z[draw] * weights
            gaps = np.vecdot(own, own)[:, None] - 2 * own @ points.T + np.vecdot(points, points)
            # The two sides of a narrow window lie close, but head opposite ways.
            alike = (tangent[draw] * weights**2) @ piece.points.tangent.T > 0.9
            waiting[draw] &= ~(alike & (gaps < (0.8 * follow.longest) ** 2)).any(axis=1)
            yield draw, piece


def _curve(box: Box, piece: _Piece) -> Curve:
    z, _, _, others, residual, states = piece.points
    return Curve(
        "hopf",
        box.named(box.values(z[:, -2:]).T),
        dict(zip(box.system.names, states.T, strict=True)),
        piece.closed,
        residual,
        period=2 * np.pi / np.sqrt(z[:, -3]),
        changes_stability=others == 0,
    )


def _anchors(boundary: Boundary) -> dict[tuple[tuple[int, ...], int], Point]:
    """By the strains that are absent, and the pivot."""
    found: dict[tuple[tuple[int, ...], int], list[Point]] = {}
    for absent, pivot, run in boundary._runs:
        run = run.at(run.z[:, -3] > 0)
        places = dict.fromkeys(np.round(_ANCHORS * (len(run.z) - 1)).astype(int).tolist())
        found.setdefault((absent, pivot), []).append(run.at(np.array(list(places))))
    return {key: stack(*runs) for key, runs in found.items()}


@np.errstate(all="ignore")
def track_hopf_curve(boundary: Boundary, draws: Mapping[str, ArrayLike]) -> TrackedCurves:
    """The Hopf curves of a `boundary` from `hopf_curve`, at each of many values of the others.

    `draws` gives parameters a value for each draw, as `fit.draws()` does. Those that it leaves out
    keep their values, and the boundary's own two are ignored. Every point is solved and checked at
    its own draw. A draw has not `converged` if no curve reaches it, as when one shrinks away or
    leaves the box, or if one could not be followed to its end. A piece that is born far from
    those of `boundary` is not sought, and an end inside the box is met only to within one step.
    """
    if not isinstance(boundary, Boundary) or not boundary.curves:
        raise InputError("track_hopf_curve needs a result of hopf_curve that holds a Hopf curve.")
    box = boundary._box
    system, columns = _checked(box, draws)
    count = len(columns[box.names[0]])
    curves: list[list[Curve]] = [[] for _ in range(count)]
    broken = np.zeros(count, bool)
    for (absent, pivot), anchors in _anchors(boundary).items():
        plane = Plane(replace(system, absent=absent), pivot, box.names)
        follow = Follower(box, plane, longest_step(box))
        own = {name: np.repeat(v[None], len(anchors.z), 0) for name, v in box.fixed.items()}
        if not follow(own, guesses(anchors.z, anchors.tangent), 1)[1].accepted.any():
            raise ConvergenceError(
                "This curve cannot be tracked: on it some state does not settle by itself when "
                "prevalence is held. Call hopf_curve for each draw."
            )
        for first in range(0, count, _DRAWS_AT_ONCE):
            some = _rows(columns, slice(first, first + _DRAWS_AT_ONCE))
            for draw, piece in _pieces(follow, some, anchors):
                if len(piece.points.z) > 1:
                    curves[first + draw].append(_curve(box, piece))
                    broken[first + draw] |= not piece.whole
    absent_from = np.array([not each for each in curves])
    messages = {
        "No curve reaches {} draws: on the way it shrinks away or leaves the ranges.": absent_from,
        "In {} draws a curve could not be followed to its end.": broken,
    }
    notices = [
        Notice("not-converged", message.format(f"{which.sum():,} of {count:,}"))
        for message, which in messages.items()
        if which.any()
    ]
    converged = ~(absent_from | broken)
    return TrackedCurves(boundary, tuple(map(tuple, curves)), converged, tuple(notices))
