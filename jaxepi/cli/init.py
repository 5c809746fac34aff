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


def _from_study(target: Path, file: Path) -> Path:
    table = file.expanduser().resolve()
    try:
        return Path(os.path.relpath(table, target.resolve().parent))
    except ValueError:  # on another Windows drive, the full path is the only one
        return table.absolute()


def _target(file: Path, out: Path, force: bool) -> Path:
    out = user_path(out)
    target = out if out.suffix.lower() == ".toml" else out_file(out, file.stem, suffix=".toml")
    if target.exists() and (not force or target.samefile(file.expanduser())):
        raise InputError(f"{target} exists. Choose another --out, or replace it with --force.")
    return target


def _of_behaviour(
    file: Path,
    options: dict[str, Any],
    behaviour: str | None,
    counts: str | None,
    population: str | None,
    out: Path,
    force: bool,
    as_json: bool,
) -> bool:
    """Write a study of behaviour, if the table has a column of it."""
    from jaxepi.cli.init_behaviour import behaviour_study, count_columns
    from jaxepi.series.behaviour_table import layout_of
    from jaxepi.study.template import file_name

    if not (layout := layout_of(file, behaviour, options)).behaviour:
        return False
    columns = count_columns(layout, options.get("value"), counts)
    if not (behaviour or columns or len(layout.behaviour + layout.numbers) > 1):
        return False  # The one column is what was counted, whatever its name.
    target = _target(file, out, force)
    written = behaviour_study(
        file, options, layout, columns, population, lambda x: file_name(_from_study(target, x))
    )
    with atomic_path(target) as scratch:
        scratch.write_text(written.text, encoding="utf-8")
    command = ["jaxepi", "fit", str(target), *written.flags]
    keys = {"study": target, "counts": written.counts, "behaviour": layout.behaviour[0]}
    emit(
        keys | {"regions": layout.regions, "command": command},
        as_json,
        show=[*written.show, f"Next: {shlex.join(command)}"],
        warnings=written.warnings,
        files=[target],
    )
    return True


@with_reader_options
def init(
    file: TableFile,
    options: dict[str, Any],
    population: Annotated[
        str | None,
        typer.Option(
            metavar="N", help="How many people the counts come from; for regions, a file."
        ),
    ] = None,
    prevalence: Annotated[
        bool, typer.Option("--prevalence", help="The values are people ill now, not new cases.")
    ] = False,
    counts: Annotated[
        str | None,
        typer.Option(metavar="WHAT", help="What is counted: cases, admissions or deaths."),
    ] = None,
    behaviour: Annotated[
        str | None,
        typer.Option(metavar="COLUMN", help="The column of activity, if its name does not tell."),
    ] = None,
    out: Annotated[
        Path, typer.Option(metavar="PATH", help="A folder, or the study's own name (.toml).")
    ] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace an existing study.")] = False,
    as_json: Json = False,
) -> None:
    """Write a commented study file that fits a table."""
    from jaxepi.study.template import COUNTED, guess_counted, study_text, winters_in
    from jaxepi.study.values import number

    if counts is not None and (counts := counts.strip().lower()) not in COUNTED:
        raise InputError(f"--counts {counts} is unknown. {suggest(counts, COUNTED)}")
    if behaviour and (prevalence or "count_rows" in options):
        raise InputError("--behaviour needs a column of new counts, which people hear. Drop it.")
    chosen = prevalence or {"value", "count_rows"} & {*options}
    given = file, options, behaviour, counts, population, out, force, as_json
    if (behaviour or not chosen) and _of_behaviour(*given):
        return
    people = None if population is None else number(population, "--population")
    if people is not None and people < 1:
        raise InputError("--population must be a positive number of people.")
    series, warnings = check_for_fit(
        read_table(file, options), counts=False, incidence=not prevalence, population=people
    )
    guess = guess_counted(series.name, file.stem)
    if counts is None and not as_json and sys.stdin.isatty() and sys.stdout.isatty():
        while counts not in COUNTED:
            counts = typer.prompt(f"What is counted ({', '.join(COUNTED)})?", guess).strip().lower()
    target = _target(file, out, force)
    with atomic_path(target) as scratch:
        text = study_text(
            series,
            _from_study(target, file),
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
    winters = winters_in(series, prevalence)
    season = f"Season   {winters.waves} waves at one time of year" if winters else None
    show = [
        *description(series),
        f"Counted  {counted}",
        *([f"{season}, so the study has a season and waning"] if season else []),
        f"Next: jaxepi fit {shlex.quote(str(target))}",
    ]
    emit(
        {"study": target, "counts": counts or guess, "winters": winters.waves if winters else 0},
        as_json,
        show=show,
        warnings=warnings,
        files=[target],
    )
