"""The log density of a hierarchical model of many regions, for users' own samplers."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array, lax
from jax.scipy.stats import norm
from numpy.typing import ArrayLike

from jaxepi.custom_types import Numbers
from jaxepi.errors import InputError
from jaxepi.inference.density.hierarchy import Ties
from jaxepi.inference.density.log_density import lowest_if_failed
from jaxepi.inference.estimators.estimate import Options
from jaxepi.inference.estimators.hierarchical.joint import Cohort, cohorts_of
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, STARTS
from jaxepi.inference.estimators.sampling import Sample
from jaxepi.inference.filters.blended import for_any_parameters
from jaxepi.inference.fit_pooled import (
    ByRegion,
    Estimated,
    Posers,
    Regions,
    conclude_regions,
    estimate_regions,
    pose_regions,
    posers_of,
)
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.posterior.batch import with_one_length, with_one_model
from jaxepi.inference.posterior.common_drift import common_drifts
from jaxepi.inference.posterior.ties import Pool, Share
from jaxepi.inference.priors.flat_vector import FlatVector
from jaxepi.inference.priors.sites import flat_site
from jaxepi.inference.priors.space import Block, Priors, Space
from jaxepi.inference.results.pooled_fit import PooledFit
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.threads import in_background, on_cpu


class _Places(NamedTuple):
    """Places in the flat vector, for each of a region's coordinates."""

    rows: np.ndarray  # By region.
    centre: np.ndarray  # It means something only where tied,
    spread: np.ndarray  # and this only where pooled.


def _laid_out(spaces: Mapping[str, Space], ties: Ties) -> tuple[Space, _Places]:
    """A space with no priors of its own: for each parameter its values, centre and spread."""
    first, count = next(iter(spaces.values())), len(spaces)
    places = _Places(*(np.zeros((*many, ties.size), int) for many in ((count,), (), ())))
    blocks: list[Block] = []
    entries: list[tuple[str, str, float, float]] = []

    def add(name: str, own: list[tuple], shape: tuple, *partly: np.ndarray) -> Numbers:
        span = slice(len(entries), len(entries) + len(own))
        blocks.append(Block(name, shape, span, (), *partly))
        entries.extend(own)
        return np.arange(span.start, span.stop)

    def of(space: Space, span: slice, label: str) -> list[tuple]:
        names = [name + label for name in space.names[span]]
        return [*zip(names, space.kinds[span], space.low[span], space.high[span], strict=True)]

    for block in first.blocks:
        name, span, shape = block.name, block.span, block.shape
        size = span.stop - span.start
        partly = () if block.held is None else (block.held, block.sources)
        if span.start in ties.shared:
            own = add(name, of(first, span, ""), shape, *partly)
            places.rows[:, span] = places.centre[span] = own
            continue
        each = [x for region, space in spaces.items() for x in of(space, span, f" in {region}")]
        stacked = partly
        if block.held is not None and block.sources is not None:
            shifts = np.where(block.sources < size, np.arange(count)[:, None], count - 1) * size
            stacked = block.held, (block.sources + shifts).ravel()
        places.rows[:, span] = add(name, each, (count, *shape), *stacked).reshape(count, -1)
        if span.start in ties.tied:
            centres = of(first, span, " centre")
            places.centre[span] = add(f"{name}_centre", centres, shape, *partly)
            spreads = [(f"{each} spread", "above", 0.0, np.inf) for each in first.names[span]]
            places.spread[span] = add(f"{name}_spread", spreads, (size,) if partly else shape)
    taken = [block.name for block in blocks]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise InputError(f"{twice[0]} is the name of a pooled centre or spread. Rename yours.")
    names, kinds, low, high = zip(*entries, strict=True)
    return Space(names, kinds, tuple(blocks), np.array(low), np.array(high), {}), places


@eqx.filter_jit
def _height(cohorts: Sequence[Cohort], one: Space, ties: Ties, places: _Places, x: Array) -> Array:
    pooled, z, centre = ties.tied[: ties.pooled], x[places.rows], x[places.centre]
    log_spread = x[places.spread[pooled]]
    total = one.log_priors(centre)[ties.tied].sum()
    total += (np.log(2) + norm.logpdf(jnp.exp(log_spread), 0, ties.scale) + log_spread).sum()
    total += norm.logpdf(z[:, pooled], centre[pooled], jnp.exp(log_spread)).sum()
    for cohort in cohorts:
        arrays, rest = eqx.partition(cohort.targets, eqx.is_array)
        total -= lax.map(
            lambda own, rest=rest: eqx.combine(own[0], rest).potential(own[1]),
            (arrays, z[cohort.members]),
        ).sum()
    return lowest_if_failed(total)


class PooledLogPosterior(FlatVector):
    """The log posterior of all regions, as `LogPosterior` is of one.

    A pooled parameter NAME has a first axis for the `regions`, and brings `NAME_centre` and
    `NAME_spread`. A region's own parameter has that axis too, and a shared one has not.
    """

    def __init__(self, regions: Regions, options: Options) -> None:
        self._regions, self._options, posed = regions, options, regions.posed
        self.regions = tuple(posed)
        self.warnings = tuple(dict.fromkeys(x for each in posed.values() for x in each.warnings))
        self.space, self._places = _laid_out({k: v.space for k, v in posed.items()}, regions.ties)
        alike = with_one_length(with_one_model([*posed.values()]))
        blocks = [each.but(likelihood=for_any_parameters(each.likelihood)) for each in alike]
        self._cohorts = cohorts_of([each.as_block(regions.ties.own).target for each in blocks])

    def __call__(self, x: ArrayLike) -> Array:
        """The log posterior at the vector `x`."""
        one, ties = self._regions.posed[self.regions[0]].space, self._regions.ties
        return _height(self._cohorts, one, ties, self._places, self._vector(x))

    @cached_property
    def _found(self) -> Estimated:
        with on_cpu():  # In a thread of its own, since it may first be wanted under a trace.
            found = in_background(lambda: estimate_regions(self._regions, self._options, None))
        estimated = found.result()
        _require_all(self._regions)
        return estimated

    @property
    def start(self) -> np.ndarray:
        """The regions and centres at their common optimum, and each spread at its median."""
        together, ties, places = self._found.together, self._regions.ties, self._places
        x = np.empty(len(self.names))
        x[places.centre[ties.tied]] = together.optimum.centre[ties.tied]
        x[places.rows] = [mode.point.z for mode in together.optimum.modes]
        x[places.spread[ties.tied[: ties.pooled]]] = np.log(np.median(together.spread[0], axis=0))
        return x

    def numpyro_model(self) -> dict[str, Numbers]:
        """A site for each name of `constrain`, and one factor for the priors and the data."""
        parts, log_slopes = zip(*(flat_site(self.space, b) for b in self.space.blocks), strict=True)
        x = jnp.concatenate(parts)
        numpyro.factor("log_posterior", self(x) - sum(log_slopes))
        return self.constrain(x)

    @on_cpu()
    def to_fit(self, draws: Mapping[str, ArrayLike]) -> PooledFit:
        """A `PooledFit` from any sampler's `draws`: for each name, an array by chain and draw."""
        x, ties, places, found = self._chains(draws), self._regions.ties, self._places, self._found
        middle = found.together.optimum.centre
        together = found.together._replace(
            samples=[Sample(x[..., row], {}, SEARCH_TOLERANCE) for row in places.rows],
            spread=np.exp(x[..., places.spread[ties.tied[: ties.pooled]]]),
            centre=np.where(ties.own, middle, x[..., places.centre]),
            notices=[],
        )
        options = Options(seed=self._options.seed, starts=self._options.starts)
        return conclude_regions(
            self._regions, found._replace(together=together), options, None, "mcmc"
        )


def _require_all(regions: Regions) -> None:
    for region, reason in regions.failed.items():
        raise InputError(f"The density needs every region. Mend or leave out {region}: {reason}")


def density_of(
    posers: Posers, pool: Pool, share: Share, *, seed: int = 0, starts: int = STARTS
) -> PooledLogPosterior:
    options = Options("map", seed, draws=20, starts=starts)
    _require_all(regions := pose_regions(posers, pool, share, options))
    if any(each.noisy or common_drifts(each.model) for each in regions.posed.values()):
        raise InputError(
            "A pooled log density cannot have particles or a common drift. Use fit_pooled."
        )
    return PooledLogPosterior(regions, options)


def pooled_log_density(
    model: ByRegion[Model],
    series: Mapping[str, Observations],
    params: Priors,
    *,
    pool: Pool = (),
    share: Share = (),
    population: ByRegion[float | None] = None,
    start: ByRegion[When | None] = None,
    seed: int = 0,
    starts: int = STARTS,
) -> PooledLogPosterior:
    """The log posterior of a hierarchical model, with the members that `log_density` gives.

    `series`, `params`, `pool`, `share`, `population` and `start` are those of `fit_pooled`. `seed`
    and `starts` are for the search that finds `density.start`.
    """
    posers = posers_of(model, series, params, population, start, None)
    return density_of(posers, pool, share, seed=seed, starts=starts)
