"""Activity, heard reports and fatigue, against equations that are solved apart from jaxepi."""

from dataclasses import replace

import equinox as eqx
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import lognorm, multivariate_normal, nbinom

import jaxepi as je
from jaxepi.inference.density.target import form
from jaxepi.inference.observations.data import prepare
from jaxepi.inference.posterior.pose import pose
from jaxepi.inference.posterior.posterior import state_space_model
from jaxepi.models.recipe import from_recipe, recipe

PEOPLE, WEEKS = 1e6, 12
CASES = np.array([40, 150, 520, 1500, 2900, 3600, 3100, 2500, 2100, 1900, 1800, 1750.0])
ACTIVITY = np.array([1.02, 0.99, 0.95, 0.8, 0.62, 0.52, 0.5, 0.55, 0.61, 0.66, 0.69, 0.71])
ORDERS = np.array([0, 0, 0.1, 0.5, 0.8, 0.8, 0.8, 0.6, 0.6, 0.4, 0.4, 0.4])
POLICY = je.Covariate(7.0 * np.arange(WEEKS), ORDERS, "policy", "exponential")
BEHAVIOUR = {"zeta": 1500.0, "epsilon": 0.1, "fatigue_rate": 0.004, "policy": -0.3}
BEHAVIOUR |= {"baseline": 1.03, "noise_sd": 0.04}
EPIDEMIC = {"beta": 0.36, "gamma": 1 / 7, "I0": 4e-5, "k": 0.3, "activity_power": 1.2}
EPIDEMIC |= {"dispersion": 30.0}


def weekly(values, name):
    return replace(je.read_series(values, step=7), name=name)


def observed(cases=CASES, fitted=True):
    return [
        je.Observed(weekly(cases, "cases"), reporting="k", fitted=fitted),
        je.Observed(weekly(ACTIVITY, "activity"), measures="activity", scale="baseline"),
    ]


def by_hand(p, heard, weeks=WEEKS, factor=lambda week: 1):
    """Each week's infections and mean activity. After the `heard` counts, the loop closes."""

    def rates(t, y, week):
        S, I, M = y[:3]
        activity = np.exp(p["policy"] * ORDERS[min(week, WEEKS - 1)])
        activity /= 1 + p["zeta"] * np.exp(-p["fatigue_rate"] * t) * M
        new = factor(week) * p["beta"] * activity ** p["activity_power"] * S * I
        message = heard[week] / PEOPLE / 7 if week < len(heard) else p["k"] * new
        return [-new, new - p["gamma"] * I, p["epsilon"] * (message - M), new, activity / 7]

    y, sums = [1 - p["I0"], p["I0"], 0], []
    for week in range(weeks):
        span = 7 * week, 7 * week + 7
        end = solve_ivp(rates, span, [*y, 0, 0], args=(week,), rtol=1e-11, atol=1e-16).y[:, -1]
        y, sums = end[:3], [*sums, end[3:]]
    return np.array(sums).T


def model(**parts):
    return je.SIR(hears="cases", fatigue="time", policy=[POLICY], **parts)


def test_the_joint_likelihood_hears_what_was_published():
    p = BEHAVIOUR | EPIDEMIC
    infections, activity = by_hand(p, CASES)
    mean, size = p["k"] * PEOPLE * infections, p["dispersion"]
    expected = nbinom.logpmf(CASES, size, size / (size + mean)).sum()
    expected += lognorm.logpdf(ACTIVITY, p["noise_sd"], scale=p["baseline"] * activity).sum()
    found = je.log_likelihood(model(), observed(), population=PEOPLE)(p)
    assert found == pytest.approx(expected, abs=1e-4)


def test_activity_alone_with_a_drifting_baseline_is_a_regression_with_a_random_walk():
    flawed = CASES.copy()
    flawed[[4, 8]] = -30, np.nan
    cleaned = CASES.copy()
    cleaned[[4, 8]] = 0, CASES[7]
    with pytest.warns(UserWarning) as told:
        function = je.log_likelihood(
            model(drift=[je.Drift("baseline", 0.03)]), observed(flawed, False), population=PEOPLE
        )
    assert [str(x.message).split(":")[0] for x in told] == ["heard-negative", "heard-gaps"]
    mean = np.log(BEHAVIOUR["baseline"] * by_hand(BEHAVIOUR | EPIDEMIC, cleaned)[1])
    steps = np.arange(1, WEEKS + 1)
    covariance = 0.03**2 * np.minimum.outer(steps, steps) + 0.04**2 * np.eye(WEEKS)
    expected = multivariate_normal.logpdf(np.log(ACTIVITY), mean, covariance)
    found = function(BEHAVIOUR | {"outliers": 0.0})
    assert found == pytest.approx(expected - np.log(ACTIVITY).sum(), abs=2e-2)


@pytest.fixture(scope="module")
def fitted():
    """All is given but a noise, so that each draw has the same course."""
    params = BEHAVIOUR | EPIDEMIC | {"noise_sd": "estimate", "omega": 0.0}
    options = {"method": "map", "starts": 1, "draws": 25, "progress": False}
    return je.fit(model(), observed(), params, population=PEOPLE, **options)


def test_after_the_data_or_an_origin_people_hear_the_reports_that_the_model_expects():
    p, data = BEHAVIOUR | EPIDEMIC, prepare(model(), observed(), PEOPLE, None)[0].extended(28)
    for weeks in (WEEKS, 6):
        likelihood = state_space_model(model(), data.published_until(7.0 * weeks), p)
        cases, index = eqx.filter_jit(type(likelihood).__call__)(likelihood, p).expected
        infections, activity = by_hand(p, CASES[:weeks], WEEKS + 4)
        assert cases == pytest.approx(p["k"] * PEOPLE * infections, rel=1e-5)
        assert index == pytest.approx(p["baseline"] * activity, rel=1e-5)


@pytest.mark.slow
def test_a_counterfactual_carries_over_the_ratio_of_observed_to_expected_reports(fitted):
    p, beta = BEHAVIOUR | EPIDEMIC, 0.42

    def rates(t, y, week):
        """The fit and the counterfactual, side by side."""
        (S, I, M), zeta = y.reshape(3, 2), p["zeta"] * np.exp(-p["fatigue_rate"] * t)
        activity = np.exp(p["policy"] * ORDERS[week]) / (1 + zeta * M)
        new = np.array([p["beta"], beta]) * activity ** p["activity_power"] * S * I
        message = CASES[week] / PEOPLE / 7 * new / new[0]
        return np.ravel([-new, new - p["gamma"] * I, p["epsilon"] * (message - M)])

    y = np.repeat([1 - p["I0"], p["I0"], 0], 2)
    for week in range(WEEKS):
        y = solve_ivp(rates, (7 * week, 7 * week + 7), y, args=(week,), rtol=1e-10, atol=1e-16).y[
            :, -1
        ]
    summary = je.counterfactual(fitted, {"beta": beta}).summary()["median"]
    found, more = summary["attack_rate"], summary["total of cases", "difference"]
    assert more == pytest.approx(p["k"] * PEOPLE * (y[0] - y[1]), rel=0.01)
    # The fit's expected reports are taken at the middle of each day.
    assert found[["fitted", "counterfactual"]].tolist() == pytest.approx(1 - y[:2], rel=3e-3)
    same = je.counterfactual(fitted, {"beta": p["beta"]}).summary()
    assert same.loc[("attack_rate", "difference"), "median"] == 0


@pytest.mark.slow
def test_the_long_run_holds_fatigue_where_the_data_end(fitted):
    p = BEHAVIOUR | EPIDEMIC | {"omega": 0.005}
    tired = {"zeta": p["zeta"] * np.exp(-p["fatigue_rate"] * 7 * WEEKS)}
    plain = {x: p[x] for x in ("beta", "gamma", "k", "omega", "epsilon", "activity_power")} | tired
    expected = je.leading_oscillation(je.SIR(message="incidence"), plain)
    found = je.oscillation(fitted, {"omega": p["omega"]}, over={})
    assert found.period[0] == pytest.approx(float(expected.period), rel=1e-6)
    assert "fatigue-held" in dict(found.warnings)
    with pytest.raises(je.InputError, match='fatigue = "time"'):
        je.hopf_points(je.SIR(fatigue="time"), plain | {"fatigue_rate": 0.01}, epsilon=(0.01, 1))


def test_a_hopf_point_with_fatigue_as_a_state_has_roots_on_the_axis():
    p = {"beta": 0.5, "gamma": 0.2, "omega": 0.003, "k": 0.3, "zeta": 3e4}
    p |= {"fatigue_rate": 0.004, "fatigue_recovery": 0.01}
    tiring = je.SIR(hears="cases", fatigue="state", kernel=je.Erlang(2))
    point, *_ = je.hopf_points(tiring, p, epsilon=(0.01, 1))
    epsilon = point.parameters["epsilon"]

    def rates(y):
        S, I, fatigue, M1, M = y
        response = 1 / (1 + p["zeta"] * (1 - fatigue) * M)
        new = p["beta"] * response * S * I
        tires = p["fatigue_rate"] * (1 - response) * (1 - fatigue) - p["fatigue_recovery"] * fatigue
        heard = epsilon * (p["k"] * new - M1), epsilon * (M1 - M)
        return np.array([p["omega"] * (1 - S - I) - new, new - p["gamma"] * I, tires, *heard])

    y = np.array([point.state[name] for name in tiring.states])
    assert y[2] > 0.1 and np.abs(rates(y) / y).max() < 1e-9
    roots = np.linalg.eigvals(np.transpose([rates(y + 1e-30j * e).imag / 1e-30 for e in np.eye(5)]))
    assert np.abs(roots - 2j * np.pi / point.period).min() < 1e-8


def test_other_news_needs_no_other_program():
    given = BEHAVIOUR | {"zeta": "estimate"}
    one, other = (
        pose(model(), observed(cases, False), given, PEOPLE, None) for cases in (CASES, CASES[::-1])
    )
    assert one.model.states == ("M",) and form(one.target) == form(other.target)
    assert from_recipe(recipe(one.model)) == one.model


@pytest.mark.slow
def test_people_hear_what_a_change_does_to_the_reports(fitted):
    p, cut = BEHAVIOUR | EPIDEMIC, 0.8
    ahead = je.forecast(fitted, 21, change={"beta": cut * p["beta"]}, since=7 * WEEKS + 7)
    changed = by_hand(p, CASES, WEEKS + 3, lambda week: cut if week > WEEKS else 1)
    more = np.subtract(changed, by_hand(p, CASES, WEEKS + 3))[:, WEEKS:]
    table = ahead.differences.to_pandas().query("scenario == 'difference' and quantile == 0.5")
    expected = np.ravel([p["k"] * PEOPLE * more[0], p["baseline"] * more[1]])
    assert table["value"].to_numpy() == pytest.approx(expected, rel=1e-3, abs=0)
