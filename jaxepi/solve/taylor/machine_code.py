"""The Taylor method's loops, in the forms that XLA compiles well for a CPU and for a GPU."""

import functools
from collections.abc import Callable

import jax
from jax import Array, lax

from jaxepi.compat.xla import as_one_cpu_call
from jaxepi.custom_types import PyTree
from jaxepi.solve.scalars import any_member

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
