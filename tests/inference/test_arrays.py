"""Parameters that are arrays: their priors, and one fit through all that can be done with it."""

import dataclasses
import json
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import stats

import jaxepi as je
from jaxepi.cli.common import plain
from jaxepi.cli.fit import fit_keys
from jaxepi.inference.density.log_density import log_priors
from jaxepi.inference.estimators.lbfgs import evaluate
from jaxepi.inference.filters import exact
from jaxepi.inference.priors.named import make_prior
from jaxepi.inference.priors.space import build_space
from jaxepi.inference.priors.table import prior_medians, tabulate
from jaxepi.inference.results import summary
from jaxepi.models.arrays import array_name
from jaxepi.models.parameters import Parameter
from jaxepi.plot import posterior, style

pytestmark = pytest.mark.xdist_group("arrays")
COVARIANCE = np.array([[1.0, 0.9], [0.9, 4.0]])
TRUTH = {
    "walk": np.array([0.0, -0.2, -0.6, -0.5]),
    "rates": np.array([0.4, 0.2, 0.01]),
    "knots": np.array([0.0, 20, 40, 60]),
    "I0": 1e-4,
}


def new(t, y, p):
    change = (p["walk"] * jnp.maximum(1 - jnp.abs(t - p["knots"]) / 20, 0)).sum()
    return p["rates"][0] * jnp.exp(change) * y[0] * y[1]


def field(t, y, p):
    _, gamma, omega = p["rates"]
    return [omega * (1 - y.sum()) - new(t, y, p), new(t, y, p) - gamma * y[1]]


MODEL = je.Model(
    field,
    ["S", "I"],
    new_infections=new,
    naive=[1, 0],
    derived=lambda p: {"beta": p["rates"][0] * jnp.exp(p["walk"])},
    ranges={"rates": (0, np.inf)},
)
PRIORS = TRUTH | {
    "walk": dist.GaussianRandomWalk(0.3, 4),
    "rates": [0.4, dist.LogNormal(np.log(0.2), 0.3), 0.01],
}


def space_of(**priors):
    return build_space(priors, dict.fromkeys(priors, Parameter()))


def test_the_density_of_each_kind_of_array_prior():
    space = space_of(
        joint=dist.MultivariateNormal(np.array([1.0, 2]), COVARIANCE),
        mixed=((dist.Uniform(1, 3), 7.0), (dist.Normal(5, 2), dist.Uniform(0, 4))),
        batch=dist.TruncatedNormal(np.zeros(2), 1.0, low=np.array([0.0, 1])).to_event(),
    )
    assert space.names[1:4] == ("joint[1]", "mixed[0, 0]", "mixed[1, 0]")
    assert space.kinds[1:] == ("real", "interval", "real", "interval", "above", "above")
    z = np.linspace(-1, 1, 7)
    found = space.named(z)
    (first, held), (second, third) = found["mixed"]
    expected = (
        stats.multivariate_normal([1, 2], COVARIANCE).logpdf(found["joint"])
        + stats.norm(5, 2).logpdf(second)
        - np.log(2 * 4)
        + stats.truncnorm([0, 1], np.inf).logpdf(found["batch"]).sum()
        + np.log(space.slopes(z)).sum()
    )
    assert log_priors(space, z[None]).sum() == pytest.approx(expected, rel=1e-12)
    assert (held, first) == (7, pytest.approx(1 + 2 / (1 + np.exp(-z[2]))))
    assert third == pytest.approx(4 / (1 + np.exp(-z[4])))
    assert space.coordinates(space.values(z), slice(None)) == pytest.approx(z)
    table = tabulate(space)
    assert np.linalg.inv(table.precision[:2, :2]) == pytest.approx(COVARIANCE, rel=0.12)
    assert np.corrcoef(table.draws[:, :2].T)[0, 1] == pytest.approx(0.45, abs=0.1)
    medians = space.values(np.median(table.quantiles, axis=0))[2:]
    assert medians == pytest.approx([2, 5, 2, *stats.truncnorm([0, 1], np.inf).median()], rel=1e-3)


def test_the_program_does_not_grow_with_an_array():
    def length(count):
        kinds = [make_prior("lognormal", {"median": 1, "sigma": 2}), 3.0, dist.Normal()]
        space = space_of(listed=kinds * count, walk=dist.GaussianRandomWalk(1.0, count))
        z = np.zeros(len(space.names))
        return len(jax.make_jaxpr(lambda z: (space.params(z), space.log_priors(z)))(z).eqns)

    assert length(100) == length(3)


@pytest.mark.parametrize(
    ("prior", "words"),
    [
        (dist.Dirichlet(np.ones(3)), "ties its elements"),
        (dist.Poisson(np.ones(3)), "continuous"),
        ([["estimate", 1], [2]], "differ in length"),
        (["estimate", -1], "out of range"),
        (["estimate", "guess"], "unclear"),
        ([], "empty"),
        (dist.MultivariateNormal(np.full(2, -9.0), np.eye(2)), "outside its range"),
    ],
)
def test_a_bad_array_prior_is_refused(prior, words):
    with pytest.raises(je.InputError, match=words):
        prior_medians(je.SIR(), {"beta": prior})


def test_an_array_where_the_model_takes_a_number_is_refused_by_name():
    with pytest.raises(je.InputError, match="one number for gamma"):
        je.simulate(je.SIR(response="none"), {"beta": 1, "gamma": [1, 2], "I0": 0.1}, [1])


def test_an_element_is_told_from_a_combination_of_elements():
    names = ["w[0, 1]", "zeta[a/b]", "w[0]·w[1]", "k/w[1]", "w[0]^2/w[1]"]
    assert list(map(array_name, names)) == ["w", "zeta", *names[2:]]


@pytest.fixture(scope="module")
def series():
    means = 1e6 * np.asarray(je.simulate(MODEL, TRUTH, np.arange(61.0))["incidence"])
    counts = np.random.default_rng(0).poisson(means)
    return je.Observed(je.Series(counts * 1.0, np.arange(61.0)), noise="poisson")


@pytest.fixture(scope="module")
def fit(series):
    return je.fit(MODEL, series, PRIORS, population=1e6, method="map", starts=4, draws=200)


def sd_by_differences(estimates):
    """Of the walk and of log gamma, from the information of Poisson counts and of the priors."""

    def means(move):
        moved = {"walk": estimates["walk"] + move[:4]}
        moved["rates"] = estimates["rates"] * np.exp([0, move[4], 0])
        return 1e6 * np.asarray(je.simulate(MODEL, estimates | moved, np.arange(61.0))["incidence"])

    rises = np.array([(means(move) - means(-move)) / 2e-4 for move in 1e-4 * np.eye(5)])
    steps = np.eye(5) - np.diag([1, 1, 1, 0], -1)
    precision = rises / means(np.zeros(5)) @ rises.T + steps.T @ steps / 0.3**2
    return np.diag(np.linalg.inv(precision)) ** 0.5


def test_a_fit_recovers_an_array_and_keeps_it_whole(fit, series):
    assert list(fit.parameters) == ["walk[0]", "walk[1]", "walk[2]", "walk[3]", "rates[1]"]
    for index, beta in enumerate(0.4 * np.exp(TRUTH["walk"])):
        row = fit.derived[f"beta[{index}]"]
        assert abs(row["estimate"] - beta) < 4 * row["sd"]
    assert [fit.parameters[f"walk[{i}]"]["sd"] for i in range(4)] == pytest.approx(
        sd_by_differences(fit.estimates)[:4], rel=0.05
    )
    assert fit.posterior["posterior"]["walk"].dims == ("chain", "draw", "walk_dim_0")
    assert fit.estimates["rates"][::2].tolist() == [0.4, 0.01]
    assert fit.draws(7)["knots"].shape == fit.draws(7)["walk"].shape == (7, 4)
    steps = fit.posterior["prior"]["walk"].diff("walk_dim_0")
    assert float(steps.std()) == pytest.approx(0.3, rel=0.1)
    assert "walk[3]" in json.loads(json.dumps(plain(fit_keys(fit))))["parameters"]
    function = je.log_likelihood(MODEL, series, population=1e6)
    assert function(fit.estimates) == pytest.approx(fit.log_likelihood, abs=1e-3)


def test_the_log_prior_is_that_of_the_values_and_not_of_their_logs(fit):
    draws, densities = fit.draws(), fit.posterior["log_prior"].isel(chain=0)
    steps = np.diff(draws["walk"], prepend=0)
    walk, rate = stats.norm(0, 0.3).logpdf(steps), stats.lognorm(0.3, scale=0.2)
    np.testing.assert_allclose(densities["walk"].sum("walk_dim_0"), walk.sum(axis=1))
    right = np.outer(rate.logpdf(draws["rates"][:, 1]), [0, 1, 0])
    np.testing.assert_allclose(densities["rates"], right, atol=1e-10)


def test_with_many_coordinates_the_search_sees_the_same_slopes(fit, monkeypatch):
    density, z = fit.problem(), fit.mode + 0.01
    target, together = density.target, evaluate(density, z, inform=True)
    monkeypatch.setattr(exact, "_MOST_FORWARD", 2)
    apart = jax.jit(lambda z: target.informed(target.point(z), True))(z)
    for ours, theirs in zip(apart, together, strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8)


def test_a_prior_that_only_smooths_is_allowed_the_gain_that_noise_would_give(fit):
    problem = fit.problem()

    def held(strength, dominated=()):
        point = SimpleNamespace(information=strength * problem.prior.precision)
        return summary._held_by_priors(problem, SimpleNamespace(point=point), list(dominated))

    assert [held(0), held(4), held(4, ["walk[0]"])] == pytest.approx([5, 1, 1.8])


def test_a_saved_fit_keeps_its_arrays_and_their_priors(fit, tmp_path):
    again = je.load_fit(fit.save(tmp_path / "fit.nc"), model=MODEL)
    assert again.posterior["posterior"].identical(fit.posterior["posterior"])
    for name, value in fit.estimates.items():
        np.testing.assert_array_equal(again.estimates[name], value)
    z = fit.mode[None]
    assert log_priors(again.problem().space, z) == pytest.approx(log_priors(fit.problem().space, z))
    lost = dataclasses.replace(fit, priors=PRIORS | {"rates": [0.4, dist.Pareto(1.0, 1.0), 0.01]})
    with pytest.raises(je.InputError, match="prior of rates could not be saved"):
        je.load_fit(lost.save(tmp_path / "lost.nc"), model=MODEL).problem()


def test_a_profile_of_one_element_agrees_with_the_curvature(fit):
    found, row = je.profile(fit, "walk[2]"), fit.parameters["walk[2]"]
    assert found.high - found.low == pytest.approx(row["high"] - row["low"], rel=0.2)
    with pytest.raises(je.InputError, match=r"one element, such as walk\[0\]"):
        je.profile(fit, "walk")


def test_a_counterfactual_changes_an_element_or_a_whole_array(fit):
    def attack(changes):
        table = je.counterfactual(fit, changes).summary()
        return table.loc[("attack_rate", "counterfactual"), "median"]

    def simulated(changes):
        run = je.simulate(MODEL, fit.estimates | changes, np.arange(61.0))
        return pytest.approx(1e-4 + float(run["incidence"].sum()), rel=0.02)

    walk = fit.estimates["walk"]
    assert attack({"walk[2]": 0}) == simulated({"walk": walk * [1, 1, 0, 1]})
    assert attack({"knots": [0, 10, 20, 30]}) == simulated({"knots": [0, 10, 20, 30]})
    with pytest.warns(UserWarning, match="knots can have no effect"):
        assert attack({"walk": 0}) == simulated({"walk": 0 * walk})
    with pytest.raises(je.InputError, match=r"array of shape \(4,\)"):
        attack({"walk": [1, 2]})
    with pytest.raises(je.InputError, match=r"no element walk\[4\]"):
        attack({"walk[4]": 0})


def test_an_array_is_drawn_as_an_interval_for_each_element(fit):
    ax = posterior.prior_posterior(fit, "walk", ax=style.canvas()[0])
    assert ax.lines[0].get_ydata() == pytest.approx(fit.estimates["walk"], abs=0.01)
    assert posterior.pair(fit, "walk[0]", "rates[1]", ax=ax).get_xlabel() == "walk[0]"
