"""Files for hubs pass the hubverse's rules, and what does not fit a hub is refused by name."""

import json
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hubverse_rules import accepted
from scipy import stats

import jaxepi as je
from jaxepi.cli.main import run
from jaxepi.inference.questions.scores import LEVELS


def weeks(first, count):
    return [str(np.datetime64(first) + np.timedelta64(week, "W")) for week in range(count)]


def optional(*values):
    return {"required": None, "optional": list(values)}


def made_up(folder, date_id="reference_date", first="2031-01-04", outputs=None, **changes):
    """A hub in the shape of FluSight. A task id that is given as None is taken away."""
    ids = {
        date_id: optional(*weeks(first, 6)),
        "target": optional("wk inc hosp"),
        "horizon": optional(-1, 0, 1, 2),
        "location": optional("US", "01", "06"),
        "target_end_date": optional(*weeks("2030-12-21", 14)),
    } | changes
    quantile = {
        "output_type_id": {"required": [0.1, 0.5, 0.9]},
        "is_required": True,
        "value": {"type": "double", "minimum": 0},
    }
    aim = {"target_id": "hosp", "target_keys": {"target": "wk inc hosp"}, "time_unit": "week"}
    task = {
        "task_ids": {name: own for name, own in ids.items() if own},
        "output_type": {"quantile": quantile} | (outputs or {}),
        "target_metadata": [aim | {"target_units": "people"}],
    }
    round = {"round_id_from_variable": True, "round_id": date_id, "model_tasks": [task]}
    (path := folder / "tasks.json").write_text(json.dumps({"rounds": [round]}))
    return path


def table(ends, locations=("06",), levels=LEVELS, centre=100.3, **columns):
    """Normal forecasts of sd 10, whose mean rises by 1 with each interval."""
    rows = [
        (location, end, level, centre + at + 10 * stats.norm.ppf(level))
        for location in locations
        for at, end in enumerate(ends)
        for level in levels
    ]
    names = ["location", "target_end_date", "quantile", "value"]
    return pd.DataFrame(rows, columns=names).assign(**columns)


def written(tasks, forecasts, *date, **options):
    submission = je.read_hub(tasks).submission(forecasts, *date, **options)
    return accepted(submission.write(tasks.parent, "lab-model"), tasks), submission


def horizons(rows, by="target_end_date"):
    return {row[by]: int(row["horizon"]) for row in rows}


def published(name, folder):
    path = Path(os.environ.get("JAXEPI_DATA", "")) / name / "tasks.json"
    if not path.exists():
        pytest.skip("needs JAXEPI_DATA")
    (copy := folder / "tasks.json").write_bytes(path.read_bytes())
    return copy


def test_flusight(tmp_path):
    ends = weeks("2025-01-04", 5)
    rows, _ = written(published("flusight", tmp_path), table(ends, (6, "US")), "2025-01-11")
    assert horizons(rows) == dict(zip(ends, range(-1, 4), strict=True))
    assert {(x["location"], x["target"]) for x in rows} == {
        (x, "wk inc flu hosp") for x in ("06", "US")
    }
    assert [x["value"] for x in rows if x["output_type_id"] == "0.5"][:2] == ["100", "101"]
    assert len(rows) == 2 * 5 * 23


def test_respicast(tmp_path):
    """The dates are those of the hub's own supporting-files/forecasting_weeks.csv."""
    ends, tasks = weeks("2025-01-05", 4), published("respicast", tmp_path)
    rows, found = written(tasks, table(ends, ["BE"], target="ILI incidence"))
    assert found.reference_date == "2025-01-08"
    assert horizons(rows) == dict(zip(ends, (1, 2, 3, 4), strict=True))
    assert rows[11]["value"] == "100.3"
    with pytest.raises(je.InputError, match=r"ILI incidence.*ARI incidence.*--target"):
        written(tasks, table(ends, ["BE"]))


def test_each_value_keeps_its_place_in_a_shuffled_table(tmp_path):
    forecasts = table(weeks("2031-01-11", 4), ("1", 6.0)).sample(frac=1, random_state=0)
    rows, found = written(made_up(tmp_path), forecasts)
    assert found.reference_date == "2031-01-11"
    assert [code for code, _ in found.warnings] == ["hub-left-out"]
    assert len(rows) == len(found.to_pandas()) == 2 * 3 * 3
    for row in rows:
        mean = 100.3 + int(row["horizon"])
        assert float(row["value"]) == pytest.approx(
            stats.norm.ppf(float(row["output_type_id"]), mean, 10)
        )


@pytest.mark.parametrize(
    ("shape", "date", "zero", "first_end", "first_horizon"),
    [
        (
            {
                "date_id": "origin_date",
                "first": "2031-01-01",
                "target_end_date": optional(*weeks("2030-12-22", 6)),
            },
            "2031-01-08",
            None,
            "2031-01-05",
            1,
        ),
        (
            {"first": "2030-12-30", "target_end_date": optional(*weeks("2030-12-28", 9))},
            "2031-01-06",
            None,
            "2031-01-11",
            0,
        ),
        ({"first": "2030-12-30"}, "2031-01-06", "2031-01-04", "2031-01-11", 1),
        ({"target_end_date": None}, "2031-01-04", None, "2031-01-11", 1),
    ],
)
def test_ways_of_counting_horizons(tmp_path, shape, date, zero, first_end, first_horizon):
    rows, _ = written(made_up(tmp_path, **shape), table([first_end]), date, horizon_zero=zero)
    assert {int(row["horizon"]) for row in rows} == {first_horizon}


def test_whole_numbers_a_minimum_a_median_and_another_task_id(tmp_path):
    value = {"type": "integer", "minimum": 0}
    outputs = {
        "quantile": {
            "output_type_id": {"required": [0.1, 0.5], "optional": [0.33, 0.9]},
            "value": value,
        },
        "median": {"output_type_id": {"required": None}, "is_required": True, "value": value},
    }
    ages = {"required": ["all"], "optional": ["65+"]}
    tasks = made_up(tmp_path, outputs=outputs, age_group=ages)
    forecasts = table(weeks("2031-01-18", 1), centre=3.6)
    rows, found = written(tasks, forecasts, "2031-01-04")
    assert [(x["age_group"], x["value"]) for x in rows] == [
        ("all", x) for x in ("0", "4", "16", "4")
    ]
    assert [code for code, _ in found.warnings] == ["hub-range"]
    with pytest.raises(je.InputError, match=r"requires a forecast of .*age_group 'all'"):
        written(tasks, forecasts, task_ids={"age_group": "65+"})


GOOD = table(weeks("2031-01-04", 3))
SAMPLES = {"sample": {"output_type_id_params": {"is_required": True}, "value": {"type": "double"}}}


@pytest.mark.parametrize(
    ("shape", "forecasts", "date", "message"),
    [
        ({}, GOOD, "2031-01-08", "no round on Wednesday 2031-01-08.*Saturday 2031-01-11"),
        ({}, GOOD, "2031-02-08", "takes intervals that end from 2031-02-01"),
        ({}, table(["2032-01-03"]), None, "after the hub's last round"),
        ({}, table(["2030-11-02"]), None, "next round is not until 2031-01-04"),
        ({}, GOOD.assign(location="California"), None, "no location 'California'"),
        ({}, GOOD.drop(columns="location"), None, "--location"),
        ({}, GOOD.drop(columns="value"), None, "no column value"),
        ({}, GOOD.assign(value=np.nan), None, "no finite number at location 06"),
        ({}, GOOD.assign(value=-GOOD["value"]), None, "a median is -100.3"),
        ({}, GOOD.assign(value=999 - GOOD["value"]), None, "quantiles fall"),
        ({}, GOOD.drop(index=3), None, "requires the quantiles 0.1, which .*2031-01-04"),
        ({}, GOOD[GOOD["quantile"] > 0.2], None, "wants the quantiles 0.1 "),
        ({}, pd.concat([GOOD, GOOD]), None, "two values"),
        ({}, table(weeks("2031-01-03", 2)), None, "ends on Friday 2031-01-03.*dated_by"),
        ({}, table(["2031-01-04", "2031-01-05"]), None, "by the week.*weekly = true"),
        ({}, table(["2031-01-04", "2031-01-18"]), None, "steps of 14 d"),
        ({"horizon": {"required": [-1, 0]}}, GOOD, None, "requires .* horizon '-1'"),
        ({"location": {"required": ["US"], "optional": ["06"]}}, GOOD, None, "location 'US'"),
        ({"scenario": optional("A", "B")}, GOOD, None, "--task-id scenario="),
        ({"outputs": SAMPLES}, GOOD, None, "requires the output type 'sample'"),
        ({"first": "2030-12-30"}, GOOD, None, "does not say which is horizon 0"),
    ],
)
def test_what_does_not_fit_is_named(tmp_path, shape, forecasts, date, message):
    with pytest.raises(je.InputError, match=message):
        written(made_up(tmp_path, **shape), forecasts, date)
    assert [path.name for path in tmp_path.iterdir()] == ["tasks.json"]


@pytest.mark.parametrize("text", ["", "[]", "{}", '{"rounds": [1]}', '{"rounds": []}'])
def test_a_file_that_is_no_configuration(tmp_path, text):
    (path := tmp_path / "tasks.json").write_text(text)
    with pytest.raises(je.InputError, match=r"tasks\.json"):
        je.read_hub(path)


def test_adding_to_a_file(tmp_path):
    hub = je.read_hub(tasks := made_up(tmp_path))
    for location, centre in (("06", 50), ("01", 60), ("06", 70)):
        submission = hub.submission(table(["2031-01-04"], [location], centre=centre))
        path = submission.write(tmp_path, "lab-model", add=True)
    medians = {
        x["location"]: x["value"] for x in accepted(path, tasks) if x["output_type_id"] == "0.5"
    }
    assert medians == {"01": "60", "06": "70"}
    path.write_text("notes\n")
    with pytest.raises(je.InputError, match="Cannot add to"):
        submission.write(tmp_path, "lab-model", add=True)
    assert path.read_text() == "notes\n"
    for team in ("lab", "a-b-c", "../a-b", "a b-c"):
        with pytest.raises(je.InputError, match="TEAM-MODEL"):
            submission.write(tmp_path, team)


@pytest.fixture
def command(tmp_path):
    """On simulated admissions, in weeks that end on Saturday up to 2031-01-04."""
    counts = np.random.default_rng(0).poisson(20 * 1.3 ** np.arange(10))
    columns = {"week": weeks("2030-11-02", 10), "state": "06", "admitted": counts}
    pd.DataFrame(columns).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "study.toml").write_text(
        '[model]\npopulation = 1e6\n[parameters]\nbeta = "estimate"\nI0 = "estimate"\ngamma = 0.2\n'
        'zeta = 0\nk = 1\nepsilon = 0.1\n[[series]]\nfile = "counts.csv"\ndate = "week"\n'
        'value = "admitted"\ndated_by = "end"\nwhere = { state = "06" }\nnoise = "poisson"\n'
    )
    levels = {"output_type_id": {"required": [0.1, 0.33, 0.5]}, "value": {"type": "double"}}
    tasks = made_up(tmp_path, outputs={"quantile": levels})
    flags = ["--hub", tasks, "--team", "lab-model", "--out", tmp_path / "out", "--method", "map"]
    return list(map(str, ["forecast", tmp_path / "study.toml", *flags, "--json"]))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--location", "01"], "of the location 06, not 01"),
        (["--target", "wk inc hops"], "Did you mean 'wk inc hosp'"),
        (["--target", "cases=wk inc hosp"], "no series 'cases'"),
        (["--task-id", "age=old"], "no task id 'age'"),
        (["--reference-date", "2031-02-08", "--days", "7"], "forecast further"),
        (["--backtest"], "--backtest cannot"),
    ],
)
def test_the_command_refuses_before_it_fits(command, flags, message, capsys, monkeypatch):
    monkeypatch.delattr(je.Study, "fit")
    assert run(command + flags) == 2
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_the_command(command, tmp_path, capsys):
    assert run(command) == 0
    keys = json.loads(capsys.readouterr().out)
    rows = accepted(path := Path(keys["hub_file"]), tmp_path / "tasks.json")
    assert path == tmp_path / "out" / "2031-01-11-lab-model.csv"
    assert horizons(rows) == dict(zip(weeks("2031-01-11", 3), range(3), strict=True))
    assert {row["location"] for row in rows} == {"06"}
    medians = [x["value"] for x in keys["quantiles"] if x["quantile"] == 0.5]
    assert [float(x["value"]) for x in rows if x["output_type_id"] == "0.5"] == medians
