"""The curves of thresholds and of special cycles in a plane of parameters, each traced once."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost, Point, Tracer, stack
from jaxepi.dynamics.continuation.curve_equations import RESIDUAL, Threshold
from jaxepi.dynamics.continuation.endemic_branches import Scan, trim_infeasible, unfinished
from jaxepi.dynamics.cycles.branches import CRITICAL, Birth, CycleBranches, Special
from jaxepi.dynamics.cycles.defining import TESTS, Test, critical_pair, lingering
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.mesh import SPAN, Orbit
from jaxepi.dynamics.cycles.seeds import position
from jaxepi.dynamics.cycles.tracer import DEPARTURE, PERIOD, CycleTracer, solution_of
from jaxepi.dynamics.hopf.curves import CURVE_NAMES, Curve, longest_step
from jaxepi.dynamics.hopf.points import Bifurcation, named_states
from jaxepi.errors import Notice

BORN_AT = {"fold-of-cycles": "bautin", "homoclinic": "bogdanov-takens"}
_NEAR = 2e-3  # As a share of the box: a curve that is lost so close to its end has reached it.


def distance(curve: np.ndarray, u: np.ndarray) -> float:
    """From a point to a line of segments."""
    chords, offsets = np.diff(curve, axis=0), u - curve[:-1]
    shares = (np.vecdot(chords, offsets) / (np.vecdot(chords, chords) + 1e-300)).clip(0, 1)
    return float(np.hypot(*(offsets - shares[:, None] * chords).T).min(initial=np.inf))


def _fading(scans: list[Scan]) -> Iterator[tuple[Scan, np.ndarray, np.ndarray]]:
    """Equilibria (x, u) with next to none of some infection, and which coordinates that has."""
    for scan in scans:
        logs = scan.box.system.logs
        for points in scan.branches:
            for end in (points.at(0).reversed(), points.at(-1)):
                heading = end.tangent[:-1] * logs
                if (
                    abs(end.tangent[-1]) < 1e-5
                    and 1e-6 < end.z[-1] < 1 - 1e-6
                    and heading.min() < 0
                ):
                    fading = heading < 0.5 * heading.min()
                    yield scan, np.append(end.z[:-1] - 10 * fading, scan.place(end.z)), fading
        # A strain may invade another that it never coexists with.
        for other in scans:
            fewer = other.box.system
            for event in other.events if {*scan.box.system.absent} < {*fewer.absent} else ():
                if event.kind == "transcritical":
                    x, fading = event.point.z[:-1], logs & ~fewer.logs
                    yield scan, np.append(np.where(fading, x[fewer.pivot] - 25, x), event.u), fading


class Thresholds:
    """The curves on which an infection just invades an equilibrium."""

    def __init__(self) -> None:
        self.curves: list[Curve] = []
        self.notices: list[Notice] = []
        self._places: list[np.ndarray] = []

    def add(self, scans: list[Scan]) -> None:
        for scan, z, fading in _fading(scans):
            if any(distance(known, z[-2:]) < 2e-4 for known in self._places):
                continue
            box, at = scan.box, int(fading.argmax())
            problem = Threshold(box.chart(np.zeros(2), *np.eye(2)), at, z[at])
            tracer, normal = (
                Tracer(problem, longest_step(box)),
                np.r_[0 * z[:-2], scan.direction[::-1]],
            )
            try:
                start = tracer.correct(z, normal)
                if abs(start.z[-2:] - z[-2:]).max() > 1e-4:  # It was another strain that invaded.
                    continue
                path = tracer.curve(start)
            except Lost:
                if not box.system.divisible:
                    self.notices.append(unfinished("A threshold curve", box.describe(z[-2:])))
                continue
            for end in path.unfinished:
                if abs(end[-2:] - 0.5).max() < 0.5 - _NEAR and not box.system.divisible:
                    self.notices.append(unfinished("A threshold curve", box.describe(end[-2:])))
            if len((points := trim_infeasible(tracer, path.points)).z) > 1:
                self._places.append(points.z[:, -2:])
                values, state = box.named(box.values(points.z[:, -2:]).T), named_states(box, points)
                self.curves.append(
                    Curve("threshold", values, state, path.closed, points.seen[:, RESIDUAL])
                )


def _spiral(point: Point) -> float:
    """Positive while the critical multipliers of a torus point are complex."""
    return -(np.subtract(*critical_pair(solution_of(point).multipliers)) ** 2).real


class _Traced(NamedTuple):
    kind: str
    turns: int
    tracer: CycleTracer
    points: Point
    seeded: set[CycleBranches]


class CycleCurves:
    """Those of one face. They may end on the `origins` of the equilibria, or on their `folds`."""

    def __init__(self, field: Field, origins: list[Bifurcation], folds: list[Curve]) -> None:
        self.field, self.box, self.origins, self.folds = field, field.box, origins, folds
        self.curves: list[Curve] = []
        self.special: list[Bifurcation] = []
        self.notices: list[Notice] = []
        self.reached: list[Bifurcation] = []
        self._traced: list[_Traced] = []

    def _position(self, item: Bifurcation | Curve) -> np.ndarray:
        return self.box.position(np.array([*item.parameters.values()]).T)

    def _origin(self, kind: str, point: Point, within: float) -> Bifurcation | None:
        """The point at which this kind of curve is born, if a small cycle shrinks towards one."""
        if not (point.z[DEPARTURE] < 0.5 / SPAN and point.tangent[DEPARTURE] < 0):
            return None
        origins = [each for each in self.origins if each.kind == BORN_AT.get(kind)]
        gaps = [abs(self._position(each) - point.z[-2:]).max() for each in origins]
        return origins[np.argmin(gaps)] if min(gaps, default=1.0) < within else None

    def _tracer(self, kind: str, test: Test) -> CycleTracer:
        def ended(point: Point) -> bool:
            solution = solution_of(point)
            if self._origin(kind, point, 3e-3 if kind == "fold-of-cycles" else 0.02):
                return True
            if (solution.orbit.mean[self.field.system.bounded] < 0).any() or point.seen[
                0
            ].stalled > 5:
                return True
            if kind in ("homoclinic", "threshold"):  # Its saddle may meet a node.
                return abs(point.tangent[-2:]).max() < 1e-4 * point.tangent[PERIOD]
            return not solution.resolved or (kind == "torus" and _spiral(point) < 0)

        tracer = CycleTracer(self.field, 0, test, ended, longest=0.04, turn=0.15)
        tracer.least_step = 1e-3
        return tracer

    def from_bautin(self, point: Bifurcation, hopf: Curve) -> None:
        """The fold of cycles leaves it with a small amplitude, along the Hopf curve."""
        box, u, z, _ = point._solution
        places, u = self._position(hopf), position(self.field, box, u)
        at = int(abs(places - u).sum(axis=1).argmin())
        along = places[min(at + 1, len(places) - 1)] - places[max(at - 1, 0)]
        birth = Birth.at_hopf(self.field, z[:-1], np.sqrt(z[-1]), u)
        across = Orbit(birth.orbit.mesh, 0 * birth.orbit.x, np.append(0.0, along))
        tracer = self._tracer("fold-of-cycles", TESTS["fold-of-cycles"])
        with contextlib.suppress(Lost):  # A scan close by is tried next.
            self._trace("fold-of-cycles", 1, tracer, tracer.leave(birth.orbit, birth.mode, across))

    def add(self, special: Special) -> None:
        kind, u = special.kind, special.solution.orbit.u
        if special.test is TESTS["fold-of-cycles"] and kind == "transcritical":
            if not self.field.system.absent:  # An invasion is followed with the invader present.
                self.notices.append(unfinished("A crossing of two branches", self.box.describe(u)))
            return
        kind = "threshold" if kind == "transcritical" else kind
        tracer = self._tracer(kind, special.test)
        self._trace(kind, special.turns, tracer, tracer.point(special.solution))

    def _trace(self, kind: str, turns: int, tracer: CycleTracer, start: Point) -> None:
        for known in (each for each in self._traced if each.kind == kind):
            if kind == "threshold" and distance(known.points.z[:, -2:], start.z[-2:]) < _NEAR:
                return
            if tracer.segment_with(known.points, start.z) is not None:
                return
        if any(
            self._origin(kind, each, 0.05) in self.reached for each in (start, start.reversed())
        ):
            return  # It lies in the last stretch of a curve, which is drawn straight.
        path = tracer.curve(start)
        points, ends = path.points, [list[Bifurcation](), list[Bifurcation]()]
        for side in () if path.closed or len(points.z) < 2 else (0, -1):
            if kind == "torus" and _spiral(points.at(side)) < 0:
                points = self._to_resonance(tracer, points, side)
            else:
                ends[side] = self._end(
                    kind, tracer, points.at(-1) if side else points.at(0).reversed()
                )
        if len(points.z) < 2:
            self._end(kind, tracer, start)
            return
        self._traced.append(_Traced(kind, turns, tracer, points, set()))
        self.curves.append(self._curve(kind, turns, points, path.closed, ends))

    def _to_resonance(self, tracer: CycleTracer, points: Point, side: int) -> Point:
        """End a torus curve where its multipliers meet, at 1 or at −1."""
        at = len(points.z) - 2 if side else 0
        rest = points.at(slice(None, -1) if side else slice(1, None))
        try:
            end = tracer.bracketed(points.at(at), points.at(at + 1), _spiral)
        except (Lost, ValueError):
            return rest
        solution = solution_of(end)
        ratio = 1 + (critical_pair(solution.multipliers)[0].real < 0)
        values = self.box.named(self.box.values(end.z[-2:]).tolist())
        period = self.field.period(solution.orbit)
        self.special.append(Bifurcation(f"resonance-1:{ratio}", values, {}, period))
        return stack(rest, end) if side else stack(end, rest)

    def _end(self, kind: str, tracer: CycleTracer, last: Point) -> list[Bifurcation]:
        """The point at which a curve was born, if it ends by one; and a notice if it just stops."""
        u, orbit = last.z[-2:], solution_of(last).orbit
        if abs(u - 0.5).max() > 0.5 - 1e-9:
            return []
        if origin := self._origin(kind, last, 0.05):
            self.reached.append(origin)
            return [origin]
        natural = abs(u - 0.5).max() > 0.5 - _NEAR or tracer.shrunk(last)
        if kind == "homoclinic":
            natural |= any(distance(self._position(fold), u) < _NEAR for fold in self.folds)
        elif not self.field.season:
            natural |= lingering(self.field, orbit) > -1  # It has met a homoclinic curve.
        if not natural:
            self.notices.append(unfinished(f"A {CURVE_NAMES[kind]}", self.box.describe(u)))
        return []

    def _curve(
        self, kind: str, turns: int, points: Point, closed: bool, ends: list[list[Bifurcation]]
    ) -> Curve:
        solutions = [seen.solution for seen in points.seen[:, 0]]
        rows = [
            [
                *self.box.values(each.orbit.u),
                self.field.period(each.orbit),
                each.orbit.roughness(self.field.logs).max(),
                not each.others_unstable(CRITICAL.get(kind, 1)),
            ]
            for each in solutions
        ]
        first, last = (
            [
                [*p.parameters.values(), p.period or np.inf, p.residual, rows[at][-1]]
                for p in ends[at]
            ]
            for at in (0, -1)
        )
        *values, period, residual, changes = np.array(first + rows + last, float).T
        return Curve(
            kind,
            self.box.named(values),
            {},
            closed,
            residual,
            period=None if kind == "homoclinic" else period,
            changes_stability=changes > 0 if kind in TESTS and kind != "homoclinic" else None,
            turns=turns,
        )

    def seed(self, line: CycleBranches, held: float) -> None:
        """Follow along a line the branch of each fold that crosses it, which may be isolated."""
        for known in (each for each in self._traced if each.kind == "fold-of-cycles"):
            gaps = known.points.z[:, -1 - line.axis] - held
            crossed = np.flatnonzero((gaps[:-1] * gaps[1:] < 0) & (line not in known.seeded))
            known.seeded.add(line)
            for at in crossed:
                a, b = known.points.at(at), known.points.at(at + 1)
                guess = known.tracer.guess(a, b, gaps[at] / (gaps[at] - gaps[at + 1]))[0]
                cycle = solution_of(b)._replace(orbit=guess.moved(2 - line.axis, held))
                line.through(cycle, known.turns, cycle.across)
