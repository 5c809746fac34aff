"""Tables in binary formats and archives."""

import bz2
import gzip
import io
import lzma
import pickle
import sys
import zipfile
from datetime import date, datetime

import numpy as np
import pandas as pd
import pytest
import rdata
import xlwt
from rdata.conversion import convert_python_to_r_data
from rdata.conversion.to_r import build_r_object
from rdata.parser import RObjectType
from rdata.unparser import unparse_data

from jaxepi.errors import InputError
from jaxepi.series import limits
from jaxepi.series.files.open_table import _text_table

FRAME = pd.DataFrame(
    {
        "date": pd.to_datetime(["2020-03-13", "2020-03-13", "2020-03-14", "2020-03-15"]),
        "region": pd.Categorical(["Forlì", "Roma", "Forlì", "Forlì"]),
        "cases": [5, 1, np.nan, 13],
    }
)
CSV = FRAME.to_csv(index=False).encode()
FORLI = {"where": {"region": "Forlì"}}


def written(write, **options):
    write(buffer := io.BytesIO(), **options)
    return buffer.getvalue()


def zipped(members):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def xls():
    book = xlwt.Workbook()
    book.add_sheet("notes").write(0, 0, "Read me")
    sheet, day = book.add_sheet("data"), xlwt.easyxf(num_format_str="DD/MM/YYYY")
    for column, comment in enumerate(["# date", "2020", "cases", "3"]):
        sheet.write(0, column, comment)
    for column, name in enumerate(FRAME):
        sheet.write(2, column, name)
    for row, (when, region, cases) in enumerate(FRAME.itertuples(index=False), 3):
        sheet.write(row, 0, when, day)
        sheet.write(row, 1, region)
        sheet.write(row, 2, None if np.isnan(cases) else cases)
    return written(book.save)


def ods(extra=""):
    def cell(value):
        if isinstance(value, date):
            return f'<table:table-cell office:value-type="date" office:date-value="{value:%F}"/>'
        if isinstance(value, str):
            text = f"<text:p>{value}</text:p>"
            return f'<table:table-cell office:value-type="string">{text}</table:table-cell>'
        number = "" if np.isnan(value) else f'office:value-type="float" office:value="{value}"'
        return f"<table:table-cell {number}/>"

    padding = '<table:table-cell table:number-columns-repeated="16000"/>'
    rows = "".join(
        f"<table:table-row>{''.join(map(cell, row))}{padding}</table:table-row>"
        for row in [FRAME.columns, *FRAME.itertuples(index=False)]
    )
    rows += (
        f'{extra}<table:table-row table:number-rows-repeated="999999">{padding}</table:table-row>'
    )
    content = (
        "<office:document-content><office:body><office:spreadsheet>"
        f'<table:table table:name="data">{rows}</table:table>'
        "</office:spreadsheet></office:body></office:document-content>"
    )
    kind = "application/vnd.oasis.opendocument.spreadsheet"
    return zipped({"mimetype": kind, "META-INF/manifest.xml": "<m/>", "content.xml": content})


def r_file(content, kind, times=None, **attributes):
    """`rdata` cannot write dates, so the last column gets its class here."""
    days = (FRAME["date"] - datetime(1970, 1, 1)).dt.days.to_numpy(float)
    frame = FRAME.iloc[:, ::-1].assign(date=days if times is None else 86400 * days + times)
    tree = convert_python_to_r_data(content(frame), file_type=kind)
    attributes["class"] = "Date" if times is None else np.array(["POSIXct", "POSIXt"])
    marks = convert_python_to_r_data(attributes, file_type="rda").object

    def mark(node):
        if node.info.type == RObjectType.REAL and np.array_equal(node.value, frame["date"]):
            return build_r_object(
                RObjectType.REAL, value=node.value, attributes=marks, is_object=True
            )
        if node.info.type in (RObjectType.VEC, RObjectType.LIST):
            node.value = type(node.value)(map(mark, node.value))
        return node

    mark(tree.object)
    return unparse_data(tree, file_type=kind)


SAVED = {
    "parquet": lambda: written(FRAME.to_parquet),
    "parquet with an index": lambda: written(FRAME.set_index("date").to_parquet),
    "stata": lambda: written(FRAME.to_stata, write_index=False, convert_dates={"date": "td"}),
    "stata 118": lambda: written(FRAME.to_stata, write_index=False, version=118),
    "xls": xls,
    "ods": ods,
    "rds": lambda: gzip.compress(r_file(lambda frame: frame, "rds")),
    "rda": lambda: lzma.compress(r_file(lambda frame: {"n": 3, "flu": frame}, "rda")),
    "R times": lambda: r_file(lambda frame: frame, "rds", -3 * 3600, tzone="Asia/Tokyo"),
    "R midnights": lambda: r_file(lambda frame: frame, "rds", -3600),
    "bzip2": lambda: bz2.compress(CSV),
    "zip": lambda: zipped({"README.txt": "A", "__MACOSX/._a.csv": "B", "data/a.csv": CSV}),
    "zipped workbook": lambda: zipped({"a.ods": ods()}),
}


@pytest.mark.parametrize("form", SAVED)
def test_formats(read, form, monkeypatch):
    content = SAVED[form]()
    series = read(content, **FORLI)
    assert (series.start, series.name, series.warnings) == (datetime(2020, 3, 13), "cases", ())
    np.testing.assert_array_equal(series.values, [5, np.nan, 13])
    with pytest.raises(InputError, match=r"damaged|cannot be read"):
        read(content[: len(content) // 2], **FORLI)
    for limit in ("MAX_ROWS", "MAX_CELLS"):
        with monkeypatch.context() as patch, pytest.raises(InputError, match="the limit is 3"):
            patch.setattr(limits, limit, 3)
            _text_table.cache_clear()  # What it holds was read under the real limits.
            read(content, **FORLI)


@pytest.mark.parametrize("form", ["parquet", "ods", "rds", "rda", "bzip2", "zip"])
def test_the_limit_on_bytes_holds_unpacked(read, form, monkeypatch):
    monkeypatch.setattr(limits, "MAX_UNPACKED_BYTES", 50)
    with pytest.raises(InputError, match="Unpacked"):
        read(SAVED[form]())


def test_a_repeated_cell_counts_each_time(read):
    cell = '<table:table-cell table:number-columns-repeated="999" office:value-type="float" '
    row = f'<table:table-row table:number-rows-repeated="999999">{cell}office:value="1"/>'
    with pytest.raises(InputError, match="cells or more"):
        read(ods(row + "</table:table-row>"))


def test_one_of_several_tables(read, tmp_path):
    days = pd.DataFrame({"day": [1.0, 2.0], "n": [3.0, 4.0]})
    rdata.write_rda(tmp_path / "r", {"towns": {"York": days, "Bath": days * [1, 2]}})
    texts = {"York.csv": days.to_csv(index=False), "Bath.csv": "day,n\n1,6\n2,8"}
    for content in ((tmp_path / "r").read_bytes(), zipped(texts)):
        with pytest.raises(InputError, match=r"several.*York.*Bath.*--sheet"):
            read(content)
        assert read(content, sheet="bath").values.tolist() == [6, 8]


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n1 0 obj", "PDF"),
        (b"$FL2@(#) SPSS DATA FILE", "SPSS"),
        (written(FRAME.to_feather), "Feather"),
        (pickle.dumps([1, 2]), "pickle"),
        (gzip.compress(b"SQLite format 3\0"), "SQLite"),
        (zipped({"[Content_Types].xml": "", "word/document.xml": ""}), "Word"),
        (zipped({"report.pdf": "%PDF-1.4"}), "PDF"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_formats_are_named(read, content, name):
    with pytest.raises(InputError, match=f"{name}.*Save the table as CSV"):
        read(content)


def test_parquet_names_its_extra(read, monkeypatch):
    content = SAVED["parquet"]()
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.raises(InputError, match=r"jaxepi\[parquet\]"):
        read(content)
