"""Where a sweep's results go: into memory, or block by block into a Zarr store.

Each block is one chunk of every variable, and Zarr moves a chunk into place only when it is whole.
The chunk of `failed` is written last and marks the block as done. Until then its points read as
failed, so no reader can take an unfinished store for a result.
"""

import hashlib
import json
import math
import shutil
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.sweep.grid import Block, Grid
from jaxepi.sweep.kernel import Table, blank

if TYPE_CHECKING:
    import xarray as xr

FORMAT = 1
_RECORD = "jaxepi_sweep"


class Layout(NamedTuple):
    """The variables of a sweep's Dataset."""

    grid: Grid
    outputs: Mapping[str, jax.ShapeDtypeStruct]
    block_shape: tuple[int, ...]
    attrs: Mapping[str, Mapping[str, Any]]
    inner: str | None = None

    def dimensions(self, name: str) -> tuple[str, ...]:
        own = (self.inner or f"{name}_dim_{index}" for index in range(self.outputs[name].ndim))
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
    def __init__(self, path: Path, layout: Layout, function: str, params: Params) -> None:
        import zarr

        self.path, self.layout = path, layout
        study = {
            "format": FORMAT,
            "function": function,
            "jax": jax.__version__,
            "parameters": {name: _summary(value) for name, value in params.items()},
            "axes": [
                [k, dim, _summary(values)] for k, (dim, values) in layout.grid.columns.items()
            ],
            "outputs": sorted(layout.outputs),
            "block": list(layout.block_shape),
        }
        if not path.exists() or (path.is_dir() and not any(path.iterdir())):
            self._create(study)
        elif reason := _difference(_record(path), study):
            raise InputError(
                f"{path} holds a different sweep: {reason}. Choose another place for this one, "
                "or delete that store."
            )
        self.group = zarr.open_group(path, mode="r+")
        self.arrays = {
            name: zarr.open_array(path / name, mode="r+").with_config({"write_empty_chunks": True})
            for name in sorted(layout.outputs, key="failed".__eq__)
        }

    def _create(self, study: dict[str, Any]) -> None:
        import zarr
        from zarr.codecs import ZstdCodec

        layout, grid = self.layout, self.layout.grid
        for name in [*grid.columns, *layout.outputs]:
            if not name or name.startswith((".", "__", "zarr.json")) or set(name) & set("/\\\0"):
                raise InputError(f"'{name}' cannot name a variable in a Zarr store. Rename it.")
        attrs = {"points": grid.points, "complete": 0, _RECORD: json.dumps(study)}
        samples = " ".join(
            name for name, column in grid.columns.items() if name != column.dimension
        )
        attrs |= {"coordinates": samples} if samples else {}
        scratch = self.path.with_name(f".partial-{uuid.uuid4().hex[:8]}")
        try:
            group = zarr.create_group(scratch, attributes=layout.described("") | attrs)
            for name, (dimension, values) in grid.columns.items():
                group.create_array(
                    name,
                    data=values,
                    dimension_names=[dimension],
                    attributes=layout.described(name),
                )
            for name, output in layout.outputs.items():
                group.create_array(
                    name,
                    shape=(*grid.shape, *output.shape),
                    chunks=(*layout.block_shape, *(max(size, 1) for size in output.shape)),
                    dtype=output.dtype,
                    fill_value=name == "failed" or blank(output.dtype),
                    compressors=ZstdCodec(level=1, checksum=True),
                    dimension_names=layout.dimensions(name),
                    attributes=layout.described(name),
                )
            scratch.replace(self.path)
        finally:
            shutil.rmtree(scratch, ignore_errors=True)

    def has(self, block: Block) -> bool:
        index = [
            cut.start // size for cut, size in zip(block, self.layout.block_shape, strict=True)
        ]
        return all(
            self.path.joinpath(name, "c", *map(str, index + [0] * len(output.shape))).exists()
            for name, output in self.layout.outputs.items()
        )

    def write(self, block: Block, results: Table) -> None:
        for name, array in self.arrays.items():
            array[block] = results[name]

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


def _summary(value: Any) -> str:
    """A value, or an array's extent and hash: exact enough to compare, and short enough to read."""
    array = np.asarray(value, float)
    if array.size <= 1:
        return repr(array.tolist())
    digest = hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()[:16]
    return f"{array.size} values from {array.flat[0]:g} to {array.flat[-1]:g} (hash {digest})"


def _record(path: Path) -> dict[str, Any]:
    """What the store says of the sweep that made it."""
    try:
        attrs = json.loads((path / "zarr.json").read_bytes())["attributes"]
        record = json.loads(attrs[_RECORD]) | {"complete": attrs["complete"]}
    except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError):
        problem = "is not a sweep saved by jaxepi" if path.exists() else "does not exist"
        raise InputError(f"{path} {problem}. Give another path.") from None
    if record["format"] > FORMAT:
        raise InputError(
            f"{path} has format {record['format']}, and this jaxepi reads up to {FORMAT}. "
            "Upgrade jaxepi."
        )
    return record


def _difference(saved: dict[str, Any], wanted: dict[str, Any]) -> str | None:
    there, here = ([axis[0] for axis in study["axes"]] for study in (saved, wanted))
    if there != here:
        return f"it sweeps {', '.join(there)}, not {', '.join(here)}"
    for old, new in zip(saved["axes"], wanted["axes"], strict=True):
        if old != new:
            return f"{old[0]} takes {old[2]} there, and {new[2]} here"
    for name in sorted({*saved["parameters"], *wanted["parameters"]}):
        old, new = (study["parameters"].get(name, "absent") for study in (saved, wanted))
        if old != new:
            return f"{name} is {old} there, and {new} here"
    if saved["outputs"] != wanted["outputs"]:
        return f"it holds {', '.join(saved['outputs'])}, not {', '.join(wanted['outputs'])}"
    if (saved["function"], saved["block"]) != (wanted["function"], wanted["block"]):
        if saved["jax"] != wanted["jax"]:
            return f"its function differs, or only JAX, which was at version {saved['jax']}"
        return "it was made by another model or function, or with other options"
    return None


def load_sweep(path: str | Path) -> "xr.Dataset":
    """Open a finished sweep's store. Values are read from disk only when they are used."""
    import xarray as xr

    if not _record(Path(path))["complete"]:
        raise InputError(f"The sweep in {path} is unfinished. Run it again, and it will resume.")
    dataset = xr.open_zarr(
        path, chunks=None, consolidated=False, decode_timedelta=False, decode_times=False
    )
    del dataset.attrs[_RECORD], dataset.attrs["complete"]
    return dataset.drop_encoding()
