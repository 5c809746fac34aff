"""Pseudo-arclength continuation (Keller, 1977) of any curve F(z) = 0 through the unit box.

The last `free` entries of z are positions in the box. Length is measured by the problem's
`weights`, which are zero for every entry that has units. Many steps ahead are predicted and
corrected at once, and they are kept as far as each would have been accepted from the one before.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebroots, chebvander

from jaxepi.dynamics.equilibria.newton import solve_each

type Floats = float | np.ndarray

_CHEBYSHEV = (1 + chebpts1(10)) / 2
_INTERPOLATION = np.linalg.inv(chebvander(chebpts1(10), 9))
_TURN = 0.12  # In radians, from one point to the next. A step may take 2.5 times that.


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


class Lost(Exception):
    """The corrector did not converge."""


# The rules of a step hold for rows in NumPy, and with `xp` as jax.numpy for one point in JAX.
def length(vector: Any, weights: np.ndarray) -> Any:
    return ((vector * weights) ** 2).sum(axis=-1) ** 0.5


def magnitude(z: Any, weights: np.ndarray) -> Any:
    return abs(z) * (weights == 0) + (weights > 0)


def room_ahead(z: Any, tangent: Any, free: int, xp: Any = np) -> Any:
    """How far the tangent runs before each position leaves the box."""
    u, heading = z[-free:], tangent[-free:]
    return xp.where(abs(heading) > 1e-9, ((heading > 0) - u) / heading, np.inf)


def extrapolated(
    z: Any, tangent: Any, reach: Any, step: Any, weights: np.ndarray, xp: Any = np
) -> Any:
    """Entries with units follow powers of the parameters, unless a `step` may change their sign."""
    as_power = (weights == 0) & (abs(tangent) * step < 0.5 * abs(z))
    return xp.where(as_power, z * xp.exp(reach * tangent / z), z + reach * tangent)


def judged_step(
    before: tuple[Any, Any],
    after: tuple[Any, Any],
    weights: np.ndarray,
    free: int,
    longest: Any,
    aim: float = _TURN,
) -> tuple[Any, Any]:
    """Whether a step from one (z, tangent) to another stays on its curve, and the next's length."""
    (start, heading), (end, tangent) = before, after
    taken = ((end - start) * heading * weights**2).sum(axis=-1)
    stride, turn = taken[..., None] * heading, length(tangent - heading, weights)
    # A correction as long as the step may have jumped to another curve.
    miss = abs(end - start - stride)
    fits = (length(miss, weights) <= 0.3 * taken + 1e-9) & (taken < 1.5 * longest)
    fits &= (miss <= 0.5 * abs(stride) + 0.1 * magnitude(end, weights) + 1e-300).all(axis=-1)
    fits &= (turn < 2.5 * aim) & (abs(end[..., -free:] - 0.5) <= 0.5 + 1e-9).all(axis=-1)
    return fits, taken * (aim / (turn + 1e-9)).clip(max=2.0)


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

    def _newton(self, z: np.ndarray, normal: np.ndarray, floor: Floats, iterations: int) -> tuple:
        """Each row of z corrected within the plane of its normal; its tangent; and success."""
        count, size = z.shape
        matrix, columns = np.empty((count, size, size)), np.zeros((count, size, 2))
        matrix[:, -1], columns[:, -1, 1] = normal, 1.0
        # An unknown whose root is zero is measured against where it began.
        floor = floor + 1e-5 * magnitude(z, self.weights)
        for _ in range(iterations):
            columns[:, :-1, 0], matrix[:, :-1] = self.problem.linearise(z)
            sizes = magnitude(z, self.weights) + floor
            step, tangent = solve_each(matrix, columns, sizes).transpose(2, 0, 1)
            z = z - step
            if not (abs(step) > 1e-8 * sizes).any():
                break
        tangent = tangent / self.length(tangent)[:, None]
        return z, tangent, (abs(step) <= 1e-8 * sizes).all(axis=1)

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
        s = np.asarray(share)[..., None]
        bend = self.length(a.z - b.z)[..., None] * ((1 - s) * a.tangent - s * b.tangent)
        return a.z + s * s * (3 - 2 * s) * (b.z - a.z) + s * (1 - s) * bend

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
                near = self.between(a, b, root + np.array([-1e-9, 0.0, 1e-9]))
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

    def segment_with(self, points: Point, z: np.ndarray) -> int | None:
        """The first segment of a run of points that passes through z."""
        starts, chords = points.z[:-1], points.z[1:] - points.z[:-1]
        lengths = self.length(chords) + 1e-150
        share = (chords * (z - starts)) @ self.weights**2 / lengths**2
        aside = self.length(starts + share[:, None] * chords - z)
        for index in np.flatnonzero((abs(share - 0.5) < 0.501) & (aside < 0.1 * lengths)):
            near = self._interpolate(points.at(index), points.at(index + 1), share[index])
            spread = np.where(self.weights > 0, lengths[index] / (self.weights + 1e-300), abs(z))
            allowed = self.slack * (abs(chords[index]) + spread) + 1e-14 * abs(z).max() * (z == 0)
            if (abs(near - z) <= allowed).all():
                return int(index)
        return None

    def _room(self, point: Point) -> np.ndarray:
        return room_ahead(point.z, point.tangent, self.problem.free)

    def _leap(self, start: Point, step: float, count: int) -> tuple[Point | None, float]:
        """Up to `count` further points, and the step with which to go on."""
        z, tangent, room, free = start.z, start.tangent, self._room(start), self.problem.free
        reach = np.cumsum(np.minimum(step * 1.3 ** np.arange(count), self.longest))
        normals = np.tile(self.weights**2 * tangent, (count, 1))
        if room.min() <= reach[-1]:
            reach = np.append(reach[reach < room.min() - 0.2 * step], room.min())
            edge = np.sign(tangent) * self.axis(int(room.argmin()) - free)
            normals = np.vstack([normals[: len(reach) - 1], edge])
        guesses = extrapolated(z, tangent, reach[:, None], reach[0], self.weights)
        new, tangents, converged = self._newton(guesses, normals, abs(reach[0] * tangent), 6)
        before = np.vstack([z, new[:-1]]), np.vstack([tangent, tangents[:-1]])
        fits, onward = judged_step(before, (new, tangents), self.weights, free, self.longest)
        kept = int(np.append(converged & fits, False).argmin())
        if not kept:
            return None, 0.4 * reach[0]
        points = Point(new[:kept], tangents[:kept], self.problem.observe(new[:kept]))
        return points, onward[kept - 1]

    def ray(self, start: Point, known: Point | None = None) -> Path:
        """Follow the curve one way, to the box's edge, its start, or the first point not kept.

        `known` are its first points, if they have been found by other means.
        """
        points, step, count = start.at(None), self.longest, 64 // self.problem.free
        while (room := self._room(last := points.at(-1)).min()) > 1e-11:
            (more, step), known = (known, step) if known else self._leap(last, step, count), None
            count = min(64 // self.problem.free, 8 + (2 * len(more.z) if more else 0))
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
            if (again := self.segment_with(points.at(slice(2, None)), start.z)) is not None:
                return Path(stack(points.at(slice(again + 3)), start), True, [])
            if len(dropped) or len(points.z) > self.most_points:
                return Path(points, False, [] if len(dropped) else [points.z[-1]])
        return Path(points, False, [])

    def curve(self, start: Point, ahead: Point | None = None, back: Point | None = None) -> Path:
        """Follow the curve both ways."""
        forward = self.ray(start, ahead)
        if forward.closed:
            return forward
        backward = self.ray(start.reversed(), back)
        behind = backward.points.reversed().at(slice(None, 0, -1))
        return Path(stack(behind, forward.points), False, backward.unfinished + forward.unfinished)

    def curve_through(self, guess: np.ndarray, normal: np.ndarray) -> Path:
        return self.curve(self.correct(guess, normal))


def sign_changes(values: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Each i such that the sign changes from values[i] to values[i + 1], by more than noise."""
    before, after = values[:-1], values[1:]
    finite = np.isfinite(before + after)
    return np.flatnonzero(((before > 0) != (after > 0)) & finite & (abs(after - before) > noise))
