"""Forces of infection that are not linear in the infected."""

import numpy as np
import pytest

import jaxepi as je
from jaxepi.models.equations import model_lines

SIZES = np.array([2e4, 5e4, 3e4])
W, EVERYONE = SIZES / SIZES.sum(), SIZES.sum()
# Each person has ten contacts, though not with the same people.
ALIKE = je.Groups(list("abc"), SIZES, 4 * np.eye(3) + 6 * W)
C = np.array([[9.0, 5.0, 1.5], [2.0, 7.0, 1.8], [1.0, 3.0, 4.0]])
UNLIKE = je.Groups(list("abc"), SIZES, C)
VALUES = {"beta": 0.03, "beta_a": 0.01, "gamma": 0.2, "sigma": 0.3, "p": 0.9, "q": 1.2}
VALUES |= {"a": 0.07, "theta": 0.4, "iota": 0.02, "k": 0.6, "zeta": 3.0, "epsilon": 0.1}
DEFINED = {"N": "S + A + I + R", "x": "I + theta * A", "force": "beta * x^p"}
FORCES = [
    "beta * S^q * I^p",
    "beta * (S * I)^p",
    "beta * S * I^2 / (a + I)",
    "beta * S * I / (1 + a * S + theta * I)",
    "beta * S * (I + a * I^2)",
    "beta * S * min(I, a)",
    "beta * min(S, I)",
    "S * min(beta * I, a)",
    "beta * S * max(I - a, 0)",
    "beta * S * I * (1 - theta * between(I, a, 1e9))",
    "beta * S * (1 - exp(-a * I))",
    "k * S * log(1 + beta * I / k)",
    "beta * S / (1 + a / I)",
    "beta * S * (I^p + theta * A^q)",
    "S * (beta * I^p + beta_a * A^q)",
    "beta * S * (I + iota)",
    "beta * S * (I + iota)^p / N",
    "S * (beta * I^p + iota)",
    "beta * S * (I / N)^p",
    "(beta - beta_a * I / (a + I)) * S * I",
    "force * S",
]


def own_model(rate, groups=None, **options):
    flows = [
        je.Flow("infection", "S", "A", rate),
        je.Flow("onset", "A", "I", "sigma * A"),
        je.Flow("recovery", "I", "R", "gamma * I"),
    ]
    options = {"define": DEFINED, "infected": ["A", "I"]} | options
    return je.from_flows(list("SAIR"), flows, groups=groups, **options)


def as_one(params):
    return params | {name: 10 * params[name] for name in ("beta", "beta_a") if name in params}


@pytest.mark.parametrize("units", ["fractions", "people"])
@pytest.mark.parametrize("rate", FORCES)
def test_alike_groups_change_as_one(rate, units):
    options = {"units": units, "message": "k * incidence", "response": "hyperbolic"}
    options |= {"population": EVERYONE} if units == "people" else {}
    one, many = own_model(rate, **options), own_model(rate, ALIKE, **options)
    y = np.array([0.6, 0.1, 0.2, 0.1]) * (EVERYONE if units == "people" else 1)
    *changes, heard = one(0.0, [*y, 0.05], as_one(VALUES))
    found = many(0.0, [*np.outer(y, W).ravel(), 0.05], VALUES)
    np.testing.assert_allclose(found, [*np.outer(changes, W).ravel(), heard], rtol=1e-12)


S, A, I = np.array([0.8, 0.6, 0.9]), np.array([0.03, 0.01, 0.0]), np.array([0.05, 0.2, 0.0])
EACH, MET = C.sum(axis=1), C @ I / C.sum(axis=1)


@pytest.mark.parametrize(
    ("rate", "force"),
    [
        ("beta * S * I^p", EACH * 0.03 * MET**0.9),
        ("beta * S * min(I, a)", EACH * 0.03 * np.minimum(MET, 0.07)),
        ("beta * S * I^2 / (a + I)", EACH * 0.03 * MET**2 / (0.07 + MET)),
        ("force * S", EACH * 0.03 * (C @ (I + 0.4 * A) / EACH) ** 0.9),
        ("beta * S * I / (1 + a * I)", 0.03 * (C @ I) / (1 + 0.07 * I)),
        ("S * min(beta * I, iota)", np.minimum(0.03 * (C @ I), 0.02)),
        ("beta * S * contacts(I^p)", 0.03 * (C @ I**0.9)),
    ],
)
def test_unlike_groups_feel_the_prevalence_among_those_they_meet(rate, force):
    y = (W * np.array([S, A, I, 1 - S - A - I])).ravel()
    found = own_model(rate, UNLIKE).flow_by_group("infection", 0.0, y, VALUES)
    np.testing.assert_allclose(found, W * S * force, rtol=1e-12)


def test_a_group_that_meets_nobody_catches_nothing():
    groups = je.Groups(["a", "b"], [1, 1], [[5, 0], [0, 0]])
    y = np.repeat([0.4, 0.02, 0.05, 0.03], 2)
    found = own_model("beta * S * I^p", groups).flow_by_group("infection", 0.0, y, VALUES)
    np.testing.assert_allclose(found, [0.4 * 5 * 0.03 * 0.1**0.9, 0], rtol=1e-12)


def test_a_list_of_thresholds_in_people_counts_each_groups_heads():
    model = own_model("beta * S * tanh(I / K)", ALIKE, units="people")
    y = np.outer([0.6, 0.1, 0.2, 0.1], SIZES).ravel()
    whole, each = (model(0.0, y, VALUES | {"K": K}) for K in (3e4, 3e4 * W))
    np.testing.assert_allclose(each, whole, rtol=1e-12)


@pytest.mark.slow
def test_alike_groups_have_the_R0_the_likelihood_and_the_chance_of_one():
    rate = "beta * S * 0.02 * tanh(I / 0.02)"
    one, many = own_model(rate, define={}), own_model(rate, ALIKE, define={})
    params = {"beta": 0.05, "gamma": 0.2, "sigma": 0.3, "I0": 0.01}
    assert je.reproduction_number(many, params) == pytest.approx(2.5, rel=1e-10)
    series = je.Observed(np.array([400, 420, 480, 500, 570]), noise="poisson")
    right = je.log_likelihood(one, series, population=EVERYONE)(as_one(params))
    found = je.log_likelihood(many, series, population=EVERYONE)(params)
    np.testing.assert_allclose(found, right, rtol=1e-5)
    infected = je.simulate_runs(many, params, [0, 10], runs=64)["I"][:, -1]
    expected = EVERYONE * je.simulate(one, as_one(params), [0, 10])["I"][-1]
    assert abs(infected.mean() - expected) < 4 * infected.std() / 8


def test_the_equations_show_how_the_force_was_mixed():
    lines = model_lines(own_model("beta * S * I^p", UNLIKE), {})
    assert "infection = contacts(1)·beta·S·among_contacts(I)^p" in lines
    assert any(line.startswith("among_contacts(x) is") for line in lines)


def test_a_force_with_two_candidates_for_beta_is_refused():
    with pytest.raises(je.InputError, match="multiplies b or a, since neither is named beta"):
        own_model("b * S * tanh(a * I)", ALIKE)
