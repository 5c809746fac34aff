"""The state without infection to which a model's start relaxes."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params, State
from jaxepi.dynamics.equilibria.newton import hold_idle, implicit_root, newton
from jaxepi.dynamics.equilibria.structure.probing import Law
from jaxepi.dynamics.equilibria.system import System
from jaxepi.models.model import Model
from jaxepi.support.program import TieredProgram


def uninfected_start(model: Model, params: Params, laws: tuple[Law, ...] = ()) -> State:
    """The model's initial state, with the infected made susceptible in their own population.

    In a bare function each conserved total is a population, and its fullest state takes them.
    """
    y, infected = model.start(params), np.isin(model.states, model.infected)
    clean, declaration = jnp.where(infected, 0.0, y), model.declaration
    if declaration and (model.groups or not declaration.built_in):
        return clean + (declaration.wholly_susceptible(y) - declaration.wholly_susceptible(clean))
    weights = [np.array(law.weights) for law in laws]
    totals = [each for each in weights if each.min() >= 0 and each[infected].any()]
    if "S" in model.states and len(totals) < 2:
        return clean.at[model.states.index("S")].add(y[infected].sum())
    for each in totals:
        home = jnp.argmax(jnp.where((each > 0) & ~infected, y, -1.0))
        clean = clean.at[home].add(each[infected] @ y[infected] / jnp.asarray(each)[home])
    return clean


@TieredProgram
def disease_free(system: System, params: Params) -> Array:
    """The state without infection to which the start relaxes, in `system.plain()`; else NaN."""
    plain = system.plain()

    def rates(x: Array, params: Params) -> Array:
        return jnp.where(plain.infected, x, plain.field(jnp.where(plain.infected, 0.0, x), params))

    def linearise(x: Array) -> tuple[Array, Array]:
        jacobian = jax.jacfwd(rates)(x, fixed)
        # Reversing self-reinforcement makes the states that the flow leaves repel Newton too.
        flipped = jacobian - 2 * jnp.diag(jnp.maximum(jnp.diag(jacobian), 0.0))
        return rates(x, fixed), hold_idle(flipped)

    fixed = lax.stop_gradient(dict(params))
    root = newton(
        linearise,
        plain.compress(uninfected_start(system.model, fixed, system.laws)),
        jnp.abs,
        move=lambda x, step: jnp.where(plain.bounded, jnp.maximum(x + step, 0.0), x + step),
        iterations=100,
    )
    x = implicit_root(lambda x: rates(x, params), root.x, jnp.abs(root.x))
    return jnp.where(root.converged, x, jnp.nan)
