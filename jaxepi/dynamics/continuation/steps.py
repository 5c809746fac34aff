"""The geometry of a step along a curve: where it is guessed to end, and whether it is accepted.

The last `free` entries of z are positions in the unit box. Length is measured by `weights`, which
are zero for every entry that has units.
"""

from typing import Any, NamedTuple

import numpy as np

TURN = 0.12  # In radians, from one point to the next. A step may take 2.5 times that.
_REACHES = 1.4 ** np.arange(14)  # Of a scout's guesses, as multiples of the first.
_GROWTH = 0.4  # The most that the logarithm of an entry with units is planned to change in a step.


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
    aim: float = TURN,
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


class Route(NamedTuple):
    """Guesses of points, each to be corrected in the plane of its normal."""

    z: np.ndarray
    normals: np.ndarray
    reach: np.ndarray  # How far each is from the start.


def along_tangent(
    z: np.ndarray, tangent: np.ndarray, reach: np.ndarray, weights: np.ndarray, free: int
) -> Route:
    """Guesses at each `reach`, cut short by one on the box's edge."""
    room = room_ahead(z, tangent, free)
    if lands := (nearest := room.min()) <= reach[-1]:
        reach = np.concatenate([reach[reach < nearest - 0.2 * reach[0]], [nearest]])
    normals = (weights**2 * tangent)[None].repeat(len(reach), axis=0)
    if lands:
        normals[-1] = np.sign(tangent) * (np.arange(-len(z), 0) == room.argmin() - free)
    return Route(extrapolated(z, tangent, reach[:, None], reach[0], weights), normals, reach)


def through_knots(z: np.ndarray, tangent: np.ndarray, weights: np.ndarray, longest: float) -> Route:
    """Hermite's interpolation of rough points, in steps that `judged_step` should accept.

    It leaves out the first, and ends on the last.
    """
    chords, turns = (length(part[1:] - part[:-1], weights) for part in (z, tangent))
    # Entries with units are interpolated in logarithms, unless they come close to zero.
    powers = tangent / z
    changes = np.log(z[1:] / z[:-1])
    in_logs = (weights == 0) & (abs(powers[1:] - powers[:-1]) * chords[:, None] < 2)
    in_logs &= np.isfinite(changes)
    growths = np.where(in_logs, abs(changes), 0.0).max(axis=1)
    steps = np.maximum(np.maximum(chords / longest, turns / TURN), growths / _GROWTH)
    marks = np.concatenate([[0.0], steps.cumsum()])
    count = int(marks[-1]) + 1
    places = np.interp(np.arange(1, count + 1) * (marks[-1] / count), marks, np.arange(len(z)))
    at = np.minimum(places.astype(int), len(z) - 2)
    s, logs, span = (places - at)[:, None], in_logs[at], chords[at, None]
    first, second = (np.where(logs, powers[end], tangent[end]) for end in (at, at + 1))
    change = hermite(np.where(logs, changes[at], z[at + 1] - z[at]), first, second, span, s)
    normals = weights**2 * ((1 - s) * tangent[at] + s * tangent[at + 1])
    reach = chords.cumsum()[at] - ((1 - s) * span)[:, 0]
    return Route(np.where(logs, z[at] * np.exp(change), z[at] + change), normals, reach)


def hermite(
    chord: np.ndarray, first: np.ndarray, second: np.ndarray, span: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """The change over a `share` of a segment of length `span`, with these tangents at its ends."""
    s, rest = share, 1 - share
    return s * (s * (3 - 2 * s) * chord + rest * span * (rest * first - s * second))


def leading(flags: np.ndarray) -> int:
    """How many are true before the first that is not."""
    return len(flags) if flags.all() else int(flags.argmin())


class Scout:
    """Follows a curve roughly and in long strides, so that all its points can be guessed at once.

    It need not be right: each guess is corrected and judged as any other is.
    """

    def __init__(
        self, z: np.ndarray, tangent: np.ndarray, step: float, weights: np.ndarray, free: int
    ) -> None:
        self.z, self.tangent, self.step, self.weights, self.free = z, tangent, step, weights, free
        self.done = self._refused = False
        self._knots, self._turned = [(z[None], tangent[None])], 0.0
        self._edge: np.ndarray | None = None

    def ahead(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Guesses at many distances, their normals, and the least size of each entry."""
        reach = self.step * _REACHES[self.step * _REACHES < 1]
        self._tried = along_tangent(self.z, self.tangent, reach, self.weights, self.free)
        z, normals, reach = self._tried
        return z, normals, abs(reach[0] * self.tangent)[None].repeat(len(z), axis=0)

    def advance(
        self, z: np.ndarray, tangents: np.ndarray, last: np.ndarray, sizes: np.ndarray
    ) -> None:
        """Go on as far as the guesses came near the curve, to judge by Newton's `last` step."""
        weights, free, reach = self.weights, self.free, self._tried.reach
        turns = length(tangents - np.concatenate([[self.tangent], tangents[:-1]]), weights)
        good = (length(last, weights) <= 0.1 * reach) & (abs(last) <= 0.3 * sizes).all(axis=1)
        good &= (turns < 0.5) & (abs(z[:, -free:] - 0.5) <= 0.5 + 1e-9).all(axis=1)
        if not (kept := leading(good)):
            self.step, self.done, self._refused = reach[0] / 16, self._refused, True
            return
        # The curve may end where it fades out at one place, or where an entry turns negative.
        goes_on = abs(tangents[:, -free:]).max(axis=1) > 1e-8
        goes_on &= (self.z * z >= 0)[:, weights == 0].all(axis=1)
        kept = min(kept, leading(goes_on) + 1)
        self._knots.append((z[:kept], tangents[:kept]))
        self.z, self.tangent, self._refused = z[kept - 1], tangents[kept - 1], False
        self.step = max(reach[kept - 1] / 6, self.step / 4)
        self._turned += turns[:kept].sum()
        if room_ahead(self.z, self.tangent, free).min() < 1e-11:
            self._edge = self._tried.normals[kept - 1]
        self.done = self._edge is not None or not goes_on[kept - 1] or self._turned > 7

    def route(self, longest: float) -> Route | None:
        if len(self._knots) == 1:
            return None
        z, tangent = map(np.concatenate, zip(*self._knots, strict=True))
        route = through_knots(z, tangent, self.weights, longest)
        if self._edge is not None:
            route.normals[-1] = self._edge
        return route
