"""Jumps and pulses that a function does not declare, importation, and time in years."""

from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.solve.coordinates import LogTotal, encode
from jaxepi.solve.switches import find_switches


def dosed(rate):
    """x sums the rate, so that each answer is an integral with a closed form."""
    return je.Model(lambda t, y, p: [rate(t, p["day"]) + 0 * y[0]], ("x",), initial=lambda p: [1.0])


def total(model, day):
    return je.simulate(model, {"day": day}, [1000.0], tolerance=1e-9)["x"][0] - 1


@pytest.mark.parametrize(
    ("rate", "area"),
    [
        (lambda t, d: jnp.exp(-0.5 * ((t - d) / 0.05) ** 2), 0.05 * np.sqrt(2 * np.pi)),
        (lambda t, d: jnp.tanh(9 * (t - d)) - jnp.tanh(9 * (t - d - 1)), 2.0),
        (lambda t, d: jnp.maximum(t - d, 0) * jnp.exp(-20 * jnp.abs(t - d)), 1 / 400),
        (lambda t, d: jnp.interp(t - d, np.arange(3.0), np.array([0.0, 1.0, 0.0])), 1.0),
        (lambda t, d: 1.0 * (jnp.cos(2 * np.pi * (t - d) / 250) > np.cos(np.pi / 250)), 4.0),
        (lambda t, d: lax.fori_loop(0, 1, lambda _, x: jnp.exp(-((t - d) ** 2)), 0.0), np.pi**0.5),
    ],
    ids=["bell", "sigmoids", "rise-and-fall", "table", "yearly", "in-a-loop"],
)
def test_a_short_pulse_is_never_stepped_over(rate, area):
    model = dosed(rate)
    for day in (83.0, 417.3, 702.9):
        assert total(model, day) == pytest.approx(area, rel=1e-5)


@pytest.mark.parametrize(
    ("rate", "slope"),
    [
        (lambda t, d: jnp.where(t > d, t, 0.0), -30.0),
        (lambda t, d: jnp.where(t % 365 < d, 1.0, 0.0), 3.0),
        (lambda t, d: lax.cond(t < d**2, lambda: 1.0, lambda: 0.0), 60.0),
        (lambda t, d: jnp.arange(2.0)[jnp.searchsorted(d[None], t)], -1.0),
    ],
    ids=["where", "each-year", "cond", "searchsorted"],
)
def test_an_undeclared_jump_moves_with_its_date(rate, slope):
    model = dosed(rate)
    assert jax.grad(lambda day: total(model, day))(30.0) == pytest.approx(slope, rel=1e-7)


def test_second_derivatives_in_reverse_mode_follow_a_jump():
    model = dosed(lambda t, d: jnp.where(t**2 > d, t**3, 0.0))  # Its sum falls by d²/4.
    assert jax.grad(jax.grad(lambda day: total(model, day)))(30.0) == pytest.approx(-0.5, rel=1e-6)


def test_each_member_of_a_batch_has_its_own_jump():
    model, days = dosed(lambda t, d: jnp.where((t > d) & (t < 1.01 * d), 1.0, 0.0)), np.r_[5.0, 900]
    np.testing.assert_allclose(jax.vmap(lambda day: total(model, day))(days), days / 100, rtol=1e-9)


@pytest.mark.parametrize("parts", [{}, {"kernel": je.Erlang(100)}, {"kernel": "fixed"}])
def test_the_family_has_no_switch_and_keeps_its_logarithm(parts):
    model = je.SEIR(policy=[je.Intervention(9.0, 0.5)], **parts)
    names = ["beta", "gamma", "sigma", "zeta", "k", "epsilon", "delay", "I0", "seasonality"]
    params = dict.fromkeys(names, jnp.array(0.1))
    assert find_switches(model, params) is None
    assert isinstance(encode(model, params, model.start(params))[0], LogTotal)


def chain(t, y, p):
    arriving = y[0] * (p["beta"] * y[-1] + 1e-7 * (t > p["day"]))
    moving = [arriving, *(y[1:] / 2)]
    return [-arriving, *(a - b for a, b in pairwise(moving))]


STAGES = [f"I{stage}" for stage in range(1, 8)]
IMPORTING = je.Model(chain, ["S", *STAGES], infected=STAGES)


@pytest.mark.parametrize(
    ("beta", "seed", "day"), [(1.5, 0.0, 0.0), (1.5, 0.0, 250.0), (0.01, 1e-5, 900.0)]
)
def test_importation_into_a_clean_population_or_after_elimination(beta, seed, day):
    params, y = {"beta": beta, "day": day, "I70": seed}, [1 - seed, *[0] * 6, seed]
    ours = je.simulate(IMPORTING, params, [day, day + 90])["I7"]
    for at, (length, begun) in enumerate([(day, np.inf), (90, -1)]):
        settings = {"rtol": 1e-10, "atol": 1e-30 if at else 1e-200, "first_step": 1e-9}
        if length:
            y = solve_ivp(chain, (0, length), y, args=(params | {"day": begun},), **settings).y[
                :, -1
            ]
        assert ours[at] == pytest.approx(y[-1], rel=1e-5, abs=0)


def test_centuries_in_years_need_no_more_steps_to_be_asked_for():
    def field(t, y, p, xp=jnp):
        new = 500 * (1 + p["season"] * xp.cos(2 * np.pi * t)) * y[0] * y[1]
        return [0.02 * (1 - y[0]) - new, new - 30 * y[1]]

    params = {"season": 0.03, "S0": 0.06, "I0": 6e-4}
    ours = je.simulate(je.Model(field, ("S", "I")), params, [2000.0])
    # By then the run is on a yearly cycle, so it is where it will be in a year.
    start = [float(ours[name][0]) for name in "SI"]
    later = solve_ivp(field, (0, 1), start, args=(params, np), rtol=1e-10, atol=1e-16).y[:, -1]
    assert start == pytest.approx(later, rel=1e-5)
