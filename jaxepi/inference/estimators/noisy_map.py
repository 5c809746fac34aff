"""The optimum of a particle filter's likelihood, and the normal approximation there."""

import numpy as np

from jaxepi.errors import ConvergenceError, Notice
from jaxepi.inference.checks.particles import assess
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
from jaxepi.inference.estimators.slopes import Point
from jaxepi.inference.filters.bootstrap import ParticleFilter
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.support.progress import progress_bar

# Noise hides any curvature that would leave a larger sd than this, in units.
_FLAT_SD = 3.0
# If one run is noisier than this, the likelihood is reported from ten times the particles.
_QUIET = 0.4


def mode_at(problem: Problem, target: Target, summit: Summit, rng: np.random.Generator) -> Mode:
    likelihood, (z, terrain, information, converged) = target.likelihood, summit
    assert isinstance(likelihood, ParticleFilter)
    if terrain.noise > _QUIET:
        likelihood = likelihood.with_particles(10 * likelihood.particles)
    found = assess(likelihood, problem.space.named(z), rng)
    if not np.isfinite(found.log_likelihood):
        raise ConvergenceError(
            "The particle filter fails at the best point found. Check that no rate can be negative."
        )
    log_prior, _, bend = map(np.asarray, prior_at(target, z))
    curvature = (information + bend) * np.outer(problem.unit, problem.unit)
    sizes, directions = np.linalg.eigh(curvature)
    curved, value = sizes > _FLAT_SD**-2, -(found.log_likelihood + log_prior)
    return Mode(
        Point(z, value, 0 * z, information, found.log_likelihood, found.attack_rate),
        rivals=[],
        root=problem.unit[:, None] * directions[:, curved] / np.sqrt(sizes[curved]),
        flat=problem.unit[:, None] * directions[:, ~curved],
        unbounded=np.linalg.norm(directions[:, ~curved], axis=1) > 0.2,
        converged=converged,
        assessment=found,
    )


def particle_mode(
    problem: Problem,
    target: Target,
    starts: int,
    rng: np.random.Generator,
    known: Point | None = None,
    progress: bool = False,
) -> tuple[Mode, list[Notice]]:
    """A swarm covers more ground than a climb does, so there is one for every four `starts`.

    The search also starts at any `known` point, whose information saves it time.
    """
    count = max(starts // 4, 2)
    with progress_bar("Iterated filtering", count * PASSES, progress) as advance:
        swarms = iterate(problem, target, count, rng, known and known.z, advance)
    # Wandering can lose a good start.
    first = known.z if known else np.median(problem.quantiles, axis=0)
    ends = np.array([*(swarm.centre for swarm in swarms), first])
    runs = heights(target, np.repeat(ends, 4, axis=0), rng).reshape(len(ends), -1)
    levels = runs.mean(axis=1) + [prior_at(target, z)[0] for z in ends]
    best, noise = int(levels.argmax()), float(runs[levels.argmax()].std(ddof=1))
    curvature = np.diag(rough_sd(problem, swarms[best % len(swarms)]) ** -2)
    if known and best == len(swarms):
        unknown = np.diag(known.information) == 0
        curvature = known.information + curvature * unknown
    with progress_bar("Finishing the climb", ROUNDS, progress) as advance:
        summit = score(problem, target, ends[best], Terrain(curvature, noise), rng, advance=advance)
    gap = levels[best] - np.sort(levels)[-2]
    message = (
        f"One search ended {gap:.0f} above all others in log-likelihood, so a better optimum may "
        f"exist. Try other seeds, and more than {starts} starts."
    )
    alone = gap > 10 + len(ends[0]) + 3 * noise
    return mode_at(problem, target, summit, rng), [Notice("search-uncertain", message)] * bool(
        alone
    )
