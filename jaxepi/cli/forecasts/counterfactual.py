"""`jaxepi counterfactual`."""

from typing import TYPE_CHECKING, Annotated

import typer

from jaxepi.cli.common import OUT, Json, Out, Set, emit, out_file, write_csv
from jaxepi.cli.fit import Draws, Method, Seed, Source, open_fit
from jaxepi.cli.posterior import Change, Multiply, parameter_changes, records, stem
from jaxepi.errors import InputError

if TYPE_CHECKING:
    pass


def counterfactual(
    source: Source,
    change: Change = None,
    multiply: Multiply = None,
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

    if not (changes := parameter_changes(change, multiply)):
        raise InputError("Say what differs, as in --change zeta=0 or --multiply epsilon=2.")
    result = counterfactual(
        open_fit(source, settings, method, seed=seed, draws=draws), changes, days=days
    )
    ax = fits.counterfactual(result, ax=style.canvas()[0])
    files = [
        write_csv(result.to_pandas(), out_file(out, stem(source), "counterfactual", suffix=".csv")),
        style.save(ax, out_file(out, stem(source), "counterfactual", suffix=".png")),
    ]
    keys = {"outcomes": records(result.summary().reset_index())}
    emit(keys, as_json, show=[result.describe()], warnings=result.warnings, files=files)
