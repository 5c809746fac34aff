"""How incomplete the newest values are, learnt from how earlier ones were revised.

This is a chain ladder. From the longest lag to the shortest, the share that is known at a lag is
the mean of past values at that lag over their final ones. Those that are not final yet are
completed by the shares of longer lags, so the newest revisions count at once.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, overload

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series.series import Series, day_number

# A value is final after so many days, or intervals if those are longer. That is doubled, up to so
# many times, while values that are three quarters as old lack more than `_STILL_COMING`.
_FINAL_DAYS, _FINAL_STEPS, _DOUBLINGS, _STILL_COMING = 56, 6, 2, 0.03
# The weight of a revision halves with so many later ones, counted in weeks if steps are shorter.
_HALF_LIFE, _HALF_LIVES = 6.0, 6
# A count of this size has half the weight of a large one.
_HALF_WEIGHT = 20.0
# A revision is cut back to so many standard deviations: for the share, and for its variance.
_OUTLIER, _FAR_OUTLIER = 3.0, 12.0
# One revision often moves several values, so that this many count as one.
_RUN = 3.0
# The common variance counts as so many of a region's own revisions.
_COMMON_VARIANCE = 6.0
_LEAST_SHARE, _MOST_SHARE = 1e-3, 2.0
# Values that lack less than this share, give or take twice as much, are taken as final.
_NEGLIGIBLE = 0.005


@dataclass(frozen=True, eq=False)
class Completeness:
    """How much of their final counts the newest values of a series hold, newest first.

    `share` is the expected share, and `sd` the standard deviation of its log, beyond the chance of
    which cases came early. Older values are final. It was learnt from so many `revisions` of values
    as new as the newest, in so many `regions`; both are 0 if it was stated.
    """

    share: np.ndarray
    sd: np.ndarray
    regions: int = 0
    revisions: int = 0

    def __len__(self) -> int:
        return len(self.share)

    def by_interval(self, size: int) -> tuple[np.ndarray, np.ndarray]:
        """The share and the sd of each of `size` values, oldest first."""
        older = (max(size - len(self), 0), 0)
        share, sd = self.share[:size][::-1], self.sd[:size][::-1]
        return np.pad(share, older, constant_values=1.0), np.pad(sd, older)

    def of(self, series: Series) -> tuple[np.ndarray, np.ndarray]:
        """As `by_interval`. Missing values at the end, such as those of a forecast, are final."""
        share, sd = self.by_interval(size := _reported(series))
        later = (0, len(series) - size)
        return np.pad(share, later, constant_values=1.0), np.pad(sd, later)


def _reported(series: Series) -> int:
    """How many values there are up to the newest count."""
    return int(np.flatnonzero(series.values >= 0).max(initial=-1)) + 1


def _unsure(share: Any) -> Any:
    """Until revisions show otherwise, what is lacking is known to within a half."""
    return 0.5 * np.minimum(abs(1 - share), 1)


def stated(given: object) -> Completeness:
    """From shares, or from a mapping of `share` and `sd`."""
    if isinstance(given, Completeness):
        return given
    parts = dict(given) if isinstance(given, Mapping) else {"share": given}
    try:
        share = np.atleast_1d(np.asarray(parts.pop("share"), float))
        sd = np.broadcast_to(np.asarray(parts.pop("sd", _unsure(share)), float), share.shape)
    except (KeyError, TypeError, ValueError):
        parts["fault"] = share = sd = np.zeros(0)
    if parts or share.ndim > 1 or isinstance(given, bool):
        raise InputError(
            "completeness lists the share that is known of each of the newest values, newest "
            "first: [0.9, 0.97], or { share = [0.9, 0.97], sd = [0.1, 0.03] }; [] if all are final."
        )
    if not ((share > 0) & (share <= _MOST_SHARE) & (sd >= 0) & (sd <= 3)).all():
        raise InputError(
            f"Each share of completeness must be above 0 and at most {_MOST_SHARE:g}, and each sd "
            "from 0 to 3. Write 90% as 0.9, and cut off with to a value of which nothing is known."
        )
    return Completeness(share, sd.copy())


def _restatements(table: np.ndarray, settled: np.ndarray) -> np.ndarray:
    """Which versions changed far more of the settled values than is usual."""
    settled = settled[1:] & (table[:-1] > 0)
    changed = (settled & (table[1:] != table[:-1])).sum(axis=1)
    share = changed / np.maximum(settled.sum(axis=1), 1)
    usual = np.median(share[settled.any(axis=1)]) if settled.any() else 0.0
    return np.append(False, (changed >= 4) & (share > max(0.25, 3 * usual)))


def _triangle(series: Series, phase: float, lags: int, size: int) -> np.ndarray:
    """By lag and interval: the value; and the last value and lag before any restatement."""
    assert series.versions
    own = day_number(series.start) + series.edges[: _reported(series)]
    # The versions may reach back before the series.
    earlier = own[0] - series.step_days * np.arange(size, 0, -1)
    if series.spacing != "regular":
        earlier = np.unique(series.versions.starts[series.versions.starts < own[0] - 1e-4])
    starts = np.append(earlier, own)[-size:]
    days = series.versions.published[series.versions.published >= starts[0]]
    if not len(days):
        return np.full((3, lags, size), np.nan)
    table = series.versions.table(starts, days)
    lag = np.floor((days[:, None] - starts - phase) / series.step_days + 0.5).astype(int)
    restated = np.flatnonzero(_restatements(table, lag > lags))
    stops = np.append(restated, len(days))[np.searchsorted(restated, np.arange(len(days)), "right")]
    # Of the versions at one lag, the last stands for all.
    closing = np.diff(lag, axis=0, append=lags + 1) != 0
    row, column = np.nonzero(closing & (lag >= 0) & (lag < lags) & (table >= 0))
    last = np.minimum(stops[row], (lag < lags).sum(axis=0)[column] + 1) - 1
    found = np.full((3, lags, size), np.nan)
    found[:, lag[row, column], column + size - len(starts)] = (
        table[row, column],
        table[last, column],
        np.minimum(lag[last, column], lags),
    )
    return found


def _mean(values: np.ndarray, weights: np.ndarray) -> float:
    return float((weights * values).sum() / weights.sum())


def _shrunk(ratios: np.ndarray, weights: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """Each group's mean, drawn to the common one by as much as the groups are alike.

    The variances within and between groups are those of a one-way analysis of variance.
    """
    common, groups = _mean(ratios, weights), np.broadcast_to(groups, ratios.shape).ravel()
    ratios, weights = ratios.ravel(), weights.ravel()
    total, squares = np.bincount(groups, weights), np.bincount(groups, weights**2)
    if (seen := total > 0).sum() < 2:
        return np.full(len(total), common)
    total = np.where(seen, total, 1.0)
    means = np.where(seen, np.bincount(groups, weights * ratios) / total, common)
    freedom = (total - squares / total)[seen].sum()
    if freedom < 1e-9:
        return np.full(len(total), common)
    noise = (weights * (ratios - means[groups]) ** 2).sum() / freedom * squares / total**2
    noise *= _RUN
    spread = np.average((means - common) ** 2, weights=total * seen) / (1 - 1 / seen.sum())
    between = max(spread - np.average(noise, weights=total * seen), 0.0)
    return common + (means - common) * between / (between + noise + 1e-12)


def _at_lag(
    early: np.ndarray,
    final: np.ndarray,
    open_variance: np.ndarray,
    weekday: np.ndarray,
    pace: float,
) -> tuple[np.ndarray, np.ndarray] | None:
    """The share and its relative variance, by series and interval. None if nothing tells them."""
    if not (seen := final > 0).any():
        return None
    final = np.where(seen, final, 1.0)
    ratios, regions = np.where(seen, early / final, 1.0), np.arange(len(final))[:, None]
    later = np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] - 1
    recent = seen * 0.5 ** (later / (_HALF_LIFE * pace))
    weights = recent * final / (final + _HALF_WEIGHT)
    share: np.ndarray = np.full(ratios.shape, _mean(ratios.clip(max=_MOST_SHARE), weights))
    for _ in range(2):
        chance = share * abs(1 - share) / final
        typical = np.pi / 2 * _mean(abs(ratios - share).clip(max=1), weights) ** 2
        scale = np.sqrt(typical + chance)
        held = ratios.clip(share - _OUTLIER * scale, share + _OUTLIER * scale)
        common = max(_mean(held, weights), _LEAST_SHARE)
        share = _shrunk(held, weights, regions)[regions]
        share = (share * _shrunk(held, weights, weekday)[weekday] / common).clip(_LEAST_SHARE)
    level = np.maximum(share, common / 2)
    squares = (ratios - share).clip(-_FAR_OUTLIER * scale, _FAR_OUTLIER * scale) ** 2 / level**2
    excess = squares - (1 - share).clip(0) / (level * final) + np.where(seen, open_variance, 0.0)
    total = weights.sum(axis=1, keepdims=True)
    guess = _unsure(common) ** 2
    pooled = max(((weights * excess).sum() + guess / 2) / (total.sum() + 1 / 2), guess / 25)
    own = (weights * excess).sum(axis=1, keepdims=True).clip(0)
    variance = (own + _COMMON_VARIANCE * pooled) / (total + _COMMON_VARIANCE)
    return share, np.broadcast_to(variance * (1 + 1 / (1 + total)), share.shape)


def _learnt(series: Sequence[Series], doubled: int = 0) -> list[Completeness]:
    step = series[0].step_days
    pace = max(7 / step, 1.0)
    lags = max(int(np.ceil(_FINAL_DAYS / max(step, 1))), _FINAL_STEPS) * 2**doubled
    size = lags + int(_HALF_LIFE * _HALF_LIVES * min(pace, 7))
    starts = np.array([day_number(x.start) + x.edges[_reported(x) - 1] for x in series])[:, None]
    ages = np.array([x.versions.published[-1:] for x in series if x.versions]) - starts
    # Lags are counted so that today's fall in the middle of theirs.
    phase = float(ages.min() % step)
    back = np.arange(size)[::-1]
    now = (np.floor((ages - phase) / step + 0.5).astype(int) + back).clip(0, lags)
    weekday = (np.rint(starts - back) % 7 * (step == 1)).astype(int)
    early, late, reached = np.stack([_triangle(x, phase, lags, size) for x in series], axis=1)
    share, variance = np.ones((lags + 1, *now.shape)), np.zeros((lags + 1, *now.shape))
    region, interval = np.indices(now.shape)
    for lag in reversed(range(lags)):
        revised = reached[:, lag] > lag
        at = np.where(revised, reached[:, lag], lags).astype(int), region, interval
        # A value that is itself mostly unknown says little of the one before it.
        final = np.where(revised & (share[at] > 0.2), late[:, lag] / share[at], np.nan)
        if not (final > 0).any():
            final = np.where(revised, late[:, lag] / share[at], np.nan)
        found = _at_lag(early[:, lag], final, variance[at], weekday, pace)
        share[lag], variance[lag] = found or (share[lag + 1], variance[lag + 1])
    if doubled < _DOUBLINGS and share[3 * lags // 4].mean() < 1 - _STILL_COMING:
        return _learnt(series, doubled + 1)
    newest = min(int(now.min()), lags - 1)
    basis = len(series), int((reached[:, newest] > newest).sum())
    shares = share[now, region, interval][:, ::-1]
    sds = np.sqrt(np.log1p(variance[now, region, interval]))[:, ::-1]
    matters = (abs(1 - shares) > _NEGLIGIBLE) | (sds > 2 * _NEGLIGIBLE)
    counts = [int(np.flatnonzero(own).max(initial=-1)) + 1 for own in matters]
    counts = [min(count, _reported(each)) for count, each in zip(counts, series, strict=True)]
    return [
        Completeness(shares[i, :count], sds[i, :count], *basis) for i, count in enumerate(counts)
    ]


@overload
def learn_completeness(series: Series) -> Completeness: ...
@overload
def learn_completeness[K](series: Mapping[K, Series]) -> dict[K, Completeness]: ...
@overload
def learn_completeness(series: Sequence[Series]) -> list[Completeness]: ...
def learn_completeness(series: Any) -> Any:
    """How incomplete the newest values are, from the past revisions of series that have versions.

    `series` is one, or a list or a dict of the regions of one source, and the result has the same
    form. Each region is drawn to the common value. Recent revisions count most, and a version that
    restates the whole history does not count. For an earlier day, pass `series.as_of(day)`.
    """
    if isinstance(series, Series):
        return learn_completeness([series])[0]
    if isinstance(series, Mapping):
        return dict(zip(series, learn_completeness(list(series.values())), strict=True))
    for each in series:
        if not isinstance(each, Series) or each.versions is None:
            raise InputError(
                "Completeness is learnt from series that have versions. Read each with known."
            )
    if any(abs(each.step_days / series[0].step_days - 1) > 0.05 for each in series):
        raise InputError("Series whose revisions are pooled need one step. Read them alike.")
    learnt = iter(_learnt(told) if (told := [x for x in series if _reported(x)]) else ())
    return [next(learnt) if _reported(each) else stated([]) for each in series]
