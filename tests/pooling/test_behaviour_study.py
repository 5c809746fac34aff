"""The studies of fitting/behaviour.py, on a few of the benchmark's simulated worlds."""

import json
import sys
from pathlib import Path

import numpy as np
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


@pytest.mark.slow
def test_a_restart_that_runs_away_is_not_taken_for_the_optimum():
    from behaviour_coverage import trial

    found = trial("activity", 6, True)
    assert "not-converged" not in found["warnings"]
    assert np.abs(errors(found, ["zeta", "delay", "fatigue", "policy"])).max() < 3


@pytest.mark.slow
def test_the_joint_model_recovers_the_share_reported_and_beta():
    from behaviour_coverage import trial

    found = trial("joint", 0, True)
    assert found["found"] and "not-converged" not in found["warnings"]
    assert np.abs(errors(found, ["reported", "beta"])).max() < 3
