"""What a declaration gains from a response: fatigue, activity, and reports as its message."""

from dataclasses import replace
from itertools import pairwise

from jaxepi.errors import InputError, suggest
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration, message_of
from jaxepi.models.flows.parser import parse
from jaxepi.models.flows.reports import EXPECTED_REPORTS, Reports, expected_reports, heard
from jaxepi.models.flows.terms import Given, Node, Term, combine, names_in, optional, substitute
from jaxepi.models.parameters import FAMILY_PARAMETERS, Parameter, policies_name

ACTIVITY, POWER = "activity", "activity_power"
_TIRING = "exp(-fatigue_rate*t)"
TIRING = parse(_TIRING)
# What stands for zeta in the response, and the rate of change of any state `fatigue`.
FATIGUES = {
    "time": (f"zeta*{_TIRING}", None),
    "state": (
        "zeta*(1 - fatigue)",
        "fatigue_rate*(1 - response)*(1 - fatigue) - fatigue_recovery*fatigue",
    ),
}
_BUILDING_UP = Parameter(0.0, meaning="rate of fatigue", unit="per day", typical=0.02, spread=1.5)


def fatigue_ranges(fatigue: str | None) -> dict[str, Parameter]:
    known = {name: FAMILY_PARAMETERS[name] for name in ("fatigue_rate", "fatigue_recovery")}
    return {"time": known, "state": known | {"fatigue_rate": _BUILDING_UP}}.get(fatigue or "", {})


def _with_fatigue(declaration: Declaration, fatigue: str) -> Declaration:
    if fatigue not in FATIGUES:
        raise InputError(f"Unknown fatigue '{fatigue}'. {suggest(str(fatigue), FATIGUES)}")
    response = dict(declaration.definitions).get("response")
    if response == 1.0:
        return declaration
    if response is None or "zeta" not in names_in(response):
        raise InputError(
            "Fatigue weakens the zeta of a response, and this model has no response that is "
            "written with one. Choose a built-in response, or write fatigue into your own."
        )
    zeta, change = FATIGUES[fatigue]
    tired = declaration.defining(response=substitute(response, {"zeta": parse(zeta)}))
    return tired.with_states({"fatigue": parse(change)}) if change else tired


def _with_reports(declaration: Declaration, reports: Reports) -> Declaration:
    if reports.measures not in (flows := ("incidence", *declaration.flow_names)):
        raise InputError(
            f"People hear reports of new events, but '{reports.series}' measures "
            f"{reports.measures}, which is no flow. {suggest(reports.measures, flows)}"
        )
    flow = reports.measures if reports.measures in declaration.named else None
    each: Term = flow or declaration.rates[reports.measures]
    if declaration.units == "people":
        size = dict(declaration.written).get("population")
        people = float(size) if isinstance(size, int | float) else combine("+", *declaration.hosts)
        each = combine("*", each, Node("/", (people,)))
    own, stages = expected_reports(reports, each)
    declaration.require_free(EXPECTED_REPORTS)
    declaration = declaration.with_states(stages).defining(message=heard(own))
    return replace(
        declaration, reports=reports, reported=(*declaration.reported, (EXPECTED_REPORTS, own))
    )


def _transmission(declaration: Declaration) -> graph.Names:
    """Beta; or if there is none, the parameters that multiply every infection of people."""
    named = declaration.named
    if "beta" in declaration.names_read and "beta" not in named:
        return ("beta",)

    def factors(term: Term) -> set[Term]:
        if isinstance(term, Node) and term.operator == "*":
            return set().union(*map(factors, term.operands))
        return factors(named[term]) if isinstance(term, str) and term in named else {term}

    rates = [factors(f.rate) for f in declaration.infections if f.source in declaration.hosts]
    common = set.intersection(*rates) - {*declaration.states, "M", "t"} if rates else set()
    return tuple(sorted(each for each in common if isinstance(each, str)))


def _with_activity(declaration: Declaration) -> Declaration:
    """Policies have multiplied transmission already, so a power adds only the rest of theirs."""
    taken = {*declaration.states, *declaration.named, *declaration.names_read}
    if ACTIVITY in taken or "response" not in declaration.named:
        return declaration
    names = _transmission(declaration)
    policies = combine("*", *(optional(policies_name(name), 1.0) for name in names))
    rest = Node("^", (policies, combine("+", POWER, -1.0)))
    felt = Given((POWER,), Node("*", (Node("^", ("response", POWER)), rest)), "response")

    def following(term: Term) -> Term:
        if not (isinstance(term, Node) and term.operator == "*"):
            return term
        return Node("*", tuple(felt if each == "response" else each for each in term.operands))

    caught = graph.infections(declaration.flows, declaration.infected)
    flows = [f._replace(rate=following(f.rate)) if f in caught else f for f in declaration.flows]
    reported = [(name, following(term)) for name, term in declaration.reported]
    reported.append((ACTIVITY, combine("*", "response", policies)))
    return replace(declaration, flows=tuple(flows), reported=tuple(reported), transmission=names)


def memory_rate(index: str) -> str:
    return f"epsilon_{index}"


def with_index(declaration: Declaration, index: str, message: Term, order: int) -> Declaration:
    """With one more message, and a chain of `order` stages that remembers it as `index`."""
    declaration.require_free(message_of(index))
    chain = [message_of(index), *(f"{index}{at}" for at in range(1, order)), index]
    changes = {
        stage: combine("*", memory_rate(index), combine("+", before, combine("-", stage)))
        for before, stage in pairwise(chain)
    }
    declaration = declaration.defining(**{chain[0]: message}).with_states(changes)
    return replace(declaration, indices=(*declaration.indices, index))


def with_behaviour(
    declaration: Declaration, hears: Reports | None, fatigue: str | None
) -> Declaration:
    if hears:
        declaration = _with_reports(declaration, hears)
    if fatigue:
        declaration = _with_fatigue(declaration, fatigue)
    return _with_activity(declaration)


def as_reports(hears: str | Reports | None, message: object) -> Reports | None:
    """A user's `hears`, checked against the `message` that was given beside it."""
    if hears is not None and message is not None:
        raise InputError("hears makes a reported series the message. Drop message, or drop hears.")
    return hears if isinstance(hears, Reports | None) else Reports(hears)
