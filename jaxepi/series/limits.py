"""How large an input may be. Each limit is far above real use, and is checked before the work."""

from jaxepi.errors import InputError

MAX_FILE_BYTES = 1_000_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
MAX_ROWS = 10_000_000
MAX_CELLS = 200_000_000
MAX_INTERVALS = 1_000_000


def refuse_above(limit: int, amount: float, unit: str, subject: str) -> None:
    if amount > limit:
        raise InputError(
            f"{subject} has {amount:,.0f} {unit} or more, and the limit is {limit:,}. "
            "Keep only the part that you need."
        )


def refuse_large_table(rows: int, columns: float) -> None:
    refuse_above(MAX_ROWS, rows, "rows", "The table")
    refuse_above(MAX_CELLS, rows * columns, "cells", "The table")
