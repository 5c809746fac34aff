"""Sending draws through the model: expectations, log-likelihoods and replicated data."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.inference.likelihood.trajectory import Likelihood, Prediction
from jaxepi.inference.threads import map_threads
from jaxepi.models.model import Model
from jaxepi.solve.simulate import solve, step_budget

type Draws = dict[str, np.ndarray]

# Every batch has this size, so that any number of draws compiles once.
_BATCH = 100


@eqx.filter_jit
def _each(function: Callable[[Any, Params], Any], context: Any, fixed: Params, free: Params) -> Any:
    return lax.map(lambda draw: function(context, {**fixed, **draw}), free)


def over_draws[T](function: Callable[[Any, Params], T], context: Any, params: Draws) -> T:
    """`function(context, draw)` for each draw. A parameter that is one number is shared by all."""
    free = {name: np.ravel(v) for name, v in params.items() if np.ndim(v)}
    fixed = {name: np.asarray(value, float) for name, value in params.items() if name not in free}
    count = len(next(iter(free.values())))

    def batch(first: int) -> T:
        rows = np.minimum(np.arange(first, first + _BATCH), count - 1)
        return jax.device_get(
            _each(function, context, fixed, {k: v[rows] for k, v in free.items()})
        )

    batches = [batch(0), *map_threads(batch, range(_BATCH, count, _BATCH))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def _predict(likelihood: Likelihood, params: Params) -> Prediction:
    return likelihood(params)


def predict(likelihood: Likelihood, params: Draws) -> Prediction:
    return over_draws(_predict, likelihood, params)


def replicate(
    likelihood: Likelihood, params: Draws, prediction: Prediction, rng: np.random.Generator
) -> list[np.ndarray]:
    """New data for each draw and series; NaN where the solve failed."""
    columns = {name: value[:, None] if np.ndim(value) else value for name, value in params.items()}
    replicates = []
    for channel, mean in zip(likelihood.channels, prediction.expected, strict=True):
        solved = np.isfinite(mean)
        values = channel.noise.sample(rng, np.where(solved, mean, 0.0), channel.spread(columns))
        replicates.append(np.where(solved, values, np.nan))
    return replicates


def _derive(model: Model, params: Params) -> dict[str, Any]:
    from jaxepi.dynamics.equilibria.threshold import reproduction_number

    derived = dict(model.derived(params)) if model.derived else {}
    if model.new_infections and model.infected:
        baseline = model.without_policy()
        own = {name: params[name] for name in baseline.usage(params).read}
        derived["R0"] = reproduction_number(baseline, own)
    return {name: jnp.asarray(value, float) for name, value in derived.items()}


def derive(model: Model, params: Draws) -> Draws:
    """R0 and the model's own derived quantities, such as the mean delay."""
    return over_draws(_derive, model, params)


def _path(context: tuple[Model, Array], params: Params) -> dict[str, Any]:
    model, ts = context
    own = {name: params[name] for name in model.usage(params).read}
    incidence = model.new_infections is not None
    return solve(
        model, own, ts, tolerance=1e-7, max_steps=step_budget(ts[-1]), incidence=incidence
    ).values


def paths(model: Model, params: Draws, ts: np.ndarray) -> Draws:
    """Every state and output through time, for each draw."""
    return over_draws(_path, (model, ts), params)
