"""The next-generation matrix F·V⁻¹ (van den Driessche & Watmough, Math. Biosci. 180:29, 2002).

F holds the new infections and V all other movement of the infected. Flows say which is which. A
bare function may give only the sum of its new infections, or send them through a delay. F is then
worked out as what vanishes when there is nobody to infect, and checked against that sum. A lagged
signal is one more infected state, left after the delay. With a season, `seasons.periodic_radius`
takes the place of the spectral radius.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Numbers, Params, State
from jaxepi.dynamics.equilibria.newton import solve, spectral_radius
from jaxepi.dynamics.equilibria.seasons import periodic_radius, season_grid
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay


class Generations(NamedTuple):
    """`matrix[i, j]` is the number of new infections of kind i that one of kind j causes."""

    matrix: Array
    radius: Array  # NaN unless it can be trusted.
    people: Array  # Which kinds are infections of people.
    unlisted: Array  # Which of the model's states pass on infection, but are not called infected.
    inconsistent: Array  # The new infections that were named cannot be those of the field.
    irregular: Array  # The rates swing, but not with the model's period.


def _averaged(matrices: Array, shares: Numbers) -> tuple[Array, Array, Array]:
    """They are at time 0, over a period, and at every 61st of those some periods later.

    The mean if they are periodic, and else the first; what they are over the period, about that;
    and whether they swing without being periodic.
    """
    first, cycle, later = matrices[0], matrices[1 : len(shares) + 1], matrices[len(shares) + 1 :]
    noise, steps = 1e-9 * jnp.abs(later).max(), jnp.diff(later, axis=0)
    periodic = jnp.all(jnp.abs(later - cycle[::61]) <= noise)
    swings = ((steps > noise).any(axis=0) & (steps < -noise).any(axis=0)).any()
    mean = first + periodic * jnp.tensordot(shares, cycle - first, 1)
    return mean, periodic * (cycle - mean), swings & ~periodic


def _close(a: Array, b: Array) -> Array:
    return jnp.abs(a - b).max() <= 1e-9 * jnp.maximum(jnp.abs(a).max(), jnp.abs(b).max())


def _parallel(a: Array, b: Array) -> Array:
    return _close(a * b.sum(), b * a.sum())


def next_generation(
    model: Model, y: State, params: Params, averaged: bool = False, path: Array | None = None
) -> Generations:
    """At the uninfected state y, or on its `path` over the `season_grid`.

    The matrix has F and V averaged over any season, and so has the radius if that is asked for.
    """
    phases, shares = season_grid(model, params)
    times = model.period * jnp.concatenate([np.zeros(1), phases, 7 + phases[::61]])
    infected, delay, bare = model.infected_index, model.delay, not model.declaration
    count, size = len(infected), len(infected) + bool(delay)
    point = jnp.zeros(size)

    def reading(values: Array) -> Params:
        return Overlay(params, {delay.name: values[-1]}) if delay else params

    def signal(t: Array, state: State, read: Params) -> Array:
        assert delay
        return jnp.asarray(delay.signal(t, state, model.params_at(t, read)))

    if delay:
        point = point.at[-1].set(signal(jnp.zeros(()), y, reading(point)))

    def flows(values: Array, t: Array, y: State) -> Array:
        state, read = y.at[infected].set(values[:count]), reading(values)
        new, rates = model.infection_flows(t, state, read), model(t, state, read)[infected]
        if delay:
            new, rates = jnp.append(new, 0.0), jnp.append(rates, signal(t, state, read))
        return jnp.stack([new, new - rates])

    def linearised(values: Array, y: State) -> tuple[Array, Array, Array]:
        slopes = jax.vmap(jax.jacfwd(flows), (None, 0, 0 if y.ndim > 1 else None))
        return _averaged(slopes(values, times, y), shares)

    states = y if path is None else jnp.vstack([y, path, path[::61]])
    (new, moves), swings, irregular = linearised(point, states)
    is_lagged = np.arange(size) >= count
    people = jnp.zeros(size, bool).at[:count].set(np.isin(model.infected, model.hosts))
    people |= is_lagged & (people & (moves[:, -1] < 0)).any()
    # Being in one infected state cannot take people out of another, nor put them back in itself.
    own = moves[:count, :count] * (1 - 2 * np.eye(count))
    inconsistent = bare & (own > 1e-9 * jnp.abs(new).max()).any()
    assert model.new_infections is not None
    first = model.params_at(jnp.zeros(()), reading(point))
    summed = jnp.ndim(jnp.asarray(model.new_infections(jnp.zeros(()), y, first))) == 0
    built_in = model.declaration and model.declaration.built_in
    unsure, shift = (bare and summed and count > 1) or (delay and not built_in), jnp.zeros(())
    if unsure:
        (left, other_moves), others, _ = linearised(jnp.full(size, 1e-60), jnp.zeros_like(y))
        plain_moves = other_moves - left
        worked = new - moves + plain_moves
        worked = jnp.where(jnp.abs(worked) <= 1e-13 * jnp.abs(moves), 0.0, worked)
        named, direct = new.sum(axis=0), worked[:count].sum(axis=0)
        taken = (bare and summed) & _close(named, direct)
        if delay:
            delayed = (new - moves)[:count, -1].any() & worked[-1].any()
            named = named[:count] - named[-1] * moves[-1, :count]
            agrees = _parallel(worked[-1, :count], named) & _parallel(direct[:count], named)
            taken, inconsistent = jnp.where(delayed, agrees, taken), inconsistent | delayed
            # The limit of a Laplace transform, since the delay alone may end the infectious period.
            shift = jnp.where(delayed, 1e-6 / params[delay.lag], 0.0)
        new, moves = jnp.where(taken, worked, new), jnp.where(taken, plain_moves, moves)
        plain, net = others[:, 1] - others[:, 0], swings[:, 0] - swings[:, 1]
        swings = jnp.where(taken, jnp.stack([net + plain, plain], axis=1), swings)
        inconsistent &= ~taken

    def discounted(rate: Array) -> Array:
        """F·V⁻¹, and V⁻¹·F, which has the same roots and stays small if V is nearly singular."""
        leaving = jnp.where(is_lagged, jnp.exp(rate * params[delay.lag]), rate) if delay else point
        losses, ones = moves + jnp.diag(leaving), jnp.ones(size)
        if size == 1:
            return jnp.stack([new / losses] * 2)
        return jnp.stack([solve(losses.T, new.T, ones).T, solve(losses, new, ones)])

    matrix, similar = 2 * discounted(shift) - discounted(2 * shift) if delay else discounted(shift)
    rank_one = size == 1 or (summed and not unsure)  # As one flow makes it.
    radius = jnp.trace(matrix) if rank_one else spectral_radius(similar)
    if count > 1 and not averaged and _reads_time(flows, point, y):
        series = (jnp.stack([new, moves]) + swings)[..., :count, :count]
        # Infection that passes through a delay keeps the average.
        matters = (jnp.abs(swings) > 1e-12 * jnp.abs(moves).max()).any() & (radius > 0)
        matters &= ~(new - moves)[:count, count:].any()
        periodic = functools.partial(periodic_radius, series, model.period * shares)
        radius = lax.cond(matters, periodic, lambda mean: mean, radius)
    unlisted = jnp.zeros(len(y), bool) if built_in else _unlisted(model, y, reading(point))
    radius *= jnp.where(inconsistent | unlisted.any(), jnp.nan, 1.0)
    return Generations(matrix, radius, people, unlisted, inconsistent, irregular)


def _reads_time(flows: Callable, point: Array, y: State) -> bool:
    jaxpr = jax.make_jaxpr(flows)(point, np.zeros(()), y).jaxpr
    return any(var is jaxpr.invars[1] for equation in jaxpr.eqns for var in equation.invars)


def _unlisted(model: Model, y: State, params: Params) -> Array:
    """The other states that are empty without infection, and would give rise to it."""
    infected = np.isin(model.states, model.infected)
    feeds = jax.jacfwd(model, 1)(jnp.zeros(()), y, params) > 0
    # With importation, whoever can be infected seems to be a source.
    imported = model(jnp.zeros(()), y, params)[infected].any()
    return feeds[infected].any(axis=0) & (y == 0) & ~infected & ~imported
