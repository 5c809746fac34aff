"""Forecast every country and origin of the European COVID-19 Forecast Hub, and score the result.

    python benchmarks/hub.py FOLDER OUT.csv [--without-behaviour] [--thin SHARE]

The forecasts are those of `jaxepi forecast`, from truth_weekly_asof.csv.gz alone. If FOLDER has
scores.csv, they are scored beside the hub's ensemble. With --thin, each case and death is kept with
that chance, in the truth too; the hub's scores are then scaled, so they bear none of that noise.
"""

import argparse
import time
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd
from forecast_scores import relative_scores
from scipy.stats import binom

import jaxepi as je
from jaxepi.realtime.table import read_regions

HORIZONS = 4
CHOSEN_ON = ("DE", "FR", "PL")  # The members' numbers were chosen on these alone.
KEYS = ["target", "location", "origin", "horizon"]
WITHOUT_BEHAVIOUR = ["autoregression", "immunity"]


def thinned(table: pd.DataFrame, column: str, share: float) -> np.ndarray:
    """Each count has a luck of its own, which all its versions share."""
    names = table["target"] + table["location"] + table["target_end_date"].astype(str)
    luck = {x: np.random.default_rng(zlib.crc32(x.encode())).random() for x in {*names}}
    counts = table[column].to_numpy(float)
    return np.sign(counts) * binom.ppf(names.map(luck), np.abs(counts).round(), share)


def forecast_one(known: pd.DataFrame, origin: str, members: list[str] | None) -> je.AutoForecast:
    reading = {"date": "target_end_date", "value": "value", "dated_by": "end"}
    table = read_regions(known.drop(columns="origin"), "location", "target", **reading)
    last = pd.Timestamp(origin) + pd.Timedelta(days=7 * HORIZONS - 2)
    return je.auto_forecast(table.regions, until=last, progress=False, members=members)


def as_hubverse(quantiles: pd.DataFrame, origin: str) -> pd.DataFrame:
    horizon = (quantiles["target_end_date"] - pd.Timestamp(origin)).dt.days // 7 + 1
    rows = quantiles.assign(reference_date=origin, horizon=horizon, output_type="quantile")
    first = ["reference_date", "location", "horizon", "target", "target_end_date", "output_type"]
    rows = rows.rename(columns={"quantile": "output_type_id"})
    return rows.loc[horizon > 0, [*first, "output_type_id", "value"]]


def score(forecasts: pd.DataFrame, scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    scores = scores[scores["anomaly"] == 0].set_index(KEYS)
    hubs = (scores[scores["model"] == f"EuroCOVIDhub-{x}"] for x in ("baseline", "ensemble"))
    wide = forecasts.rename(columns={"reference_date": "origin"})
    wide = wide.pivot(index=KEYS, columns="output_type_id", values="value")
    return relative_scores(wide, *hubs, by)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("--without-behaviour", action="store_true")
    parser.add_argument("--thin", type=float, default=1.0, metavar="SHARE")
    given, began = parser.parse_args(), time.perf_counter()
    known = pd.read_csv(
        given.folder / "truth_weekly_asof.csv.gz", keep_default_na=False, na_values=""
    )
    if given.thin < 1:
        known["value"] = thinned(known, "value", given.thin)
    members, tables, codes = WITHOUT_BEHAVIOUR if given.without_behaviour else None, [], Counter()
    for origin, rows in known.groupby("origin"):
        found = forecast_one(rows, origin, members)
        tables.append(as_hubverse(found.to_pandas(), origin))
        codes.update(code for code, _ in found.warnings)
    forecasts = pd.concat(tables, ignore_index=True)
    given.out.parent.mkdir(parents=True, exist_ok=True)
    forecasts.to_csv(given.out, index=False)
    print(f"{len(tables)} origins in {(time.perf_counter() - began) / 60:.1f} minutes")
    print("Warnings:", dict(codes))
    if (path := given.folder / "scores.csv").exists():
        scores = pd.read_csv(path)
        scores["chosen on"] = scores["location"].isin(CHOSEN_ON)
        if given.thin < 1:
            scores["truth"] = thinned(scores, "truth", given.thin)
            scores["wis"] *= given.thin
        for by in (["target"], ["chosen on", "target"], ["target", "location"]):
            print(score(forecasts, scores, by).round(3).to_string())


if __name__ == "__main__":
    main()
