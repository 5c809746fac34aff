"""Sharp waves seen only through deaths, with a sudden lockdown: are fits with drift honest?

    python benchmarks/sharp_waves.py [WORLDS OF EACH KIND] [FIRST SEED] [KIND...]

The worlds are simulated apart from jaxepi. In each, a lockdown cuts transmission by 65% to 85% on
the day when infections pass a level drawn at random. In one kind, people also react to the news.
All are fitted by one model, with feedback and student-t steps, which is not told of the lockdown.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.stats import binomtest, gamma

KINDS = ("behaviour", "none")
PEOPLE, RECOVERY, DELAY, WEEKS = 5e6, 1 / 7, (20, 10), 20
LEAD_DAYS, STEPS_A_DAY = 28, 20
# The median and the log's sd of each prior. The share who die is drawn from its own.
PRIORS = {"beta": (0.4, 0.5), "I0": (2e-6, 2.0), "fatality": (0.008, 0.25)}
PRIORS |= {"zeta": (300, 2.0), "epsilon": (0.1, 1.0)}


def simulate(kind: str, rng: np.random.Generator) -> dict:
    """Weekly deaths, and by day the true Rt, with the attack rate at the end."""
    days, dt = LEAD_DAYS + 7 * WEEKS, 1 / STEPS_A_DAY
    beta, ill = rng.uniform(0.35, 0.5), np.exp(rng.uniform(np.log(5e-7), np.log(1e-5)))
    fatality = rng.lognormal(np.log(PRIORS["fatality"][0]), PRIORS["fatality"][1])
    level, cut = np.exp(rng.uniform(np.log(0.02), np.log(0.08))), rng.uniform(0.65, 0.85)
    zeta = np.exp(rng.uniform(np.log(200), np.log(1000))) * (kind == "behaviour")
    epsilon = 1 / rng.uniform(7, 21)
    walk = np.cumsum(rng.normal(0, 0.04 * np.sqrt(dt / 7), days * STEPS_A_DAY))

    def slopes(y: np.ndarray, rate: float) -> np.ndarray:
        new = rate / (1 + zeta * y[2]) * y[0] * y[1]
        return np.array([-new, new - RECOVERY * y[1], epsilon * (y[1] - y[2])])

    y, well, rts = np.array([1 - ill, ill, 0.0]), [1 - ill], []
    for x in walk:
        rate = beta * np.exp(x) * (1 - cut * (1 - y[0] > level))
        rts.append(rate / (1 + zeta * y[2]) * y[0] / RECOVERY)
        y = y + dt * slopes(y + dt / 2 * slopes(y, rate), rate)
        well.append(y[0])
    edges = LEAD_DAYS + 7.0 * np.arange(WEEKS + 1)
    waited = edges[:, None] - dt * (np.arange(len(walk)) + 0.5)
    dead = gamma.cdf(waited, (DELAY[0] / DELAY[1]) ** 2, scale=DELAY[1] ** 2 / DELAY[0])
    mean = PEOPLE * fatality * np.diff(dead @ -np.diff(well))
    deaths = rng.poisson(rng.gamma(100, mean / 100))
    return {
        "deaths": deaths,
        "edges": edges,
        "Rt": np.array(rts[::STEPS_A_DAY]),
        "attack": 1 - y[0],
    }


def trial(kind: str, seed: int) -> dict:
    import numpyro.distributions as dist

    import jaxepi as je

    world = simulate(kind, rng := np.random.default_rng([seed, KINDS.index(kind)]))
    series = je.Series(world["deaths"].astype(float), world["edges"])
    priors = {name: dist.LogNormal(np.log(at), sd) for name, (at, sd) in PRIORS.items()}
    fit = je.fit(
        je.SIR(drift=[je.Drift("beta", steps="student-t")]),
        je.Observed(series, reporting="fatality", delay=je.ReportingDelay(*DELAY)),
        priors | {"gamma": RECOVERY, "k": 1.0},
        population=PEOPLE,
        start=0,
        method="map",
        draws=400,
        starts=2,
        seed=seed,
        progress=False,
    )
    days = np.arange(float(len(world["Rt"])))
    low, high = np.nanquantile(
        fit.likelihood().paths(fit.draws(), days)["Rt"], [0.05, 0.95], axis=0
    )
    covered = ((low <= world["Rt"]) & (world["Rt"] <= high))[LEAD_DAYS:]
    attack = np.quantile(fit.posterior["posterior"]["attack_rate"], [0.05, 0.95])
    return {
        "kind": kind,
        "gain": fit.feedback["gain"] if fit.feedback else np.nan,
        "claimed": bool(fit.feedback and fit.feedback["found"]),
        "no verdict": not fit.feedback,
        "Rt": rng.choice(covered),  # On one day, so that the worlds are independent trials.
        "attack rate": attack[0] <= world["attack"] <= attack[1],
        "Rt on all days": covered.mean(),
        "error": fit.posterior["drift"].attrs["error"],
        "warnings": " ".join(dict(fit.warnings)),
    }


def main(count: int, first: int, kinds: list[str]) -> None:
    began = time.perf_counter()
    tasks = [(kind, seed) for seed in range(first, first + count) for kind in kinds]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        report(pd.DataFrame(pool.map(trial, *zip(*tasks, strict=True))))
    print(f"{(time.perf_counter() - began) / 60:.1f} minutes")


def report(rows: pd.DataFrame) -> None:
    for kind, own in rows.groupby("kind", sort=False):
        gains = own["gain"].quantile([0.05, 0.5, 0.9, 0.95, 1]).round(1).to_dict()
        print(f"{kind}, {len(own)} worlds: claimed in {own['claimed'].sum()}", end="; ")
        print(f"no verdict in {own['no verdict'].sum()}; quantiles of the gain {gains}")
        for name in ("Rt", "attack rate"):
            chance = binomtest(covered := int(own[name].sum()), len(own), 0.9).pvalue
            print(f"  90% intervals cover {name} in {covered}; p = {chance:.2f}")
        print(f"  and Rt on {own['Rt on all days'].mean():.1%} of all days")
        print(f"  the filter is within 0.5 of particles in {(own['error'].abs() < 0.5).sum()}")
        print("  warnings:", own["warnings"].str.split().explode().value_counts().to_dict())


if __name__ == "__main__":
    numbers = [*map(int, sys.argv[1:3])]
    main(*numbers, *(100, 1000)[len(numbers) :], sys.argv[3:] or list(KINDS))
