"""One study, fitted for each value of a column."""

from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[2]
pytestmark = pytest.mark.xdist_group("school")


@pytest.fixture
def study(tmp_path):
    school = pd.read_csv(ROOT / "data" / "boarding-school-1978.csv")
    counts = {
        "=1+1": school["in_bed"],
        "../too many": school["in_bed"] * 9,
        "C": school["in_bed"] // 2,
    }
    tables = [school.assign(school=name, in_bed=values) for name, values in counts.items()]
    pd.concat(tables).to_csv(tmp_path / "schools.csv", index=False)
    text = (ROOT / "fitting" / "boarding-school.toml").read_text()
    path = tmp_path / "schools.toml"
    path.write_text(text.replace("../data/boarding-school-1978.csv", "schools.csv"))
    return path


def test_one_failure_loses_no_other_fit_and_names_stay_text(study, command):
    result = command("fit", study, "--each", "school", "--method", "map", "--json").json
    assert list(result["fits"]) == ["=1+1", "C"] and "population" in result["failed"]["../too many"]
    assert result["fits"]["=1+1"]["parameters"]["beta"]["estimate"] == pytest.approx(1.73, abs=0.02)
    assert {Path(file).parent for file in result["files"]} == {Path("jaxepi-out")}
    assert set(pd.read_csv(result["files"][-1])["group"]) == {"'=1+1", "C"}


@pytest.mark.parametrize(("where", "fitted"), [('"C"', ["=1+1", "C"]), ('["C"]', ["C"])])
def test_each_replaces_a_filter_on_its_column_but_keeps_to_a_list(study, command, where, fitted):
    study.write_text(f"{study.read_text()}where = {{ School = {where} }}\n")
    result = command("fit", study, "--each", "school", "--method", "map", "--json").json
    assert list(result["fits"]) == fitted


@pytest.mark.filterwarnings("ignore::ResourceWarning", "ignore::DeprecationWarning")
@pytest.mark.slow
def test_a_cluster_gives_the_same_fits(study, command):
    from distributed import LocalCluster

    words = ("fit", study, "--each", "school", "--method", "map", "--json")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=1, **options) as cluster:
        spread = command(*words, "--scheduler", cluster.scheduler_address).json
    here = command(*words).json
    assert (spread["fits"], list(spread["failed"])) == (here["fits"], list(here["failed"]))
