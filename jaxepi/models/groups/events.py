"""The random events of a model in groups: one for each flow and group, the groups innermost."""

import typing

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, State, Time
from jaxepi.models.flows.events import Events
from jaxepi.models.groups.grouped import Grouped


class GroupedEvents(Events):
    def measured_by_group(
        self, flow: str, tallies: Array, t: Time, y: State, params: Params
    ) -> Array:
        declaration = typing.cast(Grouped, self.declaration)
        count = len(declaration.groups)
        rows, names = jnp.reshape(tallies, (-1, count, *tallies.shape[1:])), self.names[::count]
        own = {name: np.array(names) == name for name in declaration.rates}
        own.setdefault("incidence", self.infects[::count])
        nobody = jnp.zeros(rows.shape[1:])
        totals = {k: sum((rows[at] for at in np.flatnonzero(x)), nobody) for k, x in own.items()}
        if flow in totals:
            return totals[flow]
        read = {name: x for name, x in totals.items() if name in declaration.named}
        return nobody + declaration.scope(t, y, params).fixing(read).value(flow)

    def measured(self, flow: str, tallies: Array, t: Time, y: State, params: Params) -> Array:
        whole, index = typing.cast(Grouped, self.declaration).located(flow)
        sums = self.measured_by_group(whole, tallies, t, y, params)
        return sums.sum(axis=0) if index is None else sums[index]
