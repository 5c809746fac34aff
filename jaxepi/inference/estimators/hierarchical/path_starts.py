"""Where the search of a hierarchy with a common path starts, and which of its ends is kept."""

from collections.abc import Iterable

import numpy as np

from jaxepi.errors import ConvergenceError
from jaxepi.inference.density.common_path import CommonPath
from jaxepi.inference.density.hierarchy import Hierarchy
from jaxepi.inference.estimators.hierarchical.path_blocks import Blocks
from jaxepi.inference.estimators.hierarchical.path_search import Position, Search

_SEEDS = (0.5, 0.1, 0.9)


class Unsolved(ConvergenceError):
    """The `blocks`, by their places, have no density at the start."""

    def __init__(self, blocks: Iterable[int]) -> None:
        super().__init__("The model could not be solved at the start of the search.")
        self.blocks = list(blocks)


def moved(position: Position, places: np.ndarray, values: np.ndarray) -> Position:
    """With these coordinates at `values` in every block. Both are as long as z."""
    centre, z = (np.where(places, values, each) for each in position[:2])
    return position._replace(centre=centre, z=z)


def _rank(search: Search) -> tuple[bool, float]:
    """Away from an optimum, Laplace's value can be anything, so such a search comes last."""
    return not search.converged, -np.nan_to_num(search.log_density, nan=-np.inf)


def best_from(
    hierarchy: Hierarchy, common: CommonPath, starts: Iterable[Position], roughly: bool = False
) -> list[Search]:
    """The search from each start at which all blocks can be solved, the best first."""
    searches = [Search(hierarchy, common, start) for start in starts]
    sound = [each for each in searches if np.isfinite(each.slopes.log_likelihood).all()]
    if not sound:
        raise Unsolved(np.flatnonzero(~np.isfinite(searches[0].slopes.log_likelihood)))
    return sorted((each.settle(roughly) for each in sound), key=_rank)


def _seeded(hierarchy: Hierarchy, common: CommonPath, start: Position) -> Position:
    """A filter can follow data that its rates miss, but not that its first state is far from."""
    blocks, first = Blocks(hierarchy, common), hierarchy.blocks[0]
    chosen = first.initial & ~np.isin(np.arange(len(first.unit)), hierarchy.ties.shared)
    levels = np.quantile(first.prior.quantiles, _SEEDS if chosen.any() else _SEEDS[:1], axis=0)
    tries = np.array([moved(start, chosen, level).z for level in levels])
    heights = [blocks.slopes(z, start.path).log_likelihood for z in tries]
    z = tries[np.argmax(heights, axis=0), np.arange(len(start.z))]
    return start._replace(z=z, centre=np.where(chosen, np.median(z, axis=0), start.centre))


def find_path_optima(
    hierarchy: Hierarchy,
    common: CommonPath,
    restarts: int,
    rng: np.random.Generator,
    part: tuple[Search, np.ndarray] | None = None,
) -> list[Search]:
    """The best first. Only an exact search is restarted.

    `part` is the optimum of some of the data, and the places of its path in the whole.
    """
    prior, ties = hierarchy.blocks[0].prior, hierarchy.ties
    z = np.array([block.prior.median for block in hierarchy.blocks])
    start = Position(z[0], z, np.zeros(len(common.prior(z[0])[0])), np.minimum(ties.scale / 2, 0.5))
    if part:
        known, informed = part[0].position, part[0].informed
        start.path[part[1]] = known.path
        spread = np.where(informed[ties.tied[: ties.pooled]], known.spread, start.spread)
        start = moved(known._replace(path=start.path, spread=spread), ~informed, prior.median)
    if not all(each.exact for each in common.likelihoods):
        strict = common._replace(likelihoods=[each.strict() for each in common.likelihoods])
        start = _seeded(hierarchy, strict, start)
        if strict.likelihoods[0] is not common.likelihoods[0]:
            start = best_from(hierarchy, strict, [start], roughly=True)[0].position
        return best_from(hierarchy, common, [start])
    (first,) = best_from(hierarchy, common, [start])
    vague = np.zeros(ties.size, bool)
    vague[ties.tied] = first.sds > 0.05 * prior.sd[ties.tied]
    starts = [moved(first.position, vague, row) for row in rng.choice(prior.draws, restarts)]
    try:
        others = best_from(hierarchy, common, starts) if starts and vague.any() else []
    except Unsolved:
        others = []
    return sorted([first, *others], key=_rank)
