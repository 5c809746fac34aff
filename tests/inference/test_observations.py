"""The likelihood and the priors against SciPy."""

import os
import subprocess
import sys

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxepi as je
from jaxepi.inference.observations.delay import lag_weights
from jaxepi.inference.observations.noise import NOISES
from jaxepi.inference.priors.named import make_prior
from jaxepi.inference.priors.table import prior_medians
from jaxepi.inference.questions.scores import (
    LEVELS,
    last_value_quantiles,
    weighted_interval_score,
)

P = {"beta": 0.4, "gamma": 1 / 7, "zeta": 2e3, "k": 0.6, "epsilon": 0.04, "I0": 2e-5}
DELAYS = {
    "gamma": stats.gamma((6 / 2.5) ** 2, scale=2.5**2 / 6),
    "lognormal": stats.lognorm(np.sqrt(np.log1p((2.5 / 6) ** 2)), scale=36 / 6.5),
}


def weights(kind, count):
    cdf = DELAYS[kind].cdf
    return [
        integrate.quad(lambda u, d=d: cdf(d + 1 - u) - cdf(d - u), 0, 1)[0] for d in range(count)
    ]


@pytest.mark.parametrize("kind", DELAYS)
def test_the_reporting_delay_is_discretised_exactly(kind):
    np.testing.assert_allclose(lag_weights(kind, 6.0, 2.5, 30), weights(kind, 30), atol=1e-9)


def test_the_negative_binomial_holds_up_to_the_poisson_limit():
    density, y = NOISES["negative-binomial"].log_density, np.array([0.0, 3, 40, 5000])
    for size in (0.1, 20.0, 999.0, 1001.0, 1e5):
        expected = stats.nbinom.logpmf(y, size, size / (size + 35))
        np.testing.assert_allclose(density(y, 35.0, size), expected, rtol=1e-9)
    np.testing.assert_allclose(density(y, 35.0, 1e18), stats.poisson.logpmf(y, 35), rtol=1e-9)


def test_every_kind_of_observation_at_once():
    rng, people, first = np.random.default_rng(0), 1e6, pd.Timestamp("2021-03-01")  # A Monday.
    run = je.simulate(je.SIR(), P, np.arange(121.0), tolerance=1e-11)
    new = np.asarray(run["incidence"])
    logs = np.array([-0.3, 0.1, 0.2, 0.0, 0.1, 0.05, -0.15])
    weekday = np.exp(logs) / np.exp(logs).mean()
    reports = np.convolve(new, weights("gamma", 60))[:120] * weekday[np.arange(120) % 7]
    means = {
        "cases": 0.3 * people * reports[10:50],
        "weekly": 0.01 * people * new[3:59].reshape(8, 7).sum(axis=1),
        "beds": 0.1 * people * np.asarray(run["I"][20:40]),
        "searches": 5e4 * np.asarray(run["M"][5:45]),
    }
    values = {name: rng.poisson(mean).astype(float) for name, mean in means.items()}
    values["searches"] = means["searches"] * rng.lognormal(0, 0.2, 40)
    values["cases"][7] = np.nan

    def dated(name, day, step="D"):
        dates = pd.date_range(first + pd.Timedelta(days=day), periods=len(values[name]), freq=step)
        return pd.Series(values[name], dates, name=name)

    delay = je.ReportingDelay("lag", 2.5)
    series = [
        je.Observed(dated("cases", 10), reporting=0.3, delay=delay, weekdays=True),
        je.Observed(dated("weekly", 3, "7D"), reporting=0.01, noise="poisson"),
        je.Observed(dated("beds", 20), measures="prevalence", reporting=0.1, noise="normal"),
        je.Observed(
            dated("searches", 5),
            measures="information",
            scale="volume",
            noise="lognormal",
            noise_parameter=0.2,
        ),
        je.Serosurvey("2021-05-10", positive=90, tested=2000, sensitivity=0.9, specificity=0.99),
    ]
    infected = 1 - float(run["S"][70])
    expected = (
        np.nansum(stats.nbinom.logpmf(values["cases"], 12, 12 / (12 + means["cases"])))
        + stats.poisson.logpmf(values["weekly"], means["weekly"]).sum()
        + stats.norm.logpdf(values["beds"], means["beds"], 15).sum()
        + stats.lognorm.logpdf(values["searches"], 0.2, scale=means["searches"]).sum()
        + stats.binom.logpmf(90, 2000, 0.9 * infected + 0.01 * (1 - infected))
    )
    days = ("mon", "tue", "wed", "thu", "fri", "sat")
    params = P | {"lag": 6.0, "dispersion": 12.0, "noise_sd": 15.0, "volume": 5e4}
    params |= {f"weekday_{day}": value for day, value in zip(days, logs, strict=False)}
    function = je.log_likelihood(je.SIR(), series, population=people, start=first, tolerance=1e-11)
    assert function(params) == pytest.approx(expected, abs=1e-5)
    # So brief a memory needs the stiff solver, and is as good as none.
    instant = je.log_likelihood(je.SIR(kernel="instant"), series, population=people, start=first)
    assert function(params | {"epsilon": 1e9}) == pytest.approx(float(instant(params)), abs=1e-3)
    assert jax.jit(function)(params | {"beta": np.nan}) == -np.inf

    slope = jax.grad(lambda lag: function(params | {"lag": lag}))(6.0)
    above, below = (function(params | {"lag": lag}) for lag in (6.0001, 5.9999))
    assert slope == pytest.approx(float(above - below) / 2e-4, rel=1e-5)


def test_the_log_density_and_its_gradient_lower_for_cuda_with_no_host_callback():
    function = je.log_likelihood(je.SIR(), np.array([5.0, 3, 9, 4]), population=1e6)
    traced = jax.jit(jax.value_and_grad(function)).trace(P | {"dispersion": 10.0})
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text and "callback" not in text


def test_priors_have_the_medians_that_their_arguments_mean():
    cases = {
        "zeta": ("lognormal", {"median": 50, "sigma": 2}, 50),
        "beta": ("normal", {"mean": 0.1, "sd": 1}, stats.truncnorm(-0.1, np.inf, 0.1).median()),
        "k": ("beta", {"a": 2, "b": 7}, stats.beta(2, 7).median()),
        "gamma": ("gamma", {"shape": 3, "rate": 20}, stats.gamma(3, scale=0.05).median()),
        "mu": ("exponential", {"rate": 100}, np.log(2) / 100),
        "q": ("uniform", {"low": 2, "high": 6}, 4),
        "epsilon": ("log-uniform", {"low": 1e-4, "high": 1}, 1e-2),
        "p0": ("exponential", {"rate": 1}, stats.truncexpon(1).median()),
    }
    priors = {name: make_prior(kind, arguments) for name, (kind, arguments, _) in cases.items()}
    medians = prior_medians(je.SIR(), priors | {"alpha": dist.TruncatedNormal(5, 1, low=5)})
    expected = {name: case[2] for name, case in cases.items()} | {"alpha": 5.67449}
    assert medians == pytest.approx(expected, rel=1e-3)


def test_priors_compile_to_the_same_code_in_every_process():
    script = (
        "import jax, numpyro.distributions as d;"
        "from jaxepi.inference.priors.terms import Ordered;"
        "print(jax.tree.leaves([Ordered.of(p) for p in (d.LogNormal(1., 2.), d.Beta(3., 4.))]))"
    )
    printed = {
        subprocess.check_output(
            [sys.executable, "-c", script], env=os.environ | {"PYTHONHASHSEED": seed}
        )
        for seed in "12"
    }
    assert len(printed) == 1


def test_the_weighted_interval_score_follows_its_definition():
    quantiles, observed = stats.norm.ppf(LEVELS), 1.7
    total = abs(observed - quantiles[11]) / 2
    for level, low, high in zip(LEVELS[:11], quantiles, quantiles[::-1], strict=False):
        total += level * (high - low) + max(low - observed, 0) + max(observed - high, 0)
    score = weighted_interval_score(quantiles[:, None], np.array([observed]))
    assert score == pytest.approx([total / 11.5])


def test_the_baseline_is_centred_on_the_last_value_and_widens():
    bands = last_value_quantiles(np.array([50.0, 60, 55, 70, 80, 75, 90]), np.array([1, 3]), True)
    assert bands[11] == pytest.approx([90, 90])
    assert np.ptp(bands[:, 1]) > np.ptp(bands[:, 0]) > 0


@pytest.mark.parametrize(
    ("series", "changes", "options", "words"),
    [
        ([1.5, 2, 1], {}, {}, "whole"),
        ([1, 2e7, 3], {}, {}, "population"),
        ([3, 2, 5], {}, {"population": None}, "population is needed"),
        ([3, 2, 5], {}, {"method": "nut"}, "Did you mean 'nuts'"),
        ([3, 2, 5], {"k": dist.Uniform(2, 3)}, {}, "outside its range"),
        ([3, 2, 5], {"k": dist.Poisson(2)}, {}, "continuous"),
        ([3, 2, 5], {"dispersion": 5}, {}, "nothing to fit"),
    ],
)
def test_bad_input(series, changes, options, words):
    with pytest.raises(je.InputError, match=words):
        je.fit(je.SIR(), np.array(series), P | changes, **{"population": 1e6} | options)
