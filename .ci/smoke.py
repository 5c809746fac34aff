"""Use an installed jaxepi from an empty folder, once through each library that it depends on."""

import contextlib
import json
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import jaxepi as je

PACKAGE = Path(je.__file__).parent


def command(*words: str, code: int = 0) -> dict:
    program = shutil.which("jaxepi", path=Path(sys.executable).parent) or "jaxepi"
    ran = subprocess.run([program, *words, "--json"], capture_output=True, text=True)
    assert ran.returncode == code, ran.stderr
    print("passed: jaxepi", *words)
    return json.loads(ran.stdout)


def sweep_on_a_cluster() -> None:
    from distributed import Client

    with Client(processes=False, n_workers=1, dashboard_address=None) as client:
        swept = je.sweep_parameters(lambda p: 2 * p["x"], {}, x=[1, 2], store="s", client=client)
    assert swept["value"].values.tolist() == [2, 4]


if __name__ == "__main__":
    assert "site-packages" in PACKAGE.parts, "Install the wheel, not the checkout."
    for name in ("py.typed", "__init__.pyi", "plot/__init__.pyi", "_data/catalogue.toml"):
        assert (PACKAGE / name).is_file(), f"The wheel lacks {name}."
    for module in (je, je.plot):
        for name in module.__all__:
            getattr(module, name)
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        assert "--help" in command("read", "--no-such-flag", code=2)["error"]
        assert command("demo")["hopf_points"]
        table = str(PACKAGE / "_data" / "simulated-outbreak.csv")
        window = ("--value", "cases", "--to", "2020-04-20")
        study = command("init", table, *window, "--population", "1e7")["study"]
        files = command("fit", study, "--draws", "100", "--chains", "2")["files"]
        command("report", next(file for file in files if file.endswith(".nc")))
        small = ("--device", "cpu", "--only", "outbreak", "--scale", "0.002")
        assert command("check-gpu", *small)["agrees"]
        sweep_on_a_cluster()
    print("The smoke test passed.")
