"""A function traced once into a flat list of operations, none of them repeated.

A solve asks a model for its rates, its incidence and its flows, and each holds the force of
infection. XLA often misses such repeats inside a loop, and cannot find them in a reverse pass.
"""

from collections.abc import Callable, Hashable, Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import ShapedArray

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn, Primitive
from jaxepi.custom_types import PyTree
from jaxepi.solve.scalars import has_scalar_form

COMPARISONS = {"lt", "le", "gt", "ge"}

# Each value in the function has a number.
type Slots = tuple[int, ...]


class Operation(NamedTuple):
    name: str
    primitive: Primitive
    params: dict[str, PyTree]
    inputs: Slots
    outputs: Slots
    has_effect: bool = False

    def __call__(self, *xs: Array) -> list[Array]:
        return jaxprs.as_list(self.primitive, jaxprs.bind(self.primitive, self.params, *xs))


def _compares(jaxpr: Jaxpr) -> bool:
    return not COMPARISONS.isdisjoint(map(jaxprs.operation, jaxprs.nested_equations(jaxpr)))


def _can_hash(key: Hashable) -> bool:
    try:
        hash(key)
    except TypeError:
        return False
    return True


class Traced:
    """`function`, for arguments like the `examples`."""

    def __init__(self, function: Callable[..., PyTree], *examples: PyTree) -> None:
        jaxpr, result = jax.make_jaxpr(function, return_shape=True)(*examples)
        self.avals: list[ShapedArray] = []
        self.constants: dict[int, PyTree] = {}
        self.operations: list[Operation] = []
        self._seen: dict[Hashable, Slots] = {}
        self.arguments = self._new(var.aval for var in jaxpr.invars)
        self.results = self._inline(jaxpr, self.arguments)
        self._structure = jax.tree.structure(result)
        self._drop_unused()

    def _new(self, avals: Iterable[PyTree]) -> Slots:
        first = len(self.avals)
        self.avals += avals
        return tuple(range(first, len(self.avals)))

    def _constant(self, value: PyTree, aval: PyTree) -> int:
        key = aval, id(value) if isinstance(value, jax.Array) else np.asarray(value).tobytes()
        if key not in self._seen:
            (slot,) = self._seen[key] = self._new([aval])
            self.constants[slot] = value
        return self._seen[key][0]

    def _inline(self, jaxpr: Jaxpr, arguments: Slots) -> Slots:
        def once(equation: JaxprEqn, inputs: list[int]) -> Slots:
            key: Hashable = (equation.primitive, tuple(inputs), *sorted(equation.params.items()))
            if equation.effects or not _can_hash(key):
                key = object()
            if key not in self._seen:
                self._seen[key] = self._add(equation, tuple(inputs))
            return self._seen[key]

        return tuple(jaxprs.evaluate(jaxpr, arguments, once, self._constant, self._constant))

    def _add(self, equation: JaxprEqn, inputs: Slots) -> Slots:
        primitive, params, has_effect = equation.primitive, equation.params, bool(equation.effects)
        callee = jaxprs.callee(equation)
        if callee not in (None, "searchsorted") and not has_scalar_form(str(callee)):
            return self._inline(next(jaxprs.inner_jaxprs(equation)), inputs)
        name = callee or jaxprs.operation(equation)
        outputs = self._new(var.aval for var in equation.outvars)
        if name == "cond" and not has_effect and any(map(_compares, params["branches"])):
            # Every branch is worked out, so that the thresholds inside can be seen.
            branches = [self._inline(branch, inputs[1:]) for branch in params["branches"]]
            self.operations += [
                Operation("select_n", lax.select_n_p, {}, (inputs[0], *cases), (output,))
                for output, *cases in zip(outputs, *branches, strict=True)
            ]
        else:
            self.operations.append(Operation(name, primitive, params, inputs, outputs, has_effect))
        return outputs

    def _drop_unused(self) -> None:
        needed, kept = set(self.results), []
        for operation in reversed(self.operations):
            if operation.has_effect or needed.intersection(operation.outputs):
                needed.update(operation.inputs)
                kept.append(operation)
        self.operations = kept[::-1]

    def is_float(self, slot: int) -> bool:
        return jnp.issubdtype(self.avals[slot].dtype, np.floating)

    def following(self, slots: Iterable[int]) -> set[int]:
        """These values, and all that depend on them."""
        found = set(slots)
        for operation in self.operations:
            if found.intersection(operation.inputs):
                found.update(operation.outputs)
        return found

    def __call__(
        self, *arguments: PyTree, apply: Callable[..., list[Array]] = Operation.__call__
    ) -> PyTree:
        """The result, with each operation done by `apply(operation, *inputs)`."""
        values = self.constants | dict(zip(self.arguments, jax.tree.leaves(arguments), strict=True))
        for operation in self.operations:
            found = apply(operation, *(values[slot] for slot in operation.inputs))
            values.update(zip(operation.outputs, found, strict=True))
        return jax.tree.unflatten(self._structure, [values[slot] for slot in self.results])
