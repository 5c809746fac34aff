"""The reader: from a table as it was published or saved to a clean `Series`."""

import math
import os
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.series.cells.date_column import DATE_FORMATS, read_timeline
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import DECIMAL_MARKS, read_numbers
from jaxepi.series.cells.table import Table
from jaxepi.series.cells.text import fold, words
from jaxepi.series.files.open_table import load_table, spaced
from jaxepi.series.select.checks import NEGATIVE_CHOICES, treat_negatives
from jaxepi.series.select.columns import date_columns, is_wide, lengthen, value_column
from jaxepi.series.select.periods import find_window, new_events
from jaxepi.series.select.rows import as_texts, is_total, matching, one_per_interval, undated_rows
from jaxepi.series.series import Origin, Series
from jaxepi.series.wording import option, quoted

_FILE_OPTIONS = ("encoding", "separator", "sheet")


def read_series(
    source: Any,
    *,
    date: str | Sequence[str] | None = None,
    value: str | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool = False,
    start: Any = None,
    end: Any = None,
    sum_over: str | Sequence[str] | None = None,
    weekly: bool = False,
    negative: str = "keep",
    step: float | str | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Series:
    """Read one series from a table. What the table leaves in doubt raises `InputError`.

    Args:
        source: a CSV, TSV or xlsx file, a DataFrame, a pandas Series, `(dates, values)`, or an
            array of values that are a day apart, or `step` days.
        date: the column of dates, or the columns of year and week, or of year, month and day.
        value: the column of values. Both are found if there is only one candidate.
        where: keep the rows that have, in each of these columns, the value or one of the values.
        cumulative: the values are running totals; they are differenced before the window is cut.
        start: keep intervals that start on or after this date (`from` in a study file).
        end: keep intervals that start on or before this date (`to` in a study file).
        sum_over: add up the rows of a date that differ in these columns.
        weekly: sum daily counts to weeks, counted from the first day.
        negative: `keep` negative values, make them `missing`, or `spread` them over earlier ones.
        step: the length of an interval in days, or `month`, if the dates do not show it.
        date_format: `day-first`, `month-first`, `year-first`, `iso-week`, `mmwr-week`, `month`,
            `excel`, `decimal-year`, `day-number` or `week-number`.
        decimal: the decimal mark, `point` or `comma`.
        missing: further marks for a missing value, such as `<5`.
        encoding: the encoding of a text file.
        separator: the separator of a text file.
        sheet: the sheet of a workbook.
    """
    negative = _choice("negative", negative, NEGATIVE_CHOICES) or "keep"
    date_format = _choice("date_format", date_format, DATE_FORMATS)
    step, decimal, where = _step(step), _decimal(decimal), where or {}
    with _naming(source):
        named = [*as_texts(date), *as_texts(value), *as_texts(sum_over)]
        about_file = {"encoding": encoding, "separator": separator, "sheet": sheet}
        table = _load(spaced(source, step), named, where, **about_file)
        origin = Origin(table.form, table.names, differenced=cumulative, summed_to_weeks=weekly)
        chosen = matching(table, where)
        long = set(map(fold, [*as_texts(date), *as_texts(value)])) & set(map(fold, table.names))
        if is_wide(table) and not long:
            table, dates, column = _lengthened(table.take(chosen), date, value)
            chosen = np.ones(len(table), bool)
            name = ", ".join(text for item in where.values() for text in as_texts(item) if text)
        else:
            taken = [table.column(other, "where") for other in where]
            taken += [table.column(other, "sum_over") for other in as_texts(sum_over)]
            given = [table.column(other, "value") for other in as_texts(value)]
            dates = date_columns(table, as_texts(date), given)
            column = given[0] if given else value_column(table, [*taken, *dates])
            name = table.names[column]
            date_names = tuple(table.names[i] for i in dates)
            origin = replace(origin, date_columns=date_names, value_column=name)
        if column in dates:
            raise InputError(f"date and value both name '{name}'. Give each its own column.")

        timeline = read_timeline(table, dates, date_format)
        notices = [*table.warnings, *timeline.notices, *_dated_by_end(origin)]
        notices += undated_rows(table, timeline.days, chosen, dates, column)
        rows = np.flatnonzero(chosen & ~np.isnan(timeline.days))
        if not len(rows):
            raise InputError("None of the chosen rows has a date. Check where (--where).")
        window, about_window = find_window(timeline, timeline.days[rows], start, end, step)

        first = window.first - bool(cumulative)
        slots = window.grid.position(timeline.days[rows]) - first
        inside = (slots >= 0) & (slots <= window.last - first) & (slots % 1 == 0)
        if not inside.any():
            raise InputError("No row is dated between from and to (--from, --to). Widen them.")
        selection = table.take(rows[inside])
        numbers, about_numbers = read_numbers(selection, column, table, decimal, as_texts(missing))
        values, about_rows = one_per_interval(
            selection,
            slots[inside].astype(np.int64),
            numbers,
            window.last - first + 1,
            lambda slot: timeline.label(window.grid.starts(np.array(first + slot)).item()),
            (*dates, column),
            [table.column(other, "sum_over") for other in as_texts(sum_over)],
        )
        values, edges, about_events = new_events(values, window.edges, cumulative, weekly)
        notices += about_window + about_numbers + about_rows + about_events
        if np.isnan(values).all():
            causes = [notice.message for notice in about_numbers + about_rows + about_events]
            remedy = (
                "Check value, where, from and to; save a workbook's formulas with their results."
            )
            raise InputError(f"Every value in this period is missing. {' '.join(causes) or remedy}")
    opening: datetime | float = float(edges[0])
    if timeline.dated:
        opening = datetime.min + timedelta(seconds=round((edges[0] - 1) * 86400))
    origin = replace(origin, date_form=timeline.reading)
    series = Series(values, edges - edges[0], opening, name or "values", tuple(notices), origin)
    return treat_negatives(series, negative)


def column_values(source: Any, column: str, **options: Any) -> list[str]:
    """The distinct values of a column, in the order of the table, such as its regions.

    `options` are those of `read_series`. Of them, `where` and those about the file apply.
    """
    where = options.get("where") or {}
    with _naming(source):
        table = _load(source, [column], where, **options)
        table = table.take(matching(table, where))
        # A note below the table fills one cell of its row.
        table = table.take(np.count_nonzero(table.codes, axis=1) >= min(2, len(table.names)))
        return [label for label in table.labels(table.column(column, "a column"))[0] if label]


def read_totals(
    source: Any, key: str, value: str | None, where: Mapping[str, Any] | None = None, **options: Any
) -> dict[str, float]:
    """The sum of column `value` for each value of column `key`, such as regional populations.

    `options` may be `decimal`, `encoding`, `separator` and `sheet`.
    """
    where = where or {}
    with _naming(source):
        whole = _load(source, [key, *as_texts(value)], where, **options)
        keys = whole.column(key, "the key")
        column = value_column(whole, [keys]) if value is None else whole.column(value, "value")
        filled = (whole.codes[:, keys] != 0) & (np.count_nonzero(whole.codes, axis=1) > 1)
        table = whole.take(matching(whole, where) & filled)
        numbers, _ = read_numbers(table, column, whole, _decimal(options.get("decimal")))
        if np.isnan(numbers).any():
            line = table.lines[np.argmax(np.isnan(numbers))]
            name = whole.names[column]
            raise InputError(f"Row {line} has no '{name}', so its sum is unknown. Fill it in.")
        labels, index = table.labels(keys)
        if len(labels) < len(table):
            _refuse_totals(table, keys)
        return dict(zip(labels, np.bincount(index, numbers).tolist(), strict=True))


def _refuse_totals(table: Table, keys: int) -> None:
    for column, name in enumerate(table.names):
        labels = table.labels(column)[0]
        if column != keys and len(labels) > 1 and (total := next(filter(is_total, labels), None)):
            raise InputError(
                f"Column '{name}' mixes {quoted(total)} with its parts, which a sum would count "
                "twice. Choose rows with where."
            )


@contextmanager
def _naming(source: Any) -> Iterator[None]:
    """Put the file's name before any message."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise InputError(f"{os.fspath(source)}: {error}") from None


def _load(source: Any, named: list[str], where: Mapping[str, Any], /, **options: Any) -> Table:
    about_file = {name: options.get(name) for name in _FILE_OPTIONS}
    wanted = [text for item in where.values() for text in as_texts(item)]
    return load_table(source, named=[*named, *where], wanted=wanted, **about_file)


def _lengthened(table: Table, date: Any, value: str | None) -> tuple[Table, tuple[int, ...], int]:
    if date or value:
        label = next((name for name in table.names if not is_date(name)), "COLUMN")
        raise InputError(
            "The columns of this table are dates, so it has no date or value column. Leave those "
            f"out, and choose a row with where (--where '{label}=…')."
        )
    table = lengthen(table)
    if not len(table):
        raise InputError("The chosen rows have no values. Check where (--where).")
    return table, (len(table.names) - 2,), len(table.names) - 1


def _dated_by_end(origin: Origin) -> list[Notice]:
    name = " ".join(origin.date_columns)
    if not {"end", "ending", "ended", "weekend", "weekendingdate"} & set(words(name)):
        return []
    message = (
        f"'{name}' seems to give the end of each interval, but a value is taken to cover the "
        "interval that starts on its date. The series is late by up to one step."
    )
    return [Notice("dated-by-end", message)]


def _choice(name: str, given: str | None, choices: Sequence[str]) -> str | None:
    if given is None:
        return None
    choice = fold(str(given)).replace("_", "-").replace(" ", "-")
    if choice not in choices:
        raise InputError(f"{name} cannot be {quoted(given)}. {suggest(choice, choices)}")
    return choice


def _decimal(given: str | None) -> str | None:
    names: dict[str | None, str] = {mark: name for name, mark in DECIMAL_MARKS.items()}
    return _choice("decimal", names.get(given, given), list(DECIMAL_MARKS))


def _step(given: float | str | None) -> float | str | None:
    if given is None:
        return None
    text = fold(str(given))
    try:
        days = float({"day": "1", "week": "7", "fortnight": "14"}.get(text, text))
    except ValueError:
        days = math.nan
    if text != "month" and not 1e-4 <= days <= 36525:
        raise InputError(
            f"step cannot be {quoted(given)}. Give days, as in {option('step', 7)}, or 'month'."
        )
    return text if text == "month" else days
