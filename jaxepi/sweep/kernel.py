"""A function of one point, compiled to run over many on every device.

Points go through `vmap` a tile at a time. A compiled call takes a fixed number of tiles and is told
how many are in use. If memory runs out, the call is made again with half the room.
"""

import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.solve.entrywise import LANES
from jaxepi.support.program import executable
from jaxepi.support.threads import WIDE_VECTORS
from jaxepi.sweep import interpreted
from jaxepi.sweep.devices import Hardware, Tiles, out_of_memory
from jaxepi.sweep.point import KEPT, Function, Point, Series, Table
from jaxepi.sweep.transfer import deal, gathered, unpacked

# A tile waits for its slowest point, so on a CPU a function that loops takes only a few at a time:
# enough to hide the latency of each solver stage.
_LOOPING_LANES, _STRAIGHT_LANES = 4, 512
# Compiled code cannot be interrupted, so calls are kept about this short.
_CALL_SECONDS, _BRIEF_TILES = 0.2, 256
_programs: dict[tuple, Any] = {}
_compiling = threading.Lock()


def _memory(program: Any) -> int:
    """The bytes that a call takes on each device."""
    sizes = program.memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts)


def _is_first_cpu(devices: Sequence[jax.Device]) -> bool:
    return devices[0].platform == "cpu" and [*devices] == jax.devices()[:1]


class Kernel(Point):
    """A point that compiles at first use. Up to `few` points at a time may be interpreted."""

    def __init__(
        self,
        function: Function,
        params: Params,
        varying: Sequence[str],
        lanes: int | None = None,
        series: Series = "never",
        few: int = 0,
    ) -> None:
        super().__init__(function, params, varying, series)
        self.lanes, self.few = lanes, few
        self._ready: dict[tuple, tuple] = {}
        self._hardware: dict[tuple, Hardware] = {}
        # What is quick for each point need not begin with one tile, to find its pace.
        quick = bool(lanes) and (not self.looping or (self.in_lanes and not self.by_series))
        self._tiles_a_call, self._room = _BRIEF_TILES if quick else 1, np.inf

    def interprets(self, points: int, devices: Sequence[jax.Device]) -> bool:
        return points <= self.few and _is_first_cpu(devices) and interpreted.is_open(self)

    def _tiles(self, hardware: Hardware, points: int) -> Tiles:
        if not hardware.is_cpu:
            travels = self.bytes_per_point + 8 * len(self.varying)
            return hardware.wide_tile(points, travels, self._room, self.looping)
        lanes = self.lanes or (_LOOPING_LANES if self.looping else _STRAIGHT_LANES)
        lanes = max(lanes, LANES) if self.in_lanes else lanes
        return hardware.narrow_tiles(lanes, self.bytes_per_point, self._room)

    def trace(
        self,
        devices: Sequence[jax.Device],
        platform: str | None = None,
        shape: Tiles | None = None,
        tag: str = "",
    ) -> Any:
        """The program for `devices`. By default its tiles suit `platform`, or else theirs."""
        hardware = Hardware(platform or devices[0].platform, len(devices))
        tiles, lanes = shape or self._tiles(hardware, 1024)

        def batch(point: Callable) -> Any:
            def fill(fixed: Params, free: Params, index: Array, results: Params) -> Params:
                tile = {
                    k: lax.dynamic_index_in_dim(v, index, keepdims=False) for k, v in free.items()
                }
                if lanes == 1:
                    found = point(fixed, {name: value[0] for name, value in tile.items()})
                else:
                    found = jax.vmap(point, (None, 0))(fixed, tile)
                return {
                    name: lax.dynamic_update_index_in_dim(
                        values, found[name].reshape(values.shape[1:]), index, 0
                    )
                    for name, values in results.items()
                }

            def run(fixed: Params, free: Params, used: Array) -> Params:
                empty = {
                    name: jnp.zeros((tiles, lanes, *output.shape), output.dtype)
                    for name, output in self.packed.items()
                }
                return lax.fori_loop(np.uint32(0), used, lambda *x: fill(fixed, free, *x), empty)

            run.__name__ = f"sweep{tag}"
            mesh, split, whole = Mesh(devices, "points"), PartitionSpec("points"), PartitionSpec()
            specs = (whole, split, whole)
            if len(devices) > 1:
                run = jax.shard_map(
                    run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False
                )
            return jax.jit(run, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))

        column = jax.ShapeDtypeStruct((len(devices) * tiles, lanes), float)
        return self.traced_in(batch, self.params, dict.fromkeys(self.varying, column), np.uint32(0))

    def _compiled(self, devices: tuple[jax.Device, ...], shape: Tiles) -> Any:
        def compile_as(tag: str) -> jax.stages.Compiled:
            lowered = self.trace(devices, shape=shape, tag=tag).lower()
            return lowered.compile(WIDE_VECTORS if devices[0].platform == "cpu" else None)

        if (key := (self.identity, devices, shape)) not in _programs:
            if len(_programs) >= KEPT:
                del _programs[next(iter(_programs))]
            lasting = self.key("tiles", *shape) if _is_first_cpu(devices) else None
            # Holding the function keeps its id from being used again.
            _programs[key] = executable(lasting, compile_as), self.function
            interpreted.close(self)
        return _programs[key][0]

    def _tiles_for(self, devices: tuple[jax.Device, ...], points: int) -> Tiles:
        with _compiling:
            if devices not in self._hardware:
                self._hardware[devices] = Hardware.of(devices)
            wanted = self._tiles(self._hardware[devices], points)
            # Two calls of half the width, or one with lanes to spare, cost less than compiling.
            ready = [shape for where, shape in self._ready if where == devices]
            fair = [shape for shape in ready if wanted.points / 2 < shape.points <= self._room]
            return wanted if wanted in ready else min(fair, default=wanted)

    def _program(self, devices: tuple[jax.Device, ...], shape: Tiles) -> tuple | None:
        """The program and its parameters, or None if it would not fit, which narrows the next."""
        with _compiling:
            if (devices, shape) not in self._ready:
                program, allowed = (
                    self._compiled(devices, shape),
                    self._hardware[devices].bytes_a_call,
                )
                if allowed < np.inf and shape.points > 1 and (needs := _memory(program)) > allowed:
                    self._room = min(self._room, max(0.9 * shape.points * allowed // needs, 1))
                    return None
                everywhere = NamedSharding(Mesh(devices, "points"), PartitionSpec())
                self._ready[devices, shape] = program, jax.device_put(self.params, everywhere)
            return self._ready[devices, shape]

    def _call(self, columns: Table, devices: tuple[jax.Device, ...], shape: Tiles) -> Table | None:
        """The outputs at as many of the first points as one call takes."""
        if not (ready := self._program(devices, shape)):
            return None
        (program, params), (tiles, lanes), shares = ready, shape, len(devices)
        size = shares * min(self._tiles_a_call, tiles) * lanes
        size = min(size, len(columns[self.varying[0]]))
        used, began = -(-size // (shares * lanes)), time.monotonic()
        dealt = {
            name: deal(columns[name][:size], slot, shares, tiles, used, lanes)
            for slot, name in enumerate(self.varying)
        }
        found = program(params, dealt, np.uint32(used))
        found = {name: gathered(values, size, shares) for name, values in found.items()}
        self._tiles_a_call = max(int(used * _CALL_SECONDS / max(time.monotonic() - began, 1e-6)), 1)
        return found

    def __call__(
        self, columns: Table, devices: Sequence[jax.Device], stopped: threading.Event
    ) -> Table:
        """The outputs at the points whose coordinates are listed in `columns`."""
        count, start = len(columns[self.varying[0]]), 0
        results = {k: np.empty((count, *v.shape), v.dtype) for k, v in self.packed.items()}
        if self.interprets(count, devices):
            start = interpreted.interpret(self, columns, results)
        while start < count:
            if stopped.is_set():
                raise CancelledError
            shape = self._tiles_for(tuple(devices), count)
            try:
                rest = {name: columns[name][start:] for name in self.varying}
                found = self._call(rest, tuple(devices), shape)
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                if not out_of_memory(error):
                    raise
                if shape.points == 1:
                    raise InputError(
                        f"One point of the sweep does not fit in the memory of {devices[0]}. Ask "
                        "for fewer days or outputs, or use a device with more memory free."
                    ) from error
                self._room = min(self._room, shape.points // 2)
                continue
            if found:
                for name, values in found.items():
                    results[name][start : start + len(values)] = values
                start += len(values)
        return unpacked(results, self.flags)
