"""The Gaussian filter against what it approximates: exact sums, a trajectory, and particles."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import jaxepi as je
from jaxepi.inference.observations.delay import chain, stage_count

P = {"beta": 0.33, "gamma": 1 / 7, "zeta": 1500.0, "epsilon": 1 / 45, "k": 1.0, "I0": 2e-5}
WEEKS = 7.0 * np.arange(31)
REVERTING = je.SIR(drift=[je.Drift("beta", timescale="tau")])


def bootstrap_filter(params, people, rng, particles, counts=None):
    """The log-likelihood of weekly counts by particles; with none given, simulated counts."""
    S, I, M, x = np.outer([1 - params["I0"], params["I0"], 0, 0], np.ones(particles))
    y, dt, d, total, drawn = np.array([S, I, M, 0 * S]), 0.5, params["dispersion"], 0.0, []

    def rates(y, beta):
        new = beta * y[0] * y[1] / (1 + params["zeta"] * y[2])
        return np.array(
            [-new, new - params["gamma"] * y[1], params["epsilon"] * (y[1] - y[2]), new]
        )

    for week in range(len(WEEKS) - 1):
        y[3] = 0
        for _ in range(14):
            step = params["drift_beta"] * np.sqrt(dt / 7) * rng.standard_normal(particles)
            before, x = x, x * np.exp(-dt / params["tau"]) + step
            beta = params["beta"] * np.exp((before + x) / 2)
            y = y + dt * rates(y + dt / 2 * rates(y, beta), beta)
        if counts is None:
            drawn.append(rng.negative_binomial(d, d / (d + people * y[3, 0])))
        elif not np.isnan(counts[week]):
            logs = stats.nbinom.logpmf(counts[week], d, d / (d + people * y[3]))
            total += special.logsumexp(logs) - np.log(particles)
            ladder = (rng.random() + np.arange(particles)) / particles
            kept = np.searchsorted(np.cumsum(special.softmax(logs)), ladder).clip(0, particles - 1)
            y, x = y[:, kept], x[kept]
    return np.array(drawn, float) if counts is None else total


@pytest.mark.parametrize(
    ("people", "sd", "tau"), [(3e6, 0.05, 1e9), (3e6, 0.15, 30.0), (1e3, 0.1, 1e9)], ids=str
)
def test_the_likelihood_is_that_of_a_particle_filter(people, sd, tau):
    params, rng = P | {"drift_beta": sd, "tau": tau, "dispersion": 50.0}, np.random.default_rng(0)
    counts = bootstrap_filter(params, people, rng, 1)
    counts[[11, 12, 20]] = np.nan
    assert (counts == 0).any() == (people == 1e3)
    function = je.log_likelihood(REVERTING, je.Series(counts, WEEKS), population=people)
    exact = bootstrap_filter(params, people, rng, 40_000, counts)
    assert float(function(params | {"outliers": 0.0})) == pytest.approx(exact, abs=0.3)


def test_a_backlog_costs_little_and_leaves_the_rest_of_the_fit_alone():
    params = P | {"drift_beta": 0.05, "tau": 1e9, "dispersion": 100.0}
    counts = bootstrap_filter(params, 3e6, np.random.default_rng(1), 1)

    def total(sixteenth, **others):
        series = je.Series(np.where(np.arange(30) == 15, sixteenth, counts), WEEKS)
        return float(je.log_likelihood(REVERTING, series, population=3e6)(params | others))

    mean = counts[15]
    for stray in (0.0, 6 * mean):
        alone = np.log(0.002 * mean / (mean + stray) ** 2)
        assert total(stray) == pytest.approx(total(np.nan) + alone, abs=0.5)
    assert total(6 * mean, outliers=0.0) < total(6 * mean) - 20


def test_a_drifting_share_with_lognormal_noise_has_its_exact_likelihood_and_path():
    params = P | {"share": 0.2, "drift_share": 0.1, "outliers": 0.0}
    mean = np.log(0.2e6 * np.asarray(je.simulate(je.SIR(), P, WEEKS, tolerance=1e-11)["incidence"]))
    walk = 0.1**2 / 7 * np.minimum.outer(WEEKS[1:], WEEKS[1:])
    both = walk + 0.15**2 * np.eye(30)
    logs = np.random.default_rng(0).multivariate_normal(mean, both)
    model = je.SIR(drift=[je.Drift("share")])
    series = je.Observed(
        je.Series(np.exp(logs), WEEKS), reporting="share", noise="lognormal", noise_parameter=0.15
    )
    exact = stats.multivariate_normal.logpdf(logs, mean, both) - logs.sum()
    assert je.log_likelihood(model, series, population=1e6)(params) == pytest.approx(
        exact, abs=0.01
    )

    from jaxepi.inference.posterior.pose import pose

    problem = pose(model, series, params | {"share": "estimate"}, 1e6, None)
    draws = problem.likelihood.smooth(params | {"share": np.full(2000, 0.2)}, 0)
    x, gain = np.log(draws.drift["share"][:, 1:] / 0.2), walk @ np.linalg.inv(both)
    sd = np.sqrt(np.diag(walk - gain @ walk))
    np.testing.assert_allclose((x.mean(axis=0) - gain @ (logs - mean)) / sd, 0, atol=0.1)
    np.testing.assert_allclose(x.std(axis=0), sd, rtol=0.07)


def test_with_no_drift_every_kind_of_observation_has_the_trajectory_s_likelihood():
    policy = [je.Intervention(30.5, 0.3), je.Covariate([0, 20, 45], [1.0, 1.2, 0.9])]
    run = je.simulate(je.SEIR(policy=policy), P | {"sigma": 0.4, "I0": 1e-3}, np.arange(71.0))
    new, rng = 1e6 * np.asarray(run["incidence"]), np.random.default_rng(0)

    def dated(values, day, step="D"):
        dates = pd.date_range(
            pd.Timestamp("2021-03-01") + pd.Timedelta(days=day), periods=len(values), freq=step
        )
        return pd.Series(values, dates, name=f"from {day}")

    daily = rng.poisson(0.3 * new[6:62]).astype(float)
    daily[[3, 17]] = np.nan
    series = [
        je.Observed(dated(daily, 14), reporting=0.3, delay=je.ReportingDelay(8), weekdays=True),
        je.Observed(
            dated(rng.poisson(0.01 * new[3:59].reshape(-1, 14).sum(1)), 3, "14D"),
            reporting=0.01,
            noise="poisson",
        ),
        je.Observed(
            dated(1e5 * np.asarray(run["I"][20:60:7]), 20, "7D"),
            measures="I",
            reporting=0.1,
            noise="normal",
        ),
        je.Serosurvey("2021-04-20", positive=30, tested=2000, sensitivity=0.9, specificity=0.99),
        je.Serosurvey("2021-04-20", positive=4, tested=300),
    ]
    params = P | {"sigma": 0.4, "I0": 1e-3, "dispersion": 30.0, "noise_sd": 15.0}
    params |= {f"weekday_{day}": 0.05 for day in ("mon", "tue", "wed", "thu", "fri", "sat")}
    options = {"population": 1e6, "start": "2021-03-01"}
    exact = float(je.log_likelihood(je.SEIR(policy=policy), series, **options)(params))
    filtered = je.log_likelihood(je.SEIR(policy=policy, drift=[je.Drift(sd=0)]), series, **options)
    assert filtered(params | {"outliers": 0.0}) == pytest.approx(exact, abs=0.05)


def test_gradients_of_an_own_model_in_head_counts_with_an_undeclared_jump():
    def new(t, y, p):
        return p["b"] * jnp.where(t < p["day"], 1.0, 0.6) * y[0] * y[1] / 1e5

    def field(t, y, p):
        return [-new(t, y, p), new(t, y, p) - y[1] / 2]

    model = je.Model(
        field, ("S", "I"), new_infections=new, initial=lambda p: [1e5 - 20, 20], drift=je.Drift("b")
    )
    counts = je.Series(np.array([260.0, 1700, 4200, 2500, 1400, 500]), WEEKS[:7])
    # At this tolerance a week takes more steps than the loop keeps.
    function = je.log_likelihood(model, counts, population=1e5, tolerance=1e-14)
    params = {"b": 0.8, "day": 16.3, "drift_b": 0.1, "dispersion": 40.0}
    assert function(params) > -60
    gradient = jax.grad(function)(params)
    for name, value in params.items():
        ends = [function(params | {name: value * (1 + step)}) for step in (1e-5, -1e-5)]
        assert gradient[name] == pytest.approx(float(ends[0] - ends[1]) / 2e-5 / value, rel=1e-3)


@pytest.mark.parametrize(("mean", "sd"), [(7.0, 5.0), (10.0, 6.0), (20.0, 5.5), (5.0, 5.0)])
def test_a_chain_of_stages_has_the_mean_and_sd_of_its_delay(mean, sd):
    stages = stage_count(je.ReportingDelay(mean, sd))
    rate, shares = map(np.asarray, chain(stages, mean, sd))
    passed = stages - np.arange(stages)
    assert shares.min() > -1e-12 and shares @ passed / rate == pytest.approx(mean)
    assert shares @ (passed * (passed + 1)) / rate**2 == pytest.approx(mean**2 + sd**2)


@pytest.mark.parametrize(
    ("build", "change", "words"),
    [
        (lambda: je.SIR(kernel="fixed", drift=[je.Drift()]), {"delay": 9.0}, "fixed delay"),
        (lambda: je.SIR(drift=[je.Drift("betta", 0.1)]), {}, "Did you mean 'beta'"),
        (lambda: je.SIR(drift=[je.Drift("I0", 0.1)]), {}, "neither a parameter of the model's"),
        (lambda: je.SIR(drift=[je.Drift("zeta", 0.1)]), {"zeta": 0.0}, "above 0"),
        (lambda: je.SIR(drift=[je.Drift(), je.Drift()]), {}, "two drifts"),
        (lambda: je.SIR(drift=[je.Drift(sd=-1)]), {}, "sd = -1 is out of range"),
        (lambda: je.SIR(policy=[je.Drift()]), {}, "drift="),
    ],
)
def test_what_the_filter_cannot_do_is_refused_by_name(build, change, words):
    with pytest.raises(je.InputError, match=words):
        je.fit(build(), np.arange(30), P | change, population=1e6, progress=False)


def test_a_model_of_flows_drifts_and_gets_an_rt_that_leaves_out_imported_cases():
    from jaxepi.inference.posterior.pose import pose

    flows = [
        je.Flow("infection", "S", "E", "b * S * I / (1 + zeta * M) + 1e-5 * S"),
        je.Flow("onset", "E", "I", "E / 3"),
        je.Flow("recovery", "I", "R", "0.19 * I"),
        je.Flow("death", "I", None, "0.01 * I"),
    ]
    fixed, drifting = (
        je.from_flows(["S", "E", "I", "R"], flows, message="death", drift=drift)
        for drift in ([], [je.Drift("b", 1e-9)])
    )
    params = {"b": 0.5, "zeta": 1e5, "epsilon": 0.05, "I0": 1e-4}
    run = je.simulate(fixed, params, WEEKS)
    counts = je.Series(np.round(1e6 * np.asarray(run["death"])), WEEKS)
    deaths = je.Observed(counts, measures="death", noise="poisson")
    exact = float(je.log_likelihood(fixed, deaths, population=1e6)(params))
    problem = pose(drifting, deaths, params | {"b": "estimate", "outliers": 0}, 1e6, None)
    found = problem.likelihood.paths(params | {"b": np.full(1, 0.5), "outliers": 0}, WEEKS)
    np.testing.assert_allclose(found["Rt"][0], 2.5 * run["S"] / (1 + 1e5 * run["M"]), rtol=1e-3)
    function = je.log_likelihood(drifting, deaths, population=1e6)
    assert function(params | {"outliers": 0}) == pytest.approx(exact, abs=0.01)
