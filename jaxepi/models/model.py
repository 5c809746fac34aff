"""A model: a pure function `f(t, y, params)` with named states, and what analyses must know."""

import dataclasses
import difflib
import functools
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.models.drift import Drift
from jaxepi.models.parameters import Overlay, Parameter, Usage, as_float, is_traced, trace_usage
from jaxepi.models.policy import Policy

type Field = Callable[[Any, Any, Params], Any]


@dataclass(frozen=True)
class Delay:
    """A true delay: the model reads `params[name]`, which is `signal(t, y, params)` of `lag` ago.

    `lag` names a parameter. Before the start the signal is the parameter NAME0, or else 0.
    """

    signal: Field
    name: str = "M"
    lag: str = "delay"


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Model:
    """An epidemic model. `SIR`, `SIS` and `SEIR` return one, and any function can become one.

    - `field(t, y, params)` gives the rates of change of `y`, an array in the order of `states`.
    - `infected` names the states that vanish with the disease (default: E and I, if present).
    - `new_infections(t, y, params)` gives the flow into the first infected state, or one flow for
      each. Incidence and R0 need it.
    - `initial(params)` gives the state at time 0. By default a state X starts at the parameter
      X0, or else at 0, and S takes what is left of 1. R starts at `R_init`, since R0 is taken.
    - `outputs(t, y, params)` and `derived(params)` give dicts of further quantities to report.
    - `ranges` maps parameter names to the (low, high) that values and priors must respect.
    - `naive` is the wholly susceptible state, where R0 is taken (default: the disease-free state).
    - `policy` lists `Intervention`s and `Covariate`s. `breakpoints(params)` gives any other times
      at which the field jumps, and `period` is that of its forcing, if it has any.
    - `drift` lists the `Drift` of each parameter that wanders in a fit.
    """

    field: Field
    states: Sequence[str]
    _: KW_ONLY
    infected: Sequence[str] = None  # type: ignore[assignment]
    new_infections: Field | None = None
    initial: Callable[[Params], Any] | None = None
    outputs: Field | None = None
    derived: Callable[[Params], Mapping[str, Any]] | None = None
    ranges: Any = ()
    naive: Sequence[float] | None = None
    delay: Delay | None = None
    policy: Sequence[Policy] = ()
    breakpoints: Callable[[Params], Any] | None = None
    period: float = 365.0
    drift: Sequence[Drift] = ()

    def __post_init__(self) -> None:
        states = tuple(self.states)
        if not states or len(set(states)) < len(states):
            raise InputError(f"states = {states} must hold one distinct name for each state.")
        infected = (self.infected,) if isinstance(self.infected, str) else self.infected
        if infected is None:
            infected = [name for name in ("E", "I") if name in states]
        for name in infected:
            if name not in states:
                raise InputError(f"The infected state '{name}' is unknown. {suggest(name, states)}")
        ranges = {name: Parameter(*span) for name, span in dict(self.ranges).items()}
        drift = (self.drift,) if isinstance(self.drift, Drift) else tuple(self.drift)
        if any(isinstance(each, Drift) for each in self.policy):
            raise InputError("A Drift is not a policy. Pass it as drift=[Drift(...)].")
        if not all(isinstance(each, Drift) for each in drift):
            raise InputError('drift must be a list of Drifts, such as [Drift("beta")].')
        if len({each.on for each in drift}) < len(drift):
            raise InputError("A parameter is given two drifts. Keep one.")
        # Tuples make a model hashable, and so a key of JAX's cache.
        frozen = {
            "states": states,
            "infected": tuple(infected),
            "ranges": tuple(ranges.items()),
            "policy": tuple(self.policy),
            "drift": drift,
            "naive": None if self.naive is None else tuple(map(float, self.naive)),
        }
        for name, value in frozen.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        name = getattr(self.field, "__name__", None) or repr(self.field)
        return f"Model({name}, states={self.states})"

    def __call__(self, t: Any, y: Any, params: Params) -> Array:
        """The rates of change, with any policy applied."""
        return self._vector(self.field(t, jnp.asarray(y), self.params_at(t, params)), "field")

    @property
    def infected_index(self) -> np.ndarray:
        return np.array([self.states.index(name) for name in self.infected], dtype=int)

    def without_policy(self) -> "Model":
        return dataclasses.replace(self, policy=())

    def parameter(self, name: str) -> Parameter | None:
        """What is known of a parameter's range and meaning."""
        known = {k: v for each in (*self.policy, *self.drift) for k, v in each.parameters().items()}
        return (known | dict(self.ranges)).get(name)

    def params_at(self, t: Any, params: Params) -> Params:
        """The parameters in force at time `t`."""
        for policy in self.policy:
            factor = policy.factor(t, params)
            if policy.on in params:
                params = Overlay(params, {policy.on: params[policy.on] * factor})
        return params

    def infection_flows(self, t: Any, y: Array, params: Params) -> Array:
        """New infections per day into each infected state."""
        if self.new_infections is None:
            raise InputError(
                "Incidence and R0 need to know which terms are new infections. "
                "Pass new_infections=lambda t, y, params: ... to Model."
            )
        flows = jnp.asarray(self.new_infections(t, y, self.params_at(t, params)), dtype=float)
        count = max(len(self.infected), 1)
        if flows.ndim and flows.shape != (count,):
            raise InputError(
                f"new_infections gave {flows.size} values. Return one number, or one for each "
                f"of {self.infected}."
            )
        return flows if flows.ndim else jnp.pad(flows[None], (0, count - 1))

    def quantities(self, t: Any, y: Array, params: Params) -> dict[str, Array]:
        """The states and the outputs, by name."""
        named = dict(zip(self.states, y, strict=True))
        if self.delay:
            named[self.delay.name] = params[self.delay.name]
        if self.outputs:
            named |= self.outputs(t, y, self.params_at(t, params))
        return {name: jnp.asarray(value, dtype=float) for name, value in named.items()}

    def jump_times(self, params: Params) -> Array | None:
        times = [policy.breakpoints(params) for policy in self.policy]
        if self.breakpoints:
            times.append(jnp.atleast_1d(jnp.asarray(self.breakpoints(params), dtype=float)))
        return jnp.concatenate(times).astype(float) if times else None

    def start(self, params: Params) -> Array:
        """The state at time 0."""
        if self.initial:
            return self._vector(self.initial(params), "initial")
        values = {name: params.get(start_name(name), 0.0) for name in self.states}
        if "S" in values and "S0" not in params:
            values["S"] = 1 - sum(values.get(name, 0.0) for name in {*self.infected, "R"})
        return self._vector(values, "initial")

    def _vector(self, values: Any, source: str) -> Array:
        if isinstance(values, Mapping) and set(values) == set(self.states):
            values = [values[name] for name in self.states]
        vector = None if isinstance(values, Mapping) else jnp.asarray(values, dtype=float)
        if vector is None or vector.shape != (len(self.states),):
            raise InputError(
                f"The model's {source} must return one value for each of {self.states}. "
                "Parameters must be single numbers: use jax.vmap or a sweep for many."
            )
        return vector

    def usage(self, params: Params) -> Usage:
        """Which of `params` the model reads, and which others it needs or would accept."""
        return _usage(self, tuple(sorted((name, np.shape(v)) for name, v in params.items())))

    def bind(self, params: Params, varying: Iterable[str] = ()) -> dict[str, Any]:
        """Check `params`, and return those the model reads as float64 arrays.

        The names in `varying` are about to be searched or swept, so the model must read them.
        """
        values = {name: as_float(name, value) for name, value in params.items()}
        usage = self.usage(values)
        unused = sorted(set(values) - usage.read)
        for name in varying:
            if name in unused:
                known = usage.read | usage.missing | usage.optional
                raise InputError(f"The model does not use '{name}'. {suggest(name, sorted(known))}")
        for name in unused:
            self._report_unused(name, usage)
        if usage.missing:
            raise InputError(
                f"The model needs a value for {', '.join(sorted(usage.missing))}. "
                "Add it to the parameters."
            )
        bound = {name: values[name] for name in sorted(usage.read)}
        concrete = {name: value for name, value in bound.items() if not is_traced(value)}
        for name, value in concrete.items():
            (self.parameter(name) or Parameter()).check(name, value)
        # An assembled field knows constraints between its parameters.
        getattr(self.field, "check", lambda _: None)(concrete)
        return bound

    def _report_unused(self, name: str, usage: Usage) -> None:
        if self.parameter(name) or any(policy.on == name for policy in self.policy):
            return  # A part that is switched off, such as zeta with no response.
        absent = {other.casefold(): other for other in usage.missing | usage.optional}
        if close := difflib.get_close_matches(name.casefold(), absent, n=1, cutoff=0.75):
            raise InputError(f"The model does not use '{name}'. Did you mean '{absent[close[0]]}'?")
        warnings.warn(f"The model does not use the parameter '{name}'.", stacklevel=4)


def start_name(state: str) -> str:
    return "R_init" if state == "R" else f"{state}0"


@functools.lru_cache(maxsize=512)
def _usage(model: Model, shapes: tuple[tuple[str, tuple[int, ...]], ...]) -> Usage:
    def exercise(params: Params) -> None:
        t, y = jnp.zeros(()), model.start(params)
        if model.delay:
            params[model.delay.lag]
            params = Overlay(params, {model.delay.name: params.get(f"{model.delay.name}0", 0.0)})
            model.delay.signal(t, y, params)
        model(t, y, params)
        model.quantities(t, y, params)
        model.jump_times(params)
        if model.new_infections:
            model.infection_flows(t, y, params)
        if model.derived:
            model.derived(params)

    return trace_usage(exercise, dict(shapes))[0]
