"""Draws that stand for a fit's uncertainty: by MCMC, or from the Laplace approximation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.hierarchy import Hierarchy
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Portable
from jaxepi.inference.estimators import nuts
from jaxepi.inference.estimators.importance import effective_size, heights_of, metropolis, weighted
from jaxepi.inference.estimators.lbfgs import whitening
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, Mode
from jaxepi.inference.estimators.mcmc_diagnostics import (
    FEW_DIVERGENCES,
    LEAST_ESS,
    first_run_notices,
    mixing,
    sampler_notices,
)
from jaxepi.support.progress import progress_bar

# A first run this slow, in leapfrog steps a draw, would not be saved by a more careful one.
_HOPELESS_STEPS = 200
# Fewer effective draws than this would give narrower intervals than no correction.
_LEAST_EFFECTIVE = 15
_THINNING = 2
# A proposal that is fitted to fewer effective draws has gaps, in which a chain sticks.
_FOR_A_PROPOSAL = 400


class Sample(NamedTuple):
    z: np.ndarray  # By chain, draw and coordinate.
    statistics: dict[str, np.ndarray]
    tolerance: Portable
    notices: Sequence[Notice] = ()  # Of what the draws themselves do not show.
    corrected: bool = False  # Whether draws about a mode stand for the density itself.


def mixed(density: LogDensity | Hierarchy, z: np.ndarray) -> dict[str, dict[str, float]]:
    watched = density.watched(np.concatenate(z))
    return {name: mixing(values.reshape(z.shape[:2])) for name, values in watched.items()}


def by_nuts(
    density: LogDensity | Hierarchy,
    begin: Callable[[], tuple[nuts.Metric, list[nuts.Chain]]],
    efforts: Sequence[nuts.Effort],
    draws: int,
    show: bool,
) -> Sample:
    """Sample quickly; if the diagnostics object, again with more and smaller steps."""
    carried: list[Notice] = []
    for effort, label in zip(efforts, ("Sampling", "Sampling with more care"), strict=True):
        metric, chains = begin()
        with progress_bar(label, len(chains) * effort.iterations(draws), show) as advance:
            records = nuts.sample(metric, chains, draws, effort, advance)
        rows = mixed(density, z := records.pop("z"))
        # With a filter a second run takes minutes, which a stray divergence does not merit.
        diverged = records["diverging"].mean() > FEW_DIVERGENCES * density.approximate
        unmixed = {"not-converged", "low-ess", "tree-depth"} & {
            *dict(sampler_notices(rows, records))
        }
        doubtful = diverged or (unmixed and len(chains) * draws >= 2 * LEAST_ESS)
        if effort is efforts[-1] or not doubtful or records["n_steps"].mean() > _HOPELESS_STEPS:
            break
        carried = first_run_notices(rows, records)
    return Sample(z, records, metric.tolerance, carried)


def rough_notice(dropped: float, remedy: str = "") -> list[Notice]:
    message = (
        f"The density is far from normal: {dropped:.0%} of the Laplace draws fit badly and were "
        f"dropped, so intervals are rough. Use {remedy}a profile likelihood."
    )
    return [Notice("rough-intervals", message)] if dropped > 0.3 else []


def by_laplace(density: LogDensity, mode: Mode, draws: int, rng: np.random.Generator) -> Sample:
    """Normal draws about the mode, less those that a bent ridge makes plainly impossible."""
    size = mode.root.shape[1]
    z = mode.point.z + rng.standard_normal((draws, size)) @ mode.root.T
    if density.noisy:  # A run for each draw would cost more than the fit.
        return Sample(z[None], {}, density.target.likelihood.tolerance)
    heights = heights_of(density, z)
    # Were the density normal, under one draw in ten thousand would fall this far.
    plausible = -heights - mode.point.value < size / 2 + 3 * np.sqrt(size) + 5
    notices = rough_notice(1 - plausible.mean(), "nuts, or ")
    pool = z[plausible] if plausible.any() else mode.point.z[None]
    return Sample(pool[np.arange(draws) % len(pool)][None], {}, SEARCH_TOLERANCE, notices)


def by_importance(density: LogDensity, mode: Mode, draws: int, rng: np.random.Generator) -> Sample:
    """Draws about the mode, resampled by their importance weights if those are even enough."""
    # The ends of an interval from n effective draws lose about 2/n of its coverage.
    wanted = float(np.clip(draws / 2, 40, 400))
    found = weighted(density, mode, wanted, rng)
    size = effective_size(found.weights)
    message = (
        f"The posterior is far from normal: importance sampling gave only {size:.0f} effective "
        "draws, so the intervals may be too narrow. Use nuts."
    )
    notices = [Notice("rough-intervals", message)] * (size < min(wanted / 2, 100))
    if size < _LEAST_EFFECTIVE:
        return by_laplace(density, mode, draws, rng)._replace(notices=notices)
    return Sample(found.z[found.resampled(draws, rng)][None], {}, SEARCH_TOLERANCE, notices, True)


def by_metropolis(
    density: LogDensity, mode: Mode, shape: tuple[int, int], rng: np.random.Generator, show: bool
) -> Sample:
    """In place of NUTS, whose statistics it has too: each draw is `_THINNING` steps of no size."""
    if mode.flat.size:
        mode = mode._replace(root=whitening(density, mode.point))
    longer = shape[0], _THINNING * shape[1]
    found = weighted(density, mode, _FOR_A_PROPOSAL, rng)
    for label in ("Sampling", "Sampling with a better proposal"):
        with progress_bar(label, longer[0] * longer[1], show) as advance:
            records, found = metropolis(density, found, longer, rng, advance)
        records = {name: values[:, _THINNING - 1 :: _THINNING] for name, values in records.items()}
        rows = {str(at): mixing(own.T) for at, own in enumerate(records["z"].T)}
        if not (sampler_notices(rows, {}) and shape[0] * shape[1] >= 2 * LEAST_ESS):
            break
    records |= {"energy": -records["lp"], "step_size": np.zeros(shape)}
    records |= {"n_steps": np.full(shape, _THINNING), "tree_depth": np.zeros(shape, int)}
    flags = "diverging", "failed_solve", "reached_max_treedepth"
    records |= {name: np.zeros(shape, bool) for name in flags}
    message = (
        "This fit needs the iterated filter, whose gradients would make NUTS many times slower, "
        "so its chains are by independence Metropolis. They are judged by the same diagnostics."
    )
    return Sample(records.pop("z"), records, SEARCH_TOLERANCE, [Notice("metropolis", message)])
