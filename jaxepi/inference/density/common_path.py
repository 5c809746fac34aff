"""A path that all the blocks of a hierarchy have in common, as an estimator sees it.

It is a flat vector with a normal prior. Given the path, the blocks are as independent as ever.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import equinox as eqx
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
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
    def total(self, params: Params, path: Array) -> Array:
        """The log-likelihood; NaN where the solve fails."""

    @abc.abstractmethod
    def curvature(self, constrain: Constrain, z: Array, path: Array, doubt: Array) -> Curvature:
        """`doubt` is the covariance of the path, given every block's data and z."""


class CommonPath(NamedTuple):
    likelihoods: Sequence[GivenPath]  # By block.
    spaces: Sequence[Coordinates]
    places: np.ndarray  # The coordinates on which the path's prior depends. They are shared.
    # From z to the precision of that prior, and half the log of its determinant.
    prior: Callable[[np.ndarray], tuple[np.ndarray, float]]
