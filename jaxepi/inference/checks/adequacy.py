"""Whether the fitted model describes the data."""

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.observe.checked_data import Data
from jaxepi.models.policy import resolve


def data_notices(
    data: Data,
    estimates: dict[str, float],
    expected: list[np.ndarray],
    replicates: list[np.ndarray],
) -> list[Notice]:
    """Signs that the model does not describe the series."""
    notices = []
    for each, mean, replicated in zip(data.observed, expected, replicates, strict=False):
        name, values = each.series.name, each.series.values
        seen = ~np.isnan(values)
        low, first, third, high = np.nanquantile(
            replicated[:, seen], [0.025, 0.16, 0.84, 0.975], axis=0
        )
        outside = float(np.mean((values[seen] < low) | (values[seen] > high)))
        if outside > 0.15 + 1 / np.sqrt(seen.sum()):
            message = (
                f"{outside:.0%} of '{name}' lies outside the 95% predictive band, so the intervals "
                "are too narrow. Check the model, the population and the noise."
            )
            notices.append(Notice("poor-fit", message))
        residuals = (values[seen] - mean[seen]) / np.where(third > first, third - first, 1.0)
        if seen.sum() >= 20 and np.ptp(residuals) > 0:
            lagged = float(residuals[1:] @ residuals[:-1] / (residuals @ residuals))
            if lagged > max(0.4, 4 / np.sqrt(seen.sum())):
                message = (
                    f"The residuals of '{name}' run in streaks (autocorrelation {lagged:.2f}). The "
                    "model misses some structure, and the intervals are narrower than they "
                    "should be."
                )
                notices.append(Notice("correlated-residuals", message))
        if each.delay and (lead := data.edges(each)[0]) < (
            delay := resolve(each.delay.mean, estimates)
        ):
            message = (
                f"'{name}' begins {lead:g} days after time 0, within its reporting delay of "
                f"{delay:.3g} days, and nobody is infected before time 0. Move start earlier."
            )
            notices.append(Notice("no-lead-in", message))
    return notices


def attack_notice(data: Data, rate: float) -> list[Notice]:
    """Counts barely constrain depletion, so a fit that leans on it should be checked."""
    reported = [e.reporting for e in data.observed if e.measures == "incidence"]
    if data.serosurveys or not rate > 0.3 or not any(isinstance(share, str) for share in reported):
        return []
    message = (
        f"This fit implies that {rate:.0%} of the population was infected, which rests on the "
        "estimated share reported. Check it against a serosurvey, and add that to the fit."
    )
    return [Notice("high-attack-rate", message)] if data.end < 730 else []
