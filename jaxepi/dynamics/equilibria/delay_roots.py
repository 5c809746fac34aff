"""Roots of the transcendental characteristic equation of a model with one delayed signal.

The Jacobian of a `System` with a delay is [[A, b], [c, d − 1]], and the roots solve
1 = e^(−λτ)·G(λ), with G(λ) = c·(λ − A)⁻¹·b + d.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import Scalar

INFINITELY_MANY = 1_000_000
LEADING = 12
_NODES = 24


def _blocks(jacobian: Array) -> tuple[Array, Array, Array, Array]:
    return jacobian[:-1, :-1], jacobian[:-1, -1], jacobian[-1, :-1], jacobian[-1, -1] + 1


def _gain(jacobian: Array, root: Array) -> Array:
    A, b, c, d = _blocks(jacobian)
    return c @ jnp.linalg.solve(root * jnp.eye(len(A)) - A, b.astype(complex)) + d


def _unit_gain_roots(jacobian: Array) -> Array:
    """Zeros of 1 − G(λ)G(−λ): the imaginary ones are the only places where a root can cross.

    They are eigenvalues of a Hamiltonian matrix (Boyd, Balakrishnan & Kabamba, 1989).
    """
    A, b, c, d = _blocks(jacobian)
    slack = 1 - d**2
    closed = A + jnp.outer(b, c) * d / slack
    blocks = [[closed, jnp.outer(b, b) / slack], [-jnp.outer(c, c) / slack, -closed.T]]
    return jnp.linalg.eigvals(jnp.block(blocks))


def unstable_roots(jacobian: Array, lag: Scalar) -> Array:
    """Those unstable with no delay, plus the crossings since (Cooke & van den Driessche, 1986)."""
    A, b, c, d = _blocks(jacobian)
    undelayed = (jnp.linalg.eigvals(A + jnp.outer(b, c) / (1 - d)).real > 0).sum()
    zeros = _unit_gain_roots(jacobian)
    crosses = (zeros.imag > 0) & (jnp.abs(zeros.real) < 1e-8 * zeros.imag)
    frequency = jnp.where(crosses, zeros.imag, 0.0)
    phase = jnp.angle(jax.vmap(lambda w: _gain(jacobian, 1j * w))(frequency)) % (2 * jnp.pi)
    passed = jnp.floor((frequency * lag - phase) / (2 * jnp.pi)) + 1
    # Roots cross rightward at the highest frequency, leftward at the next, and so on.
    direction = 1 - 2 * ((frequency[None] > frequency[:, None]).sum(axis=1) % 2)
    count = undelayed + 2 * jnp.where(crosses, direction * passed, 0.0).sum().astype(int)
    return jnp.where(jnp.abs(d) >= 1, INFINITELY_MANY, count)


@functools.cache
def _differentiation() -> np.ndarray:
    """On Chebyshev nodes from 0 back to −1."""
    nodes = (np.cos(np.pi * np.arange(_NODES + 1) / _NODES) - 1) / 2
    weights = np.r_[2, np.ones(_NODES - 1), 2] * (-1.0) ** np.arange(_NODES + 1)
    matrix = np.outer(weights, 1 / weights) / (nodes[:, None] - nodes + np.eye(_NODES + 1))
    return matrix - np.diag(matrix.sum(axis=1))


def _guesses(jacobian: Array, lag: Scalar) -> Array:
    """By collocation (Breda, Maset & Vermiglio, 2005), and for long delays from G itself."""
    A, b, c, d = _blocks(jacobian)
    derivative, oldest = _differentiation() / lag, np.eye(_NODES)[-1]
    newest = derivative[1:, 0]
    history = derivative[1:, 1:] + d * jnp.outer(newest, oldest)
    roots = jnp.linalg.eigvals(
        jnp.block([[A, jnp.outer(b, oldest)], [jnp.outer(newest, c), history]])
    )
    resolved = (roots.imag >= 0) & (jnp.abs(roots) * lag < 1.5 * _NODES)
    roots = roots[jnp.argsort(jnp.where(resolved, -roots.real, jnp.inf))[:LEADING]]
    poles, zeros = jnp.linalg.eigvals(A), _unit_gain_roots(jacobian)
    frequency = jnp.concatenate([jnp.abs(poles.imag), jnp.sort(zeros.imag)[len(A) :]])
    exponent = jnp.log(jax.vmap(lambda w: _gain(jacobian, 1j * w))(frequency))
    turns = jnp.round((frequency * lag - exponent.imag) / (2 * jnp.pi))[:, None] + np.arange(-1, 2)
    return jnp.concatenate(
        [roots, poles, ((exponent[:, None] + 2j * jnp.pi * turns) / lag).ravel()]
    )


def found_roots(jacobian: Array, lag: Scalar) -> Array:
    """The roots found, each polished on the exact equation, rightmost first; then NaN."""
    A, b, c, d = _blocks(jacobian)

    def iterate(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        root = state[0]
        resolvent, echo = jnp.linalg.inv(root * jnp.eye(len(A)) - A), jnp.exp(-root * lag)
        gain, slope = c @ resolvent @ b + d, -c @ resolvent @ resolvent @ b
        # Newton on det(λ − A)·(1 − echo·gain), which has no poles.
        step = -1 / (jnp.trace(resolvent) + echo * (lag * gain - slope) / (1 - echo * gain))
        exact = ~jnp.isfinite(resolvent).all() | (echo * gain == 1)
        step = jnp.where(exact, 0.0, step)
        return root + step, step

    guesses = _guesses(jacobian, lag) * (1 + 1e-9)
    roots, steps = jax.vmap(lambda root: lax.fori_loop(0, 10, iterate, (root, root)))(guesses)
    size = jnp.abs(roots)
    roots = roots.real + 1j * jnp.where(jnp.abs(roots.imag) > 1e-9 * size, jnp.abs(roots.imag), 0.0)
    good = (jnp.abs(steps) <= 1e-9 * size) & jnp.isfinite(size)
    same = (jnp.abs(roots[:, None] - roots) <= 1e-7 * size) & good
    good &= ~jnp.tril(same, -1).any(axis=1)
    roots = jnp.stack([roots, roots.conj()], axis=1).ravel()
    good = jnp.stack([good, good & (roots[::2].imag > 0)], axis=1).ravel()
    order = jnp.argsort(jnp.where(good, -roots.real, jnp.inf))
    return jnp.where(good[order], roots[order], jnp.nan)
