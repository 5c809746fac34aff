"""The parameters on which a model's results depend, read off its traced arithmetic.

It errs one way only: a parameter that is left out can have no effect.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.compat.jaxprs import Jaxpr, Literal
from jaxepi.custom_types import Params
from jaxepi.models.model_like import ModelLike
from jaxepi.models.parameters import Recorder

type Names = frozenset[str]
type Shapes = tuple[tuple[str, tuple[int, ...]], ...]

# These give 0 if all their operands are 0, and the second kind if their first is.
_KEEP_ZERO = {"add", "sub", "max", "min", "neg", "abs", "sqrt", "sin", "tanh", "reduce_sum"}
_KEEP_FIRST = {"div", "broadcast_in_dim", "convert_element_type", "reshape", "squeeze", "slice"}


class Dependence(NamedTuple):
    """Of the state at time 0, of the times of jumps, and of all that a run computes."""

    start: Names
    jumps: Names
    run: Names


def shapes_of(params: Params) -> Shapes:
    return tuple(sorted((name, np.shape(value)) for name, value in params.items()))


@functools.lru_cache(maxsize=32)
def _traced(model: ModelLike, shapes: Shapes) -> tuple[Jaxpr, Any]:
    def exercise(values: list, t: Any, filler: Any) -> list:
        return model.exercise(Recorder(dict(zip(dict(shapes), values, strict=True))), t, filler)

    values, number = [jax.ShapeDtypeStruct(shape, float) for _, shape in shapes], np.zeros(())
    traced, results = jax.make_jaxpr(exercise, return_shape=True)(values, number, number)
    return traced, jax.tree.structure(results)


@functools.lru_cache(maxsize=512)
def dependence(model: ModelLike, shapes: Shapes, zeros: Names = frozenset()) -> Dependence:
    """While the parameters `zeros` are 0, which silences whatever they multiply."""
    jaxpr, structure = _traced(model, shapes)
    given = dict(zip(jaxpr.invars[-len(shapes) - 2 :], dict(shapes), strict=False))
    reads = {var: frozenset([name]) for var, name in given.items()}
    null = {var for var, name in given.items() if name in zeros}

    def read_by(variables: list) -> Names:
        live = (var for var in variables if not isinstance(var, Literal) and var not in null)
        return frozenset[str]().union(*(reads.get(var, ()) for var in live))

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        zero = [not isinstance(var, Literal) and var in null for var in equation.invars]
        if any(zero) and (
            name == "mul" or (name in _KEEP_ZERO and all(zero)) or (name in _KEEP_FIRST and zero[0])
        ):
            null.update(equation.outvars)
        else:
            reads |= dict.fromkeys(equation.outvars, read_by(equation.invars))
    start, jumps, *rest = jax.tree.unflatten(structure, [read_by([x]) for x in jaxpr.outvars])
    return Dependence(start, jumps or frozenset(), start.union(*jax.tree.leaves(rest)))
