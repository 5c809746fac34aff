"""The likelihood of a model with drift, by an extended Kalman filter in continuous time.

The filter predicts each value from those before it, so the drift's path is integrated out, and a
fit sees only a handful of parameters. Särkkä & Solin, Applied Stochastic Differential Equations
(2019), chapter 10.
"""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.inference.density.target import Constrain
from jaxepi.inference.filters.draws import Draws, count_of, over_draws, rows_of, thinned
from jaxepi.inference.filters.filter import Cell, Filter, build_filter
from jaxepi.inference.filters.reverse_only import total_by_reverse
from jaxepi.inference.filters.smoothing import (
    Belief,
    FilterStep,
    Grid,
    draw_futures,
    draw_past,
    grid_through,
    retrace,
)
from jaxepi.inference.filters.state_space import Prediction, Smoothed, safe_mean
from jaxepi.inference.filters.update import update
from jaxepi.inference.observations.alike import alike, for_each_series, in_turn
from jaxepi.inference.observations.channels import LEAST_MEAN, Channel
from jaxepi.inference.observations.data import Data
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.inference.processes.loop import KEEP_LOOPS
from jaxepi.models.model import Model

_NUDGE = 1e-6
# So many draws get a path of the drift.
_PATHS = 1000
# Most of a forecast's spread is the drift to come, so each run of the filter serves many futures.
_FUTURES, _FORECAST_DRAWS = 20, 200


def product(left: Array, right: Array) -> Array:
    """A matrix product that stays in XLA's own kernels, which at this size is faster."""
    return (left[:, :, None] * right[None]).sum(axis=1)


class KalmanFilter(Filter[Diffusion]):
    approximate = True

    def _observe(
        self, t: Array, params: Params, belief: Belief, series: tuple
    ) -> tuple[Belief, Array]:
        (channel, place, due, rest), (u, covariance) = series, belief
        index = jnp.maximum(due, 0)
        seen = (due >= 0) & jnp.asarray(channel.seen)[index]

        def log_expected(change: Array) -> Array:
            mean = self.expected_of(channel, place, due, t, self.process.moved(u, change), params)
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
            channel.outliers(params),
        )
        gain = jnp.where(seen, shared / sd, 0.0)
        after = Belief(
            self.process.moved(u, gain * found.mean),
            covariance + (found.variance - 1) * gain[:, None] * gain,
        )
        return after, jnp.stack([log_mean, sd, seen * found.log_density, seen * found.outlying])

    def steps(self, params: Params) -> FilterStep:
        constants = self.constants(params)
        packed, unpack = ravel_pytree(constants)

        def without_mean(channel: Channel, due: Array) -> Array:
            values = jnp.asarray(channel.values)
            return channel.noise.without_mean(values, *channel.spread(params))[due]

        cells = self.cells
        rests = for_each_series(without_mean, self.channels, jnp.unstack(cells.due, axis=1))

        def advance(belief: Belief, given: tuple[Cell, Array]) -> tuple[Belief, FilterStep]:
            (cell, rests), constants = given, unpack(packed)
            u, by_state, by_noise = self.process.linearise(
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
            return after, FilterStep(before, after, by_state, by_noise, jnp.concatenate(readings))

        u = self.process.start(constants)
        certain = Belief(u, jnp.zeros((len(u), len(u))))
        lean = jax.checkpoint(advance, prevent_cse=False, policy=KEEP_LOOPS)
        return lax.scan(lean, certain, (cells, jnp.stack(rests, axis=1)))[1]

    def __call__(self, params: Params) -> Prediction:
        steps = self.steps(params)
        state, covariance = (each[-1] for each in steps.after)
        ok = jnp.isfinite(state).all() & jnp.isfinite(steps.readings[:, :, 2]).all()

        def of_series(channel: Channel, places: Array, readings: Array) -> list[Array]:
            log_mean, doubt, density, outlying = readings[places].T
            return [
                jnp.exp(log_mean),
                channel.seen * density * jnp.where(ok, 1, jnp.nan),
                doubt,
                outlying,
            ]

        readings = jnp.unstack(steps.readings, axis=1)
        found = for_each_series(of_series, self.channels, self.places, readings)
        expected, terms, doubt, outlying = map(list, zip(*found, strict=True))
        return Prediction(
            expected=expected,
            log_likelihood=terms,
            attack_rate=self.attack_rate(state[-1], params),
            ok=ok,
            doubt=doubt,
            attack_doubt=jnp.sqrt(jnp.abs(covariance[-1, -1])),
            outlying=outlying,
        )

    def total(self, params: Params) -> Array:
        return total_by_reverse({k: jnp.asarray(v, float) for k, v in params.items()}, self)

    def information(self, constrain: Constrain, z: Array) -> Callable[[], Array]:
        return functools.partial(self._information, constrain, z)

    def _information(self, constrain: Constrain, z: Array) -> Array:
        """That of normal errors in the logs of the one-step predictions, by differences."""
        nudged = z + _NUDGE * jnp.eye(len(z) + 1, len(z), -1)
        predictions, params = lax.map(lambda z: (self(constrain(z)), constrain(z)), nudged)
        assert predictions.doubt and predictions.outlying
        information = jnp.zeros((len(z), len(z)))
        for number, channel in enumerate(self.channels):
            means = safe_mean(channel, predictions.expected[number])
            noise = jax.vmap(lambda p, c=channel, m=means[0]: c.noise.information(m, *c.spread(p)))
            variances = predictions.doubt[number] ** 2 + 1 / (noise(params) + 1e-100)
            counted = channel.seen * (1 - predictions.outlying[number][0])
            for logs, weights in ((means, counted / variances[0]), (variances, counted / 2)):
                slopes = jnp.where(channel.seen, jnp.log(logs[1:] / logs[0]) / _NUDGE, 0.0)
                information += (slopes * jnp.where(channel.seen, weights, 0.0)) @ slopes.T
        if (share := params.get("outliers")) is not None:
            slope, count = (share[1:] - share[0]) / _NUDGE, sum(c.seen.sum() for c in self.channels)
            information += count * jnp.outer(slope, slope) / (share[0] + 1e-100)
        return information

    def smooth(self, params: Draws, seed: int, known: Prediction | None = None) -> Smoothed:
        params = thinned(params, _PATHS)
        expected, drift = over_draws(_smoothed, self, params, _seeds(params, seed))
        return Smoothed(expected, drift, params)

    def forecast(self, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
        params = thinned(params, _FORECAST_DRAWS)
        expected = over_draws(_futures, self, params, _seeds(params, int(rng.integers(2**31))))
        repeated = rows_of(params, np.repeat(np.arange(count_of(params)), _FUTURES))
        return self.observe(repeated, [np.concatenate(each) for each in expected], rng)

    def paths(self, params: Draws, ts: np.ndarray, changed: Draws | None = None) -> Draws:
        grid = grid_through(self, ts)
        context = self, grid, np.searchsorted(grid.ts, ts)
        return over_draws(_retraced, context, params, changed or params, _seeds(params, 0))


def _seeds(params: Draws, seed: int) -> np.ndarray:
    return np.random.default_rng(seed).integers(2**31, size=count_of(params))


def _smoothed(ekf: KalmanFilter, params: Params, seed: Array) -> tuple:
    path = draw_past(ekf, ekf.steps(params), jax.random.key(seed)).states
    return ekf.expected_along(path, params), ekf.drift_along(params, path)


def _futures(ekf: KalmanFilter, params: Params, seed: Array) -> list[Array]:
    return draw_futures(ekf, ekf.steps(params).after, params, jax.random.key(seed), _FUTURES)


def _retraced(
    context: tuple[KalmanFilter, Grid, Numbers], params: Params, changed: Params, seed: Array
) -> PyTree:
    ekf, grid, rows = context
    states = retrace(ekf, ekf.steps(params), grid, params, changed, jax.random.key(seed))
    values = ekf.process.described(jnp.asarray(grid.ts)[rows], states[rows], ekf.constants(changed))
    if ekf.model.new_infections:
        interval = jnp.searchsorted(rows, jnp.arange(len(states))) - 1
        values["incidence"] = jax.ops.segment_sum(states[:, -1], interval, len(rows) - 1)
    return values


def kalman_filter(model: Model, data: Data, tolerance: float) -> KalmanFilter:
    return build_filter(KalmanFilter, Diffusion, model, data, tolerance)
