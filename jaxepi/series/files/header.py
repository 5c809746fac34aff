"""Finding the header among titles, export details, group names and units."""

import re
from collections.abc import Sequence
from dataclasses import replace
from datetime import timedelta
from itertools import islice
from statistics import median_high

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import EXCEL_EPOCH, is_date
from jaxepi.series.cells.numbers import is_number, to_number
from jaxepi.series.cells.table import Cell, Table, cell_text
from jaxepi.series.cells.text import fold
from jaxepi.series.cells.time_names import may_name_time, time_unit
from jaxepi.series.wording import listing

HEAD_ROWS = 200
_HEAD_COLUMNS = 40


def names_found(row: list[Cell], named: Sequence[str]) -> int:
    return len({fold(cell_text(cell)) for cell in row} & {fold(name) for name in named})


def holds_data(row: Sequence[Cell]) -> bool:
    return len(row) - row.count("") >= 2 and _typed(row, 1)


def _typed(row: Sequence[Cell], least: int) -> bool:
    """Whether at least so many cells are numbers or dates."""
    found = (cell for cell in row if cell != "" and (is_number(cell) or is_date(cell)))
    return len(list(islice(found, least))) == least


def _is_wide_header(row: list[Cell], rows: list[list[Cell]]) -> bool:
    """Whether a row names its columns by delays, or by dates where no other row has any."""
    filled = [i for i, cell in enumerate(row) if cell != ""][:_HEAD_COLUMNS]
    numeric = [row[i] for i in filled if is_number(row[i])]
    if _are_excel_days(numeric):
        return not any(map(holds_data, rows[: rows.index(row)][-1:])) and not is_number(row[0])
    if numbers := list(map(to_number, numeric)):
        # The delays of a reporting triangle, above rows that are dated.
        delays = len(numbers) > 1 and numbers[0] == 0 and set(np.diff(numbers)) in ({1}, {7})
        below = rows[rows.index(row) + 1 :][:1] if delays and not any(map(is_date, row)) else []
        return any(is_date(cell) for other in below for cell in other)
    dates = [i for i in filled if is_date(row[i])]
    return len(dates) >= 2 and not any(other != row and is_date(other[dates[-1]]) for other in rows)


def _are_excel_days(cells: list[Cell]) -> bool:
    in_range = len(cells) >= 4 and all(20_000 < to_number(cell) < 80_000 for cell in cells)
    return in_range and set(np.diff(list(map(to_number, cells)))) in ({1}, {7}, {14})


def with_header(table: Table, named: Sequence[str]) -> Table:
    """The rows below the header, with its names. A table may also have no header."""
    if not len(table):
        raise InputError("The file is empty. Export or download it again.")
    rows = [table.row(i) for i in range(min(len(table), HEAD_ROWS))]
    at = _header_row(rows, named)
    header = rows[at] if at is not None else []
    body = table.take(slice(0 if at is None else at + 1, None))
    if at is not None:
        # Files joined end to end repeat their header.
        repeats = (body.codes == table.codes[at]).all(axis=1)
        body = body.take(~repeats) if repeats.any() else body
        if table.separator is not None:
            body = _aligned(body, int(table.lengths[at]), header)
    if not len(body):
        raise InputError("The table has a header but no rows of data. Export it again.")
    header += [""] * (table.codes.shape[1] - len(header))
    if _are_excel_days([cell for cell in header if is_number(cell)]):
        header = [EXCEL_EPOCH + timedelta(to_number(c)) if is_number(c) else c for c in header]
    used = body.codes.any(axis=0)
    kept = [i for i, cell in enumerate(header) if cell != "" or used[i]]
    names = tuple(cell_text(header[i]) or f"column {i + 1}" for i in kept)
    codes = body.codes if len(kept) == len(header) else body.codes[:, kept]
    return replace(body, codes=codes, names=names)


def _is_comment(row: list[Cell]) -> bool:
    """`#` alone, before other names, heads a column of row numbers."""
    first = row[0]
    return isinstance(first, str) and first.startswith("#") and (first != "#" or not any(row[1:]))


def _header_row(rows: list[list[Cell]], named: Sequence[str]) -> int | None:
    filled = [sum(cell != "" for cell in row) for row in rows]
    wide = [_is_wide_header(row, rows) for row in rows]
    data = [holds_data(row) and not is_wide for row, is_wide in zip(rows, wide, strict=True)]
    comments = [_is_comment(row) for row in rows]
    leading = comments.index(False) if False in comments else 0
    data[:leading] = [False] * leading
    if not any(data):
        # A line list may be a single column of dates.
        first = next((i for i, row in enumerate(rows) if not wide[i] and _typed(row, 1)), None)
        if first is not None and max(filled[first:]) == 1:
            return first - 1 if first else None
        return int(np.argmax(filled))
    # A row of data has a time and a value; an export detail such as `Year,2020` has one of them.
    full = [is_data and _typed(row, 2) for row, is_data in zip(rows, data, strict=True)]
    full = full if any(full) else data
    usual = median_high(n for n, is_full in zip(filled, full, strict=True) if is_full)
    full = [is_full and n >= 0.6 * usual for n, is_full in zip(filled, full, strict=True)]
    body = next((i for i in range(len(rows) - 1) if full[i] and full[i + 1]), full.index(True))
    plain = [not (comments[i] or data[i]) and filled[i] >= usual for i in range(body)]

    def evidence(i: int) -> tuple[int, bool, bool, int, int, int]:
        texts = [cell for cell in rows[i] if isinstance(cell, str)]
        roomy = any(cell != "" for cell in rows[i][1:]) and 2 * filled[i] >= usual
        # Names may be numbers, as in `week, 2019, 2020`.
        timed = any(time_unit(text) for text in texts) and not any(map(is_date, rows[i]))
        plausible = roomy and (not data[i] or (timed and not any(data[:i])))
        found = names_found(rows[i], named) if roomy else 0
        # A comment may be the header, but gives way to a plain row that is as full as the data.
        if comments[i] and (i + 1 < leading or any(plain)):
            found, plausible = 0, False
        of_time = 2 if timed or wide[i] else int(roomy and any(map(may_name_time, texts)))
        return found, plausible, not data[i], of_time, filled[i], i

    best = max(range(body + 1), key=evidence)
    return rows.index(rows[best]) if any(evidence(best)[:2]) else None


def _aligned(body: Table, width: int, header: list[Cell]) -> Table:
    """Refuse rows of data whose fields have slipped, as when 1,234 is written without quotes."""
    longer = body.codes[:, width:].any(axis=1)
    if longer.all() and (body.lengths == width + 1).all() and _are_row_names(body):
        header.insert(0, header.pop())
        return body
    # The field pushed out may be an empty one; then only the split number shows it.
    pushed = (body.lengths > width) & (body.lengths == width).any()
    for row in np.flatnonzero(longer | pushed).tolist():
        cells = body.row(row)
        split = (
            re.search(r"(^|,)-?\d{1,3},\d{3}(,|$)", ",".join(map(str, cells)))
            and body.separator == ","
        )
        if (longer[row] or split) and _typed(cells, 2):
            raise InputError(
                f"Row {body.lines[row]} has {body.lengths[row]} fields, but the header has "
                f"{width}. Put quotes round values that hold a {body.separator!r}, such as "
                "numbers with thousands separators or decimal commas, or name every column."
            )
    shorter = np.flatnonzero(body.lengths < width).tolist()
    if 10 * len(shorter) > len(body) + 10:  # some programs drop all empty fields at a row's end
        return body
    lines = [str(body.lines[row]) for row in shorter if any(map(is_date, body.row(row)))]
    message = (
        f"Rows with fewer fields than the header: {listing(lines)}. If the file was cut short or "
        "a cell was deleted, their values are wrong."
    )
    return (
        replace(body, warnings=(*body.warnings, Notice("short-rows", message))) if lines else body
    )


def _are_row_names(body: Table) -> bool:
    """R's write.table numbers the rows in a column that the header leaves out."""
    head = range(min(len(body), HEAD_ROWS))
    return all(body.text(i, 0) == str(i + 1) and is_date(body.text(i, 1)) for i in head)
