"""Profiles of simulated noisy surfaces whose exact profiles are known."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from jaxepi.inference.estimators.metamodel import Frame, Metamodel
from jaxepi.inference.estimators.noisy_profile import DROP_95, profiles


def found_for(height, curvature, noise, seed, start=0.0):
    rng, size = np.random.default_rng(seed), len(curvature)
    origin, metric = np.zeros(size) + start, curvature + 4 * np.eye(size)
    frame = Frame(origin, np.array(curvature, float), metric, np.ones(size), noise)
    return profiles(lambda z: rng.normal(height(*z.T), noise), frame, range(size), rng)


def banana(x, y):
    """The profile of x is a normal's of sd 0.3. With y on a straight line it would be narrower."""
    return -((x / 0.3) ** 2 + ((y - x**2) / 0.1) ** 2) / 2


def test_with_no_noise_it_is_the_plain_profile_though_the_curvature_was_misjudged():
    (curve,) = found_for(lambda x: -50 * (x - 0.1) ** 2, [[30.0]], 0.0, 0).curves
    assert [*curve.ends, curve.drop] == pytest.approx([-0.096, 0.296, DROP_95], abs=0.003)
    assert curve.sure.all()


@pytest.mark.slow
def test_intervals_cover_the_truth_along_a_ridge_that_bends():
    """One interval's coverage has an sd of 2%, so it takes this many to judge their mean."""
    found = [found_for(banana, np.diag([11, 100]), 1.5, seed, 0.05) for seed in range(40)]
    # The truth is a unit normal away from the exact peak.
    covered = [np.diff(stats.norm.cdf(each.curves[0].ends / 0.3))[0] for each in found]
    assert 0.93 < np.mean(covered) < 0.975
    assert min(each.curves[0].drop for each in found) > DROP_95
    assert np.mean([banana(*each.top) for each in found]) > -0.1


def test_of_two_parts_of_a_known_sum_each_may_be_nothing():
    def height(x, y):
        return -((np.log((np.exp(x) + np.exp(y)) / 2) / 0.1) ** 2) / 2

    for curve in found_for(height, np.full((2, 2), 25), 0.5, 0).curves:
        assert curve.ends[0] == -np.inf
        assert curve.ends[1] == pytest.approx(np.log(2) + 0.196, abs=0.1)


def test_beside_runs_that_fail_an_interval_is_right_or_says_that_it_did_not_settle():
    def height(x):
        return np.where(x < 0.3, -((x / 0.3) ** 2) / 2, -np.inf)

    curves = [found_for(height, [[11.0]], 0.3, seed).curves[0] for seed in range(3)]
    settled = [curve.ends for curve in curves if curve.sure.all()]
    assert settled and all(ends == pytest.approx([-0.588, 0.3], abs=0.1) for ends in settled)


def test_ends_that_noise_hides_are_not_settled():
    curves = found_for(banana, np.diag([11, 100]), 15.0, 0).curves
    assert not any(curve.sure.all() for curve in curves)


def test_the_surface_has_the_gradients_of_its_heights_and_of_its_misfit():
    frame = Frame(np.ones(2), np.eye(2), 5 * np.eye(2), np.array([1.0, 2.0]), 0.5)
    z = (rng := np.random.default_rng(0)).normal(1, 0.5, (30, 2))
    surface = Metamodel(frame, z, -(z**4).sum(1), np.zeros(30), rng.normal(0, 0.5, 10))
    steps = 1e-5 * np.eye(2)
    slopes = (surface(z[0] + steps) - surface(z[0] - steps)) / 2e-5
    np.testing.assert_allclose(surface.gradient(z[:1])[0], slopes, rtol=1e-5)

    def misfit(step):
        return replace(surface, settings=surface.settings + step)._misfit()[0]

    slopes = [(misfit(step) - misfit(-step)) / 2e-4 for step in 1e-4 * np.eye(10)]
    np.testing.assert_allclose(surface._misfit()[1], slopes, rtol=1e-4, atol=1e-4)
