"""The rows for one round of a hub, and their file."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from jaxepi.errors import InputError, Notice
from jaxepi.hubs.targets import Target
from jaxepi.hubs.tasks import ABSENT
from jaxepi.hubs.validation import validate
from jaxepi.series.wording import listing, quoted
from jaxepi.support.files import atomic_path, user_path
from jaxepi.support.tables import Reported


def check_team(team: str) -> None:
    if not re.fullmatch(r"[A-Za-z0-9_]+-[A-Za-z0-9_]+", team):
        raise InputError(
            f"{quoted(team)} is not of the form TEAM-MODEL. Give two names of letters, digits and "
            "underscores, with one hyphen between them."
        )


@dataclass(frozen=True, eq=False, repr=False)
class Submission(Reported):
    """Forecasts that have passed a hub's checks for the round of `reference_date`."""

    reference_date: str
    warnings: tuple[Notice, ...]
    _rows: pd.DataFrame
    _targets: tuple[Target, ...]

    def to_pandas(self) -> pd.DataFrame:
        """The file's rows. Task ids are text, but for the horizon."""
        rows = self._rows.mask(self._rows == ABSENT)
        numeric = rows.columns.intersection(["horizon", "output_type_id", "value"])
        return rows.assign(**{name: pd.to_numeric(rows[name]) for name in numeric})

    def describe(self) -> str:
        lines = [f"For the hub's round of {self.reference_date}:"]
        for target in self._targets:
            rows = self._rows[
                (self._rows[[*target.aim.keys]] == [*target.aim.keys.values()]).all(axis=1)
            ]
            ids = [*target.other_ids, "horizon" if target.horizons else str(target.task.end_id)]
            parts = [f"{name} {listing(rows[name].unique())}" for name in ids]
            lines.append(f"  {target.name} ({target.units}): {'; '.join(parts)}")
        return "\n".join(lines)

    def _joined_to(self, path: Path) -> pd.DataFrame:
        round = self._targets[0].round
        times = {"horizon", *(task.end_id for task in round.tasks)}
        ids = [name for name in round.columns[:-3] if name not in times]
        try:
            old = pd.read_csv(path, dtype=str, keep_default_na=False).replace("", ABSENT)
            if {*old.columns} != {*round.columns}:
                raise InputError("Its columns are not the hub's.")
            replaced = old.set_index(ids).index.isin(self._rows.set_index(ids).index)
            rows = pd.concat([old[~replaced], self._rows], ignore_index=True)[round.columns]
            validate(rows, round, self.reference_date)
        except ValueError as error:
            raise InputError(f"Cannot add to {path}. {error} Move that file away.") from None
        return rows

    def write(self, folder: str | os.PathLike[str], team: str, *, add: bool = False) -> Path:
        """Write `YYYY-MM-DD-TEAM-MODEL.csv` in `folder`, whole or not at all.

        `team` is `TEAM-MODEL`. With `add`, a file of that name keeps its other locations and
        targets.
        """
        check_team(team)
        path = user_path(folder) / f"{self.reference_date}-{team}.csv"
        rows = self._joined_to(path) if add and path.exists() else self._rows
        with atomic_path(path) as scratch:
            rows.to_csv(scratch, index=False, lineterminator="\n")
        return path
