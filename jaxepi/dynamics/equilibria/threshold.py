"""Whether infection can invade: reproduction numbers, and the coverage that keeps it out."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.custom_types import Numbers, Params, State
from jaxepi.dynamics.equilibria.disease_free import disease_free
from jaxepi.dynamics.equilibria.newton import solve, spectral_radius
from jaxepi.dynamics.equilibria.next_generation import Generations, next_generation
from jaxepi.dynamics.equilibria.seasons import moves_uninfected, uninfected_path
from jaxepi.dynamics.equilibria.system import System, bind, structure
from jaxepi.errors import ConvergenceError, InputError, Notice
from jaxepi.models.model import Model
from jaxepi.models.parameters import Overlay, is_traced
from jaxepi.models.policy import left_out
from jaxepi.support.program import TieredProgram

_USE_FLOWS = "or declare the model with from_flows, which needs no guess"


class RatesAssumed(UserWarning):
    """The rates change with time, and those taken for R0 or Q may not be typical of them."""


@TieredProgram
def _at_naive(model: Model, params: Params, averaged: bool) -> tuple[Generations, State]:
    y = jnp.asarray(model.naive)
    return next_generation(model, y, params, averaged), y


def _wholly_susceptible(system: System, y: State, params: Params) -> State:
    """The disease-free state y, with everyone susceptible.

    A state that only counts does not say how many people it now holds: births may have replaced
    its first ones, or vaccination added more. So it makes up the starting total, as far as it can.
    """
    model, start = system.model, system.model.start(params)
    assert model.declaration
    counting = np.isin(np.arange(len(y)), system.counters)
    rates = model(0.0, y, Overlay(params, {model.delay.name: 0.0}) if model.delay else params)
    filled = y + jnp.where(counting & (rates > 0), jnp.abs(start).sum(), 0.0)
    least, most, at_first = (
        model.declaration.wholly_susceptible(each, like=y)
        for each in (jnp.where(counting, 0.0, y), filled, start)
    )
    # Not a clip, whose gradient would be shared at a tie.
    made_up = jnp.where(at_first >= most, most, at_first)
    return jnp.where(at_first > least * (1 + 1e-9), made_up, least)


@TieredProgram
def _at_disease_free(
    system: System, params: Params, naive: Numbers, averaged: bool, moves: bool
) -> tuple[Generations, State]:
    model, plain, x = system.model, system.plain(), disease_free(system, params)

    def state(x: Array) -> State:
        y = plain.expand(x, params)
        if model.declaration and model.naive is None:
            return jnp.where(naive, _wholly_susceptible(system, y, params), y)
        return y

    y, path = state(x), jax.vmap(state)(uninfected_path(plain, x, params)) if moves else None
    found = next_generation(model, y, params, averaged, path)
    return found._replace(radius=found.radius + 0 * y.sum()), y


def _generations(
    model: Model, params: Params, naive: bool, averaged: bool = False
) -> tuple[Generations, State]:
    """In a wholly susceptible population, or at the disease-free state; checked unless traced."""
    policy, model, params = model.policy, model.without_policy(), bind(model, params)

    def at(params: Params) -> tuple[Generations, State]:
        if naive and model.naive is not None:
            return _at_naive(model.current(params), params, averaged)
        system = structure(model, params)
        moves = not averaged and moves_uninfected(system, params)
        return _at_disease_free(system, params, np.asarray(naive), averaged, moves)

    found, y = at(params)
    if is_traced(found.inconsistent):
        return found, y
    if np.asarray(found.unlisted).any():
        names = ", ".join(np.array(model.states)[np.asarray(found.unlisted)])
        raise InputError(
            f"Infection also comes from {names}, which R0 would leave out. Add that to the "
            f"infected states, which are now {', '.join(model.infected)}."
        )
    if found.inconsistent:
        raise InputError(
            "The new infections do not match the way that the infected states grow, so R0 cannot "
            f"be formed. Return one flow for each of {model.infected} from new_infections, as it "
            f"stands in the field, {_USE_FLOWS}."
        )
    if not is_traced(found.radius) and np.isnan(found.radius):
        raise ConvergenceError(
            "The next-generation matrix could not be formed: the model has no isolated "
            "disease-free state, or infection never ends. Pass naive=[...] to Model, the wholly "
            "susceptible state, and check the rates of recovery. A force that is infinitely steep "
            "at no infection, such as I^0.97, has no R0."
        )
    doubts = []
    if not is_traced(params):
        doubts += left_out(policy, params, "R0" if naive else "Q", lambda p: at(p)[0].radius)
    if found.irregular:
        message = (
            f"The rates rise and fall, but do not repeat every {model.period:g}, so they are taken "
            "at time 0. To have a season averaged, give the model its period."
        )
        doubts.append(Notice("not-periodic", message))
    for doubt in doubts:
        warnings.warn(f"{doubt.code}: {doubt.message}", RatesAssumed, stacklevel=3)
    return found, y


def reproduction_number(model: Model, params: Params, *, averaged: bool = False) -> Array:
    """R0: the spectral radius of the next-generation matrix in a wholly susceptible population.

    For a bare function that is `model.naive`, or else the disease-free state. No policy is in
    force. Rates that repeat every `model.period` give the R0 of a periodic model, or that of their
    mean if `averaged`; others are taken at time 0. A passage through a vector is two generations.
    It works under jit, vmap and grad.
    """
    return _generations(model, params, naive=True, averaged=averaged)[0].radius


def invasion_threshold(model: Model, params: Params) -> Array:
    """Q: the reproduction number at the disease-free state, where some may be vaccinated.

    Infection can invade when Q > 1. With a season, that state may itself be periodic. It works
    under jit, vmap and grad.
    """
    return _generations(model, params, naive=False)[0].radius


@TieredProgram
def _between_people(found: Generations) -> Array:
    """The type reproduction number (Roberts & Heesterbeek, Proc. R. Soc. B 270:1359, 2003)."""
    own = found.people[:, None] * found.matrix
    others, size = found.matrix - own, len(own)
    passed = solve((jnp.eye(size) - others).T, own.T, jnp.ones(size)).T
    persists = spectral_radius(jax.lax.stop_gradient(others)) >= 1
    return jnp.where(persists, jnp.inf, spectral_radius(passed)) + 0 * found.radius


@TieredProgram
def _coverage(number: Array) -> Array:
    return jnp.where(jnp.isinf(number), jnp.inf, 1 - 1 / jnp.maximum(number, 1.0))


def _may_be_species(model: Model, found: Generations, y: State) -> bool:
    """Whether a bare function has several susceptible groups that infect one another."""
    if model.declaration or tuple(model.hosts) != tuple(model.states) or is_traced((found, y)):
        return False
    matrix = np.asarray(found.matrix)[: len(model.infected), : len(model.infected)]
    entered = matrix.any(axis=1)
    between = (matrix - np.diag(np.diag(matrix)))[entered][:, entered]
    return bool(between.any()) and np.count_nonzero(y) != 1


def critical_coverage(model: Model, params: Params) -> Array:
    """The share of people who must be immune for infection not to invade, or 0 if R0 ≤ 1.

    It is 1 − 1/R0, the same in every group, unless infection also passes through states that are
    not `model.hosts`. If it persists in those alone, no coverage is enough and this is infinite.
    Under a backward bifurcation, ending an infection that is already endemic takes more.
    """
    found, y = _generations(model, params, naive=True)
    if _may_be_species(model, found, y):
        message = (
            "Several groups infect one another, and coverage and incidence count them all as "
            "people. If some are vectors or animals, name the people with Model(hosts=[...]), "
            f"{_USE_FLOWS}."
        )
        warnings.warn(f"assumed-hosts: {message}", stacklevel=2)
    if set(model.infected) <= set(model.hosts):
        return _coverage(found.radius)
    return _coverage(_between_people(found))
