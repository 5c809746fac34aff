"""A free parameter as a site of a numpyro model."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from jaxepi.inference.density.log_density import PriorTable
from jaxepi.inference.priors.space import Block, Space


def _is_plain(space: Space, block: Block) -> bool:
    return block.held is None and len({*space.kinds[block.span]}) == 1


def _support(space: Space, block: Block, shape: tuple[int, ...]) -> Any:
    low, high = (x[block.span].reshape(shape) for x in (space.low, space.high))
    each = {
        "real": constraints.real,
        "above": constraints.greater_than(low),
        "below": constraints.less_than(high),
        "interval": constraints.interval(low, high),
    }[space.kinds[block.span.start] if _is_plain(space, block) else "real"]
    return constraints.independent(each, len(shape)) if shape else each


class _CutPrior(dist.Distribution):
    """A block's prior, cut to its range and not scaled to make up for that.

    If its elements have no one kind of `support`, it is of their unconstrained coordinates.
    """

    pytree_aux_fields = ("space", "block", "table", "plain")

    def __init__(self, space: Space, block: Block, table: PriorTable) -> None:
        self.space, self.block, self.table = space, block, table
        self.plain = _is_plain(space, block)
        super().__init__((), block.shape if self.plain else space.low[block.span].shape)

    @property
    def support(self) -> Any:
        return _support(self.space, self.block, self.event_shape)

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        draws = self.space.values(self.table.draws) if self.plain else self.table.draws
        rows = jax.random.randint(key, sample_shape, 0, len(draws))
        return jnp.asarray(draws[:, self.block.span])[rows].reshape(self.shape(sample_shape))

    def whole_z(self, own: Array) -> Array:
        return jnp.asarray(self.table.median).at[self.block.span].set(own)

    def log_prob(self, value: Any, intermediates: Any = None) -> Array:
        space, span = self.space, self.block.span

        def of_one(flat: Array) -> Array:
            z = self.whole_z(space.coordinates(flat, span, jnp) if self.plain else flat)
            return (space.log_priors(z) - self.plain * space.log_slopes(z, jnp))[span].sum()

        leading = np.shape(value)[: np.ndim(value) - len(self.event_shape)]
        return jnp.vectorize(of_one, signature="(n)->()")(jnp.reshape(value, (*leading, -1)))


def flat_site(space: Space, block: Block) -> Any:
    """A site with no density of its own. Gives its coordinates, and the log of its Jacobian."""
    span, blank = block.span, jnp.zeros(len(space.names))
    if _is_plain(space, block):
        flat = dist.ImproperUniform(_support(space, block, block.shape), (), block.shape)
        own = space.coordinates(jnp.ravel(numpyro.sample(block.name, flat)), span, jnp)
        return own, space.log_slopes(blank.at[span].set(own), jnp)[span].sum()
    flat = dist.ImproperUniform(constraints.real, (), space.low[span].shape)
    own = numpyro.sample(f"{block.name}_unconstrained", flat)
    numpyro.deterministic(block.name, space.params(blank.at[span].set(own))[block.name])
    return own, 0.0


def sample_site(space: Space, block: Block, table: PriorTable) -> Any:
    if (prior := _CutPrior(space, block, table)).plain:
        return numpyro.sample(block.name, prior)
    own: Any = numpyro.sample(f"{block.name}_unconstrained", prior)
    return numpyro.deterministic(block.name, space.params(prior.whole_z(own))[block.name])
