"""The critical mode and the first Lyapunov coefficient of Hopf points, many at once.

Kuznetsov, Elements of Applied Bifurcation Theory, with the characteristic matrix in place of
λ − A, so that the formula also holds with a delay.
"""

from typing import NamedTuple

import numpy as np

from jaxepi.dynamics.equilibria.derivatives import Chart, Linear
from jaxepi.dynamics.equilibria.newton import relative_residual, solve_each


class Mode(NamedTuple):
    """Null vectors of the characteristic matrix. `right` has unit relative size at the pivot."""

    right: np.ndarray
    left: np.ndarray
    residual: np.ndarray


def characteristic(linear: Linear, root: np.ndarray) -> np.ndarray:
    size = linear.value.shape[1]
    matrix = root[:, None, None] * np.eye(size) - linear.jacobian[:, :, :size]
    if linear.lag is not None:
        matrix[:, -1, -1] += np.expm1(root * linear.lag) - root
    return matrix


def null_vectors(
    matrix: np.ndarray, pivots: list[int], magnitude: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """v and W such that W·matrix·v is the first column of the Schur complement on the pivots.

    v is 1 at the first pivot and 0 at the others, and the column changes by W·d(matrix)·v.
    """
    identity, pinned = np.eye(matrix.shape[-1]), matrix.copy()
    pinned[:, pivots] = identity[pivots]
    inverse = solve_each(pinned, identity, magnitude)
    left = -matrix[:, pivots] @ inverse
    left[:, :, pivots] = np.eye(len(pivots))
    return inverse[:, :, pivots[0]], left


def critical_mode(linear: Linear, frequency: np.ndarray, pivot: int, magnitude: np.ndarray) -> Mode:
    matrix = characteristic(linear, 1j * frequency)
    right, left = null_vectors(matrix, [pivot], magnitude)
    right, slope = right * magnitude[:, pivot, None], np.ones_like(right)
    if linear.lag is not None:
        slope[:, -1] = linear.lag * np.exp(1j * frequency * linear.lag)
    left = left[:, 0] / (left[:, 0] * slope * right).sum(axis=1, keepdims=True)
    return Mode(right, left, relative_residual(np.matvec(matrix, right), matrix, abs(right)))


def unfolding(
    chart: Chart, x: np.ndarray, u: np.ndarray, linear: Linear, frequency: np.ndarray, mode: Mode
) -> tuple[np.ndarray, np.ndarray]:
    """The first Lyapunov coefficient, and the slopes of the critical roots' real part by u.

    The coefficient is negative if supercritical. It has no units, and is 0 if lost in rounding.
    """
    q, magnitude = mode.right, chart.system.magnitude(x)
    (real, imaginary), second = chart.curved(x, u, q.real, q.imag)
    quadratic, by_u = np.split(real + 1j * imaginary, [-2], axis=-1)  # B(q, ·)

    def response(multiple: int, mate: np.ndarray) -> np.ndarray:
        matrix = characteristic(linear, 1j * multiple * frequency)
        return solve_each(matrix, quadratic @ mate[..., None], magnitude)[..., 0]

    terms = mode.left * np.array(
        [
            np.matvec(second.sum(axis=0)[..., :-2], q),  # C(q, q, q̄)
            np.matvec(quadratic.conj(), response(2, q)),
            np.matvec(quadratic, 2 * response(0, q.conj())),
        ]
    )
    total = terms.sum(axis=(0, 2)).real
    lost = abs(total) < 1e-13 * abs(terms).sum(axis=(0, 2))
    shifts = solve_each(linear.jacobian[..., :-2], linear.jacobian[..., -2:], magnitude)
    pull = by_u - quadratic @ shifts
    if linear.lag is not None and linear.lag_slopes is not None:
        echo = 1j * frequency * np.exp(1j * frequency * linear.lag) * q[:, -1]
        pull[:, -1] -= echo[:, None] * linear.lag_slopes
    return np.where(lost, 0.0, total / (2 * frequency)), (mode.left[:, None] @ pull)[:, 0].real
