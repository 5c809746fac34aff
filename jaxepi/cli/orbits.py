"""`jaxepi cycle`, `jaxepi branch` and `jaxepi diagram`."""

from pathlib import Path
from typing import Annotated

import typer

from jaxepi.cli.common import (
    OUT,
    Json,
    Out,
    Set,
    StudyFile,
    assignments,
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
Longest = Annotated[int, typer.Option(help="With a season: the most seasons in an isolated cycle.")]
_CYCLE_KEYS = ("period", "stable", "max", "min", "multipliers", "error")


def cycle(
    study_file: StudyFile,
    population: Population = None,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
    longest: Longest = 4,
) -> None:
    """The periodic orbits, stable or not, with period, extremes and Floquet multipliers."""
    import jaxepi as je
    from jaxepi.dynamics.equilibria.system import phase_plane
    from jaxepi.plot.style import canvas, save

    study = open_study(study_file, settings)
    params, warnings = study.point()
    people = study.population if population is None else population
    found = je.cycles(study.model, params, population=people, longest=longest)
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
        result | {"cycles": records, "searched": found.searched},
        as_json,
        show=show,
        warnings=[*warnings, *found.warnings],
        files=files,
    )


def branch(
    study_file: StudyFile,
    along: Along = None,
    cycles: Annotated[bool, typer.Option(help="Follow the cycles too.")] = True,
    population: Population = None,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
    longest: Longest = 4,
) -> None:
    """The bifurcation diagram along one parameter: equilibria, cycles and special points."""
    import jaxepi as je
    from jaxepi.plot.style import canvas, save

    study = open_study(study_file, settings)
    if len(spans := ranges(along, "--along", study.spell)) != 1:
        raise InputError(
            "Give --along once, as in --along beta=0.1:1. For two, use jaxepi diagram."
        )
    params, warnings = study.point(spans)
    people = study.population if population is None else population
    diagram = je.branches(
        study.model, params, cycles=cycles, population=people, longest=longest, **spans
    )
    if diagram.searched:  # With a season the periods are whole numbers, and need no panel.
        panels = canvas(size=(8.4, 4.6))
    else:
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
        result | {"searched": diagram.searched},
        as_json,
        show=[diagram.describe()],
        warnings=[*warnings, *diagram.warnings],
        files=files,
    )


def diagram(
    study_file: StudyFile,
    along: Along = None,
    fit: Annotated[
        Path | None,
        typer.Option(metavar="FILE.nc", help="Lay a saved fit's draws over it, at their medians."),
    ] = None,
    longest: Annotated[int, typer.Option(help="Follow cycles up to so many periods.")] = 4,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """The bifurcation diagram in two parameters: every curve, and what attracts between them."""
    import numpy as np

    import jaxepi as je
    from jaxepi.dynamics.diagram.bifurcation_diagram import require_drawn
    from jaxepi.plot.style import canvas, save

    study, draws = open_study(study_file, settings), None
    if len(spans := ranges(along, "--along", study.spell)) != 2:
        raise InputError(
            "Give --along twice, as in --along beta=0.1:1 --along zeta=0:1e4. For one parameter, "
            "use jaxepi branch."
        )
    medians, held = {}, {}
    if fit:
        saved, fixed = je.load_fit(fit), assignments(settings, "--set", spell=study.spell)
        draws = {name: values for name, values in saved.draws().items() if name not in fixed}
        held = {k: v for k, v in study.parameters.items() if k in spans and isinstance(v, float)}
        require_drawn(spans, draws, held)
        # What the study leaves to be estimated is taken from the fit.
        free = (name for name, value in study.parameters.items() if not isinstance(value, float))
        fitted = [name for name in free if np.ndim(draws.get(name, 0)) and name not in spans]
        medians = {name: np.median(draws[name], axis=0) for name in fitted}
    params, warnings = study.point([*spans, *medians])
    out_file(out, suffix="")  # A folder that cannot be made should stop the work, not follow it.
    found = je.bifurcation_diagram(study.model, params | medians | held, longest=longest, **spans)
    show, regions = [found.describe()], [public(region) for region in found.regions]
    for region in regions:
        for key in ("attractors", "simulated"):
            region[key] = [each._asdict() for each in region[key]]  # type: ignore[attr-defined]
    if draws:
        places = found.region_of(draws)
        for number, region in enumerate(regions):
            region["draws"] = float((places == number).mean())
        parts = [f"{r['draws']:.1%} in region {n}" for n, r in enumerate(regions, 1) if r["draws"]]
        parts += [f"{(places < 0).mean():.1%} in none"] * bool((places < 0).any())
        show.append(f"Of {len(places):,} draws: {', '.join(parts)}.")
    ax = je.plot.bifurcation_diagram(found, draws=draws, ax=canvas(size=(8.4, 4.8))[0])
    table = write_csv(
        found.to_pandas(), out_file(out, study.name, "diagram", *spans, suffix=".csv")
    )
    result = {
        "curves": [public(curve) for curve in found.curves],
        "special": [public(point) for point in found.special],
        "regions": regions,
        "searched": found.searched,
    }
    files = [table, *(save(ax, table.with_suffix(suffix)) for suffix in (".png", ".pdf"))]
    emit(result, as_json, show=show, warnings=[*warnings, *found.warnings], files=files)
