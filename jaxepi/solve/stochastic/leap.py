"""One step of a chain in fixed steps, with the competing exits of each state drawn together.

The Euler-multinomial scheme of Bretó, He, Ionides & King, Ann. Appl. Stat. 3:319 (2009). Runs are
along the last axis of every array.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Scalar
from jaxepi.models.flows.events import Events
from jaxepi.solve.stochastic.clocks import Clocks
from jaxepi.solve.stochastic.draws import count
from jaxepi.solve.stochastic.vectors import greater, lesser, polynomial
from jaxepi.support.splitmix import Bits, branch

_SERIES = (1, 1 / 2, 1 / 6, 1 / 24, 1 / 120)  # Of (exp(x) − 1)/x.


def _members(ends: np.ndarray, states: int) -> np.ndarray:
    """For each state, the events that have it as this end, padded with −1."""
    own = [np.flatnonzero(ends == state) for state in range(states)]
    width = max(map(len, own))
    return np.array([np.pad(each, (0, width - len(each)), constant_values=-1) for each in own])


def gathered(values: Array, ends: np.ndarray, states: int) -> Array:
    """For each state, the sum of `values` over the events that have it as this end."""
    terms = (jnp.where(at[:, None] >= 0, values[at], 0.0) for at in _members(ends, states).T)
    return sum(terms, jnp.zeros((states, values.shape[1])))


def after(events: Events, counts: Array, moved: Array) -> Array:
    """The counts once `moved` people have gone through each event."""
    gains, losses = (gathered(moved, x, events.counted) for x in (events.targets, events.sources))
    return counts + gains - losses


def leap(
    events: Events, counts: Array, rates: Array, clocks: Clocks | None, dt: Scalar, bits: Bits
) -> Array:
    """How many go through each event in `dt` days, at `rates` in people a day."""
    expected = greater(rates, 0.0) * dt
    if clocks:  # Without the barrier XLA would draw the factors again for each reader.
        factors = lax.optimization_barrier(clocks.factors(dt, branch(bits, 0)))
        expected *= clocks.of_events(factors, 1.0)
    origins, origin_of = np.unique(np.maximum(events.sources, 0), return_inverse=True)
    leaving = gathered(expected, np.where(events.sources < 0, -1, origin_of), len(origins))
    people = greater(counts[origins], 1.0)
    hazard = leaving / people
    # The chance that one person takes an exit, for each person that it expects.
    slight = hazard < 0.01
    chance = jnp.where(slight, polynomial(-hazard, _SERIES), 1 - jnp.exp(-hazard))
    probability = chance / jnp.where(slight, people, leaving)
    order = np.argsort(events.sources, kind="stable")
    firsts = np.diff(events.sources[order], prepend=-2) != 0

    def draw(carry: tuple, event: tuple) -> tuple[tuple, None]:
        index, source, origin, first = event
        trials = jnp.where(first, counts[source], carry[0])
        share_left = jnp.where(first, 1.0, carry[1])
        share = jnp.where(source < 0, 0.0, expected[index] * probability[origin])
        p = lesser(share / greater(share_left, 1e-300), 1.0)
        rarer = lesser(p, 1 - p)
        mean = jnp.where(source < 0, expected[index], trials * rarer)
        drawn = count(branch(bits, index + 1), mean, rarer)
        drawn = jnp.where(source < 0, drawn, lesser(drawn, trials))
        moved = jnp.where(p > 0.5, trials - drawn, drawn)
        every = lax.dynamic_update_index_in_dim(carry[2], moved, index, 0)
        return (trials - moved, share_left - share, every), None

    nobody, rows = jnp.zeros(bits.shape), (order, events.sources[order], origin_of[order], firsts)
    return lax.scan(draw, (nobody, nobody, jnp.zeros_like(expected)), rows)[0][2]
