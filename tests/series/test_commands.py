import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import nbinom

from jaxepi.cli.main import run
from jaxepi.series.read import read_series
from jaxepi.study.study import load_study

TABLE = "Date;Region;Total\n" + "".join(
    f"{day}/03/2020;{region};{total}\n"
    for region in ("North", "South")
    for day, total in ((13, 10), (14, 15), (15, 13), (17, 30), (18, 42))
)


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("cases.csv").write_text(TABLE)


def test_read_as_json(capsys):
    options = "--where region=north --where REGION=south --sum-over region --cumulative"
    assert run(f"read cases.csv {options} --from 2020-03-14 --json".split()) == 0
    result = json.loads(capsys.readouterr().out)
    assert (result["start"], result["step_days"]) == ("2020-03-14", 1)
    assert result["values"] == [10, -4, None, None, 24]
    assert "negative-count" in [warning["code"] for warning in result["warnings"]]


def test_read_shows_and_saves_what_it_understood(capsys):
    assert run(["read", "cases.csv", "--where", "Region=North", "--out", "out"]) == 0
    shown = capsys.readouterr().out
    for fact in ("day-first", "2020-03-13 to 2020-03-18", "110, peak 42", "1 missing: 2020-03-16"):
        assert fact in shown
    saved = read_series("out/cases-series.csv")
    np.testing.assert_array_equal(saved.values, [10, 15, 13, np.nan, 30, 42])
    assert Path("out/cases-series.png").read_bytes().startswith(b"\x89PNG")


def test_a_season_with_weeks_in_a_study(capsys):
    rows = "".join(f"2022/23,{week},{week % 7}\n" for week in (*range(40, 53), *range(1, 21)))
    Path("flu.csv").write_text("season,week,cases\n" + rows)
    assert run(["init", "flu.csv", "--date-format", "mmwr-week", "--population", "1e5"]) == 0
    series = load_study("flu.toml").data.observed[0].series
    assert (series.label(0), len(series), series.gaps) == ("2022-10-02", 33, [])


def test_doubt_exits_with_2(capsys):
    assert run(["read", "cases.csv"]) == 2
    assert "--where Region=North" in capsys.readouterr().err


def test_init_quotes_names_and_keeps_an_existing_study(capsys):
    name, column = "it's #1 {x}.csv", 'a "b" \\n = {c}'
    Path(name).write_text(TABLE.replace("Total", '"a ""b"" \\n = {c}"'))
    command = ["init", name, "--where", "Region=South", "--to", "2020-03-15", "--out", "s/a.toml"]
    assert run([*command, "--population", "5e4"]) == 0
    study = load_study("s/a.toml")
    series = study.data.observed[0].series
    assert (study.population, series.name, series.values.tolist()) == (5e4, column, [10, 15, 13])
    assert run(command) == 2
    assert load_study("s/a.toml").population == 5e4
    assert run([*command, "--force"]) == 0
    assert "no-population" in capsys.readouterr().err


def test_the_study_from_init_fits_as_it_stands():
    counts = [4, 7, 9, 16, 21, 35, 41, 66, 71, 98, 104, 131, 118, 140, 127, 109, 118, 96, 91, 77]
    Path("wave.csv").write_text("day,n\n" + "".join(f"{i},{n}\n" for i, n in enumerate(counts)))
    assert run(["init", "wave.csv", "--population", "200000"]) == 0
    fit = load_study("wave.toml").fit(method="map")
    assert "not-converged" not in dict(fit.warnings)
    # The fit must explain the counts about as well as their own running mean does.
    smooth = np.convolve(np.pad(counts, 1, "edge"), np.ones(3) / 3, "valid")
    assert fit.log_likelihood > nbinom.logpmf(counts, 20, 20 / (20 + smooth)).sum() - 5


@pytest.mark.parametrize(
    ("text", "flags", "start", "edges", "values"),
    [
        ("d,n\n2022-01-08,4\n2022-01-15,\n2022-01-22,6", "--dated-by end --blank zero",
         "2022-01-02", [0, 7, 14, 21], [4, 0, 6]),
        ("d,n\n2022-01-08,4\n2022-01-10,9\n2022-01-15,11", "--cumulative --step uneven",
         "2022-01-09", [0, 2, 7], [5, 2]),
        ("d,age\n2022-01-08,4\n2022-01-10,9\n2022-01-10,9", "--count-rows",
         "2022-01-08", [0, 1, 2, 3], [1, 0, 2]),
    ],
)  # fmt: skip
def test_read_and_init_take_every_shape(command, text, flags, start, edges, values):
    Path("a.csv").write_text(text)
    result = command("read", "a.csv", *flags.split(), "--json").json
    assert (result["start"], result["edges"], result["values"]) == (start, edges, values)
    assert (result["step_days"] is None) == ("uneven" in flags)
    assert command("read", "a.csv", *flags.split(), "--out", ".").code == 0
    again = read_series("a-series.csv", step="uneven" if "uneven" in flags else None)
    assert (again.label(-1), again.values.tolist()) == (result["dates"][-1], values)
    assert command("init", "a.csv", *flags.split(), "--population", 1000).code == 0
    series = load_study("a.toml").data.observed[0].series
    assert (series.label(0), series.edges.tolist(), series.values.tolist()) == (
        start,
        edges,
        values,
    )
