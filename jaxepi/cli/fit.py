"""`jaxepi fit`, and what the commands that start from a fit share."""

from collections.abc import Iterable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import jax
import typer

from jaxepi.cli.common import (
    OUT,
    Device,
    Json,
    Out,
    Scheduler,
    Set,
    StudyFile,
    emit,
    numbers,
    open_study,
    out_file,
    write_csv,
)
from jaxepi.errors import ConvergenceError, InputError, Notice, suggest
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import import_meanwhile, in_background

if TYPE_CHECKING:
    import pandas as pd

    from jaxepi.inference.questions.profile import Profile
    from jaxepi.inference.results.fit import Fit
    from jaxepi.study.study import Study

Source = Annotated[
    Path, typer.Argument(metavar="STUDY", help="A study file, or a saved fit (.nc).")
]
Method = Annotated[
    str,
    typer.Option(
        help="nuts (Bayesian MCMC), map (MAP), mle (maximum likelihood) or svi (variational)."
    ),
]
Seed = Annotated[int, typer.Option(help="The same seed gives the same result.")]
Draws = Annotated[int, typer.Option(help="Draws for each chain.")]


def open_fit(source: Path, settings: Iterable[str] | None, method: str, **options: Any) -> "Fit":
    """A saved fit, or a fresh fit of a study."""
    if source.suffix.lower() != ".nc":
        return open_study(source, settings).fit(method=method.lower(), **options)
    from jaxepi.inference.results.fit import load_fit

    if settings:
        raise InputError("--set changes a study, not a saved fit. Give the study file instead.")
    return load_fit(source)


def fit_keys(result: "Fit") -> dict[str, Any]:
    keys: tuple[str, ...] = ("method", "seed", "log_likelihood", "parameters", "derived", "fitted")
    with_drift = ("drift", "feedback") if result.drift else ()
    with_particles = ("particles", "feedback") if result.particles else ()
    keys += ("pareto_k",) * (result.method == "svi")
    found = {key: getattr(result, key) for key in (*keys, *with_drift, *with_particles)}
    return found | ({"nowcast": _nowcast(result).to_dict("records")} if result.incomplete else {})


def _nowcast(result: "Fit") -> "pd.DataFrame":
    table = result.nowcast()
    dated = table["date"].dtype.kind == "M"
    return table.assign(date=table["date"].dt.strftime("%Y-%m-%d")) if dated else table


def _nowcast_lines(tables: "Mapping[str, pd.DataFrame]", newest: int) -> list[str]:
    """The newest rows of each series, of one fit or of each region's."""
    import pandas as pd

    if not tables:
        return []
    table = pd.concat({k: x.groupby("series").tail(newest) for k, x in tables.items()})
    formats = dict.fromkeys(("share", "Rt", "Rt_low", "Rt_high"), "{:.2f}".format)
    text = table.droplevel(1).to_string(
        index=len(tables) > 1, formatters=formats, float_format="{:,.6g}".format
    )
    return ["", "Nowcast: what the newest values should come to; 95% intervals", text]


def write_fit(result: "Fit", out: Path, *words: str) -> list[Path]:
    """Save a fit, and draw it against its data."""
    from jaxepi.plot.fits import predictive
    from jaxepi.plot.style import canvas, save, text

    saved = result.save(out_file(out, *words, "fit", suffix=".nc"))
    count = len(result.data.observed)
    panels = canvas(count, size=(6.4, 1.4 + 2.8 * count))
    for index, ax in enumerate(panels):
        predictive(result, index, ax=ax)
    panels[0].set_title(text(result.study.get("title", "")), fontsize="medium")
    return [saved, save(panels[0], saved.with_suffix(".png"))]


def by_date(result: "Fit") -> "pd.DataFrame":
    """Rt, infections and whatever drifts: a row for each date, with its median and 95% interval."""
    import pandas as pd

    from jaxepi.inference.results.fit import elements

    paths = result.trajectories()
    names = ("Rt", "infections", "attack_rate", *(each.on for each in result.model.drift))
    bands = paths.sel(quantile=[0.5, 0.025, 0.975])
    columns = {
        name + suffix: values
        for name, own in elements({x: bands[x] for x in names if x in bands}, 2).items()
        for suffix, values in zip(("", "_low", "_high"), own, strict=True)
    }
    return pd.DataFrame({"date": paths["time"].values} | columns)


def write_by_date(table: "pd.DataFrame", out: Path, name: str, keys: dict, show: list) -> None:
    """It has a key of its own, since programs find the other files by their place in `files`."""
    keys["by_date"] = write_csv(table, out_file(out, name, "by-date", suffix=".csv"))
    show.append(f"Wrote {keys['by_date']}")


def fit(
    study_file: StudyFile,
    method: Method = "nuts",
    settings: Set = None,
    profiles: Annotated[
        list[str] | None,
        typer.Option("--profile", metavar="NAME", help="Profile a parameter, or all."),
    ] = None,
    each: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Fit once for each value of this column.")
    ] = None,
    pool: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME[=SD]",
            help="With --each, fit a hierarchical model: draw each one's NAME from a common "
            "distribution. SD is the scale of the prior of its spread.",
        ),
    ] = None,
    share: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="With --each, fit all at once with one value of NAME."),
    ] = None,
    placebo: Annotated[
        int,
        typer.Option(
            metavar="N", help="Refit N times with false news, and set the gain beside those."
        ),
    ] = 0,
    seed: Seed = 0,
    chains: Annotated[int, typer.Option(help="MCMC chains.")] = 4,
    draws: Draws = 1000,
    starts: Annotated[int, typer.Option(help="Starts of the search for the optimum.")] = 16,
    particles: Annotated[
        int | None, typer.Option(help="Fit the stochastic model, by IF2 with so many particles.")
    ] = None,
    device: Device = None,
    scheduler: Scheduler = None,
    out: Out = OUT,
    as_json: Json = False,
) -> int:
    """Calibrate a study to its data: by Bayesian MCMC, MAP, maximum likelihood or SVI."""
    from jaxepi.inference.estimators.estimate import Options
    from jaxepi.sweep.cluster import connect
    from jaxepi.sweep.devices import select_device

    study, method = open_study(study_file, settings), method.lower()
    counts = {"seed": seed, "chains": chains, "draws": draws, "starts": starts, "placebo": placebo}
    options: dict[str, Any] = {"method": method, **counts}
    Options(**options)
    if particles is not None:
        options["particles"] = particles
    if (each and profiles) or (scheduler and not each):
        raise InputError("--scheduler needs --each, and --profile cannot go with it. Drop one.")
    if (pool or share) and not each:
        raise InputError("--pool and --share need --each COLUMN, which says what the regions are.")
    out_file(out, suffix="")  # A folder that cannot be made should stop the work, not follow it.
    with (
        jax.default_device(select_device(device) if device else None),
        connect(scheduler) if scheduler else nullcontext() as client,
    ):
        if each:
            options["client"] = client
        if each and (pool or share):
            return _fit_pooled(study, each, pool or [], share or [], options, out, as_json)
        if each:
            return _fit_each(study, each, options, out, as_json)
        import_meanwhile("jaxepi.inference.results.file_format", "jaxepi.plot.fits")
        wanted = _profiled_names(study, profiles or [])
        result = study.fit(**options)
        dated = (
            in_background(lambda: by_date(result)) if result.drift or result.incomplete else None
        )
        keys, show = fit_keys(result), [result.describe()]
        files, warnings = write_fit(result, out, study.name), list(result.warnings)
        if profiles:
            found = _profiles(
                result,
                wanted or list(result.parameters),
                out_file(out, study.name, "profile", suffix=".png"),
                files,
            )
            fields = ("estimate", "low", "high", "open_below", "open_above")
            keys["profiles"] = {p.name: {key: getattr(p, key) for key in fields} for p in found}
            show += [profile.describe() for profile in found]
            warnings += [notice for profile in found for notice in profile.warnings]
        if result.incomplete:
            show += _nowcast_lines({"": _nowcast(result)}, 7)
        if dated:
            write_by_date(dated.result(), out, study.name, keys, show)
    emit(keys, as_json, show=show, warnings=warnings, files=files)
    return 0


def _profiled_names(study: "Study", given: list[str]) -> list[str]:
    from jaxepi.models.arrays import array_name, element_names, entries, shape_of

    free = [
        element
        for name, value in study.parameters.items()
        for element, entry in zip(
            element_names(name, study.model.axes(name, shape_of(value))),
            entries(value),
            strict=True,
        )
        if not isinstance(entry, float)
    ]
    free += [
        n for each in study.model.drift for n in each.parameters() if n not in study.parameters
    ]
    names: list[str] = []
    for name in [] if "all" in given else map(study.spell, given):
        own = [element for element in free if array_name(element) == name] or [name]
        names += [element for element in own if element not in names]
    for name in names:
        if name not in free:
            raise InputError(
                f"--profile {name}: the study does not estimate it. {suggest(name, [*free, 'all'])}"
            )
    return names


def _profiles(result: "Fit", names: list[str], picture: Path, files: list[Path]) -> list["Profile"]:
    from jaxepi.inference.questions.profile import profile
    from jaxepi.plot import posterior, style

    found, panels = [], style.grid_of(len(names), size=(3.6, 3.0))
    with progress_bar("Profiling", len(names), True) as advance:
        for name, ax in zip(names, panels, strict=True):
            found.append(profile(result, name))
            posterior.profile(found[-1], ax=ax)
            advance(1)
    files.append(style.save(panels[0], picture))
    return found


def _fit_each(
    study: "Study",
    column: str,
    options: dict[str, Any],
    out: Path,
    as_json: bool,
) -> int:
    import pandas as pd

    from jaxepi.study.each import fit_each

    values = study._values_of(column)
    fits: dict[str, Fit] = {}
    failures, files = {}, []
    with progress_bar(f"Fitting each {column}", len(values), True) as advance:
        for value, outcome in fit_each(study, column, values, **options):
            if isinstance(outcome, str):
                failures[value] = outcome
            else:
                fits[value] = outcome
                # The number keeps apart values that make the same file name.
                files += write_fit(outcome, out, study.name, f"{values.index(value) + 1:02}", value)
            advance(1)
    if not fits:
        reason = next(iter(failures.values()), "the column has no values.")
        raise ConvergenceError(f"No value of {column} could be fitted. The first reason: {reason}")
    fits = {value: fits[value] for value in values if value in fits}
    tidy = pd.concat(
        {value: result.summary() for value, result in fits.items()}, names=["group", "parameter"]
    )
    files.append(write_csv(tidy.reset_index(), out_file(out, study.name, "each", suffix=".csv")))
    keys, shown = _each_keys(fits, failures), [_each_table(fits), *_each_nowcast(fits)]
    if dated := {value: by_date(x) for value, x in fits.items() if x.drift or x.incomplete}:
        table = pd.concat(dated, names=["group", "row"]).reset_index("group")
        write_by_date(table, out, study.name, keys, shown)
    warnings = [Notice("fit-failed", f"{value}: {reason}") for value, reason in failures.items()]
    emit(
        keys,
        as_json,
        show=[*shown, f"Wrote {len(files)} files to {out}"],
        warnings=warnings,
        files=files if as_json else files[-1:],
    )
    return 0


def _each_keys(fits: Mapping[str, "Fit"], failures: dict[str, str]) -> dict[str, Any]:
    keys = {
        v: fit_keys(r) | {"warnings": [w._asdict() for w in r.warnings]} for v, r in fits.items()
    }
    return {"fits": keys, "failed": failures}


def _each_nowcast(fits: Mapping[str, "Fit"]) -> list[str]:
    return _nowcast_lines({value: _nowcast(x) for value, x in fits.items() if x.incomplete}, 1)


def _each_table(fits: Mapping[str, "Fit"]) -> str:
    import pandas as pd

    wide = pd.DataFrame({value: fit.summary()["estimate"] for value, fit in fits.items()}).T
    table = wide[list(next(iter(fits.values())).summary().index)].dropna(axis=1)
    codes = [" ".join(dict.fromkeys(code for code, _ in fit.warnings)) for fit in fits.values()]
    return table.assign(warnings=codes).to_string(float_format="{:.3g}".format)


def pool_scales(study: "Study", pool: list[str] | None) -> dict[str, Any]:
    scales = dict.fromkeys(study.spell(item) for item in pool or () if "=" not in item)
    return scales | numbers([item for item in pool or () if "=" in item], "--pool", study.spell)


def _fit_pooled(
    study: "Study",
    column: str,
    pool: list[str],
    share: list[str],
    options: dict[str, Any],
    out: Path,
    as_json: bool,
) -> int:
    from jaxepi.plot import regions, style
    from jaxepi.support.files import atomic_path

    result = study.fit_pooled(column, pool=pool_scales(study, pool), share=share, **options)
    values, files = study._values_of(column), []
    for value, own in result.fits.items():
        files += write_fit(own, out, study.name, f"{values.index(value) + 1:02}", value, "pooled")
    files.append(out_file(out, study.name, "pooled-draws", suffix=".nc"))
    with atomic_path(files[-1]) as scratch:
        scratch.write_bytes(result.posterior.to_netcdf(engine="h5netcdf"))
    if names := regions.in_forests(result.pooling):
        panels = style.grid_of(len(names), size=(4.8, regions.height_for(len(result.fits))))
        for name, ax in zip(names, panels, strict=True):
            regions.forest(result, name, ax=ax)
        files.append(style.save(panels[0], out_file(out, study.name, "forest", suffix=".png")))
    table = result.to_pandas().reset_index()
    files.append(write_csv(table, out_file(out, study.name, "pooled", suffix=".csv")))
    whole = ["method", "log_likelihood", "pooled", "shared", "alone"]
    whole += [key for key in ("feedback", "common") if getattr(result, key)]
    keys, shown = {key: getattr(result, key) for key in whole}, [result.describe()]
    if result.pooling["split"]:
        split, picture = result.split(), out_file(out, study.name, "split", suffix=".png")
        files.append(style.save(regions.split(result), picture))
        files.append(write_csv(split.to_pandas(), picture.with_suffix(".csv")))
        keys["split"] = split.summary().reset_index().to_dict("records")
        table = split.summary().to_string(float_format="{:.2f}".format)
        shown += ["", "The change in activity, as 100 times its log; 95% intervals", table]
    emit(
        _each_keys(result.fits, result.failed) | keys,
        as_json,
        show=[
            _each_table(result.fits),
            *_each_nowcast(result.fits),
            "",
            *shown,
            f"Wrote {len(files)} files to {out}",
        ],
        warnings=result.warnings,
        files=files if as_json else files[2 * len(result.fits) + 1 :],
    )
    return 0
