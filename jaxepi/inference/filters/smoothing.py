"""Random paths of the hidden state: back through the data, and onwards from their end.

Going back is the simulation smoother of Durbin & Koopman, Biometrika 89:603 (2002), on the filter's
linearisation. Going on uses the model itself, so that depletion and feedback bend a forecast.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve

from jaxepi.custom_types import Numbers, Params
from jaxepi.inference.filters.filter import Cell, Filter
from jaxepi.inference.processes.diffusion import Diffusion


class Belief(NamedTuple):
    state: Array
    covariance: Array


class FilterStep(NamedTuple):
    """What the filter believed before and after the values at the end of a cell."""

    before: Belief
    after: Belief
    by_state: Array
    by_noise: Array
    # For each channel: the log of its expectation, its sd, its log density, and the chance that it
    # is an outlier.
    readings: Array


class Past(NamedTuple):
    """A state at the end of each cell, and the noise that drove the drift through it."""

    states: Array
    noise: Array


def _root(covariance: Array) -> Array:
    """A Cholesky factor. A few drifts move many states, so the matrix is all but singular."""
    return jnp.linalg.cholesky(covariance + jnp.diag(1e-9 * jnp.diag(covariance) + 1e-14))


def draw_past(ekf: Filter[Diffusion], steps: FilterStep, key: Array) -> Past:
    """A path given all the data."""
    process = ekf.process
    normals = jax.random.normal(key, (len(ekf.ts), process.size + 2 * process.drifts))
    guesses = jax.vmap(lambda P, z: _root(P) @ z)(
        steps.after.covariance, normals[:, : process.size]
    )

    def back(offset: Array, given: tuple) -> tuple[Array, tuple]:
        step, covariance, guess, noise = given
        wanted = process.difference(step.after.state, step.before.state) + offset
        miss = wanted - step.by_state @ guess - step.by_noise @ noise
        pull = cho_solve((_root(step.before.covariance), True), miss)
        earlier = guess + covariance @ (pull @ step.by_state)
        return earlier, (process.moved(step.after.state, offset), noise + pull @ step.by_noise)

    previous = [jnp.roll(each, 1, axis=0) for each in (steps.after.covariance, guesses)]
    given = (steps, *previous, normals[:, process.size :])
    return Past(*lax.scan(back, guesses[-1], given, reverse=True)[1])


def draw_futures(
    ekf: Filter[Diffusion], after: Belief, params: Params, key: Array, count: int
) -> list[Array]:
    """`count` draws of the expectation of each value that follows the last one seen."""
    process, constants, cells = ekf.process, ekf.constants(params), ekf.cells
    seen = [
        jnp.where(channel.seen, places, 0).max()
        for channel, places in zip(ekf.channels, ekf.places, strict=True)
    ]
    last = jnp.stack(seen).max()
    root = _root(after.covariance[last])

    def future(key: Array) -> list[Array]:
        start_key, noise_key = jax.random.split(key)
        offset = root @ jax.random.normal(start_key, (process.size,))

        def onward(index: Array, states: Array) -> Array:
            cell: Cell = jax.tree.map(lambda each: each[index], cells)
            noise = jax.random.normal(jax.random.fold_in(noise_key, index), (2 * process.drifts,))
            u = process.advance(states[index - 1] * cell.kept, noise, cell.t0, cell.t1, constants)
            return states.at[index].set(u)

        states = after.state.at[last].set(process.moved(after.state[last], offset))
        return ekf.expected_along(lax.fori_loop(last + 1, len(states), onward, states), params)

    return lax.map(future, jax.random.split(key, count))


class Grid(NamedTuple):
    """Times that include the filter's own, each with the cell that it lies in or ends."""

    ts: Numbers
    cell: Numbers
    edges: Numbers  # Of the filter's cells, and of weekly ones after them.


def grid_through(ekf: Filter[Diffusion], ts: np.ndarray) -> Grid:
    own = np.asarray(ekf.ts)
    edges = np.concatenate([own, np.arange(own[-1], ts[-1], 7.0) + 7])
    times = np.union1d(ts, own[own < ts[-1]])
    return Grid(times, np.searchsorted(edges, times), edges)


def retrace(
    ekf: Filter[Diffusion],
    steps: FilterStep,
    grid: Grid,
    params: Params,
    changed: Params,
    key: Array,
) -> Array:
    """A path on the grid, with the infections since the time before as the state's last entry.

    It is the path that the drift fitted at `params` gives with the `changed` ones. The smoother
    is linear, so the model run with its noise misses its states by a little. Those misses are made
    good in both runs, so that changing nothing changes nothing.
    """
    process, (past_key, later_key) = ekf.process, jax.random.split(key)
    past, known = draw_past(ekf, steps, past_key), len(ekf.ts)
    later = jax.random.normal(later_key, (len(grid.edges) - known, 2 * process.drifts))
    noises, edges = jnp.concatenate([past.noise, later]), jnp.asarray(grid.edges)
    constants = [ekf.constants(each) for each in (params, changed)]
    is_sum = np.arange(process.size) >= process.first_sum

    def onward(runs: list[Array], span: tuple[Array, Array, Array]) -> tuple[list[Array], Array]:
        t0, t1, cell = span
        begin, end = edges[jnp.maximum(cell - 1, 0)], edges[cell]
        length = jnp.maximum(end - begin, 1e-9)
        # The part of the cell's line of noise that falls in this span.
        (level, tilt), share = noises[cell].reshape(2, -1), (t1 - t0) / length
        middle = level + np.sqrt(3) * tilt * ((t0 + t1 - 2 * begin) / length - 1)
        noise = jnp.sqrt(share) * jnp.stack([middle, share * tilt])
        runs = [
            process.advance(jnp.where(is_sum, 0.0, u), noise, t0, t1, own)
            for u, own in zip(runs, constants, strict=True)
        ]
        miss = process.difference(past.states[jnp.minimum(cell, known - 1)], runs[0])
        miss = jnp.where((cell < known) & (t1 == end) & (t1 > 0) & ~is_sum, miss, 0.0)
        runs = [process.moved(u, miss) for u in runs]
        return runs, runs[-1]

    ts, starts = jnp.asarray(grid.ts), [process.start(each) for each in constants]
    return lax.scan(onward, starts, (jnp.pad(ts[:-1], (1, 0)), ts, jnp.asarray(grid.cell)))[1]
