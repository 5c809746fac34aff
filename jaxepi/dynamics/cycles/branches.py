"""Every branch of cycles along one line of a box, with its bifurcations.

Branches are born at Hopf points and at period doublings, or pass through a cycle that is given.
"""

import contextlib
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost, Path, Point, stack
from jaxepi.dynamics.continuation.endemic_branches import unfinished
from jaxepi.dynamics.cycles.collocation import Linearised, phase_condition
from jaxepi.dynamics.cycles.corrector import COARSE, Solution, correct
from jaxepi.dynamics.cycles.defining import (
    TESTS,
    Test,
    at_level,
    at_position,
    critical_pair,
    lingering,
)
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.mesh import SPAN, Orbit, phases
from jaxepi.dynamics.cycles.tracer import LEVEL, PERIOD, CycleTracer, solution_of
from jaxepi.dynamics.equilibria.spectrum import oscillates
from jaxepi.errors import Notice

CRITICAL = {"torus": 2}  # How many multipliers are on the unit circle, where that is not one.


class Birth(NamedTuple):
    """An orbit from which a branch leaves along a `mode`, with `turns` times the first period."""

    orbit: Orbit
    mode: Orbit
    turns: int

    @classmethod
    def at_hopf(cls, field: Field, x: np.ndarray, frequency: float, u: np.ndarray) -> "Birth":
        orbit = field.remeshed(Orbit.at_rest(x, 2 * np.pi / frequency, u), COARSE)
        wave = field.mode(x, u, 1j * frequency) * np.exp(2j * np.pi * phases(orbit.mesh))[..., None]
        return cls(orbit, Orbit(orbit.mesh, wave.real, np.zeros(3)), 1)

    @classmethod
    def at_doubling(cls, field: Field, parent: Orbit, turns: int) -> "Birth":
        """Twice round, the equations are singular, and a push that changes sign finds the mode."""
        orbit = parent.repeated(2)
        linear = Linearised(field, orbit, orbit.scale(field.logs))
        half = np.cos(np.arange(linear.sources.size // 2) ** 2)
        held = [phase_condition(field, orbit, orbit.metric(field.logs)), *map(orbit.axis, (1, 2))]
        mode = linear.changes(held, np.r_[half, -half, np.zeros(3)])[0].x
        odd = mode - np.roll(mode, len(mode) // 2, axis=0)
        return cls(orbit, Orbit(orbit.mesh, odd, np.zeros(3)), 2 * turns)


class Special(NamedTuple):
    """A bifurcation of a cycle, at which the `test` is zero."""

    kind: str
    solution: Solution
    test: Test
    turns: int
    changes_stability: bool | None


class Run(NamedTuple):
    """A branch: its points; and for a picture its orbits, each stable or not as far as the next."""

    points: Point
    turns: int
    orbits: list[tuple[Orbit, bool]]
    shared: set[object]  # The other lines that have been given its cycles.


def crossings(tracer: CycleTracer, points: Point, position: float) -> Iterator[Solution]:
    """The cycles of a run along a line at one position of it. Any that is lost raises `Lost`."""

    def within(a: Point, b: Point, depth: int) -> Iterator[Solution]:
        before, after = a.z[-1] - position, b.z[-1] - position
        if before * after < 0:
            found = tracer.zero(a, b, at_position(tracer.moving[0], position))
            yield correct(tracer.field, found.orbit.moved(1 + tracer.moving[0], position))
        # A fold may reach the position between two points that do not.
        elif depth and a.tangent[-1] * before < 0 < b.tangent[-1] * after:
            reach = tracer.length(b.z - a.z) * np.abs([a.tangent[-1], b.tangent[-1]])
            if (np.abs([before, after]) < reach).all():
                tip = tracer.between(a, b, a.tangent[-1] / (a.tangent[-1] - b.tangent[-1]))
                yield from within(a, tip, depth - 1)
                yield from within(tip, b, depth - 1)

    for at in np.flatnonzero(abs(points.z[:, -1] - position) < 1e-12).tolist():
        yield correct(tracer.field, solution_of(points.at(at)).orbit)
    for at in range(len(points.z) - 1):
        if min(abs(points.z[at : at + 2, -1] - position)) >= 1e-12:
            yield from within(points.at(at), points.at(at + 1), 4)


def _signs(point: Point) -> np.ndarray:
    """The tests of a fold, a doubling and a torus, from the multipliers."""
    roots = solution_of(point).multipliers
    spiral = abs(roots[oscillates(roots)]).max(initial=0.0)
    return np.array([np.prod(1 - roots).real, np.prod(1 + roots).real, 1 - spiral])


class CycleBranches:
    """The `runs`, `special` points and `notices` along the position `axis`.

    Periods are doubled up to `most_turns` times that of the season, or of the first cycle.
    """

    def __init__(self, field: Field, axis: int, most_turns: int, patience: int = 600) -> None:
        """A branch is given up once it has stood at one value for `patience` steps."""
        self.patience = patience
        self.field, self.axis, self.most_turns = field, axis, most_turns
        self.tracer = CycleTracer(field, axis, ended=lambda point: bool(self._end(point)))
        self.runs: list[Run] = []
        self.special: list[Special] = []
        self.notices: list[Notice] = []
        self._waiting: list[Birth] = []
        self._first_period = 0.0

    def _place(self, orbit: Orbit) -> str:
        return self.field.box.describe(self.field.place(orbit.u)) or "the parameters given"

    def _end(self, point: Point) -> str | None:
        """Why a branch that no longer moves along the line goes no further."""
        orbit, moves, field = solution_of(point).orbit, abs(point.tangent[-1]), self.field
        if (orbit.mean[field.system.bounded] < -1e-9 * orbit.scale(field.logs).max()).any():
            return "negative"
        if moves < 1e-4 * point.tangent[PERIOD]:
            if (depth := lingering(field, orbit)) >= 0:
                return "homoclinic"
            longer = point.z[PERIOD] - self._first_period > 5 / SPAN
            if np.isnan(depth) and longer and moves < 1e-7 * point.tangent[PERIOD]:
                return "unbounded"
        if point.seen[0].stalled > self.patience and np.isnan(lingering(field, orbit)):
            return "canard"
        return "transcritical" if moves < 1e-5 and point.tangent[LEVEL] < -0.95 else None

    def born(self, births: list[Birth]) -> None:
        """Follow these, and the branches that they give birth to."""
        self._waiting += births
        while self._waiting:
            self._waiting.sort(key=lambda birth: birth.orbit.period)
            birth = self._waiting.pop(0)
            try:
                first = self.tracer.leave(birth.orbit, birth.mode)
            except Lost:
                if 1e-6 < birth.orbit.u[self.axis] < 1 - 1e-6:
                    self.notices.append(unfinished("A branch of cycles", self._place(birth.orbit)))
                continue
            if not self.holds(first, birth.turns):
                self._first_period = first.z[PERIOD]
                self._add(self.tracer.ray(first), birth.turns, birth.orbit)

    def through(self, cycle: Solution, turns: int = 1, along: Orbit | None = None) -> bool:
        """Follow the branch of a cycle on the line, unless it is known.

        By a fold, a direction `along` the branch must be given.
        """
        orbit, field = cycle.orbit, self.field
        turns = field.turns(orbit) if field.season else turns
        normal = along.dual(orbit.metric(field.logs)) if along else orbit.axis(1 + self.axis)
        if self.holds(self.tracer.point(cycle)):
            return False
        try:
            start = self.tracer.solve(orbit, normal)
        except Lost:
            self.notices.append(unfinished("A branch of cycles", self._place(orbit)))
            return False
        if self.holds(start):
            return False
        self._first_period = start.z[PERIOD]
        self._add(self.tracer.curve(start), turns)
        self.born([])
        return True

    def holds(self, point: Point, turns: int | None = None) -> bool:
        runs = (run.points for run in self.runs if turns in (None, run.turns))
        return any(self.tracer.segment_with(points, point.z) is not None for points in runs)

    def at(self, position: float) -> list[tuple[Solution, int]]:
        """Each cycle at a position, with its turns."""
        found = []
        for run in self.runs:
            try:
                found += [
                    (each, run.turns) for each in crossings(self.tracer, run.points, position)
                ]
            except Lost:
                place = self._place(
                    solution_of(run.points.at(0)).orbit.moved(1 + self.axis, position)
                )
                self.notices.append(Notice("not-converged", f"A cycle at {place} was lost."))
        return found

    def _add(self, path: Path, turns: int, parent: Orbit | None = None) -> None:
        points = self._with_windows(path.points)
        each = [points.at(at) for at in range(len(points.z))]
        for z in path.unfinished:
            if 1e-4 < z[-1] < 1 - 1e-4:
                orbit = solution_of(each[0]).orbit.moved(1 + self.axis, z[-1])
                self.notices.append(unfinished("A branch of cycles", self._place(orbit)))
        # Where the multipliers cannot be told, the last verdict stands, unless one is huge.
        solutions, orbits = [*map(solution_of, each)], list[tuple[Orbit, bool]]()
        stable = not next((one for one in solutions if one.trusted), solutions[0]).unstable
        known = -1
        for at, solution in enumerate(solutions):
            if solution.trusted:
                if known >= max(at - 2, 0):
                    orbits += self._resolve(each[known], each[at], turns, 0)
                elif known >= 0 and stable == bool(solution.unstable):
                    message = f"The cycles change stability near {self._place(solution.orbit)}."
                    self.notices.append(Notice("not-converged", message))
                stable, known = not solution.unstable, at
            elif abs(solution.multipliers[0]) > 1e10:
                stable = False
            orbits.append((solution.orbit, stable))
        if not path.closed and len(each) > 1:
            first = parent or self._finish(each[0].reversed(), turns)
            last = self._finish(each[-1], turns)
            orbits = [(first, orbits[0][1])] * bool(first) + orbits + [(last, stable)] * bool(last)  # type: ignore[assignment, list-item]
        self.runs.append(Run(points, turns, orbits, set()))

    def _finish(self, point: Point, turns: int) -> Orbit | None:
        """The orbit that the last point of a branch heads for, if it is one that is known."""
        field, solution = self.field, solution_of(point)
        orbit, end = solution.orbit, self._end(point)
        if self.tracer.shrunk(point):
            gaps = [
                abs(birth.orbit.p - orbit.p).max()
                + abs(birth.orbit.mean - orbit.mean)[field.logs].max() / SPAN
                for birth in self._waiting
            ]
            if min(gaps, default=1.0) < 0.02:
                return self._waiting.pop(int(np.argmin(gaps))).orbit
        elif end == "canard":
            message = (
                f"The cycles change their size abruptly at {self._place(orbit)}, as in a canard "
                "explosion, and were not followed through it. A fold of cycles may lie there."
            )
            self.notices.append(Notice("not-converged", message))
        elif end == "unbounded":
            message = f"The period grows without bound at {self._place(orbit)}, but by no saddle."
            self.notices.append(Notice("homoclinic", message))
        elif end in ("homoclinic", "transcritical"):
            heading, metric = self.tracer.heading(point), orbit.metric(field.logs)
            if end == "homoclinic":
                test = TESTS[end]
                guess = orbit.plus(heading, -lingering(field, orbit) / heading.p[0])
            else:
                fading = field.logs & (heading.mean < 0.5 * heading.mean[field.logs].min())
                guess = orbit._replace(x=orbit.x - 15 * fading)
                test = at_level(int(fading.argmax()), guess.mean[fading.argmax()])
            try:
                found = correct(field, guess, orbit.axis(2 - self.axis), heading.dual(metric), test)
            except Lost:
                self.notices.append(unfinished("A branch of cycles", self._place(orbit)))
                return None
            self.special.append(Special(end, found, test, turns, None))
            return found.orbit if end == "transcritical" else None
        return None

    def _with_windows(self, points: Point) -> Point:
        """Set a point in each dip of a test that might reach zero between two others."""
        for _ in range(4 if len(points.z) > 2 else 0):
            values = np.array([_signs(points.at(at)) for at in range(len(points.z))])
            lengths = self.tracer.length(np.diff(points.z, axis=0))[:, None]
            signs = np.sign(values[1:-1])
            left, middle, right = (signs * values[at:][: len(signs)] for at in range(3))
            down, up = (middle - left) / lengths[:-1], (right - middle) / lengths[1:]
            bend = (up - down) / (lengths[:-1] + lengths[1:])
            shift = -(down + bend * lengths[:-1]) / (2 * bend)
            dips = (down < 0) & (up > 0) & (bend * shift**2 > 0.3 * middle)
            added = {}
            for at, test in np.argwhere(dips):
                side = at + (shift[at, test] > 0)
                share = shift[at, test] / lengths[side, 0] % 1
                if solution_of(points.at(at + 1)).trusted:
                    with contextlib.suppress(Lost):
                        added[side + 0.5] = self.tracer.between(
                            points.at(side), points.at(side + 1), share
                        )
            if not added:
                break
            points = stack(points, *added.values()).at(np.argsort([*range(len(values)), *added]))
        return points

    def _resolve(self, a: Point, b: Point, turns: int, depth: int) -> list[tuple[Orbit, bool]]:
        """Find where multipliers cross the unit circle between a and b."""
        counts = solution_of(a).unstable, solution_of(b).unstable
        change, (fold, doubling, _) = abs(counts[1] - counts[0]), _signs(a) * _signs(b) < 0
        if not (change or fold or doubling):
            return []
        kinds = {(1, True, False): "fold-of-cycles", (1, False, True): "period-doubling"}
        with contextlib.suppress(Lost):
            if kind := (kinds | {(2, False, False): "torus"}).get((change, fold, doubling)):
                found = self.tracer.zero(a, b, test := TESTS[kind])
                if kind != "torus" or oscillates(critical_pair(found.multipliers)[0]):
                    # A multiplier may pass 1 where another branch crosses, with no turn.
                    if fold and a.tangent[-1] * b.tangent[-1] > 1e-10:
                        kind = "transcritical"
                    self.special.append(Special(kind, found, test, turns, not min(counts)))
                    if doubling and 2 * turns <= self.most_turns:
                        self._waiting.append(Birth.at_doubling(self.field, found.orbit, turns))
                    return [(found.orbit, not counts[1])]
        with contextlib.suppress(Lost):
            if depth < 10:
                parts = pairwise([a, self.tracer.between(a, b, 0.5), b])
                return [each for ends in parts for each in self._resolve(*ends, turns, depth + 1)]
        place = self._place(solution_of(a).orbit)
        message = f"{change} multipliers cross at {place}, but the point could not be solved for."
        self.notices.append(Notice("not-converged", message))
        return [(solution_of(a).orbit, not counts[1])]
