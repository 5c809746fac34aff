"""Noise: the distribution of an observed value about its expectation."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln

from jaxepi.custom_types import Numbers, Scalar
from jaxepi.models.parameters import Parameter

# A noise's one parameter; or, if it `thins`, that and the share reported.
type Spread = Any

_SHIFT = 6


class Noise(NamedTuple):
    """Each function takes the noise's `Spread` last."""

    # The log density is the terms that hold the expectation, plus the rest. A loop that takes the
    # rest from outside holds no library call, and so compiles to one kernel.
    with_mean: Callable[[Array, Array, Spread], Array]
    without_mean: Callable[[Array, Spread], Array]
    # The Fisher information about the log of the expectation.
    information: Callable[[Array, Spread], Array]
    sample: Callable[[np.random.Generator, np.ndarray, Spread], np.ndarray]
    counts: bool
    parameter_name: str | None = None
    parameter: Parameter | None = None
    thins: bool = False

    def log_density(self, y: Numbers, mean: Array, spread: Spread) -> Array:
        y = jnp.asarray(y)
        return self.with_mean(y, mean, spread) + self.without_mean(y, spread)


def _stirling_rest(x: Scalar) -> Array:
    """What Stirling's formula leaves of log Γ(x), to 1e-12 from `_SHIFT` on."""
    series = np.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
    inverse = 1 / x
    return functools.reduce(lambda total, term: total * inverse**2 + term, series) * inverse


def _negative_binomial_ways(y: Array, dispersion: Scalar) -> Array:
    # log Γ(y + d) − log Γ(d) − y·log d, in a form that does not cancel as d grows.
    far = dispersion + _SHIFT
    skipped = math.prod(1 + y * (1 / (dispersion + k)) for k in range(_SHIFT))
    ways = (y + far - 0.5) * jnp.log1p(y / far) + y * (jnp.log1p(_SHIFT / dispersion) - 1)
    return ways + _stirling_rest(y + far) - _stirling_rest(far) - jnp.log(skipped) - gammaln(y + 1)


def _binomial(y: Array, mean: Array, trials: Scalar) -> Array:
    share = jnp.minimum(mean / trials, 1 - 1e-15)
    return y * jnp.log(share) + (trials - y) * jnp.log1p(-share)


def _normal_height(sd: Scalar) -> Array:
    return -jnp.log(sd) - 0.5 * math.log(2 * math.pi)


def _thinned_variance(mean: Any, spread: Spread) -> Any:
    """That of binomial reporting, and an excess: He, Ionides & King (2010)."""
    psi, share = spread
    return mean * ((share < 1) * (1 - share) + psi**2 * mean) + 1e-18


def _rounded_normal(y: Array, mean: Array, spread: Spread) -> Array:
    scale = 1 / jnp.sqrt(2 * _thinned_variance(mean, spread))
    # By symmetry both ends are taken in one tail, where their difference keeps its digits.
    near = (jnp.where(y > 0, jnp.abs(y - mean), mean) - 0.5) * scale
    # Where the tails would underflow, only their leading factor goes on falling.
    held = jnp.minimum(near, 25.0)
    mass = erfc(held) - jnp.where(y > 0, erfc(held + scale), 0.0)
    return jnp.log(mass / 2) - (near - held) * (near + held)


def _rounded_sample(rng: np.random.Generator, mean: np.ndarray, spread: Spread) -> np.ndarray:
    return np.maximum(np.rint(rng.normal(mean, np.sqrt(_thinned_variance(mean, spread)))), 0.0)


def _counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(mean, 1e18)).astype(float)


def _spread(meaning: str, typical: float, spread: float) -> Parameter:
    return Parameter(0.0, math.inf, meaning, "", typical, spread, excludes_low=True)


NOISES = {
    "negative-binomial": Noise(
        lambda y, mean, d: y * jnp.log(mean) - (y + d) * jnp.log1p(mean / d),
        _negative_binomial_ways,
        lambda mean, dispersion: mean / (1 + mean / dispersion),
        lambda rng, mean, d: _counts(rng, rng.gamma(d, mean / d)),
        True,
        "dispersion",
        _spread("dispersion of the counts", 10.0, 2.0),
    ),
    "poisson": Noise(
        lambda y, mean, _: y * jnp.log(mean) - mean,
        lambda y, _: -gammaln(y + 1),
        lambda mean, _: mean,
        lambda rng, mean, _: _counts(rng, mean),
        True,
    ),
    "rounded-normal": Noise(
        _rounded_normal,
        lambda y, _: jnp.zeros_like(y),
        lambda mean, spread: mean**2 / (_thinned_variance(mean, spread) + 1 / 12),
        _rounded_sample,
        True,
        "psi",
        _spread("coefficient of variation of the reports", 0.15, 1.0),
        thins=True,
    ),
    "normal": Noise(
        lambda y, mean, sd: -0.5 * ((y - mean) / sd) ** 2,
        lambda y, sd: jnp.full_like(y, _normal_height(sd)),
        lambda mean, sd: (mean / sd) ** 2,
        lambda rng, mean, sd: rng.normal(mean, sd),
        False,
        "noise_sd",
        _spread("standard deviation of the noise", 1.0, 6.0),
    ),
    "lognormal": Noise(
        lambda y, median, sd: -0.5 * ((jnp.log(y) - jnp.log(median)) / sd) ** 2,
        lambda y, sd: _normal_height(sd) - jnp.log(y),
        lambda median, sd: jnp.ones_like(median) / sd**2,
        lambda rng, median, sd: median * np.exp(rng.normal(np.zeros_like(median), sd)),
        False,
        "noise_sd",
        _spread("standard deviation of the log of the noise", 0.2, 1.5),
    ),
}
BINOMIAL = Noise(
    _binomial,
    lambda y, n: gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1),
    lambda mean, trials: mean / jnp.maximum(1 - mean / trials, 1e-15),
    lambda rng, mean, n: rng.binomial(np.asarray(n, int), np.minimum(mean / n, 1)).astype(float),
    True,
)
