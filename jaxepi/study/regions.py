"""The studies of a pooled fit's regions: one time 0 for them, and what their files lacked."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from jaxepi.errors import InputError, Notice
from jaxepi.series.series import days_since
from jaxepi.series.wording import listing, of_regions
from jaxepi.study.data import located

type Study = Any  # That of study.py, which imports this module.


def regions_of(study: Study, column: str) -> dict[str, Study]:
    """With a common drift, a region whose rows begin late starts when the earliest does."""
    parts = {value: study.where(column, value) for value in study._values_of(column)}
    starts = {}
    for value, part in parts.items() if any(x.common for x in study.tables.drift) else ():
        with suppress(InputError):  # It is named when it is posed.
            starts[value] = part.data.start
    for value, own in starts.items():
        if (first := min(starts.values(), key=lambda start: days_since(start, own))) != own:
            tables = parts[value].tables
            model = tables.model.model_copy(update={"start": first})
            parts[value] = replace(parts[value], tables=tables.model_copy(update={"model": model}))
    return parts


def left_out(study: Study, column: str, parts: Mapping[str, Study]) -> list[Notice]:
    """Of the regions that have no serosurvey, and the serosurveys that have no region.

    With a common drift no region's own fit is made until it is asked for, so its notices come too.
    """
    with located(study.path):
        known = study._filtered(column, {}).data.column_values(column)
        notices = study.data.unmatched_surveys(column, known)
    if any(each.common for each in study.tables.drift):
        own = {k: [x for x in v._warnings if x.code != "no-serosurvey"] for k, v in parts.items()}
        notices += of_regions(own)
    bare = [k for k, part in parts.items() if all(x.missing for x in part.data.serosurveys)]
    message = f"These are fitted with no serosurvey: {listing(bare, 24)}."
    return notices + [Notice("no-serosurvey", message)] * bool(study.tables.serosurvey and bare)
