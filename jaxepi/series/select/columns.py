"""Which columns hold the dates and the values, and turning a wide table into a long one."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series import limits
from jaxepi.series.cells.dates import is_date, month_number, time_unit
from jaxepi.series.cells.numbers import is_missing, is_number, to_number
from jaxepi.series.cells.table import Cell, Table
from jaxepi.series.cells.text import fold, words
from jaxepi.series.wording import COUNT_ROWS_REMEDY, listing, option, quoted

_ROW_NUMBERS = {"column 1", "unnamed: 0", "index"}


def _mostly(table: Table, column: int, test: Callable[[Cell], bool]) -> bool:
    cells = [cell for cell in table.sample(column) if not is_missing(cell)]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def is_wide(table: Table) -> bool:
    return sum(map(is_date, table.names)) >= 2


def lengthen(table: Table, blank_is_zero: bool) -> Table:
    """A wide table with one row for each of its rows and dates; the last columns are those two."""
    dated = [i for i, name in enumerate(table.names) if is_date(name)]
    labels = sorted(set(range(len(table.names))) - set(dated))
    for i in labels:
        if dated[0] < i < dated[-1] and table.codes[:, i].any():
            raise InputError(
                f"Column {quoted(table.names[i])} stands among the dates but is not one. "
                "Correct its name, or delete it."
            )
    if (filled := table.codes[:, dated].any(axis=1)).any():
        table = table.take(filled)  # notes below the table
    elif not blank_is_zero:
        raise InputError("The chosen rows have no values. Check where (--where).")
    size = len(table) * len(dated) * (len(labels) + 2)
    limits.refuse_above(limits.MAX_CELLS, size, "cells", "With a row for each date, the table")
    dates = np.tile(len(table.cells) + np.arange(len(dated), dtype=np.int32), len(table))
    repeated = np.repeat(table.codes[:, labels], len(dated), axis=0)
    return replace(
        table,
        codes=np.column_stack([repeated, dates, table.codes[:, dated].ravel()]),
        cells=table.cells + [table.names[i] for i in dated],
        lines=np.repeat(table.lines, len(dated)),
        lengths=np.repeat(table.lengths, len(dated)),
        names=(*(table.names[i] for i in labels), "the header", "values"),
    )


def date_columns(table: Table, date: Sequence[str], taken: Collection[int]) -> tuple[int, ...]:
    """One column of dates, or the columns of year and week, or of year, month and day."""
    if len(date) == 1 and fold(date[0]) not in map(fold, table.names):
        date = date[0].replace("+", ",").split(",")
    named = tuple(table.column(name, "date") for name in date)
    parts = _part_columns(table)
    if len(named) > 3:
        raise InputError("date names at most three columns: year, month and day.")
    if named:
        return parts if set(named) <= set(parts) and len(named) < 3 else named

    free = [i for i in range(len(table.names)) if i not in taken]
    found = [i for i in free if _mostly(table, i, is_date)]
    if parts and not any(np.ptp(table.codes[:, i]) for i in found):
        return parts
    found += [
        i for i in free if _names_time(table.names[i]) and _mostly(table, i, is_number)
        if not any(np.ptp(table.codes[:, j]) for j in found)
    ]  # fmt: skip
    found = found or [i for i in free if _mostly(table, i, _is_year_and_more)]
    # A column that holds one date throughout says when the file was made.
    found = [i for i in found if len(set(table.sample(i))) > 1] or found
    if len(found) == 1:
        return (found[0],)
    if found:
        raise InputError(
            f"Several columns could hold the dates: {_names(table, found)}. Choose one, as in "
            f"{option('date', table.names[found[0]])}."
        )
    raise InputError(
        f"No column holds dates that can be read. The columns are "
        f"{_names(table, range(len(table.names)))}. Name the one with dates or day numbers: "
        f"{option('date', 'NAME')}."
    )


def _is_year_and_more(cell: Cell) -> bool:
    """As in 202407 or 20240215."""
    return bool(re.fullmatch(r"(19|20)\d\d([0-5]\d|[01]\d[0-3]\d)", f"{to_number(cell):.10g}"))


def _names_time(name: str) -> bool:
    """`day` and `week number` do; `cases per day` does not."""
    qualifiers = {"number", "no", "nr", "index", "iso", "mmwr", "epi", "decimal", "of", "report"}
    qualifiers |= {"rep", "reported", "reporting", "onset", "start", "ending", "calendar"}
    return bool(time_unit(name)) and all(time_unit(w) or w in qualifiers for w in words(name))


def _part_columns(table: Table) -> tuple[int, ...]:
    ranges = {"year": (1000, 2200), "month": (1, 12), "week": (1, 53), "day": (1, 31)}
    found: dict[str, list[int]] = {}
    for i, name in enumerate(table.names):
        unit = time_unit(name)
        if unit not in ranges or not _names_time(name):
            continue

        def fits(cell: Cell, unit: str = unit) -> bool:
            number = month_number(str(cell)) or to_number(str(cell).lstrip("Ww"))
            return number % 1 == 0 and ranges[unit][0] <= number <= ranges[unit][1]

        if _mostly(table, i, fits):
            found.setdefault(unit, []).append(i)
    for units in (("year", "month", "day"), ("year", "week"), ("year", "month")):
        if all(len(found.get(unit, ())) == 1 for unit in units):
            return tuple(found[unit][0] for unit in units)
    return ()


def numeric_columns(table: Table) -> list[int]:
    return [i for i in range(len(table.names)) if _mostly(table, i, is_number)]


def value_column(table: Table, taken: Collection[int]) -> int:
    """The only column of numbers that has no other part to play."""
    free = [i for i in range(len(table.names)) if i not in taken]
    free = [i for i in free if fold(table.names[i]) not in _ROW_NUMBERS] or free
    found = [i for i in numeric_columns(table) if i in free and not _names_time(table.names[i])]
    found = found or (free if len(free) == 1 else [])
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"Several columns could hold the values: {_names(table, found)}. Choose one with "
            f"{option('value', 'NAME')}. {COUNT_ROWS_REMEDY}"
        )
    raise InputError(
        f"No column holds numbers beside the dates. The columns are "
        f"{_names(table, range(len(table.names)))}. Name one with {option('value', 'NAME')}. "
        f"{COUNT_ROWS_REMEDY}"
    )


def _names(table: Table, columns: Sequence[int]) -> str:
    return listing((quoted(table.names[i]) for i in columns), most=30)
