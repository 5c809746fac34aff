"""Whatever holds a table, be it a file or an object in memory, as a `Table`."""

import gzip
import io
import os
import zlib
from collections.abc import Sequence
from pathlib import Path

from jaxepi.errors import InputError, suggest
from jaxepi.series import limits
from jaxepi.series.cells.table import Table
from jaxepi.series.files.delimited import read_delimited
from jaxepi.series.files.frames import TableSource, as_frame, table_from_frame
from jaxepi.series.files.header import with_header
from jaxepi.series.files.workbook import read_workbook


def load_table(
    source: TableSource,
    *,
    named: Sequence[str] = (),
    wanted: Sequence[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The `named` columns and `wanted` cells help to find the sheet, header and code page."""
    if not isinstance(source, str | os.PathLike):
        return table_from_frame(as_frame(source), "in memory")
    data = _contents(Path(source).expanduser())
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(
            "This is an old xls workbook, or one with a password. Save it as plain xlsx or CSV."
        )
    if data.startswith(b"PK\x03\x04"):
        return with_header(read_workbook(data, sheet, named), named)
    if sheet is not None:
        raise InputError("This is a text file, which has no sheets. Leave out sheet (--sheet).")
    return with_header(read_delimited(data, encoding, separator, [*named, *wanted]), named)


def _contents(path: Path) -> bytes:
    try:
        if not path.exists():
            others = [p.name for p in path.parent.iterdir()] if path.parent.is_dir() else []
            remedy = suggest(path.name, others) if others else "Check the folder's name."
            raise InputError(f"There is no such file. {remedy}")
        limits.refuse_above(limits.MAX_FILE_BYTES, path.stat().st_size, "bytes", "The file")
        with path.open("rb") as file:
            data = _at_most(file, limits.MAX_FILE_BYTES, "The file")
        if data.startswith(b"\x1f\x8b"):
            return _at_most(
                gzip.open(io.BytesIO(data)), limits.MAX_FILE_BYTES, "Unpacked, the file"
            )
    except (OSError, EOFError, zlib.error) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"It cannot be read ({reason}). Give a CSV, TSV or xlsx file.") from None
    return data


def _at_most(file: io.BufferedIOBase, limit: int, subject: str) -> bytes:
    """Pipes and packed files do not state their size."""
    data = io.BytesIO()
    while block := file.read(1 << 20):
        data.write(block)
        limits.refuse_above(limit, data.tell(), "bytes", subject)
    return data.getvalue()
