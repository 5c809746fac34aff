"""The likelihood: one solve, read out for every series.

Values, times and fixed numbers are arrays, so that new data of the same shape compile nothing.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.inference.observe.checked_data import Data, prepare
from jaxepi.inference.observe.noise import BINOMIAL, NOISES, Noise
from jaxepi.inference.observe.observations import Observed
from jaxepi.inference.observe.reporting import delayed, weekday_factors, weekdays_of
from jaxepi.models.model import Model
from jaxepi.models.parameters import as_float
from jaxepi.models.policy import resolve
from jaxepi.solve.simulate import Trajectory, require_start, solve, step_budget

# Keeps logarithms finite where the model expects nothing.
_LEAST_MEAN = 1e-150
# The optimiser, the sampler and the predictions then share one trace of the solve.
_solve = eqx.filter_jit(solve)


class Channel(eqx.Module):
    """One series, or all the serosurveys, on the likelihood's grid of times."""

    values: Any
    seen: Any
    # When each value is complete, and its place on the grid: an index for a level, or for
    # incidence the interval to which each cell belongs (None if the cells are the intervals).
    known_at: Any
    places: Any
    roles: dict[str, Any]
    measures: str
    noise_name: str
    day_of_cell: Any = None
    delay: str | None = None
    weekdays: tuple[str, ...] = ()
    weekday: Any = None

    @property
    def noise(self) -> Noise:
        return NOISES.get(self.noise_name, BINOMIAL)

    def spread(self, params: Params) -> Any:
        return resolve(self.roles.get("noise_parameter", 1.0), params)

    def _quantity(self, model: Model, solution: Trajectory, params: Params) -> Array:
        if self.measures == "prevalence" and "I" not in solution.values and model.infected:
            return jnp.stack([solution[name] for name in model.infected]).sum(axis=0)[self.places]
        if self.measures != "incidence":
            name = {"prevalence": "I", "information": "M"}.get(self.measures, self.measures)
            if name not in solution.values:
                choices = ["incidence", "prevalence", "information", *solution.values]
                raise InputError(f"A series cannot measure '{name}'. {suggest(name, choices)}")
            return solution[name][self.places]
        cells = solution["incidence"]
        if self.day_of_cell is not None:
            cells = jax.ops.segment_sum(cells, self.day_of_cell, len(self.places))
        if self.delay:
            given: list[Any] = [self.roles.get(f"delay.{key}") for key in ("mean", "sd")]
            mean, sd = (resolve(role, params) for role in given)
            cells = delayed(cells, self.delay, mean, sd)
        if self.places is None:
            return cells
        return jax.ops.segment_sum(cells, self.places, len(self.values))

    def expected(self, model: Model, solution: Trajectory, attack: Any, params: Params) -> Array:
        if self.measures == "attack":
            infected = jnp.minimum(attack[self.places], 1.0)
            share = self.roles["sensitivity"] * infected + self.roles["false"] * (1 - infected)
            return self.roles["noise_parameter"] * share

        def factor(t: Array) -> Any:
            current = model.params_at(t, params)
            return resolve(self.roles["reporting"], current) * resolve(self.roles["scale"], current)

        mean = jax.vmap(factor)(self.known_at - 1e-6) * self._quantity(model, solution, params)
        if self.weekdays:
            mean *= weekday_factors(self.weekdays, params)[self.weekday]
        return mean


class Prediction(NamedTuple):
    expected: list[Array]
    log_likelihood: list[Array]  # Of each value; 0 where it is missing, NaN if the solve failed.
    attack_rate: Array
    ok: Array

    @property
    def total(self) -> Array:
        return sum((terms.sum() for terms in self.log_likelihood), jnp.zeros(()))


class Likelihood(eqx.Module):
    model: Model
    channels: tuple[Channel, ...]
    ts: Any
    end_index: Any
    tolerance: Any
    max_steps: Any

    def __call__(self, params: Params) -> Prediction:
        model = self.model
        needs_flow = any(each.measures in ("incidence", "attack") for each in self.channels)
        incidence = needs_flow or model.new_infections is not None
        own = {name: jnp.asarray(params[name], float) for name in model.usage(params).read}
        solution = _solve(
            model,
            own,
            self.ts,
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            incidence=incidence,
        )
        attack = jnp.full(len(self.ts), jnp.nan)
        if incidence:
            first = sum((solution[name][:1] for name in model.infected), jnp.zeros(1))
            attack = jnp.cumsum(jnp.concatenate([first, solution["incidence"]]))
        expected, terms = [], []
        for channel in self.channels:
            mean = channel.expected(model, solution, attack, params)
            if channel.noise_name != "normal":
                mean = jnp.where(mean < _LEAST_MEAN, _LEAST_MEAN, mean)
            safe = jnp.where(channel.seen, mean, channel.values / 2)
            density = channel.noise.log_density(channel.values, safe, channel.spread(params))
            expected.append(mean)
            terms.append(jnp.where(channel.seen, density, 0.0) * jnp.where(solution.ok, 1, jnp.nan))
        return Prediction(expected, terms, attack[self.end_index], solution.ok)

    def until(self, day: float) -> "Likelihood":
        """The likelihood of what was known by `day`. Later values are erased, not skipped."""
        channels = []
        for channel in self.channels:
            seen = channel.seen & (channel.known_at <= day + 1e-6)
            values = np.where(seen, channel.values, 1.0)
            channels.append(dataclasses.replace(channel, seen=seen, values=values))
        return dataclasses.replace(self, channels=tuple(channels), ts=np.minimum(self.ts, day))

    def at_tolerance(self, tolerance: float) -> "Likelihood":
        return dataclasses.replace(self, tolerance=np.asarray(tolerance))


def _series_channel(data: Data, observed: Observed, ts: np.ndarray) -> Channel:
    edges, values = data.edges(observed), observed.series.values
    roles: dict[str, Any] = {"scale": data.population if observed.counts_people else 1.0}
    roles |= {role: value for role, (value, _) in observed.roles().items()}
    cells, day_of_cell = ts[:-1], None
    if observed.delay:
        cells, day_of_cell = np.arange(edges[-1]), np.floor(cells).astype(int)
    places: np.ndarray | None = np.searchsorted(ts, edges[:-1])
    if observed.measures == "incidence":
        # Cells outside the series get an index past its end, which segment_sum drops.
        places = np.where(cells < edges[0], len(values), np.searchsorted(edges, cells, "right") - 1)
        if not observed.delay and np.array_equal(ts, edges):
            places = None
    return Channel(
        values=np.where(np.isnan(values), 1.0, values),
        seen=~np.isnan(values),
        known_at=edges[1:],
        places=places,
        roles={k: v if isinstance(v, str) else np.asarray(v, float) for k, v in roles.items()},
        measures=observed.measures,
        noise_name=observed.noise,
        day_of_cell=day_of_cell,
        delay=observed.delay.distribution if observed.delay else None,
        weekdays=data.weekday_names(observed),
        weekday=weekdays_of(observed.series) if observed.weekdays else None,
    )


def _survey_channel(data: Data, ts: np.ndarray) -> Channel:
    def column(name: str) -> np.ndarray:
        return np.array([getattr(survey, name) for survey in data.serosurveys], float)

    roles = {
        "noise_parameter": column("tested"),
        "sensitivity": column("sensitivity"),
        "false": 1 - column("specificity"),
    }
    days, seen = data.survey_days, np.ones(len(data.serosurveys), bool)
    places = np.searchsorted(ts, days)
    return Channel(column("positive"), seen, days, places, roles, "attack", "binomial")


def build_likelihood(model: Model, data: Data, tolerance: float = 1e-8) -> Likelihood:
    times = [np.zeros(1), data.survey_days, *(data.edges(each) for each in data.observed)]
    times += [np.arange(data.edges(each)[-1]) for each in data.observed if each.delay]
    ts = np.unique(np.concatenate(times))
    channels = [_series_channel(data, each, ts) for each in data.observed]
    if data.serosurveys:
        channels.append(_survey_channel(data, ts))
    numbers = (np.searchsorted(ts, data.end), tolerance, step_budget(ts[-1]))
    return Likelihood(model, tuple(channels), ts, *map(np.asarray, numbers))


def check_parameters(model: Model, data: Data, params: Params) -> None:
    """Refuse parameters that the model or the observations lack, or that are out of range."""
    observation, read = data.parameters(), model.usage(params).read
    require_start(
        model, model.bind({k: v for k, v in params.items() if k in read or k not in observation})
    )
    for name, kind in observation.items():
        if name not in params:
            raise InputError(
                f"The {kind.meaning} needs a value for {name}. Add it to the parameters."
            )
        if not isinstance(params[name], jax.core.Tracer):
            kind.check(name, params[name])
    for policy in model.policy:
        if policy.on not in params:
            raise InputError(
                f"A policy acts on '{policy.on}', which has no value. {suggest(policy.on, params)}"
            )


@eqx.filter_jit
def _total(likelihood: Likelihood, params: Params) -> Array:
    total = likelihood(params).total
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


def log_likelihood(
    model: Model,
    series: Any,
    *,
    population: float | None = None,
    start: Any = None,
    tolerance: float = 1e-8,
) -> Callable[[Params], Array]:
    """The log-likelihood as a plain function of the parameters, for your own optax or numpyro code.

    `series`, `population` and `start` are as in `fit`. The function includes all constants, works
    under jit, vmap and grad, and gives −inf where the solve fails.
    """
    import warnings

    data, notices = prepare(series, population, start)
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
    likelihood = build_likelihood(model, data, tolerance)

    def function(params: Params) -> Array:
        values = {name: as_float(name, value) for name, value in params.items()}
        check_parameters(model, data, values)
        return _total(likelihood, values)

    return function
