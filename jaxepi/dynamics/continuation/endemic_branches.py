"""Every branch of endemic states along one line through the box, and where its spectrum changes.

A change in the number of unstable roots between two points of a branch brackets a bifurcation.
A window of instability that falls between two points shows as a dip in a damping ratio, so each
dip that could reach zero is searched to its bottom.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.continuation.arclength import Lost, Opening, Point, Tracer, sign_changes, stack
from jaxepi.dynamics.continuation.curve_equations import (
    FEASIBLE,
    FREQUENCY,
    GAPS,
    PAIRS,
    UNSTABLE,
    Hopf,
    Steady,
)
from jaxepi.dynamics.equilibria.delay_roots import INFINITELY_MANY
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.errors import Notice

# Whether a Hopf curve that is traced already passes between two equilibria, given as (x, u).
type Known = Callable[[np.ndarray, np.ndarray], bool]

_MOST_HOPF_POINTS = 300


class Event(NamedTuple):
    """A bifurcation at the position `u` of the box. A Hopf point's `point` solves `Hopf`."""

    kind: str
    u: np.ndarray
    direction: np.ndarray  # Of a line that crosses it.
    point: Point
    pivot: int


class Dip(NamedTuple):
    """A local minimum of the least damping ratio that does not reach zero."""

    gap: float
    u: np.ndarray


def unfinished(what: str, place: str) -> Notice:
    return Notice(
        "not-converged", f"{what} could not be followed past {place}. More may lie beyond."
    )


def trim_infeasible(tracer: Tracer, points: Point) -> Point:
    """Move an end that has negative states back to where they were zero."""
    for end, inner in ((0, 1), (-1, -2)):
        if len(points.z) > 1 and not points.seen[end, FEASIBLE] and points.seen[inner, FEASIBLE]:
            way = 1 if end else -1
            a, b = (p._replace(tangent=way * p.tangent) for p in (points.at(inner), points.at(end)))
            last = tracer.last_where(a, b, lambda point: point.seen[FEASIBLE])
            last = last._replace(tangent=way * last.tangent)
            rest = points.at(slice(None, -1) if end else slice(1, None))
            points = stack(rest, last) if end else stack(last, rest)
    return points


class Scan:
    """The `branches`, `events`, `dips` and `notices` from origin to origin + direction."""

    def __init__(
        self,
        box: Box,
        origin: np.ndarray,
        direction: np.ndarray,
        *,
        thorough: bool = True,
        known: Known | None = None,
        smaller: Sequence["Scan"] = (),
        later: bool = False,
    ) -> None:
        """A scan that is one of many need not be as `thorough`, nor solve for what is `known`.

        Branches also start where a strain invades those of the scans of `smaller` faces.
        One that is to be run `later` has only found its seeds.
        """
        self.known = known
        self.box, self.origin, self.direction = box, origin, direction
        self.chart = box.chart(origin, direction)
        self.problem = Steady(self.chart, box.system.pivot)
        self.tracer = Tracer(self.problem, box.step(direction, 0.008 if thorough else 0.02))
        self.branches: list[Point] = []
        self.events: list[Event] = []
        self.dips: list[Dip] = []
        self.notices: list[Notice] = []
        shares = np.arange(33) / 32 if thorough else np.arange(5) / 4
        self.seeds = np.array([*chain(self._starts(shares), *map(self._invasions, smaller))])
        if not later:
            self.run()

    def run(self, opening: Opening | None = None) -> None:
        """Follow each seed that no branch has passed. The first may have its `opening`."""
        seeds = self.seeds
        while len(seeds):
            points, seeds, opening = self._follow(seeds[0], opening), seeds[1:], None
            if points and len(points.z) > 1:
                self.branches.append(points)
                seeds = seeds[~self.tracer.segments_with(points, seeds).any(axis=1)]

    def place(self, z: np.ndarray) -> np.ndarray:
        return self.origin + z[..., -1:] * self.direction

    def _warn(self, what: str, z: np.ndarray) -> None:
        self.notices.append(unfinished(what, self.box.describe(self.place(z))))

    def _record(self, kind: str, z: np.ndarray, point: Point, pivot: int) -> None:
        self.events.append(Event(kind, self.place(z), self.direction, point, pivot))

    def _starts(self, shares: np.ndarray) -> Iterator[np.ndarray]:
        failed = []
        self.box.search_together(self.origin + shares[:, None] * self.direction)
        for share in shares:
            states, converged = self.box.endemic_states(self.origin + share * self.direction)
            yield from (np.concatenate([x, [share]]) for x in states)
            # The end of a range is often degenerate, as mu = 0 is; branches reach it from inside.
            if not converged and 0 < share < 1 and not self.box.system.has_faces:
                failed.append(share)
        if failed:
            self._warn("The search for endemic states", np.array(failed[:1]))

    def _invasions(self, other: "Scan") -> Iterator[np.ndarray]:
        """Seeds with a little of the invader, so that no narrow range of coexistence is missed."""
        own, fewer = self.box.system, other.box.system
        if not {*own.absent} < {*fewer.absent}:
            return
        invading = np.append(own.logs & ~fewer.logs, False)
        for event in other.events:
            if event.kind == "transcritical":
                z = np.where(invading, event.point.z[fewer.pivot] - 6, event.point.z)
                with contextlib.suppress(Lost):
                    point = self.tracer.correct(z, self.tracer.axis(int(invading.argmax())))
                    # Where one strain replaces another outright, they mix at that value alone.
                    moves = abs(point.tangent[-1]) > 1e-9
                    if moves and 0 < point.z[-1] < 1 and point.seen[FEASIBLE]:
                        yield point.z

    def _follow(self, seed: np.ndarray, opening: Opening | None) -> Point | None:
        tracer = self.tracer
        try:
            path = (
                tracer.curve(*opening) if opening else tracer.curve_through(seed, tracer.axis(-1))
            )
        except Lost:
            if 0 < seed[-1] < 1:
                self._warn("A branch of endemic states", seed)
            return None
        for z in path.unfinished:
            if 1e-6 < z[-1] < 1 - 1e-6:
                self._warn("A branch of endemic states", z)
        points = self._with_windows(self._with_folds(trim_infeasible(self.tracer, path.points)))
        for index in np.flatnonzero(np.diff(points.seen[:, UNSTABLE])):
            self._resolve(points.at(index), points.at(index + 1), 0)
        return points

    def _with_folds(self, points: Point) -> Point:
        """Record each fold, and set a point on either side so that no Hopf point hides by it."""
        for index in sign_changes(points.tangent[:, -1], 1e-9)[::-1]:
            a, b = points.at(index), points.at(index + 1)
            try:
                fold = self.tracer.locate(a, b, lambda point: point.tangent[-1], observed=False)
                sides = self.tracer.between(a, fold, 1 - 1e-4), self.tracer.between(fold, b, 1e-4)
            except Lost:
                self._warn("A fold", a.z)
                continue
            self._record("fold", fold.z, fold, self.problem.pivot)
            points = stack(points.at(slice(index + 1)), *sides, points.at(slice(index + 1, None)))
        return points

    def _with_windows(self, points: Point) -> Point:
        """Set a point inside each window of instability, or of stability, that has none."""
        gaps, counts = points.seen[:, GAPS], points.seen[:, UNSTABLE]
        if len(gaps) < 2:
            return points
        last = len(gaps) - 1
        before, after = abs(np.arange(-1, last)), last - abs(np.arange(last - 1, -2, -1))
        rise = np.maximum(gaps[before], gaps[after]) - gaps
        lowest = (gaps <= gaps[before]) & (gaps <= gaps[after]) & (rise > 1e-9 * gaps + 1e-15)
        steady = (counts[before] == counts) & (counts[after] == counts)
        # Beside a crossing the least gap dips of course; the root that crosses is known.
        lowest[:, 0] &= steady
        found = {}
        for index, column in np.argwhere(lowest):
            bottom = points.at(index)
            # A parabola that reaches zero between the points has gap ≤ rise/4.
            if gaps[index, column] <= 2 * rise[index, column]:
                for side in {max(index - 1, 0), min(index, last - 1)}:
                    inner = self._bottom(points.at(side), points.at(side + 1), column)
                    if inner.seen[UNSTABLE] not in counts[side : side + 2]:
                        found[side] = inner
                    bottom = min(bottom, inner, key=lambda point: point.seen[GAPS][0])
            elif 0 < index < last:
                left, right = gaps[index - 1, column], gaps[index + 1, column]
                shift = (left - right) / (2 * (left + right - 2 * gaps[index, column]))
                neighbour = points.z[index + (1 if shift > 0 else -1)]
                bottom = bottom._replace(z=bottom.z + abs(shift) * (neighbour - bottom.z))
            if column == 0 and 0 < index < last and not {index - 1, index} & set(found):
                self.dips.append(Dip(float(bottom.seen[GAPS][0]), self.place(bottom.z)))
        for side in sorted(found, reverse=True):
            points = stack(
                points.at(slice(side + 1)), found[side], points.at(slice(side + 1, None))
            )
        return points

    def _bottom(self, a: Point, b: Point, column: int) -> Point:
        """The point of least gap between a and b, or the first met with another spectrum."""
        best, low, high = min(a, b, key=lambda point: point.seen[GAPS][column]), 0.0, 1.0
        with contextlib.suppress(Lost):
            for _ in range(6):
                shares = np.linspace(low, high, 15)
                points = self.tracer.between(a, b, shares)
                counts, gaps = points.seen[:, UNSTABLE], points.seen[:, GAPS][:, column]
                other = np.flatnonzero((counts != a.seen[UNSTABLE]) & (counts != b.seen[UNSTABLE]))
                if len(other):
                    return points.at(other[len(other) // 2])
                best, index = points.at(gaps.argmin()), int(gaps.argmin())
                low, high = shares[max(index - 1, 0)], shares[min(index + 1, 14)]
                if gaps[index] > np.abs(np.diff(gaps)).max():  # Too shallow to reach zero.
                    break
        return best

    def _resolve(self, a: Point, b: Point, depth: int) -> None:
        """Find what changes the number of unstable roots between a and b."""
        counts = a.seen[UNSTABLE], b.seen[UNSTABLE]
        change = abs(counts[1] - counts[0])
        if not change or (change == 1 and a.tangent[-1] * b.tangent[-1] <= 0):
            return
        ends = (np.append(point.z[:-1], self.place(point.z)) for point in (a, b))
        if change == 2 and self.known and self.known(*ends):
            return
        if len(self.events) >= _MOST_HOPF_POINTS or (max(counts) == INFINITELY_MANY and depth > 5):
            message = (
                "Hopf points crowd without end or number hundreds here, so only some are listed."
            )
            self.notices.append(Notice("too-many-points", f"{message} Narrow the range."))
            return
        pivots = range(self.box.system.size) if depth == 12 else [self.problem.pivot]
        if change % 2 == 0 and any(self._solve_hopf(a, b, pivot) for pivot in pivots):
            return
        with contextlib.suppress(Lost):
            if depth < 30:
                middle = self.tracer.between(a, b, 0.5)
                self._resolve(a, middle, depth + 1)
                self._resolve(middle, b, depth + 1)
                return
        if change == 1:
            self._record("transcritical", a.z, a, self.problem.pivot)
        else:
            place = self.box.describe(self.place(a.z))
            message = f"{change:g} roots cross at {place}, but no Hopf point could be solved there."
            self.notices.append(Notice("not-converged", message))

    def _solve_hopf(self, a: Point, b: Point, pivot: int) -> bool:
        gaps = a.seen[GAPS][0], b.seen[GAPS][0]
        share = gaps[0] / (sum(gaps) + 1e-300)
        z = a.z + share * (b.z - a.z)
        frequency = (a if share < 0.5 else b).seen[FREQUENCY]
        tracer = Tracer(Hopf(self.chart, pivot))
        try:
            point = tracer.correct(np.r_[z[:-1], frequency**2, z[-1], 0.0], tracer.axis(-1))
        except Lost:
            return False
        z = np.delete(point.z, [-3, -1])
        distances = self.tracer.length(np.array([a.z - b.z, z - a.z, z - b.z]))
        within = distances[1:].max() <= distances[0] + 1e-13
        # The other roots must be as they are on the more stable side.
        fits = point.seen[UNSTABLE] == min(a.seen[UNSTABLE], b.seen[UNSTABLE])
        fits &= 2 * point.seen[PAIRS] == abs(a.seen[UNSTABLE] - b.seen[UNSTABLE])
        if found := bool(within and fits and point.z[-3] > 0):
            self._record("hopf", z, point, pivot)
        return found


class _Abreast(Tracer):
    """A tracer for one batch, each of whose rows has its own line: a chart's table and a step."""

    def __init__(self, like: Steady, tables: np.ndarray, steps: np.ndarray) -> None:
        self.steady, self.steps = Steady(replace(like.chart, table=tables), like.pivot), steps
        super().__init__(self.steady, steps)  # type: ignore[arg-type]  # Its openings broadcast them.

    def _for_rows(self, rows: np.ndarray) -> "_Abreast":
        return _Abreast(self.steady, self.steady.chart.table[rows], self.steps[rows])


def openings(scans: Sequence[Scan]) -> dict[Scan, Opening | None]:
    """Of the first branch of each of many scans of one box, all solved in the same batches."""
    if not (scans := [scan for scan in scans if len(scan.seeds)]):
        return {}
    tables, steps, seeds = map(
        np.array, zip(*((s.chart.table, s.tracer.longest, s.seeds[0]) for s in scans), strict=True)
    )
    lines = _Abreast(scans[0].problem, tables, steps)
    return dict(zip(scans, lines.openings(seeds, lines.axis(-1)), strict=True))


def scan_range(box: Box) -> list[Scan]:
    """A scan from end to end of one parameter, for each set of strains that may persist."""
    scans: list[Scan] = []
    for face in box.faces():
        scans.append(Scan(face, np.zeros(1), np.ones(1), smaller=scans))
    return scans
