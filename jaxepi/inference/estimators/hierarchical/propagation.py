"""The regions' common optimum, by Laplace propagation (Smola, Vishwanathan & Eskin 2003).

In turn, each region climbs with what the others say of it as its prior, and its site is renewed
where it stops. So the one program that fits a region alone does all the work.
"""

import copy
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers
from jaxepi.inference.estimators.hierarchical.block_arrowhead import (
    Sites,
    cavities,
    factor,
    place,
    times,
)
from jaxepi.inference.estimators.hierarchical.spreads import best_spread, spread_prior
from jaxepi.inference.estimators.lbfgs import climb, evaluate, shortfall
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, rivals_among
from jaxepi.inference.estimators.slopes import Point
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.inference.posterior.ties import FLAT_SD, Ties
from jaxepi.inference.priors.space import log_priors
from jaxepi.support.threads import map_threads

_MOST_PASSES = 30
# The passes end when no centre and no spread moves by this share of its sd.
_SETTLED = 0.02
_NUDGE = 1e-3
# A restart holds the regions within this share of a unit of one another.
_NEAR = 0.1


class Pulled(Target):
    """A region whose coordinates keep their prior where `own` is 1, and have a normal one too."""

    own: Numbers
    mean: Numbers
    precision: Numbers

    def log_prior(self, z: Array) -> Array:
        pull = (z - self.mean) @ self.precision @ (z - self.mean) / 2
        return ((self.space.log_priors(z) * self.own).sum() - pull) * self.prior_weight


def pulled(
    problem: Problem,
    own: np.ndarray | None = None,
    mean: np.ndarray | None = None,
    precision: np.ndarray | None = None,
) -> Problem:
    """The problem with a `Pulled` target, which by default is as it was. All share one program."""
    size, prior = len(problem.unit), problem.prior
    own = np.ones(size) if own is None else own
    mean = np.zeros(size) if mean is None else mean
    precision = np.zeros((size, size)) if precision is None else precision
    likelihood = problem.target.likelihood.at_tolerance(SEARCH_TOLERANCE)
    other = copy.copy(problem)
    vars(other).update(
        target=Pulled(likelihood, problem.space, np.asarray(1.0), own, mean, precision),
        prior=prior._replace(precision=prior.precision * np.outer(own, own) + precision),
    )
    return other


def _pull(region: Problem, point: Point) -> tuple[float, np.ndarray]:
    """What the normal prior adds to a point's value, and to its gradient."""
    target = region.target
    assert isinstance(target, Pulled)
    slope = np.asarray(target.precision @ (point.z - target.mean))
    return float(slope @ (point.z - target.mean) / 2), slope


class Optimum(NamedTuple):
    sites: Sites
    spread: np.ndarray
    centre: np.ndarray
    z: np.ndarray  # By region.
    rivals: list[list[Point]]  # Their values are measured from that of the region's optimum.
    second: tuple[np.ndarray, float] | None  # Another optimum of the whole, and how much lower.
    converged: bool


def _top_site(problem: Problem, ties: Ties, z: np.ndarray, with_prior: bool) -> tuple:
    """The precision and the slope at `z` of the prior of the centres."""
    tied = ties.tied
    if not with_prior:
        return np.diag((FLAT_SD * problem.unit[tied]) ** -2), np.zeros(len(tied))
    steps = _NUDGE * problem.prior_sd[tied]
    moves = steps[:, None] * np.eye(ties.size)[tied]
    logs = log_priors(problem.space, z + np.vstack([moves, -moves, 0 * z]))[:, tied].sum(axis=1)
    up, down = logs[:-1].reshape(2, -1)
    table = problem.prior.precision[np.ix_(tied, tied)]
    bend = np.maximum((2 * logs[-1] - up - down) / steps**2, 0.2 * np.diag(table))
    return np.where(problem.prior.correlated[tied], table, np.diag(bend)), (up - down) / (2 * steps)


class _Propagation:
    """The sites so far, and the point at which each was made."""

    def __init__(
        self, problems: Sequence[Problem], ties: Ties, z: np.ndarray, with_prior: bool
    ) -> None:
        self.problems, self.ties, self.with_prior = problems, ties, with_prior
        self.own, self.z = ties.own * with_prior, z
        self.centre = np.median(z, axis=0)
        self.origin = np.where(ties.own, z, self.centre)
        self.regions = [pulled(problem, self.own) for problem in problems]
        self.points = map_threads(lambda p, z: evaluate(p.target, z, inform=True), self.regions, z)
        self.sites = self._sites_here()
        self._solve()

    def _sites_here(self) -> Sites:
        precisions, slopes = [], []
        for region, point in zip(self.regions, self.points, strict=True):
            floor = np.diag((self.ties.own - self.own) / (FLAT_SD * region.unit) ** 2)
            prior = region.prior.precision * np.outer(self.own, self.own)
            precisions.append(point.information + prior + floor)
            slopes.append(_pull(region, point)[1] - point.gradient)
        precision = np.array(precisions)
        shift = np.array(slopes) + times(precision, self.z - self.origin)
        top, slope = _top_site(self.problems[0], self.ties, self.centre, self.with_prior)
        moved = (self.centre - self.origin[0])[self.ties.tied]
        return Sites(self.origin, precision, shift, top, slope + top @ moved)

    def _solve(self) -> None:
        self.spread = best_spread(self.sites, self.ties, self.with_prior)
        self.arrow = factor(self.sites, self.ties, self.spread)
        self.centre = place(self.sites, self.ties, self.arrow).centre

    def renew(self, share: float, starts: Sequence[Sequence[np.ndarray]] | None = None) -> float:
        """One pass, which replaces this share of each site. Gives how far a whole one moves."""
        ties, tied = self.ties, self.ties.tied
        means, precisions = cavities(self.sites, ties, self.spread)
        self.regions = [
            pulled(problem, self.own, mean, precision)
            for problem, mean, precision in zip(self.problems, means, precisions, strict=True)
        ]

        def climbs(index: int) -> list[Point]:
            region, z = self.regions[index], self.z[index]
            origins = [z, np.where(ties.own, z, means[index]), *starts[index]] if starts else [z]
            found = [climb(region, region.target, z, rounds=10 if starts else 2) for z in origins]
            return sorted(found, key=lambda point: point.value)

        self.found = map_threads(climbs, range(len(means)))
        self.points = [found[0] for found in self.found]
        self.z = np.array([point.z for point in self.points])
        centre, spread = self.centre, self.spread
        mixed = (
            old + share * (new - old)
            for old, new in zip(self.sites, self._sites_here(), strict=True)
        )
        self.sites = Sites(*mixed)
        self._solve()
        sd = np.linalg.norm(self.arrow.top_root, axis=0)
        moves = np.append(
            (self.centre - centre)[tied] / sd, (self.spread - spread) / sd[: ties.pooled]
        )
        left = max(map(shortfall, self.regions, (r.target for r in self.regions), self.points))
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
        deviations = place(self.sites, self.ties, self.arrow).deviations
        total = self.arrow.log_volume - (deviations**2).sum() / 2
        for region, point in zip(self.regions, self.points, strict=True):
            total += _pull(region, point)[0] - point.value
        if self.with_prior:
            total += log_priors(self.problems[0].space, self.centre[None])[0, self.ties.tied].sum()
            total += spread_prior(self.ties, self.spread)
        return float(total)


def _gathered(problems: Sequence[Problem], ties: Ties, z: np.ndarray, leader: int) -> np.ndarray:
    """Each region's optimum if it is held near the leader's; NaN if it cannot be solved there."""

    def follow(problem: Problem, own: np.ndarray) -> np.ndarray:
        reach = _NEAR * np.minimum(problem.unit, problem.prior_sd)
        held = pulled(problem, ties.own, z[leader], np.diag((1 - ties.own) / reach**2))
        point = climb(held, held.target, np.where(ties.own, own, z[leader]), rounds=6)
        return point.z if np.isfinite(point.value) else np.nan * own

    return np.array(map_threads(follow, problems, z))


def find_optimum(
    problems: Sequence[Problem],
    ties: Ties,
    alone: Sequence[Sequence[Point]],
    with_prior: bool,
    restarts: int,
    advance: Callable[[int], None] = lambda _: None,
) -> Optimum:
    """`alone` holds each region's optima by itself, best first.

    The whole may have several optima too. So it starts again with all gathered about a region that
    lost much by joining the others.
    """
    z = np.array([points[0].z for points in alone])
    others = [[point.z for point in points[1:3]] for points in alone]
    states = [_Propagation(problems, ties, z, with_prior).finish(others)]
    advance(1)
    losses = [
        a[0].log_likelihood - b.log_likelihood for a, b in zip(alone, states[0].points, strict=True)
    ]
    for leader in np.argsort(losses)[::-1][:restarts]:
        if np.isfinite(start := _gathered(problems, ties, z, leader)).all():
            states.append(_Propagation(problems, ties, start, with_prior).finish(others))
        advance(1)
    best, *rest = sorted(states, key=lambda state: (not state.converged, -state.height))
    sd = np.linalg.norm(best.arrow.top_root, axis=0)
    apart = [
        s
        for s in rest
        if s.converged and np.abs((s.centre - best.centre)[ties.tied] / sd).max() > 2
    ]
    second = (apart[0].centre, best.height - apart[0].height) if apart else None

    def rivals(region: Problem, found: list[Point]) -> list[Point]:
        others = rivals_among(region, region.target, found)
        return [other._replace(value=other.value - found[0].value) for other in others]

    # The regions' own stopping places agree on what is shared only nearly.
    z = place(best.sites, ties, best.arrow).z if len(ties.tied) > ties.pooled else best.z
    minor = map_threads(rivals, *best.contest)
    return Optimum(best.sites, best.spread, best.centre, z, minor, second, best.converged)
