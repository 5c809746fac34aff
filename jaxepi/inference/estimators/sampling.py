"""Draws that stand for a fit's uncertainty: by NUTS, or from the Laplace approximation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.density.hierarchy import Hierarchy
from jaxepi.inference.density.log_density import LogDensity, log_priors
from jaxepi.inference.density.target import Portable
from jaxepi.inference.estimators import nuts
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


class Sample(NamedTuple):
    z: np.ndarray  # By chain, draw and coordinate.
    statistics: dict[str, np.ndarray]
    tolerance: Portable
    notices: Sequence[Notice] = ()  # Of what the draws themselves do not show.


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
    heights = density.at_tolerance(SEARCH_TOLERANCE).pointwise(z).sum(axis=1)
    if density.has_prior:
        heights += log_priors(density.target.space, z).sum(axis=1)
    # Were the density normal, under one draw in ten thousand would fall this far.
    plausible = -heights - mode.point.value < size / 2 + 3 * np.sqrt(size) + 5
    notices = rough_notice(1 - plausible.mean(), "nuts, or ")
    pool = z[plausible] if plausible.any() else mode.point.z[None]
    return Sample(pool[np.arange(draws) % len(pool)][None], {}, SEARCH_TOLERANCE, notices)
