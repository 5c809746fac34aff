from pathlib import Path

import jax
import pytest
import xarray as xr

import jaxepi as je

GRID = ("--over", "zeta=0:4346.349206349206:2", "--over", "epsilon=1e-4:1:5:log")


@pytest.fixture
def run_map(command):
    Path("measles.toml").write_text('[model]\npreset = "dm09"\n')
    return lambda *words: command("map", "measles.toml", *words)


def test_the_map_is_counted_saved_and_drawn(run_map):
    result = run_map(*GRID, "--json", "--device", "cpu").json
    assert (result["points"], result["unstable"], result["failed"]) == (10, 2, 0)
    saved, picture = map(Path, result["files"])
    assert xr.load_dataset(saved)["unstable"][1].values.tolist() == [0, 1, 1, 0, 0]
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_a_store_is_reused_by_its_own_study_alone(run_map):
    assert run_map(*GRID, "--store", "s.zarr").code == 0
    again = run_map(*GRID, "--store", "s.zarr", "--json")
    assert again.json["unstable"] == je.load_sweep("s.zarr")["unstable"].sum() == 2
    assert "10 of 10 points are stored" in again.err
    other = run_map(*GRID, "--store", "s.zarr", "--set", "k=0.5")
    assert other.code == 2 and "k is 1.0 there, and 0.5 here" in other.err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ((), "--over"),
        (("--over", "zeta=1:2"), "NAME=LO:HI:N"),
        (("--over", "zetta=1:2:3"), "Did you mean 'zeta'"),
        (("--over", "epsilon=-1:2:3"), "out of range"),
        ((*GRID, "--measure", "chaos"), "Unknown measure"),
        ((*GRID, "--scheduler", "nowhere"), "not the address"),
    ],
)
def test_bad_input_exits_with_2(run_map, words, message):
    outcome = run_map(*words)
    assert outcome.code == 2 and message in outcome.err


@pytest.mark.skipif(jax.default_backend() == "gpu", reason="there is a GPU")
def test_an_absent_gpu_is_named_with_the_remedy(run_map):
    outcome = run_map(*GRID, "--device", "gpu")
    assert outcome.code == 2 and "jaxepi[cuda]" in outcome.err
