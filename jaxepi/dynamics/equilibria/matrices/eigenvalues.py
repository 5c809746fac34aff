"""Eigenvalues of a small real matrix by the shifted QR iteration, with no library call.

On an accelerator JAX's own routine runs partly on the host, one matrix at a time.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROUNDING = np.finfo(float).eps


def _decoupled(matrix: Array) -> Array:
    """Without the entries that lie on no cycle, which move no eigenvalue.

    A chain of memory that nothing reads has a repeated root, which rounding would split widely.
    """
    reach = (matrix != 0) | np.eye(len(matrix), dtype=bool)
    for _ in range(len(matrix).bit_length()):
        reach = (reach[:, :, None] & reach[None]).any(axis=1)
    return jnp.where(reach.T, matrix, 0.0)


def _balanced(matrix: Array) -> Array:
    """In the units that make each row as large as its column."""

    def rescale(_: int, matrix: Array) -> Array:
        sizes = jnp.abs(matrix) * (1 - np.eye(len(matrix)))
        rows, columns = sizes.sum(axis=1), sizes.sum(axis=0)
        # Half of each correction, since all are made at once.
        scale = jnp.where(rows > 0, (rows / columns) ** 0.25, 1.0)
        return matrix * scale / scale[:, None]

    return lax.fori_loop(0, 8 * len(matrix), rescale, matrix)


def _rotated(matrix: Array, row: Array | int, pair: Array) -> Array:
    """After the similarity, in the plane of `row` and the next, that turns `pair` onto an axis."""
    length = jnp.hypot(*jnp.abs(pair))
    c, s = jnp.where(pair[1] == 0, jnp.array([1.0, 0.0]), pair / length)
    rows = np.arange(len(matrix))[:, None]
    for left, right in ((c.conj(), s.conj()), (c, s)):
        a, b = lax.dynamic_slice_in_dim(matrix, row, 2)
        upper, lower = left * a + right * b, left.conj() * b - right.conj() * a
        # Under `vmap`, a GPU would update a slice of complex numbers one point at a time.
        matrix = jnp.where(rows == row, upper, jnp.where(rows == row + 1, lower, matrix)).T
    return matrix


def _hessenberg(matrix: Array) -> Array:
    size = len(matrix)
    places = [(row, column) for column in range(size) for row in range(size - 2, column, -1)]

    def clear(matrix: Array, place: Array) -> tuple[Array, None]:
        pair = lax.dynamic_slice(matrix, tuple(place), (2, 1))[:, 0]
        return _rotated(matrix, place[0], pair), None

    return lax.scan(clear, matrix, jnp.array(places))[0] if places else matrix


def _open_block(matrix: Array) -> tuple[Array, Array]:
    """The first and last row of the lowest block that is not triangular yet; (0, 0) if none."""
    diagonal, rows = jnp.abs(jnp.diag(matrix)), np.arange(1, len(matrix))
    beside = diagonal[1:] + diagonal[:-1] + _ROUNDING * jnp.abs(matrix).max()
    joined = jnp.abs(jnp.diag(matrix, -1)) > _ROUNDING * beside
    last = jnp.where(joined, rows, 0).max()
    return jnp.where(~joined & (rows < last), rows, 0).max(), last


def _sweep(state: tuple[Array, Array]) -> tuple[Array, Array]:
    matrix, turns = state
    first, last = _open_block(matrix)
    (a, b), (c, d) = lax.dynamic_slice(matrix, (last - 1, last - 1), (2, 2))
    half = (a - d) / 2
    root = jnp.sqrt(half**2 + b * c)
    far = jnp.where((half.conj() * root).real < 0, half - root, half + root)
    # Wilkinson's shift, and now and then another, to break a cycle of them.
    shift = d - jnp.where(far == 0, 0.0, b * c / far) + (turns % 11 == 10) * (0.6 + 0.4j) * abs(c)

    def chase(row: Array, matrix: Array) -> Array:
        pair = lax.dynamic_slice(matrix, (row, jnp.maximum(row - 1, first)), (2, 1))[:, 0]
        return _rotated(matrix, row, pair - (row == first) * shift * np.array([1, 0]))

    return jnp.triu(lax.fori_loop(first, last, chase, matrix), -1), turns + 1


def eigenvalues(matrix: Array) -> Array:
    """In any order; NaN if the matrix is not finite or the iteration does not converge."""
    if len(matrix) == 1:
        return matrix[0].astype(complex)
    start = _hessenberg(_balanced(_decoupled(matrix))).astype(complex)
    reduced, _ = lax.while_loop(
        lambda state: (_open_block(state[0])[1] > 0) & (state[1] < 30 * len(matrix)),
        _sweep,
        (jnp.triu(start, -1), jnp.array(0)),
    )
    found = (_open_block(reduced)[1] == 0) & jnp.isfinite(matrix).all()
    return jnp.where(found, jnp.diag(reduced), jnp.nan)
