"""Climbing to one optimum: optax's L-BFGS, in coordinates whitened by the Fisher information.

One compiled function both evaluates and descends, since each copy of the solve costs seconds to
compile. Whitening makes its first step one of Fisher scoring, and is renewed every few steps.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, PyTree
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point, Target
from jaxepi.support.program import Program, on_host

_STEPS_PER_ROUND = 12
_LONGEST_MOVE = 2.0
# With more coordinates than this, each decomposition of a dense matrix takes a noticeable time.
MANY = 500


class _Descent(NamedTuple):
    best: Point
    x: Array  # Where that is, in the basis.
    move: Array  # From there to the next trial.
    memory: PyTree
    trials: Array


def _optimiser() -> Any:
    with jax.ensure_compile_time_eval():  # Only a trace needs it.
        import optax
    return optax.scale_by_lbfgs(memory_size=6, scale_init_precond=False)


def _begun(origin: Numbers) -> _Descent:
    zero, nothing = jnp.zeros_like(origin), jnp.zeros(())
    blank = Point(origin, nothing + jnp.inf, zero, jnp.outer(zero, zero), nothing, nothing)
    return _Descent(blank, zero, zero, _optimiser().init(zero), jnp.zeros((), int))


def _tried(state: _Descent, point: Point, basis: Numbers, unit: Numbers) -> _Descent:
    best, x, move, memory, count = state
    promised = best.gradient @ (basis @ move)
    better = (count == 0) | (point.value <= best.value + 1e-4 * promised)
    gradient = basis.T @ point.gradient
    direction, new_memory = _optimiser().update(gradient, memory, x + move)
    direction = jnp.where(direction @ gradient > 0, direction, gradient)
    reach = jnp.abs(basis @ direction / unit).max()
    onward = -direction * jnp.minimum(1.0, _LONGEST_MOVE / reach)
    kept = jax.tree.map(
        lambda new, old: jnp.where(better, new, old),
        (point, x + move, onward, new_memory),
        (best, x, move / 4, memory),
    )
    return _Descent._make((*kept, count + 1))


def _is_running(state: _Descent, steps: Numbers, least: float) -> Array:
    moving = (abs(state.move).max() > least) & (abs(state.best.value) < np.inf)
    return (state.trials == 0) | ((state.trials <= steps) & moving)


@Program
def _descend(
    target: Target, origin: Numbers, basis: Numbers, unit: Numbers, steps: Numbers, inform: Numbers
) -> Point:
    """The best point after `steps` trials in the span of `basis`; with none, the origin."""

    def trial(state: _Descent) -> _Descent:
        return _tried(
            state, target.point(basis @ (state.x + state.move) + jnp.asarray(origin)), basis, unit
        )

    best = lax.while_loop(lambda state: _is_running(state, steps, 1e-7), trial, _begun(origin)).best
    return target.informed(best, inform)


_at_start, _after_trial = Program(_begun), Program(_tried)


def _run(
    density: LogDensity, z: np.ndarray, basis: np.ndarray, steps: int, inform: bool = True
) -> Point:
    counts = np.asarray(steps), np.asarray(inform)
    if not density.costly:
        return on_host(_descend(density.target, z, basis, density.unit, *counts))
    # Its points come from the program that serves its draws, so no other need be compiled.
    state = _at_start(z)
    while _is_running(state := on_host(state), counts[0], 1e-2):
        point = density.differenced(z + basis @ (state.x + state.move))
        state = _after_trial(state, point, basis, density.unit)
    return state.best


def evaluate(density: LogDensity, z: np.ndarray, *, inform: bool = False) -> Point:
    """The point at `z`. Its information can be relied on only with `inform`."""
    return _run(density, z, np.eye(len(z)), 0, inform)


def _inverse_root(matrix: np.ndarray, floor: float) -> np.ndarray:
    if len(matrix) > MANY:  # Cholesky's factor takes a tenth of the time of the eigenvectors.
        from scipy.linalg import cholesky, lapack

        with suppress(np.linalg.LinAlgError):
            return lapack.dtrtri(cholesky(matrix + floor * np.eye(len(matrix))))[0]
    sizes, directions = np.linalg.eigh(matrix)
    return directions / np.sqrt(np.maximum(sizes, 0) + floor)


def whitening(
    density: LogDensity, point: Point, held: int | None = None, floor: float = 1e-6
) -> np.ndarray:
    """A basis in which the density is about a unit normal, with coordinate `held` left still."""
    free = np.arange(len(point.z)) != held
    unit = density.unit[free]
    curvature = point.information + density.prior_precision
    root = _inverse_root(curvature[np.ix_(free, free)] * np.outer(unit, unit), floor)
    basis = np.zeros_like(curvature)
    basis[np.ix_(free, free)] = unit[:, None] * root
    return basis


def climb(
    density: LogDensity,
    z: np.ndarray,
    *,
    rounds: int = 25,
    held: int | None = None,
    enough: float = 0.0,
) -> Point:
    """The optimum uphill of `z`, or as near as `rounds` reach, or within `enough` of its height."""
    point, stalls = evaluate(density, z, inform=True), 0
    for _ in range(rounds if np.isfinite(point.value) else 0):
        # Far from the optimum, damping keeps flat directions from taking the whole step.
        steepness = np.abs(
            np.where(np.arange(len(z)) == held, 0, point.gradient * density.unit)
        ).max()
        basis = whitening(density, point, held, 1e-8 + steepness * 0.1 * 100.0**stalls)
        point, before = _run(density, point.z, basis, _STEPS_PER_ROUND), point
        gained, left = before.value - point.value, shortfall(density, point, held)
        stalls = stalls + 1 if gained < (3e-2 if density.costly else 1e-5) else 0
        if left < enough or (
            (stalls > 1 or left < 2e-3)
            if density.costly
            else stalls and (stalls > 2 or left < 1e-4)
        ):
            break
    return point


def shortfall(density: LogDensity, point: Point, held: int | None = None) -> float:
    """About how much log density a Newton step would still gain."""
    basis = whitening(density, point, held, floor=1e-2)
    return float(np.sum((basis.T @ point.gradient) ** 2) / 2)
