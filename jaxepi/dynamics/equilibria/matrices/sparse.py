"""Elimination and the characteristic polynomial, written out entry by entry.

A matrix here is rows of scalars. Under `as_scalars` those that are always zero are constants, and
cost nothing. Most entries of an epidemic model's Jacobian are.
"""

import functools
from collections.abc import Sequence
from itertools import zip_longest
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

type Entry = Any  # A number, traced or constant.
type Rows = Sequence[Sequence[Entry]] | np.ndarray

_ZERO: Entry = np.float64(0)
_ONE: Entry = np.float64(1)


def _is(entry: Entry, constant: float) -> bool:
    return isinstance(entry, np.generic) and bool(entry == constant)


def _times(a: Entry, b: Entry) -> Entry:
    return _ZERO if _is(a, 0) or _is(b, 0) else b if _is(a, 1) else a if _is(b, 1) else a * b


def _plus(a: Entry, b: Entry) -> Entry:
    return b if _is(a, 0) else a if _is(b, 0) else a + b


def _minus(a: Entry, b: Entry) -> Entry:
    return a if _is(b, 0) else -b if _is(a, 0) else a - b


def eliminate(matrix: Rows, columns: Rows) -> list[list[Entry]] | None:
    """matrix⁻¹·columns, or None if the zeros alone make the matrix singular.

    Pivots are on the diagonal, where a state's outflow is, in the order that fills in fewest zeros
    (Markowitz, 1957). No value is looked at, so whoever calls this must check the result.
    """
    size, done = len(matrix), []
    rows = {at: [*matrix[at], *columns[at]] for at in range(size)}
    while rows:
        filled = [(i, j) for i, row in rows.items() for j in range(size) if not _is(row[j], 0)]
        if not filled:
            return None
        across, down = (np.bincount(part) - 1 for part in np.transpose(filled))
        *_, at, unknown = min((i != j, across[i] * down[j], i, j) for i, j in filled)
        row = rows.pop(at)
        inverse, row[unknown] = 1 / row[unknown], _ZERO
        done.append((unknown, row := [_times(entry, inverse) for entry in row]))
        for other in rows.values():
            factor, other[unknown] = other[unknown], _ZERO
            other[:] = [_minus(a, _times(factor, b)) for a, b in zip(other, row, strict=True)]
    solved: dict[int, list[Entry]] = {}
    for unknown, row in reversed(done):
        values = row[size:]
        for known, part in solved.items():
            values = [_minus(a, _times(row[known], b)) for a, b in zip(values, part, strict=True)]
        solved[unknown] = values
    return [solved[at] for at in range(size)]


def minors(matrix: Rows) -> int:
    """How many minors `characteristic_polynomial` would write out."""
    left, total = {frozenset(range(len(matrix)))}, 0
    for at, row in enumerate(matrix):
        left = {free - {j} for free in left for j in free if j == at or not _is(row[j], 0)}
        total += len(left)
    return total


def characteristic_polynomial(matrix: Rows, *, signed: bool = True) -> list[Entry]:
    """The coefficients of det(λ − matrix), highest first, by minors: no power of it is taken.

    Unless `signed`, each term counts by its size, which is the scale of the rounding error.
    """
    size = len(matrix)
    entries = [[_minus(_ZERO, x) if signed else abs(x) for x in row] for row in matrix]

    @functools.cache
    def minor(columns: tuple[int, ...]) -> list[Entry]:
        """Of the last rows and these columns, lowest power first."""
        row, total = size - len(columns), [] if columns else [_ONE]
        for at, column in enumerate(columns):
            if column == row or not _is(entries[row][column], 0):
                rest = minor(columns[:at] + columns[at + 1 :])
                term = [_times(entries[row][column], part) for part in rest]
                if column == row:
                    term = [
                        _plus(*pair) for pair in zip([*term, _ZERO], [_ZERO, *rest], strict=True)
                    ]
                combine = _minus if signed and at % 2 else _plus
                total = [combine(*pair) for pair in zip_longest(total, term, fillvalue=_ZERO)]
        return total

    return minor(tuple(range(size)))[::-1]


def routh_count(coefficients: list[Entry]) -> Array:
    """How many roots of a polynomial have a positive real part."""
    upper, lower, count = coefficients[::2], coefficients[1::2], jnp.array(0)
    while lower:
        # A zero pivot is a root on the axis, which is not counted as unstable.
        pivot = jnp.where(lower[0] == 0, 1e-100 * upper[0], lower[0])
        count += (pivot < 0) != (upper[0] < 0)
        pairs = zip(upper[1:], [*lower[1:], _ZERO], strict=False)
        ratio = upper[0] / pivot
        upper, lower = [pivot, *lower[1:]], [_minus(a, _times(ratio, b)) for a, b in pairs]
    return count


def sure_routh_count(matrix: Rows) -> Array:
    """The same for a matrix, or −1 if rounding could have changed a sign in Routh's table."""
    scales = characteristic_polynomial(matrix, signed=False)
    entries = list(zip(characteristic_polynomial(matrix), scales, strict=True))
    upper, lower, count, doubt = entries[::2], entries[1::2], jnp.array(0), jnp.zeros(())
    while lower:
        (above, above_scale), (pivot, scale) = upper[0], lower[0]
        count += (pivot < 0) != (above < 0)
        inverse = 1 / jnp.asarray(pivot)
        ratio, doubt = above * inverse, doubt + scale * abs(inverse)
        ratio_scale = (above_scale + abs(ratio) * scale) * abs(inverse)
        below = [
            (a - ratio * b, a_scale + abs(ratio) * b_scale + ratio_scale * abs(b))
            for (a, a_scale), (b, b_scale) in zip(upper[1:], lower[1:], strict=False)
        ]
        upper, lower = lower, below + upper[len(below) + 1 :]
    return jnp.where(doubt < 1e13, count, -1)
