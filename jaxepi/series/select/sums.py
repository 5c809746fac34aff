"""One value for each interval, from rows that repeat, are parts of a sum, or are blank."""

from collections.abc import Callable, Collection, Sequence

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.table import Table
from jaxepi.series.rules import Rules
from jaxepi.series.select.columns import mostly, numeric_columns
from jaxepi.series.select.totals import totals_among_parts
from jaxepi.series.wording import COUNT_ROWS_REMEDY, listing, option, quoted, where_option


def one_per_interval(
    table: Table,
    slots: np.ndarray,
    values: np.ndarray,
    size: int,
    label: Callable[[int], str],
    roles: Sequence[int],
    sum_over: Sequence[int],
    rules: Rules,
) -> tuple[np.ndarray, list[Notice]]:
    """The values of `size` intervals, from the slot and the value of each row.

    `label` dates a row. `roles` are the columns of dates and, last, of values. A negative slot
    holds an earlier running total, which is carried over blanks.
    """
    part = table.groups(sum_over)
    parts, notices = int(part.max(initial=0)) + 1, []
    _, kept, key = np.unique(slots * parts + part, return_index=True, return_inverse=True)
    if len(kept) < len(table):
        differs = (table.codes != table.codes[kept[key]]).any(axis=1)
        if differs.any():
            row = int(np.argmax(differs))
            raise several_rows(table.take(key == key[row]), label(row), roles)
        message = f"{len(table) - len(kept):,} rows repeat another exactly and were counted once."
        notices.append(Notice("repeated-rows", message))
        table, slots, values, part = table.take(kept), slots[kept], values[kept], part[kept]
    else:
        kept = np.arange(len(table))
    known, inside = ~np.isnan(values), slots >= 0
    if sum_over and (used := known & inside).any():
        notices += totals_among_parts(
            table.take(used), slots[used], values[used], sum_over, roles, rules.cumulative
        )
    if rules.blank_is_zero:
        totals = sums(slots[known], values[known], part[known], size, carry=rules.cumulative)
        lacking = ~known & inside & (table.codes[:, roles[-1]] != 0)
        totals[slots[lacking]] = np.nan
        remedy = ""
    else:
        totals = sums(slots[known], values[known], part[known], size, carry=False)
        short = np.bincount(slots[known], minlength=size) < parts
        totals[short], lacking = np.nan, known & short[slots]
        remedy = f" If an empty cell or an absent row means none, give {option('blank', 'zero')}."
    if parts > 1 and lacking.any():
        first = np.flatnonzero(lacking)[np.argmin(slots[lacking])]
        message = (
            f"{len(np.unique(slots[lacking])):,} sums, the first on {label(kept[first])}, lack "
            f"some of their {parts} parts and are missing. Choose the parts with where "
            f"(--where).{remedy}"
        )
        notices.append(Notice("incomplete-sum", message))
    return totals, notices


def sums(
    slots: np.ndarray, values: np.ndarray, part: np.ndarray, size: int, carry: bool
) -> np.ndarray:
    """With `carry`, each part is a running total, which starts at 0 and holds between its rows."""
    if not (carry and len(slots)):
        return np.bincount(slots, values, minlength=size).astype(float)
    order = np.lexsort((slots, part))
    slots, values, part = slots[order], values[order], part[order]
    before = np.where(np.diff(part, prepend=-1) == 0, np.roll(values, 1), 0.0)
    return np.cumsum(np.bincount(slots.clip(0), values - before, minlength=size))


def several_rows(rows: Table, when: str, roles: Collection[int]) -> InputError:
    differing = {i: rows.labels(i)[0] for i in range(len(rows.names)) if i not in roles}
    differing = {i: labels for i, labels in differing.items() if len(labels) > 1}
    start = f"There are {len(rows):,} rows for {when}"
    if not differing:
        return InputError(
            f"{start} (rows {listing(map(str, rows.lines))}), and no other column tells them "
            f"apart. Keep one row for each date. {COUNT_ROWS_REMEDY}"
        )
    if dated := [i for i in differing if mostly(rows, i, is_date)]:
        name, others = rows.names[dated[0]], [f"'{rows.names[i]}'" for i in differing][:4]
        return InputError(
            f"{start}. They differ in {listing(others)}. If '{name}' says when each value was "
            f"known, give {option('known', name)}. Otherwise choose among them with where "
            f"(--where), or add them up with sum_over (--sum-over). {COUNT_ROWS_REMEDY}"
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
        f"add them up with {option('sum_over', name)}. {COUNT_ROWS_REMEDY}"
    )
