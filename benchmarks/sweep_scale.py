"""Time and peak memory of `jaxepi map` streaming 10⁶, 10⁷ and 10⁸ points to Zarr.

Each size is a whole command, picture included, with a warm compilation cache. Both axes move the
endemic state, which is the slower case.
"""

import json
import os
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

COMMAND = Path(sys.executable).with_name("jaxepi")


def measure(folder: Path, rows: int, columns: int) -> dict[str, Any]:
    axes = ["--over", f"zeta=50:9000:{rows}", "--over", f"beta=0.3:3:{columns}"]
    files = ["--store", folder / f"{rows}x{columns}.zarr", "--out", folder]
    began = time.perf_counter()
    command = [COMMAND, "map", folder / "dm09.toml", *axes, *files, "--json"]
    environment = os.environ | {"JAXEPI_CACHE": str(folder)}
    printed = subprocess.run(command, env=environment, stdout=subprocess.PIPE, check=True).stdout
    seconds, counts = time.perf_counter() - began, json.loads(printed)
    if counts["points"] != rows * columns or counts["failed"]:
        raise RuntimeError(f"The sweep went wrong: {counts}")
    return {
        "work": f"jaxepi map, {counts['points']:,} points to Zarr",
        "ours_seconds": seconds,
        "accuracy": f"{counts['unstable'] / counts['points']:.2%} unstable, none failed; "
        f"at most {peak_gigabytes():.2f} GB",
    }


def peak_gigabytes() -> float:
    """Of any command so far. Linux counts in kilobytes, and macOS in bytes."""
    peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
    return peak / (1e9 if sys.platform == "darwin" else 1e6)


def run() -> list[dict[str, Any]]:
    with tempfile.TemporaryDirectory() as name:
        (folder := Path(name)).joinpath("dm09.toml").write_text('[model]\npreset = "dm09"\n')
        shapes = ((999, 1000), (1000, 1000), (1000, 10_000), (10_000, 10_000))
        return [measure(folder, *shape) for shape in shapes][1:]  # The first fills the cache.


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
