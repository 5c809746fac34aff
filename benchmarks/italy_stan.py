"""Italy's first wave by NUTS, beside Stan: least bulk effective sample size per second.

Both draw 4 chains of 1,000 on all cores, and warm-up counts. Stan is handed the mode; our time
includes finding it, the posterior predictive and every diagnostic.
"""

import importlib.util
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from stan_peer import by_stan, row
from timing import command_seconds

STUDY = Path(__file__).parents[1] / "fitting" / "italy-2020.toml"
SEEDS = (1, 2, 3)
WORK = "Italy by NUTS, ESS per second"


def natural(z: np.ndarray) -> np.ndarray:
    return np.where(np.arange(6) == 3, 1 / (1 + np.exp(-z)), np.exp(z))


def run() -> list[dict[str, Any]]:
    import jaxepi as je

    if not importlib.util.find_spec("stan"):
        return [{"work": WORK, "peer": "Stan", "skipped": "pip install pystan"}]
    study = je.load_study(STUDY)

    def draws_of(fit: Any) -> np.ndarray:
        return np.stack([fit.posterior["posterior"][name] for name in fit.parameters], axis=-1)

    def fitted(seed: int) -> tuple[float, np.ndarray]:
        began = time.perf_counter()
        fit = study.fit(seed=seed, progress=False)
        return time.perf_counter() - began, draws_of(fit)

    first, warm = fitted(0)[0], [fitted(seed) for seed in SEEDS]
    ours = [(seconds, first - seconds, draws) for seconds, draws in warm]
    peak = np.array([r["estimate"] for r in study.fit(method="map").parameters.values()])
    mode = np.log(np.where(np.arange(6) == 3, peak / (1 - peak), peak))
    cases = study.data.observed[0].series.values.astype(int).tolist()

    with tempfile.TemporaryDirectory() as folder:

        def whitened(seeds: Any, centre: np.ndarray, root: np.ndarray) -> tuple[float, list]:
            data = {"days": len(cases), "cases": cases, "people": study.population}
            data |= {"centre": centre, "root": root}
            return by_stan("italy.stan", data, mode - centre, seeds, folder)

        whole, runs = whitened(SEEDS[:1], np.zeros(6), np.eye(6))
        runs += whitened(SEEDS[1:], np.zeros(6), np.eye(6))[1]
        covariance = np.cov(runs[0]["z"].reshape(-1, 6).T)
        dense = whitened(SEEDS, mode, np.linalg.cholesky(covariance))[1]
        command = [Path(sys.executable).with_name("jaxepi"), "fit", STUDY, "--out", folder]
        cold = command_seconds(command, JAXEPI_CACHE=str(Path(folder, "empty")))
        cold_draws = draws_of(je.load_fit(Path(folder, "italy-2020-fit.nc")))

    build = float(runs[0]["build"])
    default, dense = (
        [(float(r["seconds"]), build, natural(r["z"])) for r in v] for v in (runs, dense)
    )
    process = [(cold, None, cold_draws)], [(whole, None, default[0][2])]
    return [
        row(f"{WORK}, compiled", "Stan, default", 25, ours, default),
        row(f"{WORK}, compiled", "Stan, dense metric given", 12, ours, dense),
        row(f"{WORK}, whole process", "Stan, with its build", 10, *process),
    ]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
