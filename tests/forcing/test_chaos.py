"""Lyapunov exponents, sections and orbit diagrams."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import jaxepi as je

MODEL, SEASONAL = je.preset("dm09-seasonal")
START = {"S0": 0.1, "I0": 4e-4, "M0": 2e-4}


def test_the_seasonal_spectrum_is_the_references_and_the_command_draws_it(command):
    Path("chaos.toml").write_text('[model]\npreset = "dm09-seasonal"\n')
    result = command("lyapunov", "chaos.toml", "--json").json
    exponents, errors = 365 * np.array([result["exponents"], result["errors"]])
    assert result["chaotic"] and (errors < 0.05).all()
    # Both are averages over about 4,000 years of chaos, so both carry this error.
    assert (np.abs(exponents - [0.41, -0.51, -1.75, -6.47]) < 4 * np.sqrt(2) * errors).all()
    assert [Path(name).stem for name in result["files"]] == ["chaos-lyapunov", "chaos-section"]


def test_the_unforced_cycle_has_the_reference_spectrum():
    found = je.lyapunov_spectrum(MODEL, SEASONAL | START | {"seasonality": 0})
    np.testing.assert_allclose(365 * found.exponents, [0, -0.62, -0.62, -7.04], atol=0.005)
    assert not found.chaotic and not found.warnings
    assert "no sign of chaos" in repr(found) and len(found.to_pandas()) == 4


def test_dying_out_has_the_exponents_of_the_disease_free_state():
    params = SEASONAL | {"beta": 0.1}
    found = je.lyapunov_spectrum(MODEL, params, y0=[0.9, 0.01, 0, 0], days=4e5)
    mu, rate = params["mu"], params["epsilon"]
    exact = [-mu, -rate, -rate, 0.1 - params["gamma"] - mu]
    # A double root converges as log(t)/t, which the scatter of batches does not show.
    np.testing.assert_allclose(found.exponents, exact, atol=3e-5)
    assert found.days[-1] == pytest.approx(4e5, rel=0.01)


def test_a_model_of_ones_own_in_other_units_has_its_eigenvalues():
    def field(t, y, p):
        new = p["beta"] * y[0] * y[2] / 1e6
        return [p["mu"] * (1e6 - y[0]) - new, new - 30 * y[1], 30 * y[1] - 50 * y[2]]

    params = {"beta": 200.0, "mu": 2.0, "S0": 9e5, "I0": 10.0}
    found = je.lyapunov_spectrum(je.Model(field, ("S", "E", "I")), params)
    exact = np.sort(np.linalg.eigvals([[-8, 0, -50], [6, -30, 50], [0, 30, -50]]).real)[::-1]
    assert (np.abs(found.exponents - exact) < 3 * found.errors).all()
    assert (found.errors < 0.01).all()


def test_an_orbit_that_blows_up_gives_no_number():
    model = je.Model(lambda t, y, p: jnp.square(y), ("I",))
    with pytest.raises(je.ConvergenceError, match="stays finite"):
        je.lyapunov_spectrum(model, {"I0": 1.0})


def test_an_orbit_diagram_goes_from_two_points_to_a_cloud():
    seasons = [0.05, 0.3]
    diagram = je.orbit_diagram(MODEL, SEASONAL | START, seasonality=seasons)
    assert diagram["S"].dims == ("seasonality", "strobe")
    biennial, chaotic = diagram["S"].values
    np.testing.assert_allclose(biennial[2:], biennial[:-2], rtol=1e-6)
    assert abs(biennial[1] - biennial[0]) > 0.005
    assert len(np.unique(chaotic.round(6))) > 90
    assert je.plot.orbit_diagram(diagram).get_yscale() == "log"
    params = SEASONAL | START | {"seasonality": 0.05}
    section = je.stroboscopic_section(MODEL, params, transient=300)
    np.testing.assert_allclose(section["S"][:100], biennial, rtol=1e-6)
    largest = je.sweep_model(MODEL, SEASONAL | START, "lyapunov", seasonality=seasons)
    ratios = (largest["lyapunov"] / largest["lyapunov_error"]).values
    assert ratios[0] < -3 and ratios[1] > 3


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: je.global_stability(je.SIR(kernel="fixed"), SEASONAL), "Erlang"),
        (lambda: je.lyapunov_spectrum(MODEL, SEASONAL, days=0), "days"),
        (lambda: je.lyapunov_spectrum(MODEL, SEASONAL, y0=[1, 0, 0, 0]), "Nobody is infected"),
        (lambda: je.stroboscopic_section(MODEL, SEASONAL, periods=0), "whole numbers"),
        (lambda: je.stroboscopic_section(MODEL, SEASONAL, phase=400), "below 365"),
        (lambda: je.global_stability(MODEL, SEASONAL), "changes with time"),
    ],
)
def test_what_does_not_apply_is_refused(call, message):
    with pytest.raises(je.InputError, match=message):
        call()
