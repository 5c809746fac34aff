"""The prior of one parameter as compiled code takes it: a few terms, however long its array.

A parameter is given as a number, a distribution of any shape, or a list of those. The priors in a
list that are of one kind are stacked into one term.
"""

import math
from collections.abc import Iterator
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.lax import lgamma
from jax.scipy.special import xlog1py, xlogy

from jaxepi.inference.priors.named import Prior
from jaxepi.inference.priors.supports import check_support
from jaxepi.models.arrays import Given, entries


class Ordered(eqx.Module):
    """A distribution with its arrays and settings in a fixed order.

    numpyro orders them by string hash, which differs between processes, so that compiled code
    would never be found in a persistent cache.
    """

    arrays: dict[str, Any]
    kind: Any = eqx.field(static=True)
    settings: Any = eqx.field(static=True)

    @classmethod
    def of(cls, value: Any) -> Any:
        if not isinstance(value, dist.Distribution):
            return jax.tree.map(lambda leaf: np.asarray(leaf, float), value)
        arrays, settings = value.tree_flatten()
        named = zip(value.gather_pytree_data_fields(), arrays, strict=True)
        settings = tuple(sorted(zip(value.gather_pytree_aux_fields(), settings, strict=True)))
        return cls({name: cls.of(item) for name, item in named}, type(value), settings)

    def distribution(self) -> Any:
        items = [self.arrays[name] for name in self.kind.gather_pytree_data_fields()]
        arrays = [item.distribution() if isinstance(item, Ordered) else item for item in items]
        settings = [dict(self.settings)[name] for name in self.kind.gather_pytree_aux_fields()]
        return self.kind.tree_unflatten(tuple(settings), arrays)


def _log_prob(prior: dist.Distribution, values: Array) -> Array:
    if type(prior) is not dist.Beta:
        return prior.log_prob(values)
    # numpyro's takes a thousand operations, and half a second in each program that holds it.
    a, b = prior.concentration1, prior.concentration0
    return xlogy(a - 1, values) + xlog1py(b - 1, -values) + lgamma(a + b) - lgamma(a) - lgamma(b)


class Term(eqx.Module):
    """Priors of one kind and shape, stacked. Each has a row of `places` among the free elements.

    A prior of the whole parameter is not stacked, and has no places.
    """

    priors: Ordered
    places: np.ndarray | None
    correlated: bool

    def each(self, size: int) -> Iterator[tuple[dist.Distribution, np.ndarray]]:
        """Each prior, with its places among the `size` free elements."""
        if self.places is None:
            yield self.priors.distribution(), np.arange(size)
            return
        for row, places in enumerate(self.places):
            yield jax.tree.map(lambda leaf, at=row: leaf[at], self.priors).distribution(), places

    def log_density(self, values: Array) -> Array:
        """Of each free element, or 0 if it is another term's. A joint density is shared equally."""

        def of(ordered: Ordered, values: Array) -> Array:
            prior = ordered.distribution()
            density = _log_prob(prior, values.reshape(prior.shape()))
            count = math.prod(prior.event_shape)
            shares = jnp.broadcast_to(jnp.reshape(density, (-1, 1)), (density.size, count))
            return shares.reshape(values.shape) / count

        if self.places is None:
            return of(self.priors, values)
        densities = jax.vmap(of)(self.priors, values[self.places])
        return jnp.zeros_like(values).at[self.places].set(densities, unique_indices=True)


def is_free(given: Given) -> bool:
    """Whether any element is estimated."""
    return any(isinstance(each, Prior | dist.Distribution | str) for each in entries(given))


def as_distribution(name: str, given: Prior | dist.Distribution) -> dist.Distribution:
    prior = given.distribution() if isinstance(given, Prior) else given
    while isinstance(prior, dist.Independent):
        prior = prior.base_dist
    check_support(name, prior)
    return prior


def terms_of(priors: list[dist.Distribution]) -> tuple[Term, ...]:
    """For priors that cover the free elements in turn."""
    if len(priors) == 1:
        return (Term(Ordered.of(priors[0]), None, bool(priors[0].event_shape)),)
    forms: list[tuple] = []
    members: list[list[tuple]] = []
    start = 0
    for prior in priors:
        leaves, structure = jax.tree.flatten(Ordered.of(prior))
        if (form := (structure, [*map(np.shape, leaves)], bool(prior.event_shape))) not in forms:
            forms.append(form)
            members.append([])
        stop = start + math.prod(prior.shape())
        members[forms.index(form)].append((np.arange(start, stop), *leaves))
        start = stop
    terms = []
    for (structure, _, correlated), own in zip(forms, members, strict=True):
        places, *leaves = map(np.stack, zip(*own, strict=True))
        terms.append(Term(jax.tree.unflatten(structure, leaves), places, correlated))
    return tuple(terms)
