"""Fitting many regions at once: each alone, and then the hierarchy of them all."""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.checks.common_feedback import judge_common
from jaxepi.inference.checks.feedback import nulls_of, searched
from jaxepi.inference.checks.placebo import beside_placebos, require_placebo
from jaxepi.inference.density.hierarchy import Hierarchy, Ties
from jaxepi.inference.estimators.estimate import Options, find_mode
from jaxepi.inference.estimators.hierarchical.estimate import Together, estimate_together
from jaxepi.inference.estimators.hierarchical.path_draws import draw_about
from jaxepi.inference.estimators.hierarchical.path_starts import Unsolved, find_path_optima
from jaxepi.inference.estimators.hierarchical.propagation import Optimum, find_optimum
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, STARTS, Mode
from jaxepi.inference.estimators.sampling import Sample
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.observations.incomplete import learnt_together
from jaxepi.inference.posterior.batch import with_one_length, with_one_model
from jaxepi.inference.posterior.common_drift import PathOf, common_drifts, require_one_path
from jaxepi.inference.posterior.parameters import drift_parameters
from jaxepi.inference.posterior.pose import fixed_head_count, pose
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.posterior.ties import Pool, Share, requested, tie
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.results.common_summary import conclude_common
from jaxepi.inference.results.contact_split import split_contacts
from jaxepi.inference.results.fit import Fit
from jaxepi.inference.results.pooled_fit import PooledFit, region_prior
from jaxepi.inference.results.pooled_summary import conclude_together
from jaxepi.inference.results.summary import conclude
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.progress import progress_bar, waiting
from jaxepi.support.threads import map_threads, on_cpu
from jaxepi.sweep.cluster import check_client, spread

if TYPE_CHECKING:
    from distributed import Client

# One value for every region, or one for each by its name.
type ByRegion[T] = T | Mapping[str, T]
type Posers = Mapping[str, Callable[[], Posterior]]  # What poses each region's density.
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
    return _attempt(find_mode, block, options, np.random.default_rng(options.seed), alone=False)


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


def _advantage(optimum: Optimum, ties: Ties, options: Options, false: list[Posterior]) -> float:
    """The log-likelihood of regions that hear false news, less that at the true `optimum`.

    Each is fitted alone first. Where the true news fits closely, its optimum is a hopeless start.
    """
    blocks = [each.at_tolerance(SEARCH_TOLERANCE).as_block() for each in with_one_length(false)]
    brief = dataclasses.replace(options.halved(), progress=False)
    alone = [x for x in map_threads(lambda x: _alone(x, brief), blocks) if isinstance(x, Mode)]
    if len(alone) < len(blocks):
        return np.nan
    hierarchy = Hierarchy([*map(Mode.suited, alone, blocks)], ties, options.with_prior)
    found = _attempt(find_optimum, hierarchy, alone, 0, np.random.default_rng(options.seed))
    if isinstance(found, Exception) or not found.converged:
        return np.nan
    ours, theirs = (sum(x.point.log_likelihood for x in each.modes) for each in (found, optimum))
    return float(ours - theirs)


def _with_common_path(
    posed: dict[str, Posterior],
    ties: Ties,
    options: Options,
    failed: dict[str, str],
    asked: dict[str, Any],
) -> PooledFit:
    """Measured behaviour is fitted first, where that is exact. It gives the start and the test."""
    regions, rng = [*posed.values()], np.random.default_rng([options.seed, 5])
    alike, restarts = with_one_model(regions), (options.starts + 4) // 8
    hierarchy, path = Hierarchy(alike, ties, options.with_prior), PathOf.regions(alike)
    part, start = path.of_behaviour(alike), None
    try:
        with progress_bar("Finding their common optimum", 2, options.progress) as advance:
            if part:
                first = find_path_optima(hierarchy, part.given(alike), restarts, rng)[0]
                start = first, path.places_of(part)
            advance(1)
            optima = find_path_optima(hierarchy, path.given(alike), restarts, rng, start)
            advance(1)
    except Unsolved as error:
        outcomes = {
            name: ConvergenceError(f"{error} {each.why_it_fails()}") if at in error.blocks else each
            for at, (name, each) in enumerate(posed.items())
        }
        return _with_common_path(_survivors(outcomes, failed), ties, options, failed, asked)
    verdict = judge_common(regions, part or path, first if part else optima[0], options)
    noise = [*alike[0].data.nuisance_names(), *drift_parameters(alike[0].model)]
    nuisance = np.isin(alike[0].space.owners, noise)
    with progress_bar("Checking the intervals", len(ties.tied), options.progress) as advance:
        draws = draw_about(optima[0], optima[0].blocks.exact | ~nuisance, rng, advance)
    return conclude_common(posed, path, optima, draws, verdict, options, failed, asked)


class Regions(NamedTuple):
    posed: dict[str, Posterior]
    ties: Ties
    failed: dict[str, str]
    asked: dict[str, Any]


class Estimated(NamedTuple):
    blocks: list[Posterior]
    alone: dict[str, Mode]
    together: Together


def pose_regions(regions: Posers, pool: Pool, share: Share, options: Options) -> Regions:
    (scales, shared), failed = requested(pool, share), dict[str, str]()
    posed = _survivors({region: _attempt(make) for region, make in regions.items()}, failed)
    _require_own_sizes(posed)
    require_one_path(posed)
    require_placebo([*posed.values()], options.placebo)
    ties = tie(posed, scales, shared, options.with_prior)
    return Regions(posed, ties, failed, {"pool": list(scales.items()), "share": shared})


def estimate_regions(regions: Regions, options: Options, client: "Client | None") -> Estimated:
    posed, ties, failed, _ = regions
    alike = with_one_length(with_one_model([*posed.values()]))
    if len({not each.noisy for each in alike}) > 1:
        raise InputError("Only some of these regions' models need particles. Give particles.")
    quiet, show = dataclasses.replace(options, progress=False), options.progress
    blocks = [each.at_tolerance(SEARCH_TOLERANCE).as_block() for each in alike]

    found = _for_each("Fitting each alone", _alone, [(x, quiet) for x in blocks], client, show)
    alone = _survivors(dict(zip(posed, found, strict=True)), failed)
    blocks = [alone[k].suited(block) for block, k in zip(blocks, posed, strict=True) if k in alone]
    together = estimate_together(
        Hierarchy(blocks, ties, options.with_prior), [*alone.values()], options
    )
    return Estimated(blocks, alone, together)


def conclude_regions(
    regions: Regions, found: Estimated, options: Options, client: "Client | None", method: str
) -> PooledFit:
    (posed, ties, failed, asked), (blocks, alone, together) = regions, found
    quiet, show = dataclasses.replace(options, progress=False), options.progress
    # Laplace draws go with no draw of the centres, so those are taken at their estimates.
    top = together if options.sampled else together.optimum
    finish = functools.partial(_concluded, ties, (top.centre, top.spread), quiet)
    jobs = [*zip(blocks, together.optimum.modes, together.samples, nulls_of(blocks), strict=True)]
    fits = dict(zip(alone, _for_each("Checking each", finish, jobs, client, show), strict=True))
    fits = {region: dataclasses.replace(fit, method=method) for region, fit in fits.items()}
    notices = [Notice("fit-failed", f"{region}: {reason}") for region, reason in failed.items()]
    kept = [posed[region] for region in fits]
    z = np.stack([np.concatenate(each.z) for each in together.samples], axis=1)
    asked = asked | {"regions": list(fits), "split": split_contacts(with_one_model(kept), z)}
    together = together._replace(notices=notices + together.notices)
    advantage = functools.partial(_advantage, together.optimum, ties, options)
    judge = functools.partial(beside_placebos, regions=kept, advantage=advantage, options=options)
    return conclude_together(posed, ties, alone, together, fits, failed, asked, judge)


@on_cpu()
def fit_together(
    posers: Posers, pool: Pool, share: Share, options: Options, client: "Client | None" = None
) -> PooledFit:
    check_client(client)
    options.refuse_others("in a pooled fit. Give your own estimator pooled_log_density.")
    posed, ties, failed, asked = regions = pose_regions(posers, pool, share, options)
    if common_drifts((first := next(iter(posed.values()))).model):
        return _with_common_path(posed, ties, options, failed, asked)
    options, notices = options.suited_to(first)
    found = estimate_regions(regions, options, client)
    together = found.together._replace(notices=notices + found.together.notices)
    found = found._replace(together=together)
    return conclude_regions(regions, found, options, client, options.method)


def posers_of(
    model: ByRegion[Model],
    series: Mapping[str, Observations],
    params: Priors,
    population: ByRegion[float | None],
    start: ByRegion[When | None],
    particles: int | None,
) -> Posers:
    if not isinstance(series, Mapping):
        raise InputError('series must map each region to its data, as in {"north": cases, ...}.')
    if len({*map(str, series)}) < len(series):
        raise InputError("Two regions have the same name. Rename one.")

    learnt = dict(zip(series, learnt_together([*series.values()]), strict=True))

    def own(given: Any, region: str, name: str) -> Any:
        if isinstance(given, Mapping) and region not in given:
            raise InputError(f"{name} has no entry for '{region}'. Add one.")
        return given[region] if isinstance(given, Mapping) else given

    def poser(region: str) -> Callable[[], Posterior]:
        form = own(model, region, "model")
        setting = own(population, region, "population"), own(start, region, "start")
        return lambda: pose(form, learnt[region], params, *setting, particles)

    return {str(region): poser(region) for region in series}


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
    placebo: int = 0,
) -> PooledFit:
    """Fit a hierarchical model of many regions. `series` maps each name to what `fit` takes.

    - `pool`: parameters of which each region has its own value, drawn from a common distribution.
      The parameter's prior is that of the centre. The spread has a half-normal prior, as wide as
      that one unless a mapping gives its scale: `pool={"zeta": 0.5}`.
    - `share`: parameters that have one value for all. Any other is each region's own.
    - `model`, `population` and `start` are for every region, or map each one's name to its own.
    - `client`: a Dask client, whose workers then fit each region alone and check it. What ties the
      regions together is worked out here.
    - `placebo`: refit so many times with the regions' news shuffled, and set the gain beside those.
    - `method`, `seed`, `chains`, `draws`, `starts`, `particles` and `progress` are as in `fit`,
      but there is no "svi".

    A `Drift` with `common=True` is one path for all regions, which is integrated out. Its sd is
    shared, and the fit is by `map` or `mle`.
    """
    posers = posers_of(model, series, params, population, start, particles)
    options = Options(method, seed, chains, draws, starts, progress, placebo)
    with waiting("Fitting", progress):
        return fit_together(posers, pool, share, options, client)
