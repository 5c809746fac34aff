"""The gamma clocks on which noisy flows run: one for each noise, which all groups share.

Groups may feel a noise with different variances v. A gamma process of shape t/v is then built in
independent layers, and each group adds up as many as make its own shape. So each has exactly its
own gamma white noise, two have the covariance min(v), and equal variances make a single clock.
"""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Scalar
from jaxepi.solve.stochastic.draws import gamma
from jaxepi.support.splitmix import Bits, branch


@dataclass(frozen=True, eq=False)
class Clocks:
    """`variances` is by noise, group and run. Its second axis may be one for all groups.

    Each group brings one layer: what its shape adds to that of the next noisier group.
    """

    noise_of: np.ndarray
    variances: Array

    @property
    def width(self) -> int:
        return self.variances.shape[1]

    @cached_property
    def places(self) -> np.ndarray:
        """For each event, its row of a flattened array like `variances`, or −1."""
        own = self.noise_of * self.width + np.arange(len(self.noise_of)) % self.width
        return np.where(self.noise_of >= 0, own, -1)

    def of_events(self, values: Array, quiet: Scalar) -> Array:
        rows = values.reshape(-1, values.shape[-1])[np.maximum(self.places, 0)]
        return jnp.where(self.places[:, None] >= 0, rows, quiet)

    @cached_property
    def rates(self) -> Array:
        """The shape that each group's clock gains in a day."""
        return 1 / jnp.maximum(self.variances, 1e-30)

    @cached_property
    def _below(self) -> Array:
        """By noise, group, layer and run: whether the layer lies under the group's own."""
        own, other = self.rates[:, :, None], self.rates[:, None]
        return (other < own) | ((other == own) & np.tri(self.width, k=-1, dtype=bool)[..., None])

    @cached_property
    def layers(self) -> Array:
        """The shape that each layer gains in a day."""
        if self.width == 1:
            return self.rates
        return self.rates - jnp.where(self._below, self.rates[:, None], 0.0).max(axis=2)

    def over_layers(self, values: Array) -> Array:
        """For each group, the sum over the layers of its clock."""
        if self.width == 1:
            return values
        return values + jnp.where(self._below, values[:, None], 0.0).sum(axis=2)

    def over_groups(self, values: Array) -> Array:
        """For each layer, the sum over the groups whose clocks hold it."""
        if self.width == 1:
            return values
        return values + jnp.where(self._below, values[:, :, None], 0.0).sum(axis=1)

    def factors(self, dt: Scalar, bits: Bits) -> Array:
        """How far each clock runs in `dt` days, over `dt`."""
        numbers = np.arange(len(self.rates) * self.width).reshape(-1, self.width, 1)
        return self.over_layers(gamma(branch(bits, numbers), self.layers * dt)) / (self.rates * dt)
