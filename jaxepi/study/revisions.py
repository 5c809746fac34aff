"""One region's completeness, learnt from the revisions of all the regions of its table."""

from contextlib import suppress
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError
from jaxepi.series.cells.text import fold
from jaxepi.series.completeness import Completeness, learn_completeness
from jaxepi.series.series import Series

# Each region asks in turn, and the table is read once for all.
_LEARNT: dict[tuple, dict[str, Completeness]] = {}
_REMEMBERED = 16


def _of_all(path: Path, options: dict[str, Any], column: str) -> dict[str, Completeness]:
    from jaxepi.series.read import column_values, read_series

    by_step: dict[int, dict[str, Series]] = {}
    for value in column_values(path, column, **options):
        with suppress(InputError):  # A region that cannot be read says so in its own fit.
            series = read_series(path, **options | {"where": options["where"] | {column: value}})
            by_step.setdefault(round(series.step_days), {})[fold(value)] = series
    return {k: v for alike in by_step.values() for k, v in learn_completeness(alike).items()}


def among_regions(
    path: Path, options: dict[str, Any], column: str, value: str
) -> Completeness | None:
    """`options` are those of `read_series` for the region that has this `value` in `column`."""
    others = {k: v for k, v in options["where"].items() if fold(k) != fold(column)}
    options, stat = options | {"where": others}, path.stat()
    key = path.resolve(), stat.st_mtime_ns, stat.st_size, repr(options), fold(column)
    if (found := _LEARNT.get(key)) is None:
        if len(_LEARNT) >= _REMEMBERED:
            _LEARNT.clear()
        found = _LEARNT[key] = _of_all(path, options, column)
    numbered = {name.lstrip("0"): own for name, own in found.items()}  # 6 names the code 06
    return found.get(fold(value), numbered.get(fold(value)))
