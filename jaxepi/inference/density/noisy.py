"""What a likelihood offers in place of a gradient, when it is an estimate from random runs."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, Self

import equinox as eqx
import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp

from jaxepi.custom_types import Numbers, Params
from jaxepi.support.threads import WIDE_VECTORS


def wide_jit[T](function: Callable[..., T]) -> Callable[..., T]:
    return eqx.filter_jit(function, compiler_options=WIDE_VECTORS)  # type: ignore[call-overload]


def keys_from(rng: np.random.Generator, count: int) -> list[Array]:
    return [jax.random.key(seed) for seed in rng.integers(2**63, size=count)]


class Perturbation(NamedTuple):
    """For iterated filtering: each particle has coordinates of its own, which wander."""

    start: Array  # By coordinate and particle.
    sd: Array  # Of each coordinate's change over the whole series.
    params: Callable[[Array], Params]  # Of one particle's coordinates.
    log_prior: Callable[[Array], Array]


class Reading(NamedTuple):
    """By time and series, given all that came before."""

    log_density: Array
    outlying: Array  # The probability that the value is an outlier, or impossible.
    ess: Array  # The effective sample size, once the value is taken in.
    mean: Array
    predicted: Array  # Draws of the value's expectation.
    probed: Array  # The log density that other values would have had.


def log_mean_exp(logs: np.ndarray) -> tuple[float, float]:
    """The log of the mean likelihood, and its standard error.

    That is the jackknife's, but no less than that of the mean log, which few runs judge better.
    """
    count = len(logs)
    others = logsumexp(np.where(np.eye(count, dtype=bool), -np.inf, logs), axis=1)
    error = max(others.std() * np.sqrt(count - 1), logs.std(ddof=1) / np.sqrt(count))
    return float(logsumexp(logs) - np.log(count)), float(error)


class Assessment(NamedTuple):
    """Several runs at one point. The lists have an array for each series, by value."""

    log_likelihood: float
    error: float
    totals: np.ndarray  # Of each run.
    particles: int
    terms: list[np.ndarray]
    ess: list[np.ndarray]  # NaN where the value is missing.
    outlying: list[np.ndarray]
    failed: float
    aux: float


class NoisyLikelihood(Protocol):
    @property
    def size(self) -> int:
        """The number of particles."""

    def times(self, more: int) -> Self:
        """With so many times the particles."""

    def readings(self, params: Params, key: Array, probes: Array) -> Reading:
        """One run. `probes` are other values, by time and series, whose densities are wanted."""

    def probes(self, params: Params, predicted: Numbers, rng: np.random.Generator) -> np.ndarray:
        """For each value, a few others that were as likely."""

    def blank_probes(self) -> np.ndarray: ...

    def perturbed(self, params: Params, key: Array, perturbation: Perturbation) -> tuple:
        """The coordinates at the end, the log-likelihood, and their mean over the run."""

    def assess(self, params: Params, rng: np.random.Generator) -> Assessment: ...
