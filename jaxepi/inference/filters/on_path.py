"""A region's likelihood, given the path that all regions have in common.

The path takes a step at each of its knots, which is added to a random walk in the filter's state.
So the filter, as a linear system, says how every prediction moves with every value of the path, and
one pass over it gives the information about them all.
"""

import abc
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.common_path import Curvature, GivenPath
from jaxepi.inference.density.target import Constrain
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.linear import Innovations, LinearFilter

_NUDGE = 1e-6


class OnPath[F: KalmanFilter](GivenPath):
    """The path has a value for each knot, which holds since the knot before, of each drift in turn.

    `carriers` are the filter's random walks to which those are added; None if there is no effect.
    """

    plan: F
    knots: Numbers
    carriers: tuple[int | None, ...]

    @abc.abstractmethod
    def linear(self, constrain: Constrain, z: Array, path: Array, kept: Any) -> Innovations: ...

    @abc.abstractmethod
    def innovations(
        self, constrain: Constrain, z: Array, path: Array, kept: Any
    ) -> tuple[Innovations, Innovations]:
        """The linear system, and its slopes in each coordinate of z along a first axis."""

    def pushes(self, path: Array) -> Array:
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

    def _responses(self, linear: Innovations, size: int) -> Array:
        """How each prediction moves with each value of the path, in sds of its surprise."""
        drifts, states = self.plan.process.drifts, linear.by_state.shape[-1]

        def advance(moves: Array, given: tuple) -> tuple[Array, Array]:
            (by_state, slopes, gains, push), rows = given, []
            moves = moves.at[:drifts].add(push)
            moves = by_state @ moves if states > 4 else (by_state[..., None] * moves).sum(axis=1)
            for slope, gain in zip(slopes, gains, strict=True):
                rows.append(slope @ moves if states > 4 else (slope[:, None] * moves).sum(axis=0))
                moves -= gain[:, None] * rows[-1]
            return moves, jnp.stack(rows)

        given = *linear[:3], self.pushes(jnp.eye(size))
        rows = lax.scan(advance, jnp.zeros((states, size)), given)[1]
        return (rows / jnp.sqrt(linear.variance)[..., None]).reshape(-1, size)

    def about_path(self, constrain: Constrain, z: Array, path: Array, kept: Any) -> Array:
        here = self.linear(constrain, z, path, kept)
        along = self._responses(here, len(path))
        return along.T @ (here.counted.reshape(-1, 1) * along)

    def curvature(
        self, constrain: Constrain, z: Array, path: Array, doubt: Array, kept: Any
    ) -> Curvature:
        here, slopes = self.innovations(constrain, z, path, kept)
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


class ExactlyOnPath(OnPath[LinearFilter]):
    exact = True

    def slopes(self, constrain: Constrain, z: Array, path: Array) -> tuple[Array, Array, None]:
        def total(z: Array, path: Array) -> Array:
            return self.plan.run(constrain(z), self.pushes(path))[0].sum()

        value, gradients = jax.value_and_grad(total, (0, 1))(z, path)
        return value, jnp.concatenate(gradients), None

    def linear(self, constrain: Constrain, z: Array, path: Array, kept: None) -> Innovations:
        return self.plan.run(constrain(z), self.pushes(path))[1]

    def innovations(
        self, constrain: Constrain, z: Array, path: Array, kept: None
    ) -> tuple[Innovations, Innovations]:
        nudged = z + _NUDGE * jnp.eye(len(z) + 1, len(z), -1)
        runs = lax.map(lambda z: self.linear(constrain, z, path, kept), nudged)
        here = Innovations(*(each[0] for each in runs))
        return here, Innovations(*((each[1:] - each[0]) / _NUDGE for each in runs))
