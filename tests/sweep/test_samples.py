from pathlib import Path

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import jaxepi as je
from jaxepi.sweep.engine import FailedPoints

CUBE = dict.fromkeys(["z", "x", "y"], (-np.pi, np.pi))


def ishigami(p):
    value = jnp.sin(p["x"]) * (1 + 0.1 * p["z"] ** 4) + 7 * jnp.sin(p["y"]) ** 2
    return {
        "value": value,
        "flat": 1 + 0 * value,
        "root": jnp.sqrt(p["x"]),
        "ok": p["z"] < p["top"],
    }


def swept(n, top=4, method="saltelli", **options):
    samples = je.sample_parameters(CUBE, n, method=method)
    return je.sweep_parameters(ishigami, {"top": top}, samples=samples, **options)


def test_the_indices_of_ishigamis_function_are_the_known_ones(tmp_path):
    swept(2048, store=tmp_path)
    found = je.sobol_indices(je.load_sweep(tmp_path))
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.08 * np.pi**8 / 225
    known = {"x": (x, x + xz), "y": (y, y), "z": (0, xz)}
    for name, parts in known.items():
        own = found.indices["value"][name]
        for order, share in zip(("first", "total"), np.array(parts) / (x + y + xz), strict=True):
            assert own[order] == pytest.approx(share, abs=0.02)
            assert own[f"{order}_low"] < share < own[f"{order}_high"] < own[f"{order}_low"] + 0.15
    assert found.to_pandas().query("variable != 'value'")["total"].isna().all()
    flat, root = sorted(notice.message for notice in found.warnings)
    assert "flat does not vary" in flat and "root has no value at 5,120 of 10,240" in root
    ticks = je.plot.sobol_indices(found, "value", ax=Figure().subplots()).get_yticklabels()
    assert [tick.get_text() for tick in ticks] == ["z", "y", "x"]


def test_failed_points_other_designs_and_few_samples_give_no_quiet_number():
    with pytest.warns(FailedPoints), pytest.raises(je.ConvergenceError, match="points failed"):
        je.sobol_indices(swept(16, top=2))
    whole = swept(16)
    assert [notice.code for notice in je.sobol_indices(whole, "value").warnings] == ["few-samples"]
    for other in (swept(80, method="latin-hypercube"), whole.sortby("x"), whole.head(sample=40)):
        with pytest.raises(je.InputError, match="Saltelli's design"):
            je.sobol_indices(other)


@pytest.mark.parametrize(("method", "n"), [("sobol", 64), ("latin-hypercube", 50)])
def test_each_stratum_of_each_range_and_prior_has_one_sample(method, n):
    given = {"zeta": (1, 1e4, "log"), "mu": (0, 2), "k": dist.Normal(0.2, 0.5)}
    samples = je.sample_parameters(given, n, method=method, model=je.SIR())
    levels = je.sample_parameters(dict.fromkeys(given, (0, 1)), n, method=method)
    laws = [stats.loguniform(1, 1e4), stats.uniform(0, 2), stats.truncnorm(-0.4, 1.6, 0.2, 0.5)]
    for name, law in zip(given, laws, strict=True):
        np.testing.assert_allclose(law.cdf(samples[name]), levels[name], atol=1e-4)
        assert sorted((levels[name] * n).astype(int)) == list(range(n))
    assert not samples.equals(je.sample_parameters(given, n, method=method, model=je.SIR(), seed=1))


@pytest.mark.parametrize(
    ("given", "n", "message"),
    [
        ((0, 1), 100, "Take 64 or 128"),
        ((1, 0), 8, "the lower first"),
        ((0, 1, "log"), 8, "above 0"),
        ((0, 2), 8, "k = 2 is out of range"),
        ((0, 1, 5), 8, "not a range"),
        (0.5, 8, "cannot be sampled"),
    ],
)
def test_bad_ranges_are_refused(given, n, message):
    with pytest.raises(je.InputError, match=message):
        je.sample_parameters({"k": given}, n, model=je.SIR())


def test_samples_that_clash_between_the_ends_are_refused():
    model, params = je.preset("bdl12")
    samples = je.sample_parameters({"p0": (0, 0.9), "p_max": (0.5, 0.95)}, 64)
    with pytest.raises(je.InputError, match="p0 is above p_max"):
        je.stability_map(model, params | {"p_slope": 1.0}, samples=samples)


def test_the_command_samples_priors_and_ranges(command):
    prior = 'epsilon = { prior = "log-uniform", low = 1e-4, high = 1 }\ndispersion = "estimate"'
    Path("m.toml").write_text(f'[model]\npreset = "dm09"\n[parameters]\n{prior}\n')
    words = ("--samples", 64, "--range", "ζ=30:30000:log", "--indices", "--json")
    said = command("map", "m.toml", *words).json
    assert (said["points"], said["sampled"]) == (256, ["zeta", "epsilon"])
    saved = xr.load_dataset(said["files"][0])
    assert np.median(saved["epsilon"]) == pytest.approx(0.01, rel=0.1)
    assert said["indices"] == je.sobol_indices(saved).indices
    assert said["indices"]["unstable"]["epsilon"]["total_low"] > 0.3
    assert "prior-median" not in [notice["code"] for notice in said["warnings"]]
    for words in (("--indices",), ("--samples", 8, "--indices", "--sampler", "latin-hypercube")):
        assert command("map", "m.toml", *words).code == 2
