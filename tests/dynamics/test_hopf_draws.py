"""One Hopf curve from a point, and a curve for each of many draws."""

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

MODEL, MEASLES = je.preset("dm09")
ZETA, RATES = MEASLES["zeta"], (1e-5, 1)
RANGES = {"zeta": (0.03 * ZETA, 2 * ZETA), "epsilon": RATES}


@pytest.fixture(scope="module")
def boundary():
    return je.hopf_curve(MODEL, MEASLES, **RANGES)


def ends(curves):
    """Of all the pieces, in one order."""
    points = [[v[at] for v in curve.parameters.values()] for curve in curves for at in (0, -1)]
    return np.array(sorted(points, key=lambda point: point[1]))


def damping(curve, p):
    """Of the least damped pair, from the Jacobian in closed form."""
    (zeta, e), mu, nu = curve.parameters.values(), p["mu"], p["mu"] + p["gamma"]
    zeta, zero = zeta * p["k"], 0 * e
    I = mu * (p["beta"] - nu) / (nu * (p["beta"] + mu * zeta))
    B, C = p["beta"] * I / (1 + zeta * I), nu * zeta * I / (1 + zeta * I)
    rows = [[-mu - B, zero - nu, zero, C], [B, zero, zero, -C], [zero, e, -e, zero]]
    roots = np.linalg.eigvals(np.transpose([*rows, [zero, zero, e, -e]], (2, 0, 1)))
    np.testing.assert_allclose(curve.state["I"], I, rtol=1e-10)
    return (abs(roots.real) / abs(roots)).min(axis=1)


def test_the_curve_through_a_point_is_the_one_that_the_search_finds(boundary):
    for point in (je.hopf_points(MODEL, MEASLES, epsilon=RATES)[-1], boundary.special[0]):
        found = je.hopf_curve(MODEL, MEASLES, through=point, **RANGES)
        (curve,), (turn,) = found.curves, found.special
        assert turn.parameters["zeta"] / ZETA == pytest.approx(0.0385971197496, rel=1e-10)
        np.testing.assert_allclose(ends([curve]), ends(boundary.curves), rtol=1e-10)
        assert damping(curve, MEASLES).max() < 1e-11 and not found.warnings
        assert (curve.lyapunov_coefficient < 0).all()
        # The unstable side is that of more zeta, on the right going up.
        rising = np.sign(np.diff(curve.parameters["epsilon"]).sum())
        assert (curve.unstable_side == -rising).all()


def test_each_draw_gets_the_pieces_that_its_own_search_finds(boundary):
    # The edge cuts the nose off the second and third, which move far. The fourth leaves the box.
    draws = {"beta": MEASLES["beta"] * np.array([1.1, 0.2, 4, 1]), "k": [0.9, 0.5, 1, 0.01]}
    draws |= {"mu": MEASLES["mu"] * np.array([1, 9, 1, 1]), "gamma": [1 / 7, 1 / 7, 1, 1 / 7]}
    tracked = je.track_hopf_curve(boundary, draws | {"zeta": [1, 2, 3, 4]})
    assert [len(curves) for curves in tracked.curves] == [1, 2, 2, 0]
    assert tracked.converged.tolist() == [True, True, True, False]
    assert "1 of 4 draws" in dict(tracked.warnings)["not-converged"]
    for at, curves in enumerate(tracked.curves):
        params = MEASLES | {name: values[at] for name, values in draws.items()}
        searched = je.hopf_curve(MODEL, params, **RANGES).curves
        np.testing.assert_allclose(ends(curves), ends(searched), rtol=1e-9)
        for curve in curves:
            assert damping(curve, params).max() < 1e-11 and curve.changes_stability.all()
    assert set(tracked.to_pandas()["draw"]) == {0, 1, 2}
    labels = je.plot.hopf_curve(tracked).get_legend_handles_labels()[1]
    assert "Hopf curves of 3 of 4 draws" in labels


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        ({"omgea": [0, 1]}, "Did you mean 'omega'"),
        ({"beta": [1, 2], "k": [1, 1, 1]}, "all as many"),
        ({"beta": 2.0}, "a value for each draw"),
        ({"k": [0.5, 1.5]}, "k = 1.5 is out of range"),
        ({"beta": [1, np.nan]}, "beta"),
        ({"alpha": [0, 1]}, "found with no alpha"),
        ([1, 2], "must map names"),
    ],
)
def test_bad_draws_name_their_remedy(boundary, draws, message):
    with pytest.raises(je.InputError, match=message):
        je.track_hopf_curve(boundary, draws)


def test_a_point_of_other_parameters_or_ranges_is_refused(boundary):
    (turn,) = boundary.special
    with pytest.raises(je.InputError, match="another value of k"):
        je.hopf_curve(MODEL, MEASLES | {"k": 0.5}, through=turn, **RANGES)
    with pytest.raises(je.InputError, match="Widen the range"):
        je.hopf_curve(MODEL, MEASLES, through=turn, zeta=(ZETA, 2 * ZETA), epsilon=RATES)


def test_a_closed_curve_is_followed_once_round_until_it_shrinks_away():
    # The roots are rate ± i, so the boundary is a circle in log a and log b.
    def field(t, y, p):
        u, v = jnp.log(y[0]), y[1] - 1
        rate = jnp.tanh(p["area"] - jnp.log(p["a"]) ** 2 - jnp.log(p["b"]) ** 2) / 2
        return [y[0] * ((rate + 1) * u - 2 * v), u + (rate - 1) * v]

    model = je.Model(field, ("I", "M"))
    boundary = je.hopf_curve(model, {"area": 1.0}, a=(0.1, 10), b=(0.1, 10))
    tracked = je.track_hopf_curve(boundary, {"area": [4.0, 0.01, 6.0, -0.01]})
    assert [len(curves) for curves in tracked.curves] == [1, 1, 4, 0]
    for (curve,), radius in zip(tracked.curves[:2], (2, 0.1), strict=True):
        points = np.log(curve.parameters["a"]) + 1j * np.log(curve.parameters["b"])
        np.testing.assert_allclose(abs(points), radius, rtol=1e-9)
        assert curve.closed and abs(np.angle(points[1:] / points[:-1]).sum()) == pytest.approx(
            2 * np.pi
        )
