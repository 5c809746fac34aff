"""Fisher scoring on a likelihood that is known only with noise, which finishes what IF2 began.

Runs at opposite points about the estimate give, by regression, the slope of every value's log
density. Their sum is the gradient. The same slopes for values drawn from the filter's own
predictions give the Fisher information, which total log-likelihoods would be far too noisy to show.
"""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxepi.inference.likelihood.problem import Problem, Target
from jaxepi.inference.particles.assess import keys_from
from jaxepi.inference.particles.particle_filter import ParticleFilter, Reading, wide_jit
from jaxepi.threads import map_threads

ROUNDS = 12
_PREDICTED = 64


class Survey(NamedTuple):
    """Of the log density, in the coordinates z. All but `information` leave out any held one."""

    gradient: np.ndarray
    doubt: np.ndarray  # The gradient's covariance, from the filter's noise.
    metric: np.ndarray  # The curvature, or more where noise hides it.
    information: np.ndarray  # The data's, with the part that noise adds taken off.
    noise: float  # The sd of one run.


class Summit(NamedTuple):
    z: np.ndarray
    survey: Survey
    converged: bool


@wide_jit
def _read(target: Target, z: Array, probes: Array, key: Array) -> Reading:
    assert isinstance(target.likelihood, ParticleFilter)
    run = target.likelihood.run(target.space.params(z), key, probes=probes, draws=_PREDICTED)
    return run.readings


@eqx.filter_jit
def prior_at(target: Target, z: Array) -> tuple[Array, Array, Array]:
    """The log prior with its gradient, and minus its Hessian."""
    return *jax.value_and_grad(target.log_prior)(z), -jax.hessian(target.log_prior)(z)


def _blank_probes(target: Target) -> np.ndarray:
    """A short series needs more values in place of each of its own."""
    channels = target.likelihood.channels
    count = int(np.clip(1200 / sum(len(each.values) for each in channels), 2, 16))
    return np.ones((len(target.likelihood.ts), len(channels), count))


def _readings(target: Target, zs: np.ndarray, probes: np.ndarray, keys: list[Array]) -> Reading:
    found = map_threads(lambda z, key: jax.device_get(_read(target, z, probes, key)), zs, keys)
    return jax.tree.map(lambda *each: np.stack(each), *found)


def heights(target: Target, zs: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The log-likelihood of one run at each point."""
    found = _readings(target, zs, _blank_probes(target), keys_from(rng, len(zs)))
    return np.nan_to_num(found.log_density.sum(axis=(1, 2)), nan=-np.inf)


def _probes(
    target: Target, z: np.ndarray, predicted: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """For each value, a few others that were as likely, spread over the range of those."""
    likelihood, probes = target.likelihood, _blank_probes(target)
    assert isinstance(likelihood, ParticleFilter)
    params, count = target.space.named(z), probes.shape[-1]
    for number, (channel, cells) in enumerate(
        zip(likelihood.channels, likelihood.places, strict=True)
    ):
        spread = channel.spread(params, np.arange(len(cells))[:, None])
        means = np.nan_to_num(predicted[cells, number], nan=1.0)
        drawn = np.sort(channel.noise.sample(rng, means, jax.tree.map(np.asarray, spread)))
        ranks = (np.arange(count) + rng.random((len(cells), count))) / count * _PREDICTED
        probes[cells, number] = np.take_along_axis(drawn, ranks.astype(int), axis=1)
    return probes


def _design(size: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in random directions, whose columns are orthogonal, with a mean square of 1."""

    turns = np.linalg.qr(rng.standard_normal((max(2, -(-12 // size)), size, size))).Q
    return np.vstack(turns.mT) * np.sqrt(size)


def _survey(
    problem: Problem,
    target: Target,
    z: np.ndarray,
    free: np.ndarray,
    metric: np.ndarray,
    noise: float,
    rng: np.random.Generator,
) -> Survey | None:
    """None if the filter fails at any of the points."""
    size = len(metric)
    # Far enough out for the fall to show above the noise.
    radius = np.clip(np.sqrt(2 * max(1.0, 3 * noise) / size), 0.4, 2.0)
    sizes, directions = np.linalg.eigh(metric)
    root, design = radius * directions / np.sqrt(sizes), _design(size, rng)
    moves = np.zeros((len(design), len(z)))
    moves[:, free] = design @ root.T
    centre = _readings(target, np.array([z, z]), _blank_probes(target), keys_from(rng, 2))
    probes, keys = _probes(target, z, centre.predicted[0], rng), keys_from(rng, len(design))
    around = _readings(target, np.vstack([z + moves, z - moves]), probes, keys * 2)
    totals, level = (each.log_density.sum(axis=(1, 2)) for each in (around, centre))
    if not np.isfinite([*totals, *level]).all():
        return None

    def slopes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the design's coordinates, with the variance that noise gives each."""
        ahead, behind = np.split(values.reshape(len(values), -1), 2)
        found = design.T @ (ahead - behind) / (2 * len(design))
        misses = (ahead - behind) / 2 - design @ found
        return found, (misses**2).sum(axis=0) / (len(design) - size) / len(design)

    (gradient, doubt), (scores, blur) = slopes(totals), slopes(around.probed)
    seen, blur = scores @ scores.T / probes.shape[-1], blur.sum() / probes.shape[-1]
    noise = float(np.sqrt(2 * len(design) * doubt[0]))
    # If the model is wrong, or the points too far out, it falls faster than its information says.
    fall = level.mean() - totals.mean() - noise / np.sqrt(2)
    steeper = np.clip(fall / max(np.trace(seen) / 2, 1.0), 1.0, 100.0)
    sharp, axes = np.linalg.eigh(seen)
    back, own = np.linalg.inv(root), np.ix_(free, free)
    information = np.zeros((len(z), len(z)))
    information[own] = back.T @ (axes * np.maximum(sharp - blur, 0.0)) @ axes.T @ back
    # No step, and no design, goes much beyond a unit.
    damping = np.diag(problem.unit**-2.0) + target.prior_weight * problem.prior.precision
    return Survey(
        gradient=back.T @ gradient[:, 0] + np.asarray(prior_at(target, z)[1])[free],
        doubt=doubt[0] * back.T @ back,
        metric=steeper * back.T @ seen @ back + damping[own],
        information=information,
        noise=noise,
    )


def _best_stride(
    target: Target, z: np.ndarray, step: np.ndarray, rng: np.random.Generator
) -> float:
    strides = np.array([0.1, 0.3, 0.6, 1.0, 2.0])
    points = z + strides[:, None] * step
    found = heights(target, np.repeat(points, 2, axis=0), rng).reshape(-1, 2).mean(axis=1)
    return float(strides[np.argmax(found + [prior_at(target, each)[0] for each in points])])


def score(
    problem: Problem,
    target: Target,
    z: np.ndarray,
    metric: np.ndarray,
    rng: np.random.Generator,
    *,
    noise: float = 1.0,
    held: int | None = None,
    calm_rounds: int = 2,
    advance: Callable[[int], None] = lambda _: None,
) -> Summit:
    """Climb from `z` until, `calm_rounds` times running, the gradient is within its own noise.

    `metric` is a guess of the curvature in the coordinates that are not `held`.
    """
    free, calm = np.flatnonzero(np.arange(len(z)) != held), []
    last = Survey(np.zeros(len(free)), 0 * metric, metric, np.zeros((len(z), len(z))), noise)
    for _ in range(ROUNDS):
        survey = _survey(problem, target, z, free, last.metric, last.noise, rng)
        advance(1)
        if survey is None:
            last = last._replace(metric=9 * last.metric)
            continue
        step = np.zeros(len(z))
        step[free] = np.linalg.solve(survey.metric, survey.gradient)
        gain = survey.gradient @ step[free] / 2
        chance = np.trace(np.linalg.solve(survey.metric, survey.doubt)) / 2
        change = np.linalg.eigvals(np.linalg.solve(last.metric, survey.metric)).real
        step /= max(1.0, np.abs(step / problem.unit).max())
        suited = change.min() > 1 / 6 and change.max() < 6
        calm = [*calm, survey] if suited and gain < 2.5 * chance + 0.2 else []
        if gain > 3 * survey.noise + 1:
            z = z + _best_stride(target, z, step, rng) * step
        else:  # Ever shorter steps average the noise away.
            z = z + step * 0.8 / max(len(calm), 1)
        last = survey
        if len(calm) == calm_rounds:
            information = np.mean([each.information for each in calm], axis=0)
            return Summit(z, survey._replace(information=information), True)
    return Summit(z, last, False)
