"""Random bits that are a fixed function of a seed and a counter, and so need no state."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# 64 random bits for each run. They give one variate, or further bits by `branch`.
type Bits = Array


def branch(bits: Bits, counter: int | Array | np.ndarray) -> Bits:
    """Independent bits for each `counter`: SplitMix64, of Steele, Lea & Flood (2014)."""
    x = bits + (jnp.asarray(counter).astype(jnp.uint64) + 1) * np.uint64(0x9E3779B97F4A7C15)
    x = (x ^ (x >> 30)) * np.uint64(0xBF58476D1CE4E5B9)
    x = (x ^ (x >> 27)) * np.uint64(0x94D049BB133111EB)
    return x ^ (x >> 31)


def uniform(bits: Bits) -> Array:
    """Strictly between 0 and 1."""
    return lax.bitcast_convert_type(bits >> 12 | np.uint64(0x3FF << 52), float) - (1 - 2.0**-53)
