"""A release of JAX or diffrax that drops a private interface costs speed, and no answer."""

import json
import re
import subprocess
import sys
import types
from pathlib import Path

import diffrax
import jax
import numpy as np
import pytest

from jaxepi.compat import jaxprs, primitives, tableaus, xla

HERE = Path(__file__).parent
PACKAGE = HERE.parents[1] / "jaxepi"


def test_a_gradient_a_sweep_and_a_fit_are_right_without_them():
    script = HERE / "without_private_interfaces.py"
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True)
    assert ran.returncode == 0, ran.stderr
    found = json.loads(ran.stdout)
    assert found["interfaces left"] == 0
    survivors = np.exp(-1 - 25 * (3.01**2 - 3**2))
    expected = [survivors, -0.5 * survivors, -10 * survivors]
    assert [found[x] for x in ("survivors", "by day", "by rate")] == pytest.approx(expected, 1e-5)
    R0 = np.linspace(0.3, 0.6, 32) / 0.2
    assert found["peaks"] == pytest.approx(1 - (1 + np.log(R0 * 0.999)) / R0, rel=1e-4)
    assert found["beta"] == pytest.approx(0.4, rel=1e-4)


def test_with_the_pinned_libraries_no_fallback_is_in_use():
    """This is the only sign of the speed that a new release has cost."""
    assert primitives.CAN_DEFINE and xla.processor() and xla.surely_untraced()
    assert xla.as_one_cpu_call(jitted := jax.jit(abs)) is not jitted
    assert tableaus.dopri8_interpolant() is not None
    methods = (diffrax.Tsit5, diffrax.Kvaerno3, diffrax.Kvaerno4, diffrax.Kvaerno5)
    assert all(map(tableaus.tableau, methods))


@pytest.mark.parametrize("name", ["c", "b_sol", "b_error"])
def test_a_tableau_whose_arrays_mean_something_else_is_not_used(name):
    own = vars(diffrax.Tsit5.tableau)
    changed = types.SimpleNamespace(**own | {name: own[name][::-1]})
    assert tableaus.tableau(type("Same", (), {"tableau": types.SimpleNamespace(**own)}))
    assert tableaus.tableau(type("Changed", (), {"tableau": changed})) is None


def test_a_comparison_that_cannot_be_recognised_is_an_error(monkeypatch):
    monkeypatch.setattr(jax.lax, "lt", lambda x, y: jax.lax.gt(y, x))
    with pytest.raises(RuntimeError, match="traces lt in a form that jaxepi cannot read"):
        jaxprs._names.__wrapped__()


def test_only_compat_reads_private_attributes():
    """Ruff sees to the imports."""
    private = r"with_consts|get_bind_params|method\.tableau|eval_coeffs|EvalTrace|equinox\._"
    files = (path for path in PACKAGE.rglob("*.py") if path.parent.name != "compat")
    assert [path.name for path in files if re.search(private, path.read_text())] == []
