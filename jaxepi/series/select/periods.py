"""From dated rows to the values of a window: the intervals, differences and weekly sums."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series import limits
from jaxepi.series.cells.date_column import Timeline
from jaxepi.series.cells.text import words
from jaxepi.series.cells.time_steps import (
    UNEVEN_REMEDY,
    Grid,
    find_grid,
    grid_of_months,
    is_monthly,
    sparse_grid,
)
from jaxepi.series.rules import Rules
from jaxepi.series.wording import option

_DATES_THAT_SHOW_A_STEP = 4
_DAYS_THAT_SHOW_A_HABIT = 21
_SATURDAY = 6  # of a date's ordinal, modulo 7
_STARTS = {"start", "starting", "begin", "beginning", "commencing", "from", "debut", "inicio"}
_ENDS = {"end", "ending", "ended", "weekend", "weekending", "weekendingdate", "enddate", "until"}
_ENDS |= {"through", "fin", "fine", "fim", "ende", "bis", "hasta"}
_REPORTS = {"reported", "published", "publication", "updated", "asof"}


@dataclass(frozen=True)
class Window:
    """Intervals `first` to `last` of a grid."""

    grid: Grid
    first: int
    last: int
    gathered: bool = False
    """Whether cases that are dated by the day are counted over longer intervals."""

    @property
    def edges(self) -> np.ndarray:
        return self.grid.starts(np.arange(self.first, self.last + 2))


def find_window(timeline: Timeline, days: np.ndarray, rules: Rules) -> tuple[Window, list[Notice]]:
    """The intervals that start from `start` to `end`, within the period that the rows cover.

    `days` are those of the chosen rows. Uneven intervals are later joined from those of a wider
    window, since they reach to the reports on either side of it.
    """
    days = np.unique(days)
    low, high = timeline.bounds(rules.start, rules.end)
    every = np.unique(timeline.days[~np.isnan(timeline.days)]) if rules.absent_is_zero else days
    if rules.blank_is_zero and not rules.count_rows:
        # Where a zero needs no row, the table's other rows show the step and the period.
        with suppress(InputError):
            if not (_grid(timeline, every, low, high, rules)[0].position(every) % 1).any():
                days = every
    grid, notices = _grid(timeline, days, low, high, rules)
    gathered = _gathers(timeline, days, rules)
    if rules.count_rows:
        # A line list has no cases before its first, as far back as its other rows go.
        reach = [min(days[0], max(low, every[0])), max(days[-1], min(high, every[-1]))]
        days = np.union1d(days, np.array(reach)[np.isfinite([low, high])])
    ends = grid.position(days[[0, -1]])
    opening = np.floor(ends[0]) if rules.count_rows else np.ceil(ends[0])
    opens, closes = grid.starts(np.array([opening, np.floor(ends[1])]))
    if rules.count_rows and timeline.known_until is not None:
        # That no case is known yet of the last days is a count too; a part of an interval is none.
        over = np.floor(grid.position(np.array([timeline.known_until + 1 + grid.lead]))[0]) - 1
        ends[1] = over if gathered else max(over, min(np.floor(ends[1]), over + 1))
        closes = grid.starts(np.array(ends[1]))
    period = f"The table runs from {timeline.label(days[0])} to {timeline.label(days[-1])}"
    first, last = 0, -1
    if low <= closes and high >= opens:
        wide = _widened(days, low, high) if rules.uneven else (low, high)
        first, last = grid.between(max(wide[0], opens), min(wide[1], closes))
    if last < first:
        raise InputError(f"{period}, and no interval starts between from and to (--from, --to).")
    limits.refuse_above(limits.MAX_INTERVALS, last - first + 1, "intervals", "The series")
    inside = days[(days >= low) & (days <= high)]
    if rules.absent_is_zero or rules.uneven:
        notices += _lone_date(timeline, inside)
    elif 2 * len(inside) < last - first + 1:
        message = (
            f"{period}, but most intervals have no row. Look for a mistyped date. {UNEVEN_REMEDY} "
            f"If no row means none, give {option('blank', 'zero')}."
        )
        notices.append(Notice("mostly-missing", message))
    before, after = grid.starts(np.array([opening - 1, np.floor(ends[1]) + 1]))
    if -np.inf < low <= before or after <= high < np.inf:
        notices.append(Notice("short-period", f"{period}, less than from and to ask for."))
    lacking = grid.starts(np.array(last + 1)) - 1 - every[-1]
    if gathered and lacking >= 1 and timeline.known_until is None:
        message = f"{period}, so its last interval lacks {lacking:g} days and may be too low."
        notices.append(Notice("partial-week", message))
    return Window(grid, first, last, gathered), notices


def _grid(
    timeline: Timeline, days: np.ndarray, low: float, high: float, rules: Rules
) -> tuple[Grid, list[Notice]]:
    if timeline.months and (rules.step is None or rules.uneven):
        return grid_of_months(days[0], timeline.months), []
    if rules.uneven:
        if (days % 1).any():
            raise InputError(
                f"{option('step', 'uneven')} needs dates or whole day numbers. Round the times."
            )
        if timeline.reading == "month":
            return find_grid(days, True, "month")
        return Grid(float(days[0]), timeline.step or 1.0), []
    # The window's own dates set the step, since reporting may be otherwise outside it.
    begin, stop = int(np.searchsorted(days, low)), int(np.searchsorted(days, high, "right"))
    short = max(0, _DATES_THAT_SHOW_A_STEP - (stop - begin))
    begin = max(0, begin - short)
    near = days[begin : max(stop, begin + _DATES_THAT_SHOW_A_STEP)]
    step, by_end = rules.step or timeline.step, rules.by_end and not timeline.names_intervals
    if _gathers(timeline, days, rules) and isinstance(step, float):
        return Grid(float(low if np.isfinite(low) else days[0]), step), []
    if _gathers(timeline, days, rules):
        return find_grid(days, timeline.dated, step)
    if rules.absent_is_zero and step is None:
        if timeline.reading == "month" and rules.count_rows:
            step = "month"
        elif grid := sparse_grid(
            days if rules.count_rows else near, timeline.dated, rules.count_rows
        ):
            return grid.ending_on_its_dates() if by_end else grid, []
    return find_grid(near, timeline.dated, step, by_end)


def _gathers(timeline: Timeline, days: np.ndarray, rules: Rules) -> bool:
    """Whether cases that are dated by the day are to be counted over longer intervals."""
    if not rules.count_rows or timeline.names_intervals:
        return False
    if rules.step == "month":
        return not is_monthly(days)
    return isinstance(rules.step, float) and bool(((days - days[0]) % rules.step).any())


def _widened(days: np.ndarray, low: float, high: float) -> tuple[float, float]:
    before = np.searchsorted(days, low - _DAYS_THAT_SHOW_A_HABIT) - _DATES_THAT_SHOW_A_STEP
    after = np.searchsorted(days, high + _DAYS_THAT_SHOW_A_HABIT) + _DATES_THAT_SHOW_A_STEP
    return days[max(0, int(before))], days[min(len(days) - 1, int(after))]


def _lone_date(timeline: Timeline, days: np.ndarray) -> list[Notice]:
    """Where gaps are filled, a mistyped year would quietly stretch the series."""
    gaps = np.diff(days)
    if len(gaps) < 2 or gaps.max() < max(180, 20 * np.median(gaps), np.ptp(days) / 4):
        return []
    at = int(np.argmax(gaps))
    message = (
        f"No row is dated between {timeline.label(days[at])} and {timeline.label(days[at + 1])}. "
        "Look for a mistyped date, or choose the period with from and to (--from, --to)."
    )
    return [Notice("mostly-missing", message)]


def seems_dated_by_end(timeline: Timeline, window: Window, name: str, rules: Rules) -> list[Notice]:
    """A notice if the column's `name`, or its dates, suggest the last days of their intervals."""
    grid, told = window.grid, set(words(name))
    if rules.dated_by or rules.uneven or timeline.names_intervals or told & _STARTS:
        return []
    if grid.monthly or grid.step < 2 or (rules.count_rows and rules.step):
        return []
    calendar = timeline.dated and timeline.reading != "decimal-year"
    if told & _ENDS:
        sign = f"'{name}' seems to give the end of each interval"
    elif calendar and grid.step % 7 == 0 and grid.anchor % 7 == _SATURDAY:
        sign = "Every date is a Saturday, the last day of an epidemiological week"
    elif calendar and (told & _REPORTS or {"as", "of"} <= told or rules.cumulative):
        sign = "A report or a running total usually tells of the days up to its date"
    else:
        return []
    message = (
        f"{sign}, but each value was taken to cover the {grid.step:g} days that start on its date, "
        f"which would be {grid.step - 1:g} days late. State {option('dated_by', 'end')}, or "
        f"{option('dated_by', 'start')} if that is right."
    )
    return [Notice("dated-by-end", message)]


def new_events(
    values: np.ndarray, edges: np.ndarray, rules: Rules
) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Values and edges after differencing and summing. Totals start one interval early."""
    notices = []
    stride = 7 if rules.weekly else 1
    if rules.weekly:
        if not np.allclose(np.diff(edges), 1) or len(edges) <= 7:
            raise InputError(f"{option('weekly')} needs at least seven daily values. Leave it out.")
        if spare := (len(edges) - 1) % 7:
            message = f"The last {spare} days do not fill a week and were left out."
            notices.append(Notice("partial-week", message))
        edges = edges[::7]
    if not rules.cumulative:
        days = values[: stride * (len(edges) - 1)].reshape(-1, stride)
        if broken := int((np.isnan(days).any(axis=1) & ~np.isnan(days).all(axis=1)).sum()):
            message = f"Weeks that lack a day are missing, and there are {broken:,} of them."
            notices.append(Notice("incomplete-week", message))
        return days.sum(axis=1), edges, notices
    if np.isnan(values[0]) and values[1] == 0:
        values = np.append(0.0, values[1:])  # a running total of zero had nothing before it
    totals = values[::stride]
    if unknown := int((np.isnan(totals[:-1]) & ~np.isnan(totals[1:])).sum()):
        message = (
            f"{unknown:,} running total{'s have' if unknown > 1 else ' has'} no total just before "
            "(at the start of the table or after a gap), so the new count there is missing."
        )
        if unknown > np.isnan(totals[0]):
            message += f" To let each difference span its gap, give {option('step', 'uneven')}."
        if np.isnan(totals[0]) and not rules.blank_is_zero:
            message += (
                " If the total starts after the table does, and was 0 until then, give "
                f"{option('blank', 'zero')}."
            )
        notices.append(Notice("no-earlier-total", message))
    return np.diff(totals), edges, notices
