"""The path of the drift that all the data call for, with the states solved from it.

Damped Gauss–Newton steps in the drift's noise find it, as in an iterated smoother (Bell, SIAM J.
Optim. 4:626, 1994). Every step, and the decision to stop, is a smooth function of the parameters.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.filter import is_seen
from jaxepi.inference.filters.guide import (
    Guide,
    Linearised,
    Moments,
    Readings,
    guide,
    likeliest_noise,
    matched_variance,
    moments,
    times,
)
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import Channel
from jaxepi.inference.processes.process import Constants

_MOST_ROUNDS, _UNSETTLED = 40, (15.0, 25.0)
# A round moves no drift by more than this, and the search ends when it moves none by that.
_REACH, _SETTLED = 0.7, 0.01
# Beyond so many sd, a value pulls on the path no harder.
_HUBER = 4.0
# The rounds over which the precedence of earlier values fades.
_IN_ORDER = (8.0, 12.0)


class _Search(NamedTuple):
    cells: Linearised
    readings: Readings
    pace: Array  # The share of each step that is taken, which fades to 0 as the path settles.
    rounds: Array
    effort: Array  # The sum of the paces.


def smoothstep(x: Array, low: float, high: float) -> Array:
    share = jnp.clip((x - low) / (high - low), 0.0, 1.0)
    return share**3 * (10 + share * (6 * share - 15))


def _reading(
    ekf: KalmanFilter,
    ahead: Array,
    params: Params,
    least_sd: Array,
    early: Array,
    channel: Channel,
    place: Numbers | None,
    due: Array,
) -> tuple[Readings, Array]:
    """A series in every cell, as weighted least squares that no outlier can drag far.

    Also, by how much the log of each expectation exceeds that of its value.
    """

    def of_cell(due: Array, t: Array, u: Array, real: Array) -> tuple[Readings, Array]:
        index, noise = jnp.maximum(due, 0), channel.noise
        seen, value = is_seen(channel, due), jnp.asarray(channel.values)[index]
        log_mean, slope = ekf.log_expected(channel, place, due, t, u, params)
        log_mean, positive = jnp.where(seen, log_mean, 0.0), value > 0
        mean = jnp.exp(log_mean)
        weight = noise.information(
            jnp.where(positive, (mean + value) / 2, mean), *channel.spread(params, index)
        )
        miss = jnp.where(
            positive, log_mean - jnp.log(jnp.where(positive, value, 1.0)), 1 + jnp.log1p(weight)
        )
        weight /= jnp.where(positive, 1.0, miss)
        weight /= 1 + least_sd**2 * weight
        weight *= seen * lax.rsqrt(1 + weight * (miss / _HUBER) ** 2)
        excess = seen * (log_mean - jnp.log(jnp.maximum(value, 1.0 if noise.counts else 0.0)))
        excess = jnp.where(positive | noise.counts, excess, 0.0)
        weight *= jnp.where(real, 1.0, early * smoothstep(excess, 1.0, 3.0))
        return Readings(jnp.where(seen, slope, 0.0), weight, -weight * miss), excess

    # Before its first value, a series is taken for a while to have been no higher.
    first = jnp.argmax(is_seen(channel, due))
    real = jnp.arange(len(due)) >= first
    return jax.vmap(of_cell)(jnp.where(real, due, due[first]), ekf.cells.t1, ahead, real)


def _followed(
    ekf: KalmanFilter, old: Linearised, guides: Guide, pace: Array, constants: Constants
) -> Linearised:
    """The model run with the noise that the guides choose, and linearised on the way."""
    process, count = ekf.process, ekf.process.drifts

    def advance(u: Array, given: tuple) -> tuple[Array, Linearised]:
        cell, about, said = given
        departure = process.difference(u, about.origin)
        wanted = likeliest_noise(about, said, 0 * departure)
        change = likeliest_noise(about, said, departure) - wanted + pace * (wanted - about.noise)
        # The rates are exponential in x, so the guide holds only near the old path.
        sds = process.step_sds(constants.params, cell.t1 - cell.t0) + 1e-100
        step, tilt = change.reshape(2, -1) * sds
        kept = times(about.by_state[:count], departure)
        step = _REACH * jnp.tanh((kept + step) / _REACH) - kept
        tilt = _REACH * jnp.tanh(tilt / _REACH)
        noise = about.noise + jnp.where(sds > 1e-12, jnp.stack([step, tilt]) / sds, 0.0).ravel()
        ahead, by_state, by_noise = process.linearise(
            u * cell.kept, noise, cell.t0, cell.t1, constants
        )
        offset = -times(by_noise, noise)
        return ahead, Linearised(u, noise, ahead, by_state, by_noise, offset, about.variances)

    return lax.scan(advance, process.start(constants), (ekf.cells, old, guides))[1]


def matched_steps(
    ekf: KalmanFilter, cells: Linearised, joint: Moments, params: Params
) -> tuple[Array, Array]:
    """For heavy-tailed steps: the variances that stand for them, and what each cell gains."""
    heavy = ekf.process.heavy

    def of_cell(days: Array, variances: Array, joint: Moments) -> tuple[Array, Array]:
        parts, shares = ekf.process.mixture(params, days)
        own = joint.mean[heavy], joint.covariance[heavy, heavy], variances[heavy], parts[heavy]
        found, gains = jax.vmap(partial(matched_variance, shares=jnp.asarray(shares)))(*own)
        return variances.at[heavy].set(found), gains.sum()

    return jax.vmap(of_cell)(ekf.cells.t1 - ekf.cells.t0, cells.variances, joint)


def _round(ekf: KalmanFilter, search: _Search, constants: Constants) -> _Search:
    old, readings, pace, rounds, effort = search
    process, params = ekf.process, constants.params
    guides = guide(old, readings)
    cells = _followed(ekf, old, guides, pace * jnp.where(rounds > 0, 1.0, 0.0), constants)
    moves = [(cells.ahead - old.ahead)[:, : process.drifts]]
    if len(process.heavy):
        wanted = matched_steps(ekf, old, moments(old, guides)[0], params)[0]
        change = jnp.tanh(jnp.log(wanted / old.variances) / 3) * 1.5 * pace
        cells = cells._replace(variances=old.variances * jnp.exp(change))
        moves.append(change / 10)
    # At first the values are heeded loosely, so that the drift is not bent to hopeless ones.
    least_sd = 0.01 + 0.5 * 0.5**rounds
    early = 1 - smoothstep(rounds, *_IN_ORDER)
    found = for_each_series(
        partial(_reading, ekf, cells.ahead, params, least_sd, early),
        *zip(*ekf.columns(ekf.cells.due.T), strict=True),
    )
    readings, excess = jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *found)
    # A path that has run far above the data has used up susceptibles that are still there, and
    # misleads from then on. So for some rounds the earlier values are put right first.
    overshoots = jnp.cumsum(smoothstep(excess, 1.0, 3.0).sum(axis=1))
    doubt = smoothstep(overshoots, 1.0, 4.0) * early
    heed = 1e-4 ** doubt[:, None]
    readings = Readings(readings.slope, heed * readings.precision, heed * readings.pull)
    moves.append(doubt[-1])
    size = (sum((each**4).sum() for each in moves) + 1e-100) ** 0.25
    enough = _SETTLED * 1.1**rounds
    pace *= jnp.where(rounds > 0, smoothstep(size / enough, 1.0, 2.0), 1.0)
    new = _Search(cells, readings, pace, rounds + 1, effort + pace)
    sound = jnp.isfinite(cells.ahead[-1]).all() | (rounds == 0)
    return jax.tree.map(
        lambda a, b: jnp.where(sound, a, b),
        new,
        search._replace(pace=0 * pace, effort=effort + _MOST_ROUNDS),
    )


def search_path(ekf: KalmanFilter, constants: Constants) -> tuple[Linearised, Readings, Array]:
    """The model linearised about the likeliest path, and the values as read there.

    Last, from 0 to 1, how far the search is from having settled.
    """
    process, count, series = ekf.process, len(ekf.ts), len(ekf.channels)
    size, noises = process.size, 2 * process.drifts
    states = jnp.ones((count, size)) * (np.arange(size) >= process.drifts)
    slopes = jnp.zeros((count, size, size)), jnp.zeros((count, size, noises))
    none = jnp.zeros((count, noises))
    blank = Linearised(states, none, states, *slopes, 0 * states, none + 1)
    silent = Readings(jnp.zeros((count, series, size)), *jnp.zeros((2, count, series)))

    start = _Search(blank, silent, jnp.ones(()), *jnp.zeros(2))
    found = lax.while_loop(
        lambda search: (search.pace > 0) & (search.rounds < _MOST_ROUNDS),
        lambda search: _round(ekf, search, constants),
        start,
    )
    return found.cells, found.readings, smoothstep(found.effort, *_UNSETTLED)
