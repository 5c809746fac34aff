"""`jaxepi analyze`, `jaxepi hopf` and `jaxepi nearest-hopf`."""

from typing import Annotated
from warnings import catch_warnings

import typer

from jaxepi.cli.common import (
    OUT,
    Json,
    Out,
    Set,
    StudyFile,
    emit,
    numbers,
    open_study,
    out_file,
    ranges,
)
from jaxepi.errors import InputError, Notice
from jaxepi.support.tables import Reported

Along = Annotated[
    list[str] | None, typer.Option(metavar="NAME=LO:HI", help="A parameter and its range.")
]


def public(result: object) -> dict[str, object]:
    """The fields of a result that belong in JSON."""
    return {name: value for name, value in vars(result).items() if not name.startswith("_")}


def _forcing_notices(delayed: bool) -> list[Notice]:
    message = (
        "This model changes with time (a season or a policy), so it has no endemic equilibrium. "
        "R0 and Q take in a season, and leave out policies. For a season, see jaxepi cycle, "
        "branch and lyapunov."
    )
    notices = [Notice("not-applicable", message)]
    if delayed:
        message = "Where infection passes through the delay, R0 and Q are those of the mean season."
        notices.append(Notice("approximate", message))
    return notices


def analyze(
    study_file: StudyFile, settings: Set = None, out: Out = OUT, as_json: Json = False
) -> None:
    """R0, critical coverage, and every equilibrium with its stability."""
    import jaxepi as je
    from jaxepi.dynamics.equilibria.system import about_news, prepare
    from jaxepi.dynamics.equilibria.threshold import RatesAssumed
    from jaxepi.plot.style import canvas, save

    study = open_study(study_file, settings)
    model, (params, warnings) = study.model, study.point()
    with catch_warnings(record=True, action="always", category=RatesAssumed) as caught:
        numbers = {
            "R0": je.reproduction_number(model, params),
            "Q": je.invasion_threshold(model, params),
            "critical_coverage": je.critical_coverage(model, params),
        }
    doubts = {str(each.message) for each in caught if each.category is RatesAssumed}
    warnings += tuple(Notice(*doubt.split(": ", 1)) for doubt in sorted(doubts))
    if float(numbers["critical_coverage"]) > 1:
        message = "The infection persists outside people, so no coverage of people keeps it out."
        warnings += (Notice("reservoir", message),)
    result = dict[str, object](numbers)
    show = [", ".join(f"{name} = {value:.8g}" for name, value in numbers.items())]
    if not prepare(model, params)[0].autonomous:
        delayed = bool(model.delay) and not (model.declaration and model.declaration.built_in)
        notices = [*warnings, *_forcing_notices(delayed)]
        if model.news and model.news.varies:
            message = f"R0 and Q leave out the news. No equilibrium is sought: {about_news(model)}"
            notices = [*warnings, Notice("not-applicable", message)]
        return emit(result | {"equilibria": []}, as_json, show=show, warnings=notices)
    found = je.equilibria(model, params)
    picture = je.plot.eigenvalues(found, ax=canvas()[0])
    return emit(
        result | {"equilibria": [public(x) | {"state": x.totals | x.state} for x in found]},
        as_json,
        show=[*show, found.describe()],
        warnings=[*warnings, *found.warnings],
        files=[save(picture, out_file(out, study.name, "analyze", suffix=".png"))],
    )


def hopf(
    study_file: StudyFile,
    along: Along = None,
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
    elasticities: Annotated[
        bool, typer.Option("--elasticities", help="Rank the parameters that move each point.")
    ] = False,
) -> None:
    """Hopf points along one parameter, or with --along twice the whole boundary."""
    import jaxepi as je
    from jaxepi.plot.style import canvas, save

    study = open_study(study_file, settings)
    spans = ranges(along, "--along", study.spell)
    if len(spans) not in (1, 2):
        raise InputError("Give --along once or twice, as in --along epsilon=1e-5:1.")
    if elasticities and len(spans) == 2:
        raise InputError("--elasticities are those of a point, not of a curve. Give --along once.")
    params, warnings = study.point(spans)
    found: Reported
    if len(spans) == 1:
        found = points = je.hopf_points(study.model, params, **spans)
        result = {"points": [public(point) for point in points]}
        picture = je.plot.hopf_points(points, ax=canvas()[0])
    else:
        found = boundary = je.hopf_curve(study.model, params, through=None, **spans)
        result = {
            "points": [
                public(point) | {"curve": number}
                for number, curve in enumerate(boundary.curves)
                for point in curve.points()
            ],
            "special": [public(point) for point in boundary.special],
            "curves": [public(curve) for curve in boundary.curves],
            "folds": [public(curve) for curve in boundary.folds],
        }
        picture = je.plot.hopf_curve(boundary, ax=canvas()[0])
    files = [save(picture, out_file(out, study.name, "hopf", *spans, suffix=".png"))]
    show, warnings = [found.describe()], warnings + found.warnings
    if elasticities:
        ranked = je.hopf_elasticities(points)
        result["elasticities"] = [row._asdict() for row in ranked]
        show, warnings = [*show, ranked.describe()], warnings + ranked.warnings
        picture = je.plot.hopf_elasticities(ranked, ax=canvas()[0])
        files.append(
            save(picture, out_file(out, study.name, "elasticities", *spans, suffix=".png"))
        )
    emit(result, as_json, show=show, warnings=warnings, files=files)


def nearest_hopf(
    study_file: StudyFile,
    along: Along = None,
    cost: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=NUMBER", help="Multiply a parameter's move in the distance."),
    ] = None,
    margin: Annotated[
        str,
        typer.Option(metavar="RATE", help="Waves must fade at this rate per day, such as 1/500."),
    ] = "0",
    settings: Set = None,
    out: Out = OUT,
    as_json: Json = False,
) -> None:
    """The least change of the parameters named by --along that ends or starts waves."""
    import jaxepi as je
    from jaxepi.dynamics.hopf.nearest import search
    from jaxepi.plot.style import canvas, save
    from jaxepi.study.values import number

    study = open_study(study_file, settings)
    spans, costs = ranges(along, "--along", study.spell), numbers(cost, "--cost", study.spell)
    if not spans:
        raise InputError("Name each parameter that may change, as in --along epsilon=1e-5:1.")
    params, warnings = study.point()
    found = search(study.model, params, spans, costs, number(margin, "--margin"))
    result = public(found) | {"point": found.point and public(found.point)}
    picture = je.plot.nearest_hopf(found, ax=canvas()[0])
    files = [save(picture, out_file(out, study.name, "nearest-hopf", suffix=".png"))]
    emit(result, as_json, show=[found.describe()], warnings=warnings + found.warnings, files=files)
