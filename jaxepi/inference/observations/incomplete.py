"""Series whose newest values are still coming in: how incomplete they are, and how they will end.

A value is a share of its final one. The `Channel` scales its expectation by that share, and widens
its noise by the doubt about it, so no filter knows of either.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import replace
from datetime import datetime
from typing import Any

import numpy as np
from scipy.special import ndtri

from jaxepi.errors import InputError, Notice
from jaxepi.inference.observations.noise import Noise
from jaxepi.inference.observations.observed import Observed
from jaxepi.series.completeness import Completeness, learn_completeness
from jaxepi.series.series import Series, days_since

_FEW_REVISIONS = 5
# Each draw of a nowcast chooses among so many shares.
_SHARES = 32


def _learnt(items: Sequence[Any], kind: Callable[[int], Hashable]) -> list[Any]:
    """The items, with the completeness that those of one kind and step show together."""
    found, kinds = list(items), dict[Hashable, list[int]]()
    for at, item in enumerate(items):
        if isinstance(item, Series) and item.versions:
            found[at] = item = Observed(item)
        open_ = isinstance(item, Observed) and item.completeness is None and item.trials is None
        if open_ and item.series.versions:
            kinds.setdefault((kind(at), round(item.series.step_days)), []).append(at)
    for places in kinds.values():
        for at, own in zip(
            places, learn_completeness([found[i].series for i in places]), strict=True
        ):
            found[at] = replace(found[at], completeness=own)
    return found


def learnt_alone(observed: Sequence[Observed]) -> list[Observed]:
    """Each series learns from its own revisions; those of groups, from all of their quantity."""
    return _learnt(observed, lambda at: observed[at].quantity if observed[at].group else at)


def learnt_together(regions: Sequence[Any]) -> list[Any]:
    """Each region's observations, where each series has learnt from its like in the others."""
    lists = [
        isinstance(x, Sequence) and any(isinstance(y, Observed | Series) for y in x)
        for x in regions
    ]
    rows = [list(each) if listed else [each] for each, listed in zip(regions, lists, strict=True)]
    items = [(at, item) for row in rows for at, item in enumerate(row)]
    kinds = [(at, getattr(item, "measures", "incidence")) for at, item in items]
    found = iter(_learnt([item for _, item in items], kinds.__getitem__))
    rows = [[next(found) for _ in row] for row in rows]
    return [row if listed else row[0] for row, listed in zip(rows, lists, strict=True)]


def is_replayed(observed: Observed) -> bool:
    """Whether it can be given as it was known earlier. Trials keep no versions."""
    return bool(observed.series.versions) and observed.trials is None


def _then(observed: Observed, when: datetime | float) -> Observed:
    series, given = observed.series, observed.completeness
    if not is_replayed(observed):  # Its earlier values are final.
        return observed if given is None else replace(observed, completeness=[])
    values, versions = np.full(len(series), np.nan), series.versions
    with suppress(InputError):  # Nothing may have been known yet.
        known = series.as_of(when)
        values[: len(known)], versions = known.values, known.versions
    values[series.edges[1:] > days_since(when, series.start) + 1e-6] = np.nan
    if observed.law.support != "real":
        values[values < 0 if observed.law.counts else values <= 0] = np.nan
    learnt = isinstance(given, Completeness) and given.regions
    series = replace(series, values=values, versions=versions)
    return replace(observed, series=series, completeness=None if learnt else given)


def as_of(observed: Sequence[Observed], when: datetime | float) -> list[Observed]:
    """As known on that day, of the intervals that had ended. The others are missing."""
    return learnt_alone([_then(each, when) for each in observed])


def doubts(observed: Observed) -> list[Notice]:
    series, found = observed.series, observed.completeness
    if not (isinstance(found, Completeness) and found.regions and series.versions):
        return []
    # A series that was cut off long before its last version needs no allowance.
    age = series.versions.published[-1] - series.versions.starts.max()
    if found.revisions >= _FEW_REVISIONS or age > max(56, 6 * series.step_days):
        return []
    message = (
        f"The versions of '{series.name}' hold too few revisions of new values ({found.revisions}) "
        "to tell how incomplete the newest are. If you know, state it: completeness = [0.9, 0.97]."
    )
    return [Notice("few-versions", message)]


def final_values(
    noise: Noise,
    values: np.ndarray,
    share: np.ndarray,
    sd: np.ndarray,
    mean: np.ndarray,
    spread: Sequence[np.ndarray],
    rng: np.random.Generator,
) -> np.ndarray:
    """Draws of what the `values` will come to, from draws of a final value's `mean` and `spread`.

    Each draw takes a share from its lognormal, weighed by how well it explains the value. Counts
    are Poisson about a gamma with the noise's variance, so the late ones follow in closed form.
    """
    strata = (np.arange(_SHARES)[:, None, None] + rng.random(mean.shape)) / _SHARES
    shares = share * np.exp(sd * ndtri(strata.clip(1e-12)) - noise.counts * sd**2 / 2)
    mean = np.maximum(abs(mean), 1e-100)
    variance, so_far = 1 / np.asarray(noise.information(mean, *spread)), mean * shares
    if noise.counts:
        size = 1 / np.maximum(variance - 1 / mean, 1e-12)
        weights = values * np.log(so_far) - (values + size) * np.log1p(so_far / size)
    elif noise.support == "positive":
        weights = -(np.log(values / so_far) ** 2) / variance / 2
    else:
        weights = -((abs(values) / so_far - 1) ** 2) / variance / 2 - np.log(shares)
    chosen = np.argmax(weights + rng.gumbel(size=weights.shape), axis=0)
    drawn = np.take_along_axis(shares, chosen[None], axis=0)[0]
    if not noise.counts:
        return values / drawn
    late = rng.gamma(size + values, 1 / (size / mean + drawn)) * np.maximum(1 - drawn, 0)
    kept = rng.binomial(np.rint(values).astype(int), np.minimum(1 / drawn, 1))
    return (kept + rng.poisson(np.minimum(late, 1e18))).astype(float)
