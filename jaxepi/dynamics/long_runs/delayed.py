"""Tangent vectors of a model with a fixed delay, whose state holds a history (Farmer, 1982).

A delay is cut into equal steps of the classical Runge–Kutta method, so that every stage finds the
signal where an earlier step left it. The steps are halved until their error is small.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, Scalar
from jaxepi.dynamics.equilibria.system import System
from jaxepi.dynamics.long_runs.batches import BATCHES, EXTINCT, TRANSIENT, Batches, orthonormal
from jaxepi.support.program import TieredProgram

_EXTRA = 3  # Exponents beyond one for each state.
_FEWEST, _MOST, _TOLERANCE = 32, 4096, 1e-7  # Steps in a delay, and the mean error of one.
_DROWNED = -25.0  # The log growth in one delay, beside the first vector's, that rounding hides.


def _over_delay(
    system: System, params: Params, t: Array, state: Array, count: int
) -> tuple[Array, tuple[Array, Array]]:
    """The state a delay later; the greatest size of each coordinate, and the error of a step.

    A state is x, and then the signal at the start, middle and end of each step of the last delay.
    """
    own, h = len(system.kept), params[system.model.delay.lag] / count  # type: ignore[union-attr]

    def field(x: Array, heard: Array, t: Array) -> tuple[Array, Array]:
        rates = system.field(jnp.append(x, heard), params, t)
        return rates[:-1], rates[-1] + heard

    def step(now: tuple[Array, Array], heard: Array) -> tuple[tuple, tuple]:
        (x, t), (first, middle, last) = now, heard
        k1, early = field(x, first, t)
        k2 = field(x + h / 2 * k1, middle, t + h / 2)[0]
        k3 = field(x + h / 2 * k2, middle, t + h / 2)[0]
        k4 = field(x + h * k3, last, t + h)[0]
        end = x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
        k5, late = field(end, last, t + h)
        halfway = field((x + end) / 2 + h / 8 * (k1 - k5), middle, t + h / 2)[1]
        return (end, t + h), (jnp.stack([early, halfway, late]), end, h / 6 * (k4 - k5))

    (x, _), (signal, path, errors) = lax.scan(step, (state[:own], t), state[own:].reshape(-1, 3))
    sizes = jnp.append(jnp.abs(path).max(axis=0), jnp.abs(signal).max())
    return jnp.append(x, signal), (sizes, jnp.abs(errors).mean(axis=0))


@TieredProgram
def _follow(
    system: System, params: Params, x: Array, delays: Any, count: int
) -> tuple[Batches, Array]:
    """Batches of so many `delays`, and the mean error of a step in each."""
    own, lag = len(system.kept), jnp.asarray(system.lag(params))
    logs, where = system.logs, np.minimum(np.arange(own + 3 * count), own)
    frame = np.linalg.qr(np.random.default_rng(0).normal(size=(len(where), own + _EXTRA)))[0].T
    # The whole history counts as much as one state.
    weights = np.where(where < own, 1.0, np.sqrt(3 * count))

    def advance(_: Array, run: tuple) -> tuple:
        t, state, vectors, largest, growth, error = run
        end, turned, (sizes, missed) = jax.vmap(
            lambda vector: jax.jvp(
                lambda state: _over_delay(system, params, t, state, count),
                (state,),
                (vector,),
                has_aux=True,
            ),
            out_axes=(None, 0, None),
        )(vectors)
        largest = jnp.maximum(largest, sizes)
        scale = jnp.where(logs, 1.0, sizes + 1e-4 * largest + 1e-300)
        fading = (state[system.pivot] < EXTINCT) & logs[where]
        turned *= jnp.exp(jnp.where(fading, end - state, 0.0))
        # A little of each first direction stands in for any that the delay does not pass on.
        units = scale[where] * weights
        vectors, grown = orthonormal(
            turned + 1e-14 * jnp.abs(turned / units).max() * frame * units, units
        )
        return t + lag, end, vectors, largest, growth + grown, error + (missed / scale[:-1]).max()

    def batch(run: tuple, _: None) -> tuple[tuple, tuple[Batches, Array]]:
        *run, growth, error = lax.fori_loop(0, delays, advance, (*run, np.zeros(len(frame)), 0.0))
        ends, ok = run[1][: own + 1], jnp.isfinite(growth).all()
        return tuple(run), (
            Batches(delays * lag, growth, 0 * lag, delays * count, ends, ok),
            error / delays,
        )

    sizes = jnp.where(logs, 1.0, jnp.where(x == 0, jnp.exp(x[system.pivot]), jnp.abs(x)))
    first = jnp.zeros(()), x[where], frame * sizes[where], sizes
    found = lax.scan(batch, first, length=TRANSIENT + BATCHES)[1]
    return jax.tree.map(lambda values: values[TRANSIENT:], found)


def follow_delayed(
    system: System, params: Params, x: Array, steps: Scalar, days: Scalar
) -> Batches:
    """`follow` for the leading exponents. Before time 0 the signal is as the parameters give it."""
    delay = system.model.delay
    assert delay
    x, lag = x.at[-1].set(params.get(f"{delay.name}0", 0.0)), float(params[delay.lag])
    rates = np.linalg.eigvals(np.nan_to_num(system.jacobian(x, params))[:-1, :-1])
    days = max(float(days), 0.0 if system.autonomous else system.model.period)
    needed, enough = max(4 * lag * abs(rates).max(), 1.0), False
    while not enough:
        count = int(np.clip(2 ** np.ceil(np.log2(needed)), _FEWEST, _MOST))
        delays = int(max(np.ceil(steps / count), np.ceil(days / lag), 4))
        batches, errors = jax.device_get(_follow(system, params, x, np.asarray(delays), count))
        excess = np.nan_to_num(errors.mean() / _TOLERANCE, nan=200.0)
        needed, enough = 1.2 * count * min(excess, 1e5) ** 0.25, excess <= 1 or count == _MOST
    mean = batches.growth.mean(axis=0) / delays
    growth = batches.growth[:, ~(mean - mean[0] < _DROWNED)]
    return batches._replace(growth=growth, ok=batches.ok & (excess < 100))
