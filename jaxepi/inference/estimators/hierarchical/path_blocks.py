"""All the blocks of a hierarchy with a common path, sent through compiled code."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, PyTree
from jaxepi.inference.density.common_path import CommonPath, Curvature, GivenPath
from jaxepi.inference.density.hierarchy import Hierarchy
from jaxepi.inference.density.log_density import by_form
from jaxepi.inference.density.target import Coordinates, Portable
from jaxepi.support.program import Program, on_host
from jaxepi.support.threads import map_threads


class Slopes(NamedTuple):
    """A row for each block."""

    log_likelihood: Portable
    gradient: Portable  # In z, and then the path.
    log_prior: Portable  # Of the block's own coordinates.
    prior_gradient: Portable
    kept: PyTree


def _prior(space: Coordinates, z: Numbers, weights: Numbers) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda z: (space.log_priors(z) * weights).sum())(z)


weighed_prior = Program(_prior)


def _slopes(
    given: GivenPath, space: Coordinates, z: Array, _: None, path: Array, own: Array
) -> Slopes:
    value, gradient, kept = given.slopes(space.params, z, path)
    return Slopes(value, gradient, *_prior(space, z, own), kept)


def _about_path(given: GivenPath, space: Coordinates, z: Array, kept: PyTree, path: Array) -> Array:
    return jnp.nan_to_num(given.about_path(space.params, z, path, kept))


def _curvature(
    given: GivenPath, space: Coordinates, z: Array, kept: PyTree, path: Array, doubt: Array
) -> Curvature:
    return jax.tree.map(jnp.nan_to_num, given.curvature(space.params, z, path, doubt, kept))


@Program
def _in_turn(function: Callable, stack: PyTree, own: tuple, *shared: Numbers) -> PyTree:
    arrays, rest = eqx.partition(stack, eqx.is_array)
    return lax.map(lambda x: function(*eqx.combine(x[0], rest), *x[1], *shared), (arrays, own))


class Blocks:
    """Quick blocks of one form go through together, and others one by one on all cores."""

    def __init__(self, hierarchy: Hierarchy, common: CommonPath) -> None:
        def stack(*leaves: PyTree) -> PyTree:
            return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

        parts = list(zip(common.likelihoods, common.spaces, strict=True))
        self.exact = all(given.exact for given in common.likelihoods)
        self._members = by_form(parts) if self.exact else [[at] for at in range(len(parts))]
        self._stacks = [jax.tree.map(stack, *(parts[at] for at in own)) for own in self._members]
        self._own = hierarchy.ties.own * hierarchy.has_prior

    def _each[T](
        self, function: Callable[..., T], z: np.ndarray, kept: list, *shared: np.ndarray
    ) -> list[T]:
        def run(stack: PyTree, members: list[int], kept: PyTree) -> T:
            return on_host(_in_turn(function, stack, (z[members], kept), *shared))

        first, *others = zip(self._stacks, self._members, kept, strict=True)
        # The first compiles for all.
        return [run(*first), *(map_threads(lambda job: run(*job), others) if others else ())]

    def _joined[T](self, found: list[T]) -> T:
        order = np.argsort(np.concatenate(self._members))
        return jax.tree.map(lambda *parts: np.concatenate(parts)[order], *found)

    def slopes(self, z: np.ndarray, path: np.ndarray) -> Slopes:
        """The log-likelihood is −inf for a block that fails."""
        parts = self._each(_slopes, z, [None] * len(self._stacks), path, self._own)
        found = self._joined([each._replace(kept=None) for each in parts])
        sound = np.isfinite(found.log_likelihood + found.gradient.sum(axis=1) + found.log_prior)
        values = np.where(sound, found.log_likelihood, -np.inf)
        return found._replace(log_likelihood=values, kept=[each.kept for each in parts])

    def curvatures(
        self, z: np.ndarray, path: np.ndarray, prior: np.ndarray, at: Slopes
    ) -> Curvature:
        """`prior` is the precision of the path.

        The tilt needs the path's doubt at this very z. By that of a z with more noise it would be
        too great by the ratio of the variances, and the search would swing ever further.
        """
        told = sum(each.sum(axis=0) for each in self._each(_about_path, z, at.kept, path))
        doubt = np.linalg.inv(prior + told)
        return self._joined(self._each(_curvature, z, at.kept, path, doubt))
