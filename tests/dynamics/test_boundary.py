"""The Hopf boundary in two parameters, and Hopf points as functions of the parameters."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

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
