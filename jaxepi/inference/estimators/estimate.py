"""From a log density to its mode and its draws, by the estimators that suit what it offers."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from jaxepi.errors import ConvergenceError, InputError, Notice, suggest
from jaxepi.inference.density.approximation import Approximation
from jaxepi.inference.density.log_density import LogDensity
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators import nuts, surrogate
from jaxepi.inference.estimators.dense_metric import about_mode
from jaxepi.inference.estimators.lbfgs import MANY, climb, shortfall
from jaxepi.inference.estimators.map import (
    SEARCH_TOLERANCE,
    STARTS,
    Climber,
    Mode,
    local_optima,
    search,
    settle,
    unpolished,
)
from jaxepi.inference.estimators.noisy_map import noisy_mode
from jaxepi.inference.estimators.optax_descent import descend
from jaxepi.inference.estimators.sampling import (
    Sample,
    by_importance,
    by_laplace,
    by_metropolis,
    by_nuts,
)
from jaxepi.support.progress import progress_bar
from jaxepi.support.threads import in_background, map_threads

METHODS = ("nuts", "map", "mle", "svi")
_LIMITS = {
    "seed": (0, 2**63 - 1),
    "chains": (2, 64),
    "draws": (20, 10**5),
    "starts": (1, 10**4),
    "runs": (2, 10**4),
    "placebo": (0, 1000),
    "steps": (1, 10**7),
}
_ITERATED = (
    "with the iterated filter, which this drift needs: each gradient is a run for every parameter. "
    "Use nuts or map alone."
)
_QUICK = nuts.Effort((1, 2, 4, 3), 0.88, 1, 2)
# A filter's posterior has wide, bent tails, which need shorter steps.
_FILTERED = nuts.Effort((1, 2, 3, 3), 0.92, 1, 2)
_CAREFUL = nuts.Effort((4, 8, 16, 6), 0.97, 2)


def check_counts(**counts: int) -> None:
    for name, value in counts.items():
        least, most = _LIMITS[name]
        if not isinstance(value, Integral) or not least <= int(value) <= most:
            raise InputError(
                f"{name} = {value} is out of range. Give a whole number from {least} to {most:,}."
            )


@dataclass(frozen=True)
class Options:
    method: str = "nuts"
    seed: int = 0
    chains: int = 4
    draws: int = 1000
    starts: int = STARTS
    progress: bool = False
    placebo: int = 0
    optimizer: Any = None
    sampler: Any = None
    steps: int = 1000
    profiled: bool = False  # Whether a noisy density's intervals are wanted, and not only draws.

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            cause = f"Unknown method '{self.method}'"
            raise InputError(f"{cause}. {suggest(str(self.method), METHODS)}")
        check_counts(seed=self.seed, chains=self.chains, draws=self.draws, starts=self.starts)
        check_counts(placebo=self.placebo, steps=self.steps)
        if self.optimizer is not None and not hasattr(self.optimizer, "update"):
            raise InputError("optimizer must be one of optax, such as optax.adam(0.05).")
        if self.sampler is not None and not (callable(self.sampler) and self.sampled):
            raise InputError(
                "sampler must be a class of numpyro's kernels, such as numpyro.infer.NUTS, or a "
                "function from a model to a kernel. It takes the place of nuts, so give no method."
            )

    def refuse_others(self, reason: str) -> None:
        """For a fit that only the built-in estimators can make."""
        asked = {"svi": self.method == "svi", "optimizer": self.optimizer, "sampler": self.sampler}
        if names := [name for name, given in asked.items() if given]:
            raise InputError(f"{names[0]} cannot be used {reason}")

    @property
    def with_prior(self) -> bool:
        return self.method != "mle"

    @property
    def sampled(self) -> bool:
        return self.method == "nuts"

    @property
    def climber(self) -> Climber | None:
        """A user's optimiser climbs from each start, unless it is there to train a guide."""
        wanted = self.optimizer and self.method != "svi"
        return partial(descend, self.optimizer, self.steps) if wanted else None

    def is_lean(self, density: LogDensity) -> bool:
        """Whether to leave out the searches that only check a fit, for their cost."""
        return self.method == "svi" and len(density.unit) > MANY

    def halved(self) -> "Options":
        return replace(self, starts=max(self.starts // 2, 1))

    def suited_to(self, density: LogDensity) -> tuple["Options", list[Notice]]:
        if density.noisy:
            self.refuse_others("with particles, which give no gradients. Use map or mle alone.")
        if density.costly:
            self.refuse_others(_ITERATED)
        if self.is_lean(density):
            starts = max(self.starts // 8, 1)
            message = (
                f"With {len(density.unit):,} free parameters, SVI climbed from {starts} of the "
                f"{self.starts} starts, and sought neither other optima nor a better fit without "
                "the priors. Compare fits with other seeds."
            )
            return replace(self, starts=starts), [Notice("many-parameters", message)]
        if not (density.noisy and self.sampled):
            return self, []
        message = "NUTS needs gradients, which particles do not give, so this fit is by map."
        return replace(self, method="map"), [Notice("no-nuts", message)]


def _borne_out(density: LogDensity, points: list[Point], rng: np.random.Generator) -> list[Point]:
    """Of points that are best first, those from the first whose height is no artefact."""
    for at, point in enumerate(points[:-1] if density.costly else ()):
        found = density.checked(point.z, rng)
        if not found or found.is_trusted or point.value + found.error < points[at + 1].value:
            return points[at:]
    return points[-1:] if density.costly else points


def _checked(density: LogDensity, points: list[Point], rng: np.random.Generator) -> Mode:
    mode = settle(density, points)
    return mode._replace(approximation=density.checked(mode.point.z, rng.spawn(1)[0]))


def _will_do(approximation: Approximation | None, converged: bool) -> bool:
    return approximation is None or (converged and approximation.is_close)


def _searched_anew(
    density: LogDensity, rough: Sequence[Point], starts: int, rng: np.random.Generator
) -> list[Point]:
    """The optima of a refined density: from the best of the `rough` ones, and a few starts."""
    found = search(density, starts // 4 if rough else starts, rng, rough[0].z if rough else None)
    return _borne_out(density, found, rng)


def find_mode(
    density: LogDensity, options: Options, rng: np.random.Generator, *, alone: bool = True
) -> Mode:
    """For a density `alone`, its `others` are only those optima that are apart from it.

    One of many is refined only if it cannot be trusted, and for NUTS only if it has no mode.
    """
    density, starts = density.with_prior(options.with_prior), options.starts
    if density.noisy:
        return noisy_mode(density, starts, rng, None, options.progress, options.profiled)
    if options.is_lean(density):
        return unpolished(density, search(density, starts, rng)[0])

    def will_do(mode: Mode) -> bool:
        if alone or not mode.approximation:
            return _will_do(mode.approximation, mode.converged)
        return options.sampled or mode.is_trusted

    with progress_bar("Climbing from many starts", starts, options.progress) as step:
        better, points = density.refined(), []
        with suppress(*[ConvergenceError] * bool(better)):
            found = search(density, starts, rng, advance=step, climber=options.climber)
            points = _borne_out(density, found, rng)
            mode = _checked(density, points, rng)
        if better and not (points and will_do(mode)):
            found = _searched_anew(better, points, starts, rng)
            refined = _checked(better, found, rng)._replace(refined=True)
            # Values that may be outliers can unsettle the better filter, and not the other.
            if not points or refined.is_trusted or not mode.is_trusted:
                density, points, mode = better, found, refined
        return mode._replace(others=local_optima(density, points)) if alone else mode


def explore(density: LogDensity, options: Options, rng: np.random.Generator) -> list[Point]:
    """What `best_near` can be given of a search that knows no good point. It may be nothing."""
    with suppress(ConvergenceError):
        if not density.noisy:
            return search(density.with_prior(options.with_prior), options.starts, rng)
    return []


class Rival(NamedTuple):
    """The best optimum of a rival model, with the `density` by which it was found."""

    density: LogDensity
    point: Point
    error: float  # The Monte Carlo error of a noisy height.
    approximation: Approximation | None = None


def best_near(
    density: LogDensity,
    near: Sequence[Point],
    explored: Sequence[Point],
    options: Options,
    rng: np.random.Generator,
    is_enough: Callable[[Rival], bool] = lambda _: False,
) -> Rival | None:
    """None if no optimum was reached. One that `is_enough` is not refined."""
    density = density.with_prior(options.with_prior).at_tolerance(SEARCH_TOLERANCE)
    if density.noisy:
        with suppress(ConvergenceError):
            mode = noisy_mode(density, options.starts, rng, near[0], options.progress)
            if mode.converged and mode.assessment:
                return Rival(density, mode.point, mode.assessment.error)
        return None

    def best_of(
        density: LogDensity, starts: Sequence[Point], known: Sequence[Point]
    ) -> Rival | None:
        climbed = map_threads(lambda point: climb(density, point.z), starts)
        best = _borne_out(density, sorted([*known, *climbed], key=lambda x: x.value), rng)[0]
        if not (np.isfinite(best.value) and shortfall(density, best) < 0.5):
            return None
        return Rival(density, best, 0.0, density.checked(best.z, rng))

    found, better = best_of(density, near, explored), density.refined()
    if found and (
        is_enough(found) or _will_do(found.approximation, shortfall(density, found.point) < 0.01)
    ):
        return found
    starts = [near[0], *([found.point] if found else explored[:1])]
    return best_of(better, starts, ()) if better else found


def _first_effort(density: LogDensity, options: Options) -> nuts.Effort:
    if not density.approximate:
        return _QUICK
    # A short run would not repay compiling the sampler a second time.
    long = options.chains * options.draws >= 2000
    return _FILTERED._replace(surrogate=long and len(density.unit) <= surrogate.MOST_COORDINATES)


def estimate(
    density: LogDensity, options: Options, rng: np.random.Generator
) -> tuple[Mode, Sample]:
    """The draws are of `mode.suited(density)`."""
    density = density.with_prior(options.with_prior)
    by_gradients = options.sampled and not (density.costly or options.sampler)
    effort = _first_effort(density, options)
    compiled = by_gradients and in_background(lambda: nuts.precompile(density.target, effort))
    mode = find_mode(density, options, rng)
    density, whole = mode.suited(density), not mode.flat.size
    if compiled:
        compiled.result()
    if density.costly:  # Only the search could tell, and any optimiser has done its part.
        replace(options, optimizer=None).refuse_others(_ITERATED)
    if options.method == "svi":
        from jaxepi.inference.estimators.svi import by_svi

        return mode, by_svi(density, mode, options.optimizer, options.steps, options.draws, rng)
    shape = options.chains, options.draws
    if options.sampler:
        from jaxepi.inference.estimators.numpyro_mcmc import by_kernel

        return mode, by_kernel(density, mode, options.sampler, shape, options.steps, rng)
    if not options.sampled:
        corrected = density.approximate and options.with_prior and whole
        return mode, (by_importance if corrected else by_laplace)(density, mode, options.draws, rng)
    if density.costly:
        return mode, by_metropolis(density, mode, shape, rng, options.progress)
    return mode, by_nuts(
        density,
        lambda: about_mode(density, mode, options.chains, rng),
        (effort, _CAREFUL),
        options.draws,
        options.progress,
    )
