"""Where a sweep's results go: into memory, or block by block into a Zarr store.

Each block is one chunk of every variable, and Zarr moves a chunk into place only when it is whole.
The chunk of `failed` is written last and marks the block as done. Until then its points read as
failed, so no reader can take an unfinished store for a result.
"""

import json
import math
import os
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.support.files import scratch_beside, user_path
from jaxepi.sweep.grid import Block, Grid, block_points
from jaxepi.sweep.point import Table, blank
from jaxepi.sweep.store_record import (
    FORMAT,
    RECORD,
    REVISION,
    Record,
    difference,
    folders,
    read_record,
    summary,
)

if TYPE_CHECKING:
    import xarray as xr


_BLOCKS_TO_CONFIRM, _POINTS_TO_CONFIRM = 64, 1024


class Layout(NamedTuple):
    """The variables of a sweep's Dataset."""

    grid: Grid
    outputs: Mapping[str, jax.ShapeDtypeStruct]
    block_shape: tuple[int, ...]
    attrs: Mapping[str, Mapping[str, Any]]
    inner: str | None = None

    def dimensions(self, name: str) -> tuple[str, ...]:
        own = [f"{name}_dim_{index}" for index in range(self.outputs[name].ndim)]
        own[:1] = [self.inner] if self.inner and own else own[:1]
        return (*self.grid.sizes, *own)

    def described(self, name: str) -> dict[str, Any]:
        return dict(self.attrs.get(name, {}))


class MemoryStore:
    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        try:
            self.arrays = {
                name: np.empty((*layout.grid.shape, *output.shape), output.dtype)
                for name, output in layout.outputs.items()
            }
        except (MemoryError, ValueError):
            raise InputError(
                f"The results at {layout.grid.points:,} points do not fit in memory. Pass "
                "store='sweep.zarr' to stream them to disk."
            ) from None

    def close(self) -> None:
        pass

    def has(self, block: Block) -> bool:
        return False

    def write(self, block: Block, results: Table) -> None:
        for name, array in self.arrays.items():
            array[block] = results[name]

    def finish(self) -> "xr.Dataset":
        import xarray as xr

        layout, columns = self.layout, self.layout.grid.columns
        failed = int(np.count_nonzero(self.arrays["failed"]))
        return xr.Dataset(
            {k: (layout.dimensions(k), v, layout.described(k)) for k, v in self.arrays.items()},
            {name: (*column, layout.described(name)) for name, column in columns.items()},
            layout.described("") | {"points": layout.grid.points, "failed_points": failed},
        )


class ZarrStore:
    """A store that this sweep alone may write, until it is closed."""

    def __init__(self, path: str | Path, layout: Layout, function: str, params: Params) -> None:
        import zarr
        from filelock import FileLock, Timeout

        from jaxepi.sweep.store_damage import described_arrays

        self.given, self.layout = path, layout
        self.path = Path(os.path.realpath(user_path(path)))
        wanted: Record = {
            "format": FORMAT,
            "function": function,
            "revision": REVISION,
            "jax": jax.__version__,
            "parameters": {name: summary(value) for name, value in params.items()},
            "axes": [[k, dim, summary(values)] for k, (dim, values) in layout.grid.columns.items()],
            "outputs": sorted(layout.outputs),
            "block": list(layout.block_shape),
            "folders": folders(dict.fromkeys(["failed", *layout.grid.columns, *layout.outputs])),
        }
        if not self.path.exists() or (self.path.is_dir() and not any(self.path.iterdir())):
            self._create(wanted)
        saved = read_record(self.path)[0]
        if reason := difference(saved, wanted):
            raise self.refusal(reason)
        described_arrays(self.path, saved)
        self.same_program = saved["function"] == function
        self.folders = {
            name: self.path / saved.get("folders", {}).get(name, name)
            for name in sorted(layout.outputs, key="failed".__eq__)
        }
        self.group = zarr.open_group(self.path, mode="r+")
        self.arrays = {
            name: zarr.open_array(folder, mode="r+").with_config({"write_empty_chunks": True})
            for name, folder in self.folders.items()
        }
        # The system frees the lock of a killed writer. Zarr ignores other files in an array.
        self._lock = FileLock(self.folders["failed"] / "writer.lock")
        try:
            self._lock.acquire(blocking=False)
        except Timeout:
            raise InputError(
                f"Another sweep is writing to {path}. Wait for it to finish, or stop it and run "
                "this one to resume. To share one sweep among processes, give it a Dask client."
            ) from None
        for folder in self.folders.values():
            for leftover in folder.rglob("*.partial"):  # Zarr's own, of a killed writer.
                leftover.unlink()

    def close(self) -> None:
        self._lock.release()

    def refusal(self, reason: str) -> InputError:
        return InputError(
            f"{self.given} holds a different sweep: {reason}. Choose another place for this one, "
            "or delete that store."
        )

    def _create(self, record: Record) -> None:
        import zarr
        from zarr.codecs import ZstdCodec

        layout, grid, folder = self.layout, self.layout.grid, record["folders"].get
        attrs = {"points": grid.points, "complete": 0, RECORD: json.dumps(record)}
        samples = " ".join(
            folder(name, name) for name, column in grid.columns.items() if name != column.dimension
        )
        attrs |= {"coordinates": samples} if samples else {}
        with scratch_beside(self.path) as scratch:
            group = zarr.create_group(scratch, attributes=layout.described("") | attrs)
            for name, (dimension, values) in grid.columns.items():
                group.create_array(
                    folder(name, name),
                    data=values,
                    dimension_names=[dimension],
                    attributes=layout.described(name),
                )
            for name, output in layout.outputs.items():
                group.create_array(
                    folder(name, name),
                    shape=(*grid.shape, *output.shape),
                    chunks=(*layout.block_shape, *(max(size, 1) for size in output.shape)),
                    dtype=output.dtype,
                    fill_value=name == "failed" or blank(output.dtype),
                    compressors=ZstdCodec(level=1, checksum=True),
                    dimension_names=layout.dimensions(name),
                    attributes=layout.described(name),
                )
            self._move_in(scratch)

    def _move_in(self, scratch: Path) -> None:
        """If another sweep got there first, its store stands."""
        if self.path == Path.cwd() or self.path.is_mount():
            raise InputError(f"A store cannot replace {self.path}. Give a new folder inside it.")
        try:
            with suppress(FileNotFoundError):
                self.path.rmdir()  # Windows will not rename over even an empty folder
            scratch.rename(self.path)
        except OSError:
            if not (self.path / "zarr.json").exists():
                raise

    def has(self, block: Block) -> bool:
        from jaxepi.sweep.store_damage import is_sound

        index = [
            cut.start // size for cut, size in zip(block, self.layout.block_shape, strict=True)
        ]
        return all(
            is_sound(self.folders[name].joinpath("c", *map(str, index + [0] * len(output.shape))))
            for name, output in self.layout.outputs.items()
        )

    def write(self, block: Block, results: Table) -> None:
        for name, array in self.arrays.items():
            array[block] = results[name]

    def confirm(
        self, stored: list[Block], evaluate: Callable[[Grid], Table], errors: Mapping[str, float]
    ) -> int:
        """Compute some stored points again, refuse the store if any differs, and say how many."""
        grid, random, picked = self.layout.grid, np.random.default_rng(0), []
        stored = [stored[i] for i in random.permutation(len(stored))[:_BLOCKS_TO_CONFIRM]]
        for block in stored:
            size = block_points(block)
            picked.append(random.permutation(size)[: _POINTS_TO_CONFIRM // len(stored)])
        pairs = list(zip(stored, picked, strict=True))
        samples = {
            name: np.concatenate([grid.part(block).flatten()[name][at] for block, at in pairs])
            for name in grid.columns
        }
        found = evaluate(Grid.of(samples, {}))
        for name, array in self.arrays.items():
            own = self.layout.outputs[name].shape
            kept = [
                np.reshape(array[block], (block_points(block), *own))[at] for block, at in pairs
            ]
            allowed = errors.get(name, 1e-8)
            if not np.allclose(found[name], np.concatenate(kept), allowed, 0, equal_nan=True):
                raise self.refusal(f"its values of {name} are not those that are computed now")
        return sum(map(len, picked))

    def finish(self) -> "xr.Dataset":
        failed = count(self.arrays["failed"])
        self.group.update_attributes({"failed_points": failed, "complete": 1})
        return load_sweep(self.path)


def count(flags: Any) -> int:
    """How many entries of an array are true, reading only a part of it at a time."""
    row = math.prod(flags.shape[1:])
    if row > 2**24:
        return sum(count(flags[index]) for index in range(flags.shape[0]))
    step = 2**24 // row
    return sum(int(np.count_nonzero(flags[i : i + step])) for i in range(0, flags.shape[0], step))


def load_sweep(path: str | Path) -> "xr.Dataset":
    """Open a finished sweep's store. Values are read from disk only when they are used.

    `path` is the folder that the sweep was given as its `store`.
    """
    import xarray as xr

    from jaxepi.sweep.store_damage import CheckedStore, check_whole

    path = user_path(path)
    record, complete = read_record(path)
    if not complete:
        raise InputError(f"The sweep in {path} is unfinished. Run it again, and it will resume.")
    check_whole(path, record)
    checked = CheckedStore(path.resolve(), read_only=True)
    checked.outputs = frozenset(record.get("folders", {}).get(x, x) for x in record["outputs"])
    dataset = xr.open_zarr(
        checked, chunks=None, consolidated=False, decode_timedelta=False, decode_times=False
    )
    del dataset.attrs[RECORD], dataset.attrs["complete"]
    for name, folder in record.get("folders", {}).items():
        variable, axis = dataset[folder].variable, name in [axis[0] for axis in record["axes"]]
        dataset = dataset.drop_vars(folder)
        dataset = (
            dataset.assign_coords({name: variable}) if axis else dataset.assign({name: variable})
        )
    return dataset.drop_encoding()
