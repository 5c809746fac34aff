"""Forecasts as predictive quantiles, and backtests that score them from rolling origins.

The score is the weighted interval score of Bracher et al., PLoS Comput. Biol. 17:e1008618 (2021).
"""

from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.checks.convergence import optimum_notices
from jaxepi.inference.estimate.methods import check_options, estimate
from jaxepi.inference.estimate.sampling import as_draws
from jaxepi.inference.likelihood.predict import Draws, predict, replicate
from jaxepi.inference.likelihood.trajectory import Likelihood, build_likelihood
from jaxepi.inference.observe.checked_data import Data
from jaxepi.inference.observe.observations import days_since
from jaxepi.inference.results.fit import Fit
from jaxepi.models.policy import Covariate
from jaxepi.progress import progress_bar
from jaxepi.series.cells.dates import parse_date
from jaxepi.tables import Summarised

# The 23 quantiles of the forecast hubs: a median and 11 central intervals.
LEVELS = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)
_MAX_HORIZON = 36_525


def weighted_interval_score(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """With `LEVELS` along the first axis. It equals twice the mean pinball loss."""
    miss = observed - quantiles
    return 2 * np.mean(miss * (LEVELS[:, None] - (miss < 0)), axis=0)


def last_value_quantiles(history: np.ndarray, steps: np.ndarray, non_negative: bool) -> np.ndarray:
    """The baseline: the last value, give or take the past changes over as many steps."""
    last = np.flatnonzero(~np.isnan(history))[-1]
    columns = []
    for lag in steps + (len(history) - 1 - last):
        changes = np.zeros(1)
        for shorter in range(min(lag, len(history) - 1), 0, -1):
            found = history[shorter:] - history[:-shorter]
            if len(found := found[~np.isnan(found)]) >= (3 if shorter > 1 else 1):
                changes = found * np.sqrt(lag / shorter)
                break
        columns.append(history[last] + np.quantile(np.concatenate([changes, -changes]), LEVELS))
    return np.maximum(np.array(columns).T, 0 if non_negative else -np.inf)


def _quantiles(
    likelihood: Likelihood, draws: Draws, rng: np.random.Generator
) -> tuple[list[np.ndarray], list[Notice]]:
    prediction = predict(likelihood, draws)
    solved = np.asarray(prediction.ok)
    if not solved.any():
        raise ConvergenceError("No draw could be solved that far ahead. Shorten the horizon.")
    message = (
        f"{(~solved).sum()} of {len(solved)} draws could not be solved ahead, and are left out."
    )
    replicates = replicate(likelihood, draws, prediction, rng)
    notices = [] if solved.all() else [Notice("failed-solves", message)]
    return [np.quantile(each[solved], LEVELS, axis=0) for each in replicates], notices


def _tidy(key: str, dates: np.ndarray, quantiles: np.ndarray, **columns: Any) -> pd.DataFrame:
    per_date = {
        name: np.repeat(np.broadcast_to(v, dates.shape), len(LEVELS)) for name, v in columns.items()
    }
    return pd.DataFrame(
        {"series": key, "date": np.repeat(dates, len(LEVELS)), **per_date}
        | {"quantile": np.tile(LEVELS, len(dates)), "value": quantiles.T.ravel()}
    )


def check_horizon(days: float) -> None:
    if not 0 < days <= _MAX_HORIZON:
        raise InputError(
            f"days = {days:g} is out of range. Give a horizon above 0 and up to {_MAX_HORIZON:,}."
        )


def forecast(fit: Fit, days: float = 14, *, seed: int = 0) -> Summarised:
    """Predictive quantiles of each series for `days` after the data, in a tidy table."""
    check_horizon(days)
    data = fit.data.extended(days)
    quantiles, notices = _quantiles(
        build_likelihood(fit.model, data, 1e-7), fit.draws(), np.random.default_rng(seed)
    )
    parts = []
    for (key, starts, _), values, known in zip(
        data.columns(), quantiles, fit.data.observed, strict=False
    ):
        ahead = slice(len(known.series), None)
        parts.append(_tidy(key, data.dates(starts[ahead]), values[:, ahead]))
    covariates = [each for each in fit.model.policy if isinstance(each, Covariate)]
    if any(
        each.days[-1] < data.end - each_step
        for each in covariates
        for each_step in np.diff(each.days)[-1:]
    ):
        notices.append(
            Notice(
                "covariate-held", "A covariate ends before the forecast, so its last value is held."
            )
        )
    table = pd.concat(parts, ignore_index=True)
    summary = table[table["quantile"].isin([0.025, 0.25, 0.5, 0.75, 0.975])]
    summary = summary.pivot(index=["series", "date"], columns="quantile", values="value")
    return Summarised(table, summary, (*fit.warnings, *notices))


def _origin_days(data: Data, origins: int | Sequence[Any], horizon: float) -> np.ndarray:
    edges = data.edges(data.observed[0])
    if isinstance(origins, int):
        usable = edges[(edges >= edges[len(edges) // 3]) & (edges <= edges[-1] - horizon)]
        if not 1 <= origins <= len(usable):
            raise InputError(
                f"The series has room for {len(usable)} origins at this horizon. Lower origins or "
                "days."
            )
        return usable[np.linspace(len(usable) - 1, 0, origins).round().astype(int)][::-1]
    days = np.unique([days_since(parse_date(origin), data.start) for origin in origins])
    if not len(days) or days[0] < edges[min(3, len(edges) - 1)] or days[-1] >= edges[-1]:
        raise InputError("Each origin must lie inside the series, after its first three values.")
    return days


def _scored(data: Data, day: float, horizon: float, quantiles: list[np.ndarray]) -> list[tuple]:
    """For each series, the tidy quantiles after one origin and their scores."""
    results = []
    for key, each, predicted in zip(data.keys, data.observed, quantiles, strict=False):
        edges, values = data.edges(each), each.series.values
        history = values[edges[1:] <= day + 1e-6]
        ahead = np.flatnonzero(
            (edges[1:] > day + 1e-6) & (edges[1:] <= day + horizon + 1e-6) & ~np.isnan(values)
        )
        if np.isnan(history).all() or not len(ahead):
            continue
        baseline = last_value_quantiles(history, ahead - len(history) + 1, each.noise != "normal")
        for method, band in (("model", predicted[:, ahead]), ("last value", baseline)):
            truth, bound = values[ahead], dict(zip(LEVELS, band, strict=True))
            scores = {
                "wis": weighted_interval_score(band, truth),
                "coverage_50": (bound[0.25] <= truth) & (truth <= bound[0.75]),
                "coverage_90": (bound[0.05] <= truth) & (truth <= bound[0.95]),
            }
            labels = {"origin": data.dates(day), "forecaster": method}
            tidy = _tidy(key, data.dates(edges[ahead]), band, **labels, observed=truth)
            results.append((tidy, pd.DataFrame({"series": key, "forecaster": method, **scores})))
    return results


def backtest(
    fit: Fit,
    days: float = 14,
    *,
    origins: int | Sequence[Any] = 5,
    method: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> Summarised:
    """Refit at rolling origins, and score the next `days` beside a last-value baseline.

    `origins` is a count, spread over the last two thirds of the series, or a list of dates; each
    is the first day forecast. Only the fit's model, priors and data are used, not its estimates.
    `summary()` gives the weighted interval score (lower is better) and the coverage.
    """
    check_horizon(days)
    method = method or fit.method
    check_options(method)
    problem, data = fit.problem(), fit.data
    if any(each.series.origin.spread for each in data.observed):
        raise InputError(
            'Spread corrections carry later reports into the past. Use negative = "missing".'
        )
    results, notices = [], []
    if fit.model.policy:
        message = (
            "Interventions and covariates after each origin are taken as known, which a real "
            "forecast cannot do."
        )
        notices.append(Notice("hindsight", message))
    origin_days = _origin_days(data, origins, days)
    with progress_bar("Refitting at each origin", len(origin_days), progress) as advance:
        for day in origin_days:
            rng = np.random.default_rng([seed, int(day)])
            mode, sample = estimate(problem, problem.target.until(day), method, rng, draws=500)
            likelihood = problem.target.likelihood.at_tolerance(sample.tolerance)
            quantiles, failed = _quantiles(
                likelihood.until(day + days), as_draws(problem.space, sample.z), rng
            )
            results += _scored(data, day, days, quantiles)
            when = (
                data.dates(day).astype("M8[D]")
                if isinstance(data.start, datetime)
                else data.dates(day)
            )
            found = [*sample.notices, *optimum_notices(problem, mode, method), *failed]
            notices += [Notice(code, f"Origin {when}: {message}") for code, message in found]
            advance(1)
    if not results:
        raise InputError("No value falls within the horizon of any origin. Raise days.")
    table, scores = (pd.concat(parts, ignore_index=True) for parts in zip(*results, strict=True))
    summary = scores.groupby(["series", "forecaster"], sort=False).mean()
    baseline = summary.xs("last value", level="forecaster")["wis"]
    summary.insert(1, "relative_wis", summary["wis"].div(baseline, level="series"))
    return Summarised(table, summary, tuple(notices))
