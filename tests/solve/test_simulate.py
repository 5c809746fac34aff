import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

P = {"beta": 0.4, "gamma": 1 / 7, "zeta": 2e3, "k": 0.6, "epsilon": 0.04, "I0": 2e-5}
DAYS = np.arange(121.0)
PRECISE = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-30, "first_step": 1e-3}


def outbreak(y, M, p):
    new = p["beta"] * y[0] * y[1] / (1 + p["zeta"] * M)
    return [-new, new - p["gamma"] * y[1], new]


def by_scipy(p):
    def field(t, y):
        return [*outbreak(y, y[3], p), p["epsilon"] * (p["k"] * y[1] - y[3])]

    return solve_ivp(field, (0, 120), [1 - p["I0"], p["I0"], 0, 0], t_eval=DAYS, **PRECISE).y


def differences(function, params, step=1e-5):
    def moved(name, sign):
        return float(function(params | {name: params[name] * (1 + sign * step)}))

    return {name: (moved(name, 1) - moved(name, -1)) / (2 * step * params[name]) for name in params}


def test_it_agrees_with_scipy():
    S, I, infected, M = by_scipy(P)
    ours = je.simulate(je.SIR(), P, DAYS)
    for name, values in {"S": S, "I": I, "M": M, "incidence": np.diff(infected)}.items():
        np.testing.assert_allclose(ours[name], values, rtol=3e-6, err_msg=name)
    assert ours["I"].dtype == np.float64


def test_a_run_of_decades_agrees_with_scipy_and_has_a_gradient():
    p, days = P | {"omega": 1 / 365, "zeta": 200.0}, np.arange(7301.0)

    def field(t, y):
        dS, dI, new = outbreak(y, y[3], p)
        return [dS + p["omega"] * (1 - y[0] - y[1]), dI, new, p["epsilon"] * (p["k"] * y[1] - y[3])]

    start = [1 - p["I0"], p["I0"], 0, 0]
    S, I, infected, M = solve_ivp(field, (0, days[-1]), start, t_eval=days, **PRECISE).y
    ours = je.simulate(je.SIR(), p, days)
    for name, values in {"S": S, "I": I, "M": M, "incidence": np.diff(infected)}.items():
        np.testing.assert_allclose(ours[name], values, rtol=3e-6, err_msg=name)

    def total(changed):
        return je.simulate(je.SIR(), p | changed, days)["incidence"].sum()

    beta = {"beta": p["beta"]}
    assert jax.grad(total)(beta)["beta"] == pytest.approx(differences(total, beta)["beta"], 1e-4)


@pytest.mark.parametrize(("beta", "I0"), [(0.4, 1e-40), (0.01, 1e-14)])
def test_tiny_incidence_is_accurate(beta, I0):
    growth = beta - P["gamma"]
    exact = beta * I0 * np.diff(np.exp(growth * DAYS)) / growth
    ours = je.simulate(je.SIR(), P | {"beta": beta, "I0": I0}, DAYS)["incidence"]
    np.testing.assert_allclose(ours, exact, rtol=1e-6)


def test_incidence_is_accurate_long_after_a_large_outbreak():
    p = P | {"beta": 3.0, "gamma": 1.0, "zeta": 0.0}
    ours = je.simulate(je.SIR(), p, DAYS)
    decay = p["beta"] * ours["S"][-1] - p["gamma"]
    exact = p["beta"] * ours["S"][-1] * ours["I"][-1] * -np.expm1(-decay) / decay
    assert ours["incidence"][-1] < 1e-35
    assert ours["incidence"][-1] == pytest.approx(float(exact), rel=1e-6, abs=0)


def test_nobody_infected_stays_so():
    ours = je.simulate(je.SIR(), P | {"I0": 0.0}, DAYS)
    assert not np.any(ours["I"]) and not np.any(ours["incidence"]) and np.all(ours["S"] == 1)


def test_gradients_in_both_modes_match_finite_differences():
    def total(params):
        return jnp.log(je.simulate(je.SIR(), params, DAYS, tolerance=1e-11)["incidence"]).sum()

    expected = differences(total, P)
    for gradient in (jax.grad(total)(P), jax.jacfwd(total)(P)):
        assert jax.tree.map(float, gradient) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("ramp", [0.0, 6.0])
def test_the_gradient_for_a_date_is_right(ramp):
    model = je.SIR(policy=[je.Intervention("day", "size", "ramp")])

    def total(policy):
        params = P | policy | {"ramp": ramp}
        return je.simulate(model, params, DAYS, tolerance=1e-11)["incidence"].sum()

    policy = {"day": 20.3, "size": 0.5}
    expected = differences(total, policy)
    assert expected["day"] > 1e-5
    assert jax.tree.map(float, jax.grad(total)(policy)) == pytest.approx(expected, rel=1e-5)


def test_states_stay_in_the_invariant_region_and_weak_infections_die_out():
    rng, count = np.random.default_rng(0), 64
    spans = {"gamma": (0.05, 1), "mu": (1e-5, 1e-2), "zeta": (1, 1e5), "k": (0.05, 1)}
    spans |= {"epsilon": (1e-3, 1), "I0": (1e-9, 0.5), "R0": (1, 30), "p0": (0.01, 0.5)}
    draws = {name: np.exp(rng.uniform(*np.log(span), count)) for name, span in spans.items()}
    R0 = np.where(weak := np.arange(count) % 2 == 0, rng.uniform(0.1, 1, count), draws.pop("R0"))
    draws["beta"] = R0 * (draws["mu"] + draws["gamma"])
    model, ts = je.SIR(kernel=je.Erlang(2)), np.linspace(0, 7300, 200)
    run = jax.jit(jax.vmap(lambda params: je.simulate(model, params, ts)))(draws)
    assert run.ok.all()
    assert all(np.min(run[name]) >= 0 for name in run)
    assert np.max(run["S"] + run["I"]) <= 1 + 1e-7
    assert np.all(run["M"] <= draws["k"][:, None] + 1e-7)
    assert np.all(np.diff(run["I"][weak]) <= 0)
    assert np.all(run["I"][weak, -1] < 1e-2 * draws["I0"][weak])


FIXED = {name: value for name, value in P.items() if name != "epsilon"} | {"delay": 9.3}


def by_steps(p):
    """The method of steps, by hand."""
    pieces, y, lag = [], [1 - p["I0"], p["I0"], 0], p["delay"]
    for start in np.arange(0, DAYS[-1], lag):

        def field(t, y):
            return outbreak(y, p["k"] * pieces[-1](t - lag)[1] if pieces else 0.0, p)

        pieces.append(solve_ivp(field, (start, start + lag), y, dense_output=True, **PRECISE).sol)
        y = pieces[-1](start + lag)
    return np.array([pieces[int(t // lag)](t)[1] for t in DAYS])


def test_the_fixed_delay_is_a_true_delay_equation_with_a_gradient():
    def prevalence(delay):
        params = FIXED | {"delay": delay}
        return je.simulate(je.SIR(kernel="fixed"), params, DAYS, tolerance=1e-10)["I"]

    values, slopes = jax.jvp(prevalence, (9.3,), (1.0,))
    np.testing.assert_allclose(values, by_steps(FIXED), rtol=1e-6)
    expected = (by_steps(FIXED | {"delay": 9.301}) - by_steps(FIXED | {"delay": 9.299})) / 0.002
    np.testing.assert_allclose(slopes, expected, atol=1e-4 * np.abs(expected).max())


def test_a_model_of_ones_own_gives_the_same_as_the_family():
    def field(t, y, p):
        return [*outbreak(y, y[2], p)[:2], p["epsilon"] * (p["k"] * y[1] - y[2])]

    own = je.Model(field, ("S", "I", "M"), new_infections=lambda t, y, p: outbreak(y, y[2], p)[2])
    table, expected = (je.simulate(model, P, DAYS).to_pandas() for model in (own, je.SIR()))
    np.testing.assert_allclose(table, expected[table.columns], rtol=1e-9)


def test_a_failed_solve_is_an_error_or_under_jit_a_mark():
    exploding = je.Model(lambda t, y, p: p["rate"] * y**2, ("x",), initial=lambda p: [1.0])

    def run(rate):
        return je.simulate(exploding, {"rate": rate}, [0.5, 2.0], max_steps=500)

    with pytest.raises(je.ConvergenceError, match="day 2"):
        run(1.0)
    marked = jax.jit(run)(1.0)
    assert not marked.ok and marked["x"][0] == pytest.approx(2) and np.isnan(marked["x"][1])


def test_new_values_compile_nothing(compilations):
    je.simulate(je.SIR(), P, DAYS)
    compilations.clear()
    je.simulate(je.SIR(), P | {"beta": 1, "zeta": np.float32(5)}, DAYS * 2)
    assert not compilations
    jax.jit(lambda x: x + 1)(1.0)
    assert compilations


@pytest.mark.parametrize(
    ("params", "ts", "words"),
    [
        (P, [3, 2], "increasing"),
        (P, [0, 1e12], "at most"),
        ({k: v for k, v in P.items() if k != "I0"}, DAYS, "needs a value for I0"),
    ],
)
def test_bad_input(params, ts, words):
    with pytest.raises(je.InputError, match=words):
        je.simulate(je.SIR(), params, ts)


def test_each_flow_is_summed_over_each_interval():
    flows = [
        je.Flow("infection", "S", "I", "beta * S * I / 1e6"),
        je.Flow("recovery", "I", "R", "0.19 * I"),
        je.Flow("admission", "I", "H", "0.01 * I"),
        je.Flow("death", "H", "D", "0.05 * H"),
    ]
    model = je.from_flows(["S", "I", "H", "R", "D"], flows, units="people")
    run = je.simulate(model, {"beta": 0.5, "S0": 1e6, "I0": 3}, DAYS[::7])
    for flow, state, sign in [("infection", "S", -1), ("recovery", "R", 1), ("death", "D", 1)]:
        assert run[flow].min() > 0
        np.testing.assert_allclose(run[flow], sign * np.diff(run[state]), rtol=1e-5)
    np.testing.assert_allclose(run["admission"], run["recovery"] / 19, rtol=1e-9)
    np.testing.assert_allclose(run["incidence"], run["infection"], rtol=1e-9)


def test_a_start_of_one_s_own_may_seed_the_infection_under_any_name():
    def initial(p):
        return [1 - p["seed"], p.get("E0", 0.0), p["seed"]]

    model = je.Model(lambda t, y, p: -y, ["S", "E", "I"], initial=initial)
    last = jax.jit(lambda seed: je.simulate(model, {"seed": seed}, [0, 1])["I"][-1])
    assert last(0.1) == pytest.approx(0.1 / np.e)
    with pytest.raises(je.InputError, match="needs a value for E0"):
        je.simulate(model, {"seed": 0.0}, [0, 1])
