"""A program of scalars as one operation, which a batch takes an entry to a lane.

Left alone, XLA's CPU backend goes wrong with such a program in three ways. It runs a long loop body
one operation at a time. It fuses all that a result depends on into that result, and so repeats what
the results share. And it multiplies by a constant one lane at a time, which undoes the vectors
around it.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn, Literal
from jaxepi.compat.primitives import CAN_DEFINE, batch_first, define, opened
from jaxepi.compat.xla import as_one_cpu_call
from jaxepi.custom_types import PyTree

# So many entries fill the widest vector of a CPU.
LANES = 8
_NAME = "entrywise"


def _called(equation: JaxprEqn) -> Jaxpr | None:
    return equation.params["jaxpr"] if equation.primitive.name == _NAME else jaxprs.body(equation)


def _loop(equation: JaxprEqn) -> tuple[Jaxpr, Jaxpr, int, int]:
    """Its test and body, and where the body's constants and the carry begin among its inputs."""
    given, middle = equation.params, equation.params["cond_nconsts"]
    return given["cond_jaxpr"], given["body_jaxpr"], middle, middle + given["body_nconsts"]


class _Lanes:
    """Runs scalar programs on arrays of one shape. Fences keep what is shared from being fused."""

    def __init__(self, shape: tuple[int, ...], fenced: bool) -> None:
        self.shape, self.fence = shape, lax.optimization_barrier if fenced else lambda x: x
        self.needs = functools.cache(self._needs)

    def _needs(self, jaxpr: Jaxpr, wanted: tuple[bool, ...]) -> tuple[list, collections.Counter]:
        """The equations that the `wanted` results need, and how often each value is read."""
        kept = (var for var, each in zip(jaxpr.outvars, wanted, strict=True) if each)
        uses, needed = collections.Counter(var for var in kept if not isinstance(var, Literal)), []
        for equation in reversed(jaxpr.eqns):
            if any(results := tuple(var in uses for var in equation.outvars)):
                reads: Sequence[bool] = [True] * len(equation.invars)
                if jaxprs.operation(equation) == "while":
                    reads = self._loop_reads(equation, results)
                    results = reads[-len(results) :]
                elif inner := _called(equation):
                    reads = self._reads(inner, results)
                needed.append((equation, results))
                inputs = (var for var, read in zip(equation.invars, reads, strict=True) if read)
                uses.update(var for var in inputs if not isinstance(var, Literal))
        return needed[::-1], uses

    def _reads(self, jaxpr: Jaxpr, wanted: tuple[bool, ...]) -> tuple[bool, ...]:
        uses = self.needs(jaxpr, wanted)[1]
        return tuple(var in uses for var in jaxpr.invars)

    def _loop_reads(self, equation: JaxprEqn, wanted: tuple[bool, ...]) -> tuple[bool, ...]:
        test, body, middle, _ = _loop(equation)
        tested, count = self._reads(test, (True,)), len(wanted)
        carried: tuple[bool, ...] = ()
        more = tuple(map(max, wanted, tested[middle:]))
        while more != carried:
            reads = self._reads(body, carried := more)
            more = tuple(map(max, carried, reads[-count:]))
        return tested[:middle] + reads[:-count] + carried

    def _while(self, equation: JaxprEqn, inputs: list, kept: tuple[bool, ...], active: Any) -> list:
        """A lane that has ended keeps its values, and holds up no loop inside this one."""
        test, body, middle, fixed = _loop(equation)

        def due(carry: list) -> Array:
            (going,) = self.run(test, inputs[:middle] + carry, (True,))
            return going if active is None else going & active

        def turn(state: tuple[Array, list]) -> tuple[Array, list]:
            going, carry = state
            moved = self.run(body, inputs[middle:fixed] + carry, kept, going)
            carry = jax.tree.map(lambda a, b: self.fence(lax.select(going, a, b)), moved, carry)
            return due(carry), carry

        first = [x if each else None for x, each in zip(inputs[fixed:], kept, strict=True)]
        return lax.while_loop(lambda state: state[0].any(), turn, (due(first), first))[1]

    def run(self, jaxpr: Jaxpr, inputs: list, wanted: tuple[bool, ...], active: Any = None) -> list:
        """The `wanted` results, and None for the others. Only `active` lanes need be right."""
        needed, uses = self.needs(jaxpr, wanted)
        values: dict[Any, Any] = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(var: Any) -> Any:
            if not isinstance(var, Literal):
                return values.get(var)
            constant = np.asarray(var.val, var.aval.dtype)  # type: ignore[attr-defined]
            if (key := (constant.dtype, constant.tobytes())) not in values:
                values[key] = self.fence(lax.broadcast(constant, self.shape))
            return values[key]

        for equation, results in needed:
            given, name = list(map(read, equation.invars)), jaxprs.operation(equation)
            if name == "while":
                last = self._while(equation, given, results, active)
                values.update(zip(equation.outvars, last, strict=True))
                continue
            if inner := _called(equation):
                found = self.run(inner, given, results, active)
            elif name == "broadcast_in_dim":
                values[equation.outvars[0]] = given[0]
                continue
            else:
                found = [equation.primitive.bind(*given, **equation.params)]
            for var, value in zip(equation.outvars, found, strict=True):
                values[var] = self.fence(value) if uses[var] > 1 else value
        return [read(x) if each else None for x, each in zip(jaxpr.outvars, wanted, strict=True)]


def _on_arrays(*arrays: Array, jaxpr: Jaxpr, fenced: bool = False) -> list[Array]:
    lanes = _Lanes(arrays[0].shape, fenced)
    return lanes.run(jaxpr, list(map(lanes.fence, arrays)), (True,) * len(jaxpr.outvars))


def _on_cpu(*arrays: Array, jaxpr: Jaxpr) -> list[Array]:
    run = functools.partial(_on_arrays, jaxpr=jaxpr, fenced=True)
    loops = any(jaxprs.operation(equation) == "while" for equation in jaxpr.eqns)
    return (as_one_cpu_call(jax.jit(run)) if loops else run)(*arrays)


def _batched(arrays: Sequence[Array], axes: Sequence[Any], jaxpr: Jaxpr) -> tuple:
    size = next(x.shape[axis] for x, axis in zip(arrays, axes, strict=True) if axis is not None)
    alike = (batch_first(x, axis, size) for x, axis in zip(arrays, axes, strict=True))
    return _entrywise(*alike, jaxpr=jaxpr), [0] * len(jaxpr.outvars)


_entrywise = define(
    _NAME,
    _on_arrays,
    lambda first, *_, jaxpr: [ShapedArray(first.shape, var.aval.dtype) for var in jaxpr.outvars],
    _batched,
    on_cpu=_on_cpu,
)


def _all_scalars(jaxpr: Jaxpr) -> bool:
    def plain(equation: JaxprEqn) -> bool:
        inner = list(jaxprs.inner_jaxprs(equation))
        if not inner:
            return not equation.primitive.multiple_results
        known = jaxprs.operation(equation) == "while" or _called(equation)
        return bool(known) and not any(each.consts for each in inner)

    return not jaxpr.effects and all(
        plain(each) and not any(var.aval.shape for var in (*each.invars, *each.outvars))  # type: ignore[attr-defined]
        for each in jaxprs.nested_equations(jaxpr)
    )


def as_one_operation(jaxpr: Jaxpr, inputs: list[Array]) -> list[Array] | None:
    """The results of a jaxpr of nothing but arithmetic on scalars, and loops of that; else None."""
    if not (CAN_DEFINE and _all_scalars(jaxpr)):
        return None
    return _entrywise(*jaxpr.consts, *inputs, jaxpr=opened(jaxpr))


def is_entrywise(equation: JaxprEqn) -> bool:
    return equation.primitive.name == _NAME


def entrywise(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """A function that holds nothing but scalars, as one operation. It has no derivative."""

    def call(*arguments: PyTree) -> PyTree:
        with jax.disable_jit():  # This writes out the helpers of jax.numpy.
            traced, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs = [*traced.consts, *jax.tree.leaves(arguments)]
        found = _entrywise(*inputs, jaxpr=opened(traced))
        return jax.tree.unflatten(jax.tree.structure(like), found)

    return call if CAN_DEFINE else function
