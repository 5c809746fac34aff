"""A profile of a particle filter's likelihood, whose interval allows for the noise.

After the Monte Carlo adjusted profile of Ionides, Breto, Park, Smith & King, J. R. Soc. Interface
14:20170126 (2017): a smooth curve through the points, and a deeper cut the less sure it is.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.inference.density.noisy import log_mean_exp
from jaxepi.inference.estimators.fisher_scoring import Summit, heights, metric_of, score
from jaxepi.inference.estimators.noisy_map import terrain_at
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.fit import Fit, elements

DROP_95 = 1.920729410347062  # Half the 95% point of chi-squared with one degree of freedom.
# A side ends when the likelihood has fallen this far beyond its noise, or this many units away.
_DEPTH, _REACH, _MOST_POINTS = 5.0, 6.0, 10
_RUNS = 6


class NoisyProfile(NamedTuple):
    """In the profiled coordinate. An open end is infinite."""

    z: np.ndarray
    heights: np.ndarray
    smooth: np.ndarray
    peak: float
    ends: np.ndarray
    drop: float
    stuck: int


def _smoother(z: np.ndarray, at: np.ndarray) -> np.ndarray:
    """The matrix that takes heights at `z` to a local quadratic's at `at`."""
    offsets = z - at[:, None]
    reach = 1.2 * np.sort(np.abs(offsets))[:, max(int(0.8 * len(z)), min(len(z), 7)) - 1, None]
    roots = np.maximum(1 - (np.abs(offsets) / reach) ** 3, 0) ** 1.5
    return np.linalg.pinv(roots[..., None] * offsets[..., None] ** np.arange(3))[:, 0] * roots


def adjusted_interval(z: np.ndarray, heights: np.ndarray) -> tuple[float, np.ndarray, float]:
    """The peak of noisy `heights`, its 95% interval, and the drop at which that is cut."""
    grid = np.interp(np.linspace(0, len(z) - 1, 1000), np.arange(len(z)), np.sort(z))
    weights, misses = _smoother(z, grid), np.eye(len(z)) - _smoother(z, z)
    smooth, variance = weights @ heights, ((misses @ heights) ** 2).sum() / (misses**2).sum()
    top = smooth.argmax()

    def within(drop: float) -> np.ndarray:
        return np.flatnonzero(smooth > smooth[top] - drop)[[0, -1]]

    # The root of the fall to an end varies with the data, and the noise adds to its variance.
    drop = DROP_95 + variance * ((weights[within(DROP_95)] - weights[top]) ** 2).sum(1).max()
    ends = np.where(within(drop) == [0, len(grid) - 1], [-np.inf, np.inf], grid[within(drop)])
    return grid[top], ends, float(drop)


def likelihood_summit(fit: Fit, rng: np.random.Generator) -> tuple[Posterior, Summit]:
    """The top of the likelihood alone, climbed from the fit."""
    density = fit.problem().with_prior(False)
    draws = elements(fit.posterior["posterior"].data_vars, 2)
    values = np.stack([draws[name].ravel() for name in density.space.names], axis=1)
    z = np.nan_to_num(density.space.coordinates(values, slice(None)), posinf=0.0, neginf=0.0)
    curvature = np.linalg.inv(np.atleast_2d(np.cov(z.T)) + np.diag(1e-3 * density.unit) ** 2)
    return density, score(density, fit.mode, terrain_at(density, fit.mode, curvature, rng), rng)


def noisy_profile(
    density: Posterior, best: Summit, index: int, rng: np.random.Generator
) -> NoisyProfile:
    def height(z: np.ndarray) -> tuple[float, float]:
        runs = heights(density, np.array([z] * _RUNS), rng)
        return log_mean_exp(runs) if np.isfinite(runs).all() else (-np.inf, 0.0)

    unit, (top, error) = density.unit[index], height(best.z)
    along = np.linalg.inv(metric_of(density, best.terrain))[index]
    points, stuck = [(best.z[index], top)], 0
    for sign in (-1, 1):
        last, last_height, slope, step = best, top, along / along[index], 0.7 * along[index] ** 0.5
        for _ in range(_MOST_POINTS):
            found = last._replace(z=last.z + sign * step * slope)
            if len(best.z) > 1:
                found = score(density, *found[:2], rng, held=index, calm_rounds=1)
            if (level := height(found.z)[0]) < last_height - 3 * _DEPTH - 3 * error:
                step /= 3  # A cliff would bend the smooth curve far from it.
                continue
            points.append((found.z[index], level))
            stuck += not found.converged
            slope = (slope + (found.z - last.z) / (sign * step)) / 2
            step = min(step * (1.5 if last_height - level < 0.5 else 1.0), unit)
            last, last_height = found, level
            fallen = level < max(each for _, each in points) - _DEPTH - 2 * error
            if fallen or abs(found.z[index] - best.z[index]) > _REACH * unit:
                break
    z, levels = np.array(sorted(points)).T
    return NoisyProfile(z, levels, _smoother(z, z) @ levels, *adjusted_interval(z, levels), stuck)
