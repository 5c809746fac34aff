"""A function of one point, compiled to run over many on every device.

Points go through `vmap` a tile at a time. A compiled call takes a fixed number of tiles and is told
how many are in use, so one compilation serves grids of every shape.
"""

import functools
import hashlib
import math
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal, subjaxprs
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.sweep.transfer import deal, packed, packing, unpacked

type Function = Callable[[dict[str, Any]], Any]
type Table = dict[str, np.ndarray]

# A tile waits for its slowest point, so on a CPU a function that loops takes only a few at a time:
# enough to hide the latency of each solver stage.
_LOOPING_LANES, _STRAIGHT_LANES, _ACCELERATOR_LANES = 4, 512, 16384
_LEAST_TILES, _CALL_POINTS, _CALL_BYTES = 32, 2**16, 2**26
# A call clears its whole output first, and XLA wakes other threads to clear more than about this.
_CHEAP_BYTES = 2**18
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


def _nested(jaxpr: Any) -> Iterator[Any]:
    yield jaxpr
    for inner in subjaxprs(jaxpr):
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
        self, function: Function, params: Params, varying: Sequence[str], lanes: int | None = None
    ) -> None:
        self.function, self.varying, self.lanes = function, sorted(varying), lanes
        self.params = {name: value for name, value in params.items() if name not in varying}
        # A plain function may read globals that have since changed; a jitted one cannot.
        self._frozen = isinstance(function, jax.stages.Wrapped)
        self._point = (_of_point if self._frozen else _of_point.__wrapped__)(function)
        self._ready: dict[tuple, tuple] = {}
        self._tiles_a_call = 1
        try:
            self._traced = self._point.trace(self.params, dict.fromkeys(varying, np.zeros(())))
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

    def _tile_shape(self, platform: str) -> tuple[int, int]:
        lanes = self.lanes or (_LOOPING_LANES if _loops(self._traced.jaxpr) else _STRAIGHT_LANES)
        room = max(_CALL_BYTES // self.bytes_per_point, 1)
        lanes = min(lanes if platform == "cpu" else _ACCELERATOR_LANES, room)
        points = min(_CALL_POINTS, _CHEAP_BYTES // self.bytes_per_point)
        tiles = int(np.clip(points // lanes, _LEAST_TILES, 1024))
        return min(tiles, room // lanes), lanes

    def trace(self, devices: Sequence[jax.Device], platform: str | None = None) -> Any:
        """The program for `devices`, with tiles that suit `platform` (by default, theirs)."""
        tiles, lanes = self._tile_shape(platform or devices[0].platform)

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
        return program.trace(self.params, dict.fromkeys(self.varying, column), np.uint32(0))

    def _program(self, devices: tuple[jax.Device, ...]) -> tuple:
        with _compiling:
            if devices not in self._ready:
                shapes = tuple(sorted((k, np.shape(v)) for k, v in self.params.items()))
                identity = (id(self.function), self._frozen or self.fingerprint())
                key = (*identity, devices, shapes, self.lanes, *self.varying)
                if key not in _programs:
                    if len(_programs) >= _KEPT_PROGRAMS:
                        del _programs[next(iter(_programs))]
                    # Holding the function keeps its id from being used again.
                    _programs[key] = self.trace(devices).lower().compile(), self.function
                program = _programs[key][0]
                everywhere = NamedSharding(Mesh(devices, "points"), PartitionSpec())
                params = jax.device_put(self.params, everywhere)
                self._ready[devices] = program, params, *self._tile_shape(devices[0].platform)
            return self._ready[devices]

    def __call__(
        self, columns: Table, devices: Sequence[jax.Device], stopped: threading.Event
    ) -> Table:
        """The outputs at the points whose coordinates are listed in `columns`."""
        program, params, tiles, lanes = self._program(tuple(devices))
        count, shares = len(columns[self.varying[0]]), len(devices)
        results = {k: np.empty((count, *v.shape), v.dtype) for k, v in self._packed.items()}
        start = 0
        while start < count:
            if stopped.is_set():
                raise CancelledError
            size = min(shares * self._tiles_a_call * lanes, count - start)
            used, began = -(-size // (shares * lanes)), time.monotonic()
            dealt = {
                name: deal(columns[name][start : start + size], slot, shares, tiles, used, lanes)
                for slot, name in enumerate(self.varying)
            }
            for name, found in program(params, dealt, np.uint32(used)).items():
                shape = self._packed[name].shape
                filled = np.asarray(found).reshape(shares, tiles, lanes, *shape)[:, :used]
                filled = filled.reshape(shares * used * lanes, *shape)
                results[name][start : start + size] = filled[:size]
            fitting = used * _CALL_SECONDS / max(time.monotonic() - began, 1e-6)
            start, self._tiles_a_call = start + size, max(min(int(fitting), tiles), 1)
        return unpacked(results, self._flags)
