"""Where a numpyro distribution lives. One that is built from others may claim far more."""

import math

import jax
import numpy as np
import numpyro.distributions as dist

from jaxepi.errors import InputError


def _parts(prior: dist.Distribution) -> list[dist.Distribution]:
    names = ("base_dist", "_component_distribution", "_component_distributions")
    found = [vars(prior).get(name) for name in names]
    return [each for item in found if item for each in (item if isinstance(item, list) else [item])]


def support(prior: dist.Distribution) -> tuple[float, float]:
    """The least and greatest value that the prior can take."""
    low = float(np.min(getattr(prior.support, "lower_bound", -math.inf)))
    high = float(np.max(getattr(prior.support, "upper_bound", math.inf)))
    if not (parts := _parts(prior)):
        return low, high
    spans = np.array([support(part) for part in parts])
    ends = np.array([spans.min(), spans.max()])
    for transform in getattr(prior, "transforms", ()):
        # Every transform of one number is monotonic on each side of zero.
        inside = [0.0] * bool(ends[0] < 0 < ends[1])
        images = np.asarray(transform(np.array([*ends, *inside])))
        ends = np.array([images.min(), images.max()])
    return float(np.fmax(low, ends[0])), float(np.fmin(high, ends[1]))


def check_draws(
    name: str, prior: dist.Distribution, quantiles: np.ndarray, ends: tuple[float, float]
) -> None:
    """Refuse a composite prior whose density, which gave the quantiles, belies its own draws."""
    if not _parts(prior):
        return
    draws = np.asarray(prior.sample(jax.random.key(0), (4000,)))
    draws = np.sort(draws[(draws >= ends[0]) & (draws <= ends[1])])
    below = np.searchsorted(draws, quantiles) / max(len(draws), 1)
    # By the Dvoretzky–Kiefer–Wolfowitz bound, chance alone does this once in ten million.
    if len(draws) and np.abs(below - np.linspace(0, 1, len(below))).max() > 3 / len(draws) ** 0.5:
        raise InputError(
            f"The density of the prior of {name} does not match its draws: numpyro ignores the "
            "bounds of its parts. Use a single distribution, transformed or truncated."
        )
