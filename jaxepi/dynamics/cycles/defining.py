"""The one more equation that makes a cycle special: a test that is zero there.

Those of the monodromy matrix are polynomials in it, and so stay smooth where multipliers meet.
"""

import contextlib
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from scipy.sparse.linalg import ArpackError, eigs

from jaxepi.dynamics.cycles.collocation import Linearised
from jaxepi.dynamics.cycles.equations import Field
from jaxepi.dynamics.cycles.mesh import Orbit

type Test = Callable[[Linearised], Any]

# A cycle that comes within e⁻¹⁸ of a saddle lies at least as close to the homoclinic parameters.
_DEPTH = 18.0


def _fold(linear: Linearised) -> Any:
    matrix = linear.monodromy[0]
    return linear.xp.linalg.det(np.eye(len(matrix)) - matrix)


def _doubling(linear: Linearised) -> Any:
    matrix = linear.monodromy[0]
    return linear.xp.linalg.det(np.eye(len(matrix)) + matrix)


def multipliers_of(matrix: np.ndarray) -> np.ndarray:
    """Of the history of a long delay only the leading ones, if the last of those is small."""
    if len(matrix) > 150:
        with contextlib.suppress(ArpackError):
            roots = eigs(matrix, 16, v0=np.ones(len(matrix)), return_eigenvectors=False)
            if (least := abs(roots).min()) < 0.8:
                return roots[abs(roots) > 1.001 * least]  # The last may be half of a pair.
    return np.linalg.eigvals(matrix).astype(complex)


def critical_pair(multipliers: np.ndarray) -> tuple[Any, Any]:
    """The two whose product is closest to 1."""
    first, second = (multipliers[each] for each in np.triu_indices(len(multipliers), 1))
    best = np.argmin(abs(first * second - 1))
    return first[best], second[best]


def _torus(linear: Linearised) -> Any:
    matrix = linear.monodromy[0]
    if not np.isfinite(matrix).all() or len(roots := multipliers_of(matrix)) < 2:
        return np.nan
    first, second = critical_pair(roots)
    return (first * second).real - 1


def saddle_of(field: Field, orbit: Orbit) -> tuple[np.ndarray, np.ndarray] | None:
    """The saddle by which an orbit lingers, with its roots."""
    scale, x = orbit.scale(field.logs), orbit.x.reshape(-1, len(field.logs))
    slowest = x[(abs(orbit.speed().x).reshape(x.shape) / scale).max(axis=1).argmin()]
    if not (found := field.rest(slowest, orbit.u)):
        return None
    near = (abs(found[0] - slowest) / scale).max() < 0.05 * (np.ptp(x, axis=0) / scale).max()
    return found if near and found[1].real.min() < 0 < found[1].real.max() else None


def lingering(field: Field, orbit: Orbit) -> float:
    """Zero once an orbit is as good as homoclinic, and negative before. NaN with no saddle."""
    if not (found := saddle_of(field, orbit)):
        return np.nan
    rates = found[1].real
    passage = 1 / rates[rates > 0].min() - 1 / rates[rates < 0].max()  # For an e-fold in and out.
    return float(np.log(orbit.period / passage / _DEPTH))


def _homoclinic(linear: Linearised) -> float:
    return lingering(cast(Field, linear.equation), linear.orbit)


def at_level(coordinate: int, level: float) -> Test:
    """Where so little of an infection is left that it just invades: the threshold."""
    return lambda linear: linear.orbit.mean[coordinate] - level


def at_position(axis: int, value: float) -> Test:
    return lambda linear: linear.orbit.u[axis] - value


TESTS: dict[str, Test] = {
    "fold-of-cycles": _fold,
    "period-doubling": _doubling,
    "torus": _torus,
    "homoclinic": _homoclinic,
}
