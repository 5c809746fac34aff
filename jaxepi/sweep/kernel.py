"""A function of one point, compiled to run over many on every device.

Points go through `vmap` a tile at a time. A compiled call takes a fixed number of tiles and is told
how many are in use. If memory runs out, the call is made again with half the room.
"""

import functools
import hashlib
import math
import threading
import time
import typing
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.compat.jaxprs import Literal, inner_jaxprs
from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.solve.taylor import use as taylor
from jaxepi.solve.taylor.machine_code import LANES
from jaxepi.solve.taylor.terms import NoSeries
from jaxepi.support.threads import WIDE_VECTORS
from jaxepi.support.trace_settings import series_allowed
from jaxepi.sweep.devices import Hardware, Tiles, out_of_memory
from jaxepi.sweep.transfer import deal, gathered, packed, packing, unpacked

type Function = Callable[[dict[str, Any]], Any]
type Table = dict[str, np.ndarray]
# Whether a function's runs may go by Taylor series. One that is not trusted to report a run's
# failure is watched for it.
type Series = typing.Literal["never", "watched", "trusted"]

# A tile waits for its slowest point, so on a CPU a function that loops takes only a few at a time:
# enough to hide the latency of each solver stage.
_LOOPING_LANES, _STRAIGHT_LANES = 4, 512
# Compiled code cannot be interrupted, so calls are kept about this short.
_CALL_SECONDS = 0.2
_KEPT_PROGRAMS = 64
_programs: dict[tuple, Any] = {}
_compiling = threading.Lock()


def blank(dtype: Any) -> Any:
    """What a point with no result holds."""
    return {"b": False, "i": -1, "u": 0}.get(np.dtype(dtype).kind, np.nan)


def _marked(result: Any) -> dict[str, Array]:
    """A function's outputs by name, with `failed` in place of `ok` and no number if it is set."""
    if hasattr(result, "_asdict"):
        result = result._asdict()
    named = dict(result) if isinstance(result, Mapping) else {"value": result}
    try:
        outputs = {str(name): jnp.asarray(value) for name, value in named.items()}
    except (TypeError, ValueError):
        raise InputError(
            "A swept function must return a number, an array, or a flat dict of those. For a "
            'simulation, return for example {"I": trajectory["I"]}.'
        ) from None
    if "failed" in outputs or not set(outputs) - {"ok"}:
        raise InputError(
            "A swept function must return an output besides 'ok', and none named 'failed'. "
            "Return ok=False for a point that failed."
        )
    if "ok" in outputs:
        failed = ~outputs.pop("ok").astype(bool).all()
    else:
        failed = jnp.stack([jnp.isnan(value).any() for value in outputs.values()]).any()
    masked = {k: jnp.where(failed, v.dtype.type(blank(v.dtype)), v) for k, v in outputs.items()}
    return masked | {"failed": failed}


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _of_point(function: Function) -> Any:
    return jax.jit(lambda fixed, free: _marked(function(fixed | free)))


@functools.lru_cache(maxsize=_KEPT_PROGRAMS)
def _watching(jaxpr: Any, structure: Any) -> Any:
    """The traced point, which also fails if one of its runs by series does."""

    def point(fixed: Params, free: Params) -> dict[str, Array]:
        found, reached = taylor.watched(jaxpr, jax.tree.leaves((fixed, free)))
        outputs = jax.tree.unflatten(structure, found)
        return outputs | {"failed": outputs["failed"] | ~reached}

    return jax.jit(point)


def _memory(program: Any) -> int:
    """The bytes that a call takes on each device."""
    sizes = program.memory_analysis()
    parts = ("argument", "output", "temp")
    return sum(getattr(sizes, f"{part}_size_in_bytes", 0) for part in parts)


def _nested(jaxpr: Any) -> Iterator[Any]:
    yield jaxpr
    for inner in (each for equation in jaxpr.eqns for each in inner_jaxprs(equation)):
        yield from _nested(inner)


def _loops(jaxpr: Any) -> bool:
    names = (equation.primitive.name for inner in _nested(jaxpr) for equation in inner.eqns)
    return not {"while", "scan"}.isdisjoint(names)


def _arrays(jaxpr: Any) -> Iterator[Any]:
    """The arrays that a function closes over, which its lowered text leaves out."""
    for inner in _nested(jaxpr):
        yield from getattr(inner, "consts", ())
        inputs = [*(var for equation in inner.eqns for var in equation.invars), *inner.outvars]
        yield from (var.val for var in inputs if isinstance(var, Literal) and np.ndim(var.val))


class Kernel:
    """`function` with `params` fixed and the `varying` names free. It compiles at first use."""

    def __init__(
        self,
        function: Function,
        params: Params,
        varying: Sequence[str],
        lanes: int | None = None,
        series: Series = "never",
    ) -> None:
        self.function, self.varying, self.lanes = function, sorted(varying), lanes
        self.params = {name: value for name, value in params.items() if name not in varying}
        # A plain function may read globals that have since changed; a jitted one cannot.
        self._frozen = isinstance(function, jax.stages.Wrapped)
        self._point = (_of_point if self._frozen else _of_point.__wrapped__)(function)
        self._ready: dict[tuple, tuple] = {}
        self._hardware: dict[tuple, Hardware] = {}
        self._tiles_a_call, self._room = 1, np.inf
        try:
            self._trace(series)
        except KeyError as error:
            name = str(error.args[0])
            if not name.isidentifier() or name in params or name in varying:
                raise
            raise InputError(
                f"The function needs a value for '{name}'. Add it to the parameters."
            ) from error
        except (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError) as error:
            raise InputError(
                "JAX cannot compile the function. Write it with jax.numpy, and use jnp.where in "
                "place of an `if` on a parameter."
            ) from error
        self.outputs: dict[str, jax.ShapeDtypeStruct] = self._traced.out_info
        self._flags, self._packed = packing(self.outputs)
        self.bytes_per_point = sum(
            math.prod(output.shape) * output.dtype.itemsize for output in self.outputs.values()
        )

    def _trace(self, series: Series) -> None:
        arguments = (self.params, dict.fromkeys(self.varying, np.zeros(())))
        self._series_allowed = series != "never"
        try:
            with series_allowed(self._series_allowed):
                self._traced = self._point.trace(*arguments)
                self.by_series = self._series_allowed and taylor.uses_series(self._traced.jaxpr)
                if self.by_series and series == "watched":
                    watching = _watching(self._traced.jaxpr, self._traced.out_tree)
                    watching.trace(*arguments)
                    self._point = watching
        except NoSeries:
            self._trace("never")

    def require_use(self) -> None:
        """Refuse an axis that the function never reads, which is most often a misspelling."""
        jaxpr = self._traced.jaxpr
        used = {id(var) for equation in jaxpr.eqns for var in equation.invars}
        for name, var in zip(self.varying, jaxpr.invars[-len(self.varying) :], strict=True):
            if id(var) not in used:
                remedy = suggest(name, self.params) if self.params else "Drop it."
                raise InputError(f"The function does not use '{name}'. {remedy}")

    def fingerprint(self) -> str:
        """A hash of what the function computes, constants included, the same on any device."""
        text = self._traced.lower(lowering_platforms=("cpu",)).as_text()
        digest = hashlib.sha256(text.encode())
        for array in _arrays(self._traced.jaxpr):
            is_key = jnp.issubdtype(array.dtype, jax.dtypes.prng_key)
            digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
        return digest.hexdigest()

    @functools.cached_property
    def _looping(self) -> bool:
        return _loops(self._traced.jaxpr)

    def _tiles(self, hardware: Hardware, points: int) -> Tiles:
        if not hardware.is_cpu:
            travels = self.bytes_per_point + 8 * len(self.varying)
            return hardware.wide_tile(points, travels, self._room, self._looping)
        lanes = self.lanes or (_LOOPING_LANES if self._looping else _STRAIGHT_LANES)
        lanes = LANES if self.by_series else lanes
        return hardware.narrow_tiles(lanes, self.bytes_per_point, self._room)

    def trace(
        self, devices: Sequence[jax.Device], platform: str | None = None, shape: Tiles | None = None
    ) -> Any:
        """The program for `devices`. By default its tiles suit `platform`, or else theirs."""
        hardware = Hardware(platform or devices[0].platform, len(devices))
        tiles, lanes = shape or self._tiles(hardware, 1024)

        def point(fixed: Params, free: dict[str, Array]) -> dict[str, Array]:
            return packed(self._point(fixed, free), self._flags)

        def run(fixed: Params, free: dict[str, Array], used: Array) -> dict[str, Array]:
            def fill(index: Array, results: dict[str, Array]) -> dict[str, Array]:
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

            empty = {
                name: jnp.zeros((tiles, lanes, *output.shape), output.dtype)
                for name, output in self._packed.items()
            }
            return lax.fori_loop(np.uint32(0), used, fill, empty)

        mesh, split, whole = Mesh(devices, "points"), PartitionSpec("points"), PartitionSpec()
        specs = (whole, split, whole)
        if len(devices) > 1:
            run = jax.shard_map(run, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
        column = jax.ShapeDtypeStruct((len(devices) * tiles, lanes), float)
        program = jax.jit(run, in_shardings=tuple(NamedSharding(mesh, spec) for spec in specs))
        with series_allowed(self._series_allowed):
            return program.trace(self.params, dict.fromkeys(self.varying, column), np.uint32(0))

    def _compiled(self, devices: tuple[jax.Device, ...], shape: Tiles) -> Any:
        shapes = tuple(sorted((k, np.shape(v)) for k, v in self.params.items()))
        identity = (id(self.function), self._frozen or self.fingerprint(), self.by_series)
        key = (*identity, devices, shapes, shape, *self.varying)
        if key not in _programs:
            if len(_programs) >= _KEPT_PROGRAMS:
                del _programs[next(iter(_programs))]
            lowered = self.trace(devices, shape=shape).lower()
            program = lowered.compile(WIDE_VECTORS if devices[0].platform == "cpu" else None)
            # Holding the function keeps its id from being used again.
            _programs[key] = program, self.function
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
        results = {k: np.empty((count, *v.shape), v.dtype) for k, v in self._packed.items()}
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
        return unpacked(results, self._flags)
