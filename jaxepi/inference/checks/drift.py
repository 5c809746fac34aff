"""What a user should know of how the filter treated the data."""

from collections.abc import Iterator

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.approximation import Approximation
from jaxepi.inference.filters.state_space import Prediction
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.delay import reachable_sd, stage_count
from jaxepi.inference.observations.observed import Observed
from jaxepi.inference.posterior.parameters import likelihood_parameters
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.models.arrays import array_name
from jaxepi.series.series import table_date
from jaxepi.series.wording import listing

# With more outliers than this, the filter has lost the series rather than skipped its flaws.
_MOST_OUTLIERS = 0.15
# More than new variants are known to have done.
_LARGE_RISE = 5.0
_LARGE_MOVE = 10.0


def _strays(data: Data, prediction: Prediction) -> Iterator[tuple[Observed, np.ndarray]]:
    for each, chances in zip(data.observed, prediction.outlying or (), strict=False):
        if len(stray := np.flatnonzero(np.nanmean(chances, axis=0) > 0.5)):
            yield each, stray


def lost_series(data: Data, prediction: Prediction) -> dict[str, str]:
    """By name, the series of which too many values are taken for outliers."""
    return {
        each.series.name: f"takes {share:.0%} of the values for outliers"
        for each, stray in _strays(data, prediction)
        if (share := len(stray) / np.isfinite(each.series.values).sum()) > _MOST_OUTLIERS
        and len(stray) > 3
    }


def _outlier_notices(data: Data, prediction: Prediction) -> list[Notice]:
    notices = []
    for each, stray in _strays(data, prediction):
        dates = listing(table_date(each.series, int(index)) for index in stray)
        message = (
            f"The fit gave little weight to '{each.series.name}' on {dates}, as too far from the "
            "values before. A backlog or a holiday does that, and so does a sudden turn."
        )
        notices.append(Notice("outliers", message))
    for name, how in lost_series(data, prediction).items():
        message = (
            f"The fit does not follow '{name}': it {how}. Sum the series to weeks, or add "
            "weekdays, and check the population."
        )
        notices.append(Notice("poor-fit", message))
    return notices


def approximation_notices(found: Approximation | None) -> list[Notice]:
    if not found or found.is_trusted:
        return []
    seen = f"is {found.error:+.1f} ± {found.doubt:.1f} from that of particles"
    message = (
        "The filter cannot be trusted on these data: its log-likelihood "
        f"{seen if np.isfinite(found.error) else 'could not be checked, as particles failed'}. "
        "Estimates and intervals may be wrong. If it is pooled, use map; or else particles."
    )
    return [Notice("filter-inaccurate", message)]


def _saturation_notices(data: Data, prediction: Prediction) -> list[Notice]:
    """The filter's quadrature cannot follow the kink where a share positive is held at 1."""
    names = [
        f"'{each.series.name}'"
        for each, expected in zip(data.observed, prediction.expected, strict=False)
        if each.trials is not None and np.any(np.nanmedian(expected, 0) / each.trials > 0.75)
    ]
    message = (
        f"Over three quarters of the tests of {listing(names)} are at times expected to be "
        "positive. With drift, the log-likelihood of such a value can be out by up to 1. Check it "
        "by particles."
    )
    return [Notice("nearly-all-positive", message)] if names else []


def _delay_notices(data: Data, estimates: dict[str, float]) -> list[Notice]:
    notices = []
    for each, delay in ((each, each.delay) for each in data.observed if each.delay):
        name, mean = each.series.name, each.value_of(delay.mean, estimates)
        sd = mean / 2 if delay.sd is None else each.value_of(delay.sd, estimates)
        used = float(reachable_sd(stage_count(delay), mean, sd))
        if delay.distribution != "gamma" or abs(used / float(sd) - 1) > 0.05:
            message = (
                f"With drift, the {delay.distribution} delay of '{name}' (sd {sd:.3g} days) is "
                f"taken as a chain of stages with the same mean, and sd {used:.3g}."
            )
            notices.append(Notice("delay-approximated", message))
    return notices


def drift_notices(
    density: Posterior,
    prediction: Prediction,
    estimates: dict[str, float],
    drift: dict[str, np.ndarray],
) -> list[Notice]:
    """`drift` holds draws of each drifting element through time."""
    if not density.model.drift:
        return []
    notices = _outlier_notices(density.data, prediction) + _delay_notices(density.data, estimates)
    notices += _saturation_notices(density.data, prediction) if density.approximate else []
    others = likelihood_parameters(density.model, density.data)
    for name, draws in drift.items():
        known = others.get(array_name(name)) or density.model.parameter(array_name(name))
        lowest, highest = np.quantile(np.nanmedian(draws, axis=0), [0, 1])
        if known and highest > known.high:
            message = (
                f"{name} drifts up to {highest:.3g}, past the end of its range, {known.high:g}. "
                "Give it a smaller drift, or a lower value."
            )
            notices.append(Notice("drift-out-of-range", message))
        elif (
            array_name(name) == "beta"
            and "zeta" in density.parameters
            and (rise := highest / estimates[name]) > _LARGE_RISE
        ):
            message = (
                f"{name} drifts up to {rise:.0f} times its first value, which feedback and "
                "immunity offset. The data show only the product, so the rise may as well be a "
                "reaction that wore off. Read Rt, and not beta alone."
            )
            notices.append(Notice("large-drift", message))
        elif highest > _LARGE_MOVE * lowest > 0:
            message = (
                f"Drift moves {name} {highest / lowest:.0f}-fold, between {lowest:.3g} and "
                f"{highest:.3g}, so it explains more than the model does. Look for a cause to put "
                "in the model, such as an intervention, and check the start and the delay."
            )
            notices.append(Notice("large-drift", message))
    return notices
