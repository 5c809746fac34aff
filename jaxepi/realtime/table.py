"""A table of counts, read as the series of each region."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

from jaxepi.errors import InputError, Notice
from jaxepi.series.files.frames import TableSource
from jaxepi.series.read import column_names, column_values, read_series
from jaxepi.series.select.checks import looks_cumulative
from jaxepi.series.series import Series
from jaxepi.series.wording import of_regions

WHOLE = "all"  # The name of the one region of a table that has no column of them.


class Table(NamedTuple):
    """`unread` says why a region, or one of its series, could not be read."""

    regions: dict[str, list[Series]]
    unread: dict[str, str]
    warnings: list[Notice]


def _value_columns(source: TableSource, options: dict[str, Any]) -> list[str | None]:
    value = options.get("value")
    if value is None or "," not in value or value in column_names(source, **options):
        return [value]
    return [name.strip() for name in value.split(",") if name.strip()]


def _read(source: TableSource, options: dict[str, Any]) -> Series:
    """A forecast is dated by the ends of weeks, so a doubt about them has to be settled."""
    series = read_series(source, **options)
    if "dated-by-end" not in dict(series.warnings):
        return series
    options = {**options, "dated_by": "end"}
    series = read_series(source, **options)
    message = "Each date seems the last day of its week, and is so taken. Or give --dated-by start."
    return replace(series, warnings=(*series.warnings, Notice("dated-by-end", message)))


def read_regions(
    source: TableSource, each: str | None, series_by: str | None = None, **options: Any
) -> Table:
    """`each` is the column of regions, and `options` are those of `read_series`.

    Several series are the values of the column `series_by`, or columns with commas in `value`.
    """
    places, kinds = (
        column_values(source, column, **options) if column else [WHOLE]
        for column in (each, series_by)
    )
    columns = _value_columns(source, options)
    if series_by and len(columns) > 1:
        raise InputError("Name several series by --series-by or by --value, not by both.")
    regions: dict[str, list[Series]] = {}
    unread, notices = {}, dict[str, list[Notice]]()
    for place, kind, column in product(places, kinds, columns):
        where = {k: v for k, v in ((each, place), (series_by, kind)) if k}
        where = {k: v for k, v in (options.get("where") or {}).items() if k not in where} | where
        try:
            series = _read(source, options | {"where": where, "value": column})
        except InputError as error:
            which = kind if series_by else column
            unread[place + f" ({which})" * (len(kinds) * len(columns) > 1)] = str(error)
            continue
        # In a table with a column for each date, a series is named for its region.
        name = kind if series_by else series.origin.value_column or "count"
        regions.setdefault(place, []).append(replace(series, name=name))
        # The forecast says what it does with negative counts.
        own = [x for x in series.warnings if x.code != "negative-count"]
        notices.setdefault(place, []).extend([*own, *looks_cumulative(series)])
    if not regions:
        raise InputError(
            next(iter(unread.values()), f"The column '{each}' is empty. Name another.")
        )
    return Table(regions, unread, of_regions(notices))
