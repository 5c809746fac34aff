"""Reading and writing arrays at computed places, by XLA's rules for those out of bounds.

A gather or a scatter is two steps. The first finds positions in the flattened array, and is done
once if the indices are constant. Position -1 is out of bounds.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.support.interpreter.operations import RULES, Axes, Types, rule


class Windows(NamedTuple):
    """The dimension numbers of a gather or a scatter, which list the same things in this order."""

    within: Axes  # The axes of the result, or of the updates, that run along a window.
    collapsed: Axes  # The operand's axes along which a window has one entry, and no axis.
    indexed: Axes  # The operand's axis for each entry of an index.
    operand_batch: Axes
    index_batch: Axes


@rule
def positions(types: Types, operand: Axes, numbers: Sequence[Axes], clip: bool) -> Callable:
    windows, shape = Windows(*numbers), types.result.shape
    strides = np.array([math.prod(operand[axis + 1 :]) for axis in range(len(operand))], np.int64)
    between = [axis for axis in range(len(shape)) if axis not in windows.within]
    single = (*windows.collapsed, *windows.operand_batch)
    wide = [axis for axis in range(len(operand)) if axis not in single]
    along = dict(zip(wide, windows.within, strict=True))
    last = [
        operand[axis] - (shape[along[axis]] if axis in along else 1) for axis in windows.indexed
    ]
    for axis, place in zip(windows.operand_batch, windows.index_batch, strict=True):
        along[axis] = between[place]
    ranges, offsets = np.indices(shape, sparse=True), np.zeros(shape, np.int64)
    for axis, place in along.items():
        offsets += strides[axis] * ranges[place]
    aligned = [size if axis in between else 1 for axis, size in enumerate(shape)]
    steps, ends = strides[list(windows.indexed)], np.array(last, np.int64)

    def find(indices: np.ndarray) -> np.ndarray:
        starts = np.minimum(np.maximum(indices, 0), ends).astype(np.int64, copy=False)
        found = (starts @ steps).reshape(aligned) + offsets
        return found if clip else np.where((starts == indices).all(-1).reshape(aligned), found, -1)

    return find


@rule
def _take(types: Types, fill_value: complex | None = None) -> Callable:
    if fill_value is None:
        return lambda x, positions: x.take(positions)
    fill = np.array([fill_value], types.result.dtype)
    return lambda x, positions: np.concatenate([x, fill], None).take(positions)


def _put(combine: np.ufunc | None, types: Types) -> Callable:
    spare, shape = np.zeros(1, types.result.dtype), types.result.shape

    def put(x: np.ndarray, positions: np.ndarray, updates: np.ndarray) -> np.ndarray:
        flat = np.concatenate([x, spare], None)
        if combine:
            combine.at(flat, positions, updates)
        else:
            flat[positions] = updates
        return flat[:-1].reshape(shape)

    return put


SCATTERS: dict[str, np.ufunc | None] = {"scatter": None, "scatter-add": np.add}
SCATTERS |= {"scatter-mul": np.multiply, "scatter-min": np.minimum, "scatter-max": np.maximum}
RULES.update({name: functools.partial(_put, combine) for name, combine in SCATTERS.items()})


def _window(whole: Axes, sizes: Axes) -> Callable[[Sequence[np.ndarray]], tuple[slice, ...]]:
    lasts = [all_of - size for all_of, size in zip(whole, sizes, strict=True)]

    def window(starts: Sequence[np.ndarray]) -> tuple[slice, ...]:
        firsts = (min(max(int(at), 0), last) for at, last in zip(starts, lasts, strict=True))
        return tuple([slice(at, at + size) for at, size in zip(firsts, sizes, strict=True)])

    return window


@rule
def _dynamic_slice(types: Types, slice_sizes: Axes) -> Callable:
    window = _window(types.given.shape, slice_sizes)
    return lambda x, *starts: x[window(starts)]


@rule
def _dynamic_update_slice(types: Types) -> Callable:
    window = _window(types.given.shape, types.inputs[1].shape)

    def updated(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        found = np.array(x)
        found[window(starts)] = update
        return found

    return updated
