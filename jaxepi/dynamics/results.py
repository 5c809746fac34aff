"""What the results of analyses share: they are sequences of records that print as a table."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Any

from jaxepi.errors import Notice

if TYPE_CHECKING:
    import pandas as pd


def _cell(value: Any) -> str:
    return f"{value:.10g}" if isinstance(value, float) else "" if value is None else str(value)


def format_table(rows: Sequence[dict[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    lines = [names, *([_cell(row.get(name)) for name in names] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


class Tabular:
    """A result with `rows` and `warnings`."""

    warnings: tuple[Notice, ...]

    def rows(self) -> list[dict[str, Any]]:
        """The result as a list of flat records."""
        raise NotImplementedError

    def summary(self) -> str:
        """The result in words and a table, without its warnings."""
        raise NotImplementedError

    def to_pandas(self) -> "pd.DataFrame":
        import pandas as pd

        return pd.DataFrame(self.rows())

    def __repr__(self) -> str:
        notes = [f"Warning ({notice.code}): {notice.message}" for notice in self.warnings]
        return "\n".join([self.summary(), *notes])


class Listing[T](Tabular):
    """A result that is a sequence of items, each with a `row`."""

    def __init__(self, items: Sequence[T], title: str, warnings: Sequence[Notice] = ()) -> None:
        self._items, self._title = tuple(items), title
        self.warnings = tuple(dict.fromkeys(warnings))

    def __len__(self) -> int:
        return len(self._items)

    def __iter__(self) -> Iterator[T]:
        return iter(self._items)

    def __getitem__(self, index: int) -> T:
        return self._items[index]

    def rows(self) -> list[dict[str, Any]]:
        return [item.row() for item in self._items]  # type: ignore[attr-defined]

    def summary(self) -> str:
        if not self._items:
            return f"{self._title}: none."
        return f"{self._title}:\n{format_table(self.rows())}"
