"""Programs written against a release keep working: interface.json may be added to, never cut.

Run this file to add what is new to it.
"""

import importlib
import inspect
import json
from pathlib import Path

import typer.main

import jaxepi as je
from jaxepi.cli.main import app
from jaxepi.models.family import Parts

PINS = Path(__file__).with_name("interface.json")
RESULTS = {
    "Trajectory": "solve.simulate",
    "Equilibrium": "dynamics.equilibria.all_equilibria",
    "Bifurcation": "dynamics.hopf.points",
    "Branch": "dynamics.hopf.points",
    "Boundary": "dynamics.hopf.boundary",
    "Curve": "dynamics.hopf.curves",
    "TrackedHopf": "dynamics.hopf.gradients",
    "NearestHopf": "dynamics.hopf.nearest",
    "Cycle": "dynamics.cycles.orbits",
    "Diagram": "dynamics.cycles.bifurcation_diagram",
    "LyapunovSpectrum": "dynamics.long_runs.lyapunov",
    "GlobalStability": "dynamics.long_runs.global_stability",
    "Series": "series.series",
    "Fit": "inference.results.fit",
    "Profile": "inference.questions.profile",
    "Oscillation": "inference.questions.oscillation",
    "Summarised": "tables",
    "Study": "study.study",
}
INTERNAL = {"count", "index", "data", "tables", "origin", "label"}


def arguments(function):
    """One line for each argument, with its position if it can be passed by one."""
    if isinstance(function, type) and issubclass(function, Exception):
        return []
    found = []
    for position, each in enumerate(inspect.signature(function).parameters.values()):
        written = str(each.replace(annotation=each.empty))
        forms = {
            each.POSITIONAL_ONLY: f"{position}",
            each.POSITIONAL_OR_KEYWORD: f"{position}: {written}",
            each.VAR_KEYWORD: "**",
        }
        found.append(forms.get(each.kind, written))
    return found


def interface():
    found = {name: arguments(getattr(je, name)) for name in je.__all__ if name != "plot"}
    found |= {f"plot.{name}": arguments(getattr(je.plot, name)) for name in je.plot.__all__}
    found["parts of a model"] = list(Parts.__annotations__)
    for name, module in RESULTS.items():
        kind = getattr(importlib.import_module(f"jaxepi.{module}"), name)
        members = {*dir(kind), *kind.__annotations__} - INTERNAL
        found[f"result {name}"] = sorted(member for member in members if member[0] != "_")
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
        found[f"jaxepi {name}"] = [flag for flag in flags if flag.startswith("--")]
    return found


def entries(listing):
    return {(name, item) for name, items in listing.items() for item in ("", *items)}


def test_what_was_released_is_still_there():
    assert entries(json.loads(PINS.read_text())) - entries(interface()) == set()


def test_nothing_public_is_unpinned():
    assert entries(interface()) - entries(json.loads(PINS.read_text())) == set()


def test_the_manual_names_every_function_and_command():
    docs = PINS.parents[2] / "docs"
    api, commands = (docs.joinpath(page).read_text() for page in ("api.md", "commands.md"))
    assert [name for name in (*je.__all__, *je.plot.__all__) if f"{name}`" not in api] == []
    assert [n for n in typer.main.get_command(app).commands if f"| `{n}" not in commands] == []


if __name__ == "__main__":
    pins = json.loads(PINS.read_text())
    for name, items in interface().items():
        pins[name] = list(dict.fromkeys([*pins.get(name, []), *items]))
    lines = (f"  {json.dumps(name)}: {json.dumps(items)}" for name, items in pins.items())
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
