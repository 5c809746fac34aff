"""A process driven by innovations, and the hidden state that it carries from time to time.

That is each drift's x, the model's states, the stages of any reporting delay, and last the running
sums of flows. If the model counts infections, the last sum is of those.
"""

import abc
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, Scalar
from jaxepi.inference.observations.delay import DelayChain
from jaxepi.inference.observations.policies import PolicyFactor
from jaxepi.inference.processes.transmission import TRACE, transmission
from jaxepi.models.drift import drifted
from jaxepi.models.model import Model


class Sum(NamedTuple):
    """A flow that is added up, after passing through `stages` of delay and being weighed."""

    flow: str
    stages: int
    weight: PolicyFactor | None = None
    group: int | None = None  # Whose weight that is.


class Constants(NamedTuple):
    """What stays the same through a run."""

    params: Params
    chains: list[DelayChain | None]  # For each sum.
    breakpoints: Array | None
    tolerance: Array
    population: Scalar  # The people that a state of 1 stands for.


class Runs(NamedTuple):
    """Runs along a last axis. The `key` and a run's number fix its innovations."""

    constants: Callable[[Params], Constants]
    params: Params
    varied: Params  # Those in which the runs differ, along a first axis.
    key: Array
    numbers: Array

    def each[T](self, function: Callable[..., T], *arrays: Array) -> T:
        """`function(constants, *arrays)` for each run."""

        def of_one(own: Params, arrays: tuple[Array, ...]) -> T:
            return function(self.constants({**self.params, **own}), *arrays)

        return jax.vmap(of_one, (0, -1), out_axes=-1)(dict(self.varied), arrays)


@dataclass(frozen=True)
class Process(abc.ABC):
    model: Model
    sums: tuple[Sum, ...]
    whole_people: ClassVar[bool] = False

    @abc.abstractmethod
    def propagate(self, u: Array, t0: Array, t1: Array, runs: Runs) -> Array:
        """Each run's hidden state at `t1`; NaN if it failed."""

    @property
    def drifts(self) -> int:
        return len(self.model.drift)

    @property
    def states(self) -> slice:
        return slice(self.drifts, self.drifts + len(self.model.states))

    @cached_property
    def stages(self) -> list[slice]:
        """Of each sum's delay."""
        starts = accumulate((each.stages for each in self.sums), initial=self.states.stop)
        return [slice(*ends) for ends in pairwise(starts)]

    @property
    def first_sum(self) -> int:
        return self.states.stop + sum(each.stages for each in self.sums)

    @property
    def size(self) -> int:
        return self.first_sum + len(self.sums)

    def start(self, given: Constants) -> Array:
        model, y = self.model, self.model.start(given.params)
        ill = np.isin(model.states, model.infected) & np.isin(model.states, model.hosts)
        u = jnp.zeros(self.size).at[self.states].set(y)
        return u.at[-1].set(y[ill].sum()) if model.new_infections else u

    def drifted(self, u: Array, params: Params) -> Params:
        return drifted(self.model.drift, params, u)

    def drifting(self, u: Array, params: Params) -> dict[str, Array]:
        now = self.drifted(u, params)
        return {each.on: now[each.on] for each in self.model.drift}

    def described(self, ts: Numbers, path: Array, given: Constants) -> dict[str, Array]:
        """Every state, output and drifting parameter along a path of hidden states."""
        model, params = self.model, given.params
        least = 1 / given.population if self.whole_people else TRACE

        def describe(t: Array, u: Array) -> dict[str, Array]:
            y, now = u[self.states], self.drifted(u, params)
            found = self.drifting(u, params) | transmission(model, t, y, params, now, least)
            return found | model.quantities(t, y, now)

        return jax.vmap(describe)(jnp.asarray(ts), path)
