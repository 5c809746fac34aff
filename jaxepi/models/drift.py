"""Drift: a parameter that wanders for reasons that the model does not name."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import NumberOrName, Params, Scalar
from jaxepi.errors import InputError, suggest
from jaxepi.models.groups.groups import split
from jaxepi.models.parameters import Overlay, Parameter
from jaxepi.models.policy import resolve

STEPS, LINKS = ("normal", "student-t"), ("log", "logit")
_SD = Parameter(0.0, math.inf, "sd of the drift over a week", "", 0.1, 1.0)
_TIMESCALE = Parameter(1.0, math.inf, "time over which the drift reverts", "days", 90.0, 1.0)


@dataclass(frozen=True)
class Drift:
    """The parameter `on` is multiplied by exp(x), where x wanders from 0. Fits integrate x out.

    - `on`: any positive parameter of the model, or one that is a series' share reported.
    - `sd`: the standard deviation of x's random change over a week.
    - `timescale`: the days over which x reverts to 0. With none, x is a random walk.
    - `common`: in a pooled fit, x is one path for all regions, beside any drift of their own.
      Anywhere else there is one region, and it is a drift like any other.
    - `steps`: "normal", or "student-t" for a path that is mostly quiet and sometimes jumps, as at a
      lockdown. Those have two degrees of freedom, and `sd` is their scale.
    - `link`: "log", or "logit" for a share, which stays below 1 since its odds are multiplied.

    Each of `sd` and `timescale` is a number, the name of a parameter, or "estimate", which names
    it drift_NAME or timescale_NAME, after common_ for a common drift. A fit estimates such a
    parameter unless it is given a value. Random runs and the noise spectrum use the value given.
    Everything else takes x = 0.
    """

    on: str = "beta"
    sd: NumberOrName = "estimate"
    timescale: NumberOrName | None = None
    common: bool = False
    steps: str = "normal"
    link: str = "log"

    def __post_init__(self) -> None:
        if self.steps not in STEPS:
            cause = f"A drift cannot take the steps '{self.steps}'"
            raise InputError(f"{cause}. {suggest(str(self.steps), STEPS)}")
        if self.link not in LINKS:
            raise InputError(f"A drift has no link '{self.link}'. {suggest(str(self.link), LINKS)}")
        if not isinstance(self.on, str):
            raise InputError(f"Drift acts on a parameter, not on {self.on!r}. Give its name.")
        if not isinstance(self.common, bool):
            raise InputError(f"common = {self.common!r} is unclear. Give True or False.")
        for role, prefix, kind in (("sd", "drift", _SD), ("timescale", "timescale", _TIMESCALE)):
            value = getattr(self, role)
            if isinstance(value, str):
                if value.casefold() == "estimate":
                    object.__setattr__(self, role, "common_" * self.common + f"{prefix}_{self.on}")
            elif value is not None or role == "sd":
                kind.check(role, value)
                object.__setattr__(self, role, float(value))

    @property
    def is_heavy(self) -> bool:
        return self.steps != "normal"

    @property
    def is_lognormal(self) -> bool:
        return not self.is_heavy and self.link == "log"

    def volatility(self, params: Params) -> Scalar:
        """dx = volatility·dW − reversion·x·dt, with t in days."""
        return resolve(self.sd, params) / math.sqrt(7)

    def reversion(self, params: Params) -> Scalar:
        return 0.0 if self.timescale is None else 1 / resolve(self.timescale, params)

    def parameters(self) -> dict[str, Parameter]:
        roles = ((self.sd, _SD), (self.timescale, _TIMESCALE))
        return {name: kind for name, kind in roles if isinstance(name, str)}


def drifted(drifts: Sequence[Drift], params: Params, x: Array) -> Params:
    """The parameters, each that drifts (or its odds) multiplied by exp of its entries of `x`."""
    logs: dict[str, Array] = {}
    for at, drift in enumerate(drifts):
        logs[drift.on] = logs[drift.on] + x[at] if drift.on in logs else x[at]
    shares = {drift.on for drift in drifts if drift.link == "logit"}

    def moved(name: str, whole: str) -> Array:
        value = params[name] * jnp.exp(logs[whole])
        if whole not in shares:
            return value
        return jnp.where(params[name] <= 1, value / (1 - params[name] + value), jnp.nan)

    wholes = {name: split(name)[0] for name in params}
    return Overlay(params, {k: moved(k, whole) for k, whole in wholes.items() if whole in logs})
