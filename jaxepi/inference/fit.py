"""Fitting: find the mode, draw about it, and say what the data could and could not tell."""

import importlib
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.inference.estimate import nuts
from jaxepi.inference.estimate.modes import STARTS, Mode, search, settle
from jaxepi.inference.estimate.sampling import Sample, as_draws, by_laplace, by_nuts
from jaxepi.inference.likelihood.predict import derive, predict
from jaxepi.inference.likelihood.problem import Problem, Target, pose
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.summary import conclude
from jaxepi.inference.threads import in_background
from jaxepi.models.model import Model
from jaxepi.progress import progress_bar

METHODS = ("nuts", "map", "mle")
_LIMITS = {"seed": (0, 2**63 - 1), "chains": (2, 64), "draws": (20, 10**5), "starts": (1, 10**4)}


def check_options(method: str, **counts: Any) -> None:
    if method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(str(method), METHODS)}")
    for name, value in counts.items():
        least, most = _LIMITS[name]
        if not isinstance(value, Integral) or not least <= int(value) <= most:
            raise InputError(
                f"{name} = {value} is out of range. Give a whole number from {least} to {most:,}."
            )


def estimate(
    problem: Problem,
    target: Target,
    method: str,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int = 1000,
    starts: int = STARTS,
    progress: bool = False,
) -> tuple[Mode, Sample]:
    """The mode and the draws for `target`, which may hide part of the problem's data."""
    target = target.with_prior(method != "mle")
    compiled = in_background(lambda: nuts.precompile(target)) if method == "nuts" else None
    with progress_bar("Compiling, and climbing from many starts", starts, progress) as advance:
        mode = settle(problem, target, search(problem, target, starts, rng, advance=advance))
        if compiled is None:
            return mode, by_laplace(problem, target, mode, draws, rng)
        compiled.result()
    return mode, by_nuts(problem, target, mode, chains, draws, rng, progress)


def _prepare_ahead(problem: Problem, method: str) -> None:
    """Compile and import what the conclusion needs, while the search and the sampler run."""
    typical = as_draws(problem.space, np.median(problem.quantiles, axis=0))
    predict(problem.target.likelihood, typical)
    derive(problem.model, typical)
    importlib.import_module("arviz_stats.base" if method == "nuts" else "xarray")


def fit(
    model: Model,
    series: Any,
    params: Mapping[str, Any],
    *,
    population: float | None = None,
    start: Any = None,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    starts: int = STARTS,
    progress: bool = True,
) -> Fit:
    """Fit the model to one or more series.

    - `series`: a `Series` of incidence, an `Observed`, or a list of those and `Serosurvey`s.
    - `params`: a number fixes a parameter; a numpyro distribution is its prior; "estimate" gives
      it a weak prior. A noise parameter or weekday effect that is left out is estimated.
    - `start`: the date or day number of time 0; by default, the start of the earliest series.
    - `method`: "nuts", "map" or "mle". `draws` is for each of the `chains`; `starts` is the number
      of points from which the optimum is sought. The same `seed` gives the same result.
    """
    check_options(method, seed=seed, chains=chains, draws=draws, starts=starts)
    problem, notices = pose(model, series, params, population, start)
    _ = problem.quantiles, problem.target  # Cached before threads share them.
    ahead = in_background(lambda: _prepare_ahead(problem, method))
    options = {"chains": chains, "draws": draws, "starts": starts}
    rng = np.random.default_rng(seed)
    mode, sample = estimate(problem, problem.target, method, rng, progress=progress, **options)
    ahead.result()
    return conclude(
        problem, mode, sample, notices, method=method, seed=int(seed), starts=int(starts)
    )
