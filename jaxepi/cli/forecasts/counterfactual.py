"""`jaxepi counterfactual`."""

from typing import Annotated

import typer

from jaxepi.cli.common import OUT, Json, Out, Set, emit, write_csv
from jaxepi.cli.fit import Draws, Method, Seed, Source, open_fit
from jaxepi.cli.forecasts.scenario import (
    Move,
    Since,
    Until,
    flags,
    moves,
    place_for,
    write_differences,
    write_note,
)
from jaxepi.cli.posterior import Change, Multiply, parameter_changes, records, stem
from jaxepi.errors import InputError, Notice


def counterfactual(
    source: Source,
    change: Change = None,
    multiply: Multiply = None,
    move: Move = None,
    since: Since = None,
    until: Until = None,
    days: Annotated[float | None, typer.Option(help="By default, to the end of the data.")] = None,
    method: Method = "nuts",
    settings: Set = None,
    seed: Seed = 0,
    draws: Draws = 1000,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Rerun a fit's posterior with changed parameters, such as --change zeta=0."""
    from jaxepi.inference.questions.counterfactual import counterfactual
    from jaxepi.plot import fits, style

    changes, moved = parameter_changes(change, multiply), moves(move)
    if not (changes or moved):
        raise InputError(
            "Say what differs, as in --change zeta=0, --multiply epsilon=2 or --move all=-7."
        )
    fit = open_fit(source, settings, method, seed=seed, draws=draws)
    result = counterfactual(fit, changes, days=days, since=since, until=until, move=moved)
    scenario = flags(
        change=change,
        multiply=multiply,
        move=move,
        since=since,
        until=until,
        days=days,
        set=settings,
    )
    note = write_note(place_for(out, stem(source), "counterfactual", scenario, True), scenario)
    ax = fits.counterfactual(result, ax=style.canvas()[0])
    files = [
        write_csv(result.to_pandas(), note.with_suffix(".csv")),
        style.save(ax, note.with_suffix(".png")),
        *write_differences(result.differences, note.with_name(f"{note.stem}-series.csv")),
        note,
    ]
    keys = {
        "outcomes": records(result.summary().reset_index()),
        "differences": records(result.differences.summary().reset_index()),
    }
    notices = [*result.warnings]
    if not note.stem.endswith("-counterfactual"):
        message = (
            f"An earlier scenario has the plain file names, so this one is in {files[0].name}."
        )
        notices.append(Notice("other-scenario", message))
    emit(keys, as_json, show=[result.describe()], warnings=notices, files=files)
