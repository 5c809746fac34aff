"""Peaks and crests found inside the solver's steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.solve.solvers import IMPLICIT
from jaxepi.solve.turning_points import Point, Span
from jaxepi.sweep import kernel, simulated
from jaxepi.sweep.peaks import Waves


def sir(beta, times):
    def field(t, y):
        return [-beta * y[0] * y[1], beta * y[0] * y[1] - 0.2 * y[1]]

    return solve_ivp(field, (0, times[-1]), [1 - 1e-4, 1e-4], "DOP853", times, rtol=1e-12, atol=0).y


@pytest.mark.parametrize("points", [1, 32], ids=["diffrax", "series"])
def test_peaks_at_a_jump_and_of_an_output_that_is_quicker_than_the_states(points, monkeypatch):
    flows = [je.Flow("infection", "S", "I", "beta*S*I"), je.Flow("recovery", "I", None, "0.2*I")]
    model = je.from_flows(
        ["S", "I"],
        flows,
        define={"seen": "I * (1 + cos(9*t))", "gone": "max(1 - S - I, 0)"},
        policy=[je.Intervention(17.3, 0.9)],
    )
    by_series, call = set(), kernel.Kernel.__call__
    monkeypatch.setattr(
        kernel.Kernel, "__call__", lambda own, *x: by_series.add(own.by_series) or call(own, *x)
    )
    of, beta = ["infection", "seen", "gone"], np.linspace(0.5, 0.6, points)
    options = {"days": 60, "of": of, "expected_calls": np.inf}
    found = je.sweep_model(model, {"I0": 1e-4}, "outbreak", **options, beta=beta).isel(beta=0)
    assert by_series == {points > 1}
    t = np.linspace(0, 17.3, 400_001)
    S, I = sir(0.5, t)
    seen = I * (1 + np.cos(9 * t))
    after = je.simulate(model, {"I0": 1e-4, "beta": 0.5}, np.linspace(17.3, 19, 40_001))
    t, seen = np.append(t, after.t), np.append(seen, after["seen"])
    assert found["peak"] == pytest.approx(I[-1], rel=1e-7)
    assert found["infection_peak"] == pytest.approx(0.5 * S[-1] * I[-1], rel=1e-7)
    assert [found["peak_day"], found["infection_peak_day"]] == pytest.approx([17.3] * 2, abs=1e-8)
    assert found["seen_peak"] == pytest.approx(seen.max(), rel=1e-7)
    assert found["seen_peak_day"] == pytest.approx(t[seen.argmax()], abs=1e-4)
    assert found["gone_peak"] == pytest.approx(float(found["gone_final"]), rel=1e-7)


def test_the_implicit_solver_finds_a_peak_as_well_as_its_steps_do():
    model = je.SIR(response="none")
    params = model.bind({"beta": 0.5, "gamma": 0.2, "I0": 1e-4})
    found = jax.jit(lambda p: simulated.outbreak(model, p, 200.0, IMPLICIT))(params)
    assert found["peak"] == pytest.approx(1 - (1 + np.log(2.5 * (1 - 1e-4))) / 2.5, rel=2e-8)
    S, _ = sir(0.5, [float(found["peak_day"])])
    assert S[0] == pytest.approx(0.4, rel=1e-6)


@jax.jit
def waves(heights, opens):
    """What is made of a crest each day, with troughs at −1, and how many were seen by then."""

    def step(seen, crest):
        day, height = crest
        points = [(day, -1.0, 1.0), (day + 0.5, height, 0.0), (day, -1.0, 0.0), (day + 1, -1.0, -1)]
        after = seen.after([Span(*(Point(*map(jnp.asarray, each)) for each in points))])
        return jax.tree.map(lambda a, b: jnp.where(seen.satisfied(), a, b), seen, after), None

    seen, _ = jax.lax.scan(
        step, Waves.start(opens), (np.arange(len(heights), dtype=float), heights)
    )
    return seen.summary() | {"until": seen.window.latest}


@pytest.mark.parametrize("crests", [1, 2, 3, 4, 5])
def test_a_cycle_may_have_up_to_four_crests(crests):
    found = waves(np.resize([1.0, 0.2, 0.7, 0.4, 0.5][:crests], 60), 30.0)
    assert found["unsettled"] == (crests == 5)
    np.testing.assert_allclose(found["period"], crests if crests < 5 else np.nan)
    assert (found["cycle_max"], found["cycle_min"]) == pytest.approx((np.e, 1 / np.e))


def test_crests_that_creep_are_never_taken_for_a_longer_cycle():
    rates = np.linspace(5e-5, 1e-4, 200)
    found = jax.vmap(waves, (0, None))(1 + rates[:, None] * np.arange(60), 30.0)
    assert 0 < found["unsettled"].sum() < 200
    assert set(np.asarray(found["period"])[~found["unsettled"]]) == {1.0}


def test_a_transient_ends_early_only_once_the_crests_have_settled():
    quick, slow = (waves(1 + ratio ** np.arange(60), 50.0) for ratio in (0.5, 0.9))
    assert quick["until"] < 30 and slow["until"] > 59
    assert quick["cycle_max"] == pytest.approx(np.e, rel=1e-6)
