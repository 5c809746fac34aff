"""Rules that switch at a threshold on a state, against closed forms."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je
from jaxepi.solve.gradients import FEW
from jaxepi.sweep.engine import FailedPoints

pytestmark = pytest.mark.xdist_group("thresholds")
FLOWS = [
    je.Flow("infection", "S", "I", "beta * (1 - cut * between(I, limit, 2)) * S * I"),
    je.Flow("recovery", "I", "S", "gamma * I"),
]
RULE = je.from_flows(["S", "I"], FLOWS)
POINT = {"beta": 0.5, "cut": 0.6, "limit": 0.05, "gamma": 0.1, "I0": 1e-4}
ENDS, MANY = np.array([0.0, 30.0]), np.linspace(0, 30, FEW + 1)


def exact(p, t=30.0):
    """Two logistic curves, joined at the crossing."""
    fast, slow = p["beta"], (1 - p["cut"]) * p["beta"]
    high, low = 1 - p["gamma"] / fast, 1 - p["gamma"] / slow
    crossing = jnp.log((high / p["I0"] - 1) / (high / p["limit"] - 1)) / (fast - p["gamma"])
    return low / (1 + (low / p["limit"] - 1) * jnp.exp(-(slow - p["gamma"]) * (t - crossing)))


def flat(slopes):
    return {name: float(slope) for name, slope in slopes.items()}


def last(p, ts=ENDS, **options):
    return je.simulate(RULE, p, ts, **options)["I"][-1]


@pytest.mark.parametrize("solver", [None, diffrax.Kvaerno5()], ids=["explicit", "implicit"])
def test_value_and_gradient_hold_the_crossing(solver):
    # With no cut the value has no jump, and the derivative still has.
    for point in POINT, POINT | {"cut": 0.0}:
        value, slopes = jax.value_and_grad(last)(point, solver=solver)
        assert value == pytest.approx(float(exact(point)), rel=1e-7)
        assert flat(slopes) == pytest.approx(flat(jax.grad(exact)(point)), rel=1e-5, abs=1e-7)


def test_the_way_back_holds_the_crossing():
    slopes, _ = jax.grad(last, (0, 1))(POINT, MANY)
    assert flat(slopes) == pytest.approx(flat(jax.grad(exact)(POINT)), rel=1e-6)


def test_second_derivative_in_the_limit():
    found, right = (
        jax.hessian(lambda x, f=f: f(POINT | {"limit": x}))(0.05) for f in (last, exact)
    )
    assert found == pytest.approx(float(right), rel=1e-4)


def test_groups_that_cross_together_each_have_their_own_derivative():
    model = RULE.with_groups(je.Groups(["a", "b"], [1, 1], np.eye(2)))

    def first(limit):
        return 2 * je.simulate(model, POINT | {"limit": limit}, ENDS)["I[a]"][-1]

    value, slopes = jax.value_and_grad(first)(np.array([0.05, 0.05]))
    assert value == pytest.approx(float(exact(POINT)), rel=1e-7)
    assert slopes == pytest.approx([float(jax.grad(exact)(POINT)["limit"]), 0.0], abs=1e-5)


def test_a_run_that_slides_says_so():
    with pytest.raises(je.ConvergenceError, match=r"day 30.*chatters or slides.*gradual"):
        last(POINT | {"cut": 0.9})
    cuts = np.linspace(0.1, 0.9, 33)  # Enough for the Taylor method.
    with pytest.warns(FailedPoints):
        swept = je.sweep_parameters(
            lambda p: {"I": last(p)}, POINT, cut=cuts, expected_calls=np.inf
        )
    slides = (1 - cuts) * 0.5 * 0.95 < 0.1
    assert swept["failed"].values.tolist() == slides.tolist()
    right = exact(POINT | {"cut": cuts[~slides]})
    assert swept["I"].values[~slides] == pytest.approx(np.asarray(right), rel=1e-6)


def test_ever_faster_switching_counts_as_chatter():
    flows = [
        je.Flow("infection", "S", "I", "beta * (1 - cut * between(M, limit, 2)) * S * I"),
        FLOWS[1],
    ]
    model = je.from_flows(["S", "I"], flows, message="I", kernel="exponential")
    point, ts = POINT | {"epsilon": 0.2}, np.array([0.0, 2000.0])
    run = jax.vmap(lambda cut: je.simulate(model, point | {"cut": cut}, ts))(np.array([0.6, 0.9]))
    assert run.chatters.tolist() == [False, True]
    assert run.ok.tolist() == [True, False]


def test_every_way_to_write_a_jump():
    """x runs from 0 to 3 at the speed v, and each other state sums a step function of it."""

    def field(t, y, p):
        x, knots = y[0], jnp.array([0.5, 1.25])
        tiers = lax.cond(x > 1, lambda: lax.cond(x > 2, lambda: 2.0, lambda: 1.0), lambda: 0.0)
        steps = [jnp.floor(x), jnp.ceil(x), jnp.round(x), x.astype(int), jnp.sign(x - 1), x % 1.25]
        brief = (x - 1) ** 2 < 1e-4  # Within one step, and between its stages.
        root = jnp.where(x < 1, 1 + jnp.sqrt(1 - x), 0.0)  # Not a number past its threshold.
        return [p["v"], *steps, jnp.digitize(x, knots), tiers, brief, root]

    names = ["x", *"abcdefghij"]
    model = je.Model(field, names, initial=lambda p: np.eye(len(names))[0] * 1e-12)
    areas = np.array([2.8, 5.7, 4.2, 2.8, 0.9, 1.6425, 4.05, 2.8, 0.02, 5 / 3])
    at_end = np.array([2, 3, 3, 2, 1, 0.4, 2, 2, 0, 0])

    def sums(v):
        run = je.simulate(model, {"v": v}, np.array([0.0, 2.9]))
        return jnp.stack([run[name][-1] for name in names[1:]])

    value, slope = jax.jvp(sums, (1.0,), (1.0,))
    assert value == pytest.approx(areas, rel=1e-6)
    assert slope == pytest.approx(2.9 * at_end - areas, rel=1e-4)


@pytest.mark.parametrize("times", [2, FEW + 1], ids=["forward", "reverse"])
def test_a_delay_brings_a_crossing_back(times):
    """An alarm is raised at x = limit, and heard a delay later; that is heard a delay later too."""
    alarm = je.Delay(lambda t, y, p: (y[0] > p["limit"]) + 2.0 * (p["M"] > 0.5))
    model = je.Model(lambda t, y, p: [1.0, p["M"]], "xz", initial=lambda p: [0, 0], delay=alarm)

    def heard(p, ts):
        return je.simulate(model, p, ts)["z"][-1]

    point, ts = {"limit": 1.3, "delay": 2.1}, np.linspace(0, 9, times)
    value, (slopes, _) = jax.value_and_grad(heard, (0, 1))(point, ts)
    assert value == pytest.approx((9 - 1.3 - 2.1) + 2 * (9 - 1.3 - 4.2), rel=1e-8)
    assert slopes == pytest.approx({"limit": -3.0, "delay": -5.0}, rel=1e-7)


def test_a_fit_finds_the_limit_and_names_the_threshold():
    expected = 1e6 * je.simulate(RULE, POINT, np.arange(41.0))["incidence"]
    counts = np.random.default_rng(0).poisson(expected)
    cases = je.Observed(je.Series(counts * 1.0, np.arange(41.0)), noise="poisson")
    free = POINT | dict.fromkeys(["limit", "cut"], "estimate")
    fit = je.fit(RULE, cases, free, population=1e6, method="map")
    assert fit.estimates["limit"] == pytest.approx(0.05, rel=0.02)
    assert fit.estimates["cut"] == pytest.approx(0.6, rel=0.01)
    assert "state-threshold" in [each.code for each in fit.warnings]


def test_an_analysis_that_cannot_see_the_jump_says_so():
    found = je.lyapunov_spectrum(RULE, POINT, days=200)
    assert "state-threshold" in [each.code for each in found.warnings]
