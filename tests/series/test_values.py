"""Numbers, repeated dates, running totals, corrections, and the checks before a fit."""

import numpy as np
import pandas as pd
import pytest
from numpy import nan
from numpy.testing import assert_array_equal

from jaxepi.errors import InputError
from jaxepi.series.read import column_values, read_series, read_totals
from jaxepi.series.select.checks import check_for_fit


def days(cells):
    return "day;n\n" + "".join(f"{i};{cell}\n" for i, cell in enumerate(cells.split("|")))


@pytest.mark.parametrize(
    ("cells", "options", "values"),
    [
        ("1,234|1,234,567", {}, [1234, 1234567]),
        ("1,234|12,5", {}, [1.234, 12.5]),
        ("1.234|1.234,5", {}, [1234, 1234.5]),
        ("1.234|0.125", {}, [1.234, 0.125]),
        ("1 234|1\u202f234,5|1'234|１２", {}, [1234, 1234.5, 1234, 12]),
        ("12,34,567|1e3", {}, [1234567, 1000]),
        ("1,234|5", {"decimal": "point"}, [1234, 5]),
        ("1,234|5", {"decimal": ","}, [1.234, 5]),
        ("1|NA|X|-||n/a|0", {}, [1, nan, nan, nan, nan, nan, 0]),
        ("7|<5|-99.0", {"missing": ["<5", -99]}, [7, nan, nan]),
        ("7|8|pending", {"end": 1}, [7, 8]),
    ],
)
def test_numbers(read, cells, options, values):
    series = read(days(cells), **options)
    assert_array_equal(series.values, values)
    assert not series.warnings


def test_a_typeset_minus(read):
    assert read(days("5|−3")).values[1] == -3


def test_the_rest_of_the_file_decides_the_decimal_mark(read):
    assert read("day;n;rate\n1;1.234;0,5\n2;2.345;0,7\n", value="n").values[0] == 1234
    series = read(days("870|1,234"))
    assert series.values[1] == 1234
    assert "guessed-decimal" in dict(series.warnings)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("1,234|2,345", "could be 1234 or 1.234.*--decimal"),
        ("12|1.234", "could be 1.234 or 1234"),
        ("1,5|2.5", "does not fit the decimal mark"),
        ("7|<5|8", "'<5' in row 3.*--missing"),
        ("7|12²|8", "row 3"),
        ("7|1e999", "not a finite number"),
    ],
)
def test_doubtful_numbers_are_refused(read, cells, message):
    with pytest.raises(InputError, match=message):
        read(days(cells))


AGES = "day,age,n\n" + "".join(
    f"{day},young,{day}\n{day},old,{10 + day}\n{day},any,{10 + 2 * day}\n" for day in (1, 2, 3)
)


def test_several_rows_for_a_date(read):
    with pytest.raises(
        InputError,
        match=r"3 rows for day 1.*'age' \('young', 'old', 'any'\).*--where.*--sum-over age",
    ):
        read(AGES)
    with pytest.raises(InputError, match=r"'any'.*twice"):
        read(AGES, sum_over="age")
    parts = {"where": {"AGE": ["Young", "old "]}, "sum_over": "age"}
    assert read(AGES, **parts).values.tolist() == [12, 14, 16]
    lacking = read(AGES.replace("2,old,12\n", ""), **parts)
    assert_array_equal(lacking.values, [12, nan, 16])
    assert "incomplete-sum" in dict(lacking.warnings)
    with pytest.raises(InputError, match="no other column tells them apart"):
        read("day,n\n1,5\n1,6\n2,7\n")
    repeated = read("day,n\n1,5\n1,5\n2,7\n")
    assert (repeated.values.tolist(), repeated.warnings[0].code) == ([5, 7], "repeated-rows")


def test_codes_match_with_or_without_their_zeros(read):
    text = "day,dep,n\n1,01,5\n2,01,6\n1,2A,9\n"
    assert read(text, where={"dep": 1}).values.tolist() == [5, 6]


def test_running_totals(read):
    text = days("10|15|21||40|44")
    assert_array_equal(read(text, cumulative=True).values, [nan, 5, 6, nan, nan, 4])
    window = read(text, cumulative=True, start=1, end=2)
    assert (window.values.tolist(), window.warnings) == ([5, 6], ())
    assert read(days("0|2|5"), cumulative=True).values.tolist() == [0, 2, 3]


def test_weeks():
    daily = np.arange(23.0)
    daily[8] = nan
    series = read_series(daily, weekly=True)
    assert_array_equal(series.values, [21, nan, 119])
    assert (series.edges.tolist(), series.warnings[0].code) == ([0, 7, 14, 21], "partial-week")
    totals = np.where(np.isnan(daily), nan, np.arange(23).cumsum())
    assert read_series(totals, cumulative=True, weekly=True).values.tolist() == [21, 70, 119]
    with pytest.raises(InputError, match="daily"):
        read_series((7 * np.arange(23), daily), weekly=True)


def test_negative_corrections():
    values = [10, 20, 31, -7, 40, -50]
    kept = read_series(values, end=4)
    assert kept.values[3] == -7
    assert "-7 on day 3" in dict(kept.warnings)["negative-count"]
    spread = read_series(values, end=4, negative="spread")
    assert_array_equal(spread.values, [9, 18, 27, nan, 40])  # untouched by the -50 after the end
    assert "fell short by 4" in read_series([3, -7, 5], negative="spread").warnings[0].message
    fitted, notices = check_for_fit(kept, counts=True, incidence=True, population=1000)
    assert_array_equal(fitted.values, [10, 20, 31, nan, 40])
    assert [(n.code, "are treated as missing" in n.message) for n in notices] == [
        ("negative-count", True)
    ]


def codes(values, counts=True, incidence=True, population=None):
    series = read_series(values)
    _, notices = check_for_fit(series, counts=counts, incidence=incidence, population=population)
    return [notice.code for notice in notices]


def test_checks_before_a_fit():
    wave = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128]
    assert codes(wave) == codes(np.cumsum(wave), incidence=False) == []
    assert codes(np.cumsum(wave)) == ["looks-cumulative"]
    assert codes(wave, population=763) == ["above-population"]
    assert codes(wave, incidence=False, population=763) == codes([1.5, 2], counts=False) == []
    with pytest.raises(InputError, match="298 on day 5, more than the population"):
        codes(wave, population=260)
    with pytest.raises(InputError, match=r"1\.5 on day 0.*whole numbers"):
        codes([1.5, 2])


def test_regions_and_their_totals():
    frame = pd.DataFrame({"region": ["B", "A", "b ", "A"], "age": [0, 0, 1, 1], "n": [1, 2, 3, 5]})
    assert column_values(frame, "Region", value="n") == ["B", "A"]
    assert read_totals(frame, "region", "n") == {"B": 4, "A": 7}
    assert read_totals(frame, "region", "n", {"age": 1}) == {"b": 3, "A": 5}
    with pytest.raises(InputError, match="twice"):
        read_totals(frame.assign(age=["0", "0", "Total", "Total"]), "region", "n")
    with pytest.raises(InputError, match="Row 2 has no 'n'"):
        read_totals(frame.assign(n=[1, None, 3, 5]), "region", "n")


@pytest.mark.parametrize(
    "cells", ["1.5%|0|NA|30.0%", "1,5 %|0 %|-|30\xa0%", "%1,5|%0|-99%|%30", "1.5％|0.0%|<1%|30％"]
)
def test_per_cent_signs(read, cells):
    rows = "".join(f"2023-01-0{day};{cell}\n" for day, cell in enumerate(cells.split("|"), 1))
    series = read(f"date;positivity\n{rows}", missing=["<1%", -99])
    np.testing.assert_array_equal(series.values, [1.5, 0, np.nan, 30])
    assert "in per cent" in dict(series.warnings)["per-cent"]


def test_per_cent_is_not_mixed_with_other_units(read):
    with pytest.raises(InputError, match=r"mixes units: '1.5%' in row 2 and '0.025' in row 3"):
        read("day,share\n1,1.5%\n2,0.025\n")
    with pytest.raises(InputError, match="holds shares"):
        check_for_fit(read("day,share\n1,1%\n2,3%\n"), counts=True, incidence=True, population=None)
