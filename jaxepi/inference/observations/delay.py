"""A reporting delay as a chain of stages, since a filter's state cannot hold a whole past.

A report passes through 1 + Binomial(stages − 1, p) stages of one rate. That is exactly a gamma
delay of whole shape when p is 1, and p and the rate match any other delay in mean and sd.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Scalar
from jaxepi.inference.observations.observed import ReportingDelay

_MOST_STAGES, _STAGES_IF_ESTIMATED = 16, 9


def stage_count(delay: ReportingDelay | None) -> int:
    if delay is None:
        return 0
    if delay.sd is None:
        return 4
    if isinstance(delay.mean, str) or isinstance(delay.sd, str):
        return _STAGES_IF_ESTIMATED
    return min(math.ceil((delay.mean / delay.sd) ** 2 - 1e-9), _MOST_STAGES)


def reachable_sd(stages: int, mean: Scalar, sd: Scalar) -> Array:
    """The nearest sd that a chain of this length can have."""
    return jnp.clip(sd, mean / math.sqrt(stages), mean * (1 - 1e-9 * (stages > 1)))


def chain(stages: int, mean: Scalar, sd: Scalar) -> tuple[Array, Array]:
    """The rate of every stage, and the share of reports that enters at each."""
    if stages == 1:
        return 1 / jnp.asarray(mean), jnp.ones(1)
    others, variation = stages - 1, (reachable_sd(stages, mean, sd) / mean) ** 2
    slack, bend = 1 - variation, variation + 1 / others
    passed = (slack + jnp.sqrt(slack * (slack + bend))) / bend
    p = passed / others
    ways = np.array([math.comb(others, skipped) for skipped in range(stages)])
    shares = [p ** (others - skipped) * (1 - p) ** skipped for skipped in range(stages)]
    return (1 + passed) / mean, ways * jnp.stack(shares)
