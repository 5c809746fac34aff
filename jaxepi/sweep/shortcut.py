"""Endemic states on a fine grid, from a full search at only some of its points, the nodes.

The search costs hundreds of times more than a verdict on a known state. An axis that does not move
the state, as no rate of memory does, needs one node. Along the others the state is interpolated
between nodes and then solved by Newton's method. Every state is checked at its own point, and any
point in doubt is left to the full search.
"""

import functools
import itertools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import maximum_filter, minimum_filter

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.endemic import polish
from jaxepi.dynamics.equilibria.newton import linearised
from jaxepi.dynamics.equilibria.system import System
from jaxepi.solve.scalars import as_scalars
from jaxepi.sweep.grid import SAMPLE, Column, Grid
from jaxepi.sweep.job import Attempt
from jaxepi.sweep.kernel import Function, Table
from jaxepi.sweep.linear import at_state

# On a smaller grid the search takes less time than compiling the shortcut.
LEAST_POINTS = 100_000
_PILOT, _LEAST_NODES, _MOST_NODES, _LEAST_ALONG = 7, 2**11, 2**17, 17
_MOST_SCALAR_STATES = 5
_DOUBT, _NONE, _ENDEMIC = -1, 0, 1


def _guess(params: Params, size: int, exact: int, between: int) -> tuple[Array, Array]:
    """The interpolated state, and what is known of its cell."""

    def read(table: str, node: Array) -> Array:
        return params[table].at[node].get(mode="promise_in_bounds", wrap_negative_indices=False)

    places = [params[f"(place {axis})"] for axis in range(exact + between)]
    below, strides = [place.astype(np.int32) for place in places], params["(strides)"]
    first = jnp.asarray(sum(index * strides[axis] for axis, index in enumerate(below)), np.int32)
    x = jnp.zeros(size)
    for corner in itertools.product((0, 1), repeat=between):
        node, weight = first, 1.0
        for axis, side in enumerate(corner, exact):
            share = places[axis] - below[axis]
            node, weight = node + side * strides[axis], weight * (share if side else 1 - share)
        x += weight * jnp.stack([read(f"(state {index})", node) for index in range(size)])
    return x, read("(cells)", first)


@functools.lru_cache(maxsize=64)
def quick_function(system: System, measures: tuple[str, ...], exact: int, between: int) -> Function:
    def point(params: Params) -> dict[str, Array]:
        guess, cell = _guess(params, system.size, exact, between)
        x, size = guess, system.magnitude(guess)
        if between:
            x = polish(system, params, guess, iterations=6).x
        value, jacobian = linearised(lambda x: system.field(x, params))(x)
        solved = (jnp.abs(value) <= 1e-11 * (jnp.abs(jacobian) * size).sum(axis=1)).all()
        found = at_state(system, measures, params, jacobian, cell == _ENDEMIC)
        if between:
            # A long way from its guess, or on a saddle, Newton may have changed branch.
            solved &= (jnp.abs(x - guess) <= 0.1 * size).all() & system.feasible(x, params)
            solved &= found["_roots"] % 2 == 0
        del found["_roots"]
        return found | {"ok": found["ok"] & ((cell == _NONE) | ((cell == _ENDEMIC) & solved))}

    small = system.size <= _MOST_SCALAR_STATES and not system.model.delay
    return jax.jit(as_scalars(point) if small else point)


def _spaced(size: int, count: int) -> np.ndarray:
    return np.unique(np.linspace(0, size - 1, count).round().astype(int))


def _idle_axes(grid: Grid, evaluate: Callable[[Grid], Table]) -> list[bool]:
    """Which axes leave the endemic state where it is, judged on a coarse pilot grid."""
    pilot = evaluate(grid.part(tuple(_spaced(size, _PILOT) for size in grid.shape)))
    states, counts = pilot["_state"], pilot["_count"]
    telling = (counts > 0).any() and not pilot["failed"].any()
    return [
        bool(telling)
        and (counts == counts.take([0], axis)).all()
        and np.allclose(states, states.take([0], axis), rtol=1e-10, atol=0, equal_nan=True)
        for axis in range(len(grid.shape))
    ]


def _nodes(grid: Grid, idle: list[bool]) -> list[np.ndarray]:
    """The indices of the nodes along each axis. Short axes keep all their points."""
    room = float(np.clip(grid.points // 500, _LEAST_NODES, _MOST_NODES))
    nodes = [np.array([size // 2]) for size in grid.shape]
    moving = sorted((size, axis) for axis, size in enumerate(grid.shape) if not idle[axis])
    for done, (size, axis) in enumerate(moving):
        values = list(grid.columns.values())[axis].values
        count = max(int(room ** (1 / (len(moving) - done))), _LEAST_ALONG)
        ordered = abs(np.sign(np.diff(values)).sum()) == size - 1
        nodes[axis] = _spaced(size, count if ordered and size > 2 * count else size)
        room = max(room / len(nodes[axis]), 1.0)
    return nodes


def from_nodes(
    system: System,
    measures: tuple[str, ...],
    params: Params,
    grid: Grid,
    evaluate: Callable[[Grid], Table],
) -> tuple[Attempt, Grid] | None:
    """The quick attempt and its grid, if one would pay."""
    if grid.points < LEAST_POINTS or SAMPLE in grid.sizes or _PILOT ** len(grid.shape) > 20_000:
        return None
    nodes = _nodes(grid, _idle_axes(grid, evaluate))
    shape = tuple(map(len, nodes))
    if math.prod(shape) > grid.points / 4:
        return None
    found = evaluate(grid.part(tuple(nodes)))
    exact = [axis for axis, size in enumerate(grid.shape) if 1 < shape[axis] == size]
    between = [axis for axis, size in enumerate(grid.shape) if 1 < shape[axis] < size]
    # A cell is trusted if it and its neighbours have as many states at every corner.
    counts = found["_count"]
    reach = {
        "size": [4 if axis in between else 1 for axis in range(len(shape))],
        "origin": [-1 if axis in between else 0 for axis in range(len(shape))],
        "mode": "nearest",
    }
    agreed = minimum_filter(counts, **reach) == maximum_filter(counts, **reach)
    cells = np.where(agreed, np.sign(counts), _DOUBT).ravel().astype(np.int32)
    # Tables of a few sizes only, so that another grid compiles nothing.
    spare = max(2 ** (len(cells) - 1).bit_length(), 2 * _LEAST_NODES) - len(cells)
    states = found["_state"].reshape(len(cells), -1).T
    tables = {"(cells)": cells} | {f"(state {index})": row for index, row in enumerate(states)}
    tables = {name: np.pad(values, (0, spare)) for name, values in tables.items()}
    strides = [math.prod(shape[axis + 1 :]) for axis in exact + between]
    tables["(strides)"] = np.array(strides, np.int32)
    columns = dict(grid.columns)
    for number, axis in enumerate(exact + between):
        places = np.interp(np.arange(grid.shape[axis]), nodes[axis], np.arange(shape[axis]))
        last = shape[axis] - 1 - (1e-9 if axis in between else 0)
        columns[f"(place {number})"] = Column(list(grid.sizes)[axis], np.minimum(places, last))
    point = quick_function(system, measures, len(exact), len(between))
    return Attempt(point, {**params, **tables}, list(columns), lanes=256), Grid(columns)
