"""The density at a point, with its gradient and the data's Fisher information."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.observations.channels import Channel, Prediction
from jaxepi.inference.posterior.posterior import Target

_NUDGE = 1e-6
# Up to so many coordinates, a trajectory's information comes with every gradient.
_MOST_FORWARD = 32

# A JAX array inside compiled code, and a NumPy array once that has returned it.
type Portable = Any


class Point(NamedTuple):
    """Minus the log density at z, with its gradient and the data's Fisher information."""

    z: Portable
    value: Portable
    gradient: Portable
    information: Portable
    log_likelihood: Portable
    attack_rate: Portable


def _usable(point: Point) -> Point:
    finite = [jnp.isfinite(part).all() for part in point[1:4]]
    return point._replace(value=jnp.where(jnp.stack(finite).all(), point.value, jnp.inf))


def _safe(channel: Channel, mean: Array) -> Array:
    return jnp.where(channel.seen & (mean != 0), mean, channel.values / 2 + 1e-100)


def _of_trajectory(target: Target, z: Array) -> Point:
    """One forward pass gives the gradient, and the slopes that make up the information."""
    channels = target.likelihood.channels

    def read_out(z: Array) -> tuple[tuple, tuple]:
        params = target.space.params(z)
        prediction = target.likelihood(params)
        owns = (jax.tree.leaves(channel.spread(params))[0] for channel in channels)
        spreads = [jnp.mean(jnp.asarray(own, float)) for own in owns]
        value = -(prediction.total + target.log_prior(z))
        return (value, prediction.expected, spreads), (value, prediction, params)

    (gradient, mean_slopes, spread_slopes), (value, prediction, params) = jax.jacfwd(
        read_out, has_aux=True
    )(z)
    information = jnp.zeros((len(z), len(z)))
    for channel, mean, slopes, spread_slope in zip(
        channels, prediction.expected, mean_slopes, spread_slopes, strict=True
    ):
        noise, spread, mean = channel.noise, channel.spread(params), _safe(channel, mean)
        weights = jnp.where(channel.seen, noise.information(mean, spread), 0.0)
        slopes = jnp.where(channel.seen[:, None], slopes / mean[:, None], 0.0)
        information += slopes.T @ (weights[:, None] * slopes)
        if isinstance(channel.roles.get("noise_parameter"), str):
            # The noise's own parameter is orthogonal to the mean; its scores give its information.
            scores = jax.jacfwd(noise.log_density, 2)(channel.values, mean, spread)
            weight = jnp.sum(jnp.where(channel.seen, jax.tree.leaves(scores)[0], 0.0) ** 2)
            information += weight * jnp.outer(spread_slope, spread_slope)
    return Point(z, value, gradient, information, prediction.total, prediction.attack_rate)


def _by_reverse(target: Target, z: Array) -> Point:
    def potential(z: Array) -> tuple[Array, Prediction]:
        prediction = target.likelihood(target.space.params(z))
        return -(prediction.total + target.log_prior(z)), prediction

    (value, prediction), gradient = jax.value_and_grad(potential, has_aux=True)(z)
    unknown = jnp.zeros((len(z), len(z)))
    return Point(z, value, gradient, unknown, prediction.total, prediction.attack_rate)


def _filter_information(target: Target, z: Array) -> Array:
    """That of normal errors in the logs of the one-step predictions, by differences."""

    def predicted(z: Array) -> tuple[Prediction, Params]:
        params = target.space.params(z)
        return target.likelihood(params), params

    predictions, params = lax.map(predicted, z + _NUDGE * jnp.eye(len(z) + 1, len(z), -1))
    assert predictions.doubt and predictions.outlying
    information = jnp.zeros((len(z), len(z)))
    for number, channel in enumerate(target.likelihood.channels):
        means = _safe(channel, predictions.expected[number])
        noise = jax.vmap(lambda p, c=channel, m=means[0]: c.noise.information(m, c.spread(p)))
        variances = predictions.doubt[number] ** 2 + 1 / (noise(params) + 1e-100)
        counted = channel.seen * (1 - predictions.outlying[number][0])
        for logs, weights in ((means, counted / variances[0]), (variances, counted / 2)):
            slopes = jnp.where(channel.seen, jnp.log(logs[1:] / logs[0]) / _NUDGE, 0.0)
            information += (slopes * jnp.where(channel.seen, weights, 0.0)) @ slopes.T
    if "outliers" in target.space.names:
        own, share = target.space.names.index("outliers"), params["outliers"]
        count = sum(channel.seen.sum() for channel in target.likelihood.channels)
        slope = (share[1 + own] - share[0]) / _NUDGE
        information = information.at[own, own].add(count * slope**2 / share[0])
    return information


def _information_waits(target: Target) -> bool:
    """With drift, or with many coordinates, it costs several gradients."""
    return bool(target.likelihood.model.drift) or len(target.space.names) > _MOST_FORWARD


def slopes_at(target: Target, z: Array) -> Point:
    """The point at `z`, whose value is infinite if the model fails there.

    Its information may have to wait for `informed`.
    """
    return _usable((_by_reverse if _information_waits(target) else _of_trajectory)(target, z))


def informed(target: Target, point: Point, wanted: Numbers) -> Point:
    if not _information_waits(target):
        return point

    def work_out() -> Array:
        if target.likelihood.model.drift:
            return _filter_information(target, jnp.asarray(point.z))
        return _of_trajectory(target, jnp.asarray(point.z)).information

    information = lax.cond(wanted & jnp.isfinite(point.value), work_out, lambda: point.information)
    # A neighbour that fails leaves the point itself as good as it was.
    return point._replace(information=jnp.nan_to_num(information, posinf=0.0, neginf=0.0))
