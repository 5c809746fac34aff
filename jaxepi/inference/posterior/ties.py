"""What ties the regions together: the coordinates that are pooled, and those that are shared.

A pooled coordinate is normal across the regions, about a centre that has the parameter's prior. Its
sd, the spread, has a half-normal prior. A shared coordinate is a pooled one with no spread.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.inference.posterior.posterior import Problem
from jaxepi.models.parameters import Parameter

# A name or several, or for each the scale of its spread's prior.
type Pool = str | Iterable[str] | Mapping[str, float | None]
type Share = str | Iterable[str]

# With no priors, nothing is taken to be less sure than this many units.
FLAT_SD = 10.0
_SCALE = Parameter(0.0, meaning="scale of the prior of a spread", excludes_low=True)


class Ties(NamedTuple):
    """Places among a region's coordinates. `tied` and `local` both begin with the pooled ones."""

    tied: np.ndarray  # Pooled, then shared.
    local: np.ndarray  # Pooled, then each region's own.
    scale: np.ndarray  # Of each spread's prior.

    @property
    def pooled(self) -> int:
        return len(self.scale)

    @property
    def size(self) -> int:
        return len(self.tied) + len(self.local) - self.pooled

    @property
    def own(self) -> np.ndarray:
        """1 for each coordinate that is neither pooled nor shared, and otherwise 0."""
        return 1.0 - np.isin(np.arange(self.size), self.tied)


def requested(pool: Pool, share: Share) -> tuple[dict[str, float | None], list[str]]:
    """A user's arguments in one form."""
    names = [pool] if isinstance(pool, str) else pool
    scales = dict(pool) if isinstance(pool, Mapping) else dict.fromkeys(names)
    shared = list(dict.fromkeys([share] if isinstance(share, str) else share))
    if not (scales or shared):
        raise InputError("Nothing ties the regions together. Name a parameter to pool or to share.")
    for name, scale in scales.items():
        if name in shared:
            raise InputError(f"{name} is both pooled and shared. Choose one.")
        if scale is not None:
            _SCALE.check(f"the spread of {name}", scale)
    return {name: scale and float(scale) for name, scale in scales.items()}, shared


def _places(problem: Problem, name: str) -> list[int]:
    owners = problem.space.owners
    if name in problem.parameters and name not in owners:
        raise InputError(
            f'{name} is fixed, so it cannot be pooled or shared. Give it a prior, or "estimate".'
        )
    if name not in owners:
        raise InputError(
            f"No estimated parameter is called '{name}', so it cannot be pooled or shared. "
            f"{suggest(str(name), list(dict.fromkeys(owners)))}"
        )
    return [place for place, owner in enumerate(owners) if owner == name]


def tie(
    problems: Mapping[str, Problem], pool: Mapping[str, float | None], share: list[str], method: str
) -> Ties:
    (label, first), *others = problems.items()
    scales = {
        place: scale or (FLAT_SD * first.unit if method == "mle" else first.prior_sd)[place]
        for name, scale in pool.items()
        for place in _places(first, name)
    }
    tied = [*scales, *(place for name in share for place in _places(first, name))]
    for region, problem in others:
        if problem.space.names != first.space.names:
            raise InputError(
                f"{region} and {label} do not estimate the same parameters. Give every region the "
                "same kinds of series."
            )
        same = np.isclose(problem.quantiles, first.quantiles).all(axis=0)
        same &= (problem.space.low == first.space.low) & (problem.space.high == first.space.high)
        if apart := [first.space.names[place] for place in tied if not same[place]]:
            raise InputError(
                f"The prior of {apart[0]} differs between {region} and {label}, so it has no one "
                "centre. If it is a date, give every region the same start."
            )
    own = [place for place in range(len(first.unit)) if place not in tied]
    return Ties(np.array(tied), np.array([*scales, *own], int), np.array([*scales.values()], float))
