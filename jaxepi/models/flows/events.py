"""The flows as random events, each of which moves one person."""

from dataclasses import dataclass
from functools import cached_property

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, State, Time
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.graph import Edge, Names
from jaxepi.models.flows.scope import Scope


@dataclass(frozen=True)
class Events:
    """The `flows` of a declaration that can happen, as arrays with an entry for each.

    The state is that of `declaration`: `counted` compartments, then the memory. Parameters are
    taken as they are in force, after `Model.params_at`.
    """

    declaration: Declaration
    flows: tuple[Edge, ...]

    @classmethod
    def of(cls, declaration: Declaration, params: Params) -> "Events":
        """Only the names in `params` matter: they show which optional flows are off."""
        scope = declaration.scope(0.0, (), params)
        live = (flow for flow in declaration.flows if scope.simplified(flow.rate) != 0.0)
        return cls(declaration, tuple(live))

    @property
    def counted(self) -> int:
        return len(self.declaration.compartments)

    def _places(self, ends: list[str | None]) -> np.ndarray:
        return np.array([self.declaration.states.index(end) if end else -1 for end in ends], int)

    @cached_property
    def sources(self) -> np.ndarray:
        """The state that each event leaves, or −1."""
        return self._places([flow.source for flow in self.flows])

    @cached_property
    def targets(self) -> np.ndarray:
        """The state that each event enters, or −1."""
        return self._places([flow.target for flow in self.flows])

    @cached_property
    def names(self) -> Names:
        """The flow that each event belongs to. Moves along an Erlang chain have none."""
        return tuple(flow.name for flow in self.flows)

    @cached_property
    def infects(self) -> np.ndarray:
        """Whether each event is a new infection of a person."""
        infections = graph.infections(self.flows, self.declaration.infected)
        return np.array(
            [flow in infections and flow.target in self.declaration.hosts for flow in self.flows]
        )

    @cached_property
    def _noisy(self) -> Names:
        felt = {flow.noise for flow in self.flows}
        return tuple(name for name, _ in self.declaration.noises if name in felt)

    @cached_property
    def noise_of(self) -> np.ndarray:
        """Which of the `noises` multiplies each event's rate, or −1."""
        return np.array([self._noisy.index(x.noise) if x.noise else -1 for x in self.flows], int)

    def noises(self, params: Params) -> Array:
        """The intensity of each gamma white noise, in √days. Groups may have a column each."""
        intensities = self.declaration.intensities(params)
        rows = jnp.broadcast_arrays(*(jnp.atleast_1d(intensities[name]) for name in self._noisy))
        return jnp.asarray(rows, float) if rows else jnp.zeros((0, 1))

    def noise_loadings(self, params: Params) -> Array:
        """For each event, its noise as a sum of independent unit white noises.

        Two groups that feel one noise have the smaller of their variances as their covariance.
        """
        variances = self.noises(params) ** 2
        (count, width), levels = variances.shape, jnp.sort(variances, axis=1)
        steps = jnp.sqrt(jnp.diff(levels, axis=1, prepend=0.0))
        own = variances.T[np.arange(len(self.flows)) % width]
        felt = (self.noise_of[:, None] == np.arange(count))[..., None] & (levels <= own[..., None])
        return (felt * steps).reshape(len(self.flows), count * width)

    def measured(self, flow: str, tallies: Array, t: Time, y: State, params: Params) -> Array:
        """How much went through a flow, or a weighted sum of flows, by each event's tally."""
        return self._summed(flow, tallies, 1, self.declaration.scope(t, y, params))

    def _summed(self, flow: str, rows: Array, stride: int, scope: Scope) -> Array:
        """`rows` holds a tally for every `stride`-th event."""
        own = {name: np.array(self.names[::stride]) == name for name in self.declaration.rates}
        own.setdefault("incidence", self.infects[::stride])
        nobody = jnp.zeros(rows.shape[1:])
        totals = {k: sum((rows[at] for at in np.flatnonzero(x)), nobody) for k, x in own.items()}
        if flow in totals:
            return totals[flow]
        read = {name: x for name, x in totals.items() if name in self.declaration.named}
        return nobody + scope.fixing(read).value(flow)

    def rates(self, t: Time, y: State, params: Params) -> Array:
        """The rate of each event, in the model's units a day."""
        return self.declaration.rates_of(self.flows, t, y, params)
