"""Endemic states on a fine grid, from a full search at only some of its points, the nodes.

The search costs hundreds of times more than a verdict on a known state. An axis that does not move
the state, as no rate of memory does, needs one node. Along the others the state is interpolated
between nodes and then solved by Newton's method. Every verdict is checked at its own point, and any
point in doubt is left to the full search.
"""

import math
from collections.abc import Callable

import numpy as np

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.system import System
from jaxepi.sweep.grid import SAMPLE, Column, Grid
from jaxepi.sweep.job import Attempt, Offer
from jaxepi.sweep.point import Table
from jaxepi.sweep.warm_start import EMPTY, FULL, MIXED, PAIRED, SIMPLE, Tables, point_functions

# On a smaller grid, the search of a model of up to 4 states takes less time than compiling this.
LEAST_POINTS = 100_000
# As multiples of that, for a search that is written out, whatever its size: compiled, and in NumPy.
_IN_LANES, _IN_NUMPY = 4.0, 0.5

_PILOT, _LEAST_NODES, _MOST_NODES, _LEAST_ALONG = 7, 2**12, 2**17, 17
_STRIDE_LANES, _WALK_LANES = 256, 16
# NumPy is done before XLA has compiled, for up to so many strides with no roots, or walks.
_FEW_STRIDES, _FEW_WALKS = 2**20, 2**17


def searches_in_lanes(system: System) -> bool:
    return system.written_out and not system.has_faces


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


def _nodes(grid: Grid, idle: list[bool], least: int) -> list[np.ndarray]:
    """The indices of the nodes along each axis. Short axes keep all their points."""
    room = float(np.clip(grid.points // 500, min(least, grid.points // 25), _MOST_NODES))
    nodes = [np.array([size // 2]) for size in grid.shape]
    moving = sorted((size, axis) for axis, size in enumerate(grid.shape) if not idle[axis])
    for done, (size, axis) in enumerate(moving):
        values = list(grid.columns.values())[axis].values
        count = max(int(room ** (1 / (len(moving) - done))), _LEAST_ALONG)
        ordered = abs(np.sign(np.diff(values)).sum()) == size - 1
        nodes[axis] = _spaced(size, count if ordered and size > 2 * count else size)
        room = max(room / len(nodes[axis]), 1.0)
    return nodes


def _cells(system: System, found: Table, between: list[int]) -> np.ndarray:
    """What is known of the cell of which each node is the first corner."""
    counts = found["_count"]

    def extremes(values: np.ndarray, width: int) -> tuple[np.ndarray, np.ndarray]:
        """Over so many nodes along each axis, with the cell in their middle."""
        least = most = values
        for axis in between:
            near = np.arange(1 - width // 2, 1 + width // 2)[:, None] + np.arange(
                values.shape[axis]
            )
            least = least.take(near, axis, mode="clip").min(axis)
            most = most.take(near, axis, mode="clip").max(axis)
        return least, most

    least_near, most_near = extremes(counts, 4)
    troubled = found["failed"] | (found["endemic"] & found["_saddle"])
    # Of two states only one is no saddle. Where the search scatters starts there may be others.
    simple = (most_near <= 2) & ~np.bool_(system.has_faces)
    mixed = least_near != most_near
    trusted = ~extremes(troubled, 4)[1] & (simple | ~mixed)
    full, empty, paired = extremes(counts, 2)[0] > 0, most_near == 0, most_near > 1
    bits = FULL * full + EMPTY * empty + SIMPLE * simple + PAIRED * paired + MIXED * mixed
    return (bits * trusted).astype(np.int32)


def _nearest(marked: np.ndarray) -> np.ndarray:
    """The flat index of the nearest marked node, by the sum of the distances along the axes."""
    size = marked.size
    keys = np.arange(size).reshape(marked.shape) + ~marked * size * sum(marked.shape)
    for axis, length in enumerate(marked.shape):
        steps = size * np.arange(length).reshape(-1, *[1] * (marked.ndim - axis - 1))
        for _ in ("forwards", "backwards"):
            keys = np.flip(np.minimum.accumulate(keys - steps, axis) + steps, axis)
    return keys % size


def _tables(system: System, found: Table, between: list[int]) -> dict[str, np.ndarray]:
    cells, states = _cells(system, found, between).ravel(), found["_state"]
    if found["endemic"].any():
        # A node with no state lends that of the nearest, as a start for the points beside it.
        states = states.reshape(len(cells), -1)[_nearest(found["endemic"])]
    # Tables of a few sizes only, so that another grid compiles nothing.
    spare = max(2 ** (len(cells) - 1).bit_length(), 2 * _LEAST_NODES) - len(cells)
    both = np.stack([states, found["_floor"]]).reshape(2, len(cells), -1)
    rows = np.pad(both, ((0, 0), (0, spare), (0, 0))).reshape(-1, system.size).T.copy()
    return {"(cells)": np.pad(cells, (0, spare))} | {f"(state {i})": x for i, x in enumerate(rows)}


def from_nodes(
    system: System,
    measures: tuple[str, ...],
    params: Params,
    grid: Grid,
    evaluate: Callable[[Grid], Table],
    calls: float,
    interpreting: bool,
) -> Offer | None:
    """The quick attempts and their grid, if so many `calls` would repay them.

    `evaluate` runs the full search on a grid.
    """
    if in_lanes := searches_in_lanes(system):
        least = LEAST_POINTS * (_IN_NUMPY if interpreting else _IN_LANES)
    else:
        least = LEAST_POINTS * min(1, 4 / system.size) ** 2 / (30 if system.model.delay else 1)
    if calls * grid.points < least or SAMPLE in grid.sizes or _PILOT ** len(grid.shape) > 20_000:
        return None
    nodes = _nodes(grid, _idle_axes(grid, evaluate), _LEAST_NODES // (1 if in_lanes else 2))
    shape = tuple(map(len, nodes))
    if math.prod(shape) > grid.points / 4:
        return None
    found = evaluate(grid.part(tuple(nodes)))
    exact = [axis for axis, size in enumerate(grid.shape) if 1 < shape[axis] == size]
    between = [axis for axis, size in enumerate(grid.shape) if 1 < shape[axis] < size]
    tables = _tables(system, found, between)
    strides = [math.prod(shape[axis + 1 :]) for axis in exact + between]
    tables["(strides)"] = np.array(strides, np.int32)
    columns = dict(grid.columns)
    for number, axis in enumerate(exact + between):
        places = np.interp(np.arange(grid.shape[axis]), nodes[axis], np.arange(shape[axis]))
        last = shape[axis] - 1 - (1e-9 if axis in between else 0)
        columns[f"(place {number})"] = Column(list(grid.sizes)[axis], np.minimum(places, last))
    functions = point_functions(system, measures, Tables(system.size, len(exact), len(between)))
    lanes = (_STRIDE_LANES, _WALK_LANES) if system.written_out else (1, 1)
    most_strides = _FEW_STRIDES if measures == ("stability",) else _FEW_WALKS
    few = (most_strides, _FEW_WALKS) if interpreting and in_lanes else (0, 0)
    attempts = [
        Attempt(function, {**params, **tables}, list(columns), width, few=most)
        for function, width, most in zip(functions, lanes, few, strict=True)
    ]
    return attempts, Grid(columns)
