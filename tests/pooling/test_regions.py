"""Simulated regions with feedback and drift, pooled by the command."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxepi as je

STUDY = """
[model]
population = 1e7
[parameters]
gamma = "1/7"
omega = "1/365"
k = 1
beta = "estimate"
I0 = "estimate"
zeta = { prior = "lognormal", median = 1000, sigma = 2 }
epsilon = { prior = "lognormal", median = "1/30", sigma = 1.5 }
[[series]]
file = "regions.csv"
date = "day"
value = "cases"
reporting = 0.3
[[drift]]
sd = 0.1   # If it is estimated, a short series alone can put it near 0, and look too sure.
"""


@pytest.fixture
def country(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    import pooled_regions

    truths, series = pooled_regions.country(0, 5)
    names = dict(zip(series, ["A", "=1+1", "<b>$x$", "../up", "E"], strict=True))
    counts = {names[region]: each.series.values for region, each in series.items()}
    table = pd.DataFrame(counts | {"empty": np.nan}, 7 * np.arange(pooled_regions.WEEKS))
    table = (
        table.rename_axis("day").reset_index().melt("day", var_name="region", value_name="cases")
    )
    table.to_csv(tmp_path / "regions.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    return {names[region]: truth for region, truth in truths.items()}


@pytest.mark.slow
def test_pooled_intervals_cover_the_truth_and_are_narrower_than_alone(country, command):
    words = ["--each", "region", "--pool", "ζ", "--pool", "epsilon=0.5", "--method", "map"]
    result = command("fit", "study.toml", *words, "--starts", 2, "--draws", 100, "--json").json
    assert list(result["fits"]) == list(country) and list(result["failed"]) == ["empty"]
    assert result["feedback"]["found"]
    covered = []
    for name, centre in (("zeta", 1500), ("epsilon", 1 / 45)):
        top = result["pooled"][name]
        covered += [top["low"] < centre < top["high"], top["spread_low"] < 0.2 < top["spread_high"]]
        for region, truth in country.items():
            row, alone = result["fits"][region]["parameters"][name], result["alone"][region][name]
            covered.append(row["low"] < truth[name] < row["high"])
            assert row["high"] / row["low"] < alone["high"] / alone["low"]
    assert sum(covered) >= 12  # Of 14. Independent 95% intervals miss more in 3 trials of 100.
    assert {Path(file).parent for file in result["files"]} == {Path("jaxepi-out")}
    assert "'=1+1" in set(pd.read_csv(result["files"][-1])["group"])
    assert je.load_fit(result["files"][4]).pooling["region"] == "<b>$x$"


@pytest.mark.parametrize(
    ("words", "said"),
    [
        (["--pool", "zeta"], "need --each"),
        (["--each", "region", "--share", "gamma"], "gamma is fixed"),
        (["--each", "region", "--pool", "zeta=wide"], "--pool zeta"),
        (["--each", "region", "--pool", "zeta", "--scheduler", "x"], "not the address"),
    ],
)
def test_a_bad_request_is_refused_before_any_fit(country, command, words, said):
    outcome = command("fit", "study.toml", *words)
    assert outcome.code == 2 and said in outcome.err


def test_news_follows_the_region_only_if_it_was_kept_to_the_same_rows(country, tmp_path):
    text = STUDY.replace("reporting", 'where = { region = "A" }\nreporting')
    text += '[news]\nfile = "regions.csv"\ndate = "day"\nvalue = "cases"\nwhere = { region = "%s" }'
    for heard, follows in (("A", True), ("E", False)):
        (tmp_path / "study.toml").write_text(text % heard)
        study = je.load_study(tmp_path / "study.toml")
        assert (study.where("region", "=1+1").model.news != study.model.news) == follows
