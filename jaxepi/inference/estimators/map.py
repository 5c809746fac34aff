"""The maximum a posteriori or the maximum likelihood, from many starts, and the curvature there."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import ConvergenceError, Notice
from jaxepi.inference.density.approximation import Approximation
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.noisy import Assessment
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.lbfgs import climb, evaluate, shortfall, whitening
from jaxepi.inference.estimators.noisy_profile import Curve
from jaxepi.support.threads import map_threads

STARTS = 16
SEARCH_TOLERANCE, FINAL_TOLERANCE = 1e-7, 1e-10
# A direction along which the standard deviation exceeds this many units has no optimum.
_FLAT_SD = 10.0
# Optima further below the best than this hold no posterior mass, and are not told of.
MINOR_GAP = 10.0
# A filter has a minor optimum for each value that it could take for an outlier.
_FILTER_GAP = 4.0
_ROUGHLY = 1e-3

# From a start to a point nearer its optimum.
type Climber = Callable[[LogDensity, np.ndarray], Point]


class Mode(NamedTuple):
    point: Point
    others: list[Point]  # Where other climbs ended; after `local_optima`, those that are apart.
    # z = point.z + root·(unit normal) along the curved directions. The columns of `flat` are the
    # other directions, and the coordinates that move along them are `unbounded`.
    root: np.ndarray
    flat: np.ndarray
    unbounded: np.ndarray
    converged: bool
    assessment: Assessment | None = None  # Of a noisy likelihood, at the point.
    notices: Sequence[Notice] = ()
    approximation: Approximation | None = None  # Of an approximate likelihood, at the point.
    refined: bool = False  # Whether it is the mode of `density.refined()`.
    curves: Sequence[Curve] = ()  # Of a noisy density, the profile of each coordinate, if sought.

    @property
    def is_trusted(self) -> bool:
        return self.approximation is None or self.approximation.is_trusted

    def suited[D: LogDensity](self, density: D) -> D:
        return (self.refined and density.refined()) or density


def draw_starts(
    density: LogDensity, count: int, rng: np.random.Generator, wide: bool
) -> np.ndarray:
    """The prior's median, then a Latin hypercube over the prior, its last part stretched."""
    quantiles, median, size = (
        density.prior.quantiles,
        density.prior.median,
        len(density.prior.draws),
    )
    ranks = np.stack([rng.permutation(count) for _ in median], axis=1) + rng.random(
        (count, len(median))
    )
    offsets = np.take_along_axis(quantiles, (ranks / count * size).astype(int), axis=0) - median
    if (joint := density.prior.correlated).any():
        offsets[:, joint] = (density.prior.draws[rng.integers(size, size=count)] - median)[:, joint]
    offsets[0] = 0
    # The likelihood alone knows nothing of a tight prior, so its search must not stay inside one.
    stretch = np.maximum(1.5, 2 * density.unit / density.prior.sd) if wide else 1.5
    offsets[-(count // (2 if wide else 4)) or count :] *= stretch
    return median + offsets


def _usable(density: LogDensity, z: np.ndarray) -> np.ndarray:
    """`z`, moved towards the prior's median until the model can be solved there."""
    median = density.prior.median
    for _ in range(5):
        if np.isfinite(evaluate(density, z).value):
            break
        z = (z + median) / 2
    return z


def _grow(
    density: LogDensity, windows: list[float], starts: np.ndarray, keep: int
) -> list[np.ndarray]:
    """Fit ever longer stretches, so that each fit starts in phase with the waves it adds.

    The prior stays on, as a short stretch determines little. Weaker starts drop out on the way.
    """
    survivors = list(starts)
    for day in windows:
        stretch = density.with_prior(True).until(day)
        points = map_threads(lambda z, t=stretch: climb(t, _usable(t, z), rounds=8), survivors)
        points = _distinct(density, sorted(points, key=lambda point: point.value))
        survivors = [point.z for point in points[: max(keep, len(survivors) * 2 // 3)]]
    return survivors


def _distinct(density: LogDensity, points: list[Point]) -> list[Point]:
    kept: list[Point] = []
    for point in points:
        if all(np.abs((point.z - other.z) / density.unit).max() > 0.02 for other in kept):
            kept.append(point)
    return kept


def search(
    density: LogDensity,
    starts: int,
    rng: np.random.Generator,
    known: np.ndarray | None = None,
    advance: Callable[[int], None] = lambda _: None,
    climber: Climber | None = None,
    most: int | None = None,
) -> list[Point]:
    """The distinct optima reached from `starts` starts and from `known`, best first.

    Each start is climbed roughly, and then the leaders, or the `most` best, to the top.
    """
    density, wide = density.at_tolerance(SEARCH_TOLERANCE), not density.has_prior
    origins = list(draw_starts(density, starts, rng, wide)) if starts else []
    if windows := density.target.likelihood.windows() if starts else []:
        many = draw_starts(density, 4 * starts, rng, False)
        origins = _grow(density, windows, many, max(starts // 2, 1)) + origins[: starts // 4]

    def run(index: int, z: np.ndarray) -> Point:
        z = _usable(density, z)
        if wide and index % 2 == 0 and not windows:
            z = climb(density.with_prior(True), z, rounds=2, enough=_ROUGHLY).z
        point = climber(density, z) if climber else climb(density, z, rounds=6, enough=_ROUGHLY)
        advance(1)
        return point

    points = map_threads(run, range(len(origins)), origins)
    if known is not None:
        points.append(climb(density, known, enough=_ROUGHLY))
    points = sorted((p for p in points if np.isfinite(p.value)), key=lambda point: point.value)
    if not points:
        raise ConvergenceError(
            f"The model could not be solved at any start. {density.why_it_fails()}"
        )
    leaders = [
        p for i, p in enumerate(points) if i < 3 or p.value < points[0].value + 3 * MINOR_GAP
    ]
    points = map_threads(lambda point: climb(density, point.z), _distinct(density, leaders)[:most])
    return _distinct(density, sorted(points, key=lambda point: point.value))


def _curvature(density: LogDensity, point: Point) -> tuple[np.ndarray, np.ndarray]:
    """The Hessian's eigenvalues and directions, in units, by differencing gradients."""
    basis, step = whitening(density, point, floor=1.0), 3e-3
    if density.costly:  # Its own search leaves ripples, far finer than this.
        step = 0.2
    moves = [sign * step * column for column in basis.T for sign in (1, -1)]
    gradients = np.array(
        map_threads(lambda move: evaluate(density, point.z + move).gradient, moves)
    )
    whitened = (gradients[::2] - gradients[1::2]) @ basis / (2 * step)
    if not np.isfinite(whitened).all():
        whitened = np.eye(len(basis))  # A failed neighbour: fall back on the Fisher information.
    back = np.linalg.inv(basis) * density.unit
    return np.linalg.eigh(back.T @ (whitened + whitened.T) / 2 @ back)


def _is_apart(density: LogDensity, point: Point, better: list[Point]) -> bool:
    """Whether `point` is an optimum apart from the better ones, not a spot on the same ridge."""
    gap = _FILTER_GAP if density.approximate else MINOR_GAP
    if point.value > better[0].value + gap or shortfall(density, point) > 0.01:
        return False
    for other in better:
        held = int(np.abs((point.z - other.z) / density.unit).argmax())
        # A ridge may bend, so the barrier is sought with the other coordinates optimised.
        z, barrier = other.z, -np.inf
        for share in np.linspace(0, 1, 10)[1:-1]:
            z = np.where(np.arange(len(z)) == held, other.z + share * (point.z - other.z), z)
            crest = climb(density, z, rounds=4, held=held)
            z, barrier = crest.z, max(barrier, crest.value)
        if barrier < point.value + 0.05:
            return False
    return True


def local_optima(density: LogDensity, points: list[Point]) -> list[Point]:
    """Of points that are best first, those that are optima apart from the first."""
    optima = points[:1]
    for other in _distinct(density, points)[1:6]:
        if _is_apart(density.at_tolerance(SEARCH_TOLERANCE), other, optima):
            optima.append(other)
    return optima[1:]


def unpolished(density: LogDensity, point: Point) -> Mode:
    """Its curvature is the Fisher information: the Hessian takes two gradients a coordinate."""
    root, near = whitening(density, point), shortfall(density, point) < 0.5
    return Mode(point, [], root, root[:, :0], np.zeros(len(root), bool), near)


def settle(density: LogDensity, points: list[Point]) -> Mode:
    """Polish the best point by Newton's method."""
    # The filter's steps change smoothly with the parameters, so its curvature needs no finer ones.
    fine = density.at_tolerance(SEARCH_TOLERANCE if density.approximate else FINAL_TOLERANCE)
    if not np.isfinite(evaluate(fine, points[0].z).value):
        fine = density.at_tolerance(SEARCH_TOLERANCE)
    point = climb(fine, points[0].z, rounds=40)
    for _ in range(1 if density.costly else 4):
        sizes, directions = _curvature(fine, point)
        curved = sizes > _FLAT_SD**-2
        root = density.unit[:, None] * directions[:, curved] / np.sqrt(sizes[curved])
        pull = root.T @ point.gradient
        if pull @ pull < 1e-11:
            break
        polished = evaluate(fine, point.z - root @ pull, inform=True)
        if not polished.value < point.value + 1e-6:
            break
        point = polished
    unbounded = np.linalg.norm(directions[:, ~curved], axis=1) > 0.02
    drift = np.abs(directions[:, ~curved].T @ (point.gradient * density.unit)).max(initial=0)
    converged = bool(pull @ pull < 0.01 and drift < 0.05 and sizes[0] > -0.1)
    return Mode(
        point,
        points[1:],
        root,
        density.unit[:, None] * directions[:, ~curved],
        unbounded,
        converged,
    )
