"""Which column holds the dates, or which columns hold their parts."""

import re
from collections.abc import Callable, Collection, Sequence

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series.cells.date_parts import part_number
from jaxepi.series.cells.dates import is_date, is_label
from jaxepi.series.cells.numbers import is_number, to_number
from jaxepi.series.cells.numeric_dates import starts_again
from jaxepi.series.cells.seasons import season_years
from jaxepi.series.cells.table import Cell, Table, cell_text
from jaxepi.series.cells.text import fold
from jaxepi.series.cells.time_names import (
    SHORT_WEEKS,
    calendar_unit,
    may_name_time,
    names_time,
    time_unit,
)
from jaxepi.series.select.columns import column_names, mostly
from jaxepi.series.wording import option

_RANGES = {"year": (1000, 2200), "quarter": (1, 4), "month": (1, 12), "week": (1, 53)}
_RANGES |= {"day": (1, 31)}
_PARTS = (("year", "month", "day"), ("year", "week"), ("year", "month"), ("year", "quarter"))


def date_columns(
    table: Table,
    date: Sequence[str],
    values: Collection[int],
    labels: Collection[int],
    date_format: str | None,
    rows: np.ndarray,
) -> tuple[int, ...]:
    """One column of dates, or the columns of their parts, from the year to the day.

    `values` are the columns that were named as such, and `labels` those of `where` and `sum_over`.
    `rows` are the chosen ones.
    """
    if len(date) == 1 and fold(date[0]) not in map(fold, table.names):
        date = date[0].replace("+", ",").split(",")
    named = tuple(table.column(name, "date") for name in date)
    if len(named) > 3:
        raise InputError("date names at most three columns: year, month and day.")
    free = [i for i in range(len(table.names)) if i not in values]

    def plain_unit(i: int) -> str | None:
        return time_unit(table.names[i]) if names_time(table.names[i]) else None

    def likely_unit(i: int) -> str | None:
        name = table.names[i]
        unit = calendar_unit(name) if i in named or may_name_time(name) else None
        if unit == "season" or _holds_seasons(table, i, expected=True):
            return "year"
        if i in named:
            return "week" if fold(name) in SHORT_WEEKS else unit
        return None if i in values or (i in labels and unit != "year") else unit

    counted = date_format in ("day-number", "week-number")
    parts = () if counted else _part_columns(table, plain_unit)
    likely = () if counted or parts else _part_columns(table, likely_unit)
    if named:
        if set(named) <= set(parts) and len(named) < 3:
            return parts
        joined = named == likely[-1:] and not _counts_weeks(table.take(rows), likely)
        return likely if joined else named

    seasons = [i for i in free if _holds_seasons(table, i)]
    dated = [i for i in free if i not in seasons and mostly(table, i, is_date)]
    # Beside another column of times, a season or a label such as 2020-Q1 only restates it.
    restating = [i for i in dated if table.type_of(i).is_time or mostly(table, i, is_label)]
    found = [i for i in dated if i not in restating]
    if parts and not any(np.ptp(table.codes[:, i]) for i in found):
        return parts
    found += [
        i for i in free if names_time(table.names[i]) and mostly(table, i, is_number)
        if not any(np.ptp(table.codes[:, j]) for j in found)
    ]  # fmt: skip
    found = found or [i for i in free if mostly(table, i, _is_year_and_more)]
    # A column that holds one date throughout says when the file was made.
    varying = [i for i in found if len(set(table.sample(i))) > 1]
    varying = [i for i in varying if not any(_are_weeks_of(table, i, j) for j in varying)]
    undated = bool(likely and varying) and _counts_weeks(table.take(rows), likely)
    if likely and set(varying) <= set(likely) and not undated:
        return likely
    finer = restating or [i for i in free if table.type_of(i).is_time]
    if set(finer) - set(labels) and all(calendar_unit(table.names[i]) == "year" for i in varying):
        varying = []
    others = finer or seasons
    found = varying or others or found
    if len(found) == 1:
        return (found[0],)
    if found:
        raise InputError(
            f"Several columns could hold the dates: {column_names(table, found)}. Choose one, as "
            f"in {option('date', table.names[found[0]])}. If another says when each value was "
            f"known, name it with {option('known', 'NAME')}."
        )
    table.refuse_unknown_class(free)
    raise InputError(
        f"No column holds dates that can be read. The columns are "
        f"{column_names(table, range(len(table.names)))}. Name the one with dates or day numbers: "
        f"{option('date', 'NAME')}."
    )


def _holds_seasons(table: Table, column: int, expected: bool = False) -> bool:
    cells = list(dict.fromkeys(table.sample(column)))
    # A count may happen to be 202021.
    written = calendar_unit(table.names[column]) or not any(map(is_number, cells))
    return bool(written and season_years(cells, table.names[column], expected))


def _is_year_and_more(cell: Cell) -> bool:
    """As in 202407 or 20240215."""
    return bool(re.fullmatch(r"(19|20)\d\d([0-5]\d|[01]\d[0-3]\d)", f"{to_number(cell):.10g}"))


def _are_weeks_of(table: Table, weeks: int, days: int) -> bool:
    """Whether one column numbers the weeks in which the day numbers of another fall."""
    units = time_unit(table.names[weeks]), time_unit(table.names[days])
    if units not in (("week", "day"), ("week", "date")) or not mostly(table, weeks, is_number):
        return False
    numbers = [to_number(cell) for cell in table.distinct(days)[0] if is_number(cell)]
    count = sum(map(is_number, table.distinct(weeks)[0]))
    # Days of the month repeat from week to week.
    nested = table.groups([days, weeks]).max() == table.groups([days]).max()
    return bool(numbers and nested and count >= 3 and abs(np.ptp(numbers) / 7 + 1 - count) < 1.5)


def _counts_weeks(table: Table, parts: tuple[int, ...]) -> bool:
    """Whether the last part is plainly weeks that need no year. They then stay week numbers."""
    if time_unit(table.names[parts[-1]]) != "week":
        return False
    weeks = np.array([to_number(cell) for cell in table.distinct(parts[-1])[0]])
    weeks = weeks[~np.isnan(weeks)]
    one_year = len({text for text in table.labels(parts[0])[0] if text[:1].isdecimal()}) == 1
    over_new_year = starts_again(weeks, (52, 53)) or (abs(np.diff(np.sort(weeks))) > 13).any()
    return one_year and len(weeks) > 0 and not (over_new_year or (abs(np.diff(weeks)) > 40).any())


def _part_columns(table: Table, unit_of: Callable[[int], str | None]) -> tuple[int, ...]:
    found: dict[str, list[int]] = {}
    for i in range(len(table.names)):
        if (unit := unit_of(i)) not in _RANGES:
            continue

        if any(np.array_equal(table.codes[:, i], table.codes[:, j]) for j in found.get(unit, ())):
            continue  # the same part again, as in week and weeknum

        def fits(cell: Cell, unit: str = unit) -> bool:
            return _RANGES[unit][0] <= part_number(cell_text(cell)) <= _RANGES[unit][1]

        if mostly(table, i, fits) or (unit == "year" and _holds_seasons(table, i, expected=True)):
            found.setdefault(unit, []).append(i)
    if len(years := found.get("year", [])) > 1:
        # A calendar year needs no guess at where a season opens.
        found["year"] = [
            i for i in years
            if calendar_unit(table.names[i]) == "year" and not _holds_seasons(table, i, True)
        ]  # fmt: skip
    for units in _PARTS:
        if all(len(found.get(unit, ())) == 1 for unit in units):
            return tuple(found[unit][0] for unit in units)
    return ()
