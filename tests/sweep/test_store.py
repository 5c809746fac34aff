"""Stores: resuming after a kill, Ctrl-C or a full disk, and refusing another sweep's."""

import errno
import json
import os
import pickle
import runpy
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr
from numcodecs import Zstd

import jaxepi as je
from jaxepi.sweep.engine import FailedPoints
from jaxepi.sweep.store import ZarrStore
from jaxepi.sweep.store_damage import _is_whole

SCRIPT = """
import itertools, resource, signal, sys, time
import jax, numpy as np
import jaxepi as je
from jaxepi.sweep.store import ZarrStore

def logistic(p):
    x = jax.lax.fori_loop(0, 300_000, lambda _, x: p["r"] * x * (1 - x), 0.3)
    return {"x": x, "later": jax.numpy.sin(x + np.arange(40) * p["r"])}

def sweep(store):
    return je.sweep_parameters(logistic, {}, r=np.linspace(3, 4, 1024), store=store)

def write_or_wait(*arguments, write=ZarrStore.write, written=itertools.count()):
    if next(written) == 48:  # However late the signal comes, the sweep must be unfinished.
        time.sleep(300)
    write(*arguments)

if __name__ == "__main__":
    ZarrStore.write = write_or_wait
    # A test run in the background would otherwise hand on its deafness to Ctrl-C.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    if sys.argv[2:]:
        resource.setrlimit(resource.RLIMIT_FSIZE, (int(sys.argv[2]),) * 2)
    sweep(sys.argv[1])
"""


def ratio(p):
    return {"ratio": p["scale"] * jnp.sqrt(p["x"]) / p["y"], "large": p["x"] > p["y"]}


@pytest.fixture(scope="module")
def slow(tmp_path_factory):
    """A script that sweeps, the same sweep as a function, and its unbroken result."""
    script = tmp_path_factory.mktemp("script") / "slow.py"
    script.write_text(SCRIPT)
    sweep = runpy.run_path(str(script))["sweep"]
    return script, sweep, sweep(None)


def stored_blocks(store):
    return {
        path: path.stat().st_mtime_ns
        for path in store.glob("failed/c/*")
        if path.stem.isdigit() and not path.suffix
    }


def test_a_store_holds_what_memory_does(tmp_path):
    grid = {"samples": {"x": np.linspace(-1, 5, 30), "scale": np.arange(30)}, "y": np.arange(1, 8)}
    with pytest.warns(FailedPoints):
        held = je.sweep_parameters(ratio, {}, **grid)
        je.sweep_parameters(ratio, {}, store=tmp_path / "s.zarr", **grid)
    xr.testing.assert_identical(je.load_sweep(tmp_path / "s.zarr").load(), held)


@pytest.mark.parametrize("blow", [signal.SIGKILL, signal.SIGINT], ids=["kill", "ctrl-c"])
def test_a_stopped_sweep_resumes_to_the_same_result(slow, blow, tmp_path, capsys):
    (script, sweep, unbroken), store = slow, tmp_path / "s.zarr"
    with subprocess.Popen([sys.executable, script, store], stderr=subprocess.DEVNULL) as process:
        while len(stored_blocks(store)) < 3 and process.poll() is None:
            time.sleep(0.005)
        with pytest.raises(je.InputError, match="Another sweep is writing"):
            sweep(store)
        process.send_signal(blow)
    before = stored_blocks(store)
    assert 3 <= len(before) < 64
    with pytest.raises(je.InputError, match="unfinished"):
        je.load_sweep(store)
    assert xr.open_zarr(store, consolidated=False)["failed"].sum() == 1024 - 16 * len(before)
    (store / "x/c/63.0a1b.partial").write_bytes(b"as Zarr leaves it")
    xr.testing.assert_identical(sweep(store).load(), unbroken)
    assert not [*store.rglob("*.partial")]
    assert before.items() <= stored_blocks(store).items()
    assert "Resuming" in capsys.readouterr().err


def test_a_disk_that_refuses_the_first_file_leaves_no_store(slow, tmp_path):
    run = subprocess.run(
        [sys.executable, slow[0], tmp_path / "s.zarr", "1500"], capture_output=True, text=True
    )
    assert "File too large" in run.stderr
    assert not list(tmp_path.iterdir())


def test_a_disk_that_fills_within_a_block_leaves_a_store_that_resumes(slow, tmp_path, monkeypatch):
    (_, sweep, unbroken), store, write = slow, tmp_path / "s.zarr", ZarrStore.write

    class Full:
        def __setitem__(self, block, values):
            raise OSError(errno.ENOSPC, "No space left on device")

    def fill(self, block, results):
        if len(stored_blocks(store)) == 5:
            self.arrays["x"] = Full()
        write(self, block, results)

    with monkeypatch.context() as patch:
        patch.setattr(ZarrStore, "write", fill)
        with pytest.raises(OSError, match="No space"):
            sweep(store)
    assert len(stored_blocks(store)) == 5
    with pytest.raises(je.InputError, match="unfinished"):
        je.load_sweep(store)
    xr.testing.assert_identical(sweep(store).load(), unbroken)


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"params": {"scale": 3}}, "scale is 2.0 there, and 3.0 here"),
        ({"axes": {"x": [1, 2.5, 3], "y": [1]}}, "x takes 3 values from 1 to 3"),
        ({"axes": {"y": [1], "x": [1, 2, 3]}}, "it sweeps x, y, not y, x"),
        ({"function": lambda p: ratio(p)["ratio"]}, "it holds failed, large, ratio"),
        ({"function": lambda p: ratio(p | {"y": p["y"] + 1e-9})}, "another model or function"),
    ],
)
def test_the_store_of_another_sweep_is_refused_with_the_reason(changes, reason, tmp_path):
    call = {"function": ratio, "params": {"scale": 2}, "axes": {"x": [1, 2, 3], "y": [1]}}
    first = je.sweep_parameters(**call, store=tmp_path).load()
    with pytest.raises(je.InputError, match=reason):
        je.sweep_parameters(**call | changes, store=tmp_path)
    xr.testing.assert_identical(je.load_sweep(tmp_path).load(), first)


def test_other_folders_and_later_formats_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(je.InputError, match="not a sweep"):
        je.sweep_parameters(ratio, {"scale": 1}, x=[1], y=[1], store=tmp_path)
    assert [path.name for path in tmp_path.iterdir()] == ["notes.txt"]
    with pytest.raises(je.InputError, match="does not exist"):
        je.load_sweep(tmp_path / "absent")
    attributes = {"complete": 1, "jaxepi_sweep": json.dumps({"format": 2})}
    (tmp_path / "zarr.json").write_text(json.dumps({"attributes": attributes}))
    with pytest.raises(je.InputError, match="Upgrade"):
        je.load_sweep(tmp_path)


SMALL = {"function": ratio, "params": {"scale": 2}, "x": [1, 4], "y": [1]}


def test_a_store_under_the_home_folder_or_behind_a_link(tmp_path, monkeypatch):
    for name in ("home", "here", "empty"):
        (tmp_path / name).mkdir()
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path / "here")
    Path("link").symlink_to(tmp_path / "empty")
    Path("dangling").symlink_to(tmp_path / "new" / "s.zarr")
    for given, real in {"~/a/s": "home/a/s", "link": "empty", "dangling": "new/s.zarr"}.items():
        je.sweep_parameters(**SMALL, store=given)
        for path in (given, tmp_path / real):
            assert je.load_sweep(path)["ratio"].values.ravel().tolist() == [2, 4]
    assert [path.is_symlink() for path in Path().iterdir()] == [True, True]


def test_an_empty_folder_is_taken_where_renaming_replaces_nothing(tmp_path, monkeypatch):
    def as_on_windows(source, target, move=os.rename):
        if Path(target).is_dir():
            raise PermissionError(errno.EACCES, "Access is denied")
        move(source, target)

    monkeypatch.setattr(os, "rename", as_on_windows)
    monkeypatch.setattr(os, "replace", as_on_windows)
    assert je.sweep_parameters(**SMALL, store=tmp_path)["ratio"].sum() == 6


def test_names_that_some_file_systems_would_merge_stay_apart(tmp_path):
    def clashing(p):
        return {
            "R0": p["K"] * p["k"],
            "r0": p["K"] - p["S"] * p["s"],
            "Failed": 7,
            "aux": 1,
            "a:b": 2,
        }

    grid = {"K": [1, 2], "k": [3, 5, 7], "samples": {"S": [1, 2], "s": [3, 4]}}
    held = je.sweep_parameters(clashing, {}, **grid)
    for _ in ("written", "resumed"):
        stored = je.sweep_parameters(clashing, {}, store=tmp_path, **grid)
        xr.testing.assert_identical(stored.load(), held)
    names = [path.name.casefold() for path in tmp_path.iterdir()]
    assert len(set(names)) == len(names) and not {"aux", "a:b"} & set(names)


@pytest.mark.parametrize("through_python", [False, True])
def test_a_changed_constant_is_another_sweep(through_python, tmp_path):
    ceiling = [50.0]

    def capped(p):
        if not through_python:
            return jnp.minimum(p["x"], ceiling[0])
        shape = jax.ShapeDtypeStruct((), float)
        return jax.pure_callback(
            lambda x: np.minimum(x, ceiling[0]), shape, p["x"], vmap_method="expand_dims"
        )

    for _ in ("written", "resumed"):
        assert je.sweep_parameters(capped, {}, x=np.arange(52), store=tmp_path)["value"][-1] == 50
    ceiling[0] = 60.0
    with pytest.raises(je.InputError, match="different sweep"):
        je.sweep_parameters(capped, {}, x=np.arange(52), store=tmp_path)


def test_a_store_of_the_first_release_resumes_if_its_values_agree(tmp_path):
    je.sweep_parameters(**SMALL, store=tmp_path)
    about = json.loads((tmp_path / "zarr.json").read_text())
    record = json.loads(about["attributes"]["jaxepi_sweep"]) | {"function": "another program"}
    del record["folders"], record["revision"]
    about["attributes"]["jaxepi_sweep"] = json.dumps(record)
    (tmp_path / "zarr.json").write_text(json.dumps(about))
    with pytest.raises(je.InputError, match="its values of ratio"):
        je.sweep_parameters(
            **SMALL
            | {"function": lambda p: ratio(p | {"y": p["y"] + 1e-4}) | {"large": p["x"] > 1}},
            store=tmp_path,
        )
    assert je.sweep_parameters(**SMALL, store=tmp_path)["ratio"].sum() == 6


HARMS = {
    "lost": Path.unlink,
    "empty": lambda path: path.write_bytes(b""),
    "cut": lambda path: path.write_bytes(path.read_bytes()[:-1]),
    "halved": lambda path: path.write_bytes(path.read_bytes()[: path.stat().st_size // 2]),
    "zeros": lambda path: path.write_bytes(bytes(path.stat().st_size)),
}


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("name", ["ratio", "large", "failed"])
def test_a_damaged_chunk_is_refused_and_the_same_sweep_mends_it(name, harm, tmp_path):
    right = je.sweep_parameters(**SMALL, store=tmp_path).load()
    HARMS[harm](tmp_path / name / "c/0/0")
    with pytest.raises(je.InputError, match=f"damaged: {name}.c.0.0 .*run the same sweep"):
        je.load_sweep(tmp_path)
    xr.testing.assert_identical(je.sweep_parameters(**SMALL, store=tmp_path).load(), right)


@pytest.mark.parametrize("harm", HARMS)
@pytest.mark.parametrize("file", ["x/c/0", "x/zarr.json", "ratio/zarr.json"])
def test_a_damaged_axis_or_description_is_refused(file, harm, tmp_path):
    je.sweep_parameters(**SMALL, store=tmp_path)
    HARMS[harm](tmp_path / file)
    for use in (je.load_sweep, lambda store: je.sweep_parameters(**SMALL, store=store)):
        with pytest.raises(je.InputError, match=r"damaged.*delete it"):
            use(tmp_path)


def test_a_changed_byte_is_refused_when_it_is_read(tmp_path):
    right = je.sweep_parameters(**SMALL, store=tmp_path).load()
    content = bytearray((chunk := tmp_path / "ratio/c/0/0").read_bytes())
    content[-5] ^= 1
    chunk.write_bytes(content)
    opened = pickle.loads(pickle.dumps(je.load_sweep(tmp_path)))
    xr.testing.assert_identical(opened["large"], right["large"])
    with pytest.raises(je.InputError, match="damaged: ratio/c/0/0"):
        opened.load()
    xr.testing.assert_identical(je.sweep_parameters(**SMALL, store=tmp_path).load(), right)


@pytest.mark.parametrize("size", [1, 300, 70_000, 3_000_000])
@pytest.mark.parametrize("values", [1, 2, 256])
def test_a_chunk_of_any_size_is_whole_only_at_its_own_length(size, values, tmp_path):
    content = np.random.default_rng(0).integers(values, size=size, dtype=np.uint8)
    whole, chunk = Zstd(1, checksum=True).encode(content), tmp_path / "chunk"
    for length in (len(whole), len(whole) - 4, len(whole) // 2, 6, len(whole) + 1):
        chunk.write_bytes((whole + b"x")[:length])
        assert _is_whole(chunk) == (length == len(whole))
