"""Serosurveys from a table, a row for each round."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from jaxepi.custom_types import NumberOrName
from jaxepi.errors import InputError, Notice
from jaxepi.inference.observations.observed import Serosurvey
from jaxepi.series.rules import When, Where
from jaxepi.series.wording import listing

if TYPE_CHECKING:
    from jaxepi.series.files.frames import TableSource

_OF_ROUND = ("tested", "positive", "sensitivity", "specificity")
OF_ALL = ("fading", "noise", "noise_parameter")


def surveys_in(
    source: "TableSource", **options: Any
) -> tuple[dict[str, list[Serosurvey]], list[Notice]]:
    """`read_serosurveys`, with its doubts returned. With no `by`, the one key is empty."""
    from jaxepi.series.read import naming
    from jaxepi.series.rounds import read_rounds

    given = {name: options.pop(name) for name in (*_OF_ROUND, *OF_ALL)}
    for role in _OF_ROUND[:2]:
        if not isinstance(given[role], str):
            raise InputError(f"With a file, {role} is the name of a column. Give that name.")
    columns = {role: given.pop(role) for role in _OF_ROUND if isinstance(given[role], str)}
    Serosurvey(0, 0, 1, **given)  # A fault in these is no row's.
    rounds, notices = read_rounds(source, columns, **options)
    untested = [x for x in rounds if x.numbers["tested"] == x.numbers["positive"] == 0]
    if untested:
        rows = listing(str(each.row) for each in untested)
        notices.append(Notice("skipped-rows", f"Rounds with no tests were left out: rows {rows}."))
    found: dict[str, list[Serosurvey]] = {}
    with naming(source):
        for each in (each for each in rounds if each not in untested):
            try:
                survey = Serosurvey(each.date, **each.numbers, **given)  # type: ignore[arg-type]
            except InputError as error:
                raise InputError(f"Row {each.row}: {error}") from None
            found.setdefault(each.label, []).append(survey)
    return found, notices


def read_serosurveys(
    source: "TableSource",
    *,
    date: str | Sequence[str] | None = None,
    tested: str = "tested",
    positive: str = "positive",
    sensitivity: float | str = 1.0,
    specificity: float | str = 1.0,
    fading: NumberOrName | None = None,
    noise: str = "binomial",
    noise_parameter: NumberOrName | None = None,
    where: Where | None = None,
    by: str | None = None,
    sum_over: str | Sequence[str] | None = None,
    start: When | None = None,
    end: When | None = None,
    date_format: str | None = None,
    decimal: str | None = None,
    missing: str | Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    sheet: str | None = None,
) -> Any:
    """A list of `Serosurvey`s, one for each row of a table; with `by`, a dict of such lists.

    - `date`, `tested` and `positive` name columns. `sensitivity` and `specificity` are each a
      number, or a column. `fading`, `noise` and `noise_parameter` are those of `Serosurvey`.
    - `by`: a column, such as the region, whose values are the keys of the dict.
    - `sum_over`: the columns, such as the age, in which samples of one date and population differ.

    `source`, `where`, `start`, `end`, `date_format`, `decimal`, `missing`, `encoding`, `separator`
    and `sheet` are those of `read_series`.
    """
    found, notices = surveys_in(**locals())
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
    return found if by else found.get("", [])
