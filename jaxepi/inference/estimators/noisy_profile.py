"""Profiles of a noisy log density, whose intervals allow for the noise.

After the Monte Carlo adjusted profile of Ionides, Breto, Park, Smith & King, J. R. Soc. Interface
14:20170126 (2017): a smooth curve, and a deeper cut the less sure it is. Here the curves are those
of one `Metamodel`, so each run serves them all. Each round puts its runs about where they are cut.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ConvergenceError
from jaxepi.inference.estimators.metamodel import Frame, Metamodel

DROP_95 = 1.920729410347062  # Half the 95% point of chi-squared with one degree of freedom.
# A side ends when it has fallen this far beyond its cut, or this many units away.
_DEPTH, _REACH, _MOST_POINTS = 2.0, 6.0, 40
# Noise hides any curvature that would leave a larger sd than this, in units.
FLAT_SD = 3.0
# Of the fall to an end: the sd that is sought, the most that will do, and where nothing is known.
_PRECISE, _SURE, _UNKNOWN = 0.25, 0.8, 1.5
ROUNDS, _LEAST_ROUNDS, _MOST_RUNS = 9, 4, 2500


class Curve(NamedTuple):
    """The profile of one coordinate. An open end is infinite."""

    z: np.ndarray
    heights: np.ndarray  # The `smooth` ones, plus the mean residual of the runs that are nearest.
    smooth: np.ndarray
    ends: np.ndarray
    drop: float
    sure: np.ndarray  # Whether each end has settled.


class Profiles(NamedTuple):
    top: np.ndarray
    curvature: np.ndarray
    curves: list[Curve]
    runs: int


class _Side(NamedTuple):
    """Points of a profile from the top outwards, with the variance of each one's fall."""

    coordinate: int
    z: np.ndarray
    heights: np.ndarray
    doubts: np.ndarray
    whole: bool  # Whether it went as far as any does.

    def cut(self, level: float) -> tuple[np.ndarray, float, bool]:
        """Where it last falls to `level`, or else stops; the doubt there; and whether it fell."""
        last = np.flatnonzero(np.r_[True, self.heights[1:] > level])[-1]
        if last == len(self.z) - 1:
            return self.z[-1], self.doubts[-1], False
        # The root of the fall is nearly straight.
        falls = np.sqrt(np.maximum(self.heights.max() - np.r_[self.heights[last:][:2], level], 0))
        share = (falls[2] - falls[0]) / max(falls[1] - falls[0], 1e-12)
        weights = np.array([1 - share, share])
        return weights @ self.z[last:][:2], weights @ self.doubts[last:][:2], True


def _covariances(surface: Metamodel, z: np.ndarray, most: float) -> np.ndarray:
    """Roots of those that the curvature at each point gives, with no sd over `most` units."""
    back = np.linalg.inv(surface.root)
    sizes, axes = np.linalg.eigh(back @ surface.curvature(z) @ back.T)
    roots = surface.root @ axes * np.sqrt(np.maximum(np.abs(sizes), 0.1))[:, None]
    metric = roots @ roots.mT + np.diag((most * surface.frame.unit) ** -2)
    return np.linalg.cholesky(np.linalg.inv(metric))


def _within(steps: np.ndarray, most: np.ndarray) -> np.ndarray:
    return steps / np.maximum(np.abs(steps / most).max(axis=1, keepdims=True), 1.0)


def _climbed(
    surface: Metamodel, z: np.ndarray, roots: np.ndarray, held: np.ndarray, steps: int
) -> np.ndarray:
    """Uphill, across the rows `held`. A slight pull to the origin keeps noise from leading far."""
    origin, scale = surface.frame.origin, FLAT_SD * surface.frame.unit

    def height(z: np.ndarray) -> np.ndarray:
        return surface(z) - (((z - origin) / scale) ** 2).sum(axis=1) / 2

    fixed = np.einsum("ni,nij->nj", held, roots)
    fixed /= np.maximum(np.linalg.norm(fixed, axis=1, keepdims=True), 1e-300)
    stride, level = np.ones((len(z), 1)), height(z)
    for _ in range(steps):
        slope = np.einsum("ni,nij->nj", surface.gradient(z) - (z - origin) / scale**2, roots)
        slope -= fixed * (fixed * slope).sum(axis=1, keepdims=True)
        slope *= stride / np.maximum(2 * np.linalg.norm(slope, axis=1, keepdims=True), 1.0)
        there = z + _within(np.einsum("nij,nj->ni", roots, slope), 0.1 * surface.frame.unit)
        better = (found := height(there)) > level
        z, level = np.where(better[:, None], there, z), np.maximum(found, level)
        stride = np.where(better[:, None], 1.0, stride / 3)
    return z


def _top(surface: Metamodel, z: np.ndarray) -> np.ndarray:
    """No further than the runs can vouch for."""
    here = z[None]
    for _ in range(8):
        there = _climbed(surface, here, _covariances(surface, here, FLAT_SD), 0 * here, 3)
        if (
            surface.doubt(there, z)[0]
            > (_UNKNOWN + (surface(there) - surface(z[None]))[0] / 2) ** 2
        ):
            break
        here = there
    return here[0]


def _sides(surface: Metamodel, top: np.ndarray, indices: Sequence[int]) -> list[_Side]:
    """Below and above each coordinate, all followed at once."""
    index, unit = np.repeat(indices, 2).astype(int), surface.frame.unit
    held = np.eye(len(top))[index] * np.resize([-1, 1], len(index))[:, None]
    rows = [[(top, surface(top[None])[0], 0.0)] for _ in index]
    going, whole, sds = np.arange(len(index)), np.zeros(len(index), bool), np.full(len(index), 0.4)
    while len(going):
        z, own = np.array([rows[at][-1][0] for at in going]), index[going]
        roots = _covariances(surface, z, FLAT_SD)
        along = np.einsum("nij,nkj,nk->ni", roots, roots, held[going])
        sd = np.sqrt((along * held[going]).sum(axis=1))
        step = _within(along / sd[:, None] * sds[going, None], 0.3 * unit)
        z = _climbed(surface, z + step, roots, held[going], 5)
        found = zip(going, own, z, surface(z), surface.doubt(z, top), strict=True)
        for at, coordinate, point, height, doubt in found:
            sds[at] = min(1.5 * sds[at], 2.0) if rows[at][-1][1] - height < 0.15 else 0.4
            rows[at].append((point, height, doubt))
            fallen = max(row[1] for row in rows[at]) - height > DROP_95 + doubt + _DEPTH
            whole[at] = fallen or abs(point - top)[coordinate] > _REACH * unit[coordinate]
        known = [rows[at][-1][2] < _UNKNOWN**2 and len(rows[at]) < _MOST_POINTS for at in going]
        going = going[~whole[going] & np.array(known)]
    return [
        _Side(int(own), np.array(z), np.array(heights), np.array(doubts), end)
        for own, end, row in zip(index, whole.tolist(), rows, strict=True)
        for z, heights, doubts in [zip(*row, strict=True)]
    ]


class _End(NamedTuple):
    z: np.ndarray
    doubt: float
    closed: bool
    drop: float


def _shortfall(surface: Metamodel, z: np.ndarray, held: int | None = None) -> float:
    """How far the true ridge is expected to lie above a point that seems to be on it."""
    free, (root,) = np.arange(len(z)) != held, _covariances(surface, z[None], 1.0)
    metric, steps = np.linalg.inv(root @ root.T)[np.ix_(free, free)], np.zeros((free.sum(), len(z)))
    steps[:, free] = np.linalg.inv(np.linalg.cholesky(metric)) / 2
    return float(surface.doubt(z + steps, z - steps).sum() / 2)


def _ends(surface: Metamodel, top: np.ndarray, sides: list[_Side]) -> list[_End]:
    found, own = [], _shortfall(surface, top)
    for pair in zip(sides[::2], sides[1::2], strict=True):
        peak = max((each.heights - np.sqrt(each.doubts)).max() for each in pair)
        # The root of the fall to an end varies with the data, and the noise adds to its variance.
        cuts = [cut for each in pair if (cut := each.cut(peak - DROP_95))[2]]
        more = [doubt + _shortfall(surface, z, pair[0].coordinate) - own for z, doubt, _ in cuts]
        drop = DROP_95 + max([0.0, *more])
        found += [_End(*each.cut(peak - drop), drop) for each in pair]
    return found


def _is_sure(side: _Side, end: _End, before: _End) -> bool:
    """Whether the last round's runs, which were made about `before`, have borne it out."""
    if not end.closed:
        return side.whole
    moved, reach = (abs(end.z - other)[side.coordinate] for other in (before.z, side.z[0]))
    return bool(end.doubt < _SURE**2 and moved < 0.25 * reach)


def _curve(surface: Metamodel, pair: list[_Side], ends: list[_End], sure: np.ndarray) -> Curve:
    (below, above), index = pair, pair[0].coordinate
    z = np.r_[below.z[:0:-1, index], above.z[:, index]]
    smooth, (residuals, weights) = np.r_[below.heights[:0:-1], above.heights], surface.residuals
    nearest = np.abs(surface.z[:, index, None] - z).argmin(axis=1)
    sums, totals = (np.bincount(nearest, x, len(z)) for x in (weights * residuals, weights))
    z, smooth, misses = z[totals > 0], smooth[totals > 0], sums[totals > 0] / totals[totals > 0]
    cuts = np.where([x.closed for x in ends], [x.z[index] for x in ends], [-np.inf, np.inf])
    return Curve(z, smooth + misses, smooth, cuts, ends[0].drop, sure)


def _through(frame: Frame, z: np.ndarray, heights: np.ndarray, settings: np.ndarray) -> Metamodel:
    """A run that failed, or fell over a cliff, says that the surface is low there and no more."""
    if not np.isfinite(heights).any():
        raise ConvergenceError(
            "The particle filter fails about the best point found. Check that no rate can be "
            "negative."
        )
    usual = 6 + len(frame.unit) / 2 + 3 * frame.noise
    peak = np.quantile(heights[np.isfinite(heights)], 0.95)
    beyond = np.clip(peak - usual - np.nan_to_num(heights, nan=-np.inf), 0.0, 3 * usual)
    heights = np.where(beyond > 0, peak - usual - beyond, heights)
    return Metamodel(frame, z, heights, beyond / 2, settings).tuned()


def profiles(
    heights_at: Callable[[np.ndarray], np.ndarray],
    frame: Frame,
    indices: Sequence[int],
    rng: np.random.Generator,
    advance: Callable[[int], None] = lambda _: None,
) -> Profiles:
    """The top near the frame's origin, and the profiles of the coordinates `indices`."""
    size, top = len(frame.unit), frame.origin
    pairs = min(12 + 2 * size + 2 * len(indices), _MOST_RUNS // (2 * ROUNDS))
    z, heights, settings = np.empty((0, size)), np.empty(0), np.zeros(6 + 2 * size)
    centres = np.repeat(top[None], pairs, axis=0)
    roots, ends = np.linalg.cholesky(np.linalg.inv(frame.metric))[None], list[_End]()
    for number in range(1, ROUNDS + 1):
        # Opposite points tell the slope apart from the height. Some are near, to show the height.
        offsets = rng.standard_normal((pairs, size, 1)) * rng.uniform(0.3, 1.2, (pairs, 1, 1))
        new = (centres + np.array([1, -1])[:, None, None] * (roots @ offsets)[..., 0]).reshape(
            -1, size
        )
        z, heights = np.vstack([z, new]), np.append(heights, heights_at(new))
        settings = (surface := _through(frame, z, heights, settings)).settings
        last, top = top, _top(surface, top)
        sides, before = _sides(surface, top, indices), ends
        ends = _ends(surface, top, sides)
        sure = list(map(_is_sure, sides, ends, before or ends))
        earlier, level = surface(np.array([last, top]))
        higher = [(x.heights - 2 * np.sqrt(x.doubts)).max() - level for x in sides]
        settled = bool(max([level - earlier, *higher]) < 0.3)
        # An open end needs no more runs. Another needs them by its doubt.
        needs = [
            x.doubt if x.closed else _SURE**2 * (not y) for x, y in zip(ends, sure, strict=True)
        ]
        advance(1)
        done = settled and all(sure) and max(needs, default=0.0) < _PRECISE**2
        if number == ROUNDS or (done and number >= _LEAST_ROUNDS):
            break
        shares = np.sqrt(np.clip(needs, 0.01, 1.0))
        shares = np.cumsum(np.r_[0.25 * shares.sum() + 1e-9, shares])
        chosen = np.searchsorted(shares, (np.arange(pairs) + rng.random()) / pairs * shares[-1])
        places = np.array([top, *(each.z for each in ends)])
        centres, roots = places[chosen], _covariances(surface, places, 0.7)[chosen]
    both = (slice(at, at + 2) for at in range(0, len(sides), 2))
    curves = [_curve(surface, sides[own], ends[own], np.array(sure[own]) & settled) for own in both]
    return Profiles(top, surface.curvature(top[None], 1.0)[0], curves, len(z))
