"""The reader: from a table as it was published or saved to a clean `Series`."""

import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.date_column import DATE_FORMATS, read_timeline
from jaxepi.series.cells.numbers import DECIMAL_MARKS, read_numbers
from jaxepi.series.cells.table import Table
from jaxepi.series.cells.time_steps import day_of_month
from jaxepi.series.changes import as_ratio, names_percent_change
from jaxepi.series.files.frames import TableSource, spaced
from jaxepi.series.files.open_table import load_table
from jaxepi.series.negatives import NEGATIVE_CHOICES
from jaxepi.series.rules import Rules, When, Where, checked_choice, checked_step
from jaxepi.series.select.columns import HEADER, value_column
from jaxepi.series.select.history import versions_of
from jaxepi.series.select.intervals import interval_values
from jaxepi.series.select.known import as_known, refuse_sum_of_versions
from jaxepi.series.select.rows import as_texts, is_total, matching, select
from jaxepi.series.series import Origin, Series, treat_negatives
from jaxepi.series.wording import option, quoted

_FILE_OPTIONS = ("encoding", "separator", "sheet")


def read_series(
    source: TableSource,
    *,
    date: str | Sequence[str] | None = None,
    value: str | None = None,
    where: Where | None = None,
    cumulative: bool = False,
    start: When | None = None,
    end: When | None = None,
    sum_over: str | Sequence[str] | None = None,
    weekly: bool = False,
    negative: str = "keep",
    step: float | str | None = None,
    dated_by: str | None = None,
    blank: str = "missing",
    count_rows: bool = False,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str | float] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    aggregate: str = "sum",
    percent_change: bool = False,
    known: str | None = None,
    as_of: When | None = None,
) -> Series:
    """Read one series from a table. What the table leaves in doubt raises `InputError`.

    Args:
        source: a file (text, a workbook, Parquet, R or Stata; also packed), a DataFrame, a pandas
            Series, `(dates, values)`, or an array of values that are a day apart, or `step` days.
        date: the column of dates, or of a year or season and then of its week, or month and day.
        value: the column of values. Both are found if there is only one candidate.
        where: keep the rows that have, in each of these columns, the value or one of the values.
        cumulative: the values are running totals; they are differenced before the window is cut.
        start: keep intervals that start on or after this date (`from` in a study file).
        end: keep intervals that start on or before this date (`to` in a study file).
        sum_over: add up the rows of a date that differ in these columns.
        weekly: sum daily counts to weeks, counted from the first day.
        aggregate: `mean` makes each value the mean over its interval; `weekly` then averages.
        percent_change: the values are changes from a baseline, in per cent: −25 becomes 0.75.
        negative: `keep` negative values, make them `missing`, or `spread` them over earlier ones.
        step: the length of an interval in days, or `month`, if the dates do not show it; or
            `uneven`, if each value covers the days since the one before.
        dated_by: whether a date is the first day of its interval (`start`) or the last (`end`).
            Unless it is given, it is `start`, and `end` for uneven steps.
        blank: an empty cell or an absent row is `missing`, or means `zero` new events.
        count_rows: each row is one case, so count the rows of each date.
        known: the column that says when each row was known, as a date or a delay; or `header`, for
            a triangle whose columns are named for those. A row replaces the earlier ones of its
            date, or adds to them if `sum_over` names this column too.
        as_of: with `known`, use only what was known by the end of this day.
        date_format: `day-first`, `month-first`, `year-first`, `iso-week`, `mmwr-week`, `month`,
            `quarter`, `season`, `excel`, `decimal-year`, `day-number` or `week-number`.
        decimal: the decimal mark, `point` or `comma`.
        missing: further marks for a missing value, such as `<5`.
        encoding: the encoding of a text file.
        separator: the separator of a text file.
        sheet: the sheet of a workbook, or the table in an R file or a zip.

    Examples:
        >>> series = je.read_series((["2020-03-02", "2020-03-09", "2020-03-16"], [4, 9, 21]))
        >>> series.step_days, series.values.tolist()
        (7.0, [4.0, 9.0, 21.0])
    """
    negative = checked_choice("negative", negative, NEGATIVE_CHOICES) or "keep"
    date_format = checked_choice("date_format", date_format, DATE_FORMATS)
    decimal, where = checked_decimal(decimal), where or {}
    dated_by = checked_choice("dated_by", dated_by, ("start", "end"))
    zero = checked_choice("blank", blank, ("missing", "zero")) == "zero"
    rules = Rules(start, end, checked_step(step), dated_by, cumulative, weekly, zero, count_rows)
    mean = checked_choice("aggregate", aggregate, ("sum", "mean")) == "mean"
    counting = {"cumulative": cumulative, "count_rows": count_rows, "sum_over": sum_over}
    if percent_change and (name := next((k for k, given in counting.items() if given), None)):
        raise InputError(f"Changes in per cent do not add up. Leave out {name} or percent_change.")
    for name, given in {"value": value, "cumulative": cumulative, "sum_over": sum_over}.items():
        if count_rows and given:
            raise InputError(
                f"{option('count_rows')} counts every chosen row as one case, so it takes no "
                f"{name}. Leave out one of the two."
            )
    if as_of is not None and not known:
        raise InputError(
            f"as_of needs the column that says when each value was known: {option('known', 'NAME')}"
            ". To end the series on a date, use to (--to)."
        )
    if known and rules.uneven:
        raise InputError(
            "Versions need even steps. Leave out known or step, or choose one version."
        )
    with naming(source):
        named = [*as_texts(date), *as_texts(value), *as_texts(sum_over), *as_texts(known)]
        named = [name for name in named if name != HEADER or name != known]
        about_file = {"encoding": encoding, "separator": separator, "sheet": sheet}
        table = load_chosen(spaced(source, rules.step), named, where, **about_file)
        chosen = select(
            table, where, as_texts(date), value, as_texts(sum_over), rules, date_format, known
        )
        timeline = read_timeline(chosen.table, chosen.dates, date_format, chosen.rows, rules)
        marks, reports, doubts = as_texts(missing), None, list[Notice]()
        if known:
            chosen, timeline, reports, doubts = as_known(
                chosen, timeline, rules, as_of, decimal, marks
            )
        else:
            refuse_sum_of_versions(chosen, timeline, rules)
        values, edges, window, notices = interval_values(chosen, timeline, rules, decimal, marks)
    per_day, versions = mean and (weekly or cumulative or count_rows), None
    if reports:
        versions = replace(versions_of(reports, window, rules, values, per_day), negative=negative)
    opening: datetime | float = float(edges[0])
    if timeline.dated:
        opening = datetime.min + timedelta(seconds=round((edges[0] - 1) * 86400))
    days = timeline.days[chosen.rows]
    days = days[(days >= edges[0]) & (days < edges[-1])]
    origin = Origin(
        table.form,
        table.names,
        date_columns=() if chosen.wide else tuple(chosen.table.names[i] for i in chosen.dates),
        value_column=None if chosen.wide or count_rows else chosen.name,
        date_form=timeline.reading,
        differenced=cumulative,
        summed_to_weeks=weekly and not mean,
        averaged=mean,
        dated_by="end" if rules.by_end else "start",
        counted=count_rows,
        day_of_month=day_of_month(days) if window.grid.monthly and len(days) else None,
    )
    if per_day:
        values = values / np.diff(edges)
    warnings = tuple(dict.fromkeys((*table.warnings, *timeline.notices, *doubts, *notices)))
    series = Series(values, edges - edges[0], opening, chosen.name, warnings, origin, versions)
    if percent_change:
        return as_ratio(series)
    # A fall from a baseline is no correction of a count.
    changes = negative == "keep" and names_percent_change(chosen.name)
    return series if changes else treat_negatives(series, negative)


def column_values(source: TableSource, column: str, **options: Any) -> list[str]:
    """The distinct values of a column, in the order of the table, such as its regions.

    `options` are those of `read_series`. Of them, `where` and those about the file apply.
    """
    where = options.get("where") or {}
    with naming(source):
        table = load_chosen(source, [column], where, **options)
        table = table.take(matching(table, where))
        # A note below the table fills one cell of its row.
        table = table.take(np.count_nonzero(table.codes, axis=1) >= min(2, len(table.names)))
        return [label for label in table.labels(table.column(column, "a column"))[0] if label]


def column_names(source: TableSource, **options: Any) -> tuple[str, ...]:
    """`options` are those of `read_series` about the file."""
    with naming(source):
        return load_chosen(source, [], options.get("where") or {}, **options).names


def read_totals(
    source: TableSource, key: str, value: str | None, where: Where | None = None, **options: Any
) -> dict[str, float]:
    """The sum of column `value` for each value of column `key`, such as regional populations.

    `options` may be `decimal`, `encoding`, `separator` and `sheet`.
    """
    where = where or {}
    with naming(source):
        whole = load_chosen(source, [key, *as_texts(value)], where, **options)
        keys = whole.column(key, "the key")
        column = value_column(whole, [keys]) if value is None else whole.column(value, "value")
        filled = (whole.codes[:, keys] != 0) & (np.count_nonzero(whole.codes, axis=1) > 1)
        table = whole.take(matching(whole, where) & filled)
        decimal = checked_decimal(options.get("decimal"))
        numbers, notices = read_numbers(table, column, whole, decimal)
        if "per-cent" in dict(notices):
            raise InputError(f"'{whole.names[column]}' holds shares. Name a column of people.")
        if np.isnan(numbers).any():
            line = table.lines[np.argmax(np.isnan(numbers))]
            name = whole.names[column]
            raise InputError(f"Row {line} has no '{name}', so its sum is unknown. Fill it in.")
        labels, index = table.labels(keys)
        if len(labels) < len(table):
            refuse_totals(table, keys)
        return dict(zip(labels, np.bincount(index, numbers).tolist(), strict=True))


def refuse_totals(table: Table, keys: int) -> None:
    for column, name in enumerate(table.names):
        labels = table.labels(column)[0]
        if column != keys and len(labels) > 1 and (total := next(filter(is_total, labels), None)):
            raise InputError(
                f"Column '{name}' mixes {quoted(total)} with its parts, which a sum would count "
                "twice. Choose rows with where."
            )


@contextmanager
def naming(source: TableSource) -> Iterator[None]:
    """Put the file's name before any message."""
    try:
        yield
    except InputError as error:
        if not isinstance(source, str | os.PathLike):
            raise
        raise InputError(f"{os.fspath(source)}: {error}") from None


def load_chosen(source: TableSource, named: list[str], where: Where, /, **options: Any) -> Table:
    about_file: dict[str, Any] = {name: options.get(name) for name in _FILE_OPTIONS}
    wanted = [text for item in where.values() for text in as_texts(item)]
    return load_table(source, named=[*named, *where], wanted=wanted, **about_file)


def checked_decimal(given: str | None) -> str | None:
    names: dict[str | None, str] = {mark: name for name, mark in DECIMAL_MARKS.items()}
    return checked_choice("decimal", names.get(given, given), list(DECIMAL_MARKS))
