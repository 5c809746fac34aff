"""Policies on a series' own parameters, against SciPy."""

import jax
import numpy as np
import pytest
from scipy import integrate, stats

import jaxepi as je

PEOPLE, WEEKS = 1e8, np.arange(0, 42, 7)
PARAMS = {"beta": 0.3, "gamma": 0.15, "I0": 1e-3, "rho": 2e-3, "day": 17.4, "dispersion": 80.0}
EFFORT = np.random.default_rng(0).uniform(0.3, 2, 49)
POLICY = [
    je.Covariate(np.arange(49), EFFORT, on="rho"),
    je.Intervention("day", 0.5, ramp=9, on="rho"),
    je.Intervention(31, 0.8, on="dispersion"),
]
DISPERSIONS = 80 * np.array([1, 1, 1, 1, 1 - 0.8 * 4 / 7, 0.2])


def expected(delayed=False, weeks=6):
    """Weekly reports, from hundredths of a day. The delay is gamma, with mean 4 and sd 2."""
    edges = np.linspace(0, 7 * weeks, 700 * weeks + 1)
    t = edges[:-1] + 0.005

    def field(t, y):
        return [-0.3 * y[0] * y[1], (0.3 * y[0] - 0.15) * y[1]]

    run = integrate.solve_ivp(
        field, edges[[0, -1]], [0.999, 1e-3], t_eval=edges, rtol=1e-11, atol=0
    )
    flow = -np.diff(run.y[0])
    if delayed:
        flow = np.convolve(flow, np.diff(stats.gamma(4).cdf(edges - 0.005)))[: len(flow)]
    share = 2e-3 * EFFORT[t.astype(int)] * (1 - 0.5 * np.clip((t - 17.4) / 9, 0, 1))
    return PEOPLE * (share * flow).reshape(weeks, -1).sum(axis=1)


def weekly(delayed=False):
    series = je.read_series((WEEKS, np.round(expected(delayed))))
    return je.Observed(series, reporting="rho", delay=je.ReportingDelay(4, 2) if delayed else None)


def test_each_day_of_a_week_has_its_own_share_reported():
    model = je.SIR(response="none", policy=POLICY)
    means = np.concatenate([expected(), expected(delayed=True)])
    sizes = np.tile(DISPERSIONS, 2)
    right = stats.nbinom.logpmf(np.round(means), sizes, sizes / (sizes + means)).sum()
    f = je.log_likelihood(model, [weekly(), weekly(True)], population=PEOPLE)
    assert f(PARAMS) == pytest.approx(right, abs=0.02)


def test_the_date_of_a_change_in_reporting_has_a_slope_on_a_whole_day_too():
    model = je.SIR(response="none", policy=[je.Intervention("day", 0.5, on="rho")])
    f = je.log_likelihood(model, weekly(), population=PEOPLE)
    value = jax.jit(jax.value_and_grad(lambda day: f(PARAMS | {"day": day})))
    for day in (17.4, 17.0):
        (here, slope), (ahead, _), (behind, _) = (value(day + h) for h in (0.0, 1e-6, -1e-6))
        sides = np.array([ahead - here, here - behind]) / 1e-6
        assert np.isclose(slope, sides, rtol=1e-3).any()


def test_fitted_values_and_forecasts_weigh_each_day():
    model, params = je.SIR(response="none", policy=POLICY), PARAMS | {"dispersion": 1e7}
    options = {"method": "mle", "starts": 1, "draws": 200, "progress": False}
    fit = je.fit(model, weekly(), params | {"rho": "estimate"}, population=PEOPLE, **options)
    np.testing.assert_allclose(*fit.fitted.values(), expected(), rtol=5e-3)
    assert je.forecast(fit, 7).summary()[0.5].item() == pytest.approx(expected(weeks=7)[-1], 0.02)
