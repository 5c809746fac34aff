"""DataFrames, pandas Series and arrays as a `Table`."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from jaxepi.errors import InputError
from jaxepi.series import limits
from jaxepi.series.cells.table import Cell, ColumnType, Table, cell_text
from jaxepi.series.cells.text import decode
from jaxepi.series.rules import When

type Column = ArrayLike | Sequence[When | None]
type InMemory = pd.DataFrame | pd.Series | Mapping[str, Column] | tuple[Column, Column] | Column
type TableSource = str | os.PathLike[str] | InMemory


def spaced(source: Any, step: float | str | None) -> TableSource:
    """Bare values as (days, values), `step` days apart. Anything else has dates of its own."""
    bare = isinstance(source, list | tuple) or getattr(source, "ndim", 0) == 1
    if isinstance(source, pd.Series) or not bare or not len(source) or np.ndim(source[0]):
        return source
    return (step * np.arange(len(source)), source) if isinstance(step, float) else source


def as_frame(source: Any) -> pd.DataFrame:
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


def table_from_frame(frame: pd.DataFrame, form: str) -> Table:
    if frame.empty:
        raise InputError("The table has no rows of data.")
    limits.refuse_large_table(*frame.shape)
    cells: list[Cell] = [""]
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
    lengths = (name for name, dtype in zip(names, frame.dtypes, strict=True) if dtype.kind == "m")
    types = dict.fromkeys(lengths, ColumnType(unit_days=1.0))
    rows = np.arange(1, len(frame) + 1)
    return Table(codes, cells, rows, np.full(len(frame), len(names)), names, form=form, types=types)


def _as_cell(value: Any) -> Cell:
    if isinstance(value, pd.Period):
        return value.start_time
    if isinstance(value, pd.Timedelta):
        return value / pd.Timedelta(days=1)
    if isinstance(value, np.datetime64):
        return pd.Timestamp(value)
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, bytes):
        value = decode(value)
    return str(value).strip() if isinstance(value, str | bool) else value
