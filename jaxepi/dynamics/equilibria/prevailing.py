"""The one endemic state by which a map or a forecast judges a model, in compiled code."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.endemic import Endemic, endemic_states
from jaxepi.dynamics.equilibria.spectrum import unstable_count
from jaxepi.dynamics.equilibria.system import System


class Prevailing(NamedTuple):
    """`x` has minus infinity as the logarithm of an absent strain, and is NaN if `number` is 0."""

    x: Array
    jacobian: Array
    number: Array  # Of all the endemic states.
    converged: Array
    stable: Array | None  # How many of them are, if they were counted.
    floor: Array  # That of `Endemic`, on the first face.


def _judged(face: System, params: Params, found: Endemic) -> tuple[Array, ...]:
    """For each state: x, its Jacobian, its unstable roots, and whether another strain invades."""
    absent = face.infected & ~face.logs

    def judge(x: Array) -> tuple[Array, ...]:
        jacobian = face.jacobian(x, params)
        invaded = absent.any() and unstable_count(jacobian[absent][:, absent]) > 0
        roots = unstable_count(jacobian, face.lag(params))
        return jnp.where(absent, -jnp.inf, x), jacobian, roots, jnp.asarray(invaded)

    return lax.map(judge, found.states)


def prevailing(system: System, params: Params, counting: bool = False) -> Prevailing:
    """The state with the most infection, of those that no absent strain can invade.

    If each state that was found can be invaded, then one was missed, and `converged` is false.
    """
    known: dict[System, Endemic] = {}
    searches = [(face, endemic_states(face, params, known)) for face in system.faces]
    floor = searches[0][1].floor
    if system.faces == (system,):
        x, found = searches[0][1].highest, searches[0][1]
        stable = (_judged(system, params, found)[2] == 0).sum() if counting else None
        jacobian = system.jacobian(x, params)
        return Prevailing(x, jacobian, found.number, found.converged, stable, floor)
    judged = [_judged(face, params, found) for face, found in searches]
    states, jacobians, roots, invaded = map(jnp.concatenate, zip(*judged, strict=True))
    stable = (roots == 0).sum()
    exists = ~jnp.isnan(states).any(axis=1)
    candidates = exists & ~invaded
    # Between two strains that each keep the other out lies a saddle, where no run ends.
    attracting = candidates & (roots % 2 == 0)
    candidates = jnp.where(attracting.any(), attracting, candidates)
    best = jnp.argmax(jnp.where(candidates, jnp.exp(states[:, system.logs]).sum(axis=1), -1.0))
    searched = jnp.stack([found.converged | face.divisible for face, found in searches]).all()
    converged = searched & (candidates.any() | ~exists.any())
    return Prevailing(states[best], jacobians[best], exists.sum(), converged, stable, floor)
