"""Can behaviour be told from drift, and are the intervals honest? On simulated series.

    python benchmarks/feedback.py [SERIES OF EACH KIND] [FIRST SEED] [METHOD]

Every series is fitted by the same model, with feedback, a random walk on beta and weak priors.
Those with feedback are fitted by METHOD, map or nuts; for the others the mode gives the verdict.
"""

import multiprocessing
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from drifting_series import FIXED, KINDS, PEOPLE, REPORTED, WEEKLY_SD, simulate
from scipy.stats import binomtest

WATCHED = ("beta", "zeta", "epsilon", "drift_beta")


def trial(kind: str, seed: int, method: str) -> dict:
    import jaxepi as je

    truth = KINDS[kind] | {"drift_beta": WEEKLY_SD}
    series = simulate(truth, np.random.default_rng([seed, list(KINDS).index(kind)]))
    cases = je.Series(series["counts"], 7.0 * np.arange(len(series["counts"]) + 1))
    fit = je.fit(
        je.SIR(drift=[je.Drift("beta")]),
        je.Observed(cases, reporting=REPORTED),
        FIXED | dict.fromkeys(("beta", "zeta", "epsilon", "I0"), "estimate"),
        population=PEOPLE,
        method=method,
        chains=2,
        draws=150 if method == "nuts" else 400 if kind == "feedback" else 40,
        starts=4,
        seed=seed,
        progress=False,
    )
    draws, path = fit.draws(), fit.drift["beta"]
    row = {"kind": kind, "gain": fit.feedback["gain"] if fit.feedback else np.nan}
    row["claimed"] = bool(fit.feedback and fit.feedback["found"])
    row["poor-fit"] = "poor-fit" in dict(fit.warnings)
    for name in WATCHED:
        low, high = np.quantile(draws[name], [0.05, 0.95])
        row[name] = low <= truth[name] <= high
    return row | {
        "path": np.mean((path["low"] <= series["beta"]) & (series["beta"] <= path["high"]))
    }


def main(count: int = 100, first: int = 0, method: str = "map") -> None:
    began = time.perf_counter()
    tasks = [
        (kind, seed, method if kind == "feedback" else "map")
        for seed in range(first, first + count)
        for kind in KINDS
    ]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with ProcessPoolExecutor(cores, multiprocessing.get_context("spawn")) as pool:
        rows = pd.DataFrame(pool.map(trial, *zip(*tasks, strict=True)))
    kinds = rows.groupby("kind", sort=False)
    gains = kinds["gain"].quantile([0, 0.05, 0.5, 0.95, 1]).unstack().round(1)
    print(kinds[["claimed", "poor-fit"]].sum().join(gains), f"\nof {count} series of each kind")
    with_feedback = rows[rows["kind"] == "feedback"]
    for name in WATCHED:
        covered = int(with_feedback[name].sum())
        chance = binomtest(covered, count, 0.9).pvalue
        print(f"90% intervals cover {name} in {covered}; p = {chance:.2f}")
    print(f"95% bands cover beta's path {with_feedback['path'].mean():.1%} of the time")
    print(f"{(time.perf_counter() - began) / 60:.1f} minutes")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:3]), *sys.argv[3:])
