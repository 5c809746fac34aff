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
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.noisy import NoisyLikelihood, Perturbation, keys_from, wide_jit
from jaxepi.inference.density.target import Coordinates
from jaxepi.inference.estimators.map import draw_starts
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


def _scale(density: LogDensity) -> np.ndarray:
    return np.minimum(density.unit, 2 * density.prior.sd)


@wide_jit
def _pass(
    likelihood: NoisyLikelihood,
    space: Coordinates,
    z: Array,
    sizes: Array,
    prior: Array,
    key: Array,
) -> tuple[Array, ...]:
    """`sizes` are the sds at the start and over the pass; `prior` is a mean and a precision."""
    first, later = jax.random.split(key)
    perturbation = Perturbation(
        start=z + sizes[0][:, None] * jax.random.normal(first, z.shape),
        sd=sizes[1],
        params=lambda z: {k: v for k, v in space.params(z).items() if k not in space.fixed},
        log_prior=lambda z: -((z - prior[0]) ** 2 * prior[1]).sum() / 2,
    )
    return likelihood.perturbed(space.params(z[:, 0]), later, perturbation)


def iterate(
    density: LogDensity,
    count: int,
    rng: np.random.Generator,
    known: np.ndarray | None,
    advance: Callable[[int], None],
) -> list[Swarm]:
    """`count` swarms, of which one starts at any `known` point, best first."""
    likelihood = density.noisy
    assert likelihood
    origins = draw_starts(density, count, rng, False)
    if known is not None:
        origins[-1] = known
    # What sets only the start would be lost by later wandering.
    early, scale = density.initial, _scale(density)
    sizes = scale * np.array([np.where(early, 0.6, 0.2), ~early])
    # A normal stand-in for the prior. For the likelihood alone, it only keeps the swarm in bounds.
    width = density.prior.sd if density.has_prior else 2 * np.maximum(density.prior.sd, scale)
    prior = np.array([density.prior.median, width**-2])

    def through(swarms: list[Swarm], wanders: np.ndarray) -> list[Swarm]:
        def passes(swarm: Swarm, rng: np.random.Generator) -> Swarm:
            for wander, key in zip(wanders, keys_from(rng, len(wanders)), strict=True):
                z, total, trail = jax.device_get(
                    _pass(likelihood, density.target.space, swarm.z, wander * sizes, prior, key)
                )
                if not np.isfinite(total):
                    z, trail = swarm.z, swarm.centre
                swarm = Swarm(z, (*swarm.heights, float(total)), (*swarm.trails, trail))
                advance(1)
            return swarm

        found = map_threads(passes, swarms, rng.spawn(len(swarms)))
        return sorted(found, key=lambda swarm: -swarm.height)

    swarms = [Swarm(np.repeat(z[:, None], likelihood.size, axis=1), (), (z,)) for z in origins]
    swarms = through(through(swarms, _WANDER[:_CULL])[: max(2, count // 2)], _WANDER[_CULL:])
    if not np.isfinite(swarms[0].height):
        raise ConvergenceError(
            "The particle filter failed from every start. Check that rates are per day and never "
            "negative, and that the priors hold sensible values."
        )
    return swarms


def rough_sd(density: LogDensity, swarm: Swarm) -> np.ndarray:
    """Of each coordinate with the others held. A swarm's variance is that times its wandering."""
    scale = _scale(density)
    sd = np.clip(swarm.z.var(axis=1) / (_WANDER[-1] * scale), 0.03 * scale, 0.3 * scale)
    return np.where(density.initial, 0.1 * scale, sd)
