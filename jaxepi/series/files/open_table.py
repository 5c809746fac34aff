"""Whatever holds a table, be it a file or an object in memory, as a `Table`."""

import functools
import os
from collections.abc import Sequence

from jaxepi.errors import InputError
from jaxepi.series.cells.table import Table
from jaxepi.series.files import typed_tables
from jaxepi.series.files.delimited import read_delimited
from jaxepi.series.files.formats import contents, file_format, zipped_table
from jaxepi.series.files.frames import TableSource, as_frame, table_from_frame
from jaxepi.series.files.header import with_header
from jaxepi.series.files.workbook import read_workbook
from jaxepi.support.files import user_path

# A study of many regions reads one file hundreds of times, so small ones are parsed once.
_REMEMBERED_BYTES = 8_000_000


@functools.lru_cache(maxsize=8)
def _text_table(
    data: bytes, encoding: str | None, separator: str | None, words: tuple, named: tuple | None
) -> Table:
    table = read_delimited(data, encoding, separator, words)
    return table if named is None else with_header(table, named)


def load_table(
    source: TableSource,
    *,
    named: Sequence[str] = (),
    wanted: Sequence[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
    header: bool = True,
) -> Table:
    """The `named` columns and `wanted` cells help to find the sheet, header and code page.

    Without `header`, a sheet or a text file keeps all its rows.
    """
    if not isinstance(source, str | os.PathLike):
        return table_from_frame(as_frame(source), "in memory")
    data = contents(user_path(source))
    if (form := file_format(data)) == "zip":
        data, sheet = zipped_table(data, sheet)
        if (form := file_format(data)) == "zip":
            raise InputError("This zip holds another zip. Unpack it.")
    if form in ("xlsx", "xls", "ods"):
        table = read_workbook(data, form, sheet, named)
        return with_header(table, named) if header else table
    if form == "R":
        return typed_tables.read_r(data, sheet, named, encoding)
    if sheet is not None:
        raise InputError(f"This is a {form} file, which has no sheets. Leave out sheet (--sheet).")
    if form == "Parquet":
        return typed_tables.read_parquet(data)
    if form == "Stata":
        return typed_tables.read_stata(data)
    words = tuple(word for word in (*named, *wanted) if not word.isascii())
    read = _text_table if len(data) <= _REMEMBERED_BYTES else _text_table.__wrapped__
    return read(data, encoding, separator, words, tuple(named) if header else None)
