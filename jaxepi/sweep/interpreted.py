"""A few points in NumPy, which answers before XLA would have compiled.

The interpreter takes wide tiles, as an accelerator does. A function is interpreted until that
has cost about what compiling it would, and the cost is counted, not timed.
"""

import jax
import numpy as np

from jaxepi.compat.jaxprs import low_level
from jaxepi.support.interpreter.operations import Unsupported
from jaxepi.support.interpreter.routine import Routine, TooLong
from jaxepi.support.interpreter.translate import translate
from jaxepi.support.program import may_interpret, remembered
from jaxepi.sweep.point import Point, Table

# A narrower tile spends its time in Python, and a wider one overflows the processor's cache.
_WIDTH = 5120
# What XLA takes to compile an equation of a batch, in the interpreter's nanoseconds.
_FOR_EACH_EQUATION = 1.5e6


def _routine(point: Point) -> Routine | None:
    def made() -> Routine | None:
        free = dict.fromkeys(point.varying, jax.ShapeDtypeStruct((_WIDTH,), float))
        traced = point.traced_in(lambda f: jax.jit(jax.vmap(f, (None, 0))), point.params, free)
        try:
            return translate(low_level(traced))
        except Unsupported:
            return None

    if "routine" not in point.known:
        point.known["routine"] = remembered(point.key("routine"), made)
    return point.known["routine"]


def is_open(point: Point) -> bool:
    return may_interpret() and point.known.get("spent", 0) < np.inf


def close(point: Point) -> None:
    """From now on this process runs the point compiled."""
    point.known["spent"] = np.inf


def interpret(point: Point, columns: Table, results: Table) -> int:
    """Fill the packed `results` from their start, and say how far."""
    count, names = len(columns[point.varying[0]]), sorted(results)
    if not (routine := _routine(point)):
        return 0
    allowance, fixed = _FOR_EACH_EQUATION * routine.equations, jax.tree.leaves(point.params)
    for start in range(0, count, _WIDTH):
        free = [columns[name][start : start + _WIDTH] for name in point.varying]
        if spare := _WIDTH - (size := len(free[0])):
            free = [np.pad(values, (0, spare), "edge") for values in free]
        try:
            found, left = routine.run(fixed + free, allowance - point.known.get("spent", 0))
        except TooLong:
            return start
        point.known["spent"] = allowance - left
        for name, values in zip(names, found, strict=True):
            results[name][start : start + size] = values[:size]
    return count
