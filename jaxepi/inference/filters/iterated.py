"""The likelihood of a model with drift, linearised about the path that all the data call for.

One pass of the filter linearises before it has seen the reports of today's infections. The filter
about the likeliest path is Laplace's approximation, in which each value keeps its true density by
expectation propagation. Its derivatives are differences, which compile in a fifth of the time.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.derivatives import Values, by_differences
from jaxepi.inference.filters.ekf import KalmanFilter
from jaxepi.inference.filters.filter import is_seen
from jaxepi.inference.filters.guide import (
    Linearised,
    Moments,
    Readings,
    carried,
    guide,
    log_evidence,
    moments,
    times,
)
from jaxepi.inference.filters.path_search import matched_steps, search_path
from jaxepi.inference.filters.smoothing import Belief, FilterStep
from jaxepi.inference.filters.update import as_normal
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import Channel
from jaxepi.inference.processes.process import Constants

_SWEEPS, _MOST_GAIN = 4, 1.5
# How far out, in sd, the curvature of a cell is felt.
_SPREAD = 0.3


def _bounded(gain: Array) -> Array:
    """A correction is small once all has settled. Until then, each may claim the same gain."""
    return jnp.minimum(gain, _MOST_GAIN * jnp.tanh(gain / _MOST_GAIN))


def _log_mean_reading(reading: Readings, mean: Array, variance: Array) -> Array:
    """The log of the mean of a reading's density, where what it reads is normal."""
    _, precision, pull = reading
    return mean * (pull - precision * mean / 2) + log_evidence(
        variance, pull - precision * mean, precision
    )


def _bends(ekf: KalmanFilter, cells: Linearised, joint: Moments, constants: Constants) -> Array:
    """How far each cell's curvature moves its mean, over the spread of the paths.

    With it the filter has, to first order, the exact Hessian in place of Fisher's.
    """
    process, count = ekf.process, 2 * ekf.process.drifts
    active = count + process.first_sum

    def of_cell(given: tuple) -> Array:
        cell, about, covariance = given
        root = jnp.linalg.cholesky(covariance + jnp.diag(1e-6 * jnp.diag(covariance) + 1e-12))
        nudges = _SPREAD * jnp.concatenate([jnp.zeros((1, active)), root.T, -root.T])

        def reached(nudge: Array) -> Array:
            u = process.moved(about.origin, jnp.pad(nudge[count:], (0, len(process.sums))))
            ahead = process.advance(
                u * cell.kept, about.noise + nudge[:count], cell.t0, cell.t1, constants
            )
            return process.difference(ahead, about.ahead)

        ends = jax.vmap(reached)(nudges)
        return (ends[1:] - ends[0]).sum(axis=0) / (2 * _SPREAD**2)

    return lax.map(of_cell, (ekf.cells, cells, joint.covariance[:, :active, :active]))


def _refitted(
    ekf: KalmanFilter, ahead: Array, readings: Readings, ends: Moments, params: Params
) -> tuple[Readings, Array]:
    """A sweep of expectation propagation: each value's true density, against all the others.

    Also, by cell and series: the log of the expectation at `ahead`, what the true density gains
    over the old reading, and the chance of an outlier.
    """

    def of_cell(
        channel: Channel,
        place: Numbers | None,
        due: Array,
        rest: Array,
        old: Readings,
        t: Array,
        u: Array,
        end: Moments,
    ) -> tuple[Readings, Array]:
        seen = is_seen(channel, due)
        log_mean = ekf.log_expected(channel, place, due, t, u, params)[0]
        spread = jnp.maximum(times(times(end.covariance, old.slope), old.slope), 0.0) + 1e-18
        widening = 1 / jnp.maximum(1 - old.precision * spread, 1e-12)
        shift = (times(old.slope, end.mean) - spread * old.pull) * widening
        sd = jnp.sqrt(spread * widening)
        found = ekf.updated(channel, due, rest, log_mean + shift, sd, params)
        centre = times(old.slope, end.mean)
        plain = ekf.log_density_of(
            channel, due, rest, jnp.exp(jnp.clip(log_mean + centre, -345, 100)), params
        )
        plain -= _log_mean_reading(old, centre, jnp.asarray(1e-18))
        more = found.log_density - _log_mean_reading(old, shift, sd**2) - plain
        gain = jnp.where(seen, plain + _bounded(more), 0.0)
        new = Readings(old.slope, *as_normal(found, seen, shift, sd))
        return new, jnp.stack([log_mean, gain, seen * found.outlying])

    def of_series(
        channel: Channel, place: Numbers | None, *columns: Array
    ) -> tuple[Readings, Array]:
        return jax.vmap(lambda *x: of_cell(channel, place, *x))(*columns, ekf.cells.t1, ahead, ends)

    each = [Readings(*own) for own in zip(*(jnp.unstack(x, axis=1) for x in readings), strict=True)]
    columns = (
        *zip(*ekf.columns(ekf.cells.due.T), strict=True),
        jnp.unstack(ekf.rests(params), axis=1),
        each,
    )
    return jax.tree.map(
        lambda *parts: jnp.stack(parts, axis=1), *for_each_series(of_series, *columns)
    )


class IteratedFilter(KalmanFilter):
    costly = True

    def steps(self, params: Params) -> FilterStep:
        constants, process = self.constants(params), self.process
        cells, readings, unsettled = search_path(self, constants)

        def sweep(readings: Readings, _: None) -> tuple[Readings, tuple]:
            joint, ends = moments(cells, guides := guide(cells, readings))
            force = readings.pull - readings.precision * times(readings.slope, ends.mean[:, None])
            adjoint = guides.later_pull - times(guides.later_precision, ends.mean[:, None])
            adjoint += times(readings.slope.mT, force[:, None])
            new, numbers = _refitted(self, cells.ahead, readings, ends, params)
            return new, (readings, numbers, joint, ends, adjoint)

        sweeps = lax.scan(sweep, readings, length=_SWEEPS)[1]
        readings, numbers, joint, ends, adjoint = jax.tree.map(lambda x: x[-1], sweeps)
        tails = jnp.tanh(times(adjoint, _bends(self, cells, joint, constants)))
        # Where the search fell short, the linear model promises what no path may give.
        strays = jnp.abs(ends.mean[:, : process.states.stop]).max(axis=1)
        tails -= unsettled * jnp.maximum(strays - 1, 0.0) ** 2
        if len(process.heavy):
            tails += _bounded(matched_steps(self, cells, joint, params)[1])

        def observe(belief: Moments, reading: Readings) -> tuple[Moments, Array]:
            shared = times(belief.covariance, reading.slope)
            shift = times(belief.mean, reading.slope)
            spread = jnp.maximum(times(shared, reading.slope), 0.0) + 1e-18
            gain = shared / (1 + reading.precision * spread)
            mean = belief.mean + gain * (reading.pull - reading.precision * shift)
            after = Moments(mean, belief.covariance - reading.precision * gain[:, None] * shared)
            return after, jnp.stack(
                [shift, jnp.sqrt(spread), _log_mean_reading(reading, shift, spread)]
            )

        def advance(belief: Moments, given: tuple) -> tuple[Moments, FilterStep]:
            cell, readings, (log_mean, gain, outlying), tails = given
            before = carried(cell, belief)
            after, rows = lax.scan(observe, before, readings)
            shift, sd, density = rows.T
            table = jnp.stack([log_mean + shift, sd, density + gain, outlying], axis=1)
            prior, posterior = (Belief(process.moved(cell.ahead, m), v) for m, v in (before, after))
            return after, FilterStep(prior, posterior, table, cell, readings, tails)

        certain = Moments(jnp.zeros(process.size), jnp.zeros((process.size, process.size)))
        return lax.scan(advance, certain, (cells, readings, numbers.mT, tails))[1]

    @eqx.filter_jit
    def sloped(self, moved: Values, still: Values) -> tuple[Array, Values, Array]:
        return by_differences(lambda params: self(params).total, self.model, moved, still)
