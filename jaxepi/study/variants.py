"""A study with another kernel, response or news, and with its priors moved to mean the same."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxepi.errors import InputError, suggest
from jaxepi.inference.priors.named import ESTIMATE, Prior, weak_prior
from jaxepi.models.arrays import placeholders
from jaxepi.models.kernels import Erlang
from jaxepi.models.parameters import FAMILY_PARAMETERS
from jaxepi.series.cells.text import fold
from jaxepi.study import schema
from jaxepi.study.values import choice

# Those of study.py, which imports this module.
type Study = Any
type Setting = Any

USUAL = {
    "kernel": ("instant", "exponential", "erlang-3"),
    "response": ("hyperbolic", "quadratic", "exponential"),
    "hears": (),
}
_OF_PARTS = ("zeta", "epsilon", "acquisition", "delay", "M0")
# The power of a parameter's unit that each argument of a prior has.
_UNITS = dict.fromkeys(("median", "mean", "sd", "low", "high", "scale"), 1) | {"rate": -1}


def _times(setting: Setting, name: str, factor: float) -> schema.Written:
    """A value or a prior of `factor` times the parameter, as a study file would have it."""
    if isinstance(setting, list):
        return [_times(each, name, factor) for each in setting]
    if isinstance(setting, float):
        return setting * factor
    prior = setting if isinstance(setting, Prior) else weak_prior(FAMILY_PARAMETERS[name])
    moved = {key: value * factor ** _UNITS.get(key, 0) for key, value in prior.arguments.items()}
    return {"prior": prior.kind, **moved}


def _counts(study: Study) -> dict[str, float]:
    """The mean rate of each series that people could hear."""
    return {
        each.series.name: float(np.nanmean(each.series.values / np.diff(each.series.edges)))
        for each in study.data.observed
        if each.is_summed(study.model) and each.trials is None and each.group is None
    }


def _kernel(study: Study, option: str) -> tuple[dict[str, Any], dict[str, float]]:
    """The mean delay is kept."""
    kernel, order = choice(option), None
    if kernel.startswith("erlang-") and kernel[7:].isdecimal():
        kernel, order = "erlang", int(kernel[7:])
    elif kernel == "erlang":
        raise InputError("The Erlang kernel needs its order. Write erlang-3, for example.")
    before = study.model.declaration and study.model.declaration.kernel
    stages = before.order if isinstance(before, Erlang) else 1
    return {"kernel": kernel, "order": order}, {"epsilon": (order or 1) / stages}


def _response(study: Study, option: str) -> tuple[dict[str, Any], dict[str, float]]:
    """The news at which people respond is kept."""
    from jaxepi.inference.priors.table import prior_medians

    declaration, zeta = study.model.declaration, study.parameters.get("zeta")
    before = dict(declaration.written).get("response") if declaration else None
    power = {(False, True): 1.0, (True, False): -0.5}.get(
        (before == "quadratic", choice(option) == "quadratic")
    )
    if power is None or zeta is None:
        return {"response": option}, {}
    typical = (
        zeta if isinstance(zeta, float) else prior_medians(study.model, {"zeta": zeta})["zeta"]
    )
    return {"response": option}, {"zeta": (float(np.mean(typical)) or 1.0) ** power}


def _hears(study: Study, option: str) -> tuple[dict[str, Any], dict[str, float]]:
    """The response to the mean news is kept: there are fewer deaths than cases."""
    rates, reports = {fold(k): v for k, v in _counts(study).items()}, study.model.reports
    before, after = (
        rates.get(fold(reports.series) if reports else "", 0),
        rates.get(fold(option), 0),
    )
    return {"hears": option}, {"zeta": before / after} if before > 0 < after else {}


def _variant(study: Study, part: str, option: str) -> Study:
    keys, factors = {"kernel": _kernel, "response": _response, "hears": _hears}[part](study, option)
    model = schema.validate(schema.ModelTable, dict(study.tables.model) | keys, part)
    overrides = {**study.overrides, **{f"model.{k}": v for k, v in keys.items() if v is not None}}
    other = replace(study, tables=study.tables.model_copy(update={"model": model}))
    other = replace(other, overrides=overrides)
    usage = other.model.usage(placeholders(study.parameters))
    gone = study.model.usage(placeholders(study.parameters)).read - usage.read
    given = {study.spell(name): value for name, value in study.tables.parameters.items()}
    given = {k: v for k, v in given.items() if k not in gone or k not in _OF_PARTS}
    given |= {name: ESTIMATE for name in _OF_PARTS if name in usage.missing}
    for name in factors.keys() & usage.read:
        given[name] = _times(study.parameters[name], name, factors[name])
    other = replace(other, tables=other.tables.model_copy(update={"parameters": given}))
    _ = other.parameters  # Bad input is refused now, not after the first fit.
    return other


def variants(study: Study, part: str, options: Sequence[str] = ()) -> dict[str, Study]:
    if (part := choice(part)) not in USUAL:
        raise InputError(f"A study cannot vary '{part}'. {suggest(part, USUAL)}")
    options = options or USUAL[part] or list(_counts(study))
    if len({*options}) < 2:
        remedy = "Add another count as a [[series]], with fit = false" * (part == "hears")
        raise InputError(f"There is only one choice of {part}. {remedy or 'Name two or more'}.")
    return {f"{part}={option}": _variant(study, part, option) for option in options}
