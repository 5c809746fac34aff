"""Whether the fitted model describes the data."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from jaxepi.custom_types import Numbers
from jaxepi.errors import Notice
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.observed import Observed
from jaxepi.models.model import Model

# A fit is poor if it is steadily out by this factor, or misses this share of the series' variance.
_MISS_FACTOR, _MISSED_SHARE = 1.5, 0.25
_ONE_WAVE = 0.6


def quantile_residuals(values: np.ndarray, replicates: np.ndarray) -> np.ndarray:
    """Standard normal and patternless if the replicates are like the data (Dunn & Smyth 1996)."""
    below = (replicates < values).sum(axis=0) + (replicates == values).sum(axis=0) / 2
    return ndtri((below + 0.5) / (np.isfinite(replicates).sum(axis=0) + 1))


def _unexplained(values: np.ndarray, fitted: np.ndarray) -> float:
    """The mean square of the misses that are not noise; 0 if chance could give as much.

    Noise neither lasts from one value to the next, nor exceeds the jitter of the values themselves.
    """
    residuals, chance = values - fitted, 1 / np.sqrt(len(values))
    whole, shared = np.mean(residuals**2), residuals[1:] @ residuals[:-1] / len(values)
    jitter = np.mean(np.diff(values, 2) ** 2) / 6
    lasting = shared if shared > whole * np.clip(3 * chance, 0.3, 0.75) else 0.0
    return float(max(lasting, whole - jitter if whole > jitter * (1 + 12 * chance) else 0.0))


def _miss(observed: Observed, values: np.ndarray, fitted: np.ndarray) -> str | None:
    """How the fit misses the series. A wide enough noise would hide this from any band."""
    if len(values) < 8:
        return None
    if observed.law.support != "real" or values.min() >= 0:
        # Neither a count of a few nor the far tail of a wave should weigh as a large factor.
        floor = max(5.0 * observed.law.counts, np.mean(values) / 100, 1e-300)
        logs = np.log(values + floor), np.log(np.maximum(fitted, 0) + floor)
        if (factor := np.exp(np.sqrt(_unexplained(*logs)))) > _MISS_FACTOR:
            return f"is typically out by a factor of {factor:.2g}"
        values, fitted = np.sqrt(values), np.sqrt(np.maximum(fitted, 0))
    share = _unexplained(values, fitted) / max(values.var(), 1e-300)
    return f"misses {min(share, 1):.0%} of its rise and fall" if share > _MISSED_SHARE else None


def misses(data: Data, expected: Sequence[Numbers]) -> dict[str, str]:
    """By name, how each series is missed by the median of the draws of its expectation."""
    found = {}
    for each, draws in zip(data.observed, expected, strict=False):
        seen = ~np.isnan(each.series.values)
        if miss := _miss(each, each.series.values[seen], np.nanmedian(draws, axis=0)[seen]):
            found[each.series.name] = miss
    return found


def _remedy(model: Model) -> str:
    if model.drift:
        return "Check the population, the noise and the priors."
    return (
        "One fixed course cannot follow this series. Let transmission drift ([[drift]] in a study, "
        'Drift("beta") in Python), add waning (omega) if there are several waves, and check the '
        "population."
    )


def data_notices(
    model: Model,
    data: Data,
    estimates: dict[str, float],
    fitted: list[np.ndarray],
    replicates: list[np.ndarray],
) -> list[Notice]:
    """Signs that the model does not describe the series. Replicates are made one step ahead."""
    notices = []
    for each, mean, replicated in zip(data.observed, fitted, replicates, strict=False):
        name, seen = each.series.name, ~np.isnan(each.series.values)
        values, replicated = each.series.values[seen], replicated[:, seen]
        low, high = np.nanquantile(replicated, [0.025, 0.975], axis=0)
        outside, miss = (
            float(np.mean((values < low) | (values > high))),
            _miss(each, values, mean[seen]),
        )
        if not miss and outside > 0.15 + 1 / np.sqrt(len(values)):
            miss = f"leaves {outside:.0%} of it outside the 95% predictive band"
        if miss:
            message = f"The fit does not follow '{name}': it {miss}. {_remedy(model)}"
            notices.append(Notice("poor-fit", message))
        residuals = quantile_residuals(values, replicated)
        if len(values) >= 20 and np.ptp(residuals) > 0:
            lagged = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
            if lagged > max(0.4, 4 / np.sqrt(len(values))):
                message = (
                    f"The residuals of '{name}' run in streaks (autocorrelation {lagged:.2f}). The "
                    "model misses some structure, and the intervals are narrower than they "
                    "should be."
                )
                notices.append(Notice("correlated-residuals", message))
        if each.delay and (lead := data.edges(each)[0]) < (
            delay := each.value_of(each.delay.mean, estimates)
        ):
            message = (
                f"'{name}' begins {lead:g} days after time 0, within its reporting delay of "
                f"{delay:.3g} days, and nobody is infected before time 0. Move start earlier."
            )
            notices.append(Notice("no-lead-in", message))
    return notices


def delay_notice(data: Data, delay: dict[str, float] | None) -> list[Notice]:
    """Memory that outlasts the series only adds up the past, and its length cannot be seen."""
    span = data.end - min(data.edges(each)[0] for each in data.observed)
    if not delay or not delay["sd"] > 1e-9 * delay["estimate"] or delay["estimate"] <= span:
        return []
    message = (
        f"The mean delay, {delay['estimate']:.0f} days, is longer than the {span:.0f} days of "
        "data, which cannot show it. It is not a finding: fix it, or fit a longer series."
    )
    return [Notice("long-delay", message)]


def attack_notice(data: Data, rate: float, with_drift: bool) -> list[Notice]:
    """Counts barely constrain depletion, so a fit that leans on it should be checked."""
    shares = [e.reporting for e in data.observed if e.quantity == "incidence"]
    if data.surveyed or not rate > 0.3 or data.end >= 730:
        return []
    if any(isinstance(share, str) for share in shares):
        basis = "which rests on the estimated share reported"
    elif with_drift and rate > _ONE_WAVE and data.end < 365:
        basis = "which is implausibly many for one wave"
    else:
        return []
    message = (
        f"This fit implies that {rate:.0%} of the population was infected, {basis}. Check it "
        "against a serosurvey, and add that to the fit."
    )
    return [Notice("high-attack-rate", message)]
