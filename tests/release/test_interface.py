"""Programs written against a release keep working: interface.json may be added to, never cut.

Run this file to add what is new to it.
"""

import functools
import inspect
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import get_args, get_type_hints

import pytest
import typer.main

import jaxepi as je
from jaxepi.cli.main import app
from jaxepi.dynamics.diagram.bifurcation_diagram import Region

PINS = Path(__file__).with_name("interface.json")
INTERNAL = {"count", "index", "data", "tables", "origin", "label", "spell"}
# What a fit was made from, for the questions that are asked of it.
INTERNAL |= {"priors", "mode", "known_model", "problem", "likelihood"}
# Other classes are errors and results, whose constructors are private.
MADE_BY_USERS = {"Model", "Delay", "Flow", "Erlang", "Intervention", "Covariate", "News", "Reports"}
MADE_BY_USERS |= {"Drift", "Groups", "Series", "Observed", "ReportingDelay", "Serosurvey"}


@functools.cache
def results():
    """One of each kind of result, as a program would get it."""
    model, params = je.preset("dm09")
    rates, zetas = (1e-5, 1.0), (1.0, 1e4)
    point = je.hopf_points(model, params, epsilon=rates)[0]
    boundary = je.hopf_curve(model, params, zeta=zetas, epsilon=rates)
    diagram = je.branches(model, params, epsilon=rates, cycles=False)
    started = params | {"I0": 1e-4}
    plain = {"beta": 0.4, "gamma": 0.2, "I0": 0.1}
    series = je.Observed([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29], measures="I")
    free = {"beta": "estimate", "gamma": 0.5, "I0": 1 / 763, "dispersion": 8.0}
    options = {"population": 763, "start": -1, "method": "map", "starts": 2, "progress": False}
    fit = je.fit(je.SIR(response="none"), series, free, **options)
    return {
        "Trajectory": je.simulate(model, started, [0, 1]),
        "Runs": je.simulate_runs(je.SIR(response="none"), plain, [0, 1, 2, 3, 4], population=40),
        "NoiseSpectrum": je.NoiseSpectrum(0, 0, 0, 0, [], [], {}, ()),
        "Equilibrium": je.equilibria(model, params)[0],
        "LeadingOscillation": je.LeadingOscillation(0, 0, {}, 0, 0, 0),
        "Bifurcation": point,
        "Elasticity": je.Elasticity(0, "", 0, 0, 0),
        "Branch": diagram.equilibria[0],
        "Boundary": boundary,
        "Curve": boundary.curves[0],
        "TrackedHopf": je.track_hopf(model, params, point),
        "TrackedCurves": je.TrackedCurves(boundary, (), [], ()),  # Slow to compile.
        "NearestHopf": je.nearest_hopf(model, params, epsilon=rates),
        "Cycle": je.cycles(model, params)[0],
        "Diagram": diagram,
        "TrackedCycle": je.TrackedCycle(0, 0, {}, {}, 0),
        "BifurcationDiagram": je.BifurcationDiagram(model, {}, (), (), (), None, (), None, {}),
        "Region": Region("", (), {}, 0, (), True),
        "LyapunovSpectrum": je.lyapunov_spectrum(model, started, days=1000),
        "GlobalStability": je.global_stability(*je.preset("bdl12"), starts=2),
        "Series": series.series,
        "Fit": fit,
        "PooledFit": je.PooledFit("map", {}, {}, {}, {}, {}, None, None, (), 0.0, {}),
        "Profile": je.profile(fit, "beta"),
        "Oscillation": je.oscillation(fit, {"mu": 1e-4}, over={}),
        "Summarised": je.counterfactual(fit, {"beta": 1.0}),
        "Forecast": je.forecast(fit, 2),
        "AutoForecast": je.AutoForecast(None, None, (), None, {}, None, {}),
        "SobolIndices": je.SobolIndices({}, ()),
        "Study": je.load_study(PINS.with_name("fixtures") / "study-v1.toml"),
    }


def arguments(function):
    """One line for each argument, with its position if it can be passed by one."""
    if isinstance(function, type) and function.__name__ not in MADE_BY_USERS:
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
    found["parts of a model"] = list(get_args(get_type_hints(je.SIR)["parts"])[0].__annotations__)
    for name, result in results().items():
        kind = type(result)
        fields = (x for base in kind.__mro__[:-1] for x in inspect.get_annotations(base))
        members = {*dir(kind), *fields} - INTERNAL
        found[f"result {name}"] = sorted(member for member in members if member[0] != "_")
    for name, command in typer.main.get_command(app).commands.items():
        flags = [flag for each in command.params for flag in (*each.opts, *each.secondary_opts)]
        found[f"jaxepi {name}"] = [flag for flag in flags if flag.startswith("--")]
    return found


def entries(listing):
    return {(name, item) for name, items in listing.items() for item in ("", *items)}


def test_what_was_released_is_still_there():
    now = entries(interface())
    # An argument that was required may gain a default.
    now |= {(name, item.partition("=")[0]) for name, item in now}
    assert entries(json.loads(PINS.read_text())) - now == set()


def test_nothing_public_is_unpinned():
    assert entries(interface()) - entries(json.loads(PINS.read_text())) == set()


def test_the_manual_names_every_function_and_command():
    docs = PINS.parents[2] / "docs"
    api, commands = (docs.joinpath(page).read_text() for page in ("api.md", "commands.md"))
    assert [name for name in (*je.__all__, *je.plot.__all__) if f"{name}`" not in api] == []
    assert [n for n in typer.main.get_command(app).commands if f"| `{n}" not in commands] == []


@pytest.mark.slow
def test_a_type_checker_sees_the_real_signatures(tmp_path):
    names = [name for name in je.__all__ if name != "plot"]
    names += [f"plot.{name}" for name in je.plot.__all__]
    lines = ["import jaxepi as je", *(f"reveal_type(je.{name})" for name in names)]
    lines.append("je.fit(je.SIR(), [1, 2], {}, chains='four')")
    (script := tmp_path / "user.py").write_text("\n".join(lines))
    # In the checkout, mypy's cache from the lint is used again.
    words = [sys.executable, "-m", "mypy", str(script)]
    out = subprocess.run(words, cwd=PINS.parents[2], capture_output=True, text=True).stdout
    revealed = re.findall(r'Revealed type is "(.*)"', out)
    assert len(revealed) == len(names) and all(
        each.startswith(("def", "Overload")) for each in revealed
    )
    assert 'Argument "chains" to "fit" has incompatible type "str"' in out


if __name__ == "__main__":
    pins = json.loads(PINS.read_text())
    for name, items in interface().items():
        pins[name] = list(dict.fromkeys([*pins.get(name, []), *items]))
    lines = (f"  {json.dumps(name)}: {json.dumps(items)}" for name, items in pins.items())
    PINS.write_text("{\n" + ",\n".join(lines) + "\n}\n")
