"""A model in people follows the population of the fit, or of each region."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import jaxepi as je

SIZES = {"town": 4e4, "city": 9e5}
STUDY = """
[model]
states = ["S", "I", "R"]
units = "people"
population = { file = "sizes.csv", value = "people", key = "place" }
[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * I / population"
[[flow]]
name = "recovery"
from = "I"
to = "R"
rate = "gamma * I"
[parameters]
beta = "estimate"
gamma = 0.25
I0 = 20
[[series]]
file = "cases.csv"
date = "day"
value = "cases"
noise = "poisson"
"""
FLOWS = [
    je.Flow("infection", "S", "I", "beta * S * I / population"),
    je.Flow("recovery", "I", "R", "gamma * I"),
]
PARAMS = {"beta": 0.5, "gamma": 0.25, "I0": 20}
DAYS = np.arange(0, 71, 7)


def cases(size):
    def field(t, y):
        return [-0.5 * y[0] * y[1] / size, (0.5 * y[0] / size - 0.25) * y[1]]

    run = integrate.solve_ivp(field, (0, 70), [size - 20, 20], t_eval=DAYS, rtol=1e-11, atol=1e-9)
    return -np.diff(run.y[0])


def observed(size):
    return je.Observed(je.read_series((DAYS[:-1], np.round(cases(size)))), noise="poisson")


def test_the_population_of_a_fit_replaces_the_models(tmp_path):
    model = je.from_flows(["S", "I", "R"], FLOWS, units="people", population=10)
    size = SIZES["town"]
    right = stats.poisson.logpmf(np.round(cases(size)), cases(size)).sum()
    got = je.log_likelihood(model, observed(size), population=size)(PARAMS)
    assert got == pytest.approx(right, abs=1e-4)

    frames = [
        pd.DataFrame({"place": name, "day": DAYS[:-1], "cases": np.round(cases(size))})
        for name, size in SIZES.items()
    ]
    pd.concat(frames).to_csv(tmp_path / "cases.csv", index=False)
    pd.Series(SIZES, name="people").rename_axis("place").to_csv(tmp_path / "sizes.csv")
    (tmp_path / "study.toml").write_text(STUDY)
    study = je.load_study(tmp_path / "study.toml")
    for name, size in SIZES.items():
        assert sum(study.where("place", name).model.start(PARAMS)) == size


def test_regions_of_different_sizes_cannot_share_a_head_count():
    model = je.from_flows(["S", "I", "R"], FLOWS, units="people", population=SIZES["city"])
    series = {name: observed(size) for name, size in SIZES.items()}
    params = PARAMS | {"beta": "estimate"}
    with pytest.raises(je.InputError, match=r"populations differ. town: .* starts with 900,020"):
        je.fit_pooled(model, series, params | {"S0": 9e5}, pool="beta", population=SIZES)
