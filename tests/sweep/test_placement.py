"""Which work goes to an accelerator, on a machine that has one. Stand-ins play its part."""

import os
import subprocess
import sys

import jax
import pytest

import jaxepi as je
from jaxepi.cli.process import choose_platforms

# A backend that JAX prefers to the CPU, as it does CUDA's, and a command that is quick.
WITH_A_CARD = """
import sys, jax, numpy
from jax.extend.backend import register_backend_factory
register_backend_factory("card", lambda: sys.exit("The card was started."), priority=500)
from jaxepi.cli import main
from jaxepi.support.program import Program
main.run = lambda _: int(Program(jax.lax.neg)(numpy.zeros(())))
main.main()
"""


def test_a_serial_command_starts_no_card_and_keeps_its_programs(tmp_path):
    def run(*words):
        settings = {k: v for k, v in os.environ.items() if k != "JAX_PLATFORMS"}
        settings["JAXEPI_CACHE"] = str(tmp_path)
        words = [sys.executable, "-c", WITH_A_CARD, *words]
        return subprocess.run(words, env=settings, cwd=tmp_path, capture_output=True, text=True)

    serial = run("fit")
    assert serial.returncode == 0, serial.stderr
    assert any((tmp_path / "programs").iterdir())
    assert "The card was started." in run("map").stderr


@pytest.mark.parametrize(
    ("line", "setting", "cpu_only"),
    [
        ("fit map", None, True),
        ("fit a.toml --device=CPU:0", None, True),
        ("map a.toml --device cpu", None, True),
        ("", None, True),
        ("fit a.toml --device gpu", None, False),
        ("check-gpu", None, False),
        ("simulate a.toml --runs 9", "cuda,cpu", False),
    ],
)
def test_the_platforms_of_a_command(monkeypatch, line, setting, cpu_only):
    changed = {}
    monkeypatch.setattr(type(jax.config), "values", {"jax_platforms": setting})
    monkeypatch.setattr(jax.config, "update", changed.__setitem__)
    choose_platforms(line.split())
    assert changed == ({"jax_platforms": "cpu"} if cpu_only else {})


def test_a_fit_in_python_takes_the_cpu_unless_a_device_is_chosen(monkeypatch):
    def chosen():
        with pytest.raises(LookupError) as stopped:
            je.fit(je.SIR(), None, {})
        return stopped.value.args[0]

    def stop(*_):
        raise LookupError(jax.config.jax_default_device)

    monkeypatch.setattr(sys.modules[je.fit.__module__], "pose", stop)
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert chosen() == jax.devices("cpu")[0]
    with jax.default_device("gpu"):
        assert chosen() == "gpu"
    assert jax.config.jax_default_device is None
