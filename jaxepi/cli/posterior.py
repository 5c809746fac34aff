"""The commands that put fits to use, from `filter` to `report`."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import numpy as np
import typer

from jaxepi.cli.common import (
    OUT,
    Json,
    Out,
    Set,
    emit,
    grids,
    numbers,
    open_study,
    out_file,
    write_csv,
)
from jaxepi.cli.fit import Draws, Method, Seed, Source, by_date, fit_keys, open_fit, write_by_date
from jaxepi.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.inference.questions.scenario import Changes

Change = Annotated[
    list[str] | None,
    typer.Option("--change", metavar="NAME=VALUE", help="Change a parameter after the fit."),
]
Multiply = Annotated[
    list[str] | None,
    typer.Option("--multiply", metavar="NAME=FACTOR", help="Multiply a parameter after the fit."),
]


def stem(source: Path) -> str:
    return source.stem.removesuffix("-fit") if source.suffix.lower() == ".nc" else source.stem


def records(table: "pd.DataFrame") -> list[dict]:
    dates = table.select_dtypes("datetime").columns
    return table.astype(dict.fromkeys(dates, str)).to_dict("records")


def parameter_changes(change: list[str] | None, multiply: list[str] | None) -> "Changes":
    def scaled(name: str, factor: float) -> Callable[[dict], np.ndarray]:
        def apply(draws: dict) -> np.ndarray:
            spelt = {key.replace(" ", ""): key for key in draws}
            if (key := spelt.get(name.replace(" ", ""))) is None:
                raise InputError(f"--multiply {name}: the fit has no such parameter. Use --change.")
            return factor * draws[key]

        return apply

    values, factors = numbers(change, "--change"), numbers(multiply, "--multiply")
    if both := values.keys() & factors.keys():
        raise InputError(f"{min(both)} is both changed and multiplied. Choose one.")
    return values | {name: scaled(name, factor) for name, factor in factors.items()}


def filter(
    source: Source,
    particles: Annotated[int, typer.Option(help="Particles in each run.")] = 5000,
    runs: Annotated[int, typer.Option(help="Runs, which show the Monte Carlo error.")] = 8,
    settings: Set = None,
    seed: Seed = 0,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Give the log-likelihood by particles, at a study's values or a saved fit's estimates."""
    from jaxepi.inference.questions.particle_check import particle_filter
    from jaxepi.plot import fits, style

    table = out_file(out, stem(source), "filter", suffix=".csv")
    options: dict[str, Any] = {"particles": particles, "runs": runs, "seed": seed}
    if source.suffix.lower() == ".nc":
        result = particle_filter(open_fit(source, settings, "map"), **options)
    else:
        result = open_study(source, settings).filter(**options)
    ax = fits.effective_sample(result, ax=style.canvas()[0])
    files = [write_csv(result.to_pandas(), table), style.save(ax, table.with_suffix(".png"))]
    names = ("log_likelihood", "error", "runs", "particles", "least_ess", "median_ess", "gaussian")
    keys = {name: getattr(result, name) for name in names}
    keys["collapses"] = [{"series": series, "date": date} for series, date in result.collapses]
    emit(keys, as_json, show=[result.describe()], warnings=result.warnings, files=files)


def oscillation(
    source: Source,
    change: Change = None,
    multiply: Multiply = None,
    over: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=LO:HI:N[:log]", help="The map's axes; give two."),
    ] = None,
    method: Method = "nuts",
    settings: Set = None,
    seed: Seed = 0,
    draws: Draws = 1000,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Give the probability that a fitted model makes waves by itself, and their period."""
    from jaxepi.inference.questions.oscillation import oscillation
    from jaxepi.plot import posterior, style

    changes, axes = parameter_changes(change, multiply), grids(over, "--over")
    result = oscillation(
        open_fit(source, settings, method, seed=seed, draws=draws), changes, over=axes or None
    )
    files = [
        write_csv(result.to_pandas(), out_file(out, stem(source), "oscillation", suffix=".csv"))
    ]
    if result.map is not None:
        ax = posterior.oscillation(result, ax=style.canvas()[0])
        files.append(style.save(ax, files[0].with_suffix(".png")))
    keys = {
        "probability": result.probability,
        "endemic_probability": result.endemic_probability,
        "period": dict(zip(("median", "low", "high"), result.period, strict=True)),
        "spectrum": {
            name: dict(zip(("median", "low", "high"), x, strict=True)) if np.ndim(x) else x
            for name, x in result.spectrum.items()
        },
    }
    emit(keys, as_json, show=[result.describe()], warnings=result.warnings, files=files)


def report(
    source: Source,
    change: Annotated[
        list[str] | None,
        typer.Option("--change", metavar="NAME=VALUE", help="Births or waning, for the long run."),
    ] = None,
    method: Method = "nuts",
    settings: Set = None,
    seed: Seed = 0,
    draws: Draws = 1000,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Write one self-contained HTML page about a study or a saved fit."""
    from jaxepi.report.page import write_report

    changes, page = (
        numbers(change, "--change"),
        out_file(out, stem(source), "report", suffix=".html"),
    )
    fit, files = open_fit(source, settings, method, seed=seed, draws=draws), []
    if source.suffix.lower() != ".nc":
        files.append(fit.save(out_file(out, stem(source), "fit", suffix=".nc")))
    files.append(write_report(fit, page, changes=changes))
    keys, show = fit_keys(fit), [fit.describe()]
    if fit.drift:
        write_by_date(by_date(fit), out, stem(source), keys, show)
    emit(keys, as_json, show=show, warnings=fit.warnings, files=files)
