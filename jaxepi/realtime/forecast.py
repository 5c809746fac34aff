"""Forecasts of many regions with no study to write: a few members, fitted and combined."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.questions.scores import LEVELS
from jaxepi.realtime import autoregression, studies
from jaxepi.realtime.mechanistic import fit_member
from jaxepi.realtime.panel import WEEK, Panel, Regions, gather
from jaxepi.realtime.studies import Member
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.rules import When
from jaxepi.series.wording import listing
from jaxepi.support.files import user_path
from jaxepi.support.progress import progress_bar
from jaxepi.support.tables import Summarised
from jaxepi.support.threads import on_cpu

TREND = "autoregression"
MECHANISTIC = {each.name: each for each in (studies.REACTION, studies.IMMUNITY, studies.SHARES)}
WEIGHTS = {TREND: 0.45, "reaction": 0.3, "immunity": 0.15, "shares": 0.2}
_MOST_DAYS, _FEWEST_WEEKS = 91, 6


@dataclass(frozen=True, eq=False, repr=False)
class AutoForecast(Summarised):
    """Weekly quantiles for each location, in the columns that `Hub.submission` takes.

    `members` has those of each member, and `weights` their weights. `failed` says why a location,
    or one of its series, has no forecast.
    """

    members: pd.DataFrame
    failed: dict[str, str]
    _panel: Panel
    _common: dict[Member, np.ndarray]

    @property
    def weights(self) -> dict[str, float]:
        """Of each member, for a series that all of them forecast."""
        names = self.members["member"].unique()
        return {name: WEIGHTS[name] / sum(WEIGHTS[each] for each in names) for name in names}

    def _shown(self) -> pd.DataFrame:
        """The median and the 95% interval, with a column for each week."""
        cells = self._summary.apply(lambda x: "{1:,.0f} ({0:,.0f} to {2:,.0f})".format(*x), axis=1)
        order = cells.index.droplevel(-1).unique()
        return cells.unstack().reindex(order).rename(columns=lambda day: f"{day:%Y-%m-%d}")

    def history(self) -> pd.DataFrame:
        """The weekly counts as they were known, and the final ones that are expected of them."""
        panel = self._panel
        axes = {"target": panel.names, "location": panel.regions, "week_ending": panel.last_days}
        index = pd.MultiIndex.from_product([*axes.values()], names=[*axes])
        share, counts = panel.share, panel.counts
        sd = np.sqrt(panel.sd**2 + np.abs(1 - share) / np.maximum(counts, 1))
        ends = {"low": np.exp(-1.96 * sd), "high": np.exp(1.96 * sd)}
        columns = {"count": counts, "nowcast": panel.final}
        columns |= {name: panel.final * factor for name, factor in ends.items()}
        return pd.DataFrame({k: v.ravel() for k, v in columns.items()}, index).reset_index()

    def write_studies(self, folder: str | Path) -> list[Path]:
        """Write each mechanistic member's study file into `folder`, with the tables that it reads.

        Each is of the first location, and `fit --each region` or `Study.where` gives the others. A
        `folder` with other studies is left as it is, and these go to one with a number after it.
        """
        if not self._common:
            return []
        place = studies.unedited(user_path(folder), self._panel, self._common)
        return [*studies.write_studies(place, self._panel, self._common).values()]


def _table(panel: Panel, quantiles: np.ndarray, levels: np.ndarray) -> pd.DataFrame:
    days = panel.last_days[-1] + WEEK * np.arange(1, quantiles.shape[2] + 1)
    axes = {"target": panel.names, "location": panel.regions}
    index = pd.MultiIndex.from_product(
        [*axes.values(), days, levels], names=[*axes, "target_end_date", "quantile"]
    )
    return pd.DataFrame({"value": quantiles.ravel()}, index).dropna().reset_index()


def _combined(found: dict[str, np.ndarray]) -> np.ndarray:
    """The weighted mean of the members' quantiles, in logs, over those that have a forecast."""
    logs = np.log1p(np.stack([*found.values()]))
    weights = np.reshape([WEIGHTS[name] for name in found], (-1, 1, 1, 1, 1)) * np.isfinite(logs)
    with np.errstate(invalid="ignore"):
        return np.expm1(np.nansum(weights * logs, axis=0) / weights.sum(axis=0))


def _chosen(members: Sequence[str] | None, panel: Panel) -> list[str]:
    if members is None:
        return [name for name in WEIGHTS if name != "shares" or len(panel.names) > 1]
    names = [members] if isinstance(members, str) else list(dict.fromkeys(members))
    for name in names or [""]:
        if name not in WEIGHTS:
            raise InputError(f"There is no member '{name}'. {suggest(str(name), WEIGHTS)}")
    return names


def _checked_levels(levels: Sequence[float] | None) -> np.ndarray:
    found = np.union1d(LEVELS, np.round(np.asarray([] if levels is None else levels, float), 9))
    if not ((found > 0) & (found < 1)).all():
        raise InputError("Quantile levels lie between 0 and 1. Give some, such as 0.5.")
    return found


def _last_day(when: When | None) -> np.datetime64 | None:
    if when is not None and not isinstance(when := parse_date(when), datetime):
        raise InputError(f"{when} is not a date. Write it as YYYY-MM-DD.")
    return None if when is None else np.datetime64(when, "D")


def _places(panel: Panel, flags: np.ndarray) -> str:
    return listing([panel.regions[at] for at in np.flatnonzero(flags)], 12)


@on_cpu()
def auto_forecast(
    series: Regions,
    days: float = 28,
    *,
    members: Sequence[str] | None = None,
    completeness: Sequence[float] | None = None,
    until: When | None = None,
    levels: Sequence[float] | None = None,
    seed: int = 0,
    progress: bool = True,
) -> AutoForecast:
    """Forecast the weekly counts of one or many regions, by a few models that are set from them.

    - `series`: for each region's name, its daily or weekly counts, or a list of several kinds, such
      as cases and deaths. If they have versions, the newest counts are taken as incomplete.
    - `days`: how far ahead, in whole weeks; or to the week that ends on the date `until`.
    - `members`: some of "autoregression", "reaction", "immunity" and "shares". By default all, but
      the last only if there are several kinds of series.
    - `completeness`: the shares known of the newest values, newest first. By default, learnt.
    - `levels`: quantiles to give beside the 23 of the forecast hubs.
    - `seed` and `progress` are as in `fit`.
    """
    panel, failed, notices = gather(series, completeness, last := _last_day(until))
    if last is not None:
        days = float((last - panel.last_days[-1]).astype(int))
    if not 0 < days <= _MOST_DAYS:
        raise InputError(
            f"The counts end on {panel.last_days[-1]}, and {days:g} days ahead is out of range. "
            f"Ask for 1 to {_MOST_DAYS} days, or write a study for a longer run."
        )
    weeks, quantiles, names = (
        int(np.ceil(days / 7)),
        _checked_levels(levels),
        _chosen(members, panel),
    )
    seen = np.isfinite(panel.counts[..., -studies.WINDOW :]).sum(axis=-1)
    fitted = np.flatnonzero(seen[0] >= _FEWEST_WEEKS)
    fallback = autoregression.quantiles(panel, weeks, quantiles)
    found, common = {TREND: fallback} if TREND in names else {}, {}
    models = [MECHANISTIC[name] for name in names if name != TREND]
    with progress_bar("Fitting", len(models) * len(fitted), progress) as advance:
        for member in models:
            found[member.name] = own = np.full_like(fallback, np.nan)
            if len(fitted):
                own[:, fitted], common[member] = fit_member(
                    member, panel.of(fitted), weeks, quantiles, seed, advance
                )
            if (lost := np.isnan(own[0, :, 0, 0]) & (seen[0] >= _FEWEST_WEEKS)).any():
                message = f"The member '{member.name}' did not converge in {_places(panel, lost)}"
                notices.append(Notice("member-failed", f"{message}, and is left out there."))
    combined = _combined(found)
    if (bare := (np.isnan(combined[:, :, 0, 0]) | (seen < _FEWEST_WEEKS)) & (seen > 0)).any():
        message = (
            f"{_places(panel, bare.any(axis=0))}: under {_FEWEST_WEEKS} recent weeks, or no member "
            "fitted. The forecast is the autoregression's, from its prior and other regions."
        )
        notices.append(Notice("fallback", message))
    combined = np.where(bare[..., None, None], fallback, combined)
    for at, region in np.argwhere(seen == 0):
        failed.setdefault((panel.names[at], panel.regions[region]), "it has no count for a year")
    for own in (combined, *found.values()):
        own[seen == 0] = np.nan
    several = len({name for name, _ in failed} | {*panel.names}) > 1
    reasons = {region + f" ({name})" * several: why for (name, region), why in failed.items()}
    notices += [Notice("no-forecast", f"{k} has no forecast: {v}.") for k, v in reasons.items()]
    table = _table(panel, combined, quantiles)
    summary = table[table["quantile"].isin([0.025, 0.5, 0.975])].set_index([*table.columns[:-1]])
    parts = {name: _table(panel, own, quantiles) for name, own in found.items()}
    return AutoForecast(
        table,
        summary["value"].unstack().round(1),
        tuple(notices),
        pd.concat(parts, names=["member", None]).reset_index(0).reset_index(drop=True),
        reasons,
        panel,
        common,
    )
