"""Reading a long table: time and peak memory, as ratios to pandas in the same run.

Both readers take one region's daily counts from the same simulated file, and must agree. pandas
is told the columns' meaning and checks nothing. Time is the best of three runs; memory is the
peak that `tracemalloc` sees in one more, which leaves out the buffers of pandas' C parser.
"""

import json
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi.series.read import read_series

DAYS = 1000
REGION = "Region 7"


def write_table(path: Path, rows: int) -> None:
    rng = np.random.default_rng(0)
    regions = [f"Region {i}" for i in range(rows // DAYS)]
    table = {
        "date": np.repeat(pd.date_range("2020-01-01", periods=DAYS), len(regions)),
        "region": np.tile(regions, DAYS),
        "cases": rng.negative_binomial(2, 0.002, rows),
        "deaths": rng.poisson(10, rows),
        "rate": rng.gamma(2, 20, rows).round(2),
    }
    pd.DataFrame(table).to_csv(path, index=False)


def with_jaxepi(path: Path) -> np.ndarray:
    return read_series(path, value="cases", where={"region": REGION}).values


def with_pandas(path: Path) -> np.ndarray:
    table = pd.read_csv(path, parse_dates=["date"], index_col="date")
    return table.loc[table["region"] == REGION, "cases"].asfreq("D").to_numpy(float)


def measure(reader: Callable[[Path], np.ndarray], path: Path) -> tuple[float, float]:
    seconds = []
    for _ in range(3):
        began = time.perf_counter()
        reader(path)
        seconds.append(time.perf_counter() - began)
    tracemalloc.start()
    reader(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return min(seconds), peak / 1e6


def run(sizes: tuple[int, ...] = (100_000, 1_000_000)) -> list[dict]:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for rows in sizes:
            write_table(path, rows)
            np.testing.assert_array_equal(with_jaxepi(path), with_pandas(path))
            seconds, peak = measure(with_jaxepi, path)
            pandas_seconds, pandas_peak = measure(with_pandas, path)
            results.append(
                {
                    "work": f"Reading {rows:,} rows",
                    "peer": "pandas",
                    "ours_seconds": seconds,
                    "peer_seconds": pandas_seconds,
                    "ratio": pandas_seconds / seconds,
                    "accuracy": f"the same values; {peak:.0f} MB against {pandas_peak:.0f}",
                }
            )
    return results


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
