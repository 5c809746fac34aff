"""Importance sampling and independence Metropolis, on a skewed density with known quantiles."""

from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.estimators.sampling import by_importance, by_metropolis

SKEWED = stats.loggamma(1.0)


def density_and_mode(size, log_density=SKEWED.logpdf):
    density = SimpleNamespace(has_prior=False, noisy=None, pointwise=log_density)
    density.prior = SimpleNamespace(sd=np.full(size, 20.0))
    density.at_tolerance = lambda _: density
    point = Point(np.zeros(size), -log_density(np.zeros((1, size))).sum(), *[None] * 4)
    return density, Mode(point, [], np.eye(size), np.zeros((size, 0)), np.zeros(size, bool), True)


@pytest.mark.parametrize("sampler", ["importance", "metropolis"])
def test_the_tails_that_laplace_misses_are_found(sampler):
    density, mode = density_and_mode(4)
    rng = np.random.default_rng(0)
    if sampler == "importance":
        sample = by_importance(density, mode, 4000, rng)
        assert sample.corrected and not sample.notices
    else:
        sample = by_metropolis(density, mode, (4, 1000), rng, False)
    levels = [0.05, 0.5, 0.95]  # Laplace's approximation has 0.18, 0.63 and 0.994 below them.
    np.testing.assert_allclose(SKEWED.cdf(np.quantile(sample.z, levels)), levels, atol=0.015)


def test_a_wide_shoulder_beside_a_narrow_peak_is_found():
    def log_density(z):
        first = np.logaddexp(stats.norm.logpdf(z[:, 0]), stats.norm.logpdf(z[:, 0], 25, 12))
        return np.column_stack([first, stats.norm.logpdf(z[:, 1:])])

    sample = by_importance(*density_and_mode(6, log_density), 1000, np.random.default_rng(0))
    assert np.mean(sample.z[..., 0] > 5) == pytest.approx(stats.norm.sf(5, 25, 12) / 2, abs=0.08)


def test_weights_that_are_too_uneven_bring_a_warning():
    sample = by_importance(*density_and_mode(80), 400, np.random.default_rng(0))
    assert "too narrow" in dict(sample.notices)["rough-intervals"] and not sample.corrected
