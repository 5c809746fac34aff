"""`jaxepi map`."""

import warnings
from collections.abc import Collection, Iterator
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
    ranges,
    write_csv,
)
from jaxepi.errors import ConvergenceError, InputError, Notice

if TYPE_CHECKING:
    import xarray as xr
    from pandas import DataFrame

    from jaxepi.study.study import Study
    from jaxepi.sweep.sampling.indices import SobolIndices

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


def _draw(
    result: "xr.Dataset", study: "Study", out: Path, hopf: bool | None
) -> tuple[list[Path], list[Notice]]:
    from jaxepi.plot.style import canvas, figure_of, save
    from jaxepi.plot.sweeps import maps, planes
    from jaxepi.plot.sweeps.panels import setting

    _, dims, _ = planes.moving(result)
    if not dims:
        return [], []
    held = [] if planes.is_scattered(result) else dims[3:]
    result = result.isel({name: result.sizes[name] // 2 for name in held})
    curves, notices = None, []
    if hopf or (hopf is None and len(dims) > 2 and "stable" in result and "sample" not in dims):
        try:
            curves = planes.hopf_curves(result, study.model)
            notices += [notice for boundary in curves for notice in boundary.warnings]
        except (InputError, ConvergenceError) as error:
            notices.append(Notice("no-hopf-curve", f"The pictures have no Hopf curves. {error}"))
    shown = [str(name) for name in result.data_vars if name not in _FLAGS]
    files = []
    for name in (["stability"] if "stable" in result else []) + shown:
        (ax,) = canvas()
        if name == "stability":
            maps.stability_map(result, hopf=curves, ax=ax)
        else:
            maps.sweep(result, name, hopf=curves, ax=ax)
        if held:
            figure_of(ax).suptitle(f"At {', '.join(setting(result[x]) for x in held)}")
        files.append(save(ax, out_file(out, study.name, "map", name, suffix=".png")))
    return files, notices


def _samples(
    study: "Study", spans: list[str], axes: Collection[str], drifting: bool, **design: Any
) -> "DataFrame":
    """Of each parameter that has a range, or else a prior."""
    from jaxepi.models.arrays import array_name
    from jaxepi.study.samples import sample_parameters

    given: dict[str, Any] = {}
    for item in spans:
        span, log = (item[:-4], ("log",)) if item.lower().endswith(":log") else (item, ())
        ((name, ends),) = ranges([span], "--range", study.spell).items()
        if name in (*given, *axes):
            raise InputError(f"--range and --over name {name} twice. Give it once.")
        given[name] = (*ends, *log)
    named = {*given, *axes}
    priors = study.model_priors(drifting=drifting).items()
    given |= {k: prior for k, prior in priors if named.isdisjoint({k, array_name(k)})}
    return sample_parameters(given, model=study.model, **design)


def _indices(result: "xr.Dataset", study: str, out: Path) -> tuple["SobolIndices", list[Path]]:
    from jaxepi.plot.style import canvas, save
    from jaxepi.plot.sweeps import samples
    from jaxepi.sweep.sampling.indices import sobol_indices

    found = sobol_indices(result)
    table = found.to_pandas()
    files = [write_csv(table, out_file(out, study, "map", "indices", suffix=".csv"))]
    for name in table.dropna()["variable"].unique():
        ax = samples.sobol_indices(found, name, ax=canvas()[0])
        files.append(save(ax, out_file(out, study, "map", "indices", name, suffix=".png")))
    return found, files


def _doubts(result: "xr.Dataset", counts: dict[str, int], of: list[str]) -> Iterator[Notice]:
    from jaxepi.sweep.store import count

    for flag, (code, words) in _DOUBTS.items():
        if counts.get(flag):
            yield Notice(code, f"At {counts[flag]:,} points {words}. They are marked in `{flag}`.")
    for name in of:
        if level := count(result[f"{name}_peak_day"].isnull()) - counts["failed"]:
            yield Notice(
                "no-peak",
                f"At {level:,} points {name} has not fallen from its highest value within --days, "
                "so it has no day of the peak.",
            )


def map(
    study_file: StudyFile,
    over: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LO:HI:N[:log]", help="An axis, ends included. Repeat it."),
    ] = None,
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
    seed: Annotated[int, typer.Option(help="The same seed gives the same runs and samples.")] = 0,
    of: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A state or flow for `outbreak` to measure. Repeat it."),
    ] = None,
    samples: Annotated[
        int | None,
        typer.Option(metavar="N", help="Sample each parameter that has a prior or a --range."),
    ] = None,
    spans: Annotated[
        list[str] | None,
        typer.Option("--range", metavar="NAME=LO:HI[:log]", help="A range to sample. Repeat it."),
    ] = None,
    sampler: Annotated[
        str | None, typer.Option(help="sobol (the default), or latin-hypercube.")
    ] = None,
    indices: Annotated[
        bool,
        typer.Option("--indices", help="Give Sobol indices: N·(d + 2) points for d parameters."),
    ] = False,
    hopf: Annotated[
        bool | None,
        typer.Option("--hopf/--no-hopf", help="Draw Hopf curves. By default, with three axes."),
    ] = None,
) -> None:
    """Map stability, or other measures, over a grid or over samples of the parameters."""
    import math

    from jaxepi.dynamics.equilibria.system import infected_people
    from jaxepi.study.values import choice
    from jaxepi.support.files import user_path
    from jaxepi.support.threads import import_meanwhile
    from jaxepi.sweep.cluster import connect
    from jaxepi.sweep.engine import FailedPoints
    from jaxepi.sweep.maps import RANDOM, chosen_measures, sweep_model
    from jaxepi.sweep.store import count

    if samples is None and (spans or sampler or indices):
        raise InputError("--range, --sampler and --indices need samples. Add --samples 1024, say.")
    if samples is None and not over:
        raise InputError("There is nothing to sweep. Give --over NAME=LO:HI:N, or --samples N.")
    if indices and (over or choice(sampler or "sobol") not in ("sobol", "saltelli")):
        raise InputError("--indices needs Sobol samples alone. Drop --over and --sampler.")
    study = open_study(study_file, settings)
    axes = grids(over, "--over", study.spell)
    asked = measure or ["outbreak" if of else "stability"]
    measures = chosen_measures([x for item in asked for x in item.split(",")])
    of = [study.spell(name) if study.tables.has_flows else name for name in of or ()]
    random = not {*RANDOM}.isdisjoint(measures)
    table, points = None, math.prod(len(values) for values in axes.values())
    if samples is not None:
        method = "saltelli" if indices else sampler or "sobol"
        table = _samples(study, spans or [], axes, random, n=samples, method=method, seed=seed)
        points *= len(table)
    sampled = [] if table is None else list(table)
    params, notices = study.point([*axes, *sampled], drifting=random)
    if points > 10**12:
        raise InputError(f"The grid has {points:.3g} points. Lower N in --over.")
    saved = out_file(out, study.name, "map", suffix=".nc")
    if store is None and points > _MOST_IN_MEMORY:
        store = saved.with_suffix(".zarr")
    import_meanwhile("jaxepi.support.netcdf", "jaxepi.plot.sweeps.maps")
    with connect(scheduler) if scheduler else nullcontext() as client, warnings.catch_warnings():
        warnings.simplefilter("ignore", FailedPoints)
        options: dict[str, Any] = {"store": store, "client": client, "device": device}
        if random:
            options |= {"runs": runs, "seed": seed}
            if study.model.units == "fractions" and "population" not in (*axes, *sampled):
                options["population"] = study.population
        options |= {"days": days, "of": of, "axes": axes, "samples": table}
        result = sweep_model(study.model, params, measures, **options)
    if store is None:
        from jaxepi.support.netcdf import write_netcdf

        write_netcdf(saved, {"/": result})
    counts = {"points": points} | {name: count(result[name]) for name in _FLAGS if name in result}
    files = [user_path(store) if store else saved]
    pictures, about_curves = _draw(result, study, out, hopf)
    files += pictures
    notices += (*_doubts(result, counts, of), *about_curves)
    words = ", ".join(f"{number:,} {name}" for name, number in counts.items())
    found: dict[str, object] = {"unstable": None, **counts}
    show = [words]
    if "outbreak" in measures:
        found["peak_of"] = infected = infected_people(study.model)
        show.append(f"`peak` is that of {' + '.join(infected)}. --of measures any state or flow.")
    if sampled:
        found["sampled"] = sampled
        show.append(f"Sampled: {', '.join(sampled)}.")
    if indices:
        try:
            sobol, more = _indices(result, study.name, out)
        except ConvergenceError as error:
            raise ConvergenceError(f"{error} The sweep is saved in {files[0]}.") from None
        found["indices"], files, show = sobol.indices, files + more, [*show, sobol.describe()]
        said = {notice.code for notice in notices}
        notices += tuple(notice for notice in sobol.warnings if notice.code not in said)
    emit(found, as_json, show=show, warnings=notices, files=files)
