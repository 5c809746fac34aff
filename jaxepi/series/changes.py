"""Changes in per cent from a baseline, as mobility is published."""

from dataclasses import replace

from jaxepi.errors import InputError
from jaxepi.series.cells.text import words
from jaxepi.series.series import Series
from jaxepi.series.wording import option


def names_percent_change(heading: str) -> bool:
    told = set(words(heading))
    return "change" in told and ("%" in heading or bool(told & {"percent", "percentage", "pct"}))


def as_ratio(series: Series) -> Series:
    """−25 becomes 0.75."""
    if series.origin.summed_to_weeks:
        raise InputError(
            f"'{series.name}' holds changes in per cent, which do not add up. Average the days of "
            f"each week with {option('aggregate', 'mean')}."
        )
    if (series.values < -100).any():
        raise InputError(
            f"'{series.name}' falls below −100, so it is no change in per cent. Check the column."
        )
    versions = series.versions
    return replace(
        series,
        versions=versions and replace(versions, values=1 + versions.values / 100),
        values=1 + series.values / 100,
        warnings=tuple(x for x in series.warnings if x.code not in ("negative-count", "per-cent")),
        origin=replace(series.origin, percent_change=True),
    )
