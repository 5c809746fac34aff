"""People hear the reports: the message is a reported series, per person per day.

A model holds only its own expected reports, so its dynamics need no series. A fit gives it the
published ones as arrays among the parameters, which are data to compiled code.
"""

import math
from dataclasses import dataclass
from typing import ClassVar

import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import NumberOrName, Params, Time
from jaxepi.errors import InputError
from jaxepi.models.flows.parser import parse
from jaxepi.models.flows.terms import Given, Term, combine, names_in, number, substitute
from jaxepi.models.parameters import Parameter, unlisted

EXPECTED_REPORTS = "expected_reports"
# Between two of the DAYS the message is TOLD + CARRIED × the model's own expected reports. The two
# tables have an entry for the time before the first day, too.
DAYS, TOLD, CARRIED = map(unlisted, ("days of the news", "news told", "news carried"))
TOLD_NOW, CARRIED_NOW = map(unlisted, ("told", "carried"))
_MOST_STAGES, _STAGES_IF_ESTIMATED = 16, 9


@dataclass(frozen=True)
class Reports:
    """The reports of the `series` that people hear: `reporting` × the flow that it `measures`.

    They come after a delay with the mean `delay` and the sd `delay_sd`, by default half of that.
    `hears="cases"` is short for `Reports("cases")`. A fit takes all but the name from the series.
    """

    series: str
    measures: str = "incidence"
    reporting: NumberOrName = "k"
    delay: NumberOrName | None = None
    delay_sd: NumberOrName | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.series, str) or not self.series.strip():
            raise InputError('hears takes the name of a series, such as "cases".')
        for role in ("reporting", "delay", "delay_sd"):
            if not isinstance(value := getattr(self, role), str | None):
                Parameter(0.0, excludes_low=True).check(role, value)
                object.__setattr__(self, role, float(value))


def stage_count(mean: NumberOrName | None, sd: NumberOrName | None) -> int:
    """Of the chain that stands for a reporting delay."""
    if mean is None:
        return 0
    if sd is None:
        return 4
    if isinstance(mean, str) or isinstance(sd, str):
        return _STAGES_IF_ESTIMATED
    return min(math.ceil((mean / sd) ** 2 - 1e-9), _MOST_STAGES)


def stage_names(reports: Reports) -> tuple[str, ...]:
    count = stage_count(reports.delay, reports.delay_sd)
    return tuple(f"unreported{index + 1}" for index in range(count))


def _formula(text: str, **parts: Term) -> Term:
    term = substitute(parse(text), parts)
    return term if names_in(term) else round(number(term), 13)


def _chain(stages: int, mean: Term, sd: Term | None) -> tuple[Term, list[Term]]:
    """The rate of every stage, and the share of reports that enters at each.

    A report passes 1 + Binomial(stages − 1, p) stages, which matches the delay in mean and sd.
    """
    others = stages - 1
    passed: Term = float(others)
    if sd is not None and others:
        v = _formula(f"min(max((sd/mean)^2, 1/{stages}), 1 - 2e-9)", sd=sd, mean=mean)
        n = f"(v + 1/{others})"
        passed = _formula(f"(1 - v + sqrt((1 - v)*(1 - v + {n})))/{n}", v=v)
    p = _formula(f"min(passed/{others or 1}, 1)", passed=passed)
    shares = [
        _formula(f"{math.comb(others, at)} * p^{others - at} * (1 - p)^{at}", p=p)
        for at in range(stages)
    ]
    return _formula("(1 + passed)/mean", passed=passed, mean=mean), shares


def expected_reports(reports: Reports, flow: Term) -> tuple[Term, dict[str, Term]]:
    """The reports of a flow, and the rate of change of each stage of their delay."""
    names, changes = stage_names(reports), {}
    if reports.delay is None:
        return combine("*", reports.reporting, flow), {}
    rate, shares = _chain(len(names), reports.delay, reports.delay_sd)
    before: Term = 0.0
    for name, share in zip(names, shares, strict=True):
        gap = combine("+", combine("*", share, flow), before, combine("-", name))
        changes[name], before = combine("*", rate, gap), name
    return combine("*", reports.reporting, before), changes


def heard(own: Term) -> Term:
    """The message, of which `own` is what the model expects."""
    return Given((TOLD_NOW,), combine("+", TOLD_NOW, combine("*", CARRIED_NOW, own)), own)


@dataclass(frozen=True)
class Published:
    """Travels among the policies of a model that is being fitted, and reads the tables."""

    on: ClassVar[str] = TOLD_NOW

    def now(self, t: Time, params: Params) -> dict[str, Array]:
        if DAYS not in params:
            return {}
        index = jnp.searchsorted(jnp.asarray(params[DAYS]), t, "right", method="scan_unrolled")
        tables = {TOLD_NOW: TOLD, CARRIED_NOW: CARRIED}
        return {
            k: jnp.asarray(params[table])[index] for k, table in tables.items() if table in params
        }

    def breakpoints(self, params: Params) -> Array:
        return jnp.asarray(params[DAYS]) if DAYS in params else jnp.zeros(0)

    def parameters(self) -> dict[str, Parameter]:
        return {}
