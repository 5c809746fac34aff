"""One noise with stages, groups, a policy and a drift, against the laws of a gamma process.

Nobody is infected anew, so the first stage of I decays on the clock alone, at the rate K.
"""

import dataclasses

import numpy as np
import pytest
from scipy import stats

import jaxepi as je

K, DAYS, NAMES = 0.2, np.linspace(0, 10, 41), "abc"
MODEL = je.from_flows(
    ["S", "I", "R"],
    [
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("recovery", "I", "R", "gamma * I", stages=2, noise="sigma"),
    ],
    groups=je.Groups(list(NAMES), [1, 1, 1], np.ones((3, 3))),
    policy=[je.Intervention(2, "cut", 4, on="sigma")],
    drift=[je.Drift("sigma", "wander")],
)
PARAMS = {"beta": 0.0, "gamma": K / 2, "I0": 1.0, "cut": 0.0, "wander": 0.0}
START = np.repeat([0, 1 / 9, 1 / 9, 1 / 9], 3)  # S, the two stages and R, in each group.


def shares_left(each, sigma, **changes):
    params = PARAMS | {"sigma": np.array(sigma)} | changes
    runs = je.simulate_runs(MODEL, params, DAYS, y0=START, population=9 * each, runs=500)
    first, both = (np.stack([runs[f"{x}[{g}]"][:, -1] for g in NAMES]) / each for x in ("I_1", "I"))
    return first, both, runs


def ramp(days):
    """The policy's factor when cut is −2."""
    return 1 + 2 * np.clip((days - 2) / 4, 0, 1)


def hazard(rate, sigma):
    """The Laplace exponent of the clock, in a day."""
    return np.log1p(rate * sigma**2) / sigma**2


def agrees(sample, expected):
    error = np.std(sample, axis=-1) / np.sqrt(sample.shape[-1])
    return np.all(abs(np.mean(sample, axis=-1) - expected) <= 4 * error)


@pytest.mark.parametrize(
    ("each", "sigma"), [(10, [1.0, 3.0, 2.0]), (1e6, [2.0, 0.7, 2.0]), (1e6, [0.1, 0.3, 0.2])]
)
def test_each_group_has_its_own_gamma_law_on_a_shared_clock(each, sigma):
    (first, both, _), sigma = shares_left(each, sigma), np.array(sigma)
    total = 10 * hazard(K, sigma)
    assert agrees(both, (2 + total) * np.exp(-total))
    mean = np.exp(-total)
    pairs = np.exp(-10 * hazard(2 * K, sigma))
    assert agrees((first - mean[:, None]) ** 2, mean / each + (1 - 1 / each) * pairs - mean**2)
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        low, high = sorted(sigma[[i, j]] ** 2)
        shared, own = np.log1p(K * (low + high)) / high, np.log1p(K * low) * (1 / low - 1 / high)
        product = (first[i] - mean[i]) * (first[j] - mean[j])
        assert agrees(product, np.exp(-10 * (shared + own)) - mean[i] * mean[j])


@pytest.mark.parametrize(("each", "scale"), [(1e4, 1.0), (1e6, 0.03)])
def test_a_policy_and_a_drift_move_the_intensity(each, scale):
    sigma = scale * np.array([1.0, 0.5, 1.5])
    first, _, runs = shares_left(each, sigma, cut=-2.0, wander=0.4)
    path = np.stack([runs[f"sigma[{g}]"] for g in NAMES])
    assert np.allclose(path[:, :, 0], sigma[:, None]) and path[0, :, -1].std() > 0.3 * scale
    path = path * ramp(DAYS)
    mean, pairs = (np.exp(-np.trapezoid(hazard(n * K, path), DAYS)) for n in (1, 2))
    assert agrees(first - mean, 0)
    assert agrees((first - mean) ** 2 - (mean / each + (1 - 1 / each) * pairs - mean**2), 0)


def test_the_particle_filter_of_a_chain_has_the_closed_form():
    """Group b is one person, who is still ill unless two of the twenty steps moved them."""
    series = je.Observed(
        je.Series(np.zeros(1), np.array([0.0, 10]), 0.0), measures="recovery[b]", noise="poisson"
    )
    sigma = np.array([1.0, 3.0, 2.0])
    function = je.log_likelihood(
        dataclasses.replace(MODEL, step=0.5), series, population=3, start=0, particles=40_000
    )
    found = function(PARAMS | {"sigma": sigma, "cut": -2.0, "outliers": 0.0})
    factor = ramp(np.arange(0, 10, 0.5))
    ill = stats.poisson_binom(-np.expm1(-0.5 * hazard(K, sigma[1] * factor))).cdf(1)
    assert np.exp(found) == pytest.approx(ill + (1 - ill) / np.e, abs=4 * 0.15 / 200)


def test_the_spectrum_is_given_the_same_covariance():
    events = MODEL.events(PARAMS)
    loadings = np.asarray(events.noise_loadings(PARAMS | {"sigma": np.array([2.0, 0.5, 2.0])}))
    variances = np.tile([4, 0.25, 4], 3) * (events.noise_of >= 0)
    assert (events.noise_of >= 0).sum() == 6
    np.testing.assert_allclose(loadings @ loadings.T, np.minimum.outer(variances, variances))
