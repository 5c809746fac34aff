"""A table as a matrix of codes into its distinct cells.

Long tables repeat a few dates, names and counts, so each distinct cell is stored and parsed once.
A cell is text, or a number or a date if its source says so; the empty cell has code 0.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, datetime
from decimal import Decimal
from itertools import batched, chain, count, repeat
from operator import ne

import numpy as np

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.series import limits
from jaxepi.series.cells.text import fold, tidy
from jaxepi.series.wording import quoted

type Cell = str | float | Decimal | date

# Small batches die young, which keeps the garbage collector from walking them again and again.
_BATCH_ROWS = 256
PADDING = " \t\r\n\0\xa0\x1a"


@dataclass(frozen=True)
class ColumnType:
    """What a typed file says of a column, beyond its cells."""

    days: float | None = None
    """Each date opens an interval of so many days."""
    months: int | None = None
    """Each date, or decimal year, opens an interval of so many months."""
    unit_days: float | None = None
    """The numbers are lengths of time, in this unit."""
    labels: Mapping[float, str] = field(default_factory=dict)
    """The names of some of the numbers."""
    unknown_class: str | None = None
    """The class of a column whose cells may mean something other than they show."""

    @property
    def is_time(self) -> bool:
        return bool(self.days or self.months or self.unit_days)


@dataclass(frozen=True)
class Table:
    codes: np.ndarray
    cells: list[Cell]
    lines: np.ndarray
    """The number that each row has in its source."""
    lengths: np.ndarray
    """How many fields each row had in its source."""
    names: tuple[str, ...] = ()
    form: str = ""
    separator: str | None = None
    warnings: tuple[Notice, ...] = ()
    types: Mapping[str, ColumnType] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.codes)

    def take(self, rows: np.ndarray | slice) -> "Table":
        return replace(
            self, codes=self.codes[rows], lines=self.lines[rows], lengths=self.lengths[rows]
        )

    def type_of(self, column: int) -> ColumnType:
        return self.types.get(self.names[column], ColumnType())

    def refuse_unknown_class(self, columns: Iterable[int]) -> None:
        for column in columns:
            if name := self.type_of(column).unknown_class:
                raise InputError(
                    f"Column '{self.names[column]}' has the R class {quoted(name)}, which jaxepi "
                    "cannot read. In R, convert it with as.Date(), format() or as.numeric(), and "
                    "save it again."
                )

    def row(self, row: int) -> list[Cell]:
        return [self.cells[code] for code in self.codes[row].tolist()]

    def text(self, row: int, column: int) -> str:
        return cell_text(self.cells[self.codes[row, column]])

    def distinct(self, column: int) -> tuple[list[Cell], np.ndarray]:
        """A column's distinct cells, and each row's index into them."""
        import pandas as pd

        index, codes = pd.factorize(self.codes[:, column])
        return [self.cells[code] for code in codes.tolist()], index

    def labels(self, column: int) -> tuple[list[str], np.ndarray]:
        """As `distinct`, for text in which letter case and padding make no difference."""
        cells, index = self.distinct(column)
        seen: dict[str, tuple[int, str]] = {}
        merged = [seen.setdefault(fold(t), (len(seen), t))[0] for t in map(cell_text, cells)]
        return [text for _, text in seen.values()], np.array(merged, dtype=np.intp)[index]

    def groups(self, columns: Iterable[int]) -> np.ndarray:
        """For each row, a number from 0 that it shares with the rows of the same labels."""
        group = np.zeros(len(self), np.int64)
        for column in columns:
            labels, index = self.labels(column)
            group = np.unique(group * len(labels) + index, return_inverse=True)[1]
        return group

    def sample(self, column: int, size: int = 200) -> list[Cell]:
        """Some of a column's filled cells, spread over its length."""
        codes = self.codes[:, column]
        filled = codes if codes.all() else codes[codes != 0]
        return [self.cells[code] for code in filled[:: len(filled) // size + 1].tolist()]

    def column(self, name: str, purpose: str) -> int:
        """The column of that name, whatever its letter case and padding."""
        found = [i for i, own in enumerate(self.names) if own == name]
        found = found or [i for i, own in enumerate(self.names) if fold(own) == fold(name)]
        # A header may be written as a comment.
        found = found or [
            i for i, own in enumerate(self.names) if fold(own).lstrip("# ") == fold(name)
        ]
        if not found:
            raise InputError(
                f"There is no column '{name}' (given as {purpose}). {suggest(name, self.names)}"
            )
        if any((self.codes[:, i] != self.codes[:, found[0]]).any() for i in found[1:]):
            places = " and ".join(str(i + 1) for i in found)
            raise InputError(f"Columns {places} are all named '{name}'. Rename all but one.")
        return found[0]


def cell_text(cell: object) -> str:
    if isinstance(cell, float):
        return f"{cell:.15g}"
    if isinstance(cell, datetime):
        return cell.isoformat().removesuffix("T00:00:00")
    return tidy(str(cell))


def table_from_rows(rows: Iterable[Sequence[Cell | None]]) -> Table:
    """The rows that hold anything, padded to one width, with no header yet."""
    code_of: defaultdict[Cell | None, int] = defaultdict(count(1).__next__, {"": 0, None: 0})
    coded = Rows()
    for batch in batched(rows, _BATCH_ROWS):
        codes = np.fromiter(map(code_of.__getitem__, chain.from_iterable(batch)), np.int32)
        coded.add(codes, np.fromiter(map(len, batch), np.int32))
    found = (cell for cell in code_of if cell is not None)
    cells = [cell.strip(PADDING) if isinstance(cell, str) else cell for cell in found]
    return coded.table(cells, np.arange(len(cells)))


class Rows:
    """Rows of any lengths, gathered in batches within the limits. A number stands for each cell."""

    def __init__(self) -> None:
        self._batches: list[tuple[np.ndarray, np.ndarray]] = []
        self._height, self._width = 0, 1

    def add(self, numbers: np.ndarray, lengths: np.ndarray) -> None:
        self._height += len(lengths)
        self._width = max(self._width, int(lengths.max()))
        limits.refuse_large_table(self._height, self._width)
        self._batches.append((numbers, lengths.astype(np.int32)))

    def table(self, cells: list[Cell], code_of: np.ndarray) -> Table:
        """`code_of` gives each number's place in `cells`, of which the first is empty."""
        filled = np.fromiter(map(ne, cells, repeat("")), bool, len(cells))
        code_of = np.where(filled[code_of], code_of, 0).astype(np.int32)
        # Stored by columns, since that is how a long table is searched.
        codes = np.zeros((self._height, self._width), np.int32, order="F")
        lengths, stop = np.zeros(self._height, np.int32), self._height
        while self._batches:
            numbers, own = self._batches.pop()
            rows, stop = slice(stop - len(own), stop), stop - len(own)
            lengths[rows] = own
            if own.min() == own.max():
                codes[rows, : own[0]] = code_of.take(numbers).reshape(len(own), own[0])
            else:
                codes[rows][np.arange(self._width) < own[:, None]] = code_of.take(numbers)
        table = Table(codes, cells, np.arange(1, self._height + 1, dtype=np.int32), lengths)
        used = codes.any(axis=1)
        return table if used.all() else table.take(used)
