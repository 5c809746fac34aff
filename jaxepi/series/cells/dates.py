"""One date as people write it. What only a whole column can decide is left to `date_column`.

A timestamp stands for its day, as written: its time and zone are dropped.
"""

import math
import re
from datetime import date, datetime, timedelta
from typing import Any, NamedTuple

from epiweeks import Week

from jaxepi.errors import InputError
from jaxepi.series.cells.text import fold, words
from jaxepi.series.cells.time_names import EPIDEMIOLOGICAL_WEEKS, calendar_unit
from jaxepi.series.wording import quoted

# English, Italian, French, German, Spanish and Portuguese, without accents.
_MONTHS = (
    "january gennaio janvier januar janner enero janeiro",
    "february febbraio fevrier februar febrero fevereiro",
    "march marzo mars marz maerz mrz marco",
    "april aprile avril abril",
    "may maggio mai mayo maio",
    "june giugno juin juni junio junho",
    "july luglio juillet juli julio julho",
    "august agosto aout",
    "september settembre septembre septiembre setembro",
    "october ottobre octobre oktober octubre outubro",
    "november novembre noviembre novembro",
    "december dicembre decembre dezember diciembre dezembro",
)
_MONTH_OF = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"
}
EXCEL_EPOCH = date(1899, 12, 30)
UNIX_EPOCH = date(1970, 1, 1)
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de"}
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? ")
_CLOCK = re.compile(
    r"(?:t|,? )\d{1,2}:\d\d(?::\d\d(?:[.,]\d+)?)?(?: ?[ap]m)?"
    r"(?: ?[a-z]{1,4})?(?: ?[+-][\d:]{2,5})?$"
)
_TRIPLE = re.compile(r"(\d{1,4}) ?[-/.年년] ?(\d{1,2}) ?[-/.月월] ?(\d{1,4})[.日일]?")
_WEEK = re.compile(r"(\d{4})[-/_ .,年]*([^\W\d_]+)[-_ .]*(\d{1,2})(?:-([1-7])|[周週])?")
_WEEK_FIRST = re.compile(r"([^\W\d_]+)[-_ .]*(\d{1,2})[-/_ .,]+(\d{4})")
_COMMON_WEEK_MARKS = {"w", "kw", "s", "wk", "week"}
_WEEK_LETTERS = {"u", "v", "vk", "se", "sem", "ew", "cw", "ww", "н", "第"}


class Written(NamedTuple):
    """The parts of a date.

    `day` is year, month, day. `either` is three parts in an unknown order, `week` is year, week and
    weekday, `quarter` is a year and its quarter, and `pair` is a year and a month or a week.
    `mark` is the letter or word for a week, if its spelling is an uncommon one such as 2020-U52.
    """

    kind: str
    parts: tuple[int, ...]
    mark: str = ""

    @property
    def is_mmwr_week(self) -> bool:
        return self.mark in EPIDEMIOLOGICAL_WEEKS - {"sem"} or self.mark.startswith(("epi", "mmwr"))


def marks_a_week(word: str) -> bool:
    return word in _COMMON_WEEK_MARKS | _WEEK_LETTERS or calendar_unit(word) == "week"


def full_year(year: int) -> int:
    if year >= 100:
        return year
    return 2000 + year if 2000 + year <= date.today().year + 10 else 1900 + year


def written_date(cell: object) -> Written | None:
    """The parts of a cell that has the shape of a date, valid or not. A number has not."""
    if isinstance(cell, date):
        return Written("day", (cell.year, cell.month, cell.day))
    if not isinstance(cell, str) or not 5 <= len(cell) <= 60:
        return None
    text = _WEEKDAY.sub("", fold(cell).removeprefix("'"))
    text = _CLOCK.sub("", text) if ":" in text else text
    if match := _TRIPLE.fullmatch(text):
        first, _, last = map(len, match.groups())
        parts = tuple(map(int, match.groups()))
        if first == 4 and last <= 2:
            return Written("day", parts)
        return Written("either", parts) if first <= 2 and last in (2, 4) else None
    if match := re.fullmatch(r"([12]\d{3})[-/_m](\d{1,2})", text):
        return Written("pair", (int(match[1]), int(match[2])))
    if match := re.fullmatch(r"(\d{1,2})[-/]([12]\d{3})", text):
        return Written("pair", (int(match[2]), int(match[1])))
    return _with_letters(text) or _with_month_name(text)


def _with_letters(text: str) -> Written | None:
    """A week or a quarter: 2020-W09, 2020-U09, KW 9/2020, 2020 Q1."""
    if match := _WEEK.fullmatch(text):
        year, mark, number, weekday = match.groups()
    elif match := _WEEK_FIRST.fullmatch(text):
        (mark, number, year), weekday = match.groups(), None
    else:
        return None
    if mark == "q":
        return Written("quarter", (int(year), int(number)))
    # T1 is a trimester, H1 and S1 are half years; but 2020-S1 is a French week.
    doubtful = mark in ("t", "h") or (mark in ("s", "sem") and match.re is _WEEK_FIRST)
    if len(number) == 2 if doubtful else marks_a_week(mark):
        common = match.re is _WEEK and mark in _COMMON_WEEK_MARKS
        return Written("week", (int(year), int(number), int(weekday or 1)), "" if common else mark)
    return None


def _with_month_name(text: str) -> Written | None:
    tokens = [token for token in words(text) if token not in _FILLERS]
    digits = [token for token in tokens if token.isdecimal()]
    names = [token for token in tokens if not token.isdecimal()]
    if len(names) != 1 or names[0] not in _MONTH_OF:
        return None
    month = _MONTH_OF[names[0]]
    if len(digits) == 2:
        year, day = digits if len(digits[0]) == 4 else digits[::-1]
        return Written("day", (full_year(int(year)), month, int(day)))
    # Excel shows a month as Mar-20.
    if len(digits) == 1 and (len(digits[0]) == 4 or re.fullmatch(r"\D+-\d\d", text)):
        return Written("day", (full_year(int(digits[0])), month, 1))
    return None


def month_number(name: str) -> int | None:
    return _MONTH_OF.get("".join(words(name)))


def is_date(cell: object) -> bool:
    return written_date(cell) is not None


def is_label(cell: object) -> bool:
    """Whether a cell is a quarter, or a week in a spelling other than those like 2020-W09."""
    written = written_date(cell)
    return written is not None and (written.kind == "quarter" or bool(written.mark))


def resolve(written: Written, reading: str) -> date | None:
    """The day on which a written date starts under one reading, or None if there is no such day."""
    kind, parts, _ = written
    try:
        if kind == "day":
            return date(*parts)
        if kind == "either":
            order = {"day-first": (2, 1, 0), "month-first": (2, 0, 1), "year-first": (0, 1, 2)}
            year, month, day = (parts[i] for i in order[reading])
            return date(full_year(year), month, day)
        if kind == "quarter" or (kind == "pair" and reading == "quarter"):
            return date(parts[0], 3 * parts[1] - 2, 1)
        if kind == "pair" and not reading.endswith("week"):
            return date(parts[0], parts[1], 1)
        week = Week(parts[0], parts[1], "cdc" if reading == "mmwr-week" else "iso")
        return week.startdate() + timedelta(days=parts[2] - 1 if kind == "week" else 0)
    except (ValueError, OverflowError, KeyError):
        return None


def possible_days(written: Written, reading: str) -> tuple[float, float]:
    """The ordinals between which a date that is not in the calendar was surely meant to lie."""
    kind, parts, _ = written
    year = full_year(parts[2 if kind == "either" and reading != "year-first" else 0])
    if not 1900 <= year <= 2200:
        return -math.inf, math.inf
    return date(year, 1, 1).toordinal() - 7, date(year, 12, 31).toordinal() + 7


def decimal_year_start(year: float) -> date:
    first = date(int(year), 1, 1)
    length = (date(int(year) + 1, 1, 1) - first).days
    return first + timedelta(days=math.floor((year % 1) * length + 0.45))


def parse_date(value: Any, reading: str | None = None) -> datetime | float:
    """A date that a user gave, as a `datetime` at midnight; a plain number stays a day number.

    `reading` is how the table's own dates were read, which settles 03/04/2020 or 2020-W10.
    """
    if type(value).__name__ == "datetime64":
        value = str(value)
    written = written_date(value.strip() if isinstance(value, str) else value)
    if written is None:
        try:
            number = math.nan if isinstance(value, bool) else float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not math.isfinite(number):
            raise InputError(f"{quoted(value)} is not a date. Write it as 2020-02-24.")
        if not re.fullmatch(r"(1[5-9]|2[01])\d{6}", text := f"{number:.10g}"):
            return number
        written = Written("day", (int(text[:4]), int(text[4:6]), int(text[6:])))
    readings = [reading or ""]
    if written.is_mmwr_week and reading != "iso-week":
        readings = ["mmwr-week"]
    elif written.kind == "pair" and reading == "quarter":
        readings = ["month"]
    if written.kind == "either" and not readings[0].endswith("first"):
        readings = ["day-first", "month-first"]
    days = {day for each in readings if (day := resolve(written, each))}
    if len(days) != 1:
        cause = "could be day-first or month-first" if days else "is not a date of the calendar"
        raise InputError(f"{quoted(value)} {cause}. Write it as year-month-day, as in 2020-02-24.")
    return datetime.fromordinal(days.pop().toordinal())
