"""Pseudo-arclength continuation (Keller, 1977) of any curve F(z) = 0 through the unit box.

The last `free` entries of z are positions in the box. Length is measured by the problem's
`weights`, which are zero for every entry that has units.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.optimize import brentq

from jaxepi.dynamics.newton import newton, relative_residual, solve

_CHUNK = 96
_RUNNING, _AT_EDGE, _STALLED = 0, 1, 2


class Problem(Protocol):
    """Hashable, since it keys compiled code."""

    @property
    def free(self) -> int: ...
    @property
    def weights(self) -> np.ndarray: ...
    @property
    def observed(self) -> int: ...
    def linearise(self, z: Array, setting: Any) -> tuple[Array, Array]: ...
    def magnitude(self, z: Array) -> Array: ...
    def observe(self, z: Array, jacobian: Array, setting: Any) -> Array: ...


class Point(NamedTuple):
    """A point of a curve, with what the problem observed there; or many, along a first axis."""

    z: np.ndarray
    tangent: np.ndarray
    seen: np.ndarray
    residual: np.ndarray

    def at(self, index: Any) -> "Point":
        return Point(*(column[index] for column in self))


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


@functools.partial(jax.jit, static_argnums=0)
def _walk(problem: Problem, setting: Any, inputs: Array) -> Array:
    """Correct a guess within the plane of a normal, then step on. Row 0 holds the outcome."""
    guess, first_normal, first_floor = inputs[:-3].reshape(3, -1)
    first_step, longest, limit = inputs[-3:]
    size, weights = len(guess), problem.weights
    in_box = np.arange(size) >= size - problem.free

    def length(vector: Array) -> Array:
        return jnp.linalg.norm(weights * vector)

    def advance(state: tuple) -> tuple:
        z, tangent, step, count, _, rows = state
        first = count == 0
        heading = in_box & (jnp.abs(tangent) > 1e-9)
        room = jnp.where(heading, ((tangent > 0) - z) / tangent, jnp.inf)
        lands = room.min() <= step
        taken = jnp.minimum(step, room.min())
        edge = jnp.sign(tangent) * (np.arange(size) == room.argmin())
        normal = jnp.where(first, first_normal, jnp.where(lands, edge, weights**2 * tangent))
        predicted, floor = z + taken * tangent, jnp.where(first, first_floor, abs(taken * tangent))

        def update(value: Array, jacobian: Array, magnitude: Array) -> tuple[Array, Array]:
            columns = jnp.stack([jnp.append(-value, 0.0), np.eye(size)[-1]], axis=1)
            both = solve(jnp.vstack([jacobian, normal]), columns, magnitude)
            return both[:, 0], both[:, 1]

        root = newton(
            lambda z: problem.linearise(z, setting),
            predicted,
            lambda z: problem.magnitude(z) + floor,
            update=update,
            equations=size - 1,
            iterations=jnp.where(first, 14, 7),
            tolerance=1e-8,
        )
        new, magnitude = root.x, problem.magnitude(root.x)
        direction = root.tangent / length(root.tangent)
        turn = length(direction - tangent)
        # A correction as long as the step may have jumped to another curve.
        near = (length(new - predicted) <= 0.3 * taken + 1e-9) & jnp.all(
            abs(new - predicted) <= 0.5 * floor + 0.1 * magnitude + 1e-300
        )
        inside = jnp.all(~in_box | (abs(new - 0.5) <= 0.5 + 1e-9))
        accepted = root.converged & (first | (near & inside & (turn < 0.3)))
        seen = problem.observe(new, root.jacobian, setting)
        residual = relative_residual(root.value, root.jacobian, magnitude)
        row = jnp.concatenate([new, direction, seen, residual[None]])
        easy = (turn < 0.12) & (root.iterations <= 4)
        grown = jnp.where(first, step, jnp.minimum(jnp.where(easy, 1.8, 1.0) * step, longest))
        step = jnp.where(accepted, grown, 0.4 * taken)
        leaving = jnp.any(in_box & (abs(direction) > 1e-9) & (abs((direction > 0) - new) < 1e-11))
        stalled = ~accepted & (first | ~(step > 1e-7 * longest))
        status = jnp.where(accepted & leaving, _AT_EDGE, jnp.where(stalled, _STALLED, _RUNNING))
        z, tangent = jnp.where(accepted, new, z), jnp.where(accepted, direction, tangent)
        return z, tangent, step, count + accepted, status, rows.at[count + 1].set(row)

    rows = jnp.zeros((_CHUNK + 1, 2 * size + problem.observed + 1))
    _, _, step, count, status, rows = lax.while_loop(
        lambda state: (state[3] < limit) & (state[4] == _RUNNING),
        advance,
        (guess, jnp.zeros(size), first_step, jnp.array(0), jnp.array(_RUNNING), rows),
    )
    return rows.at[0, :3].set(jnp.array([count, status, step]))


class Tracer:
    """Follows the curves of a problem, and finds points on them."""

    def __init__(self, problem: Problem, setting: Any, longest: float = 0.02) -> None:
        self.problem, self.setting, self.longest = problem, setting, longest
        self.weights = problem.weights

    def _run(self, guess: Any, normal: Any, floor: Any, step: float, limit: int) -> tuple:
        inputs = np.concatenate([guess, normal, floor, [step, self.longest, limit]])
        rows, size = np.asarray(_walk(self.problem, self.setting, inputs)), len(guess)
        count, status, step = rows[0, :3]
        if not count:
            raise Lost
        rows = rows[1 : int(count) + 1]
        points = Point(
            rows[:, :size], rows[:, size : 2 * size], rows[:, 2 * size : -1], rows[:, -1]
        )
        return points, status, step

    def axis(self, index: int) -> np.ndarray:
        return np.eye(1, len(self.weights), index % len(self.weights))[0]

    def correct(self, guess: np.ndarray, normal: np.ndarray, floor: Any = None) -> Point:
        """The point of the curve in the plane through `guess`, with its tangent along `normal`."""
        return self._run(guess, normal, 0 * guess if floor is None else floor, 0.0, 1)[0].at(0)

    def distance(self, a: np.ndarray, b: np.ndarray) -> Any:
        return np.linalg.norm(self.weights * (a - b), axis=-1)

    def _interpolate(self, a: Point, b: Point, s: float) -> np.ndarray:
        bend = self.distance(a.z, b.z) * ((1 - s) * a.tangent - s * b.tangent)
        return a.z + s * s * (3 - 2 * s) * (b.z - a.z) + s * (1 - s) * bend

    def between(self, a: Point, b: Point, s: float) -> Point:
        """The point a share s of the way from a to its neighbour b."""
        normal = self.weights**2 * (a.tangent + b.tangent)
        return self.correct(self._interpolate(a, b, s), normal, np.abs(b.z - a.z))

    def locate(self, a: Point, b: Point, test: Callable[[Point], Any]) -> Point:
        """Where `test` changes sign between a and b."""
        known = {0.0: a, 1.0: b}

        def value(s: float) -> float:
            if s not in known:
                known[s] = self.between(a, b, s)
            if not np.isfinite(result := float(test(known[s]))):
                raise Lost
            return result

        return known[brentq(value, 0.0, 1.0, xtol=1e-11, disp=False)]

    def last_where(self, a: Point, b: Point, holds: Callable[[Point], Any]) -> Point:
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

    def segment_with(self, points: Point, z: np.ndarray, slack: float = 0.01) -> int | None:
        """The first segment of a run of points that passes through z."""
        starts, chords = points.z[:-1], np.diff(points.z, axis=0)
        squares = ((self.weights * chords) ** 2).sum(axis=1) + 1e-300
        share = (self.weights**2 * chords * (z - starts)).sum(axis=1) / squares
        aside = self.distance(starts + share[:, None] * chords, z)
        for index in np.flatnonzero((abs(share - 0.5) < 0.501) & (aside**2 < 0.01 * squares)):
            near = self._interpolate(points.at(index), points.at(index + 1), share[index])
            allowed = slack * (np.abs(chords[index]) + (self.weights == 0) * np.abs(z))
            allowed += (
                slack * np.sqrt(squares[index]) / np.where(self.weights, self.weights, np.inf)
            )
            if (np.abs(near - z) <= allowed + 1e-14 * np.abs(z).max() * (z == 0)).all():
                return int(index)
        return None

    def ray(
        self,
        start: np.ndarray,
        normal: np.ndarray,
        keep: Callable[[Point], np.ndarray],
        *,
        chunk: int = _CHUNK,
        most: int = 4000,
        step: float | None = None,
    ) -> Path:
        """Follow the curve one way, to the box's edge, its start, or the first point not kept."""
        points, status, step = self._run(start, normal, 0 * start, step or self.longest, chunk)
        while True:
            dropped = np.flatnonzero(~keep(points)[1:])
            if len(dropped):
                points = points.at(slice(dropped[0] + 2))
            if (again := self.segment_with(points.at(slice(2, None)), points.z[0])) is not None:
                return Path(stack(points.at(slice(again + 3)), points.at(0)), True, [])
            if len(dropped) or status == _AT_EDGE:
                return Path(points, False, [])
            if status == _STALLED or len(points.z) >= most:
                return Path(points, False, [points.z[-1]])
            z, tangent = points.z[-1], points.tangent[-1]
            try:
                more, status, step = self._run(z, self.weights**2 * tangent, 0 * z, step, chunk)
            except Lost:
                return Path(points, False, [z])
            points = stack(points, more.at(slice(1, None)))

    def curve(
        self,
        start: np.ndarray,
        normal: np.ndarray,
        keep: Callable[[Point], np.ndarray],
        **options: Any,
    ) -> Path:
        """Follow the curve both ways."""
        forward = self.ray(start, normal, keep, **options)
        first, free = forward.points.at(0), self.problem.free
        heading = first.tangent[-free:]
        from_edge = (abs(heading) > 1e-9) & (abs((heading < 0) - first.z[-free:]) < 1e-11)
        if forward.closed or from_edge.any():
            return forward
        backward = self.ray(start, -normal, keep, **options)
        behind = backward.points._replace(tangent=-backward.points.tangent).at(slice(None, 0, -1))
        return Path(stack(behind, forward.points), False, backward.unfinished + forward.unfinished)


def sign_changes(values: np.ndarray, noise: float = 0.0) -> np.ndarray:
    """Each i such that the sign changes from values[i] to values[i + 1], by more than noise."""
    before, after = values[:-1], values[1:]
    finite = np.isfinite(before + after)
    return np.flatnonzero(((before > 0) != (after > 0)) & finite & (abs(after - before) > noise))
