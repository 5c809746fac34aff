"""A forecast hub, as its `tasks.json` describes it."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, Protocol

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.hubs.rows import rows_of
from jaxepi.hubs.submission import Submission
from jaxepi.hubs.targets import Target, targets_on, weekday
from jaxepi.hubs.tasks import Round, read_rounds
from jaxepi.hubs.validation import validate
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.rules import When
from jaxepi.series.wording import listing, quoted
from jaxepi.support.files import user_path


class Quantiles(Protocol):
    """A forecast that can give a tidy table at any levels."""

    def _by_last_day(self, levels: Sequence[float]) -> pd.DataFrame: ...


type Forecasts = pd.DataFrame | Quantiles | Mapping[Any, Quantiles]
type Naming = str | Mapping[str, str] | None


def iso_date(when: When) -> str:
    if not isinstance(date := parse_date(when), datetime):
        raise InputError(f"{when} is not a date, which a hub needs. Write it as YYYY-MM-DD.")
    return date.date().isoformat()


def _tidy(forecasts: Forecasts, levels: Sequence[float]) -> pd.DataFrame:
    if not isinstance(forecasts, pd.DataFrame):
        each = forecasts if isinstance(forecasts, Mapping) else {None: forecasts}
        if not each or not all(hasattr(own, "_by_last_day") for own in each.values()):
            raise InputError("Give a table of quantiles, or a forecast for each location.")
        parts = {location: own._by_last_day(levels) for location, own in each.items()}
        forecasts = pd.concat(x if k is None else x.assign(location=k) for k, x in parts.items())
    table = forecasts.reset_index(drop=True)
    if lacking := [x for x in ("target_end_date", "quantile", "value") if x not in table]:
        raise InputError(f"The table of forecasts has no column {lacking[0]}. Add it.")
    if table.empty:
        raise InputError("The table of forecasts is empty. Forecast at least one location.")
    for name in ("quantile", "value"):
        numbers = pd.to_numeric(table[name], errors="coerce").astype(float)
        if (bad := ~np.isfinite(numbers)).any():
            row = ", ".join(f"{k} {v}" for k, v in table[bad].iloc[0].items())
            raise InputError(
                f"The {name} is no finite number at {row}. Mend or drop that forecast."
            )
        table[name] = numbers
    ends = table["target_end_date"].astype(str)
    table["target_end_date"] = ends.map({end: iso_date(end) for end in {*ends}})
    return table if "target" in table else table.assign(target="the series")


@dataclass(frozen=True, eq=False, repr=False)
class Hub:
    """A hub's rounds, and what each takes. `read_hub` makes one."""

    _rounds: tuple[Round, ...]

    def __repr__(self) -> str:
        names = dict.fromkeys(name for date in self.dates for name in self.targets(date))
        span = f"{len(self.dates)} rounds from {self.dates[0]} to {self.dates[-1]}"
        return f"Hub({span}; {listing(map(quoted, names))})"

    @property
    def dates(self) -> tuple[str, ...]:
        """The reference date of each round that takes quantiles, as YYYY-MM-DD."""
        return tuple(
            sorted({x for own in self._rounds for x in own.dates if targets_on(own, x, None)})
        )

    def date_for(self, first_end: When) -> str:
        """The first round on or after the day on which a forecast's first interval ends."""
        end = iso_date(first_end)
        if not (later := [date for date in self.dates if date >= end]):
            raise InputError(
                f"The forecast's first interval ends on {end}, after the hub's last round of "
                f"{self.dates[-1]}. Get its newest tasks.json, or give the reference date."
            )
        wait = (np.datetime64(later[0]) - np.datetime64(end)).astype(int)
        if wait >= max(7, *(each.step_days or 31 for each in self.targets(later[0]).values())):
            raise InputError(
                f"The forecast's first interval ends on {end}, and the hub's next round is not "
                f"until {later[0]}. Use newer data, or give the reference date (--reference-date)."
            )
        return later[0]

    def targets(self, reference_date: When, horizon_zero: When | None = None) -> dict[str, Target]:
        """By name, the targets that the round takes as quantiles of successive intervals.

        Each has `units`, `locations`, `levels`, `horizons`, `step_days`, `whole`, and `end_dates`,
        which maps the last day of each interval to its horizon. `reference_date` is one of
        `dates`, and `horizon_zero` is as in `submission`.
        """
        date, zero = iso_date(reference_date), iso_date(horizon_zero) if horizon_zero else None
        for round in self._rounds:
            if date in round.dates and (found := targets_on(round, date, zero)):
                return found
        nearest = min(self.dates, key=lambda x: abs(np.datetime64(x) - np.datetime64(date)))
        raise InputError(
            f"The hub has no round on {weekday(date)} {date}. Give one of its reference dates: the "
            f"nearest is {weekday(nearest)} {nearest}."
        )

    def match(self, series: Sequence[str], reference_date: When, target: Naming) -> dict[str, str]:
        """The target of each series that is sent. `target` is as in `submission`."""
        targets = self.targets(reference_date)
        needed = [name for name, x in targets.items() if x.task.outputs["quantile"].required]
        if target is None:
            if named := {name: name for name in series if name in targets}:
                return named
            if len(obvious := needed or list(targets)) > 1 or len(series) > 1:
                raise InputError(
                    f"No series ({listing(map(quoted, series))}) is named as a target of the hub "
                    f"({listing(map(quoted, targets), 12)}). Pair them with --target SERIES=TARGET."
                )
            target = obvious[0]
        if isinstance(target, str):
            if len(series) > 1 and target not in series:
                raise InputError(
                    f"Which of {listing(map(quoted, series))} is {quoted(target)}? Say so with "
                    "--target SERIES=TARGET."
                )
            target = {target if target in series else series[0]: target}
        for name, aim in target.items():
            if name not in series:
                raise InputError(f"There is no series {quoted(name)}. {suggest(name, series)}")
            if aim not in targets:
                raise InputError(
                    f"The hub has no target {quoted(aim)} in quantiles by horizon. "
                    + suggest(aim, targets)
                )
        if len({*target.values()}) < len(target):
            raise InputError("Two series are given one target. Give each its own.")
        return dict(target)

    def submission(
        self,
        forecasts: Forecasts,
        reference_date: When | None = None,
        *,
        target: Naming = None,
        task_ids: Mapping[str, str] | None = None,
        horizon_zero: When | None = None,
    ) -> Submission:
        """The rows of one round, checked as the hub would check them.

        Args:
            forecasts: A `Forecast` for each location, by the hub's code; or a table with the
                columns `location`, `target`, `target_end_date`, `quantile` and `value`.
            reference_date: By default, the first round on or after the first interval's last day.
            target: The target of a lone series, or `{series: target}`. It is not needed if series
                are named as targets, or if the hub has one target in quantiles, or requires one.
            task_ids: Values of the hub's other task ids, such as `{"age_group": "65+"}`. They can
                also be columns of the table.
            horizon_zero: The last day of horizon 0, for a hub that counts in a way of its own.
        """
        tasks = [task for own in self._rounds for task in own.tasks if "quantile" in task.outputs]
        levels = sorted({x for task in tasks for x in task.outputs["quantile"].ids.allowed})
        table, given = _tidy(forecasts, levels), dict(task_ids or {})
        date = reference_date or self.date_for(table["target_end_date"].min())
        date, targets, names = iso_date(date), self.targets(date, horizon_zero), table["target"]
        pairs = self.match(series := [*names.astype(str).unique()], date, target)
        chosen = tuple(targets[aim] for aim in pairs.values())
        ids = [name for each in chosen for name in each.other_ids]
        if unknown := [name for name in given if name not in ids]:
            raise InputError(f"The hub has no task id '{unknown[0]}'. {suggest(unknown[0], ids)}")
        found = [
            rows_of(table[names.astype(str) == name], targets[aim], given)
            for name, aim in pairs.items()
        ]
        rows = pd.concat([own for own, _ in found], ignore_index=True)
        validate(rows, chosen[0].round, date)
        notices = [notice for _, own in found for notice in own]
        if target is None and (left := [quoted(name) for name in series if name not in pairs]):
            notices.append(
                Notice("hub-left-out", f"The hub has no target {listing(left)}: left out.")
            )
        return Submission(date, tuple(dict.fromkeys(notices)), rows, chosen)


def read_hub(path: str | os.PathLike[str]) -> Hub:
    """The forecast hub whose `tasks.json` is at `path`, in the hubverse's format.

    `hub.submission({"06": forecast}).write(folder, "team-model")` makes a file that it accepts.
    """
    hub = Hub(read_rounds(user_path(path)))
    if not hub.dates:
        raise InputError(
            f"No dated round of {path} takes quantiles by horizon, and nothing else can be "
            "written. Choose another hub."
        )
    return hub
