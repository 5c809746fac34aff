"""Stiff equations, the solvers that a user may pass, and second derivatives."""

import diffrax
import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.solve.stiffness import starts_stiff

SEIR, TS = je.SEIR(response="none"), np.linspace(0, 60, 7)
STIFF = {"beta": 0.45, "gamma": 0.2, "sigma": 3e5, "I0": 1e-4}


def by_radau(beta):
    def field(t, y):
        new, onset = beta * y[0] * y[2], STIFF["sigma"] * y[1]
        return [-new, new - onset, onset - 0.2 * y[2]]

    found = solve_ivp(field, (0, 60), [1 - 1e-4, 0, 1e-4], "Radau", TS, rtol=1e-10, atol=1e-20)
    return -np.diff(found.y[0])


def test_a_stiff_run_and_its_gradient_under_jit_and_vmap():
    def incidence(beta):
        return je.simulate(SEIR, STIFF | {"beta": beta}, TS, solver=diffrax.Kvaerno5())["incidence"]

    betas = np.array([0.45, 0.7])
    totals, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda b: incidence(b)[:3].sum())))(betas)
    for beta, total, slope in zip(betas, totals, slopes, strict=True):
        assert total == pytest.approx(by_radau(beta)[:3].sum(), rel=1e-6)
        rise = (by_radau(beta + 1e-4) - by_radau(beta - 1e-4))[:3].sum()
        assert slope == pytest.approx(rise / 2e-4, rel=1e-5)


def test_stiffness_is_noticed():
    np.testing.assert_allclose(je.simulate(SEIR, STIFF, TS)["incidence"], by_radau(0.45), rtol=1e-6)
    assert starts_stiff(SEIR, STIFF, 60)
    assert not starts_stiff(SEIR, STIFF | {"sigma": 2.0}, 60)


DECAY = je.Model(lambda t, y, p: -p["rate"] * y, ("x",), initial=lambda p: [1.0])
ORDINARY = ["Bosh3", "Dopri5", "Dopri8", "Heun", "ImplicitEuler", "Kvaerno3", "Kvaerno4"]
ORDINARY += ["Kvaerno5", "Midpoint", "Ralston", "ReversibleHeun", "Tsit5"]


@pytest.mark.parametrize("name", [*ORDINARY, "HalfSolver"])
def test_each_adaptive_solver_has_a_value_and_a_gradient(name):
    solver = (
        diffrax.HalfSolver(diffrax.Heun()) if name == "HalfSolver" else getattr(diffrax, name)()
    )
    value, slope = jax.value_and_grad(
        lambda rate: je.simulate(DECAY, {"rate": rate}, [0.7, 2.0], solver=solver)["x"][0]
    )(1.5)
    # The error of a first-order method is about the square root of that of its steps.
    rel = 1e-3 if name == "ImplicitEuler" else 1e-6
    assert (value, slope) == pytest.approx((np.exp(-1.05), -0.7 * np.exp(-1.05)), rel=rel)


def test_every_other_solver_is_refused_by_name():
    others = {
        name: kind
        for name, kind in vars(diffrax).items()
        if isinstance(kind, type) and issubclass(kind, diffrax.AbstractSolver)
        if not name.startswith("Abstract") and name not in [*ORDINARY, "HalfSolver"]
    }
    assert {"Euler", "KenCarp4", "SPaRK"} <= set(others)
    for name, kind in others.items():
        with pytest.raises(je.InputError, match=f"{name} .* Pass solver="):
            je.simulate(DECAY, {"rate": 1.0}, [1.0], solver=kind())
