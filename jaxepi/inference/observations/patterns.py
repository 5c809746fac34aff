"""What a series shows before any model: its waves, and a rhythm of the week."""

import numpy as np

from jaxepi.series.series import Series


def count_waves(values: np.ndarray) -> int:
    """How often the series climbs from a low to a high, by a margin that noise cannot cross."""
    width = max(len(values) // 100, 3)
    smooth = np.convolve(values, np.ones(width) / width, "valid")
    low, high = np.quantile(smooth, [0.35, 0.65])
    sides = np.sign(smooth[(smooth < low) | (smooth > high)] - low)
    return int((np.diff(sides) > 0).sum())


def has_weekly_rhythm(series: Series) -> bool:
    """Whether the weekday explains more of a daily series' jitter than chance would (an F test)."""
    weeks = len(series) // 7
    if series.step_days != 1 or series.spacing != "regular" or weeks < 4:
        return False
    roots = np.sqrt(np.maximum(series.values, 0))
    jitter = roots[3:-3] - np.convolve(roots, np.ones(7) / 7, "valid")
    days = [own[np.isfinite(own)] for own in (jitter[day::7] for day in range(7))]
    if min(map(len, days)) < 2:
        return False
    between = sum(len(own) * own.mean() ** 2 for own in days) / 6
    return bool(between > 4 * np.mean([own.var(ddof=1) for own in days]))
