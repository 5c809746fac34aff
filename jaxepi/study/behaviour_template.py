"""The text of a first study of measured behaviour, in which people hear a series of counts."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.series.series import Series
from jaxepi.study.template import Setting, as_toml

_TEMPLATE = """\
# A first study of behaviour: how {behaviour} answers the reports that people heard. The counts are
# heard and not fitted, so it assumes nothing about the disease. Fit it with the command that
# `jaxepi init` printed, or see "Measured behaviour" in the manual.

[model]
hears = {heard}
kernel = "exponential"    # how people remember the news; `compare --vary kernel` tries others
response = "hyperbolic"   # activity = baseline / (1 + zeta * M)
{fatigue}
{population}

# Rates are per day. A number or a fraction is fixed; a table is estimated, with that prior.
[parameters]
# Activity halves when people remember 1 / zeta reports per person per day.
zeta = {{ prior = "lognormal", median = {zeta:.10g}, sigma = 2 }}
# How fast memory fades. The mean delay is 1 / epsilon days.
epsilon = {{ prior = "lognormal", median = "1/14", sigma = 1 }}
{more}# The usual level of the series, and the scatter of its log.
baseline = {{ prior = "lognormal", median = {baseline:.2g}, sigma = {doubt} }}
noise_sd = {{ prior = "lognormal", median = 0.02, sigma = 1.5 }}
# The change in the log of the baseline over a week, for reasons that the model does not know.
drift_baseline = {{ prior = "lognormal", median = 0.02, sigma = 1.5 }}
outliers = 0   # with none, the likelihood is exact and fast

{tables}
[[drift]]
on = "baseline"
{common}{surveys}"""
_FATIGUE = """\
# zeta is multiplied by exp(-fatigue_rate * t). More testing also looks like fatigue.
fatigue_rate = { prior = "normal", mean = 0, sd = 0.01 }
"""
_ORDERS = """\
# Orders multiply activity by exp(orders * their index).
orders = {{ prior = "normal", mean = 0, sd = {:.1g} }}
"""
_COMMON = """
# What all regions share: national news, holidays, variants. Without it, any region's counts would
# seem to explain any other's behaviour.
[[drift]]
on = "baseline"
common = true
"""
_SURVEYS = """
# Serosurveys fix the share of infections that is reported, once the counts are fitted too.
# [[serosurvey]]
# file = {}
"""
_TIRING_DAYS = 180


class Column(NamedTuple):
    """A series, and the keys of a study that read it."""

    series: Series
    reading: Mapping[str, Setting]

    def table(self, kind: str, **keys: Setting) -> str:
        lines = [f"{key} = {as_toml(item)}" for key, item in {**self.reading, **keys}.items()]
        return "\n".join([f"[[{kind}]]", *lines, ""])


def shared_parameters(behaviour: Column, orders: Column | None) -> list[str]:
    """What regions have in common, in this study."""
    tires = float(behaviour.series.edges[-1]) > _TIRING_DAYS
    of_response = ["zeta", "epsilon", *["fatigue_rate"] * tires, *["orders"] * bool(orders)]
    return [*of_response, "noise_sd", "drift_baseline"]


def behaviour_text(
    behaviour: Column,
    counts: list[Column],
    orders: Column | None,
    *,
    population: Setting | None,
    people: float | None,
    regional: bool,
    surveys: str | None,
) -> str:
    """People hear the first of the `counts`. `people` live where these series are from."""
    heard, values = counts[0].series, behaviour.series.values
    tires = "fatigue_rate" in shared_parameters(behaviour, orders)
    high = max(float(np.nanquantile(heard.values / np.diff(heard.edges), 0.9)), 1e-3)
    ratio = 0.3 < np.nanmax(values) < 3
    tables = [behaviour.table("series", measures="activity", scale="baseline", noise="lognormal")]
    tables += [each.table("series", fit=False) for each in counts]
    more = _FATIGUE * tires
    if orders:
        tables.append(orders.table("covariate", link="exponential", effect="orders"))
        more += _ORDERS.format(1 / max(np.nanmax(np.abs(orders.series.values)), 1))
    size = f"{population:_.15g}" if isinstance(population, float) else as_toml(population or "")
    return _TEMPLATE.format(
        behaviour=as_toml(behaviour.series.name),
        heard=as_toml(heard.name),
        fatigue="# " * (not tires) + 'fatigue = "time"          # the response weakens with time',
        population=f"population = {size}"
        if population
        else "# population = 1_000_000   # needed: remove the first # and give your own number",
        zeta=float(f"{people / high:.1g}") if people else 1000,
        more=more,
        baseline=1 if ratio else np.nanmax(values),
        doubt=0.1 if ratio else 0.5,
        tables="\n".join(tables),
        common=_COMMON * regional,
        surveys=_SURVEYS.format(as_toml(surveys)) if surveys else "",
    )
