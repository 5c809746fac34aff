"""One pass of the filter where that is accurate, and the iterated filter where it is not.

It serves users' own code, which may ask for any parameters. One pass errs with the cube of the
moves that it makes, so those decide. In between, the two are blended smoothly.
"""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.inference.filters.derivatives import FINE_STEP, Values, by_differences
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.iterated import IteratedFilter
from jaxepi.inference.filters.path_search import smoothstep
from jaxepi.inference.filters.state_space import StateSpaceModel

# One pass is within 0.35 of particles up to the first strain. From the second it has no part.
_STRAINS = (0.15, 0.35)


def _in_one_pass(ekf: KalmanFilter, params: Values) -> tuple[Array, Array]:
    """The log-likelihood, and the strain."""
    steps = ekf.steps(params)
    moves = jax.vmap(ekf.process.difference)(steps.after.state, steps.before.state)
    strain = jnp.sqrt((moves[:, : ekf.process.states.stop] ** 6).sum(axis=1) + 1e-100).sum()
    total = ekf.prediction(steps, params).total
    return total, jnp.where(jnp.isfinite(total + strain), strain, jnp.inf)


def _blend(ekf: KalmanFilter, params: Values) -> Array:
    (rough, strain), fine = _in_one_pass(ekf, params), ekf.recast(IteratedFilter)(params).total
    share = smoothstep(strain, *_STRAINS)
    return jnp.where(share < 1, rough + share * (fine - rough), fine)


_height = eqx.filter_jit(_in_one_pass)
_blended_height = eqx.filter_jit(_blend)


@eqx.filter_jit
def _sloped(ekf: KalmanFilter, moved: Values, still: Values) -> tuple[tuple, Array]:
    slopes = jax.value_and_grad(lambda own: _in_one_pass(ekf, still | own), has_aux=True)
    (total, strain), gradient = slopes(moved)
    return (total, gradient, jnp.asarray(FINE_STEP)), strain


@eqx.filter_jit
def _blended_sloped(ekf: KalmanFilter, moved: Values, still: Values) -> tuple:
    return by_differences(functools.partial(_blend, ekf), ekf.model, moved, still)


def _if_strained[T](found: T, strain: Array, instead: Callable[[], T]) -> T:
    strained = strain > _STRAINS[0]
    if not isinstance(strained, jax.core.Tracer):  # So nothing compiles that is not needed.
        return instead() if strained else found
    # Under vmap, `cond` would run both branches always.
    return lax.while_loop(lambda x: x[0], lambda x: (~x[0], instead()), (strained, found))[1]


class BlendedFilter(KalmanFilter):
    def height(self, params: Values) -> Array:
        return _if_strained(*_height(self, params), lambda: _blended_height(self, params))

    def sloped(self, moved: Values, still: Values) -> tuple[Array, Values, Array]:
        found, strain = _sloped(self, moved, still)
        return _if_strained(found, strain, lambda: _blended_sloped(self, moved, still))


def for_any_parameters(likelihood: StateSpaceModel) -> StateSpaceModel:
    return likelihood.recast(BlendedFilter) if type(likelihood) is KalmanFilter else likelihood
