"""The equations of a model, as lines of text."""

from dataclasses import replace

from jaxepi.custom_types import Params
from jaxepi.models.drift import Drift
from jaxepi.models.flows import graph
from jaxepi.models.flows.declaration import Declaration
from jaxepi.models.flows.parser import is_name
from jaxepi.models.flows.reports import Published
from jaxepi.models.flows.terms import Call, Term, combine, show, substitute, walk
from jaxepi.models.groups.groups import Groups
from jaxepi.models.groups.reader import is_a
from jaxepi.models.kernels import Erlang
from jaxepi.models.model import Model
from jaxepi.models.news import News
from jaxepi.models.policy import Covariate, Intervention


def _memory(declaration: Declaration) -> list[str]:
    kernel, stages = declaration.kernel, declaration.stages
    if not stages:
        return ["M(t) = message(t − delay)" if kernel == "fixed" else "M = message"]
    rates = [f"rate{index + 1}" for index in range(len(stages))]
    if isinstance(kernel, str | Erlang):
        two = kernel == "acquisition-fading"
        rates = ["acquisition", "epsilon"] if two else ["epsilon"] * len(stages)
    sources = ("message", *stages)
    lines = [f"{s}′ = {rates[i]}·({sources[i]} − {s})" for i, s in enumerate(stages)]
    return lines if len(stages) <= 4 else [*lines[:2], "…", lines[-1]]


def _declared_lines(declaration: Declaration, params: Params) -> list[str]:
    """The flows, the states that they change, and what else is needed to read them."""
    scope = declaration.scope(0.0, (), params)
    rates = {name: scope.simplified(rate) for name, rate in declaration.rates.items()}
    rates = {name: rate for name, rate in rates.items() if rate != 0.0}
    labels: dict[str, Term] = {name: name if is_name(name) else f"[{name}]" for name in rates}
    if built_in := declaration.built_in:
        # As the papers write them: only the infections have a name.
        rates = {"new": rates["infection"]} if rates else {}
        labels = {"infection": "new", "incidence": "new"}
    whole = {f.name for f in declaration.flows if declaration.rates.get(f.name) is f.rate}

    def term(flow: graph.Edge) -> Term:
        named = flow.name in labels and flow.name in whole
        return labels[flow.name] if named else scope.simplified(flow.rate)

    terms = {str(labels.get(name, name)): rate for name, rate in rates.items() if rate != name}
    for state in declaration.compartments:
        gains = [term(flow) for flow in declaration.flows if flow.target == state]
        losses = [combine("-", term(flow)) for flow in declaration.flows if flow.source == state]
        terms[f"{state}′"] = combine("+", *gains, *losses)
    terms |= {f"{state}′": scope.simplified(change) for state, change in declaration.auxiliary}
    defined = {name: scope.definition(name) for name in declaration.named if name not in labels}
    if declaration.reports and not declaration.compartments:
        defined.pop("message")
        terms["activity"] = "response"
    used = graph.reads(terms.values(), defined)
    informed = bool(declaration.stages or (declaration.kernel and "M" in used))
    used |= graph.reads(["message"] * informed, defined)
    if not built_in:
        used |= {name for name, _ in declaration.reported}

    def line(name: str, term: Term) -> str:
        text = show(substitute(term, labels) if built_in else term)
        return f"{name} = {text.replace('·', ' · ') if name == 'new' else text}"

    lines = [line(name, term) for name, term in terms.items()]
    lines += _memory(declaration) if informed else []
    shown = used - {"M", "pi", *terms}
    return lines + [line(name, term) for name, term in defined.items() if name in shown]


def model_lines(model: Model, params: Params) -> list[str]:
    """The model's equations, with the parts that `params` switch on, its policies and its drift."""
    if declaration := model.one_group.declaration:
        lines = _declared_lines(declaration, params) + _group_lines(model.groups, declaration)
    else:
        lines = [f"({', '.join(model.states)})′ = {show(Call(model.field, ()))}"]  # type: ignore[arg-type]
    noises = model.declaration.noises if model.declaration else ()
    lines += [f"{name} carries gamma white noise of intensity {show(x)}" for name, x in noises]
    if model.reports:
        lines.append(
            f"in a fit, the message is '{model.reports.series}' as published, per person per day"
        )
    if model.step:
        lines.append(f"chance moves people in steps of {model.step:g} day{'s' * (model.step != 1)}")
    policies = (x for x in model.policy if isinstance(x, Intervention | Covariate | News))
    dated = [each for each in policies if not isinstance(each, Published)]
    if not model.has_epidemic:
        dated = [replace(x, on="activity") if x.on in model.supplied else x for x in dated]  # type: ignore[arg-type]
    return [*lines, *map(_policy_line, dated), *map(_drift_line, model.drift)]


def _group_lines(groups: Groups | None, declaration: Declaration) -> list[str]:
    if not groups:
        return []
    lines = [
        f"these hold within each of {len(groups)} groups, with contacts(x) = Σⱼ contacts[i][j]·xⱼ"
    ]
    terms = [*(flow.rate for flow in declaration.flows), *dict(declaration.definitions).values()]
    if any(is_a(each, "among_contacts") for term in terms for each in walk(term)):
        lines.append(
            "among_contacts(x) is contacts(x)/contacts(1), the mean over those who are met"
        )
    if declaration.kernel and groups.news == "shared":
        memory = "each group has its own M" if groups.memory == "own" else "M is shared"
        lines.append(f"everyone(x) is the mean over the whole population, and {memory}")
    return lines


def _drift_line(drift: Drift) -> str:
    path = "is a random walk from 0"
    if drift.timescale is not None:
        path = f"wanders from 0 and reverts to it over {number_or_name(drift.timescale)} days"
    sd = number_or_name(drift.sd)
    what = f"the odds of {drift.on} are" if drift.link == "logit" else f"{drift.on} is"
    steps = "Student-t steps of weekly scale" if drift.is_heavy else "a weekly sd of"
    return f"{what} multiplied by exp(x), where x {path}, with {steps} {sd}"


def number_or_name(value: float | str | None) -> str:
    return value if isinstance(value, str) else f"{value:,.10g}"


def _policy_line(policy: Intervention | Covariate | News) -> str:
    if isinstance(policy, News):
        return f"news is a series from outside, of {len(policy.days)} values"
    if isinstance(policy, Intervention):
        ramp = f", reached over {number_or_name(policy.ramp)} days" if policy.ramp != 0 else ""
        until = "" if policy.end is None else f", until t = {number_or_name(policy.end)}"
        if policy.duration is not None:
            until = f", for {number_or_name(policy.duration)} days"
        return (
            f"{policy.on} is multiplied by 1 − {number_or_name(policy.size)} from t = "
            f"{number_or_name(policy.day)}{ramp}{until}"
        )
    effect = number_or_name(policy.effect)
    power = "covariate(t)" if policy.effect == 1 else f"covariate(t)^{effect}"
    factor = power if policy.link == "power" else f"exp({effect}·covariate(t))"
    return f"{policy.on} is multiplied by {factor}"
