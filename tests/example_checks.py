"""For each script of `examples/`, a check of its results against something independent.

A check has the name of its script, and takes the script's variables.
"""

from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats
from scipy.integrate import solve_ivp

import jaxepi as je

ROOT = Path(__file__).parent.parent
MU, REMOVAL = 1 / 27375, 1 / 27375 + 1 / 7  # Of DM09's measles.


def vaccine_relaxation(params, cases, runs, **_):
    p = params | cases["caution relaxes"]

    def rates(t, y, uptake):
        S, I, V, M, W = y
        new = p["beta"] * S * I / (1 + p["zeta"] * M * np.exp(-p["relief"] * V))
        shots = uptake * S / (1 + p["fear"] * W)
        heard = p["epsilon"] * (p["k"] * I - M), p["epsilon_W"] * (p["harm"] * shots - W)
        return [-new - shots, new - p["gamma"] * I, shots, *heard]

    y = [1 - p["I0"], p["I0"], 0, 0, 0]
    for span, uptake in (((0, p["opening"]), 0), ((p["opening"], 200), p["uptake"])):
        y = solve_ivp(rates, span, y, args=(uptake,), rtol=1e-11, atol=1e-18).y[:, -1]
    found = [float(runs["caution relaxes"][name][200]) for name in ("S", "I", "coverage", "M", "W")]
    assert found == pytest.approx(y, rel=1e-5)
    assert runs["caution relaxes"]["R"][-1] > 1.3 * runs["caution stays"]["R"][-1]


def measles_growth(beta, zeta, epsilon):
    """The largest real part at the endemic state of DM09, from its Jacobian written out."""
    mu, removal = MU, REMOVAL
    I = mu * (1 - removal / beta) / (removal + mu * removal * zeta / beta)
    force, by_M = beta * I / (1 + zeta * I), -removal * I * zeta / (1 + zeta * I)
    jacobian = [
        [-mu - force, -removal, 0, -by_M],
        [force, 0, 0, by_M],
        [0, epsilon, -epsilon, 0],
        [0, 0, epsilon, -epsilon],
    ]
    return np.linalg.eigvals(jacobian).real.max()


def bdl12_convergence(evidence, **_):
    assert [each.arrived.all() for each in evidence.values()] == [True, True]
    # In SIR, R0·S = 1 + zeta·k·I, and births balance removals.
    R0, turnover = 0.5 / 0.11, 0.01 / 0.11
    assert evidence["SIR"].endemic[1] == pytest.approx((R0 - 1) / (8 + R0 / turnover))
    assert evidence["SIS"].endemic[1] == pytest.approx(13 / 46)


def bg23_overexposure(backward, **_):
    (fold,) = (each for each in backward.special if each.kind == "fold")
    assert fold.parameters["b"] == pytest.approx(0.7402530733520, rel=1e-7)


def deaths(**_):
    assert Path("deaths.csv").read_text() == (ROOT / "examples" / "deaths.csv").read_text()


def dm09_biennial(peaks, **_):
    assert np.diff(peaks).mean() == pytest.approx(744.465, abs=1)


def dm09_boundary(boundary, unit, cycles, **_):
    assert boundary.special[0].parameters["zeta"] / unit == pytest.approx(0.03859712, rel=1e-6)
    assert cycles[0].period == pytest.approx(189.04144802, rel=1e-7)


def dm20_distancing(boundary, **_):
    rates = np.concatenate([each.parameters["epsilon"] for each in boundary.curves])
    assert [rates.min(), rates.max()] == pytest.approx([1.005072742e-4, 0.040737104], rel=1e-6)


def large_sweep(result, **_):
    plane = result.isel(beta=-1)
    growth = np.vectorize(measles_growth)(3.0, plane.zeta.values[:, None], plane.epsilon.values)
    assert (plane["unstable"].values == (growth > 0)).all() and (growth > 0).any()


def own_solver(model, params, height, day, slope, **_):
    R0, S0 = 4.0, 1 - params["I0"]
    assert height == pytest.approx(1 - (1 + np.log(R0 * S0)) / R0, rel=1e-8)
    assert slope == pytest.approx(np.log(R0 * S0) / R0**2 / params["gamma"], rel=1e-6)
    ours = je.simulate(model, params, [0, float(day)])
    assert [float(ours[name][-1]) for name in "SI"] == pytest.approx(
        [1 / R0, float(height)], rel=1e-6
    )


def bg23_diagram(diagram, **_):
    (bautin,) = (each for each in diagram.special if each.kind == "bautin")
    assert bautin.parameters == pytest.approx({"a": 5.950635504, "c": 5.845357643}, rel=1e-6)
    assert {"hopf", "fold-of-cycles"} == {each.kind for each in diagram.curves}
    assert all(each.agrees for each in diagram.regions)


def boundary_search(params, nearest, **_):
    """The point is on the boundary, and a circle just inside it is unstable all round."""
    growth, start = np.vectorize(measles_growth), np.array([params["zeta"], params["epsilon"]])
    end = np.array([nearest.point.parameters[name] for name in ("zeta", "epsilon")])
    assert growth(params["beta"], *end) == pytest.approx(0, abs=1e-10)
    assert nearest.distance == pytest.approx(np.hypot(*np.log(end / start)))
    turn = np.linspace(0, 2 * np.pi, 720)
    circle = start * np.exp(0.999 * nearest.distance * np.c_[np.cos(turn), np.sin(turn)])
    assert growth(params["beta"], *circle.T).min() > 0


def dm09_chaos(spectrum, **_):
    by_heyoka = np.array([0.41, -0.51, -1.75, -6.47])  # A year, and each good to 0.02.
    assert (np.abs(365 * spectrum.exponents - by_heyoka) < 0.02 + 3 * 365 * spectrum.errors).all()
    assert spectrum.chaotic


def dm09_persistence(needed, YEARS, **_):
    """With no reaction, half of NumPy's runs last at a size within three standard errors."""
    point, rng, step = needed.isel(zeta=0, epsilon=0), np.random.default_rng(0), 0.25
    error = float(point["critical_population_error"])
    size = float(point["critical_population"]) * np.exp(np.outer([-3, 3], np.full(200, error)))
    S, I = (np.round(size * share).astype(int) for share in (1 / 20, 0.95 * MU / REMOVAL))
    for _ in range(int(365 * YEARS / step)):
        new = rng.poisson(step * 20 * REMOVAL * S * I / size)
        S += rng.poisson(step * MU * size) - rng.binomial(S, step * MU) - new
        I += new - rng.binomial(I, step * REMOVAL)
    assert (I[0] > 0).mean() < 0.5 < (I[1] > 0).mean() and error < 0.3


def dm09_seasons(diagram, params, **_):
    """On the curve, SciPy's annual orbit has a multiplier of −1."""
    curve = next(x for x in diagram.curves if x.kind == "period-doubling" and x.turns == 1)
    at = {name: values[len(values) // 2] for name, values in curve.parameters.items()}

    def rates(t, logs):
        S, I, heard, M = y = np.exp(logs.reshape(4, -1))
        season = 1 + at["seasonality"] * np.cos(2 * np.pi * t / 365)
        new = params["beta"] * season * S * I / (1 + at["zeta"] * M)
        memory = params["epsilon"] * np.array([I - heard, heard - M])
        return ([MU * (1 - S) - new, new - REMOVAL * I, *memory] / y).ravel()

    x = np.log([0.052, 2.4e-4, 2.4e-4, 2.4e-4])
    for _ in range(8):  # Newton's method, with slopes from nudged copies.
        copies = x[:, None] + 1e-6 * np.eye(4, 5)
        ends = (
            solve_ivp(rates, (0, 365), copies.ravel(), "DOP853", rtol=1e-10).y[:, -1].reshape(4, 5)
        )
        monodromy = (ends[:, :4] - ends[:, 4:]) / 1e-6
        x = x + np.linalg.solve(np.eye(4) - monodromy, ends[:, 4] - x)
    assert ends[:, 4] == pytest.approx(x, abs=1e-6)
    assert np.linalg.eigvals(monodromy).real.min() == pytest.approx(-1, abs=1e-3)


def dm20_swings(swings, params, **_):
    """Coverage and contacts are the paper's functions of one M, whose waves do not fade."""
    M = (1 / swings["activity"] - 1) / params["zeta"]
    assert swings["coverage"] == pytest.approx(0.75 + 0.25 * 2e4 * M / (1 + 2e4 * M))
    first, last = np.array_split(swings["I"], 2)
    assert last.max() == pytest.approx(first.max(), rel=1e-3) and last.max() > 2 * last.min()


def lockdown_timing(peaks, plans, betas, **_):
    def rates(t, y, beta):
        S, I, H = y.reshape(3, -1)
        return np.ravel([-beta * S * I, beta * S * I - 0.2 * I, 0.004 * I - H / 10])

    day, size = (float(plans["best"][name]) for name in ("day", "size"))
    y, beds = np.repeat([1 - 1e-4, 1e-4, 0], len(betas)), []
    for t0, t1, kept in ((0, day, 1), (day, day + 42, 1 - size), (day + 42, 200, 1)):
        days = np.append(np.arange(np.ceil(t0), t1), t1)
        run = solve_ivp(
            rates, (t0, t1), y, t_eval=days, args=(kept * betas,), rtol=1e-9, atol=1e-14
        )
        y, beds = run.y[:, -1], [*beds, *run.y[-len(betas) :, :-1].T]
    assert peaks["best"] == pytest.approx(1e5 * np.max(beds, axis=0).mean(), rel=1e-5)
    assert peaks["best"] < 0.55 * peaks["early and strict"]


def neural_response(error, learned, TRUTH, **_):
    assert error < 0.05  # The true response falls by 0.6 over the range that is compared.
    assert {name: float(learned[name]) for name in TRUTH} == pytest.approx(TRUTH, rel=0.1)


def own_loop(in_bed, best, R0, **_):
    """Against SciPy's optimum, and the posterior on a grid."""

    def log_likelihood(beta, gamma):
        def rates(t, y):
            S, I = y.reshape(2, -1)
            return np.ravel([-beta * S * I, beta * S * I - gamma * I])

        start = np.repeat([762 / 763, 1 / 763], np.size(beta))
        run = solve_ivp(rates, (0, 14), start, t_eval=np.arange(1, 15), rtol=1e-8, atol=1e-12)
        return stats.nbinom.logpmf(in_bed, 8, 8 / (8 + 763 * run.y[np.size(beta) :])).sum(axis=1)

    top = optimize.fmin(lambda x: -log_likelihood(*x)[0], [1.7, 0.5], disp=False)
    assert [best["beta"], best["gamma"]] == pytest.approx(top, rel=1e-3)
    ratio, gamma = np.exp(np.mgrid[0.7:1.7:50j, -1.1:-0.2:50j].reshape(2, -1))
    weights = np.exp(log_likelihood(ratio * gamma, gamma))
    weights *= stats.norm.pdf(np.log(ratio), 1, 0.5) * stats.norm.pdf(np.log(gamma), -1, 0.5)
    mean = np.average(ratio, weights=weights)
    sd = np.average((ratio - mean) ** 2, weights=weights) ** 0.5
    assert float(R0.mean()) == pytest.approx(mean, abs=0.75 * sd)  # It has only 50 draws.


def own_model(fit, truth, stability, **_):
    for name, row in fit.parameters.items():
        assert row["estimate"] == pytest.approx(truth[name], abs=3 * row["sd"])
        assert row["sd"] < 0.1 * truth[name]
    beta, omega = fit.estimates["beta"], truth["omega"]

    @np.vectorize
    def growth(zeta, epsilon):
        I = (1 - 1 / (7 * beta)) / (1.04 + 1 / (7 * omega) + 0.04 * zeta / (7 * beta))
        force, by_M = np.array([beta * I, -zeta * I / 7]) / (1 + 0.04 * zeta * I)
        jacobian = [
            [-omega - force, -omega - 1 / 7, -omega, -by_M],
            [force, 0, 0, by_M],
            [0, 0.02 / 7, -1 / 14, 0],
            [0, 0, epsilon, -epsilon],
        ]
        return np.linalg.eigvals(jacobian).real.max()

    unstable = growth(stability.zeta.values[:, None], stability.epsilon.values) > 0
    assert (stability["unstable"].values == unstable).all() and unstable.any()
