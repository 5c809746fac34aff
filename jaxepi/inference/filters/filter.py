"""What the Kalman and the particle filter share: a process, and when it is observed."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.filters.update import log_density
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import (
    Channel,
    channels_of,
    everyone,
    people_in_one,
    reading_times,
)
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.delay import DelayChain, chain, stage_count
from jaxepi.inference.processes.process import Constants, Process, Sum
from jaxepi.models.model import Model

# In days. The Kalman filter is linearised anew at least this often.
LONGEST_CELL = 7.0


class Cell(NamedTuple):
    """The way from one time of the filter to the next, and what is seen on arrival."""

    t0: Array
    t1: Array
    kept: Array  # 0 for each sum that starts again, and otherwise 1.
    due: Array  # For each channel, the value that is measured at t1, or else −1.


def is_seen(channel: Channel, due: Array) -> Array:
    return (due >= 0) & jnp.asarray(channel.seen)[jnp.maximum(due, 0)]


class Filter[P: Process](StateSpaceModel):
    """A likelihood that predicts each value from those before it, one cell after another."""

    process: P
    population: Numbers  # The people that a state of 1 stands for.
    sum_of: tuple[int | None, ...]  # The place in the hidden state of what each channel sums.
    kept: Numbers
    due: Numbers
    places: tuple[Numbers, ...]  # For each channel, the cell that ends at each of its values.

    @property
    def cells(self) -> Cell:
        ts = jnp.asarray(self.ts)
        return Cell(jnp.pad(ts[:-1], (1, 0)), ts, jnp.asarray(self.kept), jnp.asarray(self.due))

    @property
    def last_seen(self) -> Array:
        """The cell at whose end the last value was seen."""
        pairs = zip(self.channels, self.places, strict=True)
        return jnp.concatenate([jnp.where(each.seen, cells, 0) for each, cells in pairs]).max()

    def rests(self, params: Params) -> Array:
        """By cell and channel, the part of the noise's log density that holds no expectation."""

        def of_series(channel: Channel, due: Array) -> Array:
            values = jnp.asarray(channel.values)
            return channel.noise.without_mean(values, *channel.spread(params))[due]

        dues = jnp.unstack(self.cells.due, axis=1)
        return jnp.stack(for_each_series(of_series, self.channels, dues), axis=1)

    def constants(self, params: Params) -> Constants:
        process = self.process
        params = {name: jnp.asarray(value, float) for name, value in self.with_news(params).items()}
        chains: list[DelayChain | None] = [None] * len(process.sums)
        for channel, place in zip(self.channels, self.sum_of, strict=True):
            if channel.delay and place is not None:
                own = place - process.first_sum
                chains[own] = chain(process.sums[own].stages, *channel.delay_moments(params))
        if (jumps := self.model.jump_times(params)) is not None:
            jumps = jnp.append(jnp.sort(jumps), 1e300) if jumps.size else None
        return Constants(params, chains, jumps, jnp.asarray(self.tolerance), self.population)

    def attack_rate(self, infected: Array, params: Params) -> Array:
        """From the last entry of the hidden state."""
        return (
            infected / everyone(self.model, params) * (1 if self.model.new_infections else jnp.nan)
        )

    def reaching(self, day: float) -> Self:
        """With more cells, in which nothing is seen, up to at least this day."""
        ts = np.asarray(self.ts)
        length = np.diff(ts).max()  # So that none cuts the steps of a chain.
        later = np.arange(ts[-1], day - 1e-9, length) + length
        rows = (0, len(later)), (0, 0)
        kept, due = (
            np.pad(self.kept, rows, constant_values=1),
            np.pad(self.due, rows, constant_values=-1),
        )
        return dataclasses.replace(self, ts=np.append(ts, later), kept=kept, due=due)

    def drift_along(self, params: Params, path: Array) -> dict[str, Array]:
        return jax.vmap(self.process.drifting, (0, None))(path, params)

    def columns(self, due: Array) -> list[tuple[Channel, Numbers | None, Array]]:
        """Each channel, with the place of its sum and its entry of `due`."""
        places = (None if place is None else np.asarray(place) for place in self.sum_of)
        return list(zip(self.channels, places, jnp.unstack(due), strict=True))

    def expected_of(
        self,
        channel: Channel,
        place: Numbers | None,
        due: Array,
        t: Array,
        u: Array,
        params: Params,
    ) -> Array:
        params = self.process.drifted(u, self.with_news(params))
        if place is None:
            named = self.model.quantities(t, u[self.process.states], params)
        quantity = channel.level(self.model, named) if place is None else u[place]
        return channel.expected(self.model, quantity, params, jnp.maximum(due, 0))

    def log_density_of(
        self, channel: Channel, due: Array, rest: Array, mean: Array, params: Params
    ) -> Array:
        """Of a value whose expectation is known; 0 if it was not seen."""
        index = jnp.maximum(due, 0)
        value, spread = jnp.asarray(channel.values)[index], channel.spread(params, index)
        found = log_density(channel.noise, value, rest, spread, mean, channel.outliers(params))
        return jnp.where(is_seen(channel, due), found, 0.0)

    def expected_along(self, states: Array, params: Params) -> list[Array]:
        """The expectation of every value, given the hidden state at the end of each cell."""

        def of_series(channel: Channel, place: Numbers | None, due: Array, cells: Array) -> Array:
            read = jax.vmap(lambda due, t, u: self.expected_of(channel, place, due, t, u, params))
            return read(due[cells], self.cells.t1[cells], states[cells])

        columns = zip(*self.columns(self.cells.due.T), strict=True)
        return for_each_series(of_series, *columns, self.places)


def _times(model: Model, data: Data, longest: float) -> np.ndarray:
    """Every edge, with long gaps divided, and a time of its own for each serosurvey."""
    ts = reading_times(model, data)
    parts = np.ceil(np.diff(ts) / longest - 1e-6).astype(int)
    between = [np.linspace(a, b, n, False)[1:] for a, b, n in zip(ts, ts[1:], parts, strict=False)]
    return np.sort(np.concatenate([ts, *between, data.survey_days]))


def build_filter[F: Filter](
    kind: Callable[..., F],
    process_of: type[Process],
    model: Model,
    data: Data,
    tolerance: float,
    longest: float = LONGEST_CELL,
) -> F:
    model, news = data.as_heard(model)
    channels = channels_of(model, data)
    sums = [
        Sum(
            each.added_up(model) or each.measures,
            stage_count(each.delay),
            channel.policies.get("count"),
            None if channel.group is None else int(channel.group),
        )
        for channel, each in zip(channels, data.observed, strict=False)
        if channel.summed
    ]
    if model.new_infections or data.serosurveys:
        sums.append(Sum("incidence", 0))
    process, ts = process_of(model, tuple(sums)), _times(model, data, longest)
    kept, due = np.ones((len(ts) + 1, process.size)), np.full((len(ts), len(channels)), -1)
    places, sum_of, free = [], [], iter(range(process.first_sum, process.size))
    for channel, each in zip(channels, data.observed, strict=False):
        arrivals = np.searchsorted(ts, data.edges(each))
        places.append(arrivals[1:] if channel.summed else np.searchsorted(ts, data.stamps(each)))
        sum_of.append(next(free) if channel.summed else None)
        if channel.summed:
            kept[arrivals + 1, sum_of[-1]] = 0
    if data.serosurveys:
        days = data.survey_days
        earlier = np.tril(days[:, None] == days, -1).sum(axis=1)
        places.append(np.searchsorted(ts, days) + earlier)
        sum_of.append(process.size - 1 if channels[-1].measures == "attack" else None)
    for number, own in enumerate(places):
        due[own, number] = np.arange(len(own))
    common = np.asarray(tolerance), model, channels, ts
    people = np.asarray(people_in_one(model, data), float)
    return kind(*common, process, people, tuple(sum_of), kept[:-1], due, tuple(places), news=news)
