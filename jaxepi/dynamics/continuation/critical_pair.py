"""The Hopf equations, for the searches in NumPy, the compiled steps and the gradients alike.

Modulo λ² + κ, the characteristic matrix Δ(λ) times a vector v + λ·w is even + λ·odd, and both
vanish when ±i√κ are roots. With κ > 0 that is a Hopf point and never a neutral saddle (κ < 0), and
the equations stay regular at a Bogdanov–Takens point (κ = 0).
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def rotation(kappa: Any, lag: Any, xp: Any = np) -> tuple[Any, Any]:
    """The even and odd parts of e^(λ·lag) − 1. NumPy may pass a complex step, for a derivative."""
    square = kappa * lag**2
    waving, small = square.real > 0, abs(square) < 1e-6
    angle = xp.sqrt(xp.where(small, 1.0, xp.where(waving, square, -square)))
    half, whole = (xp.where(waving, xp.sin(a), xp.sinh(a * ~waving)) for a in (angle / 2, angle))
    even = xp.where(small, square * (square / 24 - 0.5), xp.where(waving, -2, 2) * half**2)
    return even, lag * xp.where(small, 1 - square / 6 + square**2 / 120, whole / angle)


def applied(
    jacobian: Callable[[Any], Any], v: Any, w: Any, kappa: Any, lag: Any, xp: Any = np
) -> tuple[Any, Any]:
    """The even and odd parts of Δ(λ)·(v + λ·w). The last axis of v and w runs over coordinates."""
    if lag is None:
        return -jacobian(v) - kappa * w, v - jacobian(w)
    lagged, (even, odd) = np.arange(v.shape[-1]) == v.shape[-1] - 1, rotation(kappa, lag, xp)
    shift, turn = lagged * even, xp.where(lagged, odd, 1.0)
    return shift * v - jacobian(v) - kappa * turn * w, shift * w - jacobian(w) + turn * v


def pair_matrix(jacobian: Any, kappa: Any, lag: Any, xp: Any = np) -> Any:
    """`applied` as a matrix, on v and then w. Any first axis of the arguments runs over points."""
    size, zeros = jacobian.shape[-1], xp.zeros_like(jacobian)
    v, w = np.eye(2 * size, size), np.eye(2 * size, size, -size)

    def columns(basis: np.ndarray) -> Any:
        return xp.concatenate([jacobian, zeros] if basis is v else [zeros, jacobian], axis=-1).mT

    kappa, lag = kappa[..., None, None], None if lag is None else lag[..., None, None]
    return xp.concatenate(applied(columns, v, w, kappa, lag, xp), axis=-1).mT
