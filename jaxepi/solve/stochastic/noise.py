"""Gamma white noise in continuous time: Bretó & Ionides, Stoch. Process. Appl. 121:2571 (2011).

A noisy flow runs on a clock that advances in jumps. In a jump of g days, each person who is at
risk at the rate r goes with the chance 1 − exp(−r·g), so people move in bursts. This is the limit
of a chain in fixed steps as its step shrinks. Events that share a noise share its clock, and
in one jump nobody goes through more than one of them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.flows.events import Events
from jaxepi.solve.stochastic.clocks import Clocks
from jaxepi.solve.stochastic.draws import binomial, count
from jaxepi.solve.stochastic.leap import gathered
from jaxepi.solve.stochastic.process import at_ends
from jaxepi.support.splitmix import Bits, branch, uniform

# A noise whose usual jump moves more than this share of a state is followed burst by burst.
_MOST_LEAPT = 0.1


def _log_ratio(x: Array) -> Array:
    return jnp.where(x > 1e-12, jnp.log1p(x) / x, 1.0)


def _exp_ratio(x: Array) -> Array:
    return jnp.where(jnp.abs(x) > 1e-12, jnp.expm1(x) / x, 1.0)


@dataclass(frozen=True, eq=False)
class GammaNoise:
    """Arrays have a row for each event, or state."""

    events: Events
    clocks: Clocks

    @property
    def _jump(self) -> Array:
        """For each event, the scale in days of its clock's jumps; 0 if it has no noise."""
        return self.clocks.of_events(self.clocks.variances, 0.0)

    def _shared(self, values: Array) -> Array:
        """For each event, the sum over those that share its noise."""
        of = self.events.noise_of
        return at_ends(gathered(values, of, len(self.clocks.variances)), of, 0.0)

    def _by_layer(self, values: Array) -> Array:
        """For each layer of the clocks, the sum over the events that run on it."""
        noises, width, _ = self.clocks.variances.shape
        by_group = gathered(values, self.clocks.places, noises * width)
        return self.clocks.over_groups(by_group.reshape(noises, width, -1))

    def _at_risk(self, counts: Array) -> Array:
        return jnp.maximum(at_ends(counts, self.events.sources, jnp.inf), 1.0)

    def exact(self, exact: Array, rates: Array, least: Array) -> Array:
        """`exact`, with every event of a noise whose jumps are large beside the `least` end."""
        coarse = exact | (rates * self._jump > _MOST_LEAPT * least)
        return exact | ((self._shared(coarse * 1.0) > 0) & (self._jump > 0))

    def effective(self, rates: Array, counts: Array, exact: Array) -> Array:
        """How often an exact event leads a burst, and how many a day go through any other."""
        clocks, reach = self.clocks, rates * self._jump
        leading = clocks.over_layers(clocks.layers * _log_ratio(self._by_layer(reach)))
        alone = _log_ratio(reach / self._at_risk(counts))
        return rates * jnp.where(exact, clocks.of_events(leading / clocks.rates, 1.0), alone)

    def weights(self, means: Array, counts: Array, dt: Array, bits: Bits) -> Array:
        """Factors of mean 1 for the counts that are expected in a leap of `dt` days."""
        dt = jnp.maximum(dt, 1e-100)
        clock, jump = self.clocks.of_events(self.clocks.factors(dt, bits), 1.0), self._jump / dt
        # One jump depletes its source. Depletion by many is the leap's own business.
        depth = means / self._at_risk(counts) * 2 * jump / (2 * jump + 1)
        mean_depth = _log_ratio(depth * jump)
        return clock * _exp_ratio(-depth * clock) / (mean_depth * _exp_ratio(-depth * mean_depth))

    def burst(
        self, first: Array, hazards: Array, rates: Callable[[], Array], counts: Array, bits: Bits
    ) -> Array:
        """Who else moves in the jump that `first` leads. `hazards` are the `effective` `rates`."""
        clocks, rows = self.clocks, np.flatnonzero(self.events.noise_of >= 0)
        if clocks.width == 1:  # The rates then follow from the hazards.
            reach = hazards * self._jump * _exp_ratio(self._shared(hazards) * self._jump)
        else:
            reach = jnp.maximum(rates(), 0.0) * self._jump
        total = jnp.maximum(self._by_layer(reach), 1e-300)
        # The layer that jumped is one of the first's, in proportion to how often it is so led.
        sums = jnp.cumsum(odds := self._by_layer(first) * clocks.layers * _log_ratio(total), 1)
        chosen = (sums < uniform(branch(bits, 3)) * sums[:, -1:]).sum(axis=1, keepdims=True)
        jumped = (np.arange(clocks.width)[:, None] == chosen) & (odds > 0)
        # Given that somebody moves, the jump is exponential at a rate that is log-uniform, and
        # `rest` is the hazard that is left of it after the first has gone.
        wait, place = -jnp.log(uniform(branch(bits, 0))), uniform(branch(bits, 1))
        left = jnp.where(jumped, wait * jnp.expm1(jnp.log1p(total) * place) / total, 0.0)
        rest = (clocks.of_events(clocks.over_layers(left), 0.0) * reach)[rows]
        there = at_ends(counts, self.events.sources[rows], 0.0)
        own = branch(branch(bits, 2), rows[:, None])
        probability = -jnp.expm1(-rest / jnp.maximum(there, 1.0))
        others = binomial(own, jnp.maximum(there - first[rows], 0.0), probability)
        if (born := self.events.sources[rows] < 0).any():
            others += count(own, jnp.where(born[:, None], rest, 0.0))
        return first.at[rows].add(others)
