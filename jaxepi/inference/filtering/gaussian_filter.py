"""The likelihood of a model with drift, by an extended Kalman filter in continuous time.

The filter predicts each value from those before it, so the drift's path is integrated out, and a
fit sees only a handful of parameters. Särkkä & Solin, Applied Stochastic Differential Equations
(2019), chapter 10.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filtering.delay_chain import chain, stage_count
from jaxepi.inference.filtering.hidden_state import Constants, HiddenState, Sum
from jaxepi.inference.filtering.limits import OUTLIERS
from jaxepi.inference.filtering.loop import KEEP_LOOPS
from jaxepi.inference.filtering.update import update
from jaxepi.inference.observe.channels import (
    LEAST_MEAN,
    Likelihood,
    Prediction,
    channels_of,
    everyone,
    infected_people,
    reading_times,
)
from jaxepi.inference.observe.checked_data import Data
from jaxepi.models.model import Model

# The filter is linearised anew at least this often, in days.
_LONGEST_CELL = 7.0


class Belief(NamedTuple):
    state: Array
    covariance: Array


class Cell(NamedTuple):
    """The way from one time of the filter to the next, and what is seen on arrival."""

    t0: Array
    t1: Array
    kept: Array  # 0 for each sum that starts again, and otherwise 1.
    due: Array  # For each channel, the value that is measured at t1, or else −1.


class Step(NamedTuple):
    """What the filter believed before and after the values at the end of a cell."""

    before: Belief
    after: Belief
    by_state: Array
    by_noise: Array
    # For each channel: the log of its expectation, its sd, its log density, and the chance that it
    # is an outlier.
    readings: Array


def product(left: Array, right: Array) -> Array:
    """A matrix product that stays in XLA's own kernels, which at this size is faster."""
    return (left[:, :, None] * right[None]).sum(axis=1)


class GaussianFilter(Likelihood):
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
        seeded = infected_people(
            self.model, dict(zip(self.model.states, u[self.hidden.states], strict=True))
        )
        return u.at[-1].set(seeded) if self.counts_infections else u

    def expected(self, number: int, cell: Cell, u: Array, params: Params) -> Array:
        """The expectation of a channel's value at the end of the cell, if the state there is u."""
        channel, place = self.channels[number], self.sum_of[number]
        params = self.hidden.drifted(u, params)
        if place is None:
            named = self.model.quantities(cell.t1, u[self.hidden.states], params)
        quantity = channel.level(self.model, named) if place is None else u[place]
        return channel.expected(self.model, quantity, params, jnp.maximum(cell.due[number], 0))

    def _observe(
        self, number: int, cell: Cell, rest: Array, belief: Belief, params: Params
    ) -> tuple[Belief, Array]:
        channel, (u, covariance) = self.channels[number], belief
        index = jnp.maximum(cell.due[number], 0)
        seen = (cell.due[number] >= 0) & jnp.asarray(channel.seen)[index]

        def log_expected(change: Array) -> Array:
            mean = self.expected(number, cell, self.hidden.moved(u, change), params)
            return jnp.log(jnp.where(mean < LEAST_MEAN, LEAST_MEAN, mean))

        log_mean, slope = jax.value_and_grad(log_expected)(jnp.zeros_like(u))
        shared = (covariance * slope).sum(axis=1)
        sd = jnp.sqrt(jnp.maximum((shared * slope).sum(), 0.0) + 1e-18)
        value = jnp.asarray(channel.values)[index]
        found = update(
            channel.noise,
            value,
            rest,
            channel.spread(params, index),
            jnp.where(seen, log_mean, jnp.log(jnp.abs(value) / 2 + 0.25)),
            jnp.where(seen, sd, 0.0),
            0.0 if channel.measures == "attack" else params.get("outliers", OUTLIERS),
        )
        gain = jnp.where(seen, shared / sd, 0.0)
        after = Belief(
            self.hidden.moved(u, gain * found.mean),
            covariance + (found.variance - 1) * gain[:, None] * gain,
        )
        return after, jnp.stack([log_mean, sd, seen * found.log_density, seen * found.outlying])

    def steps(self, params: Params) -> Step:
        constants = self.constants(params)
        packed, unpack = ravel_pytree(constants)
        cells, rests = self.cells, []
        for channel, index in zip(self.channels, cells.due.T, strict=True):
            values = jnp.asarray(channel.values)
            rests.append(channel.noise.without_mean(values, channel.spread(params))[index])

        def advance(belief: Belief, given: tuple[Cell, list[Array]]) -> tuple[Belief, Step]:
            (cell, rests), constants = given, unpack(packed)
            u, by_state, by_noise = self.hidden.linearise(
                belief.state * cell.kept, cell.t0, cell.t1, constants
            )
            both = jnp.concatenate([by_state, by_noise], axis=1)
            spread = jnp.concatenate([product(by_state, belief.covariance), by_noise], axis=1)
            before = after = Belief(u, product(spread, both.T))
            readings = []
            for number, rest in enumerate(rests):
                after, reading = self._observe(number, cell, rest, after, constants.params)
                readings.append(reading)
            return after, Step(before, after, by_state, by_noise, jnp.stack(readings))

        u = self.start(constants.params)
        certain = Belief(u, jnp.zeros((len(u), len(u))))
        lean = jax.checkpoint(advance, prevent_cse=False, policy=KEEP_LOOPS)
        return lax.scan(lean, certain, (cells, rests))[1]

    def __call__(self, params: Params) -> Prediction:
        steps = self.steps(params)
        state, covariance = (each[-1] for each in steps.after)
        ok = jnp.isfinite(state).all() & jnp.isfinite(steps.readings[:, :, 2]).all()
        own = [steps.readings[places, number] for number, places in enumerate(self.places)]
        return Prediction(
            expected=[jnp.exp(each[:, 0]) for each in own],
            log_likelihood=[each[:, 2] * jnp.where(ok, 1, jnp.nan) for each in own],
            attack_rate=state[-1]
            / everyone(self.model, params)
            * (1 if self.counts_infections else jnp.nan),
            ok=ok,
            doubt=[each[:, 1] for each in own],
            attack_doubt=jnp.sqrt(jnp.abs(covariance[-1, -1])),
            outlying=[each[:, 3] for each in own],
        )

    def total(self, params: Params) -> Array:
        return _total({name: jnp.asarray(value, float) for name, value in params.items()}, self)


# The filter's loops have only a reverse derivative. These two give it as a row of numbers, and its
# own derivative as a matrix, which JAX can use in either mode.
@eqx.filter_custom_jvp
def _total(params: dict[str, Array], likelihood: GaussianFilter) -> Array:
    return likelihood(params).total


@_total.def_jvp
def _total_rule(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    value, gradient = _with_gradient(*primals)
    moves = [gradient[name] * move for name, move in tangents[0].items() if move is not None]
    return value, sum((move.sum() for move in moves), jnp.zeros(()))


def _reverse(params: dict[str, Array], likelihood: GaussianFilter) -> tuple[Array, dict]:
    return jax.value_and_grad(lambda params: likelihood(params).total)(params)


_with_gradient = eqx.filter_custom_jvp(eqx.filter_jit(_reverse))


@_with_gradient.def_jvp
def _gradient_rule(primals: tuple, tangents: tuple) -> tuple[tuple, tuple]:
    (params, likelihood), moves = primals, tangents[0]
    point, unravel = ravel_pytree(params)
    slopes, value = jax.jacfwd(lambda x: (_reverse(unravel(x), likelihood),) * 2, has_aux=True)(
        point
    )
    filled = {k: jnp.zeros_like(v) if moves[k] is None else moves[k] for k, v in params.items()}
    return value, jax.tree.map(lambda block: block @ ravel_pytree(filled)[0], slopes)


def _times(model: Model, data: Data) -> np.ndarray:
    """Every edge, with long gaps divided, and a time of its own for each serosurvey."""
    ts = reading_times(model, data)
    parts = np.ceil(np.diff(ts) / _LONGEST_CELL - 1e-6).astype(int)
    between = [np.linspace(a, b, n, False)[1:] for a, b, n in zip(ts, ts[1:], parts, strict=False)]
    return np.sort(np.concatenate([ts, *between, data.survey_days]))


def build_filter(model: Model, data: Data, tolerance: float) -> GaussianFilter:
    channels = channels_of(model, data)
    sums = [
        Sum(channel.measures, stage_count(each.delay))
        for channel, each in zip(channels, data.observed, strict=False)
        if channel.summed
    ]
    if model.new_infections or data.serosurveys:
        sums.append(Sum("incidence", 0))
    hidden, ts = HiddenState(model, tuple(sums)), _times(model, data)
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
    return GaussianFilter(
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
