"""The process with no innovations: one solution of the model's equations."""

from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxepi.custom_types import Numbers, Params, PyTree, State
from jaxepi.inference.processes.transmission import transmission
from jaxepi.models.model import Model
from jaxepi.solve.stiffness import step_budget

if TYPE_CHECKING:
    from jaxepi.solve.simulate import Trajectory


def own_parameters(model: Model, params: Params) -> dict[str, Array]:
    return {name: jnp.asarray(params[name], float) for name in model.usage(params).read}


# Jitted so that the optimiser, the sampler and the predictions share one trace of the solve.
@eqx.filter_jit
def solve_trajectory(model: Model, *arguments: Any, stiff: bool, **options: Any) -> "Trajectory":
    with jax.ensure_compile_time_eval():  # Only a trace needs diffrax, which is slow to import.
        from jaxepi.solve.simulate import solve
        from jaxepi.solve.solvers import EXPLICIT, IMPLICIT
    options.setdefault("incidence", model.new_infections is not None)
    return solve(model, *arguments, solver=IMPLICIT if stiff else EXPLICIT, **options)


def described(context: tuple[Model, Numbers, bool], params: Params) -> PyTree:
    """Every state and output of a model at some times. The flag says whether it is stiff."""
    model, ts, stiff = context
    own, budget = own_parameters(model, params), step_budget(ts[-1])
    values = solve_trajectory(model, own, ts, tolerance=1e-7, max_steps=budget, stiff=stiff).values

    def describe(t: Array, y: State, lagged: Params) -> dict[str, Array]:
        return transmission(model, t, y, own | dict(lagged), own | dict(lagged))

    lagged = {model.delay.name: values[model.delay.name]} if model.delay else {}
    return jax.vmap(describe)(jnp.asarray(ts), model.state_of(values), lagged) | values
