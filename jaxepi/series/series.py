"""A series: values on a gap-free grid of intervals, with a record of where they came from."""

from calendar import monthrange
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from functools import partial
from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.cells.time_steps import day_label
from jaxepi.series.negatives import treated
from jaxepi.series.rules import When
from jaxepi.series.versions import Versions

if TYPE_CHECKING:
    import pandas as pd


def days_since(when: datetime | float, start: datetime | float) -> float:
    if isinstance(when, datetime) and isinstance(start, datetime):
        return (when - start).total_seconds() / 86400
    if isinstance(when, datetime) or isinstance(start, datetime):
        raise InputError(
            "Dates and plain day numbers are mixed. Use one kind throughout; with no series, give "
            "the date of time 0 as start."
        )
    return float(when - start)


def day_number(when: datetime | float) -> float:
    """The ordinal of a date, with the fraction of its day; a day number as it is."""
    return days_since(when, datetime.min) + 1 if isinstance(when, datetime) else float(when)


@dataclass(frozen=True)
class Origin:
    """What the reader understood of a table."""

    form: str = ""
    columns: tuple[str, ...] = ()
    date_columns: tuple[str, ...] = ()
    value_column: str | None = None
    date_form: str = ""
    differenced: bool = False
    summed_to_weeks: bool = False
    spread: bool = False
    dated_by: str = "start"
    """Whether the table dated an interval by its first day, or by its last (`end`)."""
    counted: bool = False
    averaged: bool = False
    """Whether each value is a mean over the days of its interval."""
    percent_change: bool = False
    """Whether changes in per cent were made into ratios."""
    day_of_month: int | None = None
    """The day by which the table dated its months, if not the first. 31 is the last of each."""


@dataclass(frozen=True, eq=False, repr=False)
class Series:
    """Values on consecutive intervals, whose `spacing` may be uneven. NaN is a missing value.

    `values[i]` belongs to the interval from `edges[i]` to `edges[i + 1]`, in days since `start`.
    `start` is a date, or the first day number if the table has no dates.

    `name` labels it in results. `warnings` and `origin` say what `read_series` noticed, and how it
    read the table. A series that was read with `known` keeps its `versions`.
    """

    values: np.ndarray
    edges: np.ndarray
    start: datetime | float = 0.0
    name: str = "values"
    warnings: tuple[Notice, ...] = ()
    origin: Origin = field(default_factory=Origin)
    versions: Versions | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def step_days(self) -> float:
        """The length of an interval; the mean length, if they differ."""
        return round(float(self.edges[-1]) / len(self), 9)

    @property
    def spacing(self) -> Literal["regular", "monthly", "uneven"]:
        """Whether the intervals have one length in days, one in calendar months, or neither."""
        if np.ptp(np.diff(self.edges)) < 1e-3 * self.step_days:
            return "regular"
        if isinstance(self.start, datetime):
            days = np.datetime64(self.start, "D") + np.rint(self.edges).astype("timedelta64[D]")
            months = days.astype("datetime64[M]")
            if (days == months).all() and np.ptp(np.diff(months).astype(int)) == 0:
                return "monthly"
        return "uneven"

    @property
    def dates(self) -> np.ndarray:
        """The start of each interval, as `datetime64` or as day numbers."""
        if not isinstance(self.start, datetime):
            return self.start + self.edges[:-1]
        seconds = np.rint(self.edges[:-1] * 86400).astype("timedelta64[s]")
        return np.datetime64(self.start, "s") + seconds

    @property
    def gaps(self) -> list[tuple[int, int]]:
        """The first and last index of each run of missing values."""
        changes = np.flatnonzero(np.diff(np.isnan(self.values), prepend=False, append=False))
        return [(int(first), int(stop) - 1) for first, stop in changes.reshape(-1, 2)]

    def label(self, index: int) -> str:
        """The start of the interval at `index`, in words: `2020-02-24` or `day 3`."""
        offset = float(self.edges[:-1][index])
        if isinstance(self.start, datetime):
            return (self.start + timedelta(days=offset)).date().isoformat()
        return f"day {self.start + offset:.10g}"

    def as_of(self, day: When) -> "Series":
        """The series as it was known at the end of that `day`. It needs versions, and keeps those.

        It has the same start, and ends with the last value that was known.
        """
        if self.versions is None:
            raise InputError(f"'{self.name}' has no versions. Read it with known (--known).")
        origin = day_number(self.start)
        versions = self.versions.until(origin + days_since(parse_date(day), self.start))
        values = versions.table(origin + self.edges[:-1], np.array([np.inf]))[0]
        if not len(known := np.flatnonzero(~np.isnan(values))):
            raise InputError(f"Nothing of '{self.name}' was known by {day}. Give a later day.")
        size = known[-1] + 1
        warnings = tuple(x for x in self.warnings if x.code != "negative-count")
        series = replace(
            self,
            values=values[:size],
            edges=self.edges[: size + 1],
            warnings=warnings,
            versions=versions,
        )
        return treat_negatives(series, versions.negative)

    def to_pandas(self) -> "pd.Series":
        """The values, indexed by the start of their intervals."""
        import pandas as pd

        index = pd.Index(self.dates, name="date" if isinstance(self.start, datetime) else "day")
        return pd.Series(self.values, index=index, name=self.name)

    def __repr__(self) -> str:
        step = "uneven steps of mean" if self.spacing == "uneven" else "step"
        return (
            f"Series({self.name!r}: {len(self)} values from {self.label(0)} to {self.label(-1)}, "
            f"{step} {self.step_days:.4g} d, total {np.nansum(self.values):,.10g}, "
            f"{np.isnan(self.values).sum()} missing"
            + "".join(f", warning {notice.code}" for notice in self.warnings)
            + ")"
        )


def table_date(series: Series, index: int) -> str:
    """The date that a value has in its table. Messages give this one, so that it can be found."""
    start, end = series.edges[:-1][index], series.edges[1:][index]
    origin, offset = series.origin, start
    if origin.dated_by == "end":  # its last day; for part of a day, its last moment
        offset = end - 1 if end - start >= 1 else end
    day, dated = day_number(series.start) + float(offset), isinstance(series.start, datetime)
    if dated and origin.day_of_month:
        first = datetime.fromordinal(int(day))
        day += min(origin.day_of_month, monthrange(first.year, first.month)[1]) - first.day
    return day_label(day, dated, origin.date_form)


def treat_negatives(series: Series, negative: str) -> Series:
    if not (series.values < 0).any():
        return series
    values, notice = treated(series.values, negative, series.name, partial(table_date, series))
    others = [old for old in series.warnings if old.code != notice.code]
    origin = replace(series.origin, spread=negative == "spread")
    return replace(series, values=values, warnings=(*others, notice), origin=origin)
