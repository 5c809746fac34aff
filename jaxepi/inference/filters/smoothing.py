"""Paths of the hidden state given the data, each a solution of the model.

A few particles follow the filter's guide, and are weighed by the true densities: a twisted particle
filter (Guarniero, Johansen & Lee, J. Am. Stat. Assoc. 112:1636, 2017). Their mean weight estimates
the likelihood without bias, which checks the filter. After the last value they are forecasts.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.nn import logsumexp, softmax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.filter import Cell, Filter
from jaxepi.inference.filters.guide import Guide, Linearised, Readings, guide, log_evidence, times
from jaxepi.inference.filters.resample import systematic
from jaxepi.inference.observations.alike import for_each_series
from jaxepi.inference.observations.channels import LEAST_MEAN, Channel
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.solve.stochastic.draws import normal
from jaxepi.support.splitmix import Bits, branch, uniform


class Belief(NamedTuple):
    state: Array
    covariance: Array


class FilterStep(NamedTuple):
    """What the filter believed before and after the values at the end of a cell."""

    before: Belief
    after: Belief
    # For each channel: the log of its expectation, its sd, its log density, and the chance that it
    # is an outlier.
    readings: Array
    linearised: Linearised
    as_normal: Readings  # What would have moved the belief as the values did.
    tails: Array  # What curvature and heavy tails add to the log-likelihood.


class Paths(NamedTuple):
    """By particle, the state at the end of each cell and the noise that drove the drift there."""

    states: Array
    noise: Array
    log_likelihood: Array


def _bits(seed: Array, use: int, shape: tuple[int, ...]) -> Bits:
    """JAX's own generator would add a second to each compilation."""
    counters = jnp.arange(math.prod(shape)).reshape(shape)
    return branch(branch(branch(seed.astype(jnp.uint64), 0), use), counters)


def draw_paths(
    ekf: Filter[Diffusion], steps: FilterStep, params: Params, seed: Array, count: int
) -> Paths:
    """`count` paths of equal weight, which share most of their past."""
    process, constants, cells = ekf.process, ekf.constants(params), ekf.cells
    about, start = steps.linearised, process.start(constants)
    gaps = jax.vmap(process.difference)(about.origin, jnp.roll(about.ahead, 1, 0).at[0].set(start))
    informed = jnp.arange(len(ekf.ts)) <= ekf.last_seen

    def drawn(
        u: Array, normals: Array, picks: Array, cell: Cell, about: Linearised, said: Guide
    ) -> tuple[Array, Array]:
        """A cell's noise, and the log of its own density over that of the draw."""
        parts, shares = process.mixture(params, cell.t1 - cell.t0)

        def choose(expected: Array, entry: tuple) -> tuple[Array, tuple[Array, Array]]:
            column, variances, unit, pick, gain, pull, precision = entry
            pull -= times(gain, expected)
            logs = np.log(shares) + log_evidence(variances, pull, precision)
            part = (jnp.cumsum(softmax(logs))[:-1] < pick).sum()
            spread = 1 / (precision + 1 / variances[part])
            noise = spread * pull + jnp.sqrt(spread) * unit
            ratio = logsumexp(logs) - noise * (pull - precision * noise / 2)
            return expected + column * noise, (noise, ratio)

        expected = times(about.by_state, process.difference(u, about.origin)) + about.offset
        entries = about.by_noise.T, parts, normals, picks, *said[:3]
        noise, ratios = lax.scan(choose, expected, entries)[1]
        return noise, ratios.sum()

    def of_values(
        t: Array, u: Array, channel: Channel, place: Numbers | None, due: Array, rest: Array
    ) -> Array:
        mean = jnp.maximum(ekf.expected_of(channel, place, due, t, u, params), LEAST_MEAN)
        return ekf.log_density_of(channel, due, rest, mean, params)

    def onward(carry: tuple[Array, Array], given: tuple) -> tuple[tuple, tuple]:
        cell, about, said, rests, informed, normals, picks, offset = given

        def of_one(u: Array, normals: Array, picks: Array) -> tuple[Array, Array, Array, Array]:
            noise, weight = drawn(u, normals, picks, cell, about, said)
            u = process.advance(u * cell.kept, noise, cell.t0, cell.t1, constants)
            columns = *zip(*ekf.columns(cell.due), strict=True), jnp.unstack(rests)
            weight += jnp.stack(for_each_series(partial(of_values, cell.t1, u), *columns)).sum()
            departure = process.difference(u, about.ahead)
            later = times(departure, said.later_pull - times(said.later_precision, departure) / 2)
            return u, noise, later, weight + later

        u, noise, later, logs = jax.vmap(of_one, -1, -1)(carry[0], normals, picks)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs - carry[1])
        ancestors = jnp.where(informed, systematic(softmax(logs), count, offset), np.arange(count))
        gained = jnp.where(informed, logsumexp(logs) - np.log(count), 0.0)
        u, noise = u[:, ancestors], noise[:, ancestors]
        return (u, later[ancestors]), (u, noise, ancestors, gained)

    def back(line: Array, given: tuple) -> tuple[Array, tuple[Array, Array]]:
        u, noise, ancestors = given
        return ancestors[line], (u[:, line], noise[:, line])

    shape = len(ekf.ts), 2 * process.drifts, count
    randoms = normal(_bits(seed, 0, shape)), uniform(_bits(seed, 1, shape))
    offsets = uniform(_bits(seed, 2, (len(ekf.ts) + 1,)))
    guides = guide(about, steps.as_normal, gaps)
    given = cells, about, guides, ekf.rests(params), informed, *randoms, offsets[1:]
    first = jnp.tile(start[:, None], count), jnp.zeros(count)
    *history, gained = lax.scan(onward, first, given)[1]
    # The first is one taken at random.
    lines = (jnp.arange(count) + (offsets[0] * count).astype(int)) % count
    total, traced = gained.sum(), lax.scan(back, lines, tuple(history), reverse=True)[1]
    states, noise = (
        jnp.where(jnp.isfinite(total), jnp.moveaxis(x, -1, 0), jnp.nan) for x in traced
    )
    return Paths(states, noise, total)


def driven(ekf: Filter[Diffusion], noise: Array, params: Params) -> tuple[Array, Array]:
    """The hidden state at the start and at the end of each cell, if this is the noise of each."""
    process, constants = ekf.process, ekf.constants(params)

    def onward(u: Array, given: tuple[Cell, Array]) -> tuple[Array, tuple[Array, Array]]:
        cell, noise = given
        ahead = process.advance(u * cell.kept, noise, cell.t0, cell.t1, constants)
        return ahead, (u * cell.kept, ahead)

    return lax.scan(onward, process.start(constants), (ekf.cells, noise))[1]


def retrace(ekf: Filter[Diffusion], noise: Array, params: Params, ts: Array, seed: Array) -> Array:
    """The hidden state at `ts`, where this is the noise of the first cells. Any later is new."""
    process, constants, cells = ekf.process, ekf.constants(params), ekf.cells
    days = (cells.t1 - cells.t0)[len(noise) :]
    normals = normal(_bits(seed, 3, (len(days), 2, noise.shape[1])))
    later = jax.vmap(process.free_noise, (None, 0, 0))(params, days, normals)
    noise = jnp.concatenate([noise, later])

    starts = driven(ekf, noise, params)[0]

    def within(t: Array, index: Array) -> Array:
        t0, t1 = cells.t0[index], cells.t1[index]
        # The part of the cell's line of noise that comes before t.
        (level, tilt), share = noise[index].reshape(2, -1), (t - t0) / jnp.maximum(t1 - t0, 1e-9)
        part = jnp.sqrt(share) * jnp.stack([level + np.sqrt(3) * tilt * (share - 1), share * tilt])
        return process.advance(starts[index], part, t0, t, constants)

    return jax.vmap(within)(ts, jnp.minimum(jnp.searchsorted(cells.t1, ts), len(noise) - 1))
