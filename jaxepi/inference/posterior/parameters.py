"""The parameters of a fit beside the model's own, and the values and pairs that it must refuse."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.inference.filters.exact import stand_ins
from jaxepi.inference.observations.channels import OUTLIERS
from jaxepi.inference.observations.data import Data
from jaxepi.inference.observations.policies import policies_on
from jaxepi.models.groups.groups import split
from jaxepi.models.groups.values import with_elements
from jaxepi.models.model import Model
from jaxepi.models.parameters import (
    Parameter,
    as_float,
    is_traced,
    known_values,
    nan_unless,
    trace_usage,
)

_OUTLIERS = Parameter(0.0, 0.5, "share of values that are outliers", "", OUTLIERS, 1.5)


def drift_parameters(model: Model) -> dict[str, Parameter]:
    named = {name: kind for each in model.drift for name, kind in each.parameters().items()}
    return named | {"outliers": _OUTLIERS} if model.drift else {}


def _read_by(function: Callable[[Params], object], params: Params) -> frozenset[str]:
    shapes = {name: jnp.shape(value) for name, value in params.items()}
    return trace_usage(function, shapes)[0].read


def acting_parameters(model: Model, data: Data, params: Params) -> frozenset[str]:
    """Those that can drift: the ones that the model's rates read, and the series' factors."""
    y = jnp.ones(len(model.states))
    factors = [role for each in data.observed for role in (each.reporting, each.scale)]
    read = _read_by(lambda params: model(jnp.zeros(()), y, params), params)
    return read | {role for role in factors if isinstance(role, str)}


def starting_parameters(model: Model, data: Data, params: Params) -> frozenset[str]:
    """Those that set the state at time 0, and nothing else."""
    later = acting_parameters(model, data, params) | {*data.parameters(), *drift_parameters(model)}
    return _read_by(model.start, params) - later


def _check_drift(model: Model, data: Data, params: Params) -> None:
    if not model.drift:
        return
    if model.delay:
        raise InputError(
            "Drift cannot be fitted with a fixed delay. Use an Erlang kernel of high order, "
            "which is close to one, or drop the drift."
        )
    acting = acting_parameters(model, data, params)
    for drift in model.drift:
        if drift.on not in acting:
            raise InputError(
                f"Drift acts on '{drift.on}', which is neither a parameter of the model's rates "
                f"nor a share reported. {suggest(drift.on, sorted(acting))}"
            )
        kind = data.parameters().get(drift.on) or model.parameter(drift.on)
        if drift.link == "logit" and kind and kind.high > 1:
            raise InputError(f"The link logit is for a share, and {drift.on} may pass 1. Drop it.")
        value = params[drift.on]
        if not (is_traced(value) or np.all(value > 0)):
            raise InputError(
                f"Drift multiplies {drift.on}, which must therefore be above 0. Give "
                "it such a value, or drop its drift."
            )


def is_scaled(data: Data) -> bool:
    """Whether a population above 1 multiplies the model's states."""
    counted = data.serosurveys or any(each.counts_people for each in data.observed)
    return bool(counted and (data.population or 1) != 1)


def as_it_stands(model: Model, data: Data, params: Params) -> Model:
    """The model as its functions now are, on the data's clock, and in the units of its start."""
    if model.news:
        news = model.news.on_clock(data.start)
        policy = [news if each is model.news else each for each in model.policy]
        model = dataclasses.replace(model, policy=policy)
    model = data.suited(model)
    known = stand_ins(model, params)
    model = model.current(known)
    if not (is_scaled(data) and data.population):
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


def check_observed_policies(model: Model, data: Data, params: Params) -> None:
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
            params = nan_unless(jnp.all(kind.admits(jnp.asarray(params[name]))), params)
    for policy in model.policy:
        if split(policy.on)[0] not in params and policy.on not in model.supplied:
            raise InputError(
                f"A policy acts on '{policy.on}', which has no value. {suggest(policy.on, params)}"
            )
    check_observed_policies(model, data, params)
    _check_drift(model, data, params)
    return params


def at_values(model: Model, data: Data, params: Params) -> tuple[Model, Params]:
    """The model `as_it_stands` at one value of each parameter, and those values, checked."""
    given = with_elements(model.groups, params)
    values = check_parameters(model, data, {k: as_float(k, value) for k, value in given.items()})
    return as_it_stands(model, data, values), dict(values)


def threshold_limit(model: Model) -> str:
    """What a threshold on a state costs a fit."""
    if model.drift:
        return (
            "The filter for drift does not locate the crossing, so the likelihood is rough and "
            "its gradient leaves out the crossing's time."
        )
    return "Values at which the run would slide along it have no likelihood, and are left out."
