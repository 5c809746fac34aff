"""Climbing to one optimum: optax's L-BFGS, in coordinates whitened by the Fisher information.

One compiled function both evaluates and descends, since each copy of the solve costs seconds to
compile. Whitening makes its first step one of Fisher scoring, and is renewed every few steps.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxepi.inference.likelihood.problem import Problem, Target

_STEPS_PER_ROUND = 12
_LONGEST_MOVE = 2.0


class Point(NamedTuple):
    """Minus the log density at z, with its gradient and the data's Fisher information."""

    z: Any
    value: Any
    gradient: Any
    information: Any
    log_likelihood: Any
    attack_rate: Any


def _evaluate(target: Target, z: Array) -> Point:
    channels = target.likelihood.channels

    def read_out(z: Array) -> tuple[tuple, tuple]:
        params = target.space.params(z)
        prediction = target.likelihood(params)
        spreads = [jnp.mean(jnp.asarray(channel.spread(params), float)) for channel in channels]
        value = -(prediction.total + target.log_prior(z))
        return (value, prediction.expected, spreads), (value, prediction, params)

    (gradient, mean_slopes, spread_slopes), (value, prediction, params) = jax.jacfwd(
        read_out, has_aux=True
    )(z)
    information = jnp.zeros((len(z), len(z)))
    for channel, mean, slopes, spread_slope in zip(
        channels, prediction.expected, mean_slopes, spread_slopes, strict=True
    ):
        noise, spread = channel.noise, channel.spread(params)
        mean = jnp.where(channel.seen & (mean != 0), mean, channel.values / 2 + 1e-100)
        weights = jnp.where(channel.seen, noise.information(mean, spread), 0.0)
        slopes = jnp.where(channel.seen[:, None], slopes / mean[:, None], 0.0)
        information += slopes.T @ (weights[:, None] * slopes)
        if isinstance(channel.roles.get("noise_parameter"), str):
            # The noise's own parameter is orthogonal to the mean; its scores give its information.
            scores = jax.jacfwd(noise.log_density, 2)(channel.values, mean, spread)
            weight = jnp.sum(jnp.where(channel.seen, scores, 0.0) ** 2)
            information += weight * jnp.outer(spread_slope, spread_slope)
    usable = jnp.isfinite(value) & jnp.isfinite(gradient).all() & jnp.isfinite(information).all()
    value = jnp.where(usable, value, jnp.inf)
    return Point(z, value, gradient, information, prediction.total, prediction.attack_rate)


@eqx.filter_jit
def _descend(target: Target, origin: Any, basis: Any, unit: Any, steps: Any) -> Point:
    """The best point after `steps` trials in the span of `basis`; with none, the origin."""
    optimiser = optax.scale_by_lbfgs(memory_size=6, scale_init_precond=False)
    zero = jnp.zeros_like(origin)

    def trial(state: tuple) -> tuple:
        best, x, move, memory, count = state
        point = _evaluate(target, origin + basis @ (x + move))
        promised = best.gradient @ (basis @ move)
        better = (count == 0) | (point.value <= best.value + 1e-4 * promised)
        gradient = basis.T @ point.gradient
        direction, new_memory = optimiser.update(gradient, memory, x + move)
        direction = jnp.where(direction @ gradient > 0, direction, gradient)
        reach = jnp.abs(basis @ direction / unit).max()
        onward = -direction * jnp.minimum(1.0, _LONGEST_MOVE / reach)
        return (
            *jax.tree.map(
                lambda new, old: jnp.where(better, new, old),
                (point, x + move, onward, new_memory),
                (best, x, move / 4, memory),
            ),
            count + 1,
        )

    def running(state: tuple) -> Array:
        best, _, move, _, count = state
        worthwhile = (count <= steps) & (jnp.abs(move).max() > 1e-7) & jnp.isfinite(best.value)
        return (count == 0) | worthwhile

    blank = Point(origin, jnp.inf, zero, jnp.zeros_like(basis), jnp.zeros(()), jnp.zeros(()))
    return lax.while_loop(running, trial, (blank, zero, zero, optimiser.init(zero), 0))[0]


def _run(target: Target, z: np.ndarray, basis: np.ndarray, unit: np.ndarray, steps: int) -> Point:
    return jax.device_get(_descend(target, z, basis, unit, np.asarray(steps)))


def evaluate(target: Target, z: np.ndarray) -> Point:
    return _run(target, z, np.eye(len(z)), np.ones(len(z)), 0)


def whitening(
    problem: Problem, target: Target, point: Point, held: int | None = None, floor: float = 1e-6
) -> np.ndarray:
    """A basis in which the density is about a unit normal, with coordinate `held` left still."""
    free = np.arange(len(point.z)) != held
    unit = problem.unit[free]
    curvature = point.information + np.diag(target.prior_weight / problem.prior_sd**2)
    sizes, directions = np.linalg.eigh(curvature[np.ix_(free, free)] * np.outer(unit, unit))
    basis = np.zeros_like(curvature)
    basis[np.ix_(free, free)] = unit[:, None] * directions / np.sqrt(np.maximum(sizes, 0) + floor)
    return basis


def climb(
    problem: Problem, target: Target, z: np.ndarray, *, rounds: int = 25, held: int | None = None
) -> Point:
    """The optimum uphill of `z`, or as near as `rounds` reach."""
    point, stalls = evaluate(target, z), 0
    for _ in range(rounds if np.isfinite(point.value) else 0):
        # Far from the optimum, damping keeps flat directions from taking the whole step.
        steepness = np.abs(
            np.where(np.arange(len(z)) == held, 0, point.gradient * problem.unit)
        ).max()
        basis = whitening(problem, target, point, held, 1e-8 + steepness * 0.1 * 100.0**stalls)
        point, before = _run(target, point.z, basis, problem.unit, _STEPS_PER_ROUND), point
        stalls = stalls + 1 if before.value - point.value < 1e-5 else 0
        if stalls and (stalls > 2 or shortfall(problem, target, point, held) < 1e-4):
            break
    return point


def shortfall(problem: Problem, target: Target, point: Point, held: int | None = None) -> float:
    """About how much log density a Newton step would still gain."""
    basis = whitening(problem, target, point, held, floor=1e-2)
    return float(np.sum((basis.T @ point.gradient) ** 2) / 2)
