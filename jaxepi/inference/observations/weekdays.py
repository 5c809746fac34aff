"""From infections to reports: the reporting delay and the effect of the weekday."""

from datetime import datetime

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaincc, gammaln, ndtr

from jaxepi.custom_types import Params, Scalar
from jaxepi.models.parameters import Parameter
from jaxepi.series.series import Series

MAX_LAG = 366
WEEKDAY = Parameter(meaning="log effect of a weekday", typical=0.0, spread=0.3)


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


def weekday_names(suffix: str) -> tuple[str, ...]:
    """The six free effects. Sunday's makes their logs sum to zero."""
    return tuple(f"weekday_{day}{suffix}" for day in ("mon", "tue", "wed", "thu", "fri", "sat"))


def weekdays_of(series: Series) -> np.ndarray:
    """0 for Monday. With plain day numbers, day 0 is a Monday."""
    first = series.start.weekday() if isinstance(series.start, datetime) else int(series.start)
    return (first + np.arange(len(series))) % 7


def weekday_factors(names: tuple[str, ...], params: Params) -> Array:
    """Seven factors with mean 1, so that weekdays move reports without changing their total."""
    logs = jnp.stack([jnp.asarray(params[name], float) for name in names])
    factors = jnp.exp(jnp.append(logs, -logs.sum()))
    return factors / factors.mean()
