"""The draws of a fit as a DataTree: ArviZ's groups, and quantiles of what was fitted."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import xarray as xr

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.log_density import log_priors
from jaxepi.inference.filters.draws import Draws
from jaxepi.inference.filters.state_space import PosteriorPredictive, spreads
from jaxepi.inference.observations.incomplete import final_values
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.fit import QUANTILES
from jaxepi.models.arrays import Axes, coordinates

_NOWCAST_DRAWS = 1000


def _bands(draws: Numbers, name: str, times: np.ndarray, axes: Axes) -> xr.DataArray:
    solved = np.asarray(draws)[np.isfinite(draws).reshape(len(draws), -1).all(axis=1)]
    bands = np.quantile(solved, QUANTILES, axis=0) if len(solved) else np.nan
    return xr.DataArray(bands, {"quantile": list(QUANTILES), name: times} | coordinates(axes))


def variables(density: Posterior, draws: Draws, shape: tuple[int, ...]) -> dict[str, xr.DataArray]:
    index = {"chain": np.arange(shape[0]), "draw": np.arange(shape[1])}
    return {
        name: xr.DataArray(
            values.reshape(*shape, *values.shape[1:]),
            index | coordinates(density.model.axes(name, values.shape[1:])),
        )
        for name, values in draws.items()
    }


def by_parameter(density: Posterior, numbers: np.ndarray) -> dict[str, xr.DataArray]:
    """Numbers by chain, draw and coordinate, shaped as the parameters. A fixed element has 0."""
    flat, found = np.concatenate(numbers), {}
    for block in density.space.blocks:
        unheld = dataclasses.replace(block, held=None if block.held is None else 0 * block.held)
        found[block.name] = unheld.whole(flat[:, block.span], np)
    return variables(density, found, numbers.shape[:2])


def log_prior(
    density: Posterior, z: np.ndarray, of_z: np.ndarray | None = None
) -> dict[str, xr.DataArray]:
    """The density of each parameter's values, from that of `z`, which by default is its prior."""
    if of_z is None:
        of_z = log_priors(density.space, np.concatenate(z)).reshape(z.shape)
    return by_parameter(density, of_z - density.space.log_slopes(z))


def _nowcasts(density: Posterior, predictive: PosteriorPredictive) -> dict[str, xr.DataArray]:
    """Draws of the final values of the intervals that are incomplete."""
    data, smoothed, found, rng = density.data, predictive.smoothed, {}, np.random.default_rng(0)
    series = zip(
        data.keys, data.observed, density.likelihood.channels, smoothed.expected, strict=False
    )
    for key, observed, channel, expected in series:
        share, sd = observed.known_so_far
        at = np.flatnonzero(((share != 1) | (sd > 0)) & ~np.isnan(observed.series.values))
        solved = np.flatnonzero(np.isfinite(np.asarray(expected)[:, at]).all(axis=1))
        if not (len(at) and len(solved)):
            continue
        rows = solved[np.linspace(0, len(solved) - 1, _NOWCAST_DRAWS).astype(int)][:, None]
        mean, shape = (
            np.asarray(expected)[rows, at] / share[at],
            (len(expected), len(channel.values)),
        )
        spread = [
            np.broadcast_to(x, shape)[rows, at] for x in spreads(channel.final, smoothed.params)
        ]
        given = observed.series.values[at], share[at], sd[at]
        dates = data.dates(data.stamps(observed)[at])
        found[key] = xr.DataArray(
            final_values(channel.noise, *given, mean, spread, rng),
            {"draw": np.arange(_NOWCAST_DRAWS), f"{key}_interval": dates},
        )
    return found


def build_tree(
    density: Posterior,
    shape: tuple[int, ...],
    draws: Draws,
    predictive: PosteriorPredictive,
    statistics: dict[str, np.ndarray],
    null_fit: Sequence[Numbers] = (),
) -> xr.DataTree:
    """`shape` is (chains, draws). Missing values have a place in `predictions` and `fitted`."""
    sample, (prediction, replicates, smoothed, *_) = ("chain", "draw"), predictive
    index = {name: np.arange(size) for name, size in zip(sample, shape, strict=True)}
    groups: dict[str, dict[str, xr.DataArray]] = {
        "posterior": variables(density, draws, shape),
        "sample_stats": {k: xr.DataArray(v, index) for k, v in statistics.items()},
    }
    prior = density.space.named(density.prior.draws)
    free = {block.name: prior[block.name] for block in density.space.blocks}
    groups["prior"] = variables(density, free, (1, len(density.prior.draws)))
    densities: list = prediction.log_likelihood or [None] * len(replicates)
    for (key, days, values), expected, terms, replicated in zip(
        density.data.columns(),
        smoothed.expected,
        densities,
        replicates,
        strict=True,
    ):
        seen, dates = ~np.isnan(values), density.data.dates(days)
        time = {f"{key}_time": dates[seen]}
        arrays = {
            "observed_data": xr.DataArray(values[seen], time),
            "posterior_predictive": xr.DataArray(
                replicated[:, seen].reshape(*shape, -1), index | time
            ),
            "predictions": xr.DataArray(
                replicated.reshape(*shape, -1), index | {f"{key}_interval": dates}
            ),
            "fitted": _bands(expected, f"{key}_interval", dates, {}),
        }
        if terms is not None:
            own = terms[:, seen].reshape(*shape, -1)
            arrays["log_likelihood"] = xr.DataArray(own, index | time)
        for group, array in arrays.items():
            groups.setdefault(group, {})[key] = array
    for (key, days, _), expected in zip(density.data.columns(), null_fit, strict=False):
        bands = _bands(expected, f"{key}_interval", density.data.dates(days), {})
        groups.setdefault("null_fitted", {})[key] = bands
    groups["nowcast"] = _nowcasts(density, predictive)
    # A serosurvey has a time of its own, which may repeat another.
    days, distinct = np.unique(density.likelihood.ts, return_index=True)
    groups["drift"] = {
        name: _bands(
            values[:, distinct],
            "time",
            density.data.dates(days),
            density.model.axes(name, values.shape[2:]),
        ).assign_coords(t=("time", days))
        for name, values in smoothed.drift.items()
    }
    return xr.DataTree.from_dict({name: xr.Dataset(v) for name, v in groups.items() if v})
