"""A path that all the blocks of a hierarchy have in common, as an estimator sees it.

It is a flat vector with a normal prior. Given the path, the blocks are as independent as ever.
"""

import abc
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax import Array

from jaxepi.inference.density.target import Constrain, Coordinates, Portable


class Curvature(NamedTuple):
    information: Portable  # Fisher's, about z and then the path.
    # The slope in z of the log of the path's posterior volume, which integrating it out adds.
    tilt: Portable
    outlying: Portable  # The largest share of a series' values that were taken for outliers.


class GivenPath(eqx.Module):
    """A block's likelihood, given the path."""

    # Whether it is normal in the path, and so quick that one program had better run all blocks.
    exact: ClassVar[bool] = False

    @abc.abstractmethod
    def slopes(self, constrain: Constrain, z: Array, path: Array) -> tuple[Array, Array, Any]:
        """The log-likelihood, its slope in z and then the path, and what `curvature` needs `kept`.

        It is NaN where the solve fails. Unless it is `exact`, the slope may be a little out.
        """

    @abc.abstractmethod
    def about_path(self, constrain: Constrain, z: Array, path: Array, kept: Any) -> Array:
        """Fisher's information about the path alone, at a small part of the cost of the whole."""

    @abc.abstractmethod
    def curvature(
        self, constrain: Constrain, z: Array, path: Array, doubt: Array, kept: Any
    ) -> Curvature:
        """`doubt` is the covariance of the path, given every block's data and z."""

    def strict(self) -> Self:
        """With no value taken for an outlier, so that even from afar each one shows the way."""
        return self


class CommonPath(NamedTuple):
    likelihoods: Sequence[GivenPath]  # By block.
    spaces: Sequence[Coordinates]
    places: np.ndarray  # The coordinates on which the path's prior depends. They are shared.
    # From z to the precision of that prior, and half the log of its determinant.
    prior: Callable[[np.ndarray], tuple[np.ndarray, float]]
