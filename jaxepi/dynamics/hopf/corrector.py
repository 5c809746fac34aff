"""Newton's method on a Hopf curve in compiled code, for the equations of `critical_pair`.

z is x, κ and the two positions in the box. All of x but the level of infection is eliminated first,
so four unknowns are left whatever the model's size, and five second derivatives are enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.continuation.critical_pair import applied, pair_matrix
from jaxepi.dynamics.continuation.curve_equations import LEVEL_WEIGHT
from jaxepi.dynamics.continuation.steps import length, magnitude
from jaxepi.dynamics.equilibria.newton import linearised, solve, solve_pinned
from jaxepi.dynamics.equilibria.spectrum import unstable_count
from jaxepi.dynamics.equilibria.system import System

_ITERATIONS = 8


def _product(matrix: Array, columns: Array) -> Array:
    """By sums, which `as_scalars` can take apart."""
    return (matrix[:, :, None] * columns).sum(axis=1)


def _reduced(matrix: Array, columns: Array, sizes: Array, pivots: list[int]) -> tuple[Array, Array]:
    """The other unknowns that cancel each column, and what is then left in the pivots' rows."""
    others = solve_pinned(matrix, -columns, sizes, pivots)
    rows, own = (jnp.stack([array[at] for at in pivots]) for array in (matrix, columns))
    return others, own + _product(rows, others)


class Plane(NamedTuple):
    """A system, the coordinate that is pinned, and the two parameters that move."""

    system: System
    pivot: int
    names: tuple[str, ...]

    @property
    def weights(self) -> np.ndarray:
        return np.append(LEVEL_WEIGHT * self.system.logs, [0, 1, 1])


class Equations(NamedTuple):
    """`scales` has the c, a and b of each moving parameter, which is c·sinh(a + b·u)."""

    plane: Plane
    scales: Array
    params: Params

    def _at(self, z: Array) -> tuple[Array, Params]:
        c, a, b = self.scales
        grown = jnp.exp(a + b * z[-2:])
        values = dict(zip(self.plane.names, c / 2 * (grown - 1 / grown), strict=True))
        return z[:-3], {**self.params, **values}

    def _field(self, z: Array) -> Array:
        return self.plane.system.field(*self._at(z))

    def _applied(self, z: Array, mode: Array) -> Array:
        system, (x, params) = self.plane.system, self._at(z)
        (_, along), (v, w) = jax.linearize(lambda x: system.field(x, params), x), jnp.split(mode, 2)
        return jnp.concatenate(applied(along, v, w, z[-3], system.lag(params), jnp))

    def _mode(self, z: Array, jacobian: Array) -> tuple[Array, Array, Array]:
        """The pair's matrix; the vector that it cancels in all rows but the pivot's; its units."""
        (system, pivot, _), sizes = self.plane, self.plane.system.magnitude(z[:-3])
        matrix = pair_matrix(jacobian, z[-3], system.lag(self._at(z)[1]), jnp)
        sizes = jnp.concatenate([sizes, sizes * lax.rsqrt(jnp.abs(z[-3]))])
        others = solve_pinned(matrix, -matrix[:, pivot, None], sizes, [pivot, system.size + pivot])
        return matrix, others[:, 0] + (np.arange(len(matrix)) == pivot), sizes

    def _update(self, z: Array, normal: Array) -> tuple[Array, Array]:
        """Newton's step within the plane of `normal`, and the tangent."""
        (system, pivot, _), size = self.plane, self.plane.system.size
        value, slopes = linearised(self._field)(z)
        columns = jnp.hstack([value[:, None], slopes[:, pivot, None], slopes[:, size:]])
        jacobian = slopes[:, :size]
        others, rate = _reduced(jacobian, columns, system.magnitude(z[:size]), [pivot])
        # How z moves to solve the others, and then with the level, κ and each position.
        own = np.eye(size + 3)[:, [pivot, pivot, -3, -2, -1]] * (np.arange(5) > 0)
        moves = jnp.vstack([others, np.zeros((3, 5))]) + own
        matrix, mode, sizes = self._mode(z, jacobian)
        left, along = jax.linearize(lambda z: self._applied(z, mode), z)
        changes = jax.vmap(along, 1, 1)(moves) + left[:, None] * (np.arange(5) == 0)
        pair = _reduced(matrix, changes, sizes, [pivot, size + pivot])[1]
        rows = jnp.vstack([rate, pair, _product(normal[None], moves)])
        targets = jnp.stack([-rows[:, 0], np.eye(4)[-1]], axis=1)
        units = jnp.where(np.arange(4) == 1, jnp.abs(z[-3]), 1.0)
        step, tangent = _product(moves[:, 1:], solve(rows[:, 1:], targets, units)).T
        return moves[:, 0] + step, tangent

    def correct(
        self, guess: Array, normal: Array, floor: Array, spare: Array
    ) -> tuple[Array, Array, Array]:
        """The point of the curve in the plane through the guess; its tangent; and success.

        The tangent is from before the last step. A `spare` step makes it as exact as the point.
        """
        weights = self.plane.weights
        floor = floor + 1e-5 * magnitude(guess, weights)

        def iterate(state: tuple) -> tuple:
            z, _, settled, turns = state
            step, tangent = self._update(z, normal)
            small = (jnp.abs(step) <= 1e-8 * (magnitude(z, weights) + floor)).all()
            return z + step, tangent, jnp.where(small, settled + 1, 0), turns + 1

        def running(state: tuple) -> Array:
            z, _, settled, turns = state
            return (settled <= spare) & (turns < _ITERATIONS) & jnp.isfinite(z[-1])

        zero = jnp.array(0)
        z, tangent, settled, _ = lax.while_loop(running, iterate, (guess, guess, zero, zero))
        return z, tangent / length(tangent, weights), settled > 0

    def check(self, z: Array) -> tuple[Array, Array, Array]:
        """The relative error of every equation; how many other roots are unstable; the states."""
        system, (x, params) = self.plane.system, self._at(z)
        value, jacobian = linearised(lambda x: system.field(x, params))(x)
        matrix, mode, _ = self._mode(z, jacobian)
        terms = (matrix * mode).reshape(2, system.size, -1)
        # The odd rows, times the frequency, have the units of the even ones.
        frequency = jnp.sqrt(jnp.abs(z[-3]))
        error, scale = (
            part[0] + frequency * part[1]
            for part in (jnp.abs(terms.sum(axis=2)), jnp.abs(terms).sum(axis=2))
        )
        at_rest = jnp.abs(value) / ((jnp.abs(jacobian) * system.magnitude(x)).sum(axis=1) + 1e-300)
        residual = jnp.maximum(at_rest, error / (scale + 1e-300)).max()
        if (lag := system.lag(params)) is None:
            others = unstable_count(jacobian - 1e-6 * frequency * np.eye(system.size))
        else:
            others = jnp.minimum(*(unstable_count(jacobian, lag * (1 + d)) for d in (-1e-7, 1e-7)))
        states = jnp.concatenate([system.settled(x, params), x[len(system.kept) :]])
        return residual, others, states
