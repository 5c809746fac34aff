"""The spreads under the normal approximation, with all else integrated out.

The joint optimum would put every spread at 0. The marginal one does not, and as it is far from
normal with few regions, its intervals come from weighted draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from jaxepi.inference.density.hierarchy import Ties
from jaxepi.inference.estimators.hierarchical.block_arrowhead import (
    Sites,
    evidence_slopes,
    factor,
    place,
)

PROPOSALS = 4000
_CHUNK = 250
# Proposals follow this power of each spread's density, and so have wider tails.
_TEMPER = 0.75


def spread_prior(ties: Ties, spread: np.ndarray) -> np.ndarray:
    """Half-normal, as a density of the logs."""
    return (np.log(spread) - (spread / ties.scale) ** 2 / 2).sum(-1)


def best_spread(sites: Sites, ties: Ties, with_prior: bool) -> np.ndarray:
    """The mode of the logs; or with no prior, the restricted maximum-likelihood estimate."""
    if not ties.pooled:
        return np.zeros(0)
    level = factor(sites, ties, ties.scale).log_evidence

    def loss(logs: np.ndarray) -> tuple[float, np.ndarray]:
        spread = np.exp(logs)
        arrowhead = factor(sites, ties, spread)
        value = arrowhead.log_evidence - level + with_prior * spread_prior(ties, spread)
        slopes = evidence_slopes(sites, ties, arrowhead) + with_prior * (
            1 - (spread / ties.scale) ** 2
        )
        return -value / len(sites.origin), -slopes / len(sites.origin)

    # Near 0 the likelihood is level in the log, best or not, so a scan comes before the climb.
    start = np.log(ties.scale) - 2
    ends = np.add.outer(start, [-12, 8])
    for index in [*range(ties.pooled)] * min(ties.pooled, 2):
        grid = np.tile(start, (41, 1))
        grid[:, index] = np.linspace(ends[index, 0], ends[index, 1], len(grid))
        heights = factor(sites, ties, np.exp(grid)).log_evidence
        start = grid[(heights + with_prior * spread_prior(ties, np.exp(grid))).argmax()]
    options = {"ftol": 1e-12, "gtol": 1e-6}
    return np.exp(minimize(loss, start, jac=True, bounds=ends, options=options).x)


class Marginal(NamedTuple):
    spread: np.ndarray  # By draw.
    centre: np.ndarray
    covariance: np.ndarray  # Of each region's z, about the point given.
    effective: float  # The number of independent draws that the weighted ones are worth.


def _proposals(sites: Sites, ties: Ties, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Each spread drawn as if the others were at their mode, and the log density of doing so."""
    mode = np.log(best_spread(sites, ties, True))
    width = 0.3 / np.sqrt(len(sites.origin))
    edges = width * np.sinh(np.linspace(-np.arcsinh(10 / width), np.arcsinh(6 / width), 121))
    logs, density = np.zeros((PROPOSALS, ties.pooled)), np.zeros(PROPOSALS)
    for index, along in enumerate(np.eye(ties.pooled)):
        grid = np.exp(mode + np.outer((edges[1:] + edges[:-1]) / 2, along))
        heights = _TEMPER * (factor(sites, ties, grid).log_evidence + spread_prior(ties, grid))
        masses = np.exp(heights - heights.max()) * np.diff(edges)
        cells = rng.choice(len(masses), PROPOSALS, p=masses / masses.sum())
        logs[:, index] = mode[index] + rng.uniform(edges[cells], edges[cells + 1])
        density += heights[cells]
    return np.exp(logs), density


def marginal(
    sites: Sites, ties: Ties, about: np.ndarray, draws: int, rng: np.random.Generator
) -> Marginal:
    spreads, proposed = _proposals(sites, ties, rng)
    logs, centres, points = [], [], []
    for spread in np.split(spreads, PROPOSALS // _CHUNK):
        arrowhead = factor(sites, ties, spread)
        noise = (rng.standard_normal(each.shape) for each in (arrowhead.top_pull, arrowhead.pulls))
        placed = place(sites, ties, arrowhead, *noise)
        logs.append(arrowhead.log_evidence + spread_prior(ties, spread))
        centres.append(placed.centre)
        points.append(placed.z - about)
    ratios = np.concatenate(logs) - proposed
    weights = np.exp(ratios - ratios.max())
    weights /= weights.sum()
    moves = np.concatenate(points).transpose(1, 2, 0)
    # Systematic resampling repeats as few draws as can be.
    rows = np.searchsorted(np.cumsum(weights)[:-1], (np.arange(draws) + rng.random()) / draws)
    covariance = (moves * weights) @ moves.mT
    return Marginal(
        spreads[rows], np.concatenate(centres)[rows], covariance, 1 / (weights @ weights)
    )
