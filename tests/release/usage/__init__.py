"""Small programs against the public API and the commands, as a user of a release wrote them.

Each runs in a copy of the fixtures, is given a function that runs a command, and returns what it
got. A program is never edited once a release has recorded it: add another.
"""

import contextlib
import io
import json
from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import xarray as xr

# Oldest first.
RELEASES = ("8208b3d", "1bd84db")
FIXTURES = Path(__file__).parents[1] / "fixtures"


class Usage(NamedTuple):
    function: Callable
    releases: tuple[str, ...]
    slow: bool  # Left to `make pins`.


PROGRAMS = {}


def since(release, broken_in=None, slow=False):
    """With no release, it is for the next to record."""
    first = RELEASES.index(release) if release else len(RELEASES)
    releases = tuple(x for x in RELEASES[first:] if x != broken_in)

    def register(function):
        PROGRAMS[function.__name__] = Usage(function, releases, slow)
        return function

    return register


def run_command(line):
    """The JSON object that a command prints."""
    from jaxepi.cli.main import run

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        code = run([*line.split(), "--json"])
    assert code == 0, printed.getvalue()
    return json.loads(printed.getvalue())


def with_files(result):
    """A command's result, with what is in each file in place of the list of them."""

    def content(path):
        if path.suffix == ".nc":
            tree = xr.load_datatree(path, engine="h5netcdf")
            return tree if tree.children else tree.to_dataset()
        return pd.read_csv(path) if path.suffix == ".csv" else path.exists()

    return result | {"files": {Path(name).name: content(Path(name)) for name in result["files"]}}


from usage import commands, dynamics, fitting, stored  # noqa: E402, F401
