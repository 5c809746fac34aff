"""Record what a released commit gives for the programs in usage/.

    python tests/release/record.py COMMIT [PROGRAM ...]

First add the commit to `usage.RELEASES`. What is recorded already is never recorded again.
"""

import contextlib
import gc
import json
import os
import shutil
import subprocess
import sys
import tempfile
import traceback
from pathlib import Path

HERE = Path(__file__).resolve().parent


def recorded(release, name):
    return HERE / "recorded" / release / f"{name}.json"


def run_under(commit, script, *arguments):
    """Run a script with the commit's jaxepi in place of the present one."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit], cwd=HERE.parents[1])
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        settings = os.environ | {"PYTHONPATH": folder, "RELEASED": folder, "MPLBACKEND": "Agg"}
        return subprocess.run([sys.executable, script, *arguments], env=settings).returncode


def is_under_release():
    import jaxepi

    if folder := os.environ.get("RELEASED"):
        assert Path(jaxepi.__file__).is_relative_to(folder), "the present jaxepi was imported"
    return bool(folder)


def outline_of(name):
    from outline import outline
    from usage import FIXTURES, PROGRAMS, run_command

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(FIXTURES, folder, dirs_exist_ok=True)
        found = outline(PROGRAMS[name].function(run_command))
    lines = (f"{json.dumps(key)}: {json.dumps(leaf)}" for key, leaf in found.items())
    return "{\n" + ",\n".join(lines) + "\n}\n"


def record(release, names):
    from usage import PROGRAMS

    for name in names or PROGRAMS:
        if release in PROGRAMS[name].releases and not (path := recorded(release, name)).exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(outline_of(name))


def run_now(folder, *names):
    """As the command would, with its cache. A program that fails leaves its traceback."""
    from jaxepi.cli.process import use_compilation_cache

    gc.set_threshold(200_000)
    use_compilation_cache()
    for name in names:
        try:
            Path(folder, f"{name}.json").write_text(outline_of(name))
        except Exception:
            Path(folder, f"{name}.txt").write_text(traceback.format_exc())


if __name__ == "__main__":
    if not is_under_release():
        sys.exit(run_under(sys.argv[1], __file__, *sys.argv[1:]))
    record(sys.argv[1], sys.argv[2:])
