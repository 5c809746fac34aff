"""What the model did, for each draw: its states through time, and the expectation of each value.

Without drift the parameters settle that. With drift each draw also gets a random path.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, PyTree, Scalar, State
from jaxepi.inference.filters.bootstrap import ParticleFilter
from jaxepi.inference.filters.draws import (
    Draws,
    count_of,
    observe,
    over_draws,
    predict,
    replicate,
    thinned,
)
from jaxepi.inference.filters.ekf import GaussianFilter
from jaxepi.inference.filters.exact import TrajectoryLikelihood, solve_trajectory
from jaxepi.inference.filters.filter import Filter
from jaxepi.inference.filters.particle_filter import RUNS, Retold, retell
from jaxepi.inference.filters.smoothing import Grid, draw_futures, draw_past, grid_through, retrace
from jaxepi.inference.observations.channels import Likelihood, Prediction, everyone
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay
from jaxepi.solve.stiffness import step_budget

# Beside the parameters of a draw travel its seed, a counterfactual's values, and any hidden states.
_SEED, _CHANGED, _STATES = " seed", " changed ", " states"
# So many draws get a path of the drift, and so many paths of particles are described.
_PATHS, _DESCRIBED = 1000, 200
# Most of a forecast's spread is the drift to come, so each run of the filter serves many futures.
_FUTURES, _FORECAST_DRAWS = 20, 200
_TRACE = 1e-100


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
    params: Draws  # Those of each path.


def _drifting(likelihood: Filter, given: Params) -> dict[str, Array]:
    def at(u: Array) -> dict[str, Array]:
        now = likelihood.hidden.drifted(u, given)
        return {each.on: now[each.on] for each in likelihood.model.drift}

    return jax.vmap(at)(given[_STATES])


def _smoothed(likelihood: GaussianFilter, given: Params) -> tuple[list[Array], dict[str, Array]]:
    params, key = _split(given)
    past, expected = draw_past(likelihood, params, key)
    return expected, _drifting(likelihood, params | {_STATES: past.states})


def _rows(params: Draws, rows: np.ndarray | int) -> Draws:
    return {name: values[rows] if np.ndim(values) else values for name, values in params.items()}


def _retold(likelihood: ParticleFilter, params: Draws, seed: int) -> tuple[Retold, Draws]:
    """Paths from a run of the filter at each of a few draws, and the parameters of each path."""
    params = thinned(params, RUNS)
    found = retell(likelihood, [_rows(params, row) for row in range(count_of(params))], seed)
    return found, _rows(params, found.draw)


def _smoothed_by_particles(likelihood: ParticleFilter, found: Retold, params: Draws) -> Smoothed:
    given = params | {_STATES: found.states}
    drift = over_draws(_drifting, likelihood, given) if likelihood.model.drift else {}
    return Smoothed(found.expected, jax.device_get(drift), params)


def smooth(likelihood: Likelihood, params: Draws, seed: int) -> Smoothed:
    if isinstance(likelihood, ParticleFilter):
        return _smoothed_by_particles(likelihood, *_retold(likelihood, params, seed))
    assert isinstance(likelihood, GaussianFilter)
    expected, drift = over_draws(_smoothed, likelihood, _seeded(params, seed))
    return Smoothed(expected, jax.device_get(drift), params)


class Account(NamedTuple):
    """What a fit keeps of its draws. All but `smoothed` have a row for each."""

    prediction: Prediction
    replicates: list[np.ndarray]
    smoothed: Smoothed
    attack_rate: np.ndarray
    dropped: float = 0.0  # The share of draws that particles found to fit too badly to use.


def _account_by_particles(
    likelihood: ParticleFilter, draws: Draws, seed: int, rng: np.random.Generator
) -> Account:
    """Few draws are filtered, so no log-likelihood is kept, and paths serve several rows."""
    found, params = _retold(likelihood, draws, seed)
    rows = np.arange(count_of(draws)) * len(found.draw) // count_of(draws)
    attack = (found.states[:, -1, -1] / over_draws(everyone, likelihood.model, params))[rows]
    expected: list = [each[rows] for each in found.predicted]
    outlying: list = found.outlying
    return Account(
        Prediction(expected, [], attack, np.isfinite(attack), outlying=outlying),
        observe(likelihood, _rows(params, rows), expected, rng),
        _smoothed_by_particles(likelihood, found, params),
        attack,
        found.dropped,
    )


def account(likelihood: Likelihood, draws: Draws, seed: int) -> Account:
    rng = np.random.default_rng([seed, 2])
    if isinstance(likelihood, ParticleFilter):
        return _account_by_particles(likelihood, draws, seed, rng)
    prediction = predict(likelihood, draws)
    replicates = replicate(likelihood, draws, prediction, rng)
    smoothed, attack = Smoothed(prediction.expected, {}, draws), np.asarray(prediction.attack_rate)
    if prediction.attack_doubt is not None:
        smoothed = smooth(likelihood, thinned(draws, _PATHS), seed)
        attack = attack * np.exp(rng.normal(0, np.nan_to_num(prediction.attack_doubt)))
    return Account(prediction, replicates, smoothed, attack)


def _futures(likelihood: GaussianFilter, given: Params) -> list[Array]:
    return draw_futures(likelihood, *_split(given), _FUTURES)


def futures(likelihood: Likelihood, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
    """Draws of every value. Those after the last one seen are forecasts."""
    if isinstance(likelihood, ParticleFilter):
        found, params = _retold(likelihood, params, int(rng.integers(2**31)))
        return observe(likelihood, params, found.expected, rng)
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
    # Imported ones are nobody's doing, and may drown the rest in rounding error.
    linear, new = gains @ y[index], flows(y[index])[0]
    local = new - jnp.nan_to_num(flows(0 * y[index])[0])
    gains *= jnp.where((linear > 0) & (local > 1e-8 * new), local / linear, 1.0)[:, None]
    matrix = gains @ jnp.linalg.inv(losses)
    sound = jnp.isfinite(matrix).all()
    return jnp.where(sound, jnp.abs(jnp.linalg.eigvals(jnp.where(sound, matrix, 0))).max(), jnp.nan)


def _transmission(
    model: Model, t: Array, y: State, params: Params, now: Params, least: Scalar = _TRACE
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
    values = solve_trajectory(
        model,
        own,
        ts,
        tolerance=1e-7,
        max_steps=step_budget(ts[-1]),
        incidence=incidence,
        stiff=likelihood.stiff,
    ).values

    def describe(t: Array, y: State, lagged: Params) -> dict[str, Array]:
        return _transmission(model, t, y, own | dict(lagged), own | dict(lagged))

    lagged = {model.delay.name: values[model.delay.name]} if model.delay else {}
    states = model.state_of(values)
    return jax.vmap(describe)(jnp.asarray(ts), states, lagged) | values


def _described(likelihood: Filter, ts: Numbers, states: Array, params: Params) -> PyTree:
    model, hidden = likelihood.model, likelihood.hidden
    people = likelihood.population if isinstance(likelihood, ParticleFilter) else None
    least = _TRACE if people is None else 1 / people

    def describe(t: Array, u: Array) -> dict[str, Array]:
        y, now = u[hidden.states], hidden.drifted(u, params)
        drifting = {each.on: now[each.on] for each in model.drift}
        return (
            drifting | _transmission(model, t, y, params, now, least) | model.quantities(t, y, now)
        )

    return jax.vmap(describe)(jnp.asarray(ts), states)


def _of_particles(context: tuple[ParticleFilter, np.ndarray], given: Params) -> PyTree:
    """Between the filter's own times, along straight lines."""
    likelihood, ts = context
    states = jax.vmap(jnp.interp, (None, None, 1), 1)(ts, likelihood.ts, given[_STATES])
    return _described(likelihood, ts, states, {k: v for k, v in given.items() if k != _STATES})


def _retraced(context: tuple[GaussianFilter, Grid, np.ndarray], given: Params) -> PyTree:
    (likelihood, grid, rows), (params, key) = context, _split(given)
    changed = _changed(given)
    states = retrace(likelihood, grid, params, changed, key)
    values = _described(likelihood, jnp.asarray(grid.ts)[rows], states[rows], changed)
    if likelihood.counts_infections:
        interval = jnp.searchsorted(rows, jnp.arange(len(states))) - 1
        values["incidence"] = jax.ops.segment_sum(states[:, -1], interval, len(rows) - 1)
    return values


def paths(
    likelihood: Likelihood, params: Draws, ts: np.ndarray, changed: Draws | None = None
) -> Draws:
    """Every state and output at `ts`. With `changed` parameters, the drift is still that fitted."""
    if isinstance(likelihood, ParticleFilter):
        found, params = _retold(likelihood, params, 0)
        given = thinned(params | {_STATES: found.states}, _DESCRIBED)
        return over_draws(_of_particles, (likelihood, ts), given)
    others = {_CHANGED + name: values for name, values in (changed or params).items()}
    given = _seeded(params, 0) | others
    if isinstance(likelihood, TrajectoryLikelihood):
        return over_draws(_trajectory, (likelihood, ts), given)
    assert isinstance(likelihood, GaussianFilter)
    grid = grid_through(likelihood, ts)
    return over_draws(_retraced, (likelihood, grid, np.searchsorted(grid.ts, ts)), given)
