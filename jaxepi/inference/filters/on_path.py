"""A region's Kalman filter, given the path that all regions have in common.

The path takes a step at each of its knots, which is added to a random walk in the filter's state.
So the filter's own linearisation says how every prediction moves with every value of the path, and
one pass over it gives the information about them all.
"""

import dataclasses
from dataclasses import dataclass
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.density.common_path import Curvature, GivenPath
from jaxepi.inference.density.target import Constrain
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.filter import build_filter
from jaxepi.inference.filters.linear import Innovations, LinearFilter, made_linear
from jaxepi.inference.observations.channels import LEAST_MEAN
from jaxepi.inference.observations.data import Data
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.models.model import Model
from jaxepi.models.parameters import unlisted

_NUDGE, _TOLERANCE = 1e-6, 1e-5
_PUSHES, _ENDS = map(unlisted, ("pushes", "ends of the cells"))


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Pushed(Diffusion):
    """As each cell begins, the drifts are moved by its row of a table among the parameters."""

    def linearise(self, u: Array, *others: Any) -> tuple[Array, Array, Array]:
        *noise, t0, t1, given = others
        params = dict(given.params)
        cell = jnp.searchsorted(params.pop(_ENDS), t1, method="scan_unrolled")
        u = u.at[: self.drifts].add(params.pop(_PUSHES)[cell] * (t1 > t0))
        return super().linearise(u, *noise, t0, t1, given._replace(params=params))  # type: ignore[call-arg]


class OnPath(GivenPath):
    """The path has a value for each knot, which holds since the knot before, of each drift in turn.

    `carriers` are the filter's random walks to which those are added; None if there is no effect.
    """

    plan: KalmanFilter
    knots: Numbers
    carriers: tuple[int | None, ...]

    def _pushes(self, path: Array) -> Array:
        """By cell and drift. Any further axes of the `path` come last."""
        ts, rest = jnp.asarray(self.plan.ts), path.shape[1:]
        values = path.reshape(len(self.carriers), len(self.knots), *rest)
        at = jnp.searchsorted(jnp.asarray(self.knots)[:-1], ts - 1e-6, method="scan_unrolled")
        pushes = jnp.zeros((len(ts), self.plan.process.drifts, *rest))
        for carrier, own in zip(self.carriers, values, strict=True):
            if carrier is not None:
                levels = (own[at].T * (ts > 0)).T
                pushes = pushes.at[1:, carrier].add(jnp.diff(levels, axis=0))
        return pushes

    def _pushed(self, params: Params, path: Array) -> Params:
        return {**params, _PUSHES: self._pushes(path), _ENDS: self.plan.ts}

    def total(self, params: Params, path: Array) -> Array:
        return self.plan(self._pushed(params, path)).total

    def innovations(self, params: Params, path: Array) -> Innovations:
        """Each value is taken as a normal reading of its log, with the noise's information."""
        plan, steps = self.plan, self.plan.steps(self._pushed(params, path))

        def of_cell(t: Array, dues: Array, before: Any, readings: Array) -> list[Array]:
            (u, covariance), rows = before, []
            for column, (log_mean, *_, outlying) in zip(plan.columns(dues), readings, strict=True):

                def log_expected(change: Array, column: tuple[Any, Any, Any] = column) -> Array:
                    mean = plan.expected_of(*column, t, plan.process.moved(u, change), params)
                    return jnp.log(jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean))

                channel, index = column[0], jnp.maximum(column[2], 0)
                seen = (column[2] >= 0) & jnp.asarray(channel.seen)[index]
                slope = jnp.where(seen, jax.grad(log_expected)(jnp.zeros_like(u)), 0.0)
                sharpness = channel.noise.information(
                    jnp.exp(log_mean), *channel.spread(params, index)
                )
                shared, counted = (covariance * slope).sum(axis=1), seen * (1 - outlying)
                variance = jnp.where(seen, shared @ slope + 1 / (sharpness + 1e-100), 1.0)
                gain = counted * shared / variance
                covariance -= gain[:, None] * shared
                rows.append((slope, gain, jnp.where(seen, log_mean, 0.0), variance, counted))
            return [jnp.stack(each) for each in zip(*rows, strict=True)]

        found = jax.vmap(of_cell)(plan.cells.t1, plan.cells.due, steps.before, steps.readings)
        return Innovations(steps.by_state, *found)

    def _responses(self, linear: Innovations, size: int) -> Array:
        """How each prediction moves with each value of the path, in sds of its surprise."""
        drifts, states = self.plan.process.drifts, linear.by_state.shape[-1]

        def advance(moves: Array, given: tuple) -> tuple[Array, Array]:
            (by_state, slopes, gains, push), rows = given, []
            moves = moves.at[:drifts].add(push)
            moves = by_state @ moves if states > 4 else (by_state[..., None] * moves).sum(axis=1)
            for slope, gain in zip(slopes, gains, strict=True):
                rows.append((slope[:, None] * moves).sum(axis=0))
                moves -= gain[:, None] * rows[-1]
            return moves, jnp.stack(rows)

        given = *linear[:3], self._pushes(jnp.eye(size))
        rows = lax.scan(advance, jnp.zeros((states, size)), given)[1]
        return (rows / jnp.sqrt(linear.variance)[..., None]).reshape(-1, size)

    def curvature(self, constrain: Constrain, z: Array, path: Array, doubt: Array) -> Curvature:
        """The slopes in z are by differences, as those of the filter's own information are."""
        nudged = z + _NUDGE * jnp.eye(len(z) + 1, len(z), -1)
        runs = lax.map(lambda z: self.innovations(constrain(z), path), nudged)
        here = Innovations(*(each[0] for each in runs))
        slopes = Innovations(*((each[1:] - each[0]) / _NUDGE for each in runs))
        along, pull_back = jax.vjp(lambda linear: self._responses(linear, len(path)), here)
        counted, variance = here.counted.reshape(-1, 1), here.variance.reshape(-1, 1)
        means, variances = (x.reshape(len(z), -1).T for x in (slopes.log_mean, slopes.variance))
        rows = jnp.hstack([means / jnp.sqrt(variance), along])
        information, widths = rows.T @ (counted * rows), variances / variance
        own = widths.T @ (counted * widths) / 2
        seen = jnp.stack([jnp.sum(each.seen) for each in self.plan.channels])
        if "outliers" in constrain(z):
            share, slope = jax.value_and_grad(lambda z: jnp.asarray(constrain(z)["outliers"]))(z)
            own += seen.sum() * jnp.outer(slope, slope) / (share + 1e-100)
        # The log of the path's volume changes by −trace(doubt · change in information)/2.
        pulls = zip(slopes, pull_back(counted * along @ doubt)[0], strict=True)
        tilt = -sum((slope * pull).reshape(len(z), -1).sum(axis=1) for slope, pull in pulls)
        outlying = ((seen - here.counted.sum(axis=0)) / jnp.maximum(seen, 1)).max()
        return Curvature(information.at[: len(z), : len(z)].add(own), tilt, outlying)


class ExactlyOnPath(OnPath):
    exact = True

    def total(self, params: Params, path: Array) -> Array:
        return cast(LinearFilter, self.plan).run(params, self._pushes(path))[0].sum()

    def innovations(self, params: Params, path: Array) -> Innovations:
        return cast(LinearFilter, self.plan).run(params, self._pushes(path))[1]


def on_path(
    model: Model, data: Data, params: Params, knots: np.ndarray, carriers: tuple[int | None, ...]
) -> OnPath:
    """`params` are typical."""
    model = data.as_surveyed(model, params)
    plan = made_linear(build_filter(KalmanFilter, Diffusion, model, data, _TOLERANCE), params)
    if isinstance(plan, LinearFilter):
        return ExactlyOnPath(plan, knots, carriers)
    process = _Pushed(plan.process.model, plan.process.sums)
    return OnPath(dataclasses.replace(plan, process=process), knots, carriers)
