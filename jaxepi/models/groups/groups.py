"""Groups of people: their names, their sizes, and who meets whom."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from functools import cached_property
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.groups import ages

NEWS, MEMORIES = ("shared", "local"), ("shared", "own")
# Published matrices count the two ends of a contact up to about 1.7 times differently.
_FAR_FROM_RECIPROCAL, _NEARLY_RECIPROCAL = 2.0, 1.1

# The first age of each band, the labels of bands, or each new group with its members.
type Merging = Sequence[float] | Sequence[str] | Mapping[str, Sequence[str]]


def member(name: str, group: str) -> str:
    return f"{name}[{group}]"


def split(name: str) -> tuple[str, str | None]:
    """I and young, of "I[young]"."""
    whole, bracket, group = name.partition("[")
    if whole and bracket and group.endswith("]"):
        return whole.strip(), group[:-1].strip()
    return name, None


def total_of(values: Mapping[str, Any], name: str) -> Any:
    """The value of this name, or else the sum of its groups' values."""
    parts = [value for key, value in values.items() if split(key)[0] == name]
    return values[name] if name in values or not parts else sum(parts)


def _numbers(role: str, given: ArrayLike, shape: tuple[int, ...], wanted: str) -> np.ndarray:
    try:
        values = np.array(given, float)
    except (TypeError, ValueError):
        raise InputError(f"{role} must hold numbers alone: {wanted}.") from None
    if values.shape != shape:
        found = " by ".join(map(str, values.shape)) or "1"
        raise InputError(f"{role} has {found} values for {shape[0]} groups. Give {wanted}.")
    if (bad := ~(np.isfinite(values) & (values >= 0))).any():
        raise InputError(f"{role} holds {values[bad][0]:g}. Give finite numbers of at least 0.")
    return values


def _imbalance(shares: np.ndarray, contacts: np.ndarray) -> float:
    """The typical ratio of the contacts between two groups, as each of the two counts them."""
    totals = shares[:, None] * contacts * ~np.eye(len(shares), dtype=bool)
    more, fewer = np.maximum(totals, totals.T).sum(), np.minimum(totals, totals.T).sum()
    return more / fewer if fewer else np.inf if more else 1.0


@dataclass(frozen=True, repr=False)
class Groups:
    """Ages or places, over which a model's flows are copied: `SIR(groups=Groups(...))`.

    - `sizes`: the people in each group, or their shares.
    - `contacts[i][j]`: the contacts a day of one person of group i with people of group j.
    - `news`: "shared", the message of the whole population; or "local", each group's own.
    - `memory`: "shared", one M; or "own", an M for each group, so that epsilon can differ. Local
      news always has the latter.

    Any parameter may then be a list, with a value for each group. `read_groups` reads files.

    `names` label the groups in results. `noted` holds what that reader warns of, and is not for you
    to give.
    """

    names: Sequence[str]
    sizes: Sequence[float]
    contacts: Sequence[Sequence[float]]
    _: KW_ONLY
    news: str = "shared"
    memory: str | None = None
    # Doubts about the files that the groups were read from.
    noted: tuple[Notice, ...] = field(default=(), compare=False)

    def __post_init__(self) -> None:
        names = () if isinstance(self.names, str) else tuple(str(x).strip() for x in self.names)
        if not names:
            raise InputError('names must list the groups, as in ["young", "old"].')
        folded = [name.casefold() for name in names]
        for name in names:
            if not name or not name.isprintable() or {*name} & {*"[]="}:
                raise InputError(f"{name!r} cannot name a group. Give text without [, ] or =.")
            if folded.count(name.casefold()) > 1:
                raise InputError(f"Two groups are named '{name}'. Rename one.")
        count = len(names)
        sizes = _numbers("sizes", self.sizes, (count,), "one for each group")
        if not sizes.all():
            raise InputError(f"Nobody is in '{names[sizes.argmin()]}'. Drop it, or merge it.")
        contacts = _numbers("contacts", self.contacts, (count,) * 2, f"{count} rows of {count}")
        if not contacts.any():
            raise InputError("contacts is 0 throughout, so nobody meets anybody. Check it.")
        memory = self.memory or ("own" if self.news == "local" else "shared")
        for role, value, choices in (("news", self.news, NEWS), ("memory", memory, MEMORIES)):
            if value not in choices:
                raise InputError(f"Unknown {role} '{value}'. {suggest(str(value), choices)}")
        if (self.news, memory) == ("local", "shared"):
            raise InputError("Local news needs a memory for each group. Leave out memory.")
        frozen = {
            "names": names,
            "sizes": tuple(sizes.tolist()),
            "contacts": tuple(map(tuple, contacts.tolist())),
            "memory": memory,
        }
        for name, frozen_value in frozen.items():
            object.__setattr__(self, name, frozen_value)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        names = self.names if len(self) <= 6 else [*self.names[:2], "…", self.names[-1]]
        return f"Groups({len(self)}: {', '.join(names)}; {self.news} news)"

    @cached_property
    def shares(self) -> np.ndarray:
        """Of the whole population."""
        return np.array(self.sizes) / sum(self.sizes)

    @cached_property
    def matrix(self) -> np.ndarray:
        return np.array(self.contacts)

    @cached_property
    def typical_contacts(self) -> float:
        """A day, of those among whom an infection would spread."""
        return float(np.abs(np.linalg.eigvals(self.matrix)).max()) or float(self.matrix.max())

    @property
    def population(self) -> float | None:
        """Everyone, unless the sizes are shares or percentages."""
        total = sum(self.sizes)
        return total if total > 101 else None

    def index(self, name: str) -> int:
        folded = [each.casefold() for each in self.names]
        if name.strip().casefold() not in folded:
            raise InputError(f"There is no group '{name}'. {suggest(name, self.names)}")
        return folded.index(name.strip().casefold())

    def members(self, names: Sequence[str]) -> tuple[str, ...]:
        """Each of the names for each group."""
        return tuple(member(name, group) for name in names for group in self.names)

    @property
    def warnings(self) -> tuple[Notice, ...]:
        """Doubts about the matrix. A contact has two ends, so both groups should count it."""
        given, turned = (_imbalance(self.shares, x) for x in (self.matrix, self.matrix.T))
        if any(each.code in ("transposed-contacts", "not-reciprocal") for each in self.noted):
            return self.noted
        if given > _NEARLY_RECIPROCAL and np.log(turned) < np.log(given) / 2:
            message = (
                "The contact matrix looks transposed. Two groups count the contacts between them "
                f"differently by a factor of {given:.2f}, but of {turned:.2f} if rows and columns "
                "change places. Row i must hold the contacts of one person of group i: turn it "
                "with transpose, or check the order of the sizes."
            )
            return (*self.noted, Notice("transposed-contacts", message))
        if given > _FAR_FROM_RECIPROCAL:
            totals = self.shares[:, None] * self.matrix
            i, j = np.unravel_index((totals - totals.T).argmax(), totals.shape)
            message = (
                f"The contact matrix is far from reciprocal: '{self.names[i]}' has "
                f"{self.matrix[i, j]:.3g} contacts a head with '{self.names[j]}', which implies "
                f"{totals[i, j] / self.shares[j]:.3g} the other way, not {self.matrix[j, i]:.3g}. "
                "Check the sizes and their order, or average the two counts with reciprocal."
            )
            return (*self.noted, Notice("not-reciprocal", message))
        return self.noted

    def reciprocal(self) -> "Groups":
        """With the contacts between two groups at the mean of what each of them counts."""
        totals = self.shares[:, None] * self.matrix
        contacts = (totals + totals.T) / 2 / self.shares[:, None]
        noted = tuple(each for each in self.warnings if each.code != "not-reciprocal")
        return dataclasses.replace(self, contacts=contacts, noted=noted)

    def merged(self, into: Merging) -> "Groups":
        """Fewer groups, with as many people and contacts as before.

        `into` gives the first age of each band, as in [0, 20, 65], or their labels; or else each
        new group with its members, as in {"north": ["Milan", "Turin"], "south": ["Naples"]}.
        """
        members = self._by_name(into) if isinstance(into, Mapping) else self._by_age(into)
        holds = np.array([np.bincount(x, minlength=len(self)) for x in members.values()])
        for name, times in zip(self.names, holds.sum(axis=0), strict=True):
            if times != 1:
                raise InputError(f"'{name}' is in {times} of the merged groups. Put it in one.")
        sizes = holds @ self.sizes
        totals = holds @ (np.array(self.sizes)[:, None] * self.matrix) @ holds.T
        contacts = totals / np.maximum(sizes, 1e-300)[:, None]
        return dataclasses.replace(
            self,
            names=list(members),
            sizes=sizes.tolist(),
            contacts=contacts.tolist(),
            noted=self.warnings,
        )

    def _by_name(self, into: Mapping[str, Sequence[str]]) -> dict[str, np.ndarray]:
        lists = {name: [x] if isinstance(x, str) else x for name, x in into.items()}
        if not lists:
            raise InputError("There are no groups to merge into. List them.")
        return {name: np.array([self.index(str(x)) for x in xs], int) for name, xs in lists.items()}

    def _by_age(self, into: Sequence[float] | Sequence[str]) -> dict[str, np.ndarray]:
        if (own := ages.bands(self.names)) is None:
            raise InputError(
                f"The groups are not named by age ('{self.names[0]}'), so they cannot be merged "
                'into bands. Name each new group with its members: {"north": [...], ...}.'
            )
        labels = band_labels(into)
        wholes = ages.bands(labels) or []
        places = [ages.holder(each, wholes) for each in own]
        if None in places:
            raise InputError(
                f"The band '{self.names[places.index(None)]}' lies in none of {', '.join(labels)}, "
                f"and its contacts cannot be divided. Cut at {_limits(own)}."
            )
        return {label: np.flatnonzero(np.array(places) == at) for at, label in enumerate(labels)}


def _limits(bands: Sequence[ages.Band]) -> str:
    return ", ".join(f"{low:g}" for low, _ in sorted(bands))


def band_labels(given: Sequence[float] | Sequence[str]) -> list[str]:
    """Of bands given by their first ages, or by their labels."""
    listed = [] if isinstance(given, str | Real) else list(given)
    starts = [float(each) for each in listed if isinstance(each, Real)]
    if listed and len(starts) == len(listed):
        if all(0 <= x < 200 and x % 1 == 0 for x in starts) and all(
            low < high for low, high in pairwise(starts)
        ):
            return ages.band_names(starts)
    elif listed and ages.bands(labels := list(map(str, listed))):
        return labels
    raise InputError(
        f"{given!r} gives no bands of age. List the first year of each in order, as in "
        '[0, 20, 65], or their labels, as in ["0-19", "20-64", "65+"].'
    )
