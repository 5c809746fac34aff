"""A study in groups, from its file to its likelihood and its commands."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from scipy.stats import poisson

import jaxepi as je

STUDY = """
[groups]
names = ["0-39", "40+"]
sizes = [300_000, 700_000]
contacts = [[10, 7], [3, 5]]

[parameters]
beta = 0.03
gamma = "1/7"
zeta = [500, 3000]
epsilon = 0.1
k = { "40+" = 0.6, "0-39" = 0.2 }
I0 = 1e-4
"""
SERIES = """
[[series]]
file = "cases.csv"
by_group = "age"
reporting = "k"
noise = "poisson"
"""
WEEKS = 7 * np.arange(13)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Simulated counts, of which the younger group's come in two finer bands."""
    folder = tmp_path_factory.mktemp("groups")
    (folder / "model.toml").write_text(STUDY)
    study, rng = je.load_study(folder / "model.toml"), np.random.default_rng(0)
    run = je.simulate(study.model, study.point()[0], WEEKS)
    young, old = 2e5 * run["incidence[0-39]"], 6e5 * run["incidence[40+]"]
    dates = pd.date_range("2021-01-04", periods=12, freq="7D")
    parts = {"0-19": young / 2, "20-39": young / 2, "40+": old}
    tables = [
        pd.DataFrame({"date": dates, "age": age, "cases": rng.poisson(mean), "mean": mean})
        for age, mean in parts.items()
    ]
    pd.concat(tables).drop(columns="mean").to_csv(folder / "cases.csv", index=False)
    (folder / "study.toml").write_text(STUDY + SERIES)
    counts = [tables[0]["cases"] + tables[1]["cases"], tables[2]["cases"]]
    return folder, poisson.logpmf(counts, [young, old]).sum()


def test_a_long_table_gives_each_group_its_series_and_its_share_reported(folder):
    study = je.load_study(folder[0] / "study.toml")
    assert [each.series.name for each in study.data.observed] == ["cases 0-39", "cases 40+"]
    params = study.point()[0]
    found = je.log_likelihood(study.model, list(study.data.observed))(params)
    assert found == pytest.approx(folder[1], abs=1e-4)
    # With no drift to speak of, the filter follows the same trajectory.
    drifting = dataclasses.replace(study.model, drift=[je.Drift(sd=1e-7)])
    filtered = je.log_likelihood(drifting, list(study.data.observed), tolerance=1e-16)
    assert filtered(params | {"outliers": 0.0}) == pytest.approx(folder[1], abs=1e-3)


def test_a_fit_finds_each_groups_reaction(folder, tmp_path):
    study = je.load_study(folder[0] / "study.toml", {"zeta": {"by_group": True}})
    study.fit(method="map", starts=2, draws=100, progress=False).save(tmp_path / "fit.nc")
    fit = je.load_fit(tmp_path / "fit.nc")
    assert fit.model == study.model
    assert list(fit.posterior["posterior"]["zeta"]["group"]) == ["0-39", "40+"]
    for name, truth in (("zeta[0-39]", 500), ("zeta[40+]", 3000)):
        row = fit.parameters[name]
        assert abs(row["estimate"] - truth) < 4 * row["sd"] < 0.3 * truth


def test_simulate_gives_totals_and_groups(folder, command):
    found = command("simulate", folder[0] / "model.toml", "--days", 84, "--step", 7, "--json").json
    states = {name: np.array(values) for name, values in found["states"].items()}
    np.testing.assert_allclose(states["I"], states["I[0-39]"] + states["I[40+]"])
    np.testing.assert_allclose(np.add(*found["flows"].values()), found["incidence"])
    assert found["groups"] == {"names": ["0-39", "40+"], "sizes": [300_000, 700_000]}


def test_settings_reach_one_group_and_the_memory(folder):
    path = folder[0] / "model.toml"
    assert je.load_study(path, {"ζ[40+]": "0"}).parameters["zeta"] == [500, 0]
    assert je.load_study(path).model.states[-1] == "M"
    own = je.load_study(path, {"epsilon": [0.1, 0.2]}).model.groups
    assert (own.news, own.memory) == ("shared", "own")
    assert je.load_study(path, {"groups.news": "local"}).model.states[-1] == "M[40+]"
    with pytest.raises(je.InputError, match="zeta has 3 values, and there are 2 groups"):
        je.load_study(path, {"zeta": [1, 2, 3]})
