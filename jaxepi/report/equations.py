"""The equations of a fitted model and of its observations, as lines of text."""

from jaxepi.inference.observations.observed import Observed, Serosurvey
from jaxepi.inference.results.fit import Fit
from jaxepi.models.equations import model_lines, number_or_name
from jaxepi.models.model import Model


def _observation_line(model: Model, observed: Observed) -> str:
    roles = {role: number_or_name(value) for role, (value, _) in observed.roles().items()}
    symbols = {name: f"∫ {name}" for name in ("incidence", *model.flow_names)}
    symbols |= {"prevalence": "I", "information": "M"}
    if model.declaration and model.declaration.built_in:
        symbols["incidence"] = "∫ new"
    group = observed.measures.removeprefix(observed.quantity)
    quantity = symbols.get(observed.quantity, observed.quantity) + group
    scale = roles.get("scale") or "population" * (
        observed.counts_people and model.units != "people"
    )
    factors = [roles["reporting"], scale, "weekday" * observed.weekdays, quantity]
    mean = " · ".join(factor for factor in factors if factor not in ("", "1"))
    if observed.delay:
        mean += f" after a {observed.delay.distribution} delay of mean {roles['delay.mean']}"
    if observed.trials is not None:
        mean = f"trials, {mean}" + " per head" * (
            observed.scale is None and observed.measures_people
        )
    spread = f", {roles['noise_parameter']}" if "noise_parameter" in roles else ""
    return f"{observed.series.name} ~ {observed.noise}({mean}{spread})"


def _survey_line(survey: Serosurvey) -> str:
    roles = {role: number_or_name(value) for role, (value, _) in survey.roles().items()}
    share = "share infected by then"
    if "fading" in roles:
        share = f"share with antibodies, which fade at {roles['fading']} a day"
    spread = f", {roles['noise_parameter']}" if "noise_parameter" in roles else ""
    return f"positive ~ {survey.noise}(tested, {share}{spread})"


def equations(fit: Fit) -> list[str]:
    lines = model_lines(fit.model, fit.estimates)
    lines += [_observation_line(fit.model, each) for each in fit.data.observed]
    return lines + [_survey_line(each) for each in fit.data.serosurveys[:1]]
