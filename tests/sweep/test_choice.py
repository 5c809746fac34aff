"""A sweep takes the way that finishes first, and each way gives the same answer."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.ndimage import distance_transform_cdt

import jaxepi as je
from jaxepi.support import program
from jaxepi.sweep import coarse_grid, engine, interpreted, kernel, point

ROOT = Path(__file__).parents[2]
SIS = je.Model(lambda t, y, p: [(p["beta"] * (1 - y[0]) - 0.1) * y[0]], ["I"])


class Chosen(Exception):
    pass


@pytest.fixture
def by_series(monkeypatch):
    """Whether a sweep would take the Taylor method. It is stopped before it compiles."""

    def stop(own, *_):
        raise Chosen(own.by_series)

    def ask(sweep, *arguments, **options):
        with pytest.raises(Chosen) as chosen:
            sweep(*arguments, **options, progress=False)
        return chosen.value.args[0]

    monkeypatch.setattr(kernel.Kernel, "__call__", stop)
    return ask


@jax.jit
def twice(p):
    """Two runs, whose times are known only from the parameters."""
    runs = (
        je.simulate(SIS, {"beta": p["beta"]}, jnp.linspace(0, p["days"], n), y0=[0.01])
        for n in (3, 3)
    )
    return sum(run["I"][-1] for run in runs)


@pytest.mark.parametrize(
    ("days", "points", "calls", "expected"),
    [(1e4, 900, 1, False), (1e4, 1100, 1, True), (1e3, 1100, 1, False), (1e3, 1100, 10, True)],
)
def test_series_are_taken_where_the_days_run_repay_them(by_series, days, points, calls, expected):
    options = {"beta": np.linspace(0.2, 1, points), "expected_calls": calls}
    assert by_series(je.sweep_parameters, twice, {"days": days}, **options) == expected


@pytest.mark.parametrize("days", [3000.0, 4000.0])
def test_series_replace_the_solver_of_high_order(by_series, days):
    def last(p):
        return je.simulate(SIS, p, [days], y0=[0.01])["I"][0]

    assert by_series(je.sweep_parameters, last, {}, beta=np.linspace(0.2, 1, 32)) == (days > 3650)


def test_a_store_keeps_its_method_though_an_earlier_release_chose_it(by_series, tmp_path):
    options = {"beta": np.linspace(0.2, 1, 40), "store": tmp_path}
    for _ in ("begun", "resumed"):
        assert not by_series(je.sweep_parameters, twice, {"days": 100.0}, **options)
    about = json.loads((tmp_path / "zarr.json").read_text())
    record = json.loads(about["attributes"]["jaxepi_sweep"]) | {"revision": 3}
    about["attributes"]["jaxepi_sweep"] = json.dumps(record)
    (tmp_path / "zarr.json").write_text(json.dumps(about))
    assert by_series(je.sweep_parameters, twice, {"days": 100.0}, **options)


@pytest.mark.parametrize("calls", [-1, np.nan, [1, 2], "many"])
def test_expected_calls_is_a_number(calls):
    with pytest.raises(je.InputError, match="expected_calls"):
        je.sweep_parameters(lambda p: p["a"], {}, a=[1.0], expected_calls=calls)


@pytest.fixture
def interpreting(monkeypatch):
    monkeypatch.setattr(program, "_tiered", True)
    monkeypatch.setattr(kernel, "_programs", {})
    point._known.cache_clear()


def fold(monkeypatch, side):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import fold_maps

    model, params, axes = fold_maps.setting("bg23-set1", side)
    return model, params, axes, fold_maps.by_numpy("bg23-set1", params, *axes.values())


@pytest.mark.parametrize("side", [80, 240], ids=["searched", "from nodes"])
def test_a_map_in_numpy_agrees_with_closed_forms(interpreting, monkeypatch, side):
    model, params, axes, expected = fold(monkeypatch, side)
    found = je.stability_map(model, params, **axes)
    np.testing.assert_array_equal(found["stable"] + 2 * found["unstable"], expected)
    assert not kernel._programs and not found["failed"].any()


def test_a_map_is_compiled_once_numpy_has_cost_as_much(interpreting, monkeypatch):
    model, params, axes, expected = fold(monkeypatch, 80)
    first = je.sweep_model(model, params, "growth-rate", **axes)
    assert not kernel._programs
    monkeypatch.setattr(interpreted, "_FOR_EACH_EQUATION", 0)
    second = je.sweep_model(model, params, "growth-rate", **axes)
    assert kernel._programs
    np.testing.assert_array_equal(first["growth_rate"] > 0, expected == 2)
    np.testing.assert_allclose(first["growth_rate"], second["growth_rate"], rtol=1e-8, atol=1e-13)


def test_a_store_is_never_interpreted(interpreting, monkeypatch, tmp_path):
    monkeypatch.setattr(engine, "Worker", lambda attempts, *_: pytest.fail(str(attempts[0].few)))
    with pytest.raises(pytest.fail.Exception, match=r"^0$"):
        je.stability_map(*je.preset("bg23-set1"), beta=[20.5], alpha=[1.0], store=tmp_path)


def test_the_nearest_node_is_as_near_as_any():
    marked = np.random.default_rng(0).random((9, 1, 14, 5)) < 0.02
    nearest = np.array(np.unravel_index(coarse_grid._nearest(marked), marked.shape))
    assert marked[*nearest].all()
    apart = abs(nearest - np.indices(marked.shape)).sum(axis=0)
    np.testing.assert_array_equal(apart, distance_transform_cdt(~marked, "taxicab"))


AGAIN = """
import sys, jax
from jaxepi.cli.main import main
seen = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, _, **about: "/compile/" in event and seen.append(about.get("fun_name"))
)
try:
    main()
except SystemExit:
    # Those are a sample that teaches JAX's names, and the check of which parameters are read.
    print(sorted({*seen} - {"mul", "recorded"}), sorted({"dask", "diffrax"} & {*sys.modules}))
"""


@pytest.mark.slow
@pytest.mark.parametrize("more", [[], ["--store", "kept.zarr"]], ids=["in memory", "stored"])
def test_a_map_run_again_traces_nothing(more, tmp_path, monkeypatch):
    monkeypatch.setenv("JAXEPI_CACHE", str(tmp_path / "cache"))
    for beta in (0.45, 0.5):
        (folder := tmp_path / str(beta)).mkdir()
        words = ["map", ROOT / "examples/deaths.toml", "--over", "zeta=1e4:1e7:20:log", *more]
        words += [f"--set={x}" for x in (f"beta={beta}", "fatality=0.2", "epsilon=0.1", "I0=1e-5")]
        out = subprocess.check_output([sys.executable, "-c", AGAIN, *words], cwd=folder, text=True)
    assert out.splitlines()[-1].startswith("[] ") and (more or out.endswith("[] []\n"))
