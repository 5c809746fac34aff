"""Whatever holds a table, be it a file or an object in memory, as a `Table`."""

import gzip
import io
import os
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, suggest
from jaxepi.series import limits
from jaxepi.series.cells.table import Table, cell_text
from jaxepi.series.files.delimited import read_delimited
from jaxepi.series.files.header import with_header
from jaxepi.series.files.workbook import read_workbook


def load_table(
    source: Any,
    *,
    named: Sequence[str] = (),
    wanted: Sequence[str] = (),
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Table:
    """The `named` columns and `wanted` cells help to find the sheet, header and code page."""
    if not isinstance(source, str | os.PathLike):
        return _from_frame(_as_frame(source))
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


def spaced(source: Any, step: float | str | None) -> Any:
    """Bare values as (days, values), `step` days apart. Anything else has dates of its own."""
    bare = isinstance(source, list | tuple) or getattr(source, "ndim", 0) == 1
    if isinstance(source, pd.Series) or not bare or not len(source) or np.ndim(source[0]):
        return source
    return (step * np.arange(len(source)), source) if isinstance(step, float) else source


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


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.Series):
        index = source.index
        numbered = index.name is None and pd.api.types.is_integer_dtype(index) and len(index)
        if numbered and (index[0] > 1 or (np.diff(index) != 1).any()):
            raise InputError(
                "The index of this Series may be days, or the row numbers left by a filter. Give "
                "(dates, values), or name the index 'day'."
            )
        frame = source.to_frame("values" if source.name is None else source.name)
        return _with_index(frame)
    if isinstance(source, pd.DataFrame):
        # An unnamed index of whole numbers only numbers the rows.
        numbered = source.index.name is None and pd.api.types.is_integer_dtype(source.index)
        return source if numbered else _with_index(source)
    try:
        if isinstance(source, Mapping):
            return pd.DataFrame(dict(source))
        if isinstance(source, tuple) and len(source) == 2 and np.ndim(source[0]) == 1:
            return pd.DataFrame({"date": _as_column(source[0]), "values": _as_column(source[1])})
        return _with_index(_as_column(source).to_frame("values"))
    except (TypeError, ValueError) as error:
        raise InputError(
            f"This {type(source).__name__} cannot be read as a series ({error}). Give a path, a "
            "DataFrame, a pandas Series, an array of values, or (dates, values) of equal length."
        ) from None


def _as_column(array: Any) -> pd.Series:
    if np.ndim(array) != 1:
        raise ValueError("it is not one-dimensional")
    keeps_type = isinstance(array, list | tuple | pd.Series | pd.Index | np.ma.MaskedArray)
    return pd.Series(array if keeps_type else np.asarray(array)).reset_index(drop=True)


def _with_index(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.index.nlevels == 1 and frame.index.name is None:
        frame = frame.rename_axis("index" if "date" in frame.columns else "date")
    return frame.reset_index(allow_duplicates=True)


def _from_frame(frame: pd.DataFrame) -> Table:
    if frame.empty:
        raise InputError("The table has no rows of data.")
    limits.refuse_above(limits.MAX_ROWS, len(frame), "rows", "The table")
    limits.refuse_above(limits.MAX_CELLS, frame.size, "cells", "The table")
    cells: list[Any] = [""]
    codes = np.zeros(frame.shape, np.int32)
    for i, (_, column) in enumerate(frame.items()):
        try:
            index, distinct = pd.factorize(column)
        except TypeError:  # cells that hold lists
            index, distinct = pd.factorize(column.astype(str))
        codes[:, i] = np.where(index < 0, 0, index + len(cells))
        cells += map(_as_cell, distinct.tolist())
    codes[np.array([cell == "" for cell in cells])[codes]] = 0
    names = tuple(cell_text(_as_cell(name)) for name in frame.columns)
    rows = np.arange(1, len(frame) + 1)
    return Table(codes, cells, rows, np.full(len(frame), len(names)), names, form="in memory")


def _as_cell(value: Any) -> Any:
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, pd.Timedelta):
        return value / pd.Timedelta(days=1)
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    return str(value).strip() if isinstance(value, str | bool) else value
