"""The next-generation matrix F·V⁻¹ (van den Driessche & Watmough, Math. Biosci. 180:29, 2002).

F holds the new infections and V all other movement of the infected. Flows say which is which. A
bare function may give only the sum of its new infections, or send them through a delay. F is then
worked out as what vanishes when there is nobody to infect, and checked against that sum. A lagged
signal is one more infected state, left after the delay.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, State
from jaxepi.dynamics.equilibria.newton import implicit_root, solve
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay

# A prime number of them, so that they also sample a forcing whose period divides the model's.
_PHASES = (np.arange(733) + 0.5) / 733
_TIMES = np.concatenate([[0.0], _PHASES, 7 + _PHASES[::61]])


class Generations(NamedTuple):
    """`matrix[i, j]` is the number of new infections of kind i that one of kind j causes."""

    matrix: Array
    radius: Array  # NaN unless it can be trusted.
    people: Array  # Which kinds are infections of people.
    unlisted: Array  # Which of the model's states pass on infection, but are not called infected.
    inconsistent: Array  # The new infections that were named cannot be those of the field.
    irregular: Array  # The rates swing, but not with the model's period.


def spectral_radius(matrix: Array) -> Array:
    """The Perron root, with derivatives of any order, which `eigvals` has not."""
    values, vectors = jnp.linalg.eig(lax.stop_gradient(jnp.nan_to_num(matrix)))
    top = jnp.argmax(values.real)
    vector = vectors[:, top].real

    def equations(z: Array) -> Array:
        return jnp.append(matrix @ z[:-1] - z[-1] * z[:-1], vector @ z[:-1] - 1)

    root = jnp.append(vector, values[top].real)
    return implicit_root(equations, root, jnp.ones(len(root)))[-1] + 0 * matrix.sum()


def _averaged(matrices: Array) -> tuple[Array, Array]:
    """The mean over `_TIMES` if they are periodic, and else the first; and whether they swing."""
    first, cycle, later = matrices[0], matrices[1 : len(_PHASES) + 1], matrices[len(_PHASES) + 1 :]
    noise, steps = 1e-9 * jnp.abs(later).max(), jnp.diff(later, axis=0)
    periodic = jnp.all(jnp.abs(later - cycle[::61]) <= noise)
    swings = ((steps > noise).any(axis=0) & (steps < -noise).any(axis=0)).any()
    return first + periodic * (cycle - first).mean(axis=0), swings & ~periodic


def _close(a: Array, b: Array) -> Array:
    return jnp.abs(a - b).max() <= 1e-9 * jnp.maximum(jnp.abs(a).max(), jnp.abs(b).max())


def _parallel(a: Array, b: Array) -> Array:
    return _close(a * b.sum(), b * a.sum())


def next_generation(model: Model, y: State, params: Params) -> Generations:
    """At the uninfected state y, with F and V averaged over any periodic forcing."""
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

    def linearised(values: Array, y: State) -> tuple[Array, Array]:
        slopes = jax.vmap(jax.jacfwd(flows), (None, 0, None))
        return _averaged(slopes(values, model.period * _TIMES, y))

    (new, moves), irregular = linearised(point, y)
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
        (left, other_moves), _ = linearised(jnp.full(size, 1e-60), jnp.zeros_like(y))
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
    unlisted = jnp.zeros(len(y), bool) if built_in else _unlisted(model, y, reading(point))
    radius *= jnp.where(inconsistent | unlisted.any(), jnp.nan, 1.0)
    return Generations(matrix, radius, people, unlisted, inconsistent, irregular)


def _unlisted(model: Model, y: State, params: Params) -> Array:
    """The other states that are empty without infection, and would give rise to it."""
    infected = np.isin(model.states, model.infected)
    feeds = jax.jacfwd(model, 1)(jnp.zeros(()), y, params) > 0
    # With importation, whoever can be infected seems to be a source.
    imported = model(jnp.zeros(()), y, params)[infected].any()
    return feeds[infected].any(axis=0) & (y == 0) & ~infected & ~imported
