"""NetCDF files, written whole."""

import io
from collections.abc import Mapping
from pathlib import Path

import h5netcdf
import xarray as xr

from jaxepi.support.files import atomic_path


def write_netcdf(path: str | Path, groups: Mapping[str, xr.Dataset]) -> None:
    """This is `to_netcdf`, less its import of Dask's scheduler, which takes half a second."""
    # HDF5 can crash on a full disk, so it writes to memory.
    with h5netcdf.File(image := io.BytesIO(), "w") as file:
        for place, dataset in groups.items():
            dataset.dump_to_store(xr.backends.H5NetCDFStore(file, place, "w"))
    with atomic_path(path) as scratch:
        scratch.write_bytes(image.getbuffer())
