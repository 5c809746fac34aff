"""The random events of a model in groups: one for each flow and group, the groups innermost."""

import typing

import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import Params, State, Time
from jaxepi.models.flows.events import Events
from jaxepi.models.groups.grouped import Grouped


class GroupedEvents(Events):
    def measured_by_group(
        self, flow: str, tallies: Array, t: Time, y: State, params: Params
    ) -> Array:
        count = len(typing.cast(Grouped, self.declaration).groups)
        rows = jnp.reshape(tallies, (-1, count, *tallies.shape[1:]))
        return self._summed(flow, rows, count, self.declaration.scope(t, y, params))

    def measured(self, flow: str, tallies: Array, t: Time, y: State, params: Params) -> Array:
        whole, index = typing.cast(Grouped, self.declaration).located(flow)
        sums = self.measured_by_group(whole, tallies, t, y, params)
        return sums.sum(axis=0) if index is None else sums[index]
