"""The entry point: the list of commands, and errors as one message and an exit code."""

import gc
import json
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

import jaxepi
from jaxepi.cli import (
    check_gpu,
    compare,
    demo,
    fit,
    init,
    lyapunov,
    maps,
    orbits,
    posterior,
    read,
    simulate,
    stability,
)
from jaxepi.cli.forecasts import counterfactual, forecast
from jaxepi.cli.process import choose_platforms, print_in_any_encoding, use_compilation_cache
from jaxepi.errors import ConvergenceError, InputError, ParameterWarning
from jaxepi.support.program import interpret_first
from jaxepi.support.progress import waiting

app = typer.Typer(
    help="Behavioural epidemic models: fit them, map their stability, find their Hopf boundaries.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
# Commands import what they need when they run, so that --help is quick.
for command in (
    demo.demo,
    read.read,
    init.init,
    simulate.simulate,
    stability.analyze,
    stability.hopf,
    stability.nearest_hopf,
    orbits.cycle,
    orbits.branch,
    orbits.diagram,
    lyapunov.lyapunov,
    maps.map,
    check_gpu.check_gpu,
    fit.fit,
    posterior.filter,
    compare.compare,
    forecast.forecast,
    counterfactual.counterfactual,
    posterior.oscillation,
    posterior.report,
):  # fmt: skip
    app.command()(command)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        typer.echo(f"jaxepi {jaxepi.__version__}" if version else context.get_help())
        raise typer.Exit


def run(arguments: Sequence[str]) -> int:
    """Run a command. The exit code is 2 for bad input, and 1 for work that could not be done."""
    print_in_any_encoding()
    try:
        # A command gives these among its own warnings.
        with (
            warnings.catch_warnings(action="ignore", category=ParameterWarning),
            waiting("Working"),
        ):
            return app(list(arguments), prog_name="jaxepi", standalone_mode=False) or 0
    except InputError as error:
        code, message = 2, str(error)
    except typer.TyperException as error:
        code, message = 2, f"{error.format_message()} See --help."
    except ConvergenceError as error:
        code, message = 1, str(error)
    except (KeyboardInterrupt, typer.Abort):
        code, message = 130, "Interrupted."
    except BrokenPipeError:
        return 1
    except MemoryError:
        code, message = 1, "Out of memory. Ask for fewer points, days or draws."
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        code, message = 2, f"{place}{error.strerror or error}. Check the path and the free space."
    typer.echo(f"error: {message}", err=True)
    if "--json" in arguments:
        typer.echo(json.dumps({"error": message}))
    return code


def main() -> None:
    # Imports and tracing make millions of lasting objects. Searching them for garbage, as Python
    # does by default and again at exit, would take a fifth of a cached fit.
    gc.set_threshold(1_000_000)
    choose_platforms(sys.argv[1:])
    use_compilation_cache()
    interpret_first(True)
    code = run(sys.argv[1:])
    gc.freeze()
    sys.exit(code)
