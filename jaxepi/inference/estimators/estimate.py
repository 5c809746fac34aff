"""The three methods of a fit, from a problem to its mode and draws."""

from numbers import Integral

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.inference.estimators import nuts
from jaxepi.inference.estimators.map import STARTS, Mode, search, settle
from jaxepi.inference.estimators.noisy_map import particle_mode
from jaxepi.inference.estimators.sampling import Sample, by_laplace, by_nuts
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import in_background

METHODS = ("nuts", "map", "mle")
_LIMITS = {
    "seed": (0, 2**63 - 1),
    "chains": (2, 64),
    "draws": (20, 10**5),
    "starts": (1, 10**4),
    "runs": (2, 10**4),
}


def check_options(method: str, **counts: int) -> None:
    if method not in METHODS:
        raise InputError(f"Unknown method '{method}'. {suggest(str(method), METHODS)}")
    for name, value in counts.items():
        least, most = _LIMITS[name]
        if not isinstance(value, Integral) or not least <= int(value) <= most:
            raise InputError(
                f"{name} = {value} is out of range. Give a whole number from {least} to {most:,}."
            )


def estimate(
    problem: Problem,
    target: Target,
    method: str,
    rng: np.random.Generator,
    *,
    chains: int = 4,
    draws: int = 1000,
    starts: int = STARTS,
    progress: bool = False,
) -> tuple[Mode, Sample]:
    """The mode and the draws for `target`, which may hide part of the problem's data."""
    target = target.with_prior(method != "mle")
    if problem.particles:
        mode, notices = particle_mode(problem, target, starts, rng, None, progress)
        z = mode.point.z + rng.standard_normal((draws, mode.root.shape[1])) @ mode.root.T
        return mode, Sample(z[None], {}, {}, float(target.likelihood.tolerance), notices)
    compiled = in_background(lambda: nuts.precompile(target)) if method == "nuts" else None
    with progress_bar("Compiling, and climbing from many starts", starts, progress) as advance:
        mode = settle(problem, target, search(problem, target, starts, rng, advance=advance))
        if compiled is None:
            return mode, by_laplace(problem, target, mode, draws, rng)
        compiled.result()
    return mode, by_nuts(problem, target, mode, chains, draws, rng, progress)
