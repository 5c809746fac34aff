"""A fit must not be wrong in silence: about its priors, its solver, its sampler or its data."""

import re
from pathlib import Path

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro.distributions import transforms

import jaxepi as je
from jaxepi.inference.estimators.mcmc_diagnostics import first_run_notices, mixing, sampler_notices
from jaxepi.inference.priors.supports import support
from jaxepi.inference.priors.table import prior_medians

IN_BED = np.array([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4])
SCHOOL = {"population": 763, "start": -1, "method": "map", "progress": False}
LOG_UNIFORM = dist.TransformedDistribution(dist.Uniform(-2.0, -1.0), transforms.ExpTransform())


@pytest.mark.parametrize(
    ("prior", "ends"),
    [
        (LOG_UNIFORM, np.exp([-2, -1])),
        (
            dist.TransformedDistribution(dist.Uniform(4, 10), transforms.PowerTransform(-1.0)),
            (0.1, 0.25),
        ),
        (
            dist.TransformedDistribution(dist.Beta(2, 2), transforms.AffineTransform(1.0, 3.0)),
            (1, 4),
        ),
        (dist.TransformedDistribution(dist.HalfNormal(), transforms.SigmoidTransform()), (0.5, 1)),
        (dist.FoldedDistribution(dist.Normal(1.0)), (0, np.inf)),
        (dist.TruncatedNormal(0.0, 1.0, low=0.2, high=3.0), (0.2, 3)),
        (dist.InverseGamma(2.0), (0, np.inf)),
        (dist.LogNormal(), (0, np.inf)),
    ],
    ids=lambda each: type(each).__name__,
)
def test_a_prior_built_from_others_keeps_their_bounds(prior, ends):
    assert support(prior) == pytest.approx(tuple(ends))


def test_a_fit_stays_inside_a_transformed_prior():
    params = {"beta": "estimate", "gamma": LOG_UNIFORM, "I0": 1 / 763, "dispersion": 8.0}
    fit = je.fit(
        je.SIR(response="none"), je.Observed(IN_BED, measures="prevalence"), params, **SCHOOL
    )
    assert 0.3 < fit.estimates["gamma"] < np.exp(-1)
    tree = fit.posterior
    assert tree["predictions"]["values"].dims == ("chain", "draw", "values_interval")
    np.testing.assert_allclose(
        fit.fitted["values"],
        tree["predictions"]["values"].median(("chain", "draw")),
        rtol=0.2,
        atol=1,
    )


def test_a_prior_whose_density_belies_its_draws_is_refused():
    prior = dist.FoldedDistribution(dist.Uniform(-1.0, 2.0, validate_args=False))
    with pytest.raises(je.InputError, match="does not match its draws"):
        prior_medians(je.SIR(), {"gamma": prior})


@pytest.mark.slow
def test_a_stiff_model_is_fitted():
    series = je.Observed(IN_BED, measures="prevalence")
    params = {"beta": "estimate", "gamma": 0.5, "I0": 1 / 763, "dispersion": 8.0}
    plain = je.fit(je.SIR(response="none"), series, params, starts=2, **SCHOOL)
    stiff = je.fit(je.SEIR(response="none"), series, params | {"sigma": 1e6}, starts=2, **SCHOOL)
    assert stiff.estimates["beta"] == pytest.approx(plain.estimates["beta"], rel=1e-4)


def test_the_tails_and_a_first_run_are_watched():
    rng = np.random.default_rng(0)
    draws = rng.standard_normal((4, 1000))
    # The chains mix, but each visits its upper tail in one stay.
    for chain in draws:
        highest = np.argsort(chain)[-50:]
        chain[:] = np.concatenate([np.delete(chain, highest), chain[highest]])
        chain[:] = np.roll(chain, rng.integers(1000))
    records = dict.fromkeys(
        ("lp", "diverging", "failed_solve", "tree_depth"), np.zeros((4, 1000), bool)
    )
    assert "in its tails" in dict(sampler_notices({"R0": mixing(draws)}, records))["low-ess"]
    apart = {"R0": mixing(rng.standard_normal((4, 1000)) + np.arange(4)[:, None])}
    assert "R-hat of R0" in dict(first_run_notices(apart, records))["first-run"]
    assert first_run_notices({"R0": mixing(rng.standard_normal((4, 1000)))}, records) == []


def test_a_fit_that_misses_its_data_opens_its_report_with_that(tmp_path):
    weeks = np.arange(80)
    waves = np.exp(4 + 0.07 * weeks + 1.6 * np.sin(weeks / 3.1 + 0.4 * np.sin(weeks / 7)))
    series = je.Observed(je.Series(np.round(waves), 7.0 * np.arange(81)), reporting=0.3)
    params = {"gamma": 1 / 7, "k": 1.0} | dict.fromkeys(("beta", "zeta", "I0"), "estimate")
    fit = je.fit(
        je.SIR(),
        series,
        params | {"epsilon": 0.5},
        population=8e7,
        method="map",
        starts=2,
        progress=False,
    )
    assert fit.warnings[0].code == "poor-fit" and str(fit).startswith("This fit misses the data")
    opening = je.write_report(fit, tmp_path / "page.html").read_text().split("<body>")[1]
    opening = re.sub(r"<img[^>]*>", "", opening.split("<h2>Warnings")[0])
    assert "[[drift]]" in opening and "R0" not in opening and "95% interval" not in opening


def test_a_delay_longer_than_the_series_is_no_finding():
    truth = {"beta": 0.3, "gamma": 1 / 7, "k": 1.0, "zeta": 3e5, "epsilon": 1 / 900, "I0": 1e-5}
    counts = np.round(1e7 * np.asarray(je.simulate(je.SIR(), truth, np.arange(101))["incidence"]))
    fit = je.fit(
        je.SIR(),
        counts,
        truth | {"epsilon": "estimate", "dispersion": 50},
        population=1e7,
        method="map",
        starts=2,
        progress=False,
    )
    assert "long-delay" in dict(fit.warnings) and fit.not_findings == ("epsilon", "mean_delay")


@pytest.mark.parametrize(
    ("column", "flags", "days", "share", "delay"),
    [
        ("n", (), 60, "beta", None),
        ("n", (), 400, "beta", 7),
        ("new_deaths", (), 60, "lognormal", 20),
        ("n", ("--counts", "admissions"), 400, "lognormal", 10),
    ],
)
def test_init_suits_the_length_of_a_series_and_what_it_counts(
    command, column, flags, days, share, delay
):
    dates = pd.date_range("2021-01-04", periods=days)
    means = (20 + 200 * np.sin(np.arange(days) / 20) ** 2) * np.where(dates.day_of_week > 4, 0.5, 1)
    pd.DataFrame({"date": dates, column: np.random.default_rng(0).poisson(means)}).to_csv(
        "a.csv", index=False
    )
    assert command("init", "a.csv", "--population", 5e7, *flags).code == 0
    study = je.load_study("a.toml")
    (observed,) = study.data.observed
    long = days > 180
    assert (bool(study.model.drift), "omega" in study.parameters, observed.weekdays) == (long,) * 3
    assert (study.parameters["k"].kind, observed.delay and observed.delay.mean) == (share, delay)
    assert (observed.series.start - study.data.start).days == 2 * (delay or 0)
    assert ("This series covers 400 days" in Path("a.toml").read_text()) == long


def test_a_wide_noise_does_not_hide_a_misfit_nor_make_one():
    from jaxepi.inference.checks.adequacy import _miss

    rng, steps = np.random.default_rng(0), np.arange(24)
    waves = 1e4 * np.exp(0.2 * steps + 1.5 * np.sin(steps / 1.1))
    trend, observed = 1e4 * np.exp(0.2 * steps), je.Observed(waves.round())
    assert "out by a factor" in _miss(observed, waves, trend)
    noisy = rng.negative_binomial(2, 2 / (2 + trend), (500, 24)).astype(float)
    assert np.mean([_miss(observed, each, trend) is not None for each in noisy]) < 0.03


def test_head_counts_are_never_scaled_by_the_population_again():
    def new(t, y, p):
        return p["beta"] * y[0] * y[1] / 763

    model = je.Model(lambda t, y, p: [-new(t, y, p), new(t, y, p) - y[1] / 2], ("S", "I"))
    series, options = (
        je.Observed(IN_BED, measures="I", noise="poisson"),
        {"population": 763, "start": -1},
    )
    function, params = (
        je.log_likelihood(model, series, **options),
        {"beta": 1.7, "S0": 762.0, "I0": 1.0},
    )
    right = je.log_likelihood(je.SIR(response="none"), series, **options)(
        {"beta": 1.7, "gamma": 0.5, "I0": 1 / 763}
    )
    assert function(params) == pytest.approx(float(right), abs=1e-3)
    assert np.isnan(jax.jit(function)(params))
