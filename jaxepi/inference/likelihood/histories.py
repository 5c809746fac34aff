"""What the model did, for each draw: its states through time, and the expectation of each value.

Without drift the parameters settle that. With drift each draw also gets a random path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, PyTree, State
from jaxepi.inference.filtering.gaussian_filter import GaussianFilter
from jaxepi.inference.filtering.paths import Grid, draw_futures, draw_past, grid_through, retrace
from jaxepi.inference.likelihood.predict import (
    Draws,
    count_of,
    observe,
    over_draws,
    predict,
    thinned,
)
from jaxepi.inference.likelihood.trajectory import TrajectoryLikelihood
from jaxepi.inference.observe.channels import Likelihood
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay
from jaxepi.solve.simulate import solve, step_budget

# Beside the parameters of a draw travel its seed, and the values that a counterfactual gives them.
_SEED, _CHANGED = " seed", " changed "
# Most of a forecast's spread is the drift to come, so each run of the filter serves many futures.
_FUTURES, _FORECAST_DRAWS = 20, 200


def _seeded(params: Draws, seed: int) -> Draws:
    count = count_of(params)
    return params | {_SEED: np.random.default_rng(seed).integers(2**31, size=count).astype(float)}


def _split(given: Params) -> tuple[dict[str, Array], Array]:
    params = {name: value for name, value in given.items() if not name.startswith(" ")}
    return params, jax.random.key(given[_SEED].astype(int))


def _changed(given: Params) -> dict[str, Array]:
    return {k.removeprefix(_CHANGED): v for k, v in given.items() if k.startswith(_CHANGED)}


class Smoothed(NamedTuple):
    """Given all the data: each value's expectation, and each drifting parameter at `ts`."""

    expected: Sequence[Numbers]
    drift: dict[str, np.ndarray]


def _smoothed(likelihood: GaussianFilter, given: Params) -> Smoothed:
    params, key = _split(given)
    past, expected = draw_past(likelihood, params, key)

    def drifting(u: Array) -> dict[str, Array]:
        now = likelihood.hidden.drifted(u, params)
        return {each.on: now[each.on] for each in likelihood.model.drift}

    return Smoothed(expected, jax.vmap(drifting)(past.states))


def smooth(likelihood: Likelihood, params: Draws, seed: int) -> Smoothed:
    assert isinstance(likelihood, GaussianFilter)
    return over_draws(_smoothed, likelihood, _seeded(params, seed))


def _futures(likelihood: GaussianFilter, given: Params) -> list[Array]:
    return draw_futures(likelihood, *_split(given), _FUTURES)


def futures(likelihood: Likelihood, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
    """Draws of every value. Those after the last one seen are forecasts."""
    if not isinstance(likelihood, GaussianFilter):
        return observe(likelihood, params, predict(likelihood, params).expected, rng)
    params = thinned(params, _FORECAST_DRAWS)
    expected = over_draws(_futures, likelihood, _seeded(params, int(rng.integers(2**31))))
    repeated = {k: np.repeat(v, _FUTURES, axis=0) if np.ndim(v) else v for k, v in params.items()}
    return observe(likelihood, repeated, [np.concatenate(each) for each in expected], rng)


def _reproduction(model: Model, t: Array, y: State, params: Params) -> Array:
    """The spectral radius of the next-generation matrix, were the state to stay as it is."""
    index = model.infected_index

    def flows(infected: Array) -> tuple[Array, Array]:
        state = y.at[index].set(infected)
        new = model.infection_flows(t, state, params)
        return new, new - model(t, state, params)[index]

    gains, losses = jax.jacfwd(flows)(y[index])
    # Where news acts at once, the slope of new infections is not their rate for each infective.
    linear, new = gains @ y[index], flows(y[index])[0]
    gains *= jnp.where(linear > 0, new / linear, 1.0)[:, None]
    matrix = gains @ jnp.linalg.inv(losses)
    sound = jnp.isfinite(matrix).all()
    return jnp.where(sound, jnp.abs(jnp.linalg.eigvals(jnp.where(sound, matrix, 0))).max(), jnp.nan)


def _transmission(
    model: Model, t: Array, y: State, params: Params, now: Params
) -> dict[str, Array]:
    """Rt, and the factor by which each cause changes new infections at this state."""
    if not (model.new_infections and model.infected):
        return {}
    y = y.at[model.infected_index].max(1e-100)
    without = {}
    if silent := model.without_feedback():
        without["by_feedback"] = silent.flow("incidence", t, y[: len(silent.states)], now)
    if model.policy:
        without["by_policy"] = model.without_policy().flow("incidence", t, y, now)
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


def _trajectory(context: tuple[TrajectoryLikelihood, np.ndarray], given: Params) -> PyTree:
    (likelihood, ts), params = context, _changed(given)
    model = likelihood.model
    own = {name: params[name] for name in model.usage(params).read}
    incidence = model.new_infections is not None
    values = solve(
        model,
        own,
        ts,
        tolerance=1e-7,
        max_steps=step_budget(ts[-1]),
        incidence=incidence,
        solver=likelihood.solver,
    ).values

    def describe(t: Array, y: State, lagged: Params) -> dict[str, Array]:
        return _transmission(model, t, y, own | dict(lagged), own | dict(lagged))

    lagged = {model.delay.name: values[model.delay.name]} if model.delay else {}
    states = model.state_of(values)
    return jax.vmap(describe)(jnp.asarray(ts), states, lagged) | values


def _retraced(context: tuple[GaussianFilter, Grid, np.ndarray], given: Params) -> PyTree:
    (likelihood, grid, rows), (params, key) = context, _split(given)
    model, hidden = likelihood.model, likelihood.hidden
    changed = _changed(given)
    states = retrace(likelihood, grid, params, changed, key)

    def describe(t: Array, u: Array) -> dict[str, Array]:
        y, now = u[hidden.states], hidden.drifted(u, changed)
        drifting = {each.on: now[each.on] for each in model.drift}
        return drifting | _transmission(model, t, y, changed, now) | model.quantities(t, y, now)

    values = jax.vmap(describe)(jnp.asarray(grid.ts)[rows], states[rows])
    if likelihood.counts_infections:
        interval = jnp.searchsorted(rows, jnp.arange(len(states))) - 1
        values["incidence"] = jax.ops.segment_sum(states[:, -1], interval, len(rows) - 1)
    return values


def paths(
    likelihood: Likelihood, params: Draws, ts: np.ndarray, changed: Draws | None = None
) -> Draws:
    """Every state and output at `ts`. With `changed` parameters, the drift is still that fitted."""
    others = {_CHANGED + name: values for name, values in (changed or params).items()}
    given = _seeded(params, 0) | others
    if isinstance(likelihood, TrajectoryLikelihood):
        return over_draws(_trajectory, (likelihood, ts), given)
    assert isinstance(likelihood, GaussianFilter)
    grid = grid_through(likelihood, ts)
    return over_draws(_retraced, (likelihood, grid, np.searchsorted(grid.ts, ts)), given)
