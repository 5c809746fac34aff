"""The endemic state and its leading oscillation, as differentiable functions of the parameters.

Both are found by the search that maps use. Their derivatives, of any order, come from the implicit
function theorem: for the state from its rates, and for the root from its characteristic matrix.
"""

import warnings
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Params
from jaxepi.dynamics.equilibria.newton import implicit_root
from jaxepi.dynamics.equilibria.prevailing import prevailing
from jaxepi.dynamics.equilibria.spectrum import leading_pair, spectrum
from jaxepi.dynamics.equilibria.system import System, prepare
from jaxepi.errors import ConvergenceError, InputError
from jaxepi.models.model import Model
from jaxepi.models.parameters import is_traced
from jaxepi.support.program import TieredProgram


class LeadingOscillation(NamedTuple):
    """The `growth_rate` per day and the `period` in days of small waves about the endemic `state`.

    They are NaN unless the state `oscillates`, and the state is NaN unless it is `endemic`. Both
    are false if the search has not `converged`.
    """

    growth_rate: Array
    period: Array
    state: dict[str, Array]
    endemic: Array
    oscillates: Array
    converged: Array


def _characteristic(jacobian: Array, lag: Array | None, root: Array) -> Array:
    """The matrix that is singular at a root."""
    diagonal = jnp.full(len(jacobian), root)
    if lag is not None:
        diagonal = jnp.append(diagonal[:-1], jnp.exp(root * lag) - 1)
    return jacobian - jnp.diag(diagonal)


def _differentiable_root(jacobian: Array, lag: Array | None, root: Array) -> Array:
    """Bordered by its null vectors the matrix is regular, and its inverse's corner is zero."""
    size = len(jacobian)
    near = lax.stop_gradient(_characteristic(jacobian, lag, root * (1 + 1e-9)))
    guess = np.random.default_rng(0).normal(size=size).astype(complex)
    right, left = jnp.linalg.solve(near, guess), jnp.linalg.solve(near.T, guess)
    row, column = (v.conj() / jnp.abs(v).max() for v in (right, left))

    def corner(parts: Array) -> Array:
        matrix = _characteristic(jacobian, lag, lax.complex(*parts))
        bordered = jnp.block([[matrix, column[:, None]], [row[None], jnp.zeros((1, 1))]])
        value = jnp.linalg.solve(bordered, np.eye(size + 1, dtype=complex)[-1])[-1]
        return jnp.stack([value.real, value.imag])

    return implicit_root(corner, jnp.stack([root.real, root.imag]), jnp.ones(2))


@TieredProgram
def oscillation_of(system: System, params: Params) -> LeadingOscillation:
    """For bound parameters. What is missing is NaN by a product, so that its gradient is too."""
    held = lax.stop_gradient(dict(params))
    found = prevailing(system, held)
    finite = jnp.where(jnp.isfinite(found.jacobian), found.jacobian, 0.0)
    roots = spectrum(finite, system.lag(held), most=None)
    solved = jnp.isfinite(found.jacobian).all() & jnp.isfinite(roots[0])
    converged = found.converged & (solved | (found.number == 0))
    endemic, root = converged & (found.number > 0), leading_pair(roots)
    oscillates = endemic & jnp.isfinite(root)

    # With no logs, the same equations hold whichever strains are absent.
    plain, x = system.plain(), jnp.where(system.logs, jnp.exp(found.x), found.x)
    x = implicit_root(lambda x: plain.field(x, params), x, jnp.abs(x))
    parts = _differentiable_root(plain.jacobian(x, params), system.lag(params), root)
    growth, frequency = parts * jnp.where(oscillates, 1.0, jnp.nan)
    y = jnp.append(plain.settled(x, params), x[len(system.kept) :])
    state = dict(zip(system.names, y * jnp.where(endemic, 1.0, jnp.nan), strict=True))
    return LeadingOscillation(growth, 2 * jnp.pi / frequency, state, endemic, oscillates, converged)


def leading_oscillation(model: Model, params: Params) -> LeadingOscillation:
    """The endemic state and its rightmost complex pair of roots. It works under jit, vmap and grad.

    Small waves halve in log(2) / −`growth_rate` days. A real root may lie further right, as that of
    the total population does. Of several endemic states, it takes the one that maps judge.

    With no endemic state it raises an `InputError`, and with no complex pair it warns and gives the
    state alone. Under jit or vmap what is missing is NaN: see `endemic` and `oscillates`.
    """
    system, bound = prepare(model, params)
    system.require_autonomous("The leading oscillation")
    found = oscillation_of(system, bound)
    found = found._replace(state={name: found.state[name] for name in system.names})
    if is_traced(found.converged):
        return found
    if not found.converged:
        remedy = "See what equilibria finds."
        if is_traced(bound):
            remedy += (
                " If a rate of 0, such as mu, keeps a total constant, hold it out of the grad."
            )
        raise ConvergenceError(f"The search for the endemic state did not converge. {remedy}")
    if not found.endemic:
        raise InputError(
            "There is no endemic state at these parameters, so it has no oscillation. Infection "
            "persists only if it can invade, and births or waning renew the susceptibles."
        )
    if not found.oscillates:
        message = (
            "no-oscillation: The endemic state has no complex pair of roots, so growth_rate and "
            "period are NaN. Its real roots are in equilibria."
        )
        warnings.warn(message, stacklevel=2)
    return found
