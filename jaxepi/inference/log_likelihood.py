"""The likelihood alone, as a plain function for users' own code."""

import warnings
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.inference.density.log_density import lowest_if_failed
from jaxepi.inference.filters.blended import for_any_parameters
from jaxepi.inference.filters.particle_filter import particle_count
from jaxepi.inference.filters.state_space import StateSpaceModel
from jaxepi.inference.observations.data import Observations, prepare
from jaxepi.inference.posterior.parameters import at_values, is_scaled, threshold_limit
from jaxepi.inference.posterior.posterior import state_space_model
from jaxepi.models.model import Model
from jaxepi.series.rules import When
from jaxepi.solve.arithmetic.thresholds import threshold_notices


@eqx.filter_jit
def _total(likelihood: StateSpaceModel, params: Params) -> Array:
    return lowest_if_failed(likelihood.total(params))


def total_of(likelihood: StateSpaceModel, params: Params) -> Array:
    if likelihood.approximate:  # It compiles each filter only when that is needed.
        return lowest_if_failed(for_any_parameters(likelihood).total(params))
    return _total(likelihood, params)


def log_likelihood(
    model: Model,
    series: Observations,
    *,
    population: float | None = None,
    start: When | None = None,
    tolerance: float = 1e-8,
    particles: int | None = None,
    seed: int = 0,
) -> Callable[[Params], Array]:
    """The log-likelihood as a plain function of the parameters, for your own optax or numpyro code.

    `series`, `population` and `start` are as in `fit`. The function includes all constants, works
    under jit, vmap and grad, and gives −inf with a NaN gradient where the solve fails or a
    traced value is out of range. Under jit, a bare function in head counts may need
    `units="people"`, and gives NaN without it.

    With `particles`, as in `fit`, it is one run of the particle filter, and has no gradient.

    `seed` gives that run its random numbers. `tolerance` is the solver's, as in `simulate`.
    """
    count = particle_count(model, particles)
    data, notices = prepare(model, series, population, start)
    model = data.suited(model)
    for notice in notices:
        warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
    looked_at: set[Model] = set()

    def function(params: Params) -> Array:
        now, values = at_values(model, data, params)
        if model.drift and not count and now not in looked_at:
            looked_at.add(now)
            for notice in threshold_notices(now, values, threshold_limit(model)):
                warnings.warn(f"{notice.code}: {notice.message}", stacklevel=2)
        total = total_of(state_space_model(now, data, values, tolerance, count, seed), values)
        if now.declaration or now.units == "people" or not is_scaled(data):
            return total
        # Under jit, a bare function's start may show only now that it counts heads.
        heads = now.start(values).sum() > max((data.population or 0) / 2, 2)
        return jnp.where(heads, jnp.nan, total)

    return function
