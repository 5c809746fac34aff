"""The sampler on densities whose moments are known, and its diagnostics against ArviZ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxepi.inference.estimators import nuts, surrogate
from jaxepi.inference.estimators.dense_metric import DenseMetric, refined
from jaxepi.inference.estimators.mcmc_diagnostics import mixing
from jaxepi.inference.observations.noise import NOISES

IDENTITY = np.eye(3)


class Known(NamedTuple):
    """A normal, a normal about a parabola of it, and the log of a gamma variate, standardised."""

    width: float
    bend: float
    shape: float
    wall: float

    def potential(self, z):
        first, log = z[0] / self.width, z[2] / jnp.sqrt(self.shape)
        normal = first**2 / 2 + (z[1] - self.bend * first**2) ** 2 / 2
        value = normal + self.shape * (jnp.expm1(log) - log)
        return value * jnp.where(z[0] < self.wall, 1, np.nan)


def known(width=1.0, bend=0.0, shape=1e6, wall=np.inf):
    return Known(*np.array([width, bend, shape, wall]))


def plain(density):
    return DenseMetric(density, IDENTITY, 0.0)


def chains(step):
    return [nuts.Chain(np.full(3, 0.1), step, rng) for rng in np.random.default_rng(0).spawn(4)]


def assert_uniform(shares):
    """Each quantile must be right to within four of its standard errors."""
    from arviz_stats.base import array_stats

    for level in (0.02, 0.2, 0.5, 0.8, 0.98):
        below = 1.0 * (shares < level)
        error = np.sqrt(level * (1 - level) / array_stats.ess(below, method="mean"))
        assert abs(below.mean() - level) < 4 * error < 0.03


# Deep trees and shallow ones, with errors in the energy that only the right weights undo.
@pytest.mark.parametrize(("width", "step"), [(1.0, np.pi / 3), (8.0, 1.0), (0.4, 0.5)])
def test_draws_have_the_right_distribution(width, step):
    density = known(width, 0.1, 3.0)
    records = nuts.run_chains(density, chains(step), IDENTITY, 300)[1]
    first, second, third = np.moveaxis(records["z"], -1, 0)
    assert records["acceptance_rate"].mean() < 0.97
    assert_uniform(stats.norm.cdf(first / width))
    assert_uniform(stats.norm.cdf(second - 0.1 * (first / width) ** 2))
    assert_uniform(stats.gamma.cdf(3 * np.exp(third / np.sqrt(3)), 3))
    value, gradient = jax.value_and_grad(density.potential)(records["z"][2, -7])
    assert records["lp"][2, -7] == pytest.approx(-value)
    assert records["gradient"][2, -7] == pytest.approx(gradient)


def test_a_normal_is_crossed_in_three_strides_with_no_error():
    records = nuts._in_strides(plain(known()), chains(0.5), 20, lambda _: None)
    assert records["z"].shape == (4, 500, 3)
    assert records["acceptance_rate"].mean() > 0.999 and records["n_steps"].mean() < 3.1
    assert mixing(records["z"][..., 0])["ess"] > 2000


@pytest.mark.parametrize("density", [known(width=0.55), known(wall=3.0)])
def test_strides_are_given_up_at_a_poor_acceptance_or_a_divergence(density):
    assert nuts._in_strides(plain(density), chains(0.5), 20, lambda _: None) is None


def test_a_fitted_gradient_leaves_the_distribution_right_even_if_it_is_poor():
    density = known(1.0, 0.3, 3.0)
    states, seen = nuts.run_chains(density, chains(0.5), IDENTITY, 8)
    good = nuts._by_surrogate(plain(density), states, seen, 8, lambda _: None)
    assert good["acceptance_rate"].mean() == pytest.approx(seen["acceptance_rate"].mean(), abs=0.03)
    misled = seen | {"gradient": seen["z"] - 1.5}
    assert nuts._by_surrogate(plain(density), states, misled, 8, lambda _: None) is None

    z = np.concatenate(seen["z"])
    normal = surrogate.fitted(density, IDENTITY, z, 0.6 * z, states[0].rng)
    records = nuts.run_chains(normal, chains(0.5), IDENTITY, 600)[1]
    first, second, third = np.moveaxis(records["z"], -1, 0)
    assert records["acceptance_rate"].mean() < 0.8
    assert_uniform(stats.norm.cdf(first))
    assert_uniform(stats.norm.cdf(second - 0.3 * first**2))
    assert_uniform(stats.gamma.cdf(3 * np.exp(third / np.sqrt(3)), 3))


def test_a_failed_solve_is_still_told_of_with_a_fitted_gradient():
    walled = surrogate.blank(known(wall=1.0), 3)
    assert np.isnan(jax.grad(walled.potential)(np.full(3, 2.0))).all()


@pytest.mark.parametrize(("step", "cut_short"), [(1e-4, True), (0.5, False)])
def test_a_tree_that_reaches_the_greatest_depth_is_marked(step, cut_short):
    records = nuts.run_chains(known(), chains(step), IDENTITY, 1)[1]
    assert records["reached_max_treedepth"].any() == cut_short
    assert records["reached_max_treedepth"][records["n_steps"] == 1023].all()


def test_warm_up_finds_the_step_and_the_scale():
    density, root = known(width=0.02), IDENTITY + np.eye(3, k=-1) / 2
    states, records = nuts.run_chains(density, chains(0.5), root, 4, 0.85)
    states, records = nuts.run_chains(density, nuts.with_shared_step(states, records), root, 20)
    assert records["acceptance_rate"].mean() == pytest.approx(0.85, abs=0.05)
    root = refined(root, records)
    root = refined(root, nuts.run_chains(density, chains(0.2), root, 8)[1])
    whitened = root / np.array([[0.02], [1], [1]])
    assert whitened @ whitened.T == pytest.approx(IDENTITY, abs=0.05)


def test_divergences_and_failures_are_told_apart_and_never_drawn():
    steep = nuts.run_chains(known(width=0.01), chains(0.5), IDENTITY, 2)[1]
    assert steep["diverging"].mean() > 0.9 and not steep["failed_solve"].any()
    walled = nuts.run_chains(known(wall=1.0), chains(0.5), IDENTITY, 8)[1]
    assert walled["failed_solve"].any() and walled["z"][..., 0].max() < 1
    assert (walled["failed_solve"] == walled["diverging"]).all()


@pytest.mark.parametrize("memory", [-0.6, 0.0, 0.7, 0.999])
@pytest.mark.parametrize("length", [20, 21, 35, 1000])
def test_the_diagnostics_are_those_of_arviz(memory, length):
    from arviz_stats.base import array_stats

    draws = np.random.default_rng(length).normal(size=(3, length))
    for at in range(1, length):
        draws[:, at] += memory * draws[:, at - 1]
    for values in (draws, draws.round(), np.exp(draws / 9) + np.arange(3)[:, None]):
        assert mixing(values) == pytest.approx(
            {
                "ess": float(array_stats.ess(values)),
                "ess_tail": float(array_stats.ess(values, method="tail", prob=(0.05, 0.95))),
                "r_hat": float(array_stats.rhat(values)),
            },
            rel=1e-9,
        )


@pytest.mark.parametrize("dispersion", [1e-8, 0.3, 19.0, 999.0, 1e13])
def test_the_negative_binomial_counts_its_ways_at_any_dispersion(dispersion):
    counts = np.array([0, 1, 2, 7, 300, 40_000])
    exact = [np.log1p(np.arange(count) / dispersion).sum() for count in counts]
    found = NOISES["negative-binomial"].without_mean(1.0 * counts, dispersion)
    assert found + special.gammaln(counts + 1) == pytest.approx(exact, rel=1e-12, abs=1e-10)
