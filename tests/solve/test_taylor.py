"""The Taylor method: its recurrences, its kinks, and what it leaves to diffrax."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special
from scipy.integrate import solve_ivp

import jaxepi as je
from jaxepi.dynamics.equilibria.system import prepare
from jaxepi.solve.equation import Control, Equation
from jaxepi.solve.solvers import EXPLICIT
from jaxepi.solve.taylor.integrate import integrate_by_series
from jaxepi.solve.taylor.series import ORDER, Graph
from jaxepi.sweep.kernel import Kernel
from jaxepi.sweep.maps import point_function


def formulas(np, special, x):
    return [
        *(x * x, x**3, x**-2, x**1.7, 2.0**x, x**x, np.sin(x) / x, np.cos(x), np.exp2(x)),
        *(np.exp(x), np.expm1(x), np.log(x), np.log1p(x), np.sqrt(x), np.tanh(x), np.arctan(x)),
        *(special.erf(x), special.erfc(x), (x * np.exp(x) + np.exp(x)) / np.exp(x)),
    ]


def test_each_recurrence_agrees_with_cauchys_integral():
    def rates(z):
        x = 0.9 + 0.3 * jnp.sin(z[-1])
        others = [jax.nn.sigmoid(x), lax.rsqrt(x), jax.nn.softplus(x), jnp.abs(-x), x % 0.7]
        return jnp.stack(formulas(jnp, jax.scipy.special, x) + others)

    x = 0.9 + 0.3 * np.sin(np.exp(2j * np.pi * np.arange(256) / 256))
    others = [1 / (1 + np.exp(-x)), x**-0.5, np.log(1 + np.exp(x)), x, x - 0.7]
    exact = np.fft.fft(formulas(np, special, x) + others).real[:, :ORDER] / 256
    graph = Graph(rates, len(exact) + 1)
    found = graph.solution(jnp.zeros(()), list(jnp.zeros(len(exact))))
    series = [[0.0 if c is None else c for c in found.of(term)[:ORDER]] for term in graph.outputs]
    np.testing.assert_allclose(series, exact, rtol=1e-9, atol=1e-14)


def test_arrays_are_taken_apart():
    matrix = np.arange(1.0, 10.0).reshape(3, 3)

    def function(y):
        moved = (matrix @ y).at[np.array([0, 2, 0])].add(y * y).at[1].set(y.max() * y[::2].prod())
        branch = lax.cond(y[0] > 1, lambda: y[::-1], lambda: jnp.cumsum(y))
        return jnp.hstack([moved, y[np.array([2, 2])], branch, jnp.clip(y @ y, 2, 5), jnp.sign(y)])

    graph = Graph(function, 3)
    for y in ([0.5, -1.0, 0.0], [1.5, 0.25, 3.0], [0.5, np.nan, 1.0]):
        np.testing.assert_allclose(graph(list(jnp.array(y))), jax.jit(function)(np.array(y)))


def test_prevalence_is_cancelled_from_its_own_growth_rate():
    def field(z):
        S, I, M = z[0], jnp.exp(z[1]), z[2]
        infection = 2 * S * I * (1 / (1 + M))
        return jnp.stack([-infection, (infection - 0.1 * I) / I, I - M])

    graph = Graph(field, 3)
    costly = [node.rule for node in graph.nodes if node.rule not in ("sum", "scale")]
    assert sorted(costly) == ["chain", "product", "quotient"]
    assert graph(list(jnp.array([0.5, -2000, 1.0])))[1] == pytest.approx(0.4)


def test_kinks_jumps_and_steep_slopes_are_met_exactly():
    """One equation, of which each run switches on a part: y' for y(0) = 0, and then y(1000)."""
    cases = {
        "a campaign of a quarter of an hour": (lambda t, y: (t > 500) & (t < 500.01), 0.01),
        "a cap": (lambda t, y: jnp.minimum(1, 300 - y), 300),
        "a threshold": (lambda t, y: jnp.where(y < 2, 1 + y, 3), 2 + 3 * (1000 - np.log(3))),
        "the tips of a season": (
            lambda t, y: jnp.cos(2 * np.pi * t / 400) < -0.9999,
            2.5 * 400 * np.arccos(0.9999) / np.pi,
        ),
        "school terms": (lambda t, y: t % 365 < 100, 300),
        "a sigmoid, flat until it is reached": (
            lambda t, y: (1 - jnp.tanh((y - 700) * 50)) / 4 + 0.5,
            850,
        ),
        "a kink at the start": (lambda t, y: jnp.maximum(y + t**3, 0) * (t < 1), 6 * np.e - 16),
        "an explosion": (lambda t, y: 1 + y * y, np.nan),
        "chatter": (lambda t, y: jnp.where(y < 1, 1, -1), np.nan),
    }

    def end(chosen):
        def field(t, y, _):
            # The parts that are off see nothing move, so they cannot shorten a step.
            parts = [
                on * rate(on * t, on * y[0])
                for on, (rate, _) in zip(chosen, cases.values(), strict=True)
            ]
            return sum(parts)[None]

        control = Control(EXPLICIT, 1e-10, 1e-12, 30_000)
        path = integrate_by_series(Equation(field), jnp.zeros(1), 0.0, jnp.array([1e3]), control)
        return path.ys[0, 0], path.ok

    found, ok = jax.jit(jax.vmap(end))(np.eye(len(cases)))
    exact = np.array([value for _, value in cases.values()])
    exact[5] = solve_ivp(
        lambda t, y: 0.75 - np.tanh((y - 700) * 50) / 4, (690, 1e3), [690], rtol=1e-13, max_step=1
    ).y[0, -1]
    np.testing.assert_allclose(found, exact, rtol=1e-9)
    assert ok.tolist() == np.isfinite(exact).tolist()


def takes(function, **params):
    return Kernel(function, params, ["beta"], series="watched").by_series


def test_what_has_no_series_is_left_to_diffrax():
    def sis(factor):
        def field(t, y, p):
            return [(p["beta"] * factor(t) * (1 - y[0]) - 0.1) * y[0]]

        return je.Model(field, ["I"])

    def last(model, **options):
        return lambda p: je.simulate(model, p, [50.0], y0=[0.01], **options)["I"][0]

    plain = last(sis(lambda t: 1))
    assert takes(plain)
    assert not takes(last(sis(lambda t: 1 + jnp.exp(-((t - 30) ** 2)))))
    assert not takes(last(sis(lambda t: jax.scipy.special.gammaln(3 + t))))
    assert not takes(last(sis(lambda t: 1), max_steps=100))
    assert not takes(lambda p: jax.grad(plain)(p)["beta"])
    assert not takes(lambda p: lax.map(lambda x: plain({"beta": x}) > 0, p["beta"][None]))


def test_a_sweep_by_series_is_right_and_hands_on_the_runs_that_it_cannot_do():
    """A run with nobody infected has no series, and this function hides that it failed."""
    model = je.Model(
        lambda t, y, p: [(p["beta"] * (1 - y[0]) - 0.1) * y[0]],
        ["I"],
        new_infections=lambda t, y, p: p["beta"] * (1 - y[0]) * y[0],
        policy=[je.Intervention("day", 0.5)],
    )
    ts = np.arange(0, 201, 4.0)

    @jax.jit
    def hiding(p):
        run = je.simulate(model, p, ts)
        return {name: jnp.nan_to_num(run[name], nan=-1) for name in ("I", "incidence")}

    def exact(start, day):
        def logistic(I, beta, t):
            growth = 1 + I * beta * np.expm1((beta - 0.1) * t) / (beta - 0.1)
            return I * np.exp((beta - 0.1) * t) / growth, np.log(growth) / beta

        middle, before = logistic(start, 0.5, np.minimum(ts, day))
        I, after = logistic(middle, 0.25, np.maximum(ts - day, 0))
        return I, np.diff(I + 0.1 * (before + after))

    starts, days = np.array([0, 1e-30, 1e-6, 0.3]), np.linspace(0, 100, 9)
    assert takes(hiding, I0=0.1, day=1.0)
    sweep = functools.partial(je.sweep_parameters, hiding, {"beta": 0.5}, expected_calls=np.inf)
    found = sweep(I0=starts, day=days)
    assert not found["failed"].any()
    for at in np.ndindex(4, 9):
        I, incidence = exact(starts[at[0]], days[at[1]])
        np.testing.assert_allclose(found["I"][at], I, rtol=2e-8)
        if at[0] > 1:  # The closed form cancels below this.
            np.testing.assert_allclose(found["incidence"][at], incidence, rtol=2e-8)
    alone = sweep(I0=starts[2:3], day=np.repeat(days[3], 32))
    assert (alone["I"][0, 0] == found["I"][2, 3]).all()


def test_the_exponent_by_series_is_the_rate_of_return_or_of_dying_out():
    model = je.Model(lambda t, y, p: [(p["beta"] * (1 - y[0]) - 0.1) * y[0]], ["I"])
    system, params = prepare(model, {"beta": 0.2, "I0": 0.01}, ["beta"])
    function = point_function(system, ("lyapunov",))
    assert Kernel(function, params, ["beta"], series="trusted").by_series
    beta = np.geomspace(0.02, 2, 32)
    found = je.sweep_model(model, params, "lyapunov", beta=beta, expected_calls=np.inf)
    np.testing.assert_allclose(found["lyapunov"], -np.abs(beta - 0.1), rtol=1e-6)
