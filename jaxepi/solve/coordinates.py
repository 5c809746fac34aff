"""Coordinates in which prevalence keeps its relative accuracy however far it falls.

The infected states are held as the log of their total and, if there are several, their shares of
it. Unlike a log for each, this lets some of them start at zero, as E does in SEIR. Infection that
can arrive from outside has no logarithm to follow, so such a model is held as it is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, Scalar
from jaxepi.models.groups.grouped import Grouped
from jaxepi.models.model import Model
from jaxepi.solve.scalars import always_zero

# For each entry of u: the relative tolerance, and the absolute one given the size of every entry.
type Tolerances = tuple[Array, Callable[[Array], Array]]

# Below this log-prevalence the field is linear in the infected states, so it is evaluated here.
LOG_FLOOR = -300.0


def _log(x: Array) -> Array:
    return jnp.log(jnp.where(x < 0, 0.0, x))


class LogTotal(NamedTuple):
    """u is y with its infected entries replaced by the log total, or by shares followed by it."""

    model: Model
    alive: Array | np.bool_  # False when nobody is infected, which no logarithm can say.
    has_floor: bool = True

    @property
    def _slots(self) -> tuple[list[int], int]:
        infected = self.model.infected_index.tolist()
        return infected, infected[0] if len(infected) == 1 else len(self.model.states)

    @property
    def _as_vectors(self) -> bool:
        """A few states are quicker one by one, but the program must not grow with the groups."""
        return bool(self.model.groups) and len(self.model.infected) > 1

    @property
    def _is_infected(self) -> np.ndarray:
        return np.isin(self.model.states, self.model.infected)

    @classmethod
    def encode(cls, model: Model, y: Array) -> tuple["LogTotal", Array]:
        index = model.infected_index
        alive = y[index].sum() != 0
        infected = jnp.where(alive, y[index], 1.0)
        total = infected.sum()
        if len(index) == 1:
            return cls(model, alive), y.at[index[0]].set(jnp.log(total))
        return cls(model, alive), jnp.append(y.at[index].set(infected / total), jnp.log(total))

    def _with_total(self, u: Array, total: Array) -> Array:
        infected, level = self._slots
        if self._as_vectors:
            shares = u[:level]
            return jnp.where(self._is_infected, jnp.where(self.alive, total * shares, 0.0), shares)
        values = [u[index] for index in range(len(self.model.states))]
        for index in infected:
            values[index] = jnp.where(self.alive, total * (1 if index == level else u[index]), 0.0)
        return jnp.stack(values)

    def decode(self, u: Array) -> Array:
        return self._with_total(u, jnp.exp(u[self._slots[1]]))

    def floored(self, u: Array) -> tuple[Array, Array]:
        """The state at which to evaluate the field, and its infected total."""
        level = u[self._slots[1]]
        total = jnp.exp(jnp.where(level < LOG_FLOOR, LOG_FLOOR, level) if self.has_floor else level)
        return self._with_total(u, total), total

    def without_cases(self, u: Array) -> tuple["LogTotal", Array]:
        """The same with no floor and no test for infection, and u, which is NaN if there is none.

        A Taylor series then cancels the total from the rates, and has no use for a floor.
        """
        return LogTotal(self.model, np.True_, False), jnp.where(self.alive, u, jnp.nan)

    def above_floor(self, u: Array) -> Array:
        return u[self._slots[1]] >= LOG_FLOOR

    def log_sum(self, u: Array, states: np.ndarray) -> Array:
        """The logarithm of the sum of the infected states at these places."""
        infected, level = self._slots
        share = 0.0 if len(states) == len(infected) else _log(u[states].sum())
        return jnp.where(self.alive, u[level] + share, -jnp.inf)

    def rates(self, u: Array, rates: Array, total: Array) -> list[Array]:
        """The pieces of u', from y' at the floored state."""
        infected, level = self._slots
        if self._as_vectors:
            shares, among = u[:level], self._is_infected
            growth = (
                jnp.where(among, rates, 0.0).sum() / total / jnp.where(among, shares, 0.0).sum()
            )
            return [jnp.where(among, rates / total - growth * shares, rates), growth]
        values: list[Array] = [rates[index] for index in range(len(self.model.states))]
        growth = sum(values[index] for index in infected) / total
        if len(infected) == 1:
            values[level] = growth
            return values
        growth /= sum(u[index] for index in infected)
        for index in infected:
            values[index] = values[index] / total - growth * u[index]
        return [*values, growth]

    def tolerances(self, u: Array, tolerance: Scalar) -> Tolerances:
        """The absolute one follows the initial prevalence, since memory grows from zero to that.

        A strain that is there at the start is followed far down, since it may come back.
        """
        position, (infected, level) = np.arange(len(u)), self._slots
        small, share = jnp.clip(jnp.exp(u[level]), 1e-30, 1e-4), jnp.where(u > 0, 1e-40, 1e-12)
        floor = jnp.where(
            position == level, 1.0, jnp.where(np.isin(position, infected), share, small)
        )
        return jnp.asarray(tolerance * (position != level)), lambda size: floor * tolerance


class Plain(NamedTuple):
    """u is y. The absolute tolerances follow prevalence, however low it is."""

    model: Model

    def decode(self, u: Array) -> Array:
        return u

    def floored(self, u: Array) -> tuple[Array, Array]:
        return u, jnp.ones(())

    def without_cases(self, u: Array) -> tuple["Plain", Array]:
        return self, u

    def above_floor(self, u: Array) -> Array:
        return jnp.array(True)

    def log_sum(self, u: Array, states: np.ndarray) -> Array:
        return _log(u[states].sum())

    def rates(self, u: Array, rates: Array, total: Array) -> list[Array]:
        return [rates] if self.model.groups else list(rates)

    def tolerances(self, u: Array, tolerance: Scalar) -> Tolerances:
        rtol, infected = jnp.full(len(u), tolerance), self.model.infected_index
        if not len(infected):
            smallest = jnp.min(jnp.where(u != 0, jnp.abs(u), 1.0))
            return rtol, lambda size: rtol * 1e-12 * smallest

        def atol(size: Array) -> Array:
            total = size[infected].sum()
            others = jnp.clip(jnp.maximum(total, u[infected].sum()), 1e-30, 1e-4)
            return rtol * jnp.full(len(u), others).at[infected].set(1e-12 * total + 1e-150)

        return rtol, atol


def _stays_clean(model: Model, params: Params) -> bool:
    """Whether the arithmetic of the field shows that infection can only come from infection."""

    if isinstance(model.field, Grouped):
        params, model = model.field.of_group(params, 0), model.one_group

    def rates(x: Array) -> Array:
        *y, t, lagged = x
        return model(t, jnp.stack(y), model.with_lagged(params, lagged))

    zeros = np.isin(np.arange(len(model.states) + 2), model.infected_index)
    return bool(always_zero(rates, zeros)[model.infected_index].all())


def encode(model: Model, params: Params, y: Array) -> tuple[LogTotal | Plain, Array]:
    """The coordinates that suit the model, and y in them."""
    if model.infected and _stays_clean(model, params):
        return LogTotal.encode(model, y)
    return Plain(model), y
