"""The likelihood of a model with drift, linearised about the path that all the data call for.

One pass of the filter linearises before it has seen the reports of today's infections. Here damped
Gauss–Newton steps in the drift's noise first find the path, as an iterated smoother does (Bell, SIAM
J. Optim. 4:626, 1994), and the states are solved from it. The filter about that path is Laplace's
approximation. Every step is a smooth function of the parameters, and is differentiated as it is.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.filter import is_seen
from jaxepi.inference.filters.guide import (
    Guide,
    Linearised,
    Moments,
    Readings,
    carried,
    guide,
    log_evidence,
    product,
    likeliest_noise,
    matched_variance,
    moments,
    times,
)
from jaxepi.inference.filters.smoothing import Belief, FilterStep
from jaxepi.inference.filters.update import as_normal
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import Channel
from jaxepi.inference.processes.loop import KEEP_LOOPS
from jaxepi.inference.processes.process import Constants
import os
E_=lambda k,d: float(os.environ.get(k,d))

_MOST_ROUNDS = 40
# A round moves no drift by more than this, and the search ends when it moves none by that.
_REACH, _SETTLED = E_("REACH",0.7), E_("SETTLED",0.02)
# Beyond so many sd, a value pulls on the path no harder.
_HUBER = E_("HUBER",4.0)
_IN_ORDER = (8.0, 12.0)
_NUDGE = E_("NUDGE",0.3)


class _Search(NamedTuple):
    cells: Linearised
    readings: Readings
    pace: Array  # The share of each step that is taken, which fades to 0 as the path settles.
    rounds: Array


def smoothstep(x: Array, low: float, high: float) -> Array:
    share = jnp.clip((x - low) / (high - low), 0.0, 1.0)
    return share**3 * (10 + share * (6 * share - 15))


class IteratedFilter(KalmanFilter):
    def _reading(
        self, channel: Channel, place: Numbers | None, due: Array, ahead: Array, params: Params, least_sd: Array, early: Array
    ) -> Readings:
        """A series in every cell, as weighted least squares that no outlier can drag far."""

        def of_cell(due: Array, t: Array, u: Array, real: Array) -> Readings:
            index, noise = jnp.maximum(due, 0), channel.noise
            seen, value = is_seen(channel, due), jnp.asarray(channel.values)[index]
            log_mean, slope = self.log_expected(channel, place, due, t, u, params)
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
        real = np.arange(len(due)) >= first
        return jax.vmap(of_cell)(jnp.where(real, due, due[first]), self.cells.t1, ahead, real)

    def _followed(self, old: Linearised, guides: Guide, pace: Array, constants: Constants) -> Linearised:
        """The model run with the noise that the guides choose, and linearised on the way."""
        process, (packed, unpack) = self.process, ravel_pytree(constants)
        count = process.drifts

        def advance(u: Array, given: tuple) -> tuple[Array, Linearised]:
            (cell, about, said), constants = given, unpack(packed)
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
            ahead, by_state, by_noise = process.linearise(u * cell.kept, noise, cell.t0, cell.t1, constants)
            offset = -times(by_noise, noise)
            return ahead, Linearised(u, noise, ahead, by_state, by_noise, offset, about.variances)

        lean = jax.checkpoint(advance, prevent_cse=False, policy=KEEP_LOOPS)
        return lax.scan(lean, process.start(constants), (self.cells, old, guides))[1]

    def _matched(self, cells: Linearised, joint: Moments, params: Params) -> tuple[Array, Array]:
        """For heavy-tailed steps: the variances that stand for them, and what each cell gains."""
        heavy = self.process.heavy

        def of_cell(days: Array, variances: Array, joint: Moments) -> tuple[Array, Array]:
            parts, shares = self.process.mixture(params, days)
            own = joint.mean[heavy], joint.covariance[heavy, heavy], variances[heavy], parts[heavy]
            found, gains = jax.vmap(lambda *x: matched_variance(*x, shares))(*own)
            return variances.at[heavy].set(found), gains.sum()

        return jax.vmap(of_cell)(self.cells.t1 - self.cells.t0, cells.variances, joint)

    def _round(self, search: _Search, constants: Constants) -> _Search:
        old, readings, pace, rounds = search
        process, params = self.process, constants.params
        guides = guide(old, readings)
        cells = self._followed(old, guides, pace * jnp.where(rounds > 0, 1.0, 0.0), constants)
        moves = [(cells.ahead - old.ahead)[:, : process.drifts]]
        if len(process.heavy):
            wanted = self._matched(old, moments(old, guides)[0], params)[0]
            change = jnp.tanh(jnp.log(wanted / old.variances) / 3) * 3 * E_("DAMP",0.5) * pace
            cells = cells._replace(variances=old.variances * jnp.exp(change))
            moves.append(change / 10)
        # At first the values are heeded loosely, so that the drift is not bent to hopeless ones.
        least_sd = 0.01 + E_("LOOSE",0.5) * 0.5**rounds
        early = 1 - smoothstep(rounds, *_IN_ORDER)
        found = for_each_series(
            lambda *column: self._reading(*column, cells.ahead, params, least_sd, early),
            *zip(*self.columns(self.cells.due.T), strict=True),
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
        enough = _SETTLED * E_("GROW",1.1)**rounds
        pace *= jnp.where(rounds > 0, smoothstep(size / enough, 1.0, 2.0), 1.0)
        new = _Search(cells, readings, pace, rounds + 1)
        sound = jnp.isfinite(cells.ahead[-1]).all() | (rounds == 0)
        if os.environ.get("DEBUG"): jax.debug.print("{} size {} pace {} x {}", rounds, size, pace, jnp.round(cells.ahead[::2,0],2))
        return jax.tree.map(lambda a, b: jnp.where(sound, a, b), new, search._replace(pace=0 * pace))

    def _path(self, constants: Constants) -> _Search:
        process, count, series = self.process, len(self.ts), len(self.channels)
        size, noises = process.size, 2 * process.drifts
        states = jnp.ones((count, size)) * (np.arange(size) >= process.drifts)
        shapes = (size, size), (size, noises), (size,)
        blank = Linearised(
            states,
            jnp.zeros((count, noises)),
            states,
            *(jnp.zeros((count, *shape)) for shape in shapes),
            jnp.ones((count, noises)),
        )
        silent = Readings(jnp.zeros((count, series, size)), *jnp.zeros((2, count, series)))

        def onward(search: _Search, _: None) -> tuple[_Search, None]:
            return lax.cond(search.pace > 0, lambda: self._round(search, constants), lambda: search), None

        start = _Search(blank, silent, jnp.ones(()), jnp.zeros(()))
        return lax.scan(jax.checkpoint(onward, prevent_cse=False), start, length=_MOST_ROUNDS)[0]

    def _bends(self, cells: Linearised, joint: Moments, constants: Constants) -> Array:
        """How far each cell's curvature moves its mean, over the spread of the paths.

        With it the filter has, to first order, the exact Hessian in place of Fisher's.
        """
        process, count = self.process, 2 * self.process.drifts
        active = count + process.first_sum

        def of_cell(given: tuple) -> Array:
            cell, about, covariance = given
            root = jnp.linalg.cholesky(covariance + jnp.diag(1e-6 * jnp.diag(covariance) + 1e-12))
            nudges = _NUDGE * jnp.concatenate([jnp.zeros((1, active)), root.T, -root.T])

            def reached(nudge: Array) -> Array:
                u = process.moved(about.origin, jnp.pad(nudge[count:], (0, len(process.sums))))
                ahead = process.advance(u * cell.kept, about.noise + nudge[:count], cell.t0, cell.t1, constants)
                return process.difference(ahead, about.ahead)

            ends = jax.vmap(reached)(nudges)
            return (ends[1:] - ends[0]).sum(axis=0) / (2 * _NUDGE**2)

        return lax.map(of_cell, (self.cells, cells, joint.covariance[:, :active, :active]))

    def _refitted(self, ahead: Array, readings: Readings, ends: Moments, params: Params) -> tuple[Readings, Array]:
        """A sweep of expectation propagation: each value's true density, against all the others.

        Also, by cell and series: the log of the expectation at `ahead`, what the true density gains
        over the old reading, and the chance of an outlier.
        """

        def of_cell(channel: Channel, place: Numbers | None, due: Array, rest: Array, old: Readings, t: Array, u: Array, end: Moments) -> tuple[Readings, Array]:
            index = jnp.maximum(due, 0)
            seen, value = is_seen(channel, due), jnp.asarray(channel.values)[index]
            log_mean = self.log_expected(channel, place, due, t, u, params)[0]
            spread = jnp.maximum(times(times(end.covariance, old.slope), old.slope), 0.0) + 1e-18
            widening = 1 / jnp.maximum(1 - old.precision * spread, 1e-12)
            shift = (times(old.slope, end.mean) - spread * old.pull) * widening
            sd = jnp.sqrt(spread * widening)
            found = self.updated(channel, due, rest, log_mean + shift, sd, params)
            gain = seen * (found.log_density - _log_mean_reading(old, shift, sd**2))
            new = Readings(old.slope, *as_normal(found, seen, shift, sd))
            return new, jnp.stack([log_mean, gain, seen * found.outlying])

        def of_series(channel: Channel, place: Numbers | None, *columns: Array) -> tuple[Readings, Array]:
            return jax.vmap(lambda *x: of_cell(channel, place, *x))(*columns, self.cells.t1, ahead, ends)

        each = [Readings(*own) for own in zip(*(jnp.unstack(x, axis=1) for x in readings), strict=True)]
        columns = *zip(*self.columns(self.cells.due.T), strict=True), jnp.unstack(self.rests(params), axis=1), each
        return jax.tree.map(lambda *parts: jnp.stack(parts, axis=1), *for_each_series(of_series, *columns))

    def steps(self, params: Params) -> FilterStep:
        constants, process = self.constants(params), self.process
        cells, readings, _, rounds = self._path(constants)
        if os.environ.get("ROUNDS"): jax.debug.print("rounds {}", rounds)

        def sweep(readings: Readings, _: None) -> tuple[Readings, tuple]:
            joint, ends = moments(cells, guides := guide(cells, readings))
            force = readings.pull - readings.precision * times(readings.slope, ends.mean[:, None])
            adjoint = guides.later_pull - times(guides.later_precision, ends.mean[:, None])
            adjoint += times(readings.slope.mT, force[:, None])
            new, numbers = self._refitted(cells.ahead, readings, ends, params)
            return new, (readings, numbers, joint, adjoint)

        sweeps = lax.scan(sweep, readings, length=int(E_("SWEEPS",4)))[1]
        readings, numbers, joint, adjoint = jax.tree.map(lambda x: x[-1], sweeps)
        tails = times(adjoint, self._bends(cells, joint, constants))
        if len(process.heavy):
            tails += self._matched(cells, joint, params)[1]

        def observe(belief: Moments, reading: Readings) -> tuple[Moments, Array]:
            shared, shift = times(belief.covariance, reading.slope), times(belief.mean, reading.slope)
            spread = jnp.maximum(times(shared, reading.slope), 0.0) + 1e-18
            gain = shared / (1 + reading.precision * spread)
            mean = belief.mean + gain * (reading.pull - reading.precision * shift)
            after = Moments(mean, belief.covariance - reading.precision * gain[:, None] * shared)
            return after, jnp.stack([shift, jnp.sqrt(spread), _log_mean_reading(reading, shift, spread)])

        def advance(belief: Moments, given: tuple) -> tuple[Moments, FilterStep]:
            cell, readings, (log_mean, gain, outlying), tails = given
            before = carried(cell, belief)
            after, (shift, sd, density) = (lambda a, b: (a, b.T))(*lax.scan(observe, before, readings))
            table = jnp.stack([log_mean + shift, sd, density + gain, outlying], axis=1)
            beliefs = (Belief(process.moved(cell.ahead, x.mean), x.covariance) for x in (before, after))
            return after, FilterStep(*beliefs, cell.by_state, cell.by_noise, table, cell, readings, tails)

        certain = Moments(jnp.zeros(process.size), jnp.zeros((process.size, process.size)))
        return lax.scan(advance, certain, (cells, readings, numbers.mT, tails))[1]


def _log_mean_reading(reading: Readings, mean: Array, variance: Array) -> Array:
    """The log of the mean of a reading's density, where what it reads is normal."""
    _, precision, pull = reading
    return mean * (pull - precision * mean / 2) + log_evidence(variance, pull - precision * mean, precision)
