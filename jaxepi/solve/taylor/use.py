"""Where the Taylor method is used, and how a sweep learns that it was.

It pays for its compilation only on many runs, has no derivative, and may leave a run for diffrax to
do again. A sweep can see to all three, so only sweeps use it.
"""

import functools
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

_MARK = "jaxepi: reached by series"


def marked(ok: Array) -> Array:
    """Whether a run by series succeeded, labelled so that it can be found in a jaxpr."""
    return checkpoint_name(ok, _MARK)


def without_derivatives[T](function: Callable[[PyTree], T]) -> Callable[[PyTree], T]:
    def refuse(*_: PyTree) -> Any:
        raise NoSeries("a derivative is asked for")

    guarded = jax.custom_jvp(function)
    guarded.defjvp(refuse)
    return guarded


def _is_mark(equation: JaxprEqn) -> bool:
    return jaxprs.operation(equation) == "name" and equation.params["name"] == _MARK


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
