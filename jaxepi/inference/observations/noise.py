"""Noise: the distribution of an observed value about its expectation."""

import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaln

from jaxepi.custom_types import Numbers, Scalar
from jaxepi.models.parameters import Parameter

_SHIFT = 6


class Noise(NamedTuple):
    """Each function takes last the numbers that the noise `reads`, which are called its spread.

    Those may be "noise_parameter", "reporting" (the share reported) and "trials". The density is
    that of the value itself. Its "mean" may be any centre, such as a median.
    """

    # Of (value, mean) and of (value): the terms of the log density that hold the expectation, and
    # the rest. A loop that takes the rest from outside, with any library call, is one kernel.
    with_mean: Callable[..., Array]
    without_mean: Callable[..., Array]
    # Of (mean): the Fisher information about its log. It shapes the steps of a search, and places
    # the Kalman filter's quadrature, so one that is out by severalfold moves that likelihood.
    information: Callable[..., Array]
    # Of (a NumPy generator, an array of means): draws.
    sample: Callable[..., np.ndarray]
    support: Literal["counts", "positive", "real"]
    # Of (value, share, variance): the spread, if only a share of the value is in, and that share
    # has this relative variance. Poisson noise has none, and takes the negative binomial's.
    widened: Callable[..., tuple[Scalar, ...]] | None
    # The default name of its noise_parameter, and that one's range and weak prior.
    parameter_name: str | None = None
    parameter: Parameter | None = None
    also_reads: tuple[str, ...] = ()

    @property
    def reads(self) -> tuple[str, ...]:
        return ("noise_parameter",) * bool(self.parameter) + self.also_reads

    @property
    def counts(self) -> bool:
        return self.support == "counts"

    def log_density(self, y: Numbers, mean: Array, *spread: Scalar) -> Array:
        y = jnp.asarray(y)
        return self.with_mean(y, mean, *spread) + self.without_mean(y, *spread)


def _stirling_rest(x: Scalar) -> Array:
    """What Stirling's formula leaves of log Γ(x), to 1e-12 from `_SHIFT` on."""
    series = np.array([-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12])
    inverse = 1 / x
    return functools.reduce(lambda total, term: total * inverse**2 + term, series) * inverse


def _log_rising(y: Any, d: Any) -> Array:
    """log Γ(y + d) − log Γ(d) − y·log d, in a form that does not cancel as d grows."""
    far = d + _SHIFT
    skipped = math.prod(1 + y * (1 / (d + k)) for k in range(_SHIFT))
    ways = (y + far - 0.5) * jnp.log1p(y / far) + y * (jnp.log1p(_SHIFT / d) - 1)
    return ways + _stirling_rest(y + far) - _stirling_rest(far) - jnp.log(skipped)


def _share(mean: Array, trials: Scalar) -> Array:
    return jnp.clip(mean / trials, 1e-100, 1 - 1e-15)


def _binomial(y: Array, mean: Array, trials: Scalar) -> Array:
    share = _share(mean, trials)
    return y * jnp.log(share) + (trials - y) * jnp.log1p(-share)


def _choices(y: Array, trials: Scalar) -> Array:
    return gammaln(trials + 1) - gammaln(y + 1) - gammaln(trials - y + 1)


def _binomial_information(mean: Array, trials: Scalar) -> Array:
    """Held finite where all are expected to be positive."""
    return mean / jnp.maximum(1 - mean / trials, trials**-0.5)


def _binomial_sample(rng: np.random.Generator, share: np.ndarray, trials: Scalar) -> np.ndarray:
    return rng.binomial(np.asarray(trials, int), np.minimum(share, 1)).astype(float)


def _beta_binomial(y: Array, mean: Array, concentration: Scalar, trials: Scalar) -> Array:
    def part(count: Any, share: Array) -> Array:
        # These two all but cancel for a small share, so both must see the very same number.
        return count * jnp.log(share) + _log_rising(count, concentration * share)

    positive = _share(mean, trials)
    return part(y, positive) + part(trials - y, 1 - positive)


def _beta_binomial_sample(
    rng: np.random.Generator, mean: np.ndarray, concentration: Scalar, trials: Scalar
) -> np.ndarray:
    share = np.clip(mean / trials, 1e-100, 1 - 1e-15)
    return _binomial_sample(
        rng, rng.beta(concentration * share, concentration * (1 - share)), trials
    )


def _normal_height(sd: Scalar) -> Array:
    return -jnp.log(sd) - 0.5 * math.log(2 * math.pi)


def _thinned_variance(mean: Any, psi: Scalar, share: Scalar) -> Any:
    """That of binomial reporting, and an excess: He, Ionides & King (2010)."""
    return mean * ((share < 1) * (1 - share) + psi**2 * mean) + 1e-18


def _rounded_normal(y: Array, mean: Array, *spread: Scalar) -> Array:
    scale = 1 / jnp.sqrt(2 * _thinned_variance(mean, *spread))
    # By symmetry both ends are taken in one tail, where their difference keeps its digits.
    near = (jnp.where(y > 0, jnp.abs(y - mean), mean) - 0.5) * scale
    # Where the tails would underflow, only their leading factor goes on falling.
    held = jnp.minimum(near, 25.0)
    mass = erfc(held) - jnp.where(y > 0, erfc(held + scale), 0.0)
    return jnp.log(mass / 2) - (near - held) * (near + held)


def _rounded_sample(rng: np.random.Generator, mean: np.ndarray, *spread: Scalar) -> np.ndarray:
    return np.maximum(np.rint(rng.normal(mean, np.sqrt(_thinned_variance(mean, *spread)))), 0.0)


def _counts(rng: np.random.Generator, mean: np.ndarray) -> np.ndarray:
    return rng.poisson(np.minimum(mean, 1e18)).astype(float)


def _with_variance(sd: Scalar, more: Any) -> Array:
    return jnp.sqrt(sd**2 + more)


def _positive(meaning: str, typical: float, spread: float) -> Parameter:
    return Parameter(0.0, math.inf, meaning, "", typical, spread, excludes_low=True)


NOISES = {
    "negative-binomial": Noise(
        lambda y, mean, d: y * jnp.log(mean) - (y + d) * jnp.log1p(mean / d),
        lambda y, dispersion: _log_rising(y, dispersion) - gammaln(y + 1),
        lambda mean, dispersion: mean / (1 + mean / dispersion),
        lambda rng, mean, d: _counts(rng, rng.gamma(d, mean / d)),
        "counts",
        lambda y, share, variance, d: (d / (1 + variance * (1 + d)),),
        "dispersion",
        _positive("dispersion of the counts", 10.0, 2.0),
    ),
    "poisson": Noise(
        lambda y, mean: y * jnp.log(mean) - mean,
        lambda y: -gammaln(y + 1),
        lambda mean: mean,
        _counts,
        "counts",
        None,
    ),
    "rounded-normal": Noise(
        _rounded_normal,
        lambda y, *_: jnp.zeros_like(y),
        lambda mean, *spread: mean**2 / (_thinned_variance(mean, *spread) + 1 / 12),
        _rounded_sample,
        "counts",
        lambda y, share, variance, psi, reported: (
            _with_variance(psi, variance * (1 + psi**2)),
            reported * jnp.minimum(share, 1.0),
        ),
        "psi",
        _positive("coefficient of variation of the reports", 0.15, 1.0),
        ("reporting",),
    ),
    "normal": Noise(
        lambda y, mean, sd: -0.5 * ((y - mean) / sd) ** 2,
        lambda y, sd: jnp.full_like(y, _normal_height(sd)),
        lambda mean, sd: (mean / sd) ** 2,
        lambda rng, mean, sd: rng.normal(mean, sd),
        "real",
        lambda y, share, variance, sd: (_with_variance(sd, variance * y**2),),
        "noise_sd",
        _positive("standard deviation of the noise", 1.0, 6.0),
    ),
    "lognormal": Noise(
        lambda y, median, sd: -0.5 * ((jnp.log(y) - jnp.log(median)) / sd) ** 2,
        lambda y, sd: _normal_height(sd) - jnp.log(y),
        lambda median, sd: jnp.ones_like(median) / sd**2,
        lambda rng, median, sd: median * np.exp(rng.normal(np.zeros_like(median), sd)),
        "positive",
        lambda y, share, variance, sd: (_with_variance(sd, jnp.log1p(variance)),),
        "noise_sd",
        _positive("standard deviation of the log of the noise", 0.2, 1.5),
    ),
    "binomial": Noise(
        _binomial,
        _choices,
        _binomial_information,
        lambda rng, mean, trials: _binomial_sample(rng, mean / trials, trials),
        "counts",
        None,
        also_reads=("trials",),
    ),
    "beta-binomial": Noise(
        _beta_binomial,
        lambda y, concentration, trials: _choices(y, trials) - _log_rising(trials, concentration),
        lambda mean, c, trials: _binomial_information(mean, trials) * (c + 1) / (c + trials),
        _beta_binomial_sample,
        "counts",
        None,
        "concentration",
        _positive("concentration of the share positive", 300.0, 2.5),
        ("trials",),
    ),
}
NOISE_PARAMETERS = tuple(
    dict.fromkeys(x.parameter_name for x in NOISES.values() if x.parameter_name)
)
