"""When each row was known: tables of versions, reporting triangles, and line lists with two dates.

All become `Reports`: for a date and a part of a sum, the count as it stood from some day on.
"""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.date_column import Timeline, read_timeline
from jaxepi.series.cells.dates import is_date
from jaxepi.series.cells.numbers import is_number, read_numbers, to_number
from jaxepi.series.cells.table import Table
from jaxepi.series.cells.text import words
from jaxepi.series.cells.time_steps import find_grid
from jaxepi.series.rules import Rules, When
from jaxepi.series.select.columns import HEADER, mostly
from jaxepi.series.select.rows import Selection
from jaxepi.series.select.sums import several_rows
from jaxepi.series.wording import listing, option, quoted

_DELAYS = {"delay", "delays", "lag", "lags", "verzug", "retard", "retraso", "atraso", "ritardo"}
_VERSIONS = {"asof", "version", "vintage", "snapshot", "issue", "origin", "revision"}
_PAIRS_THAT_SHOW_A_HABIT = 10


@dataclass(frozen=True)
class Reports:
    """In order of `known`. The rows of a line list each have the value 1."""

    days: np.ndarray
    parts: np.ndarray
    known: np.ndarray
    values: np.ndarray
    published: np.ndarray
    reach: np.ndarray
    """The latest date in the whole table, on each day of publication."""


def _delays(table: Table, column: int, timeline: Timeline, rules: Rules) -> np.ndarray:
    """The day on which each row's delay ran out. Whole intervals count from the last day of one."""
    cells, index = table.distinct(column)
    labels = [re.findall(r"(>?)\s*(\d+)", str(cell)) for cell in cells]
    found = [
        to_number(cell) if is_number(cell) else int(m[-1][1]) + bool(m[-1][0]) if m else np.nan
        for cell, m in zip(cells, labels, strict=True)
    ]
    delays, dated = np.array(found, float)[index], ~np.isnan(timeline.days)
    told = {*re.findall(r"[a-z]+", " ".join([table.names[column], *map(str, cells)]).lower())}
    days = np.unique(timeline.days[dated])
    by_end = rules.by_end and not timeline.names_intervals
    step = 1.0 if rules.count_rows else rules.step
    grid = find_grid(days, timeline.dated, timeline.step or step, by_end)[0]
    in_steps = not grid.monthly and not (np.nan_to_num(delays) % grid.step).any()
    if told & {"day", "days"} or (in_steps and grid.step > 1):
        return timeline.days + delays
    if told & {"w", "wk", "week", "weeks"} and not grid.monthly:
        delays = delays * 7 / grid.step
    known, given = np.full(len(table), np.nan), dated & ~np.isnan(delays)
    known[given] = grid.starts(grid.position(timeline.days[given]) + delays[given] + 1) - 1
    return known


def known_days(chosen: Selection, column: int, timeline: Timeline, rules: Rules) -> np.ndarray:
    """The day on which each row was known, on the scale of the timeline."""
    table, name = chosen.table, chosen.table.names[column]
    if not mostly(table, column, is_date):
        numbers = [to_number(cell) for cell in table.sample(column) if is_number(cell)]
        small = bool(numbers) and timeline.dated and max(numbers) < 10_000
        named = name == HEADER or set(words(name)) & _DELAYS
        if small or (named and (not timeline.dated or max(numbers, default=0) < 10_000)):
            return _delays(table, column, timeline, rules)
    alike = timeline.reading.endswith(("first", "week", "number"))
    try:
        try:
            own = read_timeline(
                table, (column,), timeline.reading if alike else None, chosen.rows, Rules()
            )
        except InputError:
            own = read_timeline(table, (column,), None, chosen.rows, Rules())
    except InputError as error:
        raise InputError(f"known (--known): {error}") from None
    if own.dated != timeline.dated:
        raise InputError(
            f"known names '{name}', which does not hold the same kind of dates as the series. "
            "Give both as dates, or both as day numbers."
        )
    return own.days + (own.step or 1) - 1  # what came in a week is known at its end


def _looks_like(keys: np.ndarray, values: np.ndarray) -> str | None:
    """Whether the successive reports of each key restate their count, or add to it."""
    order = np.argsort(keys, kind="stable")
    keys, values = keys[order], values[order]
    pairs = (keys[1:] == keys[:-1]) & (np.maximum(values[1:], values[:-1]) >= 5)
    if pairs.sum() < _PAIRS_THAT_SHOW_A_HABIT:
        return None
    held = np.mean(values[1:][pairs] >= 0.8 * values[:-1][pairs])
    ends = np.flatnonzero(np.diff(keys, append=-1))
    peaks = np.maximum.reduceat(values, np.append(0, ends[:-1] + 1))
    revised = (np.diff(ends, prepend=-1) > 1) & (peaks >= 5)
    if np.mean(values[ends][revised] < 0.7 * peaks[revised]) > 0.6:
        return "additions"
    return "totals" if held > 0.9 else None


def _names_versions(name: str) -> bool:
    return bool({*words(name), "".join(words(name))} & _VERSIONS)


def refuse_sum_of_versions(chosen: Selection, timeline: Timeline, rules: Rules) -> None:
    """A sum over the days of publication would count each case once for every version."""
    table, rows = chosen.table, np.flatnonzero(chosen.rows & ~np.isnan(timeline.days))
    for column in chosen.sum_over if chosen.value is not None and len(rows) else ():
        if not mostly(table, column, is_date):
            continue
        try:
            known = known_days(chosen, column, timeline, rules)
        except InputError:
            continue
        rows = rows[np.argsort(known[rows], kind="stable")]
        keys = table.take(rows).groups([*chosen.dates, *set(chosen.sum_over) - {column}])
        cells, index = table.take(rows).distinct(int(chosen.value or 0))
        look = _looks_like(keys, np.array([to_number(cell) for cell in cells])[index])
        name, later = table.names[column], np.mean(known[rows] >= timeline.days[rows]) > 0.9
        if later and (look == "totals" or (look is None and _names_versions(name))):
            raise InputError(
                f"'{name}' seems to say when each value was known, so a sum over it would count "
                f"every version. Give {option('known', name)} in place of sum_over."
            )


def _check_reading(name: str, keys: np.ndarray, values: np.ndarray, adds: bool) -> None:
    look = _looks_like(keys, values)
    if look == "totals" and adds:
        raise InputError(
            "The later values of each date restate its count, so their sum would count it many "
            f"times. Leave '{name}' out of sum_over (--sum-over)."
        )
    if look == "additions" and not adds:
        raise InputError(
            "The later values of each date are far below the earlier, as if each held only the "
            f"newly reported cases. Add them up with {option('sum_over', name)}, beside known."
        )


def _one_row_each(
    table: Table, keys: np.ndarray, column: int, roles: Collection[int], when: Sequence[str]
) -> tuple[np.ndarray, list[Notice]]:
    """The rows that do not repeat another. `when` gives each row's date in words."""
    both = keys * len(table.cells) + table.codes[:, column]
    _, kept, key = np.unique(both, return_index=True, return_inverse=True)
    if (differs := (table.codes != table.codes[kept[key]]).any(axis=1)).any():
        row = int(np.argmax(differs))
        version = f"{when[row]} as known on {quoted(table.text(row, column))}"
        raise several_rows(table.take(key == key[row]), version, roles)
    message = f"{len(table) - len(kept):,} rows repeat another exactly and were counted once."
    notices = [Notice("repeated-rows", message)] * (len(kept) < len(table))
    first = np.unique(keys, return_index=True)[1][keys]
    for i, name in enumerate(table.names):
        if i in roles or (table.codes[:, i] == table.codes[first, i]).all():
            continue
        labels, index = table.labels(i)
        if (index != index[first]).any() and not mostly(
            table, i, lambda cell: is_number(cell) or is_date(cell)
        ):
            message = (
                f"Rows that differ in '{name}' ({listing(map(quoted, labels), most=3)}) were read "
                "as versions of one value. If they are other series, choose one with where."
            )
            notices.append(Notice("mixed-versions", message))
    return np.sort(kept), notices


def _about_holes(lines: np.ndarray) -> list[Notice]:
    message = (
        f"{len(lines):,} reports that were due have no number, and add nothing to their counts: "
        f"see row {listing(map(str, np.unique(lines)), most=3)}. If an empty cell means none, "
        f"give {option('blank', 'zero')}."
    )
    return [Notice("incomplete-sum", message)] * bool(len(lines))


def _running_sums(keys: np.ndarray, values: np.ndarray) -> np.ndarray:
    import pandas as pd

    return pd.Series(values).groupby(keys).cumsum().to_numpy()


def _placed(
    chosen: Selection, column: int, timeline: Timeline, known: np.ndarray
) -> tuple[np.ndarray, list[Notice]]:
    """The chosen rows that have both their days."""
    table, name = chosen.table, chosen.table.names[column]
    dated = chosen.rows & ~np.isnan(timeline.days)
    lost, rows = dated & np.isnan(known), np.flatnonzero(dated & ~np.isnan(known))
    if chosen.value is not None:
        lost &= table.codes[:, chosen.value] != 0
    first = table.lines[np.argmax(lost)]
    if lost.any() and (chosen.value is not None or not len(rows)):
        raise InputError(
            f"Row {first} has {quoted(table.text(int(np.argmax(lost)), column))} in '{name}', so "
            "it is not known when it was reported. Fill it in, or check known (--known)."
        )
    filled = rows if chosen.value is None else rows[table.codes[rows, chosen.value] != 0]
    early = known[filled] - timeline.days[filled]
    if len(filled) and np.mean(early < 0) > 0.5 and (early < -6).any() and not chosen.wide:
        raise InputError(
            f"Most rows would be known before their own date, by '{name}'. Swap date and known."
        )
    message = (
        f"{lost.sum():,} of {dated.sum():,} rows have no date in '{name}' and were not counted, "
        f"the first in row {first}."
    )
    return rows, [Notice("skipped-rows", message)] * bool(lost.any())


def as_known(
    chosen: Selection,
    timeline: Timeline,
    rules: Rules,
    as_of: When | None,
    decimal: str | None,
    missing: Sequence[str],
) -> tuple[Selection, Timeline, Reports, list[Notice]]:
    """The table as it stood on `as_of`, with one row for each value, and the reports behind it.

    A missing value is no report: it never replaces a number.
    """
    table, column, value = chosen.table, chosen.known, chosen.value
    assert column is not None
    name, known = table.names[column], known_days(chosen, column, timeline, rules)
    rows, notices = _placed(chosen, column, timeline, known)
    last = np.inf if as_of is None else timeline.day(as_of, "as_of")
    if len(rows) and known[rows].min() > last:
        raise InputError(
            f"Nothing was known by as_of ({as_of}): the first version is of "
            f"{timeline.label(known[rows].min())}. Give a later day."
        )
    rows = rows[known[rows] <= last]
    stamps, index = table.take(rows).labels(column)  # times of day put a day's versions in order
    rows = rows[np.lexsort((np.argsort(np.argsort(stamps))[index], known[rows]))]
    adds, parts = column in chosen.sum_over, [i for i in chosen.sum_over if i != column]
    part, values = table.take(rows).groups(parts), np.ones(len(rows))
    shown, reported = chosen.rows & np.isnan(timeline.days), known <= last
    if value is None:
        shown[rows] = True
    else:
        dates, index = np.unique(timeline.days[rows], return_inverse=True)
        keys = np.unique(index * len(table) + part, return_inverse=True)[1]
        when = np.array([timeline.label(day) for day in dates])[index].tolist()
        kept, doubts = _one_row_each(
            table.take(rows), keys, column, (*chosen.dates, column, value), when
        )
        rows, keys, part = rows[kept], keys[kept], part[kept]
        values, about_numbers = read_numbers(table.take(rows), value, table, decimal, missing)
        notices += doubts + about_numbers
        cells, index = table.distinct(value)
        # A triangle may be filled out with zeros, or with marks, beyond what is known.
        empty = [not is_number(cell) or (adds and to_number(cell) == 0) for cell in cells]
        reported &= ~np.array(empty)[index]
        reported[rows] = ~np.isnan(values) & ((values != 0) | (not adds))
        if not reported[rows].any():
            raise InputError(f"'{chosen.name}' has no reports. Check value, where and as_of.")
        reached = known[rows] <= known[reported].max()
        given = reached & ~np.isnan(values)
        holes = reached & ~given & (known[rows] >= timeline.days[rows])
        holes &= (table.codes[rows, value] != 0) | (not rules.blank_is_zero)
        notices += _about_holes(table.lines[rows[holes]]) if adds else []
        _check_reading(name, keys[given], values[given], adds)
        values[given] = _running_sums(keys[given], values[given]) if adds else values[given]
        rank = np.where(given, np.arange(len(rows)), -1)
        order = np.lexsort((rank, keys))
        newest = order[np.diff(keys[order], append=-1) != 0]
        newest = newest[timeline.days[rows[newest]] <= timeline.days[rows[given]].max()]
        shown[rows[newest]] = True
        newest = newest[given[newest]]
        codes = table.codes.copy()
        codes[rows[newest], value] = len(table.cells) + np.arange(len(newest))
        table = replace(table, codes=codes, cells=table.cells + values[newest].tolist())
        rows, part, values = rows[given], part[given], values[given]
    reported &= ~np.isnan(timeline.days)
    published, index = np.unique(known[reported], return_inverse=True)
    reach = np.full(len(published), -np.inf)
    np.maximum.at(reach, index, timeline.days[reported])
    reach = np.maximum.accumulate(reach)
    reports = Reports(timeline.days[rows], part, known[rows], values, published, reach)
    days = np.where(reported | shown, timeline.days, np.nan)
    chosen = replace(chosen, table=table, rows=shown, sum_over=parts)
    return chosen, replace(timeline, days=days, known_until=published[-1]), reports, notices
