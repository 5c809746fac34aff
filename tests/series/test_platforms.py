"""Paths, encodings, spreadsheets and caches as other computers have them."""

import csv
import io
import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from jaxepi.cli.common import write_csv
from jaxepi.cli.main import run
from jaxepi.support.files import atomic_path


def test_output_under_the_home_folder(command, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    Path("a.csv").write_text("day,n\n1,5\n2,7\n")
    assert command("read", "a.csv", "--out=~/out").code == 0
    assert Path("home/out/a-series.csv").is_file() and not Path("~").exists()


def test_a_link_stays_and_its_file_is_replaced(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.write_text("old")
    real.chmod(0o640)
    link.symlink_to(real)
    with atomic_path(link) as scratch:
        scratch.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o640,
    )


@pytest.mark.parametrize("encoding", ["cp1252", "cp437", "ascii"])
def test_output_in_a_narrow_encoding(encoding, tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("day,ζ 東\n1,5\n2,-7\n", encoding="utf-8")
    streams = [io.TextIOWrapper(io.BytesIO(), encoding=encoding) for _ in range(2)]
    monkeypatch.setattr(sys, "stdout", streams[0])
    monkeypatch.setattr(sys, "stderr", streams[1])
    assert run(["read", str(tmp_path / "a.csv")]) == 0
    for stream in streams:
        assert re.search(r"zeta \\u6771|ζ 東", stream.buffer.getvalue().decode())


@pytest.mark.parametrize("separator", ",;\t")
def test_no_text_becomes_a_formula_however_a_row_is_split(separator, tmp_path):
    texts = ["=1", " @a", "a;=1", "a\t+1", "a\n-1", 'a;"=1"', "a; =1;=2", "\t=1", "a-b"]
    path = write_csv(pd.DataFrame({"n": 1, "x;=y": texts}), tmp_path / "a.csv")
    with path.open(newline="") as file:
        cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
    assert not [cell for cell in cells if cell.lstrip(' "').startswith(tuple("=+-@"))]
    assert "1,a-b" in path.read_text()


HEALS = """
import os, pathlib, jax, numpy
from jaxepi.cli.process import use_compilation_cache

use_compilation_cache()
jax.jit(jax.numpy.sin)(numpy.ones(3))
(entry,) = pathlib.Path(os.environ["JAXEPI_CACHE"]).glob("compiled/*-cache")
for size in (entry.stat().st_size // 2, 0, 0):
    os.truncate(entry, size)
    jax.clear_caches()
    jax.jit(jax.numpy.sin)(numpy.ones(3))
    assert entry.stat().st_size > size
"""


def test_a_truncated_entry_of_the_compilation_cache_heals(tmp_path):
    variables = {k: v for k, v in os.environ.items() if not k.startswith("JAX_")}
    variables["JAXEPI_CACHE"] = str(tmp_path)
    ran = subprocess.run([sys.executable, "-c", HEALS], env=variables, capture_output=True)
    assert (ran.returncode, ran.stderr) == (0, b"")
