"""`jax.jit` with a memory between processes, and with an interpreter for work that is brief."""

import functools
import hashlib
import math
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.compat import jaxprs, xla
from jaxepi.support.compilation_cache import CompilationCache, Keyed, default_folder
from jaxepi.support.interpreter.operations import Unsupported
from jaxepi.support.interpreter.routine import Routine, TooLong
from jaxepi.support.interpreter.translate import translate

_DATA = (np.ndarray, np.number, np.bool_, jax.Array)
_SMALL = 1000
# About the nanoseconds that XLA takes to compile any program, and each of its equations.
_ALLOWANCE, _FOR_EACH_EQUATION = 1e8, 5e5

_cache: CompilationCache | None = None
_tiered = False
_tracing = threading.RLock()


def keep_programs(folder: Path | None) -> None:
    """From now on keep programs in this folder, or with None nowhere."""
    global _cache
    _cache = CompilationCache(folder) if folder else None


def interpret_first(wanted: bool) -> None:
    """Whether a `TieredProgram` starts in the interpreter, unless JAXEPI_INTERPRET says."""
    global _tiered
    _tiered = {"0": False, "1": True}.get(os.environ.get("JAXEPI_INTERPRET", ""), wanted)


keep_programs(default_folder())
# The two ways round differently, and a script may count on the same call giving the same bits.
interpret_first(hasattr(sys, "ps1") or "IPython" in sys.modules)


def _ordinary(data: list[Any]) -> bool:
    """Whether the call is for the first CPU, in the usual settings. Others are left to JAX."""
    first, arrays = jax.devices()[0], (x for x in data if isinstance(x, jax.Array))
    config: Any = jax.config
    return (
        first.platform == "cpu"
        and config.jax_default_device in (None, first)
        and config.jax_enable_x64
        and not (config.jax_disable_jit or config.jax_debug_nans or config.jax_debug_infs)
        and all(not isinstance(x, jax.core.Tracer) and x.devices() == {first} for x in arrays)
    )


class _Static(NamedTuple):
    """All of a call but its arrays. A leaf is data (None), packed (its shape), or a typed value."""

    structure: Any
    leaves: tuple[tuple[int, ...] | tuple[type, Any] | None, ...]

    def joined(self, data: list[Any]) -> Any:
        rest, start, found = iter(data), 0, []
        for leaf in self.leaves:
            if leaf is None:
                found.append(next(rest))
            elif leaf and isinstance(leaf[0], type):
                found.append(leaf[1])
            else:
                found.append(data[-1][start : (start := start + math.prod(leaf))].reshape(leaf))
        return jax.tree.unflatten(self.structure, found)


def _split(call: tuple, pack: bool) -> tuple[_Static, list[Any]]:
    """Small arrays may be packed into the last, as each costs JAX 10 µs to take."""
    leaves, structure = jax.tree.flatten(call)
    kinds: list[Any] = []
    small, data = [], []
    for leaf in leaves:
        if not isinstance(leaf, _DATA):
            kinds.append((type(leaf), leaf))  # With its type, since 1 equals True.
        elif pack and type(leaf) is np.ndarray and leaf.dtype == float and leaf.size < _SMALL:
            kinds.append(leaf.shape)
            small.append(leaf)
        else:
            kinds.append(None)
            data.append(leaf)
    if small:
        data.append(np.concatenate(small, axis=None))
    return _Static(structure, tuple(kinds)), data


def _shapes(data: list[Any]) -> tuple:
    return tuple([(x.shape, x.dtype, getattr(x, "weak_type", False)) for x in data])


def key_of(*parts: Any) -> str | None:
    """None if nothing is kept, or if a part could read what no key shows."""
    return _cache.key(*parts) if _cache and _ordinary([]) else None


def is_tiered() -> bool:
    """Whether a quick first answer is wanted more than quick later ones."""
    return _tiered


def may_interpret() -> bool:
    """Other threads are for long work, and would spend an allowance in no fixed order."""
    return _tiered and threading.current_thread() is threading.main_thread() and _ordinary([])


def remembered[T](key: str | None, make: Callable[[], T]) -> T:
    """Plain data, which is made only if no process has kept it under this key."""
    if not (key and (cache := _cache)):
        return make()
    if not (kept := cache.load(key, list)):
        made = kept = [make()]
        cache.store(key, lambda: made)
    return kept[0]


def executable(
    key: str | None, compile_as: Callable[[str], jax.stages.Compiled]
) -> jax.stages.Compiled:
    """The same for a program for the first CPU. `compile_as` adds its argument to the name."""
    if not (key and (cache := _cache)):
        return compile_as("")
    if kept := cache.load(key, lambda stored: xla.deserialised(*stored)):
        return kept
    if jax.config.values["jax_compilation_cache_dir"]:
        # Past JAX's cache, by a name that it lacks. What comes from there serialises in part.
        with xla.unstored():
            compiled = compile_as(f"_{uuid.uuid4().hex[:8]}")
    else:
        compiled = compile_as("")
    cache.store(key, lambda: xla.serialised(compiled))
    return compiled


def fingerprint(traced: jax.stages.Traced, lowered: jax.stages.Lowered) -> str:
    """A hash of the lowered text, and of the arrays closed over, which that text leaves out."""
    digest = hashlib.sha256(lowered.as_text().encode())
    for array in jaxprs.arrays(traced.jaxpr):
        is_key = jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)
        digest.update(np.asarray(jax.random.key_data(array) if is_key else array).tobytes())
    return digest.hexdigest()


@contextmanager
def _turn_to_trace() -> Iterator[None]:
    """Side by side, traces would share the interpreter's lock, and each repeat what both hold."""
    taken = _tracing.acquire(timeout=5)  # The trace under way may be waiting for this thread.
    try:
        yield
    finally:
        if taken:
            _tracing.release()


class Program[**P, T](Keyed):
    """`jax.jit` of a function whose arrays are data. All else is static, Python's numbers too.

    It must return only arrays, and do nothing else while it is traced but raise errors.
    """

    def __init__(self, function: Callable[P, T], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self.parts = function, options
        self._jitted = self._jit(getattr(function, "__name__", "program"))
        self._ready: dict[tuple, jax.stages.Compiled] = {}
        self._locks: dict[tuple, threading.Lock] = {}

    def _jit(self, name: str) -> Any:
        def flat(static: _Static, data: list[Any]) -> T:
            arguments, keywords = static.joined(data)
            return self.parts[0](*arguments, **keywords)

        flat.__name__ = flat.__qualname__ = name
        return jax.jit(flat, static_argnums=0, **self.parts[1])

    def _compile_as(self, static: _Static, data: list[Any], tag: str) -> jax.stages.Compiled:
        jitted = self._jit(self._jitted.__name__ + tag) if tag else self._jitted
        with _turn_to_trace():
            lowered = jitted.lower(static, data)
        return lowered.compile()

    def _by_its_text(self, cache: CompilationCache, traced: Any) -> jax.stages.Compiled:
        lowered = traced.lower()
        trees = (lowered.in_tree, lowered.out_tree)
        key = cache.key(self.parts[1], fingerprint(traced, lowered))
        if not key or jax.config.values["jax_compilation_cache_dir"]:
            return lowered.compile()
        if not (compiled := cache.load(key, lambda code: xla.deserialised(code, *trees))):
            compiled = lowered.compile()
            cache.store(key, lambda: xla.serialised(compiled)[0])
        return compiled

    def _fetch(
        self, cache: CompilationCache, static: _Static, data: list[Any]
    ) -> jax.stages.Compiled:
        if ready := self._ready.get(call := (cache, static, _shapes(data))):
            return ready
        with self._locks.setdefault(call, threading.Lock()):
            if call not in self._ready:
                if not (key := cache.key(self.parts, *call[1:])):
                    compiled = self._by_its_text(cache, self._jitted.trace(static, data))
                else:
                    compiled = executable(key, functools.partial(self._compile_as, static, data))
                self._ready[call] = compiled
        return self._ready[call]

    def _run(self, static: _Static, data: list[Any]) -> T:
        if _cache:
            return self._fetch(_cache, static, data)(data)
        return self._jitted(static, data)

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        now = xla.surely_untraced()
        static, data = _split((arguments, keywords), now)
        return self._run(static, data) if now and _ordinary(data) else self._jitted(static, data)

    def prepare(self, *arguments: P.args, **keywords: P.kwargs) -> None:
        """Compile or load the program for arguments like these, without running it."""
        static, data = _split((arguments, keywords), now := xla.surely_untraced())
        if now and _cache and _ordinary(data):
            self._fetch(_cache, static, data)
        else:
            self._jitted.lower(static, data).compile()


class _Interpreted(NamedTuple):
    routine: Routine
    structure: Any
    weak: list[bool]
    allowance: float

    def run(self, data: list[Any]) -> tuple[Any, float]:
        found, left = self.routine.run(data, self.allowance)
        # Copies, since the routine's constants and the caller's arrays may be among them.
        leaves = [
            x.item() if weak and not x.ndim else np.array(x)
            for x, weak in zip(found, self.weak, strict=True)
        ]
        return jax.tree.unflatten(self.structure, jax.device_put(leaves)), left


class InterpretedProgram[**P, T](Program[P, T]):
    """For work that is never worth compiling, unless one call is long or NumPy cannot do it."""

    def __init__(self, function: Callable[P, T]) -> None:
        super().__init__(function)
        self._routines: dict[tuple, _Interpreted | None] = {}

    def _translated(self, static: _Static, data: list[Any]) -> _Interpreted | None:
        traced = self._jitted.trace(static, data)
        try:
            routine = translate(jaxprs.low_level(traced))
        except Unsupported:
            return None
        leaves, structure = jax.tree.flatten(traced.out_info)
        allowance = _ALLOWANCE + _FOR_EACH_EQUATION * routine.equations
        return _Interpreted(routine, structure, [x.weak_type for x in leaves], allowance)

    def _routine(self, call: tuple, data: list[Any]) -> _Interpreted | None:
        if call not in self._routines:
            key = key_of("interpreted", self.parts, *call)
            self._routines[call] = remembered(key, lambda: self._translated(call[0], data))
        return self._routines[call]

    def _run(self, static: _Static, data: list[Any]) -> T:
        if interpreted := self._routine((static, _shapes(data)), data):
            with suppress(TooLong):
                return interpreted.run(data)[0]
        return super()._run(static, data)


class TieredProgram[**P, T](InterpretedProgram[P, T]):
    """It is interpreted until its calls have taken as long as compiling would.

    Which call that is depends on the earlier ones, so nothing that amplifies rounding, as a search
    or a sampler does, may be fed by it if a seed is to give the same answer.
    """

    def _is_kept(self, call: tuple) -> bool:
        key = _cache and _cache.key(self.parts, *call)
        return bool(_cache and key and (_cache.folder / key).exists())

    def _run(self, static: _Static, data: list[Any]) -> T:
        if may_interpret():
            if (call := (static, _shapes(data))) not in self._routines and self._is_kept(call):
                self._routines[call] = None
            if interpreted := self._routine(call, data):
                try:
                    found, left = interpreted.run(data)
                except TooLong:
                    self._routines[call] = None
                else:
                    self._routines[call] = interpreted._replace(allowance=left)
                    return found
        return Program._run(self, static, data)


def on_host[T](results: T) -> T:
    """`jax.device_get`, in a fifth of the time for a few small arrays."""
    return jax.tree.map(np.asarray, results)
