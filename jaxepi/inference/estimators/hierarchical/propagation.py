"""The regions' common optimum, by Laplace propagation (Smola, Vishwanathan & Eskin 2003).

In turn, each region climbs with what the others say of it as its prior, and its site is renewed
where it stops. So the one program that fits a region alone does all the work.
"""

import typing
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.inference.density.hierarchy import FLAT_SD, Hierarchy, Ties
from jaxepi.inference.density.log_density import LogDensity, log_priors
from jaxepi.inference.density.target import Cavity, Point
from jaxepi.inference.estimators.fisher_scoring import Summit, prior_at, score
from jaxepi.inference.estimators.hierarchical.block_arrowhead import (
    Sites,
    cavities,
    factor,
    place,
    times,
)
from jaxepi.inference.estimators.hierarchical.spreads import best_spread, spread_prior
from jaxepi.inference.estimators.lbfgs import climb, evaluate, shortfall
from jaxepi.inference.estimators.map import Mode, local_optima
from jaxepi.inference.estimators.noisy_map import mode_at, terrain_at
from jaxepi.support.threads import map_threads

_MOST_PASSES, _MOST_NOISY_PASSES = 30, 6
# The passes end when no centre and no spread moves by this share of its sd.
_SETTLED, _NOISILY_SETTLED = 0.02, 0.25
_NUDGE = 1e-3
# A restart holds the regions within this share of a unit of one another.
_NEAR = 0.1


def _pull(region: LogDensity, point: Point) -> tuple[float, np.ndarray]:
    """What the normal prior adds to a point's value, and to its gradient."""
    target = typing.cast(Cavity, region.target)
    slope = np.asarray(target.precision @ (point.z - target.mean))
    return float(slope @ (point.z - target.mean) / 2), slope


class Optimum(NamedTuple):
    sites: Sites
    spread: np.ndarray
    centre: np.ndarray
    modes: list[Mode]  # By region. Their roots and flat directions are yet to be set.
    second: tuple[np.ndarray, float] | None  # Another optimum of the whole, and how much lower.
    converged: bool


def _top_site(block: LogDensity, ties: Ties, z: np.ndarray, with_prior: bool) -> tuple:
    """The precision and the slope at `z` of the prior of the centres."""
    tied = ties.tied
    if not with_prior:
        return np.diag((FLAT_SD * block.unit[tied]) ** -2), np.zeros(len(tied))
    steps = _NUDGE * block.prior.sd[tied]
    moves = steps[:, None] * np.eye(ties.size)[tied]
    logs = log_priors(block.target.space, z + np.vstack([moves, -moves, 0 * z]))[:, tied].sum(
        axis=1
    )
    up, down = logs[:-1].reshape(2, -1)
    table = block.prior.precision[np.ix_(tied, tied)]
    bend = np.maximum((2 * logs[-1] - up - down) / steps**2, 0.2 * np.diag(table))
    return np.where(block.prior.correlated[tied], table, np.diag(bend)), (up - down) / (2 * steps)


class _Propagation:
    """The sites so far, and the point at which each was made."""

    def __init__(self, hierarchy: Hierarchy, z: np.ndarray) -> None:
        self.blocks, self.ties, self.with_prior = hierarchy
        self.own, self.z = self.ties.own * self.with_prior, z
        self.centre = np.median(z, axis=0)
        self.origin = np.where(self.ties.own, z, self.centre)
        self.regions = [block.as_block(self.own) for block in self.blocks]
        self.points = self._first_points()
        self.sites = self._sites_here()
        self._solve()

    def _first_points(self) -> list[Point]:
        return map_threads(lambda own, z: evaluate(own, z, inform=True), self.regions, self.z)

    def _climbs(self, origins: Sequence[Sequence[np.ndarray]], rounds: int) -> list[list[Point]]:
        """Each region's optima, best first."""

        def climbs(region: LogDensity, own: Sequence[np.ndarray]) -> list[Point]:
            return sorted((climb(region, z, rounds=rounds) for z in own), key=lambda p: p.value)

        return map_threads(climbs, self.regions, origins)

    def _sites_here(self) -> Sites:
        precisions, slopes = [], []
        for region, point in zip(self.regions, self.points, strict=True):
            floor = np.diag((self.ties.own - self.own) / (FLAT_SD * region.unit) ** 2)
            prior = region.prior.precision * np.outer(self.own, self.own)
            precisions.append(point.information + prior + floor)
            slopes.append(_pull(region, point)[1] - point.gradient)
        precision = np.array(precisions)
        shift = np.array(slopes) + times(precision, self.z - self.origin)
        top, slope = _top_site(self.blocks[0], self.ties, self.centre, self.with_prior)
        moved = (self.centre - self.origin[0])[self.ties.tied]
        return Sites(self.origin, precision, shift, top, slope + top @ moved)

    def _solve(self) -> None:
        self.spread = best_spread(self.sites, self.ties, self.with_prior)
        self.arrowhead = factor(self.sites, self.ties, self.spread)
        self.centre = place(self.sites, self.ties, self.arrowhead).centre

    def renew(self, share: float, starts: Sequence[Sequence[np.ndarray]] | None = None) -> float:
        """One pass, which replaces this share of each site. Gives how far a whole one moves."""
        ties, tied = self.ties, self.ties.tied
        means, precisions = cavities(self.sites, ties, self.spread)
        self.regions = [
            block.as_block(self.own, mean, precision)
            for block, mean, precision in zip(self.blocks, means, precisions, strict=True)
        ]
        origins = [
            [z, np.where(ties.own, z, means[index]), *starts[index]] if starts else [z]
            for index, z in enumerate(self.z)
        ]
        self.found = self._climbs(origins, 10 if starts else 2)
        self.points = [found[0] for found in self.found]
        self.z = np.array([point.z for point in self.points])
        centre, spread = self.centre, self.spread
        mixed = (
            old + share * (new - old)
            for old, new in zip(self.sites[:-1], self._sites_here()[:-1], strict=True)
        )
        self.sites = Sites(*mixed)
        self._solve()
        sd = np.linalg.norm(self.arrowhead.top_root, axis=0)
        moves = np.append(
            (self.centre - centre)[tied] / sd, (self.spread - spread) / sd[: ties.pooled]
        )
        left = max(map(shortfall, self.regions, self.points))
        return max(np.abs(moves).max() / share, left / 5)

    def settle(self) -> None:
        share, before = 1.0, np.inf
        for _ in range(_MOST_PASSES):
            if (moved := self.renew(share)) < _SETTLED:
                break
            # Sites that overshoot are renewed by less.
            share = max(share / 2, 0.2) if moved > 0.95 * before else min(1.25 * share, 1.0)
            before = moved
        self.converged = moved < 10 * _SETTLED

    def finish(self, starts: Sequence[Sequence[np.ndarray]]) -> "_Propagation":
        """Settle, and again if some region then does better from another of its `starts`."""
        self.settle()
        moved = self.renew(1.0, starts)
        self.contest = self.regions, self.found
        if moved > _SETTLED:
            self.settle()
        return self

    @property
    def height(self) -> float:
        """The log density of the spreads, with all else integrated out by Laplace's method."""
        deviations = place(self.sites, self.ties, self.arrowhead).deviations
        total = self.arrowhead.log_volume - (deviations**2).sum() / 2
        for region, point in zip(self.regions, self.points, strict=True):
            total += _pull(region, point)[0] - point.value
        if self.with_prior:
            total += log_priors(self.blocks[0].target.space, self.centre[None])[
                0, self.ties.tied
            ].sum()
            total += spread_prior(self.ties, self.spread)
        return float(total)


class _NoisyPropagation(_Propagation):
    """Regions climb by Fisher scoring, and each site is the mean of those of a few passes."""

    def __init__(
        self, hierarchy: Hierarchy, alone: Sequence[Mode], rng: np.random.Generator
    ) -> None:
        self.rng, self.points = rng, [mode.point for mode in alone]
        self.summits = [
            Summit(p.z, terrain_at(block, p.z, p.information, rng), p.information, False)
            for block, p in zip(hierarchy.blocks, self.points, strict=True)
        ]
        super().__init__(hierarchy, np.array([point.z for point in self.points]))

    def _first_points(self) -> list[Point]:
        """At its own optimum, a region's likelihood has the opposite slope to its prior."""
        return [
            point._replace(
                gradient=np.asarray(
                    prior_at(block.with_prior(self.with_prior).target, point.z)[1]
                    - prior_at(region.target, point.z)[1]
                )
            )
            for block, region, point in zip(self.blocks, self.regions, self.points, strict=True)
        ]

    def _climbs(self, origins: Sequence[Sequence[np.ndarray]], rounds: int) -> list[list[Point]]:
        self.summits = [
            score(region, *last[:2], self.rng, calm_rounds=1)
            for region, last in zip(self.regions, self.summits, strict=True)
        ]
        return [
            [point._replace(z=top.z, gradient=0 * top.z, information=top.information)]
            for point, top in zip(self.points, self.summits, strict=True)
        ]

    def settle(self) -> None:
        for number in range(_MOST_NOISY_PASSES):
            share = 1 / max(number, 1)  # The first pass is made from afar, and is not kept.
            if (moved := self.renew(share) * share) < _NOISILY_SETTLED and number > 1:
                break
        self.converged = moved < 2 * _NOISILY_SETTLED


def _gathered(hierarchy: Hierarchy, z: np.ndarray, leader: int) -> np.ndarray:
    """Each region's optimum if it is held near the leader's; NaN if it cannot be solved there."""
    ties = hierarchy.ties

    def follow(block: LogDensity, own: np.ndarray) -> np.ndarray:
        reach = _NEAR * np.minimum(block.unit, block.prior.sd)
        held = block.as_block(ties.own, z[leader], np.diag((1 - ties.own) / reach**2))
        point = climb(held, np.where(ties.own, own, z[leader]), rounds=6)
        return point.z if np.isfinite(point.value) else np.nan * own

    return np.array(map_threads(follow, hierarchy.blocks, z))


def _noisy_optimum(
    hierarchy: Hierarchy, alone: Sequence[Mode], rng: np.random.Generator
) -> Optimum:
    (best := _NoisyPropagation(hierarchy, alone, rng)).settle()
    z, modes = place(best.sites, hierarchy.ties, best.arrowhead).z, []
    for block, own, top in zip(hierarchy.blocks, z, best.summits, strict=True):
        modes.append(mode_at(block.with_prior(best.with_prior), top._replace(z=own), rng))
    return Optimum(best.sites, best.spread, best.centre, modes, None, best.converged)


def find_optimum(
    hierarchy: Hierarchy,
    alone: Sequence[Mode],
    restarts: int,
    rng: np.random.Generator,
    advance: Callable[[int], None] = lambda _: None,
) -> Optimum:
    """`alone` holds each region's mode by itself.

    The whole may have several optima too. So it starts again with all gathered about a region that
    lost much by joining the others.
    """
    if hierarchy.blocks[0].noisy:
        return _noisy_optimum(hierarchy, alone, rng)
    ties, z = hierarchy.ties, np.array([mode.point.z for mode in alone])
    others = [[point.z for point in mode.others[:2]] for mode in alone]
    states = [_Propagation(hierarchy, z).finish(others)]
    advance(1)
    losses = [
        a.point.log_likelihood - b.log_likelihood
        for a, b in zip(alone, states[0].points, strict=True)
    ]
    for leader in np.argsort(losses)[::-1][:restarts]:
        if np.isfinite(start := _gathered(hierarchy, z, leader)).all():
            states.append(_Propagation(hierarchy, start).finish(others))
        advance(1)
    best, *rest = sorted(states, key=lambda state: (not state.converged, -state.height))
    sd = np.linalg.norm(best.arrowhead.top_root, axis=0)
    apart = [
        s
        for s in rest
        if s.converged and np.abs((s.centre - best.centre)[ties.tied] / sd).max() > 2
    ]
    second = (apart[0].centre, best.height - apart[0].height) if apart else None

    def mode(block: LogDensity, z: np.ndarray, region: LogDensity, found: list[Point]) -> Mode:
        point = evaluate(block.with_prior(hierarchy.has_prior), z, inform=True)
        shift = point.value - found[0].value
        minor = [each._replace(value=each.value + shift) for each in local_optima(region, found)]
        unchecked = alone[0]._replace(approximation=None, refined=block.costly)
        return unchecked._replace(point=point, others=minor, converged=True)

    # The regions' own stopping places agree on what is shared only nearly.
    z = place(best.sites, ties, best.arrowhead).z if len(ties.tied) > ties.pooled else best.z
    modes = map_threads(mode, hierarchy.blocks, z, *best.contest)
    return Optimum(best.sites, best.spread, best.centre, modes, second, best.converged)
