"""Seasons, weeks in other languages, and quarters."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest
from epiweeks import Week

from jaxepi.errors import InputError
from jaxepi.series.read import read_series


def table(header, dates):
    dates = dates.split("|") if isinstance(dates, str) else dates
    return f"{header};n\n" + "".join(f"{d};{i}\n" for i, d in enumerate(dates, 1))


SPELLINGS = {
    "2003/04": lambda y: f"{y}/{(y + 1) % 100:02}",
    "2003-04": lambda y: f"{y}-{(y + 1) % 100:02}",
    "2003–2004": lambda y: f"{y}–{y + 1}",
    "2003/2004": lambda y: f"{y}/{y + 1}",
    "200304": lambda y: f"{y}{(y + 1) % 100:02}",
    "03/04": lambda y: f"{y % 100:02}/{(y + 1) % 100:02}",
    "0304": lambda y: f"{y % 100:02}{(y + 1) % 100:02}",
}


@pytest.mark.parametrize("first", [1998, 2003, 2018])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_a_season_is_a_year(read, spelling, first):
    header = "season" if spelling.startswith("0") else "period"
    text = table(header, map(SPELLINGS[spelling], [first, first + 1, first + 3]))
    series = read(text)
    assert series.dates.tolist() == [datetime(first + i, 7, 1) for i in range(4)]
    np.testing.assert_array_equal(series.values, [1, 2, np.nan, 3])
    assert "1 July" in dict(series.warnings)["guessed-dates"]
    second = SPELLINGS["2003/04"](first + 1)
    one = read(text, date_format="season", start=second, end=second)
    assert (one.values.tolist(), one.warnings) == ([2], ())


def test_seasons_that_a_spreadsheet_turned_into_months():
    seasons = [date(2010, 11, 1), date(2011, 12, 1), "2012/13"]
    assert read_series((seasons, [1, 2, 3])).dates.tolist()[-1] == datetime(2012, 7, 1)


def test_a_season_beside_dates_is_a_label(read):
    series = read(table("season;date", "2003/04;2004-06-30|2004/05;2004-07-01"))
    assert (series.start, series.step_days) == (datetime(2004, 6, 30), 1)


@pytest.mark.parametrize(("system", "stated"), [("cdc", "mmwr-week"), ("iso", "iso-week")])
@pytest.mark.parametrize(("opens", "closes"), [(40, 20), (40, 39), (27, 26), (36, 12)])
@pytest.mark.parametrize("spelling", ["2003/04", "2003/2004", "0304", "2003"])
def test_weeks_of_seasons(read, system, stated, opens, closes, spelling):
    """2014 has 53 MMWR weeks, and 2015 has 53 ISO weeks."""
    rows, days = [], []
    for year in (2014, 2015):
        week = Week(year, opens, system)
        while week <= Week(year + 1, closes, system):
            rows.append(f"{SPELLINGS.get(spelling, str)(year)};{week.week}")
            days.append(week.startdate())
            week += 1
    for order in (1, -1):
        series = read(table("season;week", rows[::order]), date_format=stated)
        filled = series.to_pandas().dropna()
        assert filled.index.date.tolist() == days
        assert filled.tolist() == list(range(1, len(rows) + 1))[::order]


def test_a_season_that_is_sorted_by_number(read):
    winter = read(table("season;week", [f"2022/23;{w}" for w in (*range(1, 21), *range(40, 53))]))
    assert (winter.start, len(winter), winter.values[0]) == (datetime(2022, 10, 2), 33, 21)
    with pytest.raises(InputError, match="where a season opens"):
        read(table("season;week", [f"2022/23;{w}" for w in range(1, 53)]), date="season,week")
    with pytest.raises(InputError, match="where a season opens"):
        read(table("season;week", "2022/23;30|2022/23;31"), date="season,week")
    spring = read(table("season;week", "2022/23;2|2022/23;3"), date="season,week")
    assert spring.start == datetime(2023, 1, 8)
    assert "second year" in spring.warnings[0].message
    with pytest.raises(InputError, match="from the opening of each season"):
        read(table("season;season_week", "2022/23;1|2022/23;2"), date="season,season_week")


@pytest.mark.parametrize(
    ("header", "dates", "start", "edges"),
    [
        ("Saison;Monat", "2019/20;Dez|2019/20;Jan|2019/20;Feb", "2019-12-01", [31, 62, 91]),
        ("season;year;week", "2019/20;2019;52|2019/20;2020;1", "2019-12-22", [7, 14]),
        ("season;week", "2019;51|2019;52|2020;1|2020;2", "2019-12-15", [7, 14, 21, 28]),
        ("år;veckonummer", "2020;52|2020;53|2021;1", "2020-12-21", [7, 14, 21]),
        ("Ugenr;År", "U10;2020|U11;2020", "2020-03-02", [7, 14]),
        ("jaar;weeknummer", "2020;10|2020;11", "2020-03-02", [7, 14]),
        ("Año;Semana epidemiológica", "2020;52|2020;53|2021;1", "2020-12-20", [7, 14, 21]),
        ("Uge", "2020-U52|2020-U53|2021-U01", "2020-12-21", [7, 14, 21]),
        ("year;d", "2020;2020v53|2021;2021v1", "2020-12-28", [7, 14]),
        ("d", "KW 53/2020|KW 1/2021", "2020-12-28", [7, 14]),
        ("d", "2020 vko 53|2021 vko 1", "2020-12-28", [7, 14]),
        ("d", "2020-T53|2021-T01", "2020-12-28", [7, 14]),
        ("d", "2020年第53周|2021年第1周", "2020-12-28", [7, 14]),
        ("d", "SE 53/2020|SE 1/2021", "2020-12-27", [7, 14]),
        ("år;uge", "2.020;5.3E+01|2.021;1", "2020-12-28", [7, 14]),
        ("år;uge;n\n-;-", "2020;53|2021;1", "2020-12-28", [7, 14]),
        ("date", "202,011|202,012|202,101", "2020-11-01", [30, 61, 92]),
        ("date", "43.902|43.903", "2020-03-12", [1, 2]),
        ("d", "2020 Q4|2021 Q2", "2020-10-01", [92, 182, 273]),
        ("year;quarter", "2020;3|2020;4|2021;1", "2020-07-01", [92, 184, 274]),
    ],
)
def test_weeks_and_seasons_as_agencies_write_them(read, header, dates, start, edges):
    series = read(table(header, dates))
    assert (series.start, series.edges.tolist()) == (datetime.fromisoformat(start), [0, *edges])


@pytest.mark.parametrize("name", ["veckonummer", "Ugenr", "SE", "rapportvecka", "Hét"])
def test_week_numbers_are_not_days(read, name):
    assert read(table(name, "6|7|8"), date=name).step_days == 7
    dated = read(table(f"år;{name}", "2020;52|2020;53|2021;1"), date=name, date_format="iso-week")
    assert dated.dates.tolist() == [datetime(2020, 12, 21) + timedelta(7 * i) for i in range(3)]


def test_numbers_under_an_unknown_name_are_not_days_in_silence(read):
    with pytest.raises(InputError, match=r"start again at 1.*YEAR,wiki"):
        read(table("wiki", "51|52|1|2"), date="wiki")
    assert (
        "week-number" in dict(read(table("wiki", "6|7|8"), date="wiki").warnings)["guessed-dates"]
    )
    assert not read(table("wiki", "6|7|8"), date="wiki", date_format="day-number").warnings
    weeks = read(table("mwaka;wiki", "2020;52|2020;53|2021;1"), date="mwaka,wiki")
    assert weeks.start.date() == date(2020, 12, 21)


def test_a_year_that_may_be_a_season_is_not_silent(read):
    series = read(table("year;week", "2022;51|2022;52|2022;1|2022;2"), date_format="iso-week")
    assert "first year of a season" in dict(series.warnings)["guessed-dates"]
