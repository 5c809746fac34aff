"""A loop of unknown length that can be differentiated in reverse."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.ad_checkpoint import checkpoint_name

from jaxepi.custom_types import PyTree

MOST_STEPS = 256
# So many states are kept for the way back. Any between them are worked out again.
_KEPT = 8
# For `jax.checkpoint` around the loop, which then does not run it twice.
KEEP_LOOPS = jax.checkpoint_policies.save_only_these_names("loop")

# From a time, a state and the constants, to the next time and state, and whether that is the last.
type Body = Callable[[Array, Array, PyTree], tuple[Array, Array, Array]]


def _forward(
    step: Body, t: Array, state: Array, constants: PyTree, expected: Array
) -> tuple[Array, tuple]:
    stride = jnp.ceil(jnp.clip(jnp.nan_to_num(expected), 1, MOST_STEPS) / _KEPT).astype(int)

    def record(carry: tuple) -> tuple:
        t, state, _, count, times, states = carry
        slot = jnp.where(count % stride == 0, jnp.minimum(count // stride, _KEPT), _KEPT)
        times = lax.dynamic_update_index_in_dim(times, t, slot, 0)
        states = lax.dynamic_update_index_in_dim(states, state, slot, 0)
        return *step(t, state, constants), count + 1, times, states

    blank = (jnp.zeros(_KEPT + 1), jnp.zeros((_KEPT + 1, *state.shape)))
    _, state, done, *kept = lax.while_loop(
        lambda carry: ~carry[2] & (carry[3] < MOST_STEPS), record, (t, state, False, 0, *blank)
    )
    last, *kept = (
        checkpoint_name(x, "loop") for x in (jnp.where(done, state, jnp.nan), stride, *kept)
    )
    return last, (*kept, constants)


@functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
def repeat(step: Body, t: Array, state: Array, constants: PyTree, expected: Array) -> Array:
    """The state after the last of about `expected` steps; NaN if `MOST_STEPS` are too few."""
    return _forward(step, t, state, constants, expected)[0]


def _backward(step: Body, kept: tuple, cotangent: Array) -> tuple:
    stride, count, times, states, constants = kept

    def undo(back: Array, carry: tuple) -> tuple:
        index = count - 1 - back
        slot = jnp.minimum(index // stride, _KEPT - 1)
        start = lax.fori_loop(
            slot * stride,
            index,
            lambda _, at: step(at[0], at[1], constants)[:2],
            (times[slot], states[slot]),
        )
        _, pull = jax.vjp(lambda *given: step(*given)[:2], *start, constants)
        *onward, more = pull(carry[:2])
        return *onward, jax.tree.map(jnp.add, carry[2], more)

    nothing = jax.tree.map(jnp.zeros_like, constants)
    return *lax.fori_loop(0, count, undo, (jnp.zeros(()), cotangent, nothing)), None


repeat.defvjp(_forward, _backward)
