"""`jaxepi forecast`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.common import OUT, Json, Out, Set, emit, open_study, out_file, write_csv
from jaxepi.cli.fit import Draws, Method, Seed, open_fit
from jaxepi.cli.forecasts.from_table import (
    Each,
    Members,
    Request,
    SeriesBy,
    Shares,
    forecast_table,
    is_table,
    stated_shares,
)
from jaxepi.cli.forecasts.hub_file import (
    HorizonZero,
    HubFile,
    HubOptions,
    Location,
    Targets,
    TaskIds,
    Team,
)
from jaxepi.cli.forecasts.scenario import (
    Since,
    Until,
    flags,
    place_for,
    write_differences,
    write_note,
)
from jaxepi.cli.posterior import Change, Multiply, parameter_changes, records, stem
from jaxepi.cli.read import as_arguments, with_reader_options
from jaxepi.errors import InputError, Notice

if TYPE_CHECKING:
    from jaxepi.inference.observations.data import Data
    from jaxepi.inference.questions.predictive import BySeries
    from jaxepi.inference.results.fit import Fit


def _check_studies(sources: list[Path], settings: list[str] | None) -> None:
    """Refuse a bad file before the first fit, not after the last."""
    for source in sources:
        if source.suffix.lower() != ".nc":
            open_study(source, settings)


def _data_and_places(source: Path, settings: list[str] | None) -> tuple["Data", set[str]]:
    """What a source is fitted to, and the values to which its `where` keeps the rows."""
    from jaxepi.inference.observations.data import prepare

    if source.suffix.lower() == ".nc":
        return open_fit(source, settings, "map").data, set()
    study = open_study(source, settings)
    data, _ = study._on_its_data(
        lambda model, series, _, **rest: prepare(model, series, **rest), {}
    )
    kept = (value for table in study.tables.series for value in table.where.values())
    return data, {str(value) for value in kept if not isinstance(value, list)}


def _refuse(flags: dict[str, object], why: str) -> None:
    if given := [name for name, value in flags.items() if value]:
        raise InputError(f"--{given[0].replace('_', '-')} {why}")


@with_reader_options
def forecast(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="SOURCE...", help="A table; or studies or saved fits, to combine."),
    ],
    options: dict[str, Any],
    each: Each = None,
    series_by: SeriesBy = None,
    member: Members = None,
    completeness: Shares = None,
    days: Annotated[
        float | None,
        typer.Option(help="How far ahead; by default 14, 28 for a table, or a hub's horizon."),
    ] = None,
    backtest: Annotated[
        bool, typer.Option("--backtest", help="Refit at past origins, and score.")
    ] = False,
    origins: Annotated[
        str, typer.Option(metavar="N|DATES", help="A count, or dates with commas.")
    ] = "5",
    hubverse: Annotated[
        str | None,
        typer.Option(metavar="LOCATION", help="Also write the hubverse's usual columns."),
    ] = None,
    reference_date: Annotated[
        str | None, typer.Option(metavar="DATE", help="The date of the hub's round.")
    ] = None,
    hub: HubFile = None,
    team: Team = None,
    location: Location = None,
    target: Targets = None,
    task_id: TaskIds = None,
    horizon_zero: HorizonZero = None,
    change: Change = None,
    multiply: Multiply = None,
    since: Since = None,
    until: Until = None,
    method: Method = "nuts",
    settings: Set = None,
    seed: Seed = 0,
    draws: Draws = 1000,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Forecast a table of counts or a study's series as quantiles, or backtest a study."""
    from jaxepi.inference.questions import forecast as forecasting
    from jaxepi.inference.questions.differences import span_ahead
    from jaxepi.plot import fits, style

    forecasting.check_horizon(14 if days is None else days)
    if ((hubverse or hub) and backtest) or (reference_date and not (hubverse or hub)):
        raise InputError(
            "--reference-date needs --hubverse or --hub, and --backtest cannot go with them. "
            "Drop one."
        )
    changes = parameter_changes(change, multiply)
    if changes and backtest:
        raise InputError("--backtest scores what did happen. Drop it, or --change and --multiply.")
    if (since or until) and not changes:
        raise InputError(
            "--since and --until are the dates of a change. Add --change or --multiply."
        )
    location = location or (hubverse if hub else None)
    wanted = HubOptions.read(hub, team, reference_date, target, task_id, horizon_zero, location)
    of_table: dict[str, object] = {"each": each, "series_by": series_by, "member": member}
    of_table |= {"completeness": completeness is not None} | options
    if any(is_table(source, any(of_table.values())) for source in sources):
        if len(sources) > 1:
            raise InputError(
                "Give one table, or only studies. For several series, see --series-by."
            )
        of_study: dict[str, object] = {"backtest": backtest, "hubverse": hubverse, "set": settings}
        of_study |= {"change": change, "multiply": multiply}
        of_study |= {"method": method != "nuts", "draws": draws != 1000}
        _refuse(of_study, "is for a study. Drop it, or give a study that this command has saved.")
        own = {"members": member, "completeness": stated_shares(completeness), "seed": seed}
        request = Request(sources[0], each, series_by, as_arguments(options), own, wanted)
        forecast_table(request, days, out, as_json)
        return
    _refuse(of_table, "is for a table of counts. Drop it: a study says how its own are read.")
    _check_studies(sources, settings)
    notices: list[Notice] = []
    if wanted:
        datas, places = zip(*(_data_and_places(x, settings) for x in sources), strict=True)
        wanted, days, notices = wanted.suited_to(datas, places, days)
    days = days or 14
    for source in sources if changes else ():
        span_ahead(_data_and_places(source, settings)[0], days, since, until)
    # A backtest uses no estimate from the whole series, so the quickest fit of it will do.
    quickest = "map" if backtest else method
    members = [open_fit(x, settings, quickest, seed=seed, draws=draws) for x in sources]
    name = stem(sources[0]) + "-combined" * (len(sources) > 1)
    keys: dict[str, Any] = {}
    files: list[Path] = []
    beside: list[Path] = []
    result: BySeries
    submission = None
    if backtest:
        chosen = int(origins) if origins.strip().isdecimal() else origins.strip(", ").split(",")
        result = forecasting.backtest(
            members, days, origins=chosen, method=method.lower(), seed=seed
        )
        keys["scores"] = records(result.summary().reset_index())
    else:
        result = ahead = forecasting.forecast(
            members, days, seed=seed, change=changes, since=since, until=until
        )
        submission = wanted.submission(ahead) if wanted else None
        if ahead.differences:
            scenario = flags(
                change=change, multiply=multiply, since=since, until=until, set=settings
            )
            note = write_note(place_for(out, name, "scenario", scenario), scenario)
            beside = [*write_differences(ahead.differences, note.with_suffix(".csv")), note]
            keys["differences"] = records(ahead.differences.summary().reset_index())
        if hubverse:
            usual = ahead.to_hubverse(hubverse, reference_date)
            files.append(write_csv(usual, out_file(out, name, "hubverse", suffix=".csv")))
    table, kind = result.to_pandas(), "backtest" if backtest else "forecast"
    holders: dict[str, Fit] = {}
    for fit in members:
        holders |= {x: fit for x in fit.data.names if x not in holders and len(result._of(x))}
    panels = style.canvas(len(holders), size=(6.4, 1.4 + 2.8 * len(holders)))
    for (series, fit), ax in zip(holders.items(), panels, strict=True):
        fits.forecast(fit, result, series, ax=ax)
    files[:0] = [
        write_csv(table, out_file(out, name, kind, suffix=".csv")),
        style.save(panels[0], out_file(out, name, kind, suffix=".png")),
    ]
    keys["quantiles"] = records(table)
    show, notices = [result.describe()], [*result.warnings, *notices]
    if wanted and submission:
        files.append(wanted.write(submission, out, add=True))
        keys |= {"hub_file": files[-1], "reference_date": submission.reference_date}
        show.append(submission.describe())
        notices += submission.warnings
    emit(keys, as_json, show=show, warnings=notices, files=files + beside)
