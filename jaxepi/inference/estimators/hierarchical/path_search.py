"""The optimum of a hierarchy with a common path, which is integrated out by Laplace's method.

All blocks move at once, by Fisher scoring on the arrowhead. Between renewals of the information,
a block that it describes badly corrects its own share (partitioned BFGS: Griewank & Toint 1982).
The spreads and the path's sd are taken at their mode with all else integrated out.
"""

import copy
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from jaxepi.inference.density.common_path import CommonPath, Curvature
from jaxepi.inference.density.hierarchy import FLAT_SD, Hierarchy
from jaxepi.inference.estimators.hierarchical.block_arrowhead import (
    Arrowhead,
    Sites,
    evidence_slopes,
    factor,
    place,
    times,
)
from jaxepi.inference.estimators.hierarchical.path_blocks import Blocks, Slopes, weighed_prior
from jaxepi.inference.estimators.hierarchical.spreads import spread_prior

_MOST_ROUNDS = 30
_NUDGE = 1e-5
# The search ends when a step promises less than this in log density; a filter's is less smooth.
_EXACTLY_SETTLED, _SETTLED = 2e-3, 0.03
_DISPUTE = 0.5  # In each block, between the change in its value and what its slopes say.
_STALLED = 0.005  # The share of a step at which a search gives up.
_EXACTLY_NEAR, _NEAR = 0.01, 0.15  # To the top of a profile, whose rest is then foretold.


class Position(NamedTuple):
    centre: np.ndarray  # A whole z, of which only the tied coordinates mean anything.
    z: np.ndarray  # By block.
    path: np.ndarray
    spread: np.ndarray


class Normal(NamedTuple):
    """The normal approximation at some spreads and some prior of the path."""

    log_density: float  # Of those, with all else integrated out, up to a constant.
    sites: Sites
    arrowhead: Arrowhead
    position: Position


def _corrected(metric: np.ndarray, move: np.ndarray, change: np.ndarray) -> np.ndarray:
    """Each block's metric, by Powell's damped BFGS if its gradient's `change` belies it."""
    pushes = times(metric, move)
    foreseen, found = (pushes * move).sum(axis=1), (change * move).sum(axis=1)
    wrong = np.isfinite(found) & (np.abs(found - foreseen) > 0.3 * foreseen + 1e-3)
    if (wrong := wrong & (foreseen > 1e-12)).any():
        metric = metric.copy()
    for at in np.flatnonzero(wrong):
        share = 1.0 if found[at] > 0.2 * foreseen[at] else 0.8 / (1 - found[at] / foreseen[at])
        mixed = share * change[at] + (1 - share) * pushes[at]
        metric[at] += np.outer(mixed, mixed / (mixed @ move[at]))
        metric[at] -= np.outer(pushes[at], pushes[at] / foreseen[at])
    return metric


class Search:
    """A position, and what is known of the density about it."""

    def __init__(self, hierarchy: Hierarchy, common: CommonPath, start: Position) -> None:
        self.hierarchy, self.common, self.blocks = hierarchy, common, Blocks(hierarchy, common)
        blocks, self.ties, self.has_prior = hierarchy
        self.size, self.unit = self.ties.size, blocks[0].unit
        flat, own = np.diag((FLAT_SD * self.unit) ** -2), np.outer(self.ties.own, self.ties.own)
        priors = np.array([x.prior.precision if self.has_prior else flat for x in blocks])
        self._own_prior = priors * own
        self._top_prior = priors[0][np.ix_(self.ties.tied, self.ties.tied)]
        # The path's own parameters are no part of a step.
        self._stepped = (1 - self.ties.own) * ~np.isin(np.arange(self.size), common.places)
        self.position, self.slopes = start, self.blocks.slopes(start.z, start.path)
        self.tilt, self.converged, self.shortfall = np.zeros_like(start.z), False, np.inf
        self._turn = np.zeros_like(start.z)
        self._pairs: list[tuple[np.ndarray, np.ndarray]] = []
        self._reach, self._stride = np.ones(len(blocks)), 1.0

    def _prior(self, centre: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
        value, slope = weighed_prior(self.common.spaces[0], centre, weights)
        return float(value), np.asarray(slope)

    def height(self, position: Position, slopes: Slopes) -> float:
        """The log density that steps climb, in which the path's volume is linear in z."""
        centre, z, path, spread = position
        deviations = (z - centre)[:, self.ties.tied[: self.ties.pooled]] / spread
        total = (slopes.log_likelihood + slopes.log_prior).sum() + (self.tilt * z).sum()
        total -= ((deviations**2).sum() + path @ self.common.prior(centre)[0] @ path) / 2
        return total + self._prior(centre, self._stepped * self.has_prior)[0]

    def sites(self, information: np.ndarray) -> Sites:
        """About the position, and as yet without the path's prior."""
        (centre, z, *_), slopes, size = self.position, self.slopes, self.size
        origin, coupling = np.where(self.ties.own, z, centre), information[:, :size, size:]
        precision = information[:, :size, :size] + self._own_prior
        shift = slopes.gradient[:, :size] + slopes.prior_gradient + self.tilt
        along = (slopes.gradient[:, size:] + times(coupling.mT, z - origin)).sum(axis=0)
        top = self._prior(centre, self._stepped * self.has_prior)[1][self.ties.tied]
        return Sites(
            origin,
            precision,
            shift + times(precision, z - origin),
            block_diag(self._top_prior, information[:, size:, size:].sum(axis=0)),
            np.append(top, along),
            coupling,
        )

    @property
    def scales(self) -> np.ndarray:
        """The logs of the spreads, and then the coordinates of the path's prior."""
        return np.append(np.log(self.position.spread), self.position.centre[self.common.places])

    def normal(self, sites: Sites, scales: np.ndarray) -> Normal:
        (centre, z, path, _), places = self.position, self.common.places
        centre, z, spread = centre.copy(), z.copy(), np.exp(scales[: self.ties.pooled])
        centre[places] = z[:, places] = scales[self.ties.pooled :]
        (precision, volume), count = self.common.prior(centre), len(self.ties.tied)
        top, shift = sites.top_precision.copy(), sites.top_shift.copy()
        top[count:, count:] += precision
        shift[count:] -= precision @ path
        sites = sites._replace(top_precision=top, top_shift=shift)
        arrowhead = factor(sites, self.ties, spread)
        value = arrowhead.log_evidence + volume - path @ precision @ path / 2
        return Normal(value, sites, arrowhead, Position(centre, z, path, spread))

    def scales_prior(self, position: Position) -> tuple[float, np.ndarray]:
        chosen = np.isin(np.arange(self.size), self.common.places)
        value, slopes = self._prior(position.centre, 1.0 * chosen)
        spreads = 1 - (position.spread / self.ties.scale) ** 2
        value += spread_prior(self.ties, position.spread)
        return value, np.append(spreads, slopes[self.common.places])

    def scales_density(
        self, sites: Sites, scales: np.ndarray, with_prior: bool
    ) -> tuple[float, np.ndarray]:
        """The log density of the `scales` and its gradient, which is a posterior mean."""
        value, sites, arrowhead, position = self.normal(sites, scales)
        root = arrowhead.top_root[:, len(self.ties.tied) :]
        path = position.path + arrowhead.top_pull @ root
        squares, slopes = root.T @ root + np.outer(path, path), []
        for move in _NUDGE * np.eye(self.size)[self.common.places]:
            up, down = (self.common.prior(position.centre + sign * move) for sign in (1, -1))
            slopes.append((up[1] - down[1] - ((up[0] - down[0]) * squares).sum() / 2) / 2 / _NUDGE)
        gradient = np.append(evidence_slopes(sites, self.ties, arrowhead), slopes)
        prior = self.scales_prior(position)
        return value + with_prior * prior[0], gradient + with_prior * prior[1]

    def _rescale(self) -> float:
        """Move the scales towards their mode. Gives what that gains."""
        if not (scales := self.scales).size:
            return 0.0
        sites = self.sites(self.information)
        level = self.scales_density(sites, scales, self.has_prior)[0]

        def loss(scales: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self.scales_density(sites, scales, self.has_prior)
            return level - value, -gradient

        # Far from the optimum, the sites say little of it.
        ends = np.maximum(np.add.outer(scales, [-1.0, 1.0]), -12.0)
        options = {"ftol": 1e-4, "gtol": 0.01, "maxiter": 20}
        found = minimize(loss, scales, jac=True, bounds=ends, options=options)
        self.position = self.normal(sites, found.x).position
        return -found.fun

    def _curvatures(self) -> Curvature:
        centre, z, path, _ = self.position
        return self.blocks.curvatures(z, path, self.common.prior(centre)[0], self.slopes)

    def _renew(self) -> None:
        self.information, tilt, self.outlying = self._curvatures()
        # The tilt is held for a round, so a block that all but fixes the path would overshoot.
        back = ((tilt - self.tilt) * self._turn).sum(axis=1) < 0
        self._turn = (tilt - self.tilt) * np.where(back, 0.5, 1.0)[:, None]
        self.tilt = self.tilt + self._turn
        self._metric = self.information
        for pair in self._pairs:
            self._metric = _corrected(self._metric, *pair)

    def _step(self, settled: float, held: tuple[int, float] | None) -> bool:
        """Try a step, unless it promises less than `settled`. Says whether it was tried."""
        now, ties = self.position, self.ties
        try:
            _, sites, arrowhead, _ = self.normal(self.sites(self._metric), self.scales)
        except np.linalg.LinAlgError:  # Corrections of a singular metric can make it indefinite.
            self._metric, self._pairs = self.information, []
            _, sites, arrowhead, _ = self.normal(self.sites(self._metric), self.scales)
        pull, forced = arrowhead.top_pull, False
        if held:
            along, gap = arrowhead.top_root[:, held[0]], held[1] - now.centre[ties.tied[held[0]]]
            pull, forced = pull + along * (gap - along @ pull) / (along @ along), abs(gap) > 1e-9
        # Each block moves for its own sake, and as it follows the centres and the path.
        still, whole = (
            place(sites, ties, arrowhead, top - arrowhead.top_pull) for top in (0 * pull, pull)
        )
        own, following = still.z - now.z, whole.z - still.z
        deviations = own[:, ties.tied[: ties.pooled]] / now.spread
        squares = pull @ pull + (own * times(sites.precision, own)).sum() + (deviations**2).sum()
        self.shortfall = squares / 2
        if self.shortfall < settled and not forced:
            return False
        longest = max(np.abs(following / self.unit).max(), np.abs(whole.path).max(), 1.0)
        share = 1.0 if forced else self._stride / longest
        own *= self._stride / np.maximum(np.abs(own / self.unit).max(1) / self._reach, 1)[:, None]
        centre = now.centre + share * (whole.centre - still.centre)
        there = Position(
            centre, now.z + own + share * following, now.path + share * whole.path, now.spread
        )
        self._try(there, forced)
        return True

    def _try(self, there: Position, forced: bool) -> None:
        now, before = self.position, self.slopes
        after = self.blocks.slopes(there.z, there.path)
        move = np.hstack([there.z - now.z, np.tile(there.path - now.path, (len(now.z), 1))])
        bend = (move * times(self._metric, move)).sum(axis=1) / 2
        foreseen = before.log_likelihood + (move * before.gradient).sum(axis=1) - bend
        astray = after.log_likelihood < foreseen - 0.5 * bend - 0.5
        self._reach = np.where(astray, self._reach / 3, np.minimum(2 * self._reach, 1))
        self._pairs = [*self._pairs[-7:], (move, before.gradient - after.gradient)]
        self._metric = _corrected(self._metric, *self._pairs[-1])
        height = self.height(there, after)
        if not self.blocks.exact:
            # Steps seek where the slopes vanish, so a small dispute with the values goes to them.
            sloped = (move * (before.gradient + after.gradient)).sum(axis=1) / 2
            dispute = sloped - (after.log_likelihood - before.log_likelihood)
            height += np.clip(dispute, -_DISPUTE, _DISPUTE).sum()
        if height > (-np.inf if forced else self.height(now, before)):
            self.position, self.slopes, self._stride = there, after, min(2 * self._stride, 1.0)
        else:
            self._stride /= 3

    def settle(self, roughly: bool = False) -> Self:
        settled = _EXACTLY_SETTLED if self.blocks.exact else _SETTLED
        settled = len(self._reach) / 3 if roughly else settled
        for number in range(_MOST_ROUNDS // (3 if roughly else 1)):
            self._renew()
            gained, level = self._rescale(), self.height(self.position, self.slopes)
            tried = int(self._step(settled, None))
            left = gained + self.shortfall
            while 0 < tried < min(2 + number, 10) and self._step(settled, None):
                tried += 1
            climbed = self.height(self.position, self.slopes) - level
            if left < 3 * settled or (tried > 8 and gained + climbed < settled):
                break
            if self._stride < _STALLED:
                break
            if climbed > len(self._reach):
                self._pairs = []
        self.converged = bool(gained + abs(self.shortfall) < 0.5)
        return self

    def fall_to(self, index: int, value: float) -> float:
        """How much lower the density is with this one of the tied coordinates there.

        All else is at its best; or integrated out, given priors and an exact likelihood (Tierney &
        Kadane 1986). That allows for sds of noise and drift that few regions leave in doubt.
        """
        other, near = copy.copy(self), _EXACTLY_NEAR if self.blocks.exact else _NEAR
        other._reach, other._stride = np.ones_like(self._reach), 1.0
        other._step(near, (index, value))
        if other.position is self.position:
            return np.inf  # The model fails there.
        for _ in range(8):
            if not other._step(near, (index, value)):
                break
        top, low = (x.height(x.position, x.slopes) + min(x.shortfall, near) for x in (self, other))
        if not (self.blocks.exact and self.has_prior):
            return top - low
        other.information = other._curvatures().information
        return top + self._log_volume(index) - low - other._log_volume(index)

    def _log_volume(self, index: int) -> float:
        """Of all but this tied coordinate, less the share of it that `height` has."""
        arrowhead = self.normal(self.sites(self.information), self.scales).arrowhead
        held = np.log(np.linalg.norm(arrowhead.top_root[:, index]))
        return arrowhead.log_volume - held - (self.tilt * self.position.z).sum()

    @property
    def sds(self) -> np.ndarray:
        """Of the tied coordinates, at these scales."""
        root = self.normal(self.sites(self.information), self.scales).arrowhead.top_root
        return np.linalg.norm(root[:, : len(self.ties.tied)], axis=0)

    @property
    def informed(self) -> np.ndarray:
        """Whether the data, or else the path, depend on each coordinate."""
        sizes = np.diagonal(self.information, axis1=1, axis2=2)[:, : self.size].sum(axis=0)
        return (sizes * self.unit**2 > 1e-9) | np.isin(np.arange(self.size), self.common.places)

    @property
    def log_likelihood(self) -> float:
        """Of all blocks at their z, with the path integrated out."""
        (centre, _, path, _), size = self.position, self.size
        precision, volume = self.common.prior(centre)
        whole = precision + self.information[:, size:, size:].sum(axis=0)
        pull = self.slopes.gradient[:, size:].sum(axis=0) - precision @ path
        total = self.slopes.log_likelihood.sum() + volume - path @ precision @ path / 2
        return float(
            total + (pull @ np.linalg.solve(whole, pull) - np.linalg.slogdet(whole)[1]) / 2
        )

    @property
    def log_density(self) -> float:
        """By which two optima are compared."""
        (centre, z, _, spread), pooled = self.position, self.ties.tied[: self.ties.pooled]
        total = self.log_likelihood + self.slopes.log_prior.sum()
        total -= (((z - centre)[:, pooled] / spread) ** 2 / 2 + np.log(spread)).sum()
        return total + self._prior(centre, (1 - self.ties.own) * self.has_prior)[0]
