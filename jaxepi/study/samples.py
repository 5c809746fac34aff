"""Samples of parameters for a sweep, from ranges and from priors."""

from collections.abc import Callable, Mapping
from numbers import Real

import numpy as np

from jaxepi.errors import InputError
from jaxepi.models.arrays import Given, element_names, entries, placeholders, shape_of
from jaxepi.models.model import Model
from jaxepi.models.parameters import Parameter
from jaxepi.study.values import choice
from jaxepi.support.tables import DataFrame
from jaxepi.sweep.sampling.designs import unit_points

type Quantile = Callable[[np.ndarray], np.ndarray]


def _of_range(name: str, span: tuple, known: Parameter) -> Quantile:
    ends = span[:2]
    if (
        len(ends) < 2
        or not all(isinstance(x, Real) for x in ends)
        or span[2:] not in ((), ("log",))
    ):
        raise InputError(
            f'{name} = {span!r} is not a range. Give (low, high) or (low, high, "log").'
        )
    low, high = map(float, ends)
    if not -np.inf < low < high < np.inf:
        raise InputError(
            f"The range of {name}, from {low:g} to {high:g}, is not usable. Give two finite "
            "numbers, the lower first."
        )
    known._replace(excludes_low=False).check(name, np.array([low, high]))
    if not span[2:]:
        return lambda levels: low + (high - low) * levels
    if low <= 0:
        raise InputError(
            f"The range of {name} is in logs, so it must start above 0. Raise its start."
        )
    return lambda levels: np.clip(low * (high / low) ** levels, low, high)


def _quantile(name: str, given: Given, model: Model | None) -> Quantile:
    known = (model.parameter(name) if model else None) or Parameter()
    if type(given) in (tuple, list):
        return _of_range(name, tuple(given), known)
    # Ranges alone need no numpyro.
    from jaxepi.inference.priors.table import quantile_function

    return quantile_function(name, given, known)


def priors_of(model: Model, parameters: Mapping[str, Given], drifting: bool) -> dict[str, Given]:
    """Those of a study's `parameters` that are not fixed, with each group's under its own name."""
    read = model.usage(placeholders(parameters)).read
    read |= {name for each in model.drift if drifting for name in each.parameters()}
    found: dict[str, Given] = {}
    for name, given in parameters.items():
        axes = model.axes(name, shape_of(given))
        own = zip(element_names(name, axes), entries(given), strict=True)
        free = {k: prior for k, prior in own if name in read and not isinstance(prior, Real)}
        if free and axes and "group" not in axes:
            raise InputError(f"{name} is an array, which a sweep cannot vary. Fix it with --set.")
        found |= free
    return found


def sample_parameters(
    ranges: Mapping[str, Given],
    n: int,
    *,
    method: str = "sobol",
    seed: int = 0,
    model: Model | None = None,
) -> DataFrame:
    """A table of `n` points that fill the ranges evenly, for the `samples` of a sweep.

    Each parameter has `(low, high)`, `(low, high, "log")`, or a prior of one number as `fit` takes
    it. With `model`, a prior is cut to its parameter's range, as in a fit.

    `method` is "sobol", for which `n` is a power of 2, "latin-hypercube", or "saltelli". The last
    gives the n·(d + 2) Sobol points that `sobol_indices` needs for d parameters.

    `ranges` are those keywords. The same `seed` gives the same points.
    """
    if not isinstance(ranges, Mapping) or not ranges:
        raise InputError("There is nothing to sample. Give a parameter a range or a prior.")
    levels = unit_points(choice(str(method)), n, len(ranges), seed)
    import pandas as pd

    columns = zip(ranges.items(), levels.T, strict=True)
    return pd.DataFrame(
        {name: _quantile(name, given, model)(own) for (name, given), own in columns}
    )
