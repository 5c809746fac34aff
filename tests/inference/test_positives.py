"""Positives out of tests, against SciPy's distributions."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.inference.filters.update import update
from jaxepi.inference.observations.noise import NOISES

MODEL, P = je.SIR(response="none"), {"beta": 0.4, "gamma": 0.2, "I0": 0.002}
TESTS = np.random.default_rng(0).integers(150, 400, 56)
STUDY = """
[model]
response = "none"
[parameters]
beta = "estimate"
gamma = 0.2
I0 = 0.002
factor = "estimate"
[[series]]
file = "swabs.csv"
value = "positive"
trials = "tests"
measures = "prevalence"
reporting = "factor"
noise = "beta-binomial"
"""


@pytest.fixture(scope="module")
def share():
    return 2 * np.asarray(je.simulate(MODEL, P, np.arange(56.0))["I"])


@pytest.fixture(scope="module")
def positives(share):
    return stats.betabinom.rvs(TESTS, 400 * share, 400 * (1 - share), random_state=1) * 1.0


def observed(values, trials=TESTS, noise="binomial", **options):
    series = je.Series(values, np.arange(len(values) + 1.0), name="swabs")
    return je.Observed(series, measures="I", reporting=2, noise=noise, trials=trials, **options)


@pytest.mark.parametrize("concentration", [0.5, 40, 1e13])
@pytest.mark.parametrize("share", [1e-6, 0.3, 0.999])
def test_the_beta_binomial_is_scipy_s_and_tends_to_the_binomial(concentration, share):
    noise, y = NOISES["beta-binomial"], np.arange(21.0)
    law = stats.betabinom(20, concentration * share, concentration * (1 - share))
    law = stats.binom(20, share) if concentration > 1e9 else law
    logs = noise.log_density(y, np.asarray(20 * share), concentration, 20.0)
    np.testing.assert_allclose(logs, law.logpmf(y), rtol=1e-6, atol=1e-8)
    drawn = noise.sample(np.random.default_rng(0), np.full(20_000, 20 * share), concentration, 20.0)
    assert drawn.mean() == pytest.approx(law.mean(), abs=4 * law.std() / 140 + 1e-4)


def test_a_million_tests_keep_their_digits_however_wrong_the_share():
    trials, shares = np.random.default_rng(0).integers(9e5, 1e6, (50, 1)), [1e-90, 0.1, 1 - 1e-15]
    found = NOISES["beta-binomial"].log_density(1e5, trials * np.array(shares), 30.0, 1.0 * trials)
    right = stats.betabinom.logpmf(1e5, trials, 30 * np.array(shares), 30 * (1 - np.array(shares)))
    np.testing.assert_allclose(found, right, rtol=1e-2)
    np.testing.assert_allclose(found[:, :2], right[:, :2], rtol=1e-7)


def test_values_with_no_tests_are_left_out_and_the_rest_are_binomial(share, positives):
    tests, values = TESTS * 1.0, positives.copy()
    tests[[3, 9]], values[3] = [0, np.nan], 0
    kept = tests > 0
    with pytest.warns(UserWarning, match="missing-trials.*on day 9,"):
        function = je.log_likelihood(MODEL, observed(values, tests))
    right = stats.binom.logpmf(values, TESTS, share)[kept].sum()
    assert function(P) == pytest.approx(right, abs=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"trials": None}, "needs the number of tests"),
        ({"noise": "poisson"}, "takes no trials"),
        ({"trials": [5, 5]}, "3 numbers"),
        ({"trials": [5, 1, 5]}, "2 out of 1 on day 1"),
        ({"trials": 5.5}, "whole numbers"),
        ({"trials": je.Series(np.ones(2), 7 * np.arange(3.0))}, "share no interval"),
    ],
)
def test_bad_trials_are_refused_by_name(options, words):
    with pytest.raises(je.InputError, match=words):
        je.log_likelihood(MODEL, observed(np.array([1.0, 2, 3]), **{"trials": 9} | options))


def test_a_study_of_positives_is_fitted_saved_and_forecast(share, positives, command, tmp_path):
    days = pd.date_range("2021-01-04", periods=56)
    table = pd.DataFrame({"date": days, "positive": positives, "tests": TESTS})
    table.to_csv(tmp_path / "swabs.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    result = command("fit", "study.toml", "--method", "map", "--starts", 4, "--json").json
    for name, truth in {"beta": 0.4, "factor": 2, "concentration": 400}.items():
        assert result["parameters"][name]["low"] < truth < result["parameters"][name]["high"]
    fit = je.load_fit(result["files"][0])
    np.testing.assert_allclose(fit.fitted["positive"], TESTS * share, rtol=0.1)
    ahead = je.forecast(fit, 3)
    assert f"{TESTS[-1]} trials" in dict(ahead.warnings)["trials-held"]
    density = je.load_study(tmp_path / "study.toml").log_density(starts=4)
    assert density.start == pytest.approx(fit.mode, abs=1e-3)
    (tmp_path / "weekly.toml").write_text(STUDY + "weekly = true")
    (weekly,) = je.load_study(tmp_path / "weekly.toml").data.observed
    assert weekly.trials.tolist() == TESTS.reshape(8, 7).sum(axis=1).tolist()


@pytest.mark.parametrize(
    ("positives", "tests", "share", "error"),
    [(3, 3, 0.05, 0.01), (2, 4, 0.5, 0.01), (20, 20, 0.8, 1)],
)
def test_a_drifting_share_positive_is_held_at_one(positives, tests, share, error):
    """The larger error is the one of which `nearly-all-positive` warns."""
    z = np.linspace(-8, 8, 20_001)
    chances = stats.binom.pmf(positives, tests, np.minimum(share * np.exp(0.3 * z), 1))
    noise, y = NOISES["binomial"], np.asarray(1.0 * positives)
    rest = noise.without_mean(y, tests)
    found = update(noise, y, rest, (1.0 * tests,), np.log(share * tests), np.asarray(0.3), 0.0)
    right = np.log(np.trapezoid(chances * stats.norm.pdf(z), z))
    assert float(found.log_density) == pytest.approx(right, abs=error)
