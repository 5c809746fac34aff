"""How many steps a solve may take, and whether a model needs an implicit solver to stay within."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Params, Scalar
from jaxepi.models.model import Model
from jaxepi.support.program import InterpretedProgram


def step_budget(days: Scalar) -> Scalar:
    """Ample for a smooth solve, and small enough that a stiff one fails soon."""
    return 4000 + 20 * days


def starts_stiff(model: Model, params: Params, days: float) -> bool:
    """For code that cannot try both solvers.

    An explicit step cannot be much longer than three times the briefest time scale.
    """
    jacobian = np.nan_to_num(_starting_jacobian(model, dict(params)), posinf=0.0, neginf=0.0)
    steps = np.abs(np.linalg.eigvals(jacobian)).max() * days / 3
    return bool(steps > step_budget(days) / 2)


@InterpretedProgram
def _starting_jacobian(model: Model, params: Params) -> Array:
    if model.delay:
        params = model.with_lagged(params, params.get(f"{model.delay.name}0", 0.0))
    return jax.jacfwd(model, 1)(jnp.zeros(()), model.start(params), params)
