"""Scoring forecasts by the weighted interval score, beside a baseline.

Bracher et al., PLoS Comput. Biol. 17:e1008618 (2021); on logs, Bosse et al., 19:e1011393 (2023).
"""

import numpy as np

# The 23 quantiles of the forecast hubs: a median and 11 central intervals.
LEVELS = np.round([0.01, 0.025, *np.arange(0.05, 0.96, 0.05), 0.975, 0.99], 3)


def weighted_interval_score(quantiles: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """With `LEVELS` along the first axis. It equals twice the mean pinball loss."""
    miss = observed - quantiles
    return 2 * np.mean(miss * (LEVELS[:, None] - (miss < 0)), axis=0)


def last_value_quantiles(history: np.ndarray, steps: np.ndarray, non_negative: bool) -> np.ndarray:
    """The baseline: the last value, give or take the past changes over as many steps."""
    last = np.flatnonzero(~np.isnan(history))[-1]
    columns = []
    for lag in steps + (len(history) - 1 - last):
        changes = np.zeros(1)
        for shorter in range(min(lag, len(history) - 1), 0, -1):
            found = history[shorter:] - history[:-shorter]
            if len(found := found[~np.isnan(found)]) >= (3 if shorter > 1 else 1):
                changes = found * np.sqrt(lag / shorter)
                break
        columns.append(history[last] + np.quantile(np.concatenate([changes, -changes]), LEVELS))
    return np.maximum(np.array(columns).T, 0 if non_negative else -np.inf)


def scores(quantiles: np.ndarray, observed: np.ndarray) -> dict[str, np.ndarray]:
    """For each forecast: its score, that of log(1 + x), and which of its intervals cover."""
    bound = dict(zip(LEVELS, quantiles, strict=True))
    signed = quantiles.min() < 0 or observed.min() < 0
    logs = [np.full_like(x, np.nan) if signed else np.log1p(x) for x in (quantiles, observed)]
    intervals = {50: (0.25, 0.75), 90: (0.05, 0.95), 95: (0.025, 0.975)}
    return {
        "wis": weighted_interval_score(quantiles, observed),
        "wis_log": weighted_interval_score(*logs),
    } | {
        f"coverage_{width}": (bound[low] <= observed) & (observed <= bound[high])
        for width, (low, high) in intervals.items()
    }
