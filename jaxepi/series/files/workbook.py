"""Excel workbooks: choosing the sheet, and reading its cells."""

import io
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice
from typing import Any

from jaxepi.errors import InputError, suggest
from jaxepi.series import limits
from jaxepi.series.cells.table import Table, table_from_rows
from jaxepi.series.cells.text import fold
from jaxepi.series.files.header import HEAD_ROWS, holds_data, names_found
from jaxepi.series.wording import listing, option, quoted

_DAMAGE = (zipfile.BadZipFile, zlib.error, KeyError, OSError, SyntaxError, EOFError)


def read_workbook(data: bytes, sheet: str | None, named: Sequence[str]) -> Table:
    import openpyxl

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            unpacked = sum(member.file_size for member in archive.infolist())
        limits.refuse_above(limits.MAX_UNPACKED_BYTES, unpacked, "bytes", "Unpacked, the workbook")
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it drops; only values matter here.
            warnings.simplefilter("ignore", UserWarning)
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            chosen = _choose_sheet(book.worksheets, sheet, named)
            table = table_from_rows(_rows(chosen))
    except InputError:
        raise
    except (*_DAMAGE, ValueError, TypeError, IndexError, RuntimeError) as error:
        raise InputError(
            f"This is an archive or a damaged workbook, not a readable xlsx file ({error}). "
            "Unpack it, or save it again as xlsx or CSV."
        ) from None
    return replace(table, form=f"workbook, sheet {quoted(chosen.title)}")


def _rows(sheet: Any) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # many programs state a wrong size, which would cut rows off
    for row in sheet.iter_rows(values_only=True):
        cells = [str(cell) if isinstance(cell, bool) else cell for cell in row]
        while cells and cells[-1] is None:
            cells.pop()
        yield cells


def _choose_sheet(sheets: list[Any], title: str | None, named: Sequence[str]) -> Any:
    if title is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(title):
                return sheet
        titles = [sheet.title for sheet in sheets]
        raise InputError(f"There is no sheet '{title}'. {suggest(title, titles)}")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    scores = []
    for sheet in visible:
        head = table_from_rows(islice(_rows(sheet), HEAD_ROWS))
        rows = [head.row(i) for i in range(len(head))]
        found = max((names_found(row, named) for row in rows), default=0)
        scores.append((sum(map(holds_data, rows)) >= 2, found, bool(rows)))
    best = [sheet for sheet, score in zip(visible, scores, strict=True) if score == max(scores)]
    if len(best) > 1 and max(scores)[0]:
        raise InputError(
            f"Several sheets hold a table: {listing(quoted(sheet.title) for sheet in best)}. "
            f"Choose one, as in {option('sheet', best[0].title)}."
        )
    return best[0]
