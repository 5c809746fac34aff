"""The log density of a fit: a state-space model under a prior."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import jax
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import Notice
from jaxepi.inference.density.approximation import Approximation
from jaxepi.inference.density.log_density import LogDensity, PriorTable
from jaxepi.inference.density.noisy import NoisyLikelihood
from jaxepi.inference.density.target import Point, Target
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE
from jaxepi.inference.estimators.mcmc_diagnostics import varies
from jaxepi.inference.filters.draws import Draws, derive, for_each_draw, rows_of
from jaxepi.inference.filters.ekf import KalmanFilter, nudged
from jaxepi.inference.filters.exact import exact_likelihood
from jaxepi.inference.filters.filter import build_filter
from jaxepi.inference.filters.iterated import IteratedFilter
from jaxepi.inference.filters.linear import made_linear
from jaxepi.inference.filters.particle_filter import build_particle_filter
from jaxepi.inference.filters.state_space import Prediction, StateSpaceModel
from jaxepi.inference.observations.data import Data
from jaxepi.inference.posterior.parameters import (
    likelihood_parameters,
    starting_parameters,
    threshold_limit,
)
from jaxepi.inference.priors.space import Priors, Space, build_space, describe
from jaxepi.inference.priors.table import tabulate
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.models.arrays import by_element
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter
from jaxepi.solve.arithmetic.thresholds import threshold_notices
from jaxepi.support.program import InterpretedProgram


def state_space_model(
    model: Model,
    data: Data,
    params: Params,
    tolerance: float = 1e-8,
    particles: int = 0,
    seed: int = 0,
) -> StateSpaceModel:
    """The one place that chooses how to integrate the innovations out. `params` are typical."""
    model = data.as_surveyed(model, params)
    if particles:
        return build_particle_filter(model, data, particles, seed)
    if model.drift:
        if any(each.is_heavy for each in model.drift):  # One pass cannot tell a jump in time.
            return build_filter(IteratedFilter, Diffusion, model, data, tolerance)
        return made_linear(build_filter(KalmanFilter, Diffusion, model, data, tolerance), params)
    return exact_likelihood(model, data, params, tolerance)


def iterated(likelihood: StateSpaceModel) -> StateSpaceModel:
    """The iterated filter in place of one pass. Any other likelihood stays as it is."""
    return likelihood.recast(IteratedFilter) if type(likelihood) is KalmanFilter else likelihood


def approximation_of(
    likelihood: StateSpaceModel, draw: Draws, rng: np.random.Generator
) -> Approximation | None:
    """A Kalman filter's error at one `draw`, by the particles that it guides."""
    if type(likelihood) not in (KalmanFilter, IteratedFilter):
        return None
    ekf = cast(KalmanFilter, likelihood.at_tolerance(SEARCH_TOLERANCE))
    values, runs = sum(int(each.seen.sum()) for each in ekf.channels), np.empty(0)
    for count in (24, 76):
        found = ekf.inferred(rows_of(draw, np.zeros(count, int)), int(rng.integers(2**31)))
        total = np.hstack(found.prediction.log_likelihood)[0].sum()
        check = Approximation.of(total, runs := np.append(runs, found.by_particles), values)
        if check.doubt < check.allowed / 3:
            break
    return check


@InterpretedProgram
def _differenced(target: Target, rows: Array, predictions: Prediction) -> Point:
    ekf, params = cast(KalmanFilter, target.likelihood), jax.vmap(target.space.params)(rows)
    return target.with_prior(ekf.differenced(rows[0], predictions, params))


def ranges_of(model: Model, data: Data, names: Priors) -> dict[str, Parameter]:
    """A parameter that both the model and an observation use must suit both."""
    ranges = {name: describe(model, name) for name in names}
    for name, kind in likelihood_parameters(model, data).items():
        own = model.parameter(name) or kind
        ranges[name] = own._replace(low=max(own.low, kind.low), high=min(own.high, kind.high))
    return ranges


@dataclass(frozen=True, eq=False)
class Posterior(LogDensity):
    model: Model
    data: Data
    parameters: Priors
    particles: int = 0
    warnings: tuple[Notice, ...] = ()  # Of the data and the model, before any fit.

    @cached_property
    def space(self) -> Space:
        ranges = ranges_of(self.model, self.data, self.parameters)
        return build_space(self.parameters, ranges, self.model.axes)

    @cached_property
    def prior(self) -> PriorTable:
        return tabulate(self.space)

    @cached_property
    def target(self) -> Target:
        likelihood = state_space_model(
            self.model, self.data, self.typical, particles=self.particles
        )
        return Target(likelihood, self.space, np.asarray(1.0))

    @property
    def likelihood(self) -> StateSpaceModel:
        return cast(StateSpaceModel, self.target.likelihood)

    @property
    def typical(self) -> dict[str, np.ndarray]:
        """The fixed parameters, and each free one at its prior's median."""
        return self.space.named(self.prior.median)

    @property
    def noisy(self) -> NoisyLikelihood | None:
        return self.likelihood.noisy

    @cached_property
    def initial(self) -> np.ndarray:
        return np.isin(
            self.space.owners, [*starting_parameters(self.model, self.data, self.typical)]
        )

    def keeping_prior(self, **changes: Any) -> Self:
        """With changes that leave the free parameters as they are."""
        vars(other := dataclasses.replace(self, **changes))["prior"] = self.prior
        return other

    def draws(self, z: np.ndarray) -> Draws:
        z = z.reshape(-1, len(self.unit))
        return self.space.named(z) | for_each_draw(self.space.fixed, len(z))

    def by_coordinate(self, z: np.ndarray) -> Draws:
        """The draws of each free element."""
        values = self.space.values(z.reshape(-1, len(self.unit)))
        return dict(zip(self.space.names, values.T, strict=True))

    def pointwise(self, z: np.ndarray) -> np.ndarray:
        return np.hstack(self.likelihood.predict(self.draws(z)).log_likelihood)

    def differenced(self, z: np.ndarray) -> Point:
        predictions = self.likelihood.predict(self.draws(rows := nudged(z)))
        return _differenced(self.target, rows, predictions)

    def refined(self) -> Self | None:
        better = iterated(self.likelihood)
        return None if better is self.likelihood else self.but(likelihood=better)

    def checked(self, z: np.ndarray, rng: np.random.Generator) -> Approximation | None:
        return approximation_of(self.likelihood, self.draws(z), rng)

    def watched(self, z: np.ndarray) -> dict[str, np.ndarray]:
        derived = by_element(self.model.axes, derive(self.model, self.draws(z)), 1)
        return self.by_coordinate(z) | {k: v for k, v in derived.items() if varies(v)}

    def why_it_fails(self) -> str:
        sliding = threshold_notices(self.model, self.typical, threshold_limit(self.model))
        limits = "With drift, no rate may pass about 80 a day, and no state may fall below zero."
        words = "Check that rates are per day, and that the priors hold sensible values."
        return " ".join([words, *[limits] * self.approximate, *(x.message for x in sliding)])
