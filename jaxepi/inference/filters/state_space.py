"""A state-space model: a process, the series that observe it, and their marginal likelihood.

Each kind integrates the innovations out in its own way. Its methods that take `Draws` run on the
host, and send the draws through compiled code.
"""

import abc
import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, PyTree
from jaxepi.inference.density.noisy import NoisyLikelihood
from jaxepi.inference.density.target import Constrain, Likelihood, Point, Portable
from jaxepi.inference.filters.draws import Draws, over_draws
from jaxepi.inference.observations.channels import Channel
from jaxepi.models.model import Model


class Prediction(NamedTuple):
    """For each series, what is predicted of each value from those before it.

    With no innovations, earlier values add nothing, and the last two fields are None.
    """

    expected: list[Array]
    log_likelihood: list[Array]  # Of each value; 0 where it is missing, NaN if the solve failed.
    attack_rate: Portable
    ok: Portable
    doubt: list[Array] | None = None  # The sd of the log of each expectation.
    outlying: list[Array] | None = None  # The probability that each value is an outlier.

    @property
    def total(self) -> Array:
        return jnp.concatenate(self.log_likelihood, axis=-1).sum()


class Smoothed(NamedTuple):
    """Given all the data: each value's expectation, and each drifting parameter at `ts`."""

    expected: Sequence[Numbers]
    drift: dict[str, Portable]
    params: Draws  # Those of each path.


class Course(NamedTuple):
    """By path, each value's expectation, and the attack rate at the end."""

    expected: Sequence[Numbers]
    attack_rate: Numbers


class PosteriorPredictive(NamedTuple):
    """What a fit keeps of its draws. All but `smoothed` have a row for each."""

    prediction: Prediction
    replicates: list[np.ndarray]
    smoothed: Smoothed
    attack_rate: np.ndarray
    dropped: float = 0.0  # The share of draws that were found to fit too badly to use.

    def cut(self, lengths: list[int]) -> Self:
        """Without any padding of the series."""

        def cut(arrays: Sequence[Numbers] | None) -> Any:
            return [each[..., :count] for each, count in zip(arrays or (), lengths, strict=False)]

        fields = ("expected", "log_likelihood", "outlying")
        return self._replace(
            prediction=self.prediction._replace(
                **{x: cut(getattr(self.prediction, x)) for x in fields}
            ),
            replicates=cut(self.replicates),
            smoothed=self.smoothed._replace(expected=cut(self.smoothed.expected)),
        )


def safe_mean(channel: Channel, mean: Array) -> Array:
    return jnp.where(channel.seen & (mean != 0), mean, channel.values / 2 + 1e-100)


def _call(likelihood: "StateSpaceModel", params: Params) -> Prediction:
    return likelihood(params)


def _spread_of_each(channel: Channel, params: Params) -> PyTree:
    return [jnp.broadcast_to(each, channel.values.shape) for each in channel.spread(params)]


def spreads(channel: Channel, params: Draws) -> list[np.ndarray]:
    """The numbers that the noise reads, by draw and value."""
    if not channel.policies.keys().isdisjoint(channel.noise.reads):
        return over_draws(_spread_of_each, channel, params)
    columns = {k: v[:, None] if np.ndim(v) else v for k, v in params.items()}
    return [np.asarray(each) for each in channel.spread(columns)]


class StateSpaceModel(Likelihood):
    """The model is followed through the times `ts`."""

    model: Model
    channels: tuple[Channel, ...]
    ts: Numbers
    # The published reports, as the tables from which the model reads them.
    news: dict[str, Numbers] = eqx.field(default_factory=dict, kw_only=True)

    def with_news(self, params: Params) -> Params:
        return {**self.news, **params} if self.news else params

    @abc.abstractmethod
    def __call__(self, params: Params) -> Prediction: ...

    @abc.abstractmethod
    def smooth(self, params: Draws, seed: int, known: Prediction | None = None) -> Smoothed:
        """What is `known` from `predict` may save work."""

    @abc.abstractmethod
    def forecast(self, params: Draws, rng: np.random.Generator) -> list[np.ndarray]:
        """Draws of every value. Those after the last one seen are forecasts."""

    @abc.abstractmethod
    def paths(self, params: Draws, ts: np.ndarray, changed: Draws | None = None) -> Draws:
        """Every state and output at `ts`. `changed` parameters meet the innovations of `params`."""

    @abc.abstractmethod
    def replay(self, params: Draws, scenarios: Sequence[Draws], seed: int) -> list[Course]:
        """The course of each scenario, with the same innovations: those that `params` had."""

    @property
    def noisy(self) -> NoisyLikelihood | None:
        return None

    def total(self, params: Params) -> Array:
        return self(params).total

    def point(self, constrain: Constrain, z: Array) -> Point:
        def loss(z: Array) -> tuple[Array, Array]:
            prediction = self(constrain(z))
            return -prediction.total, prediction.attack_rate

        (value, attack_rate), gradient = jax.value_and_grad(loss, has_aux=True)(z)
        return Point(z, value, gradient, jnp.zeros((len(z), len(z))), -value, attack_rate)

    def until(self, day: float, reach: float | None = None) -> Self:
        channels = tuple(channel.until(day) for channel in self.channels)
        return dataclasses.replace(self, channels=channels, ts=np.minimum(self.ts, reach or day))

    def predict(self, params: Draws) -> Prediction:
        return over_draws(_call, self, params)

    def observe(
        self, params: Draws, expected: Sequence[Numbers], rng: np.random.Generator
    ) -> list[np.ndarray]:
        """Values about their expectations, by draw and series; NaN where the solve failed."""
        found = []
        for channel, mean in zip(self.channels, expected, strict=True):
            solved, spread = np.isfinite(mean), spreads(channel, params)
            values = channel.noise.sample(rng, np.where(solved, mean, 0.0), *spread)
            found.append(np.where(solved, values, np.nan))
        return found

    def replicates(
        self, params: Draws, prediction: Prediction, smoothed: Smoothed, seed: int
    ) -> list[np.ndarray]:
        """Each value given those before it. One that is missing is given those after it too."""
        rng, means = np.random.default_rng([seed, 2]), list[Numbers](prediction.expected)
        for at, doubt in enumerate(prediction.doubt or ()):
            ahead = means[at] * np.exp(np.clip(rng.normal(0, doubt), -300, 100))
            means[at] = np.where(self.channels[at].seen, ahead, smoothed.expected[at])
        return self.observe(params, means, rng)

    def posterior_predictive(self, params: Draws, seed: int) -> PosteriorPredictive:
        smoothed = self.smooth(params, seed, prediction := self.predict(params))
        replicates = self.replicates(params, prediction, smoothed, seed)
        return PosteriorPredictive(prediction, replicates, smoothed, prediction.attack_rate)
