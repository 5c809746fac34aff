"""The equations whose solutions are branches of equilibria, Hopf curves and fold curves.

A root of the characteristic matrix Δ(λ) is a zero of its Schur complement g(λ) on one pivot
coordinate. The equations of `critical_pair` are reduced in that way to two. Every method takes a
row of z for each point.
"""

import numpy as np

from jaxepi.dynamics.continuation.arclength import Point
from jaxepi.dynamics.continuation.critical_pair import applied, pair_matrix
from jaxepi.dynamics.continuation.normal_form import (
    critical_mode,
    null_vectors,
    unfolding,
)
from jaxepi.dynamics.equilibria.derivatives import Chart, Linear
from jaxepi.dynamics.equilibria.newton import relative_residual
from jaxepi.dynamics.equilibria.spectrum import oscillates, spectra

# One e-fold of prevalence counts as this share of the box.
LEVEL_WEIGHT = 0.03
_STEP = 1e-60
# The columns of `Point.seen`. UNSTABLE counts roots, leaving out those held on the axis.
FEASIBLE, RESIDUAL, UNSTABLE, FREQUENCY, GROWTH = range(5)
GAPS, STATES = slice(5, 8), slice(8, None)
TEST = GROWTH  # On a Hopf curve the Lyapunov coefficient, and on a fold curve `odd`.
UPHILL = slice(5, 7)  # On a Hopf curve, the direction in which the critical roots move right.
PAIRS = 7  # And how many pairs they are.


def _counted(linear: Linear, frequency: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """How many pairs of roots are ±i·frequency, and how many other roots are unstable."""
    jacobians = linear.jacobian[:, :, :-2]
    if linear.lag is not None:
        counts = (spectra(jacobians, linear.lag * way)[1] for way in (1 - 1e-7, 1 + 1e-7))
        return np.ones(len(frequency)), np.minimum(*counts)
    roots = spectra(jacobians, None)[0]
    mismatch = abs(roots.real) + abs(abs(roots.imag) - frequency[:, None])
    critical = mismatch <= np.maximum(np.sort(mismatch)[:, 1:2], 1e-9 * frequency[:, None])
    return critical.sum(axis=1) // 2, ((roots.real > 0) & ~critical).sum(axis=1)


class _AtEquilibrium:
    """z is x, then `extra` unknowns, then `free` positions on the chart."""

    extra, free = 0, 1

    def __init__(self, chart: Chart, pivot: int) -> None:
        self.chart, self.system, self.pivot = chart, chart.system, pivot
        self.weights = np.append(
            LEVEL_WEIGHT * self.system.logs, [0] * self.extra + [1] * self.free
        )

    def _linear(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, Linear]:
        x, u = z[:, : self.system.size], z[:, -self.free :]
        return x, u, self.chart.linear(x, u)

    def _pair(self, x: np.ndarray, linear: Linear, kappa: np.ndarray) -> tuple[np.ndarray, ...]:
        """(even, odd), with the `null_vectors` that give their derivatives."""
        matrix, size = pair_matrix(linear.jacobian[:, :, :-2], kappa, linear.lag), x.shape[1]
        rates = np.diagonal(matrix, axis1=1, axis2=2)[:, : len(self.system.kept)]
        rate = np.sqrt(abs(kappa) + 1e-6 * np.vecdot(rates, rates))
        magnitude = self.system.magnitude(x)
        pivots = [self.pivot, size + self.pivot]
        right, left = null_vectors(
            matrix, pivots, np.concatenate([magnitude, magnitude / rate[:, None]], axis=1)
        )
        return np.matvec(matrix[:, pivots], right), right, left

    def _record(self, x: np.ndarray, linear: Linear, columns: dict[int, np.ndarray]) -> np.ndarray:
        seen = np.hstack([np.zeros((len(x), STATES.start)), linear.states])
        for column, values in columns.items():
            seen[:, column] = values
        seen[:, FEASIBLE] = self.system.allows(linear.states[:, : len(self.system.nonnegative)])
        magnitude = self.system.magnitude(x)
        residual = relative_residual(linear.value, linear.jacobian[:, :, :-2], magnitude)
        seen[:, RESIDUAL] = np.fmax(seen[:, RESIDUAL], residual)
        return seen

    def keep(self, points: Point) -> np.ndarray:
        """False once states are negative, or prevalence runs off at fixed parameters."""
        still = np.abs(points.tangent[:, -self.free :]).max(axis=1) < 1e-7
        return (points.seen[:, FEASIBLE] > 0) & ~(still & np.append(False, still[:-1]))


class Steady(_AtEquilibrium):
    """A branch of equilibria. Its gaps are the three least damping ratios |Re λ|/|λ|."""

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        linear = self._linear(z)[2]
        return linear.value, linear.jacobian[:, :, :-1]

    def observe(self, z: np.ndarray) -> np.ndarray:
        x, _, linear = self._linear(z)
        roots, counts = spectra(linear.jacobian[:, :, :-2], linear.lag)
        gaps = np.where(oscillates(roots) & (roots.imag > 0), abs(roots.real) / abs(roots), 1.0)
        frequency = abs(roots.imag[np.arange(len(z)), gaps.argmin(axis=1)])
        growth = np.fmax.reduce(roots.real, axis=1)
        seen = self._record(x, linear, {UNSTABLE: counts, FREQUENCY: frequency, GROWTH: growth})
        seen[:, GAPS] = np.sort(np.hstack([gaps, np.ones((len(z), 2))]))[:, :3]
        return seen


class Hopf(_AtEquilibrium):
    """A curve of Hopf points. The extra unknown is κ, the square of the frequency."""

    extra, free = 1, 2

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        (x, u, linear), kappa, size = self._linear(z), z[:, -3], self.system.size
        pair, right, left = self._pair(x, linear, kappa)
        even, odd = right[:, :size], right[:, size:]
        by_z = -np.concatenate(self.chart.curved(x, u, even, odd)[0], axis=1)

        def slope(kappa: np.ndarray, lag: np.ndarray | None) -> np.ndarray:
            """By the one that has a complex step."""
            parts = applied(
                lambda _: 0, even, odd, kappa[:, None], lag if lag is None else lag[:, None]
            )
            return np.concatenate(parts, axis=1).imag / _STEP

        by_kappa = slope(kappa + _STEP * 1j, linear.lag)
        if linear.lag is not None and linear.lag_slopes is not None:
            by_lag = slope(kappa, linear.lag + _STEP * 1j)
            by_z[:, :, -2:] += by_lag[:, :, None] * linear.lag_slopes[:, None]
        rows = np.concatenate([linear.jacobian, left @ by_z], axis=1)
        jacobian = np.zeros((len(z), size + 2, size + 3))
        jacobian[..., :size], jacobian[..., -2:] = rows[..., :size], rows[..., size:]
        jacobian[:, size:, size] = np.matvec(left, by_kappa)
        return np.concatenate([linear.value, pair], axis=1), jacobian

    def observe(self, z: np.ndarray) -> np.ndarray:
        (x, u, linear), frequency = self._linear(z), np.sqrt(abs(z[:, -3]))
        mode = critical_mode(linear, frequency, self.pivot, self.system.magnitude(x))
        coefficient, uphill = unfolding(self.chart, x, u, linear, frequency, mode)
        pairs, others = _counted(linear, frequency)
        columns = {
            RESIDUAL: mode.residual,
            UNSTABLE: others,
            PAIRS: pairs,
            FREQUENCY: frequency,
            TEST: np.where((z[:, -3] > 0) & (pairs == 1), coefficient, np.nan),
        }
        seen = self._record(x, linear, columns)
        seen[:, UPHILL] = uphill
        return seen

    def keep(self, points: Point) -> np.ndarray:
        return super().keep(points) & (points.z[:, -3] > 0)


class Fold(_AtEquilibrium):
    """A curve of folds. Its test changes sign at a Bogdanov–Takens point."""

    extra, free = 0, 2

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, u, linear = self._linear(z)
        jacobian, pivots = linear.jacobian[:, :, :-2], [self.pivot]
        right, left = null_vectors(jacobian, pivots, self.system.magnitude(x))
        slopes = left @ self.chart.curved(x, u, right)[0, 0]
        value = np.matvec(jacobian[:, pivots], right)
        return np.hstack([linear.value, value]), np.hstack([linear.jacobian, slopes])

    def observe(self, z: np.ndarray) -> np.ndarray:
        x, _, linear = self._linear(z)
        return self._record(x, linear, {TEST: self._pair(x, linear, np.zeros(len(z)))[0][:, 1]})


class Threshold(_AtEquilibrium):
    """A curve on which infection just invades: its logarithm `pivot` is held at a low `level`."""

    extra, free = 0, 2

    def __init__(self, chart: Chart, pivot: int, level: float) -> None:
        super().__init__(chart, pivot)
        self.level = level

    def linearise(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        x, _, linear = self._linear(z)
        row = np.tile(np.eye(z.shape[1])[self.pivot], (len(z), 1, 1))
        value = np.column_stack([linear.value, x[:, self.pivot] - self.level])
        return value, np.hstack([linear.jacobian, row])

    def observe(self, z: np.ndarray) -> np.ndarray:
        x, _, linear = self._linear(z)
        return self._record(x, linear, {})
