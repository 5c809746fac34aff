from datetime import date, datetime, timedelta

import numpy as np
import pytest

from jaxepi.errors import InputError
from jaxepi.series.cells.dates import parse_date


def table(header, dates):
    return f"{header};n\n" + "".join(f"{d};{i}\n" for i, d in enumerate(dates.split("|"), 1))


@pytest.mark.parametrize(
    ("header", "dates", "start", "edges"),
    [
        ("d", "2020-02-28T23:00:00-05:00|2020-02-29 00:10", "2020-02-28", [1, 2]),
        ("d", "12/03/2020|13/03/2020", "2020-03-12", [1, 2]),
        ("d", "3/12/20 6:00 PM|3/13/20 6:00 PM", "2020-03-12", [1, 2]),
        ("d", "12/03/20|13/03/20|14/03/20", "2020-03-12", [1, 2, 3]),
        ("d", "20/03/12|20/03/13|20/03/14", "2020-03-12", [1, 2, 3]),
        ("d", "05/01/2020|12/01/2020|02/02/2020|19/01/2020", "2020-01-05", [7, 14, 21, 28, 35]),
        ("d", "03/01/2020|03/08/2020|03/15/2020", "2020-03-01", [7, 14, 21]),
        ("d", "01/11/2020|01/12/2020|01/01/2021", "2020-11-01", [30, 61, 92]),
        ("d", "Thu, March 12th, 2020|13-Mar-20", "2020-03-12", [1, 2]),
        ("d", "14 marzo 2020|15. März 2020", "2020-03-14", [1, 2]),
        ("d", "2020年3月12日|2020年3月13日", "2020-03-12", [1, 2]),
        ("date", "43902|43903.75", "2020-03-12", [1, 2]),
        ("date", "1583971200|1584057600", "2020-03-12", [1, 2]),
        ("d", "2020-W52|2020-W53|2021-W01", "2020-12-21", [7, 14, 21]),
        ("epiweek", "201452|201453|201501", "2014-12-21", [7, 14, 21]),
        ("YEAR;WEEK", "2014;52|2014;53|2015;1", "2014-12-21", [7, 14, 21]),
        ("YEAR;WEEK", "2015;52|2015;53|2016;1", "2015-12-21", [7, 14, 21]),
        ("day;month;year", "31;1;2020|1;2;2020", "2020-01-31", [1, 2]),
        ("Year;Month", "2020;January|2020;February", "2020-01-01", [31, 60]),
        ("d", "2020-01|2020-02|2020-04", "2020-01-01", [31, 60, 91, 121]),
        ("d", "Jan-20|Feb-20", "2020-01-01", [31, 60]),
        ("time", "2020.000|2020.083|2020.167", "2020-01-01", [31, 60, 91]),
        ("time", "1950,00|1950,04|1950,08|1950,11|1950,15", "1950-01-01", [14, 28, 42, 56, 70]),
        ("month", "202001|202002", "2020-01-01", [31, 60]),
        ("period", "201912|202001", "2019-12-01", [31, 62]),
        ("semana_epi", "202301|202302", "2023-01-01", [7, 14]),
        ("year", "2019|2020", "2019-01-01", [365, 731]),
    ],
)  # fmt: skip
def test_ways_of_writing_dates(read, header, dates, start, edges):
    series = read(table(header, dates))
    assert (series.start, series.edges.tolist()) == (datetime.fromisoformat(start), [0, *edges])
    assert not series.warnings


@pytest.mark.parametrize(
    ("header", "dates", "start", "code"),
    [
        ("d", "01/03/2020|02/03/2020|03/03/2020|04/03/2020", datetime(2020, 3, 1), "guessed-dates"),
        ("YEAR;WEEK", "2019;10|2019;11", datetime(2019, 3, 3), "guessed-dates"),
        ("d", "2020-01-31|2020-02-29|2020-03-31", datetime(2020, 1, 1), "guessed-dates"),
        ("year_week", "2020-10|2020-11", datetime(2020, 3, 2), "guessed-dates"),
        ("SE", "202503|202504|202505", datetime(2025, 1, 12), "guessed-dates"),
        ("period", "202511|202512|202513", datetime(2025, 3, 10), "guessed-dates"),
        ("period", "202301|202302|202303", datetime(2023, 1, 1), "guessed-dates"),
        ("week", "2|3|4", 7, "guessed-dates"),
        ("Week ending", "2020-03-07|2020-03-14", datetime(2020, 3, 7), "dated-by-end"),
        ("day", "1|2|3|4|5|12|19|26", 1, "uneven-dates"),
        ("day", "1|2|3|400", 1, "mostly-missing"),
        ("day", "1|2|unknown|3", 1, "skipped-rows"),
    ],
)
def test_a_likely_reading_is_not_silent(read, header, dates, start, code):
    series = read(table(header, dates))
    assert series.start == start
    assert code in dict(series.warnings)


@pytest.mark.parametrize(
    ("header", "dates", "message"),
    [
        ("d", "01/01/2020|02/01/2020|03/01/2020|04/01/2020", "or month-first.*--date-format"),
        ("d", "13/01/2020|01/14/2020", "row . of 'd' is not a valid date"),
        ("d", "2021-02-28|2021-02-29", "'2021-02-29' in row 3"),
        ("d", "2021-W52|2021-W53", "'2021-W53' in row 3"),
        ("d", "2020-03-01|2020-03-O2|2020-03-03", "Row 3 has a value"),
        ("d", "2020-11-03|2020-12-03|13/03/2020|14/03/2020", "swapped"),
        ("day", "0|7|14|22|28|35", "day 22 comes 8 days after"),
        ("day", "0|7|14|15|21|28|35", "day 15 comes 1 days after"),
        ("week", "51|52|1|2", "new year"),
        ("time", "2001|2002|2003", "years or day numbers"),
        ("d", "2020-03-01", "only one date"),
    ],
)  # fmt: skip
def test_doubtful_dates_are_refused(read, header, dates, message):
    with pytest.raises(InputError, match=message):
        read(table(header, dates))


def test_options_settle_the_doubt(read):
    text = table("d", "01/01/2020|02/01/2020|03/01/2020")
    assert read(text, date_format="Day first").edges.tolist() == [0, 1, 2, 3]
    assert read(text, date_format="month-first").edges.tolist() == [0, 31, 60, 91]
    weeks = table("YEAR;WEEK", "2019;10|2019;11")
    assert read(weeks, date="WEEK", date_format="iso-week").start == datetime(2019, 3, 4)
    assert read(table("day", "0|7"), step=1).gaps == [(1, 6)]


def test_decimal_years_keep_their_own_step(read):
    fortnights = read(table("time", "|".join(f"{1950 + i / 26:.4f}" for i in range(260))))
    assert fortnights.step_days == pytest.approx(365.25 / 26, rel=1e-5)
    days = [date(2019, 6, 1) + timedelta(i) for i in range(700)]
    years = [d.year + (d.timetuple().tm_yday - 1) / (365 + (d.year == 2020)) for d in days]
    text = table("time", "|".join(f"{year:.5f}" for year in years))
    daily = read(text, start="2021-01-01")
    assert (daily.step_days, daily.values[0]) == (1, days.index(date(2021, 1, 1)) + 1)
    assert read(text, start=2021).start == daily.start


def test_the_window_is_compared_with_the_start_of_each_interval(read):
    weeks = table("d", "2020-W10|2020-W11|2020-W12|2020-W13")
    assert read(weeks, start="2020-03-03", end=date(2020, 3, 16)).values.tolist() == [2, 3]
    months = table("d", "2020-01|2020-02|2020-03|2020-04")
    assert read(months, start="2020-01-02", end="2020-03-01").values.tolist() == [2, 3]
    assert read(months, start="2020-02-01", end="2020-02-29").values.tolist() == [2]
    days = read(table("day", "1|3|4|5"), start=2, end="4")
    assert days.dates.tolist() == [2, 3, 4]
    np.testing.assert_array_equal(days.values, [np.nan, 2, 3])
    assert "short-period" in dict(read(weeks, end="2021-01-01").warnings)
    for window, message in [
        ({"start": "2021-01-01"}, r"runs from 2020-03-02 \(week 10\) to 2020-03-23 \(week 13\)"),
        ({"start": "2020-03-20", "end": "2020-03-10"}, "Swap"),
        ({"start": 3}, "the table has dates"),
        ({"end": "soon"}, "--to"),
    ]:
        with pytest.raises(InputError, match=message):
            read(weeks, **window)


def test_the_window_sets_the_step(read):
    text = table("day", "1|2|3|4|5|12|19|26|33")
    series = read(text, start=12)
    assert (series.step_days, series.values.tolist()) == (7, [6, 7, 8, 9])


@pytest.mark.parametrize(
    ("header", "good", "bad"),
    [
        ("d", "2021-03-01|2021-03-08|2021-03-15", "2021-02-30"),
        ("d", "2021-03-01|2021-03-08|2021-03-15", "03/04/2021"),
        ("d", "01/03/2021|08/03/2021|15/03/2021", "03/15/2021"),
        ("date", "20210301|20210308|20210315", "0"),
        ("date", "44256|44263|44270", "99999999"),
        ("iso_week", "202109|202110|202111", "202199"),
        ("isoyear;weekofyear", "2021;9|2021;10|2021;11", "2019;53"),
    ],
)
def test_a_bad_date_in_a_row_that_is_not_chosen(read, header, good, bad):
    rows = [f"{day};{place};1" for day in good.split("|") for place in "AB"] + [f"{bad};B;1"]
    series = read("\n".join([f"{header};place;n", *rows]), where={"place": "A"})
    assert (series.start, series.edges.tolist()) == (datetime(2021, 3, 1), [0, 7, 14, 21])
    assert not series.warnings


def test_a_bad_date_in_another_year_than_the_period(read):
    text = table("d", "2019-W52|2019-W53|2021-W09|2021-W10|2021-W11|2021-W12")
    series = read(text, start="2021-W09")
    assert (series.values.tolist(), series.warnings) == ([3, 4, 5, 6], ())
    with pytest.raises(InputError, match="2019-W53"):
        read(text, end="2021-W10")


def test_parse_date():
    for written in ("2020-02-24", "24 Feb 2020", "24/02/2020", "2020-W09", 20200224):
        assert parse_date(written) == parse_date(date(2020, 2, 24)) == datetime(2020, 2, 24)
    assert parse_date("12.5") == 12.5
    for written in ("03/04/2020", "2020-02-30", "nan", True):
        with pytest.raises(InputError, match="2020-02-24"):
            parse_date(written)
