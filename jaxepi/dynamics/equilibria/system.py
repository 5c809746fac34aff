"""A model in the coordinates that analyses use, with the structure that probing it reveals.

The coordinates x are the states, less one for each linear conservation law, with every infected
state in logs. A fixed delay adds the lagged signal m as a last, algebraic coordinate whose
"rate" is signal − m. Equilibria then need no special case, and no nonlinear term is delayed.
"""

import dataclasses
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.probing import Law, probe
from jaxepi.errors import InputError
from jaxepi.models.model import Model, start_name
from jaxepi.models.parameters import Overlay
from jaxepi.solve.coordinates import LOG_FLOOR


@jax.tree_util.register_static
@dataclass(frozen=True)
class System:
    """Static and hashable, so that it can key compiled code. Make one with `prepare`."""

    model: Model
    laws: tuple[Law, ...]
    nonnegative: tuple[bool, ...]  # For each of the model's states.
    autonomous: bool
    has_faces: bool  # Some state besides the infection as a whole stays at zero once there.
    in_logs: bool = True

    @cached_property
    def kept(self) -> list[int]:
        """The position among the model's states of each coordinate, but the lagged signal."""
        eliminated = {law.eliminates for law in self.laws}
        return [index for index in range(len(self.model.states)) if index not in eliminated]

    @cached_property
    def size(self) -> int:
        return len(self.kept) + bool(self.model.delay)

    def _per_coordinate(self, flags: Any) -> np.ndarray:
        return np.array([flags[index] for index in self.kept] + [False] * bool(self.model.delay))

    @cached_property
    def infected(self) -> np.ndarray:
        return self._per_coordinate([name in self.model.infected for name in self.model.states])

    @cached_property
    def logs(self) -> np.ndarray:
        """Which coordinates are logarithms."""
        return self.infected & self.in_logs

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates cannot be negative."""
        return self._per_coordinate(self.nonnegative) & ~self.logs

    @cached_property
    def pivot(self) -> int:
        """The coordinate of the first infected state."""
        return self.kept.index(int(self.model.infected_index[0]))

    @property
    def names(self) -> list[str]:
        """Of the model's states, and then of any lagged signal."""
        return [*self.model.states, *([self.model.delay.name] if self.model.delay else [])]

    def plain(self) -> "System":
        """The same without logarithms, which can hold a disease-free state."""
        return dataclasses.replace(self, in_logs=False)

    def expand(self, x: Any, params: Params) -> Array:
        """The model's states at x."""
        logs = self.logs
        y = {state: jnp.exp(x[at]) if logs[at] else x[at] for at, state in enumerate(self.kept)}
        for law in self.laws:
            total = jnp.asarray(law.weights) @ self.model.start(params)
            others = sum(law.weights[state] * y[state] for state in self.kept if law.weights[state])
            y[law.eliminates] = total - others
        return jnp.stack([y[state] for state in range(len(y))])

    def compress(self, y: Any, lagged: Any = 0.0) -> Array:
        """The coordinates of the states y."""
        logs = self.logs
        x = [jnp.log(y[state]) if logs[at] else y[state] for at, state in enumerate(self.kept)]
        return jnp.asarray(x + [lagged] * bool(self.model.delay), dtype=float)

    def reading(self, x: Any, params: Params) -> Params:
        """The parameters as the model reads them at x, with the lagged signal."""
        return Overlay(params, {self.model.delay.name: x[-1]}) if self.model.delay else params

    def field(self, x: Array, params: Params, t: Any = 0.0) -> Array:
        """The rates of change of x."""
        model, logs = self.model, self.logs
        if logs.any():
            # So far down the field is linear in the infected states, and exp would underflow.
            level = x[self.pivot]
            x = x + logs * jnp.where(level < LOG_FLOOR, LOG_FLOOR - level, 0.0)
        y, params, t = self.expand(x, params), self.reading(x, params), jnp.asarray(t, float)
        rates = model(t, y, params)
        values = [rates[i] / y[i] if logs[at] else rates[i] for at, i in enumerate(self.kept)]
        if model.delay:
            values.append(model.delay.signal(t, y, model.params_at(t, params)) - x[-1])
        return jnp.stack(values)

    def jacobian(self, x: Array, params: Params, t: Any = 0.0) -> Array:
        return jax.jacfwd(self.field)(x, params, t)

    def quantities(self, x: Array, params: Params, t: Any = 0.0) -> dict[str, Array]:
        """The states and the model's outputs at x, by name."""
        y = self.expand(x, params)
        return self.model.quantities(jnp.asarray(t, float), y, self.reading(x, params))

    def feasible(self, x: Array, params: Params) -> Array:
        """Whether x is finite, with no state negative that the model keeps non-negative."""
        return self.allows(self.expand(x, params))

    def allows(self, y: Any) -> Any:
        """The same for the states along the last axis of y, in JAX or NumPy."""
        slack = 1e-12 * abs(y).max(axis=-1, keepdims=True)
        return ((abs(y) < np.inf) & ((y >= -slack) | ~np.array(self.nonnegative))).all(axis=-1)

    def magnitude(self, x: Any) -> Any:
        """The size against which a change in each coordinate is small, in any units."""
        return (np if isinstance(x, np.ndarray) else jnp).where(self.logs, 1.0, abs(x))

    def lag(self, params: Params) -> Any:
        return params[self.model.delay.lag] if self.model.delay else None

    def require_autonomous(self, analysis: str) -> None:
        if not self.autonomous:
            raise InputError(
                f"{analysis} does not apply: this model changes with time (a season or a policy), "
                "so it has no endemic equilibrium. Set seasonality to 0 and remove any policy, "
                "or study the forced model by its Lyapunov exponents."
            )


def bind(model: Model, params: Params, varying: Iterable[str] = ()) -> dict[str, Any]:
    """`Model.bind` for an analysis of the long run, which needs no initial infection."""
    if not model.infected:
        raise InputError(
            "The analysis needs to know which states are infected. "
            f"Pass infected=[...] to Model, choosing from {model.states}."
        )
    starts = {start_name(state) for state in model.infected} & model.usage(params).missing
    return model.bind({**dict.fromkeys(starts, 0.0), **params}, varying)


def structure(model: Model, params: Params, varying: Iterable[str] = ()) -> System:
    """The system of a model whose `params` are already bound."""
    return System(model, *probe(model, params, frozenset(varying)))


def prepare(
    model: Model, params: Params, varying: Iterable[str] = ()
) -> tuple[System, dict[str, Any]]:
    """The system and its checked parameters, which must hold some value for each of `varying`.

    The structure found holds for all values of the parameters that are traced or `varying`.
    """
    varying = tuple(varying)
    bound = bind(model, params, varying)
    return structure(model, bound, varying), bound
