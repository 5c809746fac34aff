"""Times written as plain numbers: day and week numbers, Excel serials, decimal years, Unix time."""

import re
from collections.abc import Collection
from datetime import date

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import EXCEL_EPOCH, UNIX_EPOCH, decimal_year_start
from jaxepi.series.cells.numbers import is_number, to_number
from jaxepi.series.cells.table import Cell
from jaxepi.series.cells.text import fold, tidy
from jaxepi.series.cells.time_names import SHORT_WEEKS, calendar_unit
from jaxepi.series.wording import option

_YEAR = 365.25
# Years, Excel's days, YYYYMM and YYYYMMDD.
_DATE_RANGES = ((1800, 2200), (20_000, 80_000), (1800_01, 2200_53), (1800_01_01, 2200_12_31))


def _unit(name: str) -> str | None:
    return "week" if fold(name) in SHORT_WEEKS else calendar_unit(name)


def ungrouped(text: str) -> int | None:
    """A spreadsheet may write the year 2020 as 2,020 or 2.020."""
    match = re.fullmatch(r"[1-9]\d{0,2}([,. '’])\d{3}(\1\d{3})?", text)
    return int(text.replace(match[1], "")) if match else None


def time_numbers(cells: list[Cell], stated: str | None) -> np.ndarray:
    """A column's distinct cells as numbers. 202,001 and 202,002 are hardly parts of a day."""
    numbers = np.array([to_number(cell, "," if "," in str(cell) else ".") for cell in cells])
    whole = [ungrouped(tidy(cell)) if isinstance(cell, str) else None for cell in cells]
    found = np.unique([number for number in whole if number])
    if len(found) > 1 and len(found) == sum(map(is_number, cells)) and stated != "day-number":
        dates = any(low <= found[0] and found[-1] <= high for low, high in _DATE_RANGES)
        if dates and np.diff(found).min() <= 31:
            numbers = np.array([number or np.nan for number in whole], float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def starts_again(numbers: np.ndarray, last: Collection[int]) -> bool:
    """Whether distinct numbers, in the file's order or its reverse, pass from a `last` one to 1."""
    for ordered in (numbers, numbers[::-1]):
        falls = np.flatnonzero(np.diff(ordered) < 0)
        if len(falls) != 1 or not 1 <= (at := falls[0]) <= len(ordered) - 3:
            continue
        if ordered[at] in last and ordered[at + 1] == 1 and ordered[-1] < ordered[0]:
            return True
    return False


def numeric_reading(numbers: np.ndarray, name: str, stated: str | None) -> str:
    if stated in ("excel", "decimal-year", "day-number", "week-number"):
        return stated
    if not len(numbers):
        raise InputError(f"Column '{name}' holds no finite times. Name another with date (--date).")
    low, high, unit = numbers.min(), numbers.max(), _unit(name)
    whole = bool((numbers % 1 == 0).all())
    if whole and low >= 1500_01_01 and high <= 2200_12_31:
        return "yyyymmdd"
    if whole and low >= 1500_01 and high <= 2200_53:
        return "yyyynn"
    if stated:
        raise InputError(
            f"date_format '{stated}' does not suit '{name}', which holds plain numbers. "
            "Choose from: excel, decimal-year, day-number, week-number."
        )
    if low >= 1e8:
        return "unix time"
    if low >= 1500 and high <= 2200 and (unit == "year" or not whole):
        return "decimal-year"
    if low >= 1800 and high <= 2100 and unit != "day":
        raise InputError(
            f"'{name}' could hold years or day numbers. State "
            f"{option('date_format', 'decimal-year')} or {option('date_format', 'day-number')}."
        )
    if low >= 10_000 and high <= 80_000:
        return "excel"
    if unit in ("month", "quarter", "year"):
        raise InputError(
            f"Column '{name}' counts {unit}s but does not date them. Write the year in full, in "
            "this column or its own; if they are days, state "
            f"{option('date_format', 'day-number')}."
        )
    return "week-number" if unit == "week" else "day-number"


def counted_days(
    numbers: np.ndarray, reading: str, name: str, stated: bool
) -> tuple[np.ndarray, tuple[Notice, ...]]:
    """Days for a column's distinct numbers, which come in the order of the file."""
    known = numbers[~np.isnan(numbers)]
    with_years = f"name the column of years too, as in {option('date', f'YEAR,{name}')}"
    if reading == "day-number":
        return numbers, () if stated else _doubt_days(known, name, with_years)
    if reading == "week-number":
        steps = np.diff(known)
        if known.max() <= 53 and (abs(steps) > 40).any() and (abs(steps) == 1).any():
            raise InputError(
                f"The weeks in '{name}' run over a new year. To date them, {with_years}."
            )
        message = (
            f"'{name}' numbers weeks and gives no year: week 1 starts on day 0, week 2 on day 7. "
            f"from and to count these days. To date them, {with_years}."
        )
        return 7 * (numbers - 1), () if stated else (Notice("guessed-dates", message),)
    if reading == "decimal-year":
        if not (np.nanmin(numbers) >= 1 and np.nanmax(numbers) < 9999):
            raise InputError(f"'{name}' does not hold years. Leave out date_format.")
        years, index = np.unique(numbers, return_inverse=True)
        days = _from_years(years[~np.isnan(years)], name)
        return np.append(days, np.nan)[index], ()
    if reading == "excel":
        days = np.floor(numbers + 1e-6) + EXCEL_EPOCH.toordinal()
    else:
        per_second = 1000 if np.nanmin(numbers) > 1e11 else 1
        days = np.floor(numbers / per_second / 86400) + UNIX_EPOCH.toordinal()
    if np.nanmin(days) < 1 or np.nanmax(days) > date.max.toordinal():
        raise InputError(
            f"The numbers in '{name}' are not dates ({reading}). If they count days, state "
            f"{option('date_format', 'day-number')}."
        )
    return days, ()


def _doubt_days(numbers: np.ndarray, name: str, with_years: str) -> tuple[Notice, ...]:
    """Numbers that seem to be days may be the weeks of a year, or the days of a month."""
    as_days = option("date_format", "day-number")
    if starts_again(numbers, (28, 29, 30, 31, 52, 53, 365, 366)):
        raise InputError(
            f"The numbers in '{name}' start again at 1, as weeks or days do in a new year or "
            f"month. Give whole dates, or {with_years}. If they are days out of order, state "
            f"{as_days}."
        )
    if _unit(name) or (numbers % 1).any() or numbers.min() < 1 or numbers.max() > 53:
        return ()
    message = (
        f"'{name}' was read as day numbers; {as_days} confirms that. If it numbers weeks, state "
        f"{option('date_format', 'week-number')}, or {with_years}."
    )
    return (Notice("guessed-dates", message),)


def _from_years(years: np.ndarray, name: str) -> np.ndarray:
    """Decimal years are rounded, and their year may have 365.25 days: recover the even step."""
    first = decimal_year_start(years[0]).toordinal()
    if len(years) == 1:
        return np.array([float(first)])
    gaps = np.diff(years) * _YEAR
    multiples = gaps / gaps[gaps < 1.6 * gaps.min()].mean()
    if (abs(multiples - np.rint(multiples)) > 0.35).any():
        at = np.argmax(abs(multiples - np.rint(multiples)))
        raise InputError(
            f"The decimal years in '{name}' are unevenly spaced at {years[at + 1]:.10g}. "
            "Correct them, or give them more digits."
        )
    steps = np.concatenate([[0], np.cumsum(np.rint(multiples))])
    step = gaps.sum() / steps[-1]
    months = round(step / _YEAR * 12)
    if months and abs(step - months * _YEAR / 12) < 1.6:
        counts = int(years[0] * 12 + 0.2) + months * steps.astype(int)
        return np.array([date(n // 12, n % 12 + 1, 1).toordinal() for n in counts], dtype=float)
    # Whole days, unless they would drift from the file, as 7 does from 1/52 of a year.
    rounding = gaps.min() * np.ptp(multiples - np.rint(multiples))
    if round(step) and abs(step - round(step)) * steps[-1] <= max(1, 2 * rounding):
        step = round(step)
    return first + step * steps
