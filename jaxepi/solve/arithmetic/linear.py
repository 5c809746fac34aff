"""A linear map whose transpose is given, so that one function can have both modes of derivative.

`jax.custom_vjp` gives up forward mode, and JAX's own `linear_call` does not work under vmap.
"""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.core import ShapedArray

from jaxepi.compat.primitives import batch_first, define
from jaxepi.custom_types import PyTree

# From the point at which it is taken and a vector, to another vector. Each is a list of arrays.
type Map = Callable[[list[Array], list[Array]], list[Array]]


def linear(
    push: Map, pull: Map, point: Sequence[Array], vector: Sequence[Array], like: Sequence[PyTree]
) -> list[Array]:
    """`push(point, vector)`, which has the shapes of `like`, and whose transpose is `pull`.

    Neither may close over a traced value. Only that which is needed is ever traced. It needs
    `compat.primitives.CAN_DEFINE`.
    """
    shapes = tuple(jnp.shape(each) for each in like)
    return _linear(*point, *vector, push=push, pull=pull, split=len(point), shapes=shapes)


def _apply(*arrays: Array, push: Map, split: int, **_: PyTree) -> list[Array]:
    return push(list(arrays[:split]), list(arrays[split:]))


def _transpose(cotangents: list, arrays: list, *, pull: Map, split: int, **_: PyTree) -> list:
    found = pull(arrays[:split], cotangents)
    pairs = zip(arrays[split:], found, strict=True)
    return [None] * split + [own if x is None else None for x, own in pairs]


def _jvp(arrays: Sequence[Array], tangents: Sequence[PyTree], **settings: PyTree) -> tuple:
    moving = [i for i, each in enumerate(tangents) if each is not None]

    def of_moving(*moved: Array) -> list[Array]:
        replaced = dict(zip(moving, moved, strict=True))
        return _apply(*(replaced.get(i, each) for i, each in enumerate(arrays)), **settings)

    return jax.jvp(of_moving, [arrays[i] for i in moving], [tangents[i] for i in moving])


def _batch(
    arrays: Sequence[Array], axes: Sequence, *, push: Map, pull: Map, split: int, shapes: tuple
) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    vector = [batch_first(*each, size) for each in zip(arrays[split:], axes[split:], strict=True)]
    push, pull = (jax.vmap(each, (list(axes[:split]), 0)) for each in (push, pull))
    shapes = tuple((size, *shape) for shape in shapes)
    found = _linear(*arrays[:split], *vector, push=push, pull=pull, split=split, shapes=shapes)
    return found, [0] * len(found)


_linear = define(
    "jaxepi_linear",
    _apply,
    lambda *_, shapes, **__: [ShapedArray(shape, float) for shape in shapes],
    _batch,
    jvp=_jvp,
    transpose=_transpose,
)
