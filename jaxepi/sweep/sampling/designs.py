"""Points in the unit cube, with a row for each sample."""

from numbers import Integral

import numpy as np
from scipy.stats import qmc

from jaxepi.errors import InputError, suggest

METHODS = ("sobol", "latin-hypercube", "saltelli")
_MOST_VALUES = 2**28


def unit_points(method: str, n: int, dimensions: int, seed: int) -> np.ndarray:
    """Saltelli's design is two samples, A and B, and then A with each column in turn from B."""
    if method not in METHODS:
        raise InputError(f"Unknown sampling method '{method}'. {suggest(method, METHODS)}")
    if not isinstance(n, Integral) or n < 2:
        raise InputError(f"{n!r} is no number of samples. Give a whole number of 2 or more.")
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed = {seed!r} will not do. Give a whole number of 0 or more.")
    if (
        rows := int(n) * (dimensions + 2 if method == "saltelli" else 1)
    ) * dimensions > _MOST_VALUES:
        raise InputError(f"{rows:,} samples of {dimensions} parameters are too many. Take fewer.")
    if method == "latin-hypercube":
        return qmc.LatinHypercube(dimensions, rng=seed).random(n)
    if n & (n - 1):
        above = 1 << int(n).bit_length()
        raise InputError(
            f"Sobol points are balanced only in powers of 2, and {n} is none. Take {above // 2} "
            f"or {above}."
        )
    if method == "sobol":
        return qmc.Sobol(dimensions, bits=64, rng=seed).random(n)
    if dimensions < 2:
        raise InputError("Sobol indices compare parameters. Give two or more a range or a prior.")
    a, b = np.hsplit(qmc.Sobol(2 * dimensions, bits=64, rng=seed).random(n), 2)
    return np.vstack([a, b, *(np.where(own, b, a) for own in np.eye(dimensions, dtype=bool))])


def saltelli_order(points: np.ndarray) -> list[int] | None:
    """The column that each mixed block takes from B, or None if this is not Saltelli's design."""
    rows, dimensions = points.shape
    n, rest = divmod(rows, dimensions + 2)
    if rest or dimensions < 2 or n < 2 or n & (n - 1):
        return None
    a, b, *mixed = points.reshape(-1, n, dimensions)
    order = [int((block != a).any(axis=0).argmax()) for block in mixed]
    expected = [np.where(np.arange(dimensions) == column, b, a) for column in order]
    return order if len(set(order)) == dimensions and np.array_equal(mixed, expected) else None
