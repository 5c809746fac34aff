"""One step in continuous time: exact for events that touch a small count, a leap for the others.

The split is that of Cao, Gillespie & Petzold, J. Chem. Phys. 123:054104 (2005). A Runge–Kutta step
first follows the mean path, on which no exact event happens, and integrates each rate along it. Its
error decides the step before anything is drawn, so a rejection biases nothing. The step ends early
where the exact events' integrated hazard reaches an exponential variate, which makes their times
right although memory, policies and seasons move their rates. The leap is the weak trapezoidal
method of Anderson & Koyama, Multiscale Model. Simul. 10:1493 (2012), centred on the mean path: it
is of second order in law, and of fourth where chance is negligible.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Scalar
from jaxepi.solve.stochastic.batch import FINE, NOT_FINITE, Batch
from jaxepi.solve.stochastic.direct import one_of
from jaxepi.solve.stochastic.draws import normal
from jaxepi.solve.stochastic.leap import after, gathered
from jaxepi.solve.stochastic.noise import GammaNoise
from jaxepi.solve.stochastic.platforms import if_any, poisson, running_sums, short_scan
from jaxepi.solve.stochastic.process import JumpProcess, at_ends
from jaxepi.support.splitmix import Bits, branch, uniform

# An event is exact if either end holds at most FEW people, or all states together SMALL_POPULATION.
FEW, SMALL_POPULATION = 20, 200
# A leap expects to move at most this share of any state.
_PACE = 0.25
# For the second-order estimate of a step's error. The step itself is far more accurate.
_TOLERANCE = 3e-3
# The most variance that a drift gains in a step.
_DRIFT_VARIANCE = 0.004
# The mean at these shares of a span is exact for the variance of a noise on a ramp.
_GAUSS = (0.5 - 12**-0.5, 0.5 + 12**-0.5)


class Motion(NamedTuple):
    """A rate of change, or a change: of each event's count, of the memory, and of the drift."""

    events: Array
    memory: Array
    drift: Array


def _combined[T](weights: tuple, *motions: T) -> T:
    return jax.tree.map(lambda *xs: sum(w * x for w, x in zip(weights, xs, strict=True)), *motions)


class _MeanPath[T](NamedTuple):
    """The classical Runge–Kutta step of length `h`, by its slopes, with its dense output."""

    h: Array
    first: T
    middle: T  # The sum of both.
    last: T

    def change(self, share: Array) -> T:
        cubic, square = 2 / 3 * share**3, share**2
        weights = (share - 1.5 * square + cubic, square - cubic, cubic - square / 2)
        return _combined(tuple(self.h * w for w in weights), *self[1:])

    def slope(self, share: Array) -> T:
        weights = ((1 - share) * (1 - 2 * share), 2 * share * (1 - share), share * (2 * share - 1))
        return _combined(weights, *self[1:])


@dataclass(frozen=True, eq=False)
class HybridStep:
    """From `batch` at the times `t`. Rates are read only within `smooth`, where none jumps."""

    process: JumpProcess
    batch: Batch
    t: Array
    smooth: tuple[Array, Array]

    def _noise(self, drift: Array, *elapsed: Scalar) -> GammaNoise | None:
        clocks = self.process.clocks(drift, *(jnp.clip(self.t + x, *self.smooth) for x in elapsed))
        return GammaNoise(self.process.events, clocks) if clocks else None

    @cached_property
    def _start(self) -> tuple[Array, Array]:
        return self.process.slopes(jnp.clip(self.t, *self.smooth), *self.batch[:3])

    @cached_property
    def _least(self) -> Array:
        """For each event, the smaller of the counts at its ends."""
        ends = (self.process.events.sources, self.process.events.targets)
        return jnp.minimum(*(at_ends(self.batch.counts, each, jnp.inf) for each in ends))

    @cached_property
    def _exact(self) -> Array:
        counts = self.batch.counts
        exact = (self._least <= FEW) | (counts.sum(axis=0) <= SMALL_POPULATION)
        noise = self._noise(self.batch.drift, 0.0)
        return noise.exact(exact, self._start[0], self._least) if noise else exact

    def _motion(
        self, rates: Array, fading: Array, counts: Array, drift: Array, elapsed: Scalar = 0.0
    ) -> Motion:
        rates, noise = jnp.maximum(rates, 0.0), self._noise(drift, elapsed)
        rates = noise.effective(rates, counts, self._exact) if noise else rates
        return Motion(rates, fading, -self.process.drift_rates()[1] * drift)

    def _moved(self, change: Motion) -> tuple[Array, Array, Array]:
        """The counts, memory and drift after a change, in which no exact event takes part."""
        batch, leapt = self.batch, jnp.where(self._exact, 0.0, change.events)
        counts = after(self.process.events, batch.counts, leapt)
        return counts, batch.memory + change.memory, batch.drift + change.drift

    def _slope(self, elapsed: Array, change: Motion) -> Motion:
        counts, memory, drift = self._moved(change)
        found = self.process.slopes(jnp.clip(self.t + elapsed, *self.smooth), counts, memory, drift)
        return self._motion(*found, counts, drift, elapsed)

    def _longest(self, first: Motion) -> Array:
        """The step in which no state turns over by more than `_PACE`, and no drift goes far."""
        leapt = jnp.where(self._exact, 0.0, first.events)
        events, counts = self.process.events, jnp.maximum(self.batch.counts, 1.0)
        flows = [gathered(leapt, ends, events.counted) for ends in (events.sources, events.targets)]
        variances, pulls = self.process.drift_rates()
        fastest = [jnp.maximum(*flows) / counts / _PACE, variances / _DRIFT_VARIANCE, pulls / _PACE]
        rate = sum(each.max(axis=0, initial=0.0) for each in fastest)
        return jnp.minimum(1 / rate, self.process.longest_step)

    def _follow(self, first: Motion, h: Array) -> tuple[_MeanPath[Motion], Array]:
        """The mean path, and its error as a share of what is allowed."""

        def stage(slope: Motion, share: Array) -> tuple[Motion, Motion]:
            slope = self._slope(share * h, _combined((share * h,), slope))
            return slope, slope

        slopes = short_scan(stage, first, jnp.array([0.5, 0.5, 1.0]))
        second, third, last = (jax.tree.map(lambda x, at=at: x[at], slopes) for at in range(3))
        path = _MeanPath(h, first, _combined((1, 1), second, third), last)

        def excess(part: int, floor: Array) -> Array:
            k1, k2, k3, k4 = (each[part] for each in (first, second, third, last))
            error = h / 6 * (jnp.abs(k1 - k2 - k3 + k4) + jnp.abs(k2 - k3))
            allowed = _TOLERANCE * h * jnp.maximum(jnp.abs(k1), jnp.abs(k3)) + floor
            return (error / allowed).max(axis=0, initial=0.0)

        people = 1e-4 + jnp.where(self._exact, 0.0, 1e-6 * self._least)
        known = (jnp.abs(self.batch.memory) + h * jnp.abs(third.memory)).max(axis=0, initial=0.0)
        return path, excess(0, people) + excess(1, _TOLERANCE / 10 * known + 1e-200)

    def _share_before_event(self, path: _MeanPath[Motion], wait: Array) -> tuple[Array, Array]:
        """Whether the integrated hazard reaches `wait` within the step, and where the step ends."""
        sums = (jnp.where(self._exact, each.events, 0.0).sum(axis=0) for each in path[1:])
        hazard = _MeanPath(path.h, *sums)
        whole, start = hazard.change(jnp.ones(())), path.h * hazard.first
        # The root of a parabola with the same ends and first slope, and then Newton's method.
        share = 2 * wait / (start + jnp.sqrt(jnp.abs(start**2 + 4 * (whole - start) * wait)))
        for _ in range(2):
            slope = path.h * hazard.slope(share)
            share -= jnp.where(slope > 0, (hazard.change(share) - wait) / slope, 0.0)
            share = jnp.clip(share, 0.0, 1.0)
        return whole > wait, jnp.where(whole > wait, share, 1.0)

    def _drawn(
        self, expected: Motion, start: tuple, elapsed: Scalar, dt: Array, bits: Bits
    ) -> Motion:
        """A change over `dt` days with this mean, that takes no more people than there are."""
        (counts, _, drift), events = start, self.process.events
        means = jnp.where(self._exact, 0, jnp.maximum(expected.events, 0))
        if noise := self._noise(drift, *(elapsed + share * dt for share in _GAUSS)):
            means *= noise.weights(means, counts, dt, branch(bits, 0))
        moved = poisson(branch(branch(bits, 1), np.arange(len(means))[:, None]), means)
        taken = gathered(moved, events.sources, events.counted)
        room = jnp.where(taken > counts, counts / taken, 1.0)
        innovations = normal(branch(branch(bits, 2), np.arange(len(expected.drift))[:, None]))
        drift = expected.drift + jnp.sqrt(self.process.drift_rates()[0] * dt) * innovations
        return Motion(jnp.floor(moved * at_ends(room, events.sources, 1.0)), expected.memory, drift)

    def _leap(self, half: Motion, whole: Motion, dt: Array, bits: Bits) -> Motion:
        """Two halves. The second's rates answer to what chance did in the first, twice over."""
        first = self._drawn(half, self.batch[:3], 0.0, dt / 2, branch(bits, 0))
        both = jax.tree.map(lambda *pair: jnp.stack(pair), first, half)
        slopes = short_scan(lambda _, change: (None, self._slope(dt / 2, change)), None, both)
        answer = jax.tree.map(lambda pair: pair[0] - pair[1], slopes)
        rest = _combined((1, -1, dt), whole, half, answer)
        second = self._drawn(rest, self._moved(first), dt / 2, dt / 2, branch(bits, 1))
        return _combined((1, 1), first, second)

    def _event(self, hazards: Array, state: tuple, elapsed: Array, bits: Bits) -> Array:
        """One of the exact events, in proportion to its hazard, and any burst that it leads."""
        counts, _, drift = state
        possible = self._exact & (at_ends(counts, self.process.events.sources, 1.0) > 0)
        hazards = jnp.where(possible, jnp.maximum(hazards, 0.0), 0.0)
        first = jnp.where(one_of(hazards, running_sums(hazards), branch(bits, 0)), 1.0, 0.0)
        if not (noise := self._noise(drift, elapsed)):
            return first
        t = jnp.clip(self.t + elapsed, *self.smooth)
        return noise.burst(
            first, hazards, lambda: self.process.slopes(t, *state)[0], counts, branch(bits, 1)
        )

    def events_spanned(self, stop: Array) -> Array:
        """About how many events a step towards `stop` would stand for."""
        first = self._motion(*self._start, self.batch.counts, self.batch.drift)
        exact = running_sums(jnp.where(self._exact, first.events, 0.0))[-1]
        span = jnp.minimum(1 / (1 / self._longest(first) + exact), stop - self.t)
        return running_sums(first.events)[-1] * span

    def take(self, h: Array, stop: Array, bits: Bits) -> tuple[Batch, Array, Array]:
        """Try a step of at most `h` towards `stop`. Gives the batch, its times and the next `h`."""
        process, batch, t = self.process, self.batch, self.t
        fault = process.faults(batch, *self._start)
        first = self._motion(*self._start, batch.counts, batch.drift)
        tried = jnp.minimum(jnp.minimum(h, self._longest(first)), stop - t)
        path, excess = self._follow(first, tried)
        # A rate that jumps with the state passes no test of error, so the briefest step is taken.
        briefest = tried < 1e-12 * (1 + jnp.abs(t))
        fault = jnp.where((fault == FINE) & briefest & jnp.isnan(excess), NOT_FINITE, fault)
        taken = ((excess <= 1) | briefest) & (fault == FINE)
        factor = jnp.where(jnp.isnan(excess), 0.2, jnp.maximum(0.9 * lax.rsqrt(excess), 0.2))
        h = jnp.where(briefest, 2 * h, jnp.minimum(5 * h, tried * factor))

        happens, share = self._share_before_event(path, -jnp.log(uniform(branch(bits, 0))))
        dt, whole = share * tried, path.change(share)
        moving = taken & ((~self._exact).any(axis=0) | bool(len(batch.drift)))
        still = whole._replace(events=jnp.zeros_like(whole.events))
        change = if_any(
            moving, lambda: self._leap(path.change(share / 2), whole, dt, branch(bits, 1)), still
        )
        counts, memory, drift = self._moved(change)
        hazards = jnp.where(happens, path.slope(share).events, 0.0)
        event = self._event(hazards, (counts, memory, drift), dt, branch(bits, 2))
        # Interpolation may dip below zero where the memory itself does not.
        kept_sign = (batch.memory >= 0) & (batch.memory + path.change(jnp.ones(())).memory >= 0)
        now = batch._replace(
            counts=after(process.events, counts, event),
            memory=jnp.where(kept_sign, jnp.maximum(memory, 0.0), memory),
            drift=drift,
            tallies=batch.tallies + change.events + event,
        )
        reached = jnp.where(dt >= stop - t, stop, t + dt)
        now = process.noting_extinction(batch, now, reached)
        now, reached = jax.tree.map(lambda a, b: jnp.where(taken, a, b), (now, reached), (batch, t))
        return now._replace(fault=fault), reached, jnp.minimum(h, process.longest_step)
