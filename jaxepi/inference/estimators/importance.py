"""Draws that correct the Laplace approximation, by adaptive multiple importance sampling.

Each round draws from a mixture of Student's t, fitted to the weighted draws so far, and all are
weighed against all the rounds (Cornuet, Marin, Mira & Robert, Scand. J. Stat. 39:798, 2012). The
same proposal drives Metropolis chains, for a density whose gradient is too costly for NUTS.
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


class Mixture(NamedTuple):
    parts: Sequence[StudentT]
    shares: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        pairs = zip(self.parts, rng.multinomial(count, self.shares), strict=True)
        return rng.permutation(np.concatenate([each.draw(n, rng) for each, n in pairs]))

    def log_density(self, z: np.ndarray) -> np.ndarray:
        return logsumexp([each.log_density(z) for each in self.parts], 0, self.shares[:, None])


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
    proposed: np.ndarray  # The log density with which each was drawn.
    parts: Sequence[StudentT]  # That about the mode, and those that were last in use.

    @property
    def weights(self) -> np.ndarray:
        """Truncated, so that no one draw holds them all (Ionides, JCGS 17:295, 2008)."""
        weights = softmax(np.maximum(self.heights - self.proposed, -1e300))
        weights = np.minimum(weights, len(weights) ** -0.5)
        return weights / weights.sum()

    def resampled(self, count: int, rng: np.random.Generator) -> np.ndarray:
        """Rows of `z`, each about as often as its weight calls for."""
        marks = (np.arange(count) + rng.random()) / count
        return rng.permutation(np.searchsorted(np.cumsum(self.weights)[:-1], marks))


def _fitted(z: np.ndarray, weights: np.ndarray, before: np.ndarray) -> StudentT:
    """The root `before` counts for a draw in each dimension."""
    kept = len(before) / (len(before) + effective_size(weights))
    spread = np.atleast_2d(np.cov(z.T, aweights=weights, ddof=0))
    covariance = kept * before @ before.T + (1 - kept) * spread
    return StudentT(np.average(z, 0, weights), np.linalg.cholesky(covariance))


def _first_proposal(density: LogDensity, mode: Mode) -> Mixture:
    """A narrow peak may stand on a wide shoulder, so some draws go far along one coordinate."""
    about, sds = StudentT(mode.point.z, mode.root), np.linalg.norm(mode.root, axis=1)
    reach, covariance = np.minimum(density.prior.sd, 25 * sds), mode.root @ mode.root.T
    wide = [
        about._replace(root=np.linalg.cholesky(covariance + np.diag(own**2)))
        for own in np.diag(reach)[reach > 3 * sds]
    ]
    shares = np.array([max(len(wide), 1), *[1] * len(wide)])
    return Mixture([about, *wide], shares / shares.sum())


def _adapted(found: Weighted, count: int, rng: np.random.Generator) -> Mixture:
    """With new parts for `count` neighbourhoods, so that it can follow a ridge that bends."""
    z, weights = found.z, found.weights
    whole = _fitted(z, weights, found.parts[0].root)
    x, parts = np.linalg.solve(whole.root, z.T).T, [*found.parts, whole]
    for row in found.resampled(count, rng):
        squares = ((x - x[row]) ** 2).sum(axis=1)
        near = weights * softmax(-squares / np.average(squares, 0, weights) * 3) + 1e-300
        parts.append(_fitted(z, near, 0.8 * whole.root))
    densities, shares = softmax([each.log_density(z) for each in parts], 0), np.ones(len(parts))
    for _ in range(10):  # EM.
        shares = shares * (densities @ (weights / (shares @ densities)))
    kept = [at for at, share in enumerate(shares) if at == 0 or share > 0.2 / len(parts)]
    return Mixture(
        [*(parts[at] for at in kept), whole._replace(root=1.3 * whole.root)],
        np.append(0.85 * shares[kept] / shares[kept].sum(), 0.15),
    )


def weighted(density: LogDensity, mode: Mode, wanted: float, rng: np.random.Generator) -> Weighted:
    """Draws with an effective sample size of `wanted`, or as many as seven rounds give."""
    size, rounds = max(100, int(wanted)), [_first_proposal(density, mode)]
    z, heights, logs = np.empty((0, len(mode.root))), np.empty(0), np.empty(0)
    while True:
        new = rounds[-1].draw(size, rng)
        logs = np.logaddexp(logs, rounds[-1].log_density(z))
        logs = np.append(logs, logsumexp([each.log_density(new) for each in rounds], 0))
        z, heights = np.concatenate([z, new]), np.append(heights, heights_of(density, new))
        found = Weighted(z, heights, logs, rounds[-1].parts)
        if len(rounds) == 7 or (len(rounds) > 1 and effective_size(found.weights) >= wanted):
            return found
        rounds.append(_adapted(found, 8, rng))


def metropolis(
    density: LogDensity,
    found: Weighted,
    shape: tuple[int, int],
    rng: np.random.Generator,
    advance: Callable[[int], None],
) -> tuple[dict[str, np.ndarray], Weighted]:
    """Chains by independence Metropolis, of `shape`: `z`, `lp` and `acceptance_rate`.

    Also all that was proposed, from which a better proposal can be fitted.
    """
    proposal, (chains, draws), rows, offers = _adapted(found, 40, rng), shape, [], []
    for first in found.resampled(chains, rng):
        z = np.concatenate([found.z[first][None], proposal.draw(draws, rng)])
        heights = np.append(found.heights[first], heights_of(density, z[1:]))
        logs, at, visits, chances = heights - proposal.log_density(z), 0, [], []
        for offered in range(1, draws + 1):
            chances.append(np.exp(min(logs[offered] - logs[at], 0.0)))
            visits.append(at := offered if rng.random() < chances[-1] else at)
        rows.append((z[visits], heights[visits], chances))
        offers.append((z[1:], heights[1:]))
        advance(draws)
    columns = map(np.array, zip(*rows, strict=True))
    z, heights = map(np.concatenate, zip(*offers, strict=True))
    again = Weighted(z, heights, proposal.log_density(z), proposal.parts)
    return dict(zip(("z", "lp", "acceptance_rate"), columns, strict=True)), again
