"""Whatever holds a table, be it a file or an object in memory, as a `Table`."""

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
    table = read_delimited(data, encoding, separator, [*named, *wanted])
    return with_header(table, named) if header else table
