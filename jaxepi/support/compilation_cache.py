"""Compiled programs that outlast their process, so that work done again traces nothing.

JAX's own cache is keyed by the traced program, and tracing is most of the wait. Here the key is
all that the trace could depend on: the function, the shapes and static parts of its arguments (the
model's declaration among them), jaxepi's source, the libraries' versions, JAX's settings and the
processor. Anything else, such as a user's function, may read what no key shows. So it is traced,
and the lowered program is its key.

An entry is machine code, as those of JAX's cache are, and the folder needs the same trust.
"""

import dataclasses
import enum
import functools
import hashlib
import io
import os
import pickle
import sys
import types
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxepi.compat import xla
from jaxepi.support.files import atomic_path, cache_folder

# The packages whose classes and functions are pinned by the key, and read nothing else.
_PINNED = {"jaxepi", "builtins", "jax", "numpy", "diffrax", "equinox", "lineax", "numpyro"}
_PINNED |= {"optax", "optimistix", "jaxlib", "scipy", "ml_dtypes", "opt_einsum"}
_PLAIN = (type(None), bool, int, float, complex, str, bytes, slice, range)
_BY_NAME = (type, types.FunctionType, types.BuiltinFunctionType, enum.Enum)
# Past this size, the entries that have gone longest unused are deleted.
_MOST_BYTES = 300_000_000


class _Unkeyable(Exception):
    pass


class Keyed:
    """What a key describes by its `parts` alone."""

    parts: tuple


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
    if isinstance(value, Keyed):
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


def _source_files() -> list[Path]:
    folders = sorted(os.walk(Path(__file__).parent.parent))
    return [
        Path(at, name) for at, _, names in folders for name in sorted(names) if name[-3:] == ".py"
    ]


def _digest(files: list[Path]) -> bytes:
    digest = hashlib.sha256()
    for file in files:
        digest.update(f"\0{file.name}\0".encode() + file.read_bytes())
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
        by_name = value is None or isinstance(value, _BY_NAME)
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
        self.folder, self.files, self.installed = folder, _source_files(), [*_installed()]
        self.changed_at, self.source = self._changed_at(), _digest(self.files)

    def _changed_at(self) -> list[int]:
        return [file.stat().st_mtime_ns for file in self.files]

    def key(self, *parts: Any) -> str | None:
        try:
            whole = (_described(parts, {}), self.source, self.installed, _surroundings())
        except (_Unkeyable, RecursionError, ValueError):  # The last is an empty closure.
            return None
        return hashlib.sha256(repr(whole).encode()).hexdigest()

    def load[T](self, key: str, revive: Callable[[Any], T]) -> T | None:
        path = self.folder / key
        # Whatever is wrong with an entry, the remedy is to compile again and write over it.
        with suppress(Exception), path.open("rb") as file:
            seal, content = file.read(32), file.read()
            if _private(os.fstat(file.fileno())) and seal == _seal(key, content):
                with suppress(OSError):
                    os.utime(path)
                return revive(_Unpickler(io.BytesIO(content)).load())
        return None

    def store(self, key: str, describe: Callable[[], Any]) -> None:
        # A full disk, or a program that calls back into Python, only means that it is not kept.
        with suppress(Exception):
            if (self._changed_at(), [*_installed()]) != (self.changed_at, self.installed):
                return  # The process may hold old code and new.
            _Pickler(buffer := io.BytesIO()).dump(describe())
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


def default_folder() -> Path | None:
    """None if JAX's settings turn its own cache off, or place it, and JAXEPI_CACHE is not set."""
    settings = jax.config.values
    elsewhere = settings["jax_compilation_cache_dir"] and not os.environ.get("JAXEPI_CACHE")
    wanted = settings["jax_enable_compilation_cache"] and not elsewhere
    return cache_folder() / "programs" if wanted else None
