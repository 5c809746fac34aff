"""The spectrum of an equilibrium, from the Jacobian of a `System` and its `lag` (or None).

All but `spectra` and `spectral_label` works under jit and vmap.
"""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from jaxepi.compat.primitives import deferred
from jaxepi.custom_types import Scalar
from jaxepi.dynamics.equilibria.delay_roots import LEADING, found_roots, unstable_roots
from jaxepi.dynamics.equilibria.matrices.eigenvalues import eigenvalues
from jaxepi.dynamics.equilibria.matrices.sparse import (
    characteristic_polynomial,
    minors,
    routh_count,
    sure_routh_count,
)
from jaxepi.solve.scalars import with_scalar_form
from jaxepi.support.program import TieredProgram

# Above this size the characteristic polynomial can lose accuracy, so its rounding is watched.
_ROUTH_SIZE = 5
_MOST_MINORS = 400  # Beyond these, eigenvalues cost less than the polynomial.
# Rounding splits a real root of an Erlang chain into pairs, of up to about this relative frequency.
_LEAST_FREQUENCY = 1e-3
ON_DEVICE = 12  # Up to this size an accelerator finds eigenvalues without the host.
_without_lapack = deferred(eigenvalues, lambda matrix: ShapedArray(matrix.shape[:1], complex))


def _eigenvalues(jacobian: Array) -> Array:
    if len(jacobian) > ON_DEVICE:
        return jnp.linalg.eigvals(jacobian)
    return _by_platform(jacobian)


@jax.custom_jvp
def _by_platform(jacobian: Array) -> Array:
    return lax.platform_dependent(jacobian, cpu=jnp.linalg.eigvals, default=_without_lapack)


_by_platform.defjvp(functools.partial(jax.jvp, jnp.linalg.eigvals))


def spectrum(jacobian: Array, lag: Scalar | None = None, most: int | None = LEADING) -> Array:
    """Eigenvalues, rightmost first. With a delay, the `most` leading roots and then NaN."""
    if lag is not None:
        return found_roots(jacobian, lag)[:most]
    roots = _eigenvalues(jacobian)
    return roots[jnp.argsort(-roots.real)]


@with_scalar_form(lambda rows: [sure_routh_count(rows)] if minors(rows) <= _MOST_MINORS else None)
def _count_by_eigenvalues(jacobian: Array) -> Array:
    roots = _eigenvalues(jacobian)
    return jnp.where(jnp.isnan(roots).any(), -1, (roots.real > 0).sum())


def unstable_count(jacobian: Array, lag: Scalar | None = None) -> Array:
    """How many roots have a positive real part; −1 if that cannot be told."""
    if lag is not None:
        count = unstable_roots(jacobian, lag)
    elif len(jacobian) <= _ROUTH_SIZE:
        count = routh_count(characteristic_polynomial([list(row) for row in jacobian]))
    else:
        count = _count_by_eigenvalues(jacobian)
    return jnp.where(jnp.isfinite(jacobian).all(), count, -1)


@TieredProgram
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


def leading_pair(roots: Array) -> Array:
    """The upper root of the rightmost complex pair of a `spectrum`; NaN if there is none."""
    waves = roots.imag > _LEAST_FREQUENCY * jnp.abs(roots)
    first = waves & (np.arange(len(roots)) == jnp.argmax(waves))
    return jnp.where(waves.any(), jnp.where(first, roots, 0.0).sum(), complex(np.nan, np.nan))


def spectral_counts(roots: Array) -> Array:
    """The numbers of stable and unstable real roots, then of stable and unstable complex pairs."""
    kinds = (~oscillates(roots), oscillates(roots) & (roots.imag > 0))
    sides = (roots.real < 0, roots.real > 0)
    return roots.__array_namespace__().stack(
        [(kind & side).sum() for kind in kinds for side in sides]
    )


def spectral_label(counts: Sequence[int]) -> str:
    """Buonomo & Giacobbe's (2023) symbol for `spectral_counts`, such as n_1 f^1.

    n is a real root and f a complex pair; subscripts count stable ones, superscripts unstable.
    """
    return " ".join(
        letter + (f"_{stable}" if stable else "") + (f"^{unstable}" if unstable else "")
        for letter, stable, unstable in zip("nf", counts[::2], counts[1::2], strict=True)
        if stable or unstable
    )
