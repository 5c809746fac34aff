"""What the commands share: options, and output as a table or as one JSON object."""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import numpy as np
import typer

from jaxepi.errors import InputError, Notice
from jaxepi.support import progress
from jaxepi.support.files import user_path
from jaxepi.support.tables import write_csv as write_csv

if TYPE_CHECKING:
    from jaxepi.study.study import Study

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="The study file (TOML).")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object, and nothing else.")]
Set = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="NAME=VALUE", help="Fix a parameter, or change model.KEY."),
]
Out = Annotated[Path, typer.Option("--out", metavar="FOLDER", help="Where files are written.")]
Device = Annotated[str | None, typer.Option(help="cpu or gpu.")]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Spread the work over a Dask cluster.")
]
OUT = Path("jaxepi-out")

type Spelling = Callable[[str], str]


def assignments(
    items: Iterable[str] | None, flag: str, form: str = "NAME=VALUE", spell: Spelling | None = None
) -> dict[str, str]:
    """Repeated NAME=VALUE options as a dict. Without `spell`, names are the built-in ones."""
    from jaxepi.study.values import canonical

    found, spell = {}, spell or canonical
    for item in items or ():
        name, equals, value = item.partition("=")
        if not (equals and name.strip() and value.strip()):
            raise InputError(f"{flag} {item} is not of the form {form}.")
        if spell(name) in found:
            raise InputError(f"{flag} names {spell(name)} twice. Give it once.")
        found[spell(name)] = value.strip()
    return found


def numbers(
    items: Iterable[str] | None, flag: str, spell: Spelling | None = None
) -> dict[str, float]:
    """Repeated NAME=NUMBER options."""
    from jaxepi.study.values import number

    return {k: number(v, f"{flag} {k}") for k, v in assignments(items, flag, spell=spell).items()}


def ranges(
    items: Iterable[str] | None, flag: str, spell: Spelling | None = None
) -> dict[str, tuple[float, float]]:
    """Repeated NAME=LO:HI options."""
    from jaxepi.study.values import number

    found = {}
    for name, span in assignments(items, flag, "NAME=LO:HI", spell).items():
        if len(ends := span.split(":")) != 2:
            raise InputError(f"{flag} {name}={span} is not of the form NAME=LO:HI.")
        found[name] = (number(ends[0], f"{flag} {name}"), number(ends[1], f"{flag} {name}"))
    return found


def grids(
    items: Iterable[str] | None, flag: str, spell: Spelling | None = None
) -> dict[str, np.ndarray]:
    """Repeated NAME=LO:HI:N[:log] options, ends included."""
    from jaxepi.study.values import number

    found = {}
    for name, span in assignments(items, flag, "NAME=LO:HI:N[:log]", spell).items():
        parts, place = span.lower().split(":"), f"{flag} {name}={span}"
        if len(parts) < 3 or parts[3:] not in ([], ["log"]):
            raise InputError(f"{place} is not of the form NAME=LO:HI:N or NAME=LO:HI:N:log.")
        low, high, count = (number(part, place) for part in parts[:3])
        if count % 1 or not 1 <= count <= 1e8:
            raise InputError(f"{place}: N must be a whole number from 1 to 100,000,000.")
        if not (low < high or (low == high and count == 1)):
            raise InputError(f"{place}: LO must be below HI. Swap them.")
        if parts[3:] and low <= 0:
            raise InputError(f"{place}: a log axis must start above 0. Raise LO, or drop :log.")
        found[name] = (np.geomspace if parts[3:] else np.linspace)(low, high, int(count))
    return found


def open_study(path: Path, settings: Iterable[str] | None) -> "Study":
    from jaxepi.study.study import load_study

    return load_study(path, assignments(settings, "--set", spell=str.strip))


def _file_word(name: str) -> str:
    return re.sub(r"[^\w-]+", "_", name)[:60]


def file_words(names: Sequence[str]) -> list[str]:
    """A word of a file's name for each. They are numbered if some system would merge any two."""
    if len({_file_word(name).casefold() for name in names}) == len(names):
        return list(names)
    return [f"{number:02}-{name}" for number, name in enumerate(names, 1)]


def out_file(out: Path, *words: str, suffix: str) -> Path:
    """A file under `out` named after the words, which cannot lead out of it."""
    out = user_path(out)
    try:
        out.resolve().mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the folder {out}: {error.strerror}. Change --out.") from None
    return out / ("-".join(map(_file_word, words)) + suffix)


def plain(value: object) -> object:
    """The value in JSON's types: null for NaN and infinity, [real, imaginary] for complex."""
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, complex):
        return [plain(value.real), plain(value.imag)]
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if hasattr(value, "tolist"):
        return plain(value.tolist())
    return value if value is None or isinstance(value, bool | int | str) else str(value)


def say(text: str, err: bool = False) -> None:
    with progress.hidden():
        typer.echo(text, err=err)


def emit(
    result: Mapping[str, object],
    as_json: bool,
    *,
    show: Sequence[object] = (),
    warnings: Iterable[Notice] = (),
    files: Sequence[Path] = (),
) -> None:
    """Print `result` as JSON, or else the items of `show`. Warnings always go to stderr too."""
    notices = list(dict.fromkeys(warnings))
    if as_json:
        extras = {"warnings": [notice._asdict() for notice in notices], "files": files}
        say(json.dumps(plain({**result, **extras})))
    else:
        for item in show:
            say(str(item))
    for notice in notices:
        say(str(notice), err=True)
    for path in files:
        say(f"Wrote {path}", err=as_json)
