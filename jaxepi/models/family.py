"""The built-in family: compartments, a response, a message and a kernel, as a short list of flows.

    new = season(t) · beta · response(M) · S · I · overexposure(I)
    S'  = mu·(1 − p(M) − S) − mu·phi(M)·S − new    (+ gamma·I in SIS; + omega·R with waning)
    I'  = new − (mu + gamma)·I                     (in SEIR new feeds E, and sigma·E feeds I)

After d'Onofrio & Manfredi (2009, 2020), Buonomo, d'Onofrio & Lacitignola (2012) and Buonomo &
Giacobbe (2023).
"""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.models.drift import Drift
from jaxepi.models.flows.behaviour import as_reports, fatigue_ranges, with_behaviour
from jaxepi.models.flows.declaration import COVERAGE, Declaration
from jaxepi.models.flows.graph import Edge
from jaxepi.models.flows.parser import parse
from jaxepi.models.flows.parts import (
    MESSAGES,
    OPTIONAL,
    Message,
    Part,
    chosen,
    formula,
    response_term,
)
from jaxepi.models.flows.reports import Reports
from jaxepi.models.flows.terms import Call, Term, optional
from jaxepi.models.groups.groups import Groups
from jaxepi.models.kernels import Erlang, Kernel, memory_states
from jaxepi.models.model import Model
from jaxepi.models.news import News, with_news
from jaxepi.models.parameters import FAMILY_PARAMETERS
from jaxepi.models.policy import Policy

COMPARTMENTS = {"sir": ("S", "I"), "sis": ("S", "I"), "seir": ("S", "E", "I")}


class Parts(TypedDict, total=False):
    """The keyword arguments of `SIR`, `SIS` and `SEIR`."""

    kernel: Kernel
    response: str | Part
    message: str | Message | News
    hears: str | Reports | None
    fatigue: str | None
    overexposure: Part
    birth_vaccination: Part
    later_vaccination: Part
    season: Part
    policy: Sequence[Policy]
    drift: Sequence[Drift]
    step: float | None
    groups: Groups | None


def _term(text: str) -> Term:
    return formula(text, mu=0.0, omega=0.0)


@functools.cache
def _flows(compartments: str) -> tuple[Edge, ...]:
    states = COMPARTMENTS[compartments]
    flows = [
        ("birth", None, "S", "mu*(1 - p)"),
        ("infection", "S", states[1], "season*beta*response*S*I*overexposure"),
        *[("onset", "E", "I", "sigma*E")] * ("E" in states),
        ("recovery", "I", "S" if compartments == "sis" else "R", "gamma*I"),
        ("waning", "R", "S", "omega*R"),
        ("birth_vaccination", None, "R", "mu*p"),
        ("later_vaccination", "S", "R", "mu*phi*S"),
        *((f"death_{state}", state, None, f"mu*{state}") for state in (*states, "R")),
    ]
    return tuple(Edge(name, source, target, _term(rate)) for name, source, target, rate in flows)


def _check(declaration: Declaration, params: Params) -> None:
    """Refuse values that are each in range, but not together."""
    values = {name: float(value) for name, value in params.items() if value.ndim == 0}
    if (total := sum(values.get(name, 0.0) for name in ("S0", "E0", "I0"))) > 1 + 1e-12:
        raise InputError(
            f"The initial fractions add up to {total:.10g}. Lower S0 or I0 so that they add "
            "up to at most 1, or leave S0 out."
        )
    if values.get("p0", 0.0) > values.get("p_max", 1.0):
        raise InputError("p0 is above p_max, the greatest coverage. Lower p0 or raise p_max.")


def _message(message: str | Message, plain: bool) -> Term:
    defaults = {"k": 1.0} if plain else {}  # Plain SIR should not have to name a coverage.
    if callable(message):
        return Call(message, ("state",), tuple(defaults.items()))
    return formula(chosen("message", message, MESSAGES), **defaults)


def _declare(compartments: str, **parts: Any) -> Model:
    states = COMPARTMENTS[compartments]
    infected = " - ".join(states[1:])
    definitions: dict[str, Term] = {
        name: Call(parts[role], (argument,)) if role in parts else built_in
        for role, (name, argument, built_in) in OPTIONAL.items()
    }
    definitions |= {
        "response": response_term(parts["response"]),
        "message": _message(parts.get("message", "prevalence"), parts["response"] == "none"),
        "R": parse(f"1 - S - {infected}"),
        "new": "infection",
        "pi": math.pi,
    }
    starts = {state: optional(f"{state}0", 0.0) for state in states[1:]}
    reaches_onset = "*sigma/(sigma + mu)" * ("E" in states)
    reported = {
        "R": "max(R, 0)",
        "M": "M",
        COVERAGE: "p*mu/max(mu, 1e-100)",  # With no births, nobody is vaccinated.
        "contact": "season*beta*response",
        "Rt": f"season*beta*response*S*overexposure{reaches_onset}/(mu + gamma)",
    }
    declaration = Declaration(
        compartments=states,
        flows=_flows(compartments),
        infected=states[1:],
        hosts=states,
        units="fractions",
        definitions=tuple(definitions.items()),
        kernel=parts["kernel"],
        memory=memory_states(parts["kernel"]),
        starts=(("S", optional("S0", parse(f"1 - {infected}"))), *starts.items()),
        reported=tuple((name, _term(text)) for name, text in reported.items()),
        written=(("compartments", compartments), *sorted(parts.items())),
        check=_check,
    )
    declaration = with_behaviour(declaration, parts.get("hears"), parts.get("fatigue"))
    naive = [1.0] + [0.0] * (len(declaration.states) - 1)
    ranges = FAMILY_PARAMETERS | fatigue_ranges(parts.get("fatigue"))
    return Model.of(declaration, ranges=ranges, naive=naive)


# Only for choices by name: a user's function may give something else the next time.
_declare_once = functools.lru_cache(maxsize=256)(_declare)


def assemble(compartments: str, **parts: Any) -> Model:
    if compartments not in COMPARTMENTS:
        raise InputError(
            f"Unknown compartments '{compartments}'. {suggest(compartments, COMPARTMENTS)}"
        )
    for role in parts:
        if role not in Parts.__annotations__:
            raise InputError(f"Unknown part '{role}'. {suggest(role, Parts.__annotations__)}")
        if role in OPTIONAL and not callable(parts[role]):
            raise InputError(
                f"{role} must be a function. The built-in one is switched on by naming "
                f"{OPTIONAL[role][2].names[0]} in the parameters."
            )
    settings = {name: parts.pop(name) for name in ("policy", "drift", "step") if name in parts}
    groups = parts.pop("groups", None)
    kernel = "instant" if parts.get("response") == "none" else "exponential"
    parts["hears"] = as_reports(parts.get("hears"), parts.get("message"))
    parts = {k: v for k, v in parts.items() if v is not None or k not in ("hears", "fatigue")}
    parts = {"kernel": kernel, "response": "hyperbolic"} | parts
    if "hears" not in parts:
        message, policy = parts.get("message", "prevalence"), settings.get("policy", ())
        parts["message"], settings["policy"] = with_news(message, policy)
    by_name = all(isinstance(part, str | Erlang | Reports) for part in parts.values())
    model = (_declare_once if by_name else _declare)(compartments, **parts)
    return replace(model, **settings).copied_over(groups)


def _warned(compartments: str, **parts: Any) -> Model:
    groups = parts.pop("groups", None)
    return assemble(compartments, **parts).with_groups(groups)


def SIR(**parts: Unpack[Parts]) -> Model:
    """The behavioural SIR model. Each of its `parts` is a name or your own function.

    - `kernel`: "exponential" (default), "instant", `Erlang(order)`, "acquisition-fading", "fixed",
      or `rates(params)`, which lists the rate of each stage of memory.
    - `response`: "hyperbolic" (default), "none", "quadratic", "exponential", or `f(M, params)`.
      With "none" the default kernel is "instant", which gives plain SIR.
    - `message`: "prevalence" (default), "saturating", "incidence", `News` from outside, or
      `f(state, params)`, where `state` maps S, I, R and "new" to their values.
    - `hears`: the name of a series whose reports per person per day are the message, or `Reports`.
    - `fatigue`: "time" multiplies zeta by exp(−fatigue_rate·t). "state" multiplies it by
      1 − fatigue, a state that builds up with the response and recovers at `fatigue_recovery`.
    - `overexposure(I, params)`, `birth_vaccination(M, params)`, `later_vaccination(M, params)` and
      `season(t, params)` replace the built-in forms, which are on when their parameters are named.
    - `policy`: a list of `Intervention`s and `Covariate`s. `drift`: a list of `Drift`s.
      `step` is that of `Model`.
    - `groups`: the `Groups`, such as ages, for each of which the model is copied.
    """
    return _warned("sir", **parts)


def SIS(**parts: Unpack[Parts]) -> Model:
    """The model in which recovery gives no immunity. It takes the `parts` of `SIR`."""
    return _warned("sis", **parts)


def SEIR(**parts: Unpack[Parts]) -> Model:
    """The model with a latent state E, left at rate sigma. It takes the `parts` of `SIR`."""
    return _warned("seir", **parts)
