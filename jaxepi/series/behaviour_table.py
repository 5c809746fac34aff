"""What the columns of a table of counts and measured behaviour are, by their names and cells."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import is_number
from jaxepi.series.cells.table import Table
from jaxepi.series.cells.text import fold
from jaxepi.series.cells.time_names import names_time
from jaxepi.series.changes import names_percent_change
from jaxepi.series.read import column_names, load_chosen, naming
from jaxepi.series.select.columns import mostly, numeric_columns
from jaxepi.series.select.rows import as_texts, matching

_BEHAVIOUR = "activit|aktivit|mobilit|movement|visits", "contact|kontakt"
_ORDERS = "stringen|restriction|lockdown|policy|orders"
_PLACES = "region|state|countr|location|provinc|county|area|district|place|fips|geo|land"
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet")


class Layout(NamedTuple):
    """`regions` are the labels in the column `region`, the one with most behaviour first."""

    behaviour: list[str]
    numbers: list[str]  # The other columns of numbers.
    orders: str | None
    population: str | None
    region: str | None
    regions: list[str]
    one_date: dict[str, str]  # Keeps one row of each region, whose population is on them all.


def _named(pattern: str, names: Collection[str]) -> list[str]:
    return [name for name in names if re.search(pattern, fold(name))]


def _region_column(table: Table, taken: Collection[str]) -> int | None:
    """Labels that each have many rows: text, or codes under the name of a place."""

    def labels_places(column: int) -> bool:
        name, count = table.names[column], len(table.labels(column)[0])
        if name in taken or names_time(name) or not 1 < count <= len(table) / 4:
            return False
        plain = mostly(table, column, is_number) or mostly(table, column, is_date)
        return bool(_named(_PLACES, [name])) or not plain

    found = [*filter(labels_places, range(len(table.names)))]
    named = [column for column in found if _named(_PLACES, [table.names[column]])]
    return max(named or found, key=lambda column: len(table.labels(column)[0]), default=None)


def layout_of(source: Path, behaviour: str | None, options: dict[str, Any]) -> Layout:
    """`options` are those of `read_series`."""
    where = options.get("where") or {}
    with naming(source):
        table = load_chosen(source, as_texts(behaviour), where, **options)
        table = table.take(matching(table, where))
        numbers = [table.names[column] for column in numeric_columns(table)]
        found = [*_named(_BEHAVIOUR[0], numbers), *filter(names_percent_change, numbers)]
        found = list(dict.fromkeys([*found, *_named(_BEHAVIOUR[1], numbers)]))
        if behaviour:
            found = [table.names[table.column(behaviour, "--behaviour")]]
        if not found:
            return Layout([], numbers, None, None, None, [], {})
        column = _region_column(table, [*found, *as_texts(options.get("sum_over"))])
        regions: list[str] = []
        if column is not None:
            labels, index = table.labels(column)
            filled = np.bincount(index, table.codes[:, table.column(found[0], "behaviour")] != 0)
            regions = [labels[at] for at in np.argsort(-filled, kind="stable") if labels[at]]
    others = [name for name in numbers if name not in found]
    orders, people = (next(iter(_named(x, others)), None) for x in (_ORDERS, "^pop"))
    region = None if column is None else table.names[column]
    dated = [
        i for i, name in enumerate(table.names) if names_time(name) or mostly(table, i, is_date)
    ]
    one_date = {table.names[i]: table.text(len(table) // 2, i) for i in dated}
    counts = [name for name in others if name != orders]
    return Layout(found, counts, orders, people, region, regions, one_date)


def beside(source: Path, pattern: str, *columns: str) -> Path | None:
    """The table in the same folder whose name fits the pattern, and that has these columns."""
    for path in sorted(source.expanduser().parent.iterdir()):
        if path.suffix.lower() in _TABLES and _named(pattern, [path.stem]):
            try:
                if {*map(fold, columns)} <= {*map(fold, column_names(path))}:
                    return path
            except InputError:
                continue
    return None
