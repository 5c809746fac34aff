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
from jaxepi.inference.checks.particles import keys_from
from jaxepi.inference.estimators.map import draw_starts
from jaxepi.inference.filters.bootstrap import ParticleFilter, Walk, wide_jit
from jaxepi.inference.posterior.parameters import starting_parameters
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.support.threads import map_threads

# How far a parameter wanders in each pass, in its own scale. Half the swarms stop at the cull.
_WANDER = np.geomspace(0.7, 0.06, 18)
_CULL = 7
PASSES = len(_WANDER)


class Swarm(NamedTuple):
    z: np.ndarray  # By coordinate and particle.
    heights: tuple[float, ...]  # The log-likelihood of each pass, which wandering lowers.
    trails: tuple[np.ndarray, ...]  # The mean point of each pass.

    @property
    def centre(self) -> np.ndarray:
        """The swarm itself leans towards the last of the data, and chance moves it about."""
        return np.mean(self.trails[-4:], axis=0)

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
def _pass(target: Target, z: Array, sizes: Array, prior: Array, key: Array) -> tuple[Array, ...]:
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
    return run.swarm, run.total, run.trail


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
    width = problem.prior_sd if target.prior_weight else 2 * np.maximum(problem.prior_sd, scale)
    prior = np.array([np.median(problem.quantiles, axis=0), width**-2])

    def through(swarms: list[Swarm], wanders: np.ndarray) -> list[Swarm]:
        def passes(swarm: Swarm, rng: np.random.Generator) -> Swarm:
            for wander, key in zip(wanders, keys_from(rng, len(wanders)), strict=True):
                z, total, trail = jax.device_get(_pass(target, swarm.z, wander * sizes, prior, key))
                if not np.isfinite(total):
                    z, trail = swarm.z, swarm.centre
                swarm = Swarm(z, (*swarm.heights, float(total)), (*swarm.trails, trail))
                advance(1)
            return swarm

        found = map_threads(passes, swarms, rng.spawn(len(swarms)))
        return sorted(found, key=lambda swarm: -swarm.height)

    size = target.likelihood.size
    swarms = [Swarm(np.repeat(z[:, None], size, axis=1), (), (z,)) for z in origins]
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
    sd = np.clip(swarm.z.var(axis=1) / (_WANDER[-1] * scale), 0.03 * scale, 0.3 * scale)
    return np.where(_at_start_only(problem), 0.1 * scale, sd)
