"""Who has antibodies from infection, where they fade or people are infected again.

The infected have them. Each other compartment that they go on to reach gets a tally of its
seropositive, who move as its other people do, and lose their antibodies at the rate of fading.
"""

from dataclasses import replace

from jaxepi.custom_types import NumberOrName, Params
from jaxepi.errors import InputError
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.graph import Edge
from jaxepi.models.flows.scope import Scope
from jaxepi.models.flows.terms import Node, Term, combine
from jaxepi.models.model import Model

SEROPOSITIVE = "seropositive"
_NOBODY = 1e-30


def _in_place_of(rate: Term, state: str, tally: str) -> Term | None:
    """The rate with the tally for one factor that is the state, if it has such a factor."""
    if rate == state:
        return tally
    if isinstance(rate, Node) and rate.operator == "*":
        for at, factor in enumerate(rate.operands):
            if found := _in_place_of(factor, state, tally):
                return Node("*", (*rate.operands[:at], found, *rate.operands[at + 1 :]))
    return None


def _of_tally(rate: Term, state: str, tally: str) -> Term:
    share = tally, Node("/", (Node("max", (state, _NOBODY)),))
    return _in_place_of(rate, state, tally) or combine("*", rate, *share)


def _tracked(one: Declaration, fading: NumberOrName | None, params: Params) -> Declaration:
    scope, people = Scope(one.named, params), one.with_everyone().hosts
    flows = [f for f in one.flows if f.source in people and scope.simplified(f.rate) != 0.0]
    ill = [state for state in one.infected if state in people]
    reached = list(ill)
    for state in reached:
        targets = (f.target for f in flows if f.source == state and f.target in people)
        reached += [x for x in dict.fromkeys(targets) if x and x not in reached]
    tallies = {state: f"{SEROPOSITIVE}_{state}" for state in reached[len(ill) :]}
    if not fading and not any(f.source in tallies for f in graph.infections(flows, one.infected)):
        return one
    for name in (SEROPOSITIVE, *tallies.values()):
        one.require_free(name)
    moves = [Edge("", x, None, combine("*", fading, x)) for x in tallies.values() if fading]
    for flow in flows:
        source, target = tallies.get(flow.source or ""), tallies.get(flow.target or "")
        if source:
            moves.append(Edge("", source, target, _of_tally(flow.rate, str(flow.source), source)))
        elif target and flow.source in ill:
            moves.append(Edge("", None, target, flow.rate))
    return replace(
        one,
        compartments=(*one.compartments, *tallies.values()),
        flows=(*one.flows, *moves),
        starts=(*one.starts, *((tally, 0.0) for tally in tallies.values())),
        reported=(*one.reported, (SEROPOSITIVE, combine("+", *ill, *tallies.values()))),
    )


def tracks_antibodies(model: Model) -> bool:
    reported = dict(model.declaration.reported) if model.declaration else {}
    return reported.get(SEROPOSITIVE, SEROPOSITIVE) != SEROPOSITIVE  # A user's own is a name.


def with_antibodies(model: Model, fading: NumberOrName | None, params: Params) -> Model:
    """The model with the output `seropositive`, unless that is just the sum of its infections."""
    if not (declaration := model.declaration):
        if fading:
            raise InputError(
                "Fading antibodies are followed along the flows, and a bare function does not "
                "list them. Declare the model with from_flows."
            )
        return model
    if tracks_antibodies(model):
        return model
    tracked = declaration.rewritten(lambda one: _tracked(one, fading, params))
    return model if tracked == declaration else model.redeclared(tracked)
