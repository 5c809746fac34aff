"""A Hopf point as a differentiable function of the other parameters.

The point is carried from the parameters at which it was found to the new ones in steps short
enough to stay on it. Its derivatives come from the implicit function theorem, not from those steps.
"""

import functools
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.newton import implicit_root, linearised, newton
from jaxepi.dynamics.equilibria.system import System, prepare
from jaxepi.dynamics.hopf.points import Bifurcation, mode_of
from jaxepi.errors import ConvergenceError, InputError, suggest
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, is_traced


class TrackedHopf(NamedTuple):
    """The parameter's `value` at the Hopf point, and the `period` there; NaN unless `converged`."""

    value: Array
    period: Array
    converged: Array


def _equations(system: System, along: str, pivot: int, w: Array, params: Params, c: Array) -> Array:
    """w is x, the real and imaginary parts of the mode, log frequency, and asinh(parameter/c)."""
    (x, *mode), frequency = w[:-2].reshape(3, -1), jnp.exp(w[-2])
    params = {**params, along: c * jnp.sinh(w[-1])}
    value, jacobian = linearised(lambda x: system.field(x, params))(x)
    real, imaginary = 0.0, frequency
    if (lag := system.lag(params)) is not None:
        lagged, angle = np.arange(len(x)) == len(x) - 1, frequency * lag
        real, imaginary = (
            lagged * (jnp.cos(angle) - 1),
            jnp.where(lagged, jnp.sin(angle), frequency),
        )
    return jnp.concatenate(
        [
            value,
            jacobian @ mode[0] - real * mode[0] + imaginary * mode[1],
            jacobian @ mode[1] - real * mode[1] - imaginary * mode[0],
            jnp.stack([mode[0][pivot] - 1, mode[1][pivot]]),
        ]
    )


def blend(old: Numbers, new: Numbers, share: Numbers, xp: Any = jnp) -> Any:
    """A value on the way from old to new: geometric, unless it changes sign."""
    same_sign = old * new > 0
    ratio = xp.where(same_sign, new / old, 1.0)
    return xp.where(same_sign, old * ratio**share, old + share * (new - old))


def _magnitude(system: System, pivot: int, w: Array) -> Array:
    size = system.magnitude(w[: system.size])
    mode = size / size[pivot] + jnp.abs(w[system.size : -2]).reshape(2, -1).sum(axis=0)
    return jnp.concatenate([size, mode, mode, jnp.ones(2)])


@functools.partial(jax.jit, static_argnums=(1, 2))
def _carry(
    system: System, along: str, pivot: int, start: Array, c: Array, old: Params, new: Params
) -> tuple[Array, Array]:
    """The solution at the `new` parameters, and whether it got there."""
    equations = functools.partial(_equations, system, along, pivot)
    magnitude = functools.partial(_magnitude, system, pivot)

    def advance(state: tuple) -> tuple:
        w, slope, share, step, side, turns = state
        target = jnp.minimum(share + step, 1.0)
        params = {name: blend(old[name], new[name], target) for name in new}
        guess = w + (target - share) * slope
        root = newton(linearised(lambda w: equations(w, params, c)), guess, magnitude, iterations=7)
        # The two ends of a window of instability differ in the sign of this determinant.
        new_side = jnp.linalg.slogdet(root.jacobian)[0]
        near = jnp.all(jnp.abs(root.x - guess) <= 0.3 * (magnitude(w) + magnitude(root.x)))
        accepted = root.converged & near & (new_side * side >= 0)
        slope = jnp.where(accepted & (target > share), (root.x - w) / (target - share), slope)
        step = jnp.where(turns == 0, 1.0, jnp.where(accepted, 2.0, 0.3) * (target - share))
        w, share, side = jax.tree.map(
            lambda a, b: jnp.where(accepted, a, b), (root.x, target, new_side), (w, share, side)
        )
        return w, slope, share, step * (side != 0), side, turns + 1

    def running(state: tuple) -> Array:
        _, _, share, step, _, turns = state
        return (share < 1) & ((step > 1e-9) | (turns == 0)) & (turns < 500)

    w, _, share, *_ = lax.while_loop(running, advance, (start, 0 * start, 0.0, 0.0, 0.0, 0))
    value, known = c * jnp.sinh(w[-1]), system.model.parameter(along) or Parameter()
    feasible = system.feasible(w[: system.size], {**new, along: value})
    return w, (share == 1) & (value >= known.low) & (value <= known.high) & feasible


@functools.partial(jax.jit, static_argnums=(1, 2))
def differentiable(
    system: System, along: str, pivot: int, w: Array, converged: Array, c: Array, params: Params
) -> TrackedHopf:
    equations = functools.partial(_equations, system, along, pivot, params=params, c=c)
    w = implicit_root(equations, w, _magnitude(system, pivot, w))
    # A product, so that the gradient of a lost point is NaN too.
    found = jnp.where(converged, 1.0, jnp.nan)
    return TrackedHopf(found * c * jnp.sinh(w[-1]), found * 2 * jnp.pi * jnp.exp(-w[-2]), converged)


def unknowns(point: Bifurcation, along: str) -> tuple[np.ndarray, float]:
    """The w and c of `_equations` at a Hopf point."""
    box, u, z, pivot = point._solution
    with jax.core.eval_context():
        mode, value = mode_of(point), box.params(u)[along]
    mode, c = mode / mode[pivot], 0.05 * abs(value) or 1e-3
    return np.r_[z[:-1], mode.real, mode.imag, np.log(z[-1]) / 2, np.arcsinh(value / c)], c


def track_hopf(
    model: Model, params: Params, point: Bifurcation, along: str | None = None
) -> TrackedHopf:
    """Where a Hopf `point` lies at other `params`. It works under jit, vmap and grad.

    `point` comes from `hopf_points`, and is solved for in the same parameter unless `along` names
    another. If it ceases to exist on the way, as when a window of instability closes, that is a
    `ConvergenceError`; under jit or vmap `converged` is false and the rest NaN.
    """
    if getattr(point, "_solution", None) is None:
        raise InputError("track_hopf needs a Hopf point. Pass one item of hopf_points(...).")
    box, u, _, pivot = point._solution
    if along is None and len(box.names) > 1:
        raise InputError(f"Say which parameter to solve for, as in along='{box.names[-1]}'.")
    along, old = along or box.names[0], box.params(u)
    if along not in old:
        raise InputError(f"The Hopf point has no parameter '{along}'. {suggest(along, old)}")
    system, new = prepare(model, {**params, along: old[along]}, [along])
    system.require_autonomous("Tracking a Hopf point")
    system = replace(system, absent=box.system.absent)
    if (replace(system.model, revision=box.system.model.revision), system.kept) != (
        box.system.model,
        box.system.kept,
    ):
        raise InputError("This Hopf point belongs to another model. Find one with hopf_points.")
    if shaped := [name for name, v in new.items() if np.shape(v) != np.shape(old.get(name, v))]:
        raise InputError(f"{shaped[0]} holds many values. Use jax.vmap to track the point to each.")
    start, c = unknowns(point, along)
    old = {name: old.get(name, value) for name, value in new.items()}
    carried = _carry(system, along, pivot, start, c, *lax.stop_gradient((old, new)))
    tracked = differentiable(system, along, pivot, *carried, c, new)
    if not is_traced(tracked.converged) and not tracked.converged:
        raise ConvergenceError(
            "The Hopf point does not reach these parameters: on the way it meets another, or "
            "leaves the range of the model. Search again with hopf_points, or see hopf_curve."
        )
    return tracked
