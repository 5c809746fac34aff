"""The studies of fitting/behaviour.py, on a few of the benchmark's simulated worlds."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def _scripts(monkeypatch):
    for folder in ("benchmarks", "fitting"):
        monkeypatch.syspath_prepend(ROOT / folder)


def run_on(folder, monkeypatch):
    import behaviour

    monkeypatch.setattr(sys, "argv", ["behaviour.py", str(folder), str(folder / "out.json")])
    return behaviour.main() or json.loads((folder / "out.json").read_text())


def errors(trial, keys):
    """In sds, which a 90% interval gives."""
    truth, estimate, low, high = np.transpose([trial[key] for key in keys])
    return 1.645 * (truth - estimate) / np.where(truth > estimate, high - estimate, estimate - low)


@pytest.mark.slow
def test_the_script_needs_no_serology(tmp_path, monkeypatch):
    from behaviour_worlds import write_world

    truth = write_world(tmp_path, 0, True)
    (tmp_path / "serology.csv").unlink()
    found = run_on(tmp_path, monkeypatch)
    assert found["found"] and len(found["placebo"]) == 12 and "reported" not in found
    for key in ("zeta", "delay", "fatigue", "policy"):
        low, estimate, high = (found[key][end] for end in ("low", "estimate", "high"))
        # Out to 3 sds, from the 2 of the interval.
        assert low - (estimate - low) / 2 < truth[key] < high + (high - estimate) / 2


def test_a_folder_without_its_table_is_named(tmp_path, monkeypatch, capsys):
    assert run_on(tmp_path, monkeypatch) == 1
    assert "weekly.csv" in capsys.readouterr().err


def test_a_world_with_no_behaviour_shows_its_orders_alone():
    from behaviour_coverage import trial

    found = trial("activity", 0, False)
    assert not found["found"] and abs(errors(found, ["policy"])) < 3


def test_a_search_whose_noise_falls_a_long_way_settles(monkeypatch):
    """The tilts are traces of the path's doubt times its information, so none passes its length."""
    from behaviour_coverage import trial

    from jaxepi.inference.estimators.hierarchical.path_search import Search

    searches, settle = [], Search.settle
    monkeypatch.setattr(Search, "settle", lambda x, *a: searches.append(x) or settle(x, *a))
    assert "not-converged" not in trial("activity", 12, False)["warnings"]
    assert len(searches) == 4 and all(each.converged for each in searches)
    assert [each.tilt.sum() for each in searches] == pytest.approx([26] * 4, abs=0.5)


@pytest.mark.slow
def test_flaws_in_the_tables_are_named_and_lose_no_other_region(tmp_path):
    from behaviour import fit_study
    from behaviour_worlds import write_world

    truth = write_world(tmp_path, 0, True, regions=8)
    weekly = pd.read_csv(tmp_path / "weekly.csv", index_col="region").astype({"cases": float})
    week = weekly.groupby("region").cumcount().to_numpy()
    weekly.loc["r01", "activity"] = np.nan
    for region, column, value in [
        ("r03", "cases", -9),
        ("r04", "cases", np.nan),
        ("r05", "stringency", np.nan),
        ("r06", "activity", np.nan),
    ]:
        weekly.loc[(weekly.index == region) & (week == 20), column] = value
    weekly[(weekly.index != "r07") | (week > 2)].to_csv(tmp_path / "weekly.csv")
    people = tmp_path / "populations.csv"
    people.write_text(people.read_text().replace("r02", "R 2"))
    fit = fit_study("activity", tmp_path, progress=False)
    assert "'activity'" in fit.failed["r01"] and "'r02'" in fit.failed["r02"]
    assert list(fit.fits) == [f"r0{at}" for at in range(3, 9)]
    named = {(code, message[:3]) for code, message in fit.warnings}
    assert {("heard-negative", "r03"), ("heard-gaps", "r04"), ("covariate-gaps", "r05")} <= named
    row = fit.shared["orders"]
    assert abs(row["estimate"] + truth["policy"]) < 3 * row["sd"]


@pytest.mark.slow
def test_the_joint_model_recovers_the_share_reported_and_beta():
    from behaviour_coverage import trial

    found = trial("joint", 0, True)
    assert found["found"] and "not-converged" not in found["warnings"]
    assert np.abs(errors(found, ["reported", "beta"])).max() < 3
