"""Where the Taylor method is used, and how a sweep learns that it was.

It pays for its compilation only on many runs, has no derivative, and may leave a run for diffrax to
do again. A sweep can see to all three, so only sweeps use it.
"""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.ad_checkpoint import checkpoint_name

from jaxepi.compat import jaxprs
from jaxepi.compat.jaxprs import Jaxpr, JaxprEqn, Literal
from jaxepi.custom_types import PyTree
from jaxepi.solve.taylor.terms import NoSeries
from jaxepi.support.interpreter.operations import Unsupported
from jaxepi.support.interpreter.routine import Routine
from jaxepi.support.interpreter.translate import translate

_MARK, _LENGTH = "jaxepi: reached by series", "jaxepi: days by series"


def marked(ok: Array, days: Array | None = None) -> Array:
    """Whether a run by series succeeded, labelled so that it and its length can be found."""
    if days is not None:
        checkpoint_name(days, _LENGTH)
    return checkpoint_name(ok, _MARK)


def without_derivatives[T](function: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    def refuse(*_: PyTree) -> Any:
        raise NoSeries("a derivative is asked for")

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


def _is_mark(equation: JaxprEqn, name: str = _MARK) -> bool:
    return jaxprs.operation(equation) == "name" and equation.params["name"] == name


def _marks(equation: JaxprEqn) -> Iterator[JaxprEqn]:
    if _is_mark(equation):
        yield equation
    for inner in jaxprs.inner_jaxprs(equation):
        for each in inner.eqns:
            yield from _marks(each)


@functools.lru_cache(maxsize=64)
def uses_series(jaxpr: Jaxpr) -> bool:
    marks = [mark for equation in jaxpr.eqns for mark in _marks(equation)]
    if any(mark.outvars[0].aval.shape for mark in marks):  # type: ignore[attr-defined]
        raise NoSeries("the runs are a batch already")
    return bool(marks)


@functools.lru_cache(maxsize=64)
def _lengths(jaxpr: Jaxpr) -> Routine | None:
    """What gives the length of each run without making any, unless one rests on a loop."""
    found: list[Array | None] = []

    def rule(equation: JaxprEqn, given: list[Any]) -> list[Any]:
        if _is_mark(equation, _LENGTH):
            found.extend(given)
        if (body := jaxprs.body(equation)) and any(_marks(equation)):
            return jaxprs.evaluate(body, given, rule)
        inside = (
            x for inner in jaxprs.inner_jaxprs(equation) for x in jaxprs.nested_equations(inner)
        )
        loops = any(jaxprs.operation(each) in ("while", "scan") for each in (equation, *inside))
        if loops or any(x is None for x in given):
            return [None] * len(equation.outvars)
        results = jaxprs.bind(equation.primitive, equation.params, *given)
        return jaxprs.as_list(equation.primitive, results)

    def lengths(*inputs: Array) -> list[Array]:
        jaxprs.evaluate(jaxpr, inputs, rule)
        return [jnp.array(jnp.inf) if days is None else days for days in found]

    try:
        return translate(jax.make_jaxpr(lengths)(*(var.aval for var in jaxpr.invars)))
    except Unsupported:
        return None


def days_run(jaxpr: Jaxpr, inputs: list[Any]) -> float:
    """The total length of the runs by series; infinite if it cannot be told."""
    routine = _lengths(jaxpr)
    total = float(sum(routine.run(inputs)[0])) if routine else 0.0
    return total if total > 0 else math.inf


def watched(jaxpr: Jaxpr, inputs: list[Array]) -> tuple[list[Array], Array]:
    """The jaxpr's results, and whether all its runs by series succeeded, which it may not say."""
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*jaxpr.consts, *inputs], strict=True))
    ok = jnp.array(True)

    def read(var: Any) -> Array:
        return var.val if isinstance(var, Literal) else values[var]

    for equation in jaxpr.eqns:
        primitive, given = equation.primitive, [read(var) for var in equation.invars]
        if _is_mark(equation):
            found, reached = given, given[0]
        elif not any(_marks(equation)):
            found = jaxprs.bind(primitive, equation.params, *given)
            found, reached = found if primitive.multiple_results else [found], None
        elif body := jaxprs.body(equation):
            found, reached = watched(body, given)
        else:
            raise NoSeries("a run is inside a loop or a branch, where its failure could be lost")
        ok = ok if reached is None else ok & reached
        values.update(zip(equation.outvars, found, strict=True))
    return [read(var) for var in jaxpr.outvars], ok
