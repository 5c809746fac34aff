"""The serosurveys of a study, matched with its regions and its dates. None is left out unsaid."""

import difflib
from collections.abc import Mapping, Sequence
from datetime import datetime
from pathlib import Path
from typing import Any

from jaxepi.errors import InputError, Notice
from jaxepi.inference.observations.observed import Serosurvey
from jaxepi.series.cells.numbers import is_number, to_number
from jaxepi.series.cells.text import fold
from jaxepi.series.select.rows import as_texts
from jaxepi.series.series import days_since
from jaxepi.series.wording import listing, quoted
from jaxepi.study import schema
from jaxepi.study.values import number

_NUMBERS = ("positive", "tested", "sensitivity", "specificity")
_OTHERS = ("date", "fading", "noise", "noise_parameter")


def single_survey(table: schema.SerosurveyTable, options: Mapping[str, Any]) -> Serosurvey:
    if extra := table.model_fields_set - {*_NUMBERS, *_OTHERS}:
        key = schema.SerosurveyTable.model_fields[min(extra)].alias or min(extra)
        raise InputError(f"{key} says how a file is read. Add file, or drop it.")
    if lacking := {"date", "positive", "tested"} - table.model_fields_set:
        raise InputError(f"{min(lacking)}: this key is needed. Add it, or name a file of surveys.")
    numbers: dict[str, Any] = {role: number(options[role], role) for role in _NUMBERS}
    return Serosurvey(**numbers, **{role: options[role] for role in _OTHERS})


def _key(label: str) -> str | float:
    """A spreadsheet turns the code 01 into 1."""
    return to_number(label) if is_number(label) else fold(label)


def absent_region(path: Path, column: str, wanted: object, labels: Sequence[str]) -> Notice | None:
    if not (absent := [x for x in as_texts(wanted) if _key(x) not in map(_key, labels)]):
        return None
    close = difflib.get_close_matches(absent[0], labels, n=1, cutoff=0.75)
    return Notice(
        "no-serosurvey",
        f"{path.name} has no row with {column} = {quoted(absent[0])}, so none of its rounds is "
        "fitted." + "".join(f" If that is its {quoted(x)}, spell them alike." for x in close),
    )


def unmatched(path: Path, labels: Sequence[str], regions: Sequence[str]) -> list[Notice]:
    known = set(map(_key, regions))
    strangers = [quoted(label) for label in labels if _key(label) not in known]
    message = (
        f"{path.name} has rounds for {listing(strangers, 24)}, but the series have no such region, "
        "so they are not fitted. Check the spelling in both files."
    )
    return [Notice("unmatched-region", message)] if strangers else []


def within(
    surveys: Sequence[Serosurvey], start: datetime | float, days: float
) -> tuple[list[Serosurvey], list[Notice]]:
    """Those in the days that the series span, outside of which the model is told nothing."""
    inside = [0 <= days_since(each.date, start) <= days for each in surveys]  # type: ignore[arg-type]
    pairs = list(zip(surveys, inside, strict=True))
    outside = [str(each.date).removesuffix(" 00:00:00") for each, kept in pairs if not kept]
    message = f"Serosurveys outside the dates of the series were left out: {listing(outside)}."
    notices = [Notice("serosurvey-outside", message)] if outside else []
    return [each for each, kept in pairs if kept], notices
