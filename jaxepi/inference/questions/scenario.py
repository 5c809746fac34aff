"""A scenario: one model, and two sets of draws that differ only in what is changed.

A change from a date is a `Switch` that does nothing in the first set. A policy that is moved is
there twice, and each set turns on one of the two. So both run the same code, and stop at the same
times, and nothing differs before the first change.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Any, NamedTuple

import numpy as np

from jaxepi.custom_types import NumberOrName, Scalar
from jaxepi.errors import InputError, Notice, suggest
from jaxepi.inference.filters.draws import Draws, count_of, first_draw
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.observations.data import Data
from jaxepi.inference.posterior.parameters import check_observed_policies, drift_parameters
from jaxepi.inference.results.fit import Fit
from jaxepi.models.arrays import Shape, array_name, by_element, locate
from jaxepi.models.effects.doubts import doubts
from jaxepi.models.effects.policies import check_policies
from jaxepi.models.groups.grouped import Grouped
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.models.parameters import as_float, unlisted
from jaxepi.models.policy import Covariate, Intervention, Policy, Switch
from jaxepi.series.cells.dates import parse_date
from jaxepi.series.rules import When
from jaxepi.series.series import days_since

type Changes = Mapping[str, Scalar | Sequence[float] | Callable[[Draws], Scalar]]
type Moves = Mapping[When, When | timedelta]

_ALWAYS, _NEVER = -1.0, 1e9


class Scenario(NamedTuple):
    model: Model
    unchanged: Draws
    changed: Draws
    notices: list[Notice]

    def likelihood(self, fit: Fit, data: Data) -> StateSpaceModel:
        return fit._likelihood(self.model, data, self.values(fit))

    def values(self, fit: Fit) -> dict[str, np.ndarray]:
        """The fit's estimates, and what the scenario adds to them."""
        added = {k: v for k, v in first_draw(self.unchanged).items() if k not in fit._values}
        return fit.estimates | added

    def adding(self, policy: Sequence[Policy], pairs: dict[str, tuple]) -> "Scenario":
        unchanged, changed = (
            {k: np.asarray(v[at], float) for k, v in pairs.items()} for at in (0, 1)
        )
        model = replace(self.model, policy=policy)
        return Scenario(model, self.unchanged | unchanged, self.changed | changed, self.notices)


def day_of(data: Data, when: When) -> float:
    """In days since time 0."""
    moment = parse_date(when)
    if isinstance(moment, datetime) != isinstance(data.start, datetime):
        form = "a date, as 2020-02-24" if isinstance(data.start, datetime) else "a day number"
        raise InputError(f"{when} is not on the series' own clock. Give {form}.")
    return days_since(moment, data.start)


def in_words(data: Data, day: float) -> str:
    when = data.dates(day)
    return str(when.astype("M8[D]")) if when.dtype.kind == "M" else f"day {when:.10g}"


def _filled(name: str, values: np.ndarray, per_draw: bool, shape: Shape) -> np.ndarray:
    """`values` for each draw and element, one number standing for all of an array's."""
    own = values if per_draw else values[None]
    if own.ndim == 1:
        own = own.reshape(-1, *[1] * (len(shape) - 1))
    elif own.shape[1:] != shape[1:] or len(own) not in (1, shape[0]):
        raise InputError(
            f"The change to {name} has the shape {values.shape}. Give one number"
            + f", or an array of shape {shape[1:]}" * (len(shape) > 1)
            + "."
        )
    return np.broadcast_to(own, shape)


def changed_draws(fit: Fit, draws: Draws, changes: Changes, also: Collection[str] = ()) -> Draws:
    """The parameters for each draw, with the changes made and checked.

    A change must be to one that the model reads, or to one of `also`.
    """
    model, size = fit.model, count_of(draws)
    new: Draws = {}
    shapes = {name: np.shape(values)[1:] for name, values in draws.items()}
    arrays = {name: values for name, values in draws.items() if shapes[name]}
    named = draws | by_element(model.axes, arrays, 1)
    for element, change in changes.items():
        name, index = locate(model.axes, shapes, element)
        values = as_float(element, change(named) if callable(change) else change)
        per_draw = values.shape[:1] == (size,) and (callable(change) or not shapes.get(name))
        if index:
            new[name] = np.array(new.get(name, draws[name]))
            np.moveaxis(new[name], 0, -1)[index] = _filled(element, values, per_draw, (size,))
        elif values.ndim or np.ndim(draws.get(name, 0)):
            # A changed parameter keeps its shape, so that both scenarios run the same code.
            shape = shapes.get(name) or values.shape[per_draw:]
            new[name] = _filled(name, values, per_draw, (size, *shape))
        else:
            new[name] = values
    single = first_draw(draws | new)
    read, wander = model.usage(single).read, drift_parameters(model)
    own = {k: v for k, v in single.items() if k in read or (k in new and k not in also)}
    model.bind(own, varying=new.keys() - {*wander, *also}, spared={*own, *fit.data.parameters()})
    for name, values in new.items():
        if known := fit.data.parameters().get(name) or model.parameter(name):
            known.check(name, values)
    return draws | new


def _by_group(model: Model, draws: Draws, changes: Changes) -> Draws:
    """Each number that all the groups share, and of which one group's is changed, as an array."""
    found = {}
    for name in {array_name(element) for element in changes} - {*changes}:
        if isinstance(model.field, Grouped) and name in draws and np.ndim(draws[name]) < 2:
            shares = model.field.multiplied(name, 1.0, np.ones(len(model.field.groups)), None)
            found[name] = np.broadcast_to(draws[name], count_of(draws))[:, None] * shares
    return found


def _switched(
    fit: Fit, scenario: Scenario, name: str, old: np.ndarray, new: np.ndarray, span: tuple
) -> Scenario:
    if old.ndim and new.ndim > old.ndim:
        raise InputError(f"{name} is one number. From a date, change it to one number.")
    switch, (old, new) = Switch(name), np.broadcast_arrays(old, new)
    factor, offset = new / np.where(old == 0, 1.0, old), np.where(old == 0, new, 0.0)
    pairs = [(span[0],) * 2, (span[1],) * 2, (np.ones_like(old), factor), (0 * offset, offset)]
    # It comes first, so that any policy acts on the new value.
    found = scenario.adding(
        (switch, *scenario.model.policy), dict(zip(switch.parameters(), pairs, strict=True))
    )
    values = first_draw(found.unchanged)
    try:
        check_policies(found.model, {k: values[k] for k in found.model.usage(values).read})
        check_observed_policies(replace(fit.model, policy=[switch]), fit.data, values)
    except InputError as error:
        cause = str(error).removeprefix(f"A policy cannot act on {name}").lstrip(":, ")
        raise InputError(
            f"{name} cannot change from a date, or for one group alone: {cause.partition('. ')[0]}"
            ". A counterfactual can change it for all time, or move a policy's date (--move)."
        ) from None
    return found


def _dates_of(policy: Intervention | Covariate, data: Data) -> dict[str, tuple[str, ...]]:
    """Each way to name a policy or one of its dates, and the dates that then move."""
    if isinstance(policy, Covariate):
        return dict.fromkeys(("all", *policy.parameters()), ("days",))
    roles: tuple[str, ...] = ("day",) if policy.end is None else ("day", "end")
    found = {x: roles for x in ("all", policy.size) if isinstance(x, str)}
    for role in roles:
        day = getattr(policy, role)
        found[day if isinstance(day, str) else in_words(data, day)] = (role,)
    return found


def _value(given: NumberOrName, draws: Draws) -> np.ndarray:
    return draws[given] if isinstance(given, str) else np.asarray(given, float)


def _moved(
    fit: Fit,
    scenario: Scenario,
    policy: Intervention | Covariate,
    moves: dict[str, timedelta | float],
) -> Scenario:
    """With a twin of the policy, which acts in its place in the changed draws."""
    role = "effect" if isinstance(policy, Covariate) else "size"
    if (strength := getattr(policy, role)) in [split(x.on)[0] for x in scenario.model.policy]:
        raise InputError(
            f"The policy on {policy.on} cannot move while its {role}, {strength}, changes in time. "
            "Do one or the other."
        )
    place = scenario.model.policy.index(policy)
    first, second = (unlisted(f"{role} of policy {len(scenario.model.policy)}{x}") for x in "ab")
    old, new = (_value(strength, draws) for draws in (scenario.unchanged, scenario.changed))
    pairs, dates = {first: (old, 0 * old), second: (0 * new, new)}, dict[str, Any]()
    for key, to in moves.items():
        roles = _dates_of(policy, fit.data)[key]
        own = (
            [np.asarray(policy.days)]
            if isinstance(policy, Covariate)
            else [_value(getattr(policy, x), scenario.changed) for x in roles]
        )
        if isinstance(to, timedelta):
            by = np.asarray(to / timedelta(days=1))
        elif key == "all" or isinstance(policy, Covariate):
            raise InputError(f"'{key}' has no one date to move. Give days, as in {key}=-7.")
        else:
            by = to - own[0]
        if not dates.keys().isdisjoint(roles):
            raise InputError(f"A date of the policy on {policy.on} is moved twice. Move it once.")
        dates |= {x: day + by for x, day in zip(roles, own, strict=True)}
    if isinstance(policy, Intervention):
        if policy.end is not None:
            start, end = (
                dates.get(x, _value(getattr(policy, x), scenario.changed)) for x in ("day", "end")
            )
            if np.any(end < start):
                raise InputError(
                    f"The policy on {policy.on} would end before it starts. Move both dates."
                )
        pairs |= {f"{second} {x}": (day, day) for x, day in dates.items() if day.ndim}
        dates = {x: f"{second} {x}" if day.ndim else float(day) for x, day in dates.items()}
    fields: list[dict[str, Any]] = [{role: first}, {role: second} | dates]
    twins = [replace(policy, **own) for own in fields]
    others = scenario.model.policy
    return scenario.adding((*others[:place], *twins, *others[place + 1 :]), pairs)


def _with_moves(fit: Fit, scenario: Scenario, move: Moves) -> Scenario:
    policies = [x for x in fit.model.policy if isinstance(x, Intervention | Covariate)]
    known = [key for policy in policies for key in _dates_of(policy, fit.data)]
    wanted: dict[str, timedelta | float] = {}
    for key, to in move.items():
        if not policies:
            raise InputError(
                "The fit has no intervention or covariate to move. Change a parameter."
            )
        if key not in known and not str(key).isidentifier():
            key = in_words(fit.data, day_of(fit.data, key))
        if key not in known:
            choices = ", ".join(dict.fromkeys(known))
            raise InputError(f"No policy has the date or the name {key}. Choose from: {choices}.")
        wanted[str(key)] = to if isinstance(to, timedelta) else day_of(fit.data, to)
    for policy in policies:
        if own := {k: to for k, to in wanted.items() if k in _dates_of(policy, fit.data)}:
            scenario = _moved(fit, scenario, policy, own)
    return scenario


def _drift_notices(model: Model, changes: Changes) -> list[Notice]:
    drifting = {each.on for each in model.drift}
    message = (
        "The drift still multiplies {0}, so the value given is not the one in force. To cut {0} by "
        "a share of what it then is, multiply it (--multiply)."
    )
    fixed = [k for k, v in changes.items() if not callable(v) and np.any(v)]
    return [Notice("changed-drift", message.format(k)) for k in fixed if array_name(k) in drifting]


def scenario_of(
    fit: Fit,
    draws: Draws,
    changes: Changes,
    since: float | None = None,
    until: float | None = None,
    move: Moves | None = None,
) -> Scenario:
    """`since` and `until` are in days since time 0. With neither, the start changes too."""
    model, shared = fit.model, _by_group(fit.model, draws, changes)
    span = (_ALWAYS if since is None else since, _NEVER if until is None else until)
    if span[0] >= span[1] or span[1] <= 0:
        raise InputError("The change would end before it starts. Give a later until (--until).")
    changed = changed_draws(fit, draws | shared, changes, fit.data.parameters())
    names = list(dict.fromkeys(x if x in changed else array_name(x) for x in changes))
    dated = [name for name in names if name in shared or span != (_ALWAYS, _NEVER)]
    if absent := [name for name in dated if name not in draws]:
        raise InputError(
            f"The fit has no {absent[0]} to change from. Give it a value in the study, such as 0. "
            + suggest(absent[0], draws)
        )
    kept = [name for name in draws if name not in names or name in dated]
    same = [k for k, v in draws.items() if k not in names or np.array_equal(v, changed[k])]
    notices = doubts(model, first_draw(changed), spared={*same, *fit.data.parameters()})
    notices += _drift_notices(model, changes)
    found = Scenario(model, draws, changed | {name: draws[name] for name in kept}, notices)
    for name in dated:
        found = _switched(fit, found, name, (draws | shared)[name], changed[name], span)
    return _with_moves(fit, found, move or {})
