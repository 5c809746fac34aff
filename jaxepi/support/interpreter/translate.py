"""From a jaxpr to a routine.

Calls are written out, constants are folded, what is repeated is done once, what a loop does not
change is done before it, and what no output needs is dropped.
"""

import enum
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn
from jaxepi.compat.primitives import written_out
from jaxepi.support.interpreter.indexing import SCATTERS
from jaxepi.support.interpreter.operations import RULES, Type, Types, Unsupported
from jaxepi.support.interpreter.routine import Block, Routine, Slots, Step

_CALLS = {"jit", "closed_call", "eval_jaxpr", "checkpoint", "remat2"}
_CALLS |= {"custom_jvp_call", "custom_vjp_call", "custom_vmap_call"}
_IDENTITIES = {"stop_gradient", "copy", "copy_p", "name", "optimization_barrier"}
_RESHAPES = {"convert_element_type", "broadcast_in_dim", "reshape", "slice"}
# These are hints to a compiler, or say again what the name and the types do.
_HINTS = {"sharding", "out_sharding", "precision", "preferred_element_type", "weak_type", "unroll"}
_HINTS |= {"unique_indices", "indices_are_sorted", "update_jaxpr", "update_consts"}
_HINTS |= {"accuracy", "input_dtype"}
_CONSTANT = -1
_LARGEST_FOLDED = 4096
# A slot keeps its value to the end of a run, so the entries of all must fit in memory.
_MOST_ENTRIES = 30_000_000


def _type(aval: Any) -> Type:
    dtype = getattr(aval, "dtype", None)
    if not isinstance(dtype, np.dtype) or not (dtype.kind in "biu" or dtype in (float, complex)):
        raise Unsupported(str(aval))
    return Type(aval.shape, dtype)


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return tuple(map(_plain, value))
    if isinstance(value, enum.Enum):
        return value.name
    if isinstance(value, np.generic):
        return value.item()
    if not isinstance(value, int | float | complex | str | np.dtype):
        raise Unsupported(f"the parameter {value!r}")
    return value


class _Open:
    """A block that is being written."""

    def __init__(self, floor: int) -> None:
        self.floor = floor  # No step moves further out, or a branch not taken would cost.
        self.steps: list[Step] = []
        self.done: dict[tuple, Slots] = {}


class _Translation:
    def __init__(self) -> None:
        self.constants: list[Any] = [None]
        self.depths, self.open, self.equations, self.entries = [0], [_Open(0)], 0, 0
        self.known: dict[tuple, Slots] = {}

    def slots(self, count: int, depth: int) -> list[int]:
        self.constants += [None] * count
        self.depths += [depth] * count
        return list(range(len(self.depths) - count, len(self.depths)))

    def constant(self, value: Any, like: Any) -> int:
        array = np.asarray(value, _type(like).dtype)
        if (key := (array.dtype, array.shape, array.tobytes())) not in self.known:
            self.known[key] = self.slots(1, _CONSTANT)
            self.constants[-1] = array[()]
        return self.known[key][0]

    def call(self, jaxpr: Jaxpr, inputs: Slots) -> list[int]:
        return jaxprs.evaluate(jaxpr, inputs, self.equation, self.constant, self.constant)

    def block(self, jaxpr: Jaxpr, inputs: Slots, is_loop: bool = True) -> Block:
        self.open.append(_Open(self.open[-1].floor if is_loop else len(self.open)))
        outputs = self.call(jaxpr, inputs)
        return Block(self.open.pop().steps, outputs)

    def operation(
        self, name: str, params: dict[str, Any], types: Types, inputs: Slots, many: bool = False
    ) -> Slots:
        if name not in RULES:
            raise Unsupported(name)
        params = {key: _plain(value) for key, value in params.items()}
        step, key = Step(name, params, types, inputs, (), many), (name, *params.items(), *inputs)
        for block in self.open:
            if found := block.done.get((key, types)):
                return found
        try:
            function = step.function()
        except TypeError as error:
            raise Unsupported(f"{name}: {error}") from None
        depth = max((self.depths[slot] for slot in inputs), default=_CONSTANT)
        entries = sum(math.prod(each.shape) for each in types.outputs)
        if depth == _CONSTANT and entries <= _LARGEST_FOLDED:
            found = function(*(self.constants[slot] for slot in inputs))
            outputs, depth = list(map(self.constant, found if many else [found], types.outputs)), 0
        else:
            depth, self.entries = max(depth, self.open[-1].floor), self.entries + entries
            outputs = self.slots(len(types.outputs), depth)
            self.open[depth].steps.append(step._replace(outputs=outputs))
        self.open[depth].done[key, types] = outputs
        return outputs

    def equation(self, equation: JaxprEqn, inputs: list[int]) -> Slots:
        name, params = equation.primitive.name, equation.params
        self.equations += 1
        if name in _CALLS:
            return self.call(next(jaxprs.inner_jaxprs(equation)), inputs)
        if plain := written_out(equation):
            return self.call(plain, inputs)
        if name == "custom_linear_solve":
            first = sum((counts := params["const_lengths"])[:2])
            own = inputs[first : first + counts.solve]
            return self.call(params["jaxprs"].solve, own + inputs[sum(counts) :])
        if name == "platform_index":
            suits = [each is None or "cpu" in each for each in params["platforms"]]
            return [self.constant(suits.index(True), equation.outvars[0].aval)]
        sides = equation.invars, equation.outvars
        types = Types(*(tuple([_type(var.aval) for var in side]) for side in sides))
        if name in _IDENTITIES or (name in _RESHAPES and types.inputs == types.outputs):
            return inputs if params.get("dimensions") is None else self.refuse(name)
        if name in ("cond", "while", "scan"):
            return getattr(self, f"_{name}")(params, types, inputs)
        if name == "scatter" and params["update_jaxpr"] is not None:
            self.refuse("a scatter that applies a function")
        params = {k: v for k, v in params.items() if v is not None and k not in _HINTS}
        if name == "gather" or name in SCATTERS:
            return self._indexed(name, types, inputs, **params)
        return self.operation(name, params, types, inputs, equation.primitive.multiple_results)

    def refuse(self, what: str) -> Slots:
        raise Unsupported(what)

    def _indexed(self, name: str, types: Types, inputs: Slots, **params: Any) -> Slots:
        mode, reads = _plain(params["mode"]), name == "gather"
        if mode not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS") or 0 in types.given.shape:
            self.refuse(f"{name} in the mode {mode}, from {types.given}")
        clip = mode == "CLIP" or (reads and mode == "PROMISE_IN_BOUNDS")
        places = Type((types.result if reads else types.inputs[2]).shape, np.dtype(np.int64))
        where = {"operand": types.given.shape, "numbers": params["dimension_numbers"], "clip": clip}
        found = self.operation("positions", where, Types(types.inputs[1:2], (places,)), inputs[1:2])
        fill = {"fill_value": params["fill_value"]} if reads and not clip else {}
        given = [inputs[0], *found, *inputs[2:]]
        return self.operation("take" if reads else name, fill, types, given)

    def _control(self, name: str, types: Types, inputs: Slots, **rest: Any) -> Slots:
        outputs = self.slots(len(types.outputs), len(self.open) - 1)
        self.open[-1].steps.append(
            Step(name, rest.pop("params", {}), types, inputs, outputs, **rest)
        )
        return outputs

    def _cond(self, params: Any, types: Types, inputs: list[int]) -> Slots:
        if self.depths[inputs[0]] == _CONSTANT:
            return self.call(params["branches"][self.constants[inputs[0]]], inputs[1:])
        blocks = [self.block(branch, inputs[1:], is_loop=False) for branch in params["branches"]]
        return self._control("cond", types, inputs[:1], blocks=blocks)

    def _while(self, params: Any, types: Types, inputs: list[int]) -> Slots:
        middle = params["cond_nconsts"]
        fixed = middle + params["body_nconsts"]
        bound = self.slots(len(inputs) - fixed, len(self.open))
        test = self.block(params["cond_jaxpr"], inputs[:middle] + bound)
        body = self.block(params["body_jaxpr"], inputs[middle:fixed] + bound)
        return self._control("while", types, inputs[fixed:], blocks=[test, body], bound=bound)

    def _scan(self, params: Any, types: Types, inputs: list[int]) -> Slots:
        def unstacked(inside: Sequence[Any], outside: Sequence[Type]) -> int:
            return sum(var.aval.shape == x.shape for var, x in zip(inside, outside, strict=True))

        # What is scanned over, and what is stacked, comes last and has one more axis outside.
        jaxpr = params["jaxpr"]
        carried = unstacked(jaxpr.outvars, types.outputs)
        fixed = unstacked(jaxpr.invars, types.inputs) - carried
        bound = self.slots(len(inputs) - fixed, len(self.open))
        blocks = [self.block(jaxpr, inputs[:fixed] + bound)]
        how = {"length": params["length"], "reverse": params["reverse"], "carried": carried}
        return self._control("scan", types, inputs[fixed:], params=how, blocks=blocks, bound=bound)


def _pruned(block: Block, needed: set[int]) -> Block:
    """Without the steps that its outputs do not need. What it reads is added to `needed`."""
    needed.update(block.outputs)
    steps = []
    for step in reversed(block.steps):
        if not needed.isdisjoint(step.outputs):
            needed.update(step.inputs)
            inner = [_pruned(each, needed) for each in step.blocks]
            steps.append(step._replace(blocks=inner) if inner else step)
    return Block(steps[::-1], block.outputs)


def translate(jaxpr: Jaxpr) -> Routine:
    """Raises `Unsupported`."""
    if jaxpr.effects:
        raise Unsupported("a program with side effects")
    made, needed = _Translation(), set[int]()
    inputs = made.slots(len(jaxpr.invars), 0)
    with np.errstate(all="ignore"):
        outputs = made.call(jaxpr, inputs)
    if made.entries > _MOST_ENTRIES:
        raise Unsupported("arrays this large")
    main = _pruned(Block(made.open[0].steps, outputs), needed)
    constants = [value if slot in needed else None for slot, value in enumerate(made.constants)]
    return Routine(main, inputs, constants, made.equations)
