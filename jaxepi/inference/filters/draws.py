"""Draws of the parameters, and sending them through compiled code."""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.models.model import Model
from jaxepi.support.program import InterpretedProgram, Program, is_tiered, on_host
from jaxepi.support.threads import map_threads

# A single number is shared by all the draws. Anything else has the draw as its first axis.
type Draws = dict[str, np.ndarray]

# Every batch has this size, so that any number of draws compiles once.
_BATCH, _BATCH_TOGETHER = 100, 500
# With no more states, R0 for thousands of draws takes NumPy less time than it takes to compile.
_FEW_STATES = 12


@Program
def _each(
    function: Callable[..., PyTree], context: PyTree, fixed: tuple, free: tuple, wanted: Numbers
) -> PyTree:
    """Zeros for the rows that are not `wanted`."""
    of_one = jax.jit(lambda draw: function(context, *eqx.combine(fixed, draw)))
    shapes = jax.eval_shape(of_one, jax.tree.map(lambda x: x[0], free))

    def blank(_: PyTree) -> PyTree:
        return jax.tree.map(jnp.zeros_like, shapes)

    return lax.map(lambda row: lax.cond(row[0], of_one, blank, row[1]), (wanted, free))


@InterpretedProgram
def _together(
    function: Callable[..., PyTree], context: PyTree, fixed: tuple, free: tuple, _: Numbers
) -> PyTree:
    return jax.vmap(lambda draw: function(context, *eqx.combine(fixed, draw)))(free)


def count_of(draws: PyTree) -> int:
    return max(len(values) for values in jax.tree.leaves(draws) if np.ndim(values))


def rows_of(params: Draws, rows: np.ndarray | int) -> Draws:
    return {name: values[rows] if np.ndim(values) else values for name, values in params.items()}


def for_each_draw(params: Params, count: int) -> Draws:
    """Values that are the same in each of `count` draws."""
    return {
        name: np.broadcast_to(v, (count, *np.shape(v))) if np.ndim(v) else np.asarray(v, float)
        for name, v in params.items()
    }


def first_draw(params: Draws) -> dict[str, np.ndarray]:
    return rows_of(params, 0)


def thinned(params: Draws, count: int) -> Draws:
    """At most `count` draws, evenly spread."""
    total = count_of(params)
    return rows_of(params, np.linspace(0, total - 1, min(count, total)).astype(int))


def over_draws[T](
    function: Callable[..., T], context: PyTree, *draws: PyTree, together: bool = False
) -> T:
    """`function(context, *draw)` for each draw: in turn, or if the work is slight, `together`."""
    program, size = (_together, _BATCH_TOGETHER) if together else (_each, _BATCH)
    draws = jax.tree.map(lambda x: np.asarray(x, None if np.ndim(x) else float), draws)
    (free, fixed), count = eqx.partition(draws, lambda x: x.ndim > 0), count_of(draws)

    def batch(first: int) -> T:
        rows = np.arange(first, first + size)
        own = jax.tree.map(lambda x: x[np.minimum(rows, count - 1)], free)
        return on_host(program(function, context, fixed, own, rows < count))

    batches = [batch(0), *map_threads(batch, range(size, count, size))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def _derive(model: Model, params: Params) -> PyTree:
    from jaxepi.dynamics.equilibria.threshold import reproduction_number

    derived = dict(model.derived(params)) if model.derived else {}
    if model.new_infections and model.infected:
        own = {name: params[name] for name in model.usage(params).read}
        derived["R0"] = reproduction_number(model, own, averaged=True)
    return {name: jnp.asarray(value, float) for name, value in derived.items()}


def derive(model: Model, params: Draws) -> Draws:
    """R0 and the model's own derived quantities, such as the mean delay."""
    together = is_tiered() and len(model.states) <= _FEW_STATES
    return over_draws(_derive, model.without_policy(), params, together=together)
