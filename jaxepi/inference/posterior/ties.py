"""What ties regions together: the parameters that a user pools or shares, checked."""

from collections.abc import Iterable, Mapping

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.inference.density.hierarchy import FLAT_SD, Ties
from jaxepi.inference.posterior.common_drift import common_drifts
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.models.parameters import Parameter

# A name or several, or for each the scale of its spread's prior.
type Pool = str | Iterable[str] | Mapping[str, float | None]
type Share = str | Iterable[str]

_SCALE = Parameter(0.0, meaning="scale of the prior of a spread", excludes_low=True)


def requested(pool: Pool, share: Share) -> tuple[dict[str, float | None], list[str]]:
    """A user's arguments in one form."""
    names = [pool] if isinstance(pool, str) else pool
    scales = dict(pool) if isinstance(pool, Mapping) else dict.fromkeys(names)
    shared = list(dict.fromkeys([share] if isinstance(share, str) else share))
    for name, scale in scales.items():
        if name in shared:
            raise InputError(f"{name} is both pooled and shared. Choose one.")
        if scale is not None:
            _SCALE.check(f"the spread of {name}", scale)
    return {name: scale and float(scale) for name, scale in scales.items()}, shared


def _places(posterior: Posterior, name: str) -> list[int]:
    owners = posterior.space.owners
    if name in posterior.parameters and name not in owners:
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
    posteriors: Mapping[str, Posterior],
    pool: Mapping[str, float | None],
    share: list[str],
    has_prior: bool,
) -> Ties:
    (label, first), *others = posteriors.items()
    for name in (name for each in common_drifts(first.model) for name in each.parameters()):
        if name in pool:
            raise InputError(f"{name} describes a common drift, so it is shared. Do not pool it.")
        if name in first.space.owners and name not in share:
            share = [*share, name]
    if not (pool or share):
        raise InputError("Nothing ties the regions together. Name a parameter to pool or to share.")
    scales = {
        place: scale or (first.prior.sd if has_prior else FLAT_SD * first.unit)[place]
        for name, scale in pool.items()
        for place in _places(first, name)
    }
    tied = [*scales, *(place for name in share for place in _places(first, name))]
    for region, posterior in others:
        if posterior.space.names != first.space.names:
            raise InputError(
                f"{region} and {label} do not estimate the same parameters. Give every region the "
                "same kinds of series."
            )
        same = np.isclose(posterior.prior.quantiles, first.prior.quantiles).all(axis=0)
        same &= (posterior.space.low == first.space.low) & (
            posterior.space.high == first.space.high
        )
        if apart := [first.space.names[place] for place in tied if not same[place]]:
            raise InputError(
                f"The prior of {apart[0]} differs between {region} and {label}, so it has no one "
                "centre. If it is a date, give every region the same start."
            )
    own = [place for place in range(len(first.unit)) if place not in tied]
    return Ties(np.array(tied), np.array([*scales, *own], int), np.array([*scales.values()], float))
