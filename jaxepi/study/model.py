"""The model of a study: one of the built-in family, or its author's own flows."""

import re
from collections.abc import Collection
from typing import Any

from jaxepi.errors import InputError, Notice, suggest
from jaxepi.models.declare import declare
from jaxepi.models.family import assemble
from jaxepi.models.flows.graph import Flow
from jaxepi.models.flows.parts import MESSAGES, RESPONSES
from jaxepi.models.flows.terms import names_in
from jaxepi.models.kernels import KERNELS, Erlang, Kernel
from jaxepi.models.model import Model
from jaxepi.models.presets import preset
from jaxepi.study import schema
from jaxepi.study.data import StudyData, located
from jaxepi.study.values import choice

# The parameters of the kernels, messages and responses that attach to any model.
PART_PARAMETERS = ["zeta", "k", "q", "epsilon", "acquisition", "delay", "M0"]
PART_PARAMETERS += ["fatigue_rate", "fatigue_recovery", "activity_power"]


def _kernel(
    table: schema.ModelTable | schema.MessageTable, kernel: Kernel | None, changed: bool
) -> Kernel | None:
    if table.kernel and table.kernel not in (kernels := [*KERNELS, "erlang"]):
        raise InputError(f"Unknown kernel '{table.kernel}'. {suggest(table.kernel, kernels)}")
    kernel = table.kernel or kernel
    if kernel == "erlang" and table.order is None:
        raise InputError("the Erlang kernel needs its order. Add order = 2, for example.")
    if table.order is not None and (kernel == "erlang" or isinstance(kernel, Erlang)):
        return Erlang(table.order)
    if table.order is not None and not changed:
        raise InputError('order belongs to one kernel. Add kernel = "erlang", or drop it.')
    return kernel


def _family_choices(tables: schema.StudyTable, changed: bool) -> dict[str, Any]:
    table = tables.model
    own = [key for key in ("infected", "hosts", "units", "period") if getattr(table, key)]
    own += ["[[information]]"] * bool(tables.information)
    if own := own + [f"[{key}]" for key in ("define", "initial") if getattr(tables, key)]:
        raise InputError(
            f"{own[0]} belongs to a model of your own. Add states and [[flow]] tables, or drop it."
        )
    choices: dict[str, Any] = {"compartments": "sir"}
    if table.preset and (declaration := preset(table.preset)[0].declaration):
        choices = dict(declaration.written)
    for role in ("compartments", "response", "message"):
        if written := getattr(table, role):
            choices[role] = choice(written)
    if kernel := _kernel(table, choices.get("kernel"), changed):
        choices["kernel"] = kernel
    elif "epsilon" in map(tables.spell, tables.parameters):
        choices["kernel"] = "exponential"
    return choices


def _choice_or_expression(text: str | None, choices: Collection[str]) -> str | None:
    return choice(text) if text and choice(text) in choices else text


def _flow(table: schema.FlowTable) -> Flow:
    ends = [
        f"{word} {state}" for word, state in (("from", table.source), ("to", table.target)) if state
    ]
    name = table.name or " ".join(ends) or table.rate
    return Flow(
        name, table.source, table.target, table.rate, stages=table.stages, noise=table.noise
    )


def _own_choices(data: StudyData, changed: bool) -> dict[str, Any]:
    tables, table = data.tables, data.tables.model
    if table.preset or table.compartments:
        key = "preset" if table.preset else "compartments"
        raise InputError(f"{key} gives a built-in model, and flows give your own. Keep one.")
    if not (table.states and tables.flow):
        lacking = "a [[flow]] with from, to and rate" if table.states else 'states = ["S", "I"]'
        raise InputError(f"a model of your own has states and flows. Add {lacking}, for example.")
    expressions = [*(flow.rate for flow in tables.flow), table.message or ""]
    expressions += [*tables.define.values(), *tables.initial.values()]
    expressions += [each.message for each in tables.information]
    messages = {x.name: (x.message, _kernel(x, None, False)) for x in tables.information}
    if len(messages) < len(tables.information):
        raise InputError("two [[information]] tables have one name. Rename one.")
    # Otherwise the population stays out of the model, and regions share its compiled code.
    sized = table.units == "people" or any("population" in text for text in expressions)
    return {
        "states": table.states,
        "flows": list(map(_flow, tables.flow)),
        "infected": table.infected,
        "define": tables.define,
        "initial": tables.initial,
        "message": _choice_or_expression(table.message, MESSAGES),
        "messages": messages,
        "kernel": _kernel(table, None, changed),
        "response": _choice_or_expression(table.response, RESPONSES),
        "units": table.units or "fractions",
        "population": data.population if sized else None,
        "hosts": table.hosts,
        "period": table.period or 365.0,
    }


def _hears_news(
    tables: schema.StudyTable, choices: dict[str, Any], overrides: Collection[str]
) -> bool:
    """Whether the model reads [news], which is the message unless `choices` is told another."""
    written = [tables.model.message or "", tables.model.response or ""]
    written += [*(flow.rate for flow in tables.flow), *tables.define.values()]
    written += [each.message for each in tables.information]
    named = any(re.search(r"\bnews\b", text, re.IGNORECASE) for text in written)
    if not tables.news:
        if choices.get("message") == "news" and not tables.has_flows:
            raise InputError('message = "news" needs a [news] table that names the series. Add it.')
        return False
    if not (named or tables.model.message):
        choices["message"] = "news"
        return True
    if not named and "model.message" not in overrides:
        raise InputError(
            f"the message is '{tables.model.message}', so nothing reads [news]. Drop one of them."
        )
    return named


def _behaviour(data: StudyData, choices: dict[str, Any], overrides: Collection[str]) -> None:
    """Of `hears` and a message, the one that is set for this run wins."""
    table = data.tables.model
    if table.fatigue not in (None, "none"):
        choices["fatigue"] = table.fatigue
    if not table.hears or ("model.message" in overrides and "model.hears" not in overrides):
        return
    if data.tables.news:
        raise InputError("hears and [news] each give the message. Keep one.")
    if "model.hears" in overrides or not table.message:
        choices.pop("message", None)
    # A study of dynamics alone has no series.
    choices["hears"] = data.reports(table.hears) if data.tables.series else table.hears


def build_model(data: StudyData, overrides: Collection[str]) -> tuple[Model, list[Notice]]:
    attached: dict[str, Any] = {"policy": data.policy[0], "drift": data.drift}
    attached["step"] = data.tables.model.step
    changed, own = "model.kernel" in overrides, data.tables.has_flows
    with located("[model]"):
        choices = _own_choices(data, changed) if own else _family_choices(data.tables, changed)
        _behaviour(data, choices, overrides)
        heard = _hears_news(data.tables, choices, overrides)
    news, notices = data.news if heard else (None, [])
    attached["policy"] += (news,) * heard
    groups = attached["groups"] = data.groups
    if own:
        model, doubts = declare(**choices, **attached)
        return model, notices + doubts
    with located("[model]"):
        return assemble(**choices, **attached), [*notices, *(groups.warnings if groups else ())]


def require_known_names(model: Model, given: Collection[str], spared: Collection[str] = ()) -> None:
    """Refuse a name in one's own flows that stands for nothing, and say where it is written."""
    if not model.declaration or model.declaration.built_in:
        return
    declaration = model.one_group.declaration or model.declaration
    usage = model.usage(dict.fromkeys(given, 1.0))
    places = [(f"The flow '{flow.name}'", flow.rate) for flow in declaration.flows if flow.name]
    places += [(f"The definition of {name}", term) for name, term in declaration.definitions]
    places += [(f"The noise of the flow '{name}'", term) for name, term in declaration.noises]
    places += [
        (f"The initial {state}", term) for state, term in declaration.starts if term != f"{state}0"
    ]
    for place, term in places:
        for name in names_in(term):
            if name in usage.missing and name not in spared:
                known = [*given, *declaration.states, *declaration.named, "t"]
                remedy = f"Add it to [parameters], or correct it. {suggest(name, known)}"
                if name == "M":
                    remedy = 'To make it the information, add message = "k * I" to [model].'
                elif name in declaration.rates:
                    remedy = "A flow that reads itself is circular. Add a parameter of that name."
                raise InputError(f"{place} reads the unknown name '{name}'. {remedy}")
