"""Policies: dated factors that multiply one parameter, by default the transmission rate.

A field typed `NumberOrName` is a fixed number or the name of a parameter, which can be estimated.
"""

import math
import zlib
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import NumberOrName, Numbers, Params, Scalar, Time
from jaxepi.errors import InputError, Notice
from jaxepi.models.flows.reports import Published
from jaxepi.models.groups.groups import split
from jaxepi.models.news import News, held
from jaxepi.models.parameters import Parameter, unlisted


def resolve(value: NumberOrName, params: Params) -> Scalar:
    return params[value] if isinstance(value, str) else value


_SIZE = Parameter(-math.inf, 1.0, "share removed by an intervention", "", 0.5, 0.5)
_DAY = Parameter(meaning="start of an intervention", unit="days", typical=30.0, spread=30.0)
_RAMP = Parameter(0.0, math.inf, "length of a ramp", "days", 14.0, 1.0)
_END = Parameter(meaning="end of an intervention", unit="days", spread=30.0)
_DURATION = Parameter(0.0, math.inf, "duration of an intervention", "days", 30.0, 1.0)
_EFFECT = Parameter(meaning="effect of a covariate", typical=0.0, spread=1.0)
_HAIR = 1e-13  # Relative, and just more than a solver takes for a tie.


def _moment(params: Params, *parts: NumberOrName) -> Scalar:
    """The sum of the parts. If any is a parameter, it is earlier by a hair that their names set.

    A solver gives all that jumps at one time to one date. So dates that can move apart must not
    coincide, as they would where one intervention ends on the day that the next begins.
    """
    time = sum((resolve(part, params) for part in parts[1:]), resolve(parts[0], params))
    names = " ".join(part for part in parts if isinstance(part, str))
    hairs = 1 + zlib.crc32(names.encode()) % 997 + np.arange(np.size(time)).reshape(np.shape(time))
    return time * (1 - _HAIR * hairs) if names else time


@dataclass(frozen=True)
class Intervention:
    """From `day`, the parameter `on` loses the share `size`: at once, or over `ramp` days.

    It lasts for ever, or until the day `end`, or for a `duration` from `day`. It ends at once.
    """

    day: NumberOrName
    size: NumberOrName
    ramp: NumberOrName = 0.0
    on: str = "beta"
    end: NumberOrName | None = None
    duration: NumberOrName | None = None

    def __post_init__(self) -> None:
        if self.end is not None and self.duration is not None:
            raise InputError("An intervention has both an end and a duration. Give one of them.")
        for name, kind in self._roles().items():
            if not isinstance(value := getattr(self, name), str):
                kind.check(name, value)
        if isinstance(self.day, str) or isinstance(self.end, str | None):
            return
        if np.any(np.less(self.end, self.day)):
            raise InputError(
                f"An intervention ends on day {self.end}, before it starts on day {self.day}. "
                "Give a later end, or give its length as duration."
            )

    def _roles(self) -> dict[str, Parameter]:
        roles = {"day": _DAY, "size": _SIZE, "ramp": _RAMP}
        if self.end is not None:
            day = _DAY.typical if isinstance(self.day, str) else float(np.max(self.day))
            roles["end"] = _END._replace(typical=day + _DURATION.typical)
        return roles if self.duration is None else roles | {"duration": _DURATION}

    def span(self, params: Params) -> tuple[Scalar, Scalar | None]:
        """The times at which it starts and ends."""
        start = _moment(params, self.day)
        if self.duration is not None:
            return start, _moment(params, self.day, self.duration)
        return start, None if self.end is None else _moment(params, self.end)

    def factor(self, t: Time, params: Params) -> Array:
        (start, end), ramp = self.span(params), resolve(self.ramp, params)
        elapsed = t - start
        sloping = elapsed / jnp.where(ramp > 0, ramp, 1.0)
        progress = jnp.where(elapsed < 0, 0.0, jnp.where(elapsed >= ramp, 1.0, sloping))
        if end is not None:
            progress = jnp.where(t - end < 0, progress, 0.0)
        return 1 - resolve(self.size, params) * progress

    def breakpoints(self, params: Params) -> Array:
        start, end = self.span(params)
        days = [start, None if self.ramp == 0 else _moment(params, self.day, self.ramp), end]
        return jnp.concatenate([jnp.ravel(each) for each in days if each is not None])

    def parameters(self) -> dict[str, Parameter]:
        roles = ((getattr(self, role), kind) for role, kind in self._roles().items())
        return {name: kind for name, kind in roles if isinstance(name, str)}


@dataclass(frozen=True)
class Covariate:
    """A series that multiplies the parameter `on`; `values[i]` holds from `days[i]` to the next.

    The factor is value**effect with `link="power"`, and exp(effect·value) with
    `link="exponential"`. The first and last values hold before and after the series. With
    `interpolate`, the value moves in a straight line from each day to the next.

    `effect` is a number, or the name of a parameter.
    """

    days: Sequence[float]
    values: Sequence[float]
    effect: NumberOrName = 1.0
    link: str = "power"
    on: str = "beta"
    interpolate: bool = False

    def __post_init__(self) -> None:
        days, values = np.asarray(self.days, float), np.asarray(self.values, float)
        if days.ndim != 1 or days.shape != values.shape or not days.size:
            raise InputError("A covariate needs one value for each of its days.")
        if not (np.isfinite(days).all() and np.isfinite(values).all() and all(np.diff(days) > 0)):
            raise InputError("A covariate needs increasing days and no missing value. Drop those.")
        if self.link not in ("power", "exponential"):
            raise InputError(f"Unknown link '{self.link}'. Choose 'power' or 'exponential'.")
        if self.link == "power" and values.min() <= 0:
            raise InputError(
                f"The covariate on {self.on} has the value {values.min():g}, and link 'power' "
                "needs positive values. Use link 'exponential' for a change around zero."
            )
        object.__setattr__(self, "days", tuple(days.tolist()))
        object.__setattr__(self, "values", tuple(values.tolist()))

    def factor(self, t: Time, params: Params) -> Array:
        return self._factor(t, params, np.asarray(self.values), np)

    def _factor(self, t: Time, params: Params, values: Any, xp: Any) -> Array:
        if self.interpolate:
            value = jnp.interp(t, np.asarray(self.days), values)
            log = jnp.log(value) if self.link == "power" else value
        else:
            log = held(self.days, xp.log(values) if self.link == "power" else values, t)
        return jnp.exp(resolve(self.effect, params) * log)

    def breakpoints(self, params: Params) -> Array:
        return jnp.asarray(np.asarray(self.days))

    def parameters(self) -> dict[str, Parameter]:
        return {self.effect: _EFFECT} if isinstance(self.effect, str) else {}


@dataclass(frozen=True)
class Switch:
    """In a scenario, the parameter `on` has another value between two times.

    That is the old one times a factor, so that any drift stays; and plus an offset, in case it was
    0. Unlike an intervention, it is no part of people's activity.
    """

    on: str

    def parameters(self) -> dict[str, Parameter]:
        roles = ("start", "end", "factor", "offset")
        return {unlisted(f"{role} of the switch on {self.on}"): Parameter() for role in roles}

    def breakpoints(self, params: Params) -> Array:
        return jnp.stack([params[name] for name in list(self.parameters())[:2]])

    def factor_and_offset(self, t: Time, params: Params) -> tuple[Array, Array]:
        start, end, factor, offset = (params[name] for name in self.parameters())
        outside = (t - start < 0) | (t - end >= 0)
        return jnp.where(outside, 1.0, factor), jnp.where(outside, 0.0, offset)


type Policy = Intervention | Covariate | Switch | News | Published


def in_order(policy: Iterable[Policy]) -> list[Policy]:
    """The news first, and each policy after those that act on its own size or effect."""
    waiting, done = sorted(policy, key=lambda each: not isinstance(each, News)), list[Policy]()
    while waiting:
        changing = {split(each.on)[0] for each in waiting}
        ready = next((x for x in waiting if changing.isdisjoint(x.parameters())), None)
        if ready is None:
            names = sorted(changing & {name for each in waiting for name in each.parameters()})
            raise InputError(
                f"The policy on {names[0]} depends on {names[0]} itself. Give its size, day or "
                "effect a parameter of its own."
            )
        waiting.remove(ready)
        done.append(ready)
    return done


def left_out(
    policy: Iterable[Policy],
    params: Params,
    what: str,
    value: Callable[[Params], Numbers] | None = None,
) -> list[Notice]:
    """Covariates whose factor never comes near 1, so that without them the model is another one.

    `what` was worked out with no policy. If `value` computes it, those that cannot move it pass.
    """
    notices = []
    for each in policy:
        whole = split(each.on)[0]
        if not (isinstance(each, Covariate) and whole in params):
            continue
        logs = np.log(each.values) if each.link == "power" else np.asarray(each.values)
        effect = params.get(each.effect, 0.0) if isinstance(each.effect, str) else each.effect
        reach = np.multiply.outer([logs.min(), logs.max()], np.asarray(effect))
        nearest = np.exp(np.clip(0, reach.min(axis=0), reach.max(axis=0)))
        factor = nearest.flat[np.abs(np.log(nearest)).argmax()]
        if 0.5 <= factor <= 2:
            continue
        moved = {**params, whole: params[whole] * factor}
        if value and np.allclose(value(moved), value(params), rtol=0.01, atol=0):
            continue
        message = (
            f"{what} leaves out the covariate on {each.on}, which multiplies it by {factor:.3g} or "
            f"{'more' if factor > 1 else 'less'} throughout, so it describes no time in that "
            f"series. Make the covariate relative, and give {each.on} its real value."
        )
        notices.append(Notice("covariate-left-out", message))
    return notices
