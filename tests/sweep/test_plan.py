"""How a sweep is cut up for GPUs, which are described here and need not exist."""

from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.sweep import kernel
from jaxepi.sweep.devices import Hardware
from jaxepi.sweep.grid import Grid, block_points

GB = 2**30


@pytest.mark.parametrize("gpus", [1, 3, 8])
@pytest.mark.parametrize("shape", [(100, 100), (1000, 1000), (333, 77, 41), (10_000, 10_000)])
def test_every_gpu_is_busy_with_little_padding(gpus, shape):
    hardware = Hardware("gpu", gpus, 16 * GB)
    grid = Grid.of(None, {f"x{at}": np.arange(size) for at, size in enumerate(shape)})
    sizes = [block_points(block) for block in grid.blocks(grid.block_shape(24))]
    batches = list(hardware.batches(sizes, 24))
    assert [at for batch in batches for at in range(len(sizes))[batch]] == [*range(len(sizes))]
    computed = 0
    for points in (sum(sizes[batch]) for batch in batches):
        call = gpus * hardware.wide_tile(points, 24, np.inf, loops=False).points
        computed += call * -(-points // call)
    assert computed <= 1.13 * grid.points
    assert len(batches) <= 1 + 2 * grid.points / (gpus * 2**18)


def test_a_tile_fits_the_fullest_gpu():
    def gpu(used):
        memory = {"bytes_limit": 8 * GB, "bytes_in_use": used}
        return SimpleNamespace(platform="gpu", memory_stats=lambda: memory)

    hardware = Hardware.of([gpu(0), gpu(7 * GB)])
    assert hardware == ("gpu", 2, GB)
    taken = hardware.wide_tile(10**6, 80_000, np.inf, loops=True).points * 80_000
    assert GB / 4 < taken < GB / 2  # Two calls run at once.


@pytest.fixture
def calls(monkeypatch):
    """The tiles of every call. One of over `calls.limit` points runs out of memory."""
    made, compiled = SimpleNamespace(tiles=[], limit=np.inf), kernel.Kernel._compiled

    def spying(self, devices, shape):
        program = compiled(self, devices, shape)

        def call(*arguments):
            made.tiles.append(shape)
            if shape.points > made.limit:
                raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
            return program(*arguments)

        call.memory_analysis = program.memory_analysis
        return call

    monkeypatch.setattr(kernel.Kernel, "_compiled", spying)
    return made


def describe(monkeypatch, memory=16 * GB):
    monkeypatch.setattr(Hardware, "of", lambda devices: Hardware("gpu", len(devices), memory))


def test_a_store_is_filled_in_one_call_and_resumed_on_a_cpu(calls, monkeypatch, tmp_path):
    product, x = jax.jit(lambda p: p["x"] * p["y"]), np.arange(100.0)
    with monkeypatch.context() as patch:
        describe(patch)
        je.sweep_parameters(product, {}, x=x, y=x, store=tmp_path / "s.zarr")
    assert calls.tiles == [(1, 10_240)]
    (tmp_path / "s.zarr/failed/c/7/0").unlink()
    found = je.sweep_parameters(product, {}, x=x, y=x, store=tmp_path / "s.zarr")
    assert (found["value"] == np.outer(x, x)).all()
    assert len(calls.tiles) == 2


def test_the_memory_that_a_point_works_in_narrows_the_tile(calls, monkeypatch):
    def median(p):  # 8 bytes out, and 8,008 on the way.
        return jnp.sort(jnp.cos(p["x"] * np.arange(1001)))[500]

    describe(monkeypatch, memory=2**22)
    x = np.linspace(0, 1, 700)
    found = je.sweep_parameters(median, {}, x=x)["value"]
    np.testing.assert_allclose(found, np.median(np.cos(np.outer(x, np.arange(1001))), 1), 0, 1e-12)
    assert all(2**18 < 8008 * tiles.points < 2**21 for tiles in calls.tiles)


def test_tiles_are_halved_until_they_fit(calls, monkeypatch):
    describe(monkeypatch)
    calls.limit, x = 300, np.arange(1024.0)
    assert (je.sweep_parameters(lambda p: 2 * p["x"], {}, x=x)["value"] == 2 * x).all()
    assert [tiles.lanes for tiles in calls.tiles] == [1024, 512, 256, 256, 256, 256]
    calls.limit = 0
    with pytest.raises(je.InputError, match="One point of the sweep does not fit"):
        je.sweep_parameters(lambda p: 2 * p["x"], {}, x=x[:1])
