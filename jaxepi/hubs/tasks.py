"""A hubverse `tasks.json`, of any schema from 1 to 6, as rounds of tasks.

Every value of a task id is kept as the text that a file would hold.
"""

import json
import math
import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from jaxepi.errors import InputError

ABSENT = "NA"
_END_NAMES = ("target_end_date", "target_date")


def as_text(value: object) -> str:
    whole = isinstance(value, float) and value.is_integer()
    return f"{value:.0f}" if whole else str(value)


def is_date(text: str) -> bool:
    return re.fullmatch(r"\d{4}-\d\d-\d\d", text) is not None


class Choices(NamedTuple):
    """The values of a task id, or the levels of quantiles."""

    required: tuple = ()
    optional: tuple = ()

    @property
    def allowed(self) -> tuple:
        return tuple(dict.fromkeys(self.required + self.optional))


class Output(NamedTuple):
    """One type of output, and the range of its values."""

    ids: Choices
    required: bool
    whole: bool
    minimum: float
    maximum: float


class Aim(NamedTuple):
    """A target's metadata. `keys` are the values of the task ids that stand for it."""

    name: str
    keys: dict[str, str]
    units: str
    time_unit: str


@dataclass(frozen=True, eq=False)
class Task:
    """One of a round's `model_tasks`."""

    ids: dict[str, Choices]
    outputs: dict[str, Output]
    aims: tuple[Aim, ...]

    def allowed(self, name: str | None) -> tuple[str, ...]:
        return self.ids.get(name or "", Choices()).allowed

    @property
    def end_id(self) -> str | None:
        return next((name for name in _END_NAMES if self.allowed(name)), None)


@dataclass(frozen=True, eq=False)
class Round:
    """Dates that share their tasks. `date_id` is the task id that holds the date, if any does."""

    dates: tuple[str, ...]
    date_id: str | None
    tasks: tuple[Task, ...]

    @property
    def columns(self) -> list[str]:
        ids = dict.fromkeys(name for task in self.tasks for name in task.ids)
        return [*ids, "output_type", "output_type_id", "value"]

    def tasks_on(self, date: str) -> list[Task]:
        return [x for x in self.tasks if not self.date_id or date in x.allowed(self.date_id)]


def _listed(value: Any) -> list:
    return [] if value is None else value if isinstance(value, list) else [value]


def _choices(entry: dict, convert: Any = as_text) -> Choices:
    return Choices(*(tuple(map(convert, _listed(entry.get(key)))) for key in Choices._fields))


def _output(kind: str, entry: dict) -> Output:
    listed = entry.get("output_type_id") or entry.get("type_id") or {}
    ids, value = _choices(listed, float if kind == "quantile" else as_text), entry.get("value", {})
    # Before schema 4, a type was required if any of its ids was.
    earlier = entry.get("output_type_id_params", {}).get("is_required", bool(ids.required))
    limits = (float(value.get("minimum", -math.inf)), float(value.get("maximum", math.inf)))
    return Output(ids, entry.get("is_required", earlier), value.get("type") == "integer", *limits)


def _aim(entry: dict) -> Aim:
    keys = {name: as_text(_listed(x)[0]) for name, x in (entry.get("target_keys") or {}).items()}
    name = next(iter(keys.values())) if len(keys) == 1 else str(entry["target_id"])
    return Aim(name, keys, str(entry.get("target_units", "")), str(entry.get("time_unit", "")))


def _task(entry: dict) -> Task:
    ids = {name: _choices(own) for name, own in entry["task_ids"].items()}
    outputs = {k: _output(k, v) for k, v in entry["output_type"].items() if isinstance(v, dict)}
    return Task(ids, outputs, tuple(map(_aim, entry["target_metadata"])))


def _round(entry: dict) -> Round:
    tasks, name = tuple(map(_task, entry["model_tasks"])), str(entry["round_id"])
    if not entry["round_id_from_variable"]:
        holders = (x for task in tasks for x in task.ids if task.allowed(x) == (name,))
        return Round((name,) * is_date(name), next(holders, None), tasks)
    dates = {date for task in tasks for date in task.allowed(name) if is_date(date)}
    return Round(tuple(sorted(dates)), name, tasks)


def _resolved(node: Any, root: dict) -> Any:
    """With each `$ref` into the file itself put in place."""
    if isinstance(node, list):
        return [_resolved(item, root) for item in node]
    if not isinstance(node, dict):
        return node
    if "$ref" not in node:
        return {key: _resolved(item, root) for key, item in node.items()}
    found = root
    for key in node["$ref"].removeprefix("#/").split("/"):
        found = found[key]
    return _resolved(found, root)


def read_rounds(path: Path) -> tuple[Round, ...]:
    remedy = "Give the hub's own hub-config/tasks.json."
    try:
        root = json.loads(path.read_text(encoding="utf-8-sig"))
        return tuple(map(_round, _resolved(root["rounds"], root)))
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. {remedy}") from None
    except (json.JSONDecodeError, UnicodeError) as error:
        raise InputError(f"{path} is not JSON: {error}. {remedy}") from None
    except KeyError as error:
        raise InputError(f"{path} lacks the key {error}. {remedy}") from None
    except (TypeError, ValueError, AttributeError, IndexError, RecursionError):
        raise InputError(f"{path} is not laid out as the hubverse's tasks. {remedy}") from None
