"""The log density of one fit, and of a hierarchy of them."""

import abc
import copy
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.density.approximation import Approximation
from jaxepi.inference.density.noisy import NoisyLikelihood
from jaxepi.inference.density.target import Cavity, Coordinates, Point, Target, form
from jaxepi.support.program import InterpretedProgram

_BATCH = 2048


class PriorTable(NamedTuple):
    """The prior in numbers, which place the starts of a search and scale its steps.

    `quantiles` and `draws` have a column for each coordinate.
    """

    quantiles: np.ndarray
    draws: np.ndarray
    precision: np.ndarray  # The inverse of the covariance.
    correlated: np.ndarray  # Whether each coordinate's prior depends on others.
    median: np.ndarray
    sd: np.ndarray
    unit: np.ndarray  # A sizeable move: 1 in a log or a logit, or else the sd.


@jax.custom_jvp
def lowest_if_failed(total: Array) -> Array:
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


# A slope of zero there would pass for an optimum.
lowest_if_failed.defjvps(lambda slope, _, total: slope * jnp.where(jnp.isnan(total), total, 1))


@InterpretedProgram
def _log_priors(space: Coordinates, grid: Array) -> Array:
    return jax.vmap(space.log_priors)(grid)


def log_priors(space: Coordinates, grid: np.ndarray) -> np.ndarray:
    """For each row of `grid`, in batches of one size, so that any number compiles once."""
    batches = np.resize(grid, (-(-len(grid) // _BATCH), _BATCH, grid.shape[1]))
    return np.concatenate([_log_priors(space, batch) for batch in batches])[: len(grid)]


class LogDensity(abc.ABC):
    """A density over one flat unconstrained vector z, with what it offers to an estimator."""

    @property
    @abc.abstractmethod
    def target(self) -> Target: ...

    @property
    @abc.abstractmethod
    def prior(self) -> PriorTable: ...

    @property
    @abc.abstractmethod
    def noisy(self) -> NoisyLikelihood | None:
        """The likelihood, if it is an estimate from random runs."""

    @property
    @abc.abstractmethod
    def initial(self) -> np.ndarray:
        """Which coordinates set the state at time 0, and nothing else."""

    @abc.abstractmethod
    def pointwise(self, z: np.ndarray) -> np.ndarray:
        """The log-likelihood of each value of the data, for each row of z."""

    @abc.abstractmethod
    def watched(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """The named quantities by which chains are judged, for each row of z."""

    @abc.abstractmethod
    def why_it_fails(self) -> str:
        """What to check when there is no density at any start."""

    @abc.abstractmethod
    def checked(self, z: np.ndarray, rng: np.random.Generator) -> Approximation | None:
        """The error of the likelihood at z; None if it needs no check."""

    @abc.abstractmethod
    def refined(self) -> Self | None:
        """With a likelihood that is more accurate and more costly, if there is one."""

    @abc.abstractmethod
    def differenced(self, z: np.ndarray) -> Point:
        """The point at z of a density that is `costly`."""

    @property
    def costly(self) -> bool:
        return self.target.likelihood.costly

    @property
    def unit(self) -> np.ndarray:
        return self.prior.unit

    @property
    def approximate(self) -> bool:
        return self.target.likelihood.approximate

    @property
    def has_prior(self) -> bool:
        return bool(self.target.prior_weight)

    @property
    def prior_precision(self) -> np.ndarray:
        return self.has_prior * self.prior.precision

    def but(
        self, prior: PriorTable | None = None, target: Target | None = None, **its: Any
    ) -> Self:
        """With another prior or target, or with other parts of `its` target."""
        target, other = dataclasses.replace(target or self.target, **its), copy.copy(self)
        vars(other).update(target=target, prior=prior or self.prior)
        return other

    def with_prior(self, wanted: bool) -> Self:
        return self.but(prior_weight=np.asarray(float(wanted)))

    def until(self, day: float) -> Self:
        return self.but(likelihood=self.target.likelihood.until(day))

    def at_tolerance(self, tolerance: float) -> Self:
        return self.but(likelihood=self.target.likelihood.at_tolerance(tolerance))

    def as_block(
        self,
        own: np.ndarray | None = None,
        mean: np.ndarray | None = None,
        precision: np.ndarray | None = None,
    ) -> Self:
        """With a `Cavity` as its target, which by default changes nothing but the program."""
        size, prior = len(self.unit), self.prior
        own = np.ones(size) if own is None else own
        mean = np.zeros(size) if mean is None else mean
        precision = np.zeros((size, size)) if precision is None else precision
        parts = self.target.likelihood, self.target.space, np.asarray(1.0)
        return self.but(
            prior._replace(precision=prior.precision * np.outer(own, own) + precision),
            Cavity(*parts, own, mean, precision),
        )


def by_form(trees: Sequence[Any], shapes: bool = True) -> list[list[int]]:
    """The places of the pytrees of each `form`."""
    forms = [form(tree, shapes) for tree in trees]
    firsts = [forms.index(each) for each in forms]
    return [
        [at for at, own in enumerate(firsts) if own == first] for first in dict.fromkeys(firsts)
    ]
