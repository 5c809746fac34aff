"""Equilibria, thresholds and spectra."""

import numpy as np
import pytest

import jaxepi as je

MODEL, MEASLES = je.preset("dm09")


def test_the_measles_setting_has_its_endemic_state_and_threshold():
    free, endemic = je.equilibria(MODEL, MEASLES)
    assert (free.state["S"], free.endemic, free.stable) == (1, False, False)
    assert endemic.state["S"] == pytest.approx(0.1, rel=1e-7)
    assert endemic.state["I"] == pytest.approx(2.300781535315e-4, rel=1e-7)
    assert not endemic.stable and endemic.spectral_type == "n_2 f^1"
    assert float(je.reproduction_number(MODEL, MEASLES)) == pytest.approx(20)
    assert float(je.critical_coverage(MODEL, MEASLES)) == pytest.approx(0.95)


def test_with_nothing_to_renew_the_susceptibles_there_is_no_endemic_state():
    found = je.equilibria(MODEL, MEASLES | {"mu": 0})
    assert not any(state.endemic for state in found)
    assert "mu = 0 and no waning" in dict(found.warnings)["no-endemic-state"]


def test_the_threshold_under_vaccination_averages_the_season():
    model, params = je.preset("dm20")
    params |= {"phi0": 0.25, "seasonality": 0.4}
    assert float(je.reproduction_number(model, params)) == pytest.approx(10)
    assert float(je.invasion_threshold(model, params)) == pytest.approx(10 * 0.25 / 1.25)


def test_seir_with_waning_has_the_closed_forms():
    params = {"beta": 0.6, "gamma": 0.2, "sigma": 0.3, "mu": 0.01, "omega": 0.02}
    model, R0 = je.SEIR(response="none"), 0.6 * 0.3 / (0.31 * 0.21)
    state = je.equilibria(model, params)[-1].state
    assert float(je.reproduction_number(model, params)) == pytest.approx(R0)
    assert state["S"] == pytest.approx(1 / R0)
    assert state["I"] == pytest.approx((1 - 1 / R0) / (1 + 0.21 / 0.3 + 0.2 / 0.03))


def test_sis_is_endemic_at_13_in_46_and_never_oscillates():
    model, params = je.preset("bdl12")
    assert je.equilibria(model, params)[-1].state["I"] == pytest.approx(13 / 46, rel=1e-9)
    rng = np.random.default_rng(0)
    for changes in [{}] + [
        {"beta": rng.uniform(0.2, 5), "zeta": 10 ** rng.uniform(-1, 5), "mu": rng.uniform(0, 0.05)}
        for _ in range(10)
    ]:
        found = je.hopf_points(model, params | changes, epsilon=(1e-6, 100))
        assert not found and found.branches[0].stable.all()


def test_a_backward_bifurcation_has_two_endemic_states_down_to_the_fold():
    def scaled(b):
        return je.from_scaled(a=5, b=b, c=1, m=10, n=20)

    _, *endemic = je.equilibria(je.SIR(), scaled(0.9))
    # BG23's quadratic: a·b·Y² + (b + c − a·b)·Y + 1 − b = 0, with Y = I·n/m.
    assert [2 * e.state["I"] for e in endemic] == pytest.approx(sorted(np.roots([4.5, -2.6, 0.1])))
    diagram = je.branches(je.SIR(), scaled(1), beta=(10, 30), cycles=False)
    places = {point.kind: point.parameters["beta"] / 20 for point in diagram.special}
    assert places["fold"] == pytest.approx(0.7402530733520, rel=1e-7)
    assert places["transcritical"] == pytest.approx(1, rel=1e-9)
    counts = [len(je.equilibria(je.SIR(), scaled(places["fold"] * s))) for s in (0.9999, 1.0001)]
    assert counts == [1, 3]
