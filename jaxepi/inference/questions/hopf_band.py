"""The Hopf boundary of each draw of a fit, over the two axes of its stability map."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from jaxepi.dynamics.equilibria.system import System
from jaxepi.dynamics.hopf.boundary import hopf_curve
from jaxepi.dynamics.hopf.draws import TrackedCurves, track_hopf_curve
from jaxepi.errors import Notice
from jaxepi.inference.filters.draws import Draws, count_of, first_draw, rows_of


def hopf_band(
    system: System, draws: Draws, axes: Mapping[str, np.ndarray], every: int, unstable: np.ndarray
) -> TrackedCurves | None:
    """`unstable` holds the verdicts on the map, searched point by point, for `every` so many draws.

    They say where to start, and whether a curve was missed. A boundary that is no Hopf curve gives
    None, as does an axis that is part of an array.
    """
    ranges = {name: (values.min(), values.max()) for name, values in axes.items()}
    first, mixed = first_draw(draws), np.minimum((unstable == 0).sum(1), (unstable == 1).sum(1))
    plain = all("[" not in name and not np.ndim(first.get(name, 0)) for name in axes)
    if not (plain and mixed.any() and all(low < high for low, high in ranges.values())):
        return None
    own = {name: values for name, values in draws.items() if name != "_draw"}
    middle = {name: np.median(v, axis=0) if np.ndim(v) else v for name, v in own.items()}
    clearest = {name: v[mixed.argmax() * every] if np.ndim(v) else v for name, v in own.items()}
    for params in (middle, clearest):
        if (boundary := hopf_curve(system.model, params, through=None, **ranges)).curves:
            break
    else:
        return None
    # A large system or a delay costs a hundred times as much a draw.
    rows = np.arange(0, count_of(draws), 1 if system.written_out else every)
    some = rows_of(own, rows)
    tracked = track_hopf_curve(boundary, some | {next(iter(axes)): np.zeros(len(rows))})
    found = np.array([bool(curves) for curves in tracked.curves])
    missed = (mixed > 0) & ~found[rows % every == 0]
    share = max(missed.mean(), (found & ~tracked.converged).mean())
    message = (
        f"The band lacks some or all of the boundary in about {share:.1%} of the draws. The "
        "probabilities do not depend on it."
    )
    return replace(tracked, warnings=(Notice("incomplete-band", message),) if share else ())
