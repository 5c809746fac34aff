"""Fits by optax's optimisers and numpyro's kernels and SVI, against closed forms."""

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpyro import infer
from scipy import stats
from test_log_density import COVARIANCE, LINE, MEAN, PRIORS, SERIES, VALUES

import jaxepi as je
from jaxepi.inference.checks import identifiability
from jaxepi.inference.estimators import estimate, lbfgs, svi
from jaxepi.inference.estimators.optax_descent import descend

SD = np.sqrt(np.diag(COVARIANCE))
slow = pytest.mark.slow


def fitted(priors=PRIORS, model=LINE, **options):
    return je.fit(model, SERIES, priors, starts=2, progress=False, **options)


def column(fit, key):
    return np.array([row[key] for row in fit.parameters.values()])


@slow
@pytest.mark.parametrize(("optimizer", "steps"), [(optax.adam(0.1), 1000), (optax.lbfgs(), 20)])
def test_an_optimiser_reaches_the_mode_by_its_own_steps(optimizer, steps):
    density, origin = je.log_density(LINE, SERIES, PRIORS).at_tolerance(1e-7), np.array([15.0, -1])
    assert descend(optimizer, steps, density, origin).z == pytest.approx(MEAN, abs=1e-4)
    assert np.abs(descend(optimizer, 1, density, origin).z - MEAN).max() > 0.1
    fit = fitted(method="map", optimizer=optimizer, steps=steps)
    assert column(fit, "estimate") == pytest.approx(MEAN, abs=1e-5)


def test_the_optimiser_is_the_one_that_fit_uses():
    def update(*arguments, **keywords):
        raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        fitted(method="map", optimizer=optax.GradientTransformation(lambda x: (), update))


@slow
@pytest.mark.parametrize("sampler", [infer.BarkerMH, infer.NUTS, infer.SA, infer.AIES])
def test_a_kernel_samples_the_posterior(sampler, tmp_path):
    fit = fitted(sampler=sampler, chains=6)
    assert (np.abs(column(fit, "estimate") - MEAN) < 4 * SD / np.sqrt(column(fit, "ess"))).all()
    assert column(fit, "sd") == pytest.approx(SD, rel=0.15)
    assert je.load_fit(fit.save(tmp_path / "own.nc")).method == "mcmc"


@slow
def test_the_divergences_of_a_kernel_reach_the_report(tmp_path):
    fit = fitted(sampler=lambda model: infer.NUTS(model, step_size=3.0, adapt_step_size=False))
    count = int(fit.posterior["sample_stats"]["diverging"].sum())
    assert dict(fit.warnings)["divergences"].startswith(f"{count} of 4000")
    assert f"Divergences: {count}." in je.write_report(fit, tmp_path / "page.html").read_text()


def test_svi_finds_a_skewed_posterior_that_the_mode_misses(tmp_path):
    prior, grid = dist.LogNormal(0.0, 1.0), np.linspace(0.05, 6, 3000)
    fit = fitted({"level": 21.0, "slope": 0.5, "noise_sd": prior}, method="svi", draws=4000)
    misses = VALUES - 21 - 0.5 * np.arange(8)
    weights = stats.norm.pdf(misses[:, None], 0, grid).prod(axis=0) * stats.lognorm.pdf(grid, 1)
    mean = np.average(grid, weights=weights)
    sd = np.sqrt(np.average((grid - mean) ** 2, weights=weights))
    assert abs(np.exp(fit.mode[0]) - mean) > 0.2 * sd
    assert fit.parameters["noise_sd"]["estimate"] == pytest.approx(mean, abs=0.1 * sd)
    assert fit.parameters["noise_sd"]["sd"] == pytest.approx(sd, rel=0.15)
    assert ("high-pareto-k" in dict(fit.warnings)) == (fit.pareto_k > 0.7)
    assert je.load_fit(fit.save(tmp_path / "svi.nc")).pareto_k == fit.pareto_k


@slow
@pytest.mark.parametrize("full_rank", [30, 0])
def test_svi_is_exact_for_a_normal_posterior(full_rank, monkeypatch):
    monkeypatch.setattr(svi, "_FULL_RANK", full_rank)
    fit = fitted(method="svi", draws=4000)
    assert (column(fit, "estimate") - MEAN) / SD == pytest.approx(0, abs=0.06)
    assert column(fit, "sd") == pytest.approx(SD, rel=0.04) and fit.pareto_k < 0.5
    assert not fit.warnings


@slow
def test_svi_s_way_with_many_parameters_is_exact_too_and_says_what_it_left_out(monkeypatch):
    for module in (estimate, lbfgs):
        monkeypatch.setattr(module, "MANY", 1)
    monkeypatch.setattr(svi, "_FULL_RANK", 0)
    fit = fitted(method="svi", draws=4000)
    assert (column(fit, "estimate") - MEAN) / SD == pytest.approx(0, abs=0.06)
    assert np.cov([fit.draws()[name] for name in fit.parameters]) == pytest.approx(COVARIANCE, 0.08)
    assert [*dict(fit.warnings)] == ["many-parameters"]


def test_many_silent_directions_keep_their_span(monkeypatch):
    monkeypatch.setattr(identifiability, "MANY", 1)
    rows = np.random.default_rng(0).normal(size=(4, 7))
    reduced, pivots = identifiability._echelon(rows)
    np.testing.assert_allclose(reduced[:, pivots], np.eye(4), atol=1e-12)
    np.testing.assert_allclose(rows[:, pivots] @ reduced, rows)


@slow
@pytest.mark.parametrize("seed", range(3))
def test_svi_says_that_it_cannot_follow_a_bent_ridge(seed):
    bent = je.Model(
        lambda t, y, p: jnp.zeros(1), ["X"], initial=lambda p: [p["a"] + 9 * p["b"] ** 2]
    )
    priors = {"a": dist.Normal(22.0, 10.0), "b": dist.Normal(0.0, 1.0), "noise_sd": 1.0}
    fit = fitted(priors, bent, method="svi", seed=seed)
    assert ("high-pareto-k" if fit.pareto_k > 0.7 else "rough-intervals") in dict(fit.warnings)


@pytest.mark.parametrize("shape", [0.2, 0.9])
def test_pareto_k_is_the_shape_of_the_tail(shape):
    weights = stats.genpareto.ppf((np.arange(8000) + 0.5) / 8000, shape)
    assert svi.pareto_k(np.log(weights)) == pytest.approx(shape, abs=0.04)


def test_what_cannot_be_used_is_refused_by_name():
    for options, words in (
        ({"optimizer": optax.adam}, "such as optax.adam"),
        ({"sampler": "NUTS"}, "sampler must be"),
        ({"sampler": infer.NUTS, "method": "map"}, "give no method"),
        ({"sampler": lambda model: model}, "no kernel of numpyro"),
        ({"steps": 0}, "steps = 0"),
    ):
        with pytest.raises(je.InputError, match=words):
            fitted(**options)
    with pytest.raises(je.InputError, match="svi cannot be used in a pooled fit"):
        je.fit_pooled(LINE, {"a": SERIES, "b": SERIES}, PRIORS, pool="level", method="svi")
    plain, params = je.SIR(response="none"), {"beta": "estimate", "gamma": 0.5, "I0": 0.01}
    with pytest.raises(je.InputError, match="svi cannot be used with particles"):
        je.fit(plain, [3, 8, 26, 76, 20], params, population=763, particles=100, method="svi")
