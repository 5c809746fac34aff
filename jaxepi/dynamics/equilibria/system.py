"""A model in the coordinates that analyses use, with the structure that probing it reveals.

The coordinates x are the states, less those that only count and one for each linear conservation
law, with every infected state in logs. A fixed delay adds the lagged signal m as a last, algebraic
coordinate whose "rate" is signal − m. Equilibria then need no special case, and no nonlinear term
is delayed. On a face, a strain that is absent keeps its coordinates, as they are and at zero, so
that the spectrum still says whether it can invade.
"""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, Scalar, Time
from jaxepi.dynamics.equilibria.structure.probing import Law, probe
from jaxepi.dynamics.equilibria.structure.strains import MOST_FACES, Absences
from jaxepi.errors import InputError
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay
from jaxepi.solve.coordinates import LOG_FLOOR
from jaxepi.solve.scalars import as_scalars

TOTAL = "infected"
_MOST_WRITTEN_OUT = 10
_PHASES = (np.arange(16) + 0.5) / 16


def infected_people(model: Model) -> list[str]:
    """With groups, these name the totals."""
    model = model.one_group
    return [name for name in model.infected if name in model.hosts] or list(model.infected)


def headline(model: Model) -> str:
    """What stands for prevalence in a plot: I, the one infected state, or else their total."""
    names = infected_people(model)
    return "I" if "I" in names else names[0] if len(names) == 1 else TOTAL


def phase_plane(model: Model) -> tuple[str, str]:
    """Two states to draw against each other: S and I, or the nearest that the model has."""
    model = model.one_group
    healthy = [name for name in model.hosts if name not in model.infected] or model.states
    across = "S" if "S" in model.states else healthy[0]
    return across, "I" if "I" in model.states else infected_people(model)[-1]


@jax.tree_util.register_static
@dataclass(frozen=True)
class System:
    """Static and hashable, so that it can key compiled code. Make one with `prepare`."""

    model: Model
    laws: tuple[Law, ...]
    nonnegative: tuple[bool, ...]  # For each of the model's states.
    autonomous: bool
    can_rest: bool
    counters: tuple[int, ...]
    absences: Absences | None
    absent: tuple[int, ...] = ()  # The infected states that are zero on this face.
    in_logs: bool = True
    averaged: bool = False  # Whether the field is the mean over a period.

    @cached_property
    def faces(self) -> tuple["System", ...]:
        """A system for each set of strains that may persist. Most models are their own only one."""
        if self.absences is None:
            raise InputError(
                f"The infected states of this model can persist in over {MOST_FACES} combinations, "
                "too many to search. Analyse a few strains, or separate populations, at a time."
            )
        return tuple(dataclasses.replace(self, absent=absent) for absent in self.absences)

    @property
    def divisible(self) -> bool:
        """Whether some of the strains present may persist without the others."""
        return self.absences is None or any({*self.absent} < {*other} for other in self.absences)

    @property
    def has_faces(self) -> bool:
        """Whether some state besides the infection as a whole stays at zero once there."""
        return self.can_rest or self.divisible

    @cached_property
    def kept(self) -> list[int]:
        """The position among the model's states of each coordinate, but the lagged signal."""
        eliminated = {*self.counters, *(law.eliminates for law in self.laws)}
        return [index for index in range(len(self.model.states)) if index not in eliminated]

    @cached_property
    def size(self) -> int:
        return len(self.kept) + bool(self.model.delay)

    def _per_coordinate(self, flags: Sequence[bool]) -> np.ndarray:
        return np.array([flags[index] for index in self.kept] + [False] * bool(self.model.delay))

    def _among(self, states: tuple[int, ...]) -> np.ndarray:
        return self._per_coordinate([index in states for index in range(len(self.model.states))])

    @cached_property
    def infected(self) -> np.ndarray:
        return self._per_coordinate([name in self.model.infected for name in self.model.states])

    @cached_property
    def logs(self) -> np.ndarray:
        """Which coordinates are logarithms."""
        return self.infected & self.in_logs & ~self._among(self.absent)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Which coordinates cannot be negative."""
        return self._per_coordinate(self.nonnegative) & ~self.logs

    @cached_property
    def pivot(self) -> int:
        """The coordinate of the first infected state that is present."""
        infected = self.model.infected_index.tolist()
        return self.kept.index(next(state for state in infected if state not in self.absent))

    @property
    def names(self) -> list[str]:
        """Of the model's states, and then of any lagged signal."""
        return [*self.model.states, *([self.model.delay.name] if self.model.delay else [])]

    @property
    def written_out(self) -> bool:
        """Whether it is small enough for batches to run as arithmetic on scalars."""
        return self.size <= _MOST_WRITTEN_OUT and not (self.model.delay or self.model.groups)

    def for_batches(self, function: Callable) -> Callable:
        """A function of this system's states and matrices, in the form that is best under vmap."""
        return as_scalars(function, (2 * self.size + 4) ** 2) if self.written_out else function

    def plain(self) -> "System":
        """The same without logarithms, which can hold a disease-free state."""
        return dataclasses.replace(self, in_logs=False, absent=())

    def expand(self, x: Numbers, params: Params) -> Array:
        """The model's states at x. Those that only count are at their start."""
        logs = self.logs
        if self.model.groups:
            return self._expand_at_once(x, params)
        y = {state: jnp.exp(x[at]) if logs[at] else x[at] for at, state in enumerate(self.kept)}
        y |= {state: self.model.start(params)[state] for state in self.counters}
        for law in self.laws:
            total = jnp.asarray(law.weights) @ self.model.start(params)
            others = sum(law.weights[state] * y[state] for state in self.kept if law.weights[state])
            y[law.eliminates] = total - others
        return jnp.stack([y[state] for state in range(len(y))])

    def _expand_at_once(self, x: Numbers, params: Params) -> Array:
        """A few states are quicker one by one, but the program must not grow with the groups."""
        count = len(self.kept)
        own, logs = x[:count], self.logs[:count]
        own = jnp.where(logs, jnp.exp(jnp.where(logs, own, 0.0)), own)
        if count == len(self.model.states):
            return own
        start = self.model.start(params)
        weights = np.reshape([law.weights for law in self.laws], (-1, len(start)))
        left = weights @ start - weights[:, self.kept] @ own
        order = [*self.kept, *self.counters, *(law.eliminates for law in self.laws)]
        return jnp.concatenate([own, start[np.array(self.counters, int)], left])[np.argsort(order)]

    def _of_kept(self, values: Array) -> Array:
        return values if len(self.kept) == len(values) else values[np.array(self.kept)]

    def settled(self, x: Numbers, params: Params) -> Array:
        """The model's states at x in the long run: NaN for a counter that never stops there."""
        y = self.expand(x, params)
        if not self.counters:
            return y
        counting = self.model(jnp.zeros(()), y, self.reading(x, params)) != 0
        return jnp.where(counting & np.isin(np.arange(len(y)), self.counters), jnp.nan, y)

    def compress(self, y: Numbers, lagged: Scalar = 0.0) -> Array:
        """The coordinates of the states y."""
        logs = self.logs
        if self.model.groups:
            own, logs = self._of_kept(jnp.asarray(y, float)), logs[: len(self.kept)]
            own = jnp.where(logs, jnp.log(jnp.where(logs, own, 1.0)), own)
            return jnp.append(own, lagged) if self.model.delay else own
        x = [jnp.log(y[state]) if logs[at] else y[state] for at, state in enumerate(self.kept)]
        return jnp.asarray(x + [lagged] * bool(self.model.delay), dtype=float)

    def reading(self, x: Numbers, params: Params) -> Params:
        """The parameters as the model reads them at x, with the lagged signal."""
        return Overlay(params, {self.model.delay.name: x[-1]}) if self.model.delay else params

    def field(self, x: Array, params: Params, t: Time = 0.0) -> Array:
        """The rates of change of x."""
        model, logs = self.model, self.logs
        if self.averaged:
            seasonal = dataclasses.replace(self, averaged=False).field
            return jax.vmap(seasonal, (None, None, 0))(x, params, model.period * _PHASES).mean(
                axis=0
            )
        if logs.any():
            # So far down the field is linear in the infected states, and exp would underflow.
            level = x[self.pivot]
            x = x + logs * jnp.where(level < LOG_FLOOR, LOG_FLOOR - level, 0.0)
        y, params, t = self.expand(x, params), self.reading(x, params), jnp.asarray(t, float)
        rates = model(t, y, params)
        if model.groups:
            logs = logs[: len(self.kept)]
            values = [self._of_kept(rates) / jnp.where(logs, self._of_kept(y), 1.0)]
        else:
            values = [rates[i] / y[i] if logs[at] else rates[i] for at, i in enumerate(self.kept)]
        if model.delay:
            values.append(-x[-1] + model.delay.signal(t, y, model.params_at(t, params)))
        return jnp.hstack(values) if model.groups else jnp.stack(values)

    def jacobian(self, x: Array, params: Params, t: Time = 0.0) -> Array:
        return jax.jacfwd(self.field)(x, params, t)

    def quantities(self, x: Array, params: Params, t: Time = 0.0) -> dict[str, Array]:
        """The states and the model's outputs at x, by name."""
        y = self.settled(x, params)
        named = self.model.quantities(jnp.asarray(t, float), y, self.reading(x, params))
        total = sum((named[name] for name in infected_people(self.model)), jnp.zeros(()))
        return named if headline(self.model) != TOTAL else {TOTAL: total} | named

    def feasible(self, x: Array, params: Params) -> Array:
        """Whether x is finite, with no state negative that the model keeps non-negative."""
        return self.allows(self.expand(x, params))

    def allows[T: (Array, np.ndarray)](self, y: T) -> T:
        """The same for the states along the last axis of y, in JAX or NumPy."""
        nonnegative = np.array(self.nonnegative)
        if self.counters:
            judged = np.setdiff1d(range(len(nonnegative)), self.counters)
            y, nonnegative = y[..., judged], nonnegative[judged]
        slack = 1e-12 * abs(y).max(axis=-1, keepdims=True)
        return ((abs(y) < np.inf) & ((y >= -slack) | ~nonnegative)).all(axis=-1)

    def magnitude[T: (Array, np.ndarray)](self, x: T) -> T:
        """The size against which a change in each coordinate is small, in any units."""
        if isinstance(x, np.ndarray):
            return np.where(self.logs, 1.0, abs(x))
        return jnp.where(self.logs, 1.0, abs(x))

    def lag(self, params: Params) -> Array | None:
        return params[self.model.delay.lag] if self.model.delay else None

    def refuse_tiring(self, analysis: str) -> None:
        if not self.autonomous and self.model.tires_with_time:
            raise InputError(
                f'{analysis} does not apply: with fatigue = "time" the response never stops '
                'changing. Choose fatigue = "state", which recovers; or drop fatigue, and give '
                "zeta its value on one day."
            )

    def require_autonomous(self, analysis: str) -> None:
        self.refuse_tiring(analysis)
        if not self.autonomous and self.model.news and self.model.news.varies:
            raise InputError(f"{analysis} does not apply: {about_news(self.model)}")
        if not self.autonomous:
            raise InputError(
                f"{analysis} does not apply: this model changes with time (a season, a policy or "
                "a pulse), so it has no endemic equilibrium. Switch off what changes, or study "
                "the forced model by its cycles, branches or Lyapunov exponents."
            )


def about_news(model: Model) -> str:
    """Why a model that hears news from outside has no long run of its own."""
    if model.hears_only_news:
        return (
            "people hear only news from outside, which their own cases do not make. With no "
            "feedback loop, their reaction cannot sustain waves. To ask about one, let the "
            'message be "prevalence" or "incidence".'
        )
    return (
        "the news from outside changes with time, so this model has no endemic equilibrium. "
        "Drop the news to study the loop that remains."
    )


def require_ordinary(model: Model, analysis: str) -> None:
    if model.delay:
        raise InputError(
            f"{analysis} is not available with a fixed delay, whose state is a whole history. "
            "Use an Erlang kernel of the same mean delay, such as Erlang(20)."
        )


def bind(model: Model, params: Params, varying: Iterable[str] = ()) -> dict[str, Numbers]:
    """`Model.bind` for an analysis of the long run, which needs no initial infection."""
    if not model.infected:
        raise InputError(
            "The analysis needs to know which states are infected. "
            f"Pass infected=[...] to Model, choosing from {model.states}."
        )
    starts = set(model.seeds) & model.usage(params).missing
    return model.bind({**dict.fromkeys(starts, 0.0), **params}, varying)


def structure(model: Model, params: Params, varying: Iterable[str] = ()) -> System:
    """The system of a model whose `params` are already bound."""
    model = model.current(params)
    return System(model, *probe(model, params, frozenset(varying)))


def prepare(
    model: Model, params: Params, varying: Iterable[str] = ()
) -> tuple[System, dict[str, Numbers]]:
    """The system and its checked parameters, which must hold some value for each of `varying`.

    The structure found holds for all values of the parameters that are traced or `varying`.
    """
    varying = tuple(varying)
    bound = bind(model, params, varying)
    return structure(model, bound, varying), bound
