"""The Hopf boundary in two parameters, and Hopf points as functions of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je
from jaxepi.dynamics.continuation import steps
from jaxepi.dynamics.continuation.arclength import Tracer
from jaxepi.dynamics.continuation.endemic_branches import Scan
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.hopf.seed_points import Survey, chord, grid_lines

MODEL, MEASLES = je.preset("dm09")
ZETA, RATES = MEASLES["zeta"], (1e-5, 1)


def special(boundary, kind):
    return [point for point in boundary.special if point.kind == kind]


def test_dm09s_curve_turns_at_the_least_alpha_and_has_no_bautin_point():
    boundary = je.hopf_curve(MODEL, MEASLES, zeta=(0, 2 * ZETA), epsilon=RATES)
    (curve,), (turn,) = boundary.curves, boundary.special
    assert turn.kind == "turning" and not boundary.warnings
    assert turn.parameters["zeta"] / ZETA == pytest.approx(0.0385971197496, rel=1e-7)
    assert 2 / turn.parameters["epsilon"] == pytest.approx(332.983, abs=5e-4)
    assert (curve.lyapunov_coefficient < 0).all() and (curve.residual < 1e-9).all()
    assert curve.parameters["zeta"][[0, -1]] == pytest.approx(2 * ZETA)


def test_the_search_takes_few_batches(monkeypatch):
    # Line by line and with no scout, it takes over 120.
    batches, update = [], Tracer._update
    monkeypatch.setattr(Tracer, "_update", lambda *given: batches.append(1) or update(*given))
    je.hopf_curve(MODEL, MEASLES, zeta=(ZETA / 100, 2 * ZETA), epsilon=RATES)
    assert len(batches) < 50


def test_a_scout_that_goes_astray_changes_no_answer(monkeypatch):
    def astray(*given):
        route = through_knots(*given)
        route.z[3:] = route.z[:2:-1].copy()  # Points of the curve still, but out of turn.
        return route

    ranges, through_knots = {"zeta": (ZETA / 100, 2 * ZETA), "epsilon": RATES}, steps.through_knots
    right = je.hopf_curve(MODEL, MEASLES, **ranges)
    monkeypatch.setattr(steps, "through_knots", astray)
    found = je.hopf_curve(MODEL, MEASLES, **ranges)
    for boundary in (right, found):
        (curve,), (turn,) = boundary.curves, boundary.special
        assert turn.parameters["zeta"] / ZETA == pytest.approx(0.0385971197496, rel=1e-10)
        assert (curve.parameters["zeta"][[0, -1]] == 2 * ZETA).all() and not boundary.warnings
        assert abs(np.diff(np.log([*curve.parameters.values()]))).max() < 0.2


@np.errstate(all="ignore")
def test_lines_scanned_together_give_what_each_gives_alone():
    model, params = je.preset("bg23-set1")
    box = Box(model, params | {"zeta": 2.0}, {"alpha": (0, 60), "beta": (2, 40)}, "A search")
    lines = [*grid_lines(), chord(np.array([0.9, 0.4]), np.array([1.0, -2.0]))]
    survey = Survey(box, lines)
    assert {event.kind for event in survey} == {"hopf", "fold"}
    for line, together in zip(lines, survey.scans, strict=False):
        alone = Scan(box, *line, thorough=False)
        for ours, theirs in zip(together.branches, alone.branches, strict=True):
            np.testing.assert_allclose(ours.z, theirs.z, rtol=1e-6, atol=1e-9)
        for ours, theirs in zip(together.events, alone.events, strict=True):
            assert ours.kind == theirs.kind and ours.u == pytest.approx(theirs.u, abs=1e-9)


def test_bg23s_second_set_has_a_bautin_point():
    model, params = je.preset("bg23-set2")
    far = je.from_scaled(a=300, b=1.5, c=20, m=3 / 34000, n=1 / 30)
    boundary = je.hopf_curve(model, params, alpha=(0, far["alpha"]), zeta=(0, far["zeta"]))
    found = [je.to_scaled(params | point.parameters) for point in special(boundary, "bautin")]
    first = min(found, key=lambda scaled: scaled["a"])
    assert (first["a"], first["c"]) == pytest.approx((5.950635504, 5.845357643), rel=1e-7)


def test_a_hopf_curve_ends_on_the_fold_curve_at_a_double_zero_root():
    model, params = je.preset("bg23-set1")
    params |= {"zeta": 2.0}
    boundary = je.hopf_curve(model, params, alpha=(1, 60), beta=(2, 40))
    assert boundary.folds and not boundary.warnings
    ends = special(boundary, "bogdanov-takens")
    assert ends
    for point in ends:
        y = jnp.array([point.state[name] for name in model.states])
        roots = np.linalg.eigvals(jax.jacfwd(model, 1)(0.0, y, params | point.parameters))
        assert np.sort(np.abs(roots))[1] < 1e-4 * np.abs(roots).max()


def test_an_island_that_touches_no_edge_is_found_whole():
    # A Hopf normal form about (1, 1), unstable inside a circle of radius 0.03 in log a and log b.
    def field(t, y, p):
        u, v = jnp.log(y[0]), y[1] - 1
        rate = 0.03**2 - jnp.log(p["a"] / 3) ** 2 - jnp.log(p["b"] / 0.2) ** 2
        rate = jnp.tanh(rate) / 2
        return [y[0] * (rate * u - v - jnp.tanh(u) ** 3), u + rate * v]

    boundary = je.hopf_curve(je.Model(field, ("I", "M")), {}, a=(0.1, 10), b=(0.1, 10))
    (curve,) = boundary.curves
    radii = np.hypot(np.log(curve.parameters["a"] / 3), np.log(curve.parameters["b"] / 0.2))
    assert curve.closed and len(special(boundary, "turning")) == 4
    np.testing.assert_allclose(radii, 0.03, rtol=1e-8)
    np.testing.assert_allclose(curve.period, 2 * np.pi, rtol=1e-8)


def test_gradients_of_a_hopf_point_match_finite_differences_of_the_search():
    def searched(params):
        return je.hopf_points(MODEL, params, epsilon=RATES)[-1]

    point, rng = searched(MEASLES), np.random.default_rng(0)
    gradient = jax.jit(jax.grad(lambda params: je.track_hopf(MODEL, params, point).value))
    for _ in range(3):
        params = {name: value * rng.uniform(0.6, 1) for name, value in MEASLES.items()}
        slopes = gradient(params)
        for name in ("beta", "gamma", "mu", "k", "zeta"):
            up, down = (searched(params | {name: params[name] * s}) for s in (1.00001, 0.99999))
            change = up.parameters["epsilon"] - down.parameters["epsilon"]
            assert float(slopes[name]) == pytest.approx(change / (2e-5 * params[name]), rel=1e-5)


def test_a_tracked_point_that_ceases_to_exist_gives_no_number():
    point = je.hopf_points(MODEL, MEASLES, epsilon=RATES)[-1]
    tracked = jax.vmap(lambda zeta: je.track_hopf(MODEL, MEASLES | {"zeta": zeta}, point))(
        ZETA * np.array([0.5, 0.03])
    )
    assert tracked.converged.tolist() == [True, False] and np.isnan(tracked.value[1])
    assert float(tracked.value[0]) == pytest.approx(0.02571942348608, rel=1e-9)


def test_the_nearest_point_is_no_further_than_any_of_the_curve():
    params, ranges = MEASLES | {"epsilon": 1 / 90}, {"zeta": (50, 2e4), "epsilon": (1e-4, 0.3)}
    nearest = je.nearest_hopf(MODEL, params, **ranges)
    (curve,) = je.hopf_curve(MODEL, params, **ranges).curves
    distances = np.hypot(*(np.log(curve.parameters[name] / params[name]) for name in ranges))
    assert not nearest.warnings and 0.99 * distances.min() < nearest.distance <= distances.min()
    # k and zeta act only as their product, so the least change is shared equally.
    wider = je.nearest_hopf(MODEL, params, **ranges, k=(0.01, 1))
    there = wider.point.parameters
    assert wider.distance < nearest.distance
    assert there["k"] == pytest.approx(there["zeta"] / ZETA, rel=1e-5)
