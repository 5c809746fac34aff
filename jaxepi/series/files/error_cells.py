"""The cells of xls and ods that hold an error, such as #DIV/0!. calamine shows '' or 0."""

import io
import zipfile
from collections import defaultdict
from typing import NamedTuple
from xml.parsers import expat

from jaxepi.series import limits
from jaxepi.series.cells.numbers import is_spreadsheet_error


class ErrorCells(NamedTuple):
    rows: range
    columns: range
    text: str


def xls_errors(data: bytes, title: str) -> list[ErrorCells] | None:
    """None if the sheet is too irregular for xlrd, which is stricter than calamine."""
    import xlrd

    lenient = {"on_demand": True, "ragged_rows": True, "ignore_workbook_corruption": True}
    try:
        with xlrd.open_workbook(file_contents=data, logfile=io.StringIO(), **lenient) as book:
            sheet = book.sheet_by_name(title)
    except Exception:  # it meets damage with errors of every type
        return None
    return [
        ErrorCells(
            range(row, row + 1),
            range(column, column + 1),
            xlrd.error_text_from_code.get(sheet.cell_value(row, column), "#ERROR!"),
        )
        for row in range(sheet.nrows)
        for column, kind in enumerate(sheet.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    ]


class OdsScan:
    """One pass over an ods file, which finds the `errors` of each sheet and holds it to the limits.

    A few bytes of ods can repeat a cell a billion times, and calamine spells every sheet out.
    """

    def __init__(self, data: bytes) -> None:
        self.errors: defaultdict[str, list[ErrorCells]] = defaultdict(list)
        self._title, self._shown, self._in_note = "", "", False
        self._cell: dict[str, str] = {}
        self._rows = self._columns = range(0)
        self._height = self._width = self._earlier_cells = self._characters = 0
        parser = expat.ParserCreate()
        parser.StartElementHandler, parser.EndElementHandler = self._opened, self._closed
        parser.CharacterDataHandler = self._written
        with zipfile.ZipFile(io.BytesIO(data)) as archive, archive.open("content.xml") as content:
            parser.ParseFile(content)

    def _opened(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._earlier_cells += self._height * self._width
            self._title, self._rows, self._width = attributes.get("table:name", ""), range(0), 0
        elif tag == "table:table-row":
            self._rows = _following(self._rows, attributes.get("table:number-rows-repeated"))
            self._columns = range(0)
        elif tag.endswith("table-cell"):
            repeats = attributes.get("table:number-columns-repeated")
            self._columns = _following(self._columns, repeats)
            self._cell, self._shown = attributes, ""
            if any("value" in name or "formula" in name for name in attributes):
                self._height, self._width = self._rows.stop, max(self._width, self._columns.stop)
                earlier_columns = self._earlier_cells / max(self._height, 1)
                limits.refuse_large_table(self._height, self._width + earlier_columns)
        elif tag == "office:annotation":
            self._in_note = True

    def _written(self, characters: str) -> None:
        text = characters.strip()
        self._characters += len(text) * max(1, len(self._columns)) * max(1, len(self._rows))
        limits.refuse_above(
            limits.MAX_UNPACKED_BYTES, self._characters, "bytes", "Unpacked, the file"
        )
        if not self._in_note:
            self._shown = (self._shown + text)[:40]

    def _closed(self, tag: str) -> None:
        if tag == "office:annotation":
            self._in_note = False
        elif tag.endswith("table-cell") and (text := _ods_error(self._cell, self._shown)):
            self.errors[self._title].append(ErrorCells(self._rows, self._columns, text))


def _following(before: range, repeats: str | None) -> range:
    return range(before.stop, before.stop + int(repeats or 1))


def _ods_error(cell: dict[str, str], shown: str) -> str | None:
    """ods has no type for errors. LibreOffice adds one; Excel writes 0 and shows the error."""
    kinds = (cell.get("office:value-type"), cell.get("calcext:value-type"))
    shown = cell.get("gnm:error-value", shown)
    if kinds[0] is None and not cell.keys() & {"table:formula", "calcext:value-type"}:
        return None
    if shown == "#N/A" or (shown[:1] in "#EF" and is_spreadsheet_error(shown)):
        return shown
    # Other languages have other names, such as #NV; ### only says that a column is narrow.
    named = shown.startswith("#") and shown[1:2].isalpha() and "table:formula" in cell
    stored = cell.get("office:value", cell.get("office:string-value"))
    return "#ERROR!" if "error" in kinds or (named and stored in ("0", "")) else None
