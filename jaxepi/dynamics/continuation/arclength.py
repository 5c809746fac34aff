"""Pseudo-arclength continuation (Keller, 1977) of any curve F(z) = 0 through the unit box.

A batch costs little more than one point, so a leap guesses many steps ahead and corrects them at
once. They are kept as far as each would have been accepted from the one before, by the rules of
`steps`.
"""

import contextlib
from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebroots, chebvander

from jaxepi.dynamics.continuation.steps import (
    Route,
    Scout,
    along_tangent,
    extrapolated,
    hermite,
    judged_step,
    leading,
    length,
    magnitude,
    room_ahead,
)
from jaxepi.dynamics.equilibria.newton import solve_each

type Floats = float | np.ndarray

_CHEBYSHEV = (1 + chebpts1(10)) / 2
_INTERPOLATION = np.linalg.inv(chebvander(chebpts1(10), 9))
_BESIDE = np.array([[-2e-9], [0.0], [2e-9]])
_MOST_ROUNDS = 12


class Point(NamedTuple):
    """A point of a curve, with what the problem observed there; or many, along a first axis."""

    z: np.ndarray
    tangent: np.ndarray
    seen: np.ndarray

    def at(self, index: int | np.integer | np.ndarray | slice | None) -> "Point":
        return Point(self.z[index], self.tangent[index], self.seen[index])

    def reversed(self) -> "Point":
        return self._replace(tangent=-self.tangent)


class Problem(Protocol):
    free: int
    weights: np.ndarray

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]: ...
    def observe(self, z: np.ndarray) -> np.ndarray: ...
    def keep(self, points: Point) -> np.ndarray: ...


def stack(*parts: Point) -> Point:
    """Points and runs of points, as one run."""
    runs = [part if part.z.ndim == 2 else part.at(None) for part in parts]
    return Point(*map(np.concatenate, zip(*runs, strict=True)))


class Path(NamedTuple):
    points: Point
    closed: bool
    unfinished: list[np.ndarray]  # Each z at which the curve was lost.


class Leap(NamedTuple):
    points: Point | None  # None if even the first was refused.
    step: float  # With which to go on.


class Opening(NamedTuple):
    """A point of a curve, and the first leap each way that has room."""

    start: Point
    ahead: Leap | None
    back: Leap | None


class Lost(Exception):
    """The corrector did not converge."""


class Tracer:
    """Follows the curves of a problem, and finds points on them."""

    slack = 0.01  # How far from a segment a point of it may lie, as a share of its length.
    most_points, least_step = 5000, 1e-7

    def __init__(self, problem: Problem, longest: float = 0.02) -> None:
        self.problem, self.longest, self.weights = problem, longest, problem.weights

    def axis(self, index: int) -> np.ndarray:
        return np.eye(len(self.weights))[index]

    def length(self, vector: np.ndarray) -> np.ndarray:
        return length(vector, self.weights)

    def _for_rows(self, rows: np.ndarray) -> "Tracer":
        """The tracer of some rows of a batch. It is another only if they lie on several lines."""
        return self

    def _update(self, z: np.ndarray, normal: np.ndarray, sizes: np.ndarray) -> tuple:
        """Newton's step for each row of z, within the plane of its normal; and its tangent."""
        count, size = z.shape
        matrix, columns = np.empty((count, size, size)), np.zeros((count, size, 2))
        matrix[:, -1], columns[:, -1, 1] = normal, 1.0
        columns[:, :-1, 0], matrix[:, :-1] = self.problem.linearise(z)
        both = solve_each(matrix, columns, sizes)
        return both[..., 0], both[..., 1]

    def _newton(self, z: np.ndarray, normal: np.ndarray, floor: Floats, iterations: int) -> tuple:
        """Each row of z corrected within the plane of its normal; its tangent; and success."""
        # An unknown whose root is zero is measured against where it began.
        floor = floor + 1e-5 * (sizes := magnitude(z, self.weights))
        for left in reversed(range(iterations)):
            step, tangent = self._update(z, normal, sizes := sizes + floor)
            error = abs(step) - 1e-8 * sizes
            if not (error > 0).any():
                z = z - step
                break
            z = extrapolated(z, step, -1.0, 1.0, self.weights)
            if (
                left
                and len(z) > 64
                and len(rest := np.flatnonzero((error > 0).any(axis=1))) < len(z) - 64
            ):
                tracer, normal = self._for_rows(rest), np.broadcast_to(normal, z.shape)[rest]
                z[rest], tangent[rest], done = tracer._newton(z[rest], normal, floor[rest], left)
                error[rest] = ~done[:, None]
                break
            sizes = magnitude(z, self.weights)
        return z, tangent / self.length(tangent)[:, None], (error <= 0).all(axis=1)

    def correct(
        self, guess: np.ndarray, normal: np.ndarray, floor: Floats = 0.0, observed: bool = True
    ) -> Point:
        """The point of the curve in the plane through each guess, heading along `normal`."""
        z, tangent, converged = self._newton(np.atleast_2d(guess), normal, floor, 14)
        if not converged.all():
            raise Lost
        points = Point(z, tangent, self.problem.observe(z) if observed else z[:, :0])
        return points if guess.ndim == 2 else points.at(0)

    def _interpolate(self, a: Point, b: Point, share: Floats) -> np.ndarray:
        chord, share = b.z - a.z, np.asarray(share)[..., None]
        return a.z + hermite(chord, a.tangent, b.tangent, self.length(chord)[..., None], share)

    def between(self, a: Point, b: Point, share: Floats, observed: bool = True) -> Point:
        """The point a share of the way from a to its neighbour b. Any of the three may be many."""
        normal = self.weights**2 * (a.tangent + b.tangent)
        return self.correct(self._interpolate(a, b, share), normal, np.abs(b.z - a.z), observed)

    def locate(
        self, a: Point, b: Point, test: Callable[[Point], Floats], observed: bool = True
    ) -> Point:
        """Where `test` changes sign between a and b. Unless `observed`, it does not read `seen`."""
        # A smooth test is solved by interpolating one batch, and checked by another.
        with contextlib.suppress(Lost, np.linalg.LinAlgError):
            inner = self.between(a, b, _CHEBYSHEV, observed)
            roots = chebroots(_INTERPOLATION @ [test(inner.at(at)) for at in range(len(inner.z))])
            for root in (1 + roots[(roots.imag == 0) & (abs(roots) < 1)].real) / 2:
                orders = np.arccos((2 * root - 1 + _BESIDE).clip(-1, 1)) * np.arange(10)
                guesses = np.cos(orders) @ _INTERPOLATION @ inner.z
                normal = self.weights**2 * (a.tangent + b.tangent)
                near = self.correct(guesses, normal, np.abs(b.z - a.z))
                if test(near.at(0)) * test(near.at(2)) < 0:
                    return near.at(1)
        return self.bracketed(a, b, test)

    def bracketed(self, a: Point, b: Point, test: Callable[[Point], Floats]) -> Point:
        """The same, one point at a time."""
        from scipy.optimize import brentq  # Seldom needed, and slow to import.

        known = {0.0: a, 1.0: b}

        def value(s: float) -> float:
            if s not in known:
                known[s] = self.between(a, b, s)
            if not np.isfinite(result := float(test(known[s]))):
                raise Lost
            return result

        return known[brentq(value, 0.0, 1.0, xtol=1e-10, disp=False)]

    def last_where(self, a: Point, b: Point, holds: Callable[[Point], Floats]) -> Point:
        """The last point from a towards b at which `holds`, by bisection."""
        low, high, best = 0.0, 1.0, a
        while high - low > 1e-11:
            try:
                middle = self.between(a, b, (low + high) / 2)
            except Lost:  # Two curves cross here, which is what was sought.
                break
            if holds(middle):
                low, best = (low + high) / 2, middle
            else:
                high = (low + high) / 2
        return best

    def segments_with(self, points: Point, z: np.ndarray) -> np.ndarray:
        """For each row of z, whether each segment of a run of points passes through it."""
        starts, chords = points.z[:-1], points.z[1:] - points.z[:-1]
        lengths, offsets = self.length(chords) + 1e-150, z[:, None] - starts
        share = (chords * offsets) @ self.weights**2 / lengths**2
        aside = self.length(share[..., None] * chords - offsets)
        passes = (abs(share - 0.5) < 0.501) & (aside < 0.1 * lengths)
        row, at = passes.nonzero()
        if len(row):
            z, chord, span = z[row], chords[at], lengths[at, None]
            ends = points.tangent[at], points.tangent[at + 1]
            miss = hermite(chord, *ends, span, share[row, at, None]) - offsets[row, at]
            spread = np.where(self.weights > 0, span / (self.weights + 1e-300), abs(z))
            noise = 1e-14 * abs(z).max(axis=1, keepdims=True) * (z == 0)
            passes[row, at] = (abs(miss) <= self.slack * (abs(chord) + spread) + noise).all(axis=1)
        return passes

    def segment_with(self, points: Point, z: np.ndarray) -> int | None:
        """The first segment of a run of points that passes through z."""
        passes = self.segments_with(points, z[None])[0]
        return int(passes.argmax()) if passes.any() else None

    def _room(self, point: Point) -> np.ndarray:
        return room_ahead(point.z, point.tangent, self.problem.free)

    def _straight(self, start: Point, reach: np.ndarray) -> Route:
        return along_tangent(start.z, start.tangent, reach, self.weights, self.problem.free)

    def _scouted(self, starts: Sequence[Point], step: float) -> list[Route | None]:
        """Guesses along the curve itself, from each start."""
        scouts = [Scout(*start[:2], step, self.weights, self.problem.free) for start in starts]
        for _ in range(_MOST_ROUNDS):
            if not (going := [scout for scout in scouts if not scout.done]):
                break
            guesses = [scout.ahead() for scout in going]
            z, normals, floor = map(np.concatenate, zip(*guesses, strict=True))
            for _ in range(2):
                last, tangents = self._update(
                    z, normals, sizes := magnitude(z, self.weights) + floor
                )
                z = extrapolated(z, last, -1.0, 1.0, self.weights)
            found, at = (z, tangents / self.length(tangents)[:, None], last, sizes), 0
            for scout, (own, _, _) in zip(going, guesses, strict=True):
                rows = slice(at, at := at + len(own))
                scout.advance(*(part[rows] for part in found))
        return [scout.route(self.longest) for scout in scouts]

    def _leaps(self, starts: Sequence[Point], routes: Sequence[Route]) -> list[Leap]:
        """Each route corrected, as far as each point fits the one before. None is observed."""
        guesses, normals, reaches = map(np.concatenate, zip(*routes, strict=True))
        counts = [len(route.z) for route in routes]
        firsts = np.cumsum([0, *counts[:-1]])
        origins, headings = (np.array([start[part] for start in starts]) for part in (0, 1))
        floor = abs(headings * reaches[firsts, None]).repeat(counts, axis=0)
        z, tangent, converged = self._newton(guesses, normals, floor, 6)
        before = z[np.arange(len(z)) - 1], tangent[np.arange(len(z)) - 1]
        before[0][firsts], before[1][firsts] = origins, headings
        free = self.problem.free
        fits, onward = judged_step(before, (z, tangent), self.weights, free, self.longest)
        points, fits, leaps = Point(z, tangent, z[:, :0]), fits & converged, []
        for at, count in zip(firsts.tolist(), counts, strict=True):
            if kept := leading(fits[at : at + count]):
                leaps.append(Leap(points.at(slice(at, at + kept)), onward[at + kept - 1]))
            else:
                leaps.append(Leap(None, 0.4 * reaches[at]))
        return leaps

    def _leap(self, start: Point, step: float, far: bool) -> Leap:
        """One that is `far` follows a scout, if that gets anywhere."""
        route = self._scouted([start], step)[0] if far else None
        if not (route and (leap := self._leaps([start], [route])[0]).points):
            reach = np.minimum(step * 1.3 ** np.arange(8), self.longest).cumsum()
            (leap,) = self._leaps([start], [self._straight(start, reach)])
        found = leap.points
        return Leap(found and found._replace(seen=self.problem.observe(found.z)), leap.step)

    def openings(self, guesses: np.ndarray, normal: np.ndarray) -> list[Opening | None]:
        """Of the curve through each guess, all in the same batches; None if it is lost."""
        z, tangent, found = self._newton(guesses, normal, 0.0, 14)
        points, steps = Point(z, tangent, z[:, :0]), np.broadcast_to(self.longest, len(z))
        solved = np.flatnonzero(found).tolist()
        starts = {
            (at, way): start
            for at in solved
            for way, start in enumerate((points.at(at), points.at(at).reversed()))
            if self._room(start).min() > 1e-11
        }
        # A branch along a line seldom bends far from its tangent, and needs no scout.
        scouted: Sequence[Route | None]
        scouted, count = [None] * len(starts), 64
        if self.problem.free > 1:
            scouted, count = self._scouted([*starts.values()], self.longest), 8
        routes = [
            route or self._straight(start, steps[at] * np.arange(1, count + 1))
            for ((at, _), start), route in zip(starts.items(), scouted, strict=True)
        ]
        leaps: dict[tuple[int, int], Leap] = {}
        if routes:
            owners = np.repeat([at for at, _ in starts], [len(route.z) for route in routes])
            taken = self._for_rows(owners)._leaps([*starts.values()], routes)
            leaps = dict(zip(starts, taken, strict=True))
        runs = {(at, 2): points.at(slice(at, at + 1)) for at in solved}
        runs |= {key: leap.points for key, leap in leaps.items() if leap.points}
        runs = self._observed(runs) if runs else runs
        leaps = {key: Leap(runs.get(key), leap.step) for key, leap in leaps.items()}
        return [
            Opening(runs[at, 2].at(0), leaps.get((at, 0)), leaps.get((at, 1)))
            if found[at]
            else None
            for at in range(len(z))
        ]

    def _observed(self, runs: dict[tuple[int, int], Point]) -> dict[tuple[int, int], Point]:
        """In one batch. Each key begins with the row that its run started from."""
        counts = [len(run.z) for run in runs.values()]
        problem = self._for_rows(np.repeat([at for at, _ in runs], counts)).problem
        seen = problem.observe(np.concatenate([run.z for run in runs.values()]))
        return {
            key: Point(run.z, run.tangent, seen[end - len(run.z) : end])
            for (key, run), end in zip(runs.items(), accumulate(counts), strict=True)
        }

    def ray(self, start: Point, first: Leap | None = None) -> Path:
        """Follow the curve one way, to the box's edge, its start, or the first point not kept."""
        points, step, far = start.at(None), self.longest, True
        while (room := self._room(last := points.at(-1)).min()) > 1e-11:
            (more, step), first = first or self._leap(last, step, far), None
            # Where steps are hard, a scout is often wasted.
            far = more is not None and (len(more.z) > 2 or not far)
            if not more:
                # The edge itself is often degenerate, as a rate of zero is.
                if room < 1e-4:
                    break
                if not step > self.least_step * self.longest:
                    return Path(points, False, [last.z])
                continue
            points = stack(points, more)
            dropped = np.flatnonzero(~self.problem.keep(points)[1:])
            if len(dropped):
                points = points.at(slice(dropped[0] + 2))
            turned = (points.tangent @ (self.weights**2 * start.tangent)).min() < 0.5
            if (
                turned
                and (again := self.segment_with(points.at(slice(2, None)), start.z)) is not None
            ):
                return Path(stack(points.at(slice(again + 3)), start), True, [])
            if len(dropped) or len(points.z) > self.most_points:
                return Path(points, False, [] if len(dropped) else [points.z[-1]])
        return Path(points, False, [])

    def curve(self, start: Point, ahead: Leap | None = None, back: Leap | None = None) -> Path:
        """Follow the curve both ways. The first leap each way may have been taken already."""
        forward = self.ray(start, ahead)
        if forward.closed:
            return forward
        backward = self.ray(start.reversed(), back)
        if len(backward.points.z) == 1:
            return forward._replace(unfinished=backward.unfinished + forward.unfinished)
        behind = backward.points.reversed().at(slice(None, 0, -1))
        return Path(stack(behind, forward.points), False, backward.unfinished + forward.unfinished)

    def curve_through(self, guess: np.ndarray, normal: np.ndarray) -> Path:
        if not (opening := self.openings(guess[None], normal)[0]):
            raise Lost
        return self.curve(*opening)


def sign_changes(values: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Each i such that the sign changes from values[i] to values[i + 1], by more than noise."""
    before, after = values[:-1], values[1:]
    finite = np.isfinite(before + after)
    return np.flatnonzero(((before > 0) != (after > 0)) & finite & (abs(after - before) > noise))
