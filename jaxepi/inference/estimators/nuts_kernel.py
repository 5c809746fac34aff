"""One transition of the No-U-Turn sampler, for a density that is about a unit normal.

Hoffman & Gelman, J. Mach. Learn. Res. 15:1593 (2014), with Stan's choice among the leaves and its
tests for a U-turn. The step is an angle, and must be under a right angle.
"""

from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxepi.custom_types import PyTree
from jaxepi.support.splitmix import branch, uniform

MAX_DEPTH = 10
# An error in the energy beyond this is a divergence, as in Stan.
_DIVERGENCE = 1000.0
_SIZES = 2 ** np.arange(MAX_DEPTH)[:, None]

# From a position to minus the log density and its gradient.
type Slope = Callable[[Array], tuple[Array, Array]]


class Potential(Protocol):
    """A pytree with minus a log density, which is NaN where it cannot be computed."""

    def potential(self, z: Array) -> Array: ...


class Leaf(NamedTuple):
    x: Array
    momentum: Array
    potential: Array
    gradient: Array

    @property
    def energy(self) -> Array:
        return self.potential + (self.momentum**2).sum() / 2


class Momenta(NamedTuple):
    """Of consecutive leaves."""

    first: Array
    last: Array
    total: Array


class Tree(NamedTuple):
    chosen: Leaf
    log_weight: Array
    steps: Array
    acceptance: Array  # Summed over the steps.
    turned: Array
    diverged: Array
    failed: Array  # The last leaf has no gradient, as after a failed solve.


def _either(condition: Array, new: PyTree, old: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), new, old)


def _uniform(seed: Array, count: Array) -> Array:
    """SplitMix64, unlike JAX's generator, needs no loop."""
    return uniform(branch(seed, count - 1))


def _turned(one: Momenta, other: Momenta) -> Array:
    """Whether two runs make a U-turn: together, or either with the nearest leaf of the other."""

    def turns(first: Array, last: Array, total: Array) -> Array:
        return jnp.minimum((total * first).sum(axis=-1), (total * last).sum(axis=-1)) <= 0

    return (
        turns(one.first, other.last, one.total + other.total)
        | turns(one.first, other.first, one.total + other.first)
        | turns(one.last, other.last, one.last + other.total)
    )


def _leapfrog(slope: Slope, leaf: Leaf, step: Array) -> Leaf:
    """Leapfrog, with weights that make it an exact turn through `step` for a unit normal."""
    drift, kick = jnp.sin(step), jnp.tan(step / 2)
    momentum = leaf.momentum - kick * leaf.gradient
    x = leaf.x + drift * momentum
    potential, gradient = slope(x)
    return Leaf(x, momentum - kick * gradient, potential, gradient)


def _single_leaf(leaf: Leaf, log_weight: float) -> Tree:
    no = jnp.array(False)
    return Tree(leaf, jnp.array(log_weight), jnp.array(0), jnp.zeros(()), no, no, no)


def _subtree(
    slope: Slope, end: Leaf, step: Array, size: Array, energy: Array, seed: Array
) -> tuple[Tree, Leaf, Momenta]:
    """Up to `size` more leaves. It stops if any part that could be a tree of its own turns."""

    def grow(carry: tuple) -> tuple:
        tree, end, *latest = carry
        leaf = _leapfrog(slope, end, step)
        error = leaf.energy - energy
        error = jnp.where(jnp.isfinite(error), error, jnp.inf)
        log_weight = jnp.logaddexp(tree.log_weight, -error)
        taken = _uniform(seed, size + tree.steps) < jnp.exp(-error - log_weight)
        # For the latest run of each size: the momentum before it, its first, and its total.
        opens, fresh = tree.steps & (_SIZES - 1) == 0, [end.momentum, leaf.momentum, 0.0]
        before, first, total = _either(opens, fresh, latest)
        total += leaf.momentum
        halves = (
            Momenta(first[1:], before[:-1], total[1:] - total[:-1]),
            Momenta(first[:-1], leaf.momentum, total[:-1]),
        )
        closes = (tree.steps + 1) & (_SIZES[1:, 0] - 1) == 0
        grown = Tree(
            _either(taken, leaf, tree.chosen),
            log_weight,
            tree.steps + 1,
            tree.acceptance + jnp.exp(jnp.minimum(-error, 0.0)),
            (closes & _turned(*halves)).any(),
            error > _DIVERGENCE,
            jnp.isnan(leaf.gradient).any(),
        )
        return grown, leaf, before, first, total

    def growing(carry: tuple) -> Array:
        return (carry[0].steps < size) & ~carry[0].turned & ~carry[0].diverged

    blank = [jnp.zeros((MAX_DEPTH, len(end.x)))] * 3
    carry: tuple = (_single_leaf(end, -np.inf), end, *blank)
    tree, end, _, first, total = lax.while_loop(growing, grow, carry)
    return tree, end, Momenta(first[-1], end.momentum, total[-1])


def transition(slope: Slope, start: Leaf, step: Array, seed: Array) -> tuple[Tree, Array]:
    """The tree that grows from `start`, and its depth. `seed` is 64 random bits."""

    def double(carry: tuple) -> tuple:
        tree, depth, ends, total = carry
        turn, choice = _uniform(seed, 2**MAX_DEPTH + 2 * depth + np.arange(2))
        forward = turn < 0.5
        far, near = _either(forward, ends, ends[::-1])
        new, end, run = _subtree(
            slope, near, jnp.where(forward, step, -step), 1 << depth, start.energy, seed
        )
        taken = ~new.turned & ~new.diverged & (choice < jnp.exp(new.log_weight - tree.log_weight))
        whole = new._replace(
            chosen=_either(taken, new.chosen, tree.chosen),
            log_weight=jnp.logaddexp(tree.log_weight, new.log_weight),
            steps=tree.steps + new.steps,
            acceptance=tree.acceptance + new.acceptance,
            turned=new.turned | _turned(Momenta(far.momentum, near.momentum, total), run),
        )
        return whole, depth + 1, _either(forward, (far, end), (end, far)), total + run.total

    def doubling(carry: tuple) -> Array:
        tree, depth = carry[:2]
        return (depth < jnp.where(step == 0, 1, MAX_DEPTH)) & ~tree.turned & ~tree.diverged

    first = (_single_leaf(start, 0.0), jnp.array(0), (start, start), start.momentum)
    return lax.while_loop(doubling, double, first)[:2]
