"""The programs in usage/ give what each release gave, and commands do so again from their cache."""

import inspect
import json
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest
import typer.main
from outline import FREE, RANK, SHAPE, differences, outline
from record import recorded
from rules import rule_for
from usage import PROGRAMS, commands

from jaxepi.cli.main import app

pytestmark = pytest.mark.xdist_group("usage")
NAMES = [name for name in PROGRAMS if os.environ.get("JAXEPI_SLOW") or not PROGRAMS[name].slow]
COMMANDS = [name for name in NAMES if PROGRAMS[name].function.__module__ == commands.__name__]


@pytest.fixture(scope="module")
def cache(tmp_path_factory):
    return tmp_path_factory.mktemp("cache")


def in_a_fresh_process(names, folder, cache):
    script = "import sys, record; record.run_now(*sys.argv[1:])"
    settings = os.environ | {"JAXEPI_CACHE": str(cache)}
    words = [sys.executable, "-c", script, folder, *names]
    subprocess.run(words, cwd=Path(__file__).parent, env=settings, check=True)

    def result(name):
        if (failure := folder / f"{name}.txt").exists():
            pytest.fail(failure.read_text(), pytrace=False)
        return json.loads((folder / f"{name}.json").read_text())

    return result


@pytest.fixture(scope="module")
def first(tmp_path_factory, cache):
    return in_a_fresh_process(NAMES, tmp_path_factory.mktemp("first"), cache)


def kept(cache):
    return {path.name: path.read_bytes()[:32] for path in (cache / "programs").iterdir()}


@pytest.fixture(scope="module")
def second(first, tmp_path_factory, cache):
    before = kept(cache)
    result = in_a_fresh_process(COMMANDS, tmp_path_factory.mktemp("second"), cache)
    assert before and kept(cache) == before, "a program was compiled again"
    return result


@pytest.mark.parametrize(
    ("name", "release"), [(name, release) for name in NAMES for release in PROGRAMS[name].releases]
)
def test_a_program_gives_what_it_gave(name, release, first):
    old = json.loads(recorded(release, name).read_text())
    found = differences(old, first(name), lambda path: rule_for(f"{release}:{name}{path}"))
    assert "\n".join(found) == ""


@pytest.mark.parametrize("name", COMMANDS)
@pytest.mark.slow
def test_a_command_gives_the_same_from_its_cache(name, first, second):
    def rule(path):
        return SHAPE if path.endswith(("_seconds", "speed_up")) else 1e-8

    assert "\n".join(differences(first(name), second(name), rule)) == ""


def test_every_command_and_every_record_has_a_program():
    used = re.findall(r'(?:=f?|run\()"([a-z-]+)', inspect.getsource(commands))
    assert set(typer.main.get_command(app).commands) <= set(used)
    records = {recorded(x, name) for name, each in PROGRAMS.items() for x in each.releases}
    assert set(Path(__file__).with_name("recorded").glob("*/*")) == records


@pytest.mark.parametrize(
    ("now", "caught_by"),
    [
        ({"a": [1.0, 2.0], "new": 0}, []),
        ({"a": [1.0, 2.1]}, [1e-4]),
        ({"a": [1.0, 2.0, 3.0]}, [1e-4, SHAPE]),
        ({"a": ["1", "2"]}, [1e-4, SHAPE, RANK]),
        ({"b": [1.0, 2.0]}, [1e-4, SHAPE, RANK]),
    ],
)
def test_an_outline_may_gain_but_not_lose_or_change(now, caught_by):
    for rule in (1e-4, SHAPE, RANK, FREE):
        found = differences(outline({"a": [1.0, 2.0]}), outline(now), lambda _, rule=rule: rule)
        assert any(found) == (rule in caught_by)
