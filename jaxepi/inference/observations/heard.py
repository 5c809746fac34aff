"""The series that people hear: checked, made into reports per person per day, and tabled."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxepi.custom_types import Numbers
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.observations.observed import Observed
from jaxepi.models.flows.reports import CARRIED, DAYS, TOLD, Reports
from jaxepi.models.model import Model
from jaxepi.series.cells.text import fold
from jaxepi.series.select.checks import looks_cumulative
from jaxepi.series.series import table_date
from jaxepi.series.wording import listing


def find(name: str, observed: Sequence[Observed]) -> Observed:
    names = [each.series.name for each in observed]
    found = [each for each in observed if each.series.name == name]
    found = found or [each for each in observed if fold(each.series.name) == fold(name)]
    if len(found) > 1:
        raise InputError(f"People hear '{name}', and several series have that name. Rename one.")
    if not found and any(x.group and fold(x.series.name).startswith(fold(name)) for x in observed):
        raise InputError(
            f"People hear '{name}', which is split by group. Add their total as a series of that "
            "name, with fit = false."
        )
    if not found:
        raise InputError(
            f"People hear '{name}', and no series has that name. {suggest(name, names)}"
        )
    return found[0]


def reports_of(name: str, observed: Observed) -> Reports:
    """How a model expects this series, which it knows by `name`."""
    if observed.trials is not None or observed.group or isinstance(observed.scale, str):
        why = "counts positives out of trials" if observed.trials is not None else None
        why = why or ("is of one group" if observed.group else "has a scale that is estimated")
        raise InputError(
            f"People cannot hear '{name}', which {why}. Give them a plain count of everyone, as "
            "another series with fit = false."
        )
    delay = (observed.delay.mean, observed.delay.sd) if observed.delay else ()
    return Reports(name, observed.measures, observed.reporting, *delay)


def as_rates(
    model: Model, observed: Observed, population: float | None
) -> tuple[Observed, list[Notice]]:
    """A negative count is heard as 0, and over a gap the rate before it holds."""
    series = observed.series
    name, values = series.name, series.values
    if not observed.is_summed(model):
        raise InputError(
            f"People hear reports of new events, but '{name}' measures {observed.measures}, which "
            "is a level. Hear a count of a flow, or give the level as [news]."
        )
    people = population if observed.scale is None else float(observed.scale)
    if model.units == "people" and observed.scale is not None:
        people = population and population * float(observed.scale)
    if not people:
        raise InputError(
            f"People hear '{name}' per person, so the population is needed. Give population (in a "
            "study, under [model])."
        )
    if not (known := np.isfinite(values)).any():
        raise InputError(f"People hear '{name}', which has no values. Check from, to and where.")
    # The response is to final counts, so the newest are heard as they are expected to end.
    final = np.maximum(values, 0) / observed.known_so_far[0]
    rates = final / people / (1.0 if series.origin.averaged else np.diff(series.edges))
    last = np.maximum.accumulate(np.where(known, np.arange(len(known)), -1))
    rates = np.where(last >= 0, rates[last], 0.0)
    notices = [] if observed.fitted else [*series.warnings, *looks_cumulative(series)]
    notices = [notice for notice in notices if notice.code != "negative-count"]
    for code, marked, words in (
        ("heard-negative", values < 0, "is negative on {}, which people hear as 0"),
        ("heard-gaps", ~known, "is missing on {}, where people go on hearing the rate before"),
    ):
        if dates := [table_date(series, int(at)) for at in np.flatnonzero(marked)]:
            notices.append(Notice(code, f"'{name}' {words.format(listing(dates))}."))
    if not rates.any():
        message = f"'{name}' is never above 0, so people hear nothing. Check the column."
        notices.append(Notice("heard-nothing", message))
    return replace(observed, series=replace(series, values=rates, warnings=())), notices


def span_notices(name: str, edges: np.ndarray, first: float, end: float) -> list[Notice]:
    """Of news that does not cover the fitted series, which run from day `first` to `end`."""
    if edges[0] >= end or edges[-1] <= 0:
        raise InputError(
            f"People hear '{name}', which shares no day with the fit. Check its dates."
        )
    late = (
        f"'{name}' begins {edges[0] - first:g} days after the fit. Until then people hear nothing."
    )
    short = f"'{name}' ends {end - edges[-1]:g} days before the fit, so its last rate is heard on."
    return [
        *[Notice("news-late", late)] * bool(edges[0] > first + 1e-6),
        *[Notice("news-held", short)] * bool(edges[-1] < end - 1e-6),
    ]


def tables(heard: Observed, edges: np.ndarray, until: float | None) -> dict[str, Numbers]:
    """What is heard, as compiled code reads it. After `until` nothing more is published.

    People then hear the model's own reports, if it was fitted to them, or else the last rate.
    """
    rates = heard.series.values
    if until is None:
        return {DAYS: edges[:-1], TOLD: np.append(0.0, rates)}
    # Later intervals shrink to nothing, so that every `until` gives tables of one shape.
    complete = edges[1:] <= until + 1e-6
    told = np.append(0.0, rates)
    return {
        DAYS: np.append(np.where(complete, edges[:-1], until), until),
        TOLD: np.append(told, 0.0 if heard.fitted else told[complete.sum()]),
        CARRIED: np.append(0 * told, float(heard.fitted)),
    }
