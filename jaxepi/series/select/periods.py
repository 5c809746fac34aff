"""From dated rows to the values of a window: the intervals, differences and weekly sums."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series import limits
from jaxepi.series.cells.date_column import Timeline
from jaxepi.series.cells.time_steps import Grid, find_grid
from jaxepi.series.wording import option

_DATES_THAT_SHOW_A_STEP = 4


@dataclass(frozen=True)
class Window:
    """Intervals `first` to `last` of a grid."""

    grid: Grid
    first: int
    last: int

    @property
    def edges(self) -> np.ndarray:
        return self.grid.starts(np.arange(self.first, self.last + 2))


def find_window(
    timeline: Timeline, days: np.ndarray, start: Any, end: Any, step: float | str | None
) -> tuple[Window, list[Notice]]:
    """The intervals that start from `start` to `end`, within the period that `days` cover."""
    days = np.unique(days)
    low = -np.inf if start is None else timeline.bound(start, "from")
    high = np.inf if end is None else timeline.bound(end, "to")
    if low > high:
        raise InputError(f"from ({start}) is after to ({end}). Swap them.")
    # The window's own dates set the step, since reporting may be otherwise outside it.
    begin, stop = int(np.searchsorted(days, low)), int(np.searchsorted(days, high, "right"))
    short = max(0, _DATES_THAT_SHOW_A_STEP - (stop - begin))
    begin = max(0, begin - short)
    near = days[begin : max(stop, begin + _DATES_THAT_SHOW_A_STEP)]
    grid, notices = find_grid(near, timeline.dated, step or timeline.step)

    ends = grid.position(days[[0, -1]])
    opens, closes = grid.starts(np.array([np.ceil(ends[0]), np.floor(ends[1])]))
    period = f"The table runs from {timeline.label(days[0])} to {timeline.label(days[-1])}"
    first, last = 0, -1
    if low <= closes and high >= opens:
        first, last = grid.between(max(low, opens), min(high, closes))
    if last < first:
        raise InputError(f"{period}, and no interval starts between from and to (--from, --to).")
    limits.refuse_above(limits.MAX_INTERVALS, last - first + 1, "intervals", "The series")
    if 2 * np.count_nonzero((days >= low) & (days <= high)) < last - first + 1:
        message = f"{period}, but most intervals have no row. Look for a mistyped date."
        notices.append(Notice("mostly-missing", message))
    before, after = grid.starts(np.array([first - 1, last + 1]))
    if -np.inf < low <= before or after <= high < np.inf:
        notices.append(Notice("short-period", f"{period}, less than from and to ask for."))
    return Window(grid, first, last), notices


def new_events(
    values: np.ndarray, edges: np.ndarray, cumulative: bool, weekly: bool
) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Values and edges after differencing and summing. Totals start one interval early."""
    notices = []
    stride = 7 if weekly else 1
    if weekly:
        if not np.allclose(np.diff(edges), 1) or len(edges) <= 7:
            raise InputError(f"{option('weekly')} needs at least seven daily values. Leave it out.")
        if spare := (len(edges) - 1) % 7:
            message = f"The last {spare} days do not fill a week and were left out."
            notices.append(Notice("partial-week", message))
        edges = edges[::7]
    if not cumulative:
        return values[: stride * (len(edges) - 1)].reshape(-1, stride).sum(axis=1), edges, notices
    if np.isnan(values[0]) and values[1] == 0:
        values = np.append(0.0, values[1:])  # a running total of zero had nothing before it
    totals = values[::stride]
    if unknown := int((np.isnan(totals[:-1]) & ~np.isnan(totals[1:])).sum()):
        message = (
            f"{unknown:,} running total{'s have' if unknown > 1 else ' has'} no total just before "
            "(at the start of the table or after a gap), so the new count there is missing."
        )
        notices.append(Notice("no-earlier-total", message))
    return np.diff(totals), edges, notices
