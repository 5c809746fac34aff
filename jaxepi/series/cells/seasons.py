"""Seasons that run over a new year, such as 2003/04, alone or with their weeks or months."""

import re
from collections.abc import Sequence
from datetime import date

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series.cells.dates import full_year, is_date
from jaxepi.series.cells.table import Cell, cell_text
from jaxepi.series.cells.text import fold
from jaxepi.series.cells.time_names import units_named

_IN_FULL = re.compile(r"(?:[^\W\d]+ ?)?([12]\d{3}) ?[-/_–—]? ?(\d\d|\d{4})")
_IN_SHORT = re.compile(r"(\d\d?) ?[-/_–—]? ?(\d\d)")


def season_year(cell: Cell, named: bool = False) -> int | None:
    """The first year of a season. 03/04 and 0304 are one only in a column that is so `named`."""
    if isinstance(cell, date) and cell.day == 1:  # a spreadsheet turns 2003/04 into April 2003
        cell = f"{cell.year}/{cell.month:02}"
    text = fold(cell_text(cell)).removeprefix("'")
    match = _IN_FULL.fullmatch(text) or (_IN_SHORT.fullmatch(text) if named else None)
    if not match:
        return None
    year = full_year(int(match[1]))
    return year if int(match[2]) == (year + 1) % 10 ** len(match[2]) else None


def season_years(cells: Sequence[Cell], name: str, expected: bool = False) -> list[int | None]:
    """The first year of each of a column's distinct cells, or nothing if they are not seasons.

    One cell such as 2003-04 is a month, unless a season is `expected` or the name says so.
    """
    timed = [i for i, cell in enumerate(cells) if re.search(r"\d\d", str(cell))]
    # 2021 is a year, and the season 20/21 only among others such as 2122.
    years = all(re.fullmatch(r"(19|20)\d\d", cell_text(cells[i])) for i in timed)
    units = units_named(name)
    short = "season" in units or ("year" in units and not any(map(_is_digits, cells)))
    if years or not any(season_year(cells[i], short) for i in timed[:20]):
        return []
    found = [season_year(cell, short) for cell in cells]
    count = len(found) - found.count(None)
    sure = count > 1 or expected or "season" in units or not any(map(_is_month, cells))
    return found if sure and 2 * count > len(timed) else []


def _is_digits(cell: Cell) -> bool:
    return cell_text(cell).isdecimal()


def _is_month(cell: Cell) -> bool:
    return is_date(cell) or _is_digits(cell)


def season_start(year: int) -> date:
    """A season alone does not say when it opens; this one has its new year in the middle."""
    return date(year, 7, 1)


def opening_part(
    seasons: np.ndarray, parts: np.ndarray, per_year: int, name: str, certain: bool
) -> tuple[int, bool]:
    """The week or month that opens a season, and whether the table shows it beyond doubt.

    Those with a lower number lie in the season's second year. The distinct pairs of `seasons` and
    `parts` come in the order of the file. Unless it is `certain` that a season has two years, it
    is a calendar year where nothing says otherwise.
    """
    present = np.unique(parts)
    openings = present[1:]

    def times(opening: int) -> np.ndarray:
        return (seasons + (parts < opening)) * (per_year + 1) + parts

    def disorder(opening: int) -> int:
        steps = np.diff(times(opening))
        return int(min((steps < 0).sum(), (steps > 0).sum()))

    # Rows in the order of time show the opening, even of a season that fills the year.
    best = min(openings, key=disorder, default=0)
    over_new_year = present[0] + per_year - present[-1] <= per_year / 4
    if over_new_year and disorder(best) < disorder(0) and disorder(best) <= len(parts) / 10:
        return int(best), True
    # Otherwise the pause in summer does.
    pauses = np.diff(present)
    if len(pauses) and pauses.max() > max(per_year / 6, present[0] + per_year - present[-1]):
        opening = int(openings[np.argmax(pauses)])
        if certain or np.ptp(times(opening)) < np.ptp(times(0)):
            return opening, True
    # Seasons open from July to October, so the months between may belong to either year.
    spring, autumn = present[0] <= per_year / 2, present[-1] > 0.75 * per_year
    if not certain or (autumn and not spring):
        return 0, True
    if spring and not autumn:
        return per_year + 2, False
    raise InputError(
        f"Nothing in '{name}' shows where a season opens, so the calendar year of each row is "
        "unknown. Sort the rows by time, or add a column of calendar years."
    )
