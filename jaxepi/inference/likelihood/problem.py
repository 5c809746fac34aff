"""A fitting problem: a model, its data and its priors, checked and ready to be searched."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import equinox as eqx
import numpy as np
from jax import Array

from jaxepi.errors import InputError, Notice
from jaxepi.inference.likelihood.free_parameters import (
    Space,
    build_space,
    describe,
    is_free,
    prior_quantiles,
    resolve_prior,
)
from jaxepi.inference.likelihood.priors import ESTIMATE
from jaxepi.inference.likelihood.trajectory import Likelihood, build_likelihood, check_parameters
from jaxepi.inference.observe.checked_data import Data, prepare
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter


class Target(eqx.Module):
    """What compiled code sees. `prior_weight` is 1 for the posterior and 0 for the likelihood."""

    likelihood: Likelihood
    space: Space
    prior_weight: Any

    def log_prior(self, z: Array) -> Array:
        return self.prior_weight * self.space.log_priors(z).sum()

    def potential(self, z: Array) -> Array:
        """Minus the log density; NaN, with a NaN gradient, where the solve fails."""
        return -(self.likelihood(self.space.params(z)).total + self.log_prior(z))

    def until(self, day: float) -> "Target":
        return dataclasses.replace(self, likelihood=self.likelihood.until(day))

    def at_tolerance(self, tolerance: float) -> "Target":
        return dataclasses.replace(self, likelihood=self.likelihood.at_tolerance(tolerance))

    def with_prior(self, wanted: bool) -> "Target":
        return dataclasses.replace(self, prior_weight=np.asarray(float(wanted)))


@dataclass(frozen=True, eq=False)
class Problem:
    model: Model
    data: Data
    parameters: Mapping[str, Any]  # A number for each fixed one, and a prior for each free one.

    @cached_property
    def space(self) -> Space:
        return build_space(self.parameters, _ranges(self.model, self.data, self.parameters))

    @cached_property
    def target(self) -> Target:
        return Target(build_likelihood(self.model, self.data), self.space, np.asarray(1.0))

    @cached_property
    def quantiles(self) -> np.ndarray:
        return prior_quantiles(self.space)

    @cached_property
    def prior_sd(self) -> np.ndarray:
        return self.quantiles.std(axis=0)

    @cached_property
    def unit(self) -> np.ndarray:
        """A sizeable move in each coordinate: 1 in a log or a logit, or else the prior's sd."""
        return np.where(np.array(self.space.kinds) == "real", self.prior_sd, 1.0)


def _ranges(model: Model, data: Data, names: Mapping[str, Any]) -> dict[str, Parameter]:
    """A parameter that both the model and an observation use must suit both."""
    ranges = {name: describe(model, name) for name in names}
    for name, kind in data.parameters().items():
        own = model.parameter(name) or kind
        ranges[name] = own._replace(low=max(own.low, kind.low), high=min(own.high, kind.high))
    return ranges


def pose(
    model: Model, series: Any, params: Mapping[str, Any], population: float | None, start: Any
) -> tuple[Problem, list[Notice]]:
    """Check a user's arguments, and fill in the weak priors."""
    data, notices = prepare(series, population, start)
    given = dict(params) | {name: ESTIMATE for name in data.nuisance_names() if name not in params}
    ranges = _ranges(model, data, given)
    parameters = {name: resolve_prior(name, value, ranges[name]) for name, value in given.items()}
    used = model.usage({k: 1.0 if is_free(v) else v for k, v in given.items()}).read
    idle = [name for name in given if name not in used and name not in data.parameters()]
    if known := [
        name for name in idle if model.parameter(name) or name in ("dispersion", "noise_sd")
    ]:
        message = f"Nothing in this model or its observations uses {', '.join(known)}: left out."
        notices.append(Notice("unused-parameter", message))
    problem = Problem(model, data, {k: v for k, v in parameters.items() if k not in known})
    space = problem.space
    # Free parameters are passed as abstract values, which are checked for presence but not range.
    eqx.filter_eval_shape(
        lambda z: check_parameters(model, data, space.params(z)), np.zeros(len(space.names))
    )
    if stray := [name for name in space.names if name in idle]:
        raise InputError(
            f"Nothing uses {stray[0]}, so it cannot be estimated. Remove or rename it."
        )
    return problem, notices
