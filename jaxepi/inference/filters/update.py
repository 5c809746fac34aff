"""What one value says of its own expectation, whose log is normal beforehand.

The noise is used as it is, by adaptive Gauss–Hermite quadrature (Liu & Pierce 1994), so zeros and
small counts need no approximation. A value may also be an outlier, which says nothing of the state.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Scalar
from jaxepi.inference.observations.noise import Noise

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
_LOG_WEIGHTS = np.log(_WEIGHTS / math.sqrt(2 * math.pi)) + _NODES**2 / 2


class Update(NamedTuple):
    """The value's log density, and then the mean and variance of what was a unit normal."""

    log_density: Array
    mean: Array
    variance: Array
    outlying: Array


def _outlier_log_density(noise: Noise, value: Array, log_mean: Array) -> Array:
    """Log-logistic about the expectation: a day not reported, or a backlog of any size."""
    reach = jnp.exp(log_mean) + jnp.abs(value)
    return log_mean - jnp.log(reach) - jnp.log(reach + noise.counts)


def log_density(
    noise: Noise,
    value: Array,
    rest: Array,
    spread: tuple[Scalar, ...],
    mean: Array,
    outliers: Scalar,
) -> Array:
    """Of a value whose expectation is known. `rest` is as in `update`."""
    stray = _outlier_log_density(noise, value, jnp.log(mean)) + jnp.log(
        jnp.maximum(outliers, 1e-300)
    )
    return jnp.logaddexp(noise.with_mean(value, mean, *spread) + rest + jnp.log1p(-outliers), stray)


def update(
    noise: Noise,
    value: Array,
    rest: Array,
    spread: tuple[Scalar, ...],
    log_mean: Array,
    sd: Array,
    outliers: Scalar,
) -> Update:
    """`rest` is the part of the noise's log density that does not hold the expectation."""

    def mean_at(z: Array) -> Array:
        return jnp.exp(jnp.clip(log_mean + sd * z, -345.0, 100.0))

    def log_joint(z: Array) -> Array:
        return noise.with_mean(value, mean_at(z), *spread) + rest - z**2 / 2

    def precision(z: Array) -> Array:
        return 1 + sd**2 * noise.information(mean_at(z), *spread)

    # The value as a normal reading of the log gives a start, and Fisher scoring finds the peak.
    reading = jnp.maximum(value, 0.5 if noise.counts else 1e-100)
    weight = noise.information(reading, *spread)
    centre = sd * weight * (jnp.log(reading) - log_mean) / (1 + sd**2 * weight)
    for _ in range(2):
        move = jax.grad(log_joint)(centre) / precision(centre)
        centre += move * jax.lax.rsqrt(1 + (sd * move) ** 2 / 4)
    width = jax.lax.rsqrt(precision(centre))
    z = centre + width * _NODES
    logs = log_joint(z) + _LOG_WEIGHTS + jnp.log(width) + jnp.log1p(-outliers)
    stray = _outlier_log_density(noise, value, log_mean) + jnp.log(jnp.maximum(outliers, 1e-300))
    top = jax.lax.stop_gradient(jnp.maximum(logs.max(), stray))
    masses, stray_mass = jnp.exp(logs - top), jnp.exp(stray - top)
    total = masses.sum() + stray_mass
    mean, outlying = (masses * z).sum() / total, stray_mass / total
    variance = (masses * (z - mean) ** 2).sum() / total + outlying * (1 + mean**2)
    return Update(top + jnp.log(total), mean, variance, outlying)


def as_normal(found: Update, seen: Array, shift: Array, sd: Array) -> tuple[Array, Array]:
    """The precision and pull of a normal reading that updates a belief of `shift` ± `sd` alike."""
    # A value that may be an outlier widens the belief, which no normal reading can. The corner
    # where that begins is rounded, since a climb would stick on it.
    excess, doubt = 1 / found.variance - 1, 4 * found.outlying * (1 - found.outlying)
    narrowing, telling = 1 + (excess + jnp.hypot(excess, doubt + 1e-12)) / 2, seen & (sd > 1e-7)
    precision = telling * (narrowing - 1) / sd**2
    return precision, telling * narrowing * found.mean / sd + precision * shift
