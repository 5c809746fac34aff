"""Reports that cover several days each: recognising them, and giving each its own interval."""

from collections.abc import Callable

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.date_column import Timeline
from jaxepi.series.cells.time_steps import UNEVEN_REMEDY
from jaxepi.series.rules import Rules

# Minus the logarithm of the chance below which a pattern of empty days is taken for a habit.
_BEYOND_CHANCE = 20
_CATCH_UP = 1.25


def _habitual(empty: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which days are `empty` on the same weekday, week after week, too often for chance."""
    found = np.zeros(len(counts), bool)
    if len(counts) < 14:
        return found
    ahead = np.convolve(abs(np.nan_to_num(counts)), np.ones(7) / 7, "valid")
    rate = np.pad(ahead, (0, 6), "edge")
    idle = np.pad(empty & (rate >= 1), 7)
    days = np.flatnonzero(idle[7:-7] & (idle[:-14] | idle[14:]))
    for stretch in np.split(days, np.flatnonzero(np.diff(days) > 7) + 1):
        # Even a count as scattered as a geometric one is 0 with a chance of only 1 / (1 + rate).
        found[stretch] = np.log1p(rate[stretch]).sum() >= _BEYOND_CHANCE
    return found


def _one_off(empty: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Which days are in an `empty` run after a week of counts, and before one that makes it up."""
    found = np.zeros(len(counts), bool)
    runs = np.flatnonzero(np.diff(empty, prepend=False, append=False)).reshape(-1, 2)
    for first, stop in runs[(np.diff(runs).ravel() >= 3) & (runs[:, 1] < len(counts))].tolist():
        before = counts[max(0, first - 7) : first]
        if np.count_nonzero(before > 0) >= 4 and (usual := np.nanmedian(before)) >= 10:
            found[first:stop] = counts[stop] >= usual * (1 + (stop - first) / 2)
    return found


def _false_zeros(counts: np.ndarray) -> np.ndarray:
    """The days whose 0 means that nobody reported."""
    return _habitual(counts == 0, counts) | _one_off(counts == 0, counts)


def _caught_up(held: np.ndarray, counts: np.ndarray) -> bool:
    """Whether the values just after the `held` days stand above the others of their weeks."""
    known, after = ~np.isnan(counts), np.append(False, held[:-1])
    others = counts[known & ~after & (np.convolve(held, np.ones(7), "same") > 0)]
    closing = counts[known & after]
    return len(closing) > 0 and (
        len(others) < len(closing) or closing.mean() > _CATCH_UP * others.mean()
    )


def seems_batched(
    values: np.ndarray, edges: np.ndarray, rules: Rules, label: Callable[[float], str]
) -> list[Notice]:
    """A notice if daily values pause at weekends, or all week, and then catch up."""
    if rules.step is not None or not np.allclose(np.diff(edges), 1):
        return []
    counts = np.diff(values) if rules.cumulative else values
    held = _false_zeros(counts)
    if rules.weekly and not held[6::7].any():
        held[:] = False  # each pause ends within its own week
    blank = _habitual(np.isnan(counts), counts)
    if not rules.cumulative and blank.any() and _caught_up(blank, counts):
        held |= blank
    if not rules.cumulative:
        held |= _one_off(np.isnan(counts), counts)
    if not held.any():
        return []
    message = (
        f"From {label(edges[np.argmax(held)])}, {held.sum():,} days have no count. The value after "
        f"each such pause was read as one day's, but seems to hold theirs too. {UNEVEN_REMEDY}"
    )
    return [Notice("uneven-dates", message)]


def between_reports(
    values: np.ndarray, withheld: np.ndarray, edges: np.ndarray, rules: Rules, timeline: Timeline
) -> tuple[np.ndarray, np.ndarray, list[Notice]]:
    """Join each interval that has no report to the report that covers it, and cut the window.

    A `withheld` count, such as `<5`, is missing from its own interval, and no later one holds it.
    """
    reported = ~np.isnan(values)
    if rules.by_end and np.allclose(np.diff(edges), 1):
        counts = values.copy()
        if rules.cumulative:
            counts[reported] = np.diff(values[reported], prepend=np.nan)
        reported &= ~_false_zeros(counts)
    at = np.flatnonzero(reported if rules.cumulative else reported | withheld)
    if len(at) < 2:
        raise InputError("Uneven intervals need values on at least two dates. Check the filter.")
    values, marks = values[at], edges[at + rules.by_end]
    # No report marks the far side of the outermost interval, so it is as long as its neighbour.
    lengths = np.diff(marks)
    if rules.by_end:
        edges, outermost, nearby = np.append(marks[0] - lengths[0], marks), 0, lengths[:3]
    else:
        edges, outermost, nearby = np.append(marks, marks[-1] + lengths[-1]), -1, lengths[-3:]
    low, high = timeline.bounds(rules.start, rules.end)
    keep = (edges[:-1] >= low) & (edges[:-1] <= high)
    if rules.cumulative:
        values, keep[0] = np.diff(values, prepend=np.nan), False
    if not keep.any():
        raise InputError("No interval starts between from and to (--from, --to). Widen them.")
    notices = []
    if keep[outermost] and (len(nearby) < 3 or np.ptp(nearby)):
        dated = f"up to {timeline.label(edges[1] - 1)}"
        dated = dated if rules.by_end else f"from {timeline.label(edges[-2])}"
        message = (
            f"No report {'precedes the first' if rules.by_end else 'follows the last'} value, so "
            f"it was taken to cover {lengths[outermost]:g} day(s) {dated}, like its neighbour. "
            "To leave it out, use from and to (--from, --to)."
        )
        notices.append(Notice("guessed-dates", message))
    first, last = np.flatnonzero(keep)[[0, -1]]
    return values[keep], edges[first : last + 2], notices
