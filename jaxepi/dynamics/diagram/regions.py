"""The regions between curves, on a raster of the box as it is drawn."""

from collections.abc import Iterable, Mapping

import numpy as np
from scipy import ndimage

from jaxepi.dynamics.equilibria.search_ranges import is_wide
from jaxepi.dynamics.hopf.curves import Curve

PIXELS = 600
LEAST_DEPTH = 3.0  # In pixels. A region with no point so far from its border is left out.

type Ranges = Mapping[str, tuple[float, float]]


def shares(ranges: Ranges, values: Iterable[np.ndarray]) -> np.ndarray:
    """How far along each axis these values are drawn, in a last dimension."""
    parts = [
        np.log(value / low) / np.log(high / low)
        if is_wide((low, high))
        else (value - low) / (high - low)
        for (low, high), value in zip(ranges.values(), values, strict=True)
    ]
    return np.stack(parts, axis=-1)


def values_at(ranges: Ranges, place: np.ndarray) -> np.ndarray:
    """The inverse of `shares`."""
    parts = [
        low * (high / low) ** share if is_wide((low, high)) else low + (high - low) * share
        for (low, high), share in zip(ranges.values(), np.moveaxis(place, -1, 0), strict=True)
    ]
    return np.stack(parts, axis=-1)


def pixel(place: np.ndarray) -> np.ndarray:
    return (place * PIXELS).astype(int).clip(0, PIXELS - 1)


class Raster:
    """`labels` number the regions from 0, and are −1 on curves and in slivers.

    `depth` is each pixel's distance from the nearest curve or edge. A stretch of curve on which
    something already unstable bifurcates parts no regions.
    """

    def __init__(self, ranges: Ranges, curves: Iterable[Curve]) -> None:
        free = np.ones((PIXELS, PIXELS), bool)
        for curve in curves:
            places = shares(ranges, curve.parameters.values())
            matters = np.ones(len(places), bool)
            matters = matters if curve.changes_stability is None else curve.changes_stability
            for at in np.flatnonzero(matters[:-1] | matters[1:]):
                count = int(2 * PIXELS * abs(places[at + 1] - places[at]).max()) + 2
                free[*pixel(np.linspace(places[at], places[at + 1], count)).T] = False
        self._drawn = ~free
        # Thick lines close the small gaps where one curve ends on another, or short of an edge.
        free = ndimage.binary_erosion(free, np.ones((3, 3)))
        labels, count = ndimage.label(free)
        self.depth = ndimage.distance_transform_edt(free) + free
        deepest = np.append(0.0, ndimage.maximum(self.depth, labels, np.arange(1, count + 1)))
        kept = deepest >= LEAST_DEPTH
        self.labels, self.deepest = np.where(kept, np.cumsum(kept) - 1, -1)[labels], deepest[kept]

    def centre(self, region: int) -> np.ndarray:
        """The place in a region that is furthest from its border."""
        depth = np.where(self.labels == region, self.depth, 0.0)
        tops = np.argwhere(depth >= depth.max() - 0.5)
        return (tops[abs(tops - tops.mean(axis=0)).sum(axis=1).argmin()] + 0.5) / PIXELS

    def region_at(self, place: np.ndarray) -> int:
        """That which holds a place, even on an edge of the box; −1 by a curve or in a sliver."""
        (x, y), reach = pixel(place), int(LEAST_DEPTH)
        around = np.s_[max(x - reach, 0) : x + reach + 1, max(y - reach, 0) : y + reach + 1]
        return -1 if self._drawn[around].any() else int(self.labels[around].max())

    def along(self, axis: int, held: float) -> dict[int, tuple[float, float]]:
        """For each region that a line crosses: its greatest depth there, and where that is."""
        at = pixel(np.array(held))
        labels, depth = (each.take(at, 1 - axis) for each in (self.labels, self.depth))
        found = {}
        for region in np.unique(labels[labels >= 0]).tolist():
            best = int(np.where(labels == region, depth, 0.0).argmax())
            if depth[best] >= LEAST_DEPTH:
                found[region] = float(depth[best]), (best + 0.5) / PIXELS
        return found

    def filled(self) -> np.ndarray:
        """The labels, spread over the curves between regions."""
        gaps, nearest = ndimage.distance_transform_edt(self.labels < 0, return_indices=True)
        return np.where(gaps <= 2.5, self.labels[*nearest], -1)
