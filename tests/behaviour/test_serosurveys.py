"""Serosurveys from a file, and who is seropositive, against equations solved apart from jaxepi."""

from datetime import datetime

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.stats import betabinom

import jaxepi as je

ROUNDS = """region,date,tested,positive,assay
North,2020-04-20,500,41,0.9
South,2020-04-20,300,9,0.8
North,2020-03-30,400,12,0.85
North,2021-01-01,400,90,0.85
Suoth,2020-05-01,300,20,0.8
"""
STUDY = """
[model]
response = "none"
population = 1e5
[parameters]
beta = "estimate"
gamma = 0.2
I0 = 1e-3
loss = "estimate"
[[series]]
file = "weekly.csv"
value = "cases"
where = { region = "South" }
reporting = 0.2
noise = "poisson"
[[covariate]]
file = "weekly.csv"
value = "open"
[[serosurvey]]
file = "rounds.csv"
sensitivity = "assay"
fading = "loss"
"""


@pytest.fixture
def rounds(tmp_path):
    (path := tmp_path / "rounds.csv").write_text(ROUNDS)
    return path


def test_a_file_gives_each_region_its_rounds_in_order(rounds):
    found = je.read_serosurveys(rounds, by="region", sensitivity="assay", end="2020-12-31")
    assert found["North"] == [
        je.Serosurvey(datetime(2020, 3, 30), 12, 400, 0.85),
        je.Serosurvey(datetime(2020, 4, 20), 41, 500, 0.9),
    ]
    assert [x.tested for x in je.read_serosurveys(rounds, where={"region": "south"})] == [300]


def test_faults_in_a_file_are_named(rounds):
    with pytest.raises(je.InputError, match=r"Rows 2 and 3 .* differ in 'region'"):
        je.read_serosurveys(rounds)
    rounds.write_text(ROUNDS.replace("400,12", "400,412"))
    with pytest.raises(je.InputError, match=r"Row 4: positive and tested"):
        je.read_serosurveys(rounds, by="region")
    rounds.write_text(ROUNDS.replace("400,12", "400,").replace("400,90", "0,0"))
    with pytest.warns(UserWarning, match="left out: rows [45]") as told:
        assert len(je.read_serosurveys(rounds, by="region")["North"]) == 1
    assert len(told) == 2


@pytest.mark.parametrize(("fading", "omega"), [(0.01, None), (None, 0.03), (0.01, 0.03)])
def test_the_seropositive_are_counted_once_and_lose_their_antibodies(fading, omega):
    def rates(t, y):
        S_without, S_with, I, R_with, R_without = y
        force, waning, lost = 0.5 * I, omega or 0, fading or 0
        return [
            -force * S_without + waning * R_without + lost * S_with,
            -force * S_with + waning * R_with - lost * S_with,
            force * (S_without + S_with) - 0.2 * I,
            0.2 * I - (waning + lost) * R_with,
            lost * R_with - waning * R_without,
        ]

    days, positive = [30, 90, 200], [520, 610, 640]
    y = solve_ivp(rates, (0, 200), [0.999, 0, 1e-3, 0, 0], t_eval=days, rtol=1e-11, atol=1e-14).y
    chance = 0.02 + 0.88 * y[1:4].sum(axis=0)
    expected = betabinom.logpmf(positive, 1000, 50 * chance, 50 * (1 - chance)).sum()
    options = {"fading": fading, "noise": "beta-binomial", "noise_parameter": 50}
    surveys = [
        je.Serosurvey(*x, 1000, 0.9, 0.98, **options) for x in zip(days, positive, strict=True)
    ]
    params = {"beta": 0.5, "gamma": 0.2, "I0": 1e-3} | ({"omega": omega} if omega else {})
    # A value with a likelihood of all but 1 leaves only the surveys.
    silent = je.Observed(np.zeros(2), noise="poisson", scale=1e-9)
    found = je.log_likelihood(je.SIR(response="none"), [silent, surveys])(params)
    assert found == pytest.approx(expected, abs=1e-4)


def test_a_study_follows_its_region_and_names_what_it_leaves_out(rounds):
    weeks = np.datetime64("2020-03-01") + 7 * np.arange(10)
    rows = [
        f"{region},{week},{20 * at + 30},{1 - step * at:.2f}"
        for region, step in (("North", 0.01), ("South", 0.02), ("East", 0.03))
        for at, week in enumerate(weeks)
    ]
    rounds.with_name("weekly.csv").write_text("\n".join(["region,date,cases,open", *rows]))
    (path := rounds.with_name("study.toml")).write_text(STUDY)
    study = je.load_study(path)
    north, east = (study.where("region", name) for name in ("North", "East"))
    assert [(x.positive, x.sensitivity) for x in north.data.serosurveys] == [(12, 0.85), (41, 0.9)]
    assert "2021-01-01" in dict(north.data.surveyed[1])["serosurvey-outside"]
    assert "'East'" in dict(east.data.surveyed[1])["no-serosurvey"]
    assert [x.missing for x in east.data.serosurveys] == [True]
    assert east.model.policy[0].values[-1] == 0.73
    (notice,) = study.data.unmatched_surveys("region", ["North", "South", "East"])
    assert "'Suoth'" in notice.message
