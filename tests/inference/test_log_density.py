"""The log density that users get, on a straight line whose posterior is a known normal."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import log_density as numpyro_density
from scipy import stats

import jaxepi as je

LINE = je.Model(lambda t, y, p: [p["slope"]], ["X"], initial=lambda p: [p["level"]])
DAYS = np.arange(8.0)
VALUES = 21 + 0.5 * DAYS + np.random.default_rng(0).standard_normal(8)
SERIES = je.Observed(je.Series(VALUES, np.arange(9.0)), measures="X", scale=1.0, noise="normal")
PRIORS = {"level": dist.Normal(20.0, 3.0), "slope": dist.Normal(0.0, 2.0), "noise_sd": 1.0}
DESIGN = np.stack([np.ones(8), DAYS], axis=1)
COVARIANCE = np.linalg.inv(DESIGN.T @ DESIGN + np.diag([1 / 9, 1 / 4]))
MEAN = COVARIANCE @ (DESIGN.T @ VALUES + [20 / 9, 0])


@pytest.fixture(scope="module")
def line():
    return je.log_density(LINE, SERIES, PRIORS, starts=2)


def test_it_is_the_posterior_under_jit_grad_and_vmap_and_starts_at_the_mode(line):
    points = MEAN + np.random.default_rng(1).normal(size=(3, 2))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(line)))(points)
    right = stats.norm.logpdf(VALUES, points @ DESIGN.T).sum(axis=1)
    np.testing.assert_allclose(values, right + stats.norm.logpdf(points, [20, 0], [3, 2]).sum(1))
    np.testing.assert_allclose(slopes, (MEAN - points) @ np.linalg.inv(COVARIANCE), rtol=1e-6)
    assert jax.jit(lambda: 1 * line.start)() == pytest.approx(MEAN, abs=1e-5)
    assert line.names == ("level", "slope")


def test_transforms_bring_their_jacobian_and_numpyro_sees_the_same_density():
    model = je.Model(lambda t, y, p: [p["w"].sum()], ["X"], initial=lambda p: [p["level"]])
    priors = {"level": dist.Uniform(15.0, 25.0), "noise_sd": dist.LogNormal(0.0, 0.5)}
    priors["w"] = [dist.Normal(0.0, 1.0), 0.25, dist.Exponential(2.0)]
    density = je.log_density(model, SERIES, priors)
    assert jax.eval_shape(density, np.zeros(4)).shape == ()  # Its first use may be traced.
    values = {"level": 21.0, "noise_sd": 1.2, "w": np.array([0.1, 0.25, 0.2])}
    x = density.unconstrain(values)
    np.testing.assert_allclose(x, [np.log(6 / 4), np.log(1.2), 0.1, np.log(0.2)])
    for name, value in density.constrain(np.tile(x, (2, 3, 1))).items():
        np.testing.assert_allclose(value, np.broadcast_to(values[name], value.shape))
    plain = stats.norm.logpdf(VALUES, 21 + 0.55 * DAYS, 1.2).sum() - np.log(10)
    plain += stats.lognorm.logpdf(1.2, 0.5) + stats.norm.logpdf(0.1) + np.log(2) - 0.4
    assert density(x) == pytest.approx(plain + np.log(6 * 4 / 10 * 1.2 * 0.2))
    given = {"level": 21.0, "noise_sd": 1.2, "w_unconstrained": x[2:]}
    total, trace = numpyro_density(density.numpyro_model, (), {}, given)
    assert total == pytest.approx(plain + np.log(0.2))
    np.testing.assert_allclose(trace["w"]["value"], values["w"])


def test_numpyro_s_draws_come_back_as_a_fit(line, tmp_path):
    options = {"num_chains": 2, "chain_method": "vectorized", "progress_bar": False}
    sampler = MCMC(NUTS(line.numpyro_model), num_warmup=200, num_samples=500, **options)
    sampler.run(jax.random.key(0))
    fit = line.to_fit(sampler.get_samples(group_by_chain=True))
    for name, mean, variance in zip(line.names, MEAN, np.diag(COVARIANCE), strict=True):
        row = fit.parameters[name]
        assert abs(row["estimate"] - mean) < 4 * np.sqrt(variance / row["ess"])
        assert row["sd"] == pytest.approx(np.sqrt(variance), rel=0.2)
    again = je.load_fit(fit.save(tmp_path / "own.nc"), model=LINE)
    ahead = je.forecast(again, 1).summary()[0.5].iloc[0]
    assert (again.method, ahead) == ("mcmc", pytest.approx(MEAN @ [1, 8], abs=0.3))


def test_chains_that_disagree_are_told_of_and_bad_draws_are_refused(line):
    rng = np.random.default_rng(0)
    draws = {"level": rng.normal([[20], [23]], 0.5, (2, 50)), "slope": rng.normal(size=(2, 50))}
    assert "level" in dict(line.to_fit(draws).warnings)["not-converged"]
    for wrong, words in (
        ({"level": draws["level"]}, "slope has no value"),
        (np.stack([*draws.values()], axis=-1), "pass constrain"),
        ({name: own.ravel() for name, own in draws.items()}, "by chain"),
        (draws | {"slope": draws["slope"][:1]}, "different numbers"),
        (draws | {"slope": np.nan * draws["slope"]}, "slope are outside"),
    ):
        with pytest.raises(je.InputError, match=words):
            line.to_fit(wrong)
    with pytest.raises(je.InputError, match="vector of 2"):
        line(np.zeros(3))
