"""The coefficients of diffrax's Runge–Kutta methods. Without them its own `step` is called."""

import functools
from contextlib import suppress
from typing import NamedTuple

import diffrax
import numpy as np


class Tableau(NamedTuple):
    """A Butcher tableau whose first stage is explicit, and whose last is the solution.

    `lower` and `nodes` have a row for each later stage. All those have the same `diagonal`.
    """

    lower: tuple[np.ndarray, ...]
    diagonal: float
    nodes: np.ndarray
    weights: np.ndarray
    error_weights: np.ndarray


def _is_consistent(found: Tableau) -> bool:
    """Whether the arrays mean what they did: the conditions for order two hold."""
    sums = [row.sum() + found.diagonal for row in found.lower]
    conditions = [found.weights.sum() - 1, found.weights[1:] @ found.nodes - 0.5]
    conditions += [found.error_weights.sum(), found.error_weights[1:] @ found.nodes]
    last = np.append(found.lower[-1], found.diagonal) - found.weights
    return bool(np.abs([*(sums - found.nodes), *conditions, *last]).max() < 1e-8)


@functools.cache
def tableau(method: type) -> Tableau | None:
    with suppress(AttributeError, TypeError, ValueError):
        own = method.tableau  # type: ignore[attr-defined]
        diagonal = 0.0 if own.a_diagonal is None else own.a_diagonal[-1]
        if _is_consistent(found := Tableau(own.a_lower, diagonal, own.c, own.b_sol, own.b_error)):
            return found
    return None


@functools.cache
def dopri8_interpolant() -> np.ndarray | None:
    """The weights of the stages, for each power of θ from the highest down to the first."""
    with suppress(AttributeError, TypeError, ValueError):
        rows = diffrax.Dopri8.interpolation_cls.eval_coeffs.T  # type: ignore[attr-defined]
        own, slope = tableau(diffrax.Dopri8), np.arange(len(rows)) == len(rows) - 1
        sums = np.append(rows.sum(axis=0), rows.sum(axis=1))
        if own and np.allclose(sums, np.append(own.weights, slope), atol=1e-8):
            return rows
    return None
