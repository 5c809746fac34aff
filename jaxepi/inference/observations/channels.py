"""Series as compiled code sees them.

Values, times and fixed numbers are arrays, so that new data of the same shape compile nothing.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.errors import InputError, suggest
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.noise import NOISES, Noise
from jaxepi.inference.observations.observed import Observed
from jaxepi.inference.observations.policies import PolicyFactor
from jaxepi.inference.observations.weekdays import weekday_factors, weekdays_of
from jaxepi.models.antibodies import SEROPOSITIVE, tracks_antibodies
from jaxepi.models.groups.grouped import Grouped
from jaxepi.models.groups.groups import split
from jaxepi.models.groups.values import ByGroup
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced

# Keeps logarithms finite where the model expects nothing.
LEAST_MEAN = 1e-150
# The share of values taken to be outliers, unless the parameter `outliers` gives another.
OUTLIERS = 0.002
_OF_TESTS = ("trials", "sensitivity", "false positives")
# The dispersion of a negative binomial that stands for a Poisson.
_POISSON = 1e14


def infected_people(model: Model, quantities: Mapping[str, Numbers]) -> Array:
    model = model.one_group  # Its names are those of the totals.
    infected = [quantities[name] for name in model.infected if name in model.hosts]
    return jnp.asarray(sum(infected, jnp.zeros_like(quantities[model.states[0]])))


def everyone(model: Model, params: Params) -> Scalar:
    """The whole population, in the model's units."""
    hosts = np.isin(model.states, model.hosts)
    return model.start(params)[hosts].sum() if model.units == "people" else 1.0


def people_in_one(model: Model, data: Data) -> float:
    """How many people a state of 1 stands for."""
    return 1.0 if model.units == "people" else data.population or 1.0


class Channel(eqx.Module):
    """One series, or all the serosurveys."""

    values: Numbers
    seen: Numbers
    known_at: Numbers  # When each value is complete.
    roles: dict[str, Numbers | str]
    measures: str
    summed: bool  # Added up over each interval, rather than a level at its start.
    noise_name: str
    per_head: bool = False  # Whether the quantity is taken as a share of the population.
    delay: str | None = None
    weekdays: tuple[str, ...] = ()
    weekday: Numbers | None = None
    group: Numbers | None = None  # Its place among the `groups`, unless all are measured together.
    groups: int = 0
    # The policies on the "count" (share reported × scale), and on each role that the noise reads.
    policies: dict[str, PolicyFactor] = eqx.field(default_factory=dict)
    spans: Numbers | None = None  # With those, the days over which each value was measured.
    longest: float = 0.0
    lengths: Numbers | None = None  # By which each sum is divided, if the values are means.
    # If the newest values are incomplete: the share of each that is in, and its relative variance.
    completeness: tuple[Numbers, Numbers] | None = None

    @property
    def noise(self) -> Noise:
        return NOISES[self.noise_name]

    def role(self, name: str, params: Params, index: Numbers | None = None) -> Scalar:
        """The number that has this role. If each value has its own, that at `index`."""
        given = self.roles[name]
        if isinstance(given, str):
            by_group = self.group is not None and np.shape(params[given])[-1:] == (self.groups,)
            if by_group and is_traced(self.group):
                return jnp.asarray(params[given])[..., self.group]
            return params[given][..., self.group] if by_group else params[given]
        return jnp.asarray(given)[index] if given.ndim and index is not None else given

    def spread(self, params: Params, index: Numbers | None = None) -> tuple[Scalar, ...]:
        """The numbers that the noise reads, for each value or for those at `index`."""

        def in_force(role: str) -> Scalar:
            value = self.role(role, params, index)
            return value * self._factor(role, params, index) if role in self.policies else value

        return self.widened(tuple(map(in_force, self.noise.reads)), index)

    def widened(self, spread: tuple[Scalar, ...], index: Numbers | None = None) -> tuple:
        """The spread of the values as they stand, from that of final ones."""
        if self.completeness is None:
            return spread
        assert self.noise.widened
        own = [jnp.asarray(each) for each in (self.values, *self.completeness)]
        return self.noise.widened(*(x if index is None else x[index] for x in own), *spread)

    @property
    def final(self) -> Self:
        """The channel of the values once all their reports are in."""
        return dataclasses.replace(self, completeness=None)

    def outliers(self, params: Params) -> Scalar:
        """The share of its values that a model with drift takes for outliers."""
        return (
            0.0 if self.measures in ("attack", SEROPOSITIVE) else params.get("outliers", OUTLIERS)
        )

    def _factor(self, role: str, params: Params, index: Numbers | None) -> Array:
        """The mean of the policies' factor over the span of each value, or of those at `index`."""
        spans = jnp.asarray(self.spans)
        return jnp.vectorize(
            lambda t0, t1: self.policies[role].mean(t0, t1, self.longest, params, self.group)
        )(*jnp.unstack(spans if index is None else spans[index], axis=-1))

    def until(self, day: float) -> Self:
        """Later values are erased, not skipped."""
        seen = self.seen & (self.known_at <= day + 1e-6)
        return dataclasses.replace(self, seen=seen, values=np.where(seen, self.values, 1.0))

    def delay_moments(self, params: Params) -> tuple[Scalar, Scalar]:
        mean = self.role("delay.mean", params)
        return mean, self.role("delay.sd", params) if "delay.sd" in self.roles else mean / 2

    def own(self, quantities: Mapping[str, Array]) -> Mapping[str, Array]:
        """The quantities of the group that is measured. One that all share is its own too."""
        if self.group is None or not isinstance(quantities, ByGroup):
            return quantities
        parts = {name: jnp.take(x, self.group, axis=-1) for name, x in quantities.parts.items()}
        return quantities.wholes | parts

    def level(self, model: Model, quantities: Mapping[str, Array]) -> Array:
        """What a series of levels measures, among the model's states and outputs."""
        quantities = self.own(quantities)
        if self.measures == "prevalence" and "I" not in quantities and model.infected:
            return infected_people(model, quantities)
        name = {"prevalence": "I", "information": "M"}.get(self.measures, self.measures)
        if name not in quantities:
            choices = ["incidence", "prevalence", "information", *model.flow_names, *quantities]
            raise InputError(f"A series cannot measure '{name}'. {suggest(name, choices)}")
        return quantities[name]

    def expected(self, model: Model, quantity: Array, params: Params, index: Array) -> Array:
        """The expectation of one value, given the quantity that it measures.

        A flow must come with each day weighed by `policies["count"]`, if there is one.
        """
        mean = self.role("reporting", params) * self.role("scale", params) * quantity
        if self.lengths is not None:
            mean /= jnp.asarray(self.lengths)[index]
        if self.completeness is not None:
            mean *= jnp.asarray(self.completeness[0])[index]
        if self.per_head:
            mean /= everyone(model, params)
        if "count" in self.policies and not self.summed:
            mean *= self._factor("count", params, index)
        if self.weekday is not None:
            params = model.params_at(jnp.asarray(self.known_at)[index] - 0.5, params)
            mean *= weekday_factors(self.weekdays, params)[jnp.asarray(self.weekday)[index]]
        if "trials" in self.roles:
            trials, true, false = (self.role(name, params, index) for name in _OF_TESTS)
            mean = trials * (false + (true - false) * jnp.minimum(mean, 1.0))
        least = -jnp.inf if self.noise.support == "real" else LEAST_MEAN
        return jnp.where(mean < least, least, mean)


def _series_channel(model: Model, data: Data, observed: Observed) -> Channel:
    values = observed.series.values
    groups, group = model.groups, observed.group
    place = groups.index(group) if groups and group is not None else None
    roles: dict[str, Any] = {"scale": people_in_one(model, data) if observed.counts_people else 1.0}
    per_head = observed.trials is not None and observed.scale is None and observed.measures_people
    if observed.trials is not None:
        roles |= dict(zip(_OF_TESTS, (observed.trials, 1.0, 0.0), strict=True))
    if per_head and groups and place is not None:
        roles["scale"] = 1 / groups.shares[place]
    roles |= {role: value for role, (value, _) in observed.roles().items()}
    edges, added = data.edges(observed), observed.added_up(model)
    summed, lengths = added is not None, np.diff(edges) if observed.is_averaged(model) else None
    measures = added or observed.measures
    if isinstance(model.field, Grouped) and groups and place is not None and lengths is not None:
        # A group's sum is weighed by its size, as a number of people is.
        amount = observed.quantity in (*model.field.amounts, "prevalence")
        lengths = lengths if amount else lengths * groups.shares[place]
    factors = {
        "count": PolicyFactor.of(model, observed.reporting, observed.scale),
        "reporting": PolicyFactor.of(model, observed.reporting),
        "noise_parameter": PolicyFactor.of(model, roles.get("noise_parameter")),
    }
    policies = {role: factor for role, factor in factors.items() if factor}
    spans = [edges[:-1], edges[1:]] if summed else [data.stamps(observed)] * 2
    noise, completeness = observed.noise, None
    if observed.completeness is not None and observed.trials is None:
        share, sd = observed.known_so_far
        completeness = share, np.expm1(sd**2)
        if noise == "poisson":
            noise, roles["noise_parameter"] = "negative-binomial", _POISSON
    return Channel(
        values=np.where(np.isnan(values), 1.0, values),
        seen=~np.isnan(values),
        known_at=edges[1:],
        roles={k: v if isinstance(v, str) else np.asarray(v, float) for k, v in roles.items()},
        measures=split(measures)[0] if groups else measures,
        summed=summed,
        noise_name=noise,
        per_head=per_head,
        delay=observed.delay.distribution if observed.delay else None,
        weekdays=data.weekday_names(observed),
        weekday=weekdays_of(observed.series) if observed.weekdays else None,
        group=None if place is None else np.asarray(place),
        groups=len(groups or ()),
        policies=policies,
        spans=np.stack(spans, axis=1) if policies else None,
        longest=float(np.ceil((spans[1] - spans[0]).max())) if policies else 0.0,
        lengths=lengths,
        completeness=completeness,
    )


def _survey_channel(model: Model, data: Data) -> Channel:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(survey, name) for survey in data.serosurveys], float)

    first, tracked = data.serosurveys[0], tracks_antibodies(model)
    assert tracked or not first.fading, "the model must be Data.as_surveyed"
    tests = column("tested"), column("sensitivity"), 1 - column("specificity")
    roles: dict[str, Numbers | str] = dict(zip(_OF_TESTS, tests, strict=True))
    roles |= dict.fromkeys(("reporting", "scale"), np.ones(()))
    if spread := first.roles().get("noise_parameter", (None,))[0]:
        roles["noise_parameter"] = spread if isinstance(spread, str) else np.asarray(spread, float)
    seen, days = ~np.isnan(column("positive")), data.survey_days
    values = np.where(seen, column("positive"), 1.0)
    measures = SEROPOSITIVE if tracked else "attack"
    return Channel(values, seen, days, roles, measures, False, first.noise, True)


def channels_of(model: Model, data: Data) -> tuple[Channel, ...]:
    surveys = [_survey_channel(model, data)] if data.serosurveys else []
    return (*(_series_channel(model, data, each) for each in data.observed), *surveys)


def reading_times(model: Model, data: Data) -> np.ndarray:
    """Time 0, the edges of every interval, and each moment at which a level was measured."""
    levels = [data.stamps(each) for each in data.observed if not each.added_up(model)]
    edges = map(data.edges, data.observed)
    return np.unique(np.concatenate([np.zeros(1), data.survey_days, *edges, *levels]))
