"""Is it behaviour? A fit with feedback and innovations, set against its null model."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, NotRequired, TypedDict, cast

import numpy as np

from jaxepi.custom_types import Numbers
from jaxepi.errors import InputError, Notice
from jaxepi.inference.checks.adequacy import misses
from jaxepi.inference.checks.drift import lost_series
from jaxepi.inference.density.target import Point
from jaxepi.inference.estimators.estimate import Options, Rival, best_near, explore
from jaxepi.inference.estimators.map import Mode
from jaxepi.inference.filters.state_space import PosteriorPredictive
from jaxepi.inference.posterior.batch import with_one_length
from jaxepi.inference.posterior.null_model import null_model
from jaxepi.inference.posterior.parameters import likelihood_parameters
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.models.arrays import array_name
from jaxepi.models.model import Model
from jaxepi.models.policy import resolve

# The gain in log-likelihood below which feedback is not claimed: see benchmarks/feedback.py.
THRESHOLD = 3.0
# With heavy tails. A long memory can stand in for one jump, which costs a null model nearly this
# much: see benchmarks/sharp_waves.py.
JUMP_THRESHOLD = 12.0
# A null model whose drift needs this weekly sd is following jumps.
_JUMPY_SD = 0.2


class FeedbackTest(TypedDict):
    gain: float  # In log-likelihood, over the null model.
    threshold: float
    found: bool
    rival: str
    parameters: tuple[str, ...]  # The estimated ones that only the feedback needs.
    error: NotRequired[float]  # With particles, the gain's Monte Carlo error.
    placebo: NotRequired[Sequence[float]]  # The gain with each false news; NaN if that failed.


def stated_gain(test: FeedbackTest) -> str:
    return f"{test['gain']:.1f}" + (f" ± {test['error']:.1f}" if "error" in test else "")


class Null(NamedTuple):
    density: Posterior | None  # None if the feedback was all that was estimated.
    description: str
    optima: Sequence[Point] = ()


def nulls_of(regions: Sequence[Posterior]) -> list[Null | None]:
    """None for a region that has no feedback to test."""
    found = [each and Null(*each) for each in map(null_model, regions)]
    try:
        alike = iter(with_one_length([x.density for x in found if x and x.density]))
    except InputError:
        return [each and each._replace(density=None) for each in found]
    return [each and each._replace(density=next(alike)) for each in found]


def searched(null: Null | None, options: Options) -> Null | None:
    """As far as can be done before the fit's own optimum is known."""
    if not (null and null.density):
        return null
    rng = np.random.default_rng([options.seed, 4])
    return null._replace(optima=explore(null.density, options.halved(), rng))


def prepare_to_judge(null: Null | None, options: Options) -> None:
    """Compile what will check the null model's filter, and the better one if it is far out."""
    if null and null.density and null.optima:
        density, z = null.density.with_prior(options.with_prior), null.optima[0].z
        check = density.checked(z, np.random.default_rng(0))
        if check and not check.is_trusted and (better := density.refined()):
            better.differenced(z)


def _threshold(model: Model) -> float:
    return JUMP_THRESHOLD if any(each.is_heavy for each in model.drift) else THRESHOLD


def _gain(mode: Mode, rival: Rival) -> float:
    """With each log-likelihood as the particles have it, where they checked it."""
    ours, theirs = (
        float(each.point.log_likelihood) - (each.approximation.error if each.approximation else 0)
        for each in (mode, rival)
    )
    return ours - theirs


def _best_of(null: Null, density: Posterior, mode: Mode, options: Options) -> Rival | None:
    """From its own search, or from the fit, which is near if feedback adds nothing."""
    if not null.density:
        return None
    space, point = null.density.space, mode.point
    shared = np.equal.outer(space.names, density.space.names)
    z = np.where(shared.any(axis=1), shared @ point.z, null.density.prior.median)
    near = [point._replace(z=z, information=shared @ point.information @ shared.T)]
    # With far fewer infections counted, immunity alone can turn waves. Priors rarely start there.
    shares = np.isin(space.owners, [str(each.reporting) for each in density.data.observed])
    if null.optima and shares.any():
        fewer = np.isin(space.owners, density.model.seeds) * 1.0 - shares
        near += [near[0]._replace(z=z + np.log(factor) * fewer) for factor in (5, 15, 45)]
    rng = np.random.default_rng([options.seed, 4])

    def is_decisive(rival: Rival) -> bool:
        """Whether a better filter could not change the verdict."""
        excess, check = _gain(mode, rival) - _threshold(density.model), rival.approximation
        return bool(check and check.is_trusted and not 0 <= excess < 3 + 3 * abs(check.error))

    return best_near(null.density, near, null.optima, options.halved(), rng, is_decisive)


class Verdict(NamedTuple):
    test: FeedbackTest | None
    notices: list[Notice]
    null_fit: Sequence[Numbers] = ()  # Draws of what the null model expects of each series.


def _untested(why: str, remedy: str, null_fit: Sequence[Numbers] = ()) -> Verdict:
    message = f"The null model, with no feedback, {why}, so nothing shows that behaviour is needed."
    return Verdict(None, [Notice("feedback-untested", f"{message} {remedy}")], null_fit)


def _at_optimum(rival: Rival, seed: int) -> PosteriorPredictive | None:
    if not (density := cast(Posterior, rival.density)).approximate:
        return None
    found = density.likelihood.posterior_predictive(
        density.draws(np.tile(rival.point.z, (40, 1))), seed
    )
    return found.cut([len(values) for *_, values in density.data.columns()])


def _jump_notices(rival: Rival) -> list[Notice]:
    null = cast(Posterior, rival.density)
    values = null.space.named(rival.point.z)
    sds = [float(resolve(each.sd, values)) for each in null.model.drift if each.timescale]
    message = (
        f"With no feedback, drift needs a weekly sd of {max(sds, default=0):.2f}, so transmission "
        "changed suddenly. Normal steps follow a lockdown badly, and it can pass for feedback. "
        'Name it as an intervention, or fit again with steps = "student-t".'
    )
    return [Notice("sudden-change", message)] if max(sds, default=0) > _JUMPY_SD else []


def judge(density: Posterior, mode: Mode, null: Null | None, options: Options) -> Verdict:
    model = density.model
    if null is None:
        hidden = model.drift and not model.declaration and "M" in model.states
        message = (
            "The feedback of a bare function can be tested only if its strength is called zeta. "
            "Rename it, or declare the model with from_flows."
        )
        untested = hidden and "zeta" not in density.parameters
        return Verdict(None, [Notice("feedback-untested", message)] if untested else [])
    if not (null.density and (found := _best_of(null, density, mode, options))):
        return _untested("could not be fitted", "Try more starts, or wider priors.")
    best, data, shown = found.point, density.data, _at_optimum(found, options.seed)
    null_fit = shown.smoothed.expected if shown else ()
    if not all(each.is_trusted for each in (mode.approximation, found.approximation) if each):
        why = "cannot be set against this one, as the filter is not accurate for both"
        return _untested(why, "Fit with particles.", null_fit)
    if shown and (missed := misses(data, null_fit) | lost_series(data, shown.prediction)):
        why = f"does not follow '{next(iter(missed))}'"
        return _untested(why, 'Give the drift steps = "student-t", or a wider prior.', null_fit)
    gain = _gain(mode, found)
    others = likelihood_parameters(model, density.data)
    informed = np.diag(best.information) > 1e-8
    needed = {*others, *itertools.compress(null.density.space.names, informed)}
    own = tuple(name for name in density.space.names if name not in needed)
    heavy = any(each.is_heavy for each in model.drift)
    test = FeedbackTest(
        gain=gain,
        threshold=_threshold(model),
        found=gain >= _threshold(model),
        rival=null.description,
        parameters=own,
    )
    if mode.assessment:
        test["error"] = error = float(np.hypot(mode.assessment.error, found.error))
        test["threshold"] = round(THRESHOLD + 2 * error, 1)
        test["found"] = gain >= test["threshold"]
    message = (
        f"These data do not show feedback. It gains {stated_gain(test)} in log-likelihood over a "
        f"model that has {null.description} instead, and {test['threshold']:g} is needed."
        + f" Do not report {' or '.join(dict.fromkeys(map(array_name, own)))} as findings."
        * bool(own)
    )
    if not test["found"]:
        return Verdict(test, [Notice("no-feedback", message)], null_fit)
    return Verdict(test, [] if heavy or not shown else _jump_notices(found), null_fit)
