"""From the chosen rows to a value for each interval: the steps of this folder, in their order."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.date_column import Timeline
from jaxepi.series.cells.numbers import is_missing, read_numbers, to_number
from jaxepi.series.rules import Rules
from jaxepi.series.select.line_lists import about_counted_rows, doubt_found_values
from jaxepi.series.select.periods import Window, find_window, new_events, seems_dated_by_end
from jaxepi.series.select.rows import Selection, undated_rows
from jaxepi.series.select.sums import one_per_interval
from jaxepi.series.select.uneven import between_reports, seems_batched
from jaxepi.series.wording import option


def interval_values(
    chosen: Selection, timeline: Timeline, rules: Rules, decimal: str | None, missing: Sequence[str]
) -> tuple[np.ndarray, np.ndarray, Window, list[Notice]]:
    """The values, their edges on the timeline's scale, their window, and what needs a look."""
    table, rows = chosen.table, np.flatnonzero(chosen.rows & ~np.isnan(timeline.days))
    if not len(rows):
        raise InputError("None of the chosen rows has a date. Check where (--where).")
    days, accounted = timeline.days[rows], chosen.rows & ~timeline.out_of_period
    if chosen.value is None:
        notices = about_counted_rows(table, timeline.days, accounted, chosen.dates)
    else:
        notices = []
        if chosen.value_was_found:
            notices += doubt_found_values(table.take(rows), chosen.value, chosen.dates, days)
        notices += undated_rows(table, timeline.days, accounted, chosen.dates, chosen.value)
    window, about_window = find_window(timeline, days, rules)
    heading = " ".join(table.names[i] for i in chosen.dates)
    notices += about_window + seems_dated_by_end(timeline, window, heading, rules)

    if chosen.value is None:
        slots = np.floor(window.grid.position(days)).astype(np.int64) - window.first
        size = window.last - window.first + 1
        values = np.bincount(slots[(slots >= 0) & (slots < size)], minlength=size).astype(float)
        withheld, about_values = np.zeros(size, bool), list[Notice]()
    else:
        values, withheld, about_values = _read(
            chosen, chosen.value, rows, timeline, window, rules, decimal, missing
        )
    if rules.uneven:
        values, edges, about_events = between_reports(
            values, withheld, window.edges, rules, timeline
        )
    else:
        if "uneven-dates" not in dict(about_window):
            notices += seems_batched(values, window.edges, rules, timeline.label)
        values, edges, about_events = new_events(values, window.edges, rules)
    if np.isnan(values).all():
        causes = " ".join(notice.message for notice in about_values + about_events)
        remedy = (
            "Check value, where, from and to; save a workbook's formulas with their results. If "
            f"an empty cell means none, give {option('blank', 'zero')}."
        )
        raise InputError(
            f"Every value of '{chosen.name}' in this period is missing. {causes or remedy}"
        )
    return values, edges, window, notices + about_values + about_events


def _read(
    chosen: Selection,
    column: int,
    rows: np.ndarray,
    timeline: Timeline,
    window: Window,
    rules: Rules,
    decimal: str | None,
    missing: Sequence[str],
) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """A column's value in each interval, and whether it is missing though something was reported.

    Running totals at even steps start one interval early.
    """
    if rules.blank_is_zero and not (chosen.wide or chosen.table.codes[:, column].any()):
        raise InputError(
            f"Column '{chosen.name}' is empty in every row. Check value (--value), and save a "
            "workbook's formulas with their results."
        )
    first = window.first - (rules.cumulative and not rules.uneven)
    size, days = window.last - first + 1, timeline.days[rows]
    slots = window.grid.position(days) - first
    used = (slots >= 0) & (slots < size) & (slots % 1 == 0)
    carried = rules.cumulative and rules.blank_is_zero
    if carried:
        earlier = slots < 0
        slots[earlier] = -1 - np.unique(-days[earlier], return_inverse=True)[1]
        used |= earlier
    if not (used.any() or rules.blank_is_zero):
        raise InputError("No row is dated between from and to (--from, --to). Widen them.")
    table, days = chosen.table.take(rows[used]), days[used]
    numbers, about_numbers = read_numbers(table, column, chosen.table, decimal, missing)
    values, about_rows = one_per_interval(
        table,
        slots[used].astype(np.int64),
        numbers,
        size,
        lambda row: timeline.label(days[row]),
        (*chosen.dates, column),
        chosen.sum_over,
        rules,
    )
    if carried and window.grid.position(np.nanmin(timeline.days, keepdims=True))[0] > first:
        values[0] = np.nan  # of the time before it starts, the table says nothing
    intervals = np.arange(size)
    if rules.blank_is_zero and rules.uneven:
        # Zeros are filled in only where there was a report to hold them.
        dates = np.unique(timeline.days[~np.isnan(timeline.days)])
        reported = np.isin(intervals, window.grid.position(dates) - first)
        if carried:
            given = slots[used][~np.isnan(numbers)]
            reported &= np.isin(intervals, given) | (intervals < given.min(initial=size))
        values[~reported] = np.nan
    cells, index = table.distinct(column)
    told = np.array([not is_missing(cell) and to_number(cell) != 0 for cell in cells], bool)[index]
    withheld = np.isnan(values) & np.isin(intervals, slots[used][told])
    return values, withheld, about_numbers + about_rows
