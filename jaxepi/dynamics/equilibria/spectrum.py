"""The spectrum of an equilibrium, from the Jacobian of a `System` and its `lag` (or None).

All but `spectra` and `spectral_label` works under jit and vmap.
"""

import functools
import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Scalar
from jaxepi.dynamics.equilibria.delay_roots import LEADING, found_roots, unstable_roots

# Above this size the characteristic polynomial costs more than eigenvalues, and loses accuracy.
_ROUTH_SIZE = 5


def spectrum(jacobian: Array, lag: Scalar | None = None) -> Array:
    """Eigenvalues, rightmost first. With a delay, the leading roots and then NaN."""
    if lag is not None:
        return found_roots(jacobian, lag)[:LEADING]
    roots = jnp.linalg.eigvals(jacobian)
    return roots[jnp.argsort(-roots.real)]


def _characteristic_polynomial(jacobian: Array) -> list[Scalar]:
    """Coefficients, highest first, as sums of principal minors: no power of the matrix is taken."""
    size = len(jacobian)
    entries = [list(row) for row in -jacobian]

    @functools.cache
    def minor(rows: tuple[int, ...], columns: tuple[int, ...]) -> Scalar:
        if not rows:
            return 1.0
        return sum(
            (-1) ** at
            * entries[rows[0]][column]
            * minor(rows[1:], columns[:at] + columns[at + 1 :])
            for at, column in enumerate(columns)
        )

    subsets = (itertools.combinations(range(size), order) for order in range(size + 1))
    return [sum(minor(rows, rows) for rows in group) for group in subsets]


def _routh_count(coefficients: list[Scalar]) -> Array:
    upper, lower, count = coefficients[::2], coefficients[1::2], jnp.array(0)
    while lower:
        # A zero pivot is a root on the axis, which is not counted as unstable.
        pivot = jnp.where(lower[0] == 0, 1e-100 * upper[0], lower[0])
        count += (pivot < 0) != (upper[0] < 0)
        pairs = zip(upper[1:], [*lower[1:], 0.0], strict=False)
        upper, lower = [pivot, *lower[1:]], [a - upper[0] / pivot * b for a, b in pairs]
    return count


def unstable_count(jacobian: Array, lag: Scalar | None = None) -> Array:
    """How many roots have a positive real part; −1 if the Jacobian is not finite."""
    if lag is not None:
        count = unstable_roots(jacobian, lag)
    elif len(jacobian) <= _ROUTH_SIZE:
        count = _routh_count(_characteristic_polynomial(jacobian))
    else:
        count = (jnp.linalg.eigvals(jacobian).real > 0).sum()
    return jnp.where(jnp.isfinite(jacobian).all(), count, -1)


@jax.jit
def _delayed(jacobian: Array, lag: Array) -> tuple[Array, Array]:
    return found_roots(jacobian, lag), unstable_count(jacobian, lag)


def spectra(jacobians: np.ndarray, lags: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """For many equilibria, in NumPy: the roots in any order, and how many are unstable."""
    if lags is not None:
        roots, counts = zip(*map(_delayed, jacobians, lags), strict=True)
        return np.array(roots), np.array(counts)
    finite = np.isfinite(jacobians).all(axis=(1, 2))
    values = np.linalg.eigvals(np.where(finite[:, None, None], jacobians, 0.0)).astype(complex)
    # A centre's roots lie on the axis but for rounding, and must not seem to cross it.
    return values, np.where(finite, (values.real > 1e-14 * abs(values)).sum(axis=1), -1)


def oscillates[T: (Array, np.ndarray)](roots: T) -> T:
    """Which roots are complex by more than rounding splits a double real one."""
    return abs(roots.imag) > 1e-7 * abs(roots)


def growth_and_period(roots: Array) -> tuple[Array, Array]:
    """The real part of the rightmost root of a `spectrum`, and its period (NaN if it is real)."""
    leading = roots[0]
    return leading.real, jnp.where(oscillates(leading), 2 * jnp.pi / jnp.abs(leading.imag), jnp.nan)


def spectral_counts(roots: Array) -> Array:
    """The numbers of stable and unstable real roots, then of stable and unstable complex pairs."""
    kinds = (~oscillates(roots), oscillates(roots) & (roots.imag > 0))
    sides = (roots.real < 0, roots.real > 0)
    return jnp.stack([(kind & side).sum() for kind in kinds for side in sides])


def spectral_label(counts: Sequence[int]) -> str:
    """Buonomo & Giacobbe's (2023) symbol for `spectral_counts`, such as n_1 f^1.

    n is a real root and f a complex pair; subscripts count stable ones, superscripts unstable.
    """
    return " ".join(
        letter + (f"_{stable}" if stable else "") + (f"^{unstable}" if unstable else "")
        for letter, stable, unstable in zip("nf", counts[::2], counts[1::2], strict=True)
        if stable or unstable
    )
