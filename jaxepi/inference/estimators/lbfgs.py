"""Climbing to one optimum: L-BFGS, which starts each step from the Fisher information.

The steps are taken in NumPy, so that only the density itself is compiled. With no memory a step is
one of Fisher scoring, and the memory makes up what the information lacks of the Hessian. Nocedal &
Wright, Numerical Optimization (2006), algorithm 7.4.
"""

import collections
from collections.abc import Callable, Sequence
from contextlib import suppress

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point, Target
from jaxepi.support.program import Program, on_host

_STEPS_PER_ROUND = 12
# Where the information is renewed at each step, older moves only mislead.
_MEMORY, _MEMORY_IF_INFORMED = 6, 3
_LONGEST_MOVE = 2.0
# A round ends at a step that promises less. A costly density has ripples of the second size.
_NEGLIGIBLE, _RIPPLE = 1e-7, 1e-4
# With more coordinates than this, each decomposition of a dense matrix takes a noticeable time.
MANY = 500


@Program
def _point(target: Target, z: Numbers, inform: Numbers) -> Array:
    """One program, whether or not it is to `inform`; and one array, which is quicker to fetch."""
    _, value, gradient, information, *rest = target.informed(target.point(jnp.asarray(z)), inform)
    return jnp.concatenate([jnp.stack([value, *rest]), gradient, information.ravel()])


def _evaluator(density: LogDensity) -> Callable[[np.ndarray, bool], Point]:
    if density.costly:  # The program that serves its draws serves here too.
        return lambda z, _: on_host(density.differenced(z))
    packed = _point.given(density.target)

    def at(z: np.ndarray, inform: bool) -> Point:
        found, size = np.asarray(packed(z, np.asarray(inform))), len(z)
        information = found[3 + size :].reshape(size, size)
        return Point(z, found[0], found[3 : 3 + size], information, found[1], found[2])

    return at


def evaluate(density: LogDensity, z: np.ndarray, *, inform: bool = False) -> Point:
    """The point at `z`. Its information can be relied on only with `inform`."""
    return _evaluator(density)(np.array(z, float), inform)


def _inverse_root(matrix: np.ndarray, floor: float) -> np.ndarray:
    with suppress(np.linalg.LinAlgError):  # Cholesky's factor is quicker than the eigenvectors.
        return np.linalg.inv(np.linalg.cholesky(matrix + floor * np.eye(len(matrix)))).T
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


def _direction(gradient: np.ndarray, basis: np.ndarray, memory: Sequence[tuple]) -> np.ndarray:
    """The two loops. `memory` holds each move, the change in the gradient, and their product."""
    rest, weights = gradient, []
    for move, change, product in reversed(memory):
        weights.append(move @ rest / product)
        rest = rest - weights[-1] * change
    found = basis @ (rest @ basis)
    for move, change, product in memory:
        found += (weights.pop() - change @ found / product) * move
    return -found


def climb(
    density: LogDensity,
    z: np.ndarray,
    *,
    rounds: int = 25,
    held: int | None = None,
    enough: float = 0.0,
) -> Point:
    """The optimum uphill of `z`, or as near as `rounds` reach, or within `enough` of its height."""
    at, unit, costly = _evaluator(density), density.unit, density.costly
    free, stalls = _free_unit(density, held), 0
    scale, precision = np.outer(free, free), density.prior_precision
    always_informed = density.target.likelihood.informs(len(z))
    point = at(np.array(z, float), True)

    def damped(point: Point) -> np.ndarray:
        # Far from the optimum, damping keeps flat directions from taking the whole step.
        steepness = np.abs(point.gradient * free).max()
        floor = 1e-8 + steepness * 0.1 * 100.0**stalls
        return free[:, None] * _inverse_root((point.information + precision) * scale, floor)

    for _ in range(rounds if np.isfinite(point.value) else 0):
        before, basis, move = point, damped(point), None
        memory = collections.deque[tuple]([], _MEMORY_IF_INFORMED if always_informed else _MEMORY)
        for _ in range(_STEPS_PER_ROUND):
            if move is None:
                move = _direction(point.gradient, basis, memory)
                move *= _LONGEST_MOVE / max(np.abs(move / unit).max(), _LONGEST_MOVE)
            promised = -move @ point.gradient
            if not promised > max(_RIPPLE if costly else _NEGLIGIBLE, enough / 10):
                break
            trial = at(point.z + move, False)
            if not trial.value <= point.value - 1e-4 * promised:
                move = move / 4
                continue
            change = trial.gradient - point.gradient
            if (product := move @ change) > 1e-10 * promised:
                memory.append((move, change, product))
            point, move = trial, None
            if always_informed:
                basis = damped(point)
        if point is not before and not always_informed:
            point = at(point.z, True)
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
