"""A program as steps on numbered slots, and running it within an allowance.

Costs are in nanoseconds, but are counted and never timed. So a command does the same on any machine
and under any load.
"""

import dataclasses
import functools
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxepi.support.interpreter.operations import RULES, Types

type Slots = Sequence[int]
type Values = list[Any]

# Slot 0 holds what is left of the allowance.
_LEFT = 0
_PER_STEP, _PER_ENTRY = 350, 1


class TooLong(Exception):
    """The run has used its allowance, or is sure to."""


class Block(NamedTuple):
    steps: list["Step"]
    outputs: Slots


class Step(NamedTuple):
    """An operation; or a while, scan or cond, with its blocks and the slots `bound` in them."""

    name: str
    params: dict[str, Any]
    types: Types
    inputs: Slots
    outputs: Slots
    many: bool = True
    blocks: Sequence[Block] = ()
    bound: Slots = ()

    def function(self) -> Callable:
        return RULES[self.name](self.types, **self.params)

    def cost(self) -> int:
        sizes = (math.prod(each.shape) for each in (*self.types.inputs, *self.types.outputs))
        once = _PER_STEP + _PER_ENTRY * max(sizes, default=0)
        if self.name in ("lu", "triangular_solve"):
            return (once + 20 * _PER_STEP) * self.types.given.shape[-1]
        if self.name == "eig":
            return 150 * once
        if self.name == "dot_general":
            summed = self.params["dimension_numbers"][0][0]
            terms = math.prod(self.types.given.shape[axis] for axis in summed)
            return once + 5 * _PER_STEP + terms * math.prod(self.types.result.shape) // 10
        return once


def _linked(block: Block) -> Callable[[Values], Values]:
    """The function that runs a block, and gives its outputs."""
    plan: list[tuple[Callable, int, int, int]] = []
    for step in block.steps:
        if step.many or not 0 < len(step.inputs) < 3:
            plan.append((_CONTROL.get(step.name, _general)(step), 0, 0, 0))
        else:  # Most steps have one input or two, and are worth a quicker way.
            plan.append((step.function(), step.outputs[0], *(*step.inputs, 0)[:2]))  # type: ignore[arg-type]
    cost, outputs = _cost(block), block.outputs

    def run(values: Values) -> Values:
        values[_LEFT] -= cost
        if values[_LEFT] < 0:
            raise TooLong
        for function, result, first, second in plan:
            if second:
                values[result] = function(values[first], values[second])
            elif first:
                values[result] = function(values[first])
            else:
                function(values)
        return [values[slot] for slot in outputs]

    return run


def _cost(block: Block) -> int:
    return _PER_STEP + sum(step.cost() for step in block.steps)


def _assign(values: Values, slots: Slots, found: Sequence[Any]) -> None:
    for slot, value in zip(slots, found, strict=True):
        values[slot] = value


def _general(step: Step) -> Callable[[Values], None]:
    function, inputs, outputs = step.function(), step.inputs, step.outputs

    def one(values: Values) -> None:
        values[outputs[0]] = function(*[values[slot] for slot in inputs])

    def many(values: Values) -> None:
        _assign(values, outputs, function(*[values[slot] for slot in inputs]))

    return many if step.many else one


def _cond(step: Step) -> Callable[[Values], None]:
    branches = [_linked(block) for block in step.blocks]
    return lambda values: _assign(values, step.outputs, branches[values[step.inputs[0]]](values))


def _while(step: Step) -> Callable[[Values], None]:
    test, body = map(_linked, step.blocks)

    def loop(values: Values) -> None:
        carried = [values[slot] for slot in step.inputs]
        _assign(values, step.bound, carried)
        while (due := test(values)[0]).any():
            old, carried = carried, body(values)
            if due.ndim:  # Under vmap, a member that has finished keeps its values.
                carried = [np.where(due.T, x.T, y.T).T for x, y in zip(carried, old, strict=True)]
            _assign(values, step.bound, carried)
        _assign(values, step.outputs, carried)

    return loop


def _scan(step: Step) -> Callable[[Values], None]:
    body, length, kept = _linked(step.blocks[0]), step.params["length"], step.params["carried"]
    least = length * _cost(step.blocks[0])

    def loop(values: Values) -> None:
        if least > values[_LEFT]:
            raise TooLong
        given = [values[slot] for slot in step.inputs]
        carried, scanned = given[:kept], given[kept:]
        stacks = [np.empty(*like) for like in step.types.outputs[kept:]]
        for at in range(length)[:: -1 if step.params["reverse"] else 1]:
            _assign(values, step.bound, carried + [x[at] for x in scanned])
            carried = (found := body(values))[:kept]
            for stack, value in zip(stacks, found[kept:], strict=True):
                stack[at] = value
        _assign(values, step.outputs, carried + stacks)

    return loop


_CONTROL = {"cond": _cond, "while": _while, "scan": _scan}


@dataclasses.dataclass
class Routine:
    """It holds only numbers, names and arrays, so it can be kept between processes."""

    main: Block
    inputs: Slots
    constants: Values  # A value, or None, for each slot.
    equations: int  # In the jaxpr that it came from.

    def __getstate__(self) -> bytes:
        """In one piece, since the cache's pickler looks at each object in Python."""
        return pickle.dumps((self.main, self.inputs, self.constants, self.equations))

    def __setstate__(self, state: bytes) -> None:
        self.main, self.inputs, self.constants, self.equations = pickle.loads(state)

    @functools.cached_property
    def _main(self) -> Callable[[Values], Values]:
        return _linked(self.main)

    def run(self, inputs: Sequence[Any], allowance: float = math.inf) -> tuple[Values, float]:
        """The outputs, which may share memory with inputs, and what is left of the allowance."""
        values = [allowance, *self.constants[1:]]
        _assign(values, self.inputs, [np.asarray(x)[()] for x in inputs])
        with np.errstate(all="ignore"):
            return self._main(values), values[_LEFT]
