"""Run each benchmark beside its peers, print the table, and write it as JSON.

python benchmarks/run.py [NAME ...]
"""

import importlib
import json
import multiprocessing
import os
import platform
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from importlib import metadata
from pathlib import Path
from typing import Any

NAMES = (
    "italy_stan",
    "drift_stan",
    "stability_map",
    "fold_maps",
    "ensemble",
    "measures",
    "hopf_curve",
    "bifurcations",
    "many_parameters",
    "random_runs",
    "london",
    "groups",
    "pooled_regions",
    "first_answer",
    "waiting",
    "sweep_scale",
    "reading",
)
RESULTS = Path("jaxepi-out", "benchmarks.json")
HEADINGS = ("Work", "Peer", "jaxepi (compile)", "Peer (compile)", "Ratio", "Aim")
HEADINGS += ("From cold: jaxepi, peer", "Checked")


def rows_of(name: str) -> list[dict[str, Any]]:
    return importlib.import_module(name).run()


def in_new_process(name: str) -> list[dict[str, Any]]:
    """So that no benchmark gains from another's compilation, and one failure loses no other."""
    with (
        tempfile.TemporaryDirectory() as cache,
        ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool,
    ):
        os.environ["JAXEPI_CACHE"] = cache
        try:
            return [row | from_cold(row) for row in pool.submit(rows_of, name).result()]
        except Exception as error:
            return [{"work": name, "failed": " ".join(str(error).split())[-300:]}]


def seconds(row: dict[str, Any], side: str) -> str:
    warm, compiling = row.get(f"{side}_seconds"), row.get(f"{side}_compile_seconds")
    return "" if warm is None else f"{warm:.3g} s" + (f" ({compiling:.3g} s)" if compiling else "")


def from_cold(row: dict[str, Any]) -> dict[str, float]:
    """Each side's time with its compilation, if ours is known."""
    if row.get("ours_compile_seconds") is None:
        return {}
    return {
        f"{side}_cold_seconds": warm + (row.get(f"{side}_compile_seconds") or 0.0)
        for side in ("ours", "peer")
        if (warm := row.get(f"{side}_seconds")) is not None
    }


def cells(row: dict[str, Any]) -> list[str]:
    ratio, target = row.get("ratio"), row.get("target")
    trouble = [f"{key}: {row[key]}" for key in ("skipped", "failed") if key in row]
    return [
        row["work"],
        row.get("peer", ""),
        seconds(row, "ours"),
        seconds(row, "peer"),
        f"{ratio:.3g}×" if ratio else "",
        f"{target:g}×, {'met' if ratio >= target else 'missed'}" if target and ratio else "",
        ", ".join(f"{total:.3g} s" for total in from_cold(row).values()),
        trouble[0] if trouble else row.get("accuracy", ""),
    ]


def machine() -> dict[str, Any]:
    import jax

    installed = {each.name.lower(): each.version for each in metadata.distributions()}
    wanted = ("jaxepi", "jax", "diffrax", "numpyro", "numpy", "scipy", "pystan", "heyoka", "pypomp")
    return {
        "system": f"{platform.system()} {platform.machine()}, Python {platform.python_version()}",
        "cores": os.cpu_count(),
        "device": jax.devices()[0].device_kind,
        "versions": {name: installed[name] for name in wanted if name in installed},
    }


def main(names: list[str]) -> int:
    os.environ.pop("JAX_COMPILATION_CACHE_DIR", None)  # Compile times must be real ones.
    rows = []
    for name in names:
        print(f"Running {name}", file=sys.stderr)
        rows += in_new_process(name)
    for line in (HEADINGS, ["---"] * len(HEADINGS), *map(cells, rows)):
        print("| " + " | ".join(line) + " |")
    RESULTS.parent.mkdir(exist_ok=True)
    RESULTS.write_text(json.dumps({"machine": machine(), "rows": rows}, indent=1))
    print(f"Wrote {RESULTS}", file=sys.stderr)
    return any("failed" in row for row in rows)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:] or list(NAMES)))
