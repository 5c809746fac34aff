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
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, jaxprs_in_params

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
        found = self.primitive.bind(*xs, **self.primitive.get_bind_params(self.params))
        return found if self.primitive.multiple_results else [found]


def _compares(jaxpr: Jaxpr) -> bool:
    return any(
        each.primitive.name in COMPARISONS or any(map(_compares, jaxprs_in_params(each.params)))
        for each in jaxpr.eqns
    )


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
        constants = map(self._constant, jaxpr.consts, (var.aval for var in jaxpr.constvars))
        slots = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def read(var: PyTree) -> int:
            return self._constant(var.val, var.aval) if isinstance(var, Literal) else slots[var]

        for equation in jaxpr.eqns:
            inputs = tuple(map(read, equation.invars))
            key: Hashable = (equation.primitive, inputs, *sorted(equation.params.items()))
            if equation.effects or not _can_hash(key):
                key = object()
            if key not in self._seen:
                self._seen[key] = self._add(equation, inputs)
            slots.update(zip(equation.outvars, self._seen[key], strict=True))
        return tuple(map(read, jaxpr.outvars))

    def _add(self, equation: JaxprEqn, inputs: Slots) -> Slots:
        primitive, params, has_effect = equation.primitive, equation.params, bool(equation.effects)
        name = params["name"] if primitive.name == "jit" else primitive.name
        if primitive.name == "jit" and name != "searchsorted" and not has_scalar_form(name):
            return self._inline(params["jaxpr"], inputs)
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
