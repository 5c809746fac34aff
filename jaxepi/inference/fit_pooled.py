"""Fitting many regions at once: each alone, and then the hierarchy of them all."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.checks.feedback import nulls_of, searched
from jaxepi.inference.density.hierarchy import Hierarchy, Ties
from jaxepi.inference.estimators.estimate import Options, find_mode
from jaxepi.inference.estimators.hierarchical.estimate import estimate_together
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, STARTS, Mode
from jaxepi.inference.estimators.sampling import Sample
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.posterior.batch import with_one_length, with_one_model
from jaxepi.inference.posterior.pose import fixed_head_count, pose
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.ties import Pool, Share, requested, tie
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.pooled_fit import PooledFit, region_prior
from jaxepi.inference.results.pooled_summary import conclude_together
from jaxepi.inference.results.summary import conclude
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import map_threads, on_cpu
from jaxepi.sweep.cluster import check_client, spread

if TYPE_CHECKING:
    from distributed import Client

# One value for every region, or one for each by its name.
type ByRegion[T] = T | Mapping[str, T]
type Failure = InputError | ConvergenceError


def _attempt[T](function: Callable[..., T], *arguments: Any, **keywords: Any) -> T | Failure:
    try:
        with on_cpu():
            return function(*arguments, **keywords)
    except (InputError, ConvergenceError) as error:
        return error


def _survivors[T](outcomes: Mapping[str, T | Failure], failed: dict[str, str]) -> dict[str, T]:
    """A region that cannot be fitted goes to `failed`, and loses no other."""
    errors = {k: v for k, v in outcomes.items() if isinstance(v, Exception)}
    failed |= {region: str(error) for region, error in errors.items()}
    if len(outcomes) - len(errors) < 2:
        for region, error in errors.items():
            raise type(error)(f"Too few regions are left to pool. {region}: {error}")
        raise InputError("Pooling needs two regions or more. Add some.")
    return {k: v for k, v in outcomes.items() if not isinstance(v, InputError | ConvergenceError)}


def _for_each[T](
    label: str,
    task: Callable[..., T],
    jobs: Sequence[tuple],
    client: "Client | None",
    progress: bool,
) -> list[T]:
    with progress_bar(label, len(jobs), progress) as advance:

        def counted[U](found: U) -> U:
            advance(1)
            return found

        if client:
            found = dict(map(counted, spread(client, task, enumerate(jobs))))
            return [found[at] for at in range(len(jobs))]
        first = counted(task(*jobs[0]))  # It compiles for all.
        return [first, *map_threads(lambda job: counted(task(*job)), jobs[1:])]


def _alone(block: Posterior, options: Options) -> Mode | Failure:
    return _attempt(find_mode, block, options, np.random.default_rng(options.seed), sift=False)


@on_cpu()
def _concluded(
    ties: Ties,
    top: tuple,
    options: Options,
    block: Posterior,
    mode: Mode,
    sample: Sample,
    null: Any,
) -> Fit:
    prior = region_prior(block, ties, sample.z, *top)
    return conclude(block, mode, sample, searched(null, options), options, prior)


def _require_own_sizes(posed: Mapping[str, Posterior]) -> None:
    """Refuse regions of different sizes that a model in people would all start alike."""
    doubts = {name: dict(each.warnings).get("population-unused") for name, each in posed.items()}
    if not (region := next((name for name, doubt in doubts.items() if doubt), None)):
        return
    sizes = {each.data.population for each in posed.values()}
    if len({*map(fixed_head_count, posed.values())}) == 1 < len(sizes):
        raise InputError(f"The regions' populations differ. {region}: {doubts[region]}")


@on_cpu()
def fit_together(
    regions: Mapping[str, Callable[[], Posterior]],
    pool: Pool,
    share: Share,
    options: Options,
    client: "Client | None" = None,
) -> PooledFit:
    """`regions` has a function that poses each one's density."""
    check_client(client)
    (scales, shared), failed = requested(pool, share), dict[str, str]()
    posed = _survivors({region: _attempt(make) for region, make in regions.items()}, failed)
    _require_own_sizes(posed)
    ties = tie(posed, scales, shared, options.with_prior)
    alike = with_one_length(with_one_model([*posed.values()]))
    if len({not each.noisy for each in alike}) > 1:
        raise InputError("Only some of these regions' models need particles. Give particles.")
    options, notices = options.suited_to(alike[0])
    quiet, show = dataclasses.replace(options, progress=False), options.progress
    blocks = [each.at_tolerance(SEARCH_TOLERANCE).as_block() for each in alike]

    found = _for_each("Fitting each alone", _alone, [(x, quiet) for x in blocks], client, show)
    alone = _survivors(dict(zip(posed, found, strict=True)), failed)
    blocks = [block for block, region in zip(blocks, posed, strict=True) if region in alone]
    together = estimate_together(
        Hierarchy(blocks, ties, options.with_prior), [*alone.values()], options
    )

    # Laplace draws go with no draw of the centres, so those are taken at their estimates.
    top = together if options.sampled else together.optimum
    finish = functools.partial(_concluded, ties, (top.centre, top.spread), quiet)
    jobs = [*zip(blocks, together.optimum.modes, together.samples, nulls_of(blocks), strict=True)]
    fits = dict(zip(alone, _for_each("Checking each", finish, jobs, client, show), strict=True))
    notices += [Notice("fit-failed", f"{region}: {reason}") for region, reason in failed.items()]
    asked = {"regions": list(fits), "pool": list(scales.items()), "share": shared}
    together = together._replace(notices=notices + together.notices)
    return conclude_together(posed, ties, alone, together, fits, failed, asked)


@on_cpu()
def fit_pooled(
    model: ByRegion[Model],
    series: Mapping[str, Observations],
    params: Priors,
    *,
    pool: Pool = (),
    share: Share = (),
    population: ByRegion[float | None] = None,
    start: ByRegion[When | None] = None,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    starts: int = STARTS,
    particles: int | None = None,
    progress: bool = True,
    client: "Client | None" = None,
) -> PooledFit:
    """Fit many regions at once. `series` maps each region's name to what `fit` takes.

    - `pool`: parameters of which each region has its own value, drawn from a common distribution.
      The parameter's prior is that of the centre. The spread has a half-normal prior, as wide as
      that one unless a mapping gives its scale: `pool={"zeta": 0.5}`.
    - `share`: parameters that have one value for all. Any other is each region's own.
    - `model`, `population` and `start` are for every region, or map each one's name to its own.
    - `client`: a Dask client, whose workers then fit each region alone and check it. What ties the
      regions together is worked out here.
    - The other arguments are as in `fit`.
    """
    if not isinstance(series, Mapping):
        raise InputError('series must map each region to its data, as in {"north": cases, ...}.')
    if len({*map(str, series)}) < len(series):
        raise InputError("Two regions have the same name. Rename one.")

    def own(given: Any, region: str, name: str) -> Any:
        if isinstance(given, Mapping) and region not in given:
            raise InputError(f"{name} has no entry for '{region}'. Add one.")
        return given[region] if isinstance(given, Mapping) else given

    def poser(region: str) -> Callable[[], Posterior]:
        form = own(model, region, "model")
        setting = own(population, region, "population"), own(start, region, "start")
        return lambda: pose(form, series[region], params, *setting, particles)

    options = Options(method, seed, chains, draws, starts, progress)
    return fit_together(
        {str(region): poser(region) for region in series}, pool, share, options, client
    )
