"""One run of the bootstrap particle filter (Gordon, Salmond & Smith, IEE Proc. F 140:107, 1993).

The exponential of its total is an unbiased estimate of the likelihood. Particles are along the
last axis.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.density.noisy import Perturbation, Reading
from jaxepi.inference.density.target import Portable
from jaxepi.inference.filters.filter import Cell, Filter
from jaxepi.inference.filters.resample import resample, systematic
from jaxepi.inference.processes.process import Constants, Runs
from jaxepi.solve.stochastic.draws import normal, streams
from jaxepi.support.splitmix import branch, uniform

# Particles move in blocks that fit the processor's cache.
_BLOCK = 1000
# The weight of a value that no particle can give, or the filter would end there.
IMPOSSIBLE = 1e-18


class Run(NamedTuple):
    readings: Reading
    failed: Array  # For each cell, the share of the weight whose runs failed.
    attack_rate: Array
    paths: Portable  # Hidden states by path and cell, given all the data.
    lineages: Portable  # The number of the particle that each path was, in each cell.
    swarm: Array  # The coordinates of a `Perturbation` at the end.
    trail: Array  # Their mean, over particles and cells.

    @property
    def total(self) -> Array:
        return self.readings.log_density.sum()


class _Cloud(NamedTuple):
    u: Array
    z: Array
    weights: Array
    weighed: Array  # Whether the last cell ended in a value.


def blocks_of(particles: int) -> tuple[int, int]:
    """Their number and their width."""
    count = -(-particles // _BLOCK)
    return count, -(-particles // count)


def _keys(plan: Filter, key: Array) -> Array:
    """For each cell and for the end: those of resampling, of perturbations and of the process."""
    return jax.random.split(key, (len(plan.ts) + 1, 3))


def _starts(plan: Filter, runs: Runs) -> Array:
    return runs.each(lambda given, _: plan.process.start(given), runs.numbers)


def _densities(
    plan: Filter, number: int, cell: Cell, value: Array, given: Constants, u: Array
) -> tuple[Array, Numbers, Numbers]:
    """One particle's expectation, and the density of `value` if usual and if an outlier."""
    channel, place, due = plan.columns(cell.due)[number]
    mean, noise = plan.expected_of(channel, place, due, cell.t1, u, given.params), channel.noise
    spread = channel.spread(given.params, jnp.maximum(due, 0))
    stray = IMPOSSIBLE + (channel.outliers(given.params) if plan.model.drift else 0.0)
    centre = jnp.abs(mean) + 0.5 * (noise.counts and plan.process.whole_people) + 1e-100
    usual = (1 - stray) * jnp.exp(noise.log_density(value, mean, *spread))
    reach = centre + jnp.abs(value)
    return mean, usual, stray * centre / reach / (reach + noise.counts)


def _weighed(
    weights: Array, found: tuple, seen: Array, offset: Array, draws: int
) -> tuple[Array, Reading]:
    """The weights once a channel's value is taken in."""
    mean, usual, stray = (jnp.where((weights > 0) & (each == each), each, 0.0) for each in found)
    densities = (weights * (usual + stray)).sum(axis=1)
    after = jnp.where(seen, weights * (usual[0] + stray[0]) / densities[0], weights)
    logs = jnp.where(seen, jnp.log(densities), 0.0)
    return after, Reading(
        log_density=logs[0],
        outlying=jnp.where(seen, (weights * stray[0]).sum() / densities[0], 0.0),
        ess=after.sum() ** 2 / (after**2).sum(),
        mean=(weights * mean).sum() / weights.sum(),
        predicted=mean[systematic(weights, draws, offset)] if draws else jnp.zeros(0),
        probed=logs[1:],
    )


def bootstrap(
    plan: Filter,
    particles: int,
    params: Params,
    key: Array,
    *,
    perturbation: Perturbation | None = None,
    probes: Numbers | None = None,
    draws: int = 0,
    paths: int = 0,
) -> Run:
    """`probes` are values by cell and channel, whose densities are wanted too."""
    params = {name: jnp.asarray(value, float) for name, value in params.items()}
    (blocks, width), cells = blocks_of(particles), plan.cells
    size, columns = blocks * width, list(zip(plan.channels, cells.due.T, strict=True))
    values = jnp.stack([jnp.asarray(c.values)[due] for c, due in columns], axis=1)[:, :, None]
    values = values if probes is None else jnp.concatenate([values, probes], axis=2)
    seen = jnp.stack([(due >= 0) & jnp.asarray(c.seen)[due] for c, due in columns], axis=1)

    def runs_of(z: Array, key: Array, numbers: Array) -> Runs:
        varied = jax.vmap(perturbation.params, -1)(z) if perturbation else {}
        return Runs(plan.constants, params, lax.optimization_barrier(varied), key, numbers)

    def step(cloud: _Cloud, given: tuple[Cell, Array, Array, Array]) -> tuple[_Cloud, tuple]:
        cell, values, seen, keys = given
        offsets = uniform(streams(keys[0], np.arange(1 + len(columns))))
        ancestors, weights = resample(cloud.weights, offsets[0], cloud.weighed)

        def block(part: tuple[Array, Array]) -> tuple:
            numbers, ancestors = part
            z = cloud.z[:, ancestors]
            if perturbation:
                bits = branch(streams(keys[1], numbers), np.arange(len(z))[:, None])
                z += (perturbation.sd / np.sqrt(len(plan.ts)))[:, None] * normal(bits)
            runs, u = runs_of(z, keys[2], numbers), cloud.u[:, ancestors] * cell.kept[:, None]
            u = plan.process.propagate(u, cell.t0, cell.t1, runs)

            def read(number: int, value: Array) -> tuple:
                return runs.each(functools.partial(_densities, plan, number, cell, value), u)

            # Values go outside particles, since only the last axis is vectorised.
            read_all = jax.vmap(read, (None, 0), (None, 0, 0))
            return u, z, [read_all(number, own) for number, own in enumerate(values)]

        parts = (x.reshape(blocks, width) for x in (jnp.arange(size), ancestors))
        u, z, found = jax.tree.map(
            lambda x: jnp.moveaxis(x, 0, -2).reshape(*x.shape[1:-1], size),
            lax.map(block, tuple(parts)),
        )
        sound = jnp.isfinite(u.sum(axis=0))
        failed = 1 - (weights * sound).sum() / weights.sum()
        weights, readings = weights * sound, []
        for number, each in enumerate(found):
            weights, reading = _weighed(weights, each, seen[number], offsets[1 + number], draws)
            readings.append(reading)
        if perturbation:
            weights *= jax.nn.softmax(jax.vmap(perturbation.log_prior, -1)(z) / len(plan.ts))
            weights /= weights.sum()
        stacked = jax.tree.map(lambda *each: jnp.stack(each), *readings)
        record = stacked, failed, (z * weights).sum(axis=1), (u, ancestors) if paths else None
        return _Cloud(u, z, weights, seen.any()), record

    z, keys = perturbation.start if perturbation else jnp.zeros((0, size)), _keys(plan, key)
    u = _starts(plan, runs_of(z, key, jnp.arange(size)))
    cloud, (readings, failed, trail, kept) = lax.scan(
        step,
        _Cloud(u, z, jnp.full(size, 1 / size), jnp.array(False)),
        (cells, values, seen, keys[:-1]),
    )
    offset, weights = jax.random.uniform(keys[-1, 0]), cloud.weights
    infected = jnp.where(weights > 0, weights * cloud.u[-1], 0.0).sum() / weights.sum()
    traced = _traced_back(kept, systematic(weights, paths, offset)) if paths else (None, None)
    states, lineages = traced
    swarm = cloud.z[:, systematic(weights, size, offset)]
    return Run(
        readings, failed, plan.attack_rate(infected, params), states, lineages, swarm, trail.mean(0)
    )


def _traced_back(kept: tuple[Array, Array], chosen: Array) -> tuple[Array, Array]:
    """`kept` holds the states and the ancestors of each cell."""

    def back(chosen: Array, cell: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
        return cell[1][chosen].astype(chosen.dtype), (cell[0][:, chosen].T, chosen)

    paths, lineages = lax.scan(back, chosen, kept, reverse=True)[1]
    return paths.swapaxes(0, 1), lineages.T


def replayed(plan: Filter, params: Params, key: Array, lineages: Array) -> Array:
    """The paths that these parameters give with the innovations of a run's `lineages`."""

    def step(u: Array, given: tuple[Cell, Array, Array]) -> tuple[Array, Array]:
        cell, key, numbers = given
        runs = Runs(plan.constants, params, {}, key, numbers)
        u = plan.process.propagate(u * cell.kept[:, None], cell.t0, cell.t1, runs)
        return u, u

    u = _starts(plan, Runs(plan.constants, params, {}, key, lineages[:, 0]))
    return jnp.moveaxis(
        lax.scan(step, u, (plan.cells, _keys(plan, key)[:-1, 2], lineages.T))[1], -1, 0
    )
