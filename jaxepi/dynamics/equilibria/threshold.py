"""The disease-free state and the reproduction numbers of the next-generation matrix.

After van den Driessche & Watmough, Math. Biosci. 180:29, 2002.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.newton import hold_idle, implicit_root, newton, solve
from jaxepi.dynamics.equilibria.system import System, bind, structure
from jaxepi.errors import ConvergenceError
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay, is_traced

_PHASES = (np.arange(730) + 0.5) / 730


def uninfected_start(model: Model, params: Params) -> Array:
    """The model's initial state, with the infected made susceptible."""
    y, infected = model.start(params), model.infected_index
    if "S" in model.states:
        y = y.at[model.states.index("S")].add(y[infected].sum())
    return y.at[infected].set(0.0)


@jax.jit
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
        plain.compress(uninfected_start(system.model, fixed)),
        jnp.abs,
        move=lambda x, step: jnp.where(plain.bounded, jnp.maximum(x + step, 0.0), x + step),
        iterations=100,
    )
    x = implicit_root(lambda x: rates(x, params), root.x, jnp.abs(root.x))
    return jnp.where(root.converged, x, jnp.nan)


def _next_generation(model: Model, y: Array, params: Params) -> Array:
    """The spectral radius of F·V⁻¹ at y, with both averaged over any periodic forcing."""
    infected = model.infected_index
    if model.delay:
        quiet = Overlay(params, {model.delay.name: 0.0})
        params = Overlay(params, {model.delay.name: model.delay.signal(0.0, y, quiet)})

    def flows(values: Array, t: Array) -> Array:
        state = y.at[infected].set(values)
        new = model.infection_flows(t, state, params)
        return jnp.stack([new, new - model(t, state, params)[infected]])

    times = model.period * np.concatenate([[0.0], _PHASES, 7 + _PHASES[::73]])
    matrices = jax.vmap(jax.jacfwd(flows), (None, 0))(jnp.zeros(len(infected)), times)
    first, cycle, later = matrices[0], matrices[1:731], matrices[731:]
    periodic = jnp.all(jnp.abs(later - cycle[::73]) <= 1e-9 * jnp.abs(later).max())
    new, transitions = first + periodic * (cycle - first).mean(axis=0)
    generations = solve(transitions, new, jnp.ones(len(infected)))
    if len(infected) == 1:
        return new[0, 0] / transitions[0, 0]
    assert model.new_infections is not None
    if jnp.ndim(jnp.asarray(model.new_infections(0.0, y, params))) == 0:
        return jnp.trace(generations)  # One flow makes a matrix of rank one.
    return jnp.abs(jnp.linalg.eigvals(generations)).max()


@jax.jit
def _at_naive(model: Model, params: Params) -> Array:
    return _next_generation(model, jnp.asarray(model.naive), params)


@jax.jit
def _at_disease_free(system: System, params: Params) -> Array:
    y = system.plain().expand(disease_free(system, params), params)
    return _next_generation(system.model, y, params) + 0 * y.sum()


def _without_policy(model: Model, params: Params) -> tuple[Model, dict[str, Any]]:
    return model.without_policy(), bind(model, params)


def _checked(number: Array) -> Array:
    if not is_traced(number) and np.isnan(number):
        raise ConvergenceError(
            "The next-generation matrix could not be formed: the model has no isolated "
            "disease-free state, or infection never ends. Pass naive=[...] to Model, the wholly "
            "susceptible state, and check the rates of recovery."
        )
    return number


def reproduction_number(model: Model, params: Params) -> Array:
    """R0: the spectral radius of the next-generation matrix in a wholly susceptible population.

    It is taken at `model.naive`, or else at the disease-free state, with no policy in force.
    Periodic rates are averaged over `model.period`; others are taken at time 0. It works under
    jit, vmap and grad.
    """
    if model.naive is None:
        return invasion_threshold(model, params)
    return _checked(_at_naive(*_without_policy(model, params)))


def invasion_threshold(model: Model, params: Params) -> Array:
    """Q: the reproduction number at the disease-free state, where some may be vaccinated.

    Infection can invade when Q > 1. Forcing is averaged as for R0, which is exact with one
    infected state and an approximation with more. It works under jit, vmap and grad.
    """
    model, params = _without_policy(model, params)
    return _checked(_at_disease_free(structure(model, params), params))


def critical_coverage(model: Model, params: Params) -> Array:
    """The share that must be immune for infection not to invade: 1 − 1/R0, or 0 if R0 ≤ 1.

    Under a backward bifurcation, ending an infection that is already endemic takes more.
    """
    return 1 - 1 / jnp.maximum(reproduction_number(model, params), 1.0)
