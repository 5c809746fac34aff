"""The built-in responses, messages, vaccinations and season. Any function of the same shape fits.

Each part carries its formula as its docstring, from which reports print a model's equations.
"""

from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxepi.custom_types import Params

type Part = Callable[[Any, Params], Any]


def no_response(M: Any, params: Params) -> Any:
    """1"""
    return 1.0


def hyperbolic(M: Any, params: Params) -> Any:
    """1/(1 + zeta·M)"""
    return 1 / (1 + params["zeta"] * M)


def quadratic(M: Any, params: Params) -> Any:
    """1/(1 + zeta·M²)"""
    return 1 / (1 + params["zeta"] * M**2)


def exponential(M: Any, params: Params) -> Any:
    """exp(−zeta·M)"""
    return jnp.exp(-params["zeta"] * M)


def prevalence(state: Mapping[str, Any], params: Params) -> Any:
    """k·I"""
    return params["k"] * state["I"]


def saturating(state: Mapping[str, Any], params: Params) -> Any:
    """k·I/(1 + q·I)"""
    return params["k"] * state["I"] / (1 + params["q"] * state["I"])


def incidence(state: Mapping[str, Any], params: Params) -> Any:
    """k·new"""
    return params["k"] * state["new"]


def overexposure(I: Any, params: Params) -> Any:
    """(1 + alpha·I)"""
    return 1 + params["alpha"] * I


def birth_vaccination(M: Any, params: Params) -> Any:
    """p0 + (p_max − p0)·s/(1 + s), with s = p_slope·M"""
    if "p_max" not in params and "p_slope" not in params:
        return params["p0"]
    concern = params["p_slope"] * M
    return params["p0"] + (params["p_max"] - params["p0"]) * concern / (1 + concern)


def later_vaccination(M: Any, params: Params) -> Any:
    """phi0 + phi_slope·M"""
    return params.get("phi0", 0.0) + params.get("phi_slope", 0.0) * M


def season(t: Any, params: Params) -> Any:
    """1 + seasonality·cos(2π(t − season_peak)/365)"""
    phase = 2 * jnp.pi * (t - params.get("season_peak", 0.0)) / 365
    return 1 + params["seasonality"] * jnp.cos(phase)


RESPONSES: dict[str, Part] = {
    "none": no_response,
    "hyperbolic": hyperbolic,
    "quadratic": quadratic,
    "exponential": exponential,
}
MESSAGES: dict[str, Part] = {
    "prevalence": prevalence,
    "saturating": saturating,
    "incidence": incidence,
}
# Optional parts, each with the parameters whose presence switches it on.
OPTIONAL: dict[str, tuple[Part, tuple[str, ...]]] = {
    "overexposure": (overexposure, ("alpha",)),
    "birth_vaccination": (birth_vaccination, ("p0", "p_max", "p_slope")),
    "later_vaccination": (later_vaccination, ("phi0", "phi_slope")),
    "season": (season, ("seasonality", "season_peak")),
}
