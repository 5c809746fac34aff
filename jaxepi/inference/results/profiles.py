"""The profiles of a fit by particles: as it keeps them, as its intervals, and what they warn of."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from jaxepi.errors import Notice
from jaxepi.inference.checks.identifiability import by_array
from jaxepi.inference.estimators.noisy_profile import DROP_95, Curve
from jaxepi.inference.posterior.posterior import Posterior
from jaxepi.inference.results.fit import Table
from jaxepi.series.wording import listing

if TYPE_CHECKING:
    import xarray as xr


def values_of(density: Posterior, index: int, z: Sequence[float] | np.ndarray) -> np.ndarray:
    """Of one coordinate. An infinite one is at the end of its range."""
    return density.space.values(np.outer(z, np.ones(len(density.unit))))[:, index]


def profile_group(density: Posterior, top: np.ndarray, curves: dict[int, Curve]) -> "xr.Dataset":
    """By parameter, in its own values. Shorter curves are padded with NaN."""
    import xarray as xr

    points, rows = max(len(each.z) for each in curves.values()), []
    for index, curve in curves.items():
        ends = values_of(density, index, curve.ends)
        order, rest = np.argsort(ends), np.full(points - len(curve.z), np.nan)
        along = {"value": values_of(density, index, curve.z), "log_density": curve.heights}
        sides = {"end": ends, "open": np.isinf(curve.ends), "settled": curve.sure}
        row = {k: ("point", np.r_[v, rest]) for k, v in (along | {"smooth": curve.smooth}).items()}
        row |= {key: ("side", values[order]) for key, values in sides.items()}
        estimate = density.space.values(top)[index]
        rows.append(xr.Dataset({**row, "estimate": estimate, "cut": curve.drop}))
    names = [density.space.names[index] for index in curves]
    return xr.concat(rows, "parameter").assign_coords(parameter=names, side=["low", "high"])


def profile_rows(density: Posterior, top: np.ndarray, curves: Sequence[Curve]) -> Table:
    """The sd is that of a normal estimate with an interval as wide."""
    space, table = density.space, {}
    for index, (name, curve) in enumerate(zip(space.names, curves, strict=True)):
        low, high = np.sort(values_of(density, index, curve.ends)).tolist()
        sd = np.ptp(curve.ends) / np.sqrt(8 * DROP_95) * abs(space.slopes(top)[index])
        estimate = float(space.values(top)[index])
        table[name] = {"estimate": estimate, "sd": float(sd), "low": low, "high": high}
    return table


def unsettled_message(names: Sequence[str]) -> str:
    return (
        f"The profile of {listing(by_array(names))} did not settle in the runs allowed: an end "
        "still moved, or was left open where the data may set one. Raise particles, or fix "
        "parameters that the data hardly determine."
    )


def profile_notices(density: Posterior, curves: Sequence[Curve], dropped: float) -> list[Notice]:
    """`dropped` is the share of the Laplace draws that fit badly."""
    names = [x for x, own in zip(density.space.names, curves, strict=True) if not own.sure.all()]
    notices = [Notice("unsettled-profile", unsettled_message(names))] if names else []
    message = (
        f"The density is far from normal: {dropped:.0%} of the Laplace draws fit badly and were "
        "dropped. The parameters' intervals allow for that, but bands and the intervals of derived "
        "quantities are rough."
    )
    return notices + [Notice("rough-intervals", message)] * (dropped > 0.3)
