"""The draws of a fit as ArviZ's DataTree."""

from typing import Any

import numpy as np
import xarray as xr

from jaxepi.inference.likelihood.predict import Draws
from jaxepi.inference.likelihood.problem import Problem
from jaxepi.inference.likelihood.trajectory import Prediction
from jaxepi.inference.results.fit import QUANTILES


def build_tree(
    problem: Problem,
    shape: tuple[int, ...],
    draws: Draws,
    prediction: Prediction,
    replicates: list[np.ndarray],
    statistics: dict[str, np.ndarray],
) -> xr.DataTree:
    """`shape` is (chains, draws). Missing values are left out, except from `predictions`."""
    sample = ("chain", "draw")
    index = {name: np.arange(size) for name, size in zip(sample, shape, strict=True)}
    groups: dict[str, dict[str, Any]] = {
        "posterior": {k: xr.DataArray(v.reshape(shape), index) for k, v in draws.items()},
        "sample_stats": {k: xr.DataArray(v, index) for k, v in statistics.items()},
    }
    prior = problem.space.values(problem.quantiles).T[:, None]
    groups["prior"] = {
        name: xr.DataArray(values, {"chain": [0], "draw": np.arange(values.size)})
        for name, values in zip(problem.space.names, _shuffled(prior), strict=True)
    }
    for (key, days, values), expected, terms, replicated in zip(
        problem.data.columns(),
        prediction.expected,
        prediction.log_likelihood,
        replicates,
        strict=True,
    ):
        seen, dates = ~np.isnan(values), problem.data.dates(days)
        time = {f"{key}_time": dates[seen]}
        bands = np.nanquantile(np.asarray(expected), QUANTILES, axis=0)
        arrays = {
            "observed_data": xr.DataArray(values[seen], time),
            "log_likelihood": xr.DataArray(terms[:, seen].reshape(*shape, -1), index | time),
            "posterior_predictive": xr.DataArray(
                replicated[:, seen].reshape(*shape, -1), index | time
            ),
            "predictions": xr.DataArray(
                bands, {"quantile": list(QUANTILES), f"{key}_interval": dates}
            ),
        }
        for group, array in arrays.items():
            groups.setdefault(group, {})[key] = array
    return xr.DataTree.from_dict({name: xr.Dataset(v) for name, v in groups.items() if v})


def _shuffled(quantiles: np.ndarray) -> np.ndarray:
    """Each parameter's quantiles in their own order, so that they serve as independent draws."""
    return np.random.default_rng(0).permuted(quantiles, axis=-1)
