"""What a sweep keeps of a run as it goes by: its highest points, or the pattern of its waves."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxepi.solve.turning_points import Span, chosen

# A cycle may have up to four crests, so it repeats after three of them or after four.
_LAGS = (3, 4)
# Crests count as equal within this share of the range. Within the second, so many in a row show
# that the rest of the transient would change nothing.
_EQUAL, _SETTLED, _IN_A_ROW = 1e-3, 1e-7, 4
_AT_REST, _EXTINCT, _FLOOR = 1e-6, -600.0, np.log(1e-300)


class Highest(NamedTuple):
    """The highest value of each level so far, and when it was first reached."""

    levels: list[Array]
    times: list[Array]

    @classmethod
    def start(cls, count: int) -> "Highest":
        return cls([jnp.full((), -np.inf, float)] * count, [jnp.zeros(())] * count)

    def after(self, spans: Sequence[Span]) -> "Highest":
        tops = list(zip(self.levels, self.times, strict=True))
        for at, span in enumerate(spans):
            for point in (span.first, span.crest, span.last):
                tops[at] = chosen(point.level > tops[at][0], (point.level, point.t), tops[at])
        return Highest(*map(list, zip(*tops, strict=True)))

    def satisfied(self) -> Array:
        return jnp.array(False)


class _Window(NamedTuple):
    """The crests since some time, in so few numbers that a GPU's step can stay one kernel."""

    high: Array
    low: Array
    crests: Array
    began: Array  # The time of the first crest.
    latest: Array
    heights: list[Array]  # Of the first four.
    drifts: list[Array]  # For each lag, the most that a crest differs from its like among those.
    ended: list[Array]  # For each lag, the time of the last crest whose like is the first.

    @classmethod
    def empty(cls) -> "_Window":
        zero, far = jnp.zeros(()), jnp.full((), np.inf, float)
        return cls(-far, far, zero, zero, zero, [zero] * 4, [zero] * 2, [zero] * 2)

    def with_crest(self, t: Array, height: Array) -> "_Window":
        heights = [jnp.where(self.crests == at, height, x) for at, x in enumerate(self.heights)]
        drifts, ended = [], []
        for lag, drift, end in zip(_LAGS, self.drifts, self.ended, strict=True):
            like, place = heights[0], self.crests - lag * jnp.floor((self.crests + 0.5) * (1 / lag))
            for at in range(1, lag):
                like = jnp.where(place == at, heights[at], like)
            drifts.append(jnp.maximum(drift, jnp.abs(height - like)))
            ended.append(jnp.where(place == 0, t, end))
        began, high = jnp.where(self.crests == 0, t, self.began), jnp.maximum(self.high, height)
        return _Window(high, self.low, self.crests + 1, began, t, heights, drifts, ended)

    def by_crests(self) -> tuple[Array, Array]:
        """For cycles of one to four crests: how far from repeating it is, and the mean period."""
        heights, places, gaps = jnp.stack(self.heights), np.arange(4), self.crests - 1

        def unlike(lag: int, among: int) -> Array:
            seen = places < jnp.minimum(self.crests, among)
            return jnp.where(seen, jnp.abs(heights - heights[places % lag]), 0.0).max()

        by_three, by_four = self.drifts
        drifts = jnp.stack([by_four + unlike(1, 4), by_four + unlike(2, 4), by_three, by_four])
        # Crests that creep one way differ by less over a longer lag, but make no longer cycle.
        patterns = jnp.stack([jnp.inf, unlike(1, 2), unlike(1, 3), unlike(2, 4)])
        means = [(t - self.began) / (gaps // x) for t, x in zip(self.ended, _LAGS, strict=True)]
        periods = [(self.latest - self.began) / gaps, means[1] / 2, *means]
        return jnp.where(drifts < patterns, drifts, jnp.inf), jnp.stack(periods)


class Waves(NamedTuple):
    """The crests of log-prevalence from the time `opens`, or sooner if they have settled."""

    opens: Array
    rising: Array  # The slope at the end of the last step.
    window: _Window

    @classmethod
    def start(cls, opens: Array) -> "Waves":
        return cls(opens, jnp.zeros(()), _Window.empty())

    def after(self, spans: Sequence[Span]) -> "Waves":
        ((first, crest, trough, last),) = spans
        # At a kink, the crest is between two steps.
        crest = chosen((self.rising > 0) & (first.slope <= 0), first, crest)
        turns, early, window = crest.level > -np.inf, first.t < self.opens, self.window
        opening = early & (last.t >= self.opens)
        moved = jnp.abs(crest.level - window.heights[0]) > _SETTLED * (window.high - window.low)
        window = chosen(opening | (early & turns & moved), _Window.empty(), window)
        window = chosen(turns, window.with_crest(crest.t, crest.level), window)
        low = jnp.minimum(window.low, jnp.minimum(trough.level, last.level))
        window = window._replace(high=jnp.maximum(window.high, last.level), low=low)
        return Waves(self.opens, last.slope, window)

    def satisfied(self) -> Array:
        return (self.window.crests >= _IN_A_ROW) & (self.window.latest < self.opens)

    def summary(self) -> dict[str, Array]:
        window = self.window
        drifts, periods = window.by_crests()
        high, low = (jnp.maximum(level, _FLOOR) for level in window[:2])
        repeats = (drifts <= _EQUAL * (high - low)) & (window.crests > 2 * np.arange(1, 5))
        at_rest = (high - low < _AT_REST) & (low > _EXTINCT)
        return {
            "period": jnp.where(repeats.any() & ~at_rest, periods[jnp.argmax(repeats)], jnp.nan),
            "cycle_max": jnp.exp(high),
            "cycle_min": jnp.exp(low),
            "unsettled": ~(repeats.any() | at_rest),
        }
