"""`jaxepi compare`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from jaxepi.cli.common import OUT, Json, Out, Set, emit, file_words, open_study, out_file, write_csv
from jaxepi.cli.fit import Draws, Method, Seed, open_fit, pool_scales
from jaxepi.cli.posterior import records, stem
from jaxepi.errors import ConvergenceError, InputError, Notice

if TYPE_CHECKING:
    from jaxepi.study.study import Study


def _candidates(
    sources: list[Path], settings: list[str] | None, vary: list[str]
) -> "dict[str, Study | Path]":
    """Each study, read now so that a bad one is refused before the first fit; or a saved fit."""
    if vary:
        if len(sources) > 1 or sources[0].suffix.lower() == ".nc":
            raise InputError("--vary refits one study. Give one study file.")
        study, found = open_study(sources[0], settings), dict[str, Any]()
        for part, _, listed in (item.partition("=") for item in vary):
            found |= study.variants(part, [x.strip() for x in listed.split(",") if x.strip()])
        return found
    names = [stem(source) for source in sources]
    names = names if len(set(names)) == len(names) else list(map(str, sources))
    if len(set(names)) < max(len(names), 2):
        raise InputError(
            "A comparison needs two or more different studies. Name each once, or give --vary."
        )
    return {
        name: source if source.suffix.lower() == ".nc" else open_study(source, settings)
        for name, source in zip(names, sources, strict=True)
    }


def _dropped(study: "Study", candidates: "dict[str, Study | Path]") -> set[str]:
    """The parameters that only others have, as an instant kernel has no epsilon."""
    others = [each.parameters for each in candidates.values() if not isinstance(each, Path)]
    return set().union(*others) - study.parameters.keys()


def _twin(study: "Study", fitted: dict[str, Any]) -> str | None:
    """Each part that is varied has the study itself among its choices, and one fit serves."""
    same = (
        k for k, x in fitted.items() if (x.model, x.parameters) == (study.model, study.parameters)
    )
    return next(same, None)


def compare(
    sources: Annotated[
        list[Path], typer.Argument(metavar="STUDY...", help="Studies or saved fits.")
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PART[=A,B]", help="Refit one study with each kernel, response or hears."
        ),
    ] = None,
    each: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="Compare pooled fits of its values.")
    ] = None,
    pool: Annotated[list[str] | None, typer.Option(metavar="NAME[=SD]", help="As in fit.")] = None,
    share: Annotated[list[str] | None, typer.Option(metavar="NAME", help="As in fit.")] = None,
    method: Method = "nuts",
    settings: Set = None,
    seed: Seed = 0,
    draws: Draws = 1000,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """Rank studies of the same data, by PSIS-LOO and by AIC."""
    import pandas as pd

    from jaxepi.inference.questions.compare import compare

    candidates, method = _candidates(sources, settings, vary or []), method.lower()
    if bool(each) != bool(pool or share):
        raise InputError("--each goes with --pool or --share, which tie the regions. Give both.")
    if each and any(isinstance(study, Path) for study in candidates.values()):
        raise InputError("--each refits studies, and a saved fit is none. Give study files.")
    options: dict[str, Any] = {"seed": seed, "draws": draws}
    ranking = out_file(out, "compare", suffix=".csv")
    fits, files, notices = dict[str, Any](), [], []
    for (name, study), word in zip(candidates.items(), file_words([*candidates]), strict=True):
        try:
            if isinstance(study, Path):
                fits[name] = open_fit(study, settings, method)
            elif vary and (twin := _twin(study, {k: candidates[k] for k in fits})):
                fits[name] = fits[twin]
            elif each:
                absent = _dropped(study, candidates)
                fits[name] = study.fit_pooled(
                    each,
                    pool={k: v for k, v in pool_scales(study, pool).items() if k not in absent},
                    share=[x for x in share or () if study.spell(x) not in absent],
                    method="map" if method == "nuts" else method,  # AIC needs no draws.
                    **options,
                )
            else:
                fits[name] = study.fit(method=method, **options)
                files.append(fits[name].save(out_file(out, word, "fit", suffix=".nc")))
        except ConvergenceError as error:
            notices.append(Notice("fit-failed", f"{name} is not ranked. {error}"))
            if len(candidates) - len(notices) < 2:
                raise ConvergenceError(f"{name}: {error}") from None
    result = compare(fits)
    table = result.to_pandas().rename_axis("study").reset_index()
    summaries = {name: fit.summary() for name, fit in fits.items()}
    estimates = pd.concat(summaries, names=["study", "parameter"]).reset_index()
    files.append(write_csv(estimates, out_file(out, "compare", "estimates", suffix=".csv")))
    emit(
        {"ranking": records(table)},
        as_json,
        show=[result.describe()],
        warnings=[*notices, *result.warnings],
        files=[*files, write_csv(table, ranking)],
    )
