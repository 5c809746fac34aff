"""A Hopf point or a fold as a differentiable function of the other parameters.

The point is carried from the parameters at which it was found to the new ones in steps short
enough to stay on it. Its derivatives come from the implicit function theorem, not from those steps.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, PyTree, Scalar
from jaxepi.dynamics.continuation.critical_pair import applied
from jaxepi.dynamics.equilibria.newton import implicit_root, linearised, newton
from jaxepi.dynamics.equilibria.search_ranges import Box
from jaxepi.dynamics.equilibria.system import System, prepare
from jaxepi.dynamics.hopf.points import Bifurcation, mode_of
from jaxepi.errors import ConvergenceError, InputError, suggest
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, is_traced

SPLITS = "several pairs of roots cross at this Hopf point, and a change may split it."


class TrackedHopf(NamedTuple):
    """The parameter's `value` at the point, and the `period` there; NaN unless `converged`."""

    value: Array
    period: Array
    converged: Array


class Solved(NamedTuple):
    """One step's solution. Its `side` must keep its sign from step to step."""

    w: PyTree
    accepted: Array
    side: Scalar


def _equations(system: System, along: str, pivot: int, w: Array, params: Params, c: Array) -> Array:
    """w is x, a mode, and asinh(parameter/c).

    A fold's mode is real. A Hopf point's is a real and an imaginary part, and the log frequency.
    """
    size, params = system.size, {**params, along: c * jnp.sinh(w[-1])}
    value, jacobian = jax.linearize(lambda x: system.field(x, params), w[:size])
    real = w[size : 2 * size]
    if _is_fold(system, w):
        return jnp.hstack([value, jacobian(real), real[pivot] - 1])
    imaginary, frequency = w[2 * size : -2], jnp.exp(w[-2])
    pair = applied(jacobian, real, imaginary / frequency, frequency**2, system.lag(params), jnp)
    return jnp.hstack([value, *pair, real[pivot] - 1, imaginary[pivot]])


def _is_fold(system: System, w: Array) -> bool:
    return len(w) == 2 * system.size + 1


def blend(old: Numbers, new: Numbers, share: Numbers, xp: Any = jnp) -> Any:
    """A value on the way from old to new: geometric, unless it changes sign."""
    same_sign = old * new > 0
    ratio = xp.where(same_sign, new / old, 1.0)
    return xp.where(same_sign, old * ratio**share, old + share * (new - old))


def _magnitude(system: System, pivot: int, w: Array) -> Array:
    size, parts = system.magnitude(w[: system.size]), 1 if _is_fold(system, w) else 2
    mode = size / size[pivot] + jnp.abs(w[system.size : -parts]).reshape(parts, -1).sum(axis=0)
    return jnp.concatenate([size, *[mode] * parts, jnp.ones(parts)])


def carried(
    correct: Callable[[PyTree, Params], Solved],
    start: PyTree,
    old: Params,
    new: Params,
    least: float = 1e-9,
) -> tuple[PyTree, Array]:
    """A solution at the `old` parameters, carried to the `new`; and whether it got there.

    It is given up when a step has to be under the `least` share of the way.
    """

    def advance(state: tuple) -> tuple:
        w, slope, share, step, side, turns = state
        target = jnp.minimum(share + step, 1.0)
        params = {name: blend(old[name], new[name], target) for name in new}
        taken = target - share
        found = correct(jax.tree.map(lambda a, b: a + taken * b, w, slope), params)
        accepted = found.accepted & (found.side * side >= 0)
        secant = jax.tree.map(lambda a, b: jnp.where(taken > 0, (a - b) / taken, 0.0), found.w, w)
        step = jnp.where(turns == 0, 1.0, jnp.where(accepted, 2.0, 0.3) * taken)
        w, slope, share, side = jax.tree.map(
            lambda a, b: jnp.where(accepted, a, b),
            (found.w, secant, target, found.side),
            (w, slope, share, side),
        )
        return w, slope, share, step * (side != 0), side, turns + 1

    def running(state: tuple) -> Array:
        _, _, share, step, _, turns = state
        return (share < 1) & ((step > least) | (turns == 0)) & (turns < 500)

    first = start, jax.tree.map(jnp.zeros_like, start), 0.0, 0.0, 0.0, 0
    w, _, share, *_ = lax.while_loop(running, advance, first)
    return w, jnp.equal(share, 1)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _carry(
    system: System, along: str, pivot: int, start: Array, c: Array, old: Params, new: Params
) -> tuple[Array, Array]:
    equations = functools.partial(_equations, system, along, pivot)
    magnitude = functools.partial(_magnitude, system, pivot)

    def correct(guess: Array, params: Params) -> Solved:
        root = newton(linearised(lambda w: equations(w, params, c)), guess, magnitude, iterations=7)
        near = jnp.all(jnp.abs(root.x - guess) <= 0.3 * (magnitude(guess) + magnitude(root.x)))
        # The two ends of a window of instability differ in the sign of this determinant.
        return Solved(root.x, root.converged & near, jnp.linalg.slogdet(root.jacobian)[0])

    w, arrived = carried(correct, start, old, new)
    value, known = c * jnp.sinh(w[-1]), system.model.parameter(along) or Parameter()
    feasible = system.feasible(w[: system.size], {**new, along: value})
    return w, arrived & (value >= known.low) & (value <= known.high) & feasible


@functools.partial(jax.jit, static_argnums=(1, 2))
def differentiable(
    system: System, along: str, pivot: int, w: Array, converged: Array, c: Array, params: Params
) -> TrackedHopf:
    equations = functools.partial(_equations, system, along, pivot, params=params, c=c)
    w = implicit_root(equations, w, _magnitude(system, pivot, w))
    # A product, so that the gradient of a lost point is NaN too.
    found = jnp.where(converged, 1.0, jnp.nan)
    period = jnp.nan if _is_fold(system, w) else 2 * jnp.pi * jnp.exp(-w[-2])
    return TrackedHopf(found * c * jnp.sinh(w[-1]), found * period, converged)


def unknowns(point: Bifurcation, along: str) -> tuple[np.ndarray, float]:
    """The w and c of `_equations` at a Hopf point or a fold."""
    box, u, z, pivot = point._solution
    with jax.core.eval_context():
        mode, value = mode_of(point), box.params(u)[along]
    mode, c = mode / mode[pivot], 0.05 * abs(value) or 1e-3
    waves = [] if point.kind == "fold" else [*mode.imag, np.log(z[-1]) / 2]
    return np.r_[z[:-1], mode.real, waves, np.arcsinh(value / c)], c


def solved_for(box: Box, along: str | None) -> str:
    if along is None and len(box.names) > 1:
        raise InputError(f"Say which parameter to solve for, as in along='{box.names[-1]}'.")
    if along and along not in box.fixed:
        raise InputError(f"The point has no parameter '{along}'. {suggest(along, box.fixed)}")
    return along or box.names[0]


def posed(
    model: Model, params: Params, box: Box, old: Params, along: str | None
) -> tuple[System, Params, Params]:
    """The system on the face of a `box`, and the same parameters with their old and new values."""
    solved = {along: old[along]} if along else {}
    system, new = prepare(model, {**params, **solved}, solved)
    system = replace(system, absent=box.system.absent)
    if (replace(system.model, revision=box.system.model.revision), system.kept) != (
        box.system.model,
        box.system.kept,
    ):
        raise InputError("What is tracked belongs to another model. Search again with this one.")
    if shaped := [name for name, v in new.items() if np.shape(v) != np.shape(old.get(name, v))]:
        raise InputError(f"{shaped[0]} holds many values. Use jax.vmap to track the point to each.")
    return system, {name: old.get(name, value) for name, value in new.items()}, new


def checked[T](tracked: T, message: str) -> T:
    """Outside jit and vmap, what has not converged is an error."""
    converged = tracked.converged  # type: ignore[attr-defined]
    if not is_traced(converged) and not converged:
        raise ConvergenceError(message)
    return tracked


def track_equilibrium(
    model: Model, params: Params, point: Bifurcation, along: str | None
) -> TrackedHopf:
    if point.multiplicity > 1:
        raise InputError(f"It cannot be tracked: {SPLITS} Search again with hopf_points.")
    box, u, _, pivot = point._solution
    along, what = solved_for(box, along), "fold" if point.kind == "fold" else "Hopf point"
    system, old, new = posed(model, params, box, box.params(u), along)
    system.require_autonomous(f"Tracking a {what}")
    start, c = unknowns(point, along)
    found = _carry(system, along, pivot, start, c, *lax.stop_gradient((old, new)))
    return checked(
        differentiable(system, along, pivot, *found, c, new),
        f"The {what} does not reach these parameters: on the way it meets another, or leaves the "
        "range of the model. Search again with hopf_points or branches, or see hopf_curve.",
    )


def track_hopf(
    model: Model, params: Params, point: Bifurcation, along: str | None = None
) -> TrackedHopf:
    """Where a Hopf `point` lies at other `params`. It works under jit, vmap and grad.

    `point` comes from `hopf_points`, and is solved for in the same parameter unless `along` names
    another. If it ceases to exist on the way, as when a window of instability closes, that is a
    `ConvergenceError`; under jit or vmap `converged` is false and the rest NaN.
    """
    if getattr(point, "_solution", None) is None or point.kind == "fold":
        raise InputError("track_hopf needs a Hopf point. Pass one item of hopf_points(...).")
    return track_equilibrium(model, params, point, along)
