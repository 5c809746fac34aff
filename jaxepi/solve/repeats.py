"""A function traced once, with each thing that it works out twice worked out once.

A solve asks a model for its rates, its incidence and its flows, and each holds the force of
infection. XLA often misses such repeats inside a loop, and cannot find them in a reverse pass.
"""

from collections.abc import Callable, Hashable

import jax
import numpy as np
from jax.extend.core import Jaxpr, Literal

from jaxepi.custom_types import PyTree


def _content(value: PyTree) -> Hashable:
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _distinct(jaxpr: Jaxpr) -> Jaxpr:
    first: dict[Hashable, PyTree] = {}
    same: dict[PyTree, PyTree] = {}
    for var, value in zip(jaxpr.constvars, jaxpr.consts, strict=True):
        if isinstance(value, np.ndarray):
            same[var] = first.setdefault((var.aval, _content(value)), var)

    def renamed(variables: list) -> list:
        return [var if isinstance(var, Literal) else same.get(var, var) for var in variables]

    kept = []
    for equation in jaxpr.eqns:
        inputs = renamed(equation.invars)
        names = [(x.aval, _content(x.val)) if isinstance(x, Literal) else x for x in inputs]
        key = (equation.primitive, *names, *sorted(equation.params.items()))
        try:
            earlier = equation if equation.effects else first.setdefault(key, equation)
        except TypeError:  # A setting that cannot be hashed.
            earlier = equation
        if earlier is equation:
            kept.append(equation.replace(invars=inputs))
        else:
            same.update(zip(equation.outvars, earlier.outvars, strict=True))
    return jaxpr.replace(eqns=kept, outvars=renamed(jaxpr.outvars))


def without_repeats(function: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """`function`, for arguments like the `examples`."""
    traced, result = jax.make_jaxpr(function, return_shape=True)(*examples)
    jaxpr, structure = _distinct(traced), jax.tree.structure(result)
    return lambda *arguments: jax.tree.unflatten(
        structure, jax.core.eval_jaxpr(jaxpr, jaxpr.consts, *jax.tree.leaves(arguments))
    )
