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

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.noisy import NoisyLikelihood, Reading, keys_from, wide_jit
from jaxepi.inference.density.target import Coordinates, Target
from jaxepi.support.threads import map_threads

ROUNDS = 14


class Terrain(NamedTuple):
    """What is known of the surface, by which the next points are placed."""

    curvature: np.ndarray  # The data's, in all of z; or more, where noise hides it.
    noise: float  # The sd of one run.
    # A curvature in units that is added, to keep points off the walls of a ridge that bends.
    damping: float = 30.0
    least_damping: float = 1.0


class Survey(NamedTuple):
    """Of the log density, in the coordinates z."""

    gradient: np.ndarray
    doubt: np.ndarray  # The gradient's covariance.
    curvature: np.ndarray
    information: np.ndarray  # The curvature, with the part that noise adds taken off.
    steeper: float  # How many times faster than that the surface falls.
    noise: float
    level: float  # The mean of three runs at the centre.
    bent: bool  # Whether the points were too far out for slopes to describe them.


class Summit(NamedTuple):
    z: np.ndarray
    terrain: Terrain
    information: np.ndarray
    converged: bool


@wide_jit
def _read(
    likelihood: NoisyLikelihood, space: Coordinates, z: Array, probes: Array, key: Array
) -> Reading:
    return likelihood.readings(space.params(z), key, probes)


@eqx.filter_jit
def prior_at(target: Target, z: Numbers) -> tuple[Array, Array, Array]:
    """The log prior with its gradient, and minus its Hessian."""
    return *jax.value_and_grad(target.log_prior)(z), -jax.hessian(target.log_prior)(z)


def _readings(
    density: LogDensity,
    zs: np.ndarray,
    keys: list[Array],
    probes: np.ndarray | None = None,
    more: int = 1,
) -> Reading:
    assert density.noisy
    likelihood, space = density.noisy.times(more), density.target.space
    probes = likelihood.blank_probes() if probes is None else probes
    found = map_threads(
        lambda z, key: jax.device_get(_read(likelihood, space, z, probes, key)), zs, keys
    )
    return jax.tree.map(lambda *each: np.stack(each), *found)


def heights(
    density: LogDensity, zs: np.ndarray, rng: np.random.Generator, more: int = 1
) -> np.ndarray:
    """The log-likelihood of one run at each point, with so many times the particles."""
    found = _readings(density, zs, keys_from(rng, len(zs)), more=more)
    return np.nan_to_num(found.log_density.sum(axis=(1, 2)), nan=-np.inf)


def _design(size: int, rng: np.random.Generator) -> np.ndarray:
    """Rows in random directions, whose columns are orthogonal, with a mean square of 1."""
    turns = np.linalg.qr(rng.standard_normal((max(2, -(-12 // size)), size, size))).Q
    return turns.mT.reshape(-1, size) * np.sqrt(size)


def metric_of(density: LogDensity, terrain: Terrain) -> np.ndarray:
    return terrain.curvature + density.prior_precision + np.diag(terrain.damping / density.unit**2)


def _tamed(logs: Numbers) -> np.ndarray:
    """By run and value, with the rare plunges of a run that collapsed cut off."""
    logs = logs.reshape(len(logs), -1)
    middle = np.median(logs, axis=0)
    return np.maximum(logs, middle - 6 * np.median(np.abs(logs - middle), axis=0))


def _survey(
    density: LogDensity,
    z: np.ndarray,
    terrain: Terrain,
    rng: np.random.Generator,
) -> Survey | None:
    """None if the filter fails at any of the points."""
    size = len(z)
    # Far enough out for the fall to show above the noise.
    radius = np.clip(np.sqrt(2 * max(1.0, 2 * terrain.noise) / size), 0.4, 1.5)
    sizes, directions = np.linalg.eigh(metric_of(density, terrain))
    root, design = radius * directions / np.sqrt(sizes), _design(size, rng)
    back = np.linalg.inv(root)
    centre = _readings(density, np.array([z] * 3), keys_from(rng, 3))
    assert density.noisy
    probes = density.noisy.probes(density.target.space.named(z), centre.predicted[0], rng)
    keys = keys_from(rng, len(design))
    around = _readings(density, z + np.vstack([design, -design]) @ root.T, keys * 2, probes)
    if not all(np.isfinite(each.log_density).all() for each in (centre, around)):
        return None

    def slopes(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """In the design's coordinates, with the variance that noise gives each."""
        ahead, behind = np.split(values, 2)
        found = design.T @ (ahead - behind) / (2 * len(design))
        misses = (ahead - behind) / 2 - design @ found
        return found, (misses**2).sum(axis=0) / (len(design) - size) / len(design)

    totals, level = _tamed(around.log_density).sum(axis=1), centre.log_density.sum(axis=2)
    (gradient, doubt), (scores, blur) = slopes(totals), slopes(_tamed(around.probed))
    seen, blur = scores @ scores.T / probes.shape[-1], blur.sum() / probes.shape[-1]
    # The filter forgets, so stretches of the data err apart, and three runs show their variance.
    stretches = np.add.reduceat(level, np.arange(0, level.shape[1], level.shape[1] // 12 + 1), 1)
    noise = np.sqrt((stretches.var(axis=0, ddof=1).sum() + terrain.noise**2) / 2)
    fall, foreseen = level.sum(axis=1).mean() - totals.mean(), max(np.trace(seen) / 2, 1.0)
    sharp, axes = np.linalg.eigh(seen)
    shown = (axes * np.where(sharp > 1.3 * blur, sharp - blur, 0.0)) @ axes.T
    return Survey(
        gradient=back.T @ gradient + np.asarray(prior_at(density.target, z)[1]),
        doubt=doubt * back.T @ back,
        curvature=back.T @ seen @ back,
        information=back.T @ shown @ back,
        steeper=float(np.clip((fall - noise) / foreseen, 1.0, 4.0)),
        noise=float(noise),
        level=float(level.sum(axis=1).mean() + prior_at(density.target, z)[0]),
        bent=bool(2 * len(design) * doubt > 4 * noise**2 + 0.25),
    )


def _best_stride(
    density: LogDensity, z: np.ndarray, step: np.ndarray, rng: np.random.Generator
) -> float:
    strides = np.array([0.1, 0.3, 0.6, 1.0, 2.0])
    points = z + strides[:, None] * step
    found = heights(density, np.repeat(points, 2, axis=0), rng).reshape(-1, 2).mean(axis=1)
    return float(strides[np.argmax(found + [prior_at(density.target, each)[0] for each in points])])


def _safe_stride(
    density: LogDensity, z: np.ndarray, step: np.ndarray, survey: Survey, rng: np.random.Generator
) -> float:
    """A straight step leaves a bent ridge, so it is halved while the surface plainly falls."""
    for stride in (1.0, 0.5, 0.25):
        there = z + stride * step
        height = (
            heights(density, np.array([there] * 4), rng).mean() + prior_at(density.target, there)[0]
        )
        if height > survey.level - 1.3 * survey.noise - 0.2:
            return stride
    return 0.0


def _revised(terrain: Terrain, survey: Survey | None) -> Terrain:
    """The damping eases until the surface is found to bend, and then stays above that."""
    if survey is None:
        return terrain._replace(damping=10 * terrain.damping)
    damping, least = terrain.damping, terrain.least_damping
    if survey.bent:
        return Terrain(survey.curvature, survey.noise, 3 * damping, min(3 * damping, 50.0))
    return Terrain(survey.curvature, survey.noise, max(damping / 4, least), least)


def score(
    density: LogDensity,
    z: np.ndarray,
    terrain: Terrain,
    rng: np.random.Generator,
    *,
    calm_rounds: int = 2,
    advance: Callable[[int], None] = lambda _: None,
) -> Summit:
    """Climb from `z` until, `calm_rounds` times, the gradient is within its own noise."""
    calm: list[np.ndarray] = []
    information, brake, last = np.zeros((len(z), len(z))), np.zeros(len(z)), np.zeros(len(z))
    for _ in range(ROUNDS):
        survey = _survey(density, z, terrain, rng)
        used, terrain = metric_of(density, terrain), _revised(terrain, survey)
        advance(1)
        if survey is None:
            continue
        metric, gradient = metric_of(density, terrain), survey.gradient
        covariance = np.linalg.inv(metric)
        gain = gradient @ covariance @ gradient / 2
        chance = np.trace(covariance @ survey.doubt) / 2
        # Kesten's rule: a coordinate that turns back is slowed, and one that goes on is freed.
        brake = np.where(covariance @ gradient * last < 0, brake + 1, brake / 2)
        last = np.linalg.solve(metric + np.diag(brake / np.diag(covariance)), gradient)
        step = last / max(1.0, np.abs(last / density.unit).max())
        if gain - 2 * chance > 3 * survey.noise + 1:
            z, calm = z + _best_stride(density, z, step, rng) * step, []
        else:  # Only the share of the step that is not noise is taken.
            step *= np.clip(1 - chance / gain, 0.0 if survey.bent else 0.2, 0.9) / survey.steeper
            z = z + _safe_stride(density, z, step, survey, rng) * step
            change = np.linalg.eigvals(np.linalg.solve(used, metric)).real
            level = gain < 2.5 * chance + 0.2 and not survey.bent
            calm += [survey.information] * bool(level and 0.2 < change.min() <= change.max() < 6)
        information = np.mean(calm or [survey.information], axis=0)
        if len(calm) == calm_rounds:
            break
    return Summit(z, terrain, information, len(calm) == calm_rounds)
