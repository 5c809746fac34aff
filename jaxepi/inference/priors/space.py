"""The space that is searched and sampled: free parameters in unconstrained coordinates.

A coordinate z is the log of a positive number, the logit of a bounded one, or the number itself.
An array has one for each element that is free. A prior is cut to its parameter's range.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxepi.custom_types import Numbers
from jaxepi.errors import InputError
from jaxepi.inference.priors.named import weak_prior
from jaxepi.inference.priors.supports import support
from jaxepi.inference.priors.terms import Term, as_distribution, is_free, terms_of
from jaxepi.models.arrays import (
    Given,
    Labeller,
    Shape,
    check_shape,
    element_names,
    entries,
    is_list,
    plain_axes,
    shape_of,
)
from jaxepi.models.model import Model
from jaxepi.models.parameters import FAMILY_PARAMETERS, Parameter, as_float

# By which ends of the range are finite.
_KINDS = ("real", "below", "above", "interval")

# For each parameter: a number or array that fixes it, its prior, "estimate", or a list of those.
type Priors = Mapping[str, Given]


def _transformed(kinds: Collection[str], low: Any, high: Any, z: Any, xp: Any) -> tuple[Any, Any]:
    """Values, and the logs of their derivatives in z. `kinds` are those that occur."""
    if len(kinds) > 1:
        found, code = (0.0, 0.0), 2 * xp.isfinite(low) + xp.isfinite(high)
        for kind in sorted(kinds):
            own = code == _KINDS.index(kind)
            safe = xp.where(own, low, 0.0), xp.where(own, high, 1.0), xp.where(own, z, 0.0)
            value, log_slope = _transformed({kind}, *safe, xp)
            found = xp.where(own, value, found[0]), xp.where(own, log_slope, found[1])
        return found
    if "interval" in kinds:
        below, above = xp.logaddexp(0, -z), xp.logaddexp(0, z)
        return low + (high - low) * xp.exp(-below), xp.log(high - low) - below - above
    if "real" in kinds:
        return z, xp.zeros_like(z)
    return (low + xp.exp(z) if "above" in kinds else high - xp.exp(z)), z


class Block(eqx.Module):
    """One free parameter, whose coordinates are `z[span]`.

    If some of its elements are fixed, `held` has their values, and `sources` says of every element
    where to find it among the free values followed by those.
    """

    name: str = eqx.field(static=True)
    shape: Shape = eqx.field(static=True)
    span: slice = eqx.field(static=True)
    terms: tuple[Term, ...]
    held: np.ndarray | None = None
    sources: np.ndarray | None = None

    def whole(self, values: Any, xp: Any) -> Any:
        """The parameter, from its free elements along the last axis."""
        leading = values.shape[:-1]
        if self.held is not None:
            held = xp.broadcast_to(self.held, (*leading, len(self.held)))
            values = xp.concatenate([values, held], axis=-1)[..., self.sources]
        return values.reshape((*leading, *self.shape))

    def free(self, whole: Any) -> Any:
        """The inverse of `whole`."""
        flat = whole.reshape((*whole.shape[: whole.ndim - len(self.shape)], -1))
        count = self.span.stop - self.span.start
        return flat if self.sources is None else flat[..., np.argsort(self.sources)[:count]]


class Space(eqx.Module):
    """`names`, `kinds`, `low` and `high` have an entry for each coordinate."""

    names: tuple[str, ...] = eqx.field(static=True)
    kinds: tuple[str, ...] = eqx.field(static=True)
    blocks: tuple[Block, ...]
    low: np.ndarray
    high: np.ndarray
    fixed: dict[str, np.ndarray]

    def _values(self, span: slice, z: Any, xp: Any) -> tuple[Any, Any]:
        kinds = set(self.kinds[span])
        return _transformed(kinds, self.low[span], self.high[span], z[..., span], xp)

    @property
    def owners(self) -> list[str]:
        """The parameter to which each coordinate belongs."""
        return [block.name for block in self.blocks for _ in self.names[block.span]]

    def params(self, z: Array) -> dict[str, Numbers]:
        free = {b.name: b.whole(self._values(b.span, z, jnp)[0], jnp) for b in self.blocks}
        return self.fixed | free

    def values(self, z: np.ndarray) -> np.ndarray:
        """The free elements, along the last axis."""
        with np.errstate(over="ignore"):
            return np.array(self._values(slice(None), z, np)[0])

    def named(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Every parameter at one point. Given many points, each free one has their axes first."""
        values = self.values(z)
        return self.fixed | {b.name: b.whole(values[..., b.span], np)[()] for b in self.blocks}

    def log_slopes(self, z: Any, xp: Any = np) -> Any:
        with np.errstate(over="ignore"):
            return self._values(slice(None), z, xp)[1]

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each element in its coordinate."""
        return np.exp(self.log_slopes(z)) * np.where(np.array(self.kinds) == "below", -1, 1)

    def coordinates(self, values: Any, places: np.ndarray | slice, xp: Any = np) -> Any:
        """The inverse of `values`, for the elements at these places; NaN outside their range."""
        low, high = self.low[places], self.high[places]
        with np.errstate(all="ignore"):
            above = xp.log(xp.where(np.isfinite(low), values - low, 1.0))
            below = xp.log(xp.where(np.isfinite(high), high - values, 1.0))
        bounded = xp.where(np.isfinite(low), above - below, below)
        return xp.where(np.isfinite(low) | np.isfinite(high), bounded, values)

    def log_priors(self, z: Array) -> Array:
        """The prior log density of each coordinate. Correlated ones share theirs equally."""
        found = []
        for block in self.blocks:
            values, log_slopes = self._values(block.span, z, jnp)
            found.append(sum((term.log_density(values) for term in block.terms), log_slopes))
        return jnp.concatenate(found)


def describe(model: Model, name: str) -> Parameter:
    """A model's parameter; one of a user's model has no range unless that model declares it."""
    return model.parameter(name) or Parameter()


def resolve_prior(name: str, given: Given, parameter: Parameter) -> Given:
    """`given`, checked, with a weak prior for each "estimate"."""
    if is_list(given):
        resolved = tuple(resolve_prior(name, each, parameter) for each in given)
        check_shape(name, resolved)
        return resolved if is_free(resolved) else as_float(name, resolved)
    if not isinstance(given, str):
        check_shape(name, given if is_free(given) else as_float(name, given))
        return given
    if given != "estimate":
        raise InputError(f'{name} = {given!r} is unclear. Give a number, a prior, or "estimate".')
    if parameter == Parameter():
        parameter = FAMILY_PARAMETERS.get(name, Parameter(0.0))
    return weak_prior(parameter)


def _block(name: str, given: Given, parameter: Parameter, start: int) -> tuple[Block, Any, Any]:
    """A block, which of its elements are free, and their ends."""
    priors: list[dist.Distribution] = []
    held, free = [], []
    for entry in entries(given):
        free += [is_free(entry)] * math.prod(shape_of(entry))
        if free[-1]:
            priors.append(as_distribution(name, entry))
        else:
            parameter.check(name, as_float(name, entry))
            held += np.ravel(entry).tolist()
    ends = np.hstack([np.reshape(support(prior), (2, -1)) for prior in priors])
    ends = np.array([np.maximum(ends[0], parameter.low), np.minimum(ends[1], parameter.high)])
    if (ends[0] >= ends[1]).any():
        raise InputError(
            f"The prior of {name} lies outside its range. "
            f"Give one for values {parameter.describe_range()}."
        )
    sources = np.argsort(np.argsort(np.logical_not(free), kind="stable"))
    partly = (np.array(held, float), sources) if held else ()
    span = slice(start, start + sum(free))
    return Block(name, shape_of(given), span, terms_of(priors), *partly), free, ends


def build_space(
    parameters: Priors, ranges: Mapping[str, Parameter], labeller: Labeller = plain_axes
) -> Space:
    """`parameters` holds numbers and resolved priors."""
    names: list[str] = []
    blocks, bounds, fixed = [], [], {}
    for name, given in parameters.items():
        if not is_free(given):
            fixed[name] = as_float(name, given)
            continue
        block, free, ends = _block(name, given, ranges[name], len(names))
        elements = element_names(name, labeller(name, block.shape))
        names += [element for element, own in zip(elements, free, strict=True) if own]
        blocks.append(block)
        bounds.append(ends)
    if not names:
        raise InputError(
            'Every parameter is fixed, so there is nothing to fit. Give one a prior, or "estimate".'
        )
    low, high = np.hstack(bounds)
    kinds = tuple(_KINDS[code] for code in 2 * np.isfinite(low) + np.isfinite(high))
    return Space(tuple(names), kinds, tuple(blocks), low, high, fixed)
