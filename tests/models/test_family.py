"""Each part of the family against its equation, written out again by hand."""

import numpy as np
import pytest

import jaxepi as je

P = {"beta": 0.9, "gamma": 0.2, "mu": 0.01, "zeta": 30.0, "k": 0.7, "epsilon": 0.1}
S, I, M = 0.6, 0.05, 0.02
NEW = 0.9 * S * I / (1 + 30 * M)


def rates(model, y, t=0.0, **changes):
    return np.asarray(model(t, np.array(y), P | changes))


def sir(new=NEW, message=0.7 * I, more_S=0.0):
    return pytest.approx([0.01 * (1 - S) - new + more_S, new - 0.21 * I, 0.1 * (message - M)])


@pytest.mark.parametrize(
    ("response", "factor"),
    [
        ("hyperbolic", 1 / 1.6),
        ("quadratic", 1 / 1.012),
        ("exponential", np.exp(-0.6)),
        ("none", 1.0),
        (lambda M, params: 1 - M, 0.98),
    ],
)
def test_responses(response, factor):
    model = je.SIR(response=response, kernel="exponential")
    assert rates(model, [S, I, M]) == sir(new=0.9 * factor * S * I)


@pytest.mark.parametrize(
    ("message", "value"),
    [
        ("saturating", 0.7 * I / (1 + 4 * I)),
        ("incidence", 0.7 * NEW),
        (lambda state, params: state["R"], 0.35),
    ],
)
def test_messages(message, value):
    assert rates(je.SIR(message=message), [S, I, M], q=4.0) == sir(message=value)


def test_optional_parts_are_on_when_named():
    y, model = [S, I, M], je.SIR()
    assert rates(model, y, alpha=8.0) == sir(new=NEW * 1.4)
    assert rates(model, y, omega=0.02) == sir(more_S=0.02 * 0.35)
    assert rates(model, y, p0=0.5, p_max=0.9, p_slope=50.0) == sir(more_S=-0.01 * 0.7)
    assert rates(model, y, phi0=0.1, phi_slope=10.0) == sir(more_S=-0.01 * 0.3 * S)
    seasonal = rates(model, y, t=10 + 365 / 6, seasonality=0.4, season_peak=10.0)
    assert seasonal == sir(new=NEW * 1.2)


def test_compartments():
    assert rates(je.SIS(), [S, I, M]) == sir(more_S=0.2 * I)
    expected = [0.004 - NEW, NEW - 0.31 * 0.1, 0.03 - 0.21 * I, 0.1 * (0.7 * I - M)]
    assert rates(je.SEIR(), [S, 0.1, I, M], sigma=0.3) == pytest.approx(expected)


def test_chains_of_memory():
    chain = rates(je.SIR(kernel=je.Erlang(3)), [S, I, 0.5, 0.3, M])
    assert chain[1:] == pytest.approx([NEW - 0.21 * I, 0.1 * (0.035 - 0.5), 0.02, 0.028])
    two = rates(je.SIR(kernel="acquisition-fading"), [S, I, 0.5, M], acquisition=2.0)
    assert two[2:] == pytest.approx([2 * (0.035 - 0.5), 0.048])
    assert je.SIR(kernel=je.Erlang(3)).derived(P)["mean_delay"] == pytest.approx(30)


@pytest.mark.parametrize("zeta", [0.0, 30.0, 1e9])
def test_instant_incidence_solves_its_implicit_equation(zeta):
    new = rates(je.SIR(kernel="instant", message="incidence"), [S, I], zeta=zeta)[1] + 0.21 * I
    assert new * (1 + zeta * 0.7 * new) == pytest.approx(0.9 * S * I, rel=1e-9)


def test_policies():
    ramp = je.SIR(policy=[je.Intervention(day=10, size=0.8, ramp=4)])
    for t, factor in ((9.9, 1.0), (11.0, 0.8), (50.0, 0.2)):
        assert rates(ramp, [S, I, M], t) == sir(new=NEW * factor)
    mobility = je.SIR(policy=[je.Covariate([0, 5], [1.0, 0.25], effect=0.5)])
    assert rates(mobility, [S, I, M], 4.9) == sir()
    assert rates(mobility, [S, I, M], 5.0) == sir(new=NEW / 2)


@pytest.mark.parametrize(("message", "zeta_k"), [("prevalence", 4 * 20 / 10), ("incidence", 0.4)])
def test_scaled_parameters_convert_both_ways(message, zeta_k):
    scaled = {"a": 3.0, "b": 1.5, "c": 4.0, "m": 10.0, "n": 20.0}
    params = je.from_scaled(**scaled, message=message)
    assert [params[name] for name in ("mu", "gamma", "beta", "alpha")] == [10, 10, 30, 6]
    assert params["zeta"] * params["k"] == pytest.approx(zeta_k)
    rescaled = je.from_scaled(**scaled, message=message, epsilon=1 / 3, k=0.8)
    assert je.to_scaled(rescaled, message=message) == pytest.approx(scaled)


@pytest.mark.parametrize("name", ["set1", "set2", "incidence1", "incidence2"])
def test_a_day_of_a_scaled_preset_is_three_of_the_papers(name):
    model, scaled = je.preset(f"bg23-{name}")
    same, days = je.preset(f"bg23-{name}-days")
    assert (same, scaled["epsilon"], days["epsilon"], days["k"]) == (model, 1, 1 / 3, 0.8)
    unit = np.array([1, 1, 0.8 / 3 if "incidence" in name else 0.8])
    y = np.array([S, I, M])
    np.testing.assert_allclose(3 * model(0.0, unit * y, days), unit * model(0.0, y, scaled))


def test_the_second_set_has_the_papers_birth_rate():
    assert je.preset("bg23-set2-days")[1]["mu"] == pytest.approx(1 / 34000)


def test_equal_choices_are_one_model():
    assert je.SIR(kernel=je.Erlang(2)) == je.preset("dm09")[0] != je.SIR()


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: je.SIR(response="hyperbolc"), "Did you mean 'hyperbolic'"),
        (lambda: je.SIR(kernel="erlang"), r"Erlang\(2\)"),
        (lambda: je.Erlang(10**6), "1 to 200"),
        (lambda: je.SIR().bind(P | {"k": 1.5}), "at most 1"),
        (lambda: je.SIR().bind(P | {"gamma": -1}), "at least 0"),
        (lambda: je.SIR().bind(P | {"beta": np.nan}), "beta = nan"),
        (lambda: je.SIR().bind(P | {"seasonalty": 0.1}), "Did you mean 'seasonality'"),
        (lambda: je.SIR().bind({"beta": 1}), "needs a value for epsilon, gamma"),
        (lambda: je.SIR().bind(P | {"S0": 0.9, "I0": 0.2}), "add up to 1.1"),
        (lambda: je.Model(lambda t, y, p: y[:1], ("S", "I")).bind({}), "one value for each"),
    ],
)
def test_bad_input_names_its_remedy(call, words):
    with pytest.raises(je.InputError, match=words):
        call()
