"""Numbers as people write them: thousands separators, decimal commas, marks for a missing value.

`1,234` and `1.234` each have two readings. The column decides between them if it can, then the
rest of the file; otherwise the user must.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from decimal import Decimal

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.table import Cell, Table
from jaxepi.series.cells.text import fold, tidy
from jaxepi.series.wording import listing, option, quoted

DECIMAL_MARKS = {"point": ".", "comma": ","}
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "x"}
_MISSING |= {"-", "--", "–", "—", ".", "..", "...", ":", "nd", "n.d.", "n/d", "\\n"}
# As in #DIV/0!, #WERT!, #NAME? and LibreOffice's Err:502.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d_][\w/ ]*[!?]|(err|error|fehler) ?:\d{3}")
_SHARES = {"%": ("per cent", 100), "‰": ("per thousand", 1000)}


def _grammar(decimal: str, thousands: str) -> re.Pattern[str]:
    # Groups of two before the last are the Indian style, 12,34,567.
    group = f"[{thousands} ']"
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:(?:{group}\d{{3}})*|(?:,\d\d)+){group}\d{{3}})"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_GRAMMARS = {".": _grammar(".", ","), ",": _grammar(",", ".")}


def _plain(cell: Cell) -> str:
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        # NFKC would turn a footnote's superscript into one more digit.
        text = re.sub("[\uff01-\uff5e]", lambda m: unicodedata.normalize("NFKC", m[0]), tidy(text))
        text = re.sub("[−–]", "-", text).replace("’", "'")
    return text.removeprefix("'")


def to_number(cell: Cell, mark: str = ".") -> float:
    """The cell's value with that decimal mark, or NaN if it is no such number."""
    if isinstance(cell, int | float | Decimal):
        return float(cell)
    text = _plain(cell)
    if not _GRAMMARS[mark].fullmatch(text):
        return np.nan
    return float(re.sub("[, ']" if mark == "." else "[. ']", "", text).replace(",", "."))


def _marks_allowed(cell: Cell) -> str:
    text = _plain(cell)
    return "".join(mark for mark, grammar in _GRAMMARS.items() if grammar.fullmatch(text))


def is_number(cell: Cell) -> bool:
    return isinstance(cell, int | float | Decimal) or bool(_marks_allowed(cell))


def is_spreadsheet_error(text: str) -> bool:
    return bool(_SPREADSHEET_ERROR.fullmatch(fold(text)))


def _split_share(cell: Cell) -> tuple[Cell, str]:
    """A cell such as 1.5% as its number and its sign; any other as it is, with no sign."""
    if isinstance(cell, str) and not cell.isdigit():
        text = _plain(cell)
        for sign in _SHARES:
            if text.count(sign) == 1 and is_number(bare := text.strip(sign).strip()):
                return bare, sign
    return cell, ""


def is_share(cell: Cell) -> bool:
    return bool(_split_share(cell)[1])


def is_missing(cell: Cell) -> bool:
    return isinstance(cell, str) and fold(cell) in _MISSING


def read_numbers(
    table: Table, column: int, whole: Table, decimal: str | None, missing: Sequence[str] = ()
) -> tuple[np.ndarray, list[Notice]]:
    """One column of `table`, which is a selection of the rows of `whole`."""
    table.refuse_unknown_class([column])
    cells, index = table.distinct(column)
    labels = table.type_of(column).labels
    if fold(labels.get(0, "")) == "none":  # elsewhere the word marks a missing value
        cells = [0.0 if cell == labels[0] else cell for cell in cells]
    notices: list[Notice] = []
    markers = {fold(marker) for marker in missing}
    split = [_split_share(cell) for cell in cells]
    split = [
        (cell, "") if sign and fold(str(cell)) in markers else (number, sign)
        for cell, (number, sign) in zip(cells, split, strict=True)
    ]
    bare = [number for number, _ in split]
    mark = DECIMAL_MARKS[decimal] if decimal else _decimal_mark(bare, column, whole, notices)
    values = np.array([to_number(cell, mark) for cell in bare], dtype=float)
    if markers:
        values[np.isin(values, [to_number(marker, mark) for marker in markers])] = np.nan
    errors = []
    for i in np.flatnonzero(~np.isfinite(values)):
        text = fold(str(cells[i]))
        if (
            text in _MISSING
            or text in markers
            or (np.isnan(values[i]) and _marked(bare[i], markers))
        ):
            values[i] = np.nan
            continue
        place = f"row {table.lines[np.argmax(index == i)]}"
        if is_spreadsheet_error(text):
            errors.append(f"{cells[i]} in {place}")
            continue
        cause = "is not a finite number"
        if is_number(bare[i]) and np.isnan(values[i]):
            cause = f"does not fit the decimal mark '{mark}' (decimal, --decimal)"
        raise InputError(
            f"{quoted(cells[i])} in {place} of column '{table.names[column]}' {cause}. Correct "
            f"it, or treat it as missing with {option('missing', str(cells[i])[:60])}."
        )
    if errors:
        message = f"Spreadsheet errors were read as missing: {listing(errors)}."
        notices.append(Notice("spreadsheet-error", message))
    if named := [code for code in labels if code != 0 and code in values]:
        listed = listing(f"{code:g} is {quoted(labels[code])}" for code in named)
        message = (
            f"Labelled numbers in '{table.names[column]}' were read as values: {listed}. If one is "
            f"a code for no value, give {option('missing', f'{named[0]:g}')}."
        )
        notices.append(Notice("labelled-values", message))
    notices += _about_shares(table, column, [sign for _, sign in split], values)
    return values[index], notices


def _about_shares(table: Table, column: int, signs: list[str], values: np.ndarray) -> list[Notice]:
    """Say the unit of distinct values with a sign such as %. Only 0 may go without it."""
    signed = [i for i, sign in enumerate(signs) if sign and not np.isnan(values[i])]
    if not signed:
        return []
    cells, index = table.distinct(column)
    name, first = table.names[column], max(signed, key=lambda i: values[i] != 0)
    for i in np.flatnonzero(abs(values) > 0):
        if signs[i] != signs[first]:
            lines = {j: table.lines[np.argmax(index == j)] for j in (first, i)}
            one, other = (f"{quoted(cells[j])} in row {line}" for j, line in lines.items())
            raise InputError(
                f"Column '{name}' mixes units: {one} and {other}. Write all its values in one."
            )
    unit, whole = _SHARES[signs[first]]
    message = (
        f"'{name}' is in {unit}: {quoted(cells[first])} was read as {values[first]:g}, not as "
        f"{values[first] / whole:g}."
    )
    return [Notice("per-cent", message)]


def _marked(cell: Cell, markers: set[str]) -> bool:
    """Whether a cell such as -99.0 is a marker such as -99."""
    return any(to_number(cell) == to_number(marker) for marker in markers)


def _marks_shown(cells: Iterable[Cell]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    texts = (cell for cell in cells if isinstance(cell, str) and not cell.isdigit())
    return {marks for marks in map(_marks_allowed, texts) if len(marks) == 1}


def _decimal_mark(cells: list[Cell], column: int, whole: Table, notices: list[Notice]) -> str:
    texts = [_plain(cell) for cell in cells if isinstance(cell, str) and not cell.isdigit()]
    shown = _marks_shown(texts)
    if len(shown) == 1:
        return shown.pop()
    doubtful = [t for t in texts if ("," in t or "." in t) and len(_marks_allowed(t)) == 2]
    if shown or not doubtful:
        return "."  # if both marks are shown, the cells that disagree are reported one by one
    cells = [_split_share(cell)[0] for cell in whole.distinct(column)[0]]
    if len(shown := _marks_shown(cells)) == 1:
        return shown.pop()

    example = doubtful[0]
    seen, other = (",", ".") if "," in example else (".", ",")
    others = (i for i in range(len(whole.names)) if i != column)
    shown = _marks_shown(cell for i in others for cell in whole.sample(i))
    # Values that run up through the hundreds with no fraction, and then gain a mark, are counts.
    bare = [abs(to_number(cell)) for cell in cells if re.fullmatch(r"-?\d+", str(cell))]
    grouped = 100 <= max(bare, default=0) < 1000
    alike = all(seen in text for text in doubtful)
    if alike and len(shown) == 1 and not (grouped and seen in shown):
        return shown.pop()
    settle = f"{option('decimal', 'point')} or {option('decimal', 'comma')}"
    plain_csv = seen == "." and whole.separator == ","
    if alike and not shown and (grouped or plain_csv):
        mark = other if grouped else "."
        message = (
            f"{quoted(example)} in column '{whole.names[column]}' was read as "
            f"{to_number(example, mark):g}. To state the decimal mark, give {settle}."
        )
        notices.append(Notice("guessed-decimal", message))
        return mark
    raise InputError(
        f"{quoted(example)} in column '{whole.names[column]}' could be "
        f"{to_number(example, '.'):g} or {to_number(example, ','):g}, and nothing in the file "
        f"decides it. State the decimal mark: {settle}."
    )
