"""Regions made alike in form, so that one compiled program serves them all.

What differs between their policies becomes fixed parameters, which are data to compiled code.
Shorter series are padded with values that are not seen, and with cells of no length.
"""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, Time
from jaxepi.inference.density.log_density import by_form
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.models.news import News
from jaxepi.models.policy import Covariate, Intervention, Policy

# A solve stops at every region's days, which is worth it unless they are so many times its own.
_MOST_DAYS = 8
# What pads each of these fields of a state-space model. Any other repeats its last entry.
_PADDING = {"seen": False, "due": -1, "intervals": 2**30}


@dataclass(frozen=True)
class _TabledCovariate(Covariate):
    """Compiled code reads its values from the parameter `table`."""

    values: Sequence[float] = field(compare=False)
    table: str = ""

    def factor(self, t: Time, params: Params) -> Array:
        return self._factor(t, params, params[self.table], jnp)


def as_table(covariate: Covariate, name: str) -> Covariate:
    """The covariate, with its values read from the parameter `name`."""
    given: dict[str, Any] = vars(covariate) | {"table": name}
    return _TabledCovariate(**given)


@dataclass(frozen=True, repr=False)
class _TabledNews(News):
    values: Sequence[float] = field(compare=False)
    table: str = ""

    def factor(self, t: Time, params: Params) -> Array:
        return self._heard(t, jnp.pad(params[self.table], (1, 0)))


def _tabled(policies: Sequence[Any], name: str) -> list[tuple[Policy, dict[str, Any]]]:
    """Each region's policy as one that they can share, with the parameters that it then needs."""
    kind, found = type(policies[0]), list[Any]()
    if len({*policies}) == 1 or {*map(type, policies)} != {kind}:
        return [(each, {}) for each in policies]
    if kind is Intervention:
        columns = {x: [getattr(each, x) for each in policies] for x in ("day", "end")}
        own = [
            x for x, days in columns.items() if all(isinstance(day, int | float) for day in days)
        ]
        names: dict[str, Any] = {x: f"{name} {x}" for x in own}
        return [
            (dataclasses.replace(each, **names), {names[x]: getattr(each, x) for x in own})
            for each in policies
        ]
    days = np.unique(np.concatenate([each.days for each in policies]))
    if len(days) > _MOST_DAYS * max(len(each.days) for each in policies):
        return [(each, {}) for each in policies]
    for each in policies:
        before = 0.0 if kind is News else each.values[0]
        values = np.append(before, each.values)[np.searchsorted(each.days, days, "right")]
        if kind is News:
            found.append((_TabledNews(days.tolist(), values.tolist(), table=name), {name: values}))
            continue
        values = np.interp(days, each.days, each.values) if each.interpolate else values
        moved = dataclasses.replace(each, days=days, values=values)
        found.append((as_table(moved, name), {name: values}))
    return found


def with_one_model(regions: Sequence[Posterior]) -> list[Posterior]:
    policies = [each.model.policy for each in regions]
    if len({*map(len, policies)}) > 1 or len({*policies}) == 1:
        return list(regions)
    columns = [_tabled(own, f"policy {at}") for at, own in enumerate(zip(*policies, strict=True))]
    return [
        region.keeping_prior(
            model=dataclasses.replace(region.model, policy=[policy for policy, _ in own]),
            parameters={**region.parameters, **{k: v for _, more in own for k, v in more.items()}},
        )
        for region, own in zip(regions, zip(*columns, strict=True), strict=True)
    ]


def padded_alike[T](trees: Sequence[T]) -> list[T]:
    """Those that differ only in the lengths of their arrays, all padded to the longest."""

    def pad(path: tuple, leaf: Any, shape: np.ndarray) -> Any:
        if not np.ndim(leaf) or leaf.shape == tuple(shape):
            return leaf
        more = [(0, size) for size in shape - leaf.shape]
        filler = _PADDING.get(getattr(path[-1], "name", ""))
        return (
            np.pad(leaf, more, "edge")
            if filler is None
            else np.pad(leaf, more, constant_values=filler)
        )

    found = list(trees)
    for places in by_form(trees, shapes=False):
        others = (trees[at] for at in places)
        shapes = jax.tree.map(lambda *leaves: np.max([*map(np.shape, leaves)], axis=0), *others)
        for at in places:
            found[at] = jax.tree.map_with_path(pad, trees[at], shapes)
    return found


def with_one_length(regions: Sequence[Posterior]) -> list[Posterior]:
    likelihoods = padded_alike([each.likelihood for each in regions])
    return [each.but(likelihood=own) for each, own in zip(regions, likelihoods, strict=True)]
