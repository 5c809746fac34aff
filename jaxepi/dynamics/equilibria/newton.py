"""Newton's method with tests that mean the same in any units, for use inside compiled code."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Scalar
from jaxepi.dynamics.equilibria.matrices.sparse import eliminate
from jaxepi.solve.scalars import with_scalar_form

type Linearise = Callable[[Array], tuple[Array, Array]]

# Up to this size elimination is written out, which vectorises over a batch as LAPACK cannot.
_WRITTEN_OUT = 4


def linearised(function: Callable[[Array], Array]) -> Linearise:
    """The function that gives both the value and the Jacobian."""
    return lambda x: jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)[::-1]


def _eliminate(matrix: Array, columns: Array) -> Array:
    size = len(matrix)
    rows = [[*matrix[i], *columns[i]] for i in range(size)]
    for k in range(size):
        for i in range(k + 1, size):
            swap = jnp.abs(rows[i][k]) > jnp.abs(rows[k][k])
            for j in range(k, len(rows[k])):
                upper, lower = rows[k][j], rows[i][j]
                rows[k][j], rows[i][j] = (
                    lax.select(swap, lower, upper),
                    lax.select(swap, upper, lower),
                )
        for i in range(k + 1, size):
            factor = rows[i][k] / rows[k][k]
            for j in range(k + 1, len(rows[k])):
                rows[i][j] -= factor * rows[k][j]
    for k in reversed(range(size)):
        for j in range(size, len(rows[k])):
            known = sum(rows[k][i] * rows[i][j] for i in range(k + 1, size))
            rows[k][j] = (rows[k][j] - known) / rows[k][k]
    return jnp.array([row[size:] for row in rows])


def solve(matrix: Array, columns: Array, magnitude: Array) -> Array:
    """matrix⁻¹·columns, pivoting as if each unknown were in units of its `magnitude`."""
    if not len(matrix):
        return columns
    weight = (jnp.abs(matrix) * jnp.maximum(magnitude, 1e-100)).max(axis=1, keepdims=True)
    weight = lax.stop_gradient(1 / weight)
    method = _eliminate if len(matrix) <= _WRITTEN_OUT else jnp.linalg.solve
    return method(matrix * weight, columns * weight)


def solve_each(matrices: np.ndarray, columns: np.ndarray, magnitudes: np.ndarray) -> np.ndarray:
    """`solve` for many matrices, in NumPy. A singular one gives NaN."""
    weights = 1 / (abs(matrices) @ np.maximum(magnitudes, 1e-100)[..., None])
    matrices, columns = matrices * weights, columns * weights
    try:
        return np.linalg.solve(matrices, columns)
    except np.linalg.LinAlgError:
        singular = ~(abs(np.linalg.slogdet(matrices)[0]) > 0)[:, None, None]
        usable = np.where(singular, np.eye(matrices.shape[-1]), matrices)
        return np.where(singular, np.nan, np.linalg.solve(usable, columns))


def hold_idle(matrix: Array) -> Array:
    """Hold still each unknown whose equation says nothing, as that of S does when mu = 0."""
    return matrix - jnp.diag((matrix == 0).all(axis=1).astype(float))


def _sparse_form(matrix: np.ndarray, columns: np.ndarray, _: np.ndarray) -> list[Scalar] | None:
    rows = eliminate(matrix, columns)
    return None if rows is None else [entry for row in rows for entry in row]


@with_scalar_form(_sparse_form)
def _solve_holding_idle(matrix: Array, columns: Array, magnitude: Array) -> Array:
    return solve(hold_idle(matrix), columns, magnitude)


def solve_pinned(matrix: Array, columns: Array, magnitude: Array, pivots: Sequence[int]) -> Array:
    """`solve` with the unknowns `pivots` held at zero, and their equations left out."""
    edges = [at + side for at in pivots for side in (0, 1)]

    def without(array: Array, axis: int = 0) -> Array:
        return jnp.concatenate([a for a in jnp.split(array, edges, axis)[::2] if a.size], axis)

    if len(pivots) == len(matrix):
        return jnp.zeros_like(columns)
    free = _solve_holding_idle(without(without(matrix), 1), without(columns), without(magnitude))
    parts, zeros = (
        jnp.split(free, np.subtract(pivots, range(len(pivots)))),
        np.zeros(columns[:1].shape),
    )
    return jnp.concatenate([a for part in parts for a in (zeros, part) if a.size][1:])


class Root(NamedTuple):
    """`value` and `jacobian` are from just before the last, negligible `step`."""

    x: Array
    converged: Array
    iterations: Array
    value: Array
    jacobian: Array
    step: Array
    tangent: Array


def _square_update(value: Array, jacobian: Array, magnitude: Array) -> tuple[Array, Array]:
    step = solve(jacobian, -value[:, None], magnitude)[:, 0]
    return step, jnp.zeros_like(step)


def newton(
    linearise: Linearise,
    start: Array,
    magnitude: Callable[[Array], Array],
    *,
    update: Callable[[Array, Array, Array], tuple[Array, Array]] = _square_update,
    move: Callable[[Array, Array], Array] = jnp.add,
    iterations: int = 40,
    tolerance: Scalar = 1e-9,
) -> Root:
    """Iterate until a step is under `tolerance` of the `magnitude` of each unknown.

    `update(value, jacobian, magnitude)` gives the step and any tangent, and `move(x, step)` may
    shorten it. The error left is about the square of the last step.
    """
    # An unknown whose root is zero is measured against where it began.
    floor = 1e-5 * magnitude(start)

    def iterate(root: Root) -> Root:
        value, jacobian = linearise(root.x)
        step, tangent = update(value, jacobian, magnitude(root.x))
        x = move(root.x, step)
        small = jnp.all(jnp.abs(step) <= tolerance * (magnitude(x) + floor))
        return Root(
            x, small & jnp.isfinite(x).all(), root.iterations + 1, value, jacobian, step, tangent
        )

    def running(root: Root) -> Array:
        return ~root.converged & (root.iterations < iterations) & jnp.isfinite(root.x).all()

    zeros = jnp.zeros_like(start)
    blank = (zeros, jnp.zeros((len(start), len(start))), zeros, zeros)
    return lax.while_loop(running, iterate, Root(start, jnp.array(False), jnp.array(0), *blank))


def implicit_root(function: Callable[[Array], Array], root: Array, magnitude: Array) -> Array:
    """A known `root` of `function`, with the derivatives of the implicit function theorem."""

    def tangent_solve(linear: Callable[[Array], Array], target: Array) -> Array:
        matrix = hold_idle(jax.jacfwd(linear)(jnp.zeros(len(root))))
        return solve(matrix, jnp.eye(len(root)), lax.stop_gradient(magnitude)) @ target

    return lax.custom_root(function, lax.stop_gradient(root), lambda _, x: x, tangent_solve)


def spectral_radius(matrix: Array) -> Array:
    """The Perron root, with derivatives of any order, which `eigvals` has not."""
    values, vectors = jnp.linalg.eig(lax.stop_gradient(jnp.nan_to_num(matrix)))
    top = jnp.argmax(values.real)
    vector = vectors[:, top].real

    def equations(z: Array) -> Array:
        return jnp.append(matrix @ z[:-1] - z[-1] * z[:-1], vector @ z[:-1] - 1)

    root = jnp.append(vector, values[top].real)
    return implicit_root(equations, root, jnp.ones(len(root)))[-1] + 0 * matrix.sum()


def relative_residual(value: np.ndarray, jacobian: np.ndarray, magnitude: np.ndarray) -> np.ndarray:
    """The largest error of an equation, as the relative change in the unknowns that it equals."""
    return (abs(value) / ((abs(jacobian) @ magnitude[..., None])[..., 0] + 1e-300)).max(axis=-1)
