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


class _CutPrior(dist.Distribution):
    """A block's prior, cut to its range and not scaled to make up for that.

    If its elements have no one kind of `support`, it is of their unconstrained coordinates.
    """

    pytree_aux_fields = ("space", "block", "table", "plain")

    def __init__(self, space: Space, block: Block, table: PriorTable) -> None:
        self.space, self.block, self.table = space, block, table
        self.plain = block.held is None and len({*space.kinds[block.span]}) == 1
        super().__init__((), block.shape if self.plain else space.low[block.span].shape)

    @property
    def support(self) -> Any:
        span = self.block.span
        low, high = (x[span].reshape(self.event_shape) for x in (self.space.low, self.space.high))
        each = {
            "real": constraints.real,
            "above": constraints.greater_than(low),
            "below": constraints.less_than(high),
            "interval": constraints.interval(low, high),
        }[self.space.kinds[span.start] if self.plain else "real"]
        return constraints.independent(each, len(self.event_shape)) if self.event_shape else each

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


def sample_site(space: Space, block: Block, table: PriorTable) -> Any:
    if (prior := _CutPrior(space, block, table)).plain:
        return numpyro.sample(block.name, prior)
    own: Any = numpyro.sample(f"{block.name}_unconstrained", prior)
    return numpyro.deterministic(block.name, space.params(prior.whole_z(own))[block.name])
