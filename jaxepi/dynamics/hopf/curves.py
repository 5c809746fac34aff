"""Hopf and fold curves in a plane of parameters, each traced once, with their special points."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from jaxepi.dynamics.continuation.arclength import (
    Floats,
    Lost,
    Path,
    Point,
    Tracer,
    sign_changes,
    stack,
)
from jaxepi.dynamics.continuation.curve_equations import (
    FREQUENCY,
    PAIRS,
    RESIDUAL,
    TEST,
    UNSTABLE,
    UPHILL,
    Fold,
    Hopf,
)
from jaxepi.dynamics.continuation.endemic_branches import trim_infeasible, unfinished
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.batched_continuation import CompiledTracer
from jaxepi.dynamics.hopf.points import (
    Bifurcation,
    criticality,
    hopf_point,
    named_states,
    plain_point,
)
from jaxepi.errors import Notice

CURVE_NAMES = {
    "threshold": "threshold curve",
    "fold": "fold curve",
    "hopf": "Hopf curve",
    "fold-of-cycles": "fold of cycles",
    "period-doubling": "period-doubling curve",
    "torus": "torus curve",
    "homoclinic": "homoclinic curve",
}


@dataclass(frozen=True, eq=False)
class Curve:
    """A curve of one `kind`: arrays with an entry for each point, named as in `Bifurcation`.

    `unstable_side` is 1 where the critical roots are unstable to the left of the curve, as it is
    followed with the first parameter across, and −1 where they are unstable to the right.
    A curve of cycles has no `state`. They last `turns` seasons, or so many times the cycle that
    they doubled from, and their `residual` is the last coefficient that their mesh resolves.
    """

    kind: str
    parameters: dict[str, np.ndarray]
    state: dict[str, np.ndarray]
    closed: bool
    residual: np.ndarray
    period: np.ndarray | None = None
    lyapunov_coefficient: np.ndarray | None = None
    changes_stability: np.ndarray | None = None
    unstable_side: np.ndarray | None = None
    multiplicity: np.ndarray | None = None
    turns: int | None = None

    def points(self) -> list[Bifurcation]:
        """The curve, point by point."""

        def point(at: int) -> Bifurcation:
            named = (
                {k: v[at].item() for k, v in part.items()} for part in (self.parameters, self.state)
            )
            known = {k: v[at].item() for k, v in vars(self).items() if isinstance(v, np.ndarray)}
            known.pop("unstable_side", None)
            if "lyapunov_coefficient" in known:
                known["criticality"] = criticality(known["lyapunov_coefficient"])
            return Bifurcation(self.kind, next(named), next(named), **known)

        return [point(at) for at in range(len(self.residual))]


def longest_step(box: Box) -> float:
    return box.step(np.ones(2), 0.015)


class Atlas:
    """The curves found so far."""

    def __init__(self, box: Box) -> None:
        self.box, self.plane = box, box.chart(np.zeros(2), *np.eye(2))
        self.step = longest_step(box)
        self.runs: dict[str, list[Point]] = {"hopf": [], "fold": []}
        self.curves: dict[str, list[Curve]] = {"hopf": [], "fold": []}
        self.solved: list[tuple[int, Point]] = []  # The pivot and points of each Hopf curve.
        self.special: list[Bifurcation] = []
        self.notices: list[Notice] = []
        self.double_zeros: list[Point] = []

    def crosses(self, a: np.ndarray, b: np.ndarray) -> bool:
        """Whether one traced Hopf curve passes between two close equilibria, given as (x, u)."""
        line, pivot, hits = b[-2:] - a[-2:], self.box.system.pivot, 0
        for run in self.runs["hopf"]:
            z = run.z[run.z[:, -3] > 0]
            aside = (z[:, -2:] - a[-2:]) @ [-line[1], line[0]]
            aside[abs(aside) < 1e-10 * np.abs(line).max()] = 0.0  # A curve ends on an edge.
            for at in np.flatnonzero(np.diff(np.sign(aside))):
                met = z[at] + aside[at] / (aside[at] - aside[at + 1]) * (z[at + 1] - z[at])
                share = (met[-2:] - a[-2:]) @ line / (line @ line)
                level = a[pivot] + share * (b[pivot] - a[pivot])
                hits += 0 <= share <= 1 and abs(met[pivot] - level) < 0.02
        return hits == 1

    def _trace(self, kind: str, tracer: Tracer, z: np.ndarray, normal: np.ndarray) -> Path | None:
        if any(tracer.segment_with(run, z) is not None for run in self.runs[kind]):
            return None
        what = f"A {CURVE_NAMES[kind]}"
        try:
            path = tracer.curve_through(z, normal)
        except Lost:
            self.notices.append(unfinished(what, self.box.describe(z[-2:])))
            return None
        for end in path.unfinished:
            # A curve along which prevalence runs down to zero ends on the threshold of invasion.
            faded = end[(pivot := self.box.system.pivot)] < path.points.z[:, pivot].max() - 10
            if np.abs(end[-2:] - 0.5).max() < 0.5 - 1e-6 and not faded:
                self.notices.append(unfinished(what, self.box.describe(end[-2:])))
        if len(path.points.z) < 2:
            return None
        self.runs[kind].append(path.points)
        return path._replace(points=self._smooth(tracer, trim_infeasible(tracer, path.points)))

    def _locate(
        self,
        tracer: Tracer,
        points: Point,
        index: int,
        test: Callable[[Point], Floats],
        observed: bool = False,
    ) -> Point | None:
        try:
            return tracer.locate(points.at(index), points.at(index + 1), test, observed)
        except Lost:
            place = self.box.describe(points.z[index, -2:])
            self.notices.append(Notice("not-converged", f"A special point near {place} was lost."))
            return None

    def _zeros_of_test(self, tracer: Tracer, points: Point) -> list[tuple[int, Point]]:
        """Where the observed test passes through zero, and not through a pole."""
        values, zeros = points.seen[:, TEST], []
        for index in sign_changes(values):
            point = self._locate(
                tracer, points, index, lambda point: np.arctan(point.seen[TEST]), True
            )
            if point and abs(point.seen[TEST]) <= 1e-3 * np.abs(values[index : index + 2]).max():
                zeros.append((index, point))
        return zeros

    def _headings(self, points: Point) -> np.ndarray:
        """In the box; NaN where prevalence fades out at one place, and they are mostly rounding."""
        levels, headings = points.z[:, self.box.system.pivot], points.tangent[:, -2:]
        fading = (levels < levels.max() - 10) & (np.abs(headings).max(axis=1) < 1e-3)
        return np.where(fading[:, None], np.nan, headings)

    def _smooth(self, tracer: Tracer, points: Point) -> Point:
        """Add points where a range that holds zero, and so is drawn linearly, has too few."""
        shares = self.box.values(points.z[:, -2:]) / (self.box.high - self.box.low)
        lengths = np.abs(np.diff(shares, axis=0) * (self.box.low <= 0)).max(axis=1)
        parts = enumerate((lengths // 0.02 + 1).astype(int).tolist())
        places = [at + part / count for at, count in parts for part in range(1, count)]
        with contextlib.suppress(Lost):
            if places:
                share, at = np.modf(places)
                ends = (points.at(at.astype(int) + side) for side in (0, 1))
                added = tracer.between(next(ends), next(ends), share)
                return stack(points, added).at(np.argsort(np.r_[: len(points.z), places]))
        return points

    def _curve(self, kind: str, points: Point, closed: bool) -> Curve:
        values = self.box.named(self.box.values(points.z[:, -2:]).T)
        return Curve(kind, values, named_states(self.box, points), closed, points.seen[:, RESIDUAL])

    def _add_double_zero(self, point: Point) -> None:
        u = point.z[-2:]
        if all(np.abs(u - other.z[-2:]).max() > 1e-6 for other in self.double_zeros):
            self.double_zeros.append(point)
            self.special.append(plain_point(self.box, "bogdanov-takens", u, point))

    def add_fold(self, z: np.ndarray, across: np.ndarray, pivot: int) -> None:
        tracer = Tracer(Fold(self.plane, pivot), self.step)
        if not (path := self._trace("fold", tracer, z, np.r_[0 * z[:-2], across])):
            return
        points, headings = path.points, self._headings(path.points)
        found = self._zeros_of_test(tracer, points)
        for _, point in found:
            self._add_double_zero(point)
        for index in np.flatnonzero((headings[:-1] * headings[1:]).sum(axis=1) < -1e-12).tolist():
            heading = headings[index]
            if cusp := self._locate(tracer, points, index, lambda p, h=heading: p.tangent[-2:] @ h):  # type: ignore[misc]
                self.special.append(plain_point(self.box, "cusp", cusp.z[-2:], cusp))
                found.append((index, cusp))
        self.curves["fold"].append(self._curve("fold", _inserted(points, found), path.closed))

    def add_hopf(
        self, z: np.ndarray, normal: np.ndarray, pivot: int, compiled: bool = False
    ) -> None:
        problem = Hopf(self.plane, pivot)
        tracer = (
            CompiledTracer(problem, self.step, self.box) if compiled else Tracer(problem, self.step)
        )
        if not (path := self._trace("hopf", tracer, z, normal)):
            return
        points = self._without_saddles(tracer, path.points)
        found = [("bautin", *zero) for zero in self._zeros_of_test(tracer, points)]
        for axis in (-2, -1):
            for index in sign_changes(self._headings(points)[:, axis], 1e-8):
                if point := self._locate(tracer, points, index, lambda p, a=axis: p.tangent[a]):  # type: ignore[misc]
                    found.append(("turning", index, point))
        self.special += [hopf_point(self.box, kind, p.z[-2:], p, pivot) for kind, _, p in found]
        points = _inserted(points, [(index, point) for _, index, point in found])
        left = points.tangent[:, :-3:-1] * [-1, 1]
        curve = replace(
            self._curve("hopf", points, path.closed),
            period=2 * np.pi / points.seen[:, FREQUENCY],
            lyapunov_coefficient=points.seen[:, TEST],
            changes_stability=points.seen[:, UNSTABLE] == 0,
            unstable_side=np.sign(np.vecdot(left, points.seen[:, UPHILL])),
            multiplicity=points.seen[:, PAIRS].astype(int),
        )
        self.curves["hopf"].append(curve)
        self.solved.append((pivot, points))

    def _without_saddles(self, tracer: Tracer, points: Point) -> Point:
        """End the curve at its Bogdanov–Takens points, past which it marks neutral saddles."""
        ends = []
        for index in sign_changes(points.z[:, -3]):
            if point := self._locate(tracer, points, index, lambda point: point.z[-3]):
                self._add_double_zero(point)
                seen, z = point.seen.copy(), point.z.copy()
                seen[[FREQUENCY, TEST]], z[-3] = (0.0, np.nan), 0.0
                inner = points.seen[index + (points.z[index, -3] <= 0)]
                seen[[UNSTABLE, PAIRS]], seen[UPHILL] = inner[[UNSTABLE, PAIRS]], inner[UPHILL]
                ends.append((index, point._replace(z=z, seen=seen)))
        points = _inserted(points, ends)
        return points.at(points.z[:, -3] >= 0)

    def add_from_double_zeros(self, pivot: int) -> None:
        """A Hopf curve starts at each Bogdanov–Takens point, though no line may have met it."""
        tracer = Tracer(Hopf(self.plane, pivot), self.step)
        for point in list(self.double_zeros):
            if len(point.z) < len(tracer.weights):
                start = np.insert(point.z, -2, 0.0)
                try:
                    heading = tracer.correct(start, tracer.axis(-3)).tangent
                    first = tracer.correct(start + 1e-5 * heading, tracer.weights**2 * heading)
                except Lost:
                    self.notices.append(unfinished("A Hopf curve", self.box.describe(start[-2:])))
                    continue
                self.add_hopf(first.z, tracer.weights**2 * heading, pivot)


def _inserted(points: Point, found: list[tuple[int, Point]]) -> Point:
    """The run with each point set after the index that comes with it."""
    offsets = [
        index + 0.5 + 0.4 * np.tanh(np.abs(point.z[-2:] - points.z[index, -2:]).sum())
        for index, point in found
    ]
    order = np.argsort(np.r_[np.arange(len(points.z)), offsets])
    return stack(points, *(point for _, point in found)).at(order)
