"""The options of `jaxepi forecast` that ask for a hub's file."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np
import typer

from jaxepi.cli.common import assignments, out_file
from jaxepi.errors import InputError, Notice

if TYPE_CHECKING:
    from jaxepi.hubs.hub import Forecasts, Hub, Naming
    from jaxepi.hubs.submission import Submission
    from jaxepi.inference.observations.data import Data

HubFile = Annotated[
    Path | None, typer.Option(metavar="TASKS.json", help="Write the file that this hub accepts.")
]
Team = Annotated[str | None, typer.Option(metavar="TEAM-MODEL", help="Your name at the hub.")]
Location = Annotated[
    str | None, typer.Option(metavar="CODE", help="The hub's code; by default, the study's where.")
]
Targets = Annotated[
    list[str] | None,
    typer.Option(metavar="[SERIES=]TARGET", help="The hub's name for what a series counts."),
]
TaskIds = Annotated[
    list[str] | None,
    typer.Option(metavar="NAME=VALUE", help="Another of the hub's columns, such as age_group."),
]
HorizonZero = Annotated[
    str | None,
    typer.Option(metavar="DATE", help="The last day of horizon 0, if the hub counts its own way."),
]


@dataclass(frozen=True)
class HubOptions:
    hub: "Hub"
    team: str
    date: str | None
    target: "Naming"
    task_ids: dict[str, str]
    horizon_zero: str | None
    location: str | None = None

    @classmethod
    def read(
        cls,
        hub: Path | None,
        team: str | None,
        date: str | None,
        targets: list[str] | None,
        task_ids: list[str] | None,
        horizon_zero: str | None,
        location: str | None = None,
    ) -> Self | None:
        """None if no hub is asked for."""
        if hub is None:
            flags = ("--team", "--target", "--task-id", "--horizon-zero", "--location")
            values = (team, targets, task_ids, horizon_zero, location)
            if given := [flag for flag, value in zip(flags, values, strict=True) if value]:
                raise InputError(f"{given[0]} is for a hub's file. Add --hub TASKS.json.")
            return None
        from jaxepi.hubs.hub import read_hub
        from jaxepi.hubs.submission import check_team

        if team is None:
            raise InputError("A hub's file is named for its team. Add --team TEAM-MODEL.")
        check_team(team)
        target: Naming = None
        if targets:
            alone = len(targets) == 1 and "=" not in targets[0]
            target = (
                targets[0]
                if alone
                else assignments(targets, "--target", "SERIES=TARGET", str.strip)
            )
        others = assignments(task_ids, "--task-id", spell=str.strip)
        found = cls(read_hub(hub), team, date, target, others, horizon_zero, location)
        if date:
            found.hub.targets(date, horizon_zero)
        return found

    def suited_to(
        self, datas: Sequence["Data"], places: Sequence[set[str]], days: float | None
    ) -> tuple[Self, float, list[Notice]]:
        """With the date and location settled; the days to forecast; and doubts about units.

        `places` are the values to which each study keeps its rows. A forecast of ones is submitted
        here, so that whatever does not fit the hub is refused before any fit.
        """
        from jaxepi.inference.questions.predictive import Forecast

        first = Forecast._of_ones(datas, 1)._by_last_day([0.5])
        date = self.date or self.hub.date_for(str(first["target_end_date"].min().date()))
        pairs = self.hub.match([*first["target"].unique()], date, self.target)
        targets = {k: self.hub.targets(date, self.horizon_zero)[v] for k, v in pairs.items()}
        codes = {code for each in targets.values() for code in each.locations}
        if len(named := set().union(*places) & codes) > 1:
            raise InputError(
                f"The studies are of the locations {', '.join(sorted(named))}, and would be mixed. "
                "Run the command for each: it adds to the hub's file."
            )
        if self.location and named and min(named).lstrip("0") != self.location.lstrip("0"):
            raise InputError(
                f"The study is of the location {min(named)}, not {self.location}. Drop --location."
            )
        settled = replace(self, date=date, location=self.location or min(named, default=None))
        if days is None:
            last = np.datetime64(max(max(each.end_dates) for each in targets.values()))
            ends = min(data.dates(data.end) for data in datas)
            days = max(float((last - ends) / np.timedelta64(1, "D")) + 1, 1)
        settled.submission(Forecast._of_ones(datas, days))
        people = {x.series.name for data in datas for x in data.observed if x.counts_people}
        message = "'{}' is fitted as a number of people, and the hub takes '{}' in {}."
        notices = [
            Notice("hub-units", message.format(name, each.name, each.units))
            for name, each in targets.items()
            if name in people and each.is_relative
        ]
        return settled, days, notices

    def submission(self, forecasts: "Forecasts") -> "Submission":
        """Of a table, of a forecast for each location, or of the one for `location`."""
        located: Any = {self.location: forecasts} if self.location else forecasts
        return self.hub.submission(
            located,
            self.date,
            target=self.target,
            task_ids=self.task_ids,
            horizon_zero=self.horizon_zero,
        )

    def write(self, submission: "Submission", out: Path, *, add: bool = False) -> Path:
        return submission.write(out_file(out, "hub", suffix="").parent, self.team, add=add)
