"""The nearest parameters at which the leading oscillation fades at a given rate.

Rays from the present parameters give points of that level. From the nearest few, SciPy's SLSQP
slides along it, with the gradient of `leading_oscillation`.
"""

import functools
from itertools import pairwise

import jax
import numpy as np
from jax import Array
from scipy.optimize import brentq, minimize

from jaxepi.custom_types import Numbers, Params
from jaxepi.dynamics.equilibria.system import System
from jaxepi.dynamics.hopf.distance import Distance
from jaxepi.dynamics.hopf.leading import oscillation_of
from jaxepi.errors import Notice
from jaxepi.support.program import TieredProgram

_RAYS, _STARTS = 24, 6
_SHARES = np.linspace(0, 1, 11) ** 1.5


@TieredProgram
def _growth(system: System, names: tuple[str, ...], values: Numbers, fixed: Params) -> tuple:
    def growth(values: Array) -> Array:
        return oscillation_of(system, {**fixed, **dict(zip(names, values, strict=True))})[0]

    return jax.value_and_grad(growth)(values)


class _Level:
    """Points are the changes of a `Distance`."""

    def __init__(self, distance: Distance, margin: float) -> None:
        self.distance, self.box, self.margin = distance, distance.box, margin
        self.low, self.high = distance.change(self.box.low), distance.change(self.box.high)
        self.bounds = list(zip(self.low, self.high, strict=True))
        self.seen: dict[bytes, tuple[float, np.ndarray]] = {}

    def excess(self, change: np.ndarray) -> tuple[float, np.ndarray]:
        """Of the growth rate over that sought, and its gradient; NaN with no oscillation."""
        if (key := change.tobytes()) not in self.seen:
            box = self.box
            values = np.clip(self.distance.values(change), box.low, box.high)
            growth, slopes = jax.device_get(_growth(box.system, box.names, values, box.fixed))
            self.seen[key] = float(growth) + self.margin, slopes / self.distance.slopes(values)
        return self.seen[key]

    def holds(self, change: np.ndarray) -> bool:
        return abs(self.excess(change)[0]) <= 1e-6 * self.margin + 1e-14

    def crossing(self, end: np.ndarray) -> np.ndarray | None:
        """The first on the way to `end`. A jump to another pair or state is none."""

        def along(share: float) -> float:
            return self.excess(share * end)[0]

        for near, far in pairwise(_SHARES):
            if along(near) * along(far) <= 0:
                share = brentq(lambda x: np.nan_to_num(along(x)), near, far, xtol=1e-14, disp=False)
                if self.holds(share * end):
                    return share * end
        return None

    def closest(self) -> np.ndarray | None:
        """Where no ray meets the level: the best point seen, improved by its gradient."""
        known = {key: found[0] for key, found in self.seen.items() if np.isfinite(found[0])}
        if not known:
            return None
        best = min(known, key=lambda key: abs(known[key]))
        scaled = functools.partial(self._scaled, known[best])
        return minimize(scaled, np.frombuffer(best), jac=True, bounds=self.bounds).x

    def _scaled(self, scale: float, change: np.ndarray) -> tuple[float, np.ndarray]:
        value, slopes = self.excess(change)
        return (value / scale, slopes / scale) if np.isfinite(value) else (1e3, 0 * change)

    def descend(self, start: np.ndarray) -> tuple[np.ndarray, bool]:
        """The nearest point that is reached from one of the level, and whether it is a minimum."""
        if len(start) == 1:
            return start, True
        scaled = functools.partial(self._scaled, float(np.linalg.norm(self.excess(start)[1])))
        found = minimize(
            lambda x: (x @ x / 2, x.copy()),
            start,
            jac=True,
            method="SLSQP",
            bounds=self.bounds,
            constraints={
                "type": "eq",
                "fun": lambda x: scaled(x)[0],
                "jac": lambda x: scaled(x)[1],
            },
            options={"ftol": 1e-12 * max(1.0, start @ start), "maxiter": 100},
        )
        end = found.x if self.holds(found.x) else self.crossing(self.beyond(found.x))
        if end is None or end @ end > start @ start * (1 + 1e-9):
            return start, False
        return end, bool(found.success and np.allclose(end, found.x, rtol=1e-5, atol=1e-9))

    def beyond(self, change: np.ndarray) -> np.ndarray:
        return np.clip(2 * np.nan_to_num(change), self.low, self.high)


def nearest_with_margin(
    distance: Distance, margin: float, hints: list[np.ndarray]
) -> tuple[np.ndarray | None, list[Notice]]:
    """The least change to a growth rate of −`margin`. `hints` are changes to the boundary."""
    level, count = _Level(distance, margin), len(distance.start)
    # Many of these lie on a face or a corner of the box.
    shares = np.random.default_rng(0).uniform(-0.4, 1.4, (_RAYS, count)).clip(0, 1)
    ends = [*np.diag(level.low), *np.diag(level.high), *map(level.beyond, hints)]
    ends += [*(level.low + shares * (level.high - level.low))]
    starts = [x for x in map(level.crossing, np.unique(ends, axis=0)) if x is not None]
    if not starts:
        if (best := level.closest()) is not None and (start := level.crossing(best)) is not None:
            starts = [start]
        else:
            why = "No endemic state that oscillates was found there."
            if best is not None:
                why = f"The closest found is {margin - level.excess(best)[0]:.4g}."
            message = (
                f"No parameters were found in these ranges at which waves fade at {margin:g} per "
                f"day. {why} Change the margin, or widen the ranges."
            )
            return None, [Notice("margin-not-reached", message)]
    reached = map(level.descend, sorted(starts, key=np.linalg.norm)[:_STARTS])
    change, minimum = min(reached, key=lambda r: r[0] @ r[0] * (1 - 1e-6 * r[1]))
    notices = []
    if (excess := level.excess(np.zeros(count))[0]) < 0:
        message = (
            f"Waves already fade faster than the margin, at {margin - excess:.4g} per day. The "
            "target is the nearest point at which that would be lost."
        )
        notices.append(Notice("margin-met", message))
    if not minimum:
        message = (
            "The target has the margin, but the descent stopped before it was shown to be the "
            "nearest. Two pairs of roots may take turns to lead there: see a map of damping."
        )
        notices.append(Notice("not-converged", message))
    return change, notices
