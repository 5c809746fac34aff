"""The likelihood of a model with no drift: one solve, read out for every series."""

import functools
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import (
    Channel,
    Likelihood,
    Prediction,
    channels_of,
    everyone,
    infected_people,
    reading_times,
)
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.policies import weighing_span
from jaxepi.inference.observations.weekdays import delayed
from jaxepi.models.model import Model
from jaxepi.solve.stiffness import step_budget

if TYPE_CHECKING:
    from jaxepi.solve.simulate import Trajectory


# Jitted so that the optimiser, the sampler and the predictions share one trace of the solve.
@eqx.filter_jit
def solve_trajectory(*arguments: Any, stiff: bool, **options: Any) -> "Trajectory":
    with jax.ensure_compile_time_eval():  # Only a trace needs diffrax, which is slow to import.
        from jaxepi.solve.simulate import solve
        from jaxepi.solve.solvers import EXPLICIT, IMPLICIT
    return solve(*arguments, solver=IMPLICIT if stiff else EXPLICIT, **options)


class _Placing(NamedTuple):
    """A channel on the grid of times.

    `places` holds an index for each level, or for a flow the interval to which each cell belongs
    (None if the cells are the intervals). With a reporting delay the cells are days. `edges` are
    those of the cells, if a policy weighs each.
    """

    places: Numbers | None
    day_of_cell: Numbers | None = None
    edges: Numbers | None = None


def _summed(channel: Channel, placing: _Placing, cells: Array, params: Params) -> Array:
    if channel.delay and placing.places is not None and placing.day_of_cell is not None:
        daily = jax.ops.segment_sum(cells, placing.day_of_cell, len(placing.places))
        cells = delayed(daily, channel.delay, *channel.delay_moments(params))
    if placing.edges is not None:
        mean = channel.policies["count"].mean
        weigh = jax.vmap(lambda t0, t1: mean(t0, t1, 1.0, params, channel.group))
        cells *= weigh(placing.edges[:-1], placing.edges[1:])
    if placing.places is None:
        return cells
    return jax.ops.segment_sum(cells, placing.places, len(channel.values))


class TrajectoryLikelihood(Likelihood):
    placings: tuple[_Placing, ...]
    end_index: Numbers
    max_steps: Numbers
    stiff: bool

    def _read(
        self,
        solution: "Trajectory",
        attack: Array,
        params: Params,
        channel: Channel,
        placing: _Placing,
    ) -> tuple[Array, Array]:
        """The expectation of each value of a series, and its log density."""
        if channel.summed:
            quantity = _summed(
                channel, placing, channel.own(solution.values)[channel.measures], params
            )
        elif channel.measures == "attack":
            quantity = attack[placing.places]
        else:
            quantity = channel.level(self.model, solution.values)[placing.places]
        each = jax.vmap(lambda q, i: channel.expected(self.model, q, params, i))
        mean = each(quantity, jnp.arange(len(quantity)))
        safe = jnp.where(channel.seen, mean, channel.values / 2)
        density = channel.noise.log_density(channel.values, safe, channel.spread(params))
        return mean, jnp.where(channel.seen, density, 0.0) * jnp.where(solution.ok, 1, jnp.nan)

    def __call__(self, params: Params) -> Prediction:
        model = self.model
        needs_flow = any(each.measures in ("incidence", "attack") for each in self.channels)
        incidence = needs_flow or model.new_infections is not None
        own = {name: jnp.asarray(params[name], float) for name in model.usage(params).read}
        solution = solve_trajectory(
            model,
            own,
            self.ts,
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            incidence=incidence,
            flows=tuple(
                {each.measures: 0 for each in self.channels if each.measures in model.flow_names}
            ),
            stiff=self.stiff,
        )
        attack = jnp.full(len(self.ts), jnp.nan)
        if incidence:
            first = infected_people(model, solution.values)[:1]
            attack = jnp.cumsum(jnp.concatenate([first, solution["incidence"]]))
        read = functools.partial(self._read, solution, attack, params)
        found = for_each_series(read, self.channels, self.placings)
        expected, terms = map(list, zip(*found, strict=True))
        return Prediction(
            expected, terms, attack[self.end_index] / everyone(model, own), solution.ok
        )

    def total(self, params: Params) -> Array:
        return self(params).total


def _placing(channel: Channel, edges: np.ndarray, stamps: np.ndarray, ts: np.ndarray) -> _Placing:
    if not channel.summed:
        return _Placing(np.searchsorted(ts, stamps))
    grid, day_of_cell = ts, None
    if channel.delay:
        grid, day_of_cell = np.arange(edges[-1] + 1), np.floor(ts[:-1]).astype(int)
    cells, weighed = grid[:-1], grid if "count" in channel.policies else None
    if not channel.delay and np.array_equal(ts, edges):
        return _Placing(None, None, weighed)
    # Cells outside the series get an index past its end, which segment_sum drops.
    inside = np.searchsorted(edges, cells, "right") - 1
    return _Placing(np.where(cells < edges[0], len(channel.values), inside), day_of_cell, weighed)


def _cuts(channel: Channel, edges: np.ndarray) -> np.ndarray:
    """Where a series needs its flow cut finer than its intervals: for a delay, or a policy."""
    if channel.delay:
        return np.arange(edges[-1])
    if not (channel.summed and "count" in channel.policies):
        return np.zeros(0)
    days = np.arange(0, edges[-1], weighing_span(edges))
    days = np.append(days, channel.policies["count"].covariate_days).round(9)
    return days[(days > edges[0]) & (days < edges[-1])]


def build_trajectory(
    model: Model, data: Data, tolerance: float, stiff: bool
) -> TrajectoryLikelihood:
    channels, edges = channels_of(model, data), [data.edges(each) for each in data.observed]
    ts = np.unique(np.concatenate([reading_times(model, data), *map(_cuts, channels, edges)]))
    stamps = map(data.stamps, data.observed)
    placings = [_placing(*each, ts) for each in zip(channels, edges, stamps, strict=False)]
    if data.serosurveys:
        placings.append(_Placing(np.searchsorted(ts, data.survey_days)))
    end_index, max_steps = np.searchsorted(ts, data.end), step_budget(ts[-1])
    return TrajectoryLikelihood(
        model,
        channels,
        ts,
        np.asarray(tolerance),
        tuple(placings),
        np.asarray(end_index),
        np.asarray(max_steps),
        stiff,
    )
