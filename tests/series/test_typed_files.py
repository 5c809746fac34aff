"""Files whose cells mean more than they show: R's classes, Stata's labels, spreadsheets' errors."""

from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xlwt
from test_formats import ods, written

from jaxepi.errors import InputError
from jaxepi.series.files.formats import contents
from jaxepi.series.files.r_classes import Classed, r_column
from jaxepi.series.files.typed_tables import r_frames
from jaxepi.series.read import read_series

CLASSES = Path(__file__).parent / "fixtures" / "classes.rda"
# The intervals from the first row to the last, with those that have no row.
INTERVALS = {
    **dict.fromkeys(["tsibble_week", "tsibble_sunday_week", "tsibble_month", "zoo_month"], 6),
    **dict.fromkeys(["tsibble_quarter", "tsibble_fiscal_quarter", "zoo_quarter"], 6),
    **dict.fromkeys(["grates_isoweek", "grates_epiweek", "grates_saturday_week"], 6),
    **dict.fromkeys(["grates_yearmonth", "grates_quarter", "grates_year"], 6),
    "grates_period": 4,
    "grates_month": 3,
}


@pytest.fixture(scope="module")
def first_days():
    return r_frames(contents(CLASSES))["first_days"]


@pytest.mark.parametrize("name", INTERVALS)
def test_r_periods_start_when_r_says(name, first_days):
    series = read_series(CLASSES, sheet=name)
    filled = series.to_pandas().dropna()
    assert filled.index.strftime("%F").tolist() == first_days[name].tolist()
    assert (filled.tolist(), len(series), series.warnings) == ([12, 5, 7], INTERVALS[name], ())


def test_from_is_in_the_calendar_of_the_class():
    weeks = read_series(CLASSES, sheet="grates_epiweek", start="2020-W53", dated_by="end")
    assert weeks.start == datetime(2020, 12, 27)
    assert read_series(CLASSES, sheet="zoo_month", start=2021.25).values.tolist() == [7]


@pytest.mark.parametrize(
    ("name", "start", "step", "values"),
    [
        ("tsibble", datetime(2024, 1, 1), 7, [12, 5, 7]),
        ("data_table", datetime(2024, 1, 1), 1, [12, np.nan, -3]),
        ("as_is", datetime(2024, 1, 1), 1, [12, 5, 7]),
        ("local_times", datetime(2024, 1, 1), 1, [12, 5, 7]),
        ("elapsed", 0, 7, [12, 5, 7]),
    ],
)
def test_other_r_classes(name, start, step, values):
    series = read_series(CLASSES, sheet=name)
    assert (series.start, series.step_days) == (start, step)
    np.testing.assert_array_equal(series.values, values)


def test_r_labels():
    for sex in ("female", 1):
        series = read_series(CLASSES, sheet="labelled", where={"sex": sex})
        np.testing.assert_array_equal(series.values, [12, np.nan, 99])
        assert "99 is 'Unknown'" in dict(series.warnings)["labelled-values"]
    assert not read_series(CLASSES, sheet="labelled", where={"sex": 1}, missing=[99]).warnings


@pytest.mark.parametrize(
    ("column", "named"),
    [("clock", "clock_year_month_day"), ("span", "Period"), ("own", "tally"), ("matrix", "matrix")],
)
def test_an_unknown_r_class_is_refused_only_if_it_is_used(column, named):
    assert read_series(CLASSES, sheet="odd", value="n").values.tolist() == [12, 5, 7]
    for options in ({"date": column, "value": "n"}, {"value": column}):
        with pytest.raises(InputError, match=f"'{column}' has the R class '{named}'"):
            read_series(CLASSES, sheet="odd", **options)


@pytest.mark.parametrize(
    ("text", "week_start", "day", "days"),
    [("2020-W53", 1, "2020-12-28", 7), ("2015-W01", 7, "2015-01-04", 7),
     ("2019-W10-3", 6, "2019-03-04", None)],
)  # fmt: skip
def test_aweek(text, week_start, day, days):
    stored = Classed(np.array([text, None]), {"class": ["aweek"], "week_start": [week_start]})
    dates, kind = r_column(stored, 2)
    assert (np.datetime_as_string(dates, "D").tolist(), kind.days) == ([day, "NaT"], days)


def test_lengths_of_time_keep_their_unit():
    frame = pd.DataFrame({"week": pd.to_timedelta([0, 7, 14], unit="D"), "n": [1, 2, 3]})
    assert read_series(frame).dates.tolist() == [0, 7, 14]


def test_stata_labels_may_repeat(read):
    frame = pd.DataFrame({"day": [1, 2, 3, 1], "place": [1, 2, 1, 3], "n": [5, 0, 7, 9]})
    labels = {"place": {1: "North", 2: "North", 3: "South", 4: "South"}, "n": {0: "None"}}
    for version in (114, 118):
        content = written(frame.to_stata, write_index=False, value_labels=labels, version=version)
        assert read(content, where={"place": "north"}).values.tolist() == [5, 0, 7]


@pytest.mark.parametrize(("kind", "form"), [("tc", b"%tC\0"), ("td", b"%-td")])
def test_stata_dates_that_pandas_leaves_as_numbers(read, kind, form):
    days = pd.date_range("2020-03-01", periods=4) + pd.Timedelta(seconds=27)
    frame = pd.DataFrame({"date": days, "n": [5, 0, 7, 9]})
    content = written(frame.to_stata, write_index=False, convert_dates={"date": kind})
    series = read(content.replace(f"%{kind}\0".encode(), form))
    assert (series.start.isoformat(), series.step_days) == ("2020-03-01T00:00:00", 1)


def with_error(attributes, text):
    day = '<table:table-cell office:value-type="date" office:date-value="2020-03-16"/>'
    place = '<table:table-cell office:value-type="string"><text:p>Forlì</text:p></table:table-cell>'
    cell = f'<table:table-cell table:formula="of:=1/0" {attributes}><text:p>{text}</text:p>'
    return ods(f"<table:table-row>{day}{place}{cell}</table:table-cell></table:table-row>")


ZERO = 'office:value-type="float" office:value="0"'
MARKED = 'office:value-type="string" office:string-value="" calcext:value-type="error"'


@pytest.mark.parametrize(
    ("attributes", "text"),
    [(ZERO, "#DIV/0!"), (ZERO, "Err:502"), (ZERO, "#NV"), (MARKED, "#WERT!"), (MARKED, "")],
)
def test_an_error_in_ods_is_never_zero(read, attributes, text):
    series = read(with_error(attributes, text), where={"region": "Forlì"}, blank="zero")
    np.testing.assert_array_equal(series.values, [5, 0, 13, np.nan])
    assert "in row 6" in dict(series.warnings)["spreadsheet-error"]


@pytest.mark.parametrize("text", ["0", "###", "-"])
def test_a_formula_in_ods_may_give_zero(read, text):
    series = read(with_error(ZERO, text), where={"region": "Forlì"})
    assert (series.values[-1], series.warnings) == (0, ())


def test_an_error_in_xls_is_never_zero(read):
    book = xlwt.Workbook()
    sheet = book.add_sheet("data")
    for row, cells in enumerate([("day", "n"), (1, 5), (2,), (3,), (4,), (5,)], 2):
        for column, cell in enumerate(cells, 1):
            sheet.write(row, column, cell)
    sheet.row(4).set_cell_error(2, "#REF!")
    sheet.row(6).set_cell_error(2, "#N/A!")
    sheet.row(7).set_cell_error(2, "#DIV/0!")
    series = read(written(book.save), blank="zero")
    np.testing.assert_array_equal(series.values, [5, np.nan, 0, np.nan, np.nan])
    assert "#REF! in row 5, #DIV/0! in row 8" in dict(series.warnings)["spreadsheet-error"]
