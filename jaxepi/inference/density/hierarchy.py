"""A hierarchy: a prior over a batch of log densities, which are its blocks.

A pooled coordinate is normal across the blocks, about a centre that has the parameter's prior. Its
sd, the spread, has a half-normal prior. A shared coordinate is a pooled one with no spread.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.inference.density.log_density import LogDensity

# With no priors, nothing is taken to be less sure than this many units.
FLAT_SD = 10.0


class Ties(NamedTuple):
    """Places among a region's coordinates. `tied` and `local` both begin with the pooled ones."""

    tied: np.ndarray  # Pooled, then shared.
    local: np.ndarray  # Pooled, then each region's own.
    scale: np.ndarray  # Of each spread's prior.

    @property
    def pooled(self) -> int:
        return len(self.scale)

    @property
    def shared(self) -> np.ndarray:
        return self.tied[self.pooled :]

    @property
    def size(self) -> int:
        return len(self.tied) + len(self.local) - self.pooled

    @property
    def own(self) -> np.ndarray:
        """1 for each coordinate that is neither pooled nor shared, and otherwise 0."""
        return 1.0 - np.isin(np.arange(self.size), self.tied)


class Hierarchy(NamedTuple):
    blocks: Sequence[LogDensity]
    ties: Ties
    has_prior: bool

    @property
    def approximate(self) -> bool:
        return self.blocks[0].approximate

    def split(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The spreads, the centres, and a row for each block, from the last axis of z."""
        pooled = self.ties.pooled
        rows = z[..., pooled:].reshape(*z.shape[:-1], -1, self.ties.size)
        return z[..., :pooled], rows[..., 0, :], rows[..., 1:, :]

    def watched(self, z: np.ndarray) -> dict[str, np.ndarray]:
        spread, centre, _ = self.split(z)
        names = {self.blocks[0].target.space.names[at]: at for at in self.ties.tied}
        spreads = {f"the spread of {k}": own for k, own in zip(names, spread.T, strict=False)}
        return {name: centre[:, at] for name, at in names.items()} | spreads
