"""A process with no innovations needs no filter: one solve is read out for every series."""

import functools
from collections.abc import Sequence
from contextlib import nullcontext
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.compat import xla
from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.inference.density.target import Constrain, Point
from jaxepi.inference.filters.draws import Draws, over_draws
from jaxepi.inference.filters.state_space import (
    Course,
    Prediction,
    Smoothed,
    StateSpaceModel,
    safe_mean,
)
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import (
    Channel,
    channels_of,
    everyone,
    infected_people,
    reading_times,
)
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.delay import delayed
from jaxepi.inference.observations.patterns import count_waves
from jaxepi.inference.observations.policies import weighing_span
from jaxepi.inference.processes.deterministic import described, own_parameters, solve_trajectory
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced
from jaxepi.solve.stiffness import starts_stiff, step_budget

if TYPE_CHECKING:
    from jaxepi.solve.simulate import Trajectory

# Up to so many coordinates, the information comes with every gradient.
_MOST_FORWARD = 32


class _Placing(NamedTuple):
    """A channel on the grid of times, whose cells with a reporting delay are days.

    Each value is that of one time or cell, at `places`; or else each cell belongs to one of the
    `intervals`. `edges` are those of the cells, if a policy weighs each.
    """

    places: Numbers | None
    intervals: Numbers | None = None
    day_of_cell: Numbers | None = None
    edges: Numbers | None = None


def _summed(channel: Channel, placing: _Placing, cells: Array, params: Params) -> Array:
    if channel.delay and placing.intervals is not None and placing.day_of_cell is not None:
        daily = jax.ops.segment_sum(cells, placing.day_of_cell, len(placing.intervals))
        cells = delayed(daily, channel.delay, *channel.delay_moments(params))
    if placing.edges is not None:
        mean = channel.policies["count"].mean
        weigh = jax.vmap(lambda t0, t1: mean(t0, t1, 1.0, params, channel.group))
        cells *= weigh(placing.edges[:-1], placing.edges[1:])
    if placing.intervals is None:
        return cells[placing.places]
    return jax.ops.segment_sum(cells, placing.intervals, len(channel.values))


class ExactLikelihood(StateSpaceModel):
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
        density = channel.noise.log_density(channel.values, safe, *channel.spread(params))
        return mean, jnp.where(channel.seen, density, 0.0) * jnp.where(solution.ok, 1, jnp.nan)

    def __call__(self, params: Params) -> Prediction:
        model = self.model
        needs_flow = any(each.measures in ("incidence", "attack") for each in self.channels)
        incidence = needs_flow or model.new_infections is not None
        own = own_parameters(model, self.with_news(params))
        summed = {each.measures: 0 for each in self.channels if each.summed}
        solution = solve_trajectory(
            model,
            own,
            self.ts,
            tolerance=self.tolerance,
            max_steps=self.max_steps,
            incidence=incidence,
            flows=tuple(x for x in summed if x != "incidence" or x in model.flow_names),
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

    def _forward(self, constrain: Constrain, z: Array) -> Point:
        """One pass gives the gradient, and the slopes that make up the information."""

        def read_out(z: Array) -> tuple[tuple, tuple]:
            prediction = self(params := constrain(z))
            spreads = [
                jnp.mean(each.final.spread(params)[0]) if _is_named(each) else 0.0
                for each in self.channels
            ]
            return (-prediction.total, prediction.expected, spreads), (prediction, params)

        (gradient, mean_slopes, spread_slopes), (prediction, params) = jax.jacfwd(
            read_out, has_aux=True
        )(z)
        information = jnp.zeros((len(z), len(z)))
        for channel, mean, slopes, spread_slope in zip(
            self.channels, prediction.expected, mean_slopes, spread_slopes, strict=True
        ):
            noise, spread, mean = channel.noise, channel.spread(params), safe_mean(channel, mean)
            weights = jnp.where(channel.seen, noise.information(mean, *spread), 0.0)
            slopes = jnp.where(channel.seen[:, None], slopes / mean[:, None], 0.0)
            information += slopes.T @ (weights[:, None] * slopes)
            if _is_named(channel):
                # The noise's parameter is orthogonal to the mean; its scores give its information.
                scores = jax.jacfwd(_density_by_spread)(
                    *channel.final.spread(params), channel=channel, mean=mean
                )
                weight = jnp.sum(jnp.where(channel.seen, scores, 0.0) ** 2)
                information += weight * jnp.outer(spread_slope, spread_slope)
        total = prediction.total
        return Point(z, -total, gradient, information, total, prediction.attack_rate)

    def point(self, constrain: Constrain, z: Array) -> Point:
        return (self._forward if self.informs(len(z)) else super().point)(constrain, z)

    def informs(self, size: int) -> bool:
        return size <= _MOST_FORWARD

    def information(self, constrain: Constrain, z: Array) -> Array:
        return self._forward(constrain, z).information

    def windows(self) -> list[float]:
        """For a series with many waves, since one fixed course can fall out of phase with them."""
        if not (channels := [each for each in self.channels if each.seen.sum() >= 40]):
            return []
        waves, channel = max(
            ((count_waves(np.asarray(c.values[c.seen])), c) for c in channels), key=lambda x: x[0]
        )
        days = channel.known_at[channel.seen]
        if waves < 3 or days[-1] - days[0] < 180:
            return []
        count = 2 + int(np.log(waves) / np.log(1.4))
        shares = np.geomspace(max(0.7 / waves, 12 / len(days)), 1, count)
        return [float(days[int(share * len(days))]) for share in shares[:-1]]

    def smooth(self, params: Draws, seed: int, known: Prediction | None = None) -> Smoothed:
        return Smoothed((known or self.predict(params)).expected, {}, params)

    def forecast(self, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
        return self.observe(params, self.predict(params).expected, rng)

    def paths(self, params: Draws, ts: np.ndarray, changed: Draws | None = None) -> Draws:
        return over_draws(_described, (self, ts), changed or params)

    def replay(self, params: Draws, scenarios: Sequence[Draws], seed: int) -> list[Course]:
        return [Course(x.expected, x.attack_rate) for x in map(self.predict, scenarios)]


def _described(context: tuple[ExactLikelihood, Numbers], params: Params) -> PyTree:
    likelihood, ts = context
    return described((likelihood.model, ts, likelihood.stiff), likelihood.with_news(params))


def _density_by_spread(*spread: Array, channel: Channel, mean: Array) -> Array:
    return channel.noise.log_density(channel.values, mean, *channel.widened(spread))


def _is_named(channel: Channel) -> bool:
    """Whether the noise's parameter could be estimated."""
    return isinstance(channel.roles.get("noise_parameter"), str)


def _placing(channel: Channel, edges: np.ndarray, stamps: np.ndarray, ts: np.ndarray) -> _Placing:
    if not channel.summed:
        return _Placing(np.searchsorted(ts, stamps))
    grid, day_of_cell = ts, None
    if channel.delay:
        grid, day_of_cell = np.arange(edges[-1] + 1), np.floor(ts[:-1]).astype(int)
    cells, weighed = grid[:-1], grid if "count" in channel.policies else None
    if not channel.delay and (np.diff(places := np.searchsorted(ts, edges)) == 1).all():
        return _Placing(places[:-1], edges=weighed)
    # Cells outside the series get an index past its end, which segment_sum drops.
    inside = np.searchsorted(edges, cells, "right") - 1
    intervals = np.where(cells < edges[0], len(channel.values), inside)
    return _Placing(None, intervals, day_of_cell, weighed)


def _cuts(channel: Channel, edges: np.ndarray) -> np.ndarray:
    """Where a series needs its flow cut finer than its intervals: for a delay, or a policy."""
    if channel.delay:
        return np.arange(edges[-1])
    if not (channel.summed and "count" in channel.policies):
        return np.zeros(0)
    days = np.arange(0, edges[-1], weighing_span(edges))
    days = np.append(days, channel.policies["count"].covariate_days).round(9)
    return days[(days > edges[0]) & (days < edges[-1])]


def stand_ins(model: Model, params: Params) -> dict[str, Numbers | float]:
    """The model's own parameters, with a small number for each whose value is not known yet."""
    read = model.usage(params).read
    own = {k: lax.stop_gradient(v) if is_traced(v) else v for k, v in params.items() if k in read}
    return {name: np.full(np.shape(v), 1e-3) if is_traced(v) else v for name, v in own.items()}


def exact_likelihood(model: Model, data: Data, params: Params, tolerance: float) -> ExactLikelihood:
    """`params` are typical values, which show whether it needs the stiff solver."""
    model, news = data.as_heard(model)
    known = stand_ins(model, params)
    with nullcontext() if xla.surely_untraced() else jax.ensure_compile_time_eval():
        stiff = starts_stiff(model, known, data.end)
    channels, edges = channels_of(model, data), [data.edges(each) for each in data.observed]
    ts = np.unique(np.concatenate([reading_times(model, data), *map(_cuts, channels, edges)]))
    stamps = map(data.stamps, data.observed)
    placings = [_placing(*each, ts) for each in zip(channels, edges, stamps, strict=False)]
    if data.serosurveys:
        placings.append(_Placing(np.searchsorted(ts, data.survey_days)))
    ends = np.asarray(np.searchsorted(ts, data.end)), np.asarray(step_budget(ts[-1]))
    return ExactLikelihood(
        np.asarray(tolerance), model, channels, ts, tuple(placings), *ends, stiff, news=news
    )
