"""Known truths, recovered from simulated data."""

import importlib.util
import json
from pathlib import Path

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxepi as je

ROOT = Path(__file__).parents[2]


def script(path):
    spec = importlib.util.spec_from_file_location(path.stem, path)
    spec.loader.exec_module(module := importlib.util.module_from_spec(spec))
    return module


@pytest.mark.xdist_group("simulated")
def test_the_simulated_outbreak_is_what_its_generator_writes():
    made = script(ROOT / "data" / "simulate_outbreak.py").simulated_outbreak()
    kept = pd.read_csv(ROOT / "data" / "simulated-outbreak.csv")
    np.testing.assert_allclose(made.iloc[:, 1:], kept.iloc[:, 1:], rtol=1e-3)


@pytest.mark.xdist_group("simulated")
def test_the_demo_recovers_the_truth_and_draws_its_pictures(command):
    result = command("demo", "--json").json
    truth = json.loads((ROOT / "data" / "simulated-outbreak-truth.json").read_text())["parameters"]
    assert set(result["parameters"]) == {"k", "epsilon", "zeta", "beta"}
    for name, row in result["parameters"].items():
        assert row["estimate"] == pytest.approx(truth[name], rel=0.1)
    rates = [point["parameters"]["epsilon"] for point in result["hopf_points"]]
    assert rates == pytest.approx([4.955711074005e-4, 0.03632914501989], rel=1e-7)
    assert result["map"]["failed"] == 0 < result["map"]["unstable"] and not result["warnings"]
    assert sum(Path(file).read_bytes()[1:4] == b"PNG" for file in result["files"]) == 2


@pytest.mark.xdist_group("simulated")
def test_intervals_cover_the_truth_at_their_stated_rate():
    ranks, _ = script(ROOT / "benchmarks" / "recovery.py").recover(12, chains=2, draws=150)
    covered = (np.abs(ranks - 0.5) <= 0.45).sum()
    assert covered.min() >= stats.binom.ppf(0.005, 12, 0.9)
    # Intervals that are too wide would also cover, but would bunch the ranks in the middle.
    assert 0.2 < np.std(ranks.to_numpy()) < 0.38


@pytest.mark.xdist_group("cycle")
@pytest.mark.slow
def test_twenty_years_of_a_limit_cycle_are_recovered_from_vague_priors():
    model, known = je.preset("dm09")
    truth = known | {"S0": 0.1, "I0": 1e-4}
    mu, gamma, beta, zeta, epsilon = (truth[n] for n in ("mu", "gamma", "beta", "zeta", "epsilon"))

    def field(y, t):
        S, I, first, M, _ = y
        new = beta * S * I / (1 + zeta * M)
        memory = [epsilon * (I - first), epsilon * (first - M)]
        return [mu * (1 - S) - new, new - (mu + gamma) * I, *memory, new]

    weeks = np.arange(0, 7301, 7)
    path = integrate.odeint(field, [0.1, 1e-4, 0, 0, 0], weeks, rtol=1e-11, atol=1e-20)
    mean = 1e7 * np.diff(path[:, 4])
    cases = np.random.default_rng(0).negative_binomial(30, 30 / (30 + mean))
    vague = {
        "beta": dist.LogNormal(np.log(1.5), 1.0),
        "zeta": dist.LogNormal(np.log(1000), 2.0),
        "epsilon": dist.LogNormal(np.log(0.1), 1.5),
        "I0": dist.LogNormal(np.log(1e-5), 2.0),
    }
    series = je.read_series(cases, step=7)
    fit = je.fit(model, series, truth | vague, population=1e7, method="map")
    for name in vague:
        row = fit.parameters[name]
        assert abs(row["estimate"] - truth[name]) < 4 * row["sd"] < 0.5 * truth[name], name
    wrong = je.fit(
        model, series, truth | vague | {"mu": 3 * mu}, population=1e7, method="map", starts=2
    )
    doubted = ["search-uncertain" in dict(each.warnings) for each in (fit, wrong)]
    assert doubted == [False, True]

    # The reference Hopf point lies at epsilon = 0.0363, just above the truth.
    axes = {"zeta": [zeta, 2 * zeta], "epsilon": [0.03, 0.035, 0.038, 0.3]}
    waves = je.oscillation(fit, over=axes)
    assert waves.probability == 1 and waves.period[0] == pytest.approx(175, rel=0.05)
    assert waves.map.sel(zeta=zeta).values.tolist() == [1, 1, 0, 0]
    damped = je.oscillation(fit, {"epsilon": lambda p: 2 * p["epsilon"]}, over={})
    assert damped.probability == waves.spectrum["probability"] == 0
    assert damped.spectrum["probability"] == 1 and "chance keeps up waves" in damped.describe()
    assert damped.spectrum["period"][0] == pytest.approx(damped.period[0], rel=0.1)
    # A lightly damped peak is twice its own rate of decay wide. A real root decays more slowly.
    roots = je.equilibria(model, known | {"epsilon": 2 * epsilon})[-1].eigenvalues
    pair = roots[np.argmax(roots.imag)]
    ringing = -pair.imag / pair.real / 2
    assert damped.spectrum["sharpness"][0] == pytest.approx(ringing, rel=0.2)
    ends = [curve.parameters["epsilon"].min() for (curve,) in waves.band.curves]
    assert len(ends) == 1000 and 0.035 < np.quantile(ends, 0.1) < np.quantile(ends, 0.9) < 0.038
    assert "incomplete-band" not in dict(waves.warnings)
    ax = je.plot.oscillation(waves)
    assert "ε" in ax.get_ylabel()
    assert "Hopf curves of 1,000 draws" in ax.get_legend_handles_labels()[1]
