"""What is said of regions that have a path in common, and the fit of each one of them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, cast

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.hierarchy import FLAT_SD
from jaxepi.inference.density.log_density import log_priors
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.estimate import Options
from jaxepi.inference.estimators.hierarchical.path_draws import PathDraws
from jaxepi.inference.estimators.hierarchical.path_search import Search
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, Mode
from jaxepi.inference.estimators.sampling import Sample
from jaxepi.inference.posterior.batch import with_one_length
from jaxepi.inference.posterior.common_drift import PathOf
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.contact_split import split_contacts
from jaxepi.inference.results.fit import Fit, Table
from jaxepi.inference.results.pooled_fit import LazyFits, PooledFit, centres_tree, region_prior
from jaxepi.inference.results.pooled_summary import (
    centre_notices,
    pooled_rows,
    second_optimum_notices,
    spread_notices,
)
from jaxepi.inference.results.summary import conclude
from jaxepi.series.wording import listing, of_regions
from jaxepi.support.threads import on_cpu

_LEAST_EFFECTIVE = 25
# An interval that had to be stretched or shrunk by more than this is not to be leant on.
_FAR_FROM_NORMAL = 2.0
_MOST_OUTLIERS = 0.15


def _rows(density: Posterior, z: np.ndarray, draws: np.ndarray, has_prior: bool) -> Table:
    """Each coordinate at `z`, with the interval of its `draws`."""
    space, unbounded = density.space, draws.std(axis=0) > FLAT_SD / 2 * density.unit
    with np.errstate(over="ignore", invalid="ignore"):
        values = space.values(draws)
        ends = np.quantile(values, [0.025, 0.975], axis=0)
        columns = np.array([space.values(z), values.std(axis=0), *ends])
    if not has_prior:
        columns[1:] = np.where(unbounded, [np.inf + 0 * z, space.low, space.high], columns[1:])
    return {
        name: dict(zip(("estimate", "sd", "low", "high"), own.tolist(), strict=True))
        for name, own in zip(space.names, columns.T, strict=True)
    }


def _mode(density: Posterior, z: np.ndarray, draws: np.ndarray, converged: bool) -> Mode:
    """A region's share of the whole. What its draws have beyond its prior is information."""
    prediction, unit = density.likelihood.predict(density.draws(z)), density.unit[:, None]
    total, scales = float(np.hstack(prediction.log_likelihood).sum()), unit * unit.T
    variances, directions = np.linalg.eigh(np.atleast_2d(np.cov(draws.T)) / scales)
    variances = np.maximum(variances, 1e-18)
    precision = directions / variances @ directions.T - density.prior_precision * scales
    sizes, axes = np.linalg.eigh(precision)
    information = axes * np.maximum(sizes, 0) @ axes.T / scales
    value = -total - density.has_prior * log_priors(density.space, z[None]).sum()
    point = Point(z, value, 0 * z, information, total, prediction.attack_rate[0])
    flat = variances > (np.inf if density.has_prior else (FLAT_SD / 2) ** 2)
    root = unit * directions[:, ~flat] * np.sqrt(variances[~flat])
    unbounded = np.linalg.norm(directions[:, flat], axis=1) > 0.02
    return Mode(point, [], root, unit * directions[:, flat], unbounded, converged)


def _second(optima: Sequence[Search]) -> tuple[np.ndarray, float] | None:
    best, tied = optima[0], optima[0].ties.tied
    for other in optima[1:]:
        apart = np.abs(other.position.centre - best.position.centre)[tied] / best.sds
        if other.converged and apart.max() > 2:
            return other.position.centre, best.log_density - other.log_density
    return None


def _search_notices(posed: Mapping[str, Posterior], best: Search, draws: PathDraws) -> list[Notice]:
    names, notices = next(iter(posed.values())).space.names, []
    if not best.converged:
        message = "The regions did not settle on a common optimum. Use tighter priors."
        notices.append(Notice("not-converged", message))
    far = np.abs(np.log(draws.stretches)).max(axis=1) > np.log(_FAR_FROM_NORMAL)
    if far.any():
        skewed = listing(names[at] for at in best.ties.tied[far])
        message = (
            f"The density is far from normal in {skewed}. "
            "The intervals were corrected by a profile, and are rough."
        )
        notices.append(Notice("rough-intervals", message))
    if draws.effective < _LEAST_EFFECTIVE:
        message = "The intervals of the spreads and of the common drift's sd are rough."
        notices.append(Notice("rough-intervals", message))
    if lost := [r for r, share in zip(posed, best.outlying, strict=True) if share > _MOST_OUTLIERS]:
        message = (
            f"The model misses the data of {listing(lost)}: it takes over {_MOST_OUTLIERS:.0%} of "
            "a series for outliers. Through pooling that bears on them all."
        )
        notices.append(Notice("poor-fit", message))
    return notices


def _factors(path: PathOf, paths: np.ndarray) -> dict[str, dict[str, np.ndarray]]:
    bands = np.exp(np.quantile(paths, [0.5, 0.025, 0.975], axis=0))
    return {
        drift.on: {"t": path.knots} | dict(zip(("estimate", "low", "high"), own, strict=True))
        for drift, own in zip(path.drifts, np.split(bands, len(path.drifts), 1), strict=True)
    }


def conclude_common(
    posed: Mapping[str, Posterior],
    path: PathOf,
    optima: Sequence[Search],
    draws: PathDraws,
    verdict: tuple[Any, list[Notice]],
    options: Options,
    failed: dict[str, str],
    asked: dict[str, Any],
) -> PooledFit:
    best, first, test = optima[0], next(iter(posed.values())), verdict[0]
    (blocks, ties, has_prior), position = best.hierarchy, best.position
    alike, notices = cast(list[Posterior], blocks), list[Notice]()
    if options.sampled:
        message = "A common drift is integrated out by Laplace's method, so this fit is by map."
        options, notices = replace(options, method="map"), [Notice("no-nuts", message)]
    method, centre, spread = options.method, draws.centre[None], draws.spread[None]
    pooled = pooled_rows(first, ties, position, centre, spread, method)
    centres = _rows(first, position.centre, draws.centre, has_prior)
    shared = {name: centres[name] for name in (first.space.names[at] for at in ties.shared)}
    rows = {
        region: _rows(each, position.z[at], draws.z[:, at], has_prior) | shared
        for at, (region, each) in enumerate(posed.items())
    }
    notices += [Notice("fit-failed", f"{region}: {reason}") for region, reason in failed.items()]
    notices += centre_notices(first, ties, centre, {}, method)
    # These bear on every region's numbers, so they go wherever its fit does.
    doubts = _search_notices(posed, best, draws) + verdict[1]
    doubts += second_optimum_notices(first, ties, _second(optima))
    doubts += spread_notices(first, ties, pooled, len(posed), method)
    keys = ("estimate", "low", "high")
    record = asked | {
        "regions": list(posed),
        "region": next(iter(posed)),
        "forests": [
            row | {"name": name, "together": [[x[name][k] for k in keys] for x in rows.values()]}
            for name, row in (pooled | shared).items()
        ],
        "warnings": notices,
        "feedback": test,
        "common": _factors(path, draws.path),
        "split": split_contacts(alike, draws.z, path, draws.path),
        "stretches": dict(zip(pooled | shared, draws.stretches.tolist(), strict=True)),
    }
    padded, converged = list[Posterior](), best.converged

    @on_cpu()
    def fit_of(region: str) -> Fit:
        padded[:] = padded or with_one_length(alike)
        at, chosen = list(posed).index(region), np.arange(options.draws) % len(draws.z)
        density, z = padded[at].with_prior(has_prior), draws.z[None, chosen, at]
        mode = _mode(density, position.z[at], draws.z[:, at], converged)
        prior = region_prior(density, ties, z, centre[:, chosen], spread[:, chosen])
        fit = conclude(density, mode, Sample(z, {}, SEARCH_TOLERANCE), None, options, prior)
        # A region that is freed from the others always gains, which shows no conflict.
        own = [
            each for each in fit.warnings if each.code not in ("prior-conflict", "not-converged")
        ]
        return replace(
            fit,
            parameters=rows[region],
            feedback=test,
            known_model=posed[region].model,
            priors=posed[region].parameters,
            pooling=record | {"region": region},
            warnings=(*own, *doubts),
        )

    tree = centres_tree(first, ties, centre, spread, {}, method)
    told = (*notices, *of_regions({k: each.warnings for k, each in posed.items()}), *doubts)
    fits = LazyFits(posed, fit_of)
    return PooledFit(
        method, fits, failed, pooled, shared, {}, tree, test, told, best.log_likelihood, record
    )
