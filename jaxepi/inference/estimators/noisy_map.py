"""The optimum of a noisy likelihood, by IF2 and Fisher scoring, and the curvature there."""

import numpy as np

from jaxepi.errors import ConvergenceError, Notice
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point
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
from jaxepi.support.progress import progress_bar

# Noise hides any curvature that would leave a larger sd than this, in units.
_FLAT_SD = 3.0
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
    found = density.noisy.assess(density.target.space.named(z), rng, more=more)
    if not np.isfinite(found.log_likelihood):
        raise ConvergenceError(
            "The particle filter fails at the best point found. Check that no rate can be negative."
        )
    log_prior, _, bend = map(np.asarray, prior_at(density.target, z))
    sizes, directions = np.linalg.eigh((information + bend) * np.outer(unit, unit))
    curved, value = sizes > _FLAT_SD**-2, -(found.log_likelihood + log_prior)
    return Mode(
        Point(z, value, 0 * z, information, found.log_likelihood, found.aux),
        others=[],
        root=unit[:, None] * directions[:, curved] / np.sqrt(sizes[curved]),
        flat=unit[:, None] * directions[:, ~curved],
        unbounded=np.linalg.norm(directions[:, ~curved], axis=1) > 0.2,
        converged=converged,
        assessment=found,
    )


def noisy_mode(
    density: LogDensity,
    starts: int,
    rng: np.random.Generator,
    known: Point | None = None,
    progress: bool = False,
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
    mode = mode_at(density, summit, rng)
    return mode._replace(notices=[Notice("search-uncertain", message)] * alone)
