"""What a hub asks of one target on one date, and the day on which each horizon ends.

A `tasks.json` lists horizons and end dates, but not which goes with which. The hubverse's rule is
that horizon h ends h steps after the round's date. Where the listed dates rule that out, horizon 0
is found from both ends of the list, or is RespiCast's, or must be given.
"""

import re
from dataclasses import dataclass

import numpy as np

from jaxepi.errors import InputError
from jaxepi.hubs.tasks import Aim, Round, Task, is_date

DAY = np.timedelta64(1, "D")
_STEP_DAYS = {"day": 1, "week": 7, "biweek": 14}
HORIZON_ZERO = "horizon_zero (--horizon-zero)"


def weekday(date: str) -> str:
    return f"{np.datetime64(date, 'D').item():%A}"


def _days(dates: tuple[str, ...]) -> np.ndarray:
    return np.sort(np.array([date for date in dates if is_date(date)], "M8[D]"))


@dataclass(frozen=True, eq=False)
class Target:
    """A target that is forecast in quantiles, interval by interval."""

    round: Round
    task: Task
    aim: Aim
    date: str
    horizon_zero: str | None = None

    @property
    def name(self) -> str:
        return self.aim.name

    @property
    def units(self) -> str:
        return self.aim.units

    @property
    def is_relative(self) -> bool:
        return re.search(r"(?i)\b(rate|proportion|percent|per \d)|%", self.units) is not None

    @property
    def levels(self) -> tuple[float, ...]:
        return tuple(sorted(self.task.outputs["quantile"].ids.allowed))

    @property
    def whole(self) -> bool:
        """The quantiles of a count are whole, whatever type the hub gives them."""
        return self.task.outputs["quantile"].whole or self.units == "count"

    @property
    def other_ids(self) -> list[str]:
        """The task ids that tell forecasts of this target apart, such as location and age group."""
        known = (self.round.date_id, "horizon", self.task.end_id, *self.aim.keys)
        return [name for name in self.task.ids if name not in known and self.task.allowed(name)]

    @property
    def location_id(self) -> str | None:
        open_ids = [name for name in self.other_ids if len(self.task.allowed(name)) > 1]
        if "location" in self.other_ids:
            return "location"
        return open_ids[0] if len(open_ids) == 1 else None

    @property
    def locations(self) -> tuple[str, ...]:
        return self.task.allowed(self.location_id)

    @property
    def step_days(self) -> int | None:
        """None for months."""
        if self.aim.time_unit not in (*_STEP_DAYS, "month"):
            raise InputError(
                f"The hub gives '{self.name}' no time_unit of day, week, biweek or month. Choose "
                "another target."
            )
        return _STEP_DAYS.get(self.aim.time_unit)

    @property
    def horizons(self) -> tuple[int, ...]:
        try:
            return tuple(sorted(map(int, self.task.allowed("horizon"))))
        except ValueError:
            raise InputError(
                f"The horizons of '{self.name}' are not whole numbers. Choose another target."
            ) from None

    def _zero(self, step: int) -> np.datetime64:
        date, ends = np.datetime64(self.date, "D"), _days(self.task.allowed(self.task.end_id))
        if self.horizon_zero:
            return np.datetime64(self.horizon_zero, "D")
        if not len(ends) or not ((ends - date).astype(int) % step).all():
            return date
        dates = _days(self.task.allowed(self.round.date_id) or (self.date,))
        first, last = (ends[at] - dates[at] - step * self.horizons[at] * DAY for at in (0, -1))
        if first == last:
            return date + first
        respicast = ("origin_date", 7, "Wednesday", "Sunday")
        if (self.round.date_id, step, weekday(self.date), weekday(str(ends[0]))) == respicast:
            return date - 10 * DAY  # Its horizon 1 ended on the Sunday before the origin.
        raise InputError(
            f"The hub's round is on a {weekday(self.date)} and its intervals end on a "
            f"{weekday(str(ends[0]))}, and it does not say which is horizon 0. Give that one's "
            f"last day as {HORIZON_ZERO}."
        )

    @property
    def end_dates(self) -> dict[str, int | None]:
        """The last day of each interval that the hub takes, and its horizon if it counts them."""
        listed = self.task.allowed(self.task.end_id)
        if not self.horizons:
            return dict.fromkeys(map(str, _days(listed)))
        if step := self.step_days:
            ends = self._zero(step) + step * np.array(self.horizons) * DAY
        else:
            months = np.datetime64(self.horizon_zero or self.date, "M")
            ends = (months + (np.array(self.horizons) + 1).astype("m8[M]")).astype("M8[D]") - DAY
        pairs = zip(map(str, ends), self.horizons, strict=True)
        if not (found := {end: h for end, h in pairs if not listed or end in listed}):
            raise InputError(
                f"No horizon of {self.date} ends on a date that the hub lists; the first would end "
                f"on {ends[0]}. Check {HORIZON_ZERO}, or get the hub's newest tasks.json."
            )
        return dict(found)

    def is_an_end(self, date: str) -> bool:
        """Whether one of the hub's intervals would end then, if it took every horizon."""
        day = np.datetime64(date, "D")
        if not self.horizons and self.aim.time_unit not in _STEP_DAYS:
            return True
        if step := self.step_days:
            return (day - np.datetime64(min(self.end_dates))).astype(int) % step == 0
        return day.astype("M8[M]") != (day + DAY).astype("M8[M]")


def targets_on(round: Round, date: str, horizon_zero: str | None) -> dict[str, Target]:
    found: dict[str, Target] = {}
    for task in round.tasks_on(date):
        if "quantile" in task.outputs and (task.allowed("horizon") or task.end_id):
            for aim in task.aims:
                found.setdefault(aim.name, Target(round, task, aim, date, horizon_zero))
    return found
