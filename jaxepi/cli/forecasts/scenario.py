"""The options that describe a scenario, and its files."""

import itertools
import re
from collections.abc import Sequence
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from jaxepi.cli.common import assignments, out_file, write_csv
from jaxepi.errors import InputError
from jaxepi.support.files import atomic_path

if TYPE_CHECKING:
    from jaxepi.inference.questions.predictive import BySeries
    from jaxepi.inference.questions.scenario import Moves

Since = Annotated[str | None, typer.Option(metavar="DATE", help="The first day of the change.")]
Until = Annotated[
    str | None, typer.Option(metavar="DATE", help="The first day on which it no longer holds.")
]
Move = Annotated[
    list[str] | None,
    typer.Option(metavar="DATE=DATE|±DAYS", help="Move a policy's date; or NAME=-7, or all=-7."),
]


def moves(items: list[str] | None) -> "Moves":
    from jaxepi.study.values import number

    def moved(which: str, to: str) -> str | timedelta:
        if to[0] not in "+-−":
            return to
        if abs(days := number(to, f"--move {which}")) > 36_525:
            raise InputError(f"--move {which}={to} is over 100 years. Give fewer days.")
        return timedelta(days=days)

    given = assignments(items, "--move", "DATE=DATE or DATE=±DAYS", str.strip)
    return {which: moved(which, to) for which, to in given.items()}


def flags(**given: Sequence[str] | str | float | None) -> list[str]:
    """As they would be typed, in one order."""
    lists = {k: sorted(v) if isinstance(v, list) else [v] for k, v in given.items() if v}
    return [
        f"--{name} {value:g}" if isinstance(value, float) else f"--{name} {value}"
        for name, values in lists.items()
        for value in values
    ]


def place_for(out: Path, name: str, kind: str, scenario: list[str], plain: bool = False) -> Path:
    """The text file that says which scenario the files of its name hold.

    The name is one that no other scenario has. With `plain`, the first scenario's has no words.
    """
    words = re.sub(r"--multiply (\S+?)=", r"\1-times-", " ".join(scenario))
    words = re.sub(r"[ =]", "-", re.sub(r"--(change )?", "", words).replace("=-", "-minus-"))
    numbered = ([words, str(number)] for number in itertools.count(2))
    for ending in itertools.chain([[]] * plain, [[words]], numbered):
        note = out_file(out, name, kind, *ending, suffix=".txt")
        if not note.exists() and not note.with_suffix(".csv").exists():
            break
        if note.exists() and note.read_text("utf-8", "replace").splitlines() == scenario:
            break
    return note


def write_note(note: Path, scenario: list[str]) -> Path:
    with atomic_path(note) as scratch:
        scratch.write_text("".join(f"{line}\n" for line in scenario), "utf-8")
    return note


def write_differences(result: "BySeries", path: Path) -> list[Path]:
    """The table, and a picture with a row for each series."""
    from jaxepi.plot import scenarios, style

    table = result.to_pandas()
    files, series = [write_csv(table, path)], list(table["series"].unique())
    if series:
        panels = style.canvas(len(series), 2, size=(11, 0.8 + 3 * len(series)))
        for name, left, right in zip(series, panels[::2], panels[1::2], strict=True):
            scenarios.differences(result, name, side_by_side=True, ax=left)
            scenarios.differences(result, name, ax=right)
        files.append(style.save(panels[0], path.with_suffix(".png")))
    return files
