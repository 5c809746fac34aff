"""Rounds of a survey: on a date, so many of those tested were positive. They form no grid."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.date_column import DATE_FORMATS, read_timeline
from jaxepi.series.cells.numbers import is_number, read_numbers
from jaxepi.series.cells.table import Table
from jaxepi.series.cells.text import fold
from jaxepi.series.files.frames import TableSource
from jaxepi.series.read import checked_decimal, load_chosen, naming
from jaxepi.series.rules import Rules, When, Where, checked_choice
from jaxepi.series.select.columns import mostly
from jaxepi.series.select.date_columns import date_columns
from jaxepi.series.select.rows import as_texts, is_total, matching, undated_rows
from jaxepi.series.wording import listing, option, quoted, where_option


class Round(NamedTuple):
    """`numbers` has one for each role that a column was named for."""

    row: int
    label: str
    date: datetime | float
    numbers: dict[str, float]


def _refuse_mixture(table: Table, days: np.ndarray, used: set[int], apart: list[int]) -> None:
    """Rows of one date are two samples of one population only if the user says so."""
    for column in apart:
        if total := next(filter(is_total, table.labels(column)[0]), None):
            raise InputError(
                f"Column '{table.names[column]}' mixes {quoted(total)} with its parts, which would "
                "count them twice. Choose rows with where."
            )
    keys = list(zip(days.tolist(), table.groups(apart).tolist(), strict=True))
    first: dict[tuple, int] = {}
    for row, key in enumerate(keys):
        if (twin := first.setdefault(key, row)) == row:
            continue
        free = [i for i in range(len(table.names)) if i not in used]
        differ = [i for i in free if fold(table.text(row, i)) != fold(table.text(twin, i))]
        cause = f"Rows {table.lines[twin]} and {table.lines[row]} have the same date"
        if not differ:
            raise InputError(f"{cause}. Add them up, or delete one.")
        column = min(differ, key=lambda i: mostly(table, i, is_number))
        name = table.names[column]
        raise InputError(
            f"{cause}, and differ in '{name}'. Choose one with "
            f"{where_option(name, table.text(twin, column))}; or if they are samples of one "
            f"population, give {option('sum_over', name)}."
        )


def read_rounds(
    source: TableSource,
    columns: Mapping[str, str],
    *,
    date: str | Sequence[str] | None = None,
    where: Where | None = None,
    by: str | None = None,
    sum_over: str | Sequence[str] | None = None,
    start: When | None = None,
    end: When | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    **about_file: Any,
) -> tuple[list[Round], list[Notice]]:
    """The rounds in order of date, each labelled by its cell of the column `by`."""
    where, date_format = where or {}, checked_choice("date_format", date_format, DATE_FORMATS)
    with naming(source):
        named = [*as_texts(date), *columns.values(), *as_texts(by), *as_texts(sum_over)]
        whole = load_chosen(source, named, where, **about_file)
        rows = matching(whole, where)
        places = {role: whole.column(name, role) for role, name in columns.items()}
        parts = [whole.column(name, "sum_over") for name in as_texts(sum_over)]
        regions = [whole.column(name, "by") for name in as_texts(by)]
        labels = [*(whole.column(name, "where") for name in where), *parts, *regions]
        dates = date_columns(whole, as_texts(date), [*places.values()], labels, date_format, rows)
        timeline = read_timeline(whole, dates, date_format, rows, Rules(start, end, "uneven"))
        first = next(iter(places.values()))
        notices = undated_rows(whole, timeline.days, rows & ~timeline.out_of_period, dates, first)
        low, high = timeline.bounds(start, end)
        rows &= (timeline.days >= low) & (timeline.days <= high)
        if not rows.any():
            raise InputError("No round is left. Check from, to and where.")
        table, days = whole.take(rows), timeline.days[rows]
        _refuse_mixture(table, days, {*dates, *places.values()}, [*regions, *parts])
        numbers = {}
        for role, column in places.items():
            read = read_numbers(table, column, whole, checked_decimal(decimal), as_texts(missing))
            numbers[role], notices = read[0], notices + read[1]
    empty = np.isnan(np.stack(list(numbers.values()))).any(axis=0)
    if empty.any():
        lines = listing(str(line) for line in table.lines[empty])
        message = f"Rounds that lack one of {', '.join(columns)} were left out: rows {lines}."
        notices.append(Notice("skipped-rows", message))
    names, index = table.labels(regions[0]) if regions else ([""], np.zeros(len(table), int))
    return [
        Round(
            int(table.lines[row]),
            names[index[row]],
            datetime.fromordinal(int(days[row])) if timeline.dated else float(days[row]),
            {role: float(values[row]) for role, values in numbers.items()},
        )
        for row in np.argsort(days, kind="stable").tolist()
        if not empty[row]
    ], [*whole.warnings, *timeline.notices, *notices]
