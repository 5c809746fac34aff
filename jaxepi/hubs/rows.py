"""From a tidy table of one target's forecasts to the rows of a hub's file."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.hubs.targets import HORIZON_ZERO, Target, weekday
from jaxepi.hubs.tasks import ABSENT, as_text
from jaxepi.series.wording import listing, quoted


def spelt(target: Target, name: str, value: object) -> str:
    """A value of a task id as the hub spells it. A spreadsheet may have taken its leading zeros."""
    text, allowed = as_text(value), target.task.allowed(name)
    if text in allowed:
        return text
    padded = [x for x in allowed if text.isdecimal() and x.lstrip("0") == text.lstrip("0")]
    if len(padded) != 1:
        raise InputError(f"The hub has no {name} {quoted(text)}. {suggest(text, allowed)}")
    return padded[0]


def only_choice(target: Target, name: str) -> str:
    required, allowed = target.task.ids[name].required, target.task.allowed(name)
    if len(allowed) == 1 or (len(required) == 1 and name != target.location_id):
        return (required or allowed)[0]
    flag = "--location" if name == target.location_id else f"--task-id {name}=…"
    raise InputError(f"The hub asks for a {name} ({flag}). Give one of {listing(allowed, 12)}.")


def _task_ids(table: pd.DataFrame, target: Target, given: Mapping[str, str]) -> pd.DataFrame:
    found = pd.DataFrame(ABSENT, table.index, target.round.columns[:-3])
    for name in target.other_ids:
        column = "location" if name == target.location_id and name not in table else name
        if name in given:
            found[name] = spelt(target, name, given[name])
        elif column in table:
            found[name] = table[column].map({x: spelt(target, name, x) for x in {*table[column]}})
        else:
            found[name] = only_choice(target, name)
    fixed = target.aim.keys | ({target.round.date_id: target.date} if target.round.date_id else {})
    return found.assign(**fixed)


def _check_intervals(table: pd.DataFrame, target: Target) -> None:
    ends, unit = sorted({*table["target_end_date"]}), target.aim.time_unit
    if target.horizons:
        steps = np.diff(np.array(ends, "M8[D]")).astype(int)
        lengths = table["days"].to_numpy() if "days" in table else np.sort(steps)[:1]
        low, high = (target.step_days,) * 2 if target.step_days else (28, 31)
        if len(wrong := lengths[(lengths < low) | (lengths > high)]):
            remedy = "Sum the days with weekly = true (--weekly)"
            raise InputError(
                f"The hub wants '{target.name}' by the {unit}, and the forecast has steps of "
                f"{wrong[0]:g} d. {remedy if wrong[0] * 7 == low else 'Fit a series of that step'}."
            )
    if off := [end for end in ends if not target.is_an_end(end)]:
        theirs = min(target.end_dates)
        raise InputError(
            f"An interval of the forecast ends on {weekday(off[0])} {off[0]}, and the hub's end as "
            f"on {weekday(theirs)} {theirs}. If the table dates each by its last day, read it with "
            'dated_by = "end" (--dated-by end); or else sum the days to the hub\'s intervals.'
            + f" If the hub counts from another day, give {HORIZON_ZERO}."
            * (not target.task.end_id)
        )


def _within_horizons(table: pd.DataFrame, target: Target) -> tuple[pd.DataFrame, list[Notice]]:
    ends, own, notices = target.end_dates, {*table["target_end_date"]}, []
    if own.isdisjoint(ends):
        raise InputError(
            f"For {target.date} the hub takes intervals that end from {min(ends)} to {max(ends)}, "
            f"and the forecast's end from {min(own)} to {max(own)}. Change the reference date "
            "(--reference-date), or forecast further (--days)."
        )
    if extra := sorted(own - ends.keys()):
        message = f"The hub has no horizon of {target.date} for {listing(extra)}: left out."
        notices.append(Notice("hub-left-out", message))
    if short := [end for end, horizon in ends.items() if horizon is not None and end > max(own)]:
        message = f"The hub would also take {listing(short)}. Forecast further (--days)."
        notices.append(Notice("hub-short", message))
    return table[table["target_end_date"].isin(list(ends))], notices


def _values(table: pd.DataFrame, target: Target) -> tuple[np.ndarray, list[Notice]]:
    """A tail beyond the hub's range is cut off. A centre beyond it is in other units."""
    output, values = target.task.outputs["quantile"], table["value"].to_numpy(float)
    kept, notices = np.clip(values, output.minimum, output.maximum), []
    span = f"The hub takes '{target.name}' ({target.units}) from {output.minimum:g}"
    span += f" to {output.maximum:g}" if np.isfinite(output.maximum) else " up"
    central = np.abs(table["quantile"].to_numpy() - 0.5) < 0.01
    if (beyond := central & (kept != values)).any():
        raise InputError(f"{span}, and a median is {values[beyond][0]:g}. Use the hub's units.")
    if cut := (kept != values).sum():
        notices.append(Notice("hub-range", f"{span}, so {cut:,} quantiles are cut off there."))
    if target.whole and np.all(kept < 1) and np.all(kept[central] > 0) and kept.any():
        raise InputError(
            f"The hub takes '{target.name}' in whole numbers, and the forecast is of fractions. "
            "Choose another target (--target)."
        )
    if target.whole:
        kept = np.clip(np.rint(kept), np.ceil(output.minimum), np.floor(output.maximum))
    return kept + 0.0, notices


def rows_of(
    table: pd.DataFrame, target: Target, given: Mapping[str, str]
) -> tuple[pd.DataFrame, list[Notice]]:
    """The rows as text, in the order of the task ids, the horizons and the levels."""
    _check_intervals(table, target)
    table, notices = _within_horizons(table, target)
    output, levels = target.task.outputs["quantile"], np.array(target.levels)
    nearest = levels[np.abs(table["quantile"].to_numpy()[:, None] - levels).argmin(axis=1)]
    table = table.assign(quantile=nearest)[np.abs(nearest - table["quantile"]) < 1e-9]
    if lacking := sorted({*output.ids.required} - {*table["quantile"]}) or [*levels] * table.empty:
        raise InputError(
            f"The hub wants the quantiles {listing(f'{x:g}' for x in lacking)} of '{target.name}', "
            "which the table lacks. Forecast at the hub's levels."
        )
    table = table.sort_values(["target_end_date", "quantile"], kind="stable")
    values, cut = _values(table, target)
    rows = _task_ids(table, target, given)
    if target.horizons:
        rows["horizon"] = table["target_end_date"].map(target.end_dates).astype(str)
    if target.task.end_id:
        rows[target.task.end_id] = table["target_end_date"]
    rows = rows.assign(
        output_type="quantile",
        output_type_id=[np.format_float_positional(x, trim="-") for x in table["quantile"]],
        value=[np.format_float_positional(x, 10, fractional=False, trim="-") for x in values],
    )
    if (median := target.task.outputs.get("median")) and median.required:
        centre = rows[rows["output_type_id"] == "0.5"]
        rows = pd.concat([rows, centre.assign(output_type="median", output_type_id=ABSENT)])
    return rows.sort_values(target.other_ids, kind="stable"), notices + cut
