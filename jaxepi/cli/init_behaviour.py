"""`jaxepi init`, for a table that has measured behaviour beside its counts."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxepi.cli.read import read_table
from jaxepi.errors import InputError, Notice
from jaxepi.series.behaviour_table import Layout, beside
from jaxepi.series.cells.text import fold
from jaxepi.series.changes import names_percent_change
from jaxepi.series.read import read_totals
from jaxepi.series.select.checks import looks_cumulative
from jaxepi.series.series import table_date
from jaxepi.series.wording import listing, option, quoted
from jaxepi.study.behaviour_template import Column, behaviour_text, shared_parameters
from jaxepi.study.template import COUNTED, Setting
from jaxepi.study.values import number

_OF_COUNTS = ("cumulative", "negative", "blank")
_OF_BEHAVIOUR = ("percent_change", "aggregate")
_OF_FILE = ("decimal", "encoding", "separator", "sheet")


class Written(NamedTuple):
    """`flags` are those with which to fit the study."""

    text: str
    counts: str
    show: list[str]
    flags: list[str]
    warnings: tuple[Notice, ...]


def count_columns(layout: Layout, value: str | None, first: str | None) -> dict[str, str]:
    """For each kind of count that the table has, its column. The one that is heard is first."""
    found: dict[str, str] = {}
    for name in sorted(layout.numbers, key=len):
        kinds = [k for k in reversed(COUNTED) if re.search(COUNTED[k].words, name.casefold())]
        for kind in kinds[:1]:
            found.setdefault(kind, name)
    if value:
        first = first or next(
            (k for k, name in found.items() if fold(name) == fold(value)), "cases"
        )
        found = {k: name for k, name in found.items() if fold(name) != fold(value)} | {first: value}
    return {kind: found[kind] for kind in dict.fromkeys([first, *COUNTED]) if kind in found}  # type: ignore[index, misc]


def _population(
    file: Path, given: str | None, layout: Layout, shared: dict[str, Any], path: Callable
) -> tuple[Any, float | None]:
    """What the study says of it, and how many live in the first region."""
    source = Path(given).expanduser() if given and Path(given).expanduser().is_file() else None
    if given and not source:
        if layout.region:
            raise InputError(
                f"This table has several regions, so --population is a file with the columns "
                f"'{layout.region}' and 'population'. Give one, or choose a region with --where."
            )
        if (people := number(given, "--population")) < 1:
            raise InputError("--population must be a positive number of people.")
        return people, people
    if not layout.region:
        if source:
            raise InputError("This table is of one place. Give --population as a number.")
        return None, None
    table: dict[str, Any] = {"key": layout.region}
    if not source and layout.population:
        source, table["value"], table["where"] = file, layout.population, layout.one_date
        table |= {key: shared[key] for key in _OF_FILE if key in shared}
    if not (source := source or beside(file, "^pop|einwohner", layout.region)):
        return None, None
    options = {k: v for k, v in table.items() if k not in ("key", "value")}
    totals = read_totals(source, layout.region, table.get("value"), **options)
    by_name = {fold(name): total for name, total in totals.items()}
    return {"file": path(source), **table}, by_name.get(fold(layout.regions[0]))


def behaviour_study(
    file: Path,
    options: dict[str, Any],
    layout: Layout,
    counts: dict[str, str],
    population: str | None,
    path: Callable[[Path], str],
) -> Written:
    """`path` gives a file's name as the study must have it."""
    if not counts:
        raise InputError(
            f"{quoted(layout.behaviour[0])} is behaviour, but no column is named as cases, "
            f"admissions or deaths for people to hear. Choose one with {option('value', 'NAME')}. "
            "If the counts are in another file, run init on that, and add this as a [[series]] "
            'with measures = "activity".'
        )
    shared = {k: v for k, v in options.items() if k not in (*_OF_COUNTS, *_OF_BEHAVIOUR, "value")}
    if layout.region:
        others = {
            k: v for k, v in shared.get("where", {}).items() if fold(k) != fold(layout.region)
        }
        if len(others) < len(shared.get("where", {})):
            raise InputError(
                f"--where names several of '{layout.region}', and the study is of one or of all. "
                "Name one, or none."
            )
        shared["where"] = others | {layout.region: layout.regions[0]}
    plain = read_table(
        file, {k: v for k, v in shared.items() if k != "weekly"} | {"value": layout.behaviour[0]}
    )
    shared = {"date": [*plain.origin.date_columns]} | shared
    if "dated-by-end" in dict(plain.warnings):
        shared["dated_by"] = "end"
    if plain.step_days == 1 and len(plain) >= 56:  # Weeks have no rhythm to be taken for news.
        shared["weekly"] = True

    def column(name: str, kept: tuple[str, ...], **own: Setting) -> Column:
        reading = shared | {"value": name} | own | {k: options[k] for k in kept if k in options}
        return Column(read_table(file, reading), {"file": path(file), **reading})

    mean: dict[str, Any] = {"aggregate": "mean"} if shared.get("weekly") else {}
    change = {"percent_change": True} if names_percent_change(layout.behaviour[0]) else {}
    behaviour = column(layout.behaviour[0], _OF_BEHAVIOUR, **mean, **change)
    if np.nanmin(behaviour.series.values) <= 0:
        raise InputError(
            f"'{behaviour.series.name}' falls to {np.nanmin(behaviour.series.values):.4g}, but "
            f"activity is above 0. For changes in per cent, give {option('percent_change')}."
        )
    heard = [column(name, _OF_COUNTS) for name in counts.values()]
    orders = column(layout.orders, (), **mean) if layout.orders else None
    size, people = _population(file, population, layout, shared, path)
    surveys = beside(file, "sero", "tested", "positive")
    text = behaviour_text(
        behaviour,
        heard,
        orders,
        population=size,
        people=people,
        regional=bool(layout.region),
        surveys=path(surveys) if surveys else None,
    )
    series = behaviour.series
    facts = {
        "Behaviour": quoted(series.name)
        + f"; --behaviour chooses {listing(map(quoted, layout.behaviour[1:]))}"
        * bool(layout.behaviour[1:]),
        "Heard": quoted(heard[0].series.name)
        + "".join(f"; {quoted(x.series.name)} is there to compare" for x in heard[1:]),
        "Orders": quoted(layout.orders) if orders else "none found",
        "Regions": f"{len(layout.regions)} in {quoted(layout.region)}" if layout.region else "one",
        "Period": f"{table_date(series, 0)} to {table_date(series, -1)}, {len(series):,} intervals",
        "People": size["file"] if isinstance(size, dict) else f"{size:,.0f}" if size else "unknown",
    }
    flags = ["--method", "map", "--placebo", "12"]
    if layout.region:
        flags += ["--each", layout.region]
        flags += [x for name in shared_parameters(behaviour, orders) for x in ("--share", name)]
    warnings = [x for each in (behaviour, *heard) for x in each.series.warnings]
    warnings += [x for each in heard for x in looks_cumulative(each.series)]
    if not size:
        message = "Give the population in the study before fitting, or use --population."
        warnings.append(Notice("no-population", message))
    show = [f"{name:<10}{fact}" for name, fact in facts.items()]
    return Written(text, next(iter(counts)), show, flags, tuple(dict.fromkeys(warnings)))
