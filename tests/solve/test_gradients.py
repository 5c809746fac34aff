"""Gradients of responses as a modeller types them, and of solves that fail."""

import runpy
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.solve.arithmetic.finite_slopes import with_finite_slopes
from jaxepi.solve.arithmetic.traced import Traced
from jaxepi.solve.gradients import FEW
from jaxepi.solve.switches import Switches, _Guard
from jaxepi.sweep.engine import FailedPoints

pytestmark = pytest.mark.xdist_group("thresholds")


def test_random_expressions_agree_with_differences_of_scipy():
    script = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "gradients.py"))
    found = script["tally"](range(1), seed=0)
    assert {outcome for _, outcome in found} == {"agree"}
    assert found["forward", "agree"] == found["reverse", "agree"] >= 4


@pytest.mark.parametrize(
    ("response", "slope"),
    [
        (lambda x, M: 1 / (1 + (x * M) ** 0.7), 0),
        (lambda x, M: x * jnp.exp(-jnp.sqrt(x * M)), 1),
        (lambda x, M: x / (1 + (x / M) ** 3) + x, 1),
        (lambda x, M: x + 1 / (1 + x * jnp.exp(-400 * (M - x))), 1),
        (lambda x, M: x + 1 / (1 + jnp.exp(354 * x)), 1),
        (lambda x, M: x * jnp.exp(200 * x) / (1 + jnp.exp(200 * x)), 1),
        (lambda x, M: x * jnp.tanh(jnp.exp(400 * x)), 1),
        (lambda x, M: x + jnp.where(M > 0, jnp.log(x * M) * M, 0.0), 1),
    ],
)
@pytest.mark.parametrize("mode", [jax.jacfwd, jax.grad])
def test_zero_times_infinity_is_zero(response, slope, mode):
    safe = with_finite_slopes(Traced(response, 2.0, 0.0))
    assert safe(2.0, 0.0) == response(jnp.array(2.0), jnp.array(0.0))
    assert mode(safe)(2.0, 0.0) == pytest.approx(slope, abs=1e-12)


def test_a_root_has_a_slope_from_empty_memory_but_none_at_zero():
    flows = [
        je.Flow("infection", "S", "I", "beta * S * I / (1 + (zeta * M)^0.7)"),
        je.Flow("recovery", "I", "R", "gamma * I"),
    ]
    model = je.from_flows(list("SIR"), flows, message="I", kernel="exponential")
    point = {"beta": 0.4, "gamma": 0.15, "epsilon": 0.1, "I0": 1e-4}
    slope = jax.grad(lambda x: je.simulate(model, point | {"zeta": x}, [0.0, 60.0])["I"][-1])
    assert slope(200.0) == pytest.approx(-4.45583e-05, rel=1e-5)  # By SciPy.
    assert not np.isfinite(slope(0.0))


@pytest.mark.parametrize("others", [0, FEW], ids=["forward", "reverse"])
def test_a_rhythm_of_no_size_at_an_endemic_state(others):
    flows = [
        je.Flow("infection", "S", "I", "beta * (1 + swing * sin(2 * pi * t / 7)) * S * I"),
        je.Flow("recovery", "I", "S", "gamma * I"),
    ]
    model, point = je.from_flows(["S", "I"], flows), {"beta": 0.03, "gamma": 0.02, "I0": 1 / 3}
    ts, w, decay = np.linspace(0, 101, 2 + others), 2 * np.pi / 7, 0.01
    wave = decay * np.sin(w * 101) - w * np.cos(w * 101) + w * np.exp(-decay * 101)
    found, _ = jax.grad(
        lambda x, ts: je.simulate(model, point | {"swing": x}, ts)["I"][-1], (0, 1)
    )(0.0, ts)
    assert found == pytest.approx(0.03 * 2 / 9 * wave / (decay**2 + w**2), rel=1e-5)


def test_a_failed_solve_has_no_gradient():
    point = {"gamma": 1 / 7, "zeta": 100.0, "k": 1.0, "epsilon": 0.1, "I0": 1e-4}

    def left(beta):
        return je.simulate(je.SIR(), point | {"beta": beta}, [0.0, 300.0], max_steps=5)["S"][-1]

    assert np.isnan([jax.jit(f)(0.3) for f in (left, jax.grad(left), jax.jacfwd(left))]).all()


ADMISSIONS = je.from_flows(
    list("SIHR"),
    [
        je.Flow("infection", "S", "I", "beta * S * I"),
        je.Flow("recovery", "I", "R", "(1 - h) * (gamma - lag) * I"),
        je.Flow("admission", "I", "H", "h * gamma * I"),
    ],
)
GOOD = {"beta": 0.3, "gamma": 1 / 7, "I0": 1e-4, "h": 0.02, "lag": 0.0, "H0": 0.0}


def test_traced_values_that_would_be_refused_fail():
    def measures(p):
        return {"R": je.simulate(ADMISSIONS, p, [0.0, 100.0])["R"][-1]}

    # A share above 1, a flow that runs backwards, and a start that leaves less than nobody in S.
    samples = {"h": [0.02, 1.5, 0.02, 0.02], "lag": [0, 0, 0.15, 0], "H0": [0, 0, 0, 1.0]}
    with pytest.warns(FailedPoints):
        swept = je.sweep_parameters(measures, GOOD, samples=samples)
    assert swept["failed"].values.tolist() == [False, True, True, True]
    with pytest.raises(je.InputError, match=r"h = 1\.5 is out of range"):
        jax.grad(lambda h: measures(GOOD | {"h": h})["R"])(1.5)
    R0 = jax.vmap(lambda h: je.reproduction_number(ADMISSIONS, GOOD | {"h": h}))
    assert np.isnan(R0(np.array([0.02, 1.5]))).tolist() == [False, True]


def test_the_likelihood_of_such_values_has_no_slope():
    cases = je.Observed(
        je.Series(np.array([3.0, 5, 4, 8]), np.arange(5.0)), noise="poisson", reporting="seen"
    )
    likelihood = je.log_likelihood(ADMISSIONS, cases, population=1e5)
    both = jax.jit(lambda p: jax.jvp(lambda x: likelihood(GOOD | x), (p,), (p,)))
    assert np.isfinite(both({"h": 0.02, "seen": 0.5})).all()
    for point in {"h": 1.5, "seen": 0.5}, {"h": 0.02, "seen": -0.5}:
        value, slope = both(point)
        assert value == -np.inf
        assert np.isnan(slope)


def test_a_switch_moves_with_its_cause_though_rounding_shows_an_effect_first():
    """As when one of two copies of `t / 25 - a` is compiled to a fused multiply-add."""

    def switch(a):
        def guards(t):
            effect = 1.0 * (t / 25 >= a * (1 - 2e-15))
            return _Guard(
                jnp.stack([t / 25 - a, effect]), jnp.stack([jnp.sign(t / 25 - a), effect])
            )

        return Switches(guards, False, False).after(1.0, 60.0)

    assert jax.value_and_grad(switch)(0.5) == pytest.approx((12.5, 25.0))
