"""Fitting many regions at once: each alone, then their common optimum, then draws about it."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.checks.feedback import fit_rival
from jaxepi.inference.estimators.estimate import check_options
from jaxepi.inference.estimators.hierarchical.block_arrowhead import cavities
from jaxepi.inference.estimators.hierarchical.estimate import JointSample, sample_jointly
from jaxepi.inference.estimators.hierarchical.propagation import Optimum, find_optimum, pulled
from jaxepi.inference.estimators.hierarchical.spreads import PROPOSALS, marginal
from jaxepi.inference.estimators.lbfgs import evaluate
from jaxepi.inference.estimators.map import STARTS, Mode, search, settle
from jaxepi.inference.estimators.mcmc_diagnostics import mixing, sampler_notices
from jaxepi.inference.estimators.sampling import Sample, by_coordinate, by_laplace
from jaxepi.inference.estimators.slopes import Point
from jaxepi.inference.filters.bootstrap import particle_count
from jaxepi.inference.observations.data import Observations
from jaxepi.inference.posterior.posterior import Problem, fixed_head_count, pose
from jaxepi.inference.posterior.ties import FLAT_SD, Pool, Share, Ties, requested, tie
from jaxepi.inference.priors.space import Priors
from jaxepi.inference.results import pooled_summary as findings
from jaxepi.inference.results.fit import Fit, Table
from jaxepi.inference.results.pooled_fit import PooledFit, centres_tree, region_prior
from jaxepi.inference.results.summary import conclude, laplace_rows
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import map_threads, on_cpu

_LEAST_EFFECTIVE = 200

type Posed = tuple[Problem, list[Notice]]
# One value for every region, or one for each by its name.
type ByRegion[T] = T | Mapping[str, T]


class _Alone(NamedTuple):
    problem: Problem
    notices: list[Notice]
    mode: Mode
    optima: list[Point]


def _fit_alone(posed: Posed, method: str, starts: int, seed: int) -> _Alone:
    problem = pulled(posed[0])
    target = problem.target.with_prior(method != "mle")
    points = search(problem, target, starts, np.random.default_rng(seed))
    mode = settle(problem, target, points[:1])
    return _Alone(problem, posed[1], mode, [mode.point, *points[1:]])


def _attempts[A, B](
    function: Callable[[A], B], given: Mapping[str, A], failed: dict[str, str]
) -> dict[str, B]:
    """What comes of each region. One that cannot be fitted goes to `failed`, and loses no other."""
    found, errors = {}, []
    for region, value in given.items():
        try:
            found[region] = function(value)
        except (InputError, ConvergenceError) as error:
            failed[region] = str(error)
            errors.append(type(error)(f"Too few regions are left to pool. {region}: {error}"))
    if len(found) < 2:
        raise errors[0] if errors else InputError("Pooling needs two regions or more. Add some.")
    return found


def _require_own_sizes(posed: Mapping[str, Posed]) -> None:
    """Refuse regions of different sizes that a model in people would all start alike."""
    doubts = {name: dict(each[1]).get("population-unused") for name, each in posed.items()}
    if not (region := next((name for name, doubt in doubts.items() if doubt), None)):
        return
    problems = [problem for problem, _ in posed.values()]
    sizes, counts = {each.data.population for each in problems}, {*map(fixed_head_count, problems)}
    if len(counts) == 1 < len(sizes):
        raise InputError(f"The regions' populations differ. {region}: {doubts[region]}")


def _modes(
    problems: list[Problem], ties: Ties, optimum: Optimum, covariances: np.ndarray, method: str
) -> list[Mode]:
    """Each region's share of the whole, as a fit of its own would have it."""
    modes, outside = [], cavities(optimum.sites, ties, optimum.spread)[1]
    for index, problem in enumerate(problems):
        unit, scales = problem.unit, np.outer(problem.unit, problem.unit)
        target = problem.target.with_prior(method != "mle")
        point = evaluate(target, optimum.z[index], inform=True)
        # The other regions' data inform it too, by what they add to the prior.
        added = outside[index].copy()
        added[np.ix_(ties.tied, ties.tied)] -= optimum.sites.top_precision
        sizes, directions = np.linalg.eigh(added * scales)
        gained = (directions * np.maximum(sizes, 0)) @ directions.T / scales
        point = point._replace(information=point.information + gained)
        variances, directions = np.linalg.eigh(covariances[index] / scales)
        flat = variances > ((FLAT_SD / 2) ** 2 if method == "mle" else np.inf)
        root = unit[:, None] * directions[:, ~flat] * np.sqrt(np.maximum(variances[~flat], 0))
        unbounded = np.linalg.norm(directions[:, flat], axis=1) > 0.02
        rivals = [each._replace(value=point.value + each.value) for each in optimum.rivals[index]]
        away = unit[:, None] * directions[:, flat]
        modes.append(Mode(point, rivals, root, away, unbounded, optimum.converged))
    return modes


def _share_of(problem: Problem, joint: JointSample, index: int) -> Sample:
    z = joint.z[:, :, index]
    draws = by_coordinate(problem.space, z)
    mixed = {name: mixing(values.reshape(z.shape[:2])) for name, values in draws.items()}
    notices = sampler_notices(mixed, joint.statistics)
    return Sample(z, joint.statistics, mixed, joint.tolerances[index], notices)


def _method_notices(
    optimum: Optimum, effective: float, joint: JointSample | None, rows: Table
) -> list[Notice]:
    """`rows` are of every parameter; `effective` is the worth of the weighted draws."""
    if joint:
        return sampler_notices(rows, joint.statistics)
    if not optimum.converged:
        message = "The regions did not settle on a common optimum. Use nuts, or tighter priors."
        return [Notice("not-converged", message)]
    message = "There are too many spreads for these intervals to be more than rough. Use nuts."
    return [Notice("rough-intervals", message)] if effective < _LEAST_EFFECTIVE else []


@on_cpu()
def fit_together(
    regions: Mapping[str, Callable[[], Posed]],
    pool: Pool,
    share: Share,
    *,
    method: str = "nuts",
    seed: int = 0,
    chains: int = 4,
    draws: int = 1000,
    starts: int = STARTS,
    particles: int | None = None,
    progress: bool = True,
) -> PooledFit:
    """`regions` has a function that poses each one's problem."""
    check_options(method, seed=seed, chains=chains, draws=draws, starts=starts)
    scales, shared = requested(pool, share)
    failed: dict[str, str] = {}
    posed = _attempts(lambda make: make(), regions, failed)
    if any(particle_count(problem.model, particles) for problem, _ in posed.values()):
        raise InputError(
            "A fit by particles cannot be pooled. Fit each region alone, or leave chance out with "
            "--particles 0 and let a drift stand in for it."
        )
    _require_own_sizes(posed)
    ties = tie({region: each[0] for region, each in posed.items()}, scales, shared, method)
    with progress_bar("Fitting each alone", len(posed), progress) as advance:

        def by_itself(each: Posed) -> _Alone:
            advance(1)
            return _fit_alone(each, method, starts, seed)

        alone = _attempts(by_itself, posed, failed)
    problems, rng = [each.problem for each in alone.values()], np.random.default_rng([seed, 5])
    first, with_prior, sampled = problems[0], method != "mle", method == "nuts"
    restarts = min((starts + 4) // 8, len(problems))
    with progress_bar("Finding their common optimum", 1 + restarts, progress) as advance:
        optima = [each.optima for each in alone.values()]
        optimum = find_optimum(problems, ties, optima, with_prior, restarts, advance)
    rough = marginal(optimum.sites, ties, optimum.z, PROPOSALS, rng)
    modes = _modes(problems, ties, optimum, rough.covariance, method)
    centre, spread, joint = rough.centre[None], rough.spread[None], None
    if sampled:
        joint = sample_jointly(
            problems, ties, optimum, modes, rough.spread, chains, draws, rng, progress
        )
        centre, spread = joint.centre, joint.spread

    def finish(index: int, each: _Alone) -> Fit:
        problem, mode = each.problem, modes[index]
        if joint:
            sample = _share_of(problem, joint, index)
        else:
            own = np.random.default_rng([seed, 6, index])
            sample = by_laplace(problem, problem.target.with_prior(with_prior), mode, draws, own)
        rival = fit_rival(problem, method, starts, seed)
        options: dict[str, Any] = {"method": method, "seed": int(seed), "starts": int(starts)}
        # Laplace draws go with no draw of the centres, so those are taken at their estimates.
        given = (centre, spread) if joint else (optimum.centre, optimum.spread)
        options["prior_of_z"] = region_prior(problem, ties, sample.z, *given)
        fit = conclude(problem, mode, sample, rival, each.notices, **options)
        advance(1)
        return fit

    with progress_bar("Checking each", len(alone), progress) as advance:
        head, *rest = alone.values()  # The first compiles for all.
        done = [finish(0, head), *map_threads(finish, range(1, len(alone)), rest)]
    fits = dict(zip(alone, done, strict=True))
    pooled = findings.pooled_rows(first, ties, optimum, centre, spread, method)
    names = [first.space.names[at] for at in ties.tied[ties.pooled :]]
    common = {name: next(iter(fits.values())).parameters[name] for name in names}
    by_themselves = {
        region: laplace_rows(each.problem, each.mode) for region, each in alone.items()
    }
    feedback, verdict = findings.judge_together(fits)
    notices = [Notice("fit-failed", f"{region}: {reason}") for region, reason in failed.items()]
    rows = {f"{k} in {r}": row for r, fit in fits.items() for k, row in fit.parameters.items()}
    notices += _method_notices(optimum, rough.effective, joint, pooled | rows)
    notices += findings.centre_notices(first, ties, centre, fits, method) + verdict
    # These bear on every region's numbers, so they go wherever its fit does.
    levels = [float(each.mode.point.log_likelihood) for each in alone.values()]
    doubts = findings.second_optimum_notices(first, ties, optimum)
    doubts += findings.spread_notices(first, ties, pooled, len(fits), method)
    doubts += findings.conflict_notices(ties, fits, levels)
    record = {
        "regions": list(fits),
        "pool": list(scales.items()),
        "share": shared,
        "forests": findings.forests(pooled | common, fits, by_themselves),
        "warnings": notices,
    }
    for region, fit in fits.items():
        pooling, warnings = record | {"region": region}, (*fit.warnings, *doubts)
        fits[region] = dataclasses.replace(fit, pooling=pooling, warnings=warnings)
    return PooledFit(
        method=method,
        fits=fits,
        failed=failed,
        pooled=pooled,
        shared=common,
        alone=by_themselves,
        posterior=centres_tree(
            first, ties, centre, spread, joint.statistics if joint else {}, method
        ),
        feedback=feedback,
        warnings=(*notices, *doubts),
    )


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
) -> PooledFit:
    """Fit many regions at once. `series` maps each region's name to what `fit` takes.

    - `pool`: parameters of which each region has its own value, drawn from a common distribution.
      The parameter's prior is that of the centre. The spread has a half-normal prior, as wide as
      that one unless a mapping gives its scale: `pool={"zeta": 0.5}`.
    - `share`: parameters that have one value for all. Any other is each region's own.
    - `model`, `population` and `start` are for every region, or map each one's name to its own.
    - The other arguments are as in `fit`, but a fit by `particles` is refused.
    """
    if not isinstance(series, Mapping):
        raise InputError('series must map each region to its data, as in {"north": cases, ...}.')
    if len({*map(str, series)}) < len(series):
        raise InputError("Two regions have the same name. Rename one.")

    def own(given: Any, region: str, name: str) -> Any:
        if isinstance(given, Mapping) and region not in given:
            raise InputError(f"{name} has no entry for '{region}'. Add one.")
        return given[region] if isinstance(given, Mapping) else given

    def poser(region: str) -> Callable[[], Posed]:
        form = own(model, region, "model")
        setting = own(population, region, "population"), own(start, region, "start")
        return lambda: pose(form, series[region], params, *setting)

    counts = {"seed": seed, "chains": chains, "draws": draws, "starts": starts}
    regions = {str(region): poser(region) for region in series}
    return fit_together(
        regions, pool, share, method=method, particles=particles, progress=progress, **counts
    )
