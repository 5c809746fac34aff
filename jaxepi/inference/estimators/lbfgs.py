"""Climbing to one optimum: L-BFGS, which starts each step from the Fisher information.

With no memory a step is one of Fisher scoring, and the memory makes up what the information lacks
of the Hessian: Nocedal & Wright, Numerical Optimization (2006), algorithm 7.4. One program both
evaluates and descends, since each copy of the solve takes seconds to compile.
"""

from contextlib import suppress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point, Portable, Target
from jaxepi.support.program import InterpretedProgram, Program, on_host

_STEPS_PER_ROUND = 12
# Where the information is renewed at each step, older moves only mislead.
_MEMORY, _MEMORY_IF_INFORMED = 6, 3
_LONGEST_MOVE = 2.0
# A round ends at a step that promises less. A costly density has ripples of the second size.
_NEGLIGIBLE, _RIPPLE = 1e-7, 1e-4
# With more coordinates than this, each decomposition of a dense matrix takes a noticeable time.
MANY = 500


class _Round(NamedTuple):
    """What holds for some steps. `unit` is 0 for a coordinate that is held."""

    unit: Numbers
    precision: Numbers  # Of the prior.
    damping: Numbers
    steps: Numbers
    negligible: Numbers


class _Descent(NamedTuple):
    best: Point
    move: Portable  # From there to the next trial.
    inverse: Portable  # Of the curvature, before the memory corrects it.
    memory: Portable  # Moves, each with its change in the gradient, oldest first.
    trials: Portable


def _damped(point: Point, how: _Round) -> Portable:
    """The curvature in units. Damping keeps flat directions from taking the whole step."""
    floor = 1e-8 + how.damping * abs(point.gradient * how.unit).max()
    curvature = (point.information + how.precision) * how.unit * how.unit[:, None]
    return curvature + floor * np.eye(len(how.unit))


def _inverted(matrix: Array) -> Array:
    """Of a small positive definite matrix, by Gauss–Jordan, which needs no library call."""
    size = len(matrix)

    def eliminate(k: Array, rows: Array) -> Array:
        row = rows[k] / rows[k, k]
        return jnp.where((np.arange(size) == k)[:, None], row, rows - rows[:, k, None] * row)

    return lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, np.eye(size)]))[:, size:]


def _direction(gradient: Array, inverse: Array, memory: Array) -> Array:
    """The two loops. A pair of zeros in the memory does nothing."""
    products = (memory[:, 0] * memory[:, 1]).sum(axis=1, keepdims=True)
    scaled = memory / jnp.sqrt(jnp.where(products > 0, products, 1.0))[:, None]

    def back(rest: Array, pair: Array) -> tuple[Array, Array]:
        return rest - (weight := (pair[0] * rest).sum()) * pair[1], weight

    def forth(found: Array, given: tuple[Array, Array]) -> tuple[Array, None]:
        pair, weight = given
        return found + (weight - (pair[1] * found).sum()) * pair[0], None

    rest, weights = lax.scan(back, gradient, scaled, reverse=True)
    return -lax.scan(forth, (inverse * rest).sum(axis=1), (scaled, weights))[0]


def _promise(state: _Descent) -> Portable:
    return -(state.move * state.best.gradient).sum()


def _tried(state: _Descent, point: Point, how: _Round, informed: bool) -> _Descent:
    best, move, inverse, memory, count = state
    promised, change = _promise(state), point.gradient - best.gradient
    curved = (move * change).sum() > 1e-10 * promised
    longer = jnp.concatenate([memory[1:], jnp.stack([move, change])[None]])
    new_memory, new_inverse = jnp.where(curved, longer, memory), inverse
    if informed:
        renewed = _inverted(_damped(point, how)) * how.unit * how.unit[:, None]
        new_inverse = jnp.where(count > 0, renewed, inverse)
    onward = _direction(point.gradient, new_inverse, new_memory)
    reach = (jnp.abs(onward) / jnp.where(how.unit > 0, how.unit, 1.0)).max()
    onward *= _LONGEST_MOVE / jnp.maximum(reach, _LONGEST_MOVE)
    better = (count == 0) | (point.value <= best.value - 1e-4 * promised)
    kept = jax.tree.map(
        lambda new, old: jnp.where(better, new, old),
        (point, onward, new_inverse, new_memory),
        (best, move / 4, inverse, memory),
    )
    return _Descent._make((*kept, count + 1))


def _is_running(state: _Descent, how: _Round) -> Portable:
    hopeful = (_promise(state) > how.negligible) & (abs(state.best.value) < np.inf)
    return (state.trials == 0) | ((state.trials <= how.steps) & hopeful)


@Program
def _descend(target: Target, state: _Descent, how: _Round, inform: Numbers) -> Point:
    def trial(state: _Descent) -> _Descent:
        point = target.point(state.best.z + state.move)
        return _tried(state, point, how, target.likelihood.informs(len(point.z)))

    best = lax.while_loop(lambda state: _is_running(state, how), trial, state).best
    return target.informed(best, inform)


_after_trial = InterpretedProgram(_tried)


def _run(
    density: LogDensity, start: Point, inverse: np.ndarray, how: _Round, inform: bool = True
) -> Point:
    """The best point after a round. Its first trial is of `start.z` itself."""
    size = len(start.z)
    length = _MEMORY_IF_INFORMED if density.target.likelihood.informs(size) else _MEMORY
    state = _Descent(start, np.zeros(size), inverse, np.zeros((length, 2, size)), np.asarray(0))
    if not density.costly:
        return on_host(_descend(density.target, state, how, np.asarray(inform)))
    # Its points come from the program that serves its draws, so no other need be compiled.
    while _is_running(state, how):
        is_known = not state.trials and np.isfinite(start.value)
        point = start if is_known else on_host(density.differenced(state.best.z + state.move))
        state = on_host(_after_trial(state, point, how, True))
    return state.best


def evaluate(density: LogDensity, z: np.ndarray, *, inform: bool = False) -> Point:
    """The point at `z`. Its information can be relied on only with `inform`."""
    z, nothing, square = np.asarray(z, float), np.zeros(()), np.zeros((len(z), len(z)))
    unknown = Point(z, np.asarray(np.inf), 0 * z, square, nothing, nothing)
    how = _Round(density.unit, square, nothing, nothing, nothing)
    return _run(density, unknown, square, how, inform)


def _inverse_root(matrix: np.ndarray, floor: float) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):  # Cholesky's factor is quicker than the eigenvectors.
        lower = np.linalg.cholesky(matrix + floor * np.eye(len(matrix)))
        if len(matrix) <= MANY:
            return np.linalg.inv(lower).T
        from scipy.linalg import lapack

        return lapack.dtrtri(lower.T)[0]
    sizes, directions = np.linalg.eigh(matrix)
    return directions / np.sqrt(np.maximum(sizes, 0) + floor)


def _free_unit(density: LogDensity, held: int | None) -> np.ndarray:
    unit = density.unit
    return unit if held is None else np.where(np.arange(len(unit)) == held, 0, unit)


def whitening(
    density: LogDensity, point: Point, held: int | None = None, floor: float = 1e-6
) -> np.ndarray:
    """A basis in which the density is about a unit normal, with coordinate `held` left still."""
    unit = _free_unit(density, held)[:, None]
    curvature = point.information + density.prior_precision
    return unit * _inverse_root(curvature * unit * unit.T, floor)


def climb(
    density: LogDensity,
    z: np.ndarray,
    *,
    rounds: int = 25,
    held: int | None = None,
    enough: float = 0.0,
) -> Point:
    """The optimum uphill of `z`, or as near as `rounds` reach, or within `enough` of its height."""
    unit, costly = _free_unit(density, held), density.costly
    negligible = max(_RIPPLE if costly else _NEGLIGIBLE, enough / 10)
    point, stalls = evaluate(density, z, inform=True), 0
    for _ in range(rounds if np.isfinite(point.value) else 0):
        numbers = np.array([0.1 * 100.0**stalls, _STEPS_PER_ROUND, negligible])
        how = _Round(unit, density.prior_precision, *map(np.asarray, numbers))
        basis = unit[:, None] * _inverse_root(_damped(point, how), 1e-8)
        point, before = _run(density, point, basis @ basis.T, how), point
        gained, left = before.value - point.value, shortfall(density, point, held)
        stalls = stalls + 1 if gained < (3e-2 if costly else 1e-5) else 0
        if left < enough or (
            (stalls > 1 or left < 2e-3) if costly else stalls and (stalls > 2 or left < 1e-4)
        ):
            break
    return point


def shortfall(density: LogDensity, point: Point, held: int | None = None) -> float:
    """About how much log density a Newton step would still gain."""
    basis = whitening(density, point, held, floor=1e-2)
    return float(np.sum((basis.T @ point.gradient) ** 2) / 2)
