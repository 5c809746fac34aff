"""`jaxepi init`."""

import os
import shlex
import sys
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxepi.cli.common import Json, emit, out_file
from jaxepi.cli.read import TableFile, description, read_table, with_reader_options
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.series.select.checks import check_for_fit
from jaxepi.support.files import atomic_path, user_path


@with_reader_options
def init(
    file: TableFile,
    options: dict[str, Any],
    population: Annotated[
        str | None, typer.Option(metavar="N", help="How many people the counts come from.")
    ] = None,
    prevalence: Annotated[
        bool, typer.Option("--prevalence", help="The values are people ill now, not new cases.")
    ] = False,
    counts: Annotated[
        str | None,
        typer.Option(metavar="WHAT", help="What is counted: cases, admissions or deaths."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder, or the study's own name (.toml).")
    ] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace an existing study.")] = False,
    as_json: Json = False,
) -> None:
    """Write a commented study file that fits a table."""
    from jaxepi.study.template import COUNTED, guess_counted, study_text
    from jaxepi.study.values import number

    people = None if population is None else number(population, "--population")
    if people is not None and people < 1:
        raise InputError("--population must be a positive number of people.")
    series, warnings = check_for_fit(
        read_table(file, options), counts=False, incidence=not prevalence, population=people
    )
    if counts is not None and (counts := counts.strip().lower()) not in COUNTED:
        raise InputError(f"--counts {counts} is unknown. {suggest(counts, COUNTED)}")
    guess = guess_counted(series.name, file.stem)
    if counts is None and not as_json and sys.stdin.isatty() and sys.stdout.isatty():
        while counts not in COUNTED:
            counts = typer.prompt(f"What is counted ({', '.join(COUNTED)})?", guess).strip().lower()
    out = user_path(out)
    target = out if out.suffix.lower() == ".toml" else out_file(out, file.stem, suffix=".toml")
    if target.exists() and (not force or target.samefile(file.expanduser())):
        raise InputError(f"{target} exists. Choose another --out, or replace it with --force.")
    table = file.expanduser().resolve()
    try:
        table = Path(os.path.relpath(table, target.resolve().parent))
    except ValueError:  # on another Windows drive, the full path is the only one
        table = table.absolute()
    with atomic_path(target) as scratch:
        text = study_text(
            series,
            table,
            options,
            population=people,
            prevalence=prevalence,
            counted=counts or guess,
        )
        scratch.write_text(text, encoding="utf-8")
    if people is None:
        message = f"Give the population in {target} before fitting, or use --population."
        warnings += (Notice("no-population", message),)
    counted = counts or f"{guess}, by a guess: change it with --counts"
    show = [
        *description(series),
        f"Counted  {counted}",
        f"Next: jaxepi fit {shlex.quote(str(target))}",
    ]
    emit(
        {"study": target, "counts": counts or guess},
        as_json,
        show=show,
        warnings=warnings,
        files=[target],
    )
