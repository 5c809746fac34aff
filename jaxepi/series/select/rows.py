"""Which rows make the series: filters, rows without a date, and several rows for one date."""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.series.cells.numbers import is_missing, is_number, to_number
from jaxepi.series.cells.table import Table, cell_text
from jaxepi.series.cells.text import fold, words
from jaxepi.series.select.columns import numeric_columns
from jaxepi.series.wording import listing, option, quoted, where_option

_TOTALS = {"total", "totals", "totale", "totali", "sum", "subtotal", "all", "overall", "gesamt"}
_TOTALS |= {"insgesamt", "summe", "tous", "ensemble", "todos"}


def as_texts(value: Any) -> list[str]:
    """An option that takes one value or several, as a list of text."""
    if value is None:
        return []
    several = isinstance(value, Collection) and not isinstance(value, str)
    return [cell_text(item) for item in (value if several else [value])]


def is_total(label: str) -> bool:
    return bool(_TOTALS & set(words(label)[:1] + words(label)[-1:]))


def matching(table: Table, where: Mapping[str, Any]) -> np.ndarray:
    """Which rows have, in each column of `where`, one of its values."""
    keep = np.ones(len(table), bool)
    for name, wanted in where.items():
        labels, index = table.labels(table.column(name, "where"))
        folded = np.array([fold(label) for label in labels], dtype=object)
        chosen = np.zeros(len(labels), bool)
        for text in as_texts(wanted):
            found = folded == fold(text)
            if not found.any():  # a spreadsheet turns the code 01 into 1
                found = np.array([to_number(label) == to_number(text) for label in labels])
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


def undated_rows(
    table: Table, days: np.ndarray, chosen: np.ndarray, dates: Sequence[int], value: int
) -> list[Notice]:
    """Account for the chosen rows that have no date: notes and totals go, a lost count is told."""
    dated = np.flatnonzero(~np.isnan(days))
    skipped = []
    for row in np.flatnonzero(chosen & np.isnan(days)).tolist():
        text = " ".join(table.text(row, column) for column in dates).strip()
        inside = dated[0] < row < dated[-1]
        counted = is_number(table.text(row, value))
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


def one_per_interval(
    table: Table,
    slots: np.ndarray,
    values: np.ndarray,
    size: int,
    label: Callable[[int], str],
    roles: Collection[int],
    sum_over: Sequence[int],
) -> tuple[np.ndarray, list[Notice]]:
    """The values of `size` intervals, from the slot and the value of each row."""
    part = np.zeros(len(table), np.int64)
    for column in sum_over:
        names, index = table.labels(column)
        part = np.unique(part * len(names) + index, return_inverse=True)[1]
    parts, notices = int(part.max()) + 1, []
    _, kept, key = np.unique(slots * parts + part, return_index=True, return_inverse=True)
    if len(kept) < len(table):
        differs = (table.codes != table.codes[kept[key]]).any(axis=1)
        if differs.any():
            row = int(np.argmax(differs))
            raise _several_rows(table.take(key == key[row]), label(slots[row]), roles)
        message = f"{len(table) - len(kept):,} rows repeat another exactly and were counted once."
        notices.append(Notice("repeated-rows", message))
        table, slots, values = table.take(kept), slots[kept], values[kept]
    known = ~np.isnan(values)
    slots, values = slots[known], values[known]
    totals = np.bincount(slots, values, minlength=size).astype(float)
    reported = np.bincount(slots, minlength=size)
    for column in sum_over if known.any() else ():
        notices += _total_among_parts(table.take(known), column, slots, values, totals)
    if len(partial := np.flatnonzero((reported > 0) & (reported < parts))):
        message = (
            f"{len(partial):,} sums, the first on {label(partial[0])}, lack some of their "
            f"{parts} parts and are missing. Choose the parts with where (--where)."
        )
        notices.append(Notice("incomplete-sum", message))
    totals[reported < parts] = np.nan
    return totals, notices


def _several_rows(rows: Table, when: str, roles: Collection[int]) -> InputError:
    differing = {i: rows.labels(i)[0] for i in range(len(rows.names)) if i not in roles}
    differing = {i: labels for i, labels in differing.items() if len(labels) > 1}
    start = f"There are {len(rows):,} rows for {when}"
    if not differing:
        return InputError(
            f"{start} (rows {listing(map(str, rows.lines))}), and no other column tells them "
            "apart. Keep one row for each date."
        )
    # Text tells rows apart best; a column of numbers may be a code, or just another measurement.
    numeric = set(numeric_columns(rows))
    order = sorted(differing, key=lambda i: i in numeric)
    shown = "; ".join(
        f"'{rows.names[i]}' ({listing(map(quoted, differing[i]))})" for i in order[:4]
    )
    name = rows.names[order[0]]
    return InputError(
        f"{start}. They differ in {shown}. Choose among them, as in "
        f"{where_option(name, differing[order[0]][0])}, or, if none is a total of the others, "
        f"add them up with {option('sum_over', name)}."
    )


def _total_among_parts(
    table: Table, column: int, slots: np.ndarray, values: np.ndarray, totals: np.ndarray
) -> list[Notice]:
    names, index = table.labels(column)
    shares = np.bincount(index, values)
    top = int(np.argmax(shares))
    if len(names) < 2 or shares[top] <= 0:
        return []
    own = np.bincount(slots[index == top], values[index == top], minlength=len(totals))
    mismatch = abs(totals - 2 * own).sum() / shares[top] if len(names) > 2 else np.inf
    name = table.names[column]
    message = (
        f"{quoted(names[top])} in column '{name}' looks like the total of the other rows, so the "
        f"sum counts them twice. Take it alone with {where_option(name, names[top])}, or list "
        "the parts in where."
    )
    if is_total(names[top]) or (mismatch < 1e-9 and np.count_nonzero(own) >= 3):
        raise InputError(message)
    return [Notice("total-among-parts", message)] if mismatch < 0.05 else []
