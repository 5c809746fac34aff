"""What a state says of transmission: Rt, and how much each cause has changed it."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import Params, Scalar, State
from jaxepi.models.flows.reports import Published
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay

# Gives an empty state a logarithm, and an infection that is absent a reproduction number.
TRACE = 1e-100


def _reproduction(model: Model, t: Array, y: State, params: Params) -> Array:
    """The spectral radius of the next-generation matrix, were the state to stay as it is."""
    index = model.infected_index

    def flows(infected: Array) -> tuple[Array, Array]:
        state = y.at[index].set(infected)
        new = model.infection_flows(t, state, params)
        return new, new - model(t, state, params)[index]

    gains, losses = jax.jacfwd(flows)(y[index])
    # Where news acts at once, the slope of new infections is not their rate for each infective.
    # Imported ones are nobody's doing, and may drown the rest in rounding error.
    linear, new = gains @ y[index], flows(y[index])[0]
    local = new - jnp.nan_to_num(flows(0 * y[index])[0])
    gains *= jnp.where((linear > 0) & (local > 1e-8 * new), local / linear, 1.0)[:, None]
    matrix = gains @ jnp.linalg.inv(losses)
    sound = jnp.isfinite(matrix).all()
    return jnp.where(sound, jnp.abs(jnp.linalg.eigvals(jnp.where(sound, matrix, 0))).max(), jnp.nan)


def transmission(
    model: Model, t: Array, y: State, params: Params, now: Params, least: Scalar = TRACE
) -> dict[str, Array]:
    """Rt, and the factor by which each cause changes new infections at this state.

    An infected state that holds less than `least` is taken to hold that much.
    """
    if not (model.new_infections and model.infected):
        return {}
    y = y.at[model.infected_index].max(least)
    without = {}
    if silent := model.without_feedback():
        without["by_feedback"] = silent.flow("incidence", t, y[: len(silent.states)], now)
    published = [each for each in model.policy if isinstance(each, Published)]
    if len(model.policy) > len(published):
        free = model.without_policy()
        free = replace(free, policy=(*free.policy, *published))
        without["by_policy"] = free.flow("incidence", t, y, now)
    if "seasonality" in params:
        without["by_season"] = model.flow("incidence", t, y, Overlay(now, {"seasonality": 0.0}))
    if model.drift:
        without["by_drift"] = model.flow("incidence", t, y, params)
    found = {name: model.flow("incidence", t, y, now) / rate for name, rate in without.items()}
    if found:
        found["by_all"] = jnp.stack(list(found.values())).prod()
    if not model.delay and "Rt" not in model.quantities(t, y, now):
        found["Rt"] = _reproduction(model, t, y, now)
    return found
