"""Coordinates in which prevalence keeps its relative accuracy however far it falls.

The infected states are held as the log of their total and, if there are several, their shares of
it. Unlike a log for each, this lets some of them start at zero, as E does in SEIR.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.models.model import Model

# Below this log-prevalence the field is linear in the infected states, so it is evaluated here.
LOG_FLOOR = -300.0


class LogTotal(NamedTuple):
    """u is y with its infected entries replaced by the log total, or by shares followed by it."""

    model: Model
    alive: Array  # False when nobody is infected, which no logarithm can say.

    @property
    def _slots(self) -> tuple[list[int], int]:
        infected = self.model.infected_index.tolist()
        return infected, infected[0] if len(infected) == 1 else len(self.model.states)

    @classmethod
    def encode(cls, model: Model, y: Array, rates: Array) -> tuple["LogTotal", Array]:
        if not model.infected:
            return cls(model, jnp.array(True)), y
        index = model.infected_index
        # An inflow with nobody infected (importation) starts the logarithm off.
        infected = jnp.where(y[index].sum() == 0, 1e-14 * rates[index], y[index])
        alive = infected.sum() != 0
        infected = jnp.where(alive, infected, 1.0)
        total = infected.sum()
        if len(index) == 1:
            return cls(model, alive), y.at[index[0]].set(jnp.log(total))
        return cls(model, alive), jnp.append(y.at[index].set(infected / total), jnp.log(total))

    def _with_total(self, u: Array, total: Any) -> Array:
        infected, level = self._slots
        values = [u[index] for index in range(len(self.model.states))]
        for index in infected:
            values[index] = jnp.where(self.alive, total * (1 if index == level else u[index]), 0.0)
        return jnp.stack(values)

    def decode(self, u: Array) -> Array:
        return self._with_total(u, jnp.exp(u[self._slots[1]])) if self.model.infected else u

    def floored(self, u: Array) -> tuple[Array, Array]:
        """The state at which to evaluate the field, and its infected total."""
        if not self.model.infected:
            return u, jnp.ones(())
        level = u[self._slots[1]]
        total = jnp.exp(jnp.where(level < LOG_FLOOR, LOG_FLOOR, level))
        return self._with_total(u, total), total

    def above_floor(self, u: Array) -> Array:
        return u[self._slots[1]] >= LOG_FLOOR if self.model.infected else jnp.array(True)

    def rates(self, u: Array, rates: Array, total: Array) -> list[Any]:
        """u', from y' at the floored state."""
        infected, level = self._slots
        values: list[Any] = [rates[index] for index in range(len(self.model.states))]
        if not infected:
            return values
        growth = sum(values[index] for index in infected) / total
        # Infection that arrives later from nowhere cannot be followed: fail, not stay at zero.
        growth = jnp.where(self.alive | (growth == 0), growth, jnp.nan)
        if len(infected) == 1:
            values[level] = growth
            return values
        growth /= sum(u[index] for index in infected)
        for index in infected:
            values[index] = values[index] / total - growth * u[index]
        return [*values, growth]

    def tolerances(self, u: Array, tolerance: Any) -> tuple[Array, Array]:
        """Relative and absolute tolerances for each entry of u.

        The absolute one follows the initial prevalence, since memory starts at zero and grows to
        that size.
        """
        position = np.arange(len(u))
        if not self.model.infected:
            smallest = jnp.min(jnp.where(u != 0, jnp.abs(u), 1.0))
            return jnp.full(len(u), tolerance), jnp.full(len(u), tolerance * 1e-12 * smallest)
        infected, level = self._slots
        small = jnp.clip(jnp.exp(u[level]), 1e-30, 1e-4)
        floor = jnp.where(
            position == level, 1.0, jnp.where(np.isin(position, infected), 1e-12, small)
        )
        return tolerance * (position != level), tolerance * floor
