"""The start of a bare function that gives none, and the units that a start shows.

A bare function does not say which of its states are people, so this is where that is inferred.
"""

import re
import warnings

import jax.numpy as jnp
import numpy as np

from jaxepi.custom_types import Params, Scalar
from jaxepi.errors import InputError
from jaxepi.models.model_like import ModelLike
from jaxepi.models.parameters import start_name

# A start that adds up to more is in no population's fractions, even with vectors beside hosts.
_MOST_IN_FRACTIONS = 20.0
_DECLARE = "Declaring the model with from_flows leaves nothing to infer."


def _is_memory(model: ModelLike, state: str) -> bool:
    """Whether the state has the name of the information index or of one of its stages."""
    undeclared = len(model.hosts) == len(model.states)
    return undeclared and state not in model.infected and bool(re.fullmatch(r"M\d*", state))


def _feeds_susceptibles(model: ModelLike, state: str, params: Params) -> Scalar:
    """Whether S gains from the state with nobody infected, as it does from maternal immunity."""
    place, empty = model.states.index("S"), np.zeros(len(model.states))
    empty[place] = 1e-3
    filled = np.where(np.array(model.states) == state, 0.5, empty)
    gain = model(jnp.zeros(()), filled, params) - model(jnp.zeros(()), empty, params)
    return (gain[place] > 0) & (gain[place] >= -gain[model.states.index(state)] / 2)


def values(model: ModelLike, params: Params) -> dict[str, Scalar]:
    """Each state X at X0, or else at 0, and S at what the other people leave of 1."""
    found = {name: params.get(start_name(name), 0.0) for name in model.states}
    if "S" not in found or "S0" in params:
        return found
    if model.units == "people":
        return found | {"S": params["S0"]}
    found["S"] = 1.0
    for state in model.hosts:
        if state == "S" or start_name(state) not in params:
            continue
        if not _is_memory(model, state):
            found["S"] -= found[state]
        elif not model.delay:
            found["S"] -= found[state] * _feeds_susceptibles(model, state, params)
    return found


def check(model: ModelLike, params: Params) -> None:
    """Refuse a default start that leaves less than nobody in S, and own up to a guess."""
    if "S" not in model.states:
        return
    given = {
        state: float(params[start_name(state)])
        for state in model.hosts
        if np.shape(params.get(start_name(state), ())) == () and not _is_memory(model, state)
    }
    terms = " - ".join(["1", *map(start_name, given)])
    remedy = f'Give S0, and units="people" if the states are head counts. {_DECLARE}'
    if (left := 1 - sum(given.values())) < -1e-12:
        raise InputError(f"S would start at {terms} = {left:g}. {remedy}")
    sizes = [
        name for name in ("N", "population") if np.any(params.get(name, 0) > _MOST_IN_FRACTIONS)
    ]
    if sizes or (left == 0 and len(given) == 1):
        doubt = f"{sizes[0]} looks like a head count" if sizes else "nobody is susceptible"
        warnings.warn(f"S starts at {terms} = {left:g}, but {doubt}. {remedy}", stacklevel=4)
    guessed = [s for s, value in given.items() if value and s not in (*model.infected, "R")]
    if guessed and len(model.hosts) == len(model.states):
        warnings.warn(
            f"S starts at {terms}, which takes {', '.join(guessed)} to be people. Give S0 or "
            f"hosts=[...] to settle it. {_DECLARE}",
            stacklevel=4,
        )


def units(model: ModelLike, params: Params, population: float) -> str:
    """The model's units, or "people" for a bare function that starts with the whole population."""
    if model.declaration or model.units == "people":
        return model.units
    start = np.asarray(model.start(params))
    size = sum(start[model.states.index(state)] for state in model.hosts)
    if size > 2 and abs(size / population - 1) < 0.05:
        return "people"
    if size > _MOST_IN_FRACTIONS and population != 1:
        raise InputError(
            f"The model's states start with a total of {size:.6g}, so they are not fractions to be "
            f'multiplied by the population, {population:.6g}. Pass units="people" to Model if they '
            f"are head counts, or hosts=[...] if only some are people. {_DECLARE}"
        )
    return model.units
