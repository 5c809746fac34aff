"""Whether a series has a wave each year, and the season of transmission that would give it."""

from typing import NamedTuple

import numpy as np

from jaxepi.series.series import Series

YEAR = 365.0  # As in the model's season.
_NEAR_PEAK = 75.0
# Of the yearly harmonic in the logs: its height, and the share of their variance that it explains.
_LEAST_AMPLITUDE, _LEAST_EXPLAINED = 0.25, 0.4


class Winters(NamedTuple):
    """How many `waves` came at their usual time, which is `peak` days after the series' start."""

    waves: int
    peak: float


class Season(NamedTuple):
    """Transmission is `R0`·(1 + `amplitude`·cos), and highest `peak` days after the start."""

    R0: float
    amplitude: float
    peak: float
    susceptible: float  # At the start.


def _logs(series: Series, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each interval that has a value, and a log that noise near 0 does not rule."""
    seen = np.isfinite(rates)
    days, rates = (series.edges[:-1] + series.edges[1:])[seen] / 2, np.maximum(rates[seen], 0)
    return days, np.log(rates + max(0.002 * rates.mean(), 1e-300))


def _harmonic(days: np.ndarray, values: np.ndarray, groups: np.ndarray) -> tuple[float, ...]:
    """The height and peak of a yearly cosine about each group's level, and what it explains."""
    angle = 2 * np.pi * days / YEAR
    levels = (groups[:, None] == np.unique(groups)).astype(float)
    design = np.column_stack([np.cos(angle), np.sin(angle), levels])
    fitted = np.linalg.lstsq(design, values)[0]
    about_levels = values - levels @ np.linalg.lstsq(levels, values)[0]
    explained = 1 - np.var(values - design @ fitted) / max(np.var(about_levels), 1e-12)
    peak = np.arctan2(fitted[1], fitted[0]) / (2 * np.pi) % 1 * YEAR
    return float(np.hypot(*fitted[:2])), float(peak), float(explained), float(fitted[2:].mean())


def winters_of(series: Series, rates: np.ndarray) -> Winters | None:
    """None unless most years, and two at least, have their highest `rates` at about one time."""
    if series.edges[-1] < 1.3 * YEAR or series.step_days > 32 or np.isfinite(rates).sum() < 16:
        return None
    days, logs = _logs(series, rates)
    years = np.floor((days - _harmonic(days, logs, 0 * days)[1]) / YEAR + 0.5)
    amplitude, peak, explained, _ = _harmonic(days, logs, years)
    years, apart = np.divmod(days - peak + YEAR / 2, YEAR)
    apart, timely = apart - YEAR / 2, []
    for year in np.unique(years):
        own = years == year
        if apart[own].min() < -_NEAR_PEAK / 2 and apart[own].max() > _NEAR_PEAK / 2:
            timely.append(abs(apart[own][logs[own].argmax()]) <= _NEAR_PEAK)
    if sum(timely) < max(2, 0.6 * len(timely)):
        return None
    clear = amplitude > _LEAST_AMPLITUDE and explained > _LEAST_EXPLAINED
    return Winters(int(sum(timely)), peak) if clear else None


def season_of(series: Series, prevalence: np.ndarray, gamma: float, omega: float) -> Season:
    """From the share who are ill in each interval, by an SIRS model read backwards.

    The ill grow at beta·S − gamma, and S is what infection and waning leave. Since S falls during a
    wave, transmission peaks after the fastest growth, and before the counts do.
    """
    days, logs = _logs(series, prevalence)
    grid = np.arange(days[0], days[-1])
    ill = np.exp(np.interp(grid, days, logs))
    # The immune are those of a past that repeats the first years.
    immune, kept = np.zeros(len(grid)), np.exp(-omega)
    for day in range(1, len(grid)):
        immune[day] = kept * immune[day - 1] + gamma * ill[day]
    lap = min(int(len(grid) // YEAR * YEAR), len(grid) - 1)
    immune += immune[lap] / (1 - kept**lap) * kept ** np.arange(len(grid))
    susceptible = np.maximum(1 - immune - ill, 0.05)
    # Over gaps too: the line across one still has the right growth in all.
    reproduction = (1 + np.gradient(np.log(ill)) / gamma) / susceptible
    height, peak, _, mean = _harmonic(grid, reproduction, 0 * grid)
    return Season(mean, height / mean, peak, float(susceptible[0]))
