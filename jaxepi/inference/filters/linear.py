"""Behaviour alone, with the news as data: a likelihood that is exact, and takes microseconds.

The memory of news that comes in steps has a closed form. If the noise is lognormal and only the
series' scales drift, the logs of the values are then linear and Gaussian in the drifts.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.draws import Draws, count_of, over_draws
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.state_space import (
    PosteriorPredictive,
    Prediction,
    Smoothed,
    StateSpaceModel,
)
from jaxepi.inference.observations.channels import Channel
from jaxepi.models.flows.reports import DAYS, Published
from jaxepi.models.parameters import is_traced
from jaxepi.models.policy import Covariate, Intervention

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_SQUARINGS, _MOST_STAGES = 14, 4


class Innovations(NamedTuple):
    """A filter as a linear system, by cell; and all but the first, by series within it."""

    by_state: Array
    slopes: Array  # Of the log of each expectation, in the state.
    gains: Array  # How the state moves with a surprise in that log.
    log_mean: Array
    variance: Array  # Of that surprise.
    counted: Array  # 1 for a value that was seen, less the chance that it is an outlier.


def _fading(rates: Array, days: Array) -> Array:
    """The exponential of a small matrix times each of the `days`, whose axes come last."""
    if len(rates) == 1:
        return jnp.exp(rates[0, 0] * days)[None, None]

    def product(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[None]).sum(axis=1)

    # Less the identity, so that no digit is lost.
    small = rates[..., None, None] * days / 2**_SQUARINGS
    change = small + product(small, small + product(small, small) / 3) / 2
    for _ in range(_SQUARINGS):
        change = 2 * change + product(change, change)
    return change + np.eye(len(rates))[..., None, None]


def wander(plan: KalmanFilter, params: Params) -> tuple[Array, Array]:
    """By cell and drift, the share of it that is kept, and the variance that is added."""
    days, found = plan.cells.t1 - plan.cells.t0, []
    for each in plan.model.drift:
        rate = each.reversion(params)
        span = -jnp.expm1(-2 * rate * days) / (2 * rate) if each.timescale else days
        found.append((jnp.exp(-rate * days), each.volatility(params) ** 2 * span))
    return jnp.stack([x for x, _ in found], 1), jnp.stack([x for _, x in found], 1)


class LinearFilter(KalmanFilter):
    """It is the Kalman filter's model, and leaves paths and forecasts to that."""

    edges: Numbers  # Between which the news and the covariates do not jump.
    approximate = False

    def _course(self, params: Params) -> Array:
        """The hidden state at the end of each cell, with no drift."""
        model, params, edges = self.model, self.with_news(params), jnp.asarray(self.edges)
        if dates := [x.breakpoints(params) for x in model.policy if isinstance(x, Intervention)]:
            edges = jnp.sort(jnp.clip(jnp.concatenate([edges, *dates]), 0, edges[-1]))
        lengths, start = jnp.diff(edges), model.start(params)
        days = lengths[:, None] * np.append((_NODES + 1) / 2, 1.0)
        rates = jax.jacfwd(lambda y: model(0.0, y, params))(start)
        inflow = jax.vmap(lambda t: model(t, 0 * start, params)[0])(edges[:-1] + lengths / 2)
        message, fading = inflow / jnp.where(rates[0, 0], -rates[0, 0], 1), _fading(rates, days)

        def onward(y: Array, given: tuple[Array, Array]) -> tuple[Array, Array]:
            return given[0] + (given[1] * (y - given[0])).sum(axis=1), y

        last, firsts = lax.scan(onward, start, (message, jnp.moveaxis(fading[..., -1], -1, 0)))
        inside = message[:, None] + (fading * (firsts.T - message)[..., None]).sum(axis=1)
        names, cells = [each.flow for each in self.process.sums], self.cells

        def flows(t: Array, y: Array) -> Array:
            return jnp.asarray(model.flows(names, t, y, params), float)

        nodes = edges[:-1, None] + days[:, :-1], inside[..., :-1]
        sums = jax.vmap(jax.vmap(flows, (0, 1)), (0, 1))(*nodes) * _WEIGHTS[:, None] / 2
        sums = jnp.pad(jnp.cumsum(sums.sum(axis=1) * lengths[:, None], axis=0), ((1, 0), (0, 0)))
        at = jnp.searchsorted(edges, cells.t1, method="scan_unrolled")
        restarts = cells.kept[:, self.process.first_sum :] == 0
        since = lax.cummax(jnp.where(restarts, jnp.roll(at, 1)[:, None], 0))
        sums = sums[at] - jnp.take_along_axis(sums, since, axis=0)
        states = jnp.vstack([firsts, last])[at]
        return jnp.hstack([jnp.zeros((len(at), self.process.drifts)), states, sums])

    def undrifted(self, params: Params) -> list[Array]:
        """The expectation of every value, were no scale to drift."""
        return self.expected_along(self._course(params), params)

    @property
    def _slopes(self) -> np.ndarray:
        factors = [[each.roles["reporting"], each.roles["scale"]] for each in self.channels]
        names = [[role for role in own if isinstance(role, str)] for own in factors]
        return np.array([[own.count(x.on) for x in self.model.drift] for own in names], float)

    def _by_cell(self, by_value: Sequence[Numbers]) -> Array:
        pairs = zip(by_value, self.cells.due.T, strict=True)
        return jnp.stack([jnp.asarray(own)[jnp.maximum(due, 0)] for own, due in pairs], axis=1)

    def _noise(self, params: Params) -> tuple[Array, Array]:
        """By cell and series, the sd of the noise, and whether there is a value."""
        sds = [each.spread(params)[0] + jnp.zeros(each.seen.shape) for each in self.channels]
        seen = self._by_cell([each.seen for each in self.channels]) & (self.cells.due >= 0)
        return self._by_cell(sds), 1.0 * seen

    def _filtered(self, params: Params, misses: Array, pushes: Array) -> tuple[Array, Innovations]:
        """`misses` are the logs of the values over their undrifted expectations."""
        slopes, (kept, added), (sd, seen) = self._slopes, wander(self, params), self._noise(params)

        def advance(belief: tuple[Array, Array], given: tuple) -> tuple[tuple, Array]:
            (x, covariance), (kept, added, push, misses, sd, seen), rows = belief, given, []
            x, covariance = kept * x + push, kept[:, None] * covariance * kept + jnp.diag(added)
            for at, slope in enumerate(slopes):
                shared, mean = (covariance * slope).sum(axis=1), (slope * x).sum()
                variance = (shared * slope).sum() + sd[at] ** 2
                gain = seen[at] * shared / variance
                x, covariance = x + gain * (misses[at] - mean), covariance - gain[:, None] * shared
                rows.append(jnp.concatenate([jnp.stack([mean, variance]), gain]))
            return (x, covariance), jnp.stack(rows)

        certain = jnp.zeros(len(slopes.T)), jnp.zeros((len(slopes.T),) * 2)
        rows = lax.scan(advance, certain, (kept, added, pushes, misses, sd, seen))[1]
        mean, variance, gains = rows[..., 0], rows[..., 1], rows[..., 2:]
        terms = -seen * ((misses - mean) ** 2 / variance + jnp.log(2 * math.pi * variance)) / 2
        by_state, by_cell = jax.vmap(jnp.diag)(kept), jnp.broadcast_to(slopes, gains.shape)
        return terms, Innovations(by_state, by_cell, gains, mean, variance, seen)

    def _logs(self, params: Params) -> tuple[Array, Array]:
        """By cell and series, those of the values and of their undrifted expectations."""
        values = self._by_cell([jnp.log(each.values) for each in self.channels])
        return values, jnp.log(self._by_cell(self.undrifted(params)))

    def run(self, params: Params, pushes: Array | None = None) -> tuple[Array, Innovations]:
        """Each value's log density, by cell, if each drift is moved on the way by its `pushes`."""
        values, logs = self._logs(params)
        pushes = jnp.zeros((len(logs), self.process.drifts)) if pushes is None else pushes
        terms, found = self._filtered(params, values - logs, pushes)
        return terms - found.counted * values, found._replace(log_mean=found.log_mean + logs)

    def __call__(self, params: Params) -> Prediction:
        terms, found = self.run(params)
        doubt = jnp.sqrt(jnp.maximum(found.variance - self._noise(params)[0] ** 2, 0.0) + 1e-18)

        def by_value(table: Array) -> list[Array]:
            return [table[places, at] for at, places in enumerate(self.places)]

        return Prediction(
            expected=by_value(jnp.exp(found.log_mean)),
            log_likelihood=[
                x * c.seen for x, c in zip(by_value(terms), self.channels, strict=True)
            ],
            attack_rate=jnp.asarray(jnp.nan),
            ok=jnp.isfinite(terms).all(),
            doubt=by_value(doubt),
            outlying=by_value(0 * terms),
        )

    total, predict = StateSpaceModel.total, StateSpaceModel.predict

    def drawn(self, params: Params, key: Array) -> Array:
        """The hidden states given all the data (Durbin & Koopman 2002).

        The mean of the drifts' unit steps is the slope in them of the log-likelihood.
        """
        (kept, added), (values, logs) = wander(self, params), self._logs(params)
        steps, noise = map(jax.random.normal, jax.random.split(key), (added.shape, logs.shape))
        misses, sds = values - logs - self._noise(params)[0] * noise, jnp.sqrt(added)
        steps += jax.grad(lambda steps: self._filtered(params, misses, sds * steps)[0].sum())(steps)
        path = lax.scan(lambda x, own: (own[0] * x + own[1],) * 2, 0 * sds[0], (kept, sds * steps))
        return self._course(params).at[:, : self.process.drifts].set(path[1])

    def smooth(self, params: Draws, seed: int, known: Prediction | None = None) -> Smoothed:
        seeds = np.random.default_rng(seed).integers(2**31, size=count_of(params))
        expected, drift = over_draws(_smoothed, self, params, seeds)
        return Smoothed(expected, drift, params)

    def posterior_predictive(self, params: Draws, seed: int) -> PosteriorPredictive:
        return StateSpaceModel.posterior_predictive(self, params, seed)


def _smoothed(plan: LinearFilter, params: Params, seed: Array) -> tuple:
    states = plan.drawn(params, jax.random.key(seed))
    return plan.expected_along(states, params), plan.drift_along(params, states)


def _is_plain(channel: Channel) -> bool:
    return channel.noise_name == "lognormal" and not (channel.policies or channel.delay)


def made_linear(plan: KalmanFilter, params: Params) -> KalmanFilter:
    """The same likelihood as a `LinearFilter`, if at such `params` it is one."""
    model, outliers = plan.model, params.get("outliers", 1.0)
    if model.has_epidemic or not model.declaration or is_traced(outliers) or outliers:
        return plan
    declaration, read = model.declaration, model.usage(params).read
    chain = model.states == declaration.stages or "fatigue" not in model.states
    if not (
        chain
        and len(model.states) <= _MOST_STAGES
        and not (declaration.switch_times or declaration.has_functions)
        and all(map(_is_plain, plan.channels))
        and all(x.on not in read and x.is_lognormal for x in model.drift)
        and all(isinstance(x, Covariate | Intervention | Published) for x in model.policy)
        and all(x.on in (*model.supplied, "zeta") for x in model.policy)
    ):
        return plan
    days = [each.days for each in model.policy if isinstance(each, Covariate)]
    edges = np.concatenate([plan.ts, plan.news.get(DAYS, ()), *days])
    given = {field.name: getattr(plan, field.name) for field in dataclasses.fields(plan)}
    return LinearFilter(**given, edges=np.unique(np.clip(edges, 0, plan.ts[-1])))
