"""Where jaxepi keeps its cache, and writing files whole or not at all."""

import os
import platform
import shutil
import sys
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from platformdirs import user_cache_path

_SCRATCH = ".partial-"
_THIS_MACHINE = f"{_SCRATCH}{zlib.crc32(platform.node().encode()):08x}-"
# Another machine's locks may not show here, so its scratch is left for so many seconds.
_ABANDONED = 86_400


def user_path(path: str | os.PathLike[str]) -> Path:
    """A path as a user gave it, with `~` for the home folder. An unknown `~name` is a name."""
    return Path(os.path.expanduser(path))  # noqa: PTH111


def cache_folder() -> Path:
    return user_path(os.environ.get("JAXEPI_CACHE") or user_cache_path("jaxepi"))


def _lock(file: IO[bytes]) -> None:
    """Raise OSError if it is taken. On Windows an open file cannot be deleted, which serves."""
    if sys.platform != "win32":
        import fcntl

        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def _clear_leftovers(folder: Path) -> None:
    """Remove the scratch of writers that were killed. The system has freed their locks."""
    for path in folder.glob(f"{_SCRATCH}{'[0-9a-f]' * 8}*"):
        with suppress(OSError):
            if path.name.startswith(_THIS_MACHINE) and path.suffix == ".held":
                with path.open("r+b") as claim:
                    _lock(claim)
                path.unlink()
                _remove(path.with_suffix(""))
            elif time.time() - path.stat().st_mtime > _ABANDONED:
                _remove(path)


@contextmanager
def scratch_beside(target: Path) -> Iterator[Path]:
    """A path for a file or a folder, removed afterwards; after a kill, by the next writer here."""
    target.parent.mkdir(parents=True, exist_ok=True)
    _clear_leftovers(target.parent)
    scratch = target.with_name(f"{_THIS_MACHINE}{uuid.uuid4().hex[:8]}{target.suffix}")
    unclaimed, held = (scratch.with_name(scratch.name + end) for end in (".new", ".held"))
    try:
        with (held if sys.platform == "win32" else unclaimed).open("wb") as claim:
            # It takes the name only once it is locked. With no locks, age alone decides.
            with suppress(OSError):
                _lock(claim)
                unclaimed.rename(held)
            yield scratch
    finally:
        for path in (scratch, unclaimed, held):
            with suppress(OSError):
                _remove(path)


@contextmanager
def atomic_path(path: str | Path) -> Iterator[Path]:
    """Yield a scratch path beside `path`, and move it into place only if the block succeeds.

    A symbolic link stays, and the file that it names is replaced, with the same permissions.
    """
    target = Path(os.path.realpath(user_path(path)))
    with scratch_beside(target) as scratch:
        yield scratch
        with suppress(OSError):
            shutil.copymode(target, scratch)
        scratch.replace(target)
