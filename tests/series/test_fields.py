"""The splitting of text tables, against the csv module's."""

import csv
import io
import random

import numpy as np
import pytest

from jaxepi.errors import InputError
from jaxepi.series.cells.table import table_from_rows
from jaxepi.series.files import fields
from jaxepi.series.files.delimited import _table

PIECES = [
    '"',
    '""',
    " ",
    "\r",
    "\r\n",
    "\0",
    "a",
    "é",
    "武",
    "\x0b",
    "\u2028",
    ",",
    "x" * 8,
    "y" * 31,
]


def seen(table):
    """All that a table shows, with its codes numbered as they first appear."""
    first = {0: 0}
    codes = [first.setdefault(code, len(first)) for code in table.codes.ravel().tolist()]
    rows = list(map(table.row, range(len(table))))
    return rows, codes, table.lines.tolist(), table.lengths.tolist()


def assert_split_as_by_csv(text, separator):
    rows = csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True)
    assert seen(_table(text, separator)) == seen(table_from_rows(rows)), repr(text)


@pytest.mark.parametrize("separator", [",", "\t", " ", "，"])
@pytest.mark.parametrize("block", [1, 20, 1000])
def test_any_text_is_split_as_the_csv_module_splits_it(monkeypatch, separator, block):
    monkeypatch.setattr(fields, "_BLOCK_CHARACTERS", block)
    rng = random.Random(block)
    for _ in range(150):
        pieces = [*rng.sample(PIECES, 4), separator, separator, '"', "\n"]
        assert_split_as_by_csv("".join(rng.choices(pieces, k=rng.randrange(50))), separator)


def test_fields_that_share_a_hash_stay_apart(monkeypatch):
    monkeypatch.setattr(fields, "_MIXER", np.uint64(0))
    assert_split_as_by_csv("2020-03-13,Emilia-Romagna\n2020-03-14,Emilia-Romagna\n", ",")


def test_a_field_is_limited_in_characters_and_its_line_is_named():
    most = csv.field_size_limit()
    assert_split_as_by_csv(f"a,b\n1,{'é' * most}\n", ",")
    with pytest.raises(InputError, match="Line 4 cannot be read"):
        _table(f'a,b\n"1\n2",3\n4,{"é" * (most + 1)}\n', ",")
