"""The points of a sweep, a grid or a list of samples, cut into blocks and never built whole.

A block is the unit of work and of storage. In a store its shape depends on the sweep alone, not on
the machine, so a sweep can be resumed anywhere.
"""

import itertools
import math
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike

from jaxepi.compat.xla import surely_untraced
from jaxepi.errors import InputError
from jaxepi.models.parameters import as_float, is_traced
from jaxepi.support.tables import DataFrame

SAMPLE = "sample"
# Enough blocks to share out and to show progress, but few enough that each is worth a file.
_BLOCKS, _LEAST_POINTS, _MOST_POINTS, _MOST_BYTES = 64, 16, 2**18, 2**24

type Axis = ArrayLike
type Samples = Mapping[str, Axis] | DataFrame
type Block = tuple[slice, ...]


class Column(NamedTuple):
    """The values that one name takes along one dimension."""

    dimension: str
    values: np.ndarray


class Grid(NamedTuple):
    columns: dict[str, Column]

    @classmethod
    def of(cls, samples: Samples | None, axes: Mapping[str, Axis]) -> "Grid":
        """The product of the samples, if any, and the axes."""
        if samples is not None and not hasattr(samples, "items"):
            raise InputError("samples must map names to lists of values, as a DataFrame does.")
        listed = {} if samples is None else dict(samples.items())
        columns = {name: Column(SAMPLE, _values(name, values)) for name, values in listed.items()}
        if len(lengths := {len(column.values) for column in columns.values()}) > 1:
            raise InputError(
                f"The samples have {min(lengths)} values of one parameter and {max(lengths)} of "
                "another. Give each the same number."
            )
        if both := [name for name in axes if name in columns or (listed and name == SAMPLE)]:
            raise InputError(f"'{both[0]}' is given twice, by samples and as an axis. Drop one.")
        columns |= {name: Column(name, _values(name, values)) for name, values in axes.items()}
        if not columns:
            raise InputError("There is nothing to sweep. Name an axis, as in beta=[0.2, 0.3, 0.4].")
        return cls(columns)

    @property
    def sizes(self) -> dict[str, int]:
        return {column.dimension: len(column.values) for column in self.columns.values()}

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.sizes.values())

    @property
    def points(self) -> int:
        return math.prod(self.shape)

    def block_shape(self, bytes_per_point: int, blocks: int | None = None) -> tuple[int, ...]:
        room = min(max(self.points // (blocks or _BLOCKS), _LEAST_POINTS), _MOST_POINTS)
        room = min(room, _MOST_BYTES // bytes_per_point)
        shape = []
        for size in reversed(self.shape):
            shape.append(max(min(size, room), 1))
            room //= size
        return tuple(reversed(shape))

    def blocks(self, block_shape: tuple[int, ...]) -> Iterator[Block]:
        cuts = [
            [slice(start, min(start + step, size)) for start in range(0, size, step)]
            for size, step in zip(self.shape, block_shape, strict=True)
        ]
        return itertools.product(*cuts)

    def part(self, block: tuple) -> "Grid":
        """The points picked by a slice, or a list of indices, for each dimension."""
        cut = dict(zip(self.sizes, block, strict=True))
        return Grid({k: Column(dim, v[cut[dim]]) for k, (dim, v) in self.columns.items()})

    def flatten(self) -> dict[str, np.ndarray]:
        """Each name's value at every point, with the last dimension changing fastest."""
        flat = {}
        for name, (dimension, values) in self.columns.items():
            along = [-1 if other == dimension else 1 for other in self.sizes]
            flat[name] = np.broadcast_to(values.reshape(along), self.shape).ravel()
        return flat


def block_points(block: Block) -> int:
    return math.prod(cut.stop - cut.start for cut in block)


def refuse_traced(values: object) -> None:
    # A function under jit is traced even if these values are not.
    if is_traced(values) or (not surely_untraced() and is_traced(jnp.zeros(()))):
        raise InputError(
            "A sweep cannot run under jit, vmap or grad. Use jax.vmap there instead: of "
            "leading_oscillation, for the endemic state and the growth of its waves."
        )


def _values(name: str, values: Axis) -> np.ndarray:
    if not isinstance(name, str):
        raise InputError(f"{name!r} is not the name of a parameter. Label the values by name.")
    refuse_traced(values)
    array = as_float(name, values)
    if array.ndim != 1 or not array.size:
        raise InputError(
            f"{name} must be a list of one or more values to sweep. A fixed value goes in params."
        )
    if not np.isfinite(array).all():
        raise InputError(f"{name} holds {array[~np.isfinite(array)][0]}. Give finite values.")
    return array
