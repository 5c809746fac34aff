"""The built-in sweeps of a model: its stability, equilibria, cycles, outbreaks and chaos."""

import functools
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxepi.dynamics.system import System, prepare
from jaxepi.errors import InputError, suggest
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, Params
from jaxepi.sweep.engine import merge_axes, run
from jaxepi.sweep.grid import Grid
from jaxepi.sweep.job import Job
from jaxepi.sweep.kernel import Function
from jaxepi.sweep.linear import LINEAR, by_search, spectral_types

if TYPE_CHECKING:
    import xarray as xr
    from distributed import Client

MEASURES = LINEAR
_UNITS = {"growth_rate": "per day", "linear_period": "days"}


@functools.lru_cache(maxsize=64)
def _point(system: System, measures: tuple[str, ...]) -> Function:
    """Cached, so that other values and other grids compile nothing."""
    return jax.jit(functools.partial(by_search, system, measures))


def _prepared(model: Model, params: Params, grid: Grid) -> tuple[System, dict[str, Any]]:
    for name, column in grid.columns.items():
        (model.parameter(name) or Parameter()).check(name, column.values)
    for name, value in params.items():
        if name not in grid.columns and np.ndim(value) and model.parameter(name):
            raise InputError(f"{name} has many values. Make it an axis, as in {name}=[...].")
    middle = {name: values[len(values) // 2] for name, (_, values) in grid.columns.items()}
    return prepare(model, {**params, **middle}, grid.columns)


def _described(system: System, params: Params, grid: Grid) -> dict[str, dict[str, Any]]:
    known = {name: system.model.parameter(name) for name in grid.columns}
    units = _UNITS | {name: kind.unit for name, kind in known.items() if kind and kind.unit}
    fixed = {name: value.tolist() for name, value in params.items() if name not in known}
    attrs: dict[str, dict[str, Any]] = {name: {"units": unit} for name, unit in units.items()}
    return attrs | {"": {"parameters": json.dumps(fixed)}}


def _chosen(measures: str | Sequence[str]) -> tuple[str, ...]:
    asked = [measures] if isinstance(measures, str) else list(measures)
    asked = [str(name).strip().lower().replace("_", "-") for name in asked]
    for name in asked or [""]:
        if name not in MEASURES:
            raise InputError(f"Unknown measure '{name}'. {suggest(name, MEASURES)}")
    return tuple(name for name in MEASURES if name in asked)


def sweep_model(
    model: Model,
    params: Params,
    measures: str | Sequence[str],
    *,
    axes: Mapping[str, Any] | None = None,
    samples: Any = None,
    store: str | Path | None = None,
    client: "Client | None" = None,
    device: str | None = None,
    progress: bool = True,
    **named_axes: Any,
) -> "xr.Dataset":
    """Measure a model over a grid. The keywords are those of `sweep_parameters`."""
    measures, grid = _chosen(measures), Grid.of(samples, merge_axes(axes, named_axes))
    system, params = _prepared(model, params, grid)
    system.require_autonomous("A map of stability")
    attrs = _described(system, params, grid)
    if "spectral-type" in measures:
        attrs["spectral_type"] = {"labels": spectral_types(system.size)[0]}
    job = Job(_point(system, measures), params, attrs=attrs)
    return run(job, grid, store=store, client=client, device=device, progress=progress)


def stability_map(model: Model, params: Params, **axes: Any) -> "xr.Dataset":
    """Where the endemic state is stable, over a grid such as `zeta=[...], epsilon=[...]`.

    The Dataset holds `endemic`, `stable`, `unstable` and `failed`. A point with no endemic state,
    or that failed, is neither stable nor unstable. Of several endemic states, that with the most
    infection is judged. It also takes the options of `sweep_parameters`, such as `store`.
    """
    return sweep_model(model, params, "stability", **axes)
