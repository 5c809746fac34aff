"""What was observed, and how it relates to the model."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from jaxepi.custom_types import NumberOrName
from jaxepi.errors import InputError, suggest
from jaxepi.inference.observations.noise import NOISES, Noise
from jaxepi.inference.observations.trials import aligned
from jaxepi.models.flows.behaviour import ACTIVITY
from jaxepi.models.flows.declaration import integral
from jaxepi.models.groups.groups import member, split
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, fraction
from jaxepi.series.completeness import Completeness, stated
from jaxepi.series.rules import When
from jaxepi.series.series import Series

_MEASURES = ("incidence", "prevalence", "information")
# Measures of behaviour, which are ratios or shares.
INDICES = (ACTIVITY, "coverage", "fatigue")
_REPORTING = fraction("share reported", 0.3)._replace(excludes_low=True)
_SCALE = Parameter(0.0, math.inf, "scale of a series", "", 1e3, 6.0, excludes_low=True)
_POSITIVITY = _SCALE._replace(meaning="factor on the share positive", typical=3.0, spread=2.0)
_BASELINE = _SCALE._replace(meaning="usual level of activity", typical=1.0, spread=2.0)
_DELAY = Parameter(0.0, 180.0, "reporting delay", "days", 7.0, 1.0, excludes_low=True)
_FADING = Parameter(0.0, math.inf, "rate at which antibodies fade", "per day", 0.002, 1.0)
SURVEY_SPREAD = "survey_concentration"


@dataclass(frozen=True)
class ReportingDelay:
    """Days from infection to report: gamma or lognormal, by default with sd = mean/2.

    `mean` and `sd` are each a number of days, or the name of a parameter. `distribution` is "gamma"
    or "lognormal".
    """

    mean: NumberOrName
    sd: NumberOrName | None = None
    distribution: str = "gamma"

    def __post_init__(self) -> None:
        if self.distribution not in (kinds := ("gamma", "lognormal")):
            cause = f"Unknown delay distribution '{self.distribution}'"
            raise InputError(f"{cause}. {suggest(self.distribution, kinds)}")


@dataclass(frozen=True, eq=False)
class Observed:
    """A series and how it arose. Its expectation is reporting × scale × the quantity measured.

    - `series`: a `Series`, or anything that `read_series` reads with no options.
    - `measures`: "incidence" or the name of a flow, each summed over an interval; or "prevalence",
      "information", or any state or output of the model, each taken on the interval's date.
      With groups that is the total, and "incidence[young]" is one group's. "activity" is the
      response times the policies. It is averaged over each interval, as is any quantity whose
      series was read with `aggregate="mean"`.
    - `reporting`: the share that is counted, as a number or the name of a parameter.
    - `scale`: by default the population; but 1 for activity, and for information or coverage with
      a noise that is not of counts. For activity it is the baseline, which may drift.
    - `noise`: "negative-binomial", "poisson", "rounded-normal", "normal", "lognormal", "binomial"
      or "beta-binomial". Its parameter is named `dispersion`, `psi`, `noise_sd` or `concentration`,
      unless `noise_parameter` gives another name or a number. For values that are not whole, the
      default is lognormal for activity, and normal for coverage.
    - `trials`: for the last two, the tests of which the series counts the positives: a `Series`, or
      a number for each value or for all. The product above is then the chance that a test is
      positive, and the default `scale` makes the quantity a share of the population or the group.
    - `delay`: a `ReportingDelay`. `weekdays`: estimate an effect for each day of the week.
    - `fitted`: False for a series that people may hear, but that the model need not explain.
    - `completeness`: the share that is known so far of each of the newest values, newest first; or
      a mapping of those as `share`, and of the `sd` of their logs; or what `learn_completeness`
      gave. By default it is learnt, if the series has versions. `[]` takes every value as final.
    """

    series: Series
    _: KW_ONLY
    measures: str = "incidence"
    reporting: NumberOrName = 1.0
    scale: NumberOrName | None = None
    noise: str = "negative-binomial"
    noise_parameter: NumberOrName | None = None
    delay: ReportingDelay | None = None
    weekdays: bool = False
    trials: Series | ArrayLike | None = None
    fitted: bool = True
    completeness: Completeness | ArrayLike | Mapping[str, ArrayLike] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.series, Series):
            from jaxepi.series.read import read_series

            object.__setattr__(self, "series", read_series(self.series))
        if (folded := self.quantity.strip().casefold()) in _MEASURES:
            measures = folded if self.group is None else member(folded, self.group)
            object.__setattr__(self, "measures", measures)
        if self.group is not None and not self.series.name.endswith(self.group):
            named = replace(self.series, name=f"{self.series.name} {self.group}")
            object.__setattr__(self, "series", named)
        if self.noise not in NOISES:
            raise InputError(f"Unknown noise '{self.noise}'. {suggest(self.noise, NOISES)}")
        if (self.trials is None) == ("trials" in self.law.reads):
            remedy = "Give trials" if self.trials is None else 'Choose noise = "binomial"'
            cause = "needs the number of tests" if self.trials is None else "takes no trials"
            raise InputError(f"The noise '{self.noise}' {cause}. {remedy}.")
        if self.trials is not None:
            object.__setattr__(self, "trials", aligned(self.trials, self.series))
        if self.completeness is not None:
            object.__setattr__(self, "completeness", given := stated(self.completeness))
            if self.trials is not None and len(given):
                raise InputError(
                    "Positives and their trials come in together, so their share is taken as it "
                    "is. Drop completeness."
                )
        if self.quantity in _MEASURES[1:]:
            self.refuse_delay()
        if self.weekdays and (self.series.step_days != 1 or self.series.spacing != "regular"):
            raise InputError("Weekday effects need daily values. Drop weekdays.")
        for role, (value, kind) in self.roles().items():
            if not isinstance(value, str):
                kind.check(role, value)

    @property
    def law(self) -> Noise:
        return NOISES[self.noise]

    @property
    def known_so_far(self) -> tuple[np.ndarray, np.ndarray]:
        """For each value, its expected share of the final one, and the sd of that share's log."""
        return stated([] if self.completeness is None else self.completeness).of(self.series)

    @property
    def quantity(self) -> str:
        """What is measured, whether in one group or in all."""
        return split(self.measures)[0]

    @property
    def group(self) -> str | None:
        return split(self.measures)[1]

    def value_of(self, role: NumberOrName, estimates: Mapping[str, float]) -> float:
        """Among estimates by element, where the series' group may have its own."""
        if not isinstance(role, str):
            return role
        own = {name.casefold(): value for name, value in estimates.items()}
        return (
            estimates[role] if role in estimates else own[member(role, str(self.group)).casefold()]
        )

    def refuse_delay(self) -> None:
        if self.delay:
            raise InputError(
                f"A reporting delay applies to incidence or a flow, not {self.measures}. Drop it."
            )

    def is_summed(self, model: Model) -> bool:
        """Whether each value is a flow added up over its interval, rather than a level."""
        return not {self.measures, self.quantity}.isdisjoint(("incidence", *model.flow_names))

    def is_averaged(self, model: Model) -> bool:
        """Whether each value is a mean over its interval. A survey at uneven dates is none."""
        usual = self.quantity == ACTIVITY and self.series.spacing != "uneven"
        return self.series.origin.averaged or (usual and not self.is_summed(model))

    def added_up(self, model: Model) -> str | None:
        """The flow that is added up over each interval, for a sum or for a mean."""
        if self.is_summed(model):
            return self.measures
        return integral(self.measures) if self.is_averaged(model) else None

    def roles(self) -> dict[str, tuple[NumberOrName, Parameter]]:
        """The numbers or parameter names that describe the observation, each with its range."""
        noise, proxy = self.law, self.quantity in ("information", "M")
        reporting = _SCALE if proxy and not noise.counts else _REPORTING
        scale = _SCALE
        if self.quantity == ACTIVITY:
            reporting = scale = _BASELINE
        spread = noise.parameter_name if self.noise_parameter is None else self.noise_parameter
        roles: dict[str, Any] = {
            "reporting": (self.reporting, reporting if self.trials is None else _POSITIVITY),
            "scale": (self.scale, scale),
            "noise_parameter": (spread, noise.parameter),
            "delay.mean": (self.delay and self.delay.mean, _DELAY),
            "delay.sd": (self.delay and self.delay.sd, _DELAY),
        }
        return {role: (v, kind) for role, (v, kind) in roles.items() if v is not None and kind}

    @property
    def measures_people(self) -> bool:
        return self.quantity not in ("information", "M", "Rt", "contact", *INDICES)

    @property
    def counts_people(self) -> bool:
        """Whether the scale is the population."""
        people = (self.law.counts and self.quantity != ACTIVITY) or self.measures_people
        return self.scale is None and self.trials is None and people


@dataclass(frozen=True)
class Serosurvey:
    """Of `tested` people on `date`, `positive` had antibodies from an infection since time 0.

    - `sensitivity` and `specificity`: those of the test.
    - `fading`: the rate a day at which those who have recovered lose them.
    - `noise`: "binomial", or "beta-binomial" for samples that differ by more than chance. Its
      parameter is named `survey_concentration`, unless `noise_parameter` gives another.

    The surveys of one fit have these in common. A `positive` of NaN is a missing value, which
    lets a region with no survey be pooled with those that have some.
    """

    date: When
    positive: float
    tested: int
    sensitivity: float = 1.0
    specificity: float = 1.0
    _: KW_ONLY
    fading: NumberOrName | None = None
    noise: str = "binomial"
    noise_parameter: NumberOrName | None = None

    def __post_init__(self) -> None:
        from jaxepi.series.cells.dates import parse_date

        object.__setattr__(self, "date", parse_date(self.date))
        positive = 0 if self.missing else self.positive
        if not 0 <= positive <= self.tested > 0 or positive % 1 or self.tested % 1:
            raise InputError("positive and tested must be whole numbers, positive at most tested.")
        for count in ("tested", *["positive"] * (not self.missing)):
            object.__setattr__(self, count, int(getattr(self, count)))
        if not 1 - self.specificity < self.sensitivity <= 1 or self.specificity > 1:
            raise InputError("sensitivity and specificity must be at most 1, with a sum above 1.")
        if self.noise not in (laws := [k for k, law in NOISES.items() if "trials" in law.reads]):
            cause = f"A serosurvey cannot have the noise '{self.noise}'"
            raise InputError(f"{cause}. {suggest(self.noise, laws)}")
        if self.noise_parameter is not None and not NOISES[self.noise].parameter:
            raise InputError('Binomial noise has no parameter. Give noise = "beta-binomial".')
        for role, (value, kind) in self.roles().items():
            if not isinstance(value, str):
                kind.check(role, value)

    @property
    def missing(self) -> bool:
        return math.isnan(self.positive)

    def roles(self) -> dict[str, tuple[NumberOrName, Parameter]]:
        """As those of `Observed`."""
        spread = SURVEY_SPREAD if self.noise_parameter is None else self.noise_parameter
        roles: dict[str, Any] = {
            "fading": (self.fading or None, _FADING),
            "noise_parameter": (spread, NOISES[self.noise].parameter),
        }
        return {role: (v, kind) for role, (v, kind) in roles.items() if v is not None and kind}
