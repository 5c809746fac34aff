"""The particle filter against other likelihoods, and its parts against closed forms."""

from pathlib import Path

import numpy as np
import pytest
from scipy import linalg, stats

import jaxepi as je
from jaxepi.inference.observations.noise import NOISES

ROOT = Path(__file__).parents[2]
WEEKS = 7.0 * np.arange(21)
P = {"beta": 0.33, "gamma": 1 / 7, "zeta": 1500.0, "epsilon": 1 / 45, "k": 1.0, "I0": 2e-5}


def test_in_continuous_time_it_has_the_likelihood_of_the_master_equation():
    ill, levels = np.arange(13), np.array([2, 4, 3, 7, 5, 1, 0, 0, 2, 6], float)
    rates = np.diag(((0.6 * ill / 12 + 0.02) * (12 - ill))[:-1], 1) + np.diag(0.4 * ill[1:], -1)
    onward, belief, exact = linalg.expm(2 * (rates - np.diag(rates.sum(1)))), 1.0 * (ill == 2), 0
    for level in levels:
        belief = belief * stats.poisson.pmf(level, ill)
        exact, belief = exact + np.log(belief.sum()), belief / belief.sum() @ onward
    flows = [
        je.Flow("infection", "S", "I", "(beta * I / 12 + 0.02) * S"),
        je.Flow("recovery", "I", "S", "0.4 * I"),
    ]
    model = je.from_flows(["S", "I"], flows, units="people", population=12)
    series = je.Observed(je.Series(levels, 2.0 * np.arange(11)), measures="I", noise="poisson")
    found = je.particle_filter(model, series, {"beta": 0.6, "I0": 2}, particles=1000, runs=16)
    assert found.error < 0.04
    assert found.log_likelihood == pytest.approx(exact, abs=3 * found.error)


def test_among_very_many_people_delayed_reports_have_the_trajectory_s_likelihood():
    params, people = P | {"I0": 1e-3, "dispersion": 200.0}, 1e11
    new = people * np.asarray(je.simulate(je.SIR(), P | {"I0": 1e-3}, WEEKS[:9])["incidence"])
    counts = je.Series(np.round(1e-5 * (new[1:] + new[:-1]) / 2)[1:], WEEKS[2:9])
    series = je.Observed(counts, reporting=1e-5, delay=je.ReportingDelay(4))
    given = {"population": people, "start": 0}
    exact = je.log_likelihood(je.SIR(), series, **given)(params)
    found = je.log_likelihood(je.SIR(step=0.005), series, particles=50, **given)(params)
    assert float(found) == pytest.approx(float(exact), abs=0.1)


@pytest.mark.slow
def test_particles_check_the_gaussian_filter():
    model, params = je.SIR(drift=[je.Drift("beta")]), P | {"drift_beta": 0.08, "dispersion": 50.0}
    mean = 3e6 * np.asarray(je.simulate(je.SIR(), P, WEEKS)["incidence"])
    series = je.Series(np.round(mean * np.exp(0.4 * np.sin(WEEKS[1:] / 20))), WEEKS)
    found = je.particle_filter(model, series, params, population=3e6, particles=2000)
    assert found.gaussian == pytest.approx(found.log_likelihood, abs=0.3)
    assert "close enough" in found.describe()
    # So wild a drift, seen so seldom, is far from linear.
    sparse = je.Series(np.where(np.arange(20) % 6 == 5, series.values, np.nan), WEEKS)
    wild = params | {"drift_beta": 0.7, "zeta": 0.0}
    found = je.particle_filter(model, sparse, wild, population=3e6, particles=2000)
    assert "gaussian-off" in dict(found.warnings)


@pytest.mark.parametrize("mean", [1e-150, 0.2, 3.0, 400.0])
def test_rounded_normal_reports_are_a_distribution_with_the_stated_variance(mean):
    noise, values, sd = (
        NOISES["rounded-normal"],
        np.arange(2000.0),
        np.sqrt(mean * (0.6 + 0.04 * mean)),
    )
    logs = np.asarray(noise.log_density(values, np.asarray(mean), 0.2, 0.4))
    assert np.isfinite(logs).all()
    np.testing.assert_allclose(
        np.exp(logs).cumsum(), stats.norm.cdf(values + 0.5, mean, sd), atol=1e-9
    )
    drawn = noise.sample(np.random.default_rng(0), np.full(20_000, mean), 0.2, 0.4)
    assert drawn.mean() == pytest.approx(np.exp(logs) @ values, abs=4 * sd / 140 + 1e-9)


@pytest.mark.slow
def test_london_has_the_published_likelihood(shared_data, monkeypatch):
    monkeypatch.setenv("JAXEPI_DATA", str(shared_data))
    study = je.load_study(ROOT / "fitting" / "london.toml")
    # With 5,000 a run's sd is so near the warning's 1.5 that eight runs often pass that.
    found = study.filter(particles=10_000, runs=8)
    assert found.error < 1 and "noisy-likelihood" not in dict(found.warnings)
    assert found.log_likelihood == pytest.approx(-3804.9, abs=3 * np.hypot(found.error, 0.16))
    # Another town brings its own births and population.
    town = study.where("town", "Cardiff")
    births = town.model.policy[0].factor(4 * 365.25 + 1, {})
    assert (town.population, births) == (244_600, pytest.approx(4457, rel=1e-3))
