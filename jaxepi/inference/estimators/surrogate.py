"""A cheap gradient for the leapfrog, fitted to the draws of the warm-up.

Any gradient leaves the sampler exact, so long as each leaf is weighed by the true density. So a
step needs that density, but not its own gradient, which for a filter costs four times as much.
Zhang, Shahbaba & Zhao, Stat. Comput. 27:1473 (2017).
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers
from jaxepi.inference.estimators.nuts_kernel import Potential

_HINGES, _PENALTY = 800, 1e-2
# With more coordinates than this, so many hinges are too few.
MOST_COORDINATES = 32


class Surrogate(eqx.Module):
    """The potential of `target`, with the slope of a quadratic and many soft hinges."""

    target: Potential
    centre: Numbers
    level: Numbers
    curvature: Numbers
    normals: Numbers  # A row for each hinge.
    offsets: Numbers
    weights: Numbers

    def gradient(self, z: Any, xp: Any = np) -> Any:
        x = z - self.centre
        pulls = self.weights * xp.tanh((self.normals * x).sum(axis=1) + self.offsets)
        bent = (pulls[:, None] * self.normals).sum(axis=0)
        return self.level + (self.curvature * x).sum(axis=1) + bent

    def potential(self, z: Array) -> Array:
        held = lax.stop_gradient(z)
        true = self.target.potential(held)
        # A failed solve is known by its gradient.
        return true + ((z - held) * (self.gradient(held, jnp) + 0 * true)).sum()


def fitted(
    target: Potential,
    root: np.ndarray,
    z: np.ndarray,
    gradient: np.ndarray,
    rng: np.random.Generator,
) -> Surrogate:
    """By ridge regression of what a unit normal leaves of the gradients, in the basis `root`."""
    centre, back, size = z.mean(axis=0), np.linalg.inv(root), len(root)
    x = (z - centre) @ back.T
    rest = gradient @ root - x
    level = rest.mean(axis=0)
    # Hinges face the ways in which the density is least normal; and the axes, as priors do.
    odd = rest - level
    mixed = rng.standard_normal((_HINGES, len(x))) @ odd
    axes = root[rng.integers(size, size=_HINGES)]
    axes /= np.linalg.norm(axes, axis=1, keepdims=True)
    mixed /= np.linalg.norm(mixed, axis=1, keepdims=True) + 1e-300
    normals = np.where(rng.random((_HINGES, 1)) < 0.2, axes, mixed)
    normals *= rng.uniform(0.3, 1.0, (_HINGES, 1))
    offsets = -1.5 * (normals * x[rng.integers(len(x), size=_HINGES)]).sum(axis=1)
    slopes = np.tanh(x @ normals.T + offsets)
    gram = (slopes.T @ slopes) * (normals @ normals.T) + _PENALTY * np.eye(_HINGES)
    weights = np.linalg.solve(gram, (slopes * (odd @ normals.T)).sum(axis=0))
    return Surrogate(target, centre, level @ back, back.T @ back, normals @ back, offsets, weights)


def blank(target: Potential, size: int) -> Surrogate:
    """One of the right shapes, by which the sampler can be compiled beforehand."""
    shapes = [(size,), (size,), (size, size), (_HINGES, size), (_HINGES,), (_HINGES,)]
    return Surrogate(target, *(np.zeros(shape) for shape in shapes))
