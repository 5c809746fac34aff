"""The built-in family: compartments, a response, a message and a kernel, assembled into a Model.

    new = season(t) · beta · response(M) · S · I · overexposure(I)
    S'  = mu·(1 − p(M) − S) − mu·phi(M)·S − new    (+ gamma·I in SIS; + omega·R with waning)
    I'  = new − (mu + gamma)·I                     (in SEIR new feeds E, and sigma·E feeds I)

After d'Onofrio & Manfredi (2009, 2020), Buonomo, d'Onofrio & Lacitignola (2012) and Buonomo &
Giacobbe (2023).
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypedDict, Unpack

import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.models.drift import Drift
from jaxepi.models.kernels import KERNELS, StageRates, solve_instant
from jaxepi.models.model import Delay, Model
from jaxepi.models.parameters import FAMILY_PARAMETERS, Overlay, trace_usage
from jaxepi.models.parts import MESSAGES, OPTIONAL, RESPONSES, Part
from jaxepi.models.policy import Policy

COMPARTMENTS = {"sir": ("S", "I"), "sis": ("S", "I"), "seir": ("S", "E", "I")}


def _choose[T](role: str, choice: str | T, table: Mapping[str, T]) -> T:
    if callable(choice):
        return choice
    if role == "kernel" and choice == "erlang":
        raise InputError("The Erlang kernel needs its order. Pass kernel=Erlang(2), for example.")
    if choice not in table:
        raise InputError(f"Unknown {role} '{choice}'. {suggest(str(choice), table)}")
    return table[str(choice)]


@dataclass(frozen=True)
class Family:
    """The vector field of one choice of parts. Equal choices compare equal, and compile once."""

    compartments: str
    kernel: str | StageRates
    response: str | Part = "hyperbolic"
    message: str | Part = "prevalence"
    overexposure: Part | None = None
    birth_vaccination: Part | None = None
    later_vaccination: Part | None = None
    season: Part | None = None

    def __repr__(self) -> str:
        return (
            f"{self.compartments.upper()}(kernel={self.kernel!r}, response={self.response!r}, "
            f"message={self.message!r})"
        )

    @functools.cached_property
    def stages(self) -> tuple[str, ...]:
        rates = _choose("kernel", self.kernel, KERNELS)
        count = len(trace_usage(lambda params: list(rates(params)), {})[1])
        return (*(f"M{index}" for index in range(1, count)), "M") if count else ()

    @functools.cached_property
    def _message_reads_incidence(self) -> bool:
        message = _choose("message", self.message, MESSAGES)
        shapes = dict.fromkeys((*COMPARTMENTS[self.compartments], "R", "new"), ())
        usage, _ = trace_usage(
            lambda state: trace_usage(lambda params: message(state, params), {}) and None, shapes
        )
        if usage.missing:
            raise InputError(
                f"The message reads state['{min(usage.missing)}']. It may read {', '.join(shapes)}."
            )
        return "new" in usage.read

    def optional_part(self, role: str, params: Params) -> Part | None:
        """The user's function for the role, or the built-in one if its parameters are named."""
        built_in, switches = OPTIONAL[role]
        named = [name for name in switches if name in params]
        return getattr(self, role) or (built_in if named else None)

    def _optional(self, role: str, argument: Any, params: Params, absent: float) -> Any:
        part = self.optional_part(role, params)
        return part(argument, params) if part else absent

    def _people(self, y: Array) -> dict[str, Any]:
        people = {name: y[index] for index, name in enumerate(COMPARTMENTS[self.compartments])}
        return people | {"R": 1 - sum(people.values())}

    def _contact(self, t: Any, M: Any, params: Params) -> Any:
        response = _choose("response", self.response, RESPONSES)(M, params)
        return self._optional("season", t, params, 1.0) * params["beta"] * response

    def _per_infective(self, t: Any, people: dict, M: Any, params: Params) -> Any:
        overexposure = self._optional("overexposure", people["I"], params, 1.0)
        return self._contact(t, M, params) * people["S"] * overexposure

    def _message(self, t: Any, people: dict, M: Any, params: Params) -> Any:
        new = self._per_infective(t, people, M, params) * people["I"]
        if self.response == "none" and "k" not in params:
            params = Overlay(params, {"k": 1.0})  # Plain SIR should not have to name a coverage.
        return _choose("message", self.message, MESSAGES)(people | {"new": new}, params)

    def _information(self, t: Any, y: Array, params: Params) -> Any:
        if self.stages:
            return y[-1]
        if self.kernel == "fixed":
            return params["M"]
        people = self._people(y)
        if self._message_reads_incidence:
            return solve_instant(lambda M: self._message(t, people, M, params))
        return self._message(t, people, 0.0, params)

    def __call__(self, t: Any, y: Array, params: Params) -> list[Any]:
        people, M = self._people(y), self._information(t, y, params)
        S, I = people["S"], people["I"]
        new = self._per_infective(t, people, M, params) * I
        mu, gamma = params.get("mu", 0.0), params["gamma"]
        p = self._optional("birth_vaccination", M, params, 0.0)
        phi = self._optional("later_vaccination", M, params, 0.0)
        dS = mu * (1 - p - S * (1 + phi)) - new if "mu" in params else -new
        if self.compartments == "sis":
            dS += gamma * I
        if "omega" in params:
            dS += params["omega"] * people["R"]
        rates = [dS, new - (mu + gamma) * I]
        if self.compartments == "seir":
            onset = params["sigma"] * people["E"]
            rates = [dS, new - onset - mu * people["E"], onset - (mu + gamma) * I]
        source = self._message(t, people, M, params) if self.stages else 0.0
        for rate in _choose("kernel", self.kernel, KERNELS)(params):
            stage = y[len(rates)]
            rates.append(rate * (source - stage))
            source = stage
        return rates

    def new_infections(self, t: Any, y: Array, params: Params) -> Any:
        people = self._people(y)
        return self._per_infective(t, people, self._information(t, y, params), params) * people["I"]

    def signal(self, t: Any, y: Array, params: Params) -> Any:
        return self._message(t, self._people(y), params["M"], params)

    def initial(self, params: Params) -> list[Any]:
        infected = [params.get(f"{name}0", 0.0) for name in COMPARTMENTS[self.compartments][1:]]
        memory = [params.get("M0", 0.0) for _ in self.stages]
        return [params.get("S0", 1 - sum(infected)), *infected, *memory]

    def outputs(self, t: Any, y: Array, params: Params) -> dict[str, Any]:
        people, M = self._people(y), self._information(t, y, params)
        mu = params.get("mu", 0.0)
        reaches_onset = params["sigma"] / (params["sigma"] + mu) if "E" in people else 1.0
        duration = reaches_onset / (mu + params["gamma"])
        return {
            "R": jnp.maximum(people["R"], 0.0),
            "M": M,
            "contact": self._contact(t, M, params),
            "Rt": self._per_infective(t, people, M, params) * duration,
        }

    def derived(self, params: Params) -> dict[str, Any]:
        if self.kernel == "fixed":
            return {"mean_delay": params["delay"]}
        rates = _choose("kernel", self.kernel, KERNELS)(params)
        return {"mean_delay": sum(1 / rate for rate in rates)} if self.stages else {}

    def check(self, params: Params) -> None:
        """Refuse values that are each in range, but not together."""
        values = {name: float(value) for name, value in params.items() if value.ndim == 0}
        if (total := sum(values.get(name, 0.0) for name in ("S0", "E0", "I0"))) > 1 + 1e-12:
            raise InputError(
                f"The initial fractions add up to {total:.10g}. Lower S0 or I0 so that they add "
                "up to at most 1, or leave S0 out."
            )
        if values.get("p0", 0.0) > values.get("p_max", 1.0):
            raise InputError("p0 is above p_max, the greatest coverage. Lower p0 or raise p_max.")


class Parts(TypedDict, total=False):
    """The keyword arguments of `SIR`, `SIS` and `SEIR`."""

    kernel: str | StageRates
    response: str | Part
    message: str | Part
    overexposure: Part
    birth_vaccination: Part
    later_vaccination: Part
    season: Part
    policy: Sequence[Policy]
    drift: Sequence[Drift]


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
                f"{OPTIONAL[role][1][0]} in the parameters."
            )
    policy, drift = parts.pop("policy", ()), parts.pop("drift", ())
    parts.setdefault("kernel", "instant" if parts.get("response") == "none" else "exponential")
    return replace(_model(Family(compartments, **parts), tuple(policy)), drift=drift)


@functools.lru_cache(maxsize=256)
def _model(family: Family, policy: tuple[Policy, ...]) -> Model:
    """Cached, because bound methods compare by identity and equal models must be equal."""
    _choose("response", family.response, RESPONSES)
    _choose("message", family.message, MESSAGES)
    states = (*COMPARTMENTS[family.compartments], *family.stages)
    return Model(
        family,
        states,
        new_infections=family.new_infections,
        initial=family.initial,
        outputs=family.outputs,
        derived=family.derived,
        ranges=FAMILY_PARAMETERS,
        naive=[1.0] + [0.0] * (len(states) - 1),
        delay=Delay(family.signal) if family.kernel == "fixed" else None,
        policy=policy,
    )


def SIR(**parts: Unpack[Parts]) -> Model:
    """The behavioural SIR model. Each part is a name or your own function.

    - `kernel`: "exponential" (default), "instant", `Erlang(order)`, "acquisition-fading", "fixed",
      or `rates(params)`, which lists the rate of each stage of memory.
    - `response`: "hyperbolic" (default), "none", "quadratic", "exponential", or `f(M, params)`.
      With "none" the default kernel is "instant", which gives plain SIR.
    - `message`: "prevalence" (default), "saturating", "incidence", or `f(state, params)`, where
      `state` maps S, I, R and "new" to their values.
    - `overexposure(I, params)`, `birth_vaccination(M, params)`, `later_vaccination(M, params)` and
      `season(t, params)` replace the built-in forms, which are on when their parameters are named.
    - `policy`: a list of `Intervention`s and `Covariate`s. `drift`: a list of `Drift`s.
    """
    return assemble("sir", **parts)


def SIS(**parts: Unpack[Parts]) -> Model:
    """The model in which recovery gives no immunity. It takes the parts of `SIR`."""
    return assemble("sis", **parts)


def SEIR(**parts: Unpack[Parts]) -> Model:
    """The model with a latent state E, left at rate sigma. It takes the parts of `SIR`."""
    return assemble("seir", **parts)
