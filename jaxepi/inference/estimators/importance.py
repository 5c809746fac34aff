"""Draws that correct the Laplace approximation, by adaptive multiple importance sampling.

Each round draws from Student's t, fitted to the weighted draws so far, and all are weighed against
the mixture of the rounds (Cornuet, Marin, Mira & Robert, Scand. J. Stat. 39:798, 2012). The same
proposal drives Metropolis chains, for a density whose gradient is too costly for NUTS.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from jaxepi.inference.density.log_density import LogDensity, log_priors
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, Mode

_FREEDOM = 6.0


class StudentT(NamedTuple):
    centre: np.ndarray
    root: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        stretch = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (count, 1)))
        return self.centre + stretch * rng.standard_normal((count, len(self.centre))) @ self.root.T

    def log_density(self, z: np.ndarray) -> np.ndarray:
        """But for a constant."""
        squares = (np.linalg.solve(self.root, (z - self.centre).T) ** 2).sum(axis=0)
        power = (_FREEDOM + len(self.centre)) / 2
        return -power * np.log1p(squares / _FREEDOM) - np.linalg.slogdet(self.root)[1]


def _log_mixture(parts: Sequence[StudentT], z: np.ndarray) -> np.ndarray:
    return logsumexp([each.log_density(z) for each in parts], axis=0) - np.log(len(parts))


def heights_of(density: LogDensity, z: np.ndarray) -> np.ndarray:
    """The log density at each row; −inf where the solve fails."""
    heights = density.at_tolerance(SEARCH_TOLERANCE).pointwise(z).sum(axis=1)
    if density.has_prior:
        heights += log_priors(density.target.space, z).sum(axis=1)
    return np.where(np.isfinite(heights), heights, -np.inf)


def effective_size(weights: np.ndarray) -> float:
    return float(weights.sum() ** 2 / (weights**2).sum())


class Weighted(NamedTuple):
    z: np.ndarray
    heights: np.ndarray
    proposals: list[StudentT]

    @property
    def weights(self) -> np.ndarray:
        """Truncated, so that no one draw holds them all (Ionides, JCGS 17:295, 2008)."""
        weights = softmax(np.maximum(self.heights - _log_mixture(self.proposals, self.z), -1e300))
        weights = np.minimum(weights, len(weights) ** -0.5)
        return weights / weights.sum()

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of `z`, each about as often as its weight calls for."""
        marks = (np.arange(count) + rng.random()) / count
        return rng.permutation(np.searchsorted(np.cumsum(self.weights)[:-1], marks))


def _fitted(z: np.ndarray, weights: np.ndarray, before: StudentT, widen: float = 1.0) -> StudentT:
    """The proposal `before` counts for a draw in each dimension."""
    kept = len(before.centre) / (len(before.centre) + effective_size(weights))
    centre = np.average(z, 0, weights)
    spread = np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0))
    covariance = kept * before.root @ before.root.T + (1 - kept) * spread
    return StudentT(centre, widen * np.linalg.cholesky(covariance))


def weighted(density: LogDensity, mode: Mode, wanted: float, rng: np.random.Generator) -> Weighted:
    """Draws with an effective sample size of `wanted`, or as many as seven rounds give."""
    size, proposals = max(100, int(wanted)), [StudentT(mode.point.z, mode.root)]
    z, heights = np.empty((0, len(mode.root))), np.empty(0)
    for _ in range(7):
        z = np.concatenate([z, proposals[-1].draw(size, rng)])
        heights = np.append(heights, heights_of(density, z[-size:]))
        found = Weighted(z, heights, [*proposals])
        if effective_size(found.weights) >= wanted:
            break
        proposals.append(_fitted(z, found.weights, proposals[-1]))
    return found


def _local_parts(found: Weighted, rng: np.random.Generator) -> list[StudentT]:
    """A mixture that can follow a ridge which bends: a part for each of some neighbourhoods."""
    z, weights = found.z, found.weights
    whole = _fitted(z, weights, found.proposals[-1])
    x, parts = np.linalg.solve(whole.root, z.T).T, [whole._replace(root=1.3 * whole.root)] * 4
    for row in found.resampled(40, rng):
        squares = ((x - x[row]) ** 2).sum(axis=1)
        near = weights * softmax(-squares / np.average(squares, 0, weights) * 3) + 1e-300
        parts.append(_fitted(z, near, whole._replace(root=0.7 * whole.root)))
    return parts


def metropolis(
    density: LogDensity,
    found: Weighted,
    shape: tuple[int, int],
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> dict[str, np.ndarray]:
    """Chains by independence Metropolis, of `shape`: `z`, `lp` and `acceptance_rate`."""
    parts, (chains, draws) = _local_parts(found, rng), shape
    rows = []
    for first in found.resampled(chains, rng):
        counts = rng.multinomial(draws, np.full(len(parts), 1 / len(parts)))
        z = np.concatenate([each.draw(n, rng) for each, n in zip(parts, counts, strict=True)])
        z = np.concatenate([found.z[first][None], rng.permutation(z)])
        heights = np.append(found.heights[first], heights_of(density, z[1:]))
        logs, at, visits, chances = heights - _log_mixture(parts, z), 0, [], []
        for offered in range(1, draws + 1):
            chances.append(np.exp(min(logs[offered] - logs[at], 0.0)))
            visits.append(at := offered if rng.random() < chances[-1] else at)
        rows.append((z[visits], heights[visits], chances))
        advance(draws)
    columns = map(np.array, zip(*rows, strict=True))
    return dict(zip(("z", "lp", "acceptance_rate"), columns, strict=True))
