"""What a policy cannot act on, and what it does that its author may not have meant."""

import dataclasses
import difflib
import functools
import math
from collections.abc import Collection, Iterator
from typing import Any

import jax
import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.effects.dependence import Dependence, Shapes, dependence, shapes_of
from jaxepi.models.flows import graph
from jaxepi.models.flows.terms import Node, walk
from jaxepi.models.groups.groups import split
from jaxepi.models.model_like import ModelLike
from jaxepi.models.parameters import is_traced
from jaxepi.models.policy import Intervention, resolve


def targets(model: ModelLike) -> list[str]:
    """The parameters that policies multiply."""
    names = (split(each.on)[0] if model.groups else each.on for each in model.policy)
    return [name for name in dict.fromkeys(names) if name not in model.supplied]


def _probe(name: str) -> str:
    return f"the factor on {name}"


@functools.lru_cache(maxsize=512)
def _probed(model: Any, shapes: Shapes) -> Dependence:
    """With one more policy on each target, whose size shows whether any policy there can act."""
    probes = [Intervention(0.0, _probe(name), on=name) for name in targets(model)]
    sizes = tuple((_probe(name), ()) for name in targets(model))
    return dependence(dataclasses.replace(model, policy=(*model.policy, *probes)), shapes + sizes)


def idle_drifts(model: Any, params: Params) -> list[Notice]:
    """Of drifts that no equation feels, as on a start. `params` are those that the model reads."""
    stand_ins = [Intervention(0.0, 0.0, on=each.on) for each in model.drift]
    if not stand_ins:
        return []
    found = _probed(
        dataclasses.replace(model, policy=(*model.policy, *stand_ins)), shapes_of(params)
    )
    return [
        Notice("unused-drift", f"The drift of {x.on} has no effect here, since no rate reads it.")
        for x in model.drift
        if _probe(x.on) not in found.run
    ]


def _in_calendars(model: ModelLike) -> set[str]:
    """The parameters that place a window in time, as in between(mod(t, year), 7, last)."""
    if not (declaration := model.declaration):
        return set()
    nodes = (x for term in declaration.named.values() for x in walk(term) if isinstance(x, Node))
    read = (graph.reads([x], declaration.named) for x in nodes if x.operator in ("between", "mod"))
    moving = {"M", "state", *(split(state)[0] for state in model.states)}
    return set().union(*(names for names in read if "t" in names and names.isdisjoint(moving)))


def _refuse_absent(model: ModelLike, name: str, params: Params) -> None:
    """A name that the model knows nothing of may be that of a series, and passes."""
    usage, named = model.usage(params), model.declaration.named if model.declaration else {}
    states = {split(state)[0] for state in model.states}
    if name in (*named, *states, "population", "t"):
        raise InputError(
            f"A policy cannot act on {name}, which is no parameter. Put it on one that the rates "
            f"read. {suggest(name, sorted(usage.read))}"
        )
    if split(name)[0] in params:
        raise InputError(f"A policy cannot act on one element, {name}. Make that a parameter.")
    close = difflib.get_close_matches(name.casefold(), map(str.casefold, usage.read), cutoff=0.75)
    optional = model.without_policy().usage(params).optional
    if close or model.parameter(name) or name in ("beta", *optional):
        raise InputError(
            f"A policy multiplies {name}, which the model does not have. Give {name} a value, or "
            f"give the policy on=NAME, the parameter that it multiplies. "
            f"{suggest(name, sorted(usage.read))}"
        )


@functools.lru_cache(maxsize=512)
def _check(model: ModelLike, shapes: Shapes) -> None:
    params = {name: np.zeros(shape) for name, shape in shapes}
    for name in (name for name in targets(model) if name not in params):
        _refuse_absent(model, name, params)
    found, calendars = _probed(model, shapes), _in_calendars(model)
    for name in targets(model):
        if model.delay and name == model.delay.lag:
            why = (
                "a fixed delay has one length for all time. Use an Erlang kernel of high order, "
                "which is close to one, and put the policy on its rate, epsilon"
            )
        elif name in found.jumps or name in calendars:
            why = "it sets the time of a change, which cannot itself move. Change its value instead"
        elif any(name in each.parameters() for each in model.drift):
            why = "a drift has one sd and one timescale for all time. Change its value instead"
        elif _probe(name) not in found.run and name in found.run:
            role = "sets the start" if name in found.start else "is the same for all time"
            why = f"it {role}, and no rate reads it. Change its value instead"
        else:
            continue
        raise InputError(f"A policy cannot act on {name}: {why}.")


def check_policies(model: ModelLike, params: Params) -> None:
    """Refuse a policy that the model would ignore. `params` are those that it reads."""
    if targets(model):
        _check(model, shapes_of(params))


def _in_force(model: ModelLike, name: str, params: Params, times: np.ndarray) -> np.ndarray:
    with jax.core.eval_context():
        return np.asarray(jax.vmap(lambda t: model.params_at(t, params)[name])(times))


def _turning_times(model: ModelLike, params: Params) -> np.ndarray:
    """Time 0, and both sides of each later jump or corner."""
    with jax.core.eval_context():
        days = np.concatenate([each.breakpoints(params) for each in model.policy])
    days = days[days > 0]
    return np.concatenate([[0.0], days, np.nextafter(days, 0)])


def _never_in_force(model: ModelLike, params: Params, varying: Collection[str]) -> Iterator[Notice]:
    for each in model.policy:
        if not isinstance(each, Intervention) or each.end is None:
            continue
        names = [x for x in (each.day, each.end) if isinstance(x, str)]
        dates = {name: params[name] for name in names if name in params and name not in varying}
        if len(dates) == len(names) and not is_traced(dates):
            start, end = (np.asarray(resolve(x, dates)) for x in (each.day, each.end))
            if (end < start).any():
                message = (
                    f"An intervention on {each.on} ends on day {end}, before it starts on day "
                    f"{start}, so it never acts. Give a later end, or give its length as duration."
                )
                yield Notice("unused-policy", message)


def policy_notices(
    model: ModelLike, params: Params, varying: Collection[str], spared: Collection[str]
) -> Iterator[Notice]:
    """Of policies that do nothing, pass the start by, or take a value out of its range."""
    read = model.usage(params).read if targets(model) else ()
    params = {name: params[name] for name in read}
    yield from _never_in_force(model, params, varying)
    for name in (name for name in targets(model) if name not in spared):
        found, span = _probed(model, shapes_of(params)), model.parameter(name)
        if _probe(name) not in found.run:
            message = f"The policy on {name} has no effect here, since no equation reads {name}."
            yield Notice("unused-policy", message)
            continue
        bounded = span and not (span.low in (0, -math.inf) and span.high == math.inf)
        settings = {x for each in model.policy for x in each.parameters()} | {name}
        own = {k: v for k, v in params.items() if split(k)[0] in settings}
        if not (bounded or name in found.start) or is_traced(own) or own.keys() & {*varying}:
            continue
        values = _in_force(model, name, own, _turning_times(model, own))
        if name in found.start and not np.allclose(values[0], params[name], rtol=1e-12, atol=0):
            message = (
                f"A policy already acts on {name} at time 0, but the start is worked out from "
                f"{name} as it was given. To move the start too, change {name} itself."
            )
            yield Notice("policy-at-start", message)
        if span and (outside := values[(values < span.low) | (values > span.high + 1e-12)]).size:
            message = (
                f"A policy takes {name} to {outside[np.abs(outside).argmax()]:.4g}, but it should "
                f"be {span.describe_range()}. Change {name} or the policy."
            )
            yield Notice("policy-out-of-range", message)
