"""The hubverse's checks of a file's rows, which are given as text."""

from itertools import product

import numpy as np
import pandas as pd

from jaxepi.errors import InputError
from jaxepi.hubs.tasks import ABSENT, Round, Task
from jaxepi.series.wording import listing, quoted

_REMEDIES = {
    "horizon": "Check the reference date, and forecast every interval that the hub asks for",
    "location": "Forecast every location that it requires",
}


def _described(row: dict) -> str:
    return ", ".join(f"{name} {quoted(value)}" for name, value in row.items() if value != ABSENT)


def _belonging(rows: pd.DataFrame, task: Task, ids: list[str]) -> pd.Series:
    own = rows["output_type"].isin(list(task.outputs))
    for name in ids:
        own &= rows[name].isin(task.allowed(name) or [ABSENT])
    return own


def _check_required(rows: pd.DataFrame, task: Task, date_id: str | None) -> None:
    """A value that is sent brings with it every required value of the other task ids."""
    ids = [name for name in task.ids if task.allowed(name) and name not in (date_id, task.end_id)]
    if not task.allowed("horizon") and task.end_id:
        ids.append(task.end_id)
    sent = set(rows[ids].itertuples(index=False, name=None))
    required = [task.ids[name].required for name in ids]
    wanted = {
        combination
        for row in sent
        for combination in product(*({x, *own} for x, own in zip(row, required, strict=True)))
    }
    if any(output.required for output in task.outputs.values()):
        wanted.update(product(*required))
    if missing := sorted(wanted - sent):
        first = dict(zip(ids, missing[0], strict=True))
        lacking = (name for name in ids if first[name] not in set(rows[name]))
        remedy = _REMEDIES.get(next(lacking, ""), "Add a forecast of it")
        more = f", and {len(missing) - 1:,} more" * (len(missing) > 1)
        raise InputError(f"The hub requires a forecast of {_described(first)}{more}. {remedy}.")
    for kind, output in task.outputs.items():
        if output.required and len(rows) and kind not in set(rows["output_type"]):
            raise InputError(
                f"The hub requires the output type '{kind}', and only quantiles and medians can be "
                "written. Choose another target."
            )


def _check_values(rows: pd.DataFrame, task: Task, ids: list[str]) -> None:
    for kind, own in rows.groupby("output_type"):
        output, values = task.outputs[str(kind)], pd.to_numeric(own["value"], errors="coerce")
        good = np.isfinite(values) & values.between(output.minimum, output.maximum)
        if not (good := good & (values % 1 == 0 if output.whole else True)).all():
            raise InputError(f"The hub takes no {_described(own[~good].iloc[0].to_dict())}.")
        if kind != "quantile":
            continue
        levels = pd.to_numeric(own["output_type_id"], errors="coerce").to_numpy()
        for key, at in own.groupby(ids).indices.items():
            place = _described(dict(zip(ids, np.atleast_1d(key), strict=True)))
            if extra := {*levels[at]} - {*output.ids.allowed}:
                raise InputError(f"The hub takes no quantile {min(extra):g}, as {place} has.")
            if lacking := sorted({*output.ids.required} - {*levels[at]}):
                raise InputError(
                    f"The hub requires the quantiles {listing(map(str, lacking))}, which {place} "
                    "lacks. Forecast at the hub's levels."
                )
            if (np.diff(values.to_numpy()[at][np.argsort(levels[at])]) < 0).any():
                raise InputError(f"The quantiles fall as the level rises, at {place}. Sort them.")


def validate(rows: pd.DataFrame, round: Round, date: str) -> None:
    """Raise an InputError that names the first thing that the hub would refuse."""
    ids = round.columns[:-3]
    if (twice := rows.duplicated(round.columns[:-1])).any():
        place = _described(rows[twice].iloc[0].drop("value").to_dict())
        raise InputError(f"There are two values for {place}. Give each forecast once.")
    left = rows
    for task in round.tasks_on(date):
        own = _belonging(left, task, ids)
        if round.date_id:
            own &= left[round.date_id] == date
        _check_required(left[own], task, round.date_id)
        _check_values(left[own], task, ids)
        left = left[~own]
    if len(left):
        raise InputError(f"No task of the hub has {_described(left.iloc[0].to_dict())}.")
