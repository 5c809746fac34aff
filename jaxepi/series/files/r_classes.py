"""The columns of an R data frame, by their classes.

R keeps a date or a count as bare numbers, and only its class says what they mean. A class that is
not known here is recorded, so that the column is refused if it is used.
"""

import re
from collections.abc import Callable, Mapping
from datetime import date, timedelta
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxepi.series.cells.table import ColumnType

type Attributes = Mapping[str, Any]
type Column = tuple[Any, ColumnType]

# These change only how their numbers are printed or combined.
_PLAIN = {"AsIs", "numeric", "integer", "double", "logical", "character", "list", "vctrs_vctr"}
_PLAIN |= {"labelled", "avector", "ts", "table", "xtabs", "array", "matrix", "noquote", "units"}
_PLAIN |= {"pillar_num", "pillar_vctr", "formattable", "impute", "var.labelled"}
_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_UNIT_DAYS = {"secs": 1 / 86400, "mins": 1 / 1440, "hours": 1 / 24, "days": 1.0, "weeks": 7.0}


class Classed(NamedTuple):
    """An R object as it is stored, with its attributes, `class` among them."""

    value: Any
    attributes: Attributes

    @property
    def classes(self) -> list[str]:
        return [str(name) for name in self.attributes["class"]]


def r_column(stored: Any, rows: int) -> Column:
    """The `rows` values of a column, and what its class says of them."""
    own = stored if isinstance(stored, Classed) else Classed(stored, {"class": ["list"]})
    values = own.value if isinstance(own.value, list | Mapping) else _vector(own.value)
    telling = [name for name in own.classes if name not in _PLAIN]
    known = next((name for name in telling if name in _READERS), None)
    unknown = ColumnType(unknown_class=(telling or own.classes)[0])
    # Before its first release, grates stored the same classes in other ways.
    if known and not (known.startswith("grates") and "vctrs_vctr" in own.classes):
        try:
            return _READERS[known](values, own.attributes)
        except (ValueError, OverflowError, LookupError, TypeError, AttributeError):
            pass
    if isinstance(values, list) and len(values) == rows and not telling:
        single = (
            np.ravel(v)[0] if isinstance(v, np.ndarray) and v.size == 1 else v for v in values
        )
        return [
            v if np.isscalar(v) else None if v is None else str(v) for v in single
        ], ColumnType()
    if not isinstance(values, np.ndarray):
        return np.full(rows, np.nan), unknown
    if values.shape != (rows,):
        return np.full(rows, np.nan), ColumnType(unknown_class="matrix")
    # Text is read as it is written, whatever its class.
    return values, unknown if telling and values.dtype.kind not in "UO" else ColumnType()


def _vector(value: Any) -> Any:
    """A vector with names arrives as a DataArray, and a matrix may have one column."""
    array = value if isinstance(value, np.ndarray) else getattr(value, "values", value)
    return array[:, 0] if isinstance(array, np.ndarray) and array.shape[1:] == (1,) else array


def _numbers(values: Any) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def _one(attributes: Attributes, name: str) -> Any:
    return np.ravel(attributes[name])[0]


def _dates(days: Any) -> np.ndarray:
    return pd.to_datetime(np.floor(_numbers(days)), unit="D").to_numpy()


def _days(values: Any, attributes: Attributes, length: int | None = None) -> Column:
    return _dates(values), ColumnType(days=length)


def _months_in_days(values: Any, attributes: Attributes, length: int) -> Column:
    dates = _dates(values)
    if (pd.DatetimeIndex(dates).dropna().day != 1).any():
        raise ValueError("not the first days of months")
    return dates, ColumnType(months=length)


def _times(seconds: Any, attributes: Attributes) -> Column:
    """The times as the clocks of their zone showed them."""
    times = pd.to_datetime(np.floor(_numbers(seconds)), unit="s", utc=True)
    if zone := str(np.ravel(attributes.get("tzone", ""))[0]):
        return times.tz_convert(zone).tz_localize(None).to_numpy(), ColumnType()
    # With no zone, midnight on the author's clock is the day before in UTC, east of Greenwich.
    clock = (times - times.normalize()).dropna().unique()
    midnights = len(clock) and clock.max() - clock.min() <= pd.Timedelta(hours=1)
    late = midnights and clock.min() > pd.Timedelta(hours=10)
    return (times.ceil("D") if late else times).tz_localize(None).to_numpy(), ColumnType()


def _clock_times(fields: Any, attributes: Attributes) -> Column:
    year, month, day = (_numbers(fields[name]) for name in ("year", "mon", "mday"))
    parts = pd.DataFrame({"year": year + 1900, "month": month + 1, "day": day})
    return pd.to_datetime(parts, errors="coerce").to_numpy(), ColumnType()


def _grates_weeks(weeks: Any, attributes: Attributes, weekday: int) -> Column:
    """Week 0 starts on that weekday, from Monday as 0, nearest to Thursday 1 January 1970."""
    return _dates(7 * _numbers(weeks) + weekday - 3), ColumnType(days=7)


def _grates_periods(periods: Any, attributes: Attributes) -> Column:
    length, offset = int(_one(attributes, "n")), int(_one(attributes, "offset"))
    return _dates(length * _numbers(periods) + offset), ColumnType(days=length)


def _grates_months(periods: Any, attributes: Attributes, length: int | None = None) -> Column:
    length = length or int(_one(attributes, "n"))
    months = (length * _numbers(periods)).astype("datetime64[M]")
    return months.astype("datetime64[s]"), ColumnType(months=length)


def _years(years: Any, attributes: Attributes, months: int) -> Column:
    return _numbers(years), ColumnType(months=months)


def _aweeks(values: Any, attributes: Attributes) -> Column:
    """2020-W09 or 2020-W09-3, in weeks that start on any day. Week 1 holds 4 January."""
    weekday = int(_one(attributes, "week_start")) - 1
    index, texts = pd.factorize(
        _factor(values, attributes)[0] if "levels" in attributes else values
    )
    days, whole_weeks = [], True
    for text in texts:
        if not (match := re.fullmatch(r"(\d{4})-W(\d\d)(?:-([1-7]))?", text)):
            raise ValueError("not a week")
        fourth, whole_weeks = date(int(match[1]), 1, 4), whole_weeks and not match[3]
        later = 7 * (int(match[2]) - 1) + int(match[3] or 1) - 1 - (fourth.weekday() - weekday) % 7
        days.append(fourth + timedelta(later))
    dates = np.array([*days, "NaT"], "datetime64[s]")[index]
    return dates, ColumnType(days=7 if whole_weeks else None)


def _lengths(values: Any, attributes: Attributes) -> Column:
    return _numbers(values), ColumnType(unit_days=_UNIT_DAYS[_one(attributes, "units")])


def _integer64(values: Any, attributes: Attributes) -> Column:
    """bit64 keeps each integer in the bits of a double, and NA as the lowest."""
    if len(set(attributes["class"]) - _PLAIN) > 1:
        raise ValueError("the integers stand for something else, such as nanoseconds")
    integers = np.ascontiguousarray(np.ma.getdata(values), np.float64).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min), ColumnType()


def _factor(codes: Any, attributes: Attributes) -> Column:
    levels = np.array([None, *attributes["levels"]], object)
    return pd.Categorical(levels[np.ma.filled(codes, 0)]), ColumnType()


def _labelled(values: Any, attributes: Attributes) -> Column:
    """From Stata, SPSS or SAS by haven: some numbers have names, and SPSS declares some missing."""
    if values.dtype.kind in "UO":
        return values, ColumnType()
    numbers, named = _numbers(values), attributes.get("labels")
    low, high = attributes.get("na_range", (np.nan, np.nan))
    absent = np.isin(numbers, attributes.get("na_values", ())) | (numbers >= low) & (
        numbers <= high
    )
    labels = {} if named is None else named.to_series()
    names = {float(code): str(name) for name, code in labels.items()}
    return np.where(absent, np.nan, numbers), ColumnType(labels=names)


_READERS: dict[str, Callable[[Any, Attributes], Column]] = {
    "factor": _factor,
    "Date": _days,
    "POSIXct": _times,
    "POSIXlt": _clock_times,
    "difftime": _lengths,
    "IDate": _days,
    "integer64": _integer64,
    "haven_labelled": _labelled,
    "aweek": _aweeks,
    # tsibble
    "yearweek": partial(_days, length=7),
    "yearmonth": partial(_months_in_days, length=1),
    "yearquarter": partial(_months_in_days, length=3),
    # zoo
    "yearmon": partial(_years, months=1),
    "yearqtr": partial(_years, months=3),
    **{
        f"grates_yearweek_{name}": partial(_grates_weeks, weekday=weekday)
        for weekday, name in enumerate(_WEEKDAYS)
    },
    "grates_isoweek": partial(_grates_weeks, weekday=0),
    "grates_epiweek": partial(_grates_weeks, weekday=6),
    "grates_period": _grates_periods,
    "grates_month": _grates_months,
    "grates_yearmonth": partial(_grates_months, length=1),
    "grates_yearquarter": partial(_grates_months, length=3),
    "grates_year": partial(_years, months=12),
}
