"""The analyze, hopf and branch commands."""

from pathlib import Path

import pytest


@pytest.fixture
def measles(command):
    Path("measles.toml").write_text('[model]\npreset = "dm09"\n')
    return lambda name, *words: command(name, "measles.toml", *words, "--json")


def test_analyze(measles):
    result = measles("analyze").json
    endemic = result["equilibria"][-1]
    assert result["R0"] == pytest.approx(20) and endemic["state"]["S"] == pytest.approx(0.1)
    assert not endemic["stable"] and endemic["eigenvalues"][0][0] > 0
    assert Path(result["files"][0]).stat().st_size > 0


def test_analyze_says_that_a_forced_model_has_no_equilibria(measles):
    result = measles("analyze", "--set", "seasonality=0.3").json
    assert result["Q"] == pytest.approx(20) and result["equilibria"] == []
    assert result["warnings"][0]["code"] == "not-applicable"


def test_hopf_along_one_parameter_and_two(measles):
    along = ("--along", "epsilon=1e-5:1")
    points = measles("hopf", *along).json["points"]
    assert [p["period"] for p in points] == pytest.approx([913.305026, 171.3461791], rel=1e-7)
    assert [p["criticality"] for p in points] == ["supercritical"] * 2
    assert measles("hopf", *along, "--set", "model.kernel=exponential").json["points"] == []
    curve = measles("hopf", *along, "--along", "zeta=10:1e4").json
    least = min(point["parameters"]["zeta"] for point in curve["points"])
    assert least == pytest.approx(0.0385971197496 * 4346.349206349206, rel=1e-7)
    assert measles("hopf", "--along", "epsilon=1").code == 2


def test_branch_follows_the_cycles_from_a_hopf_point(measles):
    result = measles("branch", "--along", "epsilon=1/30:0.05").json
    (cycles,) = result["cycles"]
    assert [point["kind"] for point in result["points"]] == ["hopf"]
    assert cycles["period"][-1] == pytest.approx(189.04144802, rel=1e-5)
    assert all(cycles["stable"]) and all(Path(name).exists() for name in result["files"])


def test_analyze_says_when_a_covariate_that_is_left_out_holds_the_real_value(measles):
    """Waning does not move R0, and an index about 1 is what a factor of 1 stands for."""
    Path("index.csv").write_text("day,contacts,index\n0,12,1\n7,9,0.3\n14,15,0.2\n")
    entry = '[[covariate]]\nfile = "index.csv"\ndate = "day"\nvalue = "{}"\non = "{}"\n'
    study = Path("measles.toml").read_text() + "[parameters]\nomega = 1e-4\n"
    for value, on, warned in (
        ("contacts", "beta", 2),
        ("index", "beta", 0),
        ("contacts", "omega", 0),
    ):
        Path("measles.toml").write_text(study + entry.format(value, on))
        said = [each["message"] for each in measles("analyze").json["warnings"]]
        assert sum("on beta, which multiplies it by 9 or more" in each for each in said) == warned
        assert sum("leaves out the covariate" in each for each in said) == warned
