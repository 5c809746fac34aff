"""A model: a pure function `f(t, y, params)` with named states, and what analyses must know."""

import collections
import dataclasses
import functools
import typing
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Field, Params, PyTree, Readout, Scalar, State, StateLike, Time
from jaxepi.errors import InputError, suggest
from jaxepi.models import binding, default_start
from jaxepi.models.arrays import Axes, Shape, plain_axes
from jaxepi.models.drift import Drift
from jaxepi.models.effects.dependence import shapes_of
from jaxepi.models.fingerprint import digest
from jaxepi.models.flows.behaviour import TIRING
from jaxepi.models.flows.declaration import Declaration, Method, integrand
from jaxepi.models.flows.events import Events
from jaxepi.models.flows.graph import reads
from jaxepi.models.flows.reports import Published, Reports
from jaxepi.models.flows.terms import replaced, substitute, walk
from jaxepi.models.groups.events import GroupedEvents
from jaxepi.models.groups.grouped import Grouped
from jaxepi.models.groups.groups import Groups, split
from jaxepi.models.groups.values import ByGroup, Elements
from jaxepi.models.model_like import Ranges
from jaxepi.models.news import SILENCE, News
from jaxepi.models.parameters import (
    Overlay,
    Parameter,
    Usage,
    policies_name,
    start_name,
)
from jaxepi.models.policy import Covariate, Intervention, Policy, Switch, in_order

AMOUNTS = {"fractions": "share of the population", "people": "people"}  # What a state is, in words.
UNITS = tuple(AMOUNTS)
_STEP = Parameter(0.0, meaning="days in a step of the chain", excludes_low=True)


@dataclass(frozen=True)
class Delay:
    """A true delay: the model reads `params[name]`, which is `signal(t, y, params)` of `lag` ago.

    `lag` names a parameter. Before the start the signal is the parameter whose name is `name` and
    a 0, such as M0, or else 0.
    """

    signal: Readout[Scalar]
    name: str = "M"
    lag: str = "delay"


@jax.tree_util.register_static
@dataclass(frozen=True, repr=False)
class Model:
    """An epidemic model. `from_flows`, `SIR`, `SIS` and `SEIR` return one. Any function can be one.

    - `field(t, y, params)` gives the rates of change of `y`, an array in the order of `states`.
    - `infected` names the states that vanish with the disease (default: E and I, if present).
    - `new_infections(t, y, params)` gives the flow into the first infected state, or one flow for
      each. Incidence and R0 need it.
    - `initial(params)` gives the state at time 0. By default a state X starts at the parameter
      X0, or else at 0, and S takes what the other people leave of 1. R starts at `R_init`.
    - `outputs(t, y, params)` and `derived(params)` give dicts of further quantities to report.
    - `ranges` maps parameter names to the (low, high) that values and priors must respect.
    - `naive` is the wholly susceptible state, where R0 is taken (default: the disease-free state).
    - `delay` is a `Delay`, for a model that reads its own past.
    - `policy` lists `Intervention`s, `Covariate`s and any `News`. `breakpoints(params)` gives any
      other times at which the field jumps, and `period` is that of its forcing, if it has any.
    - `drift` lists the `Drift` of each parameter that wanders in a fit.
    - `units` says whether states are "fractions" of the population or "people". `hosts` names the
      states that are people, if others are vectors, information or tallies.
    - `step` makes random runs and the particle filter a chain in steps of so many days, for a model
      that was published as one. Without it they follow continuous time.
    - `revision` is set by `current`, and is not for you to give.
    """

    field: Field
    states: Sequence[str]
    _: KW_ONLY
    infected: Sequence[str] = None  # type: ignore[assignment]
    new_infections: Readout[Scalar | Sequence[Scalar]] | None = None
    initial: Callable[[Params], StateLike] | None = None
    outputs: Readout[Mapping[str, Scalar]] | None = None
    derived: Callable[[Params], Mapping[str, Scalar]] | None = None
    ranges: Ranges = ()
    naive: Sequence[float] | None = None
    delay: Delay | None = None
    policy: Sequence[Policy] = ()
    breakpoints: Callable[[Params], Scalar | Sequence[Scalar]] | None = None
    period: float = 365.0
    drift: Sequence[Drift] = ()
    units: str = "fractions"
    hosts: Sequence[str] = None  # type: ignore[assignment]
    step: float | None = None
    revision: str = ""

    @classmethod
    def of(cls, declaration: Declaration, **settings: Any) -> "Model":
        """The model whose every part follows from a declaration."""
        method = functools.partial(Method, declaration)
        parts: dict[str, Any] = {name: method(name) for name in ("initial", "outputs", "derived")}
        parts |= {name: getattr(declaration, name) for name in ("infected", "hosts", "units")}
        parts |= {
            "new_infections": method("new_infections") if declaration.infections else None,
            "delay": Delay(method("signal")) if declaration.kernel == "fixed" else None,
            "breakpoints": method("breakpoints") if declaration.switch_times else None,
        }
        return cls(declaration, declaration.states, **parts | settings)

    def __post_init__(self) -> None:
        states = tuple(self.states)
        if not states or len(set(states)) < len(states):
            raise InputError(f"states = {states} must hold one distinct name for each state.")
        infected = (self.infected,) if isinstance(self.infected, str) else self.infected
        if infected is None:
            infected = [name for name in ("E", "I") if name in states]
        hosts = (self.hosts,) if isinstance(self.hosts, str) else self.hosts or states
        for role, name in [*(("infected", x) for x in infected), *(("host", x) for x in hosts)]:
            if name not in states:
                raise InputError(f"The {role} state '{name}' is unknown. {suggest(name, states)}")
        if self.units not in UNITS:
            raise InputError(f"Unknown units '{self.units}'. {suggest(str(self.units), UNITS)}")
        if self.step is not None:
            _STEP.check("step", self.step)
        ranges = {name: Parameter(*span) for name, span in dict(self.ranges).items()}
        drift = (self.drift,) if isinstance(self.drift, Drift) else tuple(self.drift)
        if any(isinstance(each, Drift) for each in self.policy):
            raise InputError("A Drift is not a policy. Pass it as drift=[Drift(...)].")
        if not all(isinstance(each, Drift) for each in drift):
            raise InputError('drift must be a list of Drifts, such as [Drift("beta")].')
        if len({(each.on, each.common) for each in drift}) < len(drift):
            raise InputError("A parameter is given two drifts. Keep one, or make one common.")
        if sum(isinstance(each, News) for each in self.policy) > 1:
            raise InputError("A model has one series of news. Add yours together, or keep one.")
        # Tuples make a model hashable, and so a key of JAX's cache.
        frozen = {
            "states": states,
            "infected": tuple(infected),
            "hosts": tuple(hosts),
            "ranges": tuple(ranges.items()),
            "policy": tuple(self.policy),
            "drift": drift,
            "naive": None if self.naive is None else tuple(map(float, self.naive)),
        }
        for name, value in frozen.items():
            object.__setattr__(self, name, value)

    def __hash__(self) -> int:
        # Quick, since every call needs it. Equality tells the rest apart.
        return hash((self.states, self.revision, len(self.policy)))

    def __repr__(self) -> str:
        name = getattr(self.field, "__name__", None) or repr(self.field)
        return f"Model({name}, states={self.states})"

    def __call__(self, t: Time, y: StateLike, params: Params) -> Array:
        """The rates of change on day `t`, with any policy applied. `y` is ordered as `states`."""
        return self._vector(self.field(t, jnp.asarray(y), self.params_at(t, params)), "field")

    @property
    def infected_index(self) -> np.ndarray:
        return np.array([self.states.index(name) for name in self.infected], dtype=int)

    def without_policy(self) -> "Model":
        """The model left to itself: no policy, and no news from outside."""
        return dataclasses.replace(self, policy=(SILENCE,) if self.news else ())

    @property
    def news(self) -> News | None:
        return next((each for each in self.policy if isinstance(each, News)), None)

    @property
    def hears_only_news(self) -> bool:
        """Whether the message is news that no state of the model makes, so that no loop closes."""
        if not (self.news and self.declaration and self.declaration.kernel):
            return False
        read = reads(["message"], self.declaration.named)
        return News.on in read and read.isdisjoint(
            {*self.one_group.states, "state"} - {*self.one_group.memory}
        )

    @property
    def reports(self) -> Reports | None:
        """The reported series that people hear, and how the model expects it."""
        return self.declaration.reports if self.declaration else None

    @property
    def has_epidemic(self) -> bool:
        return not self.declaration or bool(self.declaration.compartments)

    def require_epidemic(self, question: str) -> None:
        if not self.has_epidemic:
            assert self.reports
            raise InputError(
                f"{question} needs an epidemic, and this fit is of behaviour alone. Fit "
                f"'{self.reports.series}' too: drop fit = false (fitted=False)."
            )

    @property
    def tires_with_time(self) -> bool:
        response = self.declaration.named.get("response", 1.0) if self.declaration else 1.0
        return TIRING in walk(response)

    def as_tired_as(self, day: float) -> "Model":
        """The model whose response stays as weak as time had made it by this day."""
        assert self.declaration
        held = substitute(TIRING, {"t": float(day)})
        response = replaced(self.declaration.named["response"], TIRING, held)
        return self.redeclared(self.declaration.rewritten(lambda x: x.defining(response=response)))

    def without_epidemic(self) -> "Model":
        """Only how people answer the reports that they hear."""
        assert self.declaration
        return dataclasses.replace(self.redeclared(self.declaration.without_epidemic()), naive=None)

    def hearing_published(self, throughout: bool) -> "Model":
        """The model that reads what people hear from tables, and if `throughout`, nothing else."""
        assert self.declaration
        told = self.redeclared(self.declaration.only_told()) if throughout else self
        return dataclasses.replace(told, policy=(*self.policy, Published()))

    @property
    def supplied(self) -> set[str]:
        """What a policy may be on, though it is no parameter."""
        names = {each.on for each in self.policy if isinstance(each, News | Published)}
        alone = self.declaration.transmission if self.declaration and not self.has_epidemic else ()
        return names | {*alone} | ({self.delay.name} if self.delay else set())

    @property
    def declaration(self) -> Declaration | None:
        """The states and flows, unless the model is a bare function."""
        return self.field if isinstance(self.field, Declaration) else None

    @property
    def memory(self) -> tuple[str, ...]:
        """The states that hold no people, such as those that a kernel makes."""
        return self.declaration.memory if self.declaration else ()

    @property
    def groups(self) -> Groups | None:
        return self.field.groups if isinstance(self.field, Grouped) else None

    def with_groups(self, groups: Groups | None) -> "Model":
        """The same flows for each of the `groups`, mixed by their contacts."""
        model = self.copied_over(groups)
        for notice in groups.warnings if groups else ():
            warnings.warn(f"{notice.code}: {notice.message}", stacklevel=3)
        return model

    def copied_over(self, groups: Groups | None) -> "Model":
        """`with_groups`, with no warnings."""
        if groups is None:
            return self
        if not isinstance(groups, Groups):
            raise InputError("groups must be Groups(names, sizes, contacts), or from read_groups.")
        if self.groups or not self.declaration:
            cause = "has groups already" if self.groups else "is a bare function, with no flows"
            raise InputError(f"This model {cause}. Give groups to SIR or from_flows, once.")
        grouped = Grouped.of(self.declaration, groups)
        known = zip(self.states, self.naive or (), strict=False)
        naive = {
            name: value * share
            for state, value in known
            for name, share in zip(groups.members([state]), groups.shares, strict=True)
        }
        return self.redeclared(grouped, naive)

    @functools.cached_property
    def one_group(self) -> "Model":
        """The flows that each group follows; with no groups, the model itself."""
        if not isinstance(self.field, Grouped):
            return self
        naive = collections.Counter[str]()
        for state, value in zip(self.states, self.naive or (), strict=False):
            naive[split(state)[0]] += value  # type: ignore[assignment]
        return self.redeclared(self.field.one, naive)

    @property
    def flow_names(self) -> tuple[str, ...]:
        return self.declaration.flow_names if self.declaration else ()

    def flow(self, name: str, t: Time, y: State, params: Params) -> Array:
        """The rate of the flow `name` on day `t` at the state `y`, with any policy applied.

        "incidence" is new infections in people.
        """
        if self.declaration:
            return jnp.asarray(self.declaration.flow(name, t, y, self.params_at(t, params)), float)
        if level := integrand(name):
            named = self.quantities(t, y, params)
            level = {"prevalence": "I", "information": "M"}.get(level, level)
            if level not in named:
                raise InputError(f"A series cannot measure '{level}'. {suggest(level, named)}")
            return named[level]
        if name != "incidence":
            raise InputError(
                f"A bare function has no flow '{name}'. Declare the model with from_flows."
            )
        flows = self.infection_flows(t, y, params)
        people = np.array([state in self.hosts for state in self.infected])
        return flows.sum() if people.all() else flows[people].sum()

    def flows(
        self, names: Sequence[str], t: Time, y: State, params: Params
    ) -> Sequence[Array] | Array:
        """`flow` for each of the names. With groups, each flow is computed once for them all."""
        if not (isinstance(self.field, Grouped) and names):
            return [self.flow(name, t, y, params) for name in names]
        wholes, places = zip(*map(self.field.located, names), strict=True)
        rows = list(dict.fromkeys(wholes))
        rates = jnp.stack([self.flow_by_group(name, t, y, params) for name in rows])
        rates = jnp.hstack([rates, rates.sum(axis=1, keepdims=True)])
        columns = np.array([-1 if at is None else at for at in places])
        return rates[np.array(list(map(rows.index, wholes))), columns]

    def flow_by_group(self, name: str, t: Time, y: State, params: Params) -> Array:
        """The rate of a flow in each group. With no groups there is one."""
        if isinstance(self.field, Grouped):
            return self.field.flow_by_group(name, t, y, self.params_at(t, params))
        return self.flow(name, t, y, params)[None]

    def without_feedback(self) -> "Model | None":
        """The same flows with M held at 0, or None if no flow is known to read M."""
        if not (self.declaration and self.declaration.has_feedback):
            return None
        return self.redeclared(self.declaration.without_feedback())

    def with_everyone(self) -> "Model":
        """The model as chance needs it: the R of `SIR` is a state, not what the others leave."""
        if not self.declaration:
            raise InputError(
                "Chance needs to know the events, and a bare function does not list them. Declare "
                "the model with from_flows."
            )
        whole = self.declaration.with_everyone()
        return self if whole is self.declaration else self.redeclared(whole)

    def events(self, params: Params) -> Events:
        """The flows as random events, over the states of `with_everyone()`."""
        kind = GroupedEvents if self.groups else Events
        return kind.of(typing.cast(Declaration, self.with_everyone().declaration), params)

    def redeclared(
        self, declaration: Declaration, known: Mapping[str, float] | None = None
    ) -> "Model":
        kept = ("ranges", "policy", "drift", "period", "step", "revision")
        known = known or dict(zip(self.states, self.naive or (), strict=False))
        naive = self.naive and [known.get(state, 0.0) for state in declaration.states]
        return Model.of(declaration, naive=naive, **{name: getattr(self, name) for name in kept})

    @functools.cached_property
    def _has_functions(self) -> bool:
        parts = (self.new_infections, self.initial, self.outputs, self.derived, self.breakpoints)
        attached = (self.delay and self.delay.signal, *self.policy)
        plain = {type(None), Method, Intervention, Covariate, Switch, News, Published}
        declared = {*map(type, parts + attached)} <= plain
        return not declared or not self.declaration or self.declaration.has_functions

    def current(self, params: Params) -> "Model":
        """The model as its Python functions now stand. Every entry point begins with this.

        A function may read a global, a closure or an attribute, which compiled code would keep.
        The copy returned equals an earlier one only if it traces to the same program.
        """
        if not self._has_functions:
            return self
        revision = digest(self.exercise, params).in_process
        return self if revision == self.revision else dataclasses.replace(self, revision=revision)

    def fingerprint(self, params: Params) -> str | None:
        """A digest of the equations that any process would agree on; None if they call back."""
        return digest(self.exercise, params).lasting

    def exercise(self, params: Params, t: Time, filler: Scalar) -> list[PyTree]:
        """Run every function of the model once, at a state full of `filler`."""
        found: list[PyTree] = [self.start(params), self.jump_times(params)]
        y = jnp.full(len(self.states), filler)
        if self.delay:
            found += [params[self.delay.lag], params.get(f"{self.delay.name}0", 0.0)]
            params = self.with_lagged(params, filler)
            found.append(self.delay.signal(t, y, self.params_at(t, params)))
        found.append(self(t, y, params))
        if self.outputs:
            found.append(dict(self.outputs(t, y, in_force := self.params_at(t, params))))
        if self.new_infections:
            found.append(self.infection_flows(t, y, params))
        if self.declaration:
            found += [self.flow(name, t, y, params) for name in self.declaration.sums]
            found.append(self.declaration.intensities(in_force if self.outputs else params))
        return [*found, dict(self.derived(params)) if self.derived else None]

    def parameter(self, name: str) -> Parameter | None:
        """What is known of a parameter's range and meaning."""
        return binding.parameter(self, name)

    def axes(self, name: str, shape: Shape) -> Axes:
        """The labelled dimensions of a parameter, or of a derived quantity, of this shape."""
        if self.groups and shape == (len(self.groups),):
            return {"group": tuple(self.groups.names)}
        return plain_axes(name, shape)

    def params_at(self, t: Time, params: Params) -> Params:
        """The parameters in force at time `t`."""
        params = Elements(params, self.groups) if self.groups else params
        for policy in in_order(self.policy):
            if isinstance(policy, Published):
                params = Overlay(params, policy.now(t, params))
                continue
            if isinstance(policy, Switch):
                if policy.on in params:
                    params = Overlay(params, {policy.on: self._switched(policy, t, params)})
                continue
            factor, (name, group) = policy.factor(t, params), split(policy.on)
            if isinstance(policy, Intervention | Covariate):
                params = self._noting(name, factor, group, params)
            if isinstance(policy, News):
                params = Overlay(params, {policy.on: factor})
            elif isinstance(self.field, Grouped) and name in params:
                value = self.field.multiplied(name, params[name], factor, group)
                params = Overlay(params, {name: value})
            elif policy.on in params:
                params = Overlay(params, {policy.on: params[policy.on] * factor})
        return params

    def _switched(self, switch: Switch, t: Time, params: Params) -> Array:
        factor, offset = switch.factor_and_offset(t, params)
        if isinstance(self.field, Grouped):
            return self.field.multiplied(switch.on, params[switch.on], factor, None) + offset
        return params[switch.on] * factor + offset

    def _noting(self, name: str, factor: Scalar, group: str | None, params: Params) -> Params:
        """Activity needs the product of the policies on transmission, apart from its value."""
        if not (self.declaration and name in self.declaration.transmission):
            return params
        before = params.get(key := policies_name(name), 1.0)
        if isinstance(self.field, Grouped):
            return Overlay(params, {key: self.field.multiplied(key, before, factor, group)})
        return Overlay(params, {key: before * factor})

    def with_lagged(self, params: Params, lagged: Scalar | None) -> Params:
        """The parameters, with the value that any `Delay` brings from the past."""
        return Overlay(params, {self.delay.name: lagged}) if self.delay else params

    def rates_and_signal(self, params: Params, t: Time, y: State, lagged: Scalar) -> tuple:
        """All that a solve integrates: the rates of change, and any `Delay`'s signal."""
        read = self.with_lagged(params, lagged)
        rates = self(t, y, read)
        return rates, self.delay.signal(t, y, self.params_at(t, read)) if self.delay else None

    def infection_flows(self, t: Time, y: State, params: Params) -> Array:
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

    def quantities(self, t: Time, y: State, params: Params) -> dict[str, Array]:
        """The states and the outputs, by name. With groups it is a `ByGroup`."""
        if isinstance(self.field, Grouped):
            return typing.cast(dict, self.field.quantities(t, y, self.params_at(t, params)))
        named: dict[str, Scalar] = dict(zip(self.states, y, strict=True))
        if self.delay:
            named[self.delay.name] = params[self.delay.name]
        if self.outputs:
            named |= self.outputs(t, y, self.params_at(t, params))
        return {name: jnp.asarray(value, dtype=float) for name, value in named.items()}

    def state_of(self, quantities: Mapping[str, Array]) -> Array:
        """The states among the `quantities`, along the last axis."""
        if isinstance(self.field, Grouped) and isinstance(quantities, ByGroup):
            return self.field.state_of(quantities)
        return jnp.stack([quantities[name] for name in self.states], axis=-1)

    def jump_times(self, params: Params) -> Array | None:
        params = Elements(params, self.groups) if self.groups else params
        times = [policy.breakpoints(params) for policy in self.policy]
        if self.breakpoints:
            times.append(jnp.atleast_1d(jnp.asarray(self.breakpoints(params), dtype=float)))
        return jnp.concatenate(times).astype(float) if times else None

    def start(self, params: Params) -> Array:
        """The state at time 0."""
        values = self.initial(params) if self.initial else default_start.values(self, params)
        return self._vector(values, "initial")

    @property
    def seeds(self) -> tuple[str, ...]:
        """The parameters that may give the infection at time 0."""
        return self.declaration.seeds if self.declaration else tuple(map(start_name, self.infected))

    def require_start(self, params: Params) -> None:
        """Refuse to start with nobody infected merely because no initial value was named."""
        binding.require_start(self, params)

    def for_population(self, params: Params, population: float) -> "Model":
        """The model in the units that its start shows, before a fit scales it by `population`."""
        return dataclasses.replace(self, units=default_start.units(self, params, population))

    def _vector(self, values: StateLike, source: str) -> Array:
        if isinstance(values, Mapping) and set(values) == set(self.states):
            values = [values[name] for name in self.states]
        vector = None if isinstance(values, Mapping) else jnp.asarray(values, dtype=float)
        if vector is None or vector.shape != (len(self.states),):
            raise InputError(
                f"The model's {source} must return one value for each of {self.states}. "
                "To run it at many values of a parameter, use jax.vmap or a sweep."
            )
        return vector

    def usage(self, params: Params) -> Usage:
        """Which of `params` the model reads, and which others it needs or would accept."""
        return binding.usage(self, shapes_of(params))

    def bind(
        self, params: Params, varying: Iterable[str] = (), *, spared: Collection[str] = ()
    ) -> dict[str, Any]:
        """Check `params`, and return those the model reads as float64 arrays.

        The names in `varying` are about to be searched or swept, so the model must read them.
        It warns of any parameter or policy that has no effect, unless its name is `spared`.
        Under jit or vmap, values that would be refused become NaN.
        """
        return binding.bind(self, params, varying, spared)
