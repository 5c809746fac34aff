"""Times written as plain numbers: day and week numbers, Excel serials, decimal years, Unix time."""

from datetime import date

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import EXCEL_EPOCH, UNIX_EPOCH, decimal_year_start, time_unit
from jaxepi.series.wording import option

_YEAR = 365.25


def numeric_reading(numbers: np.ndarray, name: str, stated: str | None) -> str:
    if stated in ("excel", "decimal-year", "day-number", "week-number"):
        return stated
    if not len(numbers):
        raise InputError(f"Column '{name}' holds no finite times. Name another with date (--date).")
    low, high, unit = numbers.min(), numbers.max(), time_unit(name)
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
    if unit in ("month", "year"):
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
    if reading == "day-number":
        return numbers, ()
    if reading == "week-number":
        steps = np.diff(numbers[~np.isnan(numbers)])
        if np.nanmax(numbers) <= 53 and (abs(steps) > 40).any() and (abs(steps) == 1).any():
            raise InputError(f"The weeks in '{name}' run over a new year. Add a column of years.")
        message = (
            f"'{name}' numbers weeks and gives no year: week 1 starts on day 0, week 2 on day 7. "
            "from and to count these days."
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
