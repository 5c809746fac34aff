"""Finding the best optimum from many starts, and the normal approximation there."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ConvergenceError
from jaxepi.inference.checks.particles import Assessment
from jaxepi.inference.estimators.lbfgs import climb, evaluate, shortfall, whitening
from jaxepi.inference.estimators.slopes import Point
from jaxepi.inference.filters.filter import Filter
from jaxepi.inference.log_likelihood import threshold_limit
from jaxepi.inference.observations.patterns import count_waves
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.solve.arithmetic.thresholds import threshold_notices
from jaxepi.support.threads import map_threads

STARTS = 16
SEARCH_TOLERANCE, FINAL_TOLERANCE = 1e-7, 1e-10
# A direction along which the standard deviation exceeds this many units has no optimum.
_FLAT_SD = 10.0
# Optima further below the best than this hold no posterior mass, and are not rivals.
RIVAL_GAP = 10.0
# A filter has a minor optimum for each value that it could take for an outlier.
_FILTER_GAP = 4.0


class Mode(NamedTuple):
    point: Point
    rivals: list[Point]
    # z = point.z + root·(unit normal) along the curved directions. The columns of `flat` are the
    # other directions, and the coordinates that move along them are `unbounded`.
    root: np.ndarray
    flat: np.ndarray
    unbounded: np.ndarray
    converged: bool
    assessment: Assessment | None = None  # Of a particle filter, at the point.


def draw_starts(problem: Problem, count: int, rng: np.random.Generator, wide: bool) -> np.ndarray:
    """The prior's median, then a Latin hypercube over the prior, its last part stretched."""
    quantiles = problem.quantiles
    median, size = np.median(quantiles, axis=0), len(quantiles)
    ranks = np.stack([rng.permutation(count) for _ in median], axis=1) + rng.random(
        (count, len(median))
    )
    offsets = np.take_along_axis(quantiles, (ranks / count * size).astype(int), axis=0) - median
    if (joint := problem.prior.correlated).any():
        offsets[:, joint] = (problem.prior.draws[rng.integers(size, size=count)] - median)[:, joint]
    offsets[0] = 0
    # The likelihood alone knows nothing of a tight prior, so its search must not stay inside one.
    stretch = np.maximum(1.5, 2 * problem.unit / problem.prior_sd) if wide else 1.5
    offsets[-(count // (2 if wide else 4)) or count :] *= stretch
    return median + offsets


def growing_windows(target: Target) -> list[float]:
    """The ends of a growing window, for a series with many waves; otherwise none."""
    channels = [each for each in target.likelihood.channels if each.seen.sum() >= 40]
    # A filter starts afresh from each value, so it cannot fall out of phase.
    if not channels or isinstance(target.likelihood, Filter):
        return []
    waves, channel = max(
        ((count_waves(np.asarray(c.values[c.seen])), c) for c in channels), key=lambda x: x[0]
    )
    days = channel.known_at[channel.seen]
    if waves < 3 or days[-1] - days[0] < 180:
        return []
    shares = np.geomspace(max(0.7 / waves, 12 / len(days)), 1, 2 + int(np.log(waves) / np.log(1.4)))
    return [float(days[int(share * len(days))]) for share in shares[:-1]]


def _usable(problem: Problem, target: Target, z: np.ndarray) -> np.ndarray:
    """`z`, moved towards the prior's median until the model can be solved there."""
    median = np.median(problem.quantiles, axis=0)
    for _ in range(5):
        if np.isfinite(evaluate(target, z).value):
            break
        z = (z + median) / 2
    return z


def _grow(
    problem: Problem, target: Target, windows: list[float], starts: np.ndarray, keep: int
) -> list[np.ndarray]:
    """Fit ever longer stretches, so that each fit starts in phase with the waves it adds.

    The prior stays on, as a short stretch determines little. Weaker starts drop out on the way.
    """
    survivors = list(starts)
    for day in windows:
        stretch = target.with_prior(True).until(day)
        points = map_threads(
            lambda z, t=stretch: climb(problem, t, _usable(problem, t, z), rounds=8), survivors
        )
        points = _distinct(problem, sorted(points, key=lambda point: point.value))
        survivors = [point.z for point in points[: max(keep, len(survivors) * 2 // 3)]]
    return survivors


def _distinct(problem: Problem, points: list[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in points:
        if all(np.abs((point.z - other.z) / problem.unit).max() > 0.02 for other in kept):
            kept.append(point)
    return kept


def search(
    problem: Problem,
    target: Target,
    starts: int,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
    advance: Callable[[int], None] = lambda _: None,
) -> list[Point]:
    """The distinct optima reached from `starts` starts and from `known`, best first."""
    target, wide = target.at_tolerance(SEARCH_TOLERANCE), not target.prior_weight
    origins = list(draw_starts(problem, starts, rng, wide)) if starts else []
    if windows := growing_windows(target) if starts else []:
        many = draw_starts(problem, 4 * starts, rng, False)
        origins = (
            _grow(problem, target, windows, many, max(starts // 2, 1)) + origins[: starts // 4]
        )

    def run(index: int, z: np.ndarray) -> Point:
        z = _usable(problem, target, z)
        if wide and index % 2 == 0 and not windows:
            z = climb(problem, target.with_prior(True), z, rounds=2).z
        point = climb(problem, target, z, rounds=6)
        advance(1)
        return point

    points = map_threads(run, range(len(origins)), origins)
    if known is not None:
        points.append(climb(problem, target, known))
    points = sorted((p for p in points if np.isfinite(p.value)), key=lambda point: point.value)
    if not points:
        sliding = threshold_notices(problem.model, problem.typical, threshold_limit(problem.model))
        raise ConvergenceError(
            "The model could not be solved at any start. Check that rates are per day, and that "
            "the priors hold sensible values."
            + " With drift, no rate may pass about 80 a day, and no state may fall below zero."
            * bool(problem.model.drift)
            + "".join(f" {each.message}" for each in sliding)
        )
    leaders = [
        p for i, p in enumerate(points) if i < 3 or p.value < points[0].value + 3 * RIVAL_GAP
    ]
    points = map_threads(lambda point: climb(problem, target, point.z), _distinct(problem, leaders))
    return _distinct(problem, sorted(points, key=lambda point: point.value))


def _curvature(problem: Problem, target: Target, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's eigenvalues and directions, in units, by differencing exact gradients."""
    basis, step = whitening(problem, target, point, floor=1.0), 3e-3
    moves = [sign * step * column for column in basis.T for sign in (1, -1)]
    gradients = np.array(map_threads(lambda move: evaluate(target, point.z + move).gradient, moves))
    whitened = (gradients[::2] - gradients[1::2]) @ basis / (2 * step)
    if not np.isfinite(whitened).all():
        whitened = np.eye(len(basis))  # A failed neighbour: fall back on the Fisher information.
    back = np.linalg.inv(basis) * problem.unit
    return np.linalg.eigh(back.T @ (whitened + whitened.T) / 2 @ back)


def _is_rival(problem: Problem, target: Target, point: Point, better: list[Point]) -> bool:
    """Whether `point` is an optimum apart from the better ones, not a spot on the same ridge."""
    gap = _FILTER_GAP if problem.model.drift else RIVAL_GAP
    if point.value > better[0].value + gap or shortfall(problem, target, point) > 0.01:
        return False
    for other in better:
        held = int(np.abs((point.z - other.z) / problem.unit).argmax())
        # A ridge may bend, so the barrier is sought with the other coordinates optimised.
        z, barrier = other.z, -np.inf
        for share in np.linspace(0, 1, 10)[1:-1]:
            z = np.where(np.arange(len(z)) == held, other.z + share * (point.z - other.z), z)
            crest = climb(problem, target, z, rounds=4, held=held)
            z, barrier = crest.z, max(barrier, crest.value)
        if barrier < point.value + 0.05:
            return False
    return True


def rivals_among(problem: Problem, target: Target, points: list[Point]) -> list[Point]:
    """Of points that are best first, those that are optima apart from the first."""
    optima = points[:1]
    for other in _distinct(problem, points)[1:6]:
        if _is_rival(problem, target.at_tolerance(SEARCH_TOLERANCE), other, optima):
            optima.append(other)
    return optima[1:]


def settle(problem: Problem, target: Target, points: list[Point]) -> Mode:
    """Polish the best point by Newton's method, and sort its true rivals from the rest."""
    # The filter's steps change smoothly with the parameters, so its curvature needs no finer ones.
    fine = target.at_tolerance(SEARCH_TOLERANCE if problem.model.drift else FINAL_TOLERANCE)
    if not np.isfinite(evaluate(fine, points[0].z).value):
        fine = target.at_tolerance(SEARCH_TOLERANCE)
    point = climb(problem, fine, points[0].z, rounds=40)
    for _ in range(4):
        sizes, directions = _curvature(problem, fine, point)
        curved = sizes > _FLAT_SD**-2
        root = problem.unit[:, None] * directions[:, curved] / np.sqrt(sizes[curved])
        pull = root.T @ point.gradient
        if pull @ pull < 1e-11:
            break
        polished = evaluate(fine, point.z - root @ pull, inform=True)
        if not polished.value < point.value + 1e-6:
            break
        point = polished
    unbounded = np.linalg.norm(directions[:, ~curved], axis=1) > 0.02
    drift = np.abs(directions[:, ~curved].T @ (point.gradient * problem.unit)).max(initial=0)
    converged = bool(pull @ pull < 0.01 and drift < 0.05 and sizes[0] > -0.1)
    return Mode(
        point,
        rivals_among(problem, target, points),
        root,
        problem.unit[:, None] * directions[:, ~curved],
        unbounded,
        converged,
    )
