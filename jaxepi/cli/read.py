"""`jaxepi read`, and the options of the table reader, which `init` and `forecast` share."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from jaxepi.cli.common import Json, emit, out_file, write_csv
from jaxepi.errors import InputError
from jaxepi.series.cells.time_steps import day_label
from jaxepi.series.changes import names_percent_change
from jaxepi.series.completeness import learn_completeness
from jaxepi.series.select.checks import looks_cumulative
from jaxepi.series.series import Series, table_date
from jaxepi.series.wording import listing, quoted

TableFile = Annotated[
    Path, typer.Argument(metavar="FILE", help="A table: text, a workbook, Parquet, R or Stata.")
]
_BARS, _ASCII_BARS, _PLOT_WIDTH = "▁▂▃▄▅▆▇█", "_.-=+*#@", 64

# The options of `read_series`, by their study-file keys: the type, placeholder and help of each.
_OPTIONS: dict[str, tuple[Any, str | None, str]] = {
    "date": (str | None, "COLUMN", "The column of dates, or several: YEAR,WEEK."),
    "value": (str | None, "COLUMN", "The column of values."),
    "where": (list[str] | None, "COLUMN=VALUE", "Keep these rows. Repeat it for more."),
    "from": (str | None, "DATE", "Keep intervals that start on or after this date."),
    "to": (str | None, "DATE", "Keep intervals that start on or before this date."),
    "cumulative": (bool, None, "The values are running totals."),
    "sum_over": (list[str] | None, "COLUMN", "Add up a date's rows that differ in this column."),
    "weekly": (bool, None, "Sum daily counts to weeks."),
    "aggregate": (str | None, "HOW", "A value is its interval's sum (the default) or mean."),
    "percent_change": (bool, None, "The values are changes in per cent: make them ratios."),
    "negative": (str | None, "HOW", "keep (the default), missing or spread."),
    "step": (str | None, "DAYS", "The length of an interval, or month, or uneven."),
    "dated_by": (str | None, "DAY", "A date is its interval's first day (start) or last (end)."),
    "blank": (str | None, "HOW", "An empty cell or absent row is missing (the default) or zero."),
    "count_rows": (bool, None, "Each row is one case: count them by date."),
    "known": (str | None, "COLUMN", "The column that says when each row was known, or header."),
    "as_of": (str | None, "DATE", "With --known, use what was known by this day."),
    "date_format": (str | None, "FORM", "Such as day-first, month-first, iso-week, mmwr-week."),
    "decimal": (str | None, "MARK", "The decimal mark: point or comma."),
    "missing": (list[str] | None, "TEXT", "A further mark for a missing value."),
    "encoding": (str | None, "NAME", "The encoding of a text file, such as cp1252."),
    "separator": (str | None, "MARK", "The separator of a text file."),
    "sheet": (str | None, "NAME", "The sheet of a workbook, or the table in an R file or a zip."),
}
_ARGUMENTS = {key: {"from": "start", "to": "end"}.get(key, key) for key in _OPTIONS}


def with_reader_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the reader's flags. Those that were used arrive as its `options`."""

    @functools.wraps(command)
    def run(**given: Any) -> None:
        options = {key: item for key, name in _ARGUMENTS.items() if (item := given.pop(name))}
        options = {key: _as_typed(item) for key, item in options.items()}
        if "where" in options:
            options["where"] = _filters(options["where"])
        command(options=options, **given)

    file, _, *own = inspect.signature(command).parameters.values()
    shared = [
        inspect.Parameter(
            _ARGUMENTS[key],
            inspect.Parameter.POSITIONAL_OR_KEYWORD,
            default=False if kind is bool else None,
            annotation=Annotated[
                kind, typer.Option(f"--{key.replace('_', '-')}", metavar=metavar, help=about)
            ],
        )
        for key, (kind, metavar, about) in _OPTIONS.items()
    ]
    run.__signature__ = inspect.Signature([file, *shared, *own])  # type: ignore[attr-defined]
    run.__annotations__ = {p.name: p.annotation for p in (file, *shared, *own)}
    return run


def _as_typed(item: Any) -> Any:
    """Under an ASCII locale, accents arrive as raw bytes."""
    if isinstance(item, str):
        return item.encode(errors="surrogateescape").decode(errors="replace")
    return list(map(_as_typed, item)) if isinstance(item, list) else item


def _filters(items: list[str]) -> dict[str, list[str]]:
    from jaxepi.series.cells.text import fold

    filters: dict[str, list[str]] = {}
    for item in items:
        column, equals, value = item.partition("=")
        if not (equals and column.strip()):
            raise InputError(f"--where {item} is not of the form COLUMN=VALUE.")
        column = next((seen for seen in filters if fold(seen) == fold(column)), column.strip())
        filters.setdefault(column, []).append(value.strip())
    return filters


def as_arguments(options: dict[str, Any]) -> dict[str, Any]:
    """The options, by their names in `read_series`."""
    return {_ARGUMENTS[key]: item for key, item in options.items()}


def read_table(file: Path, options: dict[str, Any]) -> Series:
    from jaxepi.series.read import read_series

    return read_series(file, **as_arguments(options))


@with_reader_options
def read(
    file: TableFile,
    options: dict[str, Any],
    out: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Save the series and a plot here.")
    ] = None,
    as_json: Json = False,
) -> None:
    """Show what jaxepi understands of a table."""
    series = read_table(file, options)
    files = [] if out is None else _save(series, out, file.stem)
    dated = series.dates.dtype.kind == "M"
    result = {
        "name": series.name,
        "start": series.label(0) if dated else series.start,
        "step_days": None if series.spacing == "uneven" else series.step_days,
        "edges": series.edges,
        "dated_by": series.origin.dated_by,
        "values": series.values,
        "dates": np.datetime_as_string(series.dates, "D") if dated else series.dates,
        "total": np.nansum(series.values),
        "missing": np.isnan(series.values).sum(),
        "columns": series.origin.columns,
        "date_columns": series.origin.date_columns,
        "date_format": series.origin.date_form,
    }
    if series.versions:
        learnt = learn_completeness(series)
        result["versions"] = len(series.versions.published)
        result["completeness"] = {"share": learnt.share, "sd": learnt.sd}
    warnings = (*series.warnings, *looks_cumulative(series))
    emit(result, as_json, show=description(series), warnings=warnings, files=files)


def _save(series: Series, out: Path, stem: str) -> list[Path]:
    from jaxepi.plot.data import series as draw
    from jaxepi.plot.style import canvas, save

    table = series.to_pandas().reset_index(allow_duplicates=True)
    if series.spacing == "uneven":
        # Dated by its last day, each value is read again as it was.
        lengths = np.diff(series.edges).round().astype(int)
        day = np.timedelta64(1, "D") if series.dates.dtype.kind == "M" else 1
        table.isetitem(0, series.dates + (lengths - 1) * day)
        table.columns = [f"{table.columns[0]}_ending", series.name]
        table.insert(1, "days", lengths, allow_duplicates=True)
    return [
        write_csv(table, out_file(out, stem, "series", suffix=".csv")),
        save(draw(series, ax=canvas()[0]), out_file(out, stem, "series", suffix=".png")),
    ]


def description(series: Series) -> list[str]:
    origin, values = series.origin, series.values
    lengths = np.diff(series.edges)
    step = f"{series.step_days:.6g} day{'' if series.step_days == 1 else 's'}"
    if series.spacing == "monthly":
        step = f"{round(series.step_days / 30.44)} calendar month(s)"
    elif series.spacing == "uneven":
        step = f"uneven, {lengths.min():g} to {lengths.max():g} days"
        values = values / lengths
    changes = ["differenced"] * origin.differenced + ["summed to weeks"] * origin.summed_to_weeks
    changes += ["means"] * origin.averaged + ["ratios to a baseline"] * origin.percent_change
    changes += ["counted from the rows"] * origin.counted
    label = functools.partial(table_date, series)
    gaps = listing(
        label(first) + (f" to {label(last)}" if last > first else "") for first, last in series.gaps
    )
    dates = listing(map(quoted, origin.date_columns)) or "the header"
    peak = int(np.nanargmax(values))
    height = f"{values[peak]:,.4g} a day" if series.spacing == "uneven" else f"{values[peak]:,.12g}"
    ending = ", each the last day of its interval" if origin.dated_by == "end" else ""
    size = {"Total": f"{np.nansum(series.values):,.12g}, peak {height} on {label(peak)}"}
    if origin.averaged or origin.percent_change or names_percent_change(series.name):
        values, low, high = series.values, np.nanmin(series.values), np.nanmax(series.values)
        size = {"Mean": f"{np.nanmean(values):,.4g}, from {low:,.4g} to {high:,.4g}"}
        values = values - min(low, 0)
    facts = {
        "File": origin.form,
        "Columns": listing(map(quoted, origin.columns), most=30 if origin.date_columns else 6),
        "Dates": f"{dates} ({origin.date_form}){ending}",
        "Values": ", ".join([quoted(series.name), *changes]),
        "Period": f"{label(0)} to {label(-1)}, {len(series):,} intervals",
        "Step": step,
        **size,
        "Gaps": f"{np.isnan(values).sum():,} missing: {gaps}" if gaps else "none",
        **_versions(series),
        "Plot": _sparkline(values),
    }
    return [f"{name:<9}{fact}" for name, fact in facts.items()]


def _versions(series: Series) -> dict[str, str]:
    if not series.versions:
        return {}
    days, learnt = series.versions.published, learn_completeness(series)
    first, last = (day_label(day, series.dates.dtype.kind == "M") for day in days[[0, -1]])
    shares = listing((f"{share:.0%}" for share in learnt.share), most=5)
    known = f"{shares} of the final values, newest first" if shares else "the values seem final"
    return {
        "Versions": f"{len(days):,}, from {first} to {last}",
        "Known": known if learnt.revisions else "no revision of so new a value shows how much",
    }


def _sparkline(values: np.ndarray) -> str:
    """The largest value of each stretch as a bar, or a space if all are missing."""
    bars = _BARS if "utf" in (sys.stdout.encoding or "").lower() else _ASCII_BARS
    stretches = np.array_split(values, min(len(values), _PLOT_WIDTH))
    heights = np.array([np.fmax.reduce(stretch) for stretch in stretches]).clip(0)
    levels = heights / (np.nanmax(heights) or 1) * (len(bars) - 1)
    return "".join(" " if np.isnan(level) else bars[round(level)] for level in levels)
