"""One table, saved in many ways, reads the same."""

import gzip
import zipfile
from datetime import date, datetime, timedelta

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxepi.errors import InputError
from jaxepi.series import limits
from jaxepi.series.cells.text import decode
from jaxepi.series.read import read_series

HEADER = "date,region,cases\n"
BODY = "2020-03-13,Forlì,5\n2020-03-13,Roma,1\n2020-03-14,Forlì,8\n2020-03-15,Forlì,13\n"
CLEAN = HEADER + BODY
FORLI = {"where": {"region": "Forlì"}}
WIDE = "region,3/13/20,3/14/20,3/15/20\nRoma,1,,\nForlì,5,8,13\n"
SAVED = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "cp1252": CLEAN.encode("cp1252"),
    "mac roman": CLEAN.replace("\n", "\r").encode("mac_roman"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   "),
    "sep line": "sep=;\n" + CLEAN.replace(",", ";"),
    "semicolons in text": CLEAN.replace("\n", ",a;b\n"),
    "titles": "Cases, by region, 2020\nExported,2020-04-01\n\n" + CLEAN,
    "export details": "Year,2020\nVersion,3\nRows,4\nMade,2020-05-01\nPage,1\n" + CLEAN,
    "notes": CLEAN + "\nTotal,,27\nSource: a survey, revised, twice, in April\n,,\n",
    "group names": "When,Where,What\n" + CLEAN,
    "units": HEADER + "yyyy-mm-dd,name,people\n" + BODY,
    "empty rows": CLEAN.replace("\n", "\n\n ,,\n"),
    "case and padding": CLEAN.upper().replace(",", " , "),
    "separate accents": CLEAN.replace("ì", "i\u0300"),
    "trailing separators": HEADER + BODY.replace("\n", ",\n"),
    "newest first": HEADER + "".join(reversed(BODY.splitlines(keepends=True))),
    "joined files": CLEAN.replace("2020-03-15", HEADER + "2020-03-15"),
    "R row names": HEADER + "".join(f'"{i}",{r}\n' for i, r in enumerate(BODY.split(), 1)),
    "comments": '# a, "b\n#\n# date: 2020-04-01, 5, 7\n\n# region, cases, date\n' + CLEAN,
    "many comments": "# 2020-01-01; 1; 2\r\n" * 300 + CLEAN,
    "a comment, quoted": '"# made 2020-04-01, by us",,\n' + CLEAN,
    "the header as a comment": "# made by us\n# " + CLEAN,
    "hashtags": HEADER + "#date,#adm1,#affected\n" + BODY,
    "wide": WIDE,
    "wide with notes": f"Cases\n{WIDE}Source: a survey\n",
}


def assert_is_forli(series):
    assert (series.start, series.step_days) == (datetime(2020, 3, 13), 1)
    assert series.values.tolist() == [5, 8, 13]
    assert set(dict(series.warnings)) <= {"guessed-encoding"}


@pytest.mark.parametrize("form", SAVED)
def test_text_files(read, form):
    assert_is_forli(read(SAVED[form], **FORLI))


@pytest.mark.parametrize(
    ("page", "name"), [("cp1251", "Москва"), ("cp1250", "Łódź"), ("gbk", "武汉"), ("cp932", "東京")]
)
def test_the_filter_reveals_the_code_page(read, page, name):
    series = read(CLEAN.replace("Forlì", name).encode(page), where={"region": name})
    assert_is_forli(series)
    assert "guessed-encoding" in dict(series.warnings)


def test_decode():
    text = "# Città più colpite, però\nε = 1"
    assert decode(text.encode("utf-16")) == decode(text.encode("utf-8-sig")) == text
    assert decode(text.encode() + b" \xe9") == text + " é"
    assert decode("Città".encode("cp1252")) == "Città"
    with pytest.raises(InputError, match="unknown"):
        decode(b"a", "klingon")


def test_a_table_without_a_header_keeps_its_first_row(read):
    assert_is_forli(read("2020-03-13,5\n2020-03-14,8\n2020-03-15,13\n"))


def test_two_dates_in_a_row_do_not_make_it_a_header(read):
    text = "start,stop,n\n2020-03-12,2020-03-13,NA\n2020-03-13,2020-03-14,5\n"
    assert read(text, date="start").start == datetime(2020, 3, 12)
    with pytest.raises(InputError, match=r"Several columns could hold the dates: 'start', 'stop'"):
        read(text)


def test_a_wide_table_of_excel_days(read):
    series = read("region,43903,43904,43905,43906\nForlì,5,8,13,2\n", end="2020-03-15")
    assert_is_forli(series)


def workbook(path, **sheets):
    book = openpyxl.Workbook(write_only=True)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def test_workbooks(tmp_path):
    rows = [["Cases"], [], [None, "Date", "Cases"], [None, date(2020, 3, 13), 5]]
    rows += [
        [None, "2020-03-14", "8"],
        [None, datetime(2020, 3, 15, 18), 13.0],
        [None, "Total", 26],
    ]
    assert_is_forli(read_series(workbook(tmp_path / "a.xlsx", notes=[["Read me"]], data=rows)))
    two = workbook(tmp_path / "b.xlsx", north=rows[:-2], south=rows)
    assert_is_forli(read_series(two, sheet="SOUTH"))
    with pytest.raises(InputError, match=r"'north', 'south'.*--sheet"):
        read_series(two)


def test_objects_in_memory():
    days, values = pd.date_range("2020-03-13", periods=3), [5, 8, 13]
    for source in (
        pd.DataFrame({"when": days, "n": values}),
        pd.DataFrame({"n": pd.array(values, "Int64")}, index=days.tz_localize("Asia/Tokyo")),
        pd.DataFrame([values], columns=days),
        pd.Series(values, days.to_period("D")),
        (days.to_numpy(), np.array(values, np.float32)),
        (["13 March 2020", "14 March 2020", "15 March 2020"], values),
    ):
        assert_is_forli(read_series(source))
    assert read_series(np.array([5, 8, 13]), step=7).edges.tolist() == [0, 7, 14, 21]
    series = read_series([5, None, 13])
    assert (series.start, series.edges.tolist(), series.gaps) == (0, [0, 1, 2, 3], [(1, 1)])
    assert (
        repr(series)
        == "Series('values': 3 values from day 0 to day 2, step 1 d, total 18, 1 missing)"
    )
    with pytest.raises(InputError, match="left by a filter"):
        read_series(pd.Series(values, [0, 21, 42]))
    with pytest.raises(InputError, match="one-dimensional"):
        read_series(np.ones((3, 3)))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (HEADER, "no rows"),
        ("<!DOCTYPE html><html>", "web page"),
        (bytes(range(256)) * 4, "not a table"),
        (b"\xd0\xcf\x11\xe0....", "damaged workbook"),
        (b"PK\x03\x04....", "damaged workbook"),
        ("date,n\n2020-03-13,900\n2020-03-14,1,234\n", "Row 3 has 3 fields"),
        ("date,n,note\n2020-03-13,900,\n2020-03-14,1,234,\n", "Row 3 has 4 fields"),
        ('date,n,note\n2020-03-13,1,\n2020-03-14,2,"late\n2020-03-15,3,\n', "Row 3 opens a quote"),
        ("day,n\n1,5\n2,6\n\nday,deaths\n3,1\n4,1\n", "Row 5 starts a second table"),
        ("date,a,b\n2020-03-13,1,2\n2020-03-14,1,2\n", "values: 'a', 'b'.*--value"),
    ],
)
def test_refusals_name_the_file_and_the_cause(read, content, message):
    with pytest.raises(InputError, match=f"cases.csv: .*{message}"):
        read(content)


def test_a_row_cut_short_is_reported(read):
    series = read("date,n,m\n2020-03-13,120,7\n2020-03-14,130,7\n2020-03-15,1", value="n")
    assert "4" in dict(series.warnings)["short-rows"]


def test_misspelt_names(read, tmp_path):
    with pytest.raises(InputError, match="Did you mean 'cases'"):
        read(CLEAN, value="casse")
    with pytest.raises(InputError, match="Did you mean 'Roma'"):
        read(CLEAN, where={"region": "Rome"})
    with pytest.raises(InputError, match=r"Did you mean 'cases\.csv'"):
        read_series(tmp_path / "case.csv")
    with pytest.raises(InputError, match="Did you mean 'spread'"):
        read(CLEAN, negative="sprad")


@pytest.mark.parametrize("limit", ["MAX_FILE_BYTES", "MAX_ROWS", "MAX_CELLS", "MAX_INTERVALS"])
def test_limits(read, monkeypatch, limit):
    monkeypatch.setattr(limits, limit, 2)
    with pytest.raises(InputError, match="the limit is 2"):
        read(CLEAN, **FORLI)


def test_packed_files_are_limited_by_their_unpacked_size(read, tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 10_000)
    monkeypatch.setattr(limits, "MAX_FILE_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("sheet.xml", " " * 20_000)
    for packed in ((tmp_path / "a.xlsx").read_bytes(), gzip.compress(b" " * 20_000)):
        with pytest.raises(InputError, match="Unpacked"):
            read(packed)


@settings(max_examples=120, derandomize=True, deadline=None, database=None)
@given(
    counts=st.lists(st.none() | st.integers(0, 5_000_000), min_size=30, max_size=45),
    first=st.dates(date(1990, 1, 1), date(2025, 1, 1)),
    step=st.sampled_from([1, 7, 14]),
    pattern=st.sampled_from(
        ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%d %b %Y", "%B %d, %Y", "%Y%m%d"]
    ),
    separator=st.sampled_from(",;\t"),
    thousands=st.sampled_from(["", ",", ".", "\xa0", "'"]),
    absent=st.sampled_from(["", "NA", "X", "-"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    above=st.sampled_from([[], ["Cases in Forlì, by day", ""]]),
    order=st.sampled_from([1, -1]),
)
def test_round_trip(
    tmp_path_factory, counts, first, step, pattern, separator, thousands, absent, encoding,
    line_end, above, order,
):  # fmt: skip
    counts = [1_234_567, *counts]  # which decides the thousands separator
    rows = [
        (
            (first + timedelta(i * step)).strftime(pattern),
            absent if count is None else f"{count:,}".replace(",", thousands),
        )
        for i, count in enumerate(counts)
    ]
    lines = [
        separator.join(f'"{cell}"' if separator in cell else cell for cell in row)
        for row in [("Date", "Cases"), *rows[::order]]
    ]
    path = tmp_path_factory.getbasetemp() / "round-trip.csv"
    path.write_bytes(line_end.join(above + lines).encode(encoding))
    series = read_series(path)
    assert (series.start.date(), series.step_days) == (first, step)
    np.testing.assert_array_equal(series.values, np.array(counts, dtype=float))
