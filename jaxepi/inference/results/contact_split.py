"""The fall in measured activity, split into own response, orders, the common path and the rest.

Factors multiply, so the parts are changes in the log, and add up to what was measured.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, Notice
from jaxepi.inference.filters.draws import Draws, over_draws
from jaxepi.inference.filters.exact import exact_likelihood
from jaxepi.inference.filters.linear import LinearFilter
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.observations.data import Data
from jaxepi.inference.posterior.batch import padded_alike
from jaxepi.inference.posterior.common_drift import PathOf, behaviour_alone
from jaxepi.inference.posterior.posterior import Posterior, state_space_model
from jaxepi.models.flows.behaviour import ACTIVITY
from jaxepi.models.flows.reports import TOLD
from jaxepi.models.model import Model
from jaxepi.series.series import days_since
from jaxepi.support.tables import Summarised

CAUSES = ("own response", "orders", "common path", "the rest")
_DRAWS = 200
_LEVELS = (0.5, 0.025, 0.975)


def _undrifted(plan: StateSpaceModel, params: Params) -> list[Array]:
    """Of the first series, with the news and with none."""
    expected = plan.undrifted if isinstance(plan, LinearFilter) else lambda x: plan(x).expected
    return [expected(x)[0] for x in (params, {**params, TOLD: 0 * plan.news[TOLD]})]


def _of_activity(region: Posterior) -> tuple[Model, Data] | None:
    observed = [each for each in region.data.observed if each.quantity == ACTIVITY]
    data = dataclasses.replace(region.data, observed=tuple(observed[:1]))
    found = behaviour_alone(dataclasses.replace(region.model, drift=()), data, region.typical)
    return found if found and np.nanmin(observed[0].series.values) > 0 else None


def _plan(model: Model, data: Data, params: Params) -> StateSpaceModel:
    plan = state_space_model(model, data, {**params, "outliers": 0.0}, 1e-6)
    return plan if isinstance(plan, LinearFilter) else exact_likelihood(model, data, params, 1e-6)


def _parts(
    plan: StateSpaceModel, data: Data, draws: Draws, path: PathOf | None, paths: np.ndarray
) -> np.ndarray:
    """By cause, draw and value."""
    (series,) = data.observed
    values, factors = series.series.values, [series.reporting, series.scale or 1.0]
    heard, unheard = (np.log(x[:, : len(values)]) for x in over_draws(_undrifted, plan, draws))
    numbers: list[Any] = [draws[x] if isinstance(x, str) else x for x in factors]
    usual = np.log(np.reshape(numbers[0] * numbers[1], (-1, 1)))
    common = np.zeros_like(heard)
    if path:
        ends = data.edges(series)[1:] if series.added_up(plan.model) else data.stamps(series)
        at = np.searchsorted(path.knots[:-1], ends - 1e-6)
        for drift, own in zip(path.drifts, np.split(paths, len(path.drifts), 1), strict=True):
            common += factors.count(drift.on) * own[:, at] * (ends > 0)
    return np.stack([heard - unheard, unheard - usual, common, np.log(values) - heard - common])


def split_contacts(
    regions: Sequence[Posterior],
    z: np.ndarray,
    path: PathOf | None = None,
    paths: np.ndarray | None = None,
) -> dict[str, Any] | None:
    """The mean over the regions, in plain values; None unless activity answers reported counts.

    `z` is by draw and region, and `paths` by draw. Each row holds a median and its 95% interval.
    """
    parts = [each for each in map(_of_activity, regions) if each]
    if len(parts) < len(regions):
        return None
    rows, start = np.linspace(0, len(z) - 1, _DRAWS).astype(int), regions[0].data.start
    plans = padded_alike([_plan(*x, each.typical) for x, each in zip(parts, regions, strict=True)])
    days = [days_since(x.start, start) + x.stamps(x.observed[0]) for _, x in parts]
    times = np.unique(np.concatenate(days))
    totals, counts = np.zeros((len(CAUSES), _DRAWS, len(times))), np.zeros(len(times))
    for at, (region, plan, (_, data)) in enumerate(zip(regions, plans, parts, strict=True)):
        own = paths[rows] if paths is not None else np.zeros(0)
        found = _parts(plan, data, region.draws(z[rows, at]), path, own)
        seen = ~np.isnan(data.observed[0].series.values)
        places = np.searchsorted(times, days[at][seen])
        totals[..., places] += found[..., seen]
        counts[places] += 1
    means, times, counts = totals[..., counts > 0], times[counts > 0], counts[counts > 0]
    means /= counts
    measured = np.nanmedian(means.sum(axis=0), axis=0)
    # A time at which few regions were seen is no low point of them all.
    lowest = int(np.where(counts >= counts.max() / 2, measured, np.inf).argmin())
    means = np.concatenate([means, means.sum(axis=0)[None]])
    names = [*CAUSES, "measured"]

    def bands(values: np.ndarray) -> dict[str, np.ndarray]:
        found = dict(
            zip(names, np.nanquantile(values, _LEVELS, axis=1).swapaxes(0, 1), strict=True)
        )
        return {name: own for name, own in found.items() if own.any()}

    return {
        "start": start,
        "t": times,
        "lowest": lowest,
        "course": bands(means),
        "at its lowest": bands(means[..., lowest]),
        "on average": bands(np.average(means, axis=2, weights=counts)),
    }


def split_of(pooling: Mapping[str, Any] | None) -> Mapping[str, Any]:
    if not (record := (pooling or {}).get("split")):
        raise InputError(
            "Only a pooled fit of activity that answers reported counts can be split. Give hears, "
            "and every region a series that measures activity."
        )
    return record


def dates_of(record: Mapping[str, Any]) -> np.ndarray:
    return Data((), (), None, record["start"]).dates(record["t"])


def as_tables(record: Mapping[str, Any], warnings: Sequence[Notice] = ()) -> Summarised:
    import pandas as pd

    columns, dates = ["estimate", "low", "high"], pd.Index(dates_of(record), name="date")
    course = {k: pd.DataFrame(100 * v.T, dates, columns) for k, v in record["course"].items()}
    rows = {
        (when, cause): [*100 * own, own[0] / record[when]["measured"][0]]
        for when in ("at its lowest", "on average")
        for cause, own in record[when].items()
    }
    index = pd.MultiIndex.from_tuples(rows, names=["when", "cause"])
    summary = pd.DataFrame(list(rows.values()), index, [*columns, "share"])
    return Summarised(pd.concat(course, names=["cause"]).reset_index(), summary, tuple(warnings))
