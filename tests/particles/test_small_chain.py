"""Particles against the exact likelihood of an SIS chain among 30 people, and all that follows."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxepi as je

N, DAYS = 30, 80
TRUTH = {"beta": 0.45, "gamma": 0.3}
STUDY = """
[model]
states = ["S", "I"]
units = "people"
population = 30
step = 1
particles = 300

[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "(beta * I / 30 + 0.004) * S"

[[flow]]
from = "I"
to = "S"
rate = "gamma * I"

[parameters]
I0 = 3
beta = { prior = "lognormal", median = 1.2, sigma = 1 }
gamma = { prior = "lognormal", median = 0.1, sigma = 1 }

[[series]]
file = "counts.csv"
date = "day"
value = "cases"
reporting = 0.8
noise = "poisson"

[[series]]
file = "counts.csv"
date = "day"
value = "ill"
measures = "I"
noise = "poisson"
"""
I = np.arange(N + 1)


def moves(beta, gamma):
    """The chance of each number of infections and of recoveries, from each number ill."""
    caught = stats.binom.pmf(I, N - I[:, None], -np.expm1(-(beta * I[:, None] / N + 0.004)))
    return caught, stats.binom.pmf(I, I[:, None], -np.expm1(-gamma))


def exact(beta, gamma, cases, ill):
    (caught, cured), total, belief = moves(beta, gamma), 0.0, 1.0 * (I == 3)
    after = np.clip(I[:, None, None] + I[:, None] - I, 0, N).ravel()
    for new, level in zip(cases, ill, strict=True):
        belief = belief if np.isnan(level) else belief * stats.poisson.pmf(level, I)
        seen = caught if np.isnan(new) else caught * stats.poisson.pmf(new, 0.8 * I)
        belief = np.bincount(after, np.einsum("i,ic,ir->icr", belief, seen, cured).ravel())
        total, belief = total + np.log(belief.sum()), belief / belief.sum()
    return total


@pytest.fixture(scope="module")
def counts():
    (caught, cured), rng, ill, rows = moves(**TRUTH), np.random.default_rng(0), 3, []
    for _ in range(DAYS):
        new = rng.choice(I, p=caught[ill])
        rows.append([rng.poisson(0.8 * new), rng.poisson(ill)])
        ill += new - rng.choice(I, p=cured[ill])
    cases, ill = np.array(rows, float).T
    cases[[5, 6, 40]] = ill[np.arange(DAYS) % 3 == 1] = np.nan
    return cases, ill


def write_study(folder, cases, ill, text=STUDY):
    rows = [f"{day},{a:g},{b:g}" for day, (a, b) in enumerate(zip(cases, ill, strict=True))]
    (folder / "counts.csv").write_text("\n".join(["day,cases,ill", *rows]).replace("nan", ""))
    (folder / "chain.toml").write_text(text)
    return folder / "chain.toml"


@pytest.fixture(scope="module")
def study(counts, tmp_path_factory):
    return write_study(tmp_path_factory.mktemp("chain"), *counts)


@pytest.fixture(scope="module")
def fitted(study):
    return je.load_study(study).fit(method="mle", progress=False)


@pytest.fixture(scope="module")
def best(counts):
    found = optimize.minimize(lambda z: -exact(*np.exp(z), *counts), np.log([0.45, 0.3]))
    return found.x, -found.fun


def test_the_filter_has_the_exact_likelihood_within_its_stated_error(study, counts, command):
    settings = ("--set", "beta=0.45", "--set", "gamma=0.3")
    found = command("filter", study, *settings, "--particles", 3000, "--runs", 40, "--json").json
    assert found["error"] < 0.06
    assert found["log_likelihood"] == pytest.approx(
        exact(0.45, 0.3, *counts), abs=3 * found["error"]
    )
    assert 100 < found["least_ess"] + 100 < found["median_ess"] < 3000
    assert [each["code"] for each in found["warnings"]] == ["above-population"]


def test_the_log_density_is_the_run_of_its_seed_or_of_a_key(study):
    first, other = (je.load_study(study).log_density(seed=seed) for seed in (0, 1))
    x = first.unconstrain(TRUTH)
    assert first(x) != other(x) == first(x, jax.random.key(1))


def test_a_surprise_and_an_impossible_value_are_named(counts, tmp_path):
    cases, ill = counts[0].copy(), counts[1].copy()
    cases[20], cases[60] = 25, 29
    ill[60] = np.nan
    study = je.load_study(write_study(tmp_path, cases, ill), TRUTH)
    found = study.filter(particles=3000)
    assert [day for series, day in found.collapses if series == "cases"] == ["20.0", "60.0"]
    assert "'cases' on day 20, day 60" in dict(found.warnings)["filter-collapse"]
    ill[0] = 30
    study = je.load_study(write_study(tmp_path, counts[0], ill), TRUTH | {"I0": 1})
    assert "'ill' on day 0" in dict(study.filter(particles=3000).warnings)["impossible-values"]


def test_rt_leaves_out_imported_cases_even_when_there_are_no_others(counts, fitted, tmp_path):
    cases, ill = (np.where(np.arange(DAYS) > 50, 0 * each, each) for each in counts)
    observed = je.load_study(write_study(tmp_path, cases, ill)).data.observed
    faded = dataclasses.replace(fitted.data, observed=tuple(observed))
    middle = dataclasses.replace(fitted, data=faded).trajectories().sel(quantile=0.5)
    R0 = fitted.estimates["beta"] / fitted.estimates["gamma"]
    assert middle["I"][-1] == 0
    np.testing.assert_allclose(middle["Rt"], R0 * middle["S"] / N, rtol=0.1)


def test_iterated_filtering_finds_the_exact_maximum_and_its_curvature(fitted, best, counts):
    z, top = best
    assert exact(fitted.estimates["beta"], fitted.estimates["gamma"], *counts) > top - 0.15
    assert fitted.log_likelihood == pytest.approx(top, abs=0.15 + 3 * fitted.particles["error"])

    def bend(a, b):
        corners = [
            i * j * exact(*np.exp(z + i * a + j * b), *counts) for i in (1, -1) for j in (1, -1)
        ]
        return -sum(corners) / 4e-4

    steps = 0.01 * np.eye(2)
    sds = np.sqrt(np.diag(np.linalg.inv([[bend(a, b) for a in steps] for b in steps])))
    found = [row["sd"] / row["estimate"] for row in fitted.parameters.values()]
    np.testing.assert_allclose(found, sds, rtol=0.2)
    assert list(dict(fitted.warnings)) == ["above-population"] and fitted.particles["count"] == 300


def exact_fall(name, value, counts, log_prior=lambda z: 0.0):
    """How far the exact profile of one parameter is below its top, at this value."""

    def depth(z):
        return -exact(*np.exp(z), *counts) - log_prior(z)

    at = list(TRUTH).index(name)
    inner = optimize.minimize_scalar(
        lambda x: depth(np.insert([x], at, np.log(value))), (-1.3, -0.8), tol=1e-3
    )
    return inner.fun - optimize.minimize(depth, np.log([*TRUTH.values()]), tol=1e-2).fun


@pytest.mark.parametrize("name", TRUTH)
def test_the_intervals_are_those_of_the_exact_profile_and_allow_for_noise(fitted, counts, name):
    found, row = je.profile(fitted, name), fitted.parameters[name]
    assert (found.low, found.estimate, found.high) == (row["low"], row["estimate"], row["high"])
    assert 1.92 < found.drop < 2.5 and not (found.open_below or found.open_above or found.warnings)
    falls = [exact_fall(name, end, counts) for end in (found.low, found.high)]
    assert falls == pytest.approx([found.drop] * 2, abs=0.6)
    assert je.plot.profile(found).get_xlabel()


@pytest.mark.slow
def test_after_map_the_intervals_hold_the_priors_and_a_profile_does_not(study, counts):
    tight = {"beta": {"prior": "lognormal", "median": 0.6, "sigma": 0.1}}
    fit = je.load_study(study, tight).fit(method="map", progress=False)

    def log_prior(z):
        return stats.norm.logpdf(z, np.log([0.6, 0.1]), [0.1, 1]).sum()

    row, found = fit.parameters["beta"], je.profile(fit, "beta")
    falls = [exact_fall("beta", row[end], counts, log_prior) for end in ("low", "high")]
    falls += [exact_fall("beta", end, counts) for end in (found.low, found.high)]
    assert falls == pytest.approx([2.0] * 4, abs=0.6)


def test_a_saved_fit_is_ranked_forecast_and_reported(fitted, counts, command, tmp_path):
    path = fitted.save(tmp_path / "chain.nc")
    assert je.load_fit(path).particles == fitted.particles
    assert repr(je.profile(je.load_fit(path), "beta")) == repr(je.profile(fitted, "beta"))
    ranked = je.compare({"one": fitted, "other": je.load_fit(path)})
    assert ranked.to_pandas()["mc_error"].tolist() == [fitted.particles["error"]] * 2
    assert "too-close" in dict(ranked.warnings)

    # Far ahead, the chain has forgotten the data.
    caught, cured = moves(fitted.estimates["beta"], fitted.estimates["gamma"])
    after, belief = np.clip(I[:, None, None] + I[:, None] - I, 0, N).ravel(), 1.0 * (I == 10)
    for _ in range(200):
        belief = np.bincount(after, np.einsum("i,ic,ir->icr", belief, caught, cured).ravel())
    quartiles = np.searchsorted(stats.poisson.cdf(I[:, None], I) @ belief, [0.25, 0.5, 0.75])
    ahead = je.forecast(fitted, 40).summary().loc["ill"].iloc[-10:].mean()
    np.testing.assert_allclose(ahead[[0.25, 0.5, 0.75]], quartiles, atol=1.2)

    assert command("report", path).code == 0
    page = (tmp_path / "jaxepi-out" / "chain-report.html").read_text()
    assert "Monte Carlo error" in page and "Monte Carlo adjusted profiles" in page


@pytest.mark.slow
def test_a_counterfactual_runs_each_fitted_path_again_with_its_own_chance(fitted, counts):
    def infections(changes):
        table = je.counterfactual(fitted, changes, days=DAYS + 5).to_pandas()
        medians = table[table["quantile"] == 0.5].pivot(index="date", columns="scenario")
        return medians["infections"]

    same = infections({"beta": lambda draws: draws["beta"]})
    assert same["fitted"].equals(same["counterfactual"]) and len(same) == DAYS + 5
    # Other random numbers would know nothing of the days on which cases were many.
    seen = np.flatnonzero(np.isfinite(counts[0]))
    nearly = infections({"beta": lambda draws: 1.02 * draws["beta"]})["counterfactual"]
    assert np.corrcoef(nearly.to_numpy()[seen], counts[0][seen])[0, 1] > 0.6
    # With no transmission, only those who import it are infected.
    summary = je.counterfactual(fitted, {"beta": 0}).summary()
    imported = N * summary.loc[("attack_rate", "counterfactual"), "median"] - 3
    assert imported == pytest.approx(0.004 * N * DAYS, abs=2)


@pytest.mark.slow
def test_regions_are_pooled_by_particles_at_the_exact_optimum_of_both(study, counts):
    study, halves = je.load_study(study), {"early": slice(50), "late": slice(50, None)}
    series = {
        name: [
            dataclasses.replace(x, series=je.Series(v[own], np.arange(len(v[own]) + 1.0)))
            for x, v in zip(study.data.observed, counts, strict=True)
        ]
        for name, own in halves.items()
    }
    params = study.parameters | {"gamma": 0.3}
    options = {"method": "mle", "particles": 300, "starts": 1, "draws": 200, "progress": False}
    pooled = je.fit_pooled(study.model, series, params, share="beta", **options)

    def both(z):
        return sum(exact(np.exp(z), 0.3, *(x[own] for x in counts)) for own in halves.values())

    top = optimize.minimize_scalar(lambda z: -both(z), bounds=(-2, 0)).x
    sd = 0.01 / np.sqrt(2 * both(top) - both(top + 0.01) - both(top - 0.01))
    row = pooled.shared["beta"]
    assert np.log(row["estimate"]) == pytest.approx(top, abs=sd / 2)
    assert row["sd"] / row["estimate"] == pytest.approx(sd, rel=0.3)
    errors = [fit.particles["error"] for fit in pooled.fits.values()]
    assert pooled.log_likelihood == pytest.approx(both(top), abs=3 * np.hypot(*errors) + 0.2)


@pytest.mark.slow
def test_feedback_that_is_not_there_is_no_finding(study):
    changes = {"model.message": "I / 30", "model.response": "hyperbolic", "gamma": 0.3}
    changes |= {"zeta": {"prior": "lognormal", "median": 0.1, "sigma": 1}, "epsilon": 0.2}
    fit = je.load_study(study, changes).fit(method="map", progress=False)
    assert abs(fit.feedback["gain"]) < 3 < fit.feedback["threshold"]
    assert "Do not report zeta" in dict(fit.warnings)["no-feedback"]


def test_what_particles_cannot_do_is_refused(study):
    study = je.load_study(study)
    series, params = list(study.data.observed), TRUTH | {"I0": 3.0}
    with pytest.raises(je.InputError, match="no gradient"):
        jax.eval_shape(jax.grad(je.log_likelihood(study.model, series)), params)
    with pytest.raises(je.InputError, match="particles = 7 is out of range"):
        study.fit(particles=7)
    bare = je.Model(lambda t, y, p: -p["gamma"] * y, ["I"], units="people")
    with pytest.raises(je.InputError, match="from_flows"):
        je.particle_filter(bare, series[1], {"gamma": 0.3, "I0": 3})
    shares = je.Observed(series[0].series, noise="poisson", scale=30)
    with pytest.raises(je.InputError, match="population is needed"):
        je.particle_filter(je.SIR(response="none"), shares, TRUTH | {"I0": 0.1})
