"""Defining a JAX primitive, for which there is no public way. Callers must manage without."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.core import ShapedArray

from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn, Primitive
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
_APPLIED: dict[Primitive, Callable[..., list[Array]]] = {}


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
    _APPLIED[primitive] = apply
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


def deferred(
    function: Callable[[Array], Array], like: Callable[[ShapedArray], ShapedArray]
) -> Callable[[Array], Array]:
    """`function`, traced only if it is lowered, which a branch for another platform is not.

    `like` gives the type of its result from that of its input. It has no derivative.
    """

    def apply(x: Array, batches: int) -> list[Array]:
        return [functools.reduce(lambda f, _: jax.vmap(f), range(batches), function)(x)]

    def shapes(x: ShapedArray, batches: int) -> list[ShapedArray]:
        one = like(ShapedArray(x.shape[batches:], x.dtype))
        return [ShapedArray(x.shape[:batches] + one.shape, one.dtype)]

    def batch(inputs: list[Array], axes: list[int], batches: int) -> tuple:
        return bind(batch_first(inputs[0], axes[0], 0), batches=batches + 1), [0]

    bind = define(function.__name__, apply, shapes, batch)
    return (lambda x: bind(x, batches=0)[0]) if CAN_DEFINE else function


def written_out(equation: JaxprEqn) -> Jaxpr | None:
    """What the equation does, in JAX's own operations, if its primitive was defined here."""
    if not (apply := _APPLIED.get(equation.primitive)):
        return None
    avals = (var.aval for var in equation.invars)
    return jax.make_jaxpr(functools.partial(apply, **equation.params))(*avals)


def batch_first(array: Array, axis: int | None, size: int) -> Array:
    """For a rule of batching: the array with the batch as its first axis."""
    if axis is None:
        return lax.broadcast(array, (size,))
    return lax.transpose(array, (axis, *(at for at in range(array.ndim) if at != axis)))


def opened(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its constants as its first inputs. It may be called if `CAN_DEFINE`."""
    return jaxpr.with_consts([])
