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

# 64 random bits for each run. They give one variate, or further bits by `branch`.
type Bits = Array

# Below this mean a count is found by adding up probabilities, and above it by an expansion.
_SMALL = 10.0
# Up to each mean, so many terms leave out a tail of under 1e-13.
_TINY, _TINY_TERMS, _SMALL_TERMS = 0.05, 7, 42
# The expansion of a gamma quantile is used at a shape this much larger than the one wanted.
_SHAPE_SHIFT = 5


def branch(bits: Bits, counter: int | Array | np.ndarray) -> Bits:
    """Independent bits for each `counter`: SplitMix64, of Steele, Lea & Flood (2014)."""
    x = bits + (jnp.asarray(counter).astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def streams(key: Array, runs: Array | np.ndarray) -> Bits:
    """The bits of the runs with these numbers, from a JAX key."""
    return branch(jax.random.bits(key, dtype=jnp.uint64), runs)


def uniform(bits: Bits) -> Array:
    """Strictly between 0 and 1."""
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), float) - (1 - 2.0**-53)


def normal(bits: Bits) -> Array:
    """In single precision, which is four times as quick, and reaches 5.3 standard deviations."""
    inside = (2 * uniform(bits) - 1).astype(jnp.float32) * np.float32(1 - 2.0**-23)
    return math.sqrt(2) * lax.erf_inv(inside).astype(float)


def _by_expansion(bits: Bits, mean: Array, p: Array) -> Array:
    """The normal expansion of Giles & Beentjes (2023), whose limit at p = 0 is Poisson's."""
    w, q = normal(bits), 1 - p
    pq, square, inverse = p * q, w * w, lax.rsqrt(jnp.maximum(mean * q, 1.0))
    third = (p - q) * (2 + pq) * (16 - square * (7 + 3 * square)) / 1620
    second = w * (14 * pq - 2 - (1 + 2 * pq) * square) / 72 + third * inverse
    first = (2 + 2 * p + (q - p) * square) / 6 + second * inverse
    return jnp.maximum(jnp.floor(mean + mean * q * inverse * w + first), 0.0)


def _by_summation(terms: int, bits: Bits, mean: Array, p: Array) -> Array:
    chance = jnp.exp(mean * jnp.where(p > 1e-12, jnp.log1p(-p) / p, -1.0))
    left, found = uniform(bits), jnp.zeros_like(chance)
    growth, shrinking = mean / (1 - p), p / (1 - p)
    for k in range(terms):
        left -= chance
        found += left > 0
        chance *= (growth - k * shrinking) * (1 / (k + 1))
    return found


def count(bits: Bits, mean: Scalar, p: Scalar = 0.0) -> Array:
    """Binomial with this mean and a p of at most 1/2; at p = 0, Poisson.

    Any probability is right to 2e-4. Only the branches that some run needs are computed.
    """
    bits, mean, p = jnp.broadcast_arrays(bits, mean, p)
    small = mean < _SMALL
    tiny, few = (functools.partial(_by_summation, n) for n in (_TINY_TERMS, _SMALL_TERMS))

    def either(*given: Array) -> Array:
        return jnp.where(small, few(*given), _by_expansion(*given))

    least, most = mean.min(), mean.max()
    needed = jnp.select([least >= _SMALL, most <= _TINY, most < _SMALL], [0, 1, 2], 3)
    return lax.switch(needed, [_by_expansion, tiny, few, either], bits, mean, p)


def binomial(bits: Bits, trials: Scalar, p: Scalar) -> Array:
    rarer = jnp.minimum(p, 1 - p)
    drawn = jnp.minimum(count(bits, trials * rarer, rarer), trials)
    return jnp.where(p > 0.5, trials - drawn, drawn)


def gamma(bits: Bits, shape: Scalar) -> Array:
    """Of unit scale: a Cornish–Fisher quantile at a larger shape, shrunk by powers of uniforms."""
    w, larger = normal(branch(bits, _SHAPE_SHIFT)), shape + _SHAPE_SHIFT
    square, inverse = w * w, lax.rsqrt(jnp.asarray(larger, float))
    series = w * (square * (9 * square + 256) - 433) / 38880
    series = (16 - square * (7 + 3 * square)) / 810 + series * inverse
    series = w * (square - 7) / 36 + series * inverse
    quantile = larger * (1 + inverse * w) + (square - 1) / 3 + series * inverse
    logs = [jnp.log(uniform(branch(bits, k)).astype(jnp.float32)) for k in range(_SHAPE_SHIFT)]
    shrinking = sum(each.astype(float) / (shape + k) for k, each in enumerate(logs))
    return jnp.maximum(quantile, 1e-3) * jnp.exp(shrinking)
