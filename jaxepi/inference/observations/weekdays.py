"""The effect of the weekday on reports."""

from datetime import datetime

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.models.parameters import Parameter
from jaxepi.series.series import Series

WEEKDAY = Parameter(meaning="log effect of a weekday", typical=0.0, spread=0.3)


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
