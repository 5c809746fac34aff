"""Which column holds the values, and turning a wide table into a long one."""

import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series import limits
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import is_missing, is_number, is_share
from jaxepi.series.cells.table import Cell, Table
from jaxepi.series.cells.text import fold
from jaxepi.series.cells.time_names import names_time
from jaxepi.series.wording import COUNT_ROWS_REMEDY, listing, option, quoted

_ROW_NUMBERS = {"column 1", "unnamed: 0", "index"}
# The column that the names of a wide table's columns become.
HEADER = "header"
# As in 0, d1, delay_2, value_3w or value_>80d.
_DELAY = re.compile(r"([^\d>]*)>?\s*\d{1,3}\s*(\+?)([^\d+]*)\+?")


def mostly(table: Table, column: int, test: Callable[[Cell], bool]) -> bool:
    cells = [cell for cell in table.sample(column) if not is_missing(cell)]
    return bool(cells) and 2 * sum(map(test, cells)) >= len(cells)


def is_wide(table: Table) -> bool:
    return sum(map(is_date, table.names)) >= 2


def triangle_columns(table: Table) -> list[int]:
    """The columns that are named for days of publication, or else for delays, all in one way."""
    if is_wide(table):
        return [i for i, name in enumerate(table.names) if is_date(name)]
    kinds: dict[str, list[int]] = {}
    for i, name in enumerate(table.names):
        if found := _DELAY.fullmatch(fold(name)):
            kinds.setdefault(found[1].strip(" _"), []).append(i)
    if len(columns := max(kinds.values(), key=len, default=[])) < 2:
        raise InputError(
            f"{option('known', HEADER)} needs columns that are named for delays, as d0, d1, d2, or "
            f"for dates. The columns are {column_names(table, range(len(table.names)))}."
        )
    return columns


def lengthen(table: Table, dated: Sequence[int], blank_is_zero: bool, heading: str) -> Table:
    """A row for each cell of the `dated` columns. Their names and their cells come last."""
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
        names=(*(table.names[i] for i in labels), heading, "values"),
    )


def numeric_columns(table: Table) -> list[int]:
    return [i for i in range(len(table.names)) if mostly(table, i, is_number)]


def value_column(table: Table, taken: Collection[int]) -> int:
    """The only column of numbers that has no other part to play."""
    free = [i for i in range(len(table.names)) if i not in taken]
    free = [i for i in free if fold(table.names[i]) not in _ROW_NUMBERS] or free
    found = [i for i in numeric_columns(table) if i in free and not names_time(table.names[i])]
    found = found or [i for i in free if mostly(table, i, is_share)]
    found = found or (free if len(free) == 1 else [])
    if len(found) == 1:
        return found[0]
    if found:
        raise InputError(
            f"Several columns could hold the values: {column_names(table, found)}. Choose one with "
            f"{option('value', 'NAME')}. {COUNT_ROWS_REMEDY}"
            + f" If they are the delays of a reporting triangle, give {option('known', HEADER)}."
            * (sum(bool(_DELAY.fullmatch(table.names[i])) for i in found) > 2)
        )
    table.refuse_unknown_class(free)
    raise InputError(
        f"No column holds numbers beside the dates. The columns are "
        f"{column_names(table, range(len(table.names)))}. Name one with {option('value', 'NAME')}. "
        f"{COUNT_ROWS_REMEDY}"
    )


def column_names(table: Table, columns: Sequence[int]) -> str:
    return listing((quoted(table.names[i]) for i in columns), most=30)
