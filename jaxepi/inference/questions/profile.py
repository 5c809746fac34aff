"""Profile likelihoods: the best fit with one parameter held at each of a range of values.

Raue et al., Bioinformatics 25:1923 (2009). Priors play no part, beyond bounding the range.
"""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.optimize import brentq

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.checks.convergence import contrast
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.fisher_scoring import Summit, score
from jaxepi.inference.estimators.lbfgs import climb, shortfall
from jaxepi.inference.estimators.map import STARTS, search
from jaxepi.inference.estimators.noisy_map import surveyed, terrain_at
from jaxepi.inference.estimators.noisy_profile import DROP_95
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.fit import Fit, elements
from jaxepi.inference.results.profiles import profile_group, unsettled_message, values_of
from jaxepi.models.arrays import array_name
from jaxepi.models.model import Model
from jaxepi.support.tables import Reported
from jaxepi.support.threads import map_threads, on_cpu

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

# A side ends when the likelihood has fallen this far, or this many units (e-folds) away.
_DEPTH, _REACH = 8.0, 12.0


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Reported):
    """The profile of one parameter, with its 95% interval. An open end is the end of its range.

    The interval is where the log-likelihood is within `drop` of its top. With particles, that is
    read from the `smooth` curve through the noisy points, each the mean of the runs nearest to it
    as if they were on the ridge, and `drop` allows for the noise.
    """

    name: str
    values: np.ndarray
    log_likelihood: np.ndarray
    estimate: float
    low: float
    high: float
    open_below: bool
    open_above: bool
    warnings: tuple[Notice, ...]
    _model: Model
    drop: float = DROP_95
    smooth: np.ndarray | None = None
    _of: str = "log-likelihood"

    def to_pandas(self) -> "pd.DataFrame":
        """The log-likelihood at each value that was tried."""
        import pandas as pd

        return pd.DataFrame({self.name: self.values, "log_likelihood": self.log_likelihood})

    def describe(self) -> str:
        low = f"{self.low:.5g}" + " (open)" * self.open_below
        high = f"{self.high:.5g}" + " (open)" * self.open_above
        return f"Profile of {self.name}: {self.estimate:.5g}, 95% interval {low} to {high}"


def best_likelihood(fit: Fit) -> tuple[Posterior, list[Point]]:
    """The optima of the likelihood alone, best first."""
    density, rng = fit.problem().with_prior(False), np.random.default_rng([fit.seed, 3])
    return density, search(density, STARTS, rng, fit.mode)


def likelihood_summit(fit: Fit, rng: np.random.Generator) -> tuple[Posterior, Summit]:
    """By particles, the top of the likelihood alone, climbed from the fit."""
    density = fit.problem().with_prior(False)
    draws = elements(fit.posterior["posterior"].data_vars, 2)
    values = np.stack([draws[name].ravel() for name in density.space.names], axis=1)
    z = np.nan_to_num(density.space.coordinates(values, slice(None)), posinf=0.0, neginf=0.0)
    curvature = np.linalg.inv(np.atleast_2d(np.cov(z.T)) + np.diag(1e-3 * density.unit) ** 2)
    return density, score(density, fit.mode, terrain_at(density, fit.mode, curvature, rng), rng)


def _held_at(density: Posterior, index: int, value: float, guess: np.ndarray) -> Point:
    return climb(density, np.where(np.arange(len(guess)) == index, value, guess), held=index)


def _walk(density: Posterior, index: int, best: Point, sign: int) -> tuple[list[Point], bool]:
    """Points outwards from the optimum, each a good start for the next, and whether it finished."""
    unit, points = density.unit[index], [best]
    step = min(0.4 / np.sqrt(best.information[index, index] + 1e-300), 0.3 * unit)
    slope = np.zeros_like(best.z)
    for _ in range(200):
        last = points[-1]
        value = last.z[index] + sign * step
        point = _held_at(density, index, value, last.z + slope * step)
        if not np.isfinite(point.value):
            # Another parameter may have run along a flat ridge to where the solver fails.
            point = _held_at(density, index, value, best.z)
        change = abs(point.value - last.value)
        if change > 2 and step > 1e-4 * unit:
            step /= 3
            continue
        if not np.isfinite(point.value):
            break
        points.append(point)
        slope = np.clip(
            (point.z - last.z) / step, -3 * density.unit / unit, 3 * density.unit / unit
        )
        step = min(step * (1.6 if change < 0.4 else 1.0), 0.6 * unit)
        if point.value > best.value + _DEPTH or abs(point.z[index] - best.z[index]) > _REACH * unit:
            return points[1:], True
    return points[1:], False


def _in_values(
    density: Posterior, index: int, z: np.ndarray, heights: np.ndarray, marks: list, stuck: int
) -> Profile:
    """From one coordinate's points, and the `marks` of its peak and of the interval's ends."""
    name, values = density.space.names[index], values_of(density, index, [*marks, *z])
    order = 1 + np.argsort(values[1:3])
    (low, high), (below, above) = values[order].tolist(), np.isinf(marks)[order].tolist()
    message = (
        f"{stuck} of {len(z)} points of {name}'s profile did not converge, so it may be too narrow."
    )
    notices = (Notice("not-converged", message),) * bool(stuck)
    fields = float(values[0]), low, high, below, above, notices, density.model
    return Profile(name, values[3:], heights, *fields)


def _from_group(group: "xr.Dataset", name: str, model: Model) -> Profile:
    own = group.sel(parameter=name).dropna("point")
    notices = (Notice("not-converged", unsettled_message([name])),) * (not own["settled"].all())
    (low, high), (below, above) = own["end"].values.tolist(), own["open"].values.tolist()
    fields = float(own["estimate"]), low, high, below, above, notices, model, float(own["cut"])
    values, heights, smooth = (own[key].values for key in ("value", "log_density", "smooth"))
    return Profile(name, values, heights, *fields, smooth)


def kept_profiles(fit: Fit) -> dict[str, Profile]:
    """Those that gave a fit by particles its intervals. After `map` they hold the priors too."""
    if "profile" not in fit.posterior.children:
        return {}
    group, of = fit.posterior["profile"].to_dataset(), "log-likelihood"
    of = of if fit.method == "mle" else "log posterior"
    return {name: replace(_from_group(group, name, fit.model), _of=of) for name in fit.parameters}


def _by_particles(fit: Fit, name: str) -> Profile:
    if fit.method == "mle" and (kept := kept_profiles(fit)):
        return kept[name]
    density, best = likelihood_summit(fit, rng := np.random.default_rng([fit.seed, 3]))
    index = density.space.names.index(name)
    best, (curve,) = surveyed(density, best, [index], rng, progress=True)
    return _from_group(profile_group(density, best.z, {index: curve}), name, fit.model)


@on_cpu()
def profile(fit: Fit, name: str) -> Profile:
    """The profile likelihood of an estimated number or element, and the interval that it gives.

    `name` is such as "beta" or "w[2]".
    """
    name = {own.replace(" ", ""): own for own in fit.parameters}.get(name.replace(" ", ""), name)
    if name not in fit.parameters:
        if own := [each for each in fit.parameters if array_name(each) == name]:
            raise InputError(f"{name} is an array. Profile one element, such as {own[0]}.")
        raise InputError(f"'{name}' was not estimated in this fit. {suggest(name, fit.parameters)}")
    if fit.particles:
        return _by_particles(fit, name)
    density, optima = best_likelihood(fit)
    best, index = optima[0], density.space.names.index(name)
    # An optimum that has run far along a flat ridge says nothing of where the other end lies.
    near = _held_at(density, index, fit.mode[index], fit.mode)
    far = abs(near.z[index] - best.z[index]) > _REACH * density.unit[index] / 2
    seeds = [
        best,
        *[p for p in [*optima[1:], *[near] * int(far)] if p.value < best.value + DROP_95][:3],
    ]
    walks = [(seed, sign) for seed in seeds for sign in (-1, 1)]
    sides = map_threads(lambda walk: _walk(density, index, *walk), walks)
    points = sorted(
        [*seeds, *(p for side, _ in sides for p in side)], key=lambda point: point.z[index]
    )
    finished_at = {side[-1].z[index] for side, finished in sides if finished}
    if len(seeds) > 1:
        points = _lower_envelope(density, index, points)
    best = min(points, key=lambda point: point.value)
    inside = [i for i, point in enumerate(points) if point.value <= best.value + DROP_95]

    def end(inner: int, outer: int, sign: int) -> float:
        if not 0 <= outer < len(points):
            return sign * np.inf
        known = {points[i].z[index]: points[i].value for i in (inner, outer)}

        def excess(value: float) -> float:
            height = known.get(value) or _held_at(density, index, value, points[inner].z).value
            return min(height - best.value - DROP_95, 1e6)

        ends = [points[inner].z[index], points[outer].z[index]]
        return (
            ends[0]
            if ends[0] == ends[1]
            else brentq(excess, *ends, xtol=1e-4 * abs(ends[1] - ends[0]))
        )

    ends = np.array([end(inside[0], inside[0] - 1, -1), end(inside[-1], inside[-1] + 1, 1)])
    z, heights = np.array([(point.z[index], -point.value) for point in points]).T
    stuck = sum(shortfall(density, point, index) > 0.05 for point in points)
    found = _in_values(density, index, z, heights, [best.z[index], *ends], stuck)
    notices = list(found.warnings)
    for outer, limit in zip((0, -1), ends, strict=True):
        if np.isinf(limit) and z[outer] not in finished_at:
            message = (
                f"The profile of {name} could not be followed past {found.values[outer]:.3g}. Its "
                "interval is left open there, but the data may set a bound further on."
            )
            notices.append(Notice("not-converged", message))
    if not found.low <= (fitted := fit.parameters[name]["estimate"]) <= found.high:
        message = (
            f"The fit's {name} = {fitted:.3g} is outside its profile's interval. A profile leaves "
            f"out the priors, and peaks at another fit: {contrast(density, best, near)}."
        )
        notices.append(Notice("profile-conflict", message))
    return replace(found, warnings=tuple(notices))


def _lower_envelope(density: Posterior, index: int, points: list[Point]) -> list[Point]:
    """Where walks from several optima overlap, let each point try its neighbours' solutions."""
    for order in (range(1, len(points)), range(len(points) - 2, -1, -1)):
        for i in order:
            if points[i - order.step].value < points[i].value - 0.05:
                retry = _held_at(density, index, points[i].z[index], points[i - order.step].z)
                points[i] = min(points[i], retry, key=lambda point: point.value)
    return points
