"""Simulated weekly counts from an SIRS model whose beta drifts, written apart from jaxepi."""

import numpy as np

PEOPLE, REPORTED, DISPERSION, WEEKLY_SD = 1e7, 0.3, 100.0, 0.05
FIXED = {"gamma": 1 / 7, "omega": 1 / 365, "k": 1.0}
WITH_FEEDBACK = {"beta": 0.33, "zeta": 1500.0, "epsilon": 1 / 45, "I0": 2e-5}
WITHOUT = {"beta": 0.17, "zeta": 0.0, "epsilon": 1 / 45, "I0": 3e-4}
KINDS = {
    "feedback": WITH_FEEDBACK,
    "walk": WITHOUT,
    "reverting": WITHOUT | {"timescale": 60.0},
    "season": WITHOUT | {"seasonality": 0.2},
}
_STEPS_A_DAY = 4


def simulate(truth: dict, rng: np.random.Generator, weeks: int = 104) -> dict[str, np.ndarray]:
    """The counts and their means for each week, and beta at the start of each week and the end.

    `truth` may hold `news`, a message for each week, and `common`, the `shocks` of another run,
    with which this one's have the `correlation` given.
    """
    p, dt = FIXED | {"sd": WEEKLY_SD} | truth, 1 / _STEPS_A_DAY
    peak = rng.uniform(0, 365)

    def rates(y: np.ndarray, beta: float, week: int) -> np.ndarray:
        S, I, M, _ = y
        new = beta * S * I / (1 + p["zeta"] * M)
        message = p["news"][week] if "news" in p else p["k"] * I
        waning, news = p["omega"] * (1 - S - I), p["epsilon"] * (message - M)
        return np.array([waning - new, new - p["gamma"] * I, news, new])

    y, x, means, betas = np.array([1 - p["I0"], p["I0"], 0, 0]), 0.0, [], [p["beta"]]
    shocks, alike = rng.standard_normal(weeks * 7 * _STEPS_A_DAY), p.get("correlation", 0.0)
    shocks = np.sqrt(1 - alike**2) * shocks + alike * p.get("common", 0.0)
    for step, shock in enumerate(shocks):
        pull = x * dt / p.get("timescale", np.inf)
        before, x = x, x - pull + p["sd"] * np.sqrt(dt / 7) * shock
        season = 1 + p.get("seasonality", 0) * np.cos(2 * np.pi * (step * dt - peak) / 365)
        beta = p["beta"] * np.exp((before + x) / 2) * season
        week = step // (7 * _STEPS_A_DAY)
        y = y + dt * rates(y + dt / 2 * rates(y, beta, week), beta, week)
        if (step + 1) % (7 * _STEPS_A_DAY) == 0:
            means.append(PEOPLE * REPORTED * y[3])
            betas.append(p["beta"] * np.exp(x))
            y[3] = 0
    counts = rng.poisson(rng.gamma(DISPERSION, np.array(means) / DISPERSION))
    found = {"counts": counts, "means": means, "beta": betas, "shocks": shocks}
    return {name: np.array(values, float) for name, values in found.items()}
