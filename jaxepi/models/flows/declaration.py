"""A model that says what it is. Its field, its incidence and its totals follow from its flows."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from types import ModuleType

import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import Params, PyTree, Scalar, State, StateLike, Time
from jaxepi.errors import InputError, suggest
from jaxepi.models.flows import graph
from jaxepi.models.flows.graph import Edge, Names
from jaxepi.models.flows.reports import EXPECTED_REPORTS, TOLD_NOW, Reports, stage_names
from jaxepi.models.flows.scope import Scope
from jaxepi.models.flows.terms import Call, Given, Node, Term, combine, optional, walk
from jaxepi.models.kernels import Erlang, Kernel, stage_rates
from jaxepi.models.parameters import Overlay

type Pairs[T] = tuple[tuple[str, T], ...]


COVERAGE = "coverage"
# Not 0, which would take an instant response and its parameters out of the model.
_SILENCE = 1e-100
_INTEGRAL = "integral of "


def integral(level: str) -> str:
    """The name of the flow whose rate is this state or output, from which its mean follows."""
    return _INTEGRAL + level


def integrand(flow: str) -> str | None:
    return flow.removeprefix(_INTEGRAL) if flow.startswith(_INTEGRAL) else None


def message_of(index: str) -> str:
    """The name of the definition that a further index of information remembers."""
    return f"message_{index}"


def total(flows: Iterable[Edge]) -> Term:
    return combine("+", *(flow.rate for flow in flows))


@dataclass(frozen=True, repr=False)
class Declaration:
    """The field of a declared model. Equal declarations compare equal, and compile once.

    - `compartments` are the states that hold people. A flow may also end in a definition, such as
      the R of `SIR`, which is what the others leave.
    - `memory` lists the states that hold no people. First come the `auxiliary` ones, each with its
      rate of change. By way of the rest, `kernel` makes M from the definition "message".
    - `transmission` names the parameters whose policies are a part of activity.
    - `indices` names the auxiliary states that, like M, each remember a message.
    - `reports` says how the message comes about, if people hear a reported series.
    - `starts` gives each compartment at time 0, and `reported` the outputs.
    - `written` holds the arguments that it was made from, and `check` refuses parameters.
    - `noises` gives the intensity of the white noise on each flow that has any.
    """

    compartments: Names
    flows: tuple[Edge, ...]
    infected: Names
    hosts: Names
    units: str
    definitions: Pairs[Term]
    kernel: Kernel | None
    memory: Names
    starts: Pairs[Term]
    reported: Pairs[Term]
    written: Pairs[object]
    check: Callable[["Declaration", Params], None]
    noises: Pairs[Term] = ()
    auxiliary: Pairs[Term] = ()
    reports: Reports | None = None
    transmission: Names = ()
    indices: Names = ()

    def __hash__(self) -> int:
        return hash((self.compartments, self.memory, len(self.flows)))

    def __repr__(self) -> str:
        written = dict(self.written)
        if not self.built_in:
            return f"flows {', '.join(self.flow_names)}"
        roles = ("kernel", "response", "message", "hears", "fatigue")
        parts = (f"{role}={written[role]!r}" for role in roles if role in written)
        return f"{self.built_in.upper()}({', '.join(parts)})"

    @property
    def built_in(self) -> str:
        """Which of sir, sis and seir it is; empty for a user's own flows."""
        return str(dict(self.written).get("compartments", ""))

    @property
    def states(self) -> Names:
        return self.compartments + self.memory

    @property
    def stages(self) -> Names:
        """Of the kernel."""
        return self.memory[len(self.auxiliary) :]

    @cached_property
    def _places(self) -> dict[str, int]:
        return {name: index for index, name in enumerate(self.states)}

    @cached_property
    def rates(self) -> dict[str, Term]:
        """The rate of each flow, by its name."""
        names = dict.fromkeys(flow.name for flow in self.flows if flow.name)
        return {name: total(flow for flow in self.flows if flow.name == name) for name in names}

    def _keyed(self, flow: Edge) -> Edge:
        """The flow with its rate by name, if it has one of its own, so that it is computed once."""
        return flow._replace(rate=flow.name) if self._plain.get(flow.name) is flow.rate else flow

    @cached_property
    def _plain(self) -> dict[str, Term]:
        # In "waning * R", the rate of the flow waning, the name is that of a parameter.
        own = {name: rate for name, rate in self.rates.items() if name not in walk(rate)}
        return own | dict(self.definitions)

    @cached_property
    def infections(self) -> list[Edge]:
        return list(map(self._keyed, graph.infections(self.flows, self.infected)))

    @cached_property
    def named(self) -> dict[str, Term]:
        """Every name that stands for a term."""
        incidence = total(flow for flow in self.infections if flow.target in self.hosts)
        instant: dict[str, Term] = {"M": "message"} if self.kernel == "instant" else {}
        return {"incidence": incidence} | instant | self._plain

    @cached_property
    def changes(self) -> dict[str, Term]:
        """The rate of change of each compartment."""
        flows = list(map(self._keyed, self.flows))
        return {
            state: combine(
                "+",
                *(flow.rate for flow in flows if flow.target == state),
                *(combine("-", flow.rate) for flow in flows if flow.source == state),
            )
            for state in self.compartments
        }

    @cached_property
    def sums(self) -> Names:
        """The outputs that are weighted sums of flows, and so are flows themselves."""
        flows = {"incidence", *(name for name in self.rates if name in self._plain)}
        found: list[str] = []

        def adds_flows(term: Term) -> bool:
            if not isinstance(term, Node):
                return term in flows
            adding = list(map(adds_flows, term.operands))
            if term.operator == "*":
                others = [x for x, adds in zip(term.operands, adding, strict=True) if not adds]
                return sum(adding) == 1 and graph.reads(others, self.named).isdisjoint(flows)
            return term.operator in ("+", "-") and all(adding)

        outputs = [name for name, term in self.reported if term == name and name in self._plain]
        while more := [x for x in outputs if x not in flows and adds_flows(self._plain[x])]:
            found += more
            flows.update(more)
        return tuple(found)

    @property
    def flow_names(self) -> Names:
        return (*self.rates, *self.sums)

    @cached_property
    def seeds(self) -> Names:
        """The parameters from which the infected states start."""
        starts = [term for state, term in self.starts if state in self.infected]
        return tuple(dict.fromkeys(x.names[0] for x in starts if isinstance(x, Given)))

    @cached_property
    def always_seeded(self) -> bool:
        """Whether the start of an infected state is written out, with no need of `seeds`."""
        starts = [term for state, term in self.starts if state in self.infected]
        return any(not isinstance(term, Given) and term != 0.0 for term in starts)

    @cached_property
    def _terms(self) -> list[Term]:
        rates = [flow.rate for flow in self.flows]
        others = self.definitions + self.starts + self.noises + self.auxiliary
        return rates + [term for _, term in others]

    @cached_property
    def names_read(self) -> set[str]:
        return graph.reads(self._terms, self.named)

    @cached_property
    def has_functions(self) -> bool:
        """Whether any part is a user's own Python."""
        calls = (isinstance(each, Call) for term in self._terms for each in walk(term))
        return any(calls) or not isinstance(self.kernel, str | Erlang | None)

    @cached_property
    def _read_by_rates(self) -> set[str]:
        return graph.reads(self.changes.values(), self.named)

    @cached_property
    def has_feedback(self) -> bool:
        informed = {*["M"] * (self.kernel is not None), *self.indices}
        return bool(informed) and not self._read_by_rates.isdisjoint({*informed, "state"})

    @cached_property
    def apart_from_epidemic(self) -> set[str]:
        """The outputs and states of memory that read no compartment, but through the message."""
        named = self.named | dict(self.auxiliary) | {"message": 0.0}
        epidemic = {*self.compartments, *self.rates, "incidence", "state"}
        terms: dict[str, Term] = {name: name for name in self.memory} | dict(self.reported)
        return {k for k, term in terms.items() if graph.reads([term], named).isdisjoint(epidemic)}

    @cached_property
    def populations(self) -> tuple[Names, ...]:
        """The groups of compartments between which people move."""
        return graph.connected(self.compartments, self.flows)

    @cached_property
    def conserved(self) -> tuple[Names, ...]:
        """The populations that nothing enters or leaves."""
        ends = [{flow.source, flow.target} for flow in self.flows]
        return tuple(g for g in self.populations if all(e <= {*g} or not e & {*g} for e in ends))

    @cached_property
    def counters(self) -> Names:
        """The compartments that only count: flows enter them, and nothing leaves or reads them."""
        heard = ["message", *dict(self.auxiliary).values()]
        read = self._read_by_rates | graph.reads(heard, self.named)
        entered = {flow.target for flow in self.flows} - {flow.source for flow in self.flows}
        return () if "state" in read else tuple(s for s in self.compartments if s in entered - read)

    @cached_property
    def switch_times(self) -> list[Term]:
        nodes = (each for term in self._terms for each in walk(term) if isinstance(each, Node))
        return list(dict.fromkeys(node.operands[0] for node in nodes if node.operator == "after"))

    def scope(self, t: Time, y: StateLike, params: Params, xp: ModuleType = jnp) -> Scope:
        return Scope(self.named, params, t, self._places, y, xp)

    def _stage_rates(self, params: Params) -> list[Scalar]:
        """A kernel's rate may be defined, as in epsilon = "2 / mean_delay"."""
        names = [x for x in ("acquisition", "epsilon") if self.stages and x in self.named]
        defined: Params = {name: Scope(self.named, params)[name] for name in names}
        return stage_rates(self.kernel, Overlay(params, defined) if defined else params)

    def __call__(self, t: Time, y: State, params: Params) -> list[Scalar]:
        return self.changes_in(self.scope(t, y, params))

    def changes_in(self, scope: Scope) -> list[Scalar]:
        changes = list(map(scope.value, [*self.changes.values(), *dict(self.auxiliary).values()]))
        sources = ("message", *self.stages)
        for index, rate in enumerate(self._stage_rates(scope.params)):
            changes.append(rate * (scope[sources[index]] - scope[sources[index + 1]]))
        return changes

    def _level(self, name: str) -> Term:
        ill = combine("+", *(state for state in self.infected if state in self.hosts))
        levels: dict[str, Term] = {x: x for x in self.states} | dict(self.reported)
        levels = {"prevalence": levels.get("I", ill)} | levels
        levels |= {"information": "M"} if "M" in levels else {}
        if name not in levels:
            raise InputError(f"A series cannot measure '{name}'. {suggest(name, levels)}")
        return levels[name]

    def rate_of(self, name: str) -> Term:
        if level := integrand(name):
            return self._level(level)
        if name not in (names := ("incidence", *self.flow_names)):
            raise InputError(f"The model has no flow '{name}'. {suggest(name, names)}")
        return self.rates.get(name, name)

    def flow(self, name: str, t: Time, y: State, params: Params) -> Scalar:
        return self.scope(t, y, params).value(self.rate_of(name))

    def rates_of(self, flows: Sequence[Edge], t: Time, y: State, params: Params) -> Array:
        scope = self.scope(t, y, params)
        return jnp.asarray([scope.value(flow.rate) for flow in flows], float)

    def new_infections(self, t: Time, y: State, params: Params) -> Scalar | list[Scalar]:
        scope = self.scope(t, y, params)
        into = [total(f for f in self.infections if f.target == state) for state in self.infected]
        if all(term == 0.0 for term in into[1:]):
            return scope.value(into[0])
        return [scope.value(term) for term in into]

    def signal(self, t: Time, y: State, params: Params) -> Scalar:
        return self.scope(t, y, params)["message"]

    @property
    def named_at_start(self) -> dict[str, Term]:
        information = dict.fromkeys([*self.stages, "M"] if self.kernel else [], optional("M0", 0.0))
        empty: dict[str, Term] = dict.fromkeys(dict(self.auxiliary), 0.0)
        return self.named | information | empty | dict(self.starts)

    def initial(self, params: Params) -> list[Scalar]:
        return list(map(Scope(self.named_at_start, params).__getitem__, self.states))

    def outputs(self, t: Time, y: State, params: Params) -> dict[str, Scalar]:
        scope = self.scope(t, y, params)
        return {name: scope.value(term) for name, term in self.levels(scope)}

    def levels(self, scope: Scope) -> list[tuple[str, Term]]:
        """The outputs that are no flows. The family has coverage only if it vaccinates."""
        absent = self.built_in and scope.simplified(dict(self.reported).get(COVERAGE, 0.0)) == 0.0
        hidden = {*self.flow_names, *[COVERAGE] * bool(absent)}
        return [pair for pair in self.reported if pair[0] not in hidden]

    def breakpoints(self, params: Params) -> list[Scalar]:
        return list(map(Scope(self.named, params).value, self.switch_times))

    def intensities(self, params: Params) -> dict[str, Scalar]:
        found = {name: Scope(self.named, params).value(term) for name, term in self.noises}
        for name in (name for name, value in found.items() if jnp.ndim(value)):
            raise InputError(f"The noise of '{name}' is a list, with no groups. Give one number.")
        return found

    def derived(self, params: Params) -> dict[str, Scalar]:
        if self.kernel == "fixed":
            return {"mean_delay": params["delay"]}
        rates = self._stage_rates(params)
        return {"mean_delay": sum(1 / rate for rate in rates)} if rates else {}

    def wholly_susceptible(self, y: State, like: State | None = None) -> Array:
        """`y` with each population moved to its susceptible states, in their proportions.

        Those are taken from `like`, if it is given.
        """
        like = y if like is None else like
        for population in self.populations:
            if homes := graph.susceptible(population, self.flows, self.infected):
                everyone, at = (
                    jnp.array([self._places[s] for s in g]) for g in (population, homes)
                )
                held = jnp.where(like[at].sum() > 0, like[at], 1.0)
                y = y.at[everyone].set(0.0).at[at].set(y[everyone].sum() * held / held.sum())
        return y

    def with_everyone(self) -> "Declaration":
        """The same flows, with a compartment for any end that was what the others leave."""
        defined = dict(self.definitions)
        ends = (end for flow in self.flows for end in (flow.source, flow.target))
        if not (rest := tuple(dict.fromkeys(end for end in ends if end and end in defined))):
            return self
        return dataclasses.replace(
            self,
            compartments=self.compartments + rest,
            hosts=self.hosts + rest,
            starts=self.starts + tuple((name, combine("max", defined[name], 0.0)) for name in rest),
            definitions=tuple(pair for pair in self.definitions if pair[0] not in rest),
        )

    def without_feedback(self) -> "Declaration":
        """The same flows with M at 0, and no memory."""
        silenced = [*["message", "M"] * (self.kernel is not None), *dict(self.auxiliary)]
        return dataclasses.replace(
            self.defining(**dict.fromkeys(silenced, 0.0)),
            kernel=None,
            indices=(),
            memory=(),
            auxiliary=(),
            reports=None,
            written=(*self.written, ("feedback", False)),
        )

    def rewritten(self, change: Callable[["Declaration"], "Declaration"]) -> "Declaration":
        """With a change to the flows that each group follows."""
        return change(self)

    def defining(self, **terms: Term) -> "Declaration":
        return dataclasses.replace(
            self, definitions=tuple((dict(self.definitions) | terms).items())
        )

    def require_free(self, name: str) -> None:
        if name in (*self.states, *self.named, *self.rates):
            raise InputError(f"'{name}' is the name of something that jaxepi adds. Rename yours.")

    def with_states(self, changes: Mapping[str, Term]) -> "Declaration":
        """With more states that hold no people, which change at these rates and start at 0."""
        for name in changes:
            self.require_free(name)
        auxiliary = (*self.auxiliary, *changes.items())
        return dataclasses.replace(
            self, auxiliary=auxiliary, memory=(*dict(auxiliary), *self.stages)
        )

    def only_told(self) -> "Declaration":
        """For a time in which all that people hear is published: no reports of its own."""
        assert self.reports
        auxiliary = tuple(x for x in self.auxiliary if x[0] not in stage_names(self.reports))
        return dataclasses.replace(
            self.defining(message=optional(TOLD_NOW, _SILENCE)),
            auxiliary=auxiliary,
            memory=(*dict(auxiliary), *self.stages),
            reported=tuple(pair for pair in self.reported if pair[0] != EXPECTED_REPORTS),
        )

    def without_epidemic(self) -> "Declaration":
        """Only how people answer what they are told. Nobody is infected."""
        told = self.only_told()
        kept = told.apart_from_epidemic
        kept -= {k for k, x in told.reported if {*self.transmission} & graph.reads([x], told.named)}
        auxiliary = tuple(pair for pair in told.auxiliary if pair[0] in kept)
        if not (auxiliary or self.stages):  # A model needs a state.
            auxiliary = (("heard_so_far", "message"),)
        return dataclasses.replace(
            told,
            **dict.fromkeys(("compartments", "flows", "infected", "hosts", "starts", "noises"), ()),  # type: ignore[arg-type]
            units="fractions",
            auxiliary=auxiliary,
            memory=(*dict(auxiliary), *self.stages),
            reported=tuple(pair for pair in told.reported if pair[0] in kept),
            written=(*self.written, ("epidemic", False)),
        )


@dataclass(frozen=True)
class Method:
    """A bound method, but equal to the same method of an equal declaration."""

    declaration: Declaration
    name: str

    def __call__(self, *arguments: PyTree) -> PyTree:
        return getattr(self.declaration, self.name)(*arguments)
