"""Groups from files: a contact matrix and sizes that were published in different bands."""

import dataclasses
import math
import os
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.groups import ages
from jaxepi.models.groups.groups import Groups, Merging, band_labels
from jaxepi.series.cells.text import fold
from jaxepi.series.wording import listing

if TYPE_CHECKING:
    from jaxepi.series.contacts import Labelled

# Numbers, a DataFrame, a path, or a mapping of "file" and the options for reading it.
type Source = Any

_ABOUT_FILE = ("file", "value", "where", "decimal", "encoding", "separator", "sheet")
_OPTIONS = {"contacts": (*_ABOUT_FILE, "rows", "columns", "bands"), "sizes": (*_ABOUT_FILE, "key")}


def _read(role: str, given: Source, reader: Callable[..., "Labelled"]) -> "Labelled":
    from jaxepi.series.contacts import Labelled

    if isinstance(given, Mapping) and "file" in given:
        for key in given.keys() - _OPTIONS[role]:
            raise InputError(
                f"{role} has the unknown option '{key}'. {suggest(key, _OPTIONS[role])}"
            )
        return reader(given["file"], **given)
    if isinstance(given, str | os.PathLike):
        return reader(given)
    labels = None
    if hasattr(given, "columns"):  # A DataFrame.
        if role == "sizes" or given.shape[0] != given.shape[1]:
            return reader(given)
        alike = set(given.index) == set(given.columns)
        given = given[list(given.index)] if alike else given
        labels = list(given.columns) if all(isinstance(x, str) for x in given.columns) else None
    elif hasattr(given, "items"):
        labels, given = [str(k) for k, _ in given.items()], [v for _, v in given.items()]
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        values = np.zeros(())
    if values.ndim != 1 + (role == "contacts") or not values.size:
        form = "rows of numbers, each as long" if role == "contacts" else "a list of numbers"
        raise InputError(f"{role} must be {form}, or name a file.")
    return Labelled(values, labels)


def _stated_bands(given: Any, count: int) -> list[str]:
    if isinstance(given, int | float) and not isinstance(given, bool):
        given = [given * at for at in range(count)]
    if len(labels := band_labels(given)) != count:
        raise InputError(f"The matrix has {count} rows, but bands gives {len(labels)}. Match them.")
    return labels


def _usual_bands(count: int, sized: list[ages.Band]) -> tuple[list[str], list[Notice]]:
    """Of a matrix with no labels, beside sizes in finer bands."""
    starts = {low for low, _ in sized}
    for width in (5, 10):
        limits = [width * at for at in range(count)]
        if 60 <= limits[-1] <= 100 and starts.issuperset(limits):
            labels = ages.band_names(limits)
            message = (
                f"The contact matrix has no labels, so its {count} rows are taken as "
                f"{labels[0]}, {labels[1]}, … {labels[-1]}. Give contacts its bands to settle it."
            )
            # Sixteen bands of five years are the standard, since Prem, Cook & Jit (2017).
            return labels, [] if count == 16 else [Notice("assumed-bands", message)]
    raise InputError(
        f"The contact matrix has {count} rows and no labels, and the sizes have {len(sized)}. Give "
        "contacts its bands: their width in years, or the first age of each."
    )


def require_partition(labels: Sequence[str], what: str) -> None:
    """Refuse bands of age that overlap or leave a gap, since their sum would be wrong."""
    ordered = sorted(zip(ages.bands(labels) or [], labels, strict=True))
    for (first, before), (second, after) in zip(ordered, ordered[1:], strict=False):  # noqa: RUF007
        if first[1] != second[0]:
            fault = "overlap" if first[1] > second[0] else "leave a gap"
            raise InputError(f"In {what}, '{before}' and '{after}' {fault}. Give each age once.")


def _by_age(sizes: "Labelled", rows: list[str]) -> tuple[np.ndarray, list[str]]:
    """The oldest band of the matrix takes in everyone older."""
    assert sizes.labels
    require_partition(sizes.labels, "the sizes")
    require_partition(rows, "the contact matrix")
    wholes, parts = ages.bands(rows) or [], ages.bands(sizes.labels) or []
    last = wholes.index(max(wholes))
    if max(parts)[1] > wholes[last][1]:
        rows = [*rows[:last], f"{wholes[last][0]:g}+", *rows[last + 1 :]]
        wholes[last] = (wholes[last][0], math.inf)
    places = [ages.holder(part, wholes) for part in parts]
    if None in places:
        raise InputError(
            f"The size of '{sizes.labels[places.index(None)]}' lies in no one band of the contact "
            f"matrix ({listing(rows)}). Give sizes in those bands, or in finer ones."
        )
    if min(parts)[0] > min(wholes)[0] or (max(parts)[1] < min(wholes[last][1], 80)):
        raise InputError(
            f"The sizes run from '{sizes.labels[parts.index(min(parts))]}' to "
            f"'{sizes.labels[parts.index(max(parts))]}', which is less than the contact matrix "
            "covers. Check that the file is whole."
        )
    return np.bincount(np.array(places), sizes.values, len(rows)), rows


def _order(labels: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Where each of the `wanted` is among the labels, if they are the same names."""
    folded = list(map(fold, labels))
    same = sorted(folded) == sorted(map(fold, wanted))
    return [folded.index(fold(name)) for name in wanted] if same else None


def _sized(sizes: "Labelled", rows: list[str], named: bool) -> tuple[np.ndarray, list[str]]:
    """The size of each row of the matrix. `named` rows have the user's own names, in order."""
    if sizes.labels and (order := _order(sizes.labels, rows)):
        return sizes.values[order], rows
    if sizes.labels and ages.bands(sizes.labels) and ages.bands(rows):
        return _by_age(sizes, rows)
    if len(sizes.values) != len(rows):
        raise InputError(
            f"There are {len(sizes.values)} sizes, and the contact matrix has {len(rows)} rows. "
            "Give a size for each row, or label both by age."
        )
    if sizes.labels and (not named or {*map(fold, rows)} & {*map(fold, sizes.labels)}):
        lacking = next(row for row in rows if fold(row) not in map(fold, sizes.labels))
        raise InputError(f"No size is given for '{lacking}'. {suggest(lacking, sizes.labels)}")
    return sizes.values, rows


def _rows(
    matrix: "Labelled", sizes: "Labelled", names: Sequence[str] | None
) -> tuple[list[str], list[Notice]]:
    """The labels of the matrix's rows."""
    count, sized = len(matrix.values), ages.bands(sizes.labels or ["?"])
    if labels := matrix.labels:
        starts = [band[0] for band in ages.bands(labels) or []]
        first_ages = all(label.isdigit() for label in labels) and starts == sorted(starts)
        return ages.band_names(starts) if first_ages and sized else labels, []
    if names and len(names) == count and (ages.bands(names) or len(sizes.values) == count):
        return list(names), []
    if sizes.labels and len(sizes.labels) == count:
        order = sorted(range(count), key=sized.__getitem__) if sized else range(count)
        return [sizes.labels[at] for at in order], []
    if sized:
        return _usual_bands(count, sized)
    if names and ages.bands(names) and len(names) < count == len(sizes.values) == 16:
        return _usual_bands(count, [(age, age + 1) for age in range(80)])
    raise InputError(
        f"The contact matrix has {count} rows, with {len(sizes.values)} sizes and "
        f"{len(names or ()) or 'no'} names. Give a name and a size for each row."
    )


def _renamed(groups: Groups, names: Sequence[str]) -> Groups:
    if order := _order(groups.names, names):
        sizes, contacts = np.array(groups.sizes)[order], groups.matrix[np.ix_(order, order)]
        return dataclasses.replace(
            groups, names=names, sizes=sizes.tolist(), contacts=contacts.tolist()
        )
    if ages.bands(names) and ages.bands(groups.names):
        return groups.merged(names)
    if len(names) != len(groups) or {*map(fold, names)} & {*map(fold, groups.names)}:
        raise InputError(
            f"names lists {listing(names)}, but the groups are {listing(groups.names)}. Give one "
            "name for each; to merge them, give bands."
        )
    return dataclasses.replace(groups, names=names)


def read_groups(
    contacts: Source,
    sizes: Source,
    *,
    names: Sequence[str] | None = None,
    bands: Merging | None = None,
    transpose: bool = False,
    reciprocal: bool = False,
    news: str = "shared",
    memory: str | None = None,
) -> Groups:
    """`Groups` from a contact matrix and sizes, each a file, a table or numbers.

    Sizes by single years of age are added up into the bands of the matrix. For options, give a
    mapping such as `{"file": "people.csv", "key": "age", "value": "total", "where": {...}}`.

    - `bands` merges the groups, as `Groups.merged` does. `names` names those that result.
    - `transpose`: the file has the contacts of one person of each group in a column.
    - `reciprocal` averages what two groups count of the contacts between them.
    - `news` and `memory` are those of `Groups`.

    `contacts` is the matrix, and `sizes` the people in each group.
    """
    from jaxepi.series.contacts import read_matrix, read_sizes

    matrix, people = _read("contacts", contacts, read_matrix), _read("sizes", sizes, read_sizes)
    if isinstance(names, str):
        raise InputError('names must list the groups, as in ["young", "old"].')
    names = None if names is None else list(map(str, names))
    if isinstance(contacts, Mapping) and contacts.get("bands") is not None:
        matrix = matrix._replace(labels=_stated_bands(contacts["bands"], len(matrix.values)))
    rows, notices = _rows(matrix, people, names)
    amounts, rows = _sized(people, rows, named=rows == names)
    values = matrix.values.T if transpose else matrix.values
    noted = (*matrix.warnings, *people.warnings, *notices)
    groups = Groups(rows, amounts, values, news=news, memory=memory, noted=noted)  # type: ignore[arg-type]
    groups = groups.reciprocal() if reciprocal else groups
    groups = groups if bands is None else groups.merged(bands)
    return _renamed(groups, names) if names else groups


def rows_of_groups(
    groups: Groups, labels: Sequence[str], members: Mapping[str, Sequence[str]] = {}
) -> tuple[dict[str, list[str]], list[Notice]]:
    """Which labels of a long table's column make up each group: its name, or its parts."""
    from jaxepi.series.select.rows import is_total

    wholes, found = ages.bands(groups.names), dict[str, list[str]]()
    for at, name in enumerate(groups.names):
        own = [label for label in labels if fold(label) == fold(name)]
        if not own and (parts := members.get(name)):
            own = [label for label in labels if fold(label) in map(fold, parts)]
            if own and len(own) < len(parts):
                raise InputError(
                    f"Of the group '{name}', only {listing(own)} have rows. Add the others."
                )
        if not own and wholes:
            aged = {label: band for label in labels if (band := ages.band(label))}
            own = [label for label, band in aged.items() if band == wholes[at]][:1]
            own = own or [x for x, band in aged.items() if ages.holder(band, wholes) == at]
            _require_cover(name, wholes[at], own, aged)
        found |= {name: own} if own else {}
    if not found:
        raise InputError(
            f"The column holds {listing(labels)}, and the groups are {listing(groups.names)}. "
            "Name the groups as the table does."
        )
    used = {label for own in found.values() for label in own}
    totals = [label for label in labels if is_total(label) or ages.band(label) == (0, math.inf)]
    stray = [label for label in labels if label not in (*used, *totals)]
    absent = [name for name in groups.names if name not in found]
    doubts = [f"The rows of {listing(stray)} belong to no group, and are left out."] * bool(stray)
    doubts += [f"No rows are of {listing(absent)}, so no series is."] * bool(absent)
    return found, [Notice("unmatched-groups", " ".join(doubts))] if doubts else []


def _require_cover(name: str, whole: ages.Band, own: list[str], aged: dict[str, ages.Band]) -> None:
    if not own:
        return
    require_partition(own, f"the rows of the group '{name}'")
    low, high = min(aged[x] for x in own)[0], max(aged[x] for x in own)[1]
    if low > whole[0] or high < min(whole[1], max(90, max(band[1] for band in aged.values()))):
        raise InputError(
            f"The rows of {listing(own)} cover only a part of the group '{name}'. Cut the groups "
            "where the table's bands are cut, with bands in [groups]."
        )
