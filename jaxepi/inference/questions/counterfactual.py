"""Counterfactuals: the same posterior, with some parameters changed or some policy moved."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.observations.channels import everyone, infected_people, people_in_one
from jaxepi.inference.questions.closed_loop import carried_news
from jaxepi.inference.questions.differences import INTERVAL, Differences, differences, paired
from jaxepi.inference.questions.predictive import labels_of
from jaxepi.inference.questions.scenario import Changes, Moves, day_of, in_words, scenario_of
from jaxepi.inference.results.fit import QUANTILES, Fit
from jaxepi.series.rules import When
from jaxepi.support.tables import Summarised
from jaxepi.support.threads import on_cpu


@dataclass(frozen=True, eq=False, repr=False)
class Counterfactual(Summarised):
    """Infections as fitted and as they might have been; and in `differences`, each series."""

    differences: Differences

    def describe(self) -> str:
        return f"{super().describe()}\n\n{self.differences.describe()}"

    def _html(self) -> str:
        return super()._html() + self.differences._html()


@on_cpu()
def counterfactual(
    fit: Fit,
    changes: Changes | None = None,
    *,
    days: float | None = None,
    since: When | None = None,
    until: When | None = None,
    move: Moves | None = None,
) -> Counterfactual:
    """What would have happened with other parameters, such as `{"zeta": 0}`.

    Each of the `changes` is a number, or a function of the draws:
    `{"epsilon": lambda p: 2 * p["epsilon"]}` halves the delay.
    One number changes all of an array, and `{"w[2]": 0}` one element. They hold for all time, or
    from the date `since`, and before the date `until`.

    `move` maps a policy's date to another, or to a `timedelta`. The name of its date, size or
    effect can stand for it, and "all" for every intervention and covariate.

    The table holds quantiles of daily infections (all of them, reported or not)
    from time 0 for `days`, by default to the end of the data. `summary()` compares the scenarios,
    draw by draw, and `differences` does so for each series, such as deaths.
    Any drift stays as it was fitted; `{"drift_beta": 0}` takes it away.
    With particles, each fitted path is run again with the random numbers that it had.
    With `hears`, people hear its own reports, times the fit's ratio of observed to expected.
    """
    model, known = fit.model, fit.data
    days = known.end if days is None else days
    if not (changes or move) or not 1 <= days <= 36_525:
        raise InputError("A counterfactual needs a change, such as zeta = 0, and 1 to 36,525 days.")
    model.require_epidemic("A counterfactual")
    first, last = (None if when is None else day_of(known, when) for when in (since, until))
    if not changes and (first, last) != (None, None):
        raise InputError("since and until are the dates of a change. Give one, or drop them.")
    if first is not None and first >= days:
        raise InputError(
            f"The change begins on {in_words(known, first)}, when the counterfactual has ended. "
            "Raise days (--days), or ask for a forecast with that change."
        )
    few = days >= 2000 or (model.drift and not fit.particles)
    ts, draws = np.arange(np.ceil(days) + 1), fit.draws(200 if few else 1000)
    scenario = scenario_of(fit, draws, changes or {}, first, last, move)
    data = (
        known.extended(days - known.end) if days > known.end else known.published_until(known.end)
    )
    likelihood, draws = scenario.likelihood(fit, data), scenario.unchanged
    news = carried_news(likelihood, known, draws)
    scenarios = {"fitted": draws | news, "counterfactual": scenario.changed | news}
    runs = {name: likelihood.paths(draws, ts, own) for name, own in scenarios.items()}
    if "incidence" not in runs["fitted"]:
        raise InputError("A counterfactual counts infections. Pass new_infections to the Model.")
    solved = np.all([np.isfinite(run["incidence"]).all(axis=1) for run in runs.values()], axis=0)
    if not solved.any():
        raise ConvergenceError(
            "No draw could be solved with these changes. Make them less extreme."
        )
    message = f"{(~solved).sum()} of {len(solved)} draws could not be solved, and are left out."
    notices = [] if solved.all() else [Notice("failed-solves", message)]
    notices += scenario.notices
    people, parts, outcomes = people_in_one(model, fit.data), [], {}
    whole = float(everyone(model, fit.estimates))
    for name, run in runs.items():
        daily = run["incidence"][solved]
        seeded = np.asarray(infected_people(model, run))[solved, 0]
        outcomes["attack_rate", name] = (seeded + daily.sum(axis=1)) / whole
        outcomes["peak_infections", name] = people * daily.max(axis=1)
        outcomes["peak_day", name] = daily.argmax(axis=1)
        if (rising := np.mean(daily.argmax(axis=1) == daily.shape[1] - 1)) > 0.025:
            message = (
                f"In {rising:.0%} of the {name} runs, infections are at their highest on the last "
                f"of the {ts[-1]:g} days, so the peak is yet to come. Raise days (--days)."
            )
            notices.append(Notice("ongoing", message))
        bands = pd.DataFrame(
            people * np.quantile(daily, QUANTILES, axis=0).T, columns=list(QUANTILES)
        )
        bands = bands.assign(scenario=name, date=fit.data.dates(ts[:-1]))
        parts.append(bands.melt(["scenario", "date"], var_name="quantile", value_name="infections"))
    rows = {}
    for outcome in dict.fromkeys(outcome for outcome, _ in outcomes):
        fitted, other = outcomes[outcome, "fitted"], outcomes[outcome, "counterfactual"]
        for name, values in (
            ("fitted", fitted),
            ("counterfactual", other),
            ("difference", other - fitted),
        ):
            rows[outcome, name] = np.quantile(values, INTERVAL)
    inside = [np.flatnonzero(data.edges(each)[1:] <= days + 1e-6) for each in data.observed]
    courses = likelihood.replay(draws, list(scenarios.values()), 0)
    pairs, failed = paired(model, data, courses, inside)
    by_series = differences([pairs], labels_of([data]), tuple(scenarios), failed)
    for name in [name for name, pair in pairs.items() if pair.summed] if model.reports else ():
        totals = by_series.summary().loc[by_series._labels[name]].iterrows()
        rows |= {
            (f"total of {name}", kind): row[["median", "low", "high"]].to_numpy(float)
            for kind, row in totals
        }
    index = pd.MultiIndex.from_tuples(rows, names=["outcome", "scenario"])
    summary = pd.DataFrame(list(rows.values()), index, ["median", "low", "high"])
    table = pd.concat(parts, ignore_index=True).astype({"quantile": float})
    notices = list(dict.fromkeys([*fit.warnings, *notices, *failed]))
    return Counterfactual(table, summary, tuple(notices), by_series)
