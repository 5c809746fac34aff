"""Branches of cycles with seasons, delays and homoclinic ends, against values computed apart."""

import jax
import numpy as np
import pytest
from cycle_models import (
    DELAYED,
    HEARD,
    MEASLES,
    PERTUSSIS,
    RUAN_WANG,
    SATURATED,
    SEIR,
    SIRWS,
    TERMS,
)
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import jaxepi as je


def places(diagram, kind, period=None):
    points = (p for p in diagram.special if p.kind == kind and period in (None, p.period))
    return [value for point in points for value in point.parameters.values()]


def test_a_season_doubles_the_yearly_cycle_and_makes_one_of_three_years():
    diagram = je.branches(SEIR, MEASLES, a=(0, 0.1), longest=3)
    assert places(diagram, "period-doubling", 1) == pytest.approx([0.047672741], rel=2e-8)
    assert places(diagram, "fold-of-cycles", 3) == pytest.approx([0.073456752], rel=2e-8)
    assert (
        len(diagram.special) == 2 and not diagram.warnings and "up to period 3" in diagram.searched
    )
    section = diagram.special[1].section
    S, I = max(zip(section["S"], section["I"], strict=True), key=lambda state: state[1])
    assert pytest.approx((0.0557459, 0.00218963), rel=3e-6) == (S, I)
    stable = {b.period[0]: b.parameters["a"][b.stable] for b in diagram.cycles}
    assert sorted(stable) == [1, 2, 3] and stable[1].max() < 0.0477 and stable[2].min() > 0.0476
    (free,) = diagram.equilibria
    assert not free.stable.any() and free.state["S"] == pytest.approx(1)


def test_school_terms_give_cycles_that_shooting_confirms():
    params = MEASLES | {"a": 0.1, "start": 0.5}
    found = je.cycles(TERMS, params, longest=1)
    assert [(cycle.period, cycle.stable) for cycle in found][:1] == [(2, True)]
    (yearly,) = (cycle for cycle in found if cycle.period == 1)

    def year(x):
        for span, season in (((0, 0.1), 0.9), ((0.1, 0.8), 1.1), ((0.8, 1), 0.9)):

            def rates(_, x, beta=1241 * season):
                S, E, I = np.exp(x)
                return [
                    0.02 / S - 0.02 - beta * I,
                    beta * S * I / E - 45.645,
                    45.625 * E / I - 73.02,
                ]

            x = solve_ivp(rates, span, x, "DOP853", rtol=1e-12, atol=1e-12).y[:, -1]
        return x

    start = np.log([yearly[name][0] for name in "SEI"])
    assert year(start) == pytest.approx(start, abs=1e-8)
    monodromy = np.array([year(start + h) - year(start - h) for h in 1e-5 * np.eye(3)]).T / 2e-5
    assert yearly.multipliers[0] == pytest.approx(np.linalg.eigvals(monodromy).min(), rel=1e-5)
    with pytest.raises(je.InputError, match="start moves the dates"):
        je.branches(TERMS, params, start=(0.4, 0.6))


def test_a_weak_season_turns_a_hopf_point_into_a_torus_point():
    model, params = je.preset("dm09")
    diagram = je.branches(model, params | {"seasonality": 1e-4}, epsilon=(0.034, 0.04), longest=1)
    assert places(diagram, "torus", 365) == pytest.approx([0.03632914501989], rel=1e-5)


def test_what_does_not_repeat_is_refused():
    with pytest.raises(je.InputError, match="does not repeat every 365"):
        je.cycles(
            je.from_flows(["S", "I"], [je.Flow("infection", "S", "I", "(2 + cos(t)) * S * I")]), {}
        )
    with pytest.raises(je.InputError, match="longest = 0"):
        je.cycles(SEIR, MEASLES, longest=0)


def test_the_r0_of_a_periodic_model():
    def growth(R0):
        def rates(t, y):
            force = 1241 * (1 + 0.15 * np.cos(2 * np.pi * t)) / R0
            return (np.array([[-45.645, force], [45.625, -73.02]]) @ y.reshape(2, 2)).ravel()

        end = solve_ivp(rates, (0, 1), np.eye(2).ravel(), "DOP853", rtol=1e-11, atol=1e-13).y[:, -1]
        return abs(np.linalg.eigvals(end.reshape(2, 2))).max() - 1

    assert je.reproduction_number(SEIR, MEASLES) == pytest.approx(brentq(growth, 16, 18), rel=1e-7)


@pytest.mark.slow
def test_the_threshold_of_a_seasonal_campaign_is_where_the_yearly_cycle_ends():
    flows = [
        je.Flow("infection", "S", "I", "beta * (1 + 0.5 * cos(2 * pi * t)) * S * I"),
        je.Flow("recovery", "I", None, "20 * I"),
        je.Flow("birth", None, "S", "1"),
        je.Flow("vaccination", "S", None, "(1 + 8 * between(mod(t, 1), 0.2, 0.4)) * S"),
    ]
    model = je.from_flows(["S", "I"], flows, period=1)
    (end,) = places(je.branches(model, {}, beta=(30, 60), longest=1), "transcritical")
    assert je.invasion_threshold(model, {"beta": end}) == pytest.approx(1, rel=1e-5)


def test_the_fold_of_cycles_of_sirws():
    diagram = je.branches(SIRWS, PERTUSSIS, nu=(12, 16))
    (fold,) = (point for point in diagram.special if point.kind == "fold-of-cycles")
    assert (fold.parameters["nu"], fold.period) == pytest.approx((14.93683077, 2.490421), rel=2e-7)


def test_a_branch_ends_in_a_homoclinic_orbit():
    diagram = je.branches(SATURATED, RUAN_WANG, k=(100, 200))
    assert [point.kind for point in diagram.special] == ["fold", "hopf", "homoclinic"]
    found = [point.parameters["k"] for point in diagram.special]
    assert found == pytest.approx([145.623059, 147.719709, 149.371821], rel=1e-8)
    assert not diagram.warnings and not diagram.cycles[0].stable.any()

    # With N = 1 the fold is where k² = 4·4.5·(5k + 4.5·alpha).
    def fold(alpha):
        return je.track_bifurcation(
            SATURATED, RUAN_WANG | {"alpha": alpha}, diagram.special[0]
        ).value

    root = np.sqrt(45**2 + 81 * 120)
    assert jax.value_and_grad(fold)(120.0) == pytest.approx((45 + root, 40.5 / root), rel=1e-9)
    with pytest.raises(je.InputError, match="one of the kinds"):
        je.track_bifurcation(SATURATED, RUAN_WANG, diagram.special[2])


@pytest.mark.slow
def test_the_cycle_of_a_fixed_delay_and_its_exponents():
    (cycle,) = je.cycles(DELAYED, HEARD)
    endemic = 2.300781535315e-4
    assert cycle.stable and cycle.period == pytest.approx(99.698922, rel=1e-8)
    ends = cycle.min["I"] / endemic, cycle.max["I"] / endemic
    assert ends == pytest.approx((0.33563446, 2.04855431), rel=3e-8)
    # Two methods with nothing in common: collocation, and a long run.
    spectrum = je.lyapunov_spectrum(DELAYED, HEARD, days=1e5)
    floquet = np.log(abs(cycle.multipliers[: len(spectrum.exponents)])) / cycle.period
    assert len(floquet) == 5 and (abs(spectrum.exponents - floquet) < 3 * spectrum.errors).all()
    assert spectrum.errors.max() < 2e-4
    diagram = je.branches(DELAYED, HEARD, delay=(15, 25))
    (hopf,), (branch,) = diagram.special, diagram.cycles
    assert hopf.criticality == "supercritical" and branch.stable.all()
    assert branch.period[[0, -1]] == pytest.approx([87.14843503, 99.698922], rel=1e-7)


@pytest.mark.slow
def test_equal_places_cross_together():
    places = je.Groups(
        ["a", "b", "c"], [1, 1, 1], 0.99 * np.eye(3) + 0.01 / 3, news="local", memory="own"
    )
    model, params = je.preset("dm09")
    found = je.hopf_points(model.with_groups(places), params, epsilon=(0.02, 0.1))
    double, single = found
    assert (double.multiplicity, single.multiplicity) == (2, 1) and not found.warnings
    assert single.parameters["epsilon"] == pytest.approx(0.03632914501989, rel=1e-9)
    there = params | double.parameters
    roots = je.equilibria(model.with_groups(places), there)[-1].eigenvalues
    assert (abs(roots - 2j * np.pi / double.period) < 1e-9).sum() == 2
    with pytest.raises(je.InputError, match="several pairs"):
        je.track_hopf(model.with_groups(places), params, double)


def test_gradients_of_a_period_doubling_follow_the_dates_of_a_season():
    def doubling(start):
        params = MEASLES | {"start": start}
        return je.branches(TERMS, params, a=(0.03, 0.05), longest=1).special[0]

    point, sides = doubling(0.5), [doubling(0.48 + h).parameters["a"] for h in (-1e-4, 1e-4)]
    value, slope = jax.jvp(
        lambda start: je.track_bifurcation(TERMS, MEASLES | {"start": start}, point).value,
        (0.48,),
        (1.0,),
    )
    assert (value, slope) == pytest.approx((np.mean(sides), np.diff(sides)[0] / 2e-4), rel=1e-5)


def test_gradients_of_a_cycle():
    model, params = je.preset("dm09")
    cycle, zeta = je.cycles(model, params)[0], 1.1 * params["zeta"]

    def measures(zeta):
        found = je.track_cycle(model, params | {"zeta": zeta}, cycle)
        return found.period, found.amplitude

    sides = [je.cycles(model, params | {"zeta": zeta + h})[0] for h in (-1, 0, 1)]
    low, middle, high = np.array([[each.period, each.max["I"] - each.min["I"]] for each in sides])
    values, slopes = np.array(jax.jvp(measures, (zeta,), (1.0,)))
    assert values == pytest.approx(middle, rel=1e-7)
    assert slopes == pytest.approx((high - low) / 2, rel=1e-5)
    with pytest.raises(je.ConvergenceError, match="does not reach"):
        measures(0.5 * zeta)  # Past the Hopf point.


@pytest.mark.slow
def test_alike_groups_under_a_season_cycle_as_one():
    model, params = je.preset("dm09")
    params |= {"zeta": 50.0, "epsilon": 0.1, "seasonality": 0.03}
    groups = je.Groups(["a", "b"], [1, 1], np.full((2, 2), 0.5))
    one, both = (je.cycles(m, params, longest=1)[0] for m in (model, model.with_groups(groups)))
    assert (both.period, both.max["I"]) == pytest.approx((one.period, one.max["I"]), rel=1e-8)
