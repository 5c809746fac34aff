"""What is said of the regions as a whole: the centres and spreads, and what to doubt of them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.stats import chi2

from jaxepi.errors import Notice
from jaxepi.inference.checks import identifiability
from jaxepi.inference.checks.common_feedback import verdict_on_regions
from jaxepi.inference.checks.feedback import THRESHOLD
from jaxepi.inference.density.hierarchy import FLAT_SD, Ties
from jaxepi.inference.estimators.hierarchical.estimate import Together
from jaxepi.inference.estimators.hierarchical.path_search import Position
from jaxepi.inference.estimators.hierarchical.propagation import Optimum
from jaxepi.inference.estimators.map import MINOR_GAP, Mode
from jaxepi.inference.estimators.mcmc_diagnostics import mixing, sampler_notices
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.fit import Fit, Table
from jaxepi.inference.results.pooled_fit import PooledFit, centres_tree
from jaxepi.inference.results.summary import laplace_rows
from jaxepi.models.arrays import array_name
from jaxepi.series.wording import listing

_SCALES = {"real": "linear", "interval": "logit", "above": "log", "below": "log"}
_FEW_REGIONS = 5
_ENDS = (0.025, 0.975)


def pooled_rows(
    density: Posterior,
    ties: Ties,
    optimum: Optimum | Position,
    centre: np.ndarray,
    spread: np.ndarray,
    method: str,
) -> dict[str, dict[str, Any]]:
    """`centre` and `spread` are by chain and draw."""
    space, rows, sampled = density.space, {}, method in ("nuts", "mcmc")
    values, peak = space.values(centre), space.values(optimum.centre)
    for index, at in enumerate(ties.tied[: ties.pooled]):
        own, spreads = values[..., at], spread[..., index]
        low, high = np.quantile(own, _ENDS)
        if method == "mle" and centre[..., at].std() > FLAT_SD / 2 * density.unit[at]:
            low, high = space.low[at], space.high[at]
        best = spreads.mean() if sampled else optimum.spread[index]
        least, most = np.quantile(spreads, _ENDS)
        numbers = {"estimate": own.mean() if sampled else peak[at], "low": low, "high": high}
        numbers |= {"spread": best, "spread_low": min(least, best), "spread_high": most}
        if sampled:
            both = mixing(own), mixing(spreads)
            numbers |= {
                key: (max if key == "r_hat" else min)(m[key] for m in both) for key in both[0]
            }
        row = {key: float(value) for key, value in numbers.items()}
        rows[space.names[at]] = row | {"scale": _SCALES[space.kinds[at]]}
    return rows


def second_optimum_notices(
    density: Posterior, ties: Ties, second: tuple[np.ndarray, float] | None
) -> list[Notice]:
    if second is None or second[1] > MINOR_GAP:
        return []
    values, names = density.space.values(second[0]), density.space.names
    message = (
        "The regions together have distinct optima. Beside the one reported is "
        f"({listing(f'{names[at]} = {values[at]:.3g}' for at in ties.tied)}), lower by "
        f"{second[1]:.2f} in log density. The intervals may describe the best one alone."
    )
    return [Notice("multimodal", message)]


def spread_notices(
    density: Posterior, ties: Ties, rows: Mapping[str, Mapping[str, Any]], count: int, method: str
) -> list[Notice]:
    notices = []
    if rows and count < _FEW_REGIONS:
        message = (
            f"{count} regions say little of a spread, so its prior matters. Try another, as in "
            f"--pool {density.space.owners[ties.tied[0]]}=0.5."
        )
        notices.append(Notice("few-regions", message))
    for (name, row), scale in zip(rows.items(), ties.scale, strict=True):
        if method != "mle" and row["spread"] > 2 * scale:
            message = (
                f"The spread of {name} is {row['spread']:.3g}, far above the {scale:.3g} that its "
                f"prior expects. Widen that, as in --pool {array_name(name)}={row['spread']:.2g}."
            )
            notices.append(Notice("prior-conflict", message))
    return notices


def centre_notices(
    density: Posterior, ties: Ties, centre: np.ndarray, fits: Mapping[str, Fit], method: str
) -> list[Notice]:
    """What all the regions together still cannot tell, and those that the model misses."""
    tied, notices = [density.space.names[at] for at in ties.tied], []
    moments = centre.mean(axis=(0, 1)), centre.std(axis=(0, 1))
    dominated = identifiability.prior_dominated(density, *moments) if method != "mle" else []
    for name in identifiability.by_array(name for name in dominated if name in tied):
        message = f"The centre of {name} is only its prior: all the regions add almost nothing."
        notices.append(Notice("prior-dominated", message))
    silent = [{name for names in fit.not_identifiable for name in names} for fit in fits.values()]
    if unknown := [name for name in tied if silent and all(name in names for names in silent)]:
        message = (
            f"Even together, the regions do not determine {listing(unknown)}. Each region's "
            "warnings say what they do determine."
        )
        notices.append(Notice("not-identifiable", message))
    troubles = {
        "poor-fit": "The model misses the data of {}, and through pooling that bears on them all.",
        "multimodal": "There are distinct optima in {}. The intervals may describe the best alone.",
        "rough-intervals": "The density is far from normal in {}: intervals are rough. Use nuts.",
    }
    for code, message in troubles.items():
        if regions := [region for region, fit in fits.items() if code in dict(fit.warnings)]:
            notices.append(Notice(code, message.format(listing(regions))))
    return notices


def _conflict_notices(ties: Ties, fits: Mapping[str, Fit], alone: Sequence[float]) -> list[Notice]:
    """Whether being tied costs more log-likelihood than it would if the regions were the same."""
    losses = {
        r: own - fit.log_likelihood for (r, fit), own in zip(fits.items(), alone, strict=True)
    }
    total, freedom = sum(losses.values()), (len(fits) - 1) * len(ties.tied)
    message = (
        f"The regions are less alike than assumed. Tying them costs {total:.1f} in log-likelihood, "
        f"most in {max(losses, key=losses.__getitem__)}, where {freedom / 2:.1f} is expected. "
        "Pool what is shared, or widen the prior of a spread."
    )
    return [Notice("regions-differ", message)] if 2 * total > chi2.ppf(0.999, freedom) else []


def _judge_together(fits: Mapping[str, Fit]) -> tuple[dict[str, Any] | None, list[Notice]]:
    """The tests for feedback, summed. Chance in a sum grows as the root of their number."""
    tests = [fit.feedback for fit in fits.values() if fit.feedback]
    notices = []
    if missed := [r for r, fit in fits.items() if "feedback-untested" in dict(fit.warnings)]:
        message = f"Feedback could not be tested in {listing(missed)}. Their warnings say why."
        notices.append(Notice("feedback-untested", message))
    if not tests:
        return None, notices
    gain, threshold = sum(test["gain"] for test in tests), THRESHOLD * len(tests) ** 0.5
    threshold += 2 * float(np.linalg.norm([test.get("error", 0.0) for test in tests]))
    test, verdict = verdict_on_regions(gain, threshold)
    return test, notices + verdict


def _forests(
    tied: Table, fits: Mapping[str, Fit], alone: Mapping[str, Table]
) -> list[dict[str, Any]]:
    """For each tied parameter its row, and each region's estimate and interval, as plain values."""

    def interval(row: Mapping[str, float]) -> list[float]:
        return [row["estimate"], row["low"], row["high"]]

    return [
        row
        | {
            "name": name,
            "alone": [interval(alone[region][name]) for region in fits],
            "together": [interval(fit.parameters[name]) for fit in fits.values()],
        }
        for name, row in tied.items()
    ]


def conclude_together(
    posed: Mapping[str, Posterior],
    ties: Ties,
    alone: Mapping[str, Mode],
    together: Together,
    fits: dict[str, Fit],
    failed: dict[str, str],
    asked: dict[str, Any],
    beside_placebos: Callable[[Any], tuple[Any, list[Notice]]],
) -> PooledFit:
    optimum, _, spread, centre, statistics, notices = together
    name, one = next(iter(fits.items()))
    first, method = posed[name], one.method
    pooled = pooled_rows(first, ties, optimum, centre, spread, method)
    shared = {
        x: one.parameters[x] for x in (first.space.names[at] for at in ties.tied[ties.pooled :])
    }
    by_themselves = {region: laplace_rows(posed[region], mode) for region, mode in alone.items()}
    feedback, verdict = _judge_together(fits)
    feedback, matched = beside_placebos(feedback)
    rows = {f"{k} in {r}": row for r, fit in fits.items() for k, row in fit.parameters.items()}
    notices += sampler_notices(pooled | rows, statistics) if one.sampled else []
    notices += centre_notices(first, ties, centre, fits, method) + verdict
    # These bear on every region's numbers, so they go wherever its fit does.
    doubts = matched + second_optimum_notices(first, ties, optimum.second)
    doubts += spread_notices(first, ties, pooled, len(fits), method)
    doubts += _conflict_notices(ties, fits, [float(x.point.log_likelihood) for x in alone.values()])
    record = asked | {
        "forests": _forests(pooled | shared, fits, by_themselves),
        "warnings": notices,
        "feedback": feedback,
    }
    for region, fit in fits.items():
        # As the user gave them, and not as they were made alike.
        fit = replace(fit, known_model=posed[region].model, priors=posed[region].parameters)
        pooling, warnings = record | {"region": region}, (*fit.warnings, *doubts)
        fits[region] = replace(fit, pooling=pooling, warnings=warnings)
    tree = centres_tree(first, ties, centre, spread, statistics, method)
    total = sum(fit.log_likelihood for fit in fits.values())
    tables, record = (pooled, shared, by_themselves), record | {"region": name}
    return PooledFit(
        method, fits, failed, *tables, tree, feedback, (*notices, *doubts), total, record
    )
