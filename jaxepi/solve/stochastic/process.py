"""What a model says of a batch of runs: how fast each event happens, and what moves in between."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.compat import jaxprs
from jaxepi.custom_types import Numbers, Params, PyTree, Scalar
from jaxepi.errors import InputError
from jaxepi.models.drift import drifted
from jaxepi.models.flows.events import Events
from jaxepi.models.flows.graph import reads
from jaxepi.models.groups.groups import split
from jaxepi.models.model import Model
from jaxepi.solve.stochastic.batch import FINE, NEGATIVE, NOT_FINITE, Batch
from jaxepi.solve.stochastic.clocks import Clocks
from jaxepi.solve.stochastic.vectors import unfused, with_vector_powers
from jaxepi.solve.switches import find_switches

MOST_PEOPLE = 2.0**52  # Beyond this a float does not hold every whole number.


def stochastic_model(model: Model) -> Model:
    """`model.with_everyone()`, if it can run at random."""
    if model.delay and model.declaration:
        raise InputError(
            "Chance needs a model whose present state says what happens next, and the kernel "
            "'fixed' reads the past. Use a long Erlang kernel, such as order 20 with epsilon = "
            "20 / delay."
        )
    return model.with_everyone()


def everyone_at(model: Model, params: Params, y: Numbers) -> Array:
    """The state `y` of the model, as one of `model.with_everyone()`."""
    whole = model.with_everyone()
    if whole is model:
        return jnp.asarray(y)
    return whole.state_of(model.quantities(jnp.zeros(()), jnp.asarray(y), params))


def drift_rates(model: Model, params: Params) -> tuple[Array, Array]:
    """The variance that each drift gains in a day, and the rate at which it reverts.

    One whose sd or timescale has no value stays at 0.
    """
    for each in model.drift:
        if each.is_heavy and all(name in params for name in each.parameters()):
            raise InputError(
                f"The drift of {each.on} has {each.steps} steps, which random runs, fits by "
                "particles and the noise spectrum do not take. Give it normal steps."
            )
    rates = [
        (each.volatility(params) ** 2, each.reversion(params))
        if all(name in params for name in each.parameters())
        else (0.0, 0.0)
        for each in model.drift
    ]
    variances, pulls = jnp.asarray(rates, float).reshape(-1, 2).T
    return variances, pulls


@dataclass(frozen=True, eq=False)
class JumpProcess:
    """A model from `stochastic_model`, its parameters, and the people in one unit of its states.

    `varied` holds parameters with a leading axis, along which each run has its own value, as
    `population` may. Methods take and give arrays with the runs along the last axis.
    """

    model: Model
    params: Params
    varied: Params
    population: Scalar

    @cached_property
    def events(self) -> Events:
        return self.model.events({**self.params, **self.varied})

    @property
    def width(self) -> int:
        """How many sets of parameters there are: one, or one for each run."""
        return max((len(values) for values in self.varied.values()), default=1)

    def each(self, function: Callable[..., PyTree], *arrays: Array) -> PyTree:
        """`function(params, *arrays)` for each run. With nothing to vary, the last axis is 1."""
        if not (arrays or self.varied):
            return jax.tree.map(lambda x: jnp.asarray(x)[..., None], function(self.params))
        return jax.vmap(
            lambda own, arrays: function({**self.params, **own}, *arrays), (0, -1), out_axes=-1
        )(dict(self.varied), arrays)

    def slopes(self, t: Array, counts: Array, memory: Array, drift: Array) -> tuple[Array, Array]:
        """The rate of each event in people a day, and the rate of change of the memory."""

        def of_one(params: Params, t: Array, *parts: Array) -> tuple[PyTree, Array]:
            y = jnp.concatenate(parts[:2])
            params = drifted(self.model.drift, params, parts[2])
            rates = with_vector_powers(self.events.rates, t, y, self.model.params_at(t, params))
            # Stacked here, they would lie run by run in memory, and no loop would vectorise.
            apart = [rates] if self.model.groups else jnp.unstack(rates)
            return apart, self.model(t, y, params)[len(counts) :]

        state = (counts / self.population, memory, drift)
        if jnp.ndim(t):
            rates, fading = self.each(of_one, t, *state)
        else:  # What depends on the time alone is then worked out once for all runs.
            rates, fading = self.each(lambda params, *parts: of_one(params, t, *parts), *state)
        rates = jnp.vstack(unfused(rates)) * self.population
        return jnp.where(at_ends(counts, self.events.sources, 1.0) > 0, rates, 0.0), fading

    @property
    def _noises_move(self) -> bool:
        moved = {split(each.on)[0] for each in (*self.model.policy, *self.model.drift)}
        noises, named = dict(self.events.declaration.noises), self.events.declaration.named
        return not moved.isdisjoint(reads(noises.values(), named))

    def clocks(self, drift: Array, *times: Array) -> Clocks | None:
        """The noises, if there are any, with their mean variances at these times."""

        def of_one(params: Params, drift: Array, t: Array) -> Array:
            now = self.model.params_at(t, drifted(self.model.drift, params, drift))
            return self.events.noises(now) ** 2

        if not (self.events.noise_of >= 0).any():
            return None
        if not self._noises_move:  # They are then worked out once for all runs.
            return Clocks(self.events.noise_of, self.each(self.events.noises) ** 2)
        each = [self.each(of_one, drift, jnp.broadcast_to(t, drift.shape[1:])) for t in times]
        return Clocks(self.events.noise_of, jnp.stack(each).mean(axis=0))

    def drift_rates(self) -> tuple[Array, Array]:
        return self.each(lambda params: drift_rates(self.model, params))

    @cached_property
    def steady(self) -> bool:
        """Whether every rate stays as it is from one event to the next."""
        model, events = self.model, self.events
        if model.drift or len(model.states) > events.counted or (events.noise_of >= 0).any():
            return False
        params = {**self.params, **{name: value[0] for name, value in self.varied.items()}}
        rates = jax.make_jaxpr(lambda t, y: events.rates(t, y, model.params_at(t, params)))
        traced = rates(np.zeros(()), np.zeros(events.counted))

        def reads_time(equation: jaxprs.JaxprEqn, inputs: list[bool]) -> list[bool]:
            return [any(inputs)] * len(equation.outvars)

        return not any(jaxprs.evaluate(traced, [True, False], reads_time, *[lambda *_: False] * 2))

    def next_jump(self, start: Array, end: Array) -> Array:
        """The first time after `start` at which a rate jumps or has a pulse, or else `end`."""

        def of_one(params: Params, start: Array, end: Array) -> Array:
            first = end
            if (declared := self.model.jump_times(params)) is not None:
                first = jnp.where(declared > start, declared, end).min(initial=jnp.inf)
            if switches := find_switches(self.model, params):
                first = jnp.minimum(first, switches.after(start, end))
            return jnp.minimum(first, end)

        return self.each(of_one, start, end)

    @cached_property
    def longest_step(self) -> float:
        """Short enough that no season is stepped over, nor anything that hides its times."""
        one = {name: value[0] for name, value in self.varied.items()}
        switches = find_switches(self.model, {**self.params, **one})
        return self.model.period / (365 if switches and switches.opaque else 5 * math.pi)

    def faults(self, batch: Batch, rates: Array, fading: Array) -> Array:
        """The batch's faults, with those that its `slopes` show."""
        negative = rates < -1e-12 * (batch.counts.sum(axis=0) + jnp.abs(rates).sum(axis=0))
        which = jnp.where(negative, NEGATIVE + np.arange(len(rates))[:, None], FINE).max(axis=0)
        finite = jnp.isfinite(rates.sum(axis=0) + fading.sum(axis=0))
        found = jnp.where(finite & (batch.counts.sum(axis=0) < MOST_PEOPLE), which, NOT_FINITE)
        return jnp.where(batch.fault == FINE, found, batch.fault).astype(batch.fault.dtype)

    def infected(self, counts: Array) -> Array:
        return counts[self.model.infected_index].sum(axis=0)

    def noting_extinction(self, before: Batch, now: Batch, t: Array) -> Batch:
        """`now`, at time `t`, with any extinction since `before`."""
        gone = (self.infected(before.counts) > 0) & (self.infected(now.counts) == 0)
        return now._replace(extinct_at=jnp.minimum(now.extinct_at, jnp.where(gone, t, jnp.inf)))


def at_ends(values: Array, ends: np.ndarray, outside: Scalar) -> Array:
    """For each event, the value of the state at this end of it."""
    return jnp.where(ends[:, None] >= 0, values[np.maximum(ends, 0)], outside)
