"""The endemic state and its leading oscillation, against NumPy on equations written out again."""

from pathlib import Path

import jax
import numpy as np
import pytest
import xarray as xr
from scipy.optimize import brentq, newton

import jaxepi as je

MODEL, MEASLES = je.preset("dm09")
TOWN = {"beta": 0.9, "gamma": 0.2, "mu": 4e-5, "omega": 2e-3, "size": 3e6}


def town():
    """Births and deaths are flows, so the total is a mode of its own, which decays at mu."""
    flows = [
        je.Flow("infection", "S", "I", "beta*S*I/(S + I + R)"),
        je.Flow("recovery", "I", "R", "gamma*I"),
        je.Flow("waning", "R", "S", "omega*R"),
        je.Flow("birth", None, "S", "mu*size"),
        *(je.Flow(f"death_{state}", state, None, f"mu*{state}") for state in "SIR"),
    ]
    initial = {"S": "size - 10", "I": 10}
    return je.from_flows(["S", "I", "R"], flows, infected=["I"], units="people", initial=initial)


def summary(roots, prevalence):
    root = max(roots[roots.imag > 1e-9], key=np.real)
    return np.array([root.real, 2 * np.pi / root.imag, prevalence])


def sirs(beta, gamma, mu, omega, size=1.0):
    i = (1 - (gamma + mu) / beta) / (1 + gamma / (omega + mu))
    jacobian = [[-beta * i - mu - omega, -gamma - mu - omega], [beta * i, 0]]
    return summary(np.linalg.eigvals(jacobian), i * size)


def differences(function, params):
    def slope(name):
        up, down = (function(**params | {name: params[name] * (1 + h)}) for h in (1e-5, -1e-5))
        return (up - down) / 2e-5

    return np.array([slope(name) for name in params])


def assert_agrees(model, params, reference, varied, prevalence="I"):
    """Values, and reverse derivatives by the log of each parameter, under jit."""

    def ours(free):
        found = je.leading_oscillation(model, params | free)
        values = jax.numpy.stack([found.growth_rate, found.period, found.state[prevalence]])
        return values, values

    free = {name: float(params[name]) for name in varied}
    slopes, values = jax.jit(jax.jacrev(ours, has_aux=True))(free)
    expected = reference(**free)
    np.testing.assert_allclose(values, expected, rtol=1e-8)
    slopes = np.array([slopes[name] * free[name] for name in free])
    np.testing.assert_allclose(
        slopes / expected, differences(reference, free) / expected, rtol=1e-5, atol=1e-6
    )


def responding(beta, gamma, mu, zeta):
    """The prevalence, and the Jacobian of S and I by S, I and M."""
    out = gamma + mu
    i = brentq(lambda i: mu * (1 - out * (1 + zeta * i) / beta) - out * i, 0, 1, xtol=1e-30)
    force, fear = beta * i / (1 + zeta * i), out * i * zeta / (1 + zeta * i)
    return i, np.array([[-mu - force, -out, fear], [force, 0, -fear]])


FAMILY = {"beta": 1.4, "gamma": 1 / 7, "mu": 4e-5, "zeta": 3000.0}


def test_gradients_on_the_built_in_family():
    def reference(epsilon, **rest):
        i, rows = responding(**rest)
        jacobian = np.zeros((4, 4))
        jacobian[:2, [0, 1, 3]] = rows
        jacobian[2:, 1:] = epsilon * np.array([[1, -1, 0], [0, 1, -1]])
        return summary(np.linalg.eigvals(jacobian), i)

    params = FAMILY | {"epsilon": 0.02}
    assert_agrees(je.SIR(kernel=je.Erlang(2)), params | {"k": 1}, reference, params)


@pytest.mark.slow
def test_gradients_with_a_fixed_delay():
    def reference(delay, **rest):
        i, rows = responding(**rest)

        def determinant(root):
            jacobian = rows[:, :2] + np.outer(rows[:, 2], [0, np.exp(-root * delay)])
            return np.linalg.det(jacobian - root * np.eye(2))

        return summary(np.array([newton(determinant, 0.04j, tol=1e-15)]), i)

    params = FAMILY | {"delay": 30.0}
    assert_agrees(je.SIR(kernel="fixed"), params | {"k": 1}, reference, params)


def test_gradients_where_births_and_deaths_are_flows():
    assert_agrees(town(), TOWN, sirs, TOWN)


@pytest.mark.slow
def test_gradients_of_a_conserved_total_in_alike_groups():
    flows = [
        je.Flow("infection", "S", "I", "beta*S*I"),
        je.Flow("recovery", "I", "R", "gamma*I"),
        je.Flow("waning", "R", "S", "omega*R"),
    ]
    groups = je.Groups(["a", "b", "c"], [1, 1, 1], 0.7 * np.eye(3) + 0.1)
    model = je.from_flows(["S", "I", "R"], flows, infected=["I"], groups=groups)
    params = {"beta": 0.9, "gamma": 0.2, "omega": 2e-3}

    def reference(**free):
        return sirs(**free, mu=0, size=1 / 3)

    assert_agrees(model, params, reference, params, "I[b]")


def test_what_is_missing_is_said_or_is_nan():
    model = town()
    # No endemic state; waves; and immunity so brief that there are none.
    free = {"beta": np.array([0.1, 0.9, 0.9]), "omega": np.array([2e-3, 2e-3, 50])}
    found = jax.vmap(lambda p: je.leading_oscillation(model, TOWN | p))(free)
    assert found.converged.all() and found.endemic.tolist() == [False, True, True]
    assert found.oscillates.tolist() == np.isfinite(found.period).tolist() == [False, True, False]
    assert np.isfinite(found.state["I"]).tolist() == [False, True, True]
    with pytest.raises(je.InputError, match="no endemic state"):
        je.leading_oscillation(model, TOWN | {"beta": 0.1})
    with pytest.warns(UserWarning, match="no complex pair"):
        alone = je.leading_oscillation(model, TOWN | {"omega": 50})
    assert alone.state["I"] == pytest.approx(found.state["I"][2]) and np.isnan(alone.growth_rate)
    with pytest.raises(je.InputError, match="changes with time"):
        je.leading_oscillation(*je.preset("dm09-seasonal"))


def test_what_cannot_be_traced_names_what_can():
    def mapped(beta):
        return je.stability_map(MODEL, MEASLES | {"beta": beta}, zeta=[1, 2])

    attempts = (
        jax.jit(mapped),
        jax.grad(mapped),
        jax.jit(lambda _: mapped(2.0)),
        jax.jit(lambda a: je.sweep_parameters(lambda p: p["a"] * p["b"], {"a": a}, b=[1, 2])),
        jax.jit(lambda beta: je.equilibria(MODEL, MEASLES | {"beta": beta})),
    )
    for attempt in attempts:
        with pytest.raises(je.InputError, match=r"under jit.*leading_oscillation"):
            attempt(2.0)


def test_a_map_of_damping_sees_past_the_mode_of_the_population():
    """Held just above its endemic level, such a town collapses. The search must not stop there."""
    axes = {"beta": [0.1, 0.5, 0.9, 5], "omega": [1e-3, 0.02], "mu": [1e-6, 4e-5]}
    found = je.sweep_model(town(), TOWN, ["growth-rate", "damping"], **axes).to_dataframe()
    assert not found["failed"].any() and found.loc[0.1, "damping_rate"].isna().all()
    for values, row in found.drop(0.1).iterrows():
        params = TOWN | dict(zip(axes, values, strict=True))
        growth, period, _ = sirs(**params)
        assert row["growth_rate"] == pytest.approx(-params["mu"], rel=1e-7)
        assert [row["damping_rate"], row["damped_period"]] == pytest.approx([-growth, period])


def test_the_command_maps_damping(command):
    Path("m.toml").write_text('[model]\npreset = "dm09"\n')
    words = ("map", "m.toml", "--over", "epsilon=1e-3:1:9:log", "--measure", "damping", "--json")
    with xr.open_dataset(command(*words).json["files"][0]) as found:
        assert ((found["damping_rate"] < 0) == found["unstable"]).all()
        assert 0 < found["unstable"].sum() < 9
