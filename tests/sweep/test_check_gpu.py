"""The command for a GPU's owner. Here a CPU stands in for the GPU."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.cli.check_gpu import WORKS

SMALL = ("check-gpu", "--device", "cpu:0", "--only", "stability", "--scale", "1e-5", "--json")


def test_a_device_that_agrees_is_timed(command):
    outcome = command(*SMALL)
    (row,) = outcome.json["works"]
    assert (outcome.code, outcome.json["agrees"], row["points"]) == (0, True, 100)
    assert row["speed_up"] == row["cpu_seconds"] / row["device_seconds"]


@pytest.mark.slow
@pytest.mark.parametrize("work", ["samples", "damping", "gradient", "outbreak-of"])
def test_a_work_has_a_value_at_every_point(command, work):
    found = command("check-gpu", "--device", "cpu", "--only", work, "--scale", "2e-3", "--json")
    assert found.json["agrees"]
    assert found.json["works"][0]["points"] == pytest.approx(2e-3 * WORKS[work].points, rel=0.15)


def test_one_wrong_verdict_fails_the_check(command, monkeypatch):
    sweep_model = je.sweep_model

    def faulty(*arguments, device, **options):
        found = sweep_model(*arguments, device=device, **options)
        found["stable"][3, 4] ^= device != "cpu"
        return found

    monkeypatch.setattr(je, "sweep_model", faulty)
    outcome = command(*SMALL)
    assert outcome.code == 1 and "1 of 100 points failed or differ" in outcome.err
    assert json.loads(outcome.out)["agrees"] is False


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
@pytest.mark.parametrize(
    ("words", "remedy"),
    [([], "jaxepi[cuda]"), (["--only", "cycles"], "cycle"), (["--scale", "nan"], "above 0")],
)
def test_bad_input_exits_with_2(command, words, remedy):
    outcome = command("check-gpu", *words)
    assert outcome.code == 2 and remedy in outcome.err


def test_plain_vmap_is_timed_and_the_table_is_written(command, monkeypatch):
    words = ("--device", "cpu", "--only", "outbreak", "--scale", "2e-4", "--out", "sent", "--json")
    found = command("check-gpu", *words).json
    (row,), (table,) = found["works"], pd.read_csv(*found["files"]).to_dict("records")
    assert found["agrees"] and found["files"] == [str(Path("sent/check-gpu.csv"))]
    assert row["speed_up_over_vmap"] == row["vmap_seconds"] / row["device_seconds"]
    assert {name: table[name] for name in row} == pytest.approx(row)
    assert (table["device"], table["jax"]) == ("cpu", jax.__version__)

    wrong = WORKS["outbreak"]._replace(plain=lambda: lambda **_: {"final_size": 0.5})
    monkeypatch.setitem(WORKS, "outbreak", wrong)
    assert command("check-gpu", *words).code == 1


def test_a_card_is_checked_without_the_libraries_for_fits_files_and_pictures(tmp_path):
    """A GPU's machine may have the usual scientific stack and little else."""
    heavy = ["arviz_base", "arviz_stats", "numpyro", "optax", "h5py", "zarr", "numcodecs", "pooch"]
    heavy += ["matplotlib", "jinja2", "openpyxl", "python_calamine", "rdata", "distributed"]
    script = f"import sys; sys.modules.update(dict.fromkeys({heavy}))\n"
    script += "from jaxepi.cli.main import app; app()"
    words = ["check-gpu", "--device", "cpu", "--only", "outbreak", "--scale", "2e-4", "--json"]
    ran = subprocess.run([sys.executable, "-c", script, *words], cwd=tmp_path, capture_output=True)
    assert ran.returncode == 0 and json.loads(ran.stdout)["agrees"], ran.stderr
