"""`jaxepi lyapunov`."""

from collections.abc import Callable
from functools import partial
from typing import Annotated

import typer

from jaxepi.cli.common import OUT, Json, Out, Set, StudyFile, emit, grids, open_study, out_file
from jaxepi.errors import InputError, Notice


def lyapunov(
    study_file: StudyFile,
    days: Annotated[
        float | None, typer.Option(help="How long to average. By default, 320,000 steps.")
    ] = None,
    over: Annotated[
        str | None,
        typer.Option(metavar="NAME=LO:HI:N[:log]", help="Also draw an orbit diagram over this."),
    ] = None,
    starts: Annotated[
        int | None, typer.Option(help="Also weigh global stability, from this many starts.")
    ] = None,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Find the Lyapunov exponents, and under a season draw a stroboscopic section."""
    import warnings

    from jaxepi.dynamics.equilibria.system import phase_plane, prepare
    from jaxepi.dynamics.long_runs.forcing import stroboscopic_section
    from jaxepi.dynamics.long_runs.global_stability import global_stability
    from jaxepi.dynamics.long_runs.lyapunov import lyapunov_spectrum
    from jaxepi.plot import long_runs
    from jaxepi.plot.style import canvas, save
    from jaxepi.plot.sweeps import maps
    from jaxepi.sweep.engine import FailedPoints
    from jaxepi.sweep.maps import orbit_diagram

    study = open_study(study_file, settings)
    axes = grids([over] if over else [], "--over", study.spell)
    model, (params, notices) = study.model, study.point()
    if starts is not None and not 1 <= starts <= 100_000:
        raise InputError("--starts must be from 1 to 100,000.")
    out_file(out, suffix="")  # A folder that cannot be made should stop the work, not follow it.
    evidence = global_stability(model, params, starts=starts) if starts else None
    found = lyapunov_spectrum(model, params, days=days)
    names = ("exponents", "errors", "chaotic")
    result = {name: getattr(found, name) for name in names} | {"days": found.days[-1]}
    show, notices = [found.describe()], (*notices, *found.warnings)
    pictures: dict[str, tuple[Callable, object]] = {"lyapunov": (long_runs.lyapunov, found)}
    x, y = phase_plane(model)
    if not prepare(model, params)[0].autonomous:
        pictures["section"] = (
            partial(long_runs.section, x=x, y=y),
            stroboscopic_section(model, params),
        )
    if axes:
        with warnings.catch_warnings(action="ignore", category=FailedPoints):
            diagram = orbit_diagram(model, params, axes=axes)
        pictures["orbit-diagram"] = partial(maps.orbit_diagram, name=y), diagram
        if failed := diagram.attrs["failed_points"]:
            message = f"{failed:,} runs of the orbit diagram failed. Black lines mark them."
            notices += (Notice("failed-points", message),)
    if evidence:
        pictures["global-stability"] = long_runs.global_stability, evidence
        orbits = evidence.to_pandas().to_dict("records")
        result["global_stability"] = {"supported": evidence.supported, "starts": orbits}
        show, notices = [*show, evidence.describe()], (*notices, *evidence.warnings)
    files = [
        save(draw(drawn, ax=canvas()[0]), out_file(out, study.name, name, suffix=".png"))
        for name, (draw, drawn) in pictures.items()
    ]
    emit(result, as_json, show=show, warnings=notices, files=files)
