"""However far a drift swings between two values, the states solve the model."""

import itertools

import jax
import numpy as np
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.inference.posterior.pose import pose


def test_a_week_of_wild_drift_agrees_with_scipy():
    model = je.SIR(response="none", drift=[je.Drift("beta", 1.0)])
    params = {"beta": 0.2, "gamma": 1 / 7, "I0": 1e-5, "dispersion": "estimate"}
    density = pose(model, je.Series(np.ones(1), np.array([0.0, 7.0])), params, 1e6, None, None)
    process, given = density.likelihood.process, density.likelihood.constants(density.typical)
    start, week = process.start(given), (np.array(0.0), np.array(7.0))
    end = jax.jit(lambda noise: process.advance(start, noise, *week, given)[process.states])
    for level, tilt in itertools.product((-3, 0, 2.0), (-5, -2, 0, 5.0)):

        def rates(t, y, level=level, tilt=tilt):
            new = 0.2 * np.exp(t / 7 * (level + np.sqrt(3) * tilt * (t / 7 - 1))) * y[0] * y[1]
            return [-new, new - y[1] / 7]

        exact = solve_ivp(rates, (0, 7), [1 - 1e-5, 1e-5], rtol=1e-9, atol=1e-14).y[:, -1]
        np.testing.assert_allclose(end(np.array([level, tilt], float))[:2], exact, rtol=0.01)
