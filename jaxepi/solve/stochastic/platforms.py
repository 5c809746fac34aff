"""Control flow that suits the device, with the same results on each.

A CPU gains by skipping work and by short programs. On a GPU each loop and branch costs launches,
cuts the kernels around it apart, and may wait for the host, so there the work is written straight.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import PyTree
from jaxepi.solve.scalars import any_member
from jaxepi.solve.stochastic.draws import count
from jaxepi.support.splitmix import Bits

_MOST_UNROLLED = 16


def short_scan(body: Callable, first: PyTree, rows: PyTree) -> PyTree:
    """What `lax.scan` stacks, over a few rows."""

    def scan(unroll: int) -> PyTree:
        return lax.scan(body, first, rows, unroll=unroll)[1]

    return lax.platform_dependent(cpu=lambda: scan(1), default=lambda: scan(_MOST_UNROLLED))


def running_sums(rows: Array) -> Array:
    """Down the first axis, in order, so that a row of zeros changes no sum."""
    if len(rows) <= _MOST_UNROLLED // 2:
        return jnp.stack(list(itertools.accumulate(jnp.unstack(rows))))
    return short_scan(lambda total, x: (total + x, total + x), jnp.zeros_like(rows[0]), rows)


def if_any[T](wanted: Array, compute: Callable[[], T], otherwise: T) -> T:
    """`compute()` in the runs where it is `wanted`."""

    @functools.partial(jax.jit, inline=True)
    def masked() -> T:
        return jax.tree.map(lambda a, b: jnp.where(wanted, a, b), compute(), otherwise)

    return lax.platform_dependent(
        cpu=lambda: lax.cond(any_member(wanted), masked, lambda: otherwise), default=masked
    )


def poisson(bits: Bits, means: Array) -> Array:
    """`count`, which on a GPU does not first ask what the other runs need."""
    return lax.platform_dependent(bits, means, cpu=count, default=jnp.vectorize(count))
