"""Workbooks: choosing the sheet, and reading its cells.

openpyxl reads xlsx, because it streams rows and keeps errors such as #REF!. calamine reads
xls and ods, whose errors are found apart.
"""

import io
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import islice
from typing import Any, NamedTuple
from xml.parsers import expat

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.series import limits
from jaxepi.series.cells.table import Cell, Table, table_from_rows
from jaxepi.series.cells.text import fold
from jaxepi.series.files.error_cells import OdsScan, xls_errors
from jaxepi.series.files.formats import DAMAGE
from jaxepi.series.files.header import HEAD_ROWS, holds_data, names_found
from jaxepi.series.wording import listing, option, quoted


class _Sheet(NamedTuple):
    title: str
    visible: bool
    cells: Callable[[], Iterable[Sequence[Any]]]

    def rows(self) -> Iterator[list[Cell | None]]:
        for row in self.cells():
            cells = [str(cell) if isinstance(cell, bool) else cell for cell in row]
            while cells and cells[-1] in (None, ""):
                cells.pop()
            yield cells


def read_workbook(data: bytes, form: str, sheet: str | None, named: Sequence[str]) -> Table:
    from python_calamine import CalamineError

    notices: list[Notice] = []
    malformed = (KeyError, SyntaxError, ValueError, TypeError, IndexError, expat.ExpatError)
    try:
        with warnings.catch_warnings():
            # openpyxl warns of the styles and extensions that it drops; only values matter here.
            warnings.simplefilter("ignore", UserWarning)
            sheets = _xlsx_sheets(data) if form == "xlsx" else _other_sheets(data, form, notices)
            chosen = _choose_sheet(sheets, sheet, named)
            table = table_from_rows(chosen.rows())
    except InputError:
        raise
    except BaseException as error:
        panic = type(error).__name__ == "PanicException"  # from Rust, and not importable
        if not (panic or isinstance(error, (*DAMAGE, *malformed, CalamineError))):
            raise
        raise InputError(
            f"This is a damaged workbook, or one with a password, and cannot be read as {form} "
            f"({error}). Save it again as plain xlsx or CSV."
        ) from None
    return replace(
        table, form=f"workbook, sheet {quoted(chosen.title)}", warnings=tuple(notices[:1])
    )


def _xlsx_sheets(data: bytes) -> list[_Sheet]:
    import openpyxl

    sheets = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True).worksheets
    for sheet in sheets:
        sheet.reset_dimensions()  # many programs state a wrong size, which would cut rows off
    return [
        _Sheet(s.title, s.sheet_state == "visible", partial(s.iter_rows, values_only=True))
        for s in sheets
    ]


def _other_sheets(data: bytes, form: str, notices: list[Notice]) -> list[_Sheet]:
    from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

    errors = OdsScan(data).errors.__getitem__ if form == "ods" else cache(partial(xls_errors, data))
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def cells(title: str) -> Iterable[Sequence[Any]]:
        sheet = book.get_sheet_by_name(title)
        rows, columns = sheet.end or (0, 0)
        limits.refuse_large_table(rows + 1, columns + 1)
        found: list[list[Any]] = sheet.to_python(skip_empty_area=False)
        if errors(title) is None:
            message = (
                "This workbook is irregular, so any errors in it, such as #REF!, were read as "
                "empty cells. Save it again as xlsx."
            )
            notices.append(Notice("spreadsheet-error", message))
        for error in errors(title) or ():
            found += [[] for _ in range(error.rows.stop - len(found))]
            for row in found[error.rows.start : error.rows.stop]:
                row += [""] * (error.columns.stop - len(row))
                row[error.columns.start : error.columns.stop] = [error.text] * len(error.columns)
        return found

    return [
        _Sheet(about.name, about.visible == SheetVisibleEnum.Visible, partial(cells, about.name))
        for about in book.sheets_metadata
        if about.typ == SheetTypeEnum.WorkSheet
    ]


def _choose_sheet(sheets: list[_Sheet], title: str | None, named: Sequence[str]) -> _Sheet:
    if title is not None:
        for sheet in sheets:
            if fold(sheet.title) == fold(title):
                return sheet
        titles = [sheet.title for sheet in sheets]
        raise InputError(f"There is no sheet '{title}'. {suggest(title, titles)}")
    visible = [sheet for sheet in sheets if sheet.visible] or sheets
    scores = []
    for sheet in visible:
        head = table_from_rows(islice(sheet.rows(), HEAD_ROWS))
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
