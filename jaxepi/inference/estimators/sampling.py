"""Draws that stand for a fit's uncertainty: by NUTS, or from the Laplace approximation."""

from typing import NamedTuple

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.estimators import nuts
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, Mode
from jaxepi.inference.estimators.mcmc_diagnostics import (
    FEW_DIVERGENCES,
    LEAST_ESS,
    first_run_notices,
    mixing,
    sampler_notices,
    varies,
)
from jaxepi.inference.filters.draws import Draws, derive, for_each_draw, predict
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.inference.priors.space import Space, log_priors
from jaxepi.models.arrays import by_element
from jaxepi.support.progress import progress_bar

# A first run this slow, in leapfrog steps a draw, would not be saved by a more careful one.
_HOPELESS_STEPS = 200


class Sample(NamedTuple):
    z: np.ndarray  # By chain, draw and parameter.
    statistics: dict[str, np.ndarray]
    mixed: dict[str, dict[str, float]]
    tolerance: float
    notices: list[Notice]


def as_draws(space: Space, z: np.ndarray) -> Draws:
    z = z.reshape(-1, len(space.names))
    return space.named(z) | for_each_draw(space.fixed, len(z))


def by_coordinate(space: Space, z: np.ndarray) -> Draws:
    """The draws of each free element."""
    return dict(zip(space.names, space.values(z.reshape(-1, len(space.names))).T, strict=True))


def by_nuts(
    problem: Problem,
    target: Target,
    mode: Mode,
    chains: int,
    draws: int,
    rng: np.random.Generator,
    show: bool,
) -> Sample:
    """Sample quickly; if the diagnostics object, again with more and smaller steps."""
    carried: list[Notice] = []
    first = nuts.DRIFTING if problem.model.drift else nuts.QUICK
    for effort, label in ((first, "Sampling"), (nuts.CAREFUL, "Sampling with more care")):
        with progress_bar(label, chains * effort.iterations(draws), show) as advance:
            records, tolerance = nuts.sample(
                problem, target, mode, chains, draws, effort, rng, advance
            )
        z = records.pop("z")
        derived = by_element(
            problem.model.axes, derive(problem.model, as_draws(problem.space, z)), 1
        )
        watched = by_coordinate(problem.space, z) | {k: v for k, v in derived.items() if varies(v)}
        mixed = {name: mixing(values.reshape(z.shape[:2])) for name, values in watched.items()}
        notices = sampler_notices(mixed, records)
        # With drift a second run takes minutes, which a stray divergence does not merit.
        diverged = records["diverging"].mean() > (FEW_DIVERGENCES if problem.model.drift else 0)
        unmixed = {"not-converged", "low-ess", "tree-depth"} & {code for code, _ in notices}
        doubtful = diverged or (unmixed and chains * draws >= 2 * LEAST_ESS)
        hopeless = records["n_steps"].mean() > _HOPELESS_STEPS
        if effort is nuts.CAREFUL or not doubtful or hopeless:
            break
        carried = first_run_notices(mixed, records)
    return Sample(z, records, mixed, tolerance, notices + carried)


def rough_notice(dropped: float, remedy: str = "") -> list[Notice]:
    message = (
        f"The density is far from normal: {dropped:.0%} of the Laplace draws fit badly and were "
        f"dropped, so intervals are rough. Use {remedy}a profile likelihood."
    )
    return [Notice("rough-intervals", message)] if dropped > 0.3 else []


def by_laplace(
    problem: Problem, target: Target, mode: Mode, draws: int, rng: np.random.Generator
) -> Sample:
    """Normal draws about the mode, less those that a bent ridge makes plainly impossible."""
    size = mode.root.shape[1]
    z = mode.point.z + rng.standard_normal((draws, size)) @ mode.root.T
    likelihood = target.likelihood.at_tolerance(SEARCH_TOLERANCE)
    terms = predict(likelihood, as_draws(problem.space, z)).log_likelihood
    density = np.hstack(terms).sum(axis=1)
    if target.prior_weight:
        density += log_priors(problem.space, z).sum(axis=1)
    # Were the density normal, under one draw in ten thousand would fall this far.
    plausible = -density - mode.point.value < size / 2 + 3 * np.sqrt(size) + 5
    notices = rough_notice(1 - plausible.mean(), "nuts, or ")
    pool = z[plausible] if plausible.any() else mode.point.z[None]
    return Sample(pool[np.arange(draws) % len(pool)][None], {}, {}, SEARCH_TOLERANCE, notices)
