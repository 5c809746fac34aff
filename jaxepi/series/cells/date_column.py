"""A column of dates as days. The whole column decides how each of its cells is read."""

from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date, datetime

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.date_parts import from_parts
from jaxepi.series.cells.dates import (
    Written,
    decimal_year_start,
    parse_date,
    possible_days,
    resolve,
    written_date,
)
from jaxepi.series.cells.numbers import is_number, to_number
from jaxepi.series.cells.numeric_dates import counted_days, numeric_reading, time_numbers
from jaxepi.series.cells.readings import (
    likelier_as_days,
    most_regular,
    possible_readings,
    refuse_half_converted,
)
from jaxepi.series.cells.seasons import season_start, season_year, season_years
from jaxepi.series.cells.table import Cell, ColumnType, Table
from jaxepi.series.cells.time_steps import day_label
from jaxepi.series.rules import Rules, When
from jaxepi.series.wording import option, quoted

DATE_FORMATS = (
    *("day-first", "month-first", "year-first", "iso-week", "mmwr-week", "month"),
    *("excel", "decimal-year", "day-number", "week-number", "quarter", "season"),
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
    out_of_period: np.ndarray | np.bool_ = np.False_
    """The rows whose dates are faulty, but surely outside `from` and `to`."""
    months: int | None = None
    """The step that the notation implies, if it is in calendar months."""
    known_until: float | None = None
    """The day of the last report, if the rows say when they were known."""

    @property
    def names_intervals(self) -> bool:
        """Whether a date such as 2020-W10 says by itself which days it covers."""
        return bool(self.step or self.months) or self.reading == "month"

    @property
    def dated(self) -> bool:
        return not self.reading.endswith("number")

    def label(self, day: float) -> str:
        return day_label(day, self.dated, self.reading)

    def bounds(self, start: When | None, end: When | None) -> tuple[float, float]:
        """`from` and `to`, on the scale of `days`."""
        low = -np.inf if start is None else self.day(start, "from")
        high = np.inf if end is None else self.day(end, "to")
        if low > high:
            raise InputError(f"from ({start}) is after to ({end}). Swap them.")
        return low, high

    def day(self, value: When, name: str) -> float:
        """The option of this name, on the scale of `days`."""
        flag = "--" + name.replace("_", "-")
        if self.reading == "season" and (year := season_year(str(value))):
            return season_start(year).toordinal()
        try:
            parsed = parse_date(value, self.reading)
        except InputError as error:
            raise InputError(f"{name} ({flag}): {error}") from None
        if isinstance(parsed, datetime):
            if self.dated:
                return parsed.toordinal()
        elif not self.dated:
            return parsed
        elif self.reading == "decimal-year" and 1 <= parsed < 9999:
            return self.day_of_year_number.get(parsed, decimal_year_start(parsed).toordinal())
        example = day_label(np.nanmin(self.days), self.dated).removeprefix("day ")
        raise InputError(
            f"{name} ({flag}) is {quoted(value)}, but the table has "
            f"{'dates' if self.dated else 'day numbers'}. Write it like {example}."
        )


def read_timeline(
    table: Table, columns: tuple[int, ...], stated: str | None, chosen: np.ndarray, rules: Rules
) -> Timeline:
    """Every row is evidence of how dates are written, but only a `chosen` one can be at fault."""
    table.refuse_unknown_class(columns)
    if len(columns) > 1:
        written, index, notices = from_parts(table, columns)
        timeline = _from_written(table, columns, written, index, stated, chosen, rules)
        return replace(timeline, notices=(*notices, *timeline.notices))
    name = table.names[columns[0]]
    cells, index = table.distinct(columns[0])
    if (kind := table.type_of(columns[0])).is_time and (typed := _from_type(cells, kind, stated)):
        return replace(typed, days=typed.days[index])
    if stated in (None, "season") and (seasons := _from_seasons(cells, name, bool(stated))):
        return replace(seasons, days=seasons.days[index])
    own = np.bincount(index[chosen], minlength=len(cells)) > 0
    written = [written_date(cell) for cell in cells]
    numeric = np.array([is_number(cell) for cell in cells])
    if sum(w is not None for w in written) >= max(1, numeric.sum()):
        return _from_written(table, columns, written, index, stated, chosen, rules)
    if not numeric.any():
        raise InputError(
            f"Column '{name}' holds no dates that can be read: it starts with "
            f"{quoted(table.text(0, columns[0]))}. Write dates with their year, as 2020-02-24, or "
            f"name another column with {option('date', 'NAME')}."
        )
    numbers = time_numbers(cells, stated)
    own = own if (own & ~np.isnan(numbers)).any() else numeric
    reading = numeric_reading(numbers[own & ~np.isnan(numbers)], name, stated)
    if reading in ("yyyymmdd", "yyyynn"):
        alike = (numbers >= 10 ** (len(reading) - 1)) & (numbers < 10 ** len(reading))
        written = [
            _from_digits(int(n)) if ok else None for n, ok in zip(numbers, alike, strict=True)
        ]
        return _from_written(table, columns, written, index, stated, chosen, rules, digits=True)

    def counted(numbers: np.ndarray) -> Timeline:
        days, notices = counted_days(numbers, reading, name, stated is not None)
        step = 7.0 if reading == "week-number" else None
        exact = dict(zip(numbers, days, strict=True)) if reading == "decimal-year" else {}
        return Timeline(days[index], reading, notices, step, exact)

    with suppress(InputError):
        if numeric_reading(numbers[~np.isnan(numbers)], name, stated) == reading:
            return counted(numbers)
    return counted(np.where(own, numbers, np.nan))


def _from_digits(number: int) -> Written:
    if number < 1_000_000:
        return Written("pair", divmod(number, 100))
    return Written("day", (number // 10_000, number // 100 % 100, number % 100))


def _from_type(cells: list[Cell], kind: ColumnType, stated: str | None) -> Timeline | None:
    """The days of distinct cells whose type says what they mean, whatever the column's name."""
    if any(isinstance(cell, date) for cell in cells):
        days = np.array([c.toordinal() if isinstance(c, date) else np.nan for c in cells])
        weeks = {1: "iso-week", 0: "mmwr-week"} if kind.days == 7 else {}
        reading = weeks.get(int(np.nanmin(days)) % 7, "calendar dates")
        return Timeline(days, reading, step=kind.days, months=kind.months)
    numbers = np.array([to_number(cell) for cell in cells])
    if np.isnan(numbers).all() or (kind.unit_days and stated):
        return None
    if kind.unit_days:
        return Timeline(numbers * kind.unit_days, "day-number")
    months = {n: divmod(round(12 * n), 12) for n in numbers.tolist() if 1 <= n < 9999}
    exact = {n: float(date(year, month + 1, 1).toordinal()) for n, (year, month) in months.items()}
    days = np.array([exact.get(n, np.nan) for n in numbers.tolist()])
    return Timeline(days, "decimal-year", day_of_year_number=exact, months=kind.months)


def _from_seasons(cells: list[Cell], name: str, stated: bool) -> Timeline | None:
    """The days of distinct cells such as 2003/04, or None if they are not seasons."""
    years = season_years(cells, "season" if stated else name, expected=stated)
    if stated and not years:
        years = [int(n) if 1000 <= n <= 2200 else None for n in map(to_number, cells)]
    if not any(years):
        return None
    days = np.array([season_start(year).toordinal() if year else np.nan for year in years])
    message = (
        f"'{name}' names seasons, and each was taken to cover 12 months from 1 July; "
        f"{option('date_format', 'season')} confirms that. Otherwise write the day on which each "
        "opens."
    )
    notices = () if stated else (Notice("guessed-dates", message),)
    return Timeline(days, "season", notices, months=12)


def _from_written(
    table: Table,
    columns: tuple[int, ...],
    written: list[Written | None],
    index: np.ndarray,
    stated: str | None,
    chosen: np.ndarray,
    rules: Rules,
    digits: bool = False,
) -> Timeline:
    name = ", ".join(table.names[column] for column in columns)
    present = [w for w in written if w]

    def days_under(reading: str) -> np.ndarray:
        days = (resolve(w, reading) if w else None for w in written)
        return np.array([day.toordinal() if day else np.nan for day in days])

    def example(i: int) -> str:
        row = int(np.argmax(chosen & (index == i)))
        text = " ".join(table.text(row, column) for column in columns)
        return f"{quoted(text)} in row {table.lines[row]}"

    if not present:
        raise InputError(
            f"Columns {name} hold no dates. Name others with {option('date', 'NAME')}."
        )
    shaped = np.array([w is not None for w in written])
    own = shaped & (np.bincount(index[chosen], minlength=len(written)) > 0)
    kinds = {w.kind for w, is_own in zip(written, own, strict=True) if w and is_own}
    alike = [w for w in present if w.kind in kinds] or present
    readings = {
        r: days_under(r) for r in possible_readings(alike, name, table.names, stated, digits)
    }
    fewest = min(np.isnan(days).sum() for days in readings.values())
    readings = {r: days for r, days in readings.items() if np.isnan(days).sum() == fewest}

    def at_fault(reading: str) -> list[int]:
        faulty = np.flatnonzero(own & np.isnan(readings[reading])).tolist()
        if not faulty or np.isnan(readings[reading]).all():
            return faulty
        if rules.count_rows and 10 * np.isin(index[chosen], faulty).sum() <= chosen.sum():
            return []  # a few cases with 99/99/9999 are told of as having no date
        low, high = Timeline(readings[reading], reading).bounds(rules.start, rules.end)
        spans = {i: possible_days(w, reading) for i in faulty if (w := written[i])}
        return [i for i, (first, last) in spans.items() if first <= high and last >= low]

    valid = {r: days for r, days in readings.items() if not at_fault(r)}
    if not valid:
        bad = at_fault(reading := next(iter(readings)))[0]
        raise InputError(
            f"{example(bad)} of '{name}' is not a valid date, read like the others ({reading}). "
            "Correct it, or state how the dates are written with date_format (--date-format)."
        )
    refuse_half_converted(present, name)
    valid = most_regular(valid, own)
    reading, *rivals = valid
    notices = []
    if rivals and reading.endswith("first") and (daily := likelier_as_days(valid)):
        reading, rivals = daily, [other for other in valid if other != daily]
    elif rivals and reading.endswith("first"):
        i = int(np.argmax(own & (abs(valid[reading] - valid[rivals[0]]) > 0)))
        first, second = (date.fromordinal(int(valid[r][i])) for r in (reading, rivals[0]))
        raise InputError(
            f"The dates in '{name}' could be {reading} or {rivals[0]}: {example(i)} is {first} or "
            f"{second}. State {option('date_format', reading)} or "
            f"{option('date_format', rivals[0])}."
        )
    if rivals:
        opening = np.nanmin(valid[reading][own], initial=np.nanmax(valid[reading]))
        message = f"'{name}' was read as {reading}, from {day_label(opening, True)}. "
        if reading == "month":
            message += "It could number weeks, since it does not pass 12; if it does, state "
        else:
            message += "If that is wrong, state "
        message += f"{option('date_format', rivals[0])}."
        notices.append(Notice("guessed-dates", message))
    step = (
        7.0 if reading.endswith("week") and all(w.parts[2:] in ((), (1,)) for w in alike) else None
    )
    months = 3 if reading == "quarter" else None
    timeline = Timeline(valid[reading][index], reading, tuple(notices), step, months=months)
    if rules.count_rows:
        return timeline
    return replace(timeline, out_of_period=(own & np.isnan(valid[reading]))[index])
