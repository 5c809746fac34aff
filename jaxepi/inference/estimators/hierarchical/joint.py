"""The exact density of all regions together, in coordinates that make it nearly a unit normal.

The normal approximation, given the spreads, says where the centres and each region lie and how
widely. The sampler moves the unit normals that it maps there. Where the spread is small this is the
non-centred form, where the data are strong it is the centred one, and so there is no funnel at
either end. The approximation only chooses the coordinates: the density is exact.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers
from jaxepi.inference.density.hierarchy import Ties
from jaxepi.inference.density.log_density import by_form
from jaxepi.inference.density.target import Coordinates, Portable, Target
from jaxepi.inference.estimators.hierarchical.block_arrowhead import (
    Placed,
    Sites,
    factor,
    place,
    times,
)
from jaxepi.inference.estimators.nuts import Chain, Records


class Cohort(eqx.Module):
    """Regions whose models and data have one form, stacked so that one program serves them."""

    targets: Target
    members: Numbers

    def slopes(self, z: Array) -> tuple[Array, Array]:
        arrays, rest = eqx.partition(self.targets, eqx.is_array)
        # In turn, not by vmap, so that no region waits for the steps of another.
        return lax.map(
            lambda own: jax.value_and_grad(eqx.combine(own[0], rest).potential)(own[1]), (arrays, z)
        )


def cohorts_of(targets: Sequence[Target]) -> tuple[Cohort, ...]:
    def stack(*leaves: Any) -> Any:
        return np.stack(leaves) if eqx.is_array(leaves[0]) else leaves[0]

    return tuple(
        Cohort(jax.tree.map(stack, *(targets[i] for i in own)), np.array(own))
        for own in by_form(targets)
    )


class Joint(eqx.Module):
    """x holds the head, which is the spreads and the centres, and then a row for each region.

    `offset`, `head_root` and `roots` are the sampler's metric, which has a block for each of those.
    """

    cohorts: tuple[Cohort, ...]
    space: Coordinates
    sites: Sites
    ties: Ties
    knee: Numbers  # The spread below which the data can no longer tell it from 0.
    offset: Numbers
    head_root: Numbers
    roots: Numbers

    @property
    def size(self) -> int:
        return len(self.offset) + len(self.roots) * len(self.ties.local)

    def spread(self, t: Portable, xp: Any) -> tuple[Portable, Portable]:
        """Signed spreads, and the logs of their slopes in t.

        Linear through 0, so that nothing walls it off; exponential where the data inform it; and
        linear again in the prior's tail, which in a logarithm would be a cliff.
        """
        inner = self.knee / self.ties.scale * xp.sinh(t)
        log_slope = xp.log(self.knee * xp.cosh(t)) - xp.log1p(inner**2) / 2
        return self.ties.scale * xp.arcsinh(inner), log_slope

    def coordinate_of(self, spread: np.ndarray) -> np.ndarray:
        return np.arcsinh(np.sinh(spread / self.ties.scale) * self.ties.scale / self.knee)

    def unpack(self, x: Portable) -> tuple[Portable, Portable]:
        """The head and the regions' rows, out of the metric."""
        count = len(self.offset)
        rows = x[..., count:].reshape(*x.shape[:-1], *self.roots.shape[:2])
        return self.offset + times(self.head_root, x[..., :count]), times(self.roots, rows)

    def pack(self, head: np.ndarray, rows: np.ndarray) -> np.ndarray:
        parts = np.linalg.solve(self.roots, rows[..., None]).ravel()
        return np.append(np.linalg.solve(self.head_root, head - self.offset), parts)

    def locate(self, x: Portable, xp: Any = np) -> tuple[Portable, Placed, Portable]:
        """The signed spreads, the point, and the log of the map's Jacobian."""
        (head, rows), pooled = self.unpack(x), self.ties.pooled
        spread, log_slopes = self.spread(head[..., :pooled], xp)
        arrowhead = factor(self.sites, self.ties, spread, xp)
        placed = place(self.sites, self.ties, arrowhead, head[..., pooled:], rows, xp)
        return spread, placed, arrowhead.log_volume + log_slopes.sum(-1)

    def potential(self, x: Array) -> Array:
        spread, placed, log_volume = self.locate(x, jnp)
        total = ((placed.deviations**2).sum() + ((spread / self.ties.scale) ** 2).sum()) / 2
        total -= self.space.log_priors(placed.centre)[self.ties.tied].sum() + log_volume
        for cohort in self.cohorts:
            # Each region's gradient is taken as it passes, so that none keeps its tape.
            z = placed.z[cohort.members]
            values, gradients = cohort.slopes(lax.stop_gradient(z))
            total += values.sum() + (gradients * (z - lax.stop_gradient(z))).sum()
        return total

    def folded(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`unpack`, of the mirror image in which every spread is positive."""
        (head, rows), pooled = self.unpack(x), self.ties.pooled
        signs = np.where(head[..., :pooled] < 0, -1.0, 1.0)
        head[..., :pooled] *= signs
        rows[..., :pooled] *= signs[..., None, :]
        return head, rows

    def refitted(self, x: np.ndarray) -> "Joint":
        """With the metric that these draws show. The old one counts for a few draws."""

        def root(draws: np.ndarray, old: Numbers) -> np.ndarray:
            moves, weight = np.moveaxis(draws - draws.mean(axis=0), 0, -1), 5 * old.shape[-1] + 1
            return np.linalg.cholesky(
                (moves @ moves.mT + weight * old @ old.mT) / (len(x) + weight)
            )

        head, rows = self.folded(x)
        return dataclasses.replace(
            self, head_root=root(head, self.head_root), roots=root(rows, self.roots)
        )


class ArrowheadMetric(NamedTuple):
    target: Joint
    root: np.ndarray
    tolerance: list[float]  # By region.

    def adapted(self, chains: list[Chain], window: Records) -> tuple[Self, list[Chain]]:
        old, new = self.target, self.target.refitted(np.concatenate(window["z"][:, 5:]))
        moved = [Chain(new.pack(*old.folded(c.z)), c.step, c.rng, c.tuned) for c in chains]
        return self._replace(target=new), moved

    def located(self, x: np.ndarray) -> np.ndarray:
        """As `Hierarchy.split` takes them. A few draws at a time bound the memory."""
        flat = np.concatenate(x)
        parts = (self.target.locate(flat[at : at + 100]) for at in range(0, len(flat), 100))
        rows = [
            np.hstack([abs(spread), at.centre, *at.z.swapaxes(0, 1)]) for spread, at, _ in parts
        ]
        return np.vstack(rows).reshape(*x.shape[:2], -1)


def build_joint(targets: Sequence[Target], sites: Sites, ties: Ties, spread: np.ndarray) -> Joint:
    """`targets` leave out the priors of the tied coordinates. `spread` holds rough draws."""
    pooled, head = ties.pooled, ties.pooled + len(ties.tied)
    # Around the sd of a centre with no spread, times √R, a region's own error.
    errors = np.linalg.norm(factor(sites, ties, np.zeros(pooled)).top_root, axis=0)[:pooled]
    knee = np.minimum(errors * np.sqrt(len(targets)), ties.scale)
    roots = np.tile(np.eye(len(ties.local)), (len(targets), 1, 1))
    joint = Joint(
        cohorts_of(targets),
        targets[0].space,
        sites,
        ties,
        knee,
        np.zeros(head),
        np.eye(head),
        roots,
    )
    t = joint.coordinate_of(np.minimum(spread, 20 * ties.scale))
    offset = np.pad(np.median(t, axis=0), (0, head - pooled))
    sd = np.pad(t.std(axis=0), (0, head - pooled), constant_values=1.0)
    return dataclasses.replace(joint, offset=offset, head_root=np.diag(sd))
