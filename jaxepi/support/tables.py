"""What results share: they print with their warnings, in a terminal or a notebook, and convert.

pandas is imported here, and only when a table is asked for, so that the numerical core needs none.
"""

import csv
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from itertools import zip_longest
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.support.files import atomic_path

if TYPE_CHECKING:
    from pandas import DataFrame
    from xarray import Dataset

    from jaxepi.custom_types import Numbers
else:
    DataFrame = Any

type Rows = list[dict[str, Any]]

_BLOCK = 10_000

# A spreadsheet in another locale splits a row at semicolons or tabs, whatever the quotes say.
_FORMULA = re.compile(r"""(^(?=[\t\r])|(?:^|[;\t\r\n])(?=[\s"]*[=+\-@＝＋－＠]))""")


def inert(cell: Any) -> Any:
    return _FORMULA.sub(r"\1'", cell) if isinstance(cell, str) else cell


def write_csv(table: DataFrame, path: Path) -> Path:
    """Write a table in which no text can be taken for a spreadsheet formula."""
    with atomic_path(path) as scratch:
        table.map(inert).rename(columns=inert).to_csv(scratch, index=False)
    return path


def distinct(names: Sequence[str]) -> tuple[str, ...]:
    """The names, with _2 added to each repeat until no other is so called."""
    found: list[str] = []
    for name in names:
        if name in found:
            while name in (*names, *found):
                name += "_2"
        found.append(name)
    return tuple(found)


def apart_from[T](fixed: Sequence[str], own: Mapping[str, T]) -> dict[str, T]:
    """A user's states or parameters, renamed where a result has a `fixed` column of that name."""
    if own.keys().isdisjoint(fixed):
        return dict(own)
    return dict(zip(distinct([*fixed, *own])[len(fixed) :], own.values(), strict=True))


def _cell(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else "" if value is None else str(value)


def format_table(rows: Sequence[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    # Of a value for each group, its total is enough to print.
    names = [name for name in names if "[" not in name or name.partition("[")[0] not in names]
    lines = [names, *([_cell(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def through_time(t: "Numbers", values: Mapping[str, "Numbers"]) -> DataFrame:
    """A row for each time. A shorter column, such as incidence, ends in NaN."""
    import pandas as pd

    columns = {name: pd.Series(column.tolist()) for name, column in values.items()}
    return pd.DataFrame(columns).set_index(pd.Index(t.tolist(), name="t"))


def write_through_time(t: np.ndarray, values: Mapping[str, np.ndarray], path: Path) -> Path:
    """That table as CSV, without pandas, which takes as long to import as a simulation does."""
    with atomic_path(path) as scratch, scratch.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator=os.linesep)
        writer.writerow(map(inert, ["t", *values]))
        for first in range(0, len(t), _BLOCK):
            block = (x[first : first + _BLOCK] for x in (t, *values.values()))
            writer.writerows(
                zip_longest(*(np.ma.array(x, mask=np.isnan(x)).tolist() for x in block))
            )
    return path


def format_through_time(t: np.ndarray, values: Mapping[str, np.ndarray]) -> str:
    """Its first and last rows."""

    def row(at: int | None) -> dict[str, str]:
        if at is None:
            return {"t": "..."}
        return {"t": f"{t[at]:.10g}"} | {
            k: f"{x[at]:.5g}" for k, x in values.items() if at < len(x)
        }

    shown = range(len(t)) if len(t) <= 12 else [*range(6), None, *range(len(t) - 6, len(t))]
    return format_table([row(at) for at in shown])


def through_runs(t: "Numbers", values: Mapping[str, "Numbers"]) -> DataFrame:
    """`through_time` for values that have a row for each run."""
    import pandas as pd

    columns = {
        name: np.pad(x, [(0, 0), (0, len(t) - x.shape[1])], constant_values=np.nan).ravel()
        for name, x in values.items()
    }
    runs = range(len(next(iter(values.values()))))
    return pd.DataFrame(columns, pd.MultiIndex.from_product([runs, t.tolist()], names=["run", "t"]))


def by_row(rows: Mapping[str, Sequence[float]], columns: list[str]) -> DataFrame:
    import pandas as pd

    return pd.DataFrame.from_dict(dict(rows), orient="index", columns=columns)


def labelled(values: Mapping[str, Any], leading: Mapping[str, Any] = {}) -> "Dataset":
    """The values that are named like "I[young]", along the `leading` dimensions and `group`.

    One that is shorter along the last of those, such as incidence, ends in NaN.
    """
    import xarray as xr

    columns: dict[str, dict[str, np.ndarray]] = {}
    for key in values:
        name, bracket, group = key.partition("[")
        if name and bracket and group.endswith("]"):
            columns.setdefault(name, {})[group[:-1]] = np.asarray(values[key], float)
    if not columns:
        raise InputError("This result has no groups. Give the model groups=Groups(...).")
    coordinates = {name: np.asarray(labels) for name, labels in leading.items()}
    found = {}
    for name, parts in columns.items():
        block = np.stack(list(parts.values()), axis=-1)
        batched = [f"dim_{axis}" for axis in range(block.ndim - len(leading) - 1)]
        missing = [(0, 0)] * block.ndim
        if leading:
            missing[-2] = (0, len([*coordinates.values()][-1]) - block.shape[-2])
        block = np.pad(block, missing, constant_values=np.nan)
        found[name] = ([*batched, *leading, "group"], block)
    return xr.Dataset(found, coordinates | {"group": list(next(iter(columns.values())))})


class Reported:
    """A result that prints as its description, and then its `warnings`."""

    warnings: tuple[Notice, ...]

    def describe(self) -> str:
        """The result as text, without its warnings."""
        raise NotImplementedError

    def _html(self) -> str:
        return f"<pre>{escape(self.describe())}</pre>"

    def __repr__(self) -> str:
        return "\n".join([self.describe(), *map(str, self.warnings)])

    def _repr_html_(self) -> str:
        return self._html() + "".join(f"<p>{escape(str(notice))}</p>" for notice in self.warnings)


class Tabular(Reported):
    """A result that is a list of flat records."""

    def _rows(self) -> Rows:
        raise NotImplementedError

    def to_pandas(self) -> DataFrame:
        """A row for each item."""
        import pandas as pd

        return pd.DataFrame(self._rows())


class Listing[T](Tabular):
    """A result that is a sequence of items, each of which makes one row."""

    def __init__(self, items: Sequence[T], title: str, warnings: Sequence[Notice] = ()) -> None:
        self._items, self._title = tuple(items), title
        self.warnings = tuple(dict.fromkeys(warnings))

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[T]:
        return iter(self._items)

    def __getitem__(self, index: int) -> T:
        return self._items[index]

    def _rows(self) -> Rows:
        return [item._row() for item in self._items]  # type: ignore[attr-defined]

    def describe(self) -> str:
        if not self._items:
            return f"{self._title}: none."
        return f"{self._title}:\n{format_table(self._rows())}"


@dataclass(frozen=True, eq=False, repr=False)
class Summarised(Reported):
    """A long table, from `to_pandas()`, and the short one that is printed, from `summary()`."""

    _table: DataFrame
    _summary: DataFrame
    warnings: tuple[Notice, ...]

    def to_pandas(self) -> DataFrame:
        """The long table."""
        return self._table.copy()

    def summary(self) -> DataFrame:
        """The short table that is printed."""
        return self._summary.copy()

    def _shown(self) -> DataFrame:
        return self._summary

    def describe(self) -> str:
        return self._shown().to_string(float_format="{:.5g}".format, na_rep="")

    def _html(self) -> str:
        return self._shown().to_html(float_format="{:.5g}".format, na_rep="")
