"""Dates that are spread over columns: a year or a season, with a week, a month or more."""

import re

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import Written, marks_a_week, month_number
from jaxepi.series.cells.numbers import to_number
from jaxepi.series.cells.numeric_dates import starts_again, ungrouped
from jaxepi.series.cells.seasons import opening_part, season_years
from jaxepi.series.cells.table import Table, cell_text
from jaxepi.series.cells.text import fold
from jaxepi.series.cells.time_names import calendar_unit, units_named


def part_number(text: str) -> int:
    """The number of 7, W07, KW 7, Q3 or July; -1 if the text has none."""
    text = fold(text)
    for number in (ungrouped(text) or np.nan, to_number(text), to_number(text, ",")):
        if number % 1 == 0 and 0 <= number < 10_000:
            return int(number)
    match = re.fullmatch(r"([^\W\d]*)\.? ?(\d{1,9})", text)
    if match and (match[1] in ("", "q") or marks_a_week(match[1])):
        return int(match[2])
    return month_number(text) or -1


def from_parts(
    table: Table, columns: tuple[int, ...]
) -> tuple[list[Written | None], np.ndarray, list[Notice]]:
    """The distinct dates, in the order of the file, and each row's index into them."""
    import pandas as pd

    index = pd.factorize(table.groups(columns))[0]
    rows = np.unique(index, return_index=True)[1]
    numbers, seasonal = [], []
    for column in columns:
        cells, own = table.distinct(column)
        years = season_years(cells, table.names[column], expected=True)
        found = [year or -1 for year in years] or [part_number(cell_text(c)) for c in cells]
        numbers.append(np.array(found)[own[rows]])
        seasonal.append(bool(years))
    parts, names = np.column_stack(numbers), [table.names[column] for column in columns]
    whole = (parts >= 0).all(axis=1)
    if len(columns) == 2 and whole.any() and parts[whole, 0].max() <= 53 < parts[whole, 1].min():
        parts, names, seasonal = parts[:, ::-1], names[::-1], seasonal[::-1]
    notices: list[Notice] = []
    usable = whole & (parts[:, 1] >= 1) & (parts[:, 1] <= 53)
    if usable.any() and (seasonal[0] or calendar_unit(names[0]) == "season"):
        later, notices = _in_second_year(parts[usable], names, seasonal[0])
        parts[usable, 0] += later
    elif len(columns) == 2:
        notices = _year_may_be_season(parts[usable], names)
    kind = "pair" if len(columns) == 2 else "day"
    written = [
        Written(kind, tuple(row)) if ok else None
        for row, ok in zip(parts.tolist(), whole, strict=True)
    ]
    return written, index, notices


def _in_second_year(
    parts: np.ndarray, names: list[str], two_years: bool
) -> tuple[np.ndarray, list[Notice]]:
    """Which dates lie after their season's new year. A season may be written with one year."""
    season, part = names[:2]
    unit = calendar_unit(part) or ("month" if parts[:, 1].max() <= 12 else "week")
    if "season" in units_named(part) or unit == "quarter":
        raise InputError(
            f"'{part}' may count from the opening of each season, which the table does not date. "
            "Name a column with the week or month of the calendar year in date (--date)."
        )
    per_year = 12 if unit == "month" or len(names) == 3 else 52
    pairs = parts[np.sort(np.unique(parts[:, :2], axis=0, return_index=True)[1]), :2]
    opening, shown = opening_part(pairs[:, 0], pairs[:, 1], per_year, ", ".join(names), two_years)
    later, first = parts[:, 1] < opening, parts[0, 0]
    if not shown:
        message = (
            f"The numbers in '{part}' were taken to be those of the calendar, in the second year "
            f"of each '{season}'. If they are not, add a column of calendar years."
        )
    elif later.any() and not two_years:
        message = (
            f"'{season}' was taken to give the year in which a season opens: {first} is "
            f"{first}/{first + 1}. If it gives the year of its end, write both years."
        )
    else:
        return later, []
    return later, [Notice("guessed-dates", message)]


def _year_may_be_season(parts: np.ndarray, names: list[str]) -> list[Notice]:
    for year in np.unique(parts[:, 0]).tolist():
        numbers = parts[parts[:, 0] == year, 1]
        if starts_again(numbers, (12, 52, 53)):
            message = (
                f"'{names[1]}' runs over a new year while '{names[0]}' stays {year}, and all those "
                f"rows were dated in {year}. If '{names[0]}' is the first year of a season, name "
                "the column 'season'."
            )
            return [Notice("guessed-dates", message)]
    return []
