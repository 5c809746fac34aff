"""The variates against their distributions, and a chain in fixed steps against its own law."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.solve.stochastic import draws
from jaxepi.solve.stochastic.vectors import with_vector_powers
from jaxepi.support.splitmix import uniform

SIZE = 200_000
# By the Dvoretzky–Kiefer–Wolfowitz inequality, a true sampler exceeds this once in 100,000 times.
MOST = np.sqrt(np.log(2e5) / (2 * SIZE))
binomial, count, gamma = map(jax.jit, (draws.binomial, draws.count, draws.gamma))


@pytest.fixture(scope="module")
def bits():
    return jax.jit(draws.streams)(jax.random.key(1), np.arange(SIZE))


def distance(sample, law):
    values, counts = np.unique(sample, return_counts=True)
    return np.abs(counts.cumsum() / len(sample) - law.cdf(values)).max()


@pytest.mark.parametrize("mean", [0.0, 0.03, 0.7, 9.9, 10.1, 300.0, 1e7, 1e13])
def test_poisson_counts(bits, mean):
    law = stats.poisson(mean) if mean < 1e6 else stats.norm(mean - 0.5, mean**0.5)
    assert distance(count(bits, mean), law) < MOST


@pytest.mark.parametrize(("n", "p"), [(1, 0.5), (7, 0.93), (21, 0.5), (40, 1.0), (1e6, 2e-5)])
def test_binomial_counts(bits, n, p):
    assert distance(binomial(bits, float(n), p), stats.binom(int(n), p)) < MOST


@pytest.mark.parametrize("shape", [0.05, 1.0, 30.0, 1e6])
def test_gamma_variates(bits, shape):
    assert distance(gamma(bits, shape), stats.gamma(shape)) < MOST


@pytest.mark.parametrize(
    ("mean", "p"), [(1e-9, 0), (0.39, 0), (0.5, 0), (0.5, 0.5), (0.51, 0.01), (9.99, 0), (9.5, 0.5)]
)
def test_counts_are_the_quantiles_of_their_uniforms(bits, mean, p):
    law = stats.binom(round(mean / p), p) if p else stats.poisson(mean)
    u, found = np.asarray(uniform(bits)), np.asarray(count(bits, mean, p))
    assert (law.sf(found) < u + 5e-6).all() and (law.sf(found - 1) > u - 5e-6).all()


def test_normal_variates_are_the_quantiles_of_their_uniforms(bits):
    found = stats.norm.sf(jax.jit(draws.normal)(bits))
    np.testing.assert_allclose(found, uniform(bits), rtol=0, atol=1e-6)


def test_powers_in_vectors_are_the_usual_ones():
    base, exponent = np.meshgrid([-2.5, 0, 1e-12, 1, 3e7, np.inf], [-3, -0.5, 0, 0.976, 2, 3.0])
    found = jax.jit(lambda *given: with_vector_powers(jnp.power, *given))
    assert "pow " not in str(found.trace(base, exponent).jaxpr)
    np.testing.assert_allclose(found(base, exponent), jnp.power(base, exponent), rtol=1e-13)


def test_a_count_does_not_depend_on_those_drawn_beside_it(bits):
    means = np.resize([0.01, 3.0, 500.0], SIZE)
    together = np.asarray(count(bits, means))
    for at, mean in enumerate(means[:3]):
        alone = np.asarray(count(bits, np.full(SIZE, mean)))
        np.testing.assert_array_equal(together[at::3], alone[at::3])


def test_a_model_with_a_step_is_the_chain_and_not_its_limit():
    """With everyone infectious for one step, the first is a generation of Reed and Frost."""
    model = je.SIR(
        response="none", step=1.0, groups=je.Groups(["a", "b"], [1, 3], [[1, 3], [1, 1]])
    )
    params = {"beta": 2.0, "gamma": 50.0, "I0": [0.4, 0.0]}
    runs = je.simulate_runs(model, params, [0, 1, 1.5], population=40, runs=20_000)
    for name, susceptible in (("I[a]", 6), ("incidence[b]", 30)):
        after = runs[name][:, -2]
        assert distance(after, stats.binom(susceptible, 1 - np.exp(-0.8))) < MOST * 10**0.5
    np.testing.assert_array_equal(runs["I"][:, 1], runs["I"][:, 2])
    people = runs.by_group()
    assert ((people["S"] + people["I"] + people["R"]) == [10, 30]).all()
