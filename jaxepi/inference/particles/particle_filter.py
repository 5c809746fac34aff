"""The likelihood by a particle filter (Gordon, Salmond & Smith, IEE Proc. F 140:107, 1993).

Its exponential is an unbiased estimate of the likelihood. Particles are along the last axis.
"""

import dataclasses
import functools
from collections.abc import Callable
from numbers import Integral
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params
from jaxepi.errors import InputError
from jaxepi.inference.filtering.filter import LONGEST_CELL, Cell, Filter, build_filter
from jaxepi.inference.filtering.limits import OUTLIERS
from jaxepi.inference.observe.channels import Prediction, channels_of, everyone, people_in_one
from jaxepi.inference.observe.checked_data import Data
from jaxepi.inference.observe.policies import weighing_span
from jaxepi.inference.particles.people import each_particle, move_people, rounded
from jaxepi.inference.particles.resample import resample, systematic
from jaxepi.models.model import Model
from jaxepi.solve.stochastic.draws import branch, normal, streams, uniform
from jaxepi.solve.stochastic.process import stochastic_model
from jaxepi.support.threads import WIDE_VECTORS

# Particles move in blocks that fit the processor's cache.
_BLOCK = 1000
# The weight of a value that no particle can give, or the filter would end there.
IMPOSSIBLE = 1e-18
PARTICLES = 1000


def wide_jit[T](function: Callable[..., T]) -> Callable[..., T]:
    return eqx.filter_jit(function, compiler_options=WIDE_VECTORS)  # type: ignore[call-overload]


class Walk(NamedTuple):
    """For iterated filtering: each particle has coordinates of its own, which wander."""

    start: Array
    step: Array  # The sd of each coordinate's change in a cell.
    params: Callable[[Array], Params]  # Of one particle's coordinates.
    log_weight: Callable[[Array], Array]  # The prior's share of a cell.


class Reading(NamedTuple):
    """Of each cell and channel, given all that came before."""

    log_density: Array
    outlying: Array  # The probability that the value is an outlier, or impossible.
    ess: Array  # The effective sample size, once the value is taken in.
    mean: Array
    predicted: Array  # Draws of the value's expectation.
    probed: Array  # The log density that other values would have had.


class Run(NamedTuple):
    readings: Reading
    failed: Array  # For each cell, the share of the weight whose runs failed.
    attack_rate: Array
    paths: Array  # Hidden states by path and cell, given all the data.
    swarm: Array  # The coordinates of a `Walk` at the end.
    trail: Array  # Their mean, over particles and cells.

    @property
    def total(self) -> Array:
        return self.readings.log_density.sum()


class _Cloud(NamedTuple):
    u: Array
    z: Array
    weights: Array
    weighed: Array  # Whether the last cell ended in a value.


class ParticleFilter(Filter):
    """Particles are whole people if there is a `population`, and otherwise follow the ODE."""

    particles: int
    population: Numbers | None
    seed: Numbers

    @property
    def _blocks(self) -> tuple[int, int]:
        count = -(-self.particles // _BLOCK)
        return count, -(-self.particles // count)

    @property
    def size(self) -> int:
        """The number of particles, rounded up to fill the blocks."""
        return self._blocks[0] * self._blocks[1]

    def with_particles(self, particles: int) -> Self:
        return dataclasses.replace(self, particles=particles)

    def _begin(self, params: Params, varied: Params) -> Array:
        def of_one(params: Params, _: Array) -> Array:
            u = self.start(params)
            return u if self.population is None else rounded(self, u, params, self.population)

        return each_particle(of_one, params, varied, jnp.zeros(self.size))

    def _move(
        self, u: Array, cell: Cell, params: Params, varied: Params, key: Array, runs: Array
    ) -> Array:
        u = u * cell.kept[:, None]
        if self.population is not None:
            return move_people(self, u, cell, params, varied, self.population, key, runs)

        def of_one(params: Params, u: Array, noise: Array) -> Array:
            return self.hidden.advance(u, noise, cell.t0, cell.t1, self.constants(params))

        noise = normal(branch(streams(key, runs), np.arange(2 * self.hidden.drifts)[:, None]))
        return each_particle(of_one, params, varied, u, noise)

    def _densities(
        self, number: int, cell: Cell, value: Array, params: Params, u: Array
    ) -> tuple[Array, Array, Array]:
        """One particle's expectation, and the density of `value` if usual and if an outlier."""
        channel, mean = self.channels[number], self.expected(number, cell, u, params)
        noise, spread = channel.noise, channel.spread(params, jnp.maximum(cell.due[number], 0))
        stray = params.get("outliers", OUTLIERS) if self.model.drift else 0.0
        stray = IMPOSSIBLE + stray * (channel.measures != "attack")
        centre = jnp.abs(mean) + 0.5 * (noise.counts and self.population is not None) + 1e-100
        reach = centre + jnp.abs(value)
        usual = (1 - stray) * jnp.exp(noise.log_density(value, mean, spread))
        return mean, usual, stray * centre / reach / (reach + noise.counts)

    def _seen(self, number: int, cell: Cell) -> Array:
        return (cell.due[number] >= 0) & jnp.asarray(self.channels[number].seen)[cell.due[number]]

    def _weigh(
        self, number: int, cell: Cell, weights: Array, found: tuple, offset: Array, draws: int
    ) -> tuple[Array, Reading]:
        """The weights once a channel's value is taken in."""
        mean, usual, stray = (
            jnp.where((weights > 0) & (each == each), each, 0.0) for each in found
        )
        seen = self._seen(number, cell)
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

    def run(
        self,
        params: Params,
        key: Array,
        *,
        walk: Walk | None = None,
        probes: Numbers | None = None,
        draws: int = 0,
        paths: int = 0,
    ) -> Run:
        """Filter once. `probes` are values by cell and channel, whose densities are wanted too."""
        params = {name: jnp.asarray(value, float) for name, value in params.items()}
        (blocks, width), size, cells = self._blocks, self.size, self.cells
        real = [
            jnp.asarray(c.values)[due] for c, due in zip(self.channels, cells.due.T, strict=True)
        ]
        values = jnp.stack(real, axis=1)[:, :, None]
        values = values if probes is None else jnp.concatenate([values, probes], axis=2)

        def own(z: Array) -> Params:
            return jax.vmap(walk.params, -1)(z) if walk else {}

        def step(cloud: _Cloud, given: tuple[Cell, Array, Array]) -> tuple[_Cloud, tuple]:
            cell, values, keys = given
            offsets = uniform(streams(keys[0], np.arange(1 + len(self.channels))))
            ancestors, weights = resample(cloud.weights, offsets[0], cloud.weighed)

            def block(part: tuple[Array, Array]) -> tuple:
                runs, ancestors = part
                z = cloud.z[:, ancestors]
                if walk:
                    bits = branch(streams(keys[1], runs), np.arange(len(z))[:, None])
                    z += walk.step[:, None] * normal(bits)
                varied = lax.optimization_barrier(own(z))
                u = self._move(cloud.u[:, ancestors], cell, params, varied, keys[2], runs)

                def read(number: int, value: Array) -> tuple:
                    of_one = functools.partial(self._densities, number, cell, value)
                    return each_particle(of_one, params, varied, u)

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
                weights, reading = self._weigh(
                    number, cell, weights, each, offsets[1 + number], draws
                )
                readings.append(reading)
            if walk:
                weights *= jax.nn.softmax(jax.vmap(walk.log_weight, -1)(z))
                weights /= weights.sum()
            stacked = jax.tree.map(lambda *each: jnp.stack(each), *readings)
            weighed = jnp.stack([self._seen(number, cell) for number in range(len(found))]).any()
            kept = (u, ancestors) if paths else None
            return _Cloud(u, z, weights, weighed), (
                stacked,
                failed,
                (z * weights).sum(axis=1),
                kept,
            )

        z = walk.start if walk else jnp.zeros((0, size))
        cloud = _Cloud(self._begin(params, own(z)), z, jnp.full(size, 1 / size), jnp.array(False))
        keys, last = jax.random.split(key, (len(self.ts) + 1, 3)), len(self.ts)
        cloud, (readings, failed, trail, kept) = lax.scan(step, cloud, (cells, values, keys[:last]))
        offset, weights = jax.random.uniform(keys[last, 0]), cloud.weights
        infected = jnp.where(weights > 0, weights * cloud.u[-1], 0.0).sum() / weights.sum()
        return Run(
            readings,
            failed,
            infected / everyone(self.model, params) * (1 if self.counts_infections else jnp.nan),
            _traced_back(kept, systematic(weights, paths, offset)) if paths else jnp.zeros(0),
            cloud.z[:, systematic(weights, size, offset)],
            trail.mean(axis=0),
        )

    def by_value[A: (Array, np.ndarray)](self, by_cell: A) -> list[A]:
        """For each channel, the entries of its values, from an array by cell and channel."""
        return [by_cell[places, number] for number, places in enumerate(self.places)]

    def __call__(self, params: Params) -> Prediction:
        run = self.run(params, jax.random.key(self.seed))
        return Prediction(
            expected=self.by_value(run.readings.mean),
            log_likelihood=self.by_value(run.readings.log_density),
            attack_rate=run.attack_rate,
            ok=jnp.isfinite(run.total),
            outlying=self.by_value(run.readings.outlying),
        )

    def total(self, params: Params) -> Array:
        return _total(params, self)


@eqx.filter_custom_jvp
def _total(params: Params, likelihood: ParticleFilter) -> Array:
    return likelihood.run(params, jax.random.key(likelihood.seed)).total


@_total.def_jvp
def _no_gradient(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise InputError(
        "The particle filter's likelihood jumps as particles are chosen, so it has no gradient. "
        "Maximise it with fit(..., particles=N), or leave particles out."
    )


def _traced_back(kept: tuple[Array, Array], chosen: Array) -> Array:
    """`kept` holds the states and the ancestors of each cell."""

    def back(chosen: Array, cell: tuple[Array, Array]) -> tuple[Array, Array]:
        return cell[1][chosen].astype(chosen.dtype), cell[0][:, chosen].T

    return lax.scan(back, chosen, kept, reverse=True)[1].swapaxes(0, 1)


def has_chance(model: Model) -> bool:
    """Whether the model was written for chance: as a chain, or with noise on a flow."""
    return bool(model.step or (model.declaration and model.declaration.noises))


def particle_count(model: Model, particles: int | None) -> int:
    """The number that was asked for, or that suits the model. 0 is no particle filter."""
    if particles is None:
        return PARTICLES * has_chance(model)
    if not isinstance(particles, Integral) or not (particles == 0 or 50 <= particles <= 10**7):
        raise InputError(
            f"particles = {particles} is out of range. Give a whole number from 50 to 10,000,000."
        )
    return int(particles)


def build_particle_filter(
    model: Model, data: Data, particles: int, seed: int = 0, whole: bool | None = None
) -> ParticleFilter:
    """Unless `whole` says, in whole people wherever the model has flows, steps or no drift."""
    whole = bool(model.declaration or model.step or not model.drift) if whole is None else whole
    population, longest = None, LONGEST_CELL
    if whole:
        model = stochastic_model(model)
        if model.units != "people" and not data.population:
            raise InputError(
                "Particles are whole people, so the population is needed. Give population (in a "
                "study, under [model])."
            )
        population = np.asarray(people_in_one(model, data), float)
        longest = np.inf if model.step else longest  # Cells must not cut a chain's steps.
        for channel, each in zip(channels_of(model, data), data.observed, strict=False):
            if channel.delay or (channel.summed and "count" in channel.policies):
                # With room for the rounding of the edges.
                span = weighing_span(data.edges(each)) * (1 + 1e-5)
                longest = min(longest, max(model.step or 0.0, span))
    kind = functools.partial(
        ParticleFilter, particles=particles, population=population, seed=np.asarray(seed)
    )
    return build_filter(kind, model, data, 1e-5, longest)
