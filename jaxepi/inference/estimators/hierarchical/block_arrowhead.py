"""The normal approximation of all regions together, at a cost in step with their number.

Each region's density is stood in for by a normal factor, its site. Given the spreads, the whole is
then normal, and its precision is an arrowhead: a block for each region, a border for the centres.
Eliminating the blocks one by one gives the centres, and then each region given the centres.

A path that all regions have in common is one more part of the border, after the centres.

A pooled value is centre + spread·deviation, which stays regular as the spread goes to 0. The
functions take NumPy or JAX as `xp`, and spreads with any leading axes.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxepi.inference.density.hierarchy import Ties
from jaxepi.inference.density.target import Portable

# Beyond so many columns, a library's product is faster than plain arithmetic.
_WIDE = 32


class Sites(NamedTuple):
    """Each factor is exp(shift·x − x·precision·x/2), where x is z less its origin.

    The first three have a row for each region, and a tied coordinate has one origin in them all.
    The next two stand for the prior of the centres. With a common path, which has an origin of its
    own, they go on over it and hold all that the regions say of it alone, and `coupling` is each
    region's precision between its z and the path.
    """

    origin: Portable
    precision: Portable
    shift: Portable
    top_precision: Portable
    top_shift: Portable
    coupling: Portable = None


class Arrowhead(NamedTuple):
    """The whole, factored. A root's transpose turns unit normals into draws."""

    stretch: Portable  # The spreads, then 1 for each of a region's own coordinates.
    roots: Portable
    borders: Portable
    pulls: Portable
    # What each region says of the centres.
    precisions: Portable
    shifts: Portable
    top_root: Portable
    top_pull: Portable
    log_volume: Portable  # Of the map from unit normals to centres and deviations.

    @property
    def log_evidence(self) -> Portable:
        """The log-likelihood of the spreads, up to a constant."""
        return self.log_volume + ((self.pulls**2).sum((-2, -1)) + (self.top_pull**2).sum(-1)) / 2


def times(matrix: Portable, vector: Portable) -> Portable:
    if matrix.shape[-1] > _WIDE:
        return vector @ matrix.T if matrix.ndim == 2 else (matrix @ vector[..., None])[..., 0]
    return (matrix * vector[..., None, :]).sum(-1)


def _root(precision: Portable, xp: Any) -> tuple[Portable, Portable]:
    lower = xp.linalg.cholesky(precision)
    return xp.linalg.inv(lower), -xp.log(xp.diagonal(lower, axis1=-2, axis2=-1)).sum(-1)


def factor(sites: Sites, ties: Ties, spread: Portable, xp: Any = np) -> Arrowhead:
    tied, local, own = ties.tied, ties.local, len(ties.local) - ties.pooled
    stretch = xp.concatenate([spread, xp.ones((*spread.shape[:-1], own))], -1)[..., None, :]
    rows = stretch[..., None] * sites.precision[:, local]
    deviations = np.diag([1.0] * ties.pooled + [0.0] * own)
    roots, volumes = _root(rows[..., local] * stretch[..., None, :] + deviations, xp)
    borders, pulls = roots @ rows[..., tied], times(roots, stretch * sites.shift[:, local])
    precisions = sites.precision[:, tied][..., tied] - borders.mT @ borders
    shifts = sites.shift[:, tied] - times(borders.mT, pulls)
    top, shift = precisions.sum(-3), shifts.sum(-2)
    if sites.coupling is not None:
        # The path is long, so what the regions add to its block is summed as it is made.
        along = roots @ (stretch[..., None] * sites.coupling[:, local])
        stacked, size = along.reshape(-1, along.shape[-1]), len(tied)
        across = sites.coupling[:, tied].sum(0) - borders.reshape(-1, size).T @ stacked
        top = xp.block([[top, across], [across.T, -stacked.T @ stacked]])
        shift = xp.concatenate([shift, -pulls.ravel() @ stacked])
        borders = xp.concatenate([borders, along], -1)
    top_root, volume = _root(sites.top_precision + top, xp)
    top_pull = times(top_root, sites.top_shift + shift)
    volume = volume + volumes.sum(-1)
    return Arrowhead(stretch, roots, borders, pulls, precisions, shifts, top_root, top_pull, volume)


class Placed(NamedTuple):
    centre: Portable  # A whole z, of which only the tied coordinates mean anything.
    deviations: Portable
    z: Portable  # By region.
    path: Portable  # Less its origin.


def place(
    sites: Sites,
    ties: Ties,
    arrowhead: Arrowhead,
    top: Portable = 0.0,
    each: Portable = 0.0,
    xp: Any = np,
) -> Placed:
    """The point that these unit normals stand for: `top` for the centres, `each` by region."""
    centres = times(arrowhead.top_root.mT, arrowhead.top_pull + top)
    local = times(
        arrowhead.roots.mT, arrowhead.pulls - times(arrowhead.borders, centres[..., None, :]) + each
    )
    basis = xp.eye(ties.size)
    moved, path = centres[..., : len(ties.tied)] @ basis[ties.tied], centres[..., len(ties.tied) :]
    z = sites.origin + moved[..., None, :] + (arrowhead.stretch * local) @ basis[ties.local]
    return Placed(sites.origin[0] + moved, local[..., : ties.pooled], z, path)


def evidence_slopes(sites: Sites, ties: Ties, arrowhead: Arrowhead) -> np.ndarray:
    """Of `log_evidence` in the log of each spread: the deviations' mean squares, less 1 each."""
    through_centres = arrowhead.roots.mT @ arrowhead.borders @ arrowhead.top_root.T
    variances = (arrowhead.roots**2).sum(-2) + (through_centres**2).sum(-1)
    return (place(sites, ties, arrowhead).deviations ** 2 + variances[:, : ties.pooled] - 1).sum(0)


def cavities(sites: Sites, ties: Ties, spread: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """What all the others say of each region's z: a mean, and a precision."""
    arrowhead, tied = factor(sites, ties, spread), ties.tied
    doubt = np.linalg.inv(sites.top_precision + arrowhead.precisions.sum(0) - arrowhead.precisions)
    means, precisions = sites.origin.copy(), np.zeros_like(sites.precision)
    means[:, tied] += times(doubt, sites.top_shift + arrowhead.shifts.sum(0) - arrowhead.shifts)
    variances = np.pad(spread**2, (0, len(tied) - ties.pooled))
    precisions[:, tied[:, None], tied] = np.linalg.inv(doubt + np.diag(variances))
    return means, precisions
