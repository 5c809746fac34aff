"""From reports to the versions of a series: its sums, differences and weeks, on each day."""

from dataclasses import replace

import numpy as np

from jaxepi.series.rules import Rules
from jaxepi.series.select.known import Reports
from jaxepi.series.select.periods import Window, new_events
from jaxepi.series.select.sums import sums
from jaxepi.series.versions import Versions

# The revisions of so many values before `from` are kept too, to be learnt from.
_EARLIER = 120


def _with_earlier(window: Window, reports: Reports, rules: Rules) -> tuple[Window, int]:
    """The window opened earlier, and by how many values."""
    stride = 7 if rules.weekly else 1
    opening = np.ceil(window.grid.position(reports.days.min(keepdims=True))[0])
    more = int(np.clip((window.first - opening) // stride, 0, _EARLIER))
    return replace(window, first=window.first - stride * more), more


def versions_of(
    reports: Reports, window: Window, rules: Rules, latest: np.ndarray, per_day: bool
) -> Versions:
    """What is missing from the `latest` values is missing from every version."""
    inside = window.grid.position(reports.days) - window.first
    inside = (inside >= 0) & (inside < window.last - window.first + 1)
    window, more = _with_earlier(window, reports, rules)
    first = window.first - rules.cumulative  # running totals start one interval early
    size, edges = window.last - first + 1, window.edges
    position = window.grid.position(reports.days) - first
    slots = np.floor(position).astype(np.int64)
    carried = rules.cumulative and rules.blank_is_zero
    used = (slots < size) & ((slots >= 0) | carried) & (rules.count_rows | (position % 1 == 0))
    used &= rules.absent_is_zero | np.isin(reports.parts, reports.parts[inside])
    parts = int(reports.parts[used].max(initial=0)) + 1
    cells, cell = np.unique(slots[used] * parts + reports.parts[used], return_inverse=True)
    (slot, part), values = np.divmod(cells, parts), reports.values[used]
    parts = len(np.unique(part))
    stops = np.searchsorted(reports.known[used], reports.published, "right")
    # How many intervals each version reaches, where no row means none.
    reached = np.floor(window.grid.position(reports.reach)) - first + 1
    if rules.count_rows:
        elapsed = np.searchsorted(edges[1:], reports.published + 1, "right")
        reached = elapsed if window.gathered else np.maximum(reached, elapsed)

    held, begin = np.full(len(cells), 0.0 if rules.count_rows else np.nan), 0
    before, changes = np.array(np.nan), []
    for day, stop, count in zip(reports.published, stops, reached, strict=True):
        if rules.count_rows:
            np.add.at(held, cell[begin:stop], 1)
        else:
            held[cell[begin:stop]] = values[begin:stop]
        begin, given = stop, ~np.isnan(held)
        totals = sums(slot[given], held[given], part[given], size, carry=carried)
        if rules.absent_is_zero:
            totals[max(int(count), 0) :] = np.nan
        else:
            totals[np.bincount(slot[given], minlength=size) < max(parts, 1)] = np.nan
        now, own, _ = new_events(totals, edges, rules)
        now[more:][np.isnan(latest)] = np.nan
        now /= np.diff(own) if per_day else 1
        changed = np.flatnonzero((now != before) & ~(np.isnan(now) & np.isnan(before)))
        changes.append((own[changed], np.full(len(changed), day), now[changed]))
        before = now
    starts, known, found = map(np.concatenate, zip(*changes, strict=True))
    return Versions(starts, known, found, reports.published)
