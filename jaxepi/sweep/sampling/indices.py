"""Sobol indices: the share of an outcome's variance that is due to each parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import stats

from jaxepi.errors import ConvergenceError, InputError, Notice, suggest
from jaxepi.support.tables import Rows, Tabular, format_table
from jaxepi.sweep.grid import SAMPLE
from jaxepi.sweep.sampling.designs import saltelli_order

if TYPE_CHECKING:
    import xarray as xr

COLUMNS = tuple(order + end for order in ("first", "total") for end in ("", "_low", "_high"))
_NO_OUTCOMES = ("failed", "endemic", "stable", "ongoing", "unsettled")
_CUT_SHORT = {
    "ongoing": ("outbreak-ongoing", "the outbreak is not over, so its measures are cut short"),
    "unsettled": ("not-converged", "the waves did not repeat, so their measures are rough"),
}
_WIDE, _FEWEST = 0.25, 64


@dataclass(frozen=True, repr=False, eq=False)
class SobolIndices(Tabular):
    """`indices[VARIABLE][PARAMETER]` has `first`, `total`, and the ends of their 95% intervals."""

    indices: dict[str, dict[str, dict[str, float]]]
    warnings: tuple[Notice, ...]

    def _rows(self) -> Rows:
        return [
            {"variable": variable, "parameter": parameter, **numbers}
            for variable, own in self.indices.items()
            for parameter, numbers in own.items()
        ]

    def describe(self) -> str:
        def shown(row: dict, order: str) -> str:
            value, low, high = (row[order + end] for end in ("", "_low", "_high"))
            return f"{value:z6.3f} ({low:z.3f} to {high:z.3f})"

        rows = [
            {name: row[name] for name in ("variable", "parameter")}
            | {order: shown(row, order) for order in ("first", "total")}
            for row in self._rows()
            if np.isfinite(row["total"])
        ]
        if not rows:
            return "Sobol indices: none."
        return f"Sobol indices, with 95% intervals:\n{format_table(rows)}"


def _estimate(values: np.ndarray) -> np.ndarray:
    """The `COLUMNS` for each mixed block, from the outcomes with a row for each block."""
    n = values.shape[1]

    def indices(picked: np.ndarray) -> np.ndarray:
        own = values[:, None, picked]
        found = stats.sobol_indices(func={"f_A": own[0], "f_B": own[1], "f_AB": own[2:]}, n=n)
        return np.array([found.first_order, found.total_order])

    # SciPy's own bootstrap of the indices takes no seed, and needs n² numbers.
    interval = stats.bootstrap(
        [np.arange(n)], indices, n_resamples=999, batch=32, method="percentile", rng=0
    ).confidence_interval
    return np.stack([indices(np.arange(n)), *interval], axis=1).reshape(len(COLUMNS), -1).T


def _obstacle(name: str, values: np.ndarray) -> Notice | None:
    """SciPy gives indices of 0 in each of these cases."""
    if missing := np.count_nonzero(~np.isfinite(values)):
        return Notice(
            "no-indices",
            f"{name} has no value at {missing:,} of {values.size:,} points, so it has no indices. "
            "Narrow the ranges to where it is defined.",
        )
    if np.ptp(values[:2]) <= 1e-12 * np.abs(values).max():
        return Notice("no-indices", f"{name} does not vary, so it has no indices.")
    return None


def _outcomes(result: "xr.Dataset", names: str | Sequence[str] | None) -> list[str]:
    usable = [
        str(name)
        for name, values in result.data_vars.items()
        if values.dims == (SAMPLE,) and values.dtype.kind in "biuf" and "labels" not in values.attrs
    ]
    if names is None:
        return [name for name in usable if name not in _NO_OUTCOMES]
    for name in (names := [names] if isinstance(names, str) else list(names)):
        if name not in usable:
            raise InputError(
                f"The sweep has no number '{name}' at each point. {suggest(name, usable)}"
            )
    return names


def sobol_indices(result: "xr.Dataset", names: str | Sequence[str] | None = None) -> SobolIndices:
    """First-order and total Sobol indices of a sweep's variables, with 95% bootstrap intervals.

    The sweep must be over `sample_parameters(..., method="saltelli")`, and may be a saved one.
    `first` is the share of the variance that a parameter explains alone, and `total` adds its
    interactions. A variable that is constant, or is NaN anywhere, gets NaN and a warning. A failed
    point raises `ConvergenceError`, since leaving it out would bias every index.

    `result` is that sweep, and `names` are the variables to analyse; by default, all that are
    numbers.
    """
    if "failed" not in getattr(result, "data_vars", ()):
        raise InputError("This is not a sweep. Pass the result of sweep_model or sweep_parameters.")
    if SAMPLE in result.dims and (axes := [x for x in result["failed"].dims if x != SAMPLE]):
        raise InputError(f"The sweep also has an axis. Choose one value: .isel({axes[0]}=0).")
    parameters = [str(x) for x in result.coords if result[x].dims == (SAMPLE,)]
    order = saltelli_order(np.array([result[x] for x in parameters]).T) if parameters else None
    if order is None:
        raise InputError(
            "Sobol indices need Saltelli's design, whole and in its order. Sweep over "
            'sample_parameters(..., method="saltelli").'
        )
    parameters, points = [parameters[column] for column in order], result.sizes[SAMPLE]
    if (failed := np.flatnonzero(result["failed"].values)).size:
        first = ", ".join(f"{x} = {float(result[x][failed[0]]):.4g}" for x in parameters)
        raise ConvergenceError(
            f"{failed.size:,} of {points:,} points failed, the first at {first}. Sobol indices "
            "need them all. Narrow the ranges or the priors."
        )
    notices = [
        Notice(code, f"At {count:,} points {words}. The indices are of those values.")
        for flag, (code, words) in _CUT_SHORT.items()
        if flag in result and (count := int(result[flag].sum()))
    ]
    found, rough = {}, []
    for name in _outcomes(result, names):
        values = result[name].values.astype(float).reshape(len(order) + 2, -1)
        if obstacle := _obstacle(name, values):
            notices.append(obstacle)
            table = np.full((len(order), len(COLUMNS)), np.nan)
        else:
            table = _estimate(values)
            if values.shape[1] < _FEWEST or (table[:, 2::3] - table[:, 1::3]).max() > _WIDE:
                rough.append(name)
        rows = (dict(zip(COLUMNS, row, strict=True)) for row in table.tolist())
        found[name] = dict(zip(parameters, rows, strict=True))
    if rough:
        message = (
            f"The indices of {', '.join(rough)} are rough: an interval is over {_WIDE} wide, or "
            f"rests on under {_FEWEST} samples. Four times the samples halve the intervals."
        )
        notices.append(Notice("few-samples", message))
    return SobolIndices(found, tuple(notices))
