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
from jaxepi.solve.stochastic.vectors import greater, lesser, polynomial, unfused
from jaxepi.support.splitmix import Bits, branch, uniform

# Below this mean a count is found by adding up probabilities, and above it by an expansion.
_SMALL = 10.0
# Up to each mean, so many terms reach all but this share of the chance of any count.
_TINY, _TINY_TERMS, _SMALL_TERMS, _TAIL = 0.5, 7, 30, 3e-6
# The expansion of a gamma quantile is used at a shape this much larger than the one wanted.
_SHAPE_SHIFT = 5
_ABOVE = (0.322232431088, 1.0, 0.342242088547, 0.0204231210245, 0.453642210148e-4)
_BELOW = (0.099348462606, 0.588581570495, 0.531103462366, 0.10353775285, 0.38560700634e-2)


def streams(key: Array, runs: Array | np.ndarray) -> Bits:
    """The bits of the runs with these numbers, from a JAX key."""
    return branch(jax.random.bits(key, dtype=jnp.uint64), runs)


def _single(bits: Bits) -> Array:
    """A uniform in single precision, which is several times as quick. It is finest near 0."""
    return uniform(bits).astype(jnp.float32)


def _normal_quantile(u: Array) -> Array:
    """Of 1 − u, by Odeh & Evans, Appl. Stat. 23:96 (1974). It reaches 5.3 standard deviations."""
    t = jnp.sqrt(-2 * jnp.log(greater(lesser(u, 1 - u), 2.0**-24)))
    size = t - polynomial(t, _ABOVE) / polynomial(t, _BELOW)
    return jnp.where(u < 0.5, size, -size)


def normal(bits: Bits) -> Array:
    return _normal_quantile(_single(bits)).astype(float)


def _by_expansion(u: Array, mean: Array, p: Array) -> Array:
    """The quantile less the mean, by Giles & Beentjes (2023). Its limit at p = 0 is Poisson's."""
    w, q = _normal_quantile(u), 1 - p
    pq, square, inverse = p * q, w * w, 1 / jnp.sqrt(greater(mean * q, 1.0))
    third = (p - q) * (2 + pq) * (16 - square * (7 + 3 * square)) * (1 / 1620)
    second = w * (14 * pq - 2 - (1 + 2 * pq) * square) * (1 / 72) + third * inverse
    return mean * q * inverse * w + (2 + 2 * p + (q - p) * square) * (1 / 6) + second * inverse


def _first_terms(u: Array, mean: Array, p: Array) -> tuple[Array, ...]:
    """The chance of none; by how much that of any is above `u`; and what gives each next term."""
    # The logarithm of 1 − p is a series in s, which is at most a third.
    inverse = 1 / ((2 - p) * (1 - p))
    half, whole = inverse * (1 - p), inverse * (2 - p)
    hazard = 2 * mean * half * polynomial((p * half) ** 2, [1 / k for k in range(1, 15, 2)])
    none = jnp.exp(-hazard)
    series = hazard * polynomial(-hazard, [1 / math.factorial(k) for k in range(1, 8)])
    beyond = jnp.where(hazard < 0.4, series, 1 - none)
    # Rounding blurs the last of the tail, which is therefore not entered.
    return none, beyond - greater(u, _TAIL * beyond), mean * whole, p * whole


def _by_summation(terms: int, u: Array, mean: Array, p: Array) -> Array:
    """How many of the chances of exceeding 0, 1, 2, … are at least `u`."""
    first = _first_terms(u, mean, p)
    if terms > _TINY_TERMS:  # In one long loop, the processor would wait on each result in turn.
        first = unfused(first[:2]) + first[2:]
    (scaled, left, growth, shrinking), short = first, jnp.zeros(u.shape, jnp.int32)
    for k in range(terms):
        short += lax.bitcast_convert_type(left, jnp.int32) >> 31  # −1 if it is negative.
        scaled *= growth - shrinking * k  # The chance of k + 1, times its factorial.
        left -= scaled * (1 / math.factorial(k + 1))
    return (terms + short).astype(u.dtype)


def count(bits: Bits, mean: Scalar, p: Scalar = 0.0) -> Array:
    """Binomial with this mean and a p of at most 1/2; at p = 0, Poisson.

    Any probability is right to 2e-4. Only the branches that some run needs are computed.
    """
    singles = (jnp.asarray(each, jnp.float32) for each in (mean, p))
    u, rounded, p = jnp.broadcast_arrays(_single(bits), *singles)
    tiny, few = (functools.partial(_by_summation, n) for n in (_TINY_TERMS, _SMALL_TERMS))

    def either(u: Array, mean: Array, p: Array) -> Array:
        small, large = unfused((few(u, mean, p), _by_expansion(u, mean, p)))
        return jnp.where(mean < _SMALL, small, large)

    kinds = jnp.where(rounded < _SMALL, jnp.where(rounded > _TINY, 3, 1), 4).astype(jnp.int32)
    needed = lax.reduce_or(kinds.ravel(), (0,))
    branches = np.array([0, 0, 0, 1, 2, 3, 0, 3])
    found = lax.switch(
        jnp.asarray(branches)[needed], [tiny, few, _by_expansion, either], u, rounded, p
    )
    return jnp.where(rounded < _SMALL, found, greater(jnp.floor(mean + found.astype(float)), 0.0))


def binomial(bits: Bits, trials: Scalar, p: Scalar) -> Array:
    rarer = jnp.minimum(p, 1 - p)
    drawn = jnp.minimum(count(bits, trials * rarer, rarer), trials)
    return jnp.where(p > 0.5, trials - drawn, drawn)


def gamma(bits: Bits, shape: Scalar) -> Array:
    """Of unit scale: a Cornish–Fisher quantile at a larger shape, shrunk by powers of uniforms."""
    words = lax.optimization_barrier([branch(bits, k) for k in range((_SHAPE_SHIFT + 1) // 2)])
    halves = (half.astype(jnp.uint32) for each in words for half in (each, each >> 32))
    u, *uniforms = ((each.astype(jnp.float32) + 0.5) * 2.0**-32 for each in halves)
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
