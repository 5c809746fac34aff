"""The text of a first study file for a series."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime, time, timedelta
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError
from jaxepi.inference.observations.patterns import count_waves, has_weekly_rhythm
from jaxepi.series.series import Series
from jaxepi.study.winters import YEAR, Winters, season_of, winters_of

type Setting = str | bool | Sequence[Setting] | Mapping[str, Setting]

_TEMPLATE = """\
# A first study. Read the assumptions below, then run `jaxepi fit` on this file.

[model]
compartments = "sir"      # or "sis", "seir"
kernel = "exponential"    # how people remember the news; "erlang" takes order = N
response = "hyperbolic"   # how the news lowers contacts; "none" gives plain SIR
message = "prevalence"    # what the news reports; or "incidence"
{population}
{start}
# Rates are per day. A number or a fraction is fixed; a table is estimated, with that prior.
[parameters]
# The recovery rate. This assumes that people are infectious for 7 days: set it for your disease.
gamma = "1/7"
{long_run}# The transmission rate. R0 is beta / gamma.
beta = {{ prior = "lognormal", median = {beta} }}
# The strength of the response: contacts halve when the remembered message is 1 / zeta.
zeta = {{ prior = "lognormal", median = {zeta:.0f}, sigma = {spread} }}
# How fast memory fades. The mean delay is 1 / epsilon days.
epsilon = {{ prior = "lognormal", median = {epsilon} }}
# The share of infections that are counted as {counted}. Counts alone say little about it, so
# this prior matters: narrow it if you can, or fix it.
k = {share}
# The share of people who are infectious at the start.
I0 = {{ prior = "lognormal", median = {initial:.1g}, sigma = {initial_spread} }}
{noise_parameter}

[[series]]
{reading}
measures = "{measures}"
reporting = "k"
noise = "{noise}"
{observing}
{drift}"""
_COUNT_NOISE = """\
# The scatter of the counts: their variance is mean + mean^2 / dispersion.
dispersion = {{ prior = "lognormal", median = {} }}"""
_CONTINUOUS_NOISE = """\
# The scatter of the values, which are not whole numbers. They must still be numbers of people.
noise_sd = {{ prior = "lognormal", median = {:.1g}, sigma = 1.5 }}"""
_WANING = """\
# Immunity wanes, so that waves can come again. This assumes that it lasts a year.
omega = "1/365"
"""
_SEASON = """\
# {count} waves came at the same time of year, so transmission has a season:
# beta is multiplied by 1 + seasonality * cos(2 pi (t - season_peak) / 365).
# The priors of these two, and of S0, beta and k, are centred on what the counts imply if
# {attack:.0%} of people are infected in a year. That share is an assumption.
seasonality = {{ prior = "beta", a = 3, b = {b:.2g} }}
season_peak = {{ prior = "normal", mean = {peak}, sd = 45 }}
# Immunity wanes, in about two years, and earlier years have left some people immune.
omega = {{ prior = "lognormal", median = "1/{immune_days}", sigma = 0.7 }}
S0 = {{ prior = "beta", a = {susceptible:.2g}, b = {immune:.2g} }}
"""
_REVERSION = """\
# The days over which beta returns to its usual level, after drifting away (see the end).
timescale_beta = { prior = "log-uniform", low = 30, high = 1000 }
"""
_DRIFT = """\
# This series {reason}. Over such a time transmission changes for many reasons,
# such as variants, vaccines and weather, and one fixed course would take them all for behaviour.
# So beta drifts, and the fit tests whether feedback is still needed.
[[drift]]
on = "beta"
timescale = "timescale_beta"   # with none, it is a random walk
"""
_NO_DRIFT = """\
# One short wave may follow a fixed course. If the fit is poor, or to test whether the data need
# behaviour at all, let transmission drift:
# [[drift]]
# on = "beta"
"""
_INFECTIOUS_DAYS = 7  # as in the template
_LONG_DAYS = 180
# As is usual for a seasonal respiratory virus: the share infected in a year, and immunity's length.
_ATTACK, _IMMUNE_DAYS = 0.15, 730


class Counted(NamedTuple):
    """The share of infections and the days to a count, as is usual for a respiratory virus."""

    share: float
    delay: int
    sd: int
    words: str  # That give it away in the name of a column or a file.


COUNTED = {
    "cases": Counted(0.3, 7, 5, "case|casi|fall|faelle|positiv"),
    "admissions": Counted(0.01, 10, 6, "hosp|admi[st]|ricover|krankenh|ingres"),
    "deaths": Counted(
        0.005, 20, 10, "death|dead|died|d[eé]c[eèé]|tode|mort[eia]|muert|fallec|^dc$"
    ),
}


def guess_counted(column: str, file: str) -> str:
    """From the name of the column, or else of the file."""
    for name in (column, file):
        for counted in reversed(COUNTED):
            if re.search(COUNTED[counted].words, name.casefold()):
                return counted
    return "cases"


def _reason_for_drift(series: Series) -> str | None:
    values = series.values[~np.isnan(series.values)]
    if series.edges[-1] > _LONG_DAYS:
        return f"covers {series.edges[-1]:,.0f} days"
    waves = count_waves(values) if len(values) >= 20 and series.edges[-1] > 60 else 0
    return "has several waves" if waves > 1 else None


def file_name(file: Path) -> str:
    if "\\" in file.as_posix() or re.search("[\ud800-\udfff]", str(file)):
        raise InputError(f"A study file cannot name {str(file)!a}. Rename the table.")
    return file.as_posix()


def _reading(series: Series, file: Path, options: Mapping[str, Setting], prevalence: bool) -> str:
    origin = series.origin
    found = {"date": list(origin.date_columns), "value": origin.value_column}
    reading: dict[str, Setting] = {"file": file_name(file)} | {
        key: item for key, item in found.items() if item
    }
    reading |= {key: item for key, item in options.items() if key not in reading}
    lines = [f"{key} = {as_toml(item)}" for key, item in reading.items()]
    for key, index in (("from", 0), ("to", -1)):
        if key not in reading:
            dated = isinstance(series.start, datetime)
            lines.append(f"# {key} = {series.label(index) if dated else series.dates[index]}")
    if not ({"cumulative", "count_rows"} & set(reading) or prevalence):
        lines.append("# cumulative = true   # if the values are running totals")
    return "\n".join(lines)


def _earlier(series: Series, days: int) -> str:
    if isinstance(series.start, datetime):
        return (series.start - timedelta(days)).date().isoformat()
    return f"{series.start - days:.10g}"


def winters_in(series: Series, prevalence: bool) -> Winters | None:
    return winters_of(series, series.values / (1 if prevalence else np.diff(series.edges)))


def _season(
    series: Series, winters: Winters, ill: np.ndarray, delay: int, lead: int
) -> tuple[str, str]:
    """The lines of the season, and the prior of beta. `ill` is a share of everyone."""
    found = season_of(series, ill, 1 / _INFECTIOUS_DAYS, 1 / _IMMUNE_DAYS)
    amplitude, susceptible = np.clip(found.amplitude, 0.03, 0.7), min(found.susceptible, 0.9)
    day = round((found.peak - delay) % YEAR)
    lines = _SEASON.format(
        count=winters.waves,
        attack=np.nanmean(ill) / _INFECTIOUS_DAYS * YEAR,
        b=3 * (1 - amplitude) / amplitude,
        peak=_earlier(series, -day) if isinstance(series.start, datetime) else day + lead,
        immune_days=_IMMUNE_DAYS,
        susceptible=20 * susceptible,
        immune=20 * (1 - susceptible),
    )
    return lines, f"{found.R0 / _INFECTIOUS_DAYS:.2g}, sigma = 0.4"


def study_text(
    series: Series,
    file: Path,
    options: Mapping[str, Setting],
    *,
    population: float | None,
    prevalence: bool,
    counted: str,
) -> str:
    """A study that reads `file` with these study-file `options`, and that suits its data."""
    usual, reason, seen = COUNTED[counted], _reason_for_drift(series), ~np.isnan(series.values)
    values, lengths = series.values[seen], np.diff(series.edges)[seen]
    whole = np.allclose(values, np.rint(values), rtol=0, atol=1e-6)
    ill = np.maximum(values, 1) * (1 if prevalence else _INFECTIOUS_DAYS / lengths)
    # With no population yet, the priors are wider, and centred on a peak of 1% of people ill.
    people = population or 100 * ill.max() / usual.share
    # The share must leave room for the counts: at most one infection for two people in a year.
    yearly = np.sum(ill * lengths) / _INFECTIOUS_DAYS / max(series.edges[-1] / 365, 1)
    share = min(max(usual.share, 2 * yearly / people), 0.3)

    if winters := winters_in(series, prevalence):
        yearly = np.sum(ill * lengths) / lengths.sum() / _INFECTIOUS_DAYS * YEAR
        people = population or yearly / _ATTACK / usual.share
        share = min(yearly / people / _ATTACK, 0.5)

    first = ill[: 3 if lengths[0] < 3 else 1].mean()
    observing, lead = [], 0
    delay = f"delay = {{ mean = {usual.delay}, sd = {usual.sd} }}"
    whole_days = not (series.edges % 1).any() and not (
        isinstance(series.start, datetime) and series.start.time() != time()
    )
    if not prevalence and whole_days:
        observing.append(f"# Days from infection to being counted, as is usual for {counted}.")
        # For one wave of cases a delay only shifts the dates.
        lead = 2 * usual.delay if reason or counted != "cases" else 0
        observing.append(delay if lead else f"# {delay}   # then move start earlier")
    if reason and has_weekly_rhythm(series):
        observing.append("# The counts depend on the day of the week.")
        observing.append("weekdays = true   # or weekly = true, which fits several times faster")
    start = f"start = {_earlier(series, lead)}   # so that the first counts are on their way\n"
    long_run, beta = _WANING * bool(reason), "0.4, sigma = 0.7"
    if winters:
        shares = np.full(len(series), np.nan)
        shares[seen] = ill / share / people
        # New infections run ahead of the number ill, which these stand in for.
        late = usual.delay * bool(lead) - _INFECTIOUS_DAYS * (not prevalence)
        long_run, beta = _season(series, winters, shares, late, lead)
    return _TEMPLATE.format(
        beta=beta,
        population=f"population = {population:_.15g}"
        if population
        else "# population = 1_000_000   # needed: remove the first # and give your own number",
        start=start if lead else "",
        long_run=long_run + _REVERSION * bool(reason),
        zeta=float(f"{max(1, people / ill.max()):.1g}"),
        epsilon="0.03, sigma = 1" if reason else "0.1, sigma = 1.5",
        counted=counted,
        share='{ prior = "beta", a = 3, b = 7 }'
        if counted == "cases" and not winters
        else f'{{ prior = "lognormal", median = {share:.1g}, sigma = 0.7 }}',
        spread=2 if population else 4,
        # An outbreak that is growing was smaller when the first of its counts were infected.
        initial=min(0.01, first / share / people / (1 + lead / 7)),
        initial_spread=(2 if population else 4) + bool(lead),
        noise_parameter=_COUNT_NOISE.format("50, sigma = 2" if reason else "20, sigma = 1")
        if whole
        else _CONTINUOUS_NOISE.format(values.std() / 4 or 1),
        reading=_reading(series, file, options, prevalence),
        measures="prevalence" if prevalence else "incidence",
        noise="negative-binomial" if whole else "normal",
        observing="".join(f"{line}\n" for line in observing),
        drift=_DRIFT.format(reason=reason) if reason else _NO_DRIFT,
    )


def as_toml(value: Setting) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{as_toml(k)} = {as_toml(v)}" for k, v in value.items()) + " }"
    if not isinstance(value, str):
        return as_toml(value[0]) if len(value) == 1 else f"[{', '.join(map(as_toml, value))}]"
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda m: f"\\u{ord(m[0]):04x}", value) + '"'
