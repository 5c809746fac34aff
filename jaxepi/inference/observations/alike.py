"""Series of single groups that differ only in their numbers go through compiled code together.

The program then does not grow with the number of groups that are observed.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import PyTree
from jaxepi.inference.density.target import form


def alike(items: Sequence[tuple]) -> Iterator[list[tuple]]:
    """Runs of neighbours with one form. Each item begins with a `Channel`."""
    for _, run in itertools.groupby(items, lambda x: object() if x[0].group is None else form(x)):
        yield list(run)


def _stacked(run: Sequence[PyTree]) -> tuple[PyTree, PyTree]:
    """The arrays of the items along a new first axis, and all else, for `eqx.combine`."""
    arrays = [eqx.filter(item, eqx.is_array) for item in run]
    rest = eqx.filter(run[0], eqx.is_array, inverse=True)
    return jax.tree.map(lambda *parts: jnp.stack(parts), *arrays), rest


def for_each_series[T](function: Callable[..., T], *columns: Sequence[PyTree]) -> list[T]:
    """`map`, where the first column holds the channels."""
    found: list[T] = []
    for run in alike(list(zip(*columns, strict=True))):
        if len(run) == 1:
            found.append(function(*run[0]))
            continue
        arrays, rest = _stacked(run)
        results = jax.vmap(lambda own, rest=rest: function(*eqx.combine(own, rest)))(arrays)
        leaves, structure = jax.tree.flatten(results)
        found += [
            jax.tree.unflatten(structure, own)
            for own in zip(*map(jnp.unstack, leaves), strict=True)
        ]
    return found


def in_turn[C](
    step: Callable[[C, tuple], tuple[C, Array]], carry: C, run: Sequence[tuple]
) -> tuple[C, Array]:
    """`lax.scan` over a run of `alike` items."""
    if len(run) == 1:
        carry, found = step(carry, run[0])
        return carry, found[None]
    arrays, rest = _stacked(run)
    return lax.scan(lambda carry, own: step(carry, eqx.combine(own, rest)), carry, arrays)
