"""Costs and margins in the search for the nearest point, and the elasticities of a Hopf point."""

from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import brentq, minimize_scalar

import jaxepi as je

MODEL, MEASLES = je.preset("dm09")
RANGES = {"zeta": (50, 2e4), "epsilon": (1e-4, 0.3)}
STUDY = Path(__file__).parents[2] / "examples" / "dm09.toml"


def leading(beta, gamma, mu, zeta, epsilon, k):
    out, zeta = gamma + mu, zeta * k
    i = mu * (1 - out / beta) / (out + mu * out * zeta / beta)
    force, fear = beta * i / (1 + zeta * i), out * i * zeta / (1 + zeta * i)
    jacobian = np.zeros((4, 4))
    jacobian[:2] = [[-mu - force, -out, 0, fear], [force, 0, 0, -fear]]
    jacobian[2:, 1:] = epsilon * np.array([[1, -1, 0], [0, 1, -1]])
    roots = np.linalg.eigvals(jacobian)
    return max(roots[roots.imag > 0], key=np.real)


def critical(margin=0.0, **changed):
    """The epsilon above which waves fade at the rate `margin`."""

    def excess(epsilon):
        return leading(**MEASLES | changed | {"epsilon": epsilon}).real + margin

    return brentq(excess, 0.008, 0.2, xtol=1e-15)


@pytest.mark.parametrize("margin", [0, 1 / 500])
def test_the_command_finds_the_least_costly_change(command, margin):
    def distance(move):
        epsilon = critical(margin, zeta=MEASLES["zeta"] * np.exp(move))
        return np.hypot(0.5 * move, 2 * np.log(epsilon / MEASLES["epsilon"]))

    words = [x for k, (low, high) in RANGES.items() for x in ("--along", f"{k}={low}:{high}")]
    words += ["--cost", "epsilon=2", "--cost", "zeta=1/2", "--margin", margin, "--json"]
    found = command("nearest-hopf", STUDY, *words).json
    best, target = minimize_scalar(distance, bounds=(-2, 0)), found["target"]
    assert not found["warnings"] and found["distance"] == pytest.approx(best.fun, rel=1e-7)
    assert target["epsilon"] == pytest.approx(critical(margin, zeta=target["zeta"]), rel=1e-7)
    assert (target == found["point"]["parameters"]) == (margin == 0)
    assert "(2 * log(epsilon / 0.0333333))^2" in found["metric"]
    assert Path(found["files"][0]).exists()


def test_a_margin_that_is_met_already_or_out_of_reach_says_so():
    met = je.nearest_hopf(MODEL, MEASLES | {"epsilon": 0.05}, margin=1e-3, **RANGES)
    assert [each.code for each in met.warnings] == ["margin-met"]
    assert leading(**MEASLES | met.target).real == pytest.approx(-1e-3)
    far = je.nearest_hopf(MODEL, MEASLES, margin=1, **RANGES)
    assert far.target is None and far.distance == np.inf and "none found" in str(far)
    assert [each.code for each in far.warnings] == ["margin-not-reached"]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"costs": {"epsilom": 2}}, "no range.*Did you mean 'epsilon'"),
        ({"costs": {"zeta": 0}}, "cost of zeta = 0"),
        ({"costs": 4}, "must map names"),
        ({"margin": -1}, "margin = -1"),
    ],
)
def test_bad_costs_and_margins(options, words):
    with pytest.raises(je.InputError, match=words):
        je.nearest_hopf(MODEL, MEASLES, **options, **RANGES)


def test_the_command_ranks_every_elasticity(command):
    def logs(**changed):
        epsilon = critical(**changed)
        return np.log([epsilon, 1 / leading(**MEASLES | changed | {"epsilon": epsilon}).imag])

    words = ("hopf", STUDY, "--along", "epsilon=0.01:1", "--elasticities", "--json")
    found = command(*words).json
    rows = found["elasticities"]
    assert [row["parameter"] for row in rows] == ["gamma", "mu", "k", "zeta", "beta"]
    for row in rows:
        up, down = (logs(**{row["parameter"]: row["value"] * np.exp(h)}) for h in (1e-5, -1e-5))
        assert [row["elasticity"], row["period_elasticity"]] == pytest.approx((up - down) / 2e-5)
    assert len(found["files"]) == 2 and command(*words, "--along", "zeta=1:9").code == 2
