"""Noise: the distribution of an observed value about its expectation."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import gammaln

from jaxepi.models.parameters import Parameter


class Noise(NamedTuple):
    """Each function takes the expectation and the noise's one parameter, `spread`."""

    log_density: Callable[[Array, Array, Any], Array]
    # The Fisher information about the log of the expectation.
    information: Callable[[Array, Any], Array]
    sample: Callable[[np.random.Generator, np.ndarray, Any], np.ndarray]
    counts: bool
    parameter_name: str | None = None
    parameter: Parameter | None = None


def _poisson(y: Array, mean: Array, _: Any) -> Array:
    return y * jnp.log(mean) - mean - gammaln(y + 1)


def _negative_binomial(y: Array, mean: Array, dispersion: Any) -> Array:
    # log Γ(y + d) − log Γ(d) − y·log d cancels as d grows, so Stirling's series takes over.
    exact = gammaln(y + dispersion) - gammaln(dispersion) - y * jnp.log(dispersion)
    stirling = (y + dispersion - 0.5) * jnp.log1p(y / dispersion) - y
    stirling += (1 / (y + dispersion) - 1 / dispersion) / 12
    rising = jnp.where(dispersion < 1e3, exact, stirling)
    tail = (y + dispersion) * jnp.log1p(mean / dispersion)
    return rising + y * jnp.log(mean) - tail - gammaln(y + 1)


def _binomial(y: Array, mean: Array, trials: Any) -> Array:
    share = jnp.minimum(mean / trials, 1 - 1e-15)
    ways = gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)
    return ways + y * jnp.log(share) + (trials - y) * jnp.log1p(-share)


def _normal(y: Array, mean: Array, sd: Any) -> Array:
    return -0.5 * ((y - mean) / sd) ** 2 - jnp.log(sd) - 0.5 * math.log(2 * math.pi)


def _counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(mean, 1e18)).astype(float)


def _spread(meaning: str, typical: float, spread: float) -> Parameter:
    return Parameter(0.0, math.inf, meaning, "", typical, spread, excludes_low=True)


NOISES = {
    "negative-binomial": Noise(
        _negative_binomial,
        lambda mean, dispersion: mean / (1 + mean / dispersion),
        lambda rng, mean, d: _counts(rng, rng.gamma(d, mean / d)),
        True,
        "dispersion",
        _spread("dispersion of the counts", 10.0, 2.0),
    ),
    "poisson": Noise(_poisson, lambda mean, _: mean, lambda rng, mean, _: _counts(rng, mean), True),
    "normal": Noise(
        _normal,
        lambda mean, sd: (mean / sd) ** 2,
        lambda rng, mean, sd: rng.normal(mean, sd),
        False,
        "noise_sd",
        _spread("standard deviation of the noise", 1.0, 6.0),
    ),
    "lognormal": Noise(
        lambda y, median, sd: _normal(jnp.log(y), jnp.log(median), sd) - jnp.log(y),
        lambda median, sd: jnp.ones_like(median) / sd**2,
        lambda rng, median, sd: median * np.exp(rng.normal(np.zeros_like(median), sd)),
        False,
        "noise_sd",
        _spread("standard deviation of the log of the noise", 0.2, 1.5),
    ),
}
BINOMIAL = Noise(
    _binomial,
    lambda mean, trials: mean / jnp.maximum(1 - mean / trials, 1e-15),
    lambda rng, mean, n: rng.binomial(np.asarray(n, int), np.minimum(mean / n, 1)).astype(float),
    True,
)
