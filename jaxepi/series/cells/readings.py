"""The ways to read a column of dates, such as day-first or MMWR weeks, and which is likelier."""

import re
from datetime import date

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series.cells.dates import Written
from jaxepi.series.cells.text import words
from jaxepi.series.cells.time_names import (
    EPIDEMIOLOGICAL_WEEKS,
    SHORT_WEEKS,
    calendar_unit,
    units_named,
)
from jaxepi.series.cells.time_steps import is_gap_free


def possible_readings(
    present: list[Written], name: str, names: tuple[str, ...], stated: str | None, digits: bool
) -> list[str]:
    """The ways in which the column might be meant, the likeliest first."""
    kinds = {w.kind for w in present}
    if "either" in kinds:
        short = all(w.parts[2] < 100 for w in present if w.kind == "either")
        allowed = ["day-first", "month-first", "year-first"]
        likely = allowed if short else allowed[:2]
    elif kinds & {"week", "pair"}:
        allowed = ["iso-week", "mmwr-week", *(["month"] if "pair" in kinds else [])]
        allowed += ["quarter"] * ("pair" in kinds)
        told, unit = "".join(words(name)), calendar_unit(name)
        short_name = set(words(name)) & SHORT_WEEKS
        beyond_months = sum(w.parts[1] > 12 for w in present) > (not digits)
        if unit != "week" and "month" in units_named(name) and "week" not in kinds:
            likely = ["month"]
        elif unit == "quarter" and _numbers_quarters(present):
            likely = ["quarter"]
        elif "mmwr" in told or "epi" in told or any(w.is_mmwr_week for w in present):
            likely = ["mmwr-week"]
        elif "week" in kinds or "iso" in told:
            likely = ["iso-week"]
        elif unit == "week" or short_name or beyond_months:
            # Separate YEAR and WEEK columns in English are how the CDC writes MMWR weeks.
            english = "week" in told and not re.search("jaar|seizoen|nummer", told)
            american = (name not in names and english) or short_name & EPIDEMIOLOGICAL_WEEKS
            likely = ["mmwr-week", "iso-week"] if american else ["iso-week", "mmwr-week"]
        elif (digits or name not in names) and _within_a_year(present):
            likely = ["month", "iso-week"]
        else:
            likely = ["month"]
    elif kinds == {"quarter"}:
        allowed = likely = ["quarter"]
    else:
        return ["calendar dates"]
    if stated and stated not in allowed:
        raise InputError(
            f"date_format '{stated}' does not suit '{name}'. Choose from: {', '.join(allowed)}."
        )
    return [stated] if stated else likely


def _numbers_quarters(present: list[Written]) -> bool:
    """A quarter may also be written as its first month, as in 2020-04."""
    numbers = {w.parts[1] for w in present}
    return all(w.kind == "pair" for w in present) and max(numbers) <= 4 and bool(numbers & {2, 3})


def _within_a_year(pairs: list[Written]) -> bool:
    """Weeks that ran into another year would have passed 12 on the way."""
    return len({w.parts[0] for w in pairs}) == 1


def most_regular(valid: dict[str, np.ndarray], own: np.ndarray) -> dict[str, np.ndarray]:
    """The readings that give an even step, and that differ on the `own` cells."""
    distinct = {r: np.unique(days[~np.isnan(days)]) for r, days in valid.items()}
    if "year-first" in valid:
        # With two-digit years, a reading that takes days for years spreads them over decades.
        spans = {r: np.ptp(days) for r, days in distinct.items()}
        valid = {r: valid[r] for r in valid if spans[r] <= 2 * min(spans.values()) + 366}
    valid = (
        {r: days for r, days in valid.items() if is_gap_free(distinct[r])}
        or {r: days for r, days in valid.items() if is_gap_free(np.unique(days[own & (days > 0)]))}
        or valid
    )
    first = next(iter(valid))
    return {
        r: days
        for r, days in valid.items()
        if r == first or not np.array_equal(days[own], valid[first][own], equal_nan=True)
    }


def likelier_as_days(valid: dict[str, np.ndarray]) -> str | None:
    """1/3, 2/3, 3/3, 4/3 are days in a row; as months they would be dated on the third."""
    distinct = {r: np.unique(days[~np.isnan(days)]) for r, days in valid.items()}
    daily = [r for r, days in distinct.items() if len(days) >= 4 and np.ptp(days) < 12]
    firsts = (
        date.fromordinal(int(days[0])).day == 1 for r, days in distinct.items() if r not in daily
    )
    return daily[0] if len(daily) == 1 and not any(firsts) else None


def refuse_half_converted(present: list[Written], name: str) -> None:
    """A spreadsheet in another locale swaps day and month where it can, and leaves the rest."""
    converted = [w.parts for w in present if w.kind == "day"]
    left = [w.parts for w in present if w.kind == "either"]
    if not (converted and left and all(max(parts[:2]) > 12 for parts in left)):
        return
    if all(day <= 12 for *_, day in converted):
        months = {min(parts[:2]) for parts in left}
        if sum(p[2] in months for p in converted) > sum(p[1] in months for p in converted):
            raise InputError(
                f"In '{name}' a spreadsheet has turned days 1 to 12 into dates, with day and month "
                "swapped, and left the rest as text. Read the original file instead."
            )
