"""The hubverse's checks of a submitted file, written from its rules with no code of jaxepi's."""

import csv
import json
import re
from collections import defaultdict
from itertools import pairwise, product


def values(entry, kinds=("required", "optional")):
    return [str(value) for kind in kinds for value in entry.get(kind) or ()]


def accepted(path, tasks_file):
    """The rows of a file, having asserted that the hub would take it."""
    date = re.fullmatch(r"(\d{4}-\d\d-\d\d)-\w+-\w+\.csv", path.name)[1]
    (round,) = [
        each
        for each in json.loads(tasks_file.read_text())["rounds"]
        if each["round_id"] == date
        or any(date in values(x["task_ids"].get(each["round_id"], {})) for x in each["model_tasks"])
    ]
    ids = sorted({name for task in round["model_tasks"] for name in task["task_ids"]})
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    assert sorted(rows[0]) == sorted([*ids, "output_type", "output_type_id", "value"])
    if round["round_id_from_variable"]:
        assert {row[round["round_id"]] for row in rows} == {date}
    assert len({tuple(v for k, v in row.items() if k != "value") for row in rows}) == len(rows)
    matched = 0
    for task in round["model_tasks"]:
        allowed = {name: values(task["task_ids"].get(name, {})) or ["NA"] for name in ids}
        own = [row for row in rows if all(row[name] in allowed[name] for name in ids)]
        own = [row for row in own if row["output_type"] in task["output_type"]]
        matched += len(own)
        check_task(own, task, ids)
    assert matched == len(rows)
    return rows


def check_task(rows, task, ids):
    forecasts = defaultdict(lambda: defaultdict(list))
    for row in rows:
        rule = task["output_type"][row["output_type"]]["value"]
        value = int(row["value"]) if rule["type"] == "integer" else float(row["value"])
        assert rule.get("minimum", -1e300) <= value <= rule.get("maximum", 1e300)
        own = forecasts[tuple(row[name] for name in ids)]
        own[row["output_type"]].append((row["output_type_id"], value))
    levels = task["output_type"].get("quantile", {}).get("output_type_id", {})
    for own in forecasts.values():
        assert {k for k, v in task["output_type"].items() if v.get("is_required")} <= own.keys()
        ordered = sorted((float(level), value) for level, value in own["quantile"])
        assert {*values(levels, ["required"])} <= {str(x) for x, _ in ordered} <= {*values(levels)}
        assert all(low[1] <= high[1] for low, high in pairwise(ordered))
    free = [at for at, name in enumerate(ids) if name != "target_end_date"]
    sent = {tuple(key[at] for at in free) for key in forecasts}
    needed = [values(task["task_ids"].get(ids[at], {}), ["required"]) for at in free]
    for key in sent:
        assert set(product(*(own or [x] for own, x in zip(needed, key, strict=True)))) <= sent
