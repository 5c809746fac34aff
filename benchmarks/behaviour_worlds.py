"""Simulated regions in the layout of fitting/behaviour.py, solved apart from jaxepi.

Transmission and activity each wander on a common path and on the region's own. Orders follow the
news of the region and of the nation. People hear the counts as they were published.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit, logit
from scipy.stats import gamma, poisson

STEPS = 28  # In a week.
DT, FIRST_DAY = 7 / STEPS, pd.Timestamp("2021-01-03")


def draw_truth(rng: np.random.Generator, behaviour: bool) -> dict[str, float]:
    return {
        "zeta": behaviour * 1500 * np.exp(rng.normal(0, 0.4)),
        "delay": 12 * np.exp(rng.normal(0, 0.3)),
        "fatigue": rng.uniform(0, 2),
        "policy": rng.uniform(0.1, 0.4),
        "reported": rng.uniform(0.2, 0.5),
        "beta": rng.uniform(0.22, 0.3),
    }


def _delay(mean: float, sd: float, length: int) -> np.ndarray:
    edges = DT * (np.arange(length + 1) - 0.5)
    return np.diff(gamma.cdf(edges, (mean / sd) ** 2, scale=sd**2 / mean))


def simulate(
    truth: dict[str, float], rng: np.random.Generator, regions: int, weeks: int
) -> dict[str, pd.DataFrame]:
    shape = weeks, regions

    def walk(common: float, own: float) -> np.ndarray:
        return np.exp(np.cumsum(rng.normal(0, common, (weeks, 1)) + rng.normal(0, own, shape), 0))

    def counts(mean: np.ndarray, luck: np.ndarray) -> np.ndarray:
        return poisson.ppf(luck[0], mean * luck[1])

    people = np.round(3e6 * np.exp(rng.normal(0, 0.5, regions)))
    beta = truth["beta"] * np.exp(rng.normal(0, 0.12, regions)) * walk(0.04, 0.04)
    reported = expit(logit(truth["reported"]) + rng.normal(0, 0.25, regions))
    fatality = 0.007 * np.exp(rng.normal(0, 0.2, regions))
    luck = np.stack([rng.random((2, *shape)), rng.gamma(60, 1 / 60, (2, *shape))], axis=2)
    to_cases, to_deaths = (_delay(*days, weeks * STEPS) for days in ((7, 7), (24, 17)))
    infected = 1e-4 * np.exp(rng.normal(0, 1, regions))
    state = np.array([1 - infected, infected, 0 * infected, 1 - infected])  # S, I, M, never ill.
    new, stringency = np.zeros((weeks * STEPS, regions)), np.full(regions, 0.1)
    rows, ever = np.zeros((4, *shape)), np.zeros(shape)

    def through(week: int, state: np.ndarray, heard: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By the midpoint rule. Gives the state at the end, and the mean of activity."""

        def rates(t: float, state: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            (S, I, M, never), zeta = state, truth["zeta"] * np.exp(-truth["fatigue"] * t / 365.25)
            activity = np.exp(-truth["policy"] * stringency) / (1 + zeta * M)
            force = beta[week] * activity * I
            slopes = (1 - S - I) / 1000 - force * S, force * S - I / 7, (heard - M) / truth["delay"]
            return np.array([*slopes, -force * never]), force * S, activity

        total = np.zeros(regions)
        for step in range(week * STEPS, (week + 1) * STEPS):
            middle = state + DT / 2 * rates(step * DT, state)[0]
            slopes, incidence, activity = rates((step + 0.5) * DT, middle)
            state, new[step], total = state + DT * slopes, DT * incidence, total + activity
        return state, total / STEPS

    def due(week: int, delay: np.ndarray) -> np.ndarray:
        lags = np.subtract.outer(STEPS * week + np.arange(STEPS), np.arange(len(new)))
        return people * (np.where(lags >= 0, delay[lags], 0).sum(axis=0) @ new)

    cases = np.zeros(regions)
    for week in range(weeks):
        alarm = 0.6 * state[2] + 0.4 * state[2].mean()
        wanted = 0.9 * alarm / (alarm + 3e-4)
        stringency = np.clip(0.7 * stringency + 0.3 * wanted + rng.normal(0, 0.06, regions), 0, 1)
        for _ in range(3):  # A week's count is heard all through that week.
            ended, activity = through(week, state, cases / people / 7)
            cases = counts(reported * due(week, to_cases), luck[0, week])
        deaths = counts(fatality * due(week, to_deaths), luck[1, week])
        rows[:, week] = cases, deaths, activity, stringency
        state, ever[week] = ended, 1 - ended[3]
    errors = rng.normal(0, 0.015, shape) + rng.normal(0, 0.04, regions)
    rows[2] *= walk(0.04, 0.012) * np.exp(errors)

    names, ends = [f"r{at + 1:02}" for at in range(regions)], 7 * np.arange(1, weeks + 1)
    dates = FIRST_DAY + pd.to_timedelta(ends, "D")
    index = pd.MultiIndex.from_product(
        [dates - pd.Timedelta(days=1), names], names=["week_ending", "region"]
    )
    columns = ["cases", "deaths", "activity", "stringency"]
    weekly = pd.DataFrame(rows.reshape(4, -1).T, index, columns).swaplevel().sort_index()
    rounds = np.linspace(0, weeks - 2, 4)[1:].astype(int)
    index = pd.MultiIndex.from_product([dates[rounds], names], names=["date", "region"])
    serology = {"tested": 1000, "positive": rng.binomial(1000, ever[rounds]).ravel()}
    return {
        "weekly": weekly.astype({"cases": int, "deaths": int}),
        "serology": pd.DataFrame(serology, index).swaplevel().sort_index(),
        "populations": pd.DataFrame({"population": people}, pd.Index(names, name="region")),
    }


def write_world(
    folder: Path, seed: int, behaviour: bool, regions: int = 6, weeks: int = 26
) -> dict[str, float]:
    """Gives the truth."""
    truth = draw_truth(rng := np.random.default_rng([seed, behaviour]), behaviour)
    for name, table in simulate(truth, rng, regions, weeks).items():
        table.to_csv(folder / f"{name}.csv")
    return truth
