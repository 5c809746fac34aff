"""Infection held at a level in a model with groups, on the way to its endemic states.

Holding one group low and the others at rest has no solution once those can sustain the infection
among themselves. So all new infections are divided by one number, until they only replace the
losses. That number is 1 at an endemic state. The level is the mean of the logs, which rises
whichever group takes off next.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.newton import Root, hold_idle, linearised, newton, solve
from jaxepi.dynamics.equilibria.system import System

_SQUARINGS = 16


def _infections(system: System, params: Params, x: Array, rising: np.ndarray) -> Array:
    """New infections a day into each of the `rising` coordinates."""
    model, y = system.model, system.expand(x, params)
    new = model.infection_flows(jnp.zeros(()), y, system.reading(x, params))
    at = np.clip(np.cumsum(system.infected) - 1, 0, None)
    return jnp.where(rising, new[np.argsort(model.infected_index)[at]], 0.0)


def _accounts(
    system: System, params: Params, x: Array, rising: np.ndarray
) -> tuple[Array, Array, Array, Array]:
    """The field, the `rising` states, their net gain, and the new infections into each."""
    rates, levels = system.field(x, params), jnp.exp(jnp.where(rising, x, 0.0))
    gain = jnp.where(rising, rates * levels, 0.0).sum()
    # Where nobody is left to infect, a little is spread evenly, so that the states have a solution.
    spread = rising * 1e-3 / rising.sum() * jnp.maximum(-gain, 0.0)
    return rates, levels, gain, _infections(system, params, x, rising) + spread


def balanced(system: System, params: Params, x: Array, rising: np.ndarray, pivot: int) -> Array:
    """The field with that division made. The pivot's entry is the growth rate of the infection."""
    if not system.model.groups:
        return system.field(x, params)
    rates, levels, gain, new = _accounts(system, params, x, rising)
    growth = gain / (rising * levels).sum()
    return jnp.where(np.arange(len(x)) == pivot, growth, rates - gain / new.sum() * (new / levels))


def in_proportion(system: System, params: Params, x: Array, rising: np.ndarray) -> Array:
    """x, whose `rising` coordinates are low and equal, with those along their Perron vector."""
    at = np.flatnonzero(rising)

    def flows(own: Array) -> Array:
        point = x.at[at].set(x[at] + jnp.log(own))
        new = _infections(system, params, point, rising)[at] * jnp.exp(-x[at])
        return jnp.stack([new, new - system.field(point, params)[at] * own])

    gains, losses = jax.jacfwd(flows)(jnp.ones(len(at)))
    matrix = jnp.abs(jnp.linalg.solve(losses, gains))

    def square(_: int, power: Array) -> Array:
        power /= power.max()
        return power @ power

    # The identity keeps a matrix of hosts and vectors from alternating.
    power = lax.fori_loop(0, _SQUARINGS, square, matrix / matrix.max() + jnp.eye(len(at)))
    logs = jnp.log(power.sum(axis=1) / power.max() + 1e-20)
    return x.at[at].add(jnp.nan_to_num(logs - logs.mean()))


def held(system: System, params: Params, guess: Array, rising: np.ndarray) -> Root:
    """The solution at the level of `guess`: x, and last the log of the divisor."""
    logs, weights = np.append(system.logs, True), np.append(rising / rising.sum(), 0.0)

    def equations(z: Array) -> Array:
        rates, levels, _, new = _accounts(system, params, z[:-1], rising)
        return rates + jnp.expm1(-z[-1]) * (new / levels)

    def update(value: Array, jacobian: Array, magnitude: Array) -> tuple[Array, Array]:
        columns = jnp.stack([-value, np.eye(len(value))[-1]], axis=1)
        step, tangent = solve(hold_idle(jacobian), columns, magnitude).T
        return step, tangent

    def move(z: Array, step: Array) -> Array:
        return z + step * jnp.minimum(1.0, 2 / jnp.abs(logs * step).max())

    *_, gain, new = _accounts(system, params, guess, rising)
    divisor = jnp.nan_to_num(new.sum() / (new.sum() - gain), nan=1.0)
    start = jnp.append(guess, jnp.log(jnp.clip(divisor, 1e-3, 1e6)))
    return newton(
        linearised(lambda z: jnp.append(equations(z), weights @ (z - start))),
        start,
        lambda z: jnp.where(logs, 1.0, jnp.abs(z)),
        update=update,
        move=move,
        tolerance=1e-8,
    )
