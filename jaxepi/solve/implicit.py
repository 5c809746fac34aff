"""Steps for stiff equations: Kværnø's methods (BIT 44:489, 2004), from diffrax's tableaux.

diffrax solves their stages with a root finder whose derivative raises an error at a failed step,
which an adaptive solve must survive, and whose host callback bars JAX's persistent cache. Here the
derivatives ride along with the iterations, so they exist to any order. Iterations cannot be
reversed, so on the way back a stage is differentiated as the root that it is.
"""

from collections.abc import Callable
from typing import ClassVar

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import PyTree
from jaxepi.solve.runge_kutta import AbstractRungeKutta

_MOST_ITERATIONS = 10
_SETTLED = 0.03  # The last correction of a stage, as a share of the error allowed in the step.


def _solve_linear(function: Callable[[Array], Array], target: Array) -> Array:
    matrix = jax.jacfwd(function)(jnp.zeros(len(target)))
    return jnp.linalg.solve(jnp.where(jnp.isfinite(matrix), matrix, jnp.eye(len(target))), target)


class Implicit(AbstractRungeKutta):
    """A stiffly accurate ESDIRK method, with one Jacobian for each step.

    The stepping loop fills in `allowed(y0, y1)`, the error that each entry may have, and the number
    of last entries that are `integrals`, on which nothing depends.
    """

    method: diffrax.Kvaerno3 | diffrax.Kvaerno4 | diffrax.Kvaerno5
    allowed: Callable[[Array, Array], Array] | None = None
    integrals: int = 0
    reversible: bool = False
    interpolation_cls: ClassVar = diffrax.ThirdOrderHermitePolynomialInterpolation

    def step(
        self,
        terms: PyTree,
        t0: PyTree,
        t1: PyTree,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: PyTree,
    ) -> tuple:
        tableau = self.tableau
        allowed, dt, stages = self.allowed, t1 - t0, len(tableau.weights)
        assert allowed is not None
        own, solved = dt * tableau.diagonal, np.arange(len(y0)) < len(y0) - self.integrals
        jacobian, first = jax.jacfwd(lambda y: (terms.vf(t0, y, args),) * 2, has_aux=True)(y0)
        jacobian = jnp.where(solved[:, None] & jnp.isfinite(jacobian), jacobian, 0.0)
        inverse = jnp.linalg.inv(lax.stop_gradient(jnp.eye(len(y0)) - own * jacobian))

        def stage(slopes: Array, row: tuple) -> tuple[Array, Array]:
            index, weights, node = row
            known = y0 + dt * (weights[:, None] * slopes).sum(axis=0)

            def excess(slope: Array) -> Array:
                return slope - terms.vf(t0 + node * dt, known + own * slope, args)

            def iterate(state: tuple) -> tuple:
                slope, _, count = state
                change = (inverse * excess(slope)).sum(axis=1)
                size = jnp.abs(own * change) / allowed(y0, known + own * (slope - change))
                return (
                    slope - change,
                    lax.stop_gradient(jnp.where(solved, size, 0).max()),
                    count + 1,
                )

            def settle(_: Callable, guess: Array) -> tuple[Array, Array]:
                # Two at least, since the derivatives may need them where the values do not.
                return lax.while_loop(
                    lambda state: (
                        ((state[1] > _SETTLED) | (state[2] < 2)) & (state[2] < _MOST_ITERATIONS)
                    ),
                    iterate,
                    (guess, jnp.zeros(()), 0),
                )[:2]

            guess = slopes[index - 1]
            slope, size = (
                lax.custom_root(excess, guess, settle, _solve_linear, has_aux=True)
                if self.reversible
                else settle(excess, guess)
            )
            return slopes.at[index].set(slope), size <= _SETTLED

        # The last stage's slope is free of the noise that a stiff field makes of rounding in y0.
        slopes = jnp.zeros((stages, len(y0))).at[0].set(jnp.where(made_jump, first, solver_state))
        weights = np.array([np.pad(row, (0, stages - len(row))) for row in tableau.lower])
        slopes, settled = lax.scan(stage, slopes, (np.arange(1, stages), weights, tableau.nodes))
        y1 = y0 + dt * (tableau.weights[:, None] * slopes).sum(axis=0)
        # The inverse damps the estimate in the stiff directions, as the method damps the error.
        error = (inverse * dt * (tableau.error_weights[:, None] * slopes).sum(axis=0)).sum(axis=1)
        dense = {"y0": y0, "y1": y1, "k0": dt * slopes[0], "k1": dt * slopes[-1]}
        error = jnp.where(settled.all(), error, jnp.inf)
        return y1, error, dense, slopes[-1], diffrax.RESULTS.successful
