"""Getting XLA to compile a long stretch of scalar arithmetic well, for a batch on a CPU.

Left alone it goes wrong in three ways. It runs a long loop body one operation at a time. It fuses
all that a result depends on into that result, and so repeats the recurrences for each coefficient.
And it multiplies by a constant one run at a time, which undoes the vectors around it.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from jaxepi.compat.jaxprs import Jaxpr, Literal
from jaxepi.compat.primitives import CAN_DEFINE, batch_first, define, opened
from jaxepi.compat.xla import as_one_cpu_call
from jaxepi.custom_types import PyTree
from jaxepi.solve.scalars import any_member

# So many runs fill the widest vector of a CPU.
LANES = 8
# To ask whether to go on, a GPU launches two kernels and waits for the host.
_STEPS_UNASKED = 16


def in_one_kernel(
    loop: Callable[..., PyTree], elsewhere: Callable[..., PyTree] | None = None
) -> Callable[..., PyTree]:
    """`loop`, as one function of machine code. It must hold no scatter and no library call."""
    traced = jax.jit(loop)
    whole = as_one_cpu_call(traced)
    return lambda *given: lax.platform_dependent(*given, cpu=whole, default=elsewhere or traced)


def while_any[T](due: Callable[[T], Array], advance: Callable[[T], T], first: T) -> T:
    """Advance until no run of the batch is due. `advance` must leave alone those that are not."""
    once = jax.jit(advance, inline=True)

    def loop(turn: Callable[[T], T], first: T) -> T:
        return lax.while_loop(lambda state: any_member(due(state)), turn, first)

    def several(state: T) -> T:
        return lax.fori_loop(0, _STEPS_UNASKED, lambda _, now: once(now), state)

    return in_one_kernel(functools.partial(loop, once), functools.partial(loop, several))(first)


def _on_arrays(*arrays: Array, jaxpr: Jaxpr, fenced: bool) -> list[Array]:
    """The scalar program for each entry. Fences keep what is shared from being fused or folded."""
    shape, fence = arrays[0].shape, lax.optimization_barrier if fenced else lambda x: x
    uses = collections.Counter(var for var in jaxpr.outvars if not isinstance(var, Literal))
    needed = []
    for equation in reversed(jaxpr.eqns):
        if equation.outvars[0] in uses:
            needed.append(equation)
            uses.update(var for var in equation.invars if not isinstance(var, Literal))
    values: dict[Any, Array] = dict(zip(jaxpr.invars, map(fence, arrays), strict=True))

    def read(var: Any) -> Array:
        dtype = var.aval.dtype
        if not isinstance(var, Literal):
            return values[var]
        constant = np.asarray(var.val, dtype)
        if (key := (constant.dtype, constant.tobytes())) not in values:
            values[key] = fence(jnp.full(shape, constant))
        return values[key]

    for equation in reversed(needed):
        (result,), inputs = equation.outvars, list(map(read, equation.invars))
        if equation.primitive.name == "broadcast_in_dim":
            values[result] = inputs[0]
            continue
        found = equation.primitive.bind(*inputs, **equation.params)
        values[result] = fence(found) if uses[result] > 1 else found
    return list(map(read, jaxpr.outvars))


def _batched(arrays: Sequence[Array], axes: Sequence[Any], jaxpr: Jaxpr) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    alike = (batch_first(x, axis, size) for x, axis in zip(arrays, axes, strict=True))
    return _entrywise(*alike, jaxpr=jaxpr), [0] * len(jaxpr.outvars)


_entrywise = define(
    "entrywise",
    functools.partial(_on_arrays, fenced=False),
    lambda first, *_, jaxpr: [ShapedArray(first.shape, var.aval.dtype) for var in jaxpr.outvars],
    _batched,
    on_cpu=functools.partial(_on_arrays, fenced=True),
)


def entrywise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function that holds nothing but scalars, as one operation. It has no derivative."""

    def call(*arguments: PyTree) -> PyTree:
        with jax.disable_jit():  # This writes out the helpers of jax.numpy.
            traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs = [*traced.consts, *jax.tree.leaves(arguments)]
        found = _entrywise(*inputs, jaxpr=opened(traced))
        return jax.tree.unflatten(jax.tree.structure(like), found)

    return call if CAN_DEFINE else function
