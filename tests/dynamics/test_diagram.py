"""The diagram in two parameters: its curves against closed forms, and its checks of itself."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from cycle_models import RUAN_WANG, SATURATED

import jaxepi as je
from jaxepi.dynamics.diagram.curves import CycleCurves


def test_three_curves_meet_at_a_bogdanov_takens_point():
    diagram = je.bifurcation_diagram(SATURATED, RUAN_WANG, k=(120, 220), alpha=(100, 320))
    (point,), (fold, _, loop) = diagram.special, diagram.curves
    assert [curve.kind for curve in diagram.curves] == ["fold", "hopf", "homoclinic"]
    assert point.parameters == pytest.approx({"k": 207, "alpha": 299}, rel=1e-8)
    assert fold.parameters["k"] == pytest.approx(
        45 + np.sqrt(45**2 + 81 * fold.parameters["alpha"])
    )
    ends = sorted(zip(*(values[[0, -1]] for values in loop.parameters.values()), strict=True))
    assert np.ravel(ends) == pytest.approx([149.371821, 100, 207, 299], rel=1e-7)
    assert {region.label for region in diagram.regions} == {
        "disease-free",
        "disease-free + endemic",
    }
    assert all(region.agrees for region in diagram.regions) and not diagram.warnings
    inside = diagram.region_of({"k": [125, 210, 300], "alpha": 200})
    assert [diagram.regions[at].label.count("+") for at in inside[:2]] == [0, 1] and inside[2] == -1
    with pytest.raises(je.InputError, match="vary neither k nor alpha"):
        diagram.region_of({"gamma": [1, 2]})


def test_a_fold_of_cycles_leaves_a_bautin_point_and_is_missed_if_it_is_not_drawn(monkeypatch):
    model, params = je.preset("bg23-set2")
    a, c = params["alpha"] / 10.22, params["zeta"] / 10
    box = {"alpha": (4 * a, 40 * a), "zeta": (4 * c, 36 * c)}
    diagram = je.bifurcation_diagram(model, params, **box)
    (bautin,), (_, fold) = diagram.special, diagram.curves
    assert [*bautin.parameters.values()] == pytest.approx([5.950635504 * a, 5.845357643 * c])
    assert (
        fold.kind == "fold-of-cycles" and fold.parameters["zeta"].min() == bautin.parameters["zeta"]
    )
    assert {region.label for region in diagram.regions} == {"endemic", "cycle", "endemic + cycle"}
    assert all(region.agrees for region in diagram.regions) and not diagram.warnings
    # Any point of the curve is the fold that a branch meets there.
    alpha, zeta = (values[len(values) // 2] for values in fold.parameters.values())
    met = je.branches(model, params | {"zeta": zeta}, alpha=(0.9 * alpha, 1.1 * alpha)).special[0]
    assert met.kind == "fold-of-cycles" and met.parameters["alpha"] == pytest.approx(
        alpha, rel=1e-8
    )

    monkeypatch.setattr(CycleCurves, "_trace", lambda *_: None)
    without = je.bifurcation_diagram(model, params, **box)
    assert "missing-curve" in dict(without.warnings) and "a curve is missing" in without.describe()


def test_the_command_draws_a_threshold_under_the_draws_of_a_fit(command):
    fixtures = Path(__file__).parents[1] / "release" / "fixtures"
    saved = fixtures / "fit-v1.nc"
    Path("sir.toml").write_text(
        '[model]\nresponse = "none"\n[parameters]\nmu = 0.01\ngamma = 0.2\n'
    )
    along = "--along", "beta=0.05:3", "--along", "gamma=0.1:1"
    result = command("diagram", "sir.toml", *along, "--fit", saved, "--json").json
    (curve,), regions = result["curves"], {r["label"]: r for r in result["regions"]}
    beta, gamma = map(np.array, curve["parameters"].values())
    assert curve["kind"] == "threshold" and beta == pytest.approx(gamma + 0.01, rel=1e-8)
    assert regions["endemic"]["draws"] == 1 and regions["disease-free"]["agrees"]
    table, *pictures = result["files"]
    assert pd.read_csv(table)["beta"].tolist() == pytest.approx(beta)
    assert [Path(name).suffix for name in pictures] == [".png", ".pdf"]
    assert "twice" in command("diagram", "sir.toml", *along[:2]).err
