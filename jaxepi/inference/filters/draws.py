"""Sending draws through the model: expectations, log-likelihoods and replicated data."""

from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.inference.observations.channels import Channel, Likelihood, Prediction
from jaxepi.models.model import Model
from jaxepi.support.compilation_cache import Program, on_host
from jaxepi.support.threads import map_threads

# A single number is shared by all the draws. Anything else has the draw as its first axis.
type Draws = dict[str, np.ndarray]

# Every batch has this size, so that any number of draws compiles once.
_BATCH = 100


@Program
def _each(function: Callable[..., PyTree], context: PyTree, fixed: Params, free: Params) -> PyTree:
    return lax.map(lambda draw: function(context, {**fixed, **draw}), free)


def count_of(params: Draws) -> int:
    return max(len(values) for values in params.values() if np.ndim(values))


def for_each_draw(params: Params, count: int) -> Draws:
    """Values that are the same in each of `count` draws."""
    return {
        name: np.broadcast_to(v, (count, *np.shape(v))) if np.ndim(v) else np.asarray(v, float)
        for name, v in params.items()
    }


def first_draw(params: Draws) -> dict[str, np.ndarray]:
    return {name: values[0] if np.ndim(values) else values for name, values in params.items()}


def over_draws[C, T](function: Callable[[C, Params], T], context: C, params: Draws) -> T:
    """`function(context, draw)` for each draw."""
    free = {name: np.asarray(v) for name, v in params.items() if np.ndim(v)}
    fixed = {name: np.asarray(value, float) for name, value in params.items() if name not in free}
    count = count_of(free)

    def batch(first: int) -> T:
        rows = np.minimum(np.arange(first, first + _BATCH), count - 1)
        return on_host(_each(function, context, fixed, {k: v[rows] for k, v in free.items()}))

    batches = [batch(0), *map_threads(batch, range(_BATCH, count, _BATCH))]
    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *batches)


def _predict(likelihood: Likelihood, params: Params) -> Prediction:
    return likelihood(params)


def predict(likelihood: Likelihood, params: Draws) -> Prediction:
    return over_draws(_predict, likelihood, params)


def _spread_of_each(channel: Channel, params: Params) -> PyTree:
    return jax.tree.map(lambda x: jnp.broadcast_to(x, channel.values.shape), channel.spread(params))


def observe(
    likelihood: Likelihood, params: Draws, expected: Sequence[Numbers], rng: np.random.Generator
) -> list[np.ndarray]:
    """Values about their expectations, for each draw and series; NaN where the solve failed."""
    columns = {name: value[:, None] if np.ndim(value) else value for name, value in params.items()}
    replicates = []
    for channel, mean in zip(likelihood.channels, expected, strict=True):
        solved = np.isfinite(mean)
        if "noise_parameter" in channel.policies or (channel.noise.thins and channel.policies):
            spread = over_draws(_spread_of_each, channel, params)
        else:
            spread = channel.spread(columns)
        values = channel.noise.sample(rng, np.where(solved, mean, 0.0), spread)
        replicates.append(np.where(solved, values, np.nan))
    return replicates


def replicate(
    likelihood: Likelihood, params: Draws, prediction: Prediction, rng: np.random.Generator
) -> list[np.ndarray]:
    """New data. With drift, each value is drawn given only the real ones before it."""
    expected = list(map(np.asarray, prediction.expected))
    for number, doubt in enumerate(prediction.doubt or ()):
        expected[number] = expected[number] * np.exp(np.clip(rng.normal(0, doubt), -300, 100))
    return observe(likelihood, params, expected, rng)


def thinned(params: Draws, count: int) -> Draws:
    """At most `count` draws, evenly spread."""
    total = count_of(params)
    rows = np.linspace(0, total - 1, min(count, total)).astype(int)
    return {name: values[rows] if np.ndim(values) else values for name, values in params.items()}


def _derive(model: Model, params: Params) -> dict[str, Array]:
    from jaxepi.dynamics.equilibria.threshold import reproduction_number

    derived = dict(model.derived(params)) if model.derived else {}
    if model.new_infections and model.infected:
        baseline = model.without_policy()
        own = {name: params[name] for name in baseline.usage(params).read}
        derived["R0"] = reproduction_number(baseline, own)
    return {name: jnp.asarray(value, float) for name, value in derived.items()}


def derive(model: Model, params: Draws) -> Draws:
    """R0 and the model's own derived quantities, such as the mean delay."""
    return {k: np.asarray(v) for k, v in over_draws(_derive, model, params).items()}
