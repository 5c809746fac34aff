"""Forecasts as predictive quantiles, and backtests that score them from rolling origins."""

from collections.abc import Iterator, Sequence
from datetime import datetime

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, Notice
from jaxepi.inference.checks.convergence import optimum_notices
from jaxepi.inference.estimators.estimate import Options, estimate
from jaxepi.inference.estimators.mcmc_diagnostics import sampler_notices
from jaxepi.inference.estimators.sampling import mixed
from jaxepi.inference.observations import incomplete
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.observed import Observed
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.questions.differences import Differences, differences, pairs_ahead
from jaxepi.inference.questions.predictive import (
    BySeries,
    Forecast,
    Outlook,
    combined,
    extended,
    labels_of,
    mixture,
    outlooks,
    tidy,
)
from jaxepi.inference.questions.scenario import Changes
from jaxepi.inference.questions.scores import last_value_quantiles, scores
from jaxepi.inference.results.fit import QUANTILES, Fit
from jaxepi.models.policy import Covariate
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.rules import When
from jaxepi.series.series import day_number, days_since
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import on_cpu

_MAX_HORIZON = 36_525
# A value that lacks more than the second share is scored with a warning. Origins are chosen to
# avoid those if there is room, and always any that lacks more than the first.
_TOO_NEW, _NEW = 0.2, 0.05


def check_horizon(days: float) -> None:
    if not 0 < days <= _MAX_HORIZON:
        raise InputError(
            f"days = {days:g} is out of range. Give a horizon above 0 and up to {_MAX_HORIZON:,}."
        )


def _listed(fit: Fit | Sequence[Fit]) -> list[Fit]:
    fits = list(fit) if isinstance(fit, Sequence) else [fit]
    if not fits or not all(isinstance(each, Fit) for each in fits):
        raise InputError("A forecast starts from fits. Pass one, or a list of them.")
    return fits


def _from(fit: Fit, among: list[Fit], notices: Sequence[Notice]) -> list[Notice]:
    """The notices of one fit, named for it if there are several."""
    name = fit.study.get("title") or f"Fit {among.index(fit) + 1}"
    return [Notice(code, f"{name}: " * (len(among) > 1) + message) for code, message in notices]


def _held_notices(fit: Fit, data: Data) -> list[Notice]:
    covariates = [each.days for each in fit.model.policy if isinstance(each, Covariate)]
    short = any(len(days) > 1 and 2 * days[-1] - days[-2] < data.end for days in covariates)
    message = "A covariate ends before the forecast, so its last value is held."
    news = fit.model.news.held_notices(data.end, "the forecast") if fit.model.news else []
    notices = [Notice("covariate-held", message)] * short + news
    if data.heard and not data.heard.fitted:
        message = f"'{data.heard.series.name}' is not fitted, so its last rate is heard on."
        notices.append(Notice("news-held", message))
    for each in (each for each in data.observed if each.trials is not None):
        count = np.asarray(each.trials)[-1]
        message = f"'{each.series.name}' is forecast out of {count:,.0f} trials, as it last had."
        notices.append(Notice("trials-held", message))
    return notices


def _differences(
    fits: list[Fit],
    days: float,
    change: Changes | None,
    since: When | None,
    until: When | None,
    seed: int,
) -> Differences | None:
    if not change:
        if since is not None or until is not None:
            raise InputError("since and until are the dates of a change. Give one, or drop them.")
        return None
    members, notices = [], []
    for each in fits:
        try:
            pairs, doubts = pairs_ahead(each, days, change, since, until, seed)
        except InputError as error:
            raise InputError(_from(each, fits, [Notice("", str(error))])[0].message) from None
        # Each fit counts infections from its own time 0, and by its own share reported.
        members.append({k: v for k, v in pairs.items() if len(fits) == 1 or k in each.data.names})
        notices += _from(each, fits, doubts)
    return differences(
        members, labels_of([x.data for x in fits]), ("unchanged", "changed"), notices
    )


@on_cpu()
def forecast(
    fit: Fit | Sequence[Fit],
    days: float = 14,
    *,
    seed: int = 0,
    change: Changes | None = None,
    since: When | None = None,
    until: When | None = None,
) -> Forecast:
    """Predictive quantiles of each series for `days` after the data, in a tidy table.

    They are of final counts. With drift, the forecast starts from the filtered state. Several fits
    are combined: series of the same name get the mixture of their forecasts, with equal weights.

    The same `seed` gives the same quantiles.

    `change` is as in `counterfactual`: `{"beta": lambda p: 0.7 * p["beta"]}`. It holds from the
    date `since`, by default the first day forecast, and before any date `until`. The quantiles stay
    those of no change. `differences` has what it does to each series, by the same draws and drift.
    """
    check_horizon(days)
    fits, rng, notices = _listed(fit), np.random.default_rng(seed), []
    changed = _differences(fits, days, change, since, until, seed)
    members: dict[str, list[Outlook]] = {}
    for each in fits:
        data, ahead = extended(each.data, days)
        found, failed = outlooks(each.likelihood(data), data, each.draws(), ahead, rng)
        for name, outlook in found.items():
            members.setdefault(name, []).append(outlook)
        notices += _from(each, fits, [*each.warnings, *failed, *_held_notices(each, data)])
    labels = labels_of([each.data for each in fits])
    parts = [tidy(labels[name], own[0].dates, combined(name, own)) for name, own in members.items()]
    table = pd.concat(parts, ignore_index=True)
    summary = table[table["quantile"].isin(QUANTILES)]
    summary = summary.pivot(index=["series", "date"], columns="quantile", values="value")
    mixed_draws = {name: mixture(name, own) for name, own in members.items()}
    notices += changed.warnings if changed else ()
    return Forecast(table, summary, tuple(notices), labels, mixed_draws, changed)


def _label(data: Data, day: float) -> np.ndarray:
    return data.dates(day).astype("M8[D]") if isinstance(data.start, datetime) else data.dates(day)


def _origin_days(data: Data, origins: int | Sequence[When], horizon: float) -> np.ndarray:
    """With versions, a count of origins is spread over the days of publication."""
    first = data.observed[0]
    usable = edges = data.edges(first)
    if first.series.versions and incomplete.is_replayed(first):
        usable = first.series.versions.published - day_number(data.start)
    if isinstance(origins, int):
        late = usable[usable >= edges[len(edges) // 3]]
        for lack in (_NEW, _TOO_NEW):
            end = edges[np.flatnonzero(first.known_so_far[0] > 1 - lack).max(initial=-1) + 1]
            if len(usable := late[late <= end - horizon]) >= origins:
                break
        if not 1 <= origins <= len(usable):
            raise InputError(
                f"The series has room for {len(usable)} origins at this horizon. Lower origins or "
                "days."
            )
        return usable[np.linspace(len(usable) - 1, 0, origins).round().astype(int)][::-1]
    days = np.unique([days_since(parse_date(origin), data.start) for origin in origins])
    if not len(days) or days[0] < edges[min(3, len(edges) - 1)] or days[-1] >= edges[-1]:
        raise InputError("Each origin must lie inside the series, after its first three values.")
    if days[0] < usable[0]:
        raise InputError(
            f"The first version of '{first.series.name}' is of {_label(data, usable[0])}, so "
            "nothing was known at an earlier origin. Give later ones."
        )
    return days


def _as_of(density: Posterior, day: float) -> Posterior:
    data = density.data
    if not data.heard and all(each.completeness is None for each in data.observed):
        return density
    then = density.keeping_prior(data=data.as_of(density.model, day))
    return (density.costly and then.refined()) or then


def _revision_notices(data: Data, reach: float) -> list[Notice]:
    """Of values that are replayed as final, or scored though they are not, up to day `reach`."""
    notices = []
    for each in data.observed:
        name, share = each.series.name, each.known_so_far[0]
        if not incomplete.is_replayed(each) and (each.series.versions or (share != 1).any()):
            message = (
                f"At each origin '{name}' has its latest values, and not those that were known "
                "then. That takes a table of versions, and a series with no trials."
            )
            notices.append(Notice("hindsight", message))
        if count := int(((abs(1 - share) > _NEW) & (data.edges(each)[1:] <= reach + 1e-6)).sum()):
            message = (
                f"{count} values of '{name}' that are scored are still incomplete, which counts "
                "against a forecast of their final ones. Give earlier origins."
            )
            notices.append(Notice("incomplete-truth", message))
    return notices


def _refitted(
    density: Posterior, day: float, horizon: float, options: Options, rng: np.random.Generator
) -> tuple[dict[str, Outlook], list[Notice]]:
    """The forecast that the values known by `day` would have given."""
    data, options = density.data, options.suited_to(density)[0]
    mode, sample = estimate(density.until(day), options, rng)
    ends = [data.edges(each)[1:] - 1e-6 for each in data.observed]
    ahead = [np.flatnonzero((own > day) & (own <= day + horizon)) for own in ends]
    likelihood = mode.suited(density).likelihood.at_tolerance(sample.tolerance)
    likelihood = likelihood.until(day, day + horizon)
    found, failed = outlooks(likelihood, data, density.draws(sample.z), ahead, rng)
    when = _label(data, day)
    notices = [
        *(notice for each in data.observed for notice in incomplete.doubts(each)),
        *mode.notices,
        *sample.notices,
        *optimum_notices(density, mode, options.method),
        *failed,
    ]
    if options.sampled:
        notices += sampler_notices(mixed(density, sample.z), sample.statistics)
    return found, [Notice(code, f"Origin {when}: {message}") for code, message in notices]


def _scored(
    key: str, data: Data, observed: Observed, then: Observed, day: float, members: list[Outlook]
) -> Iterator[tuple[pd.DataFrame, pd.DataFrame]]:
    """For the model and the baseline, the tidy quantiles after one origin and their scores."""
    values, dates = observed.series.values, members[0].dates
    history = then.series.values[data.edges(observed)[1:] <= day + 1e-6]
    truth = values[len(history) :][: len(dates)]
    if np.isnan(history).all() or not (seen := ~np.isnan(truth)).any():
        return
    baseline = last_value_quantiles(
        history, np.flatnonzero(seen) + 1, observed.law.support != "real"
    )
    for name, band in (("model", combined(key, members)[:, seen]), ("last value", baseline)):
        labels = {"origin": data.dates(day), "forecaster": name, "observed": truth[seen]}
        marks = pd.DataFrame({"series": key, "forecaster": name, **scores(band, truth[seen])})
        yield tidy(key, dates[seen], band, **labels), marks


@on_cpu()
def backtest(
    fit: Fit | Sequence[Fit],
    days: float = 14,
    *,
    origins: int | Sequence[When] = 5,
    method: str | None = None,
    seed: int = 0,
    progress: bool = True,
) -> BySeries:
    """Refit at rolling origins, and score the next `days` beside a last-value baseline.

    `origins` is a count, spread over the last two thirds of the series, or a list of dates; each
    is the first day forecast. Only a fit's model, priors and data are used, not its estimates.
    Several fits are combined as in `forecast`. `summary()` gives the weighted interval score (lower
    is better) of the values and of their logs, and the coverage.

    A series with versions is taken as it was known at the end of each origin's day, and is scored
    against its latest values.

    `method` is that of each refit; by default, the fit's own. `seed` and `progress` are as in
    `fit`.
    """
    check_horizon(days)
    fits, notices, results = _listed(fit), [], []
    methods = [Options(method or ("nuts" if x.sampled else x.method), draws=500) for x in fits]
    densities, clock = [each.problem() for each in fits], fits[0].data
    observations = [each for own in fits for each in own.data.observed]
    if any(x.series.origin.spread and not incomplete.is_replayed(x) for x in observations):
        raise InputError(
            'Spread corrections carry later reports into the past. Use negative = "missing".'
        )
    if any(each.model.policy for each in fits):
        message = (
            "Interventions, covariates and outside news after each origin are taken as known, "
            "which a real forecast cannot do."
        )
        notices.append(Notice("hindsight", message))
    if any(each.trials is not None for each in observations):
        message = (
            "The numbers of tests after each origin are taken as known, which a real forecast and "
            "the baseline cannot do."
        )
        notices.append(Notice("hindsight", message))
    if any(each.pooling for each in fits):
        message = "This region is refitted alone at each origin, so the scores are not of pooling."
        notices.append(Notice("not-pooled", message))
    origin_days, labels = _origin_days(clock, origins, days), labels_of([x.data for x in fits])
    for each in fits:
        reach = origin_days[-1] + days + days_since(clock.start, each.data.start)
        notices += [x for x in _revision_notices(each.data, reach) if x not in notices]
    with progress_bar("Refitting at each origin", len(origin_days), progress) as advance:
        for origin in origin_days:
            rng = np.random.default_rng([seed, int(origin)])
            series: dict[str, tuple[Data, Observed, Observed, float, list[Outlook]]] = {}
            for each, density, options in zip(fits, densities, methods, strict=True):
                data, day = each.data, origin + days_since(clock.start, each.data.start)
                then = _as_of(density, day)
                found, doubts = _refitted(then, day, days, options, rng)
                notices += _from(each, fits, doubts)
                for name, *both in zip(data.names, data.observed, then.data.observed, strict=True):
                    if name in found:
                        given = data, both[0], both[1], day, list[Outlook]()
                        series.setdefault(name, given)[-1].append(found[name])
            results += [row for name, own in series.items() for row in _scored(labels[name], *own)]
            advance(1)
    if not results:
        raise InputError("No value falls within the horizon of any origin. Raise days.")
    table, marks = (pd.concat(parts, ignore_index=True) for parts in zip(*results, strict=True))
    summary = marks.groupby(["series", "forecaster"], sort=False).mean()
    for place, score in ((1, "wis"), (3, "wis_log")):
        baseline = summary.xs("last value", level="forecaster")[score]
        summary.insert(place, f"relative_{score}", summary[score].div(baseline, level="series"))
    return BySeries(table, summary, tuple(notices), labels)
