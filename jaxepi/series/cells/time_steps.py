"""The grid of intervals on which a table's dates lie: an even step in days, or calendar months."""

from dataclasses import dataclass, replace
from datetime import date

import numpy as np
from epiweeks import Week

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import UNIX_EPOCH
from jaxepi.series.wording import option

_UNIX_EPOCH = UNIX_EPOCH.toordinal()
_TOLERANCE = 1e-3  # of a step: day numbers such as 0.3333 are rounded
UNEVEN_REMEDY = (
    f"If each value covers the days since the one before, give {option('step', 'uneven')}."
)


def day_label(day: float, dated: bool, reading: str = "") -> str:
    """A table whose `reading` is of weeks shows no days, so the week is named too."""
    label = date.fromordinal(int(day)).isoformat() if dated else f"day {day:.10g}"
    if reading == "week-number" and not dated:
        return f"{label} (week {day // 7 + 1:.0f})"
    if dated and (system := {"iso-week": "iso", "mmwr-week": "cdc"}.get(reading)):
        return f"{label} (week {Week.fromdate(date.fromordinal(int(day)), system).week})"
    return label


@dataclass(frozen=True)
class Grid:
    """Interval 0 is dated `anchor`, and starts `lead` before that.

    All three count months if `monthly`, else days.
    """

    anchor: float
    step: float
    monthly: bool = False
    lead: float = 0.0

    def ending_on_its_dates(self) -> "Grid":
        """The date is an interval's last day or month; for part of a day, its last moment."""
        return replace(self, lead=self.step - 1 if self.step >= 1 else self.step)

    def position(self, days: np.ndarray) -> np.ndarray:
        """The number of the interval that each date names; a fraction if it names none."""
        position = ((_months(days) if self.monthly else days) - self.anchor) / self.step
        nearest = np.rint(position)
        return np.where(abs(position - nearest) < _TOLERANCE, nearest, position)

    def starts(self, intervals: np.ndarray) -> np.ndarray:
        units = self.anchor - self.lead + self.step * intervals
        return _first_days(units) if self.monthly else units.astype(float)

    def between(self, low: float, high: float) -> tuple[int, int]:
        """The first and the last interval that start from `low` to `high`."""
        # The month after the one that holds the day before `low` is the first to start in time.
        before = _first_days(_months(np.array([low - 1])) + 1) if self.monthly else np.array([low])
        by_start = Grid(self.anchor - self.lead, self.step, self.monthly)
        first, last = by_start.position(np.append(before, high))
        return int(np.ceil(first)), int(last // 1)


def _months(days: np.ndarray) -> np.ndarray:
    stamps = (days - _UNIX_EPOCH).astype(np.int64).astype("datetime64[D]")
    return stamps.astype("datetime64[M]").astype(np.int64)


def _first_days(months: np.ndarray) -> np.ndarray:
    stamps = months.astype(np.int64).astype("datetime64[M]").astype("datetime64[D]")
    return stamps.astype(np.int64) + float(_UNIX_EPOCH)


def grid_of_months(day: float, months: int) -> Grid:
    return Grid(float(_months(np.array([day]))[0]), months, monthly=True)


def is_monthly(days: np.ndarray) -> bool:
    """Whether the dates are on one day of their months, or all on the last."""
    months = _months(days)
    into, left = days - _first_days(months), _first_days(months + 1) - days
    return len(days) > 1 and bool(np.ptp(into) == 0 or (left == 1).all())


def day_of_month(days: np.ndarray) -> int | None:
    """The day of the month that all the dates have, unless it is the first. 31 is the last."""
    months = _months(days)
    if (days + 1 == _first_days(months + 1)).all():
        return 31
    into = days - _first_days(months)
    return int(into[0]) + 1 if into[0] and np.ptp(into) == 0 else None


def is_gap_free(days: np.ndarray) -> bool:
    """Whether sorted, distinct dates follow each other at one step."""
    return len(set(np.diff(_months(days) if is_monthly(days) else days))) <= 1


def sparse_grid(days: np.ndarray, dated: bool, cases: bool) -> Grid | None:
    """The grid of sorted, distinct days between which zeros have no row, if it needs its own rule.

    A step is believed only if so many days would hardly fall on it by chance. A few `cases` may
    even be evenly spaced by chance.
    """
    if (days % 1).any():
        return Grid(float(days[0] // 1), 1.0) if cases else None
    if (dated and len(days) > 2 and is_monthly(days)) or (is_gap_free(days) and not cases):
        return None
    step = int(np.gcd.reduce(np.diff(days).astype(np.int64), initial=0))
    odds = 300 if cases else 40
    believed = step > 1 and len(days) > 2 and (len(days) - 1) * np.log(step) > np.log(odds)
    return Grid(float(days[0]), float(step) if believed else 1.0)


def find_grid(
    days: np.ndarray, dated: bool, step: float | str | None, by_end: bool = False
) -> tuple[Grid, list[Notice]]:
    """The grid of sorted, distinct days, each the first of its interval or, `by_end`, the last."""
    if step == "month" and not dated:
        raise InputError("A step of a month needs dates, and the table has day numbers.")
    if step == "month" or (step is None and dated and is_monthly(days)):
        return _monthly_grid(days, step is not None, by_end)
    if step is None and len(days) == 1:
        raise InputError(
            f"There is only one date, {day_label(days[0], dated)}, so the length of its interval "
            f"is unknown. Check the filter, or state {option('step', 1)}."
        )
    gaps = np.diff(days)
    if step is None:
        shortest = gaps[gaps < gaps.min() * (1 + 10 * _TOLERANCE)].mean()
        length = (days[-1] - days[0]) / np.rint(gaps / shortest).sum()
        length = length if abs(length / shortest - 1) < _TOLERANCE else shortest
    grid = Grid(float(days[0]), float(length if step is None else step))
    off = grid.position(days) % 1 != 0
    usual = float(np.median(gaps)) if len(gaps) else grid.step
    if off.any() or (step is None and usual >= 5 * grid.step):
        odd = off[1:] if step is not None else abs(gaps / usual - np.rint(gaps / usual)) > 0.01
        at = int(np.argmax(odd if odd.any() else gaps != usual))
        raise InputError(
            f"The dates are unevenly spaced: {day_label(days[at + 1], dated)} comes {gaps[at]:g} "
            f"days after the one before, and the step is {usual if step is None else step:g} days. "
            "Correct it, or keep to an even stretch with from and to (--from, --to); if each row "
            f"covers one day and the other days are missing, state {option('step', 1)}. "
            f"{UNEVEN_REMEDY}"
        )
    grid = grid.ending_on_its_dates() if by_end else grid
    return grid, [] if step is not None else _slower_stretch(days, grid.step, dated)


def _monthly_grid(days: np.ndarray, stated: bool, by_end: bool) -> tuple[Grid, list[Notice]]:
    months = _months(days)
    step = 1 if stated else int(np.gcd.reduce(np.diff(months)))
    grid, notices = Grid(float(months[0]), step, monthly=True), []
    last_days = days + 1 == _first_days(months + 1)
    if by_end and not last_days.all():
        raise InputError(
            f"{day_label(days[np.argmin(last_days)], True)} is not the last day of a month. Leave "
            f"out dated_by (--dated-by). {UNEVEN_REMEDY}"
        )
    if by_end:
        return grid.ending_on_its_dates(), []
    if not stated and ((days != _first_days(months)).any() or (step == 12 and months[0] % 12)):
        message = (
            f"The dates are whole months apart, so {day_label(days[0], True)} was taken to name "
            f"the {step} month(s) from the first of its month."
        )
        if last_days.all():
            message += f" If it is their last day, state {option('dated_by', 'end')}."
        notices.append(Notice("guessed-dates", message))
    return grid, notices


def _slower_stretch(days: np.ndarray, step: float, dated: bool) -> list[Notice]:
    """Agencies go from daily to weekly reports, whose rows then cover more than a step."""
    gaps = np.diff(days)
    slow = (gaps[2:] > 1.5 * step) & (gaps[2:] == gaps[1:-1]) & (gaps[2:] == gaps[:-2])
    if not slow.any():
        return []
    at = int(np.argmax(slow))
    message = (
        f"From {day_label(days[at], dated)} the rows come every {gaps[at]:g} days, but each was "
        f"read as covering {step:g}. {UNEVEN_REMEDY}"
    )
    return [Notice("uneven-dates", message)]
