"""Is it behaviour? A fit with drift and feedback, set against its best rival with no feedback.

The rival is given what is most easily mistaken for feedback: drift that reverts, and a season.
"""

import dataclasses
import itertools
from dataclasses import dataclass
from typing import NamedTuple, NotRequired, TypedDict

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.inference.estimators.lbfgs import climb, shortfall
from jaxepi.inference.estimators.map import SEARCH_TOLERANCE, Mode, search
from jaxepi.inference.estimators.noisy_map import particle_mode
from jaxepi.inference.estimators.slopes import Point
from jaxepi.inference.log_likelihood import likelihood_parameters
from jaxepi.inference.posterior.parameters import acting_parameters, drift_parameters
from jaxepi.inference.posterior.posterior import Problem, Target
from jaxepi.inference.priors.named import ESTIMATE, Prior
from jaxepi.inference.priors.space import resolve_prior
from jaxepi.models.arrays import array_name, placeholders
from jaxepi.models.drift import Drift
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter
from jaxepi.support.threads import map_threads

# The gain in log-likelihood below which feedback is not claimed: see benchmarks/feedback.py.
THRESHOLD = 3.0
# With all of these at 0, the built-in parts pay no heed to the news.
_STRENGTHS = ("zeta", "p_slope", "phi_slope")
_YEAR = 364


class FeedbackTest(TypedDict):
    gain: float  # In log-likelihood, over the rival.
    threshold: float
    found: bool
    rival: str
    parameters: tuple[str, ...]  # The estimated ones that only the feedback needs.
    error: NotRequired[float]  # With particles, the gain's Monte Carlo error.


def stated_gain(test: FeedbackTest) -> str:
    return f"{test['gain']:.1f}" + (f" ± {test['error']:.1f}" if "error" in test else "")


class Rival(NamedTuple):
    problem: Problem
    target: Target
    description: str
    optima: list[Point]
    error: float | None = None  # With particles, of the first optimum's log-likelihood.


@dataclass(frozen=True)
class _Season:
    """A policy that gives a parameter a yearly cycle, of any size and phase."""

    on: str

    def factor(self, t: Array, params: Params) -> Array:
        phase = 2 * jnp.pi * t / 365
        return jnp.exp(params["rival cos"] * jnp.cos(phase) + params["rival sin"] * jnp.sin(phase))

    def breakpoints(self, params: Params) -> Array:
        return jnp.zeros(0)

    def parameters(self) -> dict[str, Parameter]:
        return dict.fromkeys(("rival cos", "rival sin"), Parameter(typical=0.0, spread=0.5))


def _silenced(problem: Problem) -> tuple[Model, dict[str, np.ndarray]] | None:
    """The model with no feedback, and the parameters that make it so; None if it has none."""
    model, typical = problem.model, problem.typical
    zeros = {name: 0 * typical[name] for name in _STRENGTHS if name in model.usage(typical).read}
    silent = model.without_feedback()
    watched = any(each.quantity in ("information", "M") for each in problem.data.observed)
    if silent is None or (watched and zeros):
        return (model, zeros) if any(np.any(typical[name]) for name in zeros) else None
    # A reaction that is fixed at zero is no feedback.
    count, y = len(silent.states), model.start(typical) * 0.8 + 0.01
    same = all(
        np.allclose(model(t, y, typical)[:count], silent(t, y[:count], typical), 1e-12, 0)
        for t in np.linspace(0, problem.data.end, 3)
    )
    return None if same else (silent, {})


def pose_rival(problem: Problem) -> tuple[Problem, str] | None:
    if not (problem.model.drift or problem.particles) or (silenced := _silenced(problem)) is None:
        return None
    (model, zeros), data = silenced, problem.data
    given = {**problem.parameters, **zeros}
    acting = acting_parameters(model, data, problem.typical) - set(zeros)
    factors = {role for each in data.observed for role in (each.reporting, each.scale)}
    drift = [each for each in model.drift if each.on in acting]
    if problem.model.drift and "beta" in acting and "beta" not in (each.on for each in drift):
        drift.append(Drift("beta"))
    rates = [each.on for each in drift if each.on not in factors]
    for index, each in enumerate(drift):
        if each.on in rates:
            drift[index] = dataclasses.replace(each, timescale=f"rival timescale {each.on}")
            # Wide enough to hold a random walk.
            given[f"rival timescale {each.on}"] = Prior("lognormal", {"median": 300, "sigma": 2})
    span = data.end - min(data.edges(each)[0] for each in data.observed)
    seasonal = bool(rates and span >= _YEAR)
    season = [_Season("beta" if "beta" in rates else rates[0])] if seasonal else []
    model = dataclasses.replace(model, drift=drift, policy=(*model.policy, *season))  # type: ignore[arg-type]
    added = drift_parameters(model) | (season[0].parameters() if season else {})
    added.pop("outliers", None)
    given = {name: resolve_prior(name, ESTIMATE, kind) for name, kind in added.items()} | given
    used = {*model.usage(placeholders(given)).read, *likelihood_parameters(model, data)}
    kept = {name: value for name, value in given.items() if name in used}
    description = "reverting drift" + " and a season" * seasonal if drift else "chance alone"
    return Problem(model, data, kept, problem.particles), description


def fit_rival(problem: Problem, method: str, starts: int, seed: int) -> Rival | None:
    """The rival's optima, by the same priors; None if there is no drift or no feedback."""
    if (posed := pose_rival(problem)) is None:
        return None
    rival, description = posed
    target = rival.target.with_prior(method != "mle").at_tolerance(SEARCH_TOLERANCE)
    try:
        optima = (
            search(rival, target, starts // 2, np.random.default_rng([seed, 4]))
            if starts > 1
            else []
        )
    except ConvergenceError:
        optima = []
    return Rival(rival, target, description, optima)


def _nearest(wanted: Problem, problem: Problem, z: np.ndarray) -> np.ndarray:
    """A point of one problem in the coordinates of another, any others at their prior's median."""
    own, medians = dict(zip(problem.space.names, z, strict=True)), np.median(wanted.quantiles, 0)
    return np.array([own.get(name, z) for name, z in zip(wanted.space.names, medians, strict=True)])


def rival_by_particles(
    problem: Problem, point: Point, method: str, starts: int, seed: int, progress: bool
) -> Rival | None:
    """From its own search, and from the fit's `point`, which is near if feedback adds nothing."""
    if (posed := pose_rival(problem)) is None:
        return None
    rival, rng = posed[0], np.random.default_rng([seed, 4])
    try:
        target = rival.target.with_prior(method != "mle")
        shared = np.equal.outer(rival.space.names, problem.space.names)
        information = shared @ point.information @ shared.T
        near = point._replace(z=_nearest(rival, problem, point.z), information=information)
        mode = particle_mode(rival, target, starts // 2, rng, near, progress)[0]
    except (ConvergenceError, InputError):  # Also if the feedback was all that was estimated.
        return Rival(rival, problem.target, posed[1], [], 0.0)
    assert mode.assessment
    return Rival(rival, target, posed[1], [mode.point] * mode.converged, mode.assessment.error)


def _best_of(rival: Rival, problem: Problem, point: Point) -> Point | None:
    """From its own search, or from the fit, which is near if feedback adds nothing."""
    if problem.particles:
        return next(iter(rival.optima), None)
    near, space = _nearest(rival.problem, problem, point.z), rival.problem.space
    starts = [near]
    # With far fewer infections counted, immunity alone can turn waves. Priors rarely start there.
    shares = np.isin(space.owners, [str(each.reporting) for each in problem.data.observed])
    if rival.optima and shares.any():
        fewer = np.isin(space.owners, problem.model.seeds) * 1.0 - shares
        starts += [near + np.log(factor) * fewer for factor in (5, 15, 45)]
    climbed = map_threads(lambda z: climb(rival.problem, rival.target, z), starts)
    best = min([*rival.optima, *climbed], key=lambda point: point.value)
    reached = np.isfinite(best.value) and shortfall(rival.problem, rival.target, best) < 1
    return best if reached else None


def judge(
    problem: Problem, mode: Mode, rival: Rival | None
) -> tuple[FeedbackTest | None, list[Notice]]:
    model, point = problem.model, mode.point
    if rival is None:
        hidden = model.drift and not model.declaration and "M" in model.states
        message = (
            "The feedback of a bare function can be tested only if its strength is called zeta. "
            "Rename it, or declare the model with from_flows."
        )
        untested = hidden and "zeta" not in problem.parameters
        return None, [Notice("feedback-untested", message)] if untested else []
    if (best := _best_of(rival, problem, point)) is None:
        message = (
            "The rival with no feedback could not be fitted, so nothing shows that behaviour is "
            "needed. Try more starts, or wider priors."
        )
        return None, [Notice("feedback-untested", message)]
    gain = float(point.log_likelihood - best.log_likelihood)
    others = likelihood_parameters(model, problem.data)
    informed = np.diag(best.information) > 1e-8
    needed = {*others, *itertools.compress(rival.problem.space.names, informed)}
    own = tuple(name for name in problem.space.names if name not in needed)
    test = FeedbackTest(
        gain=gain,
        threshold=THRESHOLD,
        found=gain >= THRESHOLD,
        rival=rival.description,
        parameters=own,
    )
    if mode.assessment and rival.error is not None:
        test["error"] = error = float(np.hypot(mode.assessment.error, rival.error))
        test["threshold"] = round(THRESHOLD + 2 * error, 1)
        test["found"] = gain >= test["threshold"]
    message = (
        f"These data do not show feedback. It gains {stated_gain(test)} in log-likelihood over a "
        f"model that has {rival.description} instead, and {test['threshold']:g} is needed."
        + f" Do not report {' or '.join(dict.fromkeys(map(array_name, own)))} as findings."
        * bool(own)
    )
    return test, [] if test["found"] else [Notice("no-feedback", message)]
