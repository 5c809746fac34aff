"""Forecast every country and origin of the European COVID-19 Forecast Hub, and score the result.

    python benchmarks/hub.py FOLDER OUT.csv [--without-behaviour]

The forecasts read truth_weekly_asof.csv.gz and populations.csv alone, and follow
fitting/forecast_recipe.py. If FOLDER has scores.csv, they are scored beside the hub's ensemble.
"""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

sys.path.insert(0, str(Path(__file__).parent.parent / "fitting"))

HORIZONS = (1, 2, 3, 4)
CHOSEN_ON = ("DE", "FR", "PL")  # The recipe's numbers were chosen on these alone.
KEYS = ["target", "location", "origin", "horizon"]


def forecast_one(
    location: str, origin: pd.Timestamp, known: pd.DataFrame, people: float, behaviour: bool
) -> tuple[pd.DataFrame, list[str], dict[str, float]]:
    """The hub's rows for one origin, the warnings of its fits, and their gains from feedback."""
    from forecast_recipe import fit_members

    import jaxepi as je

    weekly = known.pivot(index="target_end_date", columns="target", values="value")
    fits = fit_members(weekly, people, behaviour)
    # The last week is sometimes late. One length for all such origins compiles once.
    weeks = max(HORIZONS) + max((origin - weekly.index[-1]).days // 7, 1)
    rows = je.forecast(list(fits.values()), 7 * weeks).to_hubverse(location, origin)
    codes = [f"{name}: {code}" for name, fit in fits.items() for code in dict(fit.warnings)]
    gains = {name: fit.feedback["gain"] for name, fit in fits.items() if fit.feedback}
    return rows[rows["horizon"].isin(HORIZONS)], codes, gains


def score(forecasts: pd.DataFrame, scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    """Relative WIS on both scales and 95% coverage, for us and the ensemble on the same rows."""
    scores = scores[scores["anomaly"] == 0].set_index(KEYS)
    baseline, ensemble = (
        scores[scores["model"] == f"EuroCOVIDhub-{name}"] for name in ("baseline", "ensemble")
    )
    wide = forecasts.rename(columns={"reference_date": "origin"})
    wide = wide.pivot(index=KEYS, columns="output_type_id", values="value")
    rows = baseline.index.intersection(ensemble.index).intersection(wide.index)
    wide, truth = wide.loc[rows], baseline.loc[rows, "truth"].to_numpy()[:, None]

    def wis(miss: np.ndarray) -> np.ndarray:
        return 2 * np.mean(miss * (wide.columns.to_numpy(float) - (miss < 0)), axis=1)

    ours = baseline.loc[rows, [name for name in by if name not in KEYS]]
    ours["wis"] = wis(truth - wide.to_numpy())
    ours["wis_log"] = wis(np.log1p(truth) - np.log1p(wide.to_numpy()))
    ours["cov95"] = (wide[0.025] <= truth[:, 0]) & (truth[:, 0] <= wide[0.975])
    unit, tables = baseline.loc[rows].groupby(by)[["wis", "wis_log"]].sum(), {}
    for name, own in (("jaxepi", ours), ("ensemble", ensemble.loc[rows])):
        groups = own.groupby(by)
        relative = groups[["wis", "wis_log"]].sum() / unit
        tables[name] = relative.assign(covers=groups["cov95"].mean())
    tables["scored"] = ours.groupby(by).size().to_frame("forecasts")
    return pd.concat(tables, axis=1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--without-behaviour", action="store_true")
    given, began = parser.parse_args(), time.perf_counter()
    dates = ["origin", "target_end_date"]
    known = pd.read_csv(given.folder / "truth_weekly_asof.csv.gz", parse_dates=dates)
    people = pd.read_csv(given.folder / "populations.csv", index_col="location")["population"]
    tasks = [
        (location, origin, rows, float(people[location]), not given.without_behaviour)
        for (location, origin), rows in known.groupby(["location", "origin"])
    ]
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with tempfile.TemporaryDirectory() as cache:
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", cache)
        context = multiprocessing.get_context("spawn")
        with ProcessPoolExecutor(min(cores or 1, 1 + len(tasks) // 20), context) as pool:
            tables, codes, gains = zip(
                *pool.map(forecast_one, *zip(*tasks, strict=True)), strict=True
            )
    forecasts = pd.concat(tables, ignore_index=True)
    given.out.parent.mkdir(parents=True, exist_ok=True)
    forecasts.to_csv(given.out, index=False)
    print(f"{len(tasks)} forecasts in {(time.perf_counter() - began) / 60:.1f} minutes")
    print("Warnings:", dict(Counter(code for own in codes for code in own)))
    if not (gained := pd.DataFrame(gains, [task[0] for task in tasks])).empty:
        print("Gain from feedback:", gained.groupby(level=0).median().round(1), sep="\n")
    if (path := given.folder / "scores.csv").exists():
        scores = pd.read_csv(path)
        scores["chosen on"] = scores["location"].isin(CHOSEN_ON)
        for by in (["target"], ["chosen on", "target"], ["target", "location"]):
            print(score(forecasts, scores, by).round(3).to_string())


if __name__ == "__main__":
    main()
