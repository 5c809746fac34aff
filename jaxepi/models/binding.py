"""Checking the values given for a model's parameters, and binding those that it reads."""

import functools
from collections.abc import Collection, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import InputError
from jaxepi.models import default_start
from jaxepi.models.effects import doubts
from jaxepi.models.effects.dependence import Shapes
from jaxepi.models.effects.policies import check_policies, targets
from jaxepi.models.groups.groups import split
from jaxepi.models.groups.values import check_elements
from jaxepi.models.model_like import ModelLike
from jaxepi.models.parameters import (
    FAMILY_PARAMETERS,
    Overlay,
    Parameter,
    Usage,
    as_float,
    known_values,
    nan_unless,
    start_name,
    start_range,
    trace_usage,
)


def parameter(model: ModelLike, name: str) -> Parameter | None:
    known = {k: v for each in (*model.policy, *model.drift) for k, v in each.parameters().items()}
    if model.units == "people":
        for state in (one := model.one_group).states:
            known[start_name(state)] = start_range(state, "people", state in one.infected)
    name = split(name)[0] if model.groups else name
    span = (known | dict(model.ranges)).get(name)
    if model.groups and name == "beta" and span == FAMILY_PARAMETERS["beta"]:
        # The same weak prior for R0, however many contacts there are.
        typical = float(f"{span.typical / model.groups.typical_contacts:.2g}")
        return span._replace(meaning="transmission", unit="per contact", typical=typical)
    return None if span is None else Parameter(*span)


def _seeded(model: ModelLike, params: Params) -> bool:
    """Whether a user's own `initial` infects somebody, by parameters of other names."""
    if model.declaration or not model.initial:
        return False
    values = {name: np.full(np.shape(v), 1e-3) for name, v in params.items()} | known_values(params)
    with jax.ensure_compile_time_eval():
        return bool(np.asarray(model.start(values))[np.isin(model.states, model.infected)].any())


def require_start(model: ModelLike, params: Params) -> None:
    if model.declaration and model.declaration.always_seeded:
        return
    accepted = [name for name in model.seeds if name in model.usage(params).optional]
    if accepted and not any(name in params for name in model.seeds) and not _seeded(model, params):
        amount = "number" if model.units == "people" else "share"
        raise InputError(
            f"The model needs a value for {'I0' if 'I0' in accepted else accepted[0]}, the "
            f"{amount} infected at time 0. Add it to the parameters."
        )


def bind(
    model: ModelLike, params: Params, varying: Iterable[str], spared: Collection[str]
) -> dict[str, Any]:
    values = {name: as_float(name, value) for name, value in params.items()}
    if model.groups:
        check_elements(model.groups, values)
    used, varying = model.usage(values), tuple(varying)
    doubts.refuse_varied_in_vain(model, values, varying)
    factored = {policy.on for policy in model.policy} | {*targets(model)}
    # A known name that is not read belongs to a part that is off, as zeta with no response.
    used.require(values, varying, lambda name: name in factored or bool(model.parameter(name)))
    bound = {name: values[name] for name in sorted(used.read)}
    check_policies(model, bound)
    concrete = known_values(bound)
    for name, value in concrete.items():
        (model.parameter(name) or Parameter()).check(name, value)
    if model.declaration:
        model.declaration.check(model.declaration, concrete)
    elif not model.initial and "S0" not in bound:
        default_start.check(model, concrete)
    doubts.warn(model, values, varying, spared)
    return bound if len(concrete) == len(bound) else nan_unless(_admits(model, bound), bound)


@functools.lru_cache(maxsize=512)
def usage(model: ModelLike, shapes: Shapes) -> Usage:
    def exercise(params: Params) -> None:
        model.exercise(params, jnp.zeros(()), jnp.ones(()))

    return trace_usage(exercise, dict(shapes))[0]


def _admits(model: ModelLike, params: Params) -> Array:
    """Whether traced values are in range, and start no state or flow below zero."""
    params = jax.lax.stop_gradient(dict(params))
    good = [(model.parameter(name) or Parameter()).admits(x) for name, x in params.items()]
    if declaration := model.one_group.declaration:
        whole = model.with_everyone()
        y = whole.start(params)
        good.append(y >= -1e-12)
        y += 1e-12 * y.max()
        read = Overlay(params, {"M": params.get("M0", y.min())}) if model.delay else params
        for flow in () if declaration.built_in else declaration.flows:
            if flow.source and flow.name:
                good.append(~(whole.flow_by_group(flow.name, 0.0, y, read) < 0))
    return jnp.stack([jnp.all(each) for each in good]).all()
