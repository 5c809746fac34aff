"""`jaxepi forecast FILE`: from a table of counts, with no study."""

from dataclasses import dataclass, replace
from datetime import date, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxepi.cli.common import emit, out_file, write_csv
from jaxepi.cli.forecasts.hub_file import HubOptions
from jaxepi.cli.posterior import records
from jaxepi.errors import InputError, Notice

if TYPE_CHECKING:
    from jaxepi.hubs.submission import Submission
    from jaxepi.realtime.forecast import AutoForecast
    from jaxepi.realtime.table import Table

Each = Annotated[
    str | None, typer.Option(metavar="COLUMN", help="Of a table: the column of its regions.")
]
SeriesBy = Annotated[
    str | None,
    typer.Option(metavar="COLUMN", help="Of a table: the column that tells cases from deaths."),
]
Members = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME", help="Of a table: autoregression, reaction, immunity or shares."),
]
Shares = Annotated[
    str | None,
    typer.Option(metavar="0.9,0.97", help="Of a table: the shares reported so far, newest first."),
]


def is_table(source: Path, has_flags_of_one: bool) -> bool:
    from jaxepi.series.files.formats import TABLE_SUFFIXES

    suffix = source.suffix.lower()
    return suffix in {*TABLE_SUFFIXES, ".gz", ".zip"} or (
        has_flags_of_one and suffix not in (".toml", ".nc")
    )


@dataclass(frozen=True)
class Request:
    """`reading` are the options of `read_series`, and `options` those of `auto_forecast`."""

    file: Path
    each: str | None
    series_by: str | None
    reading: dict[str, Any]
    options: dict[str, Any]
    hub: HubOptions | None

    def read(self) -> "Table":
        from jaxepi.hubs.hub import iso_date
        from jaxepi.realtime.table import read_regions

        reading = self.reading
        if self.hub and self.hub.date and reading.get("known"):
            eve = date.fromisoformat(iso_date(self.hub.date)) - timedelta(1)
            reading = {"as_of": eve.isoformat()} | reading
        return read_regions(self.file, self.each, self.series_by, **reading)

    def submission(self, hub: HubOptions, result: "AutoForecast") -> "Submission":
        table = result.to_pandas()
        if not self.each:
            table = table.drop(columns="location")
            table = table.assign(location=hub.location) if hub.location else table
        return replace(hub, location=None).submission(table)

    def suited_to_hub(self, table: "Table", days: float | None) -> "Request":
        """With the hub's date, horizon and levels. What it would refuse is refused before a fit."""
        from jaxepi.realtime.forecast import TREND, auto_forecast
        from jaxepi.realtime.panel import WEEK, gather

        if not (wanted := self.hub):
            return replace(self, options=self.options | {"days": 28 if days is None else days})
        if self.each and wanted.location:
            raise InputError("--each names the locations. Drop --location, or choose by --where.")
        hub, zero = wanted.hub, wanted.horizon_zero
        # Days are summed to weeks that end as the hub's do.
        some = next(iter(hub.targets(wanted.date or hub.dates[-1], zero).values()))
        panel = gather(table.regions, [], np.datetime64(max(some.end_dates)))[0]
        end = panel.last_days[-1]
        wanted = replace(wanted, date=wanted.date or hub.date_for(str(end + WEEK)))
        assert wanted.date
        aims = hub.match(panel.names, wanted.date, wanted.target).values()
        targets = [hub.targets(wanted.date, zero)[name] for name in aims]
        last = max(max(each.end_dates) for each in targets)
        options: dict[str, Any] = self.options | {
            "until": last if days is None else str(end + WEEK * int(np.ceil(days / 7))),
            "levels": [level for each in targets for level in each.levels],
        }
        quick: dict[str, Any] = options | {"members": [TREND], "progress": False}
        self.submission(wanted, auto_forecast(table.regions, **quick))
        return replace(self, options=options, hub=wanted)


def stated_shares(text: str | None) -> list[float] | None:
    from jaxepi.study.values import number

    if text is None:
        return None
    return [number(part, "--completeness") for part in text.split(",") if part.strip()]


def forecast_table(request: Request, days: float | None, out: Path, as_json: bool) -> None:
    from jaxepi.realtime.forecast import auto_forecast
    from jaxepi.report.forecast_page import write_forecast_page

    request, name = request.suited_to_hub(table := request.read(), days), request.file.stem
    name = name.removesuffix(".csv").removesuffix(".tsv")
    path = out_file(out, name, "forecast", suffix=".csv")
    result = auto_forecast(table.regions, **request.options)
    unread = [Notice("no-forecast", f"{k} has no forecast: {v}") for k, v in table.unread.items()]
    warnings = (*table.warnings, *unread, *result.warnings)
    result = replace(result, failed=table.unread | result.failed, warnings=warnings)
    submission = request.hub and request.submission(request.hub, result)
    history = result.history()
    nowcast = history[history["count"].notna() & (history["low"] != history["high"])]
    studies = result.write_studies(out_file(out, name, "studies", suffix=""))
    files = [
        write_csv(result.to_pandas(), path),
        write_csv(result.members, out_file(out, name, "members", suffix=".csv")),
        write_forecast_page(result, path.with_suffix(".html"), name),
        *studies,
    ]
    keys: dict[str, Any] = {"quantiles": records(result.to_pandas()), "nowcast": records(nowcast)}
    keys |= {"members": result.weights, "failed": result.failed, "studies": studies}
    show = [result.describe()]
    if request.hub and submission:
        files.append(request.hub.write(submission, out, add=True))
        keys |= {"hub_file": files[-1], "reference_date": submission.reference_date}
        show.append(submission.describe())
        warnings += submission.warnings
    emit(keys, as_json, show=show, warnings=warnings, files=files)
