"""The priors of a study file, and the weak ones for a parameter that is given none."""

import inspect
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxepi.errors import InputError, suggest
from jaxepi.models.parameters import Parameter

ESTIMATE = "estimate"

# Each gives the name of a numpyro distribution and its arguments.
_KINDS: dict[str, Callable[..., tuple]] = {
    "lognormal": lambda median, sigma: ("LogNormal", math.log(median), sigma),
    "normal": lambda mean, sd: ("Normal", mean, sd),
    "beta": lambda a, b: ("Beta", a, b),
    "gamma": lambda shape, rate: ("Gamma", shape, rate),
    "inverse-gamma": lambda shape, scale: ("InverseGamma", shape, scale),
    "exponential": lambda rate: ("Exponential", rate),
    "uniform": lambda low, high: ("Uniform", low, high),
    "log-uniform": lambda low, high: ("LogUniform", low, high),
}
_SPELLINGS = {"log-normal": "lognormal", "loguniform": "log-uniform"}
_SIGNED = {("normal", "mean"), ("uniform", "low"), ("uniform", "high")}


class Prior(NamedTuple):
    """A prior by name, which can be checked, printed and saved without loading numpyro."""

    kind: str
    arguments: dict[str, float]

    def distribution(self) -> Any:
        import numpyro.distributions as dist

        name, *arguments = _KINDS[self.kind](**self.arguments)
        return getattr(dist, name)(*map(float, arguments), validate_args=False)

    def __str__(self) -> str:
        return f"{self.kind}({', '.join(f'{k} {v:.4g}' for k, v in self.arguments.items())})"


def make_prior(kind: str, arguments: Mapping[str, float]) -> Prior:
    kind = _SPELLINGS.get(kind, kind)
    if kind not in _KINDS:
        cause = f"unknown prior '{kind}'" if kind else 'add prior = "lognormal", or another kind'
        raise InputError(f"{cause}. {suggest(kind, _KINDS)}")
    if kind == "normal" and "sd" not in arguments:
        arguments = {"sd" if key == "sigma" else key: value for key, value in arguments.items()}
    needed = list(inspect.signature(_KINDS[kind]).parameters)
    if set(arguments) != set(needed):
        given = ", ".join(arguments) or "nothing"
        raise InputError(f"a {kind} prior takes {' and '.join(needed)}, but was given {given}.")
    for key, value in arguments.items():
        if value <= 0 and (kind, key) not in _SIGNED:
            raise InputError(f"{key} = {value:g} is out of range. Give a value above 0.")
    if "low" in arguments and arguments["low"] >= arguments["high"]:
        raise InputError("low must be below high. Swap them.")
    return Prior(kind, {key: arguments[key] for key in needed})


def weak_prior(parameter: Parameter) -> Prior:
    """Uniform on a bounded range, lognormal for other positive quantities, or else normal."""
    low, high, typical = parameter.low, parameter.high, parameter.typical
    tiny = low == 0 and typical < high / 100
    if math.isfinite(high - low) and not tiny:
        return Prior("uniform", {"low": low, "high": high})
    if low >= 0:
        return Prior("lognormal", {"median": max(typical, 2 * low), "sigma": parameter.spread})
    return Prior("normal", {"mean": min(max(typical, low), high), "sd": parameter.spread})
