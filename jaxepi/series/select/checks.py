"""Whether a series can be what a fit takes it for."""

from dataclasses import replace

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.changes import names_percent_change
from jaxepi.series.series import Series, table_date, treat_negatives
from jaxepi.series.wording import option


def looks_cumulative(series: Series) -> tuple[Notice, ...]:
    """A notice if the values all but never fall, which noisy counts of new cases do."""
    values = series.values[~np.isnan(series.values)]
    changes = np.diff(values)
    rises, falls = changes[changes > 0], changes[changes < 0]
    if len(rises) < 6 or len(falls) > len(changes) / 20 or -falls.sum() > rises.sum() / 50:
        return ()
    if series.origin.differenced or series.origin.counted:
        return ()
    message = (
        f"'{series.name}' {'hardly ever' if len(falls) else 'never'} falls, so it may be a "
        f"running total and not new cases. If it is, give {option('cumulative')}."
    )
    return (Notice("looks-cumulative", message),)


def check_for_fit(
    series: Series, *, counts: bool, incidence: bool, population: float | None
) -> tuple[Series, tuple[Notice, ...]]:
    """The series as a fit may use it, and all its warnings, those from reading included.

    `counts` says that the likelihood is for whole numbers, `incidence` that each value is the new
    events of its interval. Pass no `population` for values that are not numbers of people.
    """
    if incidence and (series.origin.percent_change or names_percent_change(series.name)):
        raise InputError(
            f"'{series.name}' is a change in per cent, and counts no events. If it is mobility, "
            'fit it beside a series of counts, with measures = "activity".'
        )
    series = treat_negatives(series, "missing")
    values, origin, notices = series.values, series.origin, []
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        raise InputError(f"'{series.name}' has no values to fit. Check from, to and where.")

    def first(found: np.ndarray) -> str:
        i = known[np.argmax(found)]
        return f"'{series.name}' is {values[i]:,.10g} on {table_date(series, i)}"

    if (counts or population is not None) and "per-cent" in dict(series.warnings):
        raise InputError(
            f"'{series.name}' holds shares, such as per cent, and not numbers of people. Use the "
            'raw counts; or give the series noise = "normal" and a scale, which is 100 for per '
            "cent of the population."
        )
    if counts:
        fractional = abs(values[known] - np.rint(values[known])) > 1e-6
        if fractional.any():
            raise InputError(
                f"{first(fractional)}, but a count likelihood needs whole numbers. Use the raw "
                "counts, not rates or averages, or choose a noise for continuous values. If the "
                f"point separates thousands, give {option('decimal', 'comma')}."
            )
        values = np.rint(values)
    if population is not None:
        if (above := values[known] > population).any():
            raise InputError(
                f"{first(above)}, more than the population of {population:,.10g}. Check the "
                "population and the value column."
            )
        if incidence and (total := values[known].sum()) > population:
            message = (
                f"'{series.name}' adds up to {total:,.10g}, more than the population of "
                f"{population:,.10g}. Only births or reinfection allow that: check both."
            )
            notices.append(Notice("above-population", message))
    if incidence:
        notices += looks_cumulative(series)
    elif origin.differenced or origin.summed_to_weeks or origin.counted:
        key = "cumulative" if origin.differenced else "count_rows" if origin.counted else "weekly"
        message = f"{key} makes '{series.name}' a count of new events, but it is fitted as a level."
        message += f" To average the days, give {option('aggregate', 'mean')}." * (key == "weekly")
        notices.append(Notice("not-a-level", message))
    warnings = tuple(dict.fromkeys((*series.warnings, *notices)))
    return replace(series, values=values, warnings=warnings), warnings
