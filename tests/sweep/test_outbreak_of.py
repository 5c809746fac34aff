from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scipy.integrate import solve_ivp

import jaxepi as je

STUDY = """
[model]
states = ["S", "E", "I", "H", "R"]
[[flow]]
from = "S"
to = "E"
rate = "beta*S*I"
[[flow]]
from = "E"
to = "I"
rate = "0.5*E"
[[flow]]
name = "admissions"
from = "I"
to = "H"
rate = "0.2*I"
[[flow]]
from = "H"
to = "R"
rate = "0.05*H"
[parameters]
I0 = 1e-4
"""


def hospital(beta):
    def field(t, y):
        S, E, I, H = y
        return [-beta * S * I, beta * S * I - 0.5 * E, 0.5 * E - 0.2 * I, 0.2 * I - 0.05 * H]

    t = np.linspace(0, 300, 300_001)
    return t, *solve_ivp(
        field, (0, 300), [1 - 1e-4, 0, 1e-4, 0], "DOP853", t, rtol=1e-11, atol=1e-14
    ).y


def test_states_and_flows_have_their_own_peaks(command):
    Path("h.toml").write_text(STUDY)
    names = [word for name in ("H", "R", "admissions", "incidence") for word in ("--of", name)]
    said = command(
        "map", "h.toml", "--over", "beta=0.6:0.6:1", "--days", 300, *names, "--json"
    ).json
    assert said["peak_of"] == ["E", "I"]
    assert [(x["code"], "points R " in x["message"]) for x in said["warnings"]] == [
        ("no-peak", True)
    ]
    found = xr.load_dataset(said["files"][0]).isel(beta=0)
    t, S, E, I, H = hospital(0.6)
    levels = {"": E + I, "H_": H, "admissions_": 0.2 * I, "incidence_": 0.6 * S * I}
    for name, level in levels.items():
        assert found[f"{name}peak"] == pytest.approx(level.max(), rel=1e-6)
        assert found[f"{name}peak_day"] == pytest.approx(t[level.argmax()], abs=0.01)
    assert found["admissions_total"] == pytest.approx(1 - S[-1], rel=1e-6)
    assert found["R_final"] == pytest.approx(1 - S[-1] - H[-1], rel=1e-6)
    assert np.isnan(found["R_peak_day"])
    assert found["peak"].attrs["long_name"] == "peak of E + I"
    assert found["admissions_peak"].attrs["units"] == "share of the population per day"


@pytest.mark.parametrize(
    ("measure", "name", "message"),
    [("outbreak", "incidense", "Did you mean 'incidence'"), ("stability", "I", "'outbreak'")],
)
def test_what_cannot_be_followed_is_refused(measure, name, message):
    with pytest.raises(je.InputError, match=message):
        je.sweep_model(je.SIR(response="none"), {"gamma": 1, "I0": 0.1}, measure, of=name, beta=[2])
