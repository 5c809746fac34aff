"""Periodic orbits and their branches, against AUTO-07p and long simulations."""

from pathlib import Path

import numpy as np
import pytest

import jaxepi as je

MODEL, MEASLES = je.preset("dm09")


@pytest.mark.parametrize(
    ("alpha", "epsilon", "period", "peak", "trough"),
    [
        (1, 1 / 30, 189.04144802, 2.45399207, 0.25422198),
        (0.5, 1 / 90, 700.0430170, 12.441211, 1.486937e-6),
        (1, 1 / 90, 744.4654240, 17.637850, 1.146765e-9),
    ],
)
def test_the_cycles_of_measles(alpha, epsilon, period, peak, trough):
    params = MEASLES | {"zeta": alpha * MEASLES["zeta"], "epsilon": epsilon}
    endemic = je.equilibria(MODEL, params)[-1].state["I"]
    (cycle,) = found = je.cycles(MODEL, params, population=6e7)
    assert cycle.stable and cycle.period == pytest.approx(period, rel=1e-7)
    assert cycle.max["I"] / endemic == pytest.approx(peak, rel=1e-7)
    assert cycle.min["I"] / endemic == pytest.approx(trough, rel=5e-7)
    under_one = 6e7 * endemic * trough < 1
    assert [code for code, _ in found.warnings] == ["trough-under-one-person"] * under_one


def test_the_command_gives_the_floquet_multipliers(command):
    Path("measles.toml").write_text('[model]\npreset = "dm09"\n')
    result = command("cycle", "measles.toml", "--json").json
    one, upper, _, least = np.array(result["multipliers"]) @ [1, 1j]
    assert one == pytest.approx(1, abs=1e-7) and least == pytest.approx(4.116e-6, abs=5e-10)
    assert (upper.real, abs(upper.imag)) == pytest.approx((0.867714, 0.0883173), abs=5e-7)
    assert result["period"] == pytest.approx(189.04144802) and result["min"]["I"] > 0


def test_a_stable_equilibrium_coexists_with_a_stable_cycle():
    model, params = je.preset("bg23-set2")
    endemic = je.equilibria(model, params)[-1]
    stable, unstable = je.cycles(model, params)
    assert endemic.stable and stable.stable and not unstable.stable
    # From SciPy's LSODA at a tolerance of 1e-12, with the extremes located as events.
    assert stable.min["I"] / endemic.state["I"] == pytest.approx(0.05833058, rel=1e-7)
    assert stable.max["I"] / endemic.state["I"] == pytest.approx(4.40575053, rel=1e-7)
    unit = params["alpha"] / 10.22
    fold, hopf = je.branches(model, params, alpha=(10.2 * unit, 10.26 * unit)).special
    assert (fold.kind, hopf.kind) == ("fold-of-cycles", "hopf")
    assert fold.parameters["alpha"] < params["alpha"] < hopf.parameters["alpha"]


def test_no_cycle_is_said_plainly():
    found = je.cycles(MODEL, MEASLES | {"epsilon": 0.5})
    assert not found and [code for code, _ in found.warnings] == ["no-cycle"]
