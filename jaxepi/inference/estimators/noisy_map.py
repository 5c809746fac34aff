"""The optimum of a noisy likelihood, by IF2, Fisher scoring and a metamodel; and its profiles."""

from collections.abc import Sequence

import numpy as np

from jaxepi.errors import ConvergenceError, Notice
from jaxepi.inference.density.log_density import LogDensity, log_priors
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators import noisy_profile
from jaxepi.inference.estimators.fisher_scoring import (
    ROUNDS,
    Summit,
    Terrain,
    heights,
    prior_at,
    score,
)
from jaxepi.inference.estimators.if2 import PASSES, iterate, rough_sd
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.estimators.metamodel import Frame
from jaxepi.inference.estimators.noisy_profile import FLAT_SD, Curve
from jaxepi.support.progress import progress_bar

# The metamodel's runs get up to so many times the particles, to bring their sd down to this. The
# log of a noisy run is low, and not equally so everywhere.
_MOST_TIMES, _SMOOTHABLE = 4, 1.7
# If one run is noisier than this, the likelihood is reported from ten times the particles.
_QUIET = 0.4


def terrain_at(
    density: LogDensity, z: np.ndarray, curvature: np.ndarray, rng: np.random.Generator
) -> Terrain:
    return Terrain(curvature, heights(density, np.array([z] * 4), rng).std(ddof=1))


def mode_at(density: LogDensity, summit: Summit, rng: np.random.Generator) -> Mode:
    (z, terrain, information, converged), unit = summit, density.unit
    assert density.noisy
    more = 10 if terrain.noise > _QUIET else 1
    found = density.noisy.times(more).assess(density.target.space.named(z), rng)
    if not np.isfinite(found.log_likelihood):
        raise ConvergenceError(
            "The particle filter fails at the best point found. Check that no rate can be negative."
        )
    log_prior, _, bend = map(np.asarray, prior_at(density.target, z))
    sizes, directions = np.linalg.eigh((information + bend) * np.outer(unit, unit))
    curved, value = sizes > FLAT_SD**-2, -(found.log_likelihood + log_prior)
    return Mode(
        Point(z, value, 0 * z, information, found.log_likelihood, found.aux),
        others=[],
        root=unit[:, None] * directions[:, curved] / np.sqrt(sizes[curved]),
        flat=unit[:, None] * directions[:, ~curved],
        unbounded=np.linalg.norm(directions[:, ~curved], axis=1) > 0.2,
        converged=converged,
        assessment=found,
    )


def surveyed(
    density: LogDensity,
    summit: Summit,
    indices: Sequence[int],
    rng: np.random.Generator,
    progress: bool = False,
) -> tuple[Summit, list[Curve]]:
    """The summit by a metamodel of runs about it, and the profiles of these coordinates."""
    (z, terrain, information, converged), space = summit, density.target.space
    more = int(np.clip(np.rint((terrain.noise / _SMOOTHABLE) ** 2), 1, _MOST_TIMES))
    # Noise has added to one of these, and too much may have been taken off the other.
    curvature = (terrain.curvature + information) / 2 + density.prior_precision
    metric = curvature + np.diag(4 / density.unit**2)
    frame = Frame(z, curvature, metric, density.unit, terrain.noise / more**0.5)

    def heights_at(zs: np.ndarray) -> np.ndarray:
        priors = log_priors(space, zs).sum(axis=1) if density.has_prior else 0.0
        return heights(density, zs, rng, more) + priors

    label = "Profiling" if indices else "Placing the top"
    with progress_bar(label, noisy_profile.ROUNDS, progress) as advance:
        found = noisy_profile.profiles(heights_at, frame, indices, rng, advance)
    scale, bend = np.outer(density.unit, density.unit), prior_at(density.target, found.top)[2]
    sizes, axes = np.linalg.eigh((found.curvature - np.asarray(bend)) * scale)
    information = axes * np.maximum(sizes, 0.0) @ axes.T / scale
    # Profiles that have all settled are stronger evidence than the climb's own.
    converged |= bool(indices) and all(each.sure.all() for each in found.curves)
    return Summit(found.top, terrain, information, converged), found.curves


def noisy_mode(
    density: LogDensity,
    starts: int,
    rng: np.random.Generator,
    known: Point | None = None,
    progress: bool = False,
    profiled: bool = False,
) -> Mode:
    """A swarm covers more ground than a climb does, so there is one for every four `starts`.

    The search also starts at any `known` point, whose information saves it time.
    """
    count = max(starts // 4, 2)
    with progress_bar("Iterated filtering", count * PASSES, progress) as advance:
        swarms = iterate(density, count, rng, known and known.z, advance)
    # Wandering can lose a good start.
    ends = np.array([*(each.centre for each in swarms), known.z if known else density.prior.median])
    runs = heights(density, np.repeat(ends, 4, axis=0), rng).reshape(len(ends), -1)
    levels = runs.mean(axis=1) + [prior_at(density.target, z)[0] for z in ends]
    best, noise = int(levels.argmax()), float(runs[levels.argmax()].std(ddof=1))
    curvature = np.diag(rough_sd(density, swarms[best % len(swarms)]) ** -2)
    if known and best == len(swarms):
        curvature = known.information + curvature * (np.diag(known.information) == 0)
    with progress_bar("Finishing the climb", ROUNDS, progress) as advance:
        summit = score(density, ends[best], Terrain(curvature, noise), rng, advance=advance)
    gap = levels[best] - np.sort(levels)[-2]
    message = (
        f"One search ended {gap:.0f} above all others in log-likelihood, so a better optimum may "
        f"exist. Try other seeds, and more than {starts} starts."
    )
    alone = bool(gap > 10 + len(ends[0]) + 3 * noise)
    summit, curves = surveyed(density, summit, range(len(summit.z) * profiled), rng, progress)
    mode = mode_at(density, summit, rng)
    return mode._replace(curves=curves, notices=[Notice("search-uncertain", message)] * alone)
