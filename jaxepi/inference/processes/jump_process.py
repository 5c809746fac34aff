"""A filter's hidden state, carried through one cell by random runs in whole people.

Particles are along the last axis. States keep the model's units, as in the Gaussian filter.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, Scalar
from jaxepi.inference.filters.filter import Cell, Filter
from jaxepi.solve.stochastic.batch import FINE, Batch, whole_people
from jaxepi.solve.stochastic.engine import advance


def each_particle[T](
    function: Callable[..., T], params: Params, varied: Params, *arrays: Array
) -> T:
    """`function(params, *arrays)` for each particle, whose own parameters are in `varied`."""
    return jax.vmap(lambda own, arrays: function({**params, **own}, *arrays), (0, -1), out_axes=-1)(
        dict(varied), arrays
    )


def rounded(plan: Filter, u: Array, params: Params, population: Scalar) -> Array:
    """One hidden state, with whole people in every compartment."""
    first = plan.hidden.states.start
    people = slice(first, first + plan.model.events(params).counted)
    return u.at[people].set(whole_people(u[people] * population, plan.model.groups) / population)


def _delayed(waiting: Array, entering: Array, rate: Array, days: Array) -> tuple[Array, Array]:
    """Who waits in each stage of a reporting delay after `days` of even entry, and who has left."""
    stages, moves = np.arange(len(waiting)), jnp.maximum(rate * days, 1e-9)
    factorials = np.array([math.factorial(k) for k in stages], float)
    steps = jnp.exp(stages * jnp.log(moves) - moves) / factorials
    late_steps = (1 - jnp.cumsum(steps)) / moves
    gap = stages[:, None] - stages
    ahead = jnp.where(gap >= 0, steps[gap] * waiting + late_steps[gap] * entering, 0.0).sum(axis=1)
    ahead = jnp.maximum(ahead, 0.0)
    return ahead, jnp.maximum(waiting.sum() + entering.sum() - ahead.sum(), 0.0)


def move_people(
    plan: Filter,
    u: Array,
    cell: Cell,
    params: Params,
    varied: Params,
    population: Scalar,
    key: Array,
    runs: Array,
) -> Array:
    """The particles at the end of the cell; NaN for each whose run failed."""
    model, hidden = plan.model, plan.hidden
    events, states = model.events({**params, **varied}), u[hidden.states]
    batch = Batch(
        counts=jnp.round(states[: events.counted] * population),
        memory=states[events.counted :],
        drift=u[: hidden.drifts],
        tallies=jnp.zeros((len(events.sources), len(runs))),
        extinct_at=jnp.full(len(runs), jnp.inf, float),
        fault=jnp.zeros(len(runs), np.int32),
    )
    batch = advance(
        model, params, batch, cell.t0, cell.t1, key, runs, population=population, varied=varied
    )

    def reported(params: Params, u: Array, tallies: Array) -> Array:
        now = model.params_at((cell.t0 + cell.t1) / 2, hidden.drifted(u, params))
        first, waiting, sums = hidden.states.stop, [], []
        for each, chain in zip(hidden.sums, plan.constants(params).chains, strict=True):
            amount = events.measured(each.flow, tallies, cell.t1, u[hidden.states], now)
            if chain is not None:
                own, first = u[first : first + each.stages], first + each.stages
                own, amount = _delayed(own, chain[1] * amount, chain[0], cell.t1 - cell.t0)
                waiting.append(own)
            if each.weight:
                longest = max(model.step or 1.0, 1.0)
                amount *= each.weight.mean(cell.t0, cell.t1, longest, params, each.group)
            sums.append(amount)
        return jnp.concatenate([*waiting, u[hidden.first_sum :] + jnp.asarray(sums, float)])

    rest = each_particle(reported, params, varied, u, batch.tallies / population)
    ahead = jnp.concatenate([batch.drift, batch.counts / population, batch.memory, rest])
    return jnp.where(batch.fault == FINE, ahead, jnp.nan)
