"""What a change does to each series, draw by draw.

These are expected values, once all reports are in. The noise of reporting is left out.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.filters.state_space import Course
from jaxepi.inference.observations.channels import everyone, people_in_one
from jaxepi.inference.observations.data import Data
from jaxepi.inference.questions.predictive import BySeries, Outlook, extended, mixture, outlook_of
from jaxepi.inference.questions.scenario import Changes, day_of, in_words, scenario_of
from jaxepi.inference.results.fit import QUANTILES, Fit
from jaxepi.models.model import Model
from jaxepi.series.rules import When

INTERVAL = (0.5, 0.025, 0.975)
INFECTIONS = "infections since time 0"
_DRAWS_AHEAD = 500


class Pair(NamedTuple):
    """One series. Its draws have the two scenarios along a last axis."""

    outlook: Outlook
    summed: bool


@dataclass(frozen=True, eq=False, repr=False)
class Differences(BySeries):
    """Quantiles of each series in both scenarios, and of the second less the first."""

    def describe(self) -> str:
        return f"Each series over the whole time, with 95% intervals:\n{super().describe()}"


def paired(
    model: Model, data: Data, courses: Sequence[Course], wanted: Sequence[np.ndarray]
) -> tuple[dict[str, Pair], list[Notice]]:
    """By each series' name, the intervals whose indices are `wanted`, of the draws that solved."""
    both = []
    for at, (each, own) in enumerate(zip(data.observed, wanted, strict=True)):
        values = np.stack([np.asarray(course.expected[at]) for course in courses], axis=-1)
        if each.completeness is not None and each.trials is None:
            values = values / each.known_so_far[0][:, None]
        both.append(values[:, own])
    solved = np.all([np.isfinite(values).all(axis=(1, 2)) for values in both], axis=0)
    if not solved.any():
        raise ConvergenceError(
            "No draw could be solved with these changes. Make them less extreme."
        )
    pairs = {
        name: Pair(
            outlook_of(data, each, own, values[solved]),
            each.is_summed(model) and not each.is_averaged(model),
        )
        for name, each, own, values in zip(data.names, data.observed, wanted, both, strict=True)
        if len(own)
    }
    message = f"{(~solved).sum()} of {len(solved)} draws could not be solved, and are left out."
    return pairs, [] if solved.all() else [Notice("failed-solves", message)]


def differences(
    members: Sequence[dict[str, Pair]],
    labels: dict[str, str],
    scenarios: tuple[str, ...],
    notices: Sequence[Notice],
) -> Differences:
    """Of the mixture of the members. Each pair of draws stays together."""
    parts, rows = [], []
    for name in dict.fromkeys(name for member in members for name in member):
        own = [member[name] for member in members if name in member]
        dates, edges, both = mixture(name, [pair.outlook for pair in own])
        drawn = [both[..., 0], both[..., 1], both[..., 1] - both[..., 0]]
        for scenario, values in zip((*scenarios, "difference"), drawn, strict=True):
            weights = None if edges.size < 2 else np.diff(edges).astype(float)
            whole = values.sum(axis=1) if own[0].summed else np.average(values, 1, weights)
            over = "total" if own[0].summed else "mean"
            rows.append((labels.get(name, name), scenario, over, *np.quantile(whole, INTERVAL)))
            columns = {
                "series": labels.get(name, name),
                "scenario": scenario,
                "date": np.repeat(dates, len(QUANTILES)),
                "quantile": np.tile(QUANTILES, len(dates)),
                "value": np.quantile(values[:, : len(dates)], QUANTILES, axis=0).T.ravel(),
            }
            parts += [pd.DataFrame(columns)] * bool(len(dates))
    blank = pd.DataFrame(columns=["series", "scenario", "date", "quantile", "value"])
    summary = pd.DataFrame(rows, columns=["series", "scenario", "as", "median", "low", "high"])
    table = pd.concat(parts or [blank], ignore_index=True)
    return Differences(table, summary.set_index(["series", "scenario"]), tuple(notices), labels)


def span_ahead(
    known: Data, days: float, since: When | None, until: When | None
) -> tuple[float, float | None]:
    """The times at which a change begins and ends, in a forecast of so many days."""
    first = known.end if since is None else day_of(known, since)
    if first < known.end - 1e-6:
        raise InputError(
            f"The change begins on {in_words(known, first)}, which the data cover. A forecast "
            f"takes one from {in_words(known, known.end)} on. For the past, ask for a "
            "counterfactual."
        )
    if first >= known.extended(days).end:
        raise InputError(
            f"The change begins on {in_words(known, first)}, when the forecast has ended. Raise "
            "days (--days)."
        )
    return first, None if until is None else day_of(known, until)


def pairs_ahead(
    fit: Fit, days: float, change: Changes, since: When | None, until: When | None, seed: int
) -> tuple[dict[str, Pair], list[Notice]]:
    """One fit's intervals to come, with and without the change."""
    span, (data, ahead) = span_ahead(fit.data, days, since, until), extended(fit.data, days)
    scenario = scenario_of(fit, fit.draws(_DRAWS_AHEAD), change, *span)
    both = scenario.unchanged, scenario.changed
    courses = scenario.likelihood(fit, data).replay(scenario.unchanged, both, seed)
    pairs, failed = paired(fit.model, data, courses, ahead)
    attack = np.stack([course.attack_rate for course in courses], axis=-1)
    if len(attack := attack[np.isfinite(attack).all(axis=1)]) and INFECTIONS not in pairs:
        people = people_in_one(fit.model, data) * float(everyone(fit.model, fit.estimates))
        outlook = Outlook(np.zeros(0), data.dates([data.end]), people * attack[:, None])
        pairs[INFECTIONS] = Pair(outlook, True)
    return pairs, [*scenario.notices, *failed]
