"""`jaxepi simulate`."""

from typing import Annotated

import numpy as np
import typer

from jaxepi.cli.common import OUT, Json, Out, Set, StudyFile, emit, open_study, out_file, write_csv
from jaxepi.errors import InputError

_MAX_ROWS = 5_000_000


def simulate(
    study_file: StudyFile,
    days: Annotated[float, typer.Option(help="How long to run.")] = 365,
    step: Annotated[float, typer.Option(help="Days between reported times.")] = 1,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Simulate the model, to a table and a plot."""
    from jaxepi.plot.style import canvas, save
    from jaxepi.plot.trajectories import trajectory
    from jaxepi.solve.simulate import simulate

    if not (0 < days < np.inf and 0 < step < np.inf):
        raise InputError("--days and --step must be positive numbers of days.")
    if days / step > _MAX_ROWS:
        raise InputError(f"That is over {_MAX_ROWS:,} rows. Raise --step or lower --days.")
    study = open_study(study_file, settings)
    params, warnings = study.point()
    ts = np.append(np.arange(0, days - 1e-9 * step, step), days)
    solution = simulate(study.model, params, ts)
    table = solution.to_pandas()
    top, bottom = canvas(2, size=(6.4, 5.6))
    trajectory(solution, [*study.model.infected, "M"], ax=top)
    trajectory(solution, ["S", "R"], ax=bottom)
    files = [
        write_csv(table.reset_index(), out_file(out, study.name, "simulate", suffix=".csv")),
        save(top, out_file(out, study.name, "simulate", suffix=".png")),
    ]
    states = dict.fromkeys([*study.model.states, "R", "M"])
    result = {
        "t": ts,
        "states": {name: solution[name] for name in states},
        "incidence": solution["incidence"],
    }
    shown = table[[*states, "incidence"]].to_string(max_rows=12, float_format="{:.5g}".format)
    emit(result, as_json, show=[shown], warnings=warnings, files=files)
