"""The priors in numbers: quantiles, draws and precision, all in the coordinates of a `Space`.

They place the starts of a search and scale its steps. The density itself is never taken from them.
"""

from collections.abc import Callable, Iterator

import jax
import numpy as np
import numpyro.distributions as dist

from jaxepi.errors import InputError
from jaxepi.inference.density.log_density import PriorTable, log_priors
from jaxepi.inference.priors.space import Priors, Space, build_space, describe, resolve_prior
from jaxepi.inference.priors.supports import check_draws
from jaxepi.inference.priors.terms import is_free
from jaxepi.models.arrays import Given, shape_of
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter

# Prior quantiles are tabulated at these probabilities.
LEVELS = (np.arange(1000) + 0.5) / 1000
# A correlated prior must put at least one draw in so many inside its parameter's range.
_MOST_TRIES = 50


def _priors(space: Space, correlated: bool) -> Iterator[tuple[str, dist.Distribution, np.ndarray]]:
    """Each prior that is correlated, or each that is not, with its coordinates."""
    for block in space.blocks:
        for term in (term for term in block.terms if term.correlated == correlated):
            for prior, places in term.each(len(space.names[block.span])):
                yield block.name, prior, block.span.start + places


def _by_quadrature(space: Space, wanted: np.ndarray, levels: np.ndarray = LEVELS) -> np.ndarray:
    """The quantiles of the `wanted` coordinates, which few priors can give themselves."""
    offsets = 1e-9 * np.sinh(np.linspace(-45, 45, 9001))[:, None]
    centre, columns = np.zeros(len(space.names)), np.arange(len(space.names))
    for _ in range(4):  # Each pass centres the grid, which is finest in the middle, on the mode.
        grid = centre + offsets
        density = log_priors(space, grid)
        density[~np.isfinite(density)] = -np.inf
        centre, before = np.where(wanted, grid[density.argmax(axis=0), columns], 0.0), centre
        if np.array_equal(centre, before):
            break
    table = np.zeros((len(levels), len(wanted)))
    for index in np.flatnonzero(wanted):
        points, logs = grid[:, index], density[:, index].copy()
        if not logs.max() - 10 > max(logs[0], logs[-1]):
            raise InputError(
                f"The prior of {space.names[index]} is improper or has invalid arguments. "
                "Change it."
            )
        height = np.exp(logs - logs.max())
        mass = np.append(0, np.cumsum(np.diff(points) * (height[1:] + height[:-1])))
        table[:, index] = np.interp(levels, mass / mass[-1], points)
    return table


def _joint_draws(space: Space, name: str, prior: dist.Distribution, at: np.ndarray) -> np.ndarray:
    """Enough draws inside the range to show the correlations."""
    count, kept = max(4 * len(LEVELS), 8 * len(at)), []
    for attempt in range(_MOST_TRIES):
        try:
            values = np.asarray(prior.sample(jax.random.key(int(at[0]) * 64 + attempt), (count,)))
        except NotImplementedError:
            values = np.array(np.nan)
        if np.isnan(values).any():
            raise InputError(
                f"The prior of {name} cannot be drawn from: it is improper, has invalid arguments "
                "or has no sample method. Change it."
            )
        z = space.coordinates(values.reshape(count, -1), at)
        kept.append(z[np.isfinite(z).all(axis=1)])
        if sum(map(len, kept)) >= count:
            return np.concatenate(kept)
    raise InputError(
        f"The prior of {name} lies almost wholly outside its range. For a positive array, give its "
        "logs the prior: TransformedDistribution(prior, ExpTransform())."
    )


def tabulate(space: Space) -> PriorTable:
    correlated, joint = np.zeros(len(space.names), bool), []
    for name, prior, places in _priors(space, True):
        correlated[places] = True
        joint.append((places, _joint_draws(space, name, prior, places)))
    quantiles = _by_quadrature(space, ~correlated)
    values = space.values(quantiles)
    for name, prior, at in _priors(space, False):
        check_draws(name, prior, values[:, at], space.low[at], space.high[at])
    # Each column in an order of its own serves as independent draws.
    draws = np.random.default_rng(0).permuted(quantiles.T, axis=-1).T
    precision = np.diag(1 / np.where(correlated, 1.0, quantiles.std(axis=0)) ** 2)
    for at, z in joint:
        quantiles[:, at], draws[:, at] = np.quantile(z, LEVELS, axis=0), z[: len(LEVELS)]
        precision[np.ix_(at, at)] = np.linalg.inv(np.atleast_2d(np.cov(z.T)))
    median, sd = np.median(quantiles, axis=0), quantiles.std(axis=0)
    unit = np.where(np.array(space.kinds) == "real", sd, 1.0)
    return PriorTable(quantiles, draws, precision, correlated, median, sd, unit)


def quantile_function(
    name: str, prior: Given, parameter: Parameter
) -> Callable[[np.ndarray], np.ndarray]:
    """Of the prior of one number, cut to its parameter's range."""
    if not is_free(prior) or shape_of(prior):
        raise InputError(
            f"{name} cannot be sampled. Give it a range (low, high), or a prior of one number."
        )
    space = build_space({name: resolve_prior(name, prior, parameter)}, {name: parameter})
    tabulate(space)  # It refuses a prior whose density belies its draws.
    return lambda levels: space.values(_by_quadrature(space, np.array([True]), levels))[:, 0]


def prior_medians(model: Model, priors: Priors) -> dict[str, float | np.ndarray]:
    ranges = {name: describe(model, name) for name in priors}
    resolved = {name: resolve_prior(name, prior, ranges[name]) for name, prior in priors.items()}
    space = build_space(resolved, ranges, model.axes)
    medians = space.named(tabulate(space).median)
    return {name: value if value.ndim else float(value) for name, value in medians.items()}
