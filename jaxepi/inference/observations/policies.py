"""Policies on a series' own parameters, such as a covariate on the share reported.

A policy is a function of time, and a value covers an interval. What is counted on each day is
weighed by that day's factor: the day of the report, if there is a delay.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, Time
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.models.policy import Covariate, Intervention, Switch

Dated = Intervention | Covariate | Switch

# The two-point Gauss rule, which is exact for a product of up to three ramps.
_NODES = 0.5 + np.array([-0.5, 0.5]) / math.sqrt(3)


def weighing_span(edges: np.ndarray) -> float:
    """Over which a count's events are taken as evenly spread: a day, or part of a shorter step."""
    steps = np.diff(edges)
    if (longest := steps.max()) > 1 - 1e-6:
        return 1.0
    return float(np.clip(steps.min(), longest / 50, longest / 7))


def policies_on(model: Model, names: Iterable[object]) -> list[Dated]:
    names = list(names)
    dated = (each for each in model.policy if isinstance(each, Dated))
    return [each for each in dated if split(each.on)[0] in names]


@jax.tree_util.register_static
@dataclass(frozen=True)
class PolicyFactor:
    """What the model's policies do to the product of the parameters `names`."""

    model: Model
    names: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, *roles: object) -> "PolicyFactor | None":
        """None unless one of the `roles` is the name of a parameter that has a policy."""
        names = tuple(role for role in roles if policies_on(model, [role]))
        return cls(model, tuple(map(str, names))) if names else None

    @property
    def policies(self) -> list[Dated]:
        """Those on the `names`, and those on the sizes and effects of these, and so on."""
        names = set(self.names)
        for _ in self.model.policy:
            names |= {x for each in policies_on(self.model, names) for x in each.parameters()}
        return policies_on(self.model, names)

    @property
    def covariate_days(self) -> np.ndarray:
        days = [each.days for each in self.policies if isinstance(each, Covariate)]
        return np.unique(np.concatenate([np.zeros(0), *days]))

    def at(self, t: Time, params: Params, group: Numbers | int | None) -> Array:
        now = self.model.params_at(t, params)
        factor = jnp.asarray(math.prod(now[name] / params[name] for name in self.names))
        return factor[group] if factor.ndim and group is not None else factor

    def mean(
        self, t0: Array, t1: Array, longest: float, params: Params, group: Numbers | int | None
    ) -> Array:
        """Over a span of at most `longest` days. It is cut at each jump, so a date has a slope."""
        cuts, days = [jnp.stack([t0, t1])], self.covariate_days
        if days.size:
            most = int(
                (np.searchsorted(days, days + longest, "right") - np.arange(days.size)).max()
            )
            first = jnp.searchsorted(days, t0, side="right", method="scan_unrolled")
            cuts.append(lax.dynamic_slice_in_dim(jnp.asarray(days), first, most))
        for each in self.policies:
            if not isinstance(each, Covariate):
                cuts.append(each.breakpoints(params))
        # Not `clip`, which at a tie would give the date half of its slope.
        edges = jnp.sort(jnp.concatenate(cuts))
        edges = jnp.where(edges < t0, t0, jnp.where(edges > t1, t1, edges))
        shares = jnp.diff(edges) / jnp.where(t1 > t0, t1 - t0, 1.0)
        times = edges[:-1, None] + jnp.diff(edges)[:, None] * _NODES
        factors = jnp.vectorize(lambda t: self.at(t, params, group))(times).mean(axis=1)
        return jnp.where(t1 > t0, (shares * factors).sum(), factors[0])
