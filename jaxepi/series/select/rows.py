"""Which rows and columns make the series: filters, and rows without a date."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import is_missing, is_number, is_share, to_number
from jaxepi.series.cells.table import Table, cell_text
from jaxepi.series.cells.text import fold, words
from jaxepi.series.rules import Rules, Where
from jaxepi.series.select.columns import HEADER, is_wide, lengthen, triangle_columns, value_column
from jaxepi.series.select.date_columns import date_columns
from jaxepi.series.wording import listing, quoted

_TOTALS = {"total", "totals", "totale", "totali", "sum", "subtotal", "all", "overall", "gesamt"}
_TOTALS |= {"insgesamt", "summe", "tous", "ensemble", "todos"}


@dataclass(frozen=True)
class Selection:
    """The chosen `rows` of a long table, and its columns. Counted rows have no `value`."""

    table: Table
    rows: np.ndarray
    dates: tuple[int, ...]
    value: int | None
    sum_over: list[int]
    name: str
    wide: bool = False
    value_was_found: bool = False
    known: int | None = None


def select(
    table: Table,
    where: Where,
    date: Sequence[str],
    value: str | None,
    sum_over: Sequence[str],
    rules: Rules,
    date_format: str | None,
    known: str | None = None,
) -> Selection:
    rows = matching(table, where)
    if known and fold(known) == HEADER and HEADER not in map(fold, table.names):
        if value or rules.count_rows:
            raise InputError("The cells of a triangle are its values. Leave out value, count_rows.")
        table = lengthen(table.take(rows), triangle_columns(table), False, HEADER)
        return select(table, where, date, "values", sum_over, rules, date_format, known)
    long = set(map(fold, [*date, *as_texts(value)])) & set(map(fold, table.names))
    if is_wide(table) and not long:
        if date or value or rules.count_rows:
            label = next((name for name in table.names if not is_date(name)), "COLUMN")
            raise InputError(
                "The columns of this table are dates, so it has no date or value column, and no "
                "rows to count. Leave those out, and choose a row with where "
                f"(--where '{label}=…')."
            )
        dated = [i for i, name in enumerate(table.names) if is_date(name)]
        table.refuse_unknown_class(dated)
        table = lengthen(table.take(rows), dated, rules.blank_is_zero, "the header")
        name = ", ".join(text for item in where.values() for text in as_texts(item) if text)
        parts, last = [table.column(other, "sum_over") for other in sum_over], len(table.names) - 1
        every = np.ones(len(table), bool)
        when = table.column(known, "known") if known else None
        return Selection(table, every, (last - 1,), last, parts, name or "values", True, known=when)
    when = table.column(known, "known") if known else None
    apart = [] if when is None else [when]
    parts = [table.column(other, "sum_over") for other in sum_over]
    given = [table.column(other, "value") for other in as_texts(value)]
    labels = [*(table.column(other, "where") for other in where), *parts, *apart]
    dates = date_columns(table, date, given + apart, labels, date_format, rows)
    if when in (*dates, *given):
        raise InputError(f"known names '{known}', as date or value does. Give it its own column.")
    if rules.count_rows:
        return Selection(table, rows, dates, None, parts, "cases", known=when)
    column = given[0] if given else value_column(table, [*labels, *dates])
    name = table.names[column]
    if column in dates:
        raise InputError(f"date and value both name '{name}'. Give each its own column.")
    return Selection(table, rows, dates, column, parts, name or "values", False, not given, when)


def as_texts(value: object) -> list[str]:
    """An option that takes one value or several, as a list of text."""
    if value is None:
        return []
    if isinstance(value, Collection) and not isinstance(value, str):
        return [cell_text(item) for item in value]
    return [cell_text(value)]


def is_total(label: str) -> bool:
    return bool(_TOTALS & set(words(label)[:1] + words(label)[-1:]))


def matching(table: Table, where: Where) -> np.ndarray:
    """Which rows have, in each column of `where`, one of its values."""
    keep = np.ones(len(table), bool)
    for name, wanted in where.items():
        labels, index = table.labels(column := table.column(name, "where"))
        folded = np.array([fold(label) for label in labels], dtype=object)
        chosen = np.zeros(len(labels), bool)
        for text in as_texts(wanted):
            found = folded == fold(text)
            if not found.any():  # a spreadsheet turns the code 01 into 1
                found = np.array([to_number(label) == to_number(text) for label in labels])
            if not found.any():
                found = np.isin(folded, _other_spellings(text, table.type_of(column).labels))
            if not found.any():
                raise InputError(
                    f"No row has {quoted(text)} in column '{name}' (where). {suggest(text, labels)}"
                )
            chosen |= found
        if not (keep & chosen[index]).any():
            left = (quoted(labels[i]) for i in np.unique(index[keep]))
            raise InputError(
                f"No row meets all of where (--where): with the other filters, column '{name}' "
                f"holds only {listing(left)}."
            )
        keep &= chosen[index]
    return keep


def _other_spellings(text: str, labels: Mapping[float, str]) -> list[str]:
    """The numbers that have this label, or the label of this number unless others share it."""
    label = labels.get(to_number(text))
    if label is not None and list(labels.values()).count(label) == 1:
        return [fold(label)]
    return [cell_text(code) for code, label in labels.items() if fold(label) == fold(text)]


def undated_rows(
    table: Table, days: np.ndarray, chosen: np.ndarray, dates: Sequence[int], value: int
) -> list[Notice]:
    """Account for the chosen rows that have no date: notes and totals go, a lost count is told."""
    dated = np.flatnonzero(~np.isnan(days))
    skipped = []
    for row in np.flatnonzero(chosen & np.isnan(days)).tolist():
        text = " ".join(table.text(row, column) for column in dates).strip()
        inside = dated[0] < row < dated[-1]
        counted = is_number(held := table.text(row, value)) or is_share(held)
        cells = [cell_text(cell) for cell in table.row(row)]
        total = is_total(text) or (not text and any(map(is_total, cells)))
        if not inside and (total or not counted):
            continue
        if not counted and fold(text) == fold(table.names[dates[0]]):
            if list(map(fold, cells)) == list(map(fold, table.names)):
                continue
            raise InputError(
                f"Row {table.lines[row]} starts a second table with other columns. Save each "
                "table in a file or sheet of its own."
            )
        unknown = total or (text and (is_missing(text) or fold(text) == "unknown"))
        if counted and inside and not unknown:
            raise InputError(
                f"Row {table.lines[row]} has a value, but {quoted(text)} in column "
                f"'{table.names[dates[0]]}' is not a date like the others. Correct or delete it."
            )
        skipped.append(f"row {table.lines[row]} ({quoted(' '.join(filter(None, cells)))})")
    message = f"Rows without a date were left out: {listing(skipped, most=3)}."
    return [Notice("skipped-rows", message)] if skipped else []
