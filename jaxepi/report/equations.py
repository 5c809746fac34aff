"""The equations of a fitted model and of its observations, as lines of text."""

from collections.abc import Callable

from jaxepi.custom_types import Params
from jaxepi.inference.observe.observations import Observed
from jaxepi.inference.results.fit import Fit
from jaxepi.models import parts
from jaxepi.models.family import Family
from jaxepi.models.model import Model
from jaxepi.models.policy import Intervention, Policy


def _formula(part: Callable) -> str:
    if getattr(part, "__module__", None) == parts.__name__:
        return str(part.__doc__)
    return f"[your function {getattr(part, '__name__', type(part).__name__)}]"


def _memory(family: Family) -> list[str]:
    if not family.stages:
        return ["M(t) = message(t − delay)" if family.kernel == "fixed" else "M = message"]
    count, sources = len(family.stages), ("message", *family.stages)
    rates = (
        ["acquisition", "epsilon"] if family.kernel == "acquisition-fading" else ["epsilon"] * count
    )
    if not isinstance(family.kernel, str) and not hasattr(family.kernel, "order"):
        rates = [f"rate{index + 1}" for index in range(count)]
    lines = [f"{s}′ = {rates[i]}·({sources[i]} − {s})" for i, s in enumerate(family.stages)]
    return lines if count <= 4 else [*lines[:2], "…", lines[-1]]


def _family_lines(family: Family, params: Params) -> list[str]:
    used = {
        role: _formula(part)
        for role in parts.OPTIONAL
        if (part := family.optional_part(role, params))
    }
    if "birth_vaccination" in used and "p_max" not in params and not family.birth_vaccination:
        used["birth_vaccination"] = "p0"
    response = _formula(parts.RESPONSES.get(family.response, family.response))  # type: ignore[arg-type]
    message = _formula(parts.MESSAGES.get(family.message, family.message))  # type: ignore[arg-type]
    factors = [
        "season(t)" * ("season" in used),
        "beta",
        "response(M)" * (response != "1"),
        "S",
        "I",
    ]
    lines = ["new = " + " · ".join(filter(None, [*factors, used.get("overexposure")]))]
    dS = "−new"
    if vital := "mu" in params:
        dS = f"mu·(1{' − p(M)' * ('birth_vaccination' in used)} − S)"
        dS += " − mu·phi(M)·S" * ("later_vaccination" in used) + " − new"
    lines.append(
        f"S′ = {dS}"
        + " + gamma·I" * (family.compartments == "sis")
        + " + omega·R" * ("omega" in params)
    )
    removal = "(mu + gamma)·I" if vital else "gamma·I"
    if family.compartments == "seir":
        lines += [
            f"E′ = new − {'(mu + sigma)' if vital else 'sigma'}·E",
            f"I′ = sigma·E − {removal}",
        ]
    else:
        lines.append(f"I′ = new − {removal}")
    if response != "1" or family.stages or used.keys() - {"season", "overexposure"}:
        lines += [*_memory(family), f"message = {message}", f"response(M) = {response}"]
    labels = {"birth_vaccination": "p(M)", "later_vaccination": "phi(M)", "season": "season(t)"}
    return lines + [f"{label} = {used[role]}" for role, label in labels.items() if role in used]


def _value(value: float | str | None) -> str:
    return value if isinstance(value, str) else f"{value:,.10g}"


def _policy_line(policy: Policy) -> str:
    if isinstance(policy, Intervention):
        ramp = f", reached over {_value(policy.ramp)} days" if policy.ramp != 0 else ""
        return (
            f"{policy.on} is multiplied by 1 − {_value(policy.size)} from t = "
            f"{_value(policy.day)}{ramp}"
        )
    effect = _value(policy.effect)
    factor = f"covariate(t)^{effect}" if policy.link == "power" else f"exp({effect}·covariate(t))"
    return f"{policy.on} is multiplied by {factor}"


def _observation_line(observed: Observed) -> str:
    roles = {role: _value(value) for role, (value, _) in observed.roles().items()}
    quantity = {"incidence": "∫ new", "prevalence": "I", "information": "M"}.get(
        observed.measures, observed.measures
    )
    scale = roles.get("scale") or "population" * observed.counts_people
    factors = [roles["reporting"], scale, "weekday" * observed.weekdays, quantity]
    mean = " · ".join(factor for factor in factors if factor not in ("", "1"))
    if observed.delay:
        mean += f" after a {observed.delay.distribution} delay of mean {roles['delay.mean']}"
    spread = f", {roles['noise_parameter']}" if "noise_parameter" in roles else ""
    return f"{observed.series.name} ~ {observed.noise}({mean}{spread})"


def _model_lines(model: Model, params: Params) -> list[str]:
    if isinstance(model.field, Family):
        return _family_lines(model.field, params)
    return [f"({', '.join(model.states)})′ = {_formula(model.field)}"]


def equations(fit: Fit) -> list[str]:
    lines = _model_lines(fit.model, fit.estimates) + list(map(_policy_line, fit.model.policy))
    lines += map(_observation_line, fit.data.observed)
    return lines + ["positive ~ binomial(tested, share infected by then)"] * bool(
        fit.data.serosurveys
    )
