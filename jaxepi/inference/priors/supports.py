"""Where a numpyro distribution lives. One that is built from others may claim far more."""

import math

import jax
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from jaxepi.errors import InputError


def _parts(prior: dist.Distribution) -> list[dist.Distribution]:
    names = ("base_dist", "_component_distribution", "_component_distributions")
    found = [vars(prior).get(name) for name in names]
    return [each for item in found if item for each in (item if isinstance(item, list) else [item])]


def _of_each_element(constraint: constraints.Constraint) -> constraints.Constraint:
    while hasattr(constraint, "base_constraint"):
        constraint = constraint.base_constraint
    return constraint


def check_support(name: str, prior: dist.Distribution) -> None:
    """Each element has a coordinate of its own, so none may be bound by the others."""
    own = _of_each_element(prior.support)
    if own.is_discrete:
        raise InputError(f"The prior of {name} must be continuous. Give another.")
    if own.event_dim:
        raise InputError(
            f"The prior of {name} ties its elements by a constraint, as a Dirichlet does. Give "
            "free elements a prior, and normalise or sort them in the model."
        )


def _spread_over(prior: dist.Distribution, ends: np.ndarray) -> np.ndarray:
    """A part's ends, for each element of the whole."""
    if isinstance(prior, dist.MixtureSameFamily):
        axis = len(prior.batch_shape)
        ends = np.stack([ends[0].min(axis), ends[1].max(axis)])
    try:
        return np.stack([np.broadcast_to(end, prior.shape()) for end in ends])
    except ValueError:
        return np.stack([np.full(prior.shape(), end) for end in (ends.min(), ends.max())])


def support(prior: dist.Distribution) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest value that each element can take."""
    own = _of_each_element(prior.support)
    low = np.full(prior.shape(), np.asarray(getattr(own, "lower_bound", -math.inf), float))
    high = np.full(prior.shape(), np.asarray(getattr(own, "upper_bound", math.inf), float))
    transforms = getattr(prior, "transforms", ())
    if not (parts := _parts(prior)) or any(each.domain.event_dim for each in transforms):
        return low, high
    spans = np.array([_spread_over(prior, np.array(support(part))) for part in parts])
    least, most = spans[:, 0].min(axis=0), spans[:, 1].max(axis=0)
    for transform in transforms:
        # Every transform of one number is monotonic on each side of zero.
        images = np.asarray(transform(np.array([least, most, np.clip(0.0, least, most)])))
        least, most = images.min(axis=0), images.max(axis=0)
    return np.fmax(low, least), np.fmin(high, most)


def check_draws(
    name: str, prior: dist.Distribution, quantiles: np.ndarray, low: np.ndarray, high: np.ndarray
) -> None:
    """Refuse a composite prior whose density, which gave the quantiles, belies its own draws.

    Each element has a column of `quantiles`.
    """
    if not _parts(prior) or type(prior) is dist.LogNormal:  # The commonest needs no check.
        return
    draws = np.asarray(prior.sample(jax.random.key(0), (4000,))).reshape(4000, -1)
    # By the Dvoretzky–Kiefer–Wolfowitz bound, chance alone passes this once in ten million priors.
    limit = math.sqrt(9 + math.log(len(low)) / 2)
    for own, levels, least, most in zip(draws.T, quantiles.T, low, high, strict=True):
        own = np.sort(own[(own >= least) & (own <= most)])
        below = np.searchsorted(own, levels) / max(len(own), 1)
        if np.abs(below - np.linspace(0, 1, len(below))).max() * len(own) ** 0.5 > limit:
            raise InputError(
                f"The density of the prior of {name} does not match its draws: numpyro ignores the "
                "bounds of its parts. Use a single distribution, transformed or truncated."
            )
