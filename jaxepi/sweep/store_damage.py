"""Files that a store has lost, or that are cut short. Zarr reads a lost chunk as blanks."""

import itertools
import os
from pathlib import Path
from typing import Any

import numpy as np
import zarr
from zarr.storage import LocalStore

from jaxepi.errors import InputError
from jaxepi.sweep.store_record import Record, summary

_MEND = "Copy the store again, or run the same sweep, which computes only what is damaged."
_REPLACE = "Copy the store again, or delete it and run the sweep."


def _damaged(store: Path, what: str, remedy: str) -> InputError:
    return InputError(f"The sweep in {store} is damaged: {what}. {remedy}")


def _is_whole(chunk: Path) -> bool:
    """Whether the file is as long as its Zstandard headers say (RFC 8878). Only they are read."""
    if not chunk.is_file():
        return False
    with chunk.open("rb", buffering=0) as file:
        if len(head := file.read(5)) < 5 or head[:4] != b"\x28\xb5\x2f\xfd":
            return False
        flags, last = head[4], False
        one_segment = flags >> 5 & 1
        end = 6 - one_segment + (0, 1, 2, 4)[flags & 3] + (one_segment, 2, 4, 8)[flags >> 6]
        while not last:
            file.seek(end)
            if len(head := file.read(3)) < 3 or not (block := int.from_bytes(head, "little")):
                return False
            last, is_run = bool(block & 1), block >> 1 & 3 == 1
            end += 3 + (1 if is_run else block >> 3)
        return end + (flags & 4) == file.seek(0, os.SEEK_END)


def is_sound(chunk: Path) -> bool:
    """Whether the chunk is there, and its values match their checksum."""
    from numcodecs import Zstd

    try:
        return _is_whole(chunk) and Zstd().decode(chunk.read_bytes()) is not None
    except (RuntimeError, ValueError, MemoryError):
        return False


def described_arrays(store: Path, record: Record) -> dict[str, zarr.Array]:
    """The outputs, once all that the sweep cannot compute again is found intact."""
    axes, arrays = {name: values for name, _, values in record["axes"]}, {}
    for name in (*axes, *record["outputs"]):
        try:
            array = zarr.open_array(store / record.get("folders", {}).get(name, name), mode="r")
            intact = name not in axes or summary(np.asarray(array[...])) == axes[name]
        except (FileNotFoundError, RuntimeError, ValueError):
            intact = False
        if not intact:
            raise _damaged(store, f"a file of {name} is lost or changed", _REPLACE)
        arrays[name] = array
    return {name: arrays[name] for name in record["outputs"]}


def check_whole(store: Path, record: Record) -> None:
    """Refuse a finished store that lacks any part."""
    for name, array in described_arrays(store, record).items():
        folder = store / record.get("folders", {}).get(name, name)
        counts = (-(-size // step) for size, step in zip(array.shape, array.chunks, strict=True))
        for index in itertools.product(*map(range, counts)):
            if not _is_whole(chunk := folder.joinpath("c", *map(str, index))):
                state = "cut short or changed" if chunk.exists() else "missing"
                raise _damaged(store, f"{chunk.relative_to(store)} is {state}", _MEND)


class CheckedStore(LocalStore):
    """A store that checks each chunk of `outputs`, which are folders, when it is read."""

    outputs: frozenset[str] = frozenset()

    async def get(self, key: str, *arguments: Any, **options: Any) -> Any:
        folder, _, rest = key.partition("/")
        if folder in self.outputs and rest.startswith("c/") and not is_sound(self.root / key):
            raise _damaged(self.root, f"{key} is lost or changed", _MEND)
        return await super().get(key, *arguments, **options)
