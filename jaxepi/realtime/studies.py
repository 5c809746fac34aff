"""The mechanistic members, as study files with the tables that they read.

They know no disease and no population. Each region gets an effective population instead, in which
its usual count is a set share of people a year. So one set of priors suits every region.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import chain, count
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi.realtime.panel import DAY, WEEK, Panel
from jaxepi.study.template import as_toml
from jaxepi.support.files import atomic_path
from jaxepi.support.tables import inert, write_csv

WINDOW = 52  # Weeks. Older ones are of other variants and other testing.
LEAD_DAYS = 28
# Only a scale, since the population is set to match. It leaves a drifting share room to rise.
REPORTED = 0.03

type About = tuple[float, float]  # The median and the sigma of a lognormal prior.


@dataclass(frozen=True)
class Member:
    name: str
    about: str
    infected: float  # The share of the effective population that is infected in a usual year.
    gamma: float
    r0: About
    immune_days: float
    drift: About
    timescale: float
    # zeta times the usual prevalence. With no reaction, the share reported is estimated.
    reaction: About | None = None
    epsilon: float = 0.15
    joint: bool = False  # Whether every series is fitted, each with a share that drifts.

    def population(self, panel: Panel) -> np.ndarray:
        return np.ceil(52 * panel.usual[0] / self.infected / REPORTED)


REACTION = Member(
    "reaction",
    "Waves that people's reaction turns",
    infected=0.08,
    gamma=1 / 3,
    r0=(1.35, 0.08),
    immune_days=500,
    drift=(0.05, 0.25),
    timescale=70,
    reaction=(0.06, 0.15),
)
IMMUNITY = Member(
    "immunity",
    "Waves that only immunity turns",
    infected=0.15,
    gamma=1 / 3,
    r0=(1.15, 0.08),
    immune_days=500,
    drift=(0.05, 0.25),
    timescale=45,
)
SHARES = Member(
    "shares",
    "Series that follow one another",
    infected=0.2,
    gamma=0.2,
    r0=(1.6, 0.4),
    immune_days=120,
    drift=(0.07, 0.7),
    timescale=60,
    reaction=(0.55, 0.75),
    epsilon=1 / 30,
    joint=True,
)
# Of the first series, and of those that follow it.
SHARE_DRIFT, DELAY = ((0.18, 0.4), (0.12, 0.4)), (15, 0.2)


def _about(median: float, sigma: float, scale: float = 1.0) -> str:
    return f'{{ prior = "lognormal", median = {median * scale:.3g}, sigma = {sigma} }}'


def _series(member: Member, panel: Panel, at: int) -> str:
    number, share = at + 1, np.median(panel.share[at, :, ::-1], axis=0)
    lacking = share[: np.flatnonzero(np.abs(share - 1) > 0.005).max(initial=-1) + 1]
    lines = [
        f'[[series]]\nname = {as_toml(panel.names[at])}\nfile = "counts.csv"',
        f'date = "week_ending"\ndated_by = "end"\nvalue = "series_{number}"',
        f"where = {{ region = {as_toml(inert(panel.regions[0]))} }}",
        f'reporting = "share_{number}"\nnoise_parameter = "dispersion_{number}"',
        *[f"completeness = {np.round(lacking, 3).tolist()}"] * bool(lacking.size),
        *[f'delay = {{ mean = "delay_{number}" }}'] * bool(at),
    ]
    drift = f'\n[[drift]]\non = "share_{number}"\nlink = "logit"'
    return "\n".join(lines + [drift] * member.joint)


def _parameters(member: Member, panel: Panel) -> str:
    ill = member.infected / 365 / member.gamma
    given = {
        "gamma": f"{member.gamma:.4g}",
        "omega": f'"1/{member.immune_days:g}"',
        "beta": _about(*member.r0, member.gamma),
        "I0": _about(ill, 2),
        "drift_beta": _about(*member.drift),
        "share_1": f"{REPORTED}" if member.reaction else _about(REPORTED, 0.4),
    }
    if member.reaction:
        zeta = _about(*member.reaction, 1 / ill)
        given |= {"k": "1", "zeta": zeta, "epsilon": f"{member.epsilon:.3g}"}
    for at in range(len(panel.names) if member.joint else 1):
        given[f"dispersion_{at + 1}"] = _about(100, 1.2)
        if member.joint:
            given[f"drift_share_{at + 1}"] = _about(*SHARE_DRIFT[at > 0])
        if at:
            ratio = np.median(panel.usual[at] / panel.usual[0])
            given[f"share_{at + 1}"] = _about(REPORTED * ratio, 1)
            given[f"delay_{at + 1}"] = _about(*DELAY)
    return "\n".join(f"{name} = {value}" for name, value in given.items())


def _text(member: Member, panel: Panel) -> str:
    start = panel.last_days[-WINDOW:][0] - (6 + LEAD_DAYS) * DAY
    series = [_series(member, panel, at) for at in range(len(panel.names) if member.joint else 1)]
    return f'''title = "{member.about}"

[model]
response = "{"hyperbolic" if member.reaction else "none"}"
start = {start}
# Effective populations, set from the counts. With true ones, change the shares and zeta too.
population = {{ file = "populations.csv", value = "{member.name}", key = "region" }}

[parameters]
{_parameters(member, panel)}

[[drift]]
on = "beta"
timescale = {member.timescale:g}

# The drift of all regions together, as it was fitted and as it is expected to go on.
[[covariate]]
file = "common.csv"
date = "week_ending"
dated_by = "end"
value = "{member.name}"

{"\n\n".join(series)}
'''


def unedited(folder: Path, panel: Panel, members: Iterable[Member]) -> Path:
    """`folder`, or else the first numbered one, in which no study that differs would be lost."""
    texts = {f"{member.name}.toml": _text(member, panel) for member in members}

    def is_free(place: Path) -> bool:
        found = {x.name: x.read_text("utf-8", "replace") for x in place.glob("*.toml")}
        return found.items() <= texts.items()

    return next(filter(is_free, chain([folder], (Path(f"{folder}-{n}") for n in count(2)))))


def write_studies(
    folder: Path, panel: Panel, common: dict[Member, np.ndarray]
) -> dict[Member, Path]:
    """`common` is each member's factor on beta, by week from the first that is fitted."""
    days, weeks = panel.last_days[-WINDOW:], max(map(len, common.values()))
    index = pd.MultiIndex.from_product(
        [panel.regions, days.astype(str)], names=["region", "week_ending"]
    )
    counts = {f"series_{at}": x[:, -WINDOW:].ravel() for at, x in enumerate(panel.counts, 1)}
    tables = {
        "counts": pd.DataFrame(counts, index).astype("Int64").reset_index(),
        "populations": pd.DataFrame(
            {"region": panel.regions} | {x.name: x.population(panel).astype(int) for x in common}
        ),
        "common": pd.DataFrame(
            {"week_ending": (days[0] + WEEK * np.arange(weeks)).astype(str)}
            | {member.name: factors for member, factors in common.items()}
        ),
    }
    for name, table in tables.items():
        write_csv(table, folder / f"{name}.csv")
    for member in common:
        with atomic_path(folder / f"{member.name}.toml") as scratch:
            scratch.write_text(_text(member, panel), encoding="utf-8")
    return {member: folder / f"{member.name}.toml" for member in common}
