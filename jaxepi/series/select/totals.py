"""Totals among the parts of a sum, which would count the same cases twice.

Names seldom give a total away, so the numbers must: a row that is the sum of others on every date,
or two sets of rows, such as states and counties, that add up to the same.
"""

from collections.abc import Collection, Iterator, Sequence
from itertools import combinations

import numpy as np

from jaxepi.errors import InputError, Notice
from jaxepi.series.cells.table import Table
from jaxepi.series.select.rows import is_total
from jaxepi.series.wording import listing, quoted, where_option

# Published totals often hold a few cases of unknown place, and so exceed their parts.
_NEAR, _VERY_NEAR, _EXACT = 0.05, 0.01, 1e-9
# A match among few, small counts may be chance: see `_bits`.
_BITS_OF_ONE_MATCH, _SPARE_BITS = 8, 12
# These bound the work. Dates beyond the first limit are pooled, which keeps every sum true.
_MOST_DATES, _MOST_PARTS, _MOST_CANDIDATES = 400, 20_000, 60
_MOST_TO_ENUMERATE, _MOST_TO_REGRESS = 28, 300


def totals_among_parts(
    table: Table,
    slots: np.ndarray,
    values: np.ndarray,
    sum_over: Sequence[int],
    roles: Collection[int],
    cumulative: bool,
) -> list[Notice]:
    """Refuse a sum that surely counts cases twice, and warn of one that seems to."""
    dates = np.unique(slots, return_inverse=True)[1]
    if dates.max() >= _MOST_DATES:
        dates = dates * _MOST_DATES // (dates.max() + 1)
    notices = []
    for columns in [[column] for column in sum_over] + [list(sum_over)] * (len(sum_over) > 1):
        part = table.groups(columns)
        if not 2 <= (count := int(part.max()) + 1) <= _MOST_PARTS:
            continue
        flat = np.bincount(part * (dates.max() + 1) + dates, values, count * (dates.max() + 1))
        series = flat.reshape(count, -1)
        if not series.sum(axis=1).max() > 0:
            continue
        firsts = table.take(np.unique(part, return_index=True)[1])
        names = [" / ".join(firsts.text(i, column) for column in columns) for i in range(count)]
        changes = np.diff(series, prepend=0) if cumulative else series
        found, sure = _totals(series, changes, names)
        if found:
            message = _about_totals(firsts, columns, names, found)
        elif levels := _two_levels(table, part, firsts, changes, roles):
            message, sure = levels
        else:
            continue
        if sure:
            raise InputError(message)
        notices.append(Notice("total-among-parts", message))
    return notices[:1]


def _about_totals(firsts: Table, columns: list[int], names: list[str], found: list[int]) -> str:
    heading = firsts.names[columns[-1]]
    look = "look like totals" if len(found) > 1 else "looks like the total"
    return (
        f"{listing((quoted(names[i]) for i in found), most=12)} in column '{heading}' {look} of "
        "other rows, so the sum counts those twice. Take a total alone, as in "
        f"{where_option(heading, firsts.text(found[0], columns[-1]))}, or list the parts in where."
    )


def _mismatch(one: np.ndarray, other: np.ndarray) -> float:
    return float(abs(one - other).sum() / max(abs(one).sum(), 1e-300))


def _bits(changes: np.ndarray) -> float:
    """How surprising it is to match these counts exactly, if counts scatter as Poisson's do."""
    return float(np.log2(1 + 2 * np.sqrt(np.unique(abs(changes)))).sum())


def _totals(series: np.ndarray, changes: np.ndarray, names: list[str]) -> tuple[list[int], bool]:
    """The rows that are totals of others, largest first, and whether that is beyond doubt."""
    order = np.argsort(-series.sum(axis=1), kind="stable").tolist()
    top = series[order[0]]
    exact = dict(_exact_totals(changes, order))
    # Rows in fixed proportion, such as 1 : 2 : 3, add up to each other by accident.
    sure = any(np.linalg.matrix_rank(changes[parts]) > 1 for parts in exact.values())
    found = set(exact)
    largest = [i for i in order if _mismatch(top, series[i]) < _NEAR]
    for totals in (largest, order[:1]):
        rest = sorted(set(order) - found - set(totals))
        if len(rest) < 2:
            continue
        whole = series[rest].sum(axis=0)
        levels = int(np.clip(np.rint(whole.sum() / top.sum()), 1, 3))
        mismatch = _mismatch(levels * top, whole)
        if mismatch < (_NEAR if levels == 1 else _VERY_NEAR):
            found |= set(totals)
            sure |= levels == 1 and mismatch < _EXACT and _bits(top) > _BITS_OF_ONE_MATCH
            break
    if is_total(names[order[0]]):
        found.add(order[0])
    return [i for i in order if i in found], sure or any(is_total(names[i]) for i in found)


def _exact_totals(changes: np.ndarray, order: list[int]) -> Iterator[tuple[int, list[int]]]:
    """Each row that is the sum of smaller ones on every date, beyond chance, with those."""
    order = [i for i in order if changes[i].any()]
    # A correction is negative in a part and not in its total, but running sums stay in order.
    running = np.cumsum(changes[order], axis=1)
    half = _MOST_CANDIDATES // 2
    spread = np.linspace(0, len(order) - 1, half).astype(int).tolist()
    for rank in sorted({*range(min(half, len(order))), *spread}):
        within = (running[rank + 1 :] <= running[rank] * (1 + _EXACT)).all(axis=1)
        total, smaller = order[rank], np.array(order[rank + 1 :], int)[within]
        if not 1 <= len(smaller) <= _MOST_TO_REGRESS:
            continue
        parts = smaller[_subset(changes[smaller], changes[total])].tolist()
        choices = min(len(smaller), len(parts) * np.log2(len(smaller))) + np.log2(len(order))
        matches = _mismatch(changes[total], changes[parts].sum(axis=0)) < _EXACT
        if matches and _bits(changes[total]) > choices + _SPARE_BITS:
            yield total, parts


def _subset(rows: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Which rows may add up to the target. The caller checks that they do."""
    if len(rows) > _MOST_TO_ENUMERATE or len(rows) <= len(target) // 2:
        from scipy.optimize import nnls

        try:
            return nnls(rows.T, target)[0] > 0.5
        except RuntimeError:  # it did not converge
            return np.zeros(len(rows), bool)
    # With few dates, meet in the middle (Horowitz and Sahni 1974), on one number for each row.
    weights = np.sqrt(np.arange(len(target)) + np.pi)
    numbers, half = rows @ weights, len(rows) // 2
    left, right = (
        (np.arange(2**size)[:, None] >> np.arange(size)) % 2 == 1
        for size in (half, len(rows) - half)
    )
    right = right[np.argsort(right @ numbers[half:])]
    sums, wanted = right @ numbers[half:], target @ weights - left @ numbers[:half]
    nearest = np.searchsorted((sums[1:] + sums[:-1]) / 2, wanted)
    best = np.argmin(abs(sums[nearest] - wanted))
    return np.append(left[best], right[nearest[best]])


def _two_levels(
    table: Table, part: np.ndarray, firsts: Table, changes: np.ndarray, roles: Collection[int]
) -> tuple[str, bool] | None:
    """Whether a column sorts the parts into sets with the same sum: by its value, or its length."""
    for column, name in enumerate(table.names):
        if column in roles or (table.codes[:, column] != firsts.codes[part, column]).any():
            continue
        labels, index = firsts.labels(column)
        lengths = np.array([len(label) for label in labels])[index]
        for kinds in (index, lengths == 0, lengths):
            sets = [kinds == kind for kind in np.unique(kinds)[:7]]
            for one, other in combinations(sets if len(sets) < 7 else [], 2):
                coarse, fine = sorted((one, other), key=np.count_nonzero)
                whole = changes[coarse].sum(axis=0)
                mismatch = _mismatch(whole, changes[fine].sum(axis=0))
                if fine.sum() < 2 or _bits(whole) < _SPARE_BITS:
                    continue
                if mismatch < (_EXACT if coarse.sum() == fine.sum() else _NEAR / 2):
                    shown = [
                        listing((quoted(labels[i]) for i in np.unique(index[rows])), most=4)
                        for rows in (coarse, fine)
                    ]
                    message = (
                        f"The rows whose '{name}' is {shown[0]} look like totals of those where it "
                        f"is {shown[1]}: the two sums differ by {mismatch:.1%}, so adding them "
                        "counts the cases twice. Choose one set with where (--where)."
                    )
                    return message, mismatch < _EXACT and coarse.sum() < fine.sum()
    return None
