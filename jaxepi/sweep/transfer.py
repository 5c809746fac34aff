"""Getting points into a compiled sweep, and results out of it, with little copying."""

import functools
import operator
import threading
from collections.abc import Mapping, Sequence

import jax
import numpy as np
from jax import Array

_FLAGS = "(flags)"
_ALIGNMENT = 64  # In bytes. JAX takes an array so aligned without copying it.
_of_thread = threading.local()


def packing(outputs: Mapping[str, jax.ShapeDtypeStruct]) -> tuple[list[str], dict]:
    """The outputs that travel as the bits of one byte, and the shapes of all that travels.

    XLA would otherwise repeat, for each verdict, the arithmetic that they share.
    """
    flags = [name for name, v in outputs.items() if v.dtype == bool and not v.shape][:8]
    rest = {name: output for name, output in outputs.items() if name not in flags}
    return flags, rest | {_FLAGS: jax.ShapeDtypeStruct((), np.uint8)}


def packed(found: dict[str, Array], flags: Sequence[str]) -> dict[str, Array]:
    bits = (found[name].astype(np.uint8) * np.uint8(1 << bit) for bit, name in enumerate(flags))
    rest = {name: value for name, value in found.items() if name not in flags}
    return rest | {_FLAGS: functools.reduce(operator.or_, bits)}


def unpacked(found: dict[str, np.ndarray], flags: Sequence[str]) -> dict[str, np.ndarray]:
    byte = found.pop(_FLAGS)
    return found | {name: byte & (1 << bit) != 0 for bit, name in enumerate(flags)}


def _scratch(slot: int, size: int) -> np.ndarray:
    """This thread's aligned array for `slot`. New memory for each call would cost page faults."""
    kept = vars(_of_thread).setdefault("arrays", {})
    if len(kept.get(slot, ())) < size:
        spare = np.empty(size + _ALIGNMENT // 8)
        kept[slot] = spare[-spare.ctypes.data % _ALIGNMENT // 8 :]
    return kept[slot][:size]


def deal(
    values: np.ndarray, slot: int, shares: int, tiles: int, used: int, lanes: int
) -> np.ndarray:
    """An equal share of the values for each device, valid until this thread next uses `slot`.

    Spare lanes repeat the last point, which is a valid one.
    """
    dealt = _scratch(slot, shares * tiles * lanes).reshape(shares, -1)
    each = -(-len(values) // shares)
    for index, share in enumerate(dealt):
        piece = values[index * each : (index + 1) * each]
        share[: len(piece)], share[len(piece) : used * lanes] = piece, values[-1]
    return dealt.reshape(-1, lanes)


def gathered(found: Array, size: int, shares: int) -> np.ndarray:
    """The results at the `size` points that were dealt, from an array of tiles."""
    tiles, lanes, *shape = found.shape
    each = -(-size // shares)
    filled = np.asarray(found).reshape(shares, tiles * lanes // shares, *shape)[:, :each]
    return filled.reshape(shares * each, *shape)[:size]
