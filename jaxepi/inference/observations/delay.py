"""The delay from an event to its report.

Where the whole past is known, it is a convolution. A filter's state cannot hold a past, so there a
report passes through 1 + Binomial(stages − 1, p) stages of one rate. That is exactly a gamma delay
of whole shape when p is 1, and p and the rate match any other delay in mean and sd.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln, ndtr

from jaxepi.custom_types import Scalar
from jaxepi.inference.observations.observed import ReportingDelay
from jaxepi.models.flows import reports

MAX_LAG = 366


def lag_weights(distribution: str, mean: Scalar, sd: Scalar, count: int) -> Array:
    """The chance that an infection, at a uniform time of its day, is reported 0, 1, … days later.

    That is the second difference of E[max(delay − x, 0)], which has a closed form.
    """
    x = np.arange(1.0, count + 1)
    variation = sd / mean
    if distribution == "gamma":
        shape = variation**-2
        z = x * shape / mean
        boundary = jnp.exp(shape * jnp.log(z) - z - gammaln(shape + 1))
        excess = (mean - x) * gammaincc(shape, z) + mean * boundary
    else:
        sigma = jnp.sqrt(jnp.log1p(variation**2))
        d = jnp.log(mean / x) / sigma + sigma / 2
        excess = mean * ndtr(d) - x * ndtr(d - sigma)
    weights = jnp.diff(jnp.concatenate([jnp.stack([mean + 1, mean]), excess]), 2)
    return jnp.where(weights > 0, weights, 0.0)


def delayed(daily: Array, distribution: str, mean: Scalar, sd: Scalar) -> Array:
    """Daily reports from daily infections, of which there are none before the first day."""
    weights = lag_weights(distribution, mean, sd, min(len(daily), MAX_LAG))

    # Horner's rule compiles to one small kernel, and unlike an FFT keeps tiny values accurate.
    def add(later: Array, weight: Array) -> tuple[Array, None]:
        return weight * daily + jnp.pad(later[:-1], (1, 0)), None

    return lax.scan(add, jnp.zeros_like(daily), weights, reverse=True)[0]


def stage_count(delay: ReportingDelay | None) -> int:
    return reports.stage_count(delay.mean, delay.sd) if delay else 0


def reachable_sd(stages: int, mean: Scalar, sd: Scalar) -> Array:
    """The nearest sd that a chain of this length can have."""
    return jnp.clip(sd, mean / math.sqrt(stages), mean * (1 - 1e-9 * (stages > 1)))


class DelayChain(NamedTuple):
    rate: Array  # Of every stage.
    entry: Array  # The share of reports that enters at each.

    def slopes(self, waiting: Array, flow: Array) -> tuple[Array, Array]:
        """How fast the number in each stage changes, and how fast reports leave."""
        leaving = self.rate * waiting
        return self.entry * flow + jnp.pad(leaving[:-1], (1, 0)) - leaving, leaving[-1]

    def after(self, waiting: Array, events: Array, days: Array) -> tuple[Array, Array]:
        """`slopes`, solved for `days` of evenly spread `events`: who waits, and who has left."""
        stages, moves = np.arange(len(waiting)), jnp.maximum(self.rate * days, 1e-9)
        factorials = np.array([math.factorial(k) for k in stages], float)
        steps = jnp.exp(stages * jnp.log(moves) - moves) / factorials
        late, gap = (1 - jnp.cumsum(steps)) / moves, stages[:, None] - stages
        ahead = jnp.where(gap >= 0, steps[gap] * waiting + late[gap] * self.entry * events, 0.0)
        ahead = jnp.maximum(ahead.sum(axis=1), 0.0)
        return ahead, jnp.maximum(waiting.sum() + events - ahead.sum(), 0.0)


def chain(stages: int, mean: Scalar, sd: Scalar) -> DelayChain:
    if stages == 1:
        return DelayChain(1 / jnp.asarray(mean), jnp.ones(1))
    others, variation = stages - 1, (reachable_sd(stages, mean, sd) / mean) ** 2
    slack, bend = 1 - variation, variation + 1 / others
    passed = (slack + jnp.sqrt(slack * (slack + bend))) / bend
    p = passed / others
    ways = np.array([math.comb(others, skipped) for skipped in range(stages)])
    shares = [p ** (others - skipped) * (1 - p) ** skipped for skipped in range(stages)]
    return DelayChain((1 + passed) / mean, ways * jnp.stack(shares))
