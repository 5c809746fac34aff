"""Draws about the optimum of a hierarchy with a common path.

The spreads and the path's sd are drawn from their own density, and the rest is normal given those.
That is then checked, and corrected: each centre and shared value is held two sds out on either
side with all else at its best, and its draws are stretched by how far the density really falls.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import multivariate_t

from jaxepi.inference.estimators.hierarchical.block_arrowhead import place
from jaxepi.inference.estimators.hierarchical.path_search import Search

DRAWS, _PROPOSALS = 4000, 160
_OUT, _MOST_STRETCH = 2.0, 3.0


class PathDraws(NamedTuple):
    """A row for each draw, and last how well the approximation holds."""

    spread: np.ndarray
    centre: np.ndarray
    z: np.ndarray
    path: np.ndarray
    stretches: np.ndarray  # For each tied coordinate, those below and above. Normal is 1.
    effective: float  # The number of independent draws of the scales.


def _proposals(search: Search, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Of the scales, with the log density of proposing each."""
    if not (mode := search.scales).size:
        return mode[None], np.zeros(1)
    sites, moves = search.sites(search.information), 0.02 * np.eye(len(mode))
    value, *slopes = (search.scales_density(sites, x, True)[1] for x in (mode, *(mode + moves)))
    bends = (value - np.array(slopes)) / 0.02
    sizes, directions = np.linalg.eigh((bends + bends.T) / 2)
    covariance = directions / np.maximum(sizes, 0.25) @ directions.T
    # With no priors, the optimum is not the mode of what is drawn.
    law = multivariate_t(mode + np.clip(covariance @ value, -1, 1), covariance, df=6, seed=rng)
    found = np.reshape(law.rvs(_PROPOSALS), (_PROPOSALS, -1))
    found = found[(np.abs(found - mode) < 8).all(axis=1)]
    return found, law.logpdf(found)


def _stretch(search: Search, index: int, sd: float) -> float:
    """How many times further than a normal's it is to a fall of two, in the direction of `sd`."""
    centre = search.position.centre[search.ties.tied[index]]

    def root(distance: float) -> float:
        return np.sqrt(2 * max(search.fall_to(index, centre + distance * sd), 1e-6))

    first = root(_OUT)
    stretch = np.clip(_OUT / first, 1 / _MOST_STRETCH, _MOST_STRETCH)
    if abs(np.log(stretch)) < 0.25:
        return stretch
    second = root(_OUT * stretch)
    if not (np.isfinite(first + second) and (second - first) * (stretch - 1) > 0):
        return stretch
    stretch = 1 + (stretch - 1) * (_OUT - first) / (second - first)
    return np.clip(stretch, 1 / _MOST_STRETCH, _MOST_STRETCH)


def draw_about(
    search: Search, checked: np.ndarray, rng: np.random.Generator, advance: Callable[[int], None]
) -> PathDraws:
    """`checked` says for each coordinate whether its draws are to be corrected."""
    ties, places, sites = search.ties, search.common.places, search.sites(search.information)
    proposals, proposed = _proposals(search, rng)
    count, logs, parts = -(-2 * DRAWS // len(proposals)), [], []
    for scales in proposals:
        value, own, arrowhead, position = search.normal(sites, scales)
        logs.append(value + search.scales_prior(position)[0])
        top = rng.standard_normal((count, len(arrowhead.top_pull)))
        each = rng.standard_normal((count, *arrowhead.pulls.shape))
        centre, _, z, path = place(own, ties, arrowhead, top, each)
        centre[:, places] = z[:, :, places] = position.centre[places]
        parts.append((np.tile(position.spread, (count, 1)), centre, z, path + position.path))
    ratios = np.array(logs) - proposed
    weights = np.exp(ratios - ratios.max())
    weights /= weights.sum()
    ladder = np.cumsum(np.repeat(weights / count, count))[:-1]
    rows = rng.permutation(np.searchsorted(ladder, (np.arange(DRAWS) + rng.random()) / DRAWS))
    spread, centre, z, path = (np.concatenate(own)[rows] for own in zip(*parts, strict=True))

    sds, stretches = search.sds, np.ones((len(ties.tied), 2))
    for index, at in enumerate(ties.tied):
        if (
            checked[at]
            and at not in places
            and search.informed[at]
            and sds[index] < search.unit[at] * 5
        ):
            stretches[index] = [_stretch(search, index, side * sds[index]) for side in (-1, 1)]
        moves = centre[:, at] - search.position.centre[at]
        more = moves * (stretches[index][1 * (moves > 0)] - 1)
        centre[:, at] += more
        z[:, :, at] += more[:, None] * (index >= ties.pooled)
        advance(1)
    effective = 1 / (weights @ weights) if len(weights) > 1 else np.inf
    return PathDraws(spread, centre, z, path, stretches, float(effective))
