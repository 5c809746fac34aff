"""Files whose columns have names and types of their own: Parquet, Stata, and R's rda and rds."""

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import pandas as pd

from jaxepi.errors import InputError, suggest
from jaxepi.series import limits
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.table import ColumnType, Table, cell_text
from jaxepi.series.cells.text import fold
from jaxepi.series.files.frames import as_frame, table_from_frame
from jaxepi.series.files.header import names_found
from jaxepi.series.files.r_classes import Classed, r_column
from jaxepi.series.wording import listing, option, quoted


@contextmanager
def _reading(form: str) -> Iterator[None]:
    """These libraries meet damage with errors of every type, and warn of what tables lack."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise InputError(
            f"This {form} file is damaged, or of a kind that cannot be read "
            f"({str(error)[:200] or type(error).__name__}). Download it again, or save it as CSV."
        ) from None


def read_parquet(data: bytes) -> Table:
    try:
        import pyarrow.parquet as parquet
    except ImportError:
        raise InputError(
            "A Parquet file needs pyarrow. Install the extra with: pip install 'jaxepi[parquet]'"
        ) from None
    with _reading("Parquet"):
        about = parquet.read_metadata(io.BytesIO(data))
        limits.refuse_large_table(about.num_rows, about.num_columns)
        groups = [about.row_group(i) for i in range(about.num_row_groups)]
        unpacked = sum(group.total_byte_size for group in groups)
        limits.refuse_above(limits.MAX_UNPACKED_BYTES, unpacked, "bytes", "Unpacked, the file")
        # Text that repeats stays stored once, as it is in the file.
        texts = [column.path for column in about.schema if column.physical_type == "BYTE_ARRAY"]
        table = parquet.ParquetFile(io.BytesIO(data), read_dictionary=texts).read()
        return table_from_frame(as_frame(table.to_pandas()), "Parquet")


def read_stata(data: bytes) -> Table:
    with _reading("Stata"):
        with pd.read_stata(io.BytesIO(data), iterator=True) as reader:
            # One row more than the limits allow is enough to refuse the rest unread.
            most = min(limits.MAX_ROWS, limits.MAX_CELLS // max(1, len(reader.variable_labels())))
            # pandas wants the labels of a column to differ, so each is read with its number.
            for labels in reader.value_labels().values():
                labels.update({code: f"{code} {label}" for code, label in labels.items()})
            # It leaves as numbers the dates that are set left, and times that count leap seconds.
            formats = [each.replace("%-", "%") for each in reader._fmtlist]
            reader._fmtlist = [each.replace("%tC", "%tc") for each in formats]
            frame = reader.read(most + 1)
        for name, form in zip(frame, formats, strict=True):
            if form.startswith("%tC"):
                frame[name] = frame[name].dt.floor("min")  # There have been 27 leap seconds.
        types = {}
        for name in frame.select_dtypes("category"):
            marked = [text for text in frame[name].cat.categories if isinstance(text, str)]
            split = {text: text.split(" ", 1) for text in marked}
            shown = {text: label or code for text, (code, label) in split.items()}
            frame[name] = frame[name].map(lambda cell, shown=shown: shown.get(cell, cell))
            types[name] = ColumnType(labels={float(code): label for code, label in split.values()})
        return replace(table_from_frame(frame, "Stata"), types=types)


def read_r(data: bytes, sheet: str | None, named: Sequence[str], encoding: str | None) -> Table:
    """The file's one data frame, or the one that `sheet` or the `named` columns pick out."""
    frames = r_frames(data, encoding)
    if not frames:
        raise InputError("This R file holds no data frame. Save one, made with as.data.frame().")
    if sheet is None:
        found = {name: names_found(list(frame.columns), named) for name, frame in frames.items()}
        chosen = [name for name in frames if found[name] == max(found.values())]
    else:
        chosen = [name for name in frames if fold(sheet) in (fold(name), fold(name).split("$")[-1])]
        if not chosen:
            raise InputError(f"There is no table '{sheet}'. {suggest(sheet, frames)}")
    if len(chosen) > 1:
        raise InputError(
            f"This R file holds several tables: {listing(map(quoted, chosen), most=12)}. Choose "
            f"one, as in {option('sheet', chosen[0])}."
        )
    name, frame = chosen[0], frames[chosen[0]]
    types = frame.attrs["types"]
    if len(frame) and is_date(str(frame.index[0])):
        frame = as_frame(frame)
    table = table_from_frame(frame, f"R, table {quoted(name)}" if name else "R")
    return replace(table, types=types)


def r_frames(data: bytes, encoding: str | None = None) -> dict[str, pd.DataFrame]:
    """The data frames of an unpacked rda or rds file, named as R would: `towns$London`.

    Each has the `ColumnType` of its columns in `attrs["types"]`.
    """
    import rdata

    expanders = {
        kind: _within_limits(expand) if kind.startswith(b"compact") else expand
        for kind, expand in rdata.parser.DEFAULT_ALTREP_MAP.items()
    }
    with _reading("R"):
        suffix = ".rda" if data.startswith(b"RD") else ".rds"
        parsed = rdata.parser.parse_data(data, altrep_constructor_dict=expanders, extension=suffix)
        found = rdata.conversion.convert(
            parsed,
            _EveryClass(),
            # Old files state no encoding.
            default_encoding=encoding or (None if parsed.extra.encoding else "utf-8"),
            force_default_encoding=encoding is not None,
        )
        return dict(_frames_in(found, ""))


class _EveryClass(dict[str | bytes, Any]):
    """rdata drops a class that it has no constructor for. This keeps them all."""

    def get(self, *_: Any) -> Any:
        return Classed


def _data_frame(stored: Classed) -> pd.DataFrame:
    from rdata.conversion import dataframe_constructor

    index = dataframe_constructor({}, stored.attributes).index
    given = (
        stored.value.items() if isinstance(stored.value, Mapping) else enumerate(stored.value, 1)
    )
    columns = {str(name): r_column(column, len(index)) for name, column in given}
    values = {name: column for name, (column, _) in columns.items()}
    frame = dataframe_constructor(values, stored.attributes)
    frame.attrs["types"] = {cell_text(name): kind for name, (_, kind) in columns.items()}
    return frame


def _frames_in(found: object, name: str) -> Iterator[tuple[str, pd.DataFrame]]:
    if isinstance(found, Classed) and "data.frame" in found.classes:
        yield name, _data_frame(found)
    elif isinstance(found, Classed):
        yield from _frames_in(found.value, name)
    elif isinstance(found, Mapping | list):
        for key, item in found.items() if isinstance(found, Mapping) else enumerate(found, 1):
            yield from _frames_in(item, f"{name}${key}" if name else str(key))


def _within_limits[T](expand: Callable[[Any], T]) -> Callable[[Any], T]:
    """R stores 1:n as three numbers, however large n is."""

    def checked(state: Any) -> T:
        limits.refuse_above(limits.MAX_ROWS, state.value[0], "rows", "The table")
        return expand(state)

    return checked
