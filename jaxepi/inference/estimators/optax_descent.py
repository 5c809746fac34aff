"""Climbing with any of optax's optimisers, in place of the L-BFGS of the default search."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point, Target
from jaxepi.inference.estimators.lbfgs import evaluate


@eqx.filter_jit
def _best(optimizer: Any, target: Target, origin: Numbers, unit: Numbers, steps: Numbers) -> Array:
    """The best point met in so many steps, or before the first at which the solve fails."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)  # A line search needs the function.

    def loss(x: Array) -> Array:
        return target.potential(x * unit)

    def step(carry: tuple) -> tuple:
        left, x, state, best, least = carry
        value, slope = jax.value_and_grad(loss)(x)
        moves, state = optimizer.update(slope, state, x, value=value, grad=slope, value_fn=loss)
        best, least = jnp.where(value < least, x, best), jnp.fmin(value, least)
        return jnp.where(jnp.isfinite(value), left - 1, 0), x + moves, state, best, least

    x = jnp.asarray(origin / unit)
    first = steps, x, optimizer.init(x), x, jnp.asarray(np.inf)
    return lax.while_loop(lambda carry: carry[0] > 0, step, first)[3] * unit


def descend(optimizer: Any, steps: int, density: LogDensity, z: np.ndarray) -> Point:
    found = _best(optimizer, density.target, z, density.unit, np.asarray(steps + 1))
    return evaluate(density, np.asarray(found), inform=True)
