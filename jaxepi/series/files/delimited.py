"""Text tables: finding the separator, and splitting into rows."""

import csv
import io
import re
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, product, repeat

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series import limits
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import is_number
from jaxepi.series.cells.table import PADDING, Cell, Rows, Table
from jaxepi.series.cells.text import decode_and_guess
from jaxepi.series.files.fields import Fields, blocks
from jaxepi.series.files.header import HEAD_ROWS, holds_data
from jaxepi.series.wording import READABLE, option

# On a tie the earlier wins: a comma may be a decimal mark, a tab or a semicolon may not.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SAMPLE_CHARACTERS = 100_000  # below the longest field that the csv module accepts


def read_delimited(
    data: bytes, encoding: str | None, separator: str | None, expected: Sequence[str]
) -> Table:
    limits.refuse_above(limits.MAX_ROWS, _line_ends(data), "rows", "The table")
    text, code_page = decode_and_guess(data, encoding, expected)
    text, comment = _without_comments(text)
    head = text[:_SAMPLE_CHARACTERS]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError(
            f"This is a binary file of an unknown format, not a table. Give {READABLE}."
        )
    if re.match(r"\s*(<!doctype|<html|<\?xml|\{\s*\"|\[\s*\{)", head, re.IGNORECASE):
        raise InputError(
            "This is a web page, XML or JSON, not a table. Download the raw CSV or xlsx file."
        )
    if not re.search(r"(?<!\r)\n|\r(?![\r\n])", head):
        text = text.replace("\r\r\n", "\r\n")
    if separator is None:
        stated = re.match(r'"?sep=(.)"?[\r\n]', head, re.IGNORECASE)
        separator = stated[1] if stated else _find_separator(head)
    separator = SEPARATORS.get(separator.casefold(), separator.replace("\\t", "\t"))
    if len(separator) != 1 or separator in '"\r\n':
        raise InputError(f"separator must be one character, or one of: {', '.join(SEPARATORS)}.")

    if comment:  # it may be the header, as NumPy writes it
        below = text.lstrip("\r\n")
        own, first = (
            next(_rows(part[:_SAMPLE_CHARACTERS], separator), []) for part in (comment, below)
        )
        if separator == " " and own[0] == "#":
            comment, own = comment.lstrip("# "), own[1:]
        if len(own) == len(first) and comment.count('"') % 2 == 0:
            text = text[: len(text) - len(below) - 1] + comment + "\n" + below
    table = _table(text, separator)
    if '"' in text:
        _refuse_open_quote(table, separator)
    name = next((name for name, mark in SEPARATORS.items() if mark == separator), separator)
    notices = []
    if code_page:
        message = (
            f"The file is not UTF-8 and was read as {code_page}. If names look wrong, give its "
            f"encoding, as in {option('encoding', 'cp1250')}."
        )
        notices.append(Notice("guessed-encoding", message))
    return replace(
        table, form=f"text, {name}-separated", separator=separator, warnings=tuple(notices)
    )


def _line_ends(data: bytes) -> int:
    """Several times quicker than `bytes.count`."""
    parts = np.array_split(np.frombuffer(data, np.uint8), len(data) // 2**18 + 1)
    return max(sum(int(np.count_nonzero(part == end)) for part in parts) for end in b"\r\n")


def _without_comments(text: str) -> tuple[str, str]:
    """The text with its opening `#` lines left empty, so that rows keep their numbers; the last."""
    opening = re.match(r'(?:[ \t]*+(?:"?#[^\r\n]*+)?(?:\r\n?|\n))*+', text)
    lines = re.split(r"\r\n?|\n", opening[0])[:-1] if opening else []
    comments = [line.strip() for line in lines if line.strip()]
    if not (opening and comments) or opening.end() == len(text):
        return text, ""
    return "\n" * len(lines) + text[opening.end() :], comments[-1]


def _lines(text: str) -> Iterator[str]:
    # StringIO would hold four bytes for each character.
    return io.TextIOWrapper(io.BytesIO(text.encode()), encoding="utf-8", newline="")


def _rows(text: str, separator: str) -> Iterator[list[str]]:
    reader = csv.reader(_lines(text), delimiter=separator, skipinitialspace=True)
    try:
        yield from reader
    except csv.Error as error:
        raise InputError(
            f"Line {reader.line_num} cannot be read ({error}). Look for an unclosed quote above it."
        ) from None


def _table(text: str, separator: str) -> Table:
    """What `table_from_rows` would make of `_rows`, without a string for every field."""
    rows, fields, checked = Rows(), Fields(separator), False
    for block in blocks(text, separator):
        if block.sizes.max() > csv.field_size_limit() and not checked:
            deque(_rows(text, separator), maxlen=0)  # It names the line, if it is too long as text.
            checked = True
        rows.add(fields.numbers(block), block.lengths)
    texts, index = fields.texts()
    if any(map(str.startswith, texts, repeat(('"', " ")))):
        # Each is read as a line of its own, and may then prove to be the same as another.
        read = csv.reader(texts, delimiter=separator, skipinitialspace=True)
        code_of: dict[str, int] = {}
        merged = [code_of.setdefault(row[0] if row else "", len(code_of)) for row in read]
        texts, index = list(code_of), np.array(merged)[index]
    cells: list[Cell] = list(chain([""], map(str.strip, texts, repeat(PADDING))))
    return rows.table(cells, index + 1)


def _find_separator(head: str) -> str:
    """The mark that splits off a date, or else a number, in the most rows."""
    samples = {
        mark: [row for row in islice(_rows(head, mark), HEAD_ROWS) if len(row) > 1]
        for mark in SEPARATORS.values()
    }
    # A date in a title must not decide, so a mark has to work on a share of the lines with digits.
    lines = sum(bool(re.search(r"\d", line)) for line in head.splitlines()[:HEAD_ROWS])
    tests: list[Callable[[str], bool]] = [is_date, is_number]
    for marks, test in product(("\t;|,", " "), tests):
        scores = [sum(any(test(f.strip()) for f in row[:30]) for row in samples[m]) for m in marks]
        if max(scores) >= max(1, lines / 3):
            return next(m for m, n in zip(marks, scores, strict=True) if n >= 0.6 * max(scores))
    return ","


def _refuse_open_quote(table: Table, separator: str) -> None:
    """An unclosed quote makes one cell of the rows after it."""
    if not (broken := [i for i, c in enumerate(map(str, table.cells)) if "\n" in c or "\r" in c]):
        return
    width = np.median(table.lengths[:HEAD_ROWS])

    def takes_in_rows(code: int) -> bool:
        rows = (line.split(separator) for line in str(table.cells[code]).splitlines()[1:])
        return any(len(row) >= width and holds_data(row) for row in rows)

    if faulty := list(filter(takes_in_rows, broken)):
        line = table.lines[np.argmax(np.isin(table.codes, faulty).any(axis=1))]
        raise InputError(
            f"Row {line} opens a quote that takes in the rows after it. Close or delete it."
        )
