"""`jaxepi simulate --runs`."""

import dataclasses
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.cli.common import emit, out_file, write_csv
from jaxepi.custom_types import Params
from jaxepi.errors import InputError, Notice
from jaxepi.support.progress import progress_bar

if TYPE_CHECKING:
    from jaxepi.solve.stochastic.runs import Runs
    from jaxepi.study.study import Study

_MOST_RUNS, _KEPT_VALUES = 10**7, 2**25
_OF_EACH_RUN = ("final_size", "extinct_at", "ongoing", "ok")


def _population(study: "Study") -> float | None:
    return study.population if study.model.units == "fractions" else None


def _simulated(study: "Study", params: Params, ts: np.ndarray, count: int, seed: int) -> "Runs":
    """The outcome of every run, with the paths of as many as are cheap to keep."""
    from jaxepi.solve.stochastic.simulate import simulate_runs

    size = max(_KEPT_VALUES // (len(ts) * 4 * len(study.model.states)), 128)
    parts = []
    with progress_bar(f"{count:,} runs", count, count > size) as advance:
        for first in range(0, count, size):
            numbers = np.arange(first, min(first + size, count))
            found = simulate_runs(
                study.model, params, ts, runs=numbers, seed=seed, population=_population(study)
            )
            parts.append(dataclasses.replace(found, values={}) if first else found)
            advance(len(numbers))
    joined: dict = {
        name: np.concatenate([getattr(x, name) for x in parts]) for name in _OF_EACH_RUN
    }
    return dataclasses.replace(parts[0], **joined)


def _draw(runs: "Runs", infected: list[str], path: Path) -> Path:
    from jaxepi.plot import stochastic
    from jaxepi.plot.style import canvas, save

    axes = canvas(2, 2, size=(11, 7))
    stochastic.fan(runs, infected, ax=axes[0])
    stochastic.fan(runs, "incidence", ax=axes[1])
    stochastic.final_sizes(runs, ax=axes[2])
    stochastic.extinction(runs, ax=axes[3])
    return save(axes[0], path)


def random_runs(
    study: "Study", ts: np.ndarray, count: int, seed: int, out: Path, as_json: bool
) -> None:
    import pandas as pd

    from jaxepi.models.groups.groups import split
    from jaxepi.solve.stochastic.runs import LEVELS
    from jaxepi.solve.stochastic.start import people_in_a_unit

    if not 1 <= count <= _MOST_RUNS:
        raise InputError(f"--runs {count} is out of range. Give 1 to {_MOST_RUNS:,}.")
    model, (params, warnings) = study.model, study.point(drifting=True)
    runs = _simulated(study, params, ts, count, seed)
    warnings += (
        *runs.warnings,
        *(model.news.held_notices(ts[-1], "the run") if model.news else ()),
    )
    if (kept := len(runs["incidence"])) < count:
        message = f"The bands and means through time are those of the first {kept:,} runs."
        warnings += (Notice("paths-thinned", message),)
    bands = {name: dict(zip(map(str, LEVELS), runs.quantiles(name), strict=True)) for name in runs}
    each = {name: np.asarray(getattr(runs, name)) for name in _OF_EACH_RUN[:3]}
    each["final_size"] = each["final_size"].astype(int)
    columns = {
        f"{name} {level}": pd.Series(x) for name in bands for level, x in bands[name].items()
    }
    paths = [out_file(out, study.name, "runs", suffix=suffix) for suffix in (".csv", ".png")]
    files = [
        write_csv(pd.DataFrame({"run": range(count)} | each), paths[0]),
        write_csv(
            pd.DataFrame({"t": ts} | columns), out_file(out, study.name, "bands", suffix=".csv")
        ),
        _draw(runs, list(model.one_group.infected), paths[1]),
    ]
    unit = people_in_a_unit(model, params, _population(study))
    means = {name: runs[name].mean(0) / (unit if runs.in_people(name) else 1) for name in runs}
    flows = [
        x for x in means if split(x)[0] in (*model.flow_names, "incidence") and x != "incidence"
    ]
    states = [x for x in means if split(x)[0] in (*model.with_everyone().one_group.states, "M")]
    result = {
        "t": ts,
        "states": {name: means[name] for name in states},
        "incidence": means["incidence"],
        "flows": {name: means[name] for name in flows},
        "runs": each
        | {
            "take_off": runs.take_off()._asdict() | {"threshold": runs.threshold},
            "extinction": runs.extinction()._asdict(),
            "quantiles": bands,
        },
    }
    emit(result, as_json, show=[runs.describe()], warnings=warnings, files=files)
