"""From what a user wrote to a `Declaration`: each part is checked, and the rest filled in."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from numbers import Integral, Real
from typing import Any

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.flows import checks, graph
from jaxepi.models.flows.behaviour import with_behaviour, with_index
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.graph import Edge, Flow, Names, Rate
from jaxepi.models.flows.parser import is_name, parse, spelt
from jaxepi.models.flows.parts import MESSAGES, RESPONSES, Message, formula, response_term
from jaxepi.models.flows.stages import in_stages, stage_names
from jaxepi.models.flows.terms import Call, Term, combine, names_in, number, optional, substitute
from jaxepi.models.kernels import MAX_ORDER, Erlang, memory_states
from jaxepi.models.parameters import start_name

MAX_STATES, MAX_TERMS = 500, 2000

_RESERVED = ("t", "state", "incidence", "prevalence", "information", "message", "response")


@contextmanager
def _within(place: str) -> Iterator[None]:
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None


def _term(written: Rate | Message, place: str, arguments: Names = ("t", "state")) -> Term:
    if callable(written):
        return Call(written, arguments)
    with _within(place):
        if isinstance(written, bool) or not isinstance(written, str | Real):
            raise InputError(f'{written!r} is no expression. Write one, such as "gamma * I".')
        if not isinstance(written, str) and not math.isfinite(written):
            raise InputError(f"{written} is not a finite number. Give one.")
        term = parse(written if isinstance(written, str) else repr(float(written)))
        if "state" in names_in(term):
            raise InputError("'state' is kept for other uses. Choose another name.")
        return term


def _names(role: str, given: str | Sequence[str], known: Names | None = None) -> Names:
    names = tuple(spelt(str(name)) for name in ([given] if isinstance(given, str) else given))
    for name in names:
        if known is not None and name not in known:
            raise InputError(f"{role} names '{name}', which is not a state. {suggest(name, known)}")
        if not is_name(name) or name in _RESERVED:
            why = "is kept for other uses" if is_name(name) else "could not be written in a rate"
            raise InputError(f"{role}: '{name}' {why}. Choose a name of letters, digits and _.")
        if names.count(name) > 1:
            raise InputError(f"{role} names '{name}' twice. Keep one.")
    return names


def _edge(flow: Flow, states: Names) -> Edge:
    if not isinstance(flow, Flow):
        raise InputError('flows must be a list such as [Flow("recovery", "I", "R", "gamma * I")].')
    place = f"The flow '{flow.name}'"
    if not isinstance(flow.name, str) or not flow.name.strip():
        raise InputError(f"{place} needs a name. Give it one, such as 'recovery'.")
    source, target = (x and _names(place, x, states)[0] for x in (flow.source, flow.target))
    if (source or None) == (target or None):
        raise InputError(
            f"{place} goes nowhere. Give a state that it leaves, or another it enters."
        )
    if not isinstance(flow.stages, Integral) or not 1 <= flow.stages <= MAX_ORDER:
        raise InputError(f"{place} has {flow.stages!r} stages. Give 1 to {MAX_ORDER}.")
    if flow.stages > 1 and not source:
        raise InputError(f"{place} leaves no state, so nobody waits for it. Drop its stages.")
    name = spelt(flow.name) if is_name(spelt(flow.name)) else flow.name.strip()
    return Edge(
        name, source or None, target or None, _term(flow.rate, place), name if flow.noise else ""
    )


class Draft:
    """A declaration on its way: each step checks one part of it, and fills that in."""

    def __init__(self, written: Mapping[str, Any]) -> None:
        self.written, self.notices = written, list[Notice]()
        self.states = _names("states", written["states"])
        size = len(written["flows"]) + len(written["define"])
        if not self.states or not written["flows"] or size > MAX_TERMS:
            raise InputError(
                f"A model needs states, and 1 to {MAX_TERMS:,} flows and definitions. List them."
            )
        self.flows = [_edge(flow, self.states) for flow in written["flows"]]
        usual = [name for name in ("E", "I") if name in self.states]
        given = written["infected"]
        self.infected = _names("infected", usual if given is None else given, self.states)
        names = _names("define", [name for name, _ in written["define"]])
        self.outputs, self.kernel = list(names), written["kernel"]
        self.definitions = {
            name: _term(term, f"The definition of {name}")
            for name, (_, term) in zip(names, written["define"], strict=True)
        }
        self.check_names()
        checks.require_order(self.named)
        if given is None:
            self.check_usual_infected()
        self.hosts = self.find_hosts()
        self.attach_information()
        self.starts = self.find_starts()

    @property
    def named(self) -> dict[str, Term]:
        rates = {f.name: f.rate for f in self.flows if f.name not in names_in(f.rate)}
        return rates | self.definitions

    def check_names(self) -> None:
        for name in self.definitions.keys() & self.states:
            raise InputError(f"'{name}' is both a state and a definition. Rename one.")
        names = [flow.name for flow in self.flows]
        sole = [flow.name for flow in graph.infections(self.flows, self.infected)] == ["incidence"]
        terms = [*(flow.rate for flow in self.flows), *self.definitions.values()]
        for name, rate in ((flow.name, flow.rate) for flow in self.flows):
            if names.count(name) > 1:
                raise InputError(
                    f"Two flows are named '{name}'. Rename them; to measure both together, define "
                    "a name as their sum."
                )
            taken = name in (*self.states, *_RESERVED, "M") and not (sole and name == "incidence")
            if taken or (name in self.definitions and rate != name):
                raise InputError(f"The flow '{name}' has the name of something else. Rename it.")
            if name in names_in(rate) and name not in self.definitions:
                message = self.written["message"]
                others = [*terms, _term(message, "The message") if message else 0.0]
                if sum(name in names_in(term) for term in others) > 1:
                    raise InputError(
                        f"'{name}' is both a flow and a parameter in its own rate, so it is "
                        "unclear elsewhere, or circular. Rename the flow."
                    )

    def check_usual_infected(self) -> None:
        """E and I are all the infected only if nobody passes between them by way of another."""
        filled = {flow.target for flow in self.flows if flow.source in self.infected}
        between = [
            flow.source
            for flow in graph.infections(self.flows, self.infected)
            if flow.source in filled - {None}
            and graph.reads([flow.rate], self.named).isdisjoint({*self.infected, "state"})
        ]
        if between or not self.infected:
            doubt = f"{between[0]} may be infected too" if between else "there is no E or I"
            raise InputError(
                f"It is unclear which states are infected: {doubt}. List them as infected, from "
                f"{', '.join(self.states)}."
            )

    def find_hosts(self) -> Names:
        if self.written["hosts"] is not None:
            return _names("hosts", self.written["hosts"], self.states)
        hosts, guessed = graph.likely_hosts(self.states, self.flows, self.infected, self.named)
        if guessed:
            message = (
                f"Several populations catch the infection, and {', '.join(hosts)} are taken to be "
                "the people, whom incidence and coverage count. List them as hosts to settle it."
            )
            self.notices.append(Notice("guessed-hosts", message))
        return hosts

    def message(self) -> Term:
        if self.written["hears"]:
            return 0.0  # The reports take its place, once the flows are complete.
        message = self.written["message"] or "prevalence"
        if callable(message) or message not in MESSAGES:
            return _term(message, "The message", ("state",))
        if message == "incidence" or "I" in (*self.states, *self.definitions):
            return formula(MESSAGES[message])
        ill = [state for state in self.infected if state in self.hosts]
        return substitute(formula(MESSAGES[message]), {"I": combine("+", *ill)})

    def attach_information(self) -> None:
        response = self.written["response"]
        if not (response or self.kernel or self.written["message"] or self.written["hears"]):
            return
        self.kernel = self.kernel or "exponential"
        for name in {"M", *memory_states(self.kernel)} & {*self.states, *self.definitions}:
            raise InputError(f"'{name}' is the information that the kernel makes. Rename yours.")
        if self.kernel == "fixed" and "delay" in self.definitions:
            raise InputError("A fixed delay must be a parameter. Move delay to the parameters.")
        self.definitions["message"] = self.message()
        self.outputs.append("M")
        if response:
            own = isinstance(response, str) and response not in RESPONSES and "M" in response
            term = _term(response, "The response") if own else response_term(response)
            self.definitions["response"] = term
            if "response" not in graph.reads([flow.rate for flow in self.flows], self.named):
                self.scale_infections()
        elif graph.reads([flow.rate for flow in self.flows], self.named).isdisjoint({"M", "state"}):
            message = "No rate reads M, so people do not react. Use M in one, or add a response."
            self.notices.append(Notice("unused-message", message))

    def scale_infections(self) -> None:
        scaled = [f for f in graph.infections(self.flows, self.infected) if f.source in self.hosts]
        if not scaled or "M" in graph.reads([flow.rate for flow in scaled], self.named):
            cause = "their rates read M already" if scaled else "there are none"
            raise InputError(
                f"The response would multiply the infections of people, but {cause}. Write "
                "response in the rates that it is to multiply, or drop it."
            )
        self.flows = [
            f._replace(rate=combine("*", "response", f.rate)) if f in scaled else f
            for f in self.flows
        ]

    def find_starts(self) -> dict[str, Term]:
        starts: dict[str, Term] = {s: optional(start_name(s), 0.0) for s in self.states}
        homes = [
            found
            for population in graph.connected(self.states, self.flows)
            if (found := graph.susceptible(population, self.flows, self.infected))
        ]
        # A population needs somebody in it, so its size is asked for unless it can be inferred.
        starts |= {found[0]: start_name(found[0]) for found in homes}
        people = [found[0] for found in homes if found[0] in self.hosts]
        rest = "S" if "S" in self.states else people[0] if len(people) == 1 else None
        whole = 1.0 if self.written["units"] == "fractions" else self.written["population"]
        if rest and whole:
            others = (combine("-", state) for state in self.hosts if state != rest)
            starts[rest] = optional(start_name(rest), combine("+", float(whole), *others))
        listed = _names("initial", [name for name, _ in self.written["initial"]], self.states)
        for state, (_, start) in zip(listed, self.written["initial"], strict=True):
            starts[state] = _term(start, f"The initial {state}", ())
        return starts

    def write_out_stages(self) -> None:
        flows: Sequence[Flow] = self.written["flows"]
        pairs = [(e, flow.stages) for e, flow in zip(self.flows, flows, strict=True)]
        named = self.named
        for state in self.states:
            timed = {edge.name: n for edge, n in pairs if edge.source == state and n > 1}
            if len(set(timed.values())) > 1:
                raise InputError(
                    f"The flows {', '.join(timed)} give {state} different numbers of stages. "
                    "Make them agree."
                )
            if not timed:
                continue
            chain = stage_names(state, max(timed.values()))
            for name in {*chain} & {*self.states, *named}:
                raise InputError(f"'{name}' is the name of a stage of {state}. Rename yours.")
            self.flows = in_stages(self.flows, state, chain, tuple(timed), named)
            self.definitions[state] = combine("+", *chain)
            self.outputs.append(state)
            self.starts |= dict.fromkeys(chain, 0.0) | {chain[0]: self.starts.pop(state)}
            self.states, self.infected, self.hosts = (
                tuple(stage for name in names for stage in (chain if name == state else [name]))
                for names in (self.states, self.infected, self.hosts)
            )
        if len(self.states) > MAX_STATES:
            raise InputError(f"A model may have {MAX_STATES} states and stages. Use fewer.")

    def noises(self) -> Iterator[tuple[str, Term]]:
        for edge, flow in zip(self.flows, self.written["flows"], strict=True):
            if not flow.noise:
                continue
            place = f"The noise of the flow '{edge.name}'"
            term = _term(flow.noise, place)
            if moving := graph.reads([term], self.named) & {"t", "M", "state", *self.states}:
                raise InputError(f"{place} reads {min(moving)}. Give a number or a parameter.")
            if not names_in(term) and number(term) < 0:
                raise InputError(f"{place} is negative. Give an intensity of at least 0.")
            yield edge.name, term

    def further_messages(self) -> Iterator[tuple[str, Term, int]]:
        """Each index of information beside M, with its message and the stages of its memory."""
        given = self.written.get("messages", ())
        for index, (_, entry) in zip(_names("messages", [x for x, _ in given]), given, strict=True):
            message, kernel = entry if isinstance(entry, tuple) else (entry, "exponential")
            if index == "M":
                raise InputError("messages: M remembers `message`. Give this one another name.")
            if kernel != "exponential" and not isinstance(kernel, Erlang):
                raise InputError(
                    f"The memory of {index} is exponential or Erlang, not {kernel!r}. For an "
                    "instant one, define it."
                )
            order = kernel.order if isinstance(kernel, Erlang) else 1
            yield index, _term(message, f"The message of {index}", ("state",)), order

    def finish(self) -> Declaration:
        noises = tuple(self.noises())
        self.write_out_stages()
        constants: dict[str, Term] = {"pi": optional("pi", math.pi)}
        if self.written["population"]:
            constants["population"] = float(self.written["population"])
        own = {*self.states, *self.named}
        constants = {name: value for name, value in constants.items() if name not in own}
        declaration = Declaration(
            compartments=self.states,
            flows=tuple(f._replace(rate=substitute(f.rate, constants)) for f in self.flows),
            infected=self.infected,
            hosts=self.hosts,
            units=self.written["units"],
            definitions=tuple((k, substitute(v, constants)) for k, v in self.definitions.items()),
            kernel=self.kernel,
            memory=memory_states(self.kernel),
            starts=tuple((s, substitute(self.starts[s], constants)) for s in self.states),
            reported=tuple((name, name) for name in self.outputs),
            written=tuple(self.written.items()),
            check=checks.check_values,
            noises=noises,
        )
        for index, message, order in self.further_messages():
            declaration = with_index(declaration, index, substitute(message, constants), order)
        declaration = with_behaviour(declaration, self.written["hears"], self.written["fatigue"])
        checks.require_order({k: v for k, v in declaration.named.items() if k != "M"})
        checks.require_order(declaration.named_at_start)
        checks.require_fixed_switches(declaration)
        if not declaration.has_functions:
            checks.probe_expressions(declaration)
        return declaration
