"""Reading a long table: time and peak memory, as ratios to pandas in the same run.

Both readers take one region's daily counts from the same simulated file, and must agree. pandas
is told the columns' meaning and checks nothing. Time is the best of five runs, in turn; memory
is the peak that `tracemalloc` sees in one more, which leaves out the buffers of pandas' C parser.
"""

import json
import tempfile
import time
import tracemalloc
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd

from jaxepi.series.files.open_table import _text_table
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
    _text_table.cache_clear()  # A small file would be parsed only once.
    return read_series(path, value="cases", where={"region": REGION}).values


def with_pandas(path: Path) -> np.ndarray:
    table = pd.read_csv(path, parse_dates=["date"], index_col="date")
    return table.loc[table["region"] == REGION, "cases"].asfreq("D").to_numpy(float)


def timed(reader: Callable[[Path], np.ndarray], path: Path) -> float:
    began = time.perf_counter()
    reader(path)
    return time.perf_counter() - began


def peak_megabytes(reader: Callable[[Path], np.ndarray], path: Path) -> float:
    tracemalloc.start()
    reader(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def run(sizes: tuple[int, ...] = (100_000, 1_000_000)) -> list[dict]:
    results = []
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "cases.csv"
        for rows in sizes:
            write_table(path, rows)
            np.testing.assert_array_equal(with_jaxepi(path), with_pandas(path))
            readers = with_jaxepi, with_pandas
            turns = [[timed(reader, path) for reader in readers] for _ in range(5)]
            seconds, pandas_seconds = np.min(turns, axis=0).tolist()
            peak, pandas_peak = (peak_megabytes(reader, path) for reader in readers)
            results.append(
                {
                    "work": f"Reading {rows:,} rows",
                    "peer": "pandas",
                    "ours_seconds": seconds,
                    "ours_compile_seconds": 0.0,
                    "peer_seconds": pandas_seconds,
                    "peer_compile_seconds": 0.0,
                    "ratio": pandas_seconds / seconds,
                    "accuracy": f"the same values; {peak:.0f} MB against {pandas_peak:.0f}",
                }
            )
    return results


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
