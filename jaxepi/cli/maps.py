"""`jaxepi map`."""

import warnings
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.common import (
    OUT,
    Device,
    Json,
    Out,
    Scheduler,
    Set,
    StudyFile,
    emit,
    grids,
    open_study,
    out_file,
)
from jaxepi.errors import InputError, Notice

if TYPE_CHECKING:
    import xarray as xr

_MOST_IN_MEMORY = 4_000_000
_DOUBTS = {
    "failed": ("failed-points", "there is no result"),
    "unsettled": ("not-converged", "the waves did not repeat, so there is no period"),
    "ongoing": ("outbreak-ongoing", "the outbreak is not over within --days"),
}
_FLAGS = ("endemic", "stable", "unstable", *_DOUBTS)
_MEASURE_HELP = (
    "stability (the default), growth-rate, damping, spectral-type, equilibria, cycle, outbreak, "
    "lyapunov, extinction, persistence or critical-population. Repeat it for several."
)


def _draw(result: "xr.Dataset", out: Path, study: str) -> list[Path]:
    from jaxepi.plot import maps
    from jaxepi.plot.style import canvas, save, text

    moving = [name for name in result["failed"].dims if result.sizes[name] > 1]
    if not moving:
        return []
    plane = result.isel({name: result.sizes[name] // 2 for name in moving[2:]})
    title = text(", ".join(f"{name} = {float(plane[name]):.4g}" for name in moving[2:]))
    shown = [str(name) for name in result.data_vars if name not in _FLAGS]
    files = []
    for name in (["stability"] if "stable" in result else []) + shown:
        (ax,) = canvas()
        if name == "stability":
            maps.stability_map(plane, ax=ax)
        else:
            maps.sweep(plane, name, ax=ax)
        ax.set_title(title, loc="right", fontsize="small")
        files.append(save(ax, out_file(out, study, "map", name, suffix=".png")))
    return files


def map(
    study_file: StudyFile,
    over: Annotated[
        list[str],
        typer.Option(metavar="NAME=LO:HI:N[:log]", help="An axis, ends included. Repeat it."),
    ],
    measure: Annotated[list[str] | None, typer.Option(help=_MEASURE_HELP)] = None,
    days: Annotated[
        float, typer.Option(help="How long an outbreak or a random run is followed.")
    ] = 1000,
    store: Annotated[
        Path | None,
        typer.Option(metavar="FOLDER", help="Stream to this Zarr store; run again to resume."),
    ] = None,
    settings: Set = None,
    device: Device = None,
    scheduler: Scheduler = None,
    out: Out = OUT,
    as_json: Json = False,
    runs: Annotated[int, typer.Option(help="Random runs at each point, if any are made.")] = 100,
    seed: Annotated[int, typer.Option(help="The same seed gives the same runs.")] = 0,
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A state or flow for `outbreak` to measure. Repeat it."),
    ] = None,
) -> None:
    """Map stability, or other measures, over a grid of parameters."""
    import math

    from jaxepi.dynamics.equilibria.system import infected_people
    from jaxepi.dynamics.long_runs.extinction import RANDOM
    from jaxepi.files import atomic_path, user_path
    from jaxepi.sweep.cluster import connect
    from jaxepi.sweep.engine import FailedPoints
    from jaxepi.sweep.maps import chosen_measures, sweep_model
    from jaxepi.sweep.store import count

    study = open_study(study_file, settings)
    axes = grids(over, "--over", study.spell)
    asked = measure or ["outbreak" if of else "stability"]
    measures = chosen_measures([x for item in asked for x in item.split(",")])
    of = [study.spell(name) if study.tables.has_flows else name for name in of or ()]
    random = not {*RANDOM}.isdisjoint(measures)
    params, notices = study.point(axes, drifting=random)
    points = math.prod(len(values) for values in axes.values())
    if points > 10**12:
        raise InputError(f"The grid has {points:.3g} points. Lower N in --over.")
    saved = out_file(out, study.name, "map", suffix=".nc")
    if store is None and points > _MOST_IN_MEMORY:
        store = saved.with_suffix(".zarr")
    with connect(scheduler) if scheduler else nullcontext() as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", FailedPoints)
        options: dict[str, Any] = {"store": store, "client": client, "device": device}
        if random:
            options |= {"runs": runs, "seed": seed}
            if study.model.units == "fractions" and "population" not in axes:
                options["population"] = study.population
        result = sweep_model(study.model, params, measures, days=days, of=of, axes=axes, **options)
    if store is None:
        with atomic_path(saved) as scratch:
            result.to_netcdf(scratch, engine="h5netcdf")
    counts = {"points": points} | {name: count(result[name]) for name in _FLAGS if name in result}
    notices += tuple(
        Notice(code, f"At {counts[flag]:,} points {words}. They are marked in `{flag}`.")
        for flag, (code, words) in _DOUBTS.items()
        if counts.get(flag)
    )
    for name in of:
        if level := count(result[f"{name}_peak_day"].isnull()) - counts["failed"]:
            message = (
                f"At {level:,} points {name} has not fallen from its highest value within --days, "
                "so it has no day of the peak."
            )
            notices += (Notice("no-peak", message),)
    files = [user_path(store) if store else saved, *_draw(result, out, study.name)]
    words = ", ".join(f"{number:,} {name}" for name, number in counts.items())
    found: dict[str, object] = {"unstable": None, **counts}
    show = [words]
    if "outbreak" in measures:
        found["peak_of"] = infected = infected_people(study.model)
        show.append(f"`peak` is that of {' + '.join(infected)}. --of measures any state or flow.")
    emit(found, as_json, show=show, warnings=notices, files=files)
