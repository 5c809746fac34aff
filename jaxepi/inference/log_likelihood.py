"""The likelihood that suits a model, and the same as a plain function for users' own code."""

import dataclasses
import warnings
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, Scalar
from jaxepi.errors import InputError, suggest
from jaxepi.inference.filters.bootstrap import build_particle_filter, particle_count
from jaxepi.inference.filters.ekf import GaussianFilter
from jaxepi.inference.filters.exact import build_trajectory
from jaxepi.inference.filters.filter import build_filter
from jaxepi.inference.observations.channels import Likelihood
from jaxepi.inference.observations.data import Data, Observations, prepare
from jaxepi.inference.observations.policies import policies_on
from jaxepi.inference.posterior.parameters import check_drift, drift_parameters
from jaxepi.models.declare import with_population
from jaxepi.models.groups.groups import split
from jaxepi.models.groups.values import with_elements
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, as_float, is_traced, known_values, spoilt_unless
from jaxepi.series.rules import When
from jaxepi.solve.arithmetic.thresholds import threshold_notices
from jaxepi.solve.stiffness import starts_stiff


def _stand_ins(model: Model, params: Params) -> dict[str, Scalar]:
    """The model's own parameters, with a small number for each whose value is not known yet."""
    own = {
        name: lax.stop_gradient(v) if is_traced(v) else v
        for name, v in params.items()
        if name in model.usage(params).read
    }
    return {name: np.full(np.shape(v), 1e-3) if is_traced(v) else v for name, v in own.items()}


def build_likelihood(
    model: Model,
    data: Data,
    params: Params,
    tolerance: float = 1e-8,
    particles: int = 0,
    seed: int = 0,
) -> Likelihood:
    """`params` are typical values, which show whether a trajectory needs the stiff solver."""
    if particles:
        return build_particle_filter(model, data, particles, seed)
    if model.drift:
        return build_filter(GaussianFilter, model, data, tolerance)
    known = _stand_ins(model, params)
    with jax.ensure_compile_time_eval():
        stiff = starts_stiff(model, known, data.end)
    return build_trajectory(model, data, tolerance, stiff)


def _scaled(data: Data) -> bool:
    """Whether a population above 1 multiplies the model's states."""
    counted = data.serosurveys or any(each.counts_people for each in data.observed)
    return bool(counted and (data.population or 1) != 1)


def as_it_stands(model: Model, data: Data, params: Params) -> Model:
    """The model as its functions now are, on the data's clock, and in the units of its start."""
    if model.news:
        news = model.news.on_clock(data.start)
        policy = [news if each is model.news else each for each in model.policy]
        model = dataclasses.replace(model, policy=policy)
    model = with_population(model, data.population)
    known = _stand_ins(model, params)
    model = model.current(known)
    if not (_scaled(data) and data.population):
        return model
    with jax.ensure_compile_time_eval():
        return model.for_population(known, data.population)


def likelihood_parameters(model: Model, data: Data) -> dict[str, Parameter]:
    """The parameters that the observations and the drift name."""
    return data.parameters() | drift_parameters(model)


def _by_group(model: Model, data: Data, name: str, shape: tuple[int, ...]) -> bool:
    """Whether each series that reads this parameter can take its own group's value."""
    users = [x for x in data.observed if any(v == name for v, _ in x.roles().values())]
    along = model.groups is not None and shape == (len(model.groups),)
    return along and bool(users) and all(each.group is not None for each in users)


def _check_policies(model: Model, data: Data, params: Params) -> None:
    """Refuse a policy on a number of the observations that a likelihood holds for all time."""
    delays = [x for each in data.observed if each.delay for x in (each.delay.mean, each.delay.sd)]
    for policy in policies_on(model, delays):
        raise InputError(
            f"A policy cannot act on {policy.on}: a reporting delay is the same throughout a "
            "series. Cut the series in two, and give each part its own delay."
        )
    for _ in policies_on(model, ["outliers"] * bool(model.drift)):
        raise InputError(
            "A policy cannot act on outliers, which is one share for all time. Drop it."
        )
    for each in data.observed if model.groups else ():
        for policy in policies_on(model, [value for value, _ in each.roles().values()]):
            by_group = split(policy.on)[1] or any(np.ndim(params[x]) for x in policy.parameters())
            if by_group and each.group is None:
                raise InputError(
                    f"The policy on {policy.on} differs by group, but '{each.series.name}' is the "
                    "total of the groups. Give the policy single numbers, or each group a series."
                )


def check_parameters(model: Model, data: Data, params: Params, quietly: bool = False) -> Params:
    """Refuse parameters that the model or the observations lack, or that are out of range.

    Under jit or vmap that cannot be done, and such values come back as NaN.
    """
    observation, read = likelihood_parameters(model, data), model.usage(params).read
    own = {k: v for k, v in params.items() if k in read or k not in observation}
    spared = {*params, *(each.on for each in model.policy)} if quietly else observation
    model.require_start(bound := model.bind(own, spared=spared))
    params, known = {**params, **bound}, known_values(params)
    for name, kind in observation.items():
        if name == "outliers" and name not in params:
            continue
        if name not in params:
            raise InputError(
                f"The {kind.meaning} needs a value for {name}. Add it to the parameters."
            )
        if np.ndim(params[name]) and not _by_group(model, data, name, np.shape(params[name])):
            remedy = ", unless each series that uses it measures one group" * bool(model.groups)
            raise InputError(
                f"The {kind.meaning}, {name}, is an array. Give it one number{remedy}."
            )
        if name in known:
            kind.check(name, known[name])
        else:
            params = spoilt_unless(jnp.all(kind.admits(jnp.asarray(params[name]))), params)
    for policy in model.policy:
        if split(policy.on)[0] not in params and not (model.news and policy.on == model.news.on):
            raise InputError(
                f"A policy acts on '{policy.on}', which has no value. {suggest(policy.on, params)}"
            )
    _check_policies(model, data, params)
    check_drift(model, data, params)
    return params


def threshold_limit(model: Model) -> str:
    """What a threshold on a state costs a fit."""
    if model.drift:
        return (
            "The filter for drift does not locate the crossing, so the likelihood is rough and "
            "its gradient leaves out the crossing's time."
        )
    return "Values at which the run would slide along it have no likelihood, and are left out."


@eqx.filter_jit
def total_of(likelihood: Likelihood, params: Params) -> Array:
    return _lowest_if_failed(likelihood.total(params))


@jax.custom_jvp
def _lowest_if_failed(total: Array) -> Array:
    return jnp.where(jnp.isnan(total), -jnp.inf, total)


# A slope of zero there would pass for an optimum.
_lowest_if_failed.defjvps(lambda slope, _, total: slope * jnp.where(jnp.isnan(total), total, 1))


def log_likelihood(
    model: Model,
    series: Observations,
    *,
    population: float | None = None,
    start: When | None = None,
    tolerance: float = 1e-8,
    particles: int | None = None,
    seed: int = 0,
) -> Callable[[Params], Array]:
    """The log-likelihood as a plain function of the parameters, for your own optax or numpyro code.

    `series`, `population` and `start` are as in `fit`. The function includes all constants, works
    under jit, vmap and grad, and gives −inf with a NaN gradient where the solve fails or a
    traced value is out of range. Under jit, a bare function in head counts may need
    `units="people"`, and gives NaN without it.

    With `particles`, as in `fit`, it is one run of the particle filter, and has no gradient.
    """
    count = particle_count(model, particles)
    data, notices = prepare(model, series, population, start)
    model = with_population(model, data.population)
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
    looked_at: set[Model] = set()

    def function(params: Params) -> Array:
        given = with_elements(model.groups, params)
        values = {name: as_float(name, value) for name, value in given.items()}
        values = dict(check_parameters(model, data, values))
        now = as_it_stands(model, data, values)
        if model.drift and not count and now not in looked_at:
            looked_at.add(now)
            for notice in threshold_notices(now, values, threshold_limit(model)):
                warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
        total = total_of(build_likelihood(now, data, values, tolerance, count, seed), values)
        if now.declaration or now.units == "people" or not _scaled(data):
            return total
        # Under jit, a bare function's start may show only now that it counts heads.
        heads = now.start(values).sum() > max((data.population or 0) / 2, 2)
        return jnp.where(heads, jnp.nan, total)

    return function
