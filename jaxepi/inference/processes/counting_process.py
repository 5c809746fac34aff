"""The model's flows as random events among whole people. States keep the model's units."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.inference.processes.process import Constants, Process, Runs
from jaxepi.models.flows.declaration import integrand
from jaxepi.solve.stochastic.batch import FINE, Batch, whole_people
from jaxepi.solve.stochastic.engine import advance


@jax.tree_util.register_static
@dataclass(frozen=True)
class CountingProcess(Process):
    whole_people = True

    def start(self, given: Constants) -> Array:
        u, size = super().start(given), given.population
        people = slice(self.drifts, self.drifts + self.model.events(given.params).counted)
        return u.at[people].set(whole_people(u[people] * size, self.model.groups) / size)

    def propagate(self, u: Array, t0: Array, t1: Array, runs: Runs) -> Array:
        model, (_, params, varied, key, numbers) = self.model, runs
        events, states = model.events({**params, **varied}), u[self.states]
        size = runs.constants(params).population
        batch = Batch(
            counts=jnp.round(states[: events.counted] * size),
            memory=states[events.counted :],
            drift=u[: self.drifts],
            tallies=jnp.zeros((len(events.sources), len(numbers))),
            extinct_at=jnp.full(len(numbers), jnp.inf, float),
            fault=jnp.zeros(len(numbers), np.int32),
        )
        batch = advance(model, params, batch, t0, t1, key, numbers, population=size, varied=varied)

        moved = jnp.concatenate([batch.drift, batch.counts / size, batch.memory])

        def summed(given: Constants, u: Array, moved: Array, tallies: Array) -> Array:
            middle, halfway = (t0 + t1) / 2, (u[: len(moved)] + moved) / 2
            now = model.params_at(middle, self.drifted(u, given.params))
            waiting, sums = [], []
            for each, stages, chain in zip(self.sums, self.stages, given.chains, strict=True):
                if integrand(each.flow):
                    then = self.drifted(halfway, given.params)
                    amount = (t1 - t0) * model.flow(each.flow, middle, halfway[self.states], then)
                else:
                    amount = events.measured(each.flow, tallies, t1, u[self.states], now)
                if chain is not None:
                    own, amount = chain.after(u[stages], amount, t1 - t0)
                    waiting.append(own)
                if each.weight:
                    longest = max(model.step or 1.0, 1.0)
                    amount *= each.weight.mean(t0, t1, longest, given.params, each.group)
                sums.append(amount)
            return jnp.concatenate([*waiting, u[self.first_sum :] + jnp.asarray(sums, float)])

        ahead = jnp.concatenate([moved, runs.each(summed, u, moved, batch.tallies / size)])
        return jnp.where(batch.fault == FINE, ahead, jnp.nan)
