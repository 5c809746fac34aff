"""The likelihood by particles, and the paths that they leave likely: a few from each run."""

import dataclasses
import functools
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.errors import ConvergenceError, InputError
from jaxepi.inference.density.noisy import (
    Assessment,
    Perturbation,
    Reading,
    keys_from,
    log_mean_exp,
    wide_jit,
)
from jaxepi.inference.filters.bootstrap import Run, blocks_of, bootstrap, replayed
from jaxepi.inference.filters.draws import Draws, count_of, over_draws, rows_of, thinned
from jaxepi.inference.filters.filter import LONGEST_CELL, Filter, build_filter
from jaxepi.inference.filters.state_space import Course, PosteriorPredictive, Prediction, Smoothed
from jaxepi.inference.observations.channels import channels_of
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.policies import weighing_span
from jaxepi.inference.processes.counting_process import CountingProcess
from jaxepi.inference.processes.diffusion import Diffusion
from jaxepi.models.model import Model
from jaxepi.solve.stochastic.process import stochastic_model
from jaxepi.support.threads import map_threads

PARTICLES, RUNS = 1000, 8
# Paths of one run share their distant past, so the number of runs sets how smooth bands are.
_SMOOTHED, _PATHS, _DESCRIBED = 40, 25, 200
# Every particle's past is kept, which bounds their number.
_MOST_KEPT = 5e7
_PREDICTED = 64


class _Paths(NamedTuple):
    """Arrays have a row for each path. The lists have an array for each channel."""

    states: np.ndarray
    attack_rate: np.ndarray
    expected: list[np.ndarray]  # Given all the data.
    predicted: list  # Given the values before.
    outlying: list
    params: Draws
    changed: Draws  # Those that gave the `states`.
    dropped: float  # The share of draws that fit too badly to be used.


class ParticleFilter(Filter):
    particles: int
    key_data: Numbers

    @property
    def size(self) -> int:
        """The number of particles, rounded up to fill the blocks."""
        return int(np.prod(blocks_of(self.particles)))

    @property
    def noisy(self) -> Self:
        return self

    @property
    def key(self) -> Array:
        return jax.random.wrap_key_data(jnp.asarray(self.key_data))

    def with_key(self, key: Array) -> Self:
        return dataclasses.replace(self, key_data=jax.random.key_data(key))

    def times(self, more: int) -> Self:
        return dataclasses.replace(self, particles=more * self.particles)

    def at_tolerance(self, tolerance: float) -> Self:
        """Its own noise is far more than any solver's error."""
        return self

    def run(self, params: Params, key: Array, **wanted: Any) -> Run:
        return bootstrap(self, self.particles, self.with_news(params), key, **wanted)

    def by_value[A: (Array, np.ndarray)](self, by_cell: A) -> list[A]:
        """For each channel, the entries of its values, from an array by cell and channel."""
        return [by_cell[places, number] for number, places in enumerate(self.places)]

    def __call__(self, params: Params) -> Prediction:
        run = self.run(params, self.key)
        expected, terms = map(self.by_value, (run.readings.mean, run.readings.log_density))
        return Prediction(expected, terms, run.attack_rate, jnp.isfinite(run.total))

    def total(self, params: Params) -> Array:
        return _total(params, self)

    def readings(self, params: Params, key: Array, probes: Array) -> Reading:
        return self.run(params, key, probes=probes, draws=_PREDICTED).readings

    def perturbed(self, params: Params, key: Array, perturbation: Perturbation) -> tuple:
        run = self.run(params, key, perturbation=perturbation)
        return run.swarm, run.total, run.trail

    def blank_probes(self) -> np.ndarray:
        """A short series needs more values in place of each of its own."""
        count = int(np.clip(1200 / sum(len(each.values) for each in self.channels), 2, 16))
        return np.ones((len(self.ts), len(self.channels), count))

    def probes(self, params: Params, predicted: Numbers, rng: np.random.Generator) -> np.ndarray:
        count = (probes := self.blank_probes()).shape[-1]
        for number, (channel, cells) in enumerate(zip(self.channels, self.places, strict=True)):
            spread = map(np.asarray, channel.spread(params, np.arange(len(cells))[:, None]))
            means = np.nan_to_num(predicted[cells, number], nan=1.0)
            drawn = np.sort(channel.noise.sample(rng, means, *spread))
            ranks = (np.arange(count) + rng.random((len(cells), count))) / count * _PREDICTED
            own = np.asarray(self.due)[cells, number] == np.arange(len(cells))  # Not padding.
            probes[cells[own], number] = np.take_along_axis(drawn, ranks.astype(int), axis=1)[own]
        return probes

    def each_run(self, params: Params, rng: np.random.Generator, runs: int) -> list[Run]:
        arrays = {name: np.asarray(value, float) for name, value in params.items()}
        return map_threads(
            lambda key: jax.device_get(_run(self, arrays, key)), keys_from(rng, runs)
        )

    def assess(self, params: Params, rng: np.random.Generator, *, runs: int = RUNS) -> Assessment:
        found = self.each_run(params, rng, runs)
        totals = np.array([run.total for run in found])
        readings = jax.tree.map(lambda *each: np.stack(each), *(run.readings for run in found))

        def where_seen(by_cell: np.ndarray, other: float) -> list[np.ndarray]:
            pairs = zip(self.channels, self.by_value(by_cell), strict=True)
            return [np.where(channel.seen, own, other) for channel, own in pairs]

        return Assessment(
            *(log_mean_exp(totals) if np.isfinite(totals).all() else (np.nan, np.nan)),
            totals=totals,
            particles=self.size,
            terms=where_seen(readings.log_density.mean(axis=0), 0.0),
            ess=where_seen(np.median(readings.ess, axis=0), np.nan),
            outlying=where_seen(readings.outlying.mean(axis=0), 0.0),
            failed=float(np.mean([run.failed.sum() for run in found])),
            aux=float(np.mean([run.attack_rate for run in found])),
        )

    def _paths(self, params: Draws, seed: int, changed: Draws | None = None) -> _Paths:
        total, room = count_of(params), int(_MOST_KEPT / (len(self.ts) * self.process.size))
        self = dataclasses.replace(self, particles=min(self.particles, max(room, 200)))
        rows = np.linspace(0, total - 1, min(_SMOOTHED, total)).astype(int)

        def at(row: int, key: Array) -> tuple:
            other = changed and rows_of(changed, row)
            return jax.device_get(_smoothed(self, rows_of(params, row), key, other))

        runs = map_threads(at, rows, keys_from(np.random.default_rng(seed), len(rows)))
        totals = np.nan_to_num([total for total, _ in runs], nan=-np.inf)
        if not np.isfinite(totals).any():
            raise ConvergenceError(
                "The particle filter failed for every draw. Check the model's rates."
            )
        # A normal density, and the filter's own noise, would hardly ever put a draw so far down.
        free = sum(v[0].size for v in params.values() if np.ndim(v) and np.any(v[0] != v[-1]))
        kept = np.flatnonzero(totals > totals.max() - (free / 2 + 3 * np.sqrt(free) + 12))
        found = jax.tree.map(lambda *each: np.concatenate(each), *(runs[at][1] for at in kept))
        own = (rows_of(each, np.repeat(rows[kept], _PATHS)) for each in (params, changed or params))
        return _Paths._make([*found, *own, 1 - len(kept) / len(rows)])

    def _smoothed(self, found: _Paths) -> Smoothed:
        drift = over_draws(Filter.drift_along, self, found.params, found.states)
        return Smoothed(found.expected, drift, found.params)

    def smooth(self, params: Draws, seed: int, known: Prediction | None = None) -> Smoothed:
        return self._smoothed(self._paths(params, seed))

    def posterior_predictive(self, params: Draws, seed: int) -> PosteriorPredictive:
        """Few draws are filtered, so no log-likelihood is kept, and paths serve several rows."""
        found, rng = self._paths(params, seed), np.random.default_rng([seed, 2])
        rows = np.arange(count_of(params)) * len(found.states) // count_of(params)
        expected, attack = [each[rows] for each in found.predicted], found.attack_rate[rows]
        prediction = Prediction(expected, [], attack, np.isfinite(attack), outlying=found.outlying)
        replicates = self.observe(rows_of(found.params, rows), expected, rng)
        return PosteriorPredictive(
            prediction, replicates, self._smoothed(found), attack, found.dropped
        )

    def forecast(self, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
        found = self._paths(params, int(rng.integers(2**31)))
        return self.observe(found.params, found.expected, rng)

    def paths(self, params: Draws, ts: np.ndarray, changed: Draws | None = None) -> Draws:
        """Between the filter's own times, along straight lines."""
        self = self.reaching(ts[-1])
        found = self._paths(params, 0, changed)
        given = thinned(found.changed | {" states": found.states}, _DESCRIBED)
        states = given.pop(" states")
        return over_draws(_described, (self, ts), given, states)

    def replay(self, params: Draws, scenarios: Sequence[Draws], seed: int) -> list[Course]:
        found = (self._paths(params, seed, changed) for changed in scenarios)
        return [Course(each.expected, each.attack_rate) for each in found]


@wide_jit
def _run(likelihood: ParticleFilter, params: Params, key: Array) -> Run:
    return likelihood.run(params, key)


@wide_jit
def _smoothed(plan: ParticleFilter, params: Params, key: Array, changed: Params | None) -> tuple:
    run = plan.run(params, key, draws=_PATHS, paths=_PATHS)
    predicted = [each.T for each in plan.by_value(run.readings.predicted)]
    outlying = [each[None] for each in plan.by_value(run.readings.outlying)]
    states = replayed(plan, plan.with_news(changed), key, run.lineages) if changed else run.paths
    expected = jax.vmap(lambda own: plan.expected_along(own, changed or params))(states)
    attack_rate = plan.attack_rate(states[:, -1, -1], changed or params)
    return run.total, (states, attack_rate, expected, predicted, outlying)


def _described(context: tuple[ParticleFilter, Numbers], params: Params, path: Array) -> PyTree:
    plan, ts = context
    states = jax.vmap(jnp.interp, (None, None, 1), 1)(ts, plan.ts, path)
    values = plan.process.described(ts, states, plan.constants(params))
    if plan.model.new_infections:
        values["incidence"] = jnp.diff(states[:, -1])
    return values


@eqx.filter_custom_jvp
def _total(params: Params, likelihood: ParticleFilter) -> Array:
    return likelihood.run(params, likelihood.key).total


@_total.def_jvp
def _no_gradient(primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    raise InputError(
        "The particle filter's likelihood jumps as particles are chosen, so it has no gradient. "
        "Maximise it with fit(..., particles=N), or leave particles out."
    )


def needs_particles(model: Model) -> bool:
    """Whether the model was written to be stochastic: as a chain, or with noise on a flow."""
    return bool(model.step or (model.declaration and model.declaration.noises))


def particle_count(model: Model, particles: int | None) -> int:
    """The number that was asked for, or that suits the model. 0 is no particle filter."""
    if particles is None:
        return PARTICLES * needs_particles(model)
    if not isinstance(particles, Integral) or not (particles == 0 or 50 <= particles <= 10**7):
        raise InputError(
            f"particles = {particles} is out of range. Give a whole number from 50 to 10,000,000."
        )
    return int(particles)


def build_particle_filter(
    model: Model, data: Data, particles: int, seed: int = 0, whole: bool | None = None
) -> ParticleFilter:
    """Unless `whole` says, in whole people wherever the model has flows, steps or no drift."""
    if not model.has_epidemic:
        raise InputError(
            "Particles are whole people, and behaviour alone is fitted with none. Drop particles, "
            "or fit the series that people hear."
        )
    bits = jax.random.key_data(jax.random.key(seed))
    kind = functools.partial(ParticleFilter, particles=particles, key_data=bits)
    if not (bool(model.declaration or model.step or not model.drift) if whole is None else whole):
        return build_filter(kind, Diffusion, model, data, 1e-5)
    model = stochastic_model(model)
    if model.units != "people" and not data.population:
        raise InputError(
            "Particles are whole people, so the population is needed. Give population (in a "
            "study, under [model])."
        )
    longest = np.inf if model.step else LONGEST_CELL  # Cells must not cut a chain's steps.
    for channel, each in zip(channels_of(model, data), data.observed, strict=False):
        averaged = channel.summed and not each.is_summed(model)
        if channel.delay or averaged or (channel.summed and "count" in channel.policies):
            # With room for the rounding of the edges.
            span = weighing_span(data.edges(each)) * (1 + 1e-5)
            longest = min(longest, max(model.step or 0.0, span))
    return build_filter(kind, CountingProcess, model, data, 1e-5, longest)
