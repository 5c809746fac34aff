"""Both modes of derivative for a likelihood that works out its own gradient.

The gradient is given to JAX as a row of numbers, and its own derivative as differences of that.
"""

from collections.abc import Callable
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.models.model import Model

type Values = dict[str, Array]

_NUDGE = 1e-7
# The step, as a share of a parameter, over which a gradient is differenced: one that is exact, and
# one that is itself from differences.
FINE_STEP, COARSE_STEP = 1e-5, 1e-3


class Sloped(Protocol):
    @property
    def model(self) -> Model: ...
    def height(self, params: Values) -> Array: ...
    def sloped(self, moved: Values, still: Values) -> tuple[Array, Values, Array]:
        """The height, its gradient by `moved`, and the step over which to difference that."""


def _sizes(model: Model, params: Values) -> Array:
    """Of each element. One that may take either sign is not small just because it is near 0."""

    def size(name: str, value: Array) -> Array:
        least = 1e-2 if (kind := model.parameter(name)) and kind.low < 0 else 0.0
        return jnp.where(value == 0, 1.0, jnp.maximum(jnp.abs(value), least))

    return ravel_pytree({name: size(name, value) for name, value in params.items()})[0]


def by_differences(
    height: Callable[[Values], Array], model: Model, moved: Values, still: Values
) -> tuple[Array, Values, Array]:
    """What `sloped` gives, for a `height` whose exact derivative would take long to compile."""
    (point, unravel), steps = ravel_pytree(moved), _NUDGE * _sizes(model, moved)
    nudged = point + steps * np.eye(len(point) + 1, len(point), -1)
    heights = lax.map(lambda x: height(still | unravel(x)), nudged)
    return heights[0], unravel((heights[1:] - heights[0]) / steps), jnp.asarray(COARSE_STEP)


@eqx.filter_custom_jvp
def differentiable_height(params: Values, likelihood: Sloped) -> Array:
    return likelihood.height(params)


@differentiable_height.def_jvp
def _height_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (params, likelihood), moves = primals, {k: v for k, v in tangents[0].items() if v is not None}
    value, gradient, _ = _sloped(params, likelihood, tuple(moves))
    return value, sum(((gradient[k] * move).sum() for k, move in moves.items()), jnp.zeros(()))


def _split(params: Values, likelihood: Sloped, names: tuple[str, ...]) -> Any:
    still = {name: value for name, value in params.items() if name not in names}
    return likelihood.sloped({name: params[name] for name in names}, still)


_sloped = eqx.filter_custom_jvp(_split)


@_sloped.def_jvp
def _sloped_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (params, likelihood, names), found = primals, _split(*primals)
    moves = {name: move for name, move in tangents[0].items() if move is not None}
    moved = {name: params[name] for name in moves}
    (point, unravel), steps = ravel_pytree(moved), found[2] * _sizes(likelihood.model, moved)
    nudged = point + steps * np.concatenate([np.eye(len(point)), -np.eye(len(point))])

    def at(x: Array) -> tuple:
        return _split(params | unravel(x), likelihood, names)

    def along(ends: Array) -> Array:
        ahead, behind = jnp.split(ends, 2)
        return (ahead - behind).T / (2 * steps) @ ravel_pytree(moves)[0]

    if isinstance(nudged, jax.core.Tracer):
        ends = lax.map(at, nudged)
    else:
        ends = jax.tree.map(lambda *each: jnp.stack(each), *map(at, nudged))
    return found, jax.tree.map(lambda each: along(each).T, ends)
