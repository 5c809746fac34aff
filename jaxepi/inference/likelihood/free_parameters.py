"""The space that is searched and sampled: free parameters in unconstrained coordinates.

A coordinate z is the log of a positive parameter, the logit of a bounded one, or the parameter
itself. A prior is cut to its parameter's range.
"""

import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array

from jaxepi.custom_types import Numbers, Scalar
from jaxepi.errors import InputError
from jaxepi.inference.likelihood.priors import Prior, weak_prior
from jaxepi.inference.likelihood.supports import check_draws, support
from jaxepi.models.model import Model
from jaxepi.models.parameters import FAMILY_PARAMETERS, Parameter, as_float

# Prior quantiles are tabulated at these probabilities.
LEVELS = (np.arange(1000) + 0.5) / 1000
_BATCH = 2048

# For each parameter: a number that fixes it, its prior, or "estimate".
type Priors = Mapping[str, Scalar | dist.Distribution | Prior | str]


class _Ordered(eqx.Module):
    """A distribution with its arrays in a fixed order.

    numpyro orders them by string hash, which differs between processes, so that compiled code
    would never be found in JAX's persistent cache.
    """

    arrays: dict[str, Any]
    kind: Any = eqx.field(static=True)
    settings: Any = eqx.field(static=True)

    @classmethod
    def of(cls, value: Any) -> Any:
        if not isinstance(value, dist.Distribution):
            return jax.tree.map(lambda leaf: np.asarray(leaf, float), value)
        arrays, settings = value.tree_flatten()
        named = zip(value.gather_pytree_data_fields(), arrays, strict=True)
        return cls({name: cls.of(item) for name, item in named}, type(value), settings)

    def distribution(self) -> Any:
        items = [self.arrays[name] for name in self.kind.gather_pytree_data_fields()]
        arrays = [item.distribution() if isinstance(item, _Ordered) else item for item in items]
        return self.kind.tree_unflatten(self.settings, arrays)


class Space(eqx.Module):
    names: tuple[str, ...]
    kinds: tuple[str, ...]
    priors: tuple[_Ordered, ...]
    low: np.ndarray
    high: np.ndarray
    fixed: dict[str, np.ndarray]

    def _value(self, index: int, z: Any, xp: Any) -> tuple[Any, Any]:
        """A parameter, and the log of its derivative in z."""
        kind, low, high = self.kinds[index], self.low[index], self.high[index]
        if kind == "interval":
            below, above = xp.logaddexp(0, -z), xp.logaddexp(0, z)
            return low + (high - low) * xp.exp(-below), xp.log(high - low) - below - above
        if kind == "real":
            return z, xp.zeros_like(z)
        return (low + xp.exp(z) if kind == "above" else high - xp.exp(z)), z

    def params(self, z: Array) -> dict[str, Numbers]:
        free = {name: self._value(i, z[i], jnp)[0] for i, name in enumerate(self.names)}
        return self.fixed | free

    def values(self, z: np.ndarray) -> np.ndarray:
        """The free parameters, along the last axis."""
        with np.errstate(over="ignore"):
            return np.stack([self._value(i, z[..., i], np)[0] for i in range(len(self.names))], -1)

    def named(self, z: np.ndarray) -> dict[str, np.ndarray]:
        """Every parameter at one point."""
        return self.fixed | dict(zip(self.names, self.values(z), strict=True))

    def slopes(self, z: np.ndarray) -> np.ndarray:
        """The derivative of each parameter in its coordinate."""
        logs = np.array([self._value(i, z[i], np)[1] for i in range(len(self.names))])
        return np.exp(logs) * np.where(np.array(self.kinds) == "below", -1, 1)

    def log_priors(self, z: Array) -> Array:
        """The prior log density of each coordinate."""
        terms = []
        for index, prior in enumerate(self.priors):
            value, log_slope = self._value(index, z[index], jnp)
            terms.append(prior.distribution().log_prob(value) + log_slope)
        return jnp.stack(terms)


def is_free(value: object) -> bool:
    return isinstance(value, Prior | dist.Distribution | str)


def describe(model: Model, name: str) -> Parameter:
    """A model's parameter; one of a user's model has no range unless that model declares it."""
    return model.parameter(name) or Parameter()


def resolve_prior(name: str, given: Any, parameter: Parameter) -> Any:
    if isinstance(given, dist.Distribution):
        if given.shape() != () or given.support.is_discrete:
            raise InputError(f"The prior of {name} must be continuous and for a single number.")
    elif not is_free(given) and as_float(name, given).ndim:
        raise InputError(f"{name} must be one number. Keep a table inside the model's function.")
    if not isinstance(given, str):
        return given
    if given != "estimate":
        raise InputError(f'{name} = {given!r} is unclear. Give a number, a prior, or "estimate".')
    if parameter == Parameter():
        parameter = FAMILY_PARAMETERS.get(name, Parameter(0.0))
    return weak_prior(parameter)


def build_space(parameters: Priors, ranges: Mapping[str, Parameter]) -> Space:
    """`parameters` holds numbers and resolved priors."""
    names, kinds, priors, bounds = [], [], [], []
    for name, given in parameters.items():
        if not is_free(given):
            continue
        prior = given.distribution() if isinstance(given, Prior) else given
        low, high = support(prior)
        low, high = max(low, ranges[name].low), min(high, ranges[name].high)
        if low >= high:
            raise InputError(
                f"The prior of {name} lies outside its range. "
                f"Give one for values {ranges[name].describe_range()}."
            )
        finite = (math.isfinite(low), math.isfinite(high))
        kinds.append(["real", "below", "above", "interval"][2 * finite[0] + finite[1]])
        names.append(name)
        priors.append(_Ordered.of(prior))
        bounds.append((low, high))
    if not names:
        raise InputError(
            'Every parameter is fixed, so there is nothing to fit. Give one a prior, or "estimate".'
        )
    fixed = {name: as_float(name, v) for name, v in parameters.items() if name not in names}
    lows, highs = np.array(bounds).T
    return Space(tuple(names), tuple(kinds), tuple(priors), lows, highs, fixed)


@eqx.filter_jit
def _log_priors(space: Space, grid: Array) -> Array:
    return jax.vmap(space.log_priors)(grid)


def log_priors(space: Space, grid: np.ndarray) -> np.ndarray:
    """For each row of `grid`, in batches of one size, so that any number compiles once."""
    batches = np.resize(grid, (-(-len(grid) // _BATCH), _BATCH, grid.shape[1]))
    return np.concatenate([_log_priors(space, batch) for batch in batches])[: len(grid)]


def prior_quantiles(space: Space) -> np.ndarray:
    """Each coordinate's prior quantiles at `LEVELS`, by quadrature: few priors can give them."""
    offsets = 1e-9 * np.sinh(np.linspace(-45, 45, 9001))[:, None]
    centre, columns = np.zeros(len(space.names)), np.arange(len(space.names))
    for _ in range(4):  # Each pass centres the grid, which is finest in the middle, on the mode.
        grid = centre + offsets
        density = log_priors(space, grid)
        density[~np.isfinite(density)] = -np.inf
        centre = grid[density.argmax(axis=0), columns]
    quantiles = []
    for name, points, logs in zip(space.names, grid.T, density.T, strict=True):
        if not logs.max() - 10 > max(logs[0], logs[-1]):
            raise InputError(
                f"The prior of {name} is improper or has invalid arguments. Change it."
            )
        height = np.exp(logs - logs.max())
        mass = np.append(0, np.cumsum(np.diff(points) * (height[1:] + height[:-1])))
        quantiles.append(np.interp(LEVELS, mass / mass[-1], points))
    table = np.stack(quantiles, axis=1)
    for index, values in enumerate(space.values(table).T):
        ends = (space.low[index], space.high[index])
        check_draws(space.names[index], space.priors[index].distribution(), values, ends)
    return table


def prior_medians(model: Model, priors: Priors) -> dict[str, float]:
    ranges = {name: describe(model, name) for name in priors}
    resolved = {name: resolve_prior(name, prior, ranges[name]) for name, prior in priors.items()}
    space = build_space(resolved, ranges)
    medians = space.values(np.median(prior_quantiles(space), axis=0))
    return dict(zip(space.names, medians.tolist(), strict=True))
