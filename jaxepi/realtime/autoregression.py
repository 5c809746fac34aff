"""The statistical member: a regression of the growth to come, pooled over regions and years.

Each series is first smoothed into a level and a slope of its log. For each horizon, the change
from that level is regressed on the region's own slope and level, those of all regions and of the
other series, and the time of year. A ridge prior draws it to a slope that fades.
"""

from typing import NamedTuple

import numpy as np
from scipy.stats import t as student

from jaxepi.realtime.panel import Panel

# The smoother, by week: how much of a slope lasts, and the sds of the changes in slope and level.
DAMPING, SLOPE_SD, LEVEL_SD = 0.8, 0.1, 0.08
# The variance of a count's log is so much over the count, and the square of so much.
CHANCE, NOISE_SD = 1.5, 0.07
# The precision of the priors of coefficients: on states, on harmonics, and on single weeks.
RIDGE, SEASON_RIDGE, WEEK_RIDGE = 35.0, 5.0, 4.0
# The correlation between the errors of regions in one week.
SHARED = 0.05
# The weight of a past week halves in so many, for the coefficients and for the spread.
HALF_LIFE, SPREAD_HALF_LIFE = 70.0, 40.0
# Weeks of high counts weigh more, by this power. The spread is widened, as it is judged in-sample.
PEAK_POWER, WIDENING, FREEDOM = 0.25, 1.2, 5
# A region's own spread is drawn to the common one, which counts for so many weeks.
COMMON_WEEKS = 20.0
# The weights of the weeks by which another series may follow the first.
LAGS = {0: 0.15, 1: 0.25, 2: 0.3, 3: 0.2, 4: 0.1}
# For such a series, the prior means of the weights on its own slope and on those of `_followed`.
FOLLOW = [0.4, 0.4, 0.1]
_YEAR, _SETTLING = 365.25, 5


class Trend(NamedTuple):
    """By region and week, from the counts up to that week."""

    level: np.ndarray
    slope: np.ndarray
    variance: np.ndarray  # Of the level.


def trend(counts: np.ndarray, sd: np.ndarray) -> Trend:
    """A Kalman filter for a damped local trend in log(1 + count), which discounts outliers."""
    logs, rows = np.log1p(counts), []
    level = np.nan_to_num(logs[np.arange(len(logs)), np.isfinite(logs).argmax(axis=1)])
    slope, a, b, c = (np.full(len(logs), value) for value in (0.0, 4.0, 0.0, 0.05))
    for value, doubt in zip(logs.T, sd.T, strict=True):
        slope, b, c = DAMPING * slope, DAMPING * b, DAMPING**2 * c + SLOPE_SD**2
        level, a, b = level + slope, a + 2 * b + c + LEVEL_SD**2, b + c
        seen, miss = np.isfinite(value), np.nan_to_num(value - level)
        spread = a + CHANCE / (np.exp(level + miss / 2) + 1) + NOISE_SD**2 + doubt**2
        weight = seen / spread / np.maximum(1, np.abs(miss) / np.sqrt(spread) / 2.5)
        level, slope = level + a * weight * miss, slope + b * weight * miss
        a, b, c = a - a * a * weight, b - a * b * weight, c - b * b * weight
        rows.append((level, slope, a))
    return Trend(*np.transpose(rows, (1, 2, 0)))


def _before(level: np.ndarray, weeks: int) -> np.ndarray:
    return level[:, np.maximum(np.arange(level.shape[1]) - weeks, 0)]


def _rise(level: np.ndarray, weeks: int) -> np.ndarray:
    return (level - _before(level, weeks)) / weeks


def _remembered(values: np.ndarray, kept: float, first: np.ndarray) -> np.ndarray:
    memory = [first]
    for column in values.T[1:]:
        memory.append(kept * memory[-1] + (1 - kept) * column)
    return np.transpose(memory)


def _states(panel: Panel, series: int, smooth: Trend) -> list[np.ndarray]:
    """The regressors that do not depend on the horizon, scaled so that one prior suits all."""
    (level, slope, variance), counts = smooth, panel.final[series]
    height = level - np.log1p(panel.usual[series])[:, None]
    root = np.exp(height / 2)

    def common(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(np.average(values, 0, 1 / (variance + 0.03)), values.shape)

    found = [slope, common(slope), _rise(level, 4), common(_rise(level, 2))]
    found += [height / 10, common(height) / 10, root / 10, slope * np.minimum(root, 3) / 2]
    found += [np.sqrt(_remembered(root**2, 0.93, 0 * root[:, 0])) / 10, np.full_like(level, 0.2)]
    found.append(np.nan_to_num(np.log1p(counts) - level))
    return found


def _followed(level: np.ndarray, first: list[np.ndarray], horizon: int) -> list[np.ndarray]:
    """How a series would grow if it followed the first, whose forecasts so far are `first`."""

    def delayed(ahead: int) -> np.ndarray:
        lags = [first[ahead - k] if k <= ahead else _before(first[0], k - ahead) for k in LAGS]
        return np.log(np.average(np.exp(lags), 0, [*LAGS.values()]))

    ratio = level - delayed(0)
    gap = _remembered(ratio, 0.7, ratio[:, 0]) - ratio
    return [(delayed(horizon) - delayed(0)) / horizon, gap / 4]


def _calendar(last_days: np.ndarray, horizon: int) -> np.ndarray:
    """By week: a harmonic of the year, and a bump for each week of it that the horizon spans."""
    years = (last_days.astype(int)[:, None] + 7 * np.arange(1, horizon + 1)) / _YEAR
    apart = 52 * ((years[..., None] - np.arange(52) / 52 + 0.5) % 1 - 0.5)
    angle = 2 * np.pi * years
    columns = np.sin(angle)[..., None], np.cos(angle)[..., None], np.exp(-(apart**2))
    return np.concatenate(columns, axis=-1).mean(axis=1) / 10


def _ahead(
    panel: Panel, series: int, smooth: Trend, first: list[np.ndarray], horizon: int
) -> tuple[np.ndarray, np.ndarray]:
    """By region and week, the centre and the scale of log(1 + count) so many weeks on."""
    level, weeks, process = smooth.level, len(panel.last_days), (0.15 * horizon**0.85) ** 2
    states = _states(panel, series, smooth)
    if series:  # The season is in the series that it follows.
        led = np.isfinite(panel.counts[0]).any(axis=1, keepdims=True)
        followed = [led * each for each in _followed(level, first, horizon)]
        x, means = np.stack([states[0], *followed, *states[1:]], axis=-1), FOLLOW
        ridge = np.full(x.shape[-1], RIDGE)
    else:
        calendar = np.broadcast_to(_calendar(panel.last_days, horizon), (*level.shape, 54))
        x = np.concatenate([np.stack(states, axis=-1), calendar], axis=-1)
        means = [0.7 * DAMPING ** (horizon / 2)]
        ridge = np.repeat([RIDGE, SEASON_RIDGE, WEEK_RIDGE], [len(states), 2, 52])
    x, ridge, prior = horizon * x, horizon * ridge, np.pad(means, (0, len(ridge) - len(means)))
    later = np.pad(panel.final[series], ((0, 0), (0, horizon)), constant_values=np.nan)
    change = np.log1p(later[:, horizon:]) - level
    seen = np.isfinite(change) & (np.isfinite(panel.counts[series]).cumsum(axis=1) > _SETTLING)
    change, age = np.where(seen, change, 0.0), np.arange(weeks)[::-1] - horizon

    def variance(centre: np.ndarray) -> np.ndarray:
        return process + smooth.variance * np.sqrt(horizon) + CHANCE / (np.exp(centre) + 1)

    height = np.minimum(np.exp(level) / (panel.usual[series][:, None] + 1), 3)
    stress = seen * height**PEAK_POWER
    weights = plain = stress * 0.5 ** (age / HALF_LIFE) / variance(level)
    for _ in range(2):  # Huber's weights.
        # Generalised least squares, with a random effect for each week.
        shrink = 1 / (weights.sum(axis=0) + (1 - SHARED) / SHARED / process)
        weighted = weights[..., None] * x
        sums, flat = weighted.sum(axis=0), weighted.reshape(-1, len(ridge)).T
        left = flat @ x.reshape(-1, len(ridge)) - (sums.T * shrink) @ sums + np.diag(ridge)
        right = flat @ change.ravel() - (sums.T * shrink) @ (weights * change).sum(axis=0)
        centre = level + x @ np.linalg.solve(left, right + ridge * prior)
        errors = np.abs(level + change - centre) / np.sqrt(variance(centre))
        weights = plain / np.maximum(1, errors / 1.5)
    recent = stress * 0.5 ** (age / SPREAD_HALF_LIFE)
    own = (recent * np.minimum(errors, 4)).sum(axis=1)
    # With little history, the spread is that of the prior.
    common = (own.sum() + COMMON_WEEKS) / (recent.sum() + COMMON_WEEKS)
    spread = (own + COMMON_WEEKS * common) / (recent.sum(axis=1) + COMMON_WEEKS)
    return centre, WIDENING * spread[:, None] * np.sqrt(variance(centre))


def quantiles(panel: Panel, weeks: int, levels: np.ndarray) -> np.ndarray:
    """By series, region, week ahead and level."""
    trends = [trend(*pair) for pair in zip(panel.final, panel.sd, strict=True)]
    found = np.empty((2, *panel.counts.shape[:2], weeks, 1))
    first = [trends[0].level]
    for series, smooth in enumerate(trends):
        for week in range(weeks):
            centre, scale = _ahead(panel, series, smooth, first, week + 1)
            found[:, series, :, week, 0] = centre[:, -1], scale[:, -1]
            first += [centre] * (series == 0)
    return np.expm1(np.clip(found[0] + found[1] * student.ppf(levels, FREEDOM), 0, 25))
