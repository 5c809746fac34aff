"""Random variates for many runs at once, each a fixed function of its own 64 random bits.

Rejection sampling loops until the last run is served, so these invert the distribution instead.
A run's bits come from its stream and a counter, and so do not depend on the runs beside it.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Scalar
from jaxepi.support.splitmix import Bits, branch, uniform

# Below this mean a count is found by adding up probabilities, and above it by an expansion.
_SMALL = 10.0
# Up to each mean, so many terms reach all but this share of the chance of any count.
_TINY, _TINY_TERMS, _SMALL_TERMS, _TAIL = 0.1, 5, 30, 3e-6
# The expansion of a gamma quantile is used at a shape this much larger than the one wanted.
_SHAPE_SHIFT = 5


def streams(key: Array, runs: Array | np.ndarray) -> Bits:
    """The bits of the runs with these numbers, from a JAX key."""
    return branch(jax.random.bits(key, dtype=jnp.uint64), runs)


def _single(bits: Bits) -> Array:
    """A uniform in single precision, which is several times as quick. It is finest near 0."""
    return uniform(bits).astype(jnp.float32)


def _normal_quantile(u: Array) -> Array:
    """It reaches 5.3 standard deviations."""
    return math.sqrt(2) * lax.erf_inv((1 - 2 * u) * (1 - 2.0**-23))


def normal(bits: Bits) -> Array:
    return _normal_quantile(_single(bits)).astype(float)


def _by_expansion(u: Array, mean: Array, p: Array) -> Array:
    """The quantile less the mean, by Giles & Beentjes (2023). Its limit at p = 0 is Poisson's."""
    w, q = _normal_quantile(u), 1 - p
    pq, square, inverse = p * q, w * w, 1 / jnp.sqrt(jnp.maximum(mean * q, 1.0))
    third = (p - q) * (2 + pq) * (16 - square * (7 + 3 * square)) * (1 / 1620)
    second = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72) + third * inverse
    return mean * q * inverse * w + (2 + 2 * p + (q - p) * square) * (1 / 6) + second * inverse


def _by_summation(terms: int, u: Array, mean: Array, p: Array) -> Array:
    """How many of the chances of exceeding 0, 1, 2, … are above `u`."""
    p = jnp.maximum(p, 1e-12)
    log_none = mean * (jnp.log1p(-p) / p)
    probability, beyond = jnp.exp(log_none), -jnp.expm1(log_none)
    # Rounding blurs the last of the tail, which is therefore not entered.
    left, found = beyond - jnp.maximum(u, _TAIL * beyond), jnp.zeros_like(u)
    growth, shrinking = mean / (1 - p), p / (1 - p)
    for k in range(terms):
        found += left > 0
        probability *= growth * (1 / (k + 1)) - shrinking * (k / (k + 1))
        left -= probability
    return found


def count(bits: Bits, mean: Scalar, p: Scalar = 0.0) -> Array:
    """Binomial with this mean and a p of at most 1/2; at p = 0, Poisson.

    Any probability is right to 2e-4. Only the branches that some run needs are computed.
    """
    singles = (jnp.asarray(each, jnp.float32) for each in (mean, p))
    u, rounded, p = jnp.broadcast_arrays(_single(bits), *singles)
    tiny, few = (functools.partial(_by_summation, n) for n in (_TINY_TERMS, _SMALL_TERMS))

    def either(u: Array, mean: Array, p: Array) -> Array:
        return jnp.where(mean < _SMALL, few(u, mean, p), _by_expansion(u, mean, p))

    kinds = jnp.where(rounded < _SMALL, jnp.where(rounded > _TINY, 3, 1), 4).astype(jnp.int32)
    needed = lax.reduce_or(kinds.ravel(), (0,))
    branches = np.array([0, 0, 0, 1, 2, 3, 0, 3])
    found = lax.switch(
        jnp.asarray(branches)[needed], [tiny, few, _by_expansion, either], u, rounded, p
    )
    return jnp.where(rounded < _SMALL, found, jnp.maximum(jnp.floor(mean + found.astype(float)), 0))


def binomial(bits: Bits, trials: Scalar, p: Scalar) -> Array:
    rarer = jnp.minimum(p, 1 - p)
    drawn = jnp.minimum(count(bits, trials * rarer, rarer), trials)
    return jnp.where(p > 0.5, trials - drawn, drawn)


def gamma(bits: Bits, shape: Scalar) -> Array:
    """Of unit scale: a Cornish–Fisher quantile at a larger shape, shrunk by powers of uniforms."""
    uniforms = [_single(branch(bits, k)) for k in range(_SHAPE_SHIFT + 1)]
    u, *uniforms = lax.optimization_barrier(uniforms)
    w, single = _normal_quantile(u), jnp.asarray(shape, jnp.float32)
    square, inverse = w * w, 1 / jnp.sqrt(single + _SHAPE_SHIFT)
    series = w * (square * (9 * square + 256) - 433) * (1 / 38880)
    series = (16 - square * (7 + 3 * square)) * (1 / 810) + series * inverse
    series = w * (square - 7) * (1 / 36) + series * inverse
    excess = w / inverse + (square - 1) * (1 / 3) + series * inverse
    shrinking = sum(jnp.log(each) * (1 / (single + k)) for k, each in enumerate(uniforms))
    excess, shrinking = lax.optimization_barrier((excess, shrinking))
    return jnp.maximum(shape + _SHAPE_SHIFT + excess.astype(float), 1e-3) * jnp.exp(
        shrinking.astype(float)
    )
