"""Compiled programs that outlast their process, so that a command run again traces nothing.

JAX's own cache is keyed by the traced program, and tracing is most of the wait. Here the key is
all that the trace could depend on: the function, the shapes and static parts of its arguments (the
model's declaration among them), jaxepi's source, the libraries' versions, JAX's settings and the
processor. Anything else, such as a user's function, may read what no key shows, so it is traced.

An entry is machine code, as those of JAX's cache are, and the folder needs the same trust.
"""

import dataclasses
import enum
import functools
import hashlib
import io
import math
import os
import pickle
import sys
import threading
import types
import uuid
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxepi.compat import xla
from jaxepi.support.files import atomic_path

# The packages whose classes and functions are pinned by the key, and read nothing else.
_PINNED = {"jaxepi", "builtins", "jax", "numpy", "diffrax", "equinox", "lineax", "numpyro"}
_PINNED |= {"optax", "optimistix", "jaxlib", "scipy", "ml_dtypes", "opt_einsum"}
_DATA = (np.ndarray, np.number, np.bool_, jax.Array)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, slice, range)
# Past this size, the entries that have gone longest unused are deleted.
_MOST_BYTES = 300_000_000
_SMALL = 1000


class _Unkeyable(Exception):
    pass


def _origin(module: str, name: str) -> str:
    if module.partition(".")[0] not in _PINNED:
        raise _Unkeyable
    return f"{module}.{name}"


def _described(value: Any, known: dict[int, Any]) -> str:
    """Text that any process would agree on, and that differs if the value's effect may."""
    if type(value) in _PLAIN or isinstance(value, np.dtype | np.generic):
        return repr(value)
    if id(value) not in known:  # A model holds its declaration many times.
        digest = hashlib.sha256(repr(_parts(value, known)).encode()).hexdigest()
        known[id(value)] = digest, value  # Kept alive, so that its id stays its own.
    return known[id(value)][0]


def _parts(value: Any, known: dict[int, Any]) -> Any:
    def each(*values: Any) -> list[Any]:
        return [_described(value, known) for value in values]

    if isinstance(value, enum.Enum):
        return each(type(value), value.name)
    if isinstance(value, type):
        return _origin(value.__module__, value.__qualname__)
    if isinstance(value, types.FunctionType):
        name = _origin(value.__globals__.get("__name__", ""), value.__code__.co_qualname)
        place = [*value.__code__.co_positions()][:8]  # Lambdas share a name, and may share a line.
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return name, place, each(value.__defaults__, value.__kwdefaults__, cells)
    if isinstance(value, Program):
        return "program", each(*value.parts)
    if isinstance(value, functools.partial):
        return "partial", each(value.func, value.args, value.keywords)
    if isinstance(value, jax.tree_util.PyTreeDef):
        return "tree", each(value.node_data(), value.children())
    kind = _parts(type(value), known)
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return kind, value.shape, repr(value.dtype), hashlib.sha256(value.tobytes()).digest()
    if isinstance(value, set | frozenset):
        return kind, sorted(each(*value))
    if isinstance(value, tuple | list | dict):
        return kind, each(*(value.items() if isinstance(value, dict) else value))
    if dataclasses.is_dataclass(value):
        return kind, each(*(getattr(value, field.name) for field in dataclasses.fields(value)))
    if kind == xla.EQUINOX_SENTINEL:
        return kind
    raise _Unkeyable


def _source() -> bytes:
    digest = hashlib.sha256()
    for folder, _, names in sorted(os.walk(Path(__file__).parent.parent)):
        for name in sorted(name for name in names if name.endswith(".py")):
            digest.update(f"\0{name}\0".encode() + Path(folder, name).read_bytes())
    return digest.digest()


def _installed() -> Iterator[str]:
    """The packages' names and versions, which importlib.metadata is slow to find."""
    for folder in sys.path:
        with suppress(OSError):
            names = (path.name for path in Path(folder).glob("*-info"))
            yield from sorted(name for name in names if name.partition("-")[0].lower() in _PINNED)


def _surroundings() -> str:
    if not (processor := xla.processor()):
        raise _Unkeyable
    settings = sorted((k, str(v)) for k, v in jax.config.values.items() if "cache" not in k)
    features = np.show_config(mode="dicts").get("SIMD Extensions")
    return repr((sys.version, settings, os.environ.get("XLA_FLAGS"), processor, features))


class _Pickler(pickle.Pickler):
    """An object that equals only itself, as a library's sentinel does, is kept by its name.

    A copy would be another object. So a program that holds one with no name is not kept.
    """

    def persistent_id(self, value: Any) -> tuple[str, str] | None:
        by_name = value is None or isinstance(value, type | types.FunctionType | enum.Enum)
        if by_name or type(value).__eq__ is not object.__eq__:  # type: ignore[comparison-overlap]
            return None
        for module in (type(value).__module__, *sys.modules):
            if module.partition(".")[0] in _PINNED:
                for name, other in getattr(sys.modules[module], "__dict__", {}).items():
                    if other is value:
                        return module, name
        raise pickle.PicklingError


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, place: tuple[str, str]) -> Any:
        return self.find_class(*place)


class CompilationCache:
    """A folder of entries. Each begins with a digest of its key and its content."""

    def __init__(self, folder: Path) -> None:
        self.folder, self.source, self.installed = folder, _source(), [*_installed()]

    def key(self, *parts: Any) -> str | None:
        try:
            whole = (_described(parts, {}), self.source, self.installed, _surroundings())
        except (_Unkeyable, RecursionError, ValueError):  # The last is an empty closure.
            return None
        return hashlib.sha256(repr(whole).encode()).hexdigest()

    def load(self, key: str) -> jax.stages.Compiled | None:
        path = self.folder / key
        # Whatever is wrong with an entry, the remedy is to compile again and write over it.
        with suppress(Exception), path.open("rb") as file:
            seal, content = file.read(32), file.read()
            if _private(os.fstat(file.fileno())) and seal == _seal(key, content):
                with suppress(OSError):
                    os.utime(path)
                return xla.deserialised(*_Unpickler(io.BytesIO(content)).load())
        return None

    def store(self, key: str, compiled: jax.stages.Compiled) -> None:
        # A full disk, or a program that calls back into Python, only means that it is not kept.
        with suppress(Exception):
            if (_source(), [*_installed()]) != (self.source, self.installed):
                return  # The process may hold old code and new.
            _Pickler(buffer := io.BytesIO()).dump(xla.serialised(compiled))
            content = buffer.getvalue()
            (self.folder / key).unlink(missing_ok=True)
            with atomic_path(self.folder / key) as scratch:
                scratch.touch(0o600)
                scratch.write_bytes(_seal(key, content) + content)
            self._trim()

    def _trim(self) -> None:
        entries, size = [(path.stat(), path) for path in self.folder.iterdir()], 0
        for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
            if (size := size + status.st_size) > _MOST_BYTES:
                path.unlink()


def _seal(key: str, content: bytes) -> bytes:
    return hashlib.sha256(key.encode() + content).digest()


def _private(status: os.stat_result) -> bool:
    """Whether only this user could have written the file."""
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


_cache: CompilationCache | None = None


def keep_programs(folder: Path | None) -> None:
    """From now on keep programs in this folder, or with None nowhere."""
    global _cache
    _cache = CompilationCache(folder) if folder else None


def _on_first_cpu(data: list[Any]) -> bool:
    """Programs for other devices are left to JAX's cache."""
    first, arrays = jax.devices()[0], (x for x in data if isinstance(x, jax.Array))
    return (
        first.platform == "cpu"
        and jax.config.jax_default_device in (None, first)  # type: ignore[attr-defined]
        and not jax.config.jax_disable_jit  # type: ignore[attr-defined]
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


class Program[**P, T]:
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

    def _compile_afresh(self, static: _Static, data: list[Any]) -> jax.stages.Compiled:
        """Past JAX's cache, by a name that it lacks. What comes from there serialises in part."""
        with xla.unstored():
            name = f"{self._jitted.__name__}_{uuid.uuid4().hex[:8]}"
            return self._jit(name).lower(static, data).compile()

    def _fetch(
        self, cache: CompilationCache, static: _Static, data: list[Any]
    ) -> jax.stages.Compiled:
        shapes = tuple((x.shape, x.dtype, getattr(x, "weak_type", False)) for x in data)
        if ready := self._ready.get(call := (cache, static, shapes)):
            return ready
        with self._locks.setdefault(call, threading.Lock()):
            if call not in self._ready:
                if not (key := cache.key(self.parts, static, shapes)):
                    compiled = self._jitted.lower(static, data).compile()
                elif not (compiled := cache.load(key)):
                    cache.store(key, compiled := self._compile_afresh(static, data))
                self._ready[call] = compiled
        return self._ready[call]

    def __call__(self, *arguments: P.args, **keywords: P.kwargs) -> T:
        now = xla.surely_untraced()
        static, data = _split((arguments, keywords), now)
        if now and _cache and _on_first_cpu(data):
            return self._fetch(_cache, static, data)(data)
        return self._jitted(static, data)

    def prepare(self, *arguments: P.args, **keywords: P.kwargs) -> None:
        """Compile or load the program for arguments like these, without running it."""
        static, data = _split((arguments, keywords), now := xla.surely_untraced())
        if now and _cache and _on_first_cpu(data):
            self._fetch(_cache, static, data)
        else:
            self._jitted.lower(static, data).compile()


def on_host[T](results: T) -> T:
    """`jax.device_get`, in a fifth of the time for a few small arrays."""
    return jax.tree.map(np.asarray, results)
