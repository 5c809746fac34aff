"""The first Lyapunov coefficient of a Hopf point.

Kuznetsov, Elements of Applied Bifurcation Theory, eq. 5.39, with the characteristic matrix in
place of λ − A, so that it also holds with a delay.
"""

import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.dynamics.newton import solve
from jaxepi.dynamics.system import System
from jaxepi.models.parameters import Params


def _derivative(field: Callable[[Array], Array], x: Array, *directions: Array) -> Array:
    """The multilinear derivative of a real field along complex directions."""

    def along(parts: Array) -> Array:
        function = field
        for part in parts:
            function = (lambda f, v: lambda x: jax.jvp(f, (x,), (v,))[1])(function, part)
        return function(x)

    picks = np.array(list(itertools.product((0, 1), repeat=len(directions))))
    parts = jnp.stack([jnp.stack([direction.real, direction.imag]) for direction in directions])
    values = jax.vmap(along)(parts[np.arange(len(directions)), picks])
    return (1j ** picks.sum(axis=1)[:, None] * values).sum(axis=0)


def lyapunov_coefficient(
    system: System, params: Params, x: Array, jacobian: Array, frequency: Array, pivot: int
) -> Array:
    """Negative if supercritical. The mode has unit relative amplitude in coordinate `pivot`.

    So it has no units. It is 0 if it is lost in rounding error.
    """
    lag, magnitude = system.lag(params), system.magnitude(x)
    is_pivot = np.arange(len(x)) == pivot
    lagged = (np.arange(len(x)) == len(x) - 1) & (lag is not None)
    lag = 0.0 if lag is None else lag

    def characteristic(root: Any) -> Array:
        return jnp.diag(jnp.where(lagged, jnp.exp(root * lag) - 1, root)) - jacobian

    def null_vector(matrix: Array, sizes: Array) -> Array:
        pinned = jnp.where(is_pivot[:, None], is_pivot, matrix)
        return solve(pinned, is_pivot[:, None].astype(complex), sizes)[:, 0]

    def field(x: Array) -> Array:
        return system.field(x, params)

    root = 1j * frequency
    q = null_vector(characteristic(root), magnitude) * magnitude[pivot]
    p = null_vector(characteristic(root).T, 1 / jnp.where(magnitude > 0, magnitude, 1.0))
    p /= (p * jnp.where(lagged, lag * jnp.exp(root * lag), 1.0) * q).sum()
    mates = jnp.stack([q, q.conj()])
    forcing = jax.vmap(lambda mate: _derivative(field, x, q, mate))(mates)
    matrices = jnp.stack([characteristic(2 * root), characteristic(0 * root)])
    harmonics = jax.vmap(lambda a, b: solve(a, b[:, None], magnitude)[:, 0])(matrices, forcing)
    double, mean = jax.vmap(lambda a, b: _derivative(field, x, a, b))(mates[::-1], harmonics)
    terms = p * jnp.stack([_derivative(field, x, q, q, q.conj()), double, 2 * mean])
    total = terms.sum().real
    return jnp.where(abs(total) < 1e-13 * abs(terms).sum(), 0.0, total / (2 * frequency))
