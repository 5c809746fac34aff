"""Draws of values to come, from one fit or several, and the tables of their quantiles."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.filters.draws import Draws
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.observed import Observed
from jaxepi.inference.questions.scores import LEVELS
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.rules import When
from jaxepi.support.tables import Summarised

_DAY = np.timedelta64(1, "D")


class Outlook(NamedTuple):
    """One fit's draws of some intervals of a series."""

    dates: np.ndarray  # As the series is dated.
    edges: np.ndarray
    draws: np.ndarray


def outlook_of(data: Data, each: Observed, own: np.ndarray, draws: np.ndarray) -> Outlook:
    edges = data.edges(each)[own[0] : own[-1] + 2]
    return Outlook(data.dates(data.stamps(each)[own]), data.dates(edges), draws)


def extended(known: Data, days: float) -> tuple[Data, list[np.ndarray]]:
    """The data with room for `days` more, and the indices of each series' new intervals."""
    data = known.extended(days)
    pairs = zip(known.observed, data.observed, strict=True)
    return data, [np.arange(len(short.series), len(long.series)) for short, long in pairs]


def outlooks(
    likelihood: StateSpaceModel,
    data: Data,
    params: Draws,
    ahead: list[np.ndarray],
    rng: np.random.Generator,
) -> tuple[dict[str, Outlook], list[Notice]]:
    """By each series' name, draws of the consecutive intervals whose indices are in `ahead`."""
    drawn = [
        values[:, own] for values, own in zip(likelihood.forecast(params, rng), ahead, strict=False)
    ]
    solved = np.all([np.isfinite(values).all(axis=1) for values in drawn], axis=0)
    if not solved.any():
        raise ConvergenceError("No draw could be solved that far ahead. Shorten the horizon.")
    found = {
        name: outlook_of(data, each, own, values[solved])
        for name, each, own, values in zip(data.names, data.observed, ahead, drawn, strict=True)
        if len(own)
    }
    message = (
        f"{(~solved).sum()} of {len(solved)} draws could not be solved ahead, and are left out."
    )
    return found, [] if solved.all() else [Notice("failed-solves", message)]


def labels_of(datas: Sequence[Data]) -> dict[str, str]:
    """What a table calls each series: its key in the fits, unless keys and names do not pair off.

    `cases <65` and `cases 65+` have one key if they are fitted apart. Then all go by their names.
    """
    pairs = {pair for data in datas for pair in zip(data.names, data.keys, strict=False)}
    names, keys = map(set, zip(*pairs, strict=True))
    return dict(pairs) if len(names) == len(keys) == len(pairs) else {name: name for name in names}


def mixture(name: str, members: Sequence[Outlook]) -> Outlook:
    """The draws of the mixture that gives each member the same weight."""
    if not all(np.array_equal(each.edges, members[0].edges) for each in members):
        raise InputError(
            f"The studies forecast different intervals of '{name}'. Give them the same data, up to "
            "the same date, or name the series differently."
        )
    count = max(len(each.draws) for each in members)
    pooled = [each.draws[np.arange(count) * len(each.draws) // count] for each in members]
    return members[0]._replace(draws=np.concatenate(pooled))


def combined(name: str, members: Sequence[Outlook]) -> np.ndarray:
    """The quantiles of that mixture."""
    return np.quantile(mixture(name, members).draws, LEVELS, axis=0)


def tidy(key: str, dates: np.ndarray, quantiles: np.ndarray, **columns: object) -> pd.DataFrame:
    per_date = {
        name: np.repeat(np.broadcast_to(np.asarray(v), dates.shape), len(LEVELS))
        for name, v in columns.items()
    }
    return pd.DataFrame(
        {"series": key, "date": np.repeat(dates, len(LEVELS)), **per_date}
        | {"quantile": np.tile(LEVELS, len(dates)), "value": quantiles.T.ravel()}
    )


@dataclass(frozen=True, eq=False, repr=False)
class BySeries(Summarised):
    """Tables whose column `series` holds the label of each series' name."""

    _labels: dict[str, str]

    def _of(self, name: str) -> pd.DataFrame:
        return self._table[self._table["series"] == self._labels.get(name)].copy()


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(BySeries):
    """Predictive quantiles, as a tidy table or as a forecast hub takes them.

    They are of no change. If one was asked for, `differences` holds what it would do.
    """

    _outlooks: dict[str, Outlook]
    differences: BySeries | None = None

    def describe(self) -> str:
        changed = f"\n\n{self.differences.describe()}" if self.differences else ""
        return super().describe() + changed

    def _html(self) -> str:
        return super()._html() + (self.differences._html() if self.differences else "")

    @classmethod
    def _of_ones(cls, datas: Sequence[Data], days: float) -> "Forecast":
        """The intervals that fits of these data would forecast, to try on a hub beforehand."""
        found = {}
        for data, ahead in (extended(known, days) for known in datas):
            for name, each, own in zip(data.names, data.observed, ahead, strict=True):
                found[name] = outlook_of(data, each, own, np.ones((1, len(own))))
        return cls(pd.DataFrame(), pd.DataFrame(), (), {}, found)

    def _dated_edges(self) -> dict[str, np.ndarray]:
        if any(own.edges.dtype.kind != "M" for own in self._outlooks.values()):
            raise InputError("A hub needs dates, and this series has day numbers. Give it dates.")
        return {name: own.edges for name, own in self._outlooks.items()}

    def _by_last_day(self, levels: Sequence[float]) -> pd.DataFrame:
        """The quantiles at a hub's own levels, for `Hub.submission`."""
        parts = []
        for name, edges in self._dated_edges().items():
            columns = {
                "target": name,
                "target_end_date": np.repeat(edges[1:].astype("M8[D]") - _DAY, len(levels)),
                "days": np.repeat(np.diff(edges) / _DAY, len(levels)),
                "quantile": np.tile(levels, len(edges) - 1),
                "value": np.quantile(self._outlooks[name].draws, levels, axis=0).T.ravel(),
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)

    def to_hubverse(self, location: str, reference_date: When | None = None) -> pd.DataFrame:
        """The quantiles in the hubverse's columns. Each series' name is its `target`.

        `location` is the hub's code for the place.
        `reference_date` is by default the last day of the data. Horizon 1 is the first interval
        that ends after it, so one that ends on it has horizon 0.
        """
        dated = self._dated_edges()
        if reference_date is None:
            reference = max(edges[0] for edges in dated.values()).astype("M8[D]") - _DAY
        elif isinstance(given := parse_date(reference_date), datetime):
            reference = np.datetime64(given, "D")
        else:
            raise InputError(f"{reference_date} is not a date. Write it as YYYY-MM-DD.")
        parts = []
        for name, edges in dated.items():
            rows, last_days = self._of(name), edges[1:].astype("M8[D]") - _DAY
            first = np.ceil((last_days[0] - reference) / (edges[1] - edges[0]) - 1e-9)
            horizons = int(first) + np.arange(len(last_days))
            columns = {
                "reference_date": str(reference),
                "location": location,
                "horizon": np.repeat(horizons, len(LEVELS)),
                "target": name,
                "target_end_date": np.repeat(last_days.astype(str), len(LEVELS)),
                "output_type": "quantile",
                "output_type_id": rows["quantile"],
                "value": rows["value"],
            }
            parts.append(pd.DataFrame(columns))
        return pd.concat(parts, ignore_index=True)
