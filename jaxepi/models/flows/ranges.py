"""What a user's own flows say of their parameters: the ranges that values and priors must keep."""

import math

from jaxepi.models.flows.behaviour import POWER, fatigue_ranges, memory_rate
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.draft import Draft
from jaxepi.models.flows.parser import parse
from jaxepi.models.flows.parts import MESSAGES
from jaxepi.models.flows.terms import Given, Node, Term, names_in
from jaxepi.models.parameters import FAMILY_PARAMETERS, Parameter, fraction, start_name, start_range

# Anybody's gamma is positive, and its size is likely ours; but it may well mean something else.
_POSITIVE = ("gamma", "mu", "sigma", "omega")
_REDUCTION = Parameter(high=1.0, typical=0.5, spread=0.5)
_NOISE = Parameter(0.0, math.inf, "intensity of the noise on a flow", "√days", 0.5, 1.5)


def _factors(term: Term, draft: Draft, seen: set[str]) -> list[Term]:
    if isinstance(term, str) and term in draft.definitions and term not in seen:
        seen.add(term)
        return _factors(draft.definitions[term], draft, seen)
    if isinstance(term, Node) and term.operator == "*":
        return [factor for each in term.operands for factor in _factors(each, draft, seen)]
    return [term]


def _shares(draft: Draft) -> dict[str, Parameter]:
    """A flow cannot run backwards, so p is at most 1 if one has the factor (1 − p)."""
    seen: set[str] = set()
    factors = [x for f in draft.flows if f.source for x in _factors(f.rate, draft, seen)]
    taken = {*draft.states, *draft.named, "t", "M"}
    found = {}
    for factor in factors:
        match factor:
            case Node("+", (1.0, Node("-", (str(name),)))) if name not in taken:
                found[name] = fraction("") if name in factors else _REDUCTION
    return found


def _of_information(draft: Draft) -> dict[str, Parameter]:
    message, names = draft.written["message"] or "prevalence", ["zeta", "M0", POWER]
    if isinstance(message, str) and message in MESSAGES:
        names += names_in(parse(MESSAGES[message]))
    by_kernel = {
        "fixed": ["delay"],
        "instant": [],
        "acquisition-fading": ["acquisition", "epsilon"],
    }
    names += (
        by_kernel.get(draft.kernel, ["epsilon"]) if isinstance(draft.kernel, str) else ["epsilon"]
    )
    known = {name: FAMILY_PARAMETERS[name] for name in names if name in FAMILY_PARAMETERS}
    known |= fatigue_ranges(draft.written["fatigue"])
    if draft.written["units"] == "people" and not draft.written["hears"]:
        typical = known["zeta"].typical / (draft.written["population"] or 1e6)
        known["zeta"] = known["zeta"]._replace(typical=typical, spread=4.0)
    return known


def inferred_ranges(draft: Draft, declaration: Declaration) -> dict[str, Parameter]:
    known = {"beta": FAMILY_PARAMETERS["beta"]}
    for name in _POSITIVE:
        known[name] = FAMILY_PARAMETERS[name]._replace(meaning="", unit="", excludes_low=False)
    for state, start in declaration.starts:
        name = start.names[0] if isinstance(start, Given) else start_name(state)
        span = start_range(state, declaration.units, state in declaration.infected)
        known[name] = span if state in declaration.hosts else span._replace(high=math.inf)
    known |= {term: _NOISE for _, term in declaration.noises if isinstance(term, str)}
    # A parameter with no range is reported if it is given in vain.
    known = {
        k: v for k, v in known.items() if k in declaration.names_read or declaration.has_functions
    }
    known |= dict.fromkeys(map(memory_rate, declaration.indices), FAMILY_PARAMETERS["epsilon"])
    return known | _shares(draft) | (_of_information(draft) if draft.kernel else {})
