"""Tables that a release read rightly, with what it made of them. Add to these; never edit one."""

import pytest

import jaxepi as je

MONTHS = [31, 60, 91, 121, 152, 182, 213, 244, 274, 305, 335, 366]
YEAR = "|".join(f"2020{month:02}" for month in range(1, 13))
# The header and cells before a column of counts, the options, the start and the later edges.
DATES = [
    ("date", YEAR, {}, "2020-01-01", MONTHS),
    ("period", "202001|202002|202003", {}, "2020-01-01", MONTHS[:3]),
    ("y;m", "2020;1|2020;2|2020;3", {"date": "y,m"}, "2020-01-01", MONTHS[:3]),
    ("week", "202001|202002|202003", {}, "2019-12-30", [7, 14, 21]),
    ("date", "202011|202012|202013|202014", {}, "2020-03-09", [7, 14, 21, 28]),
    ("date", "2003-03|2003-04|2003-05", {}, "2003-03-01", [31, 61, 92]),
    ("date", "2011/12|2012/01", {}, "2011-12-01", [31, 62]),
    ("date", "2020-20|2020-21|2020-22", {}, "2020-05-11", [7, 14, 21]),
    ("date", "2020-S10|2020-S11", {}, "2020-03-02", [7, 14]),
    ("date", "sett 12 2020|sett 13 2020", {}, "2020-09-12", [1, 2]),
    ("date", "01Mar2020|02Mar2020", {}, "2020-03-01", [1, 2]),
    ("quarter", "2020-01|2020-04|2020-07", {}, "2020-01-01", [91, 182, 274]),
    ("season;week", "2019;52|2020;1", {"date": "season,week"}, "2019-12-22", [7, 14]),
    ("season;week", "2020;10|2020;11", {"date": "season,week"}, "2020-03-01", [7, 14]),
    ("season;week", "2020;2|2020;3", {"value": "n"}, "7.0", [7, 14]),
    ("år;week", "2019;9|2020;2|2020;3", {"date": "week", "where": {"år": 2020}}, "7.0", [7, 14]),
    ("year;week;weeknum", "2020;10;10|2020;11;11", {"value": "n"}, "2020-03-01", [7, 14]),
    ("day;weeknum", "0;1|7;2|14;3", {"value": "n"}, "0.0", [7, 14, 21]),
    ("date;season", "2020-03-01;2019/2020|2020-03-02;2019/2020", {}, "2020-03-01", [1, 2]),
    ("date;Uge", "2020-03-01;2020-U09|2020-03-02;2020-U10", {}, "2020-03-01", [1, 2]),
    ("day;quarter", "1;2020 Q1|2;2020 Q2", {}, "1.0", [1, 2]),
    ("day;AR", "1;12|2;13", {"value": "n"}, "1.0", [1, 2]),
    ("year;SE", "2019;2|2020;3", {"value": "n"}, "2019-01-01", [365, 731]),
    ("date;positive", "2020-03-01;1.5%|2020-03-02;2.5%", {}, "2020-03-01", [1, 2]),
]  # fmt: skip


def read(tmp_path, text, **options):
    (tmp_path / "cases.csv").write_text(text, encoding="utf-8")
    return je.read_series(tmp_path / "cases.csv", **options)


@pytest.mark.parametrize(("header", "cells", "options", "start", "edges"), DATES)
def test_dates(tmp_path, header, cells, options, start, edges):
    rows = "".join(f"{cell};5\n" for cell in cells.split("|"))
    series = read(tmp_path, f"{header};n\n{rows}", **options)
    assert (str(series.start)[:10], series.edges.tolist()) == (start, [0, *edges])
    assert series.values.tolist() == [5] * len(edges)


@pytest.mark.parametrize(
    ("cell", "options", "value"),
    [
        ("1,234.5", {}, "1234.5"),
        ("1.234,5", {}, "1234.5"),
        ("1 234", {}, "1234.0"),
        ("1'234", {}, "1234.0"),
        ("12,34,567", {}, "1234567.0"),
        ("1E+03", {}, "1000.0"),
        ("1.234", {"decimal": "comma"}, "1234.0"),
        ("202021", {}, "202021.0"),
        ("None", {}, "nan"),
        ("#N/A", {}, "nan"),
        ("#DIV/0!", {}, "nan"),
        ("-99.0", {"missing": [-99]}, "nan"),
        ("5%", {"missing": ["5%"]}, "nan"),
    ],
)
def test_numbers(tmp_path, cell, options, value):
    series = read(tmp_path, f"day;n\n1;3\n2;{cell}\n3;4\n", **options)
    assert list(map(str, series.values.tolist())) == ["3.0", value, "4.0"]
