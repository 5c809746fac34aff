"""A sharp wave seen through a delay: the iterated filter, its paths, and a lockdown."""

import runpy
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.inference.checks import feedback
from jaxepi.inference.estimators.estimate import Options
from jaxepi.inference.estimators.lbfgs import evaluate
from jaxepi.inference.estimators.map import Mode

WORLDS = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "sharp_waves.py"))
# Madrid's weekly deaths from 1 March 2020, as in Gozzi et al. (2025).
MADRID = [5, 221, 1018, 1998, 1578, 1156, 844, 607, 355, 283, 170, 132, 127, 103, 69, 51, 28, 10, 3]
pytestmark = pytest.mark.xdist_group("sharp")
DELAY = je.ReportingDelay(20, 10)


def test_madrid_s_likelihood_is_that_of_800_000_particles_and_has_its_slope():
    series = je.Series(np.array(MADRID, float), 42 + 7.0 * np.arange(20))
    function = je.log_likelihood(
        je.SIR(response="none", drift=[je.Drift()]),
        je.Observed(series, reporting=0.01, delay=DELAY),
        population=6_779_888,
        start=0,
    )
    params = {"beta": 0.4, "gamma": 1 / 7, "I0": 1e-7, "dispersion": 20.0, "outliers": 0.0}
    both = jax.value_and_grad(lambda sd: function(params | {"drift_beta": sd}))
    for sd, exact in ((0.45, -113.40), (0.6, -111.72), (0.8, -111.31)):
        assert both(sd)[0] == pytest.approx(exact, abs=0.5)
    assert both(0.5)[1] == pytest.approx(float(both(0.51)[0] - both(0.49)[0]) / 0.02, rel=0.02)


@pytest.fixture(scope="module")
def locked_down(tmp_path_factory):
    world = WORLDS["simulate"]("none", np.random.default_rng([1, 1]))
    deaths = world["deaths"].astype(float)
    deaths[7:11] = np.nan
    priors = {k: dist.LogNormal(np.log(at), sd) for k, (at, sd) in WORLDS["PRIORS"].items()}
    fit = je.fit(
        je.SIR(drift=[je.Drift(steps="student-t")]),
        je.Observed(
            je.Series(deaths, world["edges"], name="deaths"), reporting="fatality", delay=DELAY
        ),
        priors | {"gamma": 1 / 7, "k": 1.0},
        population=WORLDS["PEOPLE"],
        start=0,
        chains=2,
        draws=300,
        starts=2,
        progress=False,
    )
    return je.load_fit(fit.save(tmp_path_factory.mktemp("sharp") / "fit.nc")), world


def test_a_lockdown_is_not_taken_for_behaviour(locked_down):
    fit, world = locked_down
    assert fit.model.drift[0].steps == "student-t" and not fit.feedback["found"]
    assert abs(fit.posterior["drift"].attrs["error"]) < 0.5
    null = fit.posterior["null_fitted"]["deaths"].sel(quantile=0.5)
    np.testing.assert_allclose(null[:7], world["deaths"][:7], rtol=0.3)
    assert "metropolis" in dict(fit.warnings) and fit.parameters["fatality"]["r_hat"] < 1.1
    assert fit.posterior["sample_stats"]["diverging"].shape == (2, 300)


def test_every_path_is_a_solution_and_there_is_one_attack_rate(locked_down):
    fit, world = locked_down
    paths = fit.likelihood().paths(fit.draws(), np.arange(fit.data.end + 1))
    assert np.diff(paths["S"]).max() < 0 < paths["I"].min()
    np.testing.assert_allclose(paths["incidence"], -np.diff(paths["S"]), atol=1e-12)
    attack, bands = fit.derived["attack_rate"], fit.trajectories().sel(quantile=0.5)
    assert attack["low"] < world["attack"] < attack["high"]
    again = je.counterfactual(fit, {"zeta": 0}).summary()
    assert again.loc[("attack_rate", "counterfactual"), "high"] <= 1
    middle = float(fit.posterior["posterior"]["attack_rate"].median())
    others = (
        again.loc[("attack_rate", "fitted"), "median"],
        bands["attack_rate"][-1],
        1 - bands["S"][-1],
    )
    np.testing.assert_allclose(others, middle, rtol=0.04)


def test_a_gap_is_filled_from_both_sides(locked_down):
    fit, world = locked_down
    low, high = np.quantile(fit.posterior["predictions"]["deaths"], [0.01, 0.99], axis=(0, 1))
    assert (low[7:11] <= world["deaths"][7:11]).all() and (world["deaths"] <= high)[7:11].all()
    assert (high[7:11] < 2.5 * fit.fitted["deaths"][7:11] + 10).all()


def test_a_null_model_that_misses_the_data_gives_no_verdict(locked_down):
    density, options = locked_down[0].problem().at_tolerance(1e-7), Options("map", starts=2)
    mode = Mode(evaluate(density, locked_down[0].mode), [], *np.zeros((3, 0)), True)
    null = feedback.nulls_of([density])[0]
    # So few people cannot supply these deaths.
    few = replace(null.density, data=replace(null.density.data, population=2e3))
    verdict = feedback.judge(density, mode, null._replace(density=few), options)
    assert verdict.test is None and verdict.notices[0].code == "feedback-untested"


def test_the_report_and_the_table_by_date(locked_down, command, tmp_path):
    result = command("report", locked_down[0].save(tmp_path / "fit.nc"), "--json").json
    table, page = pd.read_csv(result["by_date"]), Path(result["files"][-1]).read_text()
    assert {"date", "Rt", "Rt_low", "infections", "beta_high", "attack_rate"} <= {*table}
    assert table["infections"].sum() == pytest.approx(5e6 * table["attack_rate"].iloc[-1], rel=0.1)
    assert f"to {table['Rt'].max():.2g}, and ended" in page
    assert "who are susceptible" in page and "The attack rate" in page


def test_random_runs_refuse_heavy_tails_by_name():
    model = je.SIR(response="none", drift=[je.Drift("beta", 0.1, 30, steps="student-t")])
    with pytest.raises(je.InputError, match="student-t steps"):
        je.noise_spectrum(model, {"beta": 0.4, "gamma": 0.2, "mu": 1e-3}, population=1e6)
    with pytest.raises(je.InputError, match="student-t"):
        je.Drift(steps="student")
