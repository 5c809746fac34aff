"""Fitting: pose the log density, estimate it, and say what the data could and could not tell."""

from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import ConvergenceError
from jaxepi.inference.checks.feedback import nulls_of, prepare_to_judge, searched
from jaxepi.inference.checks.placebo import alone_beside_placebos, require_placebo
from jaxepi.inference.estimators.estimate import Options, estimate
from jaxepi.inference.estimators.map import STARTS
from jaxepi.inference.filters.draws import derive
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.posterior.pose import pose
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.summary import conclude
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.progress import waiting
from jaxepi.support.threads import import_ahead, in_background, on_cpu

if TYPE_CHECKING:
    import optax

    from jaxepi.inference.estimators.numpyro_mcmc import Sampler


def _prepare_ahead(density: Posterior) -> None:
    """Compile and import what the conclusion needs, while the search and the sampler run."""
    typical = density.draws(density.prior.median)
    with suppress(ConvergenceError):
        density.likelihood.posterior_predictive(typical, 0)
    derive(density.model, typical)
    import_ahead()


def _fitted(density: Posterior, options: Options) -> Fit:
    require_placebo([density], options.placebo)
    options, notices = options.suited_to(density)
    ahead = in_background(lambda: _prepare_ahead(density))
    null = in_background(lambda: searched(nulls_of([density])[0], options))
    in_background(lambda: prepare_to_judge(null.result(), options))
    mode, sample = estimate(density, options, np.random.default_rng(options.seed))
    ahead.result()
    sample = sample._replace(notices=[*notices, *sample.notices])
    found = conclude(density := mode.suited(density), mode, sample, null.result(), options)
    test, doubts = alone_beside_placebos(found.feedback, density, mode, options)
    method = "mcmc" if options.sampler else found.method
    return replace(found, method=method, feedback=test, warnings=(*found.warnings, *doubts))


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
    placebo: int = 0,
    optimizer: "optax.GradientTransformation | None" = None,
    sampler: "Sampler | None" = None,
    steps: int = 1000,
) -> Fit:
    """Calibrate the model to one or more series, by Bayesian inference or maximum likelihood.

    - `series`: a `Series` of incidence, an `Observed`, or a list of those and `Serosurvey`s.
    - `params`: a number fixes a parameter; a numpyro distribution is its prior; "estimate" gives
      it a weak prior. A noise parameter or weekday effect that is left out is estimated, and
      so is the sd of a `Drift`. A fit with drift and feedback is tested against one with none.
    - `population`: the number of people; by default, the model's own.
    - `start`: the date or day number of time 0; by default, the start of the earliest series.
    - `method`: "nuts" (MCMC), "map" (the posterior mode), "mle" (maximum likelihood) or "svi"
      (variational inference). `draws` is for each of the `chains`; `starts` is the number of
      points from which the optimum is sought. The same `seed` gives the same result.
    - `optimizer`: any of optax, to climb from each start, or with "svi" to train the guide.
    - `sampler`: any kernel of numpyro, in place of our NUTS: its class, or a function from a
      numpyro model to a kernel.
    - `steps`: how many the `optimizer` or SVI takes, and the length of the `sampler`'s warm-up.
    - `progress`: whether to draw bars on a terminal.
    - `particles`: fit in whole people, by a particle filter with so many. The default is 1,000 for
      a model with a `step` or with noise on a flow, and otherwise 0, for none. The intervals
      are then those of Monte Carlo adjusted profiles.
    - `placebo`: refit so many times with the news shifted in time, and set the gain beside those.

    Examples:
        >>> in_bed = je.Observed([3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29], measures="I")
        >>> params = {"beta": "estimate", "gamma": "estimate", "I0": 1 / 763}
        >>> model = je.SIR(response="none")
        >>> found = je.fit(model, in_bed, params, population=763, start=-1, method="map")
        >>> round(found.estimates["beta"])
        2
    """
    options = Options(
        method,
        seed,
        chains,
        draws,
        starts,
        progress,
        placebo,
        optimizer,
        sampler,
        steps,
        profiled=True,
    )
    with waiting("Fitting", progress):
        return _fitted(pose(model, series, params, population, start, particles), options)
