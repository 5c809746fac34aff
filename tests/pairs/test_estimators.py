"""optax's optimisers, numpyro's kernels and SVI, with drift and with groups, against quadrature."""

import functools

import jax
import numpy as np
import numpyro.distributions as dist
import optax
import pytest
from numpyro.infer import NUTS

import jaxepi as je
from jaxepi.inference.estimators import estimate
from jaxepi.inference.estimators.map import Mode

GROUPS = je.Groups(["a", "b"], [4e4, 6e4], [[1.2, 0.6], [0.4, 0.8]])
MODELS = {
    "drift": je.SIR(response="none", drift=[je.Drift(sd=0.03)]),
    "groups": je.SIR(response="none", groups=GROUPS),
}
COUNTS = je.Series(np.array([24.0, 61, 130, 350, 700, 1600]), 5.0 * np.arange(7))  # Made up.
PARAMS = {"beta": dist.LogNormal(-1.2, 0.5), "gamma": 0.2, "I0": 1e-4, "dispersion": 20.0}
ESTIMATORS = {
    "optimizer": {"method": "map", "optimizer": optax.adam(0.05), "steps": 100},
    "sampler": {"sampler": NUTS, "chains": 2, "draws": 500, "steps": 100},
    "svi": {"method": "svi", "steps": 200},
}


def fitted(model, estimator):
    options = {"population": 1e5, "starts": 2, "progress": False} | ESTIMATORS[estimator]
    return je.fit(model, COUNTS, PARAMS, **options)


@functools.cache
def by_quadrature(feature):
    """The mode, mean and sd of log beta."""
    density = je.log_density(MODELS[feature], COUNTS, PARAMS, population=1e5)
    grid = np.linspace(-1.8, -0.6, 601)
    heights = np.asarray(jax.lax.map(density, grid[:, None]))
    weights = np.exp(heights - heights.max())
    assert weights[[0, -1]].max() < 1e-4
    mean = np.average(grid, weights=weights)
    return grid[heights.argmax()], mean, np.average((grid - mean) ** 2, weights=weights) ** 0.5


@pytest.mark.slow
@pytest.mark.parametrize("estimator", ESTIMATORS)
@pytest.mark.parametrize("feature", MODELS)
def test_an_estimator_finds_the_posterior(feature, estimator):
    fit, (mode, mean, sd) = fitted(MODELS[feature], estimator), by_quadrature(feature)
    logs = np.log(fit.draws()["beta"])
    assert fit.mode[0] == pytest.approx(mode, abs=0.002)
    assert logs.mean() == pytest.approx(mean, abs=0.2 * sd)
    assert logs.std() == pytest.approx(sd, rel=0.15)


@pytest.mark.parametrize("estimator", ["sampler", "svi"])
def test_a_search_that_ends_with_the_iterated_filter_is_refused(estimator, monkeypatch):
    refined = Mode(None, [], *np.zeros((3, 0)), True, refined=True)
    monkeypatch.setattr(estimate, "find_mode", lambda *_: refined)
    density = je.log_density(MODELS["drift"], COUNTS, PARAMS, population=1e5)
    with pytest.raises(je.InputError, match=f"{estimator} cannot be used with the iterated"):
        estimate.estimate(density, estimate.Options(**ESTIMATORS[estimator]), None)
