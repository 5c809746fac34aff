"""Contact matrices and the sizes of groups, from tables as they are published."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.numbers import is_number, read_numbers, to_number
from jaxepi.series.cells.table import Cell, Table, cell_text
from jaxepi.series.cells.text import fold
from jaxepi.series.files.frames import TableSource
from jaxepi.series.files.open_table import load_table
from jaxepi.series.read import checked_decimal, load_chosen, naming, refuse_totals
from jaxepi.series.select.rows import as_texts, is_total, matching
from jaxepi.series.wording import listing, quoted

# What R, pandas and this reader call a row or a column that has no name.
_UNNAMED = re.compile(r"(v|x|var|column|col|unnamed:)? ?\.*\d+|\[,?\d+,?\]")
_MOST_GROUPS = 2000
_IF_LONG = "If it has a row for each pair of groups, name its rows, columns and value."


class Labelled(NamedTuple):
    """A vector or a square matrix, and the labels of its rows if it has any."""

    values: np.ndarray
    labels: list[str] | None
    warnings: tuple[Notice, ...] = ()


def _numbers(table: Table, what: str, decimal: str | None) -> tuple[np.ndarray, list[Notice]]:
    """Every cell. They are read as one column, so that all have one decimal mark."""
    width = table.codes.shape[1]
    lines = np.repeat(table.lines, width)
    column = replace(table, codes=table.codes.reshape(-1, 1), lines=lines, lengths=lines * 0 + 1)
    column = replace(column, names=(what,))
    for at in range(len(column)):
        if not is_number(text := column.text(at, 0)):
            raise InputError(
                f"Row {lines[at]} has {quoted(text) if text else 'an empty cell'} where a number "
                f"of {what} should be. Correct it; write 0 for none."
            )
    values, notices = read_numbers(column, 0, column, checked_decimal(decimal))
    return values.reshape(-1, width), notices


def _counts_up(cells: list[Cell]) -> bool:
    """Whether the cells number the rows or columns, or give the first ages of bands."""
    numbers = np.array([to_number(cell) for cell in cells])
    return bool((numbers % 1 == 0).all() and (np.diff(numbers) > 0).all() and numbers[0] in (0, 1))


def _meaningful(cells: Sequence[Cell]) -> list[str] | None:
    labels = list(map(cell_text, cells))
    numbered = all(_UNNAMED.fullmatch(fold(label)) for label in labels)
    steps = np.diff([int(re.sub(r"\D", "", label)) for label in labels]) if numbered else None
    return None if not all(labels) or (steps is not None and (steps == 1).all()) else labels


def _columns(table: Table, kept: np.ndarray | slice) -> Table:
    return replace(table, codes=table.codes[:, kept])


def _square(whole: Table, decimal: str | None) -> Labelled:
    """The block of numbers, below any titles and header and beside any labels."""
    if len(whole) > 2 * _MOST_GROUPS:
        raise InputError(f"This is too long for a matrix. {_IF_LONG}")
    totals = np.array([isinstance(x, str) and is_total(x) for x in whole.cells], bool)[whole.codes]
    whole = whole.take(~totals[:, 0]) if len(whole) else whole
    numeric = np.array([is_number(cell) for cell in whole.cells])[whole.codes]
    counts = numeric.sum(axis=1)
    if not counts.any():
        raise InputError("The table holds no numbers. Give the file of the contact matrix.")
    body = np.flatnonzero(2 * counts > counts.max())
    if len(body) > 2 and counts[body[0]] < counts.max() - 1 and not numeric[body[0]].all():
        body = body[1:]  # A header in which some of the labels are numbers.
    above, table = whole.take(slice(body[0])), whole.take(slice(body[0], body[-1] + 1))
    table = _columns(table, table.codes.any(axis=0))
    header = [cell for cell in above.row(-1) if cell != ""] if len(above) else list(whole.names)
    first = [cell for cell in table.row(0) if cell != ""]
    height, width = table.codes.shape
    cornered = not is_number(table.row(0)[0]) or len(first) < width
    size = height - 1
    if height > 2 and width in (size, size + cornered) and _counts_up(first[-size:]):
        header, table = first, table.take(slice(1, None))
    side = [table.row(at)[0] for at in range(len(table))]
    labels = None
    numbered = width == len(table) + 1 and _counts_up(side)
    if numbered or sum(map(is_number, side)) < len(side) - (width == len(table)):
        labels, table = _meaningful(side), _columns(table, slice(1, None))
    if header and is_total(cell_text(header[-1])) and table.codes.shape[1] == len(table) + 1:
        header, table = header[:-1], _columns(table, slice(-1))
    if table.codes.shape[1] != len(table):
        raise InputError(
            f"A contact matrix is square, and this has {len(table)} rows of {width} cells. Check "
            f"that the file is whole. {_IF_LONG}"
        )
    values, notices = _numbers(table, "contacts", decimal)
    across = _meaningful(header[-len(table) :]) if len(header) >= len(table) else None
    if labels and across and sorted(map(fold, labels)) == sorted(map(fold, across)):
        values = values[:, [list(map(fold, across)).index(fold(label)) for label in labels]]
    return Labelled(values, labels or across, (*whole.warnings, *notices))


def _from_pairs(whole: Table, names: list[str], where: Any, decimal: str | None) -> Labelled:
    table = whole.take(matching(whole, where) & (np.count_nonzero(whole.codes, axis=1) > 1))
    roles = ("rows", "columns", "value")
    rows, columns, value = (whole.column(*each) for each in zip(names, roles, strict=True))
    (labels, down), (others, across) = table.labels(rows), table.labels(columns)
    if sorted(map(fold, labels)) != sorted(map(fold, others)) or len(labels) > _MOST_GROUPS:
        raise InputError(f"'{names[0]}' and '{names[1]}' must hold the same groups. Check both.")
    across = np.array([list(map(fold, labels)).index(fold(other)) for other in others])[across]
    times = np.zeros((len(labels),) * 2, int)
    np.add.at(times, (down, across), 1)
    if (times != 1).any():
        i, j = np.argwhere(times != 1)[0]
        remedy = "Choose one country and setting with where." if times[i, j] else "Add one."
        raise InputError(f"{times[i, j]} rows are for '{labels[i]}' with '{labels[j]}'. {remedy}")
    numbers, notices = _numbers(_columns(table, np.array([value])), "contacts", decimal)
    values = np.zeros(times.shape)
    values[down, across] = numbers[:, 0]
    return Labelled(values, labels, (*whole.warnings, *notices))


def read_matrix(source: TableSource, **options: Any) -> Labelled:
    """A square table, with or without labels; or a long one, given `rows`, `columns` and `value`.

    `options` may also be `where`, `decimal`, `encoding`, `separator` and `sheet`.
    """
    names, where = (
        [options.get(x) for x in ("rows", "columns", "value")],
        options.get("where") or {},
    )
    with naming(source):
        if all(names):
            table = load_chosen(source, list(map(str, names)), where, **options)
            return _from_pairs(table, list(map(str, names)), where, options.get("decimal"))
        if any(names) or where:
            raise InputError("A long table needs all of rows, columns and value. Name each.")
        about: dict[str, Any] = {
            name: options.get(name) for name in ("encoding", "separator", "sheet")
        }
        return _square(load_table(source, header=False, **about), options.get("decimal"))


def _size_columns(table: Table, key: str | None, value: str | None, where: Any) -> tuple[int, int]:
    roles = {"key": key, "value": value}
    given = {role: table.column(name, role) for role, name in roles.items() if name}
    taken = {*given.values(), *(table.column(name, "where") for name in where)}
    free = [at for at in range(len(table.names)) if at not in taken]
    if len(free) > 2 - len(given):  # Row numbers, and what is the same in every row, say nothing.
        free = [at for at in free if len(table.labels(at)[0]) > 1]
    if len(free) > 2 - len(given) and free[0] == 0 and _UNNAMED.fullmatch(fold(table.names[0])):
        free = free[1:]
    if len(given) < 2 and len(free) != 2 - len(given):
        raise InputError(
            "It is unclear which column names the groups, and which holds their sizes. Give key "
            f"and value, from {listing(map(quoted, table.names))}."
        )
    if not given and not all(map(is_number, table.sample(free[1]))):
        free = free[::-1] if all(map(is_number, table.sample(free[0]))) else free
    first, second = (given[role] if role in given else free.pop(0) for role in roles)
    return first, second


def read_sizes(source: TableSource, **options: Any) -> Labelled:
    """The people in each group: a column of labels, `key`, and one of numbers, `value`.

    Rows that differ in other columns, such as sex, are added up. Bare numbers will do too.
    """
    key, value, where = options.get("key"), options.get("value"), options.get("where") or {}
    decimal = options.get("decimal")
    with naming(source):
        about: dict[str, Any] = {
            name: options.get(name) for name in ("encoding", "separator", "sheet")
        }
        if not (key or where):
            raw = load_table(source, header=False, **about)
            if len(raw) and (raw.codes.any(axis=0).sum() == 1 or len(raw) == 1):
                raw = _columns(raw, raw.codes.any(axis=0))
                raw = raw.take(slice(int(len(raw) > 1 and not is_number(raw.row(0)[0])), None))
                numbers, notices = _numbers(raw, "people", decimal)
                return Labelled(numbers.ravel(), None, (*raw.warnings, *notices))
        whole = load_chosen(source, [*as_texts(key), *as_texts(value)], where, **options)
        table = whole.take(matching(whole, where))
        # A note below the table fills one cell of its row.
        lone = np.count_nonzero(table.codes, axis=1) < 2
        table = table.take(slice(len(table) - int(np.argmin(lone[::-1]))))
        keys, column = _size_columns(table, key, value, where)
        labels, index = table.labels(keys)
        table = table.take(np.array([bool(x) and not is_total(x) for x in labels])[index])
        labels, index = table.labels(keys)
        if not labels:
            raise InputError("No row names a group. Check key and where.")
        numbers, notices = _numbers(_columns(table, np.array([column])), "people", decimal)
        if len(labels) < len(table):
            refuse_totals(table, keys)
            others = [at for at in range(len(table.names)) if at != column]
            if (times := np.bincount(table.groups(others))).max() > 1:
                row = np.flatnonzero(table.groups(others) == times.argmax())[1]
                raise InputError(
                    f"Row {table.lines[row]} repeats {quoted(table.text(row, keys))}. Delete one."
                )
            message = (
                f"{len(table)} rows were added up into the sizes of {len(labels)} groups. If they "
                "are of several years or countries, choose one with where."
            )
            notices.append(Notice("summed-rows", message))
        return Labelled(np.bincount(index, numbers[:, 0]), labels, (*whole.warnings, *notices))
