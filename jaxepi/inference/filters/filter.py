"""What the Gaussian and the particle filter share: a hidden state, and when it is observed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import (
    Channel,
    Likelihood,
    channels_of,
    reading_times,
)
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.delay import chain, stage_count
from jaxepi.inference.processes.diffusion import Constants, HiddenState, Sum
from jaxepi.models.model import Model

# In days. The Gaussian filter is linearised anew at least this often.
LONGEST_CELL = 7.0


class Cell(NamedTuple):
    """The way from one time of the filter to the next, and what is seen on arrival."""

    t0: Array
    t1: Array
    kept: Array  # 0 for each sum that starts again, and otherwise 1.
    due: Array  # For each channel, the value that is measured at t1, or else −1.


class Filter(Likelihood):
    """A likelihood that predicts each value from those before it, one cell after another."""

    hidden: HiddenState
    sum_of: tuple[int | None, ...]  # The place in the hidden state of what each channel sums.
    kept: Numbers
    due: Numbers
    places: tuple[Numbers, ...]  # For each channel, the cell that ends at each of its values.

    @property
    def counts_infections(self) -> bool:
        """Whether the last entry of the hidden state is everyone infected so far."""
        return self.model.new_infections is not None

    @property
    def cells(self) -> Cell:
        ts = jnp.asarray(self.ts)
        return Cell(jnp.pad(ts[:-1], (1, 0)), ts, jnp.asarray(self.kept), jnp.asarray(self.due))

    def constants(self, params: Params) -> Constants:
        params = {name: jnp.asarray(value, float) for name, value in params.items()}
        chains: list[tuple[Array, Array] | None] = [None] * len(self.hidden.sums)
        for channel, place in zip(self.channels, self.sum_of, strict=True):
            if channel.delay and place is not None:
                own = place - self.hidden.first_sum
                chains[own] = chain(self.hidden.sums[own].stages, *channel.delay_moments(params))
        return self.hidden.constants(params, chains, jnp.asarray(self.tolerance))

    def start(self, params: Params) -> Array:
        u = self.hidden.start(params)
        ill = np.isin(self.model.states, self.model.infected)
        seeded = u[self.hidden.states][ill & np.isin(self.model.states, self.model.hosts)].sum()
        return u.at[-1].set(seeded) if self.counts_infections else u

    def expected(self, number: int, cell: Cell, u: Array, params: Params) -> Array:
        """The expectation of a channel's value at the end of the cell, if the state there is u."""
        return self.expected_of(*self.columns(cell.due)[number], cell.t1, u, params)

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
        params = self.hidden.drifted(u, params)
        if place is None:
            named = self.model.quantities(t, u[self.hidden.states], params)
        quantity = channel.level(self.model, named) if place is None else u[place]
        return channel.expected(self.model, quantity, params, jnp.maximum(due, 0))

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
    model: Model,
    data: Data,
    tolerance: float,
    longest: float = LONGEST_CELL,
) -> F:
    channels = channels_of(model, data)
    sums = [
        Sum(
            each.measures,
            stage_count(each.delay),
            channel.policies.get("count"),
            None if channel.group is None else int(channel.group),
        )
        for channel, each in zip(channels, data.observed, strict=False)
        if channel.summed
    ]
    if model.new_infections or data.serosurveys:
        sums.append(Sum("incidence", 0))
    hidden, ts = HiddenState(model, tuple(sums)), _times(model, data, longest)
    kept, due = np.ones((len(ts) + 1, hidden.size)), np.full((len(ts), len(channels)), -1)
    places, sum_of, free = [], [], iter(range(hidden.first_sum, hidden.size))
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
        sum_of.append(hidden.size - 1)
    for number, own in enumerate(places):
        due[own, number] = np.arange(len(own))
    return kind(
        model,
        channels,
        ts,
        np.asarray(tolerance),
        hidden,
        tuple(sum_of),
        kept[:-1],
        due,
        tuple(places),
    )
