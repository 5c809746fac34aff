"""A column of dates as days. The whole column decides how each of its cells is read."""

from dataclasses import dataclass, field
from datetime import date, datetime
from typing import Any

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.dates import (
    Written,
    decimal_year_start,
    month_number,
    parse_date,
    resolve,
    time_unit,
    written_date,
)
from jaxepi.series.cells.numbers import is_number, to_number
from jaxepi.series.cells.numeric_dates import counted_days, numeric_reading
from jaxepi.series.cells.table import Table
from jaxepi.series.cells.text import words
from jaxepi.series.cells.time_steps import day_label, is_gap_free
from jaxepi.series.wording import option, quoted

DATE_FORMATS = (
    *("day-first", "month-first", "year-first", "iso-week", "mmwr-week", "month"),
    *("excel", "decimal-year", "day-number", "week-number"),
)


@dataclass(frozen=True)
class Timeline:
    days: np.ndarray
    """For each row, the ordinal of its date or its day number; NaN if it has no date."""
    reading: str
    notices: tuple[Notice, ...] = ()
    step: float | None = None
    """The step that the notation itself implies."""
    day_of_year_number: dict[float, float] = field(default_factory=dict)

    @property
    def dated(self) -> bool:
        return not self.reading.endswith("number")

    def label(self, day: float) -> str:
        return day_label(day, self.dated)

    def bound(self, value: Any, name: str) -> float:
        """`from` or `to`, on the scale of `days`."""
        try:
            parsed = parse_date(value, self.reading)
        except InputError as error:
            raise InputError(f"{name} (--{name}): {error}") from None
        if isinstance(parsed, datetime):
            if self.dated:
                return parsed.toordinal()
        elif not self.dated:
            return parsed
        elif self.reading == "decimal-year" and 1 <= parsed < 9999:
            return self.day_of_year_number.get(parsed, decimal_year_start(parsed).toordinal())
        example = self.label(np.nanmin(self.days)).removeprefix("day ")
        raise InputError(
            f"{name} (--{name}) is {quoted(value)}, but the table has "
            f"{'dates' if self.dated else 'day numbers'}. Write it like {example}."
        )


def read_timeline(table: Table, columns: tuple[int, ...], stated: str | None) -> Timeline:
    name = ", ".join(table.names[column] for column in columns)
    if len(columns) > 1:
        written, index = _from_parts(table, columns)
        return _from_written(table, columns, written, index, stated)
    cells, index = table.distinct(columns[0])
    written = [written_date(cell) for cell in cells]
    numeric = np.array([is_number(cell) for cell in cells])
    if sum(w is not None for w in written) >= max(1, numeric.sum()):
        return _from_written(table, columns, written, index, stated)
    if not numeric.any():
        raise InputError(
            f"Column '{name}' holds no dates that can be read: it starts with "
            f"{quoted(table.text(0, columns[0]))}. Write dates with their year, as 2020-02-24, or "
            f"name another column with {option('date', 'NAME')}."
        )
    numbers = np.array([to_number(cell, "," if "," in str(cell) else ".") for cell in cells])
    numbers[~np.isfinite(numbers)] = np.nan
    reading = numeric_reading(numbers[~np.isnan(numbers)], name, stated)
    if reading in ("yyyymmdd", "yyyynn"):
        written = [None if np.isnan(n) else _from_digits(int(n)) for n in numbers]
        return _from_written(table, columns, written, index, stated)
    days, notices = counted_days(numbers, reading, name, stated is not None)
    step = 7.0 if reading == "week-number" else None
    exact = dict(zip(numbers, days, strict=True)) if reading == "decimal-year" else {}
    return Timeline(days[index], reading, notices, step, exact)


def _from_digits(number: int) -> Written:
    if number < 1_000_000:
        return Written("pair", divmod(number, 100))
    return Written("day", (number // 10_000, number // 100 % 100, number % 100))


def _from_parts(table: Table, columns: tuple[int, ...]) -> tuple[list[Written | None], np.ndarray]:
    """Dates from columns of year and week, year and month, or year, month and day."""
    key = np.zeros(len(table), np.int64)
    for column in columns:
        cells, index = table.distinct(column)
        key = np.unique(key * len(cells) + index, return_inverse=True)[1]
    written: list[Written | None] = []
    for row in np.unique(key, return_index=True)[1]:
        texts = [table.text(row, column).removesuffix(".0") for column in columns]
        texts = [text.lstrip("Ww") if text[1:].isdecimal() else text for text in texts]
        parts = tuple(int(t) if t.isdecimal() else month_number(t) or -1 for t in texts)
        kind = "pair" if len(parts) == 2 else "day"
        written.append(Written(kind, parts) if min(parts) >= 0 else None)
    return written, key


def _from_written(
    table: Table,
    columns: tuple[int, ...],
    written: list[Written | None],
    index: np.ndarray,
    stated: str | None,
) -> Timeline:
    name = ", ".join(table.names[column] for column in columns)
    present = [w for w in written if w]

    def days_under(reading: str) -> np.ndarray:
        days = (resolve(w, reading) if w else None for w in written)
        return np.array([day.toordinal() if day else np.nan for day in days])

    def example(i: int) -> str:
        row = int(np.argmax(index == i))
        text = " ".join(table.text(row, column) for column in columns)
        return f"{quoted(text)} in row {table.lines[row]}"

    if not present:
        raise InputError(
            f"Columns {name} hold no dates. Name others with {option('date', 'NAME')}."
        )
    readings = {r: days_under(r) for r in _readings(present, name, table.names, stated)}
    shaped = np.array([w is not None for w in written])
    valid = {r: days for r, days in readings.items() if not np.isnan(days[shaped]).any()}
    if not valid:
        reading = min(readings, key=lambda r: np.isnan(readings[r]).sum())
        bad = int(np.argmax(shaped & np.isnan(readings[reading])))
        raise InputError(
            f"{example(bad)} of '{name}' is not a valid date, read like the others ({reading}). "
            "Correct it, or state how the dates are written with date_format (--date-format)."
        )
    _refuse_half_converted(present, name)
    valid = _most_regular(valid)
    reading, *rivals = valid
    notices = []
    if rivals and reading.endswith("first") and (daily := _likelier_as_days(valid)):
        reading, rivals = daily, [other for other in valid if other != daily]
    elif rivals and reading.endswith("first"):
        i = int(np.argmax(shaped & (valid[reading] != valid[rivals[0]])))
        first, second = (date.fromordinal(int(valid[r][i])) for r in (reading, rivals[0]))
        raise InputError(
            f"The dates in '{name}' could be {reading} or {rivals[0]}: {example(i)} is {first} or "
            f"{second}. State {option('date_format', reading)} or "
            f"{option('date_format', rivals[0])}."
        )
    if rivals:
        message = (
            f"'{name}' was read as {reading}, from {day_label(np.nanmin(valid[reading]), True)}. "
            f"If that is wrong, state {option('date_format', rivals[0])}."
        )
        notices.append(Notice("guessed-dates", message))
    step = (
        7.0
        if reading.endswith("week") and all(w.parts[2:] in ((), (1,)) for w in present)
        else None
    )
    return Timeline(valid[reading][index], reading, tuple(notices), step)


def _readings(
    present: list[Written], name: str, names: tuple[str, ...], stated: str | None
) -> list[str]:
    """The ways in which the column might be meant, the likeliest first."""
    kinds = {w.kind for w in present}
    if "either" in kinds:
        short = all(w.parts[2] < 100 for w in present if w.kind == "either")
        allowed = ["day-first", "month-first", "year-first"]
        likely = allowed if short else allowed[:2]
    elif kinds & {"week", "pair"}:
        allowed = ["iso-week", "mmwr-week", *(["month"] if "pair" in kinds else [])]
        told, unit = "".join(words(name)), time_unit(name)
        if "mmwr" in told or "epi" in told:
            likely = ["mmwr-week"]
        elif "week" in kinds or "iso" in told:
            likely = ["iso-week"]
        elif unit == "week" or (unit != "month" and sum(w.parts[1] > 12 for w in present) > 1):
            # Separate YEAR and WEEK columns in English are how the CDC writes MMWR weeks.
            american = name not in names and "week" in told
            likely = ["mmwr-week", "iso-week"] if american else ["iso-week", "mmwr-week"]
        else:
            likely = ["month"]
    else:
        return ["calendar dates"]
    if stated and stated not in allowed:
        raise InputError(
            f"date_format '{stated}' does not suit '{name}'. Choose from: {', '.join(allowed)}."
        )
    return [stated] if stated else likely


def _most_regular(valid: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    distinct = {r: np.unique(days[~np.isnan(days)]) for r, days in valid.items()}
    if "year-first" in valid:
        # With two-digit years, a reading that takes days for years spreads them over decades.
        spans = {r: np.ptp(days) for r, days in distinct.items()}
        valid = {r: valid[r] for r in valid if spans[r] <= 2 * min(spans.values()) + 366}
    valid = {r: days for r, days in valid.items() if is_gap_free(distinct[r])} or valid
    first = next(iter(valid))
    return {
        r: days
        for r, days in valid.items()
        if r == first or not np.array_equal(days, valid[first], equal_nan=True)
    }


def _likelier_as_days(valid: dict[str, np.ndarray]) -> str | None:
    """1/3, 2/3, 3/3, 4/3 are days in a row; as months they would be dated on the third."""
    distinct = {r: np.unique(days[~np.isnan(days)]) for r, days in valid.items()}
    daily = [r for r, days in distinct.items() if len(days) >= 4 and np.ptp(days) < 12]
    firsts = (
        date.fromordinal(int(days[0])).day == 1 for r, days in distinct.items() if r not in daily
    )
    return daily[0] if len(daily) == 1 and not any(firsts) else None


def _refuse_half_converted(present: list[Written], name: str) -> None:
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
