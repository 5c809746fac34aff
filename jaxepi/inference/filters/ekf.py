"""The likelihood of a model with drift, by an extended Kalman filter in continuous time.

The filter predicts each value from those before it, so the drift's path is integrated out, and a
fit sees only a handful of parameters. Särkkä & Solin, Applied Stochastic Differential Equations
(2019), chapter 10.
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.inference.density.target import Constrain, Point, Portable
from jaxepi.inference.filters.derivatives import FINE_STEP, Values, differentiable_height
from jaxepi.inference.filters.draws import Draws, count_of, over_draws, rows_of, thinned
from jaxepi.inference.filters.filter import Cell, Filter, is_seen
from jaxepi.inference.filters.guide import Linearised, Moments, Readings, product, times
from jaxepi.inference.filters.smoothing import (
    Belief,
    FilterStep,
    Paths,
    draw_paths,
    driven,
    retrace,
)
from jaxepi.inference.filters.state_space import (
    Course,
    PosteriorPredictive,
    Prediction,
    Smoothed,
    safe_mean,
)
from jaxepi.inference.filters.update import Update, as_normal, update
from jaxepi.inference.observations.alike import alike, for_each_series, in_turn
from jaxepi.inference.observations.channels import LEAST_MEAN, Channel
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.inference.processes.loop import KEEP_LOOPS

NUDGE = 1e-6
# Up to so many coordinates, a search takes differences. They bring the information with them, and
# compile in a quarter of the time of a gradient.
_MOST_DIFFERENCED = 12
# One path is taken from so many particles. A forecast keeps them all, for each of so many draws.
_PARTICLES, _FORECAST_DRAWS = 16, 250


def nudged(z: Any) -> Any:
    """The point, and then the point with each coordinate nudged."""
    return z + NUDGE * np.eye(len(z) + 1, len(z), -1)


class Inferred(NamedTuple):
    """For each draw: the filter's predictions, and then what one path given all the data holds."""

    prediction: Prediction
    expected: list[Portable]
    drift: dict[str, Portable]
    attack_rate: Portable
    noise: Portable
    by_particles: Portable  # The log of an unbiased estimate of the likelihood.


class KalmanFilter(Filter[Diffusion]):
    approximate = True

    def recast[F: KalmanFilter](self, kind: type[F]) -> F:
        return kind(**{each.name: getattr(self, each.name) for each in dataclasses.fields(self)})

    def log_expected(
        self,
        channel: Channel,
        place: Numbers | None,
        due: Array,
        t: Array,
        u: Array,
        params: Params,
    ) -> tuple[Array, Array]:
        """The log of a value's expectation, and its slope by the state's normal coordinates."""

        def moved_by(change: Array) -> Array:
            mean = self.expected_of(channel, place, due, t, self.process.moved(u, change), params)
            return jnp.log(jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean))

        return jax.value_and_grad(moved_by)(jnp.zeros_like(u))

    def updated(
        self, channel: Channel, due: Array, rest: Array, log_mean: Array, sd: Array, params: Params
    ) -> Update:
        index = jnp.maximum(due, 0)
        seen, value = is_seen(channel, due), jnp.asarray(channel.values)[index]
        return update(
            channel.noise,
            value,
            rest,
            channel.spread(params, index),
            jnp.where(seen, log_mean, jnp.log(jnp.abs(value) / 2 + 0.25)),
            jnp.where(seen, sd, 0.0),
            channel.outliers(params),
        )

    def _observe(
        self, t: Array, ahead: Array, params: Params, belief: Moments, series: tuple
    ) -> tuple[Moments, Array]:
        """The `belief` is of the departure from the state `ahead`."""
        (channel, place, due, rest), (departure, covariance) = series, belief
        log_mean, slope = self.log_expected(channel, place, due, t, ahead, params)
        shared, shift, seen = (
            times(covariance, slope),
            times(slope, departure),
            is_seen(channel, due),
        )
        sd = jnp.sqrt(jnp.maximum(times(shared, slope), 0.0) + 1e-18)
        found = self.updated(channel, due, rest, log_mean + shift, sd, params)
        gain = jnp.where(seen, shared / sd, 0.0)
        after = Moments(
            departure + gain * found.mean, covariance + (found.variance - 1) * gain[:, None] * gain
        )
        numbers = log_mean + shift, sd, seen * found.log_density, seen * found.outlying
        normal = as_normal(found, seen, shift, sd)
        return after, jnp.concatenate([jnp.stack(numbers + normal), jnp.where(seen, slope, 0.0)])

    def steps(self, params: Params) -> FilterStep:
        process, constants = self.process, self.constants(params)
        packed, unpack = ravel_pytree(constants)

        def advance(belief: Belief, given: tuple[Cell, Array]) -> tuple[Belief, FilterStep]:
            (cell, rests), constants = given, unpack(packed)
            u, noise = belief.state, jnp.zeros(2 * process.drifts)
            found = process.linearise(u * cell.kept, noise, cell.t0, cell.t1, constants)
            about = Linearised(u, noise, *found, jnp.zeros_like(u), noise + 1)
            both = jnp.concatenate(found[1:], axis=1)
            spread = jnp.concatenate(
                [product(about.by_state, belief.covariance), about.by_noise], 1
            )
            before = Belief(about.ahead, product(spread, both.T))
            observe = functools.partial(self._observe, cell.t1, about.ahead, constants.params)
            now, rows = Moments(about.offset, before.covariance), []
            columns = zip(self.columns(cell.due), jnp.unstack(rests), strict=True)
            for run in alike([(*column, rest) for column, rest in columns]):
                now, row = in_turn(observe, now, run)
                rows.append(row)
            table = jnp.concatenate(rows)
            after = Belief(process.moved(about.ahead, now.mean), now.covariance)
            normal = Readings(table[:, 6:], table[:, 4], table[:, 5])
            return after, FilterStep(before, after, table[:, :4], about, normal, jnp.zeros(()))

        u = process.start(constants)
        certain = Belief(u, jnp.zeros((len(u), len(u))))
        lean = jax.checkpoint(advance, prevent_cse=False, policy=KEEP_LOOPS)
        return lax.scan(lean, certain, (self.cells, self.rests(params)))[1]

    def __call__(self, params: Params) -> Prediction:
        return self.prediction(self.steps(params), params)

    def prediction(self, steps: FilterStep, params: Params) -> Prediction:
        state = steps.after.state[-1]
        ok = jnp.isfinite(state).all() & jnp.isfinite(steps.readings[:, :, 2]).all()
        # What the tails add is spread evenly over the values.
        tails = steps.tails.sum() / jnp.maximum(
            jnp.concatenate([x.seen for x in self.channels]).sum(), 1
        )

        def of_series(channel: Channel, places: Array, readings: Array) -> list[Array]:
            log_mean, doubt, density, outlying = readings[places].T
            terms = channel.seen * (density + tails) * jnp.where(ok, 1, jnp.nan)
            return [jnp.exp(log_mean), terms, doubt, outlying]

        readings = jnp.unstack(steps.readings, axis=1)
        found = for_each_series(of_series, self.channels, self.places, readings)
        expected, terms, doubt, outlying = map(list, zip(*found, strict=True))
        attack_rate = self.attack_rate(state[-1], params)
        return Prediction(expected, terms, attack_rate, ok, doubt, outlying)

    def total(self, params: Params) -> Array:
        return differentiable_height({k: jnp.asarray(v, float) for k, v in params.items()}, self)

    @eqx.filter_jit
    def height(self, params: Values) -> Array:
        return self(params).total

    @eqx.filter_jit
    def sloped(self, moved: Values, still: Values) -> tuple[Array, Values, Array]:
        found = jax.value_and_grad(lambda own: self(still | own).total)(moved)
        return *found, jnp.asarray(FINE_STEP)

    def informs(self, size: int) -> bool:
        return self.costly or size <= _MOST_DIFFERENCED

    def _nudged(self, constrain: Constrain, z: Array) -> tuple[Prediction, Params]:
        return lax.map(lambda z: (self(params := constrain(z)), params), nudged(z))

    def point(self, constrain: Constrain, z: Array) -> Point:
        if self.informs(len(z)):
            return self.differenced(z, *self._nudged(constrain, z))
        return super().point(constrain, z)

    def information(self, constrain: Constrain, z: Array) -> Array:
        return self.fisher(*self._nudged(constrain, z))

    def differenced(self, z: Array, predictions: Prediction, params: Params) -> Point:
        """From what is predicted at the rows of `nudged(z)`."""
        totals = jnp.concatenate(predictions.log_likelihood, axis=1).sum(axis=1)
        information = jnp.nan_to_num(self.fisher(predictions, params), posinf=0.0, neginf=0.0)
        # A forward difference is the slope half a nudge further on.
        gradient = (totals[0] - totals[1:]) / NUDGE - jnp.diag(information) * NUDGE / 2
        return Point(z, -totals[0], gradient, information, totals[0], predictions.attack_rate[0])

    def fisher(self, predictions: Prediction, params: Params) -> Array:
        """The information of normal errors in the logs of the one-step predictions."""
        assert predictions.doubt and predictions.outlying
        information = jnp.zeros((len(predictions.ok) - 1,) * 2)
        for number, channel in enumerate(self.channels):
            means = safe_mean(channel, predictions.expected[number])
            noise = jax.vmap(lambda p, c=channel, m=means[0]: c.noise.information(m, *c.spread(p)))
            variances = predictions.doubt[number] ** 2 + 1 / (noise(params) + 1e-100)
            counted = channel.seen * (1 - predictions.outlying[number][0])
            for logs, weights in ((means, counted / variances[0]), (variances, counted / 2)):
                slopes = jnp.where(channel.seen, jnp.log(logs[1:] / logs[0]) / NUDGE, 0.0)
                information += (slopes * jnp.where(channel.seen, weights, 0.0)) @ slopes.T
        if (share := params.get("outliers")) is not None:
            slope, count = (share[1:] - share[0]) / NUDGE, sum(c.seen.sum() for c in self.channels)
            information += count * jnp.outer(slope, slope) / (share[0] + 1e-100)
        return information

    def inferred(self, params: Draws, seed: int, paths: bool = True) -> Inferred:
        seeds = np.random.default_rng(seed).integers(2**31, size=count_of(params))
        return over_draws(_inferred, self, params, seeds, np.full(len(seeds), paths))

    def predict(self, params: Draws) -> Prediction:
        return self.inferred(params, 0, paths=False).prediction

    def smooth(self, params: Draws, seed: int, known: Prediction | None = None) -> Smoothed:
        found = self.inferred(params := thinned(params, 1000), seed)
        return Smoothed(found.expected, found.drift, params)

    def posterior_predictive(self, params: Draws, seed: int) -> PosteriorPredictive:
        found = self.inferred(params, seed)
        smoothed = Smoothed(found.expected, found.drift, params)
        replicates = self.replicates(params, found.prediction, smoothed, seed)
        return PosteriorPredictive(found.prediction, replicates, smoothed, found.attack_rate)

    def forecast(self, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
        found = self.futures(thinned(params, _FORECAST_DRAWS), rng)
        return self.observe(found.params, found.expected, rng)

    def futures(self, params: Draws, rng: np.random.Generator) -> Smoothed:
        """Several paths for each draw, which part after the last value seen."""
        count = count_of(params)
        found = over_draws(_futures, self, params, rng.integers(2**31, size=count))
        expected, drift = jax.tree.map(np.concatenate, found)
        return Smoothed(expected, drift, rows_of(params, np.repeat(np.arange(count), _PARTICLES)))

    def paths(self, params: Draws, ts: np.ndarray, changed: Draws | None = None) -> Draws:
        noise, context = self.inferred(params, 0).noise, (self.reaching(ts[-1]), ts)
        return over_draws(_retraced, context, changed or params, noise, np.arange(len(noise)))

    def replay(self, params: Draws, scenarios: Sequence[Draws], seed: int) -> list[Course]:
        noise = self.inferred(params, seed).noise
        return [over_draws(_replayed, self, changed, noise) for changed in scenarios]


def _inferred(ekf: KalmanFilter, params: Params, seed: Array, wanted: Array) -> Inferred:
    """One program serves whether or not a path is `wanted`, since each takes seconds to compile."""
    steps = ekf.steps(params)

    def drawn() -> Paths:
        paths = draw_paths(ekf, steps, params, seed, _PARTICLES)
        return Paths(paths.states[0], paths.noise[0], paths.log_likelihood)

    blank = Paths(steps.after.state, steps.linearised.noise, jnp.zeros(()))
    states, noise, by_particles = lax.cond(wanted, drawn, lambda: blank)
    return Inferred(
        ekf.prediction(steps, params),
        ekf.expected_along(states, params),
        ekf.drift_along(params, states),
        ekf.attack_rate(states[-1, -1], params),
        noise,
        by_particles,
    )


def _futures(ekf: KalmanFilter, params: Params, seed: Array) -> PyTree:
    paths = draw_paths(ekf, ekf.steps(params), params, seed, _PARTICLES)
    return jax.vmap(lambda x: (ekf.expected_along(x, params), ekf.drift_along(params, x)))(
        paths.states
    )


def _replayed(ekf: KalmanFilter, params: Params, noise: Array) -> Course:
    states = driven(ekf, noise, params)[1]
    return Course(ekf.expected_along(states, params), ekf.attack_rate(states[-1, -1], params))


def _retraced(
    context: tuple[KalmanFilter, Array], params: Params, noise: Array, seed: Array
) -> PyTree:
    ekf, ts = context
    states = retrace(ekf, noise, params, ts, seed)
    values = ekf.process.described(ts, states, ekf.constants(params))
    if ekf.model.new_infections:
        values["incidence"] = jnp.maximum(jnp.diff(states[:, -1]), 0.0)
    return values
