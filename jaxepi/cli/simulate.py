"""`jaxepi simulate`."""

from typing import Annotated, Any

import numpy as np
import typer

from jaxepi.cli.common import OUT, Json, Out, Set, StudyFile, emit, open_study, out_file
from jaxepi.cli.runs import random_runs
from jaxepi.errors import InputError
from jaxepi.support.tables import format_through_time, write_through_time

_MAX_ROWS = 5_000_000


def simulate(
    study_file: StudyFile,
    days: Annotated[float, typer.Option(help="How long to run.")] = 365,
    step: Annotated[float, typer.Option(help="Days between reported times.")] = 1,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
    runs: Annotated[
        int | None, typer.Option(help="Make this many random runs, in whole people.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same runs.")] = None,
) -> None:
    """Simulate the model, or with --runs its stochastic outbreaks (exact, or by tau-leaping)."""
    from jaxepi.plot.groups import by_group
    from jaxepi.plot.style import canvas, save
    from jaxepi.plot.trajectories import trajectory
    from jaxepi.solve.simulate import simulate

    if not (0 < days < np.inf and 0 < step < np.inf):
        raise InputError("--days and --step must be positive numbers of days.")
    if days / step > _MAX_ROWS:
        raise InputError(f"That is over {_MAX_ROWS:,} rows. Raise --step or lower --days.")
    if seed is not None and runs is None:
        raise InputError("--seed belongs to random runs. Add --runs 1000, or drop it.")
    study = open_study(study_file, settings)
    ts = np.append(np.arange(0, days - 1e-9 * step, step), days)
    if runs is not None:
        return random_runs(study, ts, runs, seed or 0, out, as_json)
    params, warnings = study.point()
    solution = simulate(study.model, params, ts)
    table = {name: np.asarray(column) for name, column in solution.values.items()}
    model, groups = study.model.one_group, study.model.groups
    warnings += tuple(model.news.held_notices(days, "the run") if model.news else ())
    declared = model.declaration
    shown = ["R", "M"] if not declared or declared.built_in else ["M"]
    states = [name for name in dict.fromkeys([*model.states, *shown]) if name in solution.values]
    flows = [name for name in model.flow_names if name in solution.values and name != "incidence"]
    sums = [name for name in ["incidence", *flows] if name in solution.values]
    hidden = declared.memory if declared else ()
    indices = [name for name in ("M", *(declared.indices if declared else ())) if name in states]
    behaviour: list[str] = [name for name in ("coverage", "fatigue") if name in solution.values]
    behaviour += ["activity"] * bool(behaviour and "activity" in solution.values)
    states = list(dict.fromkeys([*states, *behaviour]))
    panels = [
        [*model.infected, *indices],
        [name for name in states if name not in (*model.infected, *hidden, "M", *behaviour)],
        flows,
        behaviour,
    ]
    panels = [names for names in panels if names]
    rows = len(panels) + bool(groups)
    axes = canvas(rows, size=(6.4, 2.8 * rows))
    for names, ax in zip(panels, axes, strict=False):
        trajectory(solution, names, ax=ax)
    if groups:
        by_group(solution, study.model, "incidence", ax=axes[-1])
    files = [
        write_through_time(ts, table, out_file(out, study.name, "simulate", suffix=".csv")),
        save(axes[0], out_file(out, study.name, "simulate", suffix=".png")),
    ]
    result: dict[str, Any] = {
        "t": ts,
        "states": {name: solution[name] for name in states},
        "incidence": solution.values.get("incidence"),
        "flows": {name: solution[name] for name in flows},
    }
    if groups:
        for key, names in (("states", states), ("flows", sums)):
            result[key] |= {x: solution[x] for x in groups.members(names) if x in solution.values}
        result["groups"] = {"names": groups.names, "sizes": groups.sizes}
    text = format_through_time(ts, {name: table[name] for name in [*states, *sums]})
    return emit(result, as_json, show=[text], warnings=warnings, files=files)
