"""From a table of regions to a study, its variants, and the US table. The data are simulated."""

import json
import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je
from jaxepi.inference.observations.data import prepare

WEEKS = pd.date_range("2020-03-07", periods=30, freq="7D")
MOBILITY = "workplaces_percent_change_from_baseline"


@pytest.fixture
def study(tmp_path, command):
    cases = 1000 + 100 * (np.arange(30) % 7)
    rows = {"week_ending": WEEKS, "new_cases": cases, "deaths": cases // 50}
    rows |= {"mobility": 0.9 - cases / 1e4, "stringency_index": 50.0, "population": 2e6}
    regions = [pd.DataFrame(rows).assign(state=name) for name in ("Bare", 'The "North"', "South")]
    regions[0]["mobility"] = np.nan
    pd.concat(regions).to_csv(tmp_path / "table.csv", index=False)
    told = json.loads(command("init", tmp_path / "table.csv", "--out", tmp_path, "--json").out)
    assert told["regions"] == ['The "North"', "South", "Bare"] and "--each" in told["command"]
    return je.load_study(told["study"])


def test_init_writes_a_study_of_behaviour_for_a_table_of_regions(study):
    south = study.where("state", "South")
    assert south.population == 2e6 and str(south.data.start) == "2020-03-01 00:00:00"
    assert [(x.series.name, x.measures, x.fitted) for x in south.data.observed] == [
        ("mobility", "activity", True),
        ("new_cases", "incidence", False),
        ("deaths", "incidence", False),
    ]
    assert south.model.reports.series == "new_cases" and south.model.tires_with_time
    assert [x.common for x in south.model.drift] == [False, True]
    assert study.parameters["orders"].arguments["sd"] == 1 / 50
    with pytest.raises(je.InputError, match=r"toml: \[\[series\]\] #1.*'mobility'"):
        _ = study.where("state", "Bare").model


def test_a_variant_keeps_the_meaning_of_the_priors(study):
    def medians(part, name):
        found = {k: each.parameters.get(name) for k, each in study.variants(part).items()}
        return {k.partition("=")[2]: x and x.arguments["median"] for k, x in found.items()}

    zeta = study.parameters["zeta"].arguments["median"]
    delays = {"instant": None, "exponential": 1 / 14, "erlang-3": pytest.approx(3 / 14)}
    assert medians("kernel", "epsilon") == delays
    shapes = {"hyperbolic": zeta, "quadratic": zeta**2, "exponential": zeta}
    assert medians("response", "zeta") == pytest.approx(shapes, rel=1e-3)
    assert medians("hears", "zeta") == pytest.approx({"new_cases": zeta, "deaths": 50 * zeta})
    instant = study.variants("kernel")["kernel=instant"]
    assert "zeta" in instant.model.without_epidemic().usage(dict.fromkeys(["zeta"], 1.0)).read
    assert study.variants("hears")["hears=deaths"].model.reports.series == "deaths"


@pytest.mark.slow
def test_a_pooled_comparison_finds_the_news_that_people_heard(tmp_path, command):
    rng, regions = np.random.default_rng(0), []
    for name in "ABCD":
        cases, deaths = rng.integers(100, 5000, 20), rng.integers(1, 50, 20)
        activity = np.exp(rng.normal(0, 0.01, 20)) / (1 + 1000 * cases / 7e6)
        rows = {"date": WEEKS[:20], "cases": cases, "deaths": deaths, "activity": activity}
        regions.append(pd.DataFrame(rows).assign(region=name, population=10**6))
    pd.concat(regions).to_csv(tmp_path / "table.csv", index=False)
    command("init", tmp_path / "table.csv", "--out", tmp_path, "--dated-by", "start")
    words = "--vary hears --vary kernel=instant,exponential --each region --share zeta"
    words += " --share epsilon --share noise_sd --share drift_baseline --draws 50 --json"
    told = command("compare", tmp_path / "table.toml", "--out", tmp_path, *words.split())
    rows = {row["study"]: row for row in json.loads(told.out)["ranking"]}
    assert next(iter(rows)) == "kernel=instant" and rows["hears=deaths"]["aic_diff"] > 50
    assert rows["hears=cases"]["aic"] == rows["kernel=exponential"]["aic"]
    assert [rows[x]["parameters"] for x in ("kernel=instant", "hears=cases")] == [8, 9]
    estimates = pd.read_csv(tmp_path / "compare-estimates.csv", index_col=["study", "parameter"])
    assert estimates["estimate"]["kernel=instant", "zeta (shared)"] == pytest.approx(1000, rel=0.1)


def test_a_change_in_per_cent_is_averaged_to_weeks_and_is_no_count():
    days = pd.DataFrame({"date": pd.date_range("2020-03-01", periods=14), MOBILITY: -np.arange(14)})
    series = je.read_series(days, weekly=True, aggregate="mean")
    data, told = prepare(je.SIR(), je.Observed(series, measures="activity"), 1e6, None)
    (found,) = data.observed
    assert found.series.values == pytest.approx([0.97, 0.9]) and not found.counts_people
    assert [notice.code for notice in told] == ["percent-change"]
    with pytest.raises(je.InputError, match='aggregate = "mean"'):
        prepare(je.SIR(), je.Observed(je.read_series(days, weekly=True), measures="activity"), 1, 0)
    with pytest.raises(je.InputError, match='measures = "activity"'):
        prepare(je.SIR(), series, 1e6, None)


def test_the_us_table_is_built_from_files_in_the_publishers_layouts(tmp_path):
    script = runpy.run_path(str(Path(__file__).parents[2] / "fitting" / "us" / "build_table.py"))
    days, count = pd.date_range("2020-02-20", periods=20), np.arange(20)
    changes = dict(zip(script["PLACES"], (-count / 100, -0.3, 0.0), strict=True))
    rounds = {
        "survey_midpoint": [None, "2020-03-05"],
        "n_total": [None, 90],
        "n_positive": [None, 2],
    }
    tables = {
        "states": {"statefips": [2], "stateabbrev": "AK", "state_pop2019": 7000},
        "counts": {"date": days[5:], "fips": 2, "cases": 10 * count[1:16], "deaths": 1},
        "mobility": {"year": 2020, "month": days.month, "day": days.day, "statefips": 2} | changes,
        "orders": {"RegionCode": ["US_AK", None], "CityCode": None}
        | {f"{day:%d%b%Y}": 2.0 * at for at, day in enumerate(days)},
        "serology": {"state": "AK", "week": ["2020-02-29", "2020-03-07"], **rounds}
        | {"vaccinated_cumulative_perc": [0, 5]},
    }
    (tmp_path / "sources").mkdir()
    for name, columns in tables.items():
        path = tmp_path / "sources" / Path(script["SOURCES"][name][0]).name
        pd.DataFrame(columns).to_csv(path, index=False)
    built = script["build"](tmp_path)
    weeks = built["weekly"].iloc[:2, 2:].to_numpy()
    assert weeks == pytest.approx(np.array([[50, 1, 0.87, 0.12, 0], [70, 0, 0.8467, 0.26, 0.05]]))
    assert built["serology"].to_numpy().tolist() == [["AK", "2020-03-05", 90, 2]]
