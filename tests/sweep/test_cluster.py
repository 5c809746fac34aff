"""A real Dask cluster of worker processes, on loopback."""

import socket

import jax
import numpy as np
import psutil
import pytest
import xarray as xr

import jaxepi as je
from jaxepi.sweep.cluster import connect
from jaxepi.sweep.store import ZarrStore

distributed = pytest.importorskip("distributed")


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address="127.0.0.1:0",
            scheduler_kwargs={"dashboard": False},
            silence_logs=50,
        ) as cluster,
        connect(cluster.scheduler_address) as client,
    ):
        yield client


def test_the_command_spreads_a_map_over_a_scheduler(client, command, tmp_path):
    (tmp_path / "measles.toml").write_text('[model]\npreset = "dm09"\n')
    words = ("map", "measles.toml", "--over", "zeta=1:9000:8", "--over", "epsilon=1e-4:1:9:log")
    here = command(*words, "--json").json
    with distributed.get_task_stream(client) as stream:
        there = command(*words, "--json", "--scheduler", client.scheduler.address).json
    assert here == there
    assert 0 < here["unstable"] < here["points"] == 72
    assert stream.data


def test_a_worker_killed_midway_loses_nothing(client, tmp_path, monkeypatch):
    def logistic(p):
        return jax.lax.fori_loop(0, 100_000, lambda _, x: p["r"] * x * (1 - x), 0.3)

    processes = client.run(lambda: psutil.Process().pid)
    victim, written, write = psutil.Process(min(processes.values())), [], ZarrStore.write

    def write_then_kill(self, block, results):
        write(self, block, results)
        written.append(block)
        if len(written) == 10:
            victim.kill()

    monkeypatch.setattr(ZarrStore, "write", write_then_kill)
    rates = np.linspace(3, 4, 1024)
    result = je.sweep_parameters(logistic, {}, r=rates, client=client, store=tmp_path)
    assert len(written) == 64
    assert not victim.is_running() or victim.status() == psutil.STATUS_ZOMBIE
    xr.testing.assert_identical(result.load(), je.sweep_parameters(logistic, {}, r=rates))
    client.wait_for_workers(2, timeout=120)  # Closing during the restart would leak its process.


def test_an_address_with_no_scheduler_is_refused():
    with pytest.raises(je.InputError, match="not the address"), connect("nowhere"):
        pass
    with socket.socket() as ours:  # Bound, so that nothing else is there, but not listening.
        ours.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        with pytest.raises(je.InputError, match="No Dask"), connect(address, timeout=0.3):
            pass
