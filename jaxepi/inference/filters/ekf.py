"""The likelihood of a model with drift, by an extended Kalman filter in continuous time.

The filter predicts each value from those before it, so the drift's path is integrated out, and a
fit sees only a handful of parameters. Särkkä & Solin, Applied Stochastic Differential Equations
(2019), chapter 10.
"""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import Params
from jaxepi.inference.filters.filter import Cell, Filter
from jaxepi.inference.filters.update import update
from jaxepi.inference.observations.alike import alike, for_each_series, in_turn
from jaxepi.inference.observations.channels import (
    LEAST_MEAN,
    Channel,
    Prediction,
    everyone,
)
from jaxepi.inference.posterior.parameters import OUTLIERS
from jaxepi.inference.processes.loop import KEEP_LOOPS


class Belief(NamedTuple):
    state: Array
    covariance: Array


class Step(NamedTuple):
    """What the filter believed before and after the values at the end of a cell."""

    before: Belief
    after: Belief
    by_state: Array
    by_noise: Array
    # For each channel: the log of its expectation, its sd, its log density, and the chance that it
    # is an outlier.
    readings: Array


def product(left: Array, right: Array) -> Array:
    """A matrix product that stays in XLA's own kernels, which at this size is faster."""
    return (left[:, :, None] * right[None]).sum(axis=1)


class GaussianFilter(Filter):
    def _observe(
        self, t: Array, params: Params, belief: Belief, series: tuple
    ) -> tuple[Belief, Array]:
        (channel, place, due, rest), (u, covariance) = series, belief
        index = jnp.maximum(due, 0)
        seen = (due >= 0) & jnp.asarray(channel.seen)[index]

        def log_expected(change: Array) -> Array:
            mean = self.expected_of(channel, place, due, t, self.hidden.moved(u, change), params)
            return jnp.log(jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean))

        log_mean, slope = jax.value_and_grad(log_expected)(jnp.zeros_like(u))
        shared = (covariance * slope).sum(axis=1)
        sd = jnp.sqrt(jnp.maximum((shared * slope).sum(), 0.0) + 1e-18)
        value = jnp.asarray(channel.values)[index]
        found = update(
            channel.noise,
            value,
            rest,
            channel.spread(params, index),
            jnp.where(seen, log_mean, jnp.log(jnp.abs(value) / 2 + 0.25)),
            jnp.where(seen, sd, 0.0),
            0.0 if channel.measures == "attack" else params.get("outliers", OUTLIERS),
        )
        gain = jnp.where(seen, shared / sd, 0.0)
        after = Belief(
            self.hidden.moved(u, gain * found.mean),
            covariance + (found.variance - 1) * gain[:, None] * gain,
        )
        return after, jnp.stack([log_mean, sd, seen * found.log_density, seen * found.outlying])

    def steps(self, params: Params) -> Step:
        constants = self.constants(params)
        packed, unpack = ravel_pytree(constants)

        def without_mean(channel: Channel, due: Array) -> Array:
            values = jnp.asarray(channel.values)
            return channel.noise.without_mean(values, channel.spread(params))[due]

        cells = self.cells
        rests = for_each_series(without_mean, self.channels, jnp.unstack(cells.due, axis=1))

        def advance(belief: Belief, given: tuple[Cell, Array]) -> tuple[Belief, Step]:
            (cell, rests), constants = given, unpack(packed)
            u, by_state, by_noise = self.hidden.linearise(
                belief.state * cell.kept, cell.t0, cell.t1, constants
            )
            both = jnp.concatenate([by_state, by_noise], axis=1)
            spread = jnp.concatenate([product(by_state, belief.covariance), by_noise], axis=1)
            before = after = Belief(u, product(spread, both.T))
            observe, readings = functools.partial(self._observe, cell.t1, constants.params), []
            columns = zip(self.columns(cell.due), jnp.unstack(rests), strict=True)
            for run in alike([(*column, rest) for column, rest in columns]):
                after, reading = in_turn(observe, after, run)
                readings.append(reading)
            return after, Step(before, after, by_state, by_noise, jnp.concatenate(readings))

        u = self.start(constants.params)
        certain = Belief(u, jnp.zeros((len(u), len(u))))
        lean = jax.checkpoint(advance, prevent_cse=False, policy=KEEP_LOOPS)
        return lax.scan(lean, certain, (cells, jnp.stack(rests, axis=1)))[1]

    def __call__(self, params: Params) -> Prediction:
        steps = self.steps(params)
        state, covariance = (each[-1] for each in steps.after)
        ok = jnp.isfinite(state).all() & jnp.isfinite(steps.readings[:, :, 2]).all()

        def of_series(_: Channel, places: Array, readings: Array) -> list[Array]:
            log_mean, doubt, density, outlying = readings[places].T
            return [jnp.exp(log_mean), density * jnp.where(ok, 1, jnp.nan), doubt, outlying]

        readings = jnp.unstack(steps.readings, axis=1)
        found = for_each_series(of_series, self.channels, self.places, readings)
        expected, terms, doubt, outlying = map(list, zip(*found, strict=True))
        return Prediction(
            expected=expected,
            log_likelihood=terms,
            attack_rate=state[-1]
            / everyone(self.model, params)
            * (1 if self.counts_infections else jnp.nan),
            ok=ok,
            doubt=doubt,
            attack_doubt=jnp.sqrt(jnp.abs(covariance[-1, -1])),
            outlying=outlying,
        )

    def total(self, params: Params) -> Array:
        return _total({name: jnp.asarray(value, float) for name, value in params.items()}, self)


# The filter's loops have only a reverse derivative. These two give it as a row of numbers, and its
# own derivative as a matrix, which JAX can use in either mode.
@eqx.filter_custom_jvp
def _total(params: dict[str, Array], likelihood: GaussianFilter) -> Array:
    return likelihood(params).total


@_total.def_jvp
def _total_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    moves = [gradient[name] * move for name, move in tangents[0].items() if move is not None]
    return value, sum((move.sum() for move in moves), jnp.zeros(()))


def _reverse(params: dict[str, Array], likelihood: GaussianFilter) -> tuple[Array, dict]:
    return jax.value_and_grad(lambda params: likelihood(params).total)(params)


_with_gradient = eqx.filter_custom_jvp(eqx.filter_jit(_reverse))


@_with_gradient.def_jvp
def _gradient_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (params, likelihood), moves = primals, tangents[0]
    point, unravel = ravel_pytree(params)
    slopes, value = jax.jacfwd(lambda x: (_reverse(unravel(x), likelihood),) * 2, has_aux=True)(
        point
    )
    filled = {k: jnp.zeros_like(v) if moves[k] is None else moves[k] for k, v in params.items()}
    return value, jax.tree.map(lambda block: block @ ravel_pytree(filled)[0], slopes)
