"""Iterated filtering: IF2, of Ionides, Nguyen, Atchadé, Stoev & King, PNAS 112:719 (2015).

Each particle carries its own parameters, which wander less with each pass through the data, so
the swarm gathers where the likelihood is high.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxepi.errors import ConvergenceError
from jaxepi.inference.estimate.modes import draw_starts
from jaxepi.inference.filtering.limits import starting_parameters
from jaxepi.inference.likelihood.problem import Problem, Target
from jaxepi.inference.particles.assess import keys_from
from jaxepi.inference.particles.particle_filter import ParticleFilter, Walk, wide_jit
from jaxepi.threads import map_threads

# How far a parameter wanders in each pass, in its own scale. Half the swarms stop at the cull.
_WANDER = np.geomspace(0.8, 0.1, 24)
_CULL = 10
PASSES = len(_WANDER)


class Swarm(NamedTuple):
    z: np.ndarray  # By coordinate and particle.
    heights: tuple[float, ...]  # The log-likelihood of each pass, which wandering lowers.

    @property
    def centre(self) -> np.ndarray:
        return np.median(self.z, axis=1)

    @property
    def height(self) -> float:
        return float(np.nan_to_num(np.mean(self.heights[-3:]), nan=-np.inf))


def _scale(problem: Problem) -> np.ndarray:
    return np.minimum(problem.unit, 2 * problem.prior_sd)


def _at_start_only(problem: Problem) -> np.ndarray:
    """Which coordinates set only the state at time 0, so that later wandering would lose them."""
    names = starting_parameters(problem.model, problem.data, problem.typical)
    return np.isin(problem.space.owners, list(names))


@wide_jit
def _pass(target: Target, z: Array, sizes: Array, prior: Array, key: Array) -> tuple[Array, Array]:
    """`sizes` are the sds at the start and over the pass; `prior` is a mean and a precision."""
    likelihood, space = target.likelihood, target.space
    assert isinstance(likelihood, ParticleFilter)
    cells, (first, later) = len(likelihood.ts), jax.random.split(key)
    walk = Walk(
        start=z + sizes[0][:, None] * jax.random.normal(first, z.shape),
        step=sizes[1] / np.sqrt(cells),
        params=lambda z: {k: v for k, v in space.params(z).items() if k not in space.fixed},
        log_weight=lambda z: -((z - prior[0]) ** 2 * prior[1]).sum() / (2 * cells),
    )
    run = likelihood.run(space.params(z[:, 0]), later, walk=walk)
    return run.swarm, run.total


def iterate(
    problem: Problem,
    target: Target,
    count: int,
    rng: np.random.Generator,
    known: np.ndarray | None,
    advance: Callable[[int], None],
) -> list[Swarm]:
    """`count` swarms, of which one starts at any `known` point, best first."""
    assert isinstance(target.likelihood, ParticleFilter)
    origins = draw_starts(problem, count, rng, False)
    if known is not None:
        origins[-1] = known
    early, scale = _at_start_only(problem), _scale(problem)
    sizes = scale * np.array([np.where(early, 0.6, 0.2), ~early])
    # A normal stand-in for the prior. For the likelihood alone, it only keeps the swarm in bounds.
    width = problem.prior_sd if target.prior_weight else 3 * np.maximum(problem.prior_sd, scale)
    prior = np.array([np.median(problem.quantiles, axis=0), width**-2])

    def through(swarms: list[Swarm], wanders: np.ndarray) -> list[Swarm]:
        def passes(swarm: Swarm, rng: np.random.Generator) -> Swarm:
            for wander, key in zip(wanders, keys_from(rng, len(wanders)), strict=True):
                z, total = jax.device_get(_pass(target, swarm.z, wander * sizes, prior, key))
                swarm = Swarm(z if np.isfinite(total) else swarm.z, (*swarm.heights, float(total)))
                advance(1)
            return swarm

        found = map_threads(passes, swarms, rng.spawn(len(swarms)))
        return sorted(found, key=lambda swarm: -swarm.height)

    swarms = [Swarm(np.repeat(z[:, None], target.likelihood.size, axis=1), ()) for z in origins]
    swarms = through(through(swarms, _WANDER[:_CULL])[: max(2, count // 2)], _WANDER[_CULL:])
    if not np.isfinite(swarms[0].height):
        raise ConvergenceError(
            "The particle filter failed from every start. Check that rates are per day and never "
            "negative, and that the priors hold sensible values."
        )
    return swarms


def rough_sd(problem: Problem, swarm: Swarm) -> np.ndarray:
    """Of each coordinate with the others held. A swarm's variance is that times its wandering."""
    scale = _scale(problem)
    sd = np.clip(swarm.z.var(axis=1) / (_WANDER[-1] * scale), 0.01 * scale, 0.3 * scale)
    return np.where(_at_start_only(problem), 0.1 * scale, sd)
