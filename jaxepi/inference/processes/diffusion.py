"""The model's equations, driven by drift.

Between two times the white noise of a drift is a line, whose two coefficients are unit normals:
that gives x and its integral their exact variances. RK4 carries the state and its derivatives.
Uncertainty is taken as normal in x, and in the logs of the rest.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from scipy.special import ndtri

from jaxepi.custom_types import Params, Scalar
from jaxepi.inference.processes.loop import MOST_STEPS, repeat
from jaxepi.inference.processes.process import Constants, Process, Runs
from jaxepi.inference.processes.transmission import TRACE
from jaxepi.solve.stochastic.draws import normal, streams
from jaxepi.solve.switches import find_switches
from jaxepi.support.splitmix import branch

# For each stage of RK4, its place in the step and its weight.
_STAGES = np.array([[0, 1 / 6], [0.5, 1 / 3], [0.5, 1 / 3], [1, 1 / 6]])
# Steps in days, and in units of the fastest rate, at a tolerance of 1e-5. RK4 is stable to 2.78.
_LONGEST_STEP, _PACE, _STABLE_PACE = 3.6, 1.5, 2.5
_GROWTH_PACE, _PULSE_STEP = 0.55, 0.5
_RHYTHM_ERROR = 0.1
_MOST_SWING = 1.5  # Of a drift, within a step.
# Places in a cell, by the golden ratio so that no rhythm keeps time with them.
_PROBES = np.arange(1, 6) * (math.sqrt(5) - 1) / 2 % 1
# Student's t with two degrees of freedom, as a mixture of normal steps of these variances.
_VARIANCES = np.exp(np.arange(-2.0, 12.0))
_SHARES = np.exp(-1 / _VARIANCES) / _VARIANCES / (np.exp(-1 / _VARIANCES) / _VARIANCES).sum()
# No part of the mixture has a larger sd in x. Beyond it, a forecast's rates would overflow.
_LARGEST_STEP = 1.5
_INSIDE = 1e-9


@jax.tree_util.register_static
@dataclass(frozen=True)
class Diffusion(Process):
    @property
    def _is_drift(self) -> np.ndarray:
        return np.arange(self.size) < self.drifts

    def scale(self, u: Array) -> Array:
        """The change in each entry for a unit change in its normal coordinate."""
        return jnp.where(self._is_drift, 1.0, u + TRACE)

    def moved(self, u: Array, change: Array) -> Array:
        return jnp.where(self._is_drift, u + change, u * jnp.exp(change))

    def difference(self, u: Array, origin: Array) -> Array:
        """The change that moves `origin` to `u`."""
        return jnp.where(self._is_drift, u - origin, jnp.log(self.scale(u) / self.scale(origin)))

    @property
    def heavy(self) -> np.ndarray:
        """The drifts whose steps have heavy tails. Each is also the place of its steps' noise."""
        return np.flatnonzero([each.is_heavy for each in self.model.drift])

    def step_sds(self, params: Params, days: Array) -> Array:
        """How far a unit of noise moves each drift over a cell."""
        return jnp.stack([each.volatility(params) for each in self.model.drift]) * jnp.sqrt(days)

    def mixture(self, params: Params, days: Array) -> tuple[Array, np.ndarray]:
        """The law of a cell's noise: for each entry the variances of its parts; and the shares."""
        if not len(self.heavy):
            return jnp.ones((2 * self.drifts, 1)), np.ones(1)
        reach = self.step_sds(params, days)[self.heavy, None] / _LARGEST_STEP
        capped = _VARIANCES / (1 + _VARIANCES * reach**2)
        return jnp.ones((2 * self.drifts, len(_SHARES))).at[self.heavy].set(capped), _SHARES

    def _rates(self, t: Array, u: Array, white: Array, params: Params, chains: list) -> Array:
        wander = [
            each.volatility(params) * white[at]
            - (each.reversion(params) * u[at] if each.timescale else 0)
            for at, each in enumerate(self.model.drift)
        ]
        y, current, waiting, sums = u[self.states], self.drifted(u, params), [], []
        flows = self.model.flows([each.flow for each in self.sums], t, y, current)
        if self.model.groups and not any(each.stages or each.weight for each in self.sums):
            return jnp.concatenate(
                [jnp.stack(wander), self.model(t, y, current), jnp.asarray(flows)]
            )
        for each, stages, chain, flow in zip(self.sums, self.stages, chains, flows, strict=True):
            if chain is not None:
                change, flow = chain.slopes(u[stages], flow)
                waiting.append(change)
            if each.weight:
                flow *= each.weight.at(t, params, each.group)
            sums.append(flow[None])
        return jnp.concatenate([jnp.stack(wander), self.model(t, y, current), *waiting, *sums])

    def _smooth_step(self, t: Array, length: Array, y: Array, params: Params) -> Array:
        """A step that follows the rates' own course in time, such as a weekly rhythm."""

        def slope(t: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda t: self.model(t, y, params), (t,), (jnp.ones(()),))

        def derivatives(t: Array) -> tuple[Array, Array]:
            (rate, first), (_, second) = jax.jvp(slope, (t,), (jnp.ones(()),))
            size = jnp.abs(y) + jnp.abs(rate) + TRACE
            return first / size, second / size

        first, second = ((x**2).mean(axis=0) for x in jax.vmap(derivatives)(t + length * _PROBES))
        # RK4's error goes with the fourth derivative, which for a sine wave is this.
        fourth = jnp.nan_to_num(second**1.5 / (first + TRACE)).max()
        return (_RHYTHM_ERROR / (fourth + TRACE)) ** 0.25

    def _step_size(self, t: Array, u: Array, length: Array, constants: Constants) -> Array:
        """A step that suits the fastest rate at `u`; NaN if too many would be needed."""
        params = constants.params
        y, now = u[self.states], self.drifted(u, params)
        slopes = jax.jacfwd(lambda y: self.model(t, y, now))(y)
        # Products of opposite entries do not depend on the units of the states.
        fastest = jnp.sqrt(jnp.abs(slopes * slopes.T).sum(axis=1).max())
        care = (constants.tolerance / 1e-5) ** 0.08
        switches = find_switches(self.model, params)
        longest = _PULSE_STEP if switches and switches.pulses else _LONGEST_STEP
        step = care * jnp.minimum(longest, _PACE / fastest)
        if self.model.infected:  # Their growth and decay compound, and so does any error in it.
            ill = self.model.infected_index
            growth = jnp.abs(self.model(t, y, now)[ill].sum()) / (y[ill].sum() + TRACE)
            step = jnp.minimum(step, care * _GROWTH_PACE / jnp.minimum(growth, fastest))
        # The other entries only relax, for which stability is enough.
        relaxing: list[Scalar] = [chain.rate for chain in constants.chains if chain is not None]
        relaxing += [each.reversion(params) for each in self.model.drift if each.timescale]
        for rate in relaxing:
            step, fastest = jnp.minimum(step, _PACE / rate), jnp.maximum(fastest, rate)
        step = jnp.maximum(step, length / (MOST_STEPS - 32))
        return jnp.where(step * fastest <= _STABLE_PACE, step, jnp.nan)

    def _next_jumps(
        self, t: Array, end: Array, params: Params, declared: Array | None
    ) -> Iterator[Array]:
        """The first declared jump after `t`, and the first that the field's arithmetic shows."""
        if declared is not None:
            yield declared[jnp.searchsorted(declared, t, side="right", method="scan_unrolled")]
        if switches := find_switches(self.model, params):
            jump = switches.after(t + _INSIDE, end + 2 * _INSIDE)
            yield jump + lax.stop_gradient(
                jnp.where(jnp.abs(jump - end) < 4 * _INSIDE, end - jump, 0)
            )

    def _carry(self, columns: Array, noise: Array, t0: Array, t1: Array, given: Constants) -> Array:
        """The first column is the state, and any others are its derivatives."""
        u, fixed, days = lax.stop_gradient((columns[:, 0], given, t1 - t0))
        # A drift may rise to the end of the cell, or in a hump that is gone by then.
        level, tilt = lax.stop_gradient(noise * self.step_sds(given.params, days))
        rise = jnp.maximum(level, 0.0) + jnp.maximum(-tilt, 0.0) * math.sqrt(3) / 4
        size = self._step_size(t0 + _INSIDE, u.at[: self.drifts].add(rise), days, fixed)
        swing = (jnp.abs(level) + math.sqrt(3) * jnp.abs(tilt)).max()
        smooth = self._smooth_step(t0, days, u[self.states], self.drifted(u, fixed.params))
        smooth = jnp.minimum(smooth, _MOST_SWING * jnp.maximum(days, 1e-3) / (swing + TRACE))
        smooth *= (given.tolerance / 1e-5) ** 0.08
        size = lax.stop_gradient(jnp.minimum(size, jnp.maximum(smooth, days / (MOST_STEPS - 32))))
        has_jumps = given.breakpoints is not None or find_switches(self.model, given.params)
        # One array is far cheaper to differentiate in a loop than many scalars.
        numbers = dict(given.params), given.chains, given.tolerance, noise, t0, t1, size
        packed, unpack = ravel_pytree(numbers)
        count = columns.shape[1] - 1
        noise_slopes = (
            np.eye(count)[-noise.size :].reshape(2, self.drifts, count) if count else None
        )

        def step(t: Array, columns: Array, constants: tuple) -> tuple[Array, Array, Array]:
            params, chains, tolerance, noise, t0, t1, size = unpack(constants[0])
            if has_jumps:  # After one, the rates may be far faster than where the cell began.
                here = (
                    t + _INSIDE,
                    columns[:, 0],
                    t1 - t0,
                    Constants(params, chains, None, tolerance, 1),
                )
                size = jnp.minimum(size, self._step_size(*lax.stop_gradient(here)))
            stop, length = t + size, jnp.maximum(t1 - t0, _INSIDE)
            done = ~(stop < t1)
            for jump in self._next_jumps(t, t1, params, constants[1]):
                stop = jnp.where(jump < stop, jump, stop)
                done &= jump > t1
            stop = jnp.where(done, t1, stop)
            dt = stop - t + 0 * size

            def rates(time: Array, columns: Array) -> Array:
                line = jnp.stack([1.0, math.sqrt(3) * (2 * (time - t0) / length - 1)])
                line /= jnp.sqrt(length)
                # The field is read strictly between its jumps.
                inside = jnp.maximum(jnp.minimum(time, stop - _INSIDE), t + _INSIDE)
                time += lax.stop_gradient(inside - time)
                point = (columns[:, 0], (line[:, None] * noise).sum(axis=0))

                def field(u: Array, white: Array) -> Array:
                    return self._rates(time, u, white, params, chains)

                if noise_slopes is None:
                    return field(*point)[:, None]
                along = jax.vmap(lambda *move: jax.jvp(field, point, move), 1, (None, 1))
                value, slopes = along(columns[:, 1:], (line[:, None, None] * noise_slopes).sum(0))
                return jnp.concatenate([value[:, None], slopes], axis=1)

            def stage(carry: tuple, place: Array) -> tuple[tuple, None]:
                slope = rates(t + place[0] * dt, columns + place[0] * dt * carry[1])
                return (carry[0] + place[1] * dt * slope, slope), None

            ahead = lax.scan(
                jax.checkpoint(stage, prevent_cse=False),
                (columns, jnp.zeros_like(columns)),
                _STAGES,
            )[0][0]
            return stop, ahead, done

        return repeat(step, t0, columns, (packed, given.breakpoints), (t1 - t0) / size)

    def _floored(self, u: Array, before: Array) -> Array:
        """Rounding may leave an empty state just below zero. One truly negative is a failure."""
        slack = 1e-6 * jnp.abs(before).max()
        return jnp.where(self._is_drift | (u >= 0), u, jnp.where(u > -slack, 0.0, jnp.nan))

    def advance(self, u: Array, noise: Array, t0: Array, t1: Array, given: Constants) -> Array:
        """The state at `t1`. `noise` holds two unit normals for each drift."""
        ahead = self._carry(u[:, None], noise.reshape(2, -1), t0, t1, given)
        return self._floored(ahead[:, 0], u)

    def free_noise(self, params: Params, days: Array, normals: Array) -> Array:
        """A cell's noise where no data guide it, from two rows of unit normals."""
        variances, shares = self.mixture(params, days)
        parts = (normals[1, :, None] > ndtri(np.cumsum(shares)[:-1])).sum(axis=1)
        return normals[0] * jnp.sqrt(variances[np.arange(len(parts)), parts])

    def propagate(self, u: Array, t0: Array, t1: Array, runs: Runs) -> Array:
        def of_one(given: Constants, u: Array, normals: Array) -> Array:
            noise = self.free_noise(given.params, t1 - t0, normals.reshape(2, -1))
            return self.advance(u, noise, t0, t1, given)

        bits = branch(streams(runs.key, runs.numbers), np.arange(4 * self.drifts)[:, None])
        return runs.each(of_one, u, normal(bits))

    def linearise(
        self, u: Array, noise: Array, t0: Array, t1: Array, given: Constants
    ) -> tuple[Array, Array, Array]:
        """`advance`, and its derivatives by the state's normal coordinates and by the noise."""
        # Sums feed nothing back, so their own derivatives are known.
        active, seeds = self.first_sum, np.eye(self.size)
        columns = jnp.concatenate(
            [u[:, None], seeds[:, :active], np.zeros((self.size, 2 * self.drifts))], axis=1
        )
        columns = self._carry(columns, noise.reshape(2, -1), t0, t1, given)
        ahead = self._floored(columns[:, 0], u)
        by_state = jnp.concatenate([columns[:, 1 : 1 + active], seeds[:, active:]], axis=1)
        before, after = jnp.where(self._is_drift, 1.0, u), self.scale(ahead)[:, None]
        return ahead, by_state * before / after, columns[:, 1 + active :] / after
