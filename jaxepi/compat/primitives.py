"""Defining a JAX primitive, for which there is no public way. Callers must manage without."""

from collections.abc import Callable
from typing import Any

from jax import Array, lax

from jaxepi.compat.jaxprs import Jaxpr, Primitive
from jaxepi.compat.optional import optional

_JVPS, _TRANSPOSES, _ZERO, _instantiated, _is_undefined = _AD = [
    optional("jax.interpreters.ad", name)
    for name in (
        *("primitive_jvps", "primitive_transposes"),
        *("Zero", "instantiate_zeros", "is_undefined_primal"),
    )
]
_BATCHERS = optional("jax.interpreters.batching", "primitive_batchers")
_register, _lowered = (
    optional("jax.interpreters.mlir", name) for name in ("register_lowering", "lower_fun")
)
CAN_DEFINE = hasattr(Jaxpr, "with_consts") and not any(
    each is None for each in (*_AD, _BATCHERS, _register, _lowered)
)


def define(
    name: str,
    apply: Callable[..., list[Array]],
    shapes: Callable[..., list[Any]],
    batch: Callable[..., tuple],
    *,
    on_cpu: Callable[..., list[Array]] | None = None,
    jvp: Callable[..., tuple] | None = None,
    transpose: Callable[..., list] | None = None,
) -> Callable[..., list[Array]]:
    """The function that binds a primitive with many results. It may be called if `CAN_DEFINE`.

    For `jvp` a tangent that is zero is None. For `transpose` an input that is linear is None.
    """
    primitive = Primitive(name)
    if not CAN_DEFINE:
        return primitive.bind
    primitive.multiple_results = True
    primitive.def_impl(apply)
    primitive.def_abstract_eval(shapes)
    _BATCHERS[primitive] = batch
    _register(primitive, _lowered(apply, multiple_results=True))
    if on_cpu:
        _register(primitive, _lowered(on_cpu, multiple_results=True), platform="cpu")
    if jvp:
        _JVPS[primitive] = lambda inputs, tangents, **params: jvp(
            inputs, [None if isinstance(x, _ZERO) else x for x in tangents], **params
        )
    if transpose:
        _TRANSPOSES[primitive] = lambda cotangents, *inputs, **params: transpose(
            [_instantiated(x) for x in cotangents],
            [None if _is_undefined(x) else x for x in inputs],
            **params,
        )
    return primitive.bind


def batch_first(array: Array, axis: int | None, size: int) -> Array:
    """For a rule of batching: the array with the batch as its first axis."""
    if axis is None:
        return lax.broadcast(array, (size,))
    return lax.transpose(array, (axis, *(at for at in range(array.ndim) if at != axis)))


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its constants as its first inputs. It may be called if `CAN_DEFINE`."""
    return jaxpr.with_consts([])
