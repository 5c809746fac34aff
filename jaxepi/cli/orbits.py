"""`jaxepi cycle` and `jaxepi branch`."""

from typing import Annotated

import typer

from jaxepi.cli.common import (
    OUT,
    Json,
    Out,
    Set,
    StudyFile,
    emit,
    open_study,
    out_file,
    ranges,
    write_csv,
)
from jaxepi.cli.stability import Along, public
from jaxepi.errors import InputError

Population = Annotated[
    float | None,
    typer.Option(help="Warn of troughs under one person. By default, the study's population."),
]
_CYCLE_KEYS = ("period", "stable", "max", "min", "multipliers", "error")


def cycle(
    study_file: StudyFile,
    population: Population = None,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """The periodic orbits, stable or not, with period, extremes and Floquet multipliers."""
    import jaxepi as je
    from jaxepi.dynamics.equilibria.system import phase_plane
    from jaxepi.plot.style import canvas, save

    study = open_study(study_file, settings)
    params, warnings = study.point()
    people = study.population if population is None else population
    found = je.cycles(study.model, params, population=people)
    records = [{key: getattr(orbit, key) for key in _CYCLE_KEYS} for orbit in found]
    show, files = [found.describe()], []
    if found:
        numbers = (f"{m if m.imag else m.real:.6g}" for m in found[0].multipliers)
        show.append(f"Multipliers: {', '.join(numbers)}")
        left, right = canvas(1, 2, size=(10, 4))
        je.plot.cycles(found, ax=left)
        je.plot.cycles(found, against=phase_plane(study.model)[0], ax=right)
        files = [
            write_csv(
                found[0].to_pandas().reset_index(),
                out_file(out, study.name, "cycle", suffix=".csv"),
            ),
            save(left, out_file(out, study.name, "cycle", suffix=".png")),
        ]
    result = records[0] if records else dict.fromkeys(_CYCLE_KEYS)
    emit(
        result | {"cycles": records},
        as_json,
        show=show,
        warnings=[*warnings, *found.warnings],
        files=files,
    )


def branch(
    study_file: StudyFile,
    along: Along = None,
    cycles: Annotated[bool, typer.Option(help="Follow the cycles from each Hopf point.")] = True,
    population: Population = None,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """The bifurcation diagram along one parameter: equilibria, cycles and special points."""
    import jaxepi as je
    from jaxepi.plot.style import canvas, save

    study = open_study(study_file, settings)
    if len(spans := ranges(along, "--along", study.spell)) != 1:
        raise InputError("Give --along once, as in --along beta=0.1:1. For two, use jaxepi hopf.")
    params, warnings = study.point(spans)
    people = study.population if population is None else population
    diagram = je.branches(study.model, params, cycles=cycles, population=people, **spans)
    panels = canvas(2, size=(6.4, 7)) if diagram.cycles else canvas()
    for ax, name in zip(panels, (None, "period"), strict=False):
        je.plot.branches(diagram, name, ax=ax)
    files = [
        write_csv(diagram.to_pandas(), out_file(out, study.name, "branch", *spans, suffix=".csv")),
        save(panels[0], out_file(out, study.name, "branch", *spans, suffix=".png")),
    ]
    parts = {"points": diagram.special, "equilibria": diagram.equilibria, "cycles": diagram.cycles}
    result = {key: [public(item) for item in items] for key, items in parts.items()}
    emit(
        result,
        as_json,
        show=[diagram.describe()],
        warnings=[*warnings, *diagram.warnings],
        files=files,
    )
