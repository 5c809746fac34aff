"""Where the chains of one fit start: about the mode, with its curvature as the mass matrix."""

from typing import NamedTuple, Self

import numpy as np

from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point, Target
from jaxepi.inference.estimators.lbfgs import evaluate, whitening
from jaxepi.inference.estimators.map import FINAL_TOLERANCE, Mode
from jaxepi.inference.estimators.nuts import Chain, Records

# The solver's tolerance is tightened until it moves the log density by less than this.
_DENSITY_ERROR = 0.01
# For a likelihood that is itself approximate, until it moves differences by less than this.
_FILTER_ERROR = 0.1


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    sizes, directions = np.linalg.eigh(matrix)
    return directions * np.maximum(sizes, 1e-12 * sizes[-1]) ** exponent @ directions.T


def refined(root: np.ndarray, records: Records) -> np.ndarray:
    """The root in which draws and gradients have the same covariance, as in a unit normal.

    For a normal density a few draws give this exactly. The idea is that of the sampler nutpie.
    """
    size = len(root)
    z, gradient = (records[name].reshape(-1, size) for name in ("z", "gradient"))
    # The old root counts for two draws in each dimension.
    spread, steepness = (
        rows.T @ rows + 2 * size * np.eye(size)
        for rows in (np.linalg.solve(root, (z - z.mean(axis=0)).T).T, gradient @ root)
    )
    half, inverse = _power(steepness, 0.5), _power(steepness, -0.5)
    return root @ _power(inverse @ _power(half @ spread @ half, 0.5) @ inverse, 0.5)


class DenseMetric(NamedTuple):
    target: Target
    root: np.ndarray
    tolerance: float

    def adapted(self, chains: list[Chain], window: Records) -> tuple[Self, list[Chain]]:
        return self._replace(root=refined(self.root, window)), chains

    def located(self, x: np.ndarray) -> np.ndarray:
        return x


def scattered(
    density: LogDensity, mode: Mode, root: np.ndarray, count: int, rng: np.random.Generator
) -> tuple[list[Point], float]:
    """Plausible points about the mode, and the loosest tolerance that is accurate at them."""
    fine, points = density.at_tolerance(FINAL_TOLERANCE), []
    for _ in range(count):
        move = root @ rng.standard_normal(root.shape[1])
        for _ in range(30):
            point, move = evaluate(fine, mode.point.z + move), move / 2
            if point.value < mode.point.value + 10 + 2 * len(root):
                break
        points.append(point)
    for tolerance in np.geomspace(1e-5, FINAL_TOLERANCE, 6):
        rough = density.at_tolerance(tolerance)
        errors = np.array([evaluate(rough, point.z).value - point.value for point in points])
        level = density.approximate and np.ptp(errors) < _FILTER_ERROR
        if level or np.abs(errors).max() < _DENSITY_ERROR:
            break
    return points, float(tolerance)


def about_mode(
    density: LogDensity, mode: Mode, count: int, rng: np.random.Generator
) -> tuple[DenseMetric, list[Chain]]:
    root = mode.root if mode.root.shape[1] == len(mode.root) else whitening(density, mode.point)
    points, tolerance = scattered(density, mode, root, count, rng)
    chains = [Chain(p.z, 0.5, own) for p, own in zip(points, rng.spawn(count), strict=True)]
    return DenseMetric(density.at_tolerance(tolerance).target, root, tolerance), chains
