"""One pass of the extended Kalman filter given a common path, with Gauss–Newton's slopes.

The exact gradient would cost ten passes. These slopes hold the model's Jacobians still, as
Gauss–Newton does, and so cost less than one. Each value's own score is exact and has a mean of 0,
so what is left out makes an estimate less sharp, and does not bias it.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.density.target import Constrain
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.filter import build_filter
from jaxepi.inference.filters.linear import Innovations, LinearFilter, made_linear, wander
from jaxepi.inference.filters.on_path import ExactlyOnPath, OnPath
from jaxepi.inference.filters.update import update
from jaxepi.inference.observations.channels import LEAST_MEAN, OUTLIERS
from jaxepi.inference.observations.data import Data
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.inference.processes.process import Constants
from jaxepi.models.model import Model
from jaxepi.models.parameters import unlisted

_NUDGE, _TOLERANCE = 1e-6, 1e-5
_PUSHES, _ENDS = map(unlisted, ("pushes", "ends of the cells"))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Pushed(Diffusion):
    """As each cell begins, the drifts are moved by its row of a table among the parameters."""

    def linearise(
        self, u: Array, noise: Array, t0: Array, t1: Array, given: Constants
    ) -> tuple[Array, Array, Array]:
        params = dict(given.params)
        cell = jnp.searchsorted(params.pop(_ENDS), t1, method="scan_unrolled")
        u += jnp.pad(params.pop(_PUSHES)[cell] * (t1 > t0), (0, len(u) - self.drifts))
        return super().linearise(u, noise, t0, t1, given._replace(params=params))


class _Pass(NamedTuple):
    """What the filter found, by cell; and from `log_mean` on, by series within it."""

    ahead: Array
    covariance: Array
    by_state: Array
    by_noise: Array
    by_z: Array
    log_mean: Array
    counted: Array
    score: Array  # The slope of the value's log density in `log_mean`.


def _change(x: Array) -> Array:
    """0, with the slope of `x`."""
    return x - lax.stop_gradient(x)


class ExtendedOnPath(OnPath[KalmanFilter]):
    lenient: Numbers  # 0 if no value may be taken for an outlier, and otherwise 1.
    moving: tuple[int, ...]  # The coordinates of z that the process reads.

    def strict(self) -> Self:
        return dataclasses.replace(self, lenient=np.zeros(())) if self.lenient else self

    def _params(self, constrain: Constrain, z: Array) -> Params:
        params = constrain(z)
        return {**params, "outliers": self.lenient * params.get("outliers", OUTLIERS)}

    @property
    def _seen(self) -> Array:
        dues = zip(self.plan.channels, self.plan.cells.due.T, strict=True)
        return jnp.stack([(due >= 0) & jnp.asarray(each.seen)[due] for each, due in dues], axis=1)

    def _by_z(self, constrain: Constrain, z: Array, starts: Array) -> Array:
        """How the state at the end of each cell moves with z, from the same start."""
        process, cells, still = (
            self.plan.process,
            self.plan.cells,
            jnp.zeros(2 * self.plan.process.drifts),
        )

        def ends(z: Array) -> Array:
            given = self.plan.constants(constrain(z))
            advance = jax.vmap(lambda u, t0, t1: process.advance(u, still, t0, t1, given))
            return advance(starts, cells.t0, cells.t1)

        moves = np.eye(len(z))[[*self.moving]]
        found = jax.vmap(ends)(z + _NUDGE * np.vstack([np.zeros(len(z)), moves]))
        return jnp.moveaxis(process.difference(found[1:], found[0]), 0, -1) @ moves / _NUDGE

    def _densities(self, params: Params, log_mean: Array, sd: Array) -> Array:
        """The log-likelihood, given what is predicted of each value."""
        total = jnp.zeros(())
        for at, (each, cells) in enumerate(zip(self.plan.channels, self.plan.places, strict=True)):
            values, spread = jnp.asarray(each.values), each.spread(params)
            means = jnp.where(each.seen, log_mean[cells, at], jnp.log(jnp.abs(values) / 2 + 0.25))
            found = jax.vmap(update, (None, 0, 0, 0, 0, 0, None))(
                each.noise,
                values,
                each.noise.without_mean(values, *spread),
                tuple(jnp.broadcast_to(x, values.shape) for x in spread),
                means,
                jnp.where(each.seen, sd[cells, at], 0.0),
                each.outliers(params),
            )
            total += (each.seen * found.log_density).sum()
        return total

    def _readings(self, params: Params, about: _Pass) -> tuple[Array, Array, Array]:
        """By cell and series: the log expected, its slope by state, and the noise's variance."""
        plan, found = self.plan, []

        def log_expected(change: Array, u: Array, t: Array, due: Array, *column: Any) -> Array:
            mean = plan.expected_of(
                column[0], column[1], due, t, plan.process.moved(u, change), params
            )
            return jnp.log(jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean))

        for at, (channel, place, due) in enumerate(plan.columns(plan.cells.due.T)):
            read = jax.vmap(jax.value_and_grad(log_expected), (0, 0, 0, 0, None, None))
            log_mean, slope = read(0 * about.ahead, about.ahead, plan.cells.t1, due, channel, place)
            seen = self._seen[:, at]
            mean = jnp.where(seen, jnp.exp(about.log_mean[:, at]), 0.5)
            sharpness = channel.noise.information(
                mean, *channel.spread(params, jnp.maximum(due, 0))
            )
            variance = jnp.where(seen, 1 / (sharpness + 1e-12), 1.0)
            found.append((seen * log_mean, seen[:, None] * lax.stop_gradient(slope), variance))
        log_means, slopes, variances = (jnp.stack(x, axis=1) for x in zip(*found, strict=True))
        return log_means, slopes, variances

    def _linear(
        self, constrain: Constrain, z: Array, path: Array, about: _Pass
    ) -> tuple[Innovations, Array]:
        """The filter as a linear system, for its slopes; and the variance of each prediction."""
        process, params = self.plan.process, self._params(constrain, z)
        rest, (kept, added) = (0, process.size - process.drifts), wander(self.plan, params)
        by_state = about.by_state + jax.vmap(jnp.diag)(jnp.pad(_change(kept), ((0, 0), rest)))
        by_noise = about.by_noise * jnp.tile(1 + _change(jnp.log(added + 1e-100)) / 2, 2)[:, None]
        pushes = jnp.pad(_change(self.pushes(path)), ((0, 0), rest))
        moves = (about.by_z * _change(z)).sum(-1) + (about.by_state * pushes[:, None]).sum(-1)
        log_mean, slopes, noise = self._readings(params, about)

        def advance(belief: tuple[Array, Array], given: tuple) -> tuple[tuple, Array]:
            (x, covariance), rows = belief, []
            by_state, own, known, move, *readings = given
            x = by_state @ x + move
            covariance = known + _change(by_state @ covariance @ by_state.T + own)
            for slope, shift, noise, counted, score in zip(*readings, strict=True):
                shared, shift = (covariance * slope).sum(axis=1), shift + (slope * x).sum()
                variance = (doubt := jnp.maximum((shared * slope).sum(), 0.0)) + noise
                surprise = score * lax.stop_gradient(variance) - counted * shift
                x, gain = x + _change(shared * surprise / variance), counted * shared / variance
                covariance -= gain[:, None] * shared
                rows.append(jnp.concatenate([jnp.stack([shift, variance, doubt]), gain]))
            return (x, covariance), jnp.stack(rows)

        start = process.start(self.plan.constants(params))
        certain = process.difference(start, lax.stop_gradient(start)), 0 * about.covariance[0]
        given = by_state, by_noise @ by_noise.mT, about.covariance, moves, slopes, _change(log_mean)
        rows = lax.scan(advance, certain, (*given, noise, about.counted, about.score))[1]
        shifts, variance, doubt, gains = rows[..., 0], rows[..., 1], rows[..., 2], rows[..., 3:]
        return Innovations(by_state, slopes, gains, shifts, variance, about.counted), doubt

    def slopes(self, constrain: Constrain, z: Array, path: Array) -> tuple[Array, Array, _Pass]:
        plan, params, pushes = self.plan, self._params(constrain, z), self.pushes(path)
        steps = plan.steps({**params, _PUSHES: pushes, _ENDS: plan.ts})
        log_mean, sd, densities, outlying = jnp.unstack(steps.readings, axis=-1)
        starts = jnp.vstack([plan.process.start(plan.constants(params)), steps.after.state[:-1]])
        starts = (starts * plan.kept).at[:, : plan.process.drifts].add(pushes)
        direct, score, by_sd = jax.grad(
            lambda z, *said: self._densities(self._params(constrain, z), *said), (0, 1, 2)
        )(z, log_mean, sd)
        linear = (
            steps.linearised.by_state,
            steps.linearised.by_noise,
            self._by_z(constrain, z, starts),
        )
        about = _Pass(*steps.before, *linear, log_mean, self._seen * (1 - outlying), score)

        def through_predictions(z: Array, path: Array) -> Array:
            found, doubt = self._linear(constrain, z, path, about)
            return (score * found.log_mean + by_sd * doubt / (2 * sd + 1e-6)).sum()

        by_z, by_path = jax.grad(through_predictions, (0, 1))(z, path)
        return densities.sum(), jnp.concatenate([direct + by_z, by_path]), about

    def linear(self, constrain: Constrain, z: Array, path: Array, kept: _Pass) -> Innovations:
        return self._linear(constrain, z, path, kept)[0]

    def innovations(
        self, constrain: Constrain, z: Array, path: Array, kept: _Pass
    ) -> tuple[Innovations, Innovations]:
        def along(move: Array) -> tuple[Innovations, Innovations]:
            return jax.jvp(lambda z: self.linear(constrain, z, path, kept), (z,), (move,))

        return jax.vmap(along, out_axes=(None, 0))(jnp.eye(len(z)))


def on_path(
    model: Model,
    data: Data,
    params: Params,
    knots: np.ndarray,
    carriers: tuple[int | None, ...],
    moving: tuple[int, ...],
) -> OnPath:
    """`params` are typical."""
    model = data.as_surveyed(model, params)
    plan = made_linear(build_filter(KalmanFilter, Diffusion, model, data, _TOLERANCE), params)
    if isinstance(plan, LinearFilter):
        return ExactlyOnPath(plan, knots, carriers)
    plan = dataclasses.replace(plan, process=_Pushed(plan.process.model, plan.process.sums))
    lenient = float(np.any(params.get("outliers", OUTLIERS)))
    return ExtendedOnPath(plan, knots, carriers, np.asarray(lenient), moving)
