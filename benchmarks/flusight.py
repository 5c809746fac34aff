"""Forecast whole seasons of FluSight from what was known at the time, and score the result.

    python benchmarks/flusight.py FOLDER OUT_DIR SEASON... [--without WHAT] [--every N]

FOLDER has versions.csv.gz and tasks.json, and 2023 means the season 2023-24. OUT_DIR gets the file
of `jaxepi forecast --hub` for each reference date, from the versions dated before that day. If
FOLDER has scores.csv.gz, they are scored beside the hub's ensemble.
"""

import argparse
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pandas as pd
from forecast_scores import relative_scores

import jaxepi as je
from jaxepi.realtime.table import read_regions

TARGET, TEAM = "wk inc flu hosp", "jaxepi-auto"
KEYS = ["location", "origin", "horizon"]
WITHOUT = {
    "behaviour": {"members": ["autoregression", "immunity"]},
    "models": {"members": ["autoregression"]},
    "autoregression": {"members": ["reaction"]},
    "revisions": {"completeness": []},
    "pooling": {},
}


def season_of(date: str) -> int:
    return int(date[:4]) - (date[5:7] < "08")


def known_before(regions: dict[str, list[je.Series]], date: str) -> dict[str, je.Series]:
    known, eve = {}, pd.Timestamp(date) - pd.Timedelta(days=1)
    for name, (series,) in regions.items():
        with suppress(je.InputError):  # Nothing of it was known yet.
            known[name] = series.as_of(eve)
    return known


def forecast_one(
    known: dict[str, je.Series], hub: je.Hub, date: str, without: str | None
) -> tuple[pd.DataFrame, list[str]]:
    """The quantiles of one round, and the codes of its warnings."""
    target = hub.targets(date)[TARGET]
    known = {name: series for name, series in known.items() if name in target.locations}
    options = {"until": max(target.end_dates), "levels": target.levels} | WITHOUT.get(without, {})
    groups = [{k: v} for k, v in known.items()] if without == "pooling" else [known]
    found = [je.auto_forecast(group, progress=False, **options) for group in groups]
    table = pd.concat(each.to_pandas() for each in found)
    return table, [code for each in found for code, _ in each.warnings]


def score(rows: pd.DataFrame, scores: pd.DataFrame, by: list[str]) -> pd.DataFrame:
    scores = scores[scores["location"] != "US"].set_index(KEYS)
    hubs = (scores[scores["model"] == f"FluSight-{x}"] for x in ("baseline", "ensemble"))
    wide = rows.rename(columns={"reference_date": "origin"})
    wide = wide.pivot(index=KEYS, columns="output_type_id", values="value")
    return relative_scores(wide, *hubs, by)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("out", type=Path)
    parser.add_argument("seasons", type=int, nargs="+")
    parser.add_argument("--without", choices=WITHOUT)
    parser.add_argument("--every", type=int, default=1, metavar="N", help="Only every Nth round.")
    given, began = parser.parse_args(), time.perf_counter()
    hub = je.read_hub(given.folder / "tasks.json")
    reading = {"date": "date", "value": "value", "known": "as_of", "dated_by": "end"}
    regions = read_regions(given.folder / "versions.csv.gz", "location", **reading).regions
    dates = [x for x in hub.dates if season_of(x) in given.seasons and TARGET in hub.targets(x)]
    if not dates:
        parser.error(f"tasks.json has no round in those seasons. Its last is {hub.dates[-1]}.")
    given.out.mkdir(parents=True, exist_ok=True)
    tables, codes = [], Counter()
    for date in dates[:: given.every]:
        start = time.perf_counter()
        try:
            table, own = forecast_one(known_before(regions, date), hub, date, given.without)
            submission = hub.submission(table, date, target=TARGET)
        except je.InputError as error:
            print(f"{date}: no file. {error}")
            continue
        submission.write(given.out, TEAM)
        tables.append(submission.to_pandas())
        codes.update(own)
        print(f"{date}: {time.perf_counter() - start:.1f} s", flush=True)
    print(f"{len(tables)} rounds in {(time.perf_counter() - began) / 60:.1f} minutes")
    print("Warnings:", dict(codes))
    if tables and (path := given.folder / "scores.csv.gz").exists():
        rows, scores = pd.concat(tables), pd.read_csv(path, dtype={"location": str})
        for by in (["season"], ["season", "horizon"]):
            print(score(rows, scores, by).round(3).to_string())


if __name__ == "__main__":
    main()
