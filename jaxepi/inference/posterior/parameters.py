"""The parameters that drift brings to a fit, and what the filter must refuse."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

from jaxepi.custom_types import Params
from jaxepi.errors import InputError, suggest
from jaxepi.inference.observations.data import Data
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter, is_traced, trace_usage

# The share of values taken to be outliers, unless the parameter `outliers` gives another.
OUTLIERS = 0.002
_OUTLIERS = Parameter(0.0, 0.5, "share of values that are outliers", "", OUTLIERS, 1.5)


def drift_parameters(model: Model) -> dict[str, Parameter]:
    named = {name: kind for each in model.drift for name, kind in each.parameters().items()}
    return named | {"outliers": _OUTLIERS} if model.drift else {}


def _read_by(function: Callable[[Params], object], params: Params) -> frozenset[str]:
    shapes = {name: jnp.shape(value) for name, value in params.items()}
    return trace_usage(function, shapes)[0].read


def acting_parameters(model: Model, data: Data, params: Params) -> frozenset[str]:
    """Those that can drift: the ones that the model's rates read, and the series' factors."""
    y = jnp.ones(len(model.states))
    factors = [role for each in data.observed for role in (each.reporting, each.scale)]
    read = _read_by(lambda params: model(jnp.zeros(()), y, params), params)
    return read | {role for role in factors if isinstance(role, str)}


def starting_parameters(model: Model, data: Data, params: Params) -> frozenset[str]:
    """Those that set the state at time 0, and nothing else."""
    later = acting_parameters(model, data, params) | {*data.parameters(), *drift_parameters(model)}
    return _read_by(model.start, params) - later


def check_drift(model: Model, data: Data, params: Params) -> None:
    if not model.drift:
        return
    if model.delay:
        raise InputError(
            "Drift cannot be fitted with a fixed delay. Use an Erlang kernel of high order, "
            "which is close to one, or drop the drift."
        )
    acting = acting_parameters(model, data, params)
    for drift in model.drift:
        if drift.on not in acting:
            raise InputError(
                f"Drift acts on '{drift.on}', which is neither a parameter of the model's rates "
                f"nor a share reported. {suggest(drift.on, sorted(acting))}"
            )
        value = params[drift.on]
        if not (is_traced(value) or np.all(value > 0)):
            raise InputError(
                f"Drift multiplies {drift.on}, which must therefore be above 0. Give "
                "it such a value, or drop its drift."
            )
