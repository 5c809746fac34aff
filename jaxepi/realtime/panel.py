"""The counts of all regions on one grid of weeks, with how complete each is."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.completeness import Completeness, learn_completeness, stated
from jaxepi.series.series import Series
from jaxepi.series.wording import listing

type Regions = Mapping[str, Series | Sequence[Series]]

DAY, WEEK = np.timedelta64(1, "D"), np.timedelta64(7, "D")
_STUDY = "Write a study for it with `jaxepi init`"
_MOST_WEEKS = 208
# A region's usual count is its mean over so many weeks, and at least so much.
_USUAL_WEEKS, _LEAST_USUAL = 104, 0.2


@dataclass(frozen=True)
class Panel:
    """Arrays are by series, region and week. The series with the most counts comes first."""

    names: list[str]
    regions: list[str]
    last_days: np.ndarray
    counts: np.ndarray
    share: np.ndarray  # Of the final count.
    sd: np.ndarray  # Of the log of that share.

    @property
    def final(self) -> np.ndarray:
        return self.counts / self.share

    @property
    def usual(self) -> np.ndarray:
        recent = self.final[..., -_USUAL_WEEKS:]
        seen = np.maximum(np.isfinite(recent).sum(axis=-1), 1)
        return np.maximum(np.nansum(recent, axis=-1) / seen, _LEAST_USUAL)

    def completeness(self, series: int, region: int) -> Completeness:
        reported = np.flatnonzero(np.isfinite(self.counts[series, region])).max(initial=-1) + 1
        share, sd = (each[series, region, :reported][::-1] for each in (self.share, self.sd))
        count = np.flatnonzero((share != 1) | (sd > 0)).max(initial=-1) + 1
        return Completeness(share[:count], sd[:count])

    def of(self, regions: np.ndarray) -> "Panel":
        arrays = (each[:, regions] for each in (self.counts, self.share, self.sd))
        return Panel(self.names, [self.regions[at] for at in regions], self.last_days, *arrays)

    def total(self) -> "Panel":
        """As one region. A large one counts for more, but by less than its size."""
        usual, seen = self.usual[..., None], np.isfinite(self.counts)
        weights = seen * np.sqrt(usual)
        with np.errstate(invalid="ignore"):
            mean = np.nansum(self.final / usual * weights, axis=1) / weights.sum(axis=1)
        counts = np.rint(mean * usual.sum(axis=1))[:, None]
        sd = self.sd.mean(axis=1, keepdims=True) / 2
        return Panel(self.names, ["all"], self.last_days, counts, np.ones_like(counts), sd)


def _last_days(series: Series) -> np.ndarray:
    return np.datetime64(series.start, "D") + np.rint(series.edges[1:] - 1).astype("m8[D]")  # type: ignore[call-overload]


def _why_unusable(series: Series) -> str | None:
    if not isinstance(series.start, datetime):
        return f"it has day numbers, and dates are needed. {_STUDY}"
    if series.spacing != "regular" or series.step_days not in (1, 7):
        return f"its steps of {series.step_days:.3g} days are no days or weeks. {_STUDY}"
    values = series.values[series.values >= 0]
    if not values.size:
        return "it has no count"
    if np.mean(np.abs(values - np.rint(values)) > 1e-6) > 0.5:
        return f"its values are not counts. {_STUDY}"
    return None


def _by_week(series: Series, known: Completeness, weeks: np.ndarray) -> np.ndarray:
    """The counts, shares and sds of the weeks that the series fills."""
    (share, sd), days = known.of(series), _last_days(series)
    place = -((weeks[0] - days).astype(int) // 7)
    kept = (place >= 0) & (place < len(weeks)) & np.isfinite(series.values)

    def summed(values: np.ndarray) -> np.ndarray:
        return np.bincount(place[kept], values[kept], len(weeks))

    counts, final = summed(series.values), summed(series.values / share)
    whole = (summed(np.ones(len(series))) * series.step_days == 7) & (counts >= 0)
    plain = summed(share) * series.step_days / 7
    shares = np.divide(counts, final, out=plain, where=(counts > 0) & (final > 0))
    found = np.rint(counts), shares, summed(sd) * series.step_days / 7
    return np.where(whole, found, np.array([[np.nan], [1], [0]]))


def _last_week(series: Sequence[Series]) -> np.datetime64:
    """The last day of the newest week that a third of the series reach, on the usual weekday."""
    ends = np.array([_last_days(x)[np.isfinite(x.values)][-1] for x in series])
    end = np.sort(ends)[-1 - (len(ends) - 1) // 3]
    weekly = [day for day, x in zip(ends, series, strict=True) if x.step_days == 7]
    usual = Counter(int((end - day).astype(int)) % 7 for day in weekly).most_common(1)
    return end - np.timedelta64(usual[0][0] if usual else 0, "D")


def _named(regions: Regions) -> dict[tuple[str, str], Series]:
    """By name and region. Where each region has one series, they are of one kind."""
    if not isinstance(regions, Mapping) or not regions:
        raise InputError("Give a dict from each region's name to its series, or to a list of them.")
    lists = {str(k): [v] if isinstance(v, Series) else list(v) for k, v in regions.items()}
    if not all(own and all(isinstance(x, Series) for x in own) for own in lists.values()):
        raise InputError("Each region needs a Series, or a list of them. Read them by read_series.")
    if all(isinstance(each, Series) for each in regions.values()):
        names = {own[0].name for own in lists.values()}
        name = names.pop() if len(names) == 1 else "count"
        return {(name, region): own[0] for region, own in lists.items()}
    found = {(x.name, region): x for region, own in lists.items() for x in own}
    if len(found) < sum(map(len, lists.values())):
        raise InputError("Two series of one region have the same name. Name them differently.")
    return found


def _completeness(
    given: dict[tuple[str, str], Series], shares: Sequence[float] | None
) -> dict[tuple[str, str], Completeness]:
    found = dict.fromkeys(given, stated([] if shares is None else shares))
    if shares is not None:
        return found
    for kind in {(name, x.step_days) for (name, _), x in given.items()}:
        own = {k: x for k, x in given.items() if (k[0], x.step_days) == kind and x.versions}
        found |= learn_completeness(own)
    return found


def gather(
    regions: Regions, completeness: Sequence[float] | None, last_day: np.datetime64 | None
) -> tuple[Panel, dict[tuple[str, str], str], list[Notice]]:
    """The panel; why a series is left out, by its name and region; and doubts about the rest.

    Weeks end on the weekday of `last_day`, if days have to be summed.
    """
    given = _named(regions)
    failed = {key: why for key, each in given.items() if (why := _why_unusable(each))}
    if not (usable := {key: each for key, each in given.items() if key not in failed}):
        raise InputError(f"No series can be forecast. Of the first: {next(iter(failed.values()))}.")
    end = _last_week(list(usable.values()))
    if last_day is not None and all(each.step_days == 1 for each in usable.values()):
        end -= (end - last_day) % WEEK
    for key, each in list(usable.items()):
        if each.step_days == 7 and (_last_days(each)[0] - end).astype(int) % 7:
            failed[key] = "its weeks end on another day than those of the rest"
            del usable[key]
    first = min(_last_days(each)[0] - int(each.step_days) * DAY + WEEK for each in usable.values())
    count = int(np.clip((end - first).astype(int) // 7 + 1, 1, _MOST_WEEKS))
    weeks, known = end - WEEK * np.arange(count)[::-1], _completeness(usable, completeness)
    rows = {key: _by_week(each, known[key], weeks) for key, each in usable.items()}
    for key in [key for key, own in rows.items() if np.isnan(own[0]).all()]:
        failed[key] = "it has no whole week among those of the rest"
        del rows[key]
    if not rows:
        raise InputError("No series has a whole week of counts. Give at least seven days.")
    sizes = Counter[str]()
    for (name, _), own in rows.items():
        sizes[name] += np.nansum(own[0])
    names, places = [name for name, _ in sizes.most_common()], [*{k[1]: 0 for k in rows}]
    blank = np.repeat([[np.nan], [1], [0]], count, axis=1)
    table = np.array([[rows.get((name, place), blank) for place in places] for name in names])
    doubts = {
        "negative-count": (
            "Weeks with a negative count are taken as missing in {}.",
            [k for k in rows if usable[k].step_days == 7 and (usable[k].values < 0).any()],
        ),
        "stale": (
            f"The week to {end} is missing in {{}}, where the forecast rests on older counts.",
            [key for key, own in rows.items() if np.isnan(own[0, -1])],
        ),
        "newer-counts": (
            f"Most series have no whole week after {end}, so later counts are unused in {{}}.",
            [k for k in rows if (_last_days(usable[k])[np.isfinite(usable[k].values)] > end).any()],
        ),
    }
    notices = [
        Notice(code, message.format(listing([*{region: 0 for _, region in keys}], 12)))
        for code, (message, keys) in doubts.items()
        if keys
    ]
    return Panel(names, places, weeks, *np.moveaxis(table, 2, 0)), failed, notices
