"""Gradients for many parameters: the way back must be the transpose of the way forwards."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import jaxepi as je
from jaxepi.solve import discrete_adjoint, gradients
from jaxepi.solve.simulate import solve

pytestmark = pytest.mark.xdist_group("arrays")
RATES = np.linspace(0.5, 1.5, gradients.FEW + 1)


def new(t, y, p):
    campaign = jnp.where(t < p["hidden"], 1.0, 0.8)  # A date that the model does not declare.
    response = jnp.exp(-p["w"] * 20 * p["M"]).mean()
    return p["beta"] * campaign * response * y[0] * y[1]


DATED = je.Model(
    lambda t, y, p: [-new(t, y, p), new(t, y, p) - 0.15 * y[1]],
    ["S", "I"],
    new_infections=new,
    delay=je.Delay(lambda t, y, p: p["k"] * y[1]),
    policy=[je.Intervention("day", "size")],
)
POINT = {"beta": 0.5, "k": 0.6, "I0": 1e-3, "M0": 2e-3, "w": RATES}
POINT |= {"day": 20.3, "size": 0.3, "hidden": 31.7, "delay": 6.1}


def score(params, max_steps=1e5):
    ts = np.arange(0, 61.0, 2)
    run = solve(DATED, params, ts, tolerance=1e-10, max_steps=max_steps, incidence=True)
    return (jnp.log(run["incidence"]) * np.sin(ts[1:])).sum() + (run["M"] + run["S"]).sum()


gradient = jax.jit(jax.grad(score))


@jax.jit
def along(params, direction):
    return jax.jvp(score, (params,), (direction,))


# The short delay takes more steps than the tape holds, and more than the history does.
@pytest.mark.parametrize("delay", [6.1, 60 / (2 * discrete_adjoint.TAPE + 100.5)])
def test_dates_and_delays_agree_with_forward_mode_and_finite_differences(delay):
    point = jax.tree.map(np.float64, POINT | {"delay": delay})
    found = gradient(point, 1e5)
    for name, own in point.items():
        move = own * np.cos(np.arange(np.size(own))).reshape(np.shape(own))
        ours = float(np.sum(found[name] * move))
        direction = jax.tree.map(np.zeros_like, point) | {name: move}
        assert ours == pytest.approx(float(along(point, direction)[1]), rel=1e-7), name
        up, down = (
            float(along(point | {name: own + h * move}, direction)[0]) for h in (1e-4, -1e-4)
        )
        assert ours == pytest.approx((up - down) / 2e-4, rel=1e-4), name


def test_a_failed_solve_has_no_gradient():
    found = gradient(jax.tree.map(np.float64, POINT), 5.0)
    assert all(np.isnan(each).all() for each in found.values())


def test_a_stiff_solve_has_the_gradient_of_its_closed_form_under_vmap():
    model = je.Model(
        lambda t, y, p: [-p["w"].mean() * y[0], 1e5 * (y[0] - y[1])],
        ["x", "follower"],
        initial=lambda p: [1.0, 1.0],
    )

    def last(w):
        return je.simulate(model, {"w": w}, [1, 2], solver=diffrax.Kvaerno5())["follower"][-1]

    def exact(w):
        return jnp.exp(-2 * w.mean()) / (1 - w.mean() / 1e5)

    batch = np.stack([RATES, 3 * RATES])
    ours, theirs = (jax.grad(lambda w, f=f: jax.vmap(f)(w).sum())(batch) for f in (last, exact))
    np.testing.assert_allclose(ours, theirs, rtol=1e-6)


def test_the_mode_is_chosen_by_size_and_by_what_the_field_allows():
    def goes_back(size, rate):
        model = je.Model(lambda t, y, p: -rate(p["w"]) * y, ["x"], initial=lambda p: [1.0])

        def last(w):
            return je.simulate(model, {"w": w}, [1.0])["x"][0]

        return "jaxepi_linear" in str(
            jax.make_jaxpr(lambda w: jax.jvp(last, (w,), (w,)))(RATES[:size])
        )

    def looped(w):
        return lax.while_loop(lambda x: x > 1, lambda x: x / 2, w.sum())

    assert goes_back(gradients.FEW + 1, jnp.sum)
    assert not goes_back(gradients.FEW, jnp.sum)
    assert not goes_back(gradients.FEW + 1, looped)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_a_loop_with_a_pull_has_second_derivatives_in_every_order(outer, inner):
    def cubes(x):
        return lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, c[1] * x), (0, x**0))[1]

    def pull(moving, cotangent):
        return [3 * cubes(moving.inputs) / moving.inputs * cotangent]

    x = np.array([1.0, 2.0])
    found = jax.jit(outer(inner(lambda x: gradients.with_vjp(cubes, x, pull).prod())))(x)
    np.testing.assert_allclose(found, [[48, 36], [36, 12]])
