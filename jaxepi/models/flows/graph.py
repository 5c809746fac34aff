"""Flows, and what their graph says: who is infected, who is a host, and what is conserved."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import NamedTuple

from jax import Array

from jaxepi.custom_types import Params, Scalar
from jaxepi.models.flows.terms import Term, names_in

# `rate(t, state, params)`, where `state` maps states, M, definitions and flows to their values.
type RateFunction = Callable[[Array, Mapping[str, Array], Params], Scalar]
type Rate = str | float | RateFunction
type Names = tuple[str, ...]


@dataclass(frozen=True)
class Flow:
    """People who move from the state `source` to `target`. None stands for births, or for deaths.

    - `rate` is the whole term of the equations, such as "beta * S * I": arithmetic over states,
      parameters, definitions, other flows, M and t. Or it is a function `rate(t, state, params)`.
    - `stages` makes the wait for this flow Erlang, of that order and with the same mean.
    - `noise`, a number or a parameter, multiplies the rate by gamma white noise of that intensity,
      in √days, in random runs and the particle filter.

    `name` is what other rates, series and results call it.
    """

    name: str
    source: str | None
    target: str | None
    rate: Rate
    _: KW_ONLY
    stages: int = 1
    noise: float | str = 0.0


class Edge(NamedTuple):
    """A flow as it is computed. The parts of a flow out of an Erlang chain share its name.

    `noise` names the flow whose white noise multiplies the rate, if any does.
    """

    name: str
    source: str | None
    target: str | None
    rate: Term
    noise: str = ""


def infections(flows: Iterable[Edge], infected: Names) -> list[Edge]:
    """The flows into an infected state from outside the infected."""
    return [flow for flow in flows if flow.target in infected and flow.source not in infected]


def connected(states: Names, flows: Iterable[Edge]) -> tuple[Names, ...]:
    """The groups of states between which people move, in the order of `states`."""
    group = {state: {state} for state in states}
    for flow in flows:
        if flow.source in group and flow.target in group:
            joined = group[flow.source] | group[flow.target]
            group |= dict.fromkeys(joined, joined)
    return tuple(dict.fromkeys(tuple(s for s in states if s in group[state]) for state in states))


def susceptible(population: Names, flows: Iterable[Edge], infected: Names) -> Names:
    """Where those of a population are who have no immunity: S, or its namesakes, or the first."""
    sources = {flow.source for flow in infections(flows, infected)}
    exposed = tuple(state for state in population if state in sources)
    if "S" in exposed:
        return ("S",)
    return tuple(state for state in exposed if state[0] in "Ss") or exposed[:1]


def reads(terms: Iterable[Term], named: Mapping[str, Term]) -> set[str]:
    """The names that the terms read, directly or through the `named` terms."""
    found: set[str] = set()
    waiting = list(terms)
    while waiting:
        fresh = set(names_in(waiting.pop())) - found
        found |= fresh
        waiting += [named[name] for name in fresh if name in named]
    return found


def likely_hosts(
    states: Names, flows: Sequence[Edge], infected: Names, named: Mapping[str, Term]
) -> tuple[Names, bool]:
    """The states that are people, and whether that was a guess between several populations.

    The first population that catches the infection is people. So is each other one, if both pass
    it on among themselves; a vector cannot.
    """
    groups = connected(states, flows)
    catching = [group for group in groups if susceptible(group, flows, infected)]
    if not catching:
        return states, False

    def spreads_within(group: Names) -> bool:
        rates = [flow.rate for flow in infections(flows, infected) if flow.source in group]
        return not reads(rates, named).isdisjoint({*group} & {*infected})

    first, *others = catching
    people = {*first}.union(*(g for g in others if spreads_within(g) and spreads_within(first)))
    moving = {end for flow in flows for end in (flow.source, flow.target)}
    return tuple(s for s in states if s in people or s not in moving), bool(others)
