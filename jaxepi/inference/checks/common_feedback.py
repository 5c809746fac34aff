"""Is it behaviour? Regions with a common drift, set against their null model and their placebos."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.checks.feedback import THRESHOLD
from jaxepi.inference.checks.placebo import beside_placebos, hearing, news_of
from jaxepi.inference.density.hierarchy import Hierarchy, Ties
from jaxepi.inference.estimators.estimate import Options
from jaxepi.inference.estimators.hierarchical.path_search import Position, Search
from jaxepi.inference.estimators.hierarchical.path_starts import Unsolved, best_from, moved
from jaxepi.inference.posterior.batch import with_one_model
from jaxepi.inference.posterior.common_drift import PathOf, common_drifts
from jaxepi.inference.posterior.null_model import null_model
from jaxepi.inference.posterior.posterior import Posterior


def verdict_on_regions(gain: float, threshold: float) -> tuple[dict[str, Any], list[Notice]]:
    message = (
        f"Together these regions do not show feedback. It gains {gain:.1f} in log-likelihood, "
        f"and {threshold:.1f} is needed. Do not report what describes it as a finding."
    )
    test = {"gain": gain, "threshold": threshold, "found": bool(gain >= threshold)}
    return test, [] if test["found"] else [Notice("no-feedback", message)]


def _silenced(region: Posterior) -> tuple[Posterior, str] | None:
    """With no feedback, and words for what it has instead. No news needs no new program."""
    if region.data.heard or region.model.hears_only_news:
        return hearing(region, region, 0 * news_of(region)), "drift alone"
    if not (found := null_model(region)):
        return None
    null, common = found[0], common_drifts(region.model)
    drift = [*(each for each in null.model.drift if not each.common), *common]
    kept = {name: region.parameters[name] for each in common for name in each.parameters()}
    model = dataclasses.replace(null.model, drift=drift)
    return Posterior(model, null.data, {**null.parameters, **kept}), found[1]


def _carried_over(best: Search, null: Posterior) -> tuple[Ties, Position]:
    """The ties and the optimum of the fit, in the coordinates of a null model."""
    ties, (centre, z, path, spread) = best.ties, best.position
    names, own = best.common.spaces[0].names, null.space.names
    same = np.equal.outer(names, own)
    kept = same[ties.tied].any(axis=1)
    tied, pooled = same[ties.tied[kept]].argmax(axis=1), kept[: ties.pooled]
    local = np.append(tied[: pooled.sum()], np.setdiff1d(np.arange(len(own)), tied))
    centre, z = (np.where(same.any(axis=0), x @ same, null.prior.median) for x in (centre, z))
    return Ties(tied, local, ties.scale[pooled]), Position(centre, z, path, spread[pooled])


def _refitted(hierarchy: Hierarchy, path: PathOf, starts: Sequence[Position]) -> Search | None:
    try:
        best = best_from(hierarchy, path.given(cast(list[Posterior], hierarchy.blocks)), starts)[0]
    except Unsolved:
        return None
    return best if best.converged else None


def judge_common(
    regions: Sequence[Posterior], path: PathOf, best: Search, options: Options
) -> tuple[Any, list[Notice]]:
    """`regions` are as they were posed, and `best` is their optimum with this `path`."""
    if all(each.data.heard for each in regions):  # Then no policy changes with the news.
        regions = cast(list[Posterior], best.hierarchy.blocks)
    silenced = [each for each in map(_silenced, regions) if each]
    if len(silenced) < len(regions) or not null_model(regions[0]):
        return None, []
    nulls, prior = with_one_model([null for null, _ in silenced]), options.with_prior
    ties, start = _carried_over(best, nulls[0])
    null = _refitted(Hierarchy(nulls, ties, prior), path, [start]) if best.converged else None
    if not null:
        message = (
            "The fit or its null model, with no feedback, did not converge, so nothing shows that "
            "behaviour is needed. Try tighter priors."
        )
        return None, [Notice("feedback-untested", message)]
    names, level = regions[0].space.names, best.log_likelihood
    own = ~np.isin(names, [*itertools.compress(nulls[0].space.names, null.informed)])
    own &= best.informed
    shared = np.isin(np.flatnonzero(own), best.ties.shared).all()
    # With a response for each region, chance in the sum grows as the root of their number.
    threshold = THRESHOLD * (1 if shared else len(regions) ** 0.5)
    test, notices = verdict_on_regions(level - null.log_likelihood, threshold)
    test |= {"rival": silenced[0][1], "parameters": tuple(itertools.compress(names, own))}
    starts = [moved(best.position, own, regions[0].prior.median)]
    starts += [best.position] * best.blocks.exact

    def advantage(false: list[Posterior]) -> float:
        found = _refitted(Hierarchy(false, best.ties, prior), path, starts)
        return found.log_likelihood - level if found else np.nan

    test, doubts = beside_placebos(test, regions, advantage, options)
    return test, notices + doubts
