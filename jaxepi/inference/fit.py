"""Fitting: find the mode, draw about it, and say what the data could and could not tell."""

import dataclasses
import importlib

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.checks.feedback import fit_rival, rival_by_particles
from jaxepi.inference.estimators.estimate import check_options, estimate
from jaxepi.inference.estimators.map import STARTS
from jaxepi.inference.estimators.sampling import as_draws
from jaxepi.inference.filters.bootstrap import particle_count
from jaxepi.inference.filters.draws import derive, predict
from jaxepi.inference.filters.state_space import smooth
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.posterior.posterior import Problem, pose
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.summary import conclude
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.threads import in_background, on_cpu


def _prepare_ahead(problem: Problem) -> None:
    """Compile and import what the conclusion needs, while the search and the sampler run."""
    typical = as_draws(problem.space, np.median(problem.quantiles, axis=0))
    predict(problem.target.likelihood, typical)
    if problem.model.drift:
        smooth(problem.target.likelihood, typical, 0)
    derive(problem.model, typical)
    importlib.import_module("xarray")


@on_cpu()
def fit(
    model: Model,
    series: Observations,
    params: Priors,
    *,
    population: float | None = None,
    start: When | None = None,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    starts: int = STARTS,
    progress: bool = True,
    particles: int | None = None,
) -> Fit:
    """Fit the model to one or more series.

    - `series`: a `Series` of incidence, an `Observed`, or a list of those and `Serosurvey`s.
    - `params`: a number fixes a parameter; a numpyro distribution is its prior; "estimate" gives
      it a weak prior. A noise parameter or weekday effect that is left out is estimated, and
      so is the sd of a `Drift`. A fit with drift and feedback is tested against one with none.
    - `start`: the date or day number of time 0; by default, the start of the earliest series.
    - `method`: "nuts", "map" or "mle". `draws` is for each of the `chains`; `starts` is the number
      of points from which the optimum is sought. The same `seed` gives the same result.
    - `particles`: fit in whole people, by a particle filter with so many. The default is 1,000 for
      a model with a `step` or with noise on a flow, and otherwise 0, for none.
    """
    check_options(method, seed=seed, chains=chains, draws=draws, starts=starts)
    problem, notices = pose(model, series, params, population, start)
    if count := particle_count(model, particles):
        problem = dataclasses.replace(problem, particles=count)
        if method == "nuts":
            message = "NUTS needs gradients, which particles do not give, so this fit is by map."
            method, notices = "map", [*notices, Notice("no-nuts", message)]
    _ = problem.quantiles, problem.target  # Cached before threads share them.
    options = {"chains": chains, "draws": draws, "starts": starts}
    rng = np.random.default_rng(seed)
    if count:
        mode, sample = estimate(problem, problem.target, method, rng, progress=progress, **options)
        rival = rival_by_particles(problem, mode.point, method, starts, seed, progress)
    else:
        ahead = in_background(lambda: _prepare_ahead(problem))
        beside = in_background(lambda: fit_rival(problem, method, starts, seed))
        mode, sample = estimate(problem, problem.target, method, rng, progress=progress, **options)
        ahead.result()
        rival = beside.result()
    return conclude(
        problem, mode, sample, rival, notices, method=method, seed=int(seed), starts=int(starts)
    )
