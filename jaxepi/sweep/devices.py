"""Where compiled code runs, on this machine's cores or its accelerators, and how much at a time.

A core takes a few points at once, and loops over many such tiles. An accelerator takes one wide
tile, which is its share of the points, or as much of that as its memory holds.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxepi.errors import InputError, suggest

_PLATFORMS = ("cpu", "gpu", "cuda", "rocm", "tpu")
_LEAST_TILES, _CALL_POINTS, _CALL_BYTES = 32, 2**16, 2**26
# A call clears its whole output first, and XLA wakes other threads to clear more than about this.
_CHEAP_BYTES = 2**18
# The widest tile of an accelerator, and the most results that one batch brings to the host.
_WIDEST, _WIDEST_LOOPING, _BATCH_BYTES = 2**18, 2**16, 2**28
_WARP = 32
# A second call keeps an accelerator fed while the first is in Python.
CALLS_AT_ONCE = 2
_USABLE = 0.8  # Of the free memory.


def select_devices(name: str | None = None) -> list[jax.Device]:
    """Every device of a kind ("cpu", "gpu"), or one of them ("gpu:1"). None gives JAX's default."""
    if name is None:
        chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
        return [chosen] if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)
    platform, colon, number = str(name).strip().lower().partition(":")
    if platform not in _PLATFORMS:
        raise InputError(f"Unknown device '{name}'. {suggest(platform, _PLATFORMS)}")
    try:
        devices = jax.local_devices(backend=platform)
    except RuntimeError:
        only = jax.config.values["jax_platforms"]
        limited = f"JAX_PLATFORMS limits it to {only}: unset that. " if only else ""
        raise InputError(
            f"JAX finds no {platform} device on this machine. {limited}Use the device 'cpu', or, "
            "for an NVIDIA GPU, install the extra jaxepi[cuda], or jaxepi[cuda12] if the driver "
            "is for CUDA 12."
        ) from None
    if not colon:
        return devices
    if not number.isdecimal() or int(number) >= len(devices):
        raise InputError(
            f"There is no device '{name}'. Give '{platform}', or add a number from 0 to "
            f"{len(devices) - 1}."
        )
    return [devices[int(number)]]


def select_device(name: str | None = None) -> jax.Device:
    """The first device that `name` stands for, to pass to `jax.default_device`."""
    return select_devices(name)[0]


def out_of_memory(error: Exception) -> bool:
    words = str(error).lower().replace("_", " ")
    return "resource exhausted" in words or "out of memory" in words


class Tiles(NamedTuple):
    """What one device takes in one call: up to `number` tiles of `lanes` points."""

    number: int
    lanes: int

    @property
    def points(self) -> int:
        return self.number * self.lanes


class Hardware(NamedTuple):
    """Devices of one kind. `memory` is the bytes free on the fullest, if they say."""

    platform: str
    devices: int
    memory: float = np.inf

    @classmethod
    def of(cls, devices: Sequence[jax.Device]) -> "Hardware":
        reports = [device.memory_stats() or {} for device in devices]
        free = [each.get("bytes_limit", np.inf) - each.get("bytes_in_use", 0) for each in reports]
        return cls(devices[0].platform, len(devices), min(free))

    @property
    def is_cpu(self) -> bool:
        return self.platform == "cpu"

    @property
    def bytes_a_call(self) -> float:
        return _USABLE * self.memory / CALLS_AT_ONCE

    def narrow_tiles(self, lanes: int, bytes_per_point: int, room: float) -> Tiles:
        """For a core, with at most `room` points. They suit any grid, so one compilation does."""
        room = max(int(min(room, _CALL_BYTES // bytes_per_point)), 1)
        lanes, points = min(lanes, room), min(_CALL_POINTS, _CHEAP_BYTES // bytes_per_point)
        return Tiles(min(max(points // lanes, _LEAST_TILES), 1024, room // lanes), lanes)

    def wide_tile(self, points: int, bytes_per_point: int, room: float, loops: bool) -> Tiles:
        """For an accelerator: its share of `points`, in equal calls of at most `room` points.

        Widths are rounded up by at most an eighth, so that similar grids share a compilation.
        """
        widest = _WIDEST_LOOPING if loops else _WIDEST
        room = max(int(min(room, widest, self.bytes_a_call / bytes_per_point)), 1)
        share = -(-points // self.devices)
        lanes = -(-share // -(-share // room))
        grain = max(2 ** (lanes.bit_length() - 1) // 8, _WARP)
        return Tiles(1, min(-(-lanes // grain) * grain, room))

    def batches(self, sizes: Sequence[int], bytes_per_point: int) -> Iterator[slice]:
        """Which blocks, of so many points each, are computed together.

        The shape of a block cannot depend on the machine, or a store could not be resumed on
        another. So accelerators are given many blocks at once, in batches of about equal size.
        """
        ends, start = np.cumsum([0, *sizes]), 0
        most = 1 if self.is_cpu else min(self.devices * _WIDEST, _BATCH_BYTES // bytes_per_point)
        while start < len(sizes):
            left = ends[-1] - ends[start]
            even = left / np.ceil(left / max(most, 1))
            stop = max(int(np.searchsorted(ends, ends[start] + even, "right")) - 1, start + 1)
            yield slice(start, stop)
            start = stop
