"""Text tables: finding the separator, and splitting into rows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import islice

from jaxepi.errors import InputError, Notice
from jaxepi.series import limits
from jaxepi.series.table import Table, table_from_rows
from jaxepi.series.text import decode_and_guess
from jaxepi.series.wording import option

# On a tie the earlier wins: a comma may be a decimal mark, a tab or a semicolon may not.
SEPARATORS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " "}
_SAMPLE_CHARACTERS = 200_000


def read_delimited(
    data: bytes, encoding: str | None, separator: str | None, expected: Sequence[str]
) -> Table:
    limits.refuse_above(
        limits.MAX_ROWS, max(data.count(b"\n"), data.count(b"\r")), "rows", "The table"
    )
    text, code_page = decode_and_guess(data, encoding, expected)
    head = text[:_SAMPLE_CHARACTERS]
    if len(re.findall(r"[\x01-\x08\x0e-\x19]", head)) > len(head) / 50:
        raise InputError("This is not a table. Save it as CSV, TSV or xlsx.")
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

    table = table_from_rows(_rows(text, separator))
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


def _find_separator(head: str) -> str:
    """The mark that splits the most rows into the same number of fields."""

    def agreeing_rows(mark: str) -> int:
        rows = islice(_rows(head[: csv.field_size_limit()], mark), 500)
        widths = Counter(len(row) for row in rows if len(row) > 1)
        return max(widths.values(), default=0)

    scores = {mark: agreeing_rows(mark) for mark in SEPARATORS.values() if mark != " "}
    best = max(scores.values())
    if best < 2:
        return " " if agreeing_rows(" ") >= 2 else ","
    # Titles and notes with commas in them must not outvote a short table.
    return next(mark for mark, score in scores.items() if score >= max(2, 0.6 * best))
