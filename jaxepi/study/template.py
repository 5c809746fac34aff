"""The text of a first study file for a series."""

import re
from collections.abc import Mapping
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from jaxepi.errors import InputError
from jaxepi.series.series import Series

_TEMPLATE = """\
# A first study. Read the assumptions below, then run `jaxepi fit` on this file.

[model]
compartments = "sir"      # or "sis", "seir"
kernel = "exponential"    # how people remember the news; "erlang" takes order = N
response = "hyperbolic"   # how the news lowers contacts; "none" gives plain SIR
message = "prevalence"    # what the news reports; or "incidence"
{population}

# Rates are per day. A number or a fraction is fixed; a table is estimated, with that prior.
[parameters]
# The recovery rate. This assumes that people are infectious for 7 days: set it for your disease.
gamma = "1/7"
# The transmission rate. R0 is beta / gamma.
beta = {{ prior = "lognormal", median = 0.4, sigma = 0.7 }}
# The strength of the response: contacts halve when the remembered message is 1 / zeta.
zeta = {{ prior = "lognormal", median = {zeta:.0f}, sigma = {spread} }}
# How fast memory fades. The mean delay is 1 / epsilon days.
epsilon = {{ prior = "lognormal", median = 0.1, sigma = 1.5 }}
# The share of infections that is reported. Counts alone say little about it, so this prior
# matters: narrow it if you can, or fix it.
k = {{ prior = "beta", a = 3, b = 7 }}
# The share of people who are infectious at the start.
I0 = {{ prior = "lognormal", median = {initial:.1g}, sigma = {spread} }}
{noise_parameter}

[[series]]
{reading}
measures = "{measures}"
reporting = "k"
noise = "{noise}"
"""
_COUNT_NOISE = """\
# The scatter of the counts: their variance is mean + mean^2 / dispersion.
dispersion = { prior = "lognormal", median = 20, sigma = 1 }"""
_CONTINUOUS_NOISE = """\
# The scatter of the values, which are not whole numbers. They must still be numbers of people.
noise_sd = {{ prior = "lognormal", median = {:.1g}, sigma = 1.5 }}"""
_REPORTED, _INFECTIOUS_DAYS = 0.3, 7  # as in the template


def study_text(
    series: Series,
    file: Path,
    options: Mapping[str, Any],
    *,
    population: float | None,
    prevalence: bool,
) -> str:
    """A study that reads `file` with these study-file `options`, its priors scaled to the data."""
    if "\\" in file.as_posix() or re.search("[\ud800-\udfff]", str(file)):
        raise InputError(f"A study file cannot name {str(file)!a}. Rename the table.")
    origin = series.origin
    found = {"date": list(origin.date_columns), "value": origin.value_column}
    reading = {"file": file.as_posix()} | {key: item for key, item in found.items() if item}
    reading |= {key: item for key, item in options.items() if key not in reading}
    lines = [f"{key} = {_toml(item)}" for key, item in reading.items()]
    for key, index in (("from", 0), ("to", -1)):
        if key not in reading:
            dated = isinstance(series.start, datetime)
            lines.append(f"# {key} = {series.label(index) if dated else series.dates[index]}")
    if "cumulative" not in reading and not prevalence:
        lines.append("# cumulative = true   # if the values are running totals")

    values = series.values[~np.isnan(series.values)]
    whole = np.allclose(values, np.rint(values), rtol=0, atol=1e-6)
    # With no population yet, the priors are wider, and centred on a peak of 1% of people ill.
    per_value = 1 if prevalence else _INFECTIOUS_DAYS / series.step_days
    peak = max(values.max(), 1) * per_value / _REPORTED
    people = population or 100 * peak
    return _TEMPLATE.format(
        population=f"population = {population:_.15g}"
        if population
        else "# population = 1_000_000   # needed: remove the first # and give your own number",
        zeta=float(f"{max(1, people / peak / _REPORTED):.1g}"),
        spread=2 if population else 4,
        initial=min(0.01, max(values[:3].mean(), 1) * per_value / _REPORTED / people),
        noise_parameter=_COUNT_NOISE if whole else _CONTINUOUS_NOISE.format(values.std() / 4 or 1),
        reading="\n".join(lines),
        measures="prevalence" if prevalence else "incidence",
        noise="negative-binomial" if whole else "normal",
    )


def _toml(value: Any) -> str:
    if value is True:
        return "true"
    if isinstance(value, Mapping):
        return "{ " + ", ".join(f"{_toml(k)} = {_toml(v)}" for k, v in value.items()) + " }"
    if isinstance(value, list):
        return _toml(value[0]) if len(value) == 1 else f"[{', '.join(map(_toml, value))}]"
    return '"' + re.sub(r'["\\\x00-\x1f\x7f]', lambda m: f"\\u{ord(m[0]):04x}", value) + '"'
