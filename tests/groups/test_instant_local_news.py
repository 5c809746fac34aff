"""Each group hears its own incidence at once, which depends on what it hears."""

import jax
import numpy as np
import pytest
from scipy import optimize

import jaxepi as je

CONTACTS, SHARES = np.array([[3.0, 1.5], [1.0, 2.0]]), np.array([0.4, 0.6])
GROUPS = je.Groups(["a", "b"], SHARES, CONTACTS, news="local")
S, I, ZETA = np.array([0.9, 0.7]), np.array([0.02, 0.2]), np.array([400.0, 30.0])
RESPONSE = "1 / (1 + (zeta * M)^0.7)"
# The rate, and the same by hand from the response r.
FORCES = {
    "the susceptible take care": ("response * contacts(I)", lambda r: r * (CONTACTS @ I)),
    "the infected do too": (
        "response * contacts(response * I)",
        lambda r: r * (CONTACTS @ (r * I)),
    ),
}


def sir(force, **options):
    flows = [je.Flow("in", "S", "I", f"beta * S * {force}"), je.Flow("out", "I", "R", "0.2 * I")]
    parts = {"kernel": "instant", "message": "k * incidence", "response": RESPONSE}
    return je.from_flows(["S", "I", "R"], flows, **parts, **options)


@pytest.mark.parametrize("name", FORCES)
def test_the_incidence_and_its_slope_are_those_of_the_fixed_point(name):
    model, y = sir(FORCES[name][0], groups=GROUPS), (np.stack([S, I, 1 - S - I]) * SHARES).ravel()

    def by_hand(beta):
        def excess(log):
            return (
                np.log(beta * S * FORCES[name][1](1 / (1 + (ZETA * np.exp(log) / 2) ** 0.7))) - log
            )

        return SHARES * np.exp(optimize.fsolve(excess, [-5.0, -5.0], xtol=1e-13))

    def incidence(beta):
        return -model(0.0, y, {"beta": beta, "zeta": ZETA, "k": 0.5})[:2]

    value, slope = jax.jit(lambda beta: jax.jvp(incidence, (beta,), (1.0,)))(0.1)
    np.testing.assert_allclose(value, by_hand(0.1), rtol=1e-10)
    np.testing.assert_allclose(slope, (by_hand(0.10001) - by_hand(0.09999)) / 2e-5, rtol=1e-6)


def test_a_response_that_is_infinitely_steep_at_zero_does_not_hold_m_there():
    rate = -sir("response * I")(0.0, [0.9, 0.1, 0.0], {"beta": 0.3, "zeta": 400.0, "k": 0.5})[0]
    assert rate * (1 + (200 * rate) ** 0.7) == pytest.approx(0.027, rel=1e-10)
