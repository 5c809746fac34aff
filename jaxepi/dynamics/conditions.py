"""The equations whose solutions are branches of equilibria, Hopf curves and fold curves.

A root of the characteristic matrix Δ(λ) is a zero of its Schur complement g(λ) on one pivot
coordinate. Modulo λ² + κ, g is even + λ·odd, and both vanish when ±i√κ are roots. With κ > 0
that is a Hopf point and never a neutral saddle (κ < 0), and the equations stay regular at a
Bogdanov–Takens point (κ = 0).
"""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.dynamics.box import Chart
from jaxepi.dynamics.continuation import Point
from jaxepi.dynamics.delay import leading_roots
from jaxepi.dynamics.newton import linearised, solve
from jaxepi.dynamics.normal_form import lyapunov_coefficient
from jaxepi.dynamics.spectrum import oscillates, unstable_count
from jaxepi.dynamics.system import System
from jaxepi.models.parameters import Params

# One e-fold of prevalence counts as this share of the box.
LEVEL_WEIGHT = 0.03
# The columns of `Point.seen`. UNSTABLE counts roots, leaving out those held on the axis.
FEASIBLE, UNSTABLE, FREQUENCY, GAPS, STATES = 0, 1, 2, slice(3, 6), slice(6, None)
TEST = 3  # In place of the gaps: the Lyapunov coefficient, or on a fold curve `odd`.


def _rotation(kappa: Array, lag: Any) -> tuple[Array, Array]:
    """e^(λ·lag) − 1 modulo λ² + κ, as its even and odd parts."""
    square = kappa * lag**2
    small = abs(square) < 1e-6
    angle = jnp.sqrt(jnp.where(small, 1.0, abs(square)))
    growing = jnp.where(square < 0, angle, 0.0)
    even = jnp.where(square > 0, -2 * jnp.sin(angle / 2) ** 2, 2 * jnp.sinh(growing / 2) ** 2)
    odd = jnp.where(square > 0, jnp.sin(angle), jnp.sinh(growing)) / angle
    even = jnp.where(small, -square / 2 + square**2 / 24, even)
    return even, lag * jnp.where(small, 1 - square / 6 + square**2 / 120, odd)


def _complement(matrix: Array, pivots: list[int], magnitude: Array) -> Array:
    """The first column of the Schur complement on the `pivots`."""
    rest = np.delete(np.arange(len(matrix)), pivots)
    column = matrix[:, pivots[0]]
    others = solve(matrix[rest][:, rest], column[rest, None], magnitude[rest])[:, 0]
    return column[np.array(pivots)] - (matrix[np.array(pivots)][:, rest] * others).sum(axis=1)


def imaginary_pair(system: System, pivot: int, x: Array, kappa: Any, params: Params) -> Array:
    """(even, odd): zero when ±i√κ are roots at x."""
    jacobian, size = system.jacobian(x, params), len(x)
    even, odd = -jacobian, jnp.eye(size)
    if system.model.delay:
        shift, factor = _rotation(kappa, system.lag(params))
        even, odd = even.at[-1, -1].add(shift), odd.at[-1, -1].set(factor)
    rate = jnp.sqrt(abs(kappa) + 1e-6 * (jnp.diag(jacobian)[: len(system.kept)] ** 2).max())
    magnitude = jnp.concatenate([system.magnitude(x), system.magnitude(x) / rate])
    matrix = jnp.block([[even, -kappa * odd], [odd, even]])
    return _complement(matrix, [pivot, size + pivot], lax.stop_gradient(magnitude))


def hopf_equations(system: System, pivot: int, x: Array, kappa: Any, params: Params) -> Array:
    return jnp.append(system.field(x, params), imaginary_pair(system, pivot, x, kappa, params))


def others_unstable(jacobian: Array, lag: Any, frequency: Array) -> Array:
    """How many roots are unstable, besides the pair ±i·frequency."""
    if lag is not None:
        return jnp.minimum(*(unstable_count(jacobian, lag * (1 + way)) for way in (-1e-7, 1e-7)))
    roots = jnp.linalg.eigvals(jacobian)
    mismatch = abs(roots.real) + abs(abs(roots.imag) - frequency)
    return ((roots.real > 0) & (mismatch > jnp.sort(mismatch)[1])).sum()


@dataclass(frozen=True)
class _AtEquilibrium:
    """z is x, then `extra` unknowns, then `free` positions in the box."""

    system: System
    pivot: int

    extra, free = 0, 1

    @property
    def weights(self) -> np.ndarray:
        return np.r_[LEVEL_WEIGHT * self.system.logs, np.zeros(self.extra), np.ones(self.free)]

    @property
    def observed(self) -> int:
        return STATES.start + len(self.system.model.states) + bool(self.system.model.delay)

    def split(self, z: Array, chart: Chart) -> tuple[Array, dict[str, Any]]:
        return z[: self.system.size], chart.params(z[-self.free :])

    def magnitude(self, z: Array) -> Array:
        return jnp.where(self.weights > 0, 1.0, abs(z))

    def equations(self, z: Array, chart: Chart) -> Array:
        return self.system.field(*self.split(z, chart))

    def linearise(self, z: Array, chart: Chart) -> tuple[Array, Array]:
        return linearised(lambda z: self.equations(z, chart))(z)

    def _record(self, x: Array, params: Params, *values: Any) -> Array:
        system = self.system
        head = jnp.array([system.feasible(x, params), *values], dtype=float)
        padding = jnp.zeros(STATES.start - len(head))
        return jnp.concatenate([head, padding, system.expand(x, params), x[len(system.kept) :]])

    def keep(self, points: Point) -> np.ndarray:
        """False once states are negative, or prevalence runs off at fixed parameters."""
        still = np.abs(points.tangent[:, -self.free :]).max(axis=1) < 1e-7
        return (points.seen[:, FEASIBLE] > 0) & ~(still & np.r_[False, still[:-1]])


@dataclass(frozen=True)
class Steady(_AtEquilibrium):
    """A branch of equilibria. Its gaps are the three least damping ratios |Re λ|/|λ|."""

    def observe(self, z: Array, jacobian: Array, chart: Chart) -> Array:
        x, params = self.split(z, chart)
        jacobian, lag = jacobian[:, :-1], self.system.lag(params)
        if lag is None:
            roots = jnp.linalg.eigvals(jacobian)
            count = (roots.real > 0).sum()
        else:
            roots = leading_roots(jacobian, lag, nearest_axis=True)[:6]
            count = unstable_count(jacobian, lag)
        gaps = jnp.where(oscillates(roots) & (roots.imag > 0), abs(roots.real) / abs(roots), 1.0)
        least = jnp.sort(jnp.append(gaps, jnp.ones(2)))[:3]
        return self._record(x, params, count, abs(roots.imag[gaps.argmin()]), *least)


@dataclass(frozen=True)
class Hopf(_AtEquilibrium):
    """A curve of Hopf points. The extra unknown is κ, the square of the frequency."""

    extra, free = 1, 2

    def equations(self, z: Array, chart: Chart) -> Array:
        x, params = self.split(z, chart)
        return hopf_equations(self.system, self.pivot, x, z[-3], params)

    def observe(self, z: Array, jacobian: Array, chart: Chart) -> Array:
        x, params = self.split(z, chart)
        jacobian, frequency = jacobian[: len(x), : len(x)], jnp.sqrt(abs(z[-3]))
        count = others_unstable(jacobian, self.system.lag(params), frequency)
        coefficient = lyapunov_coefficient(self.system, params, x, jacobian, frequency, self.pivot)
        return self._record(x, params, count, frequency, jnp.where(z[-3] > 0, coefficient, jnp.nan))

    def keep(self, points: Point) -> np.ndarray:
        return super().keep(points) & (points.z[:, -3] > 0)


@dataclass(frozen=True)
class Fold(_AtEquilibrium):
    """A curve of folds. Its test changes sign at a Bogdanov–Takens point."""

    extra, free = 0, 2

    def equations(self, z: Array, chart: Chart) -> Array:
        system, (x, params) = self.system, self.split(z, chart)
        jacobian, magnitude = system.jacobian(x, params), lax.stop_gradient(system.magnitude(x))
        return jnp.append(system.field(x, params), _complement(jacobian, [self.pivot], magnitude))

    def observe(self, z: Array, jacobian: Array, chart: Chart) -> Array:
        x, params = self.split(z, chart)
        odd = imaginary_pair(self.system, self.pivot, x, jnp.zeros(()), params)[1]
        return self._record(x, params, 0, 0, odd)
