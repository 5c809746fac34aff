"""Italy's first wave by NUTS, beside Stan: least bulk effective sample size per second.

Both draw 4 chains of 1,000 on all cores, and warm-up counts. Stan is handed the mode; our time
includes finding it, the posterior predictive and every diagnostic.
"""

import contextlib
import importlib.util
import json
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import command_seconds

HERE = Path(__file__).parent
STUDY = HERE.parent / "fitting" / "italy-2020.toml"
SEEDS = (1, 2, 3)
WORK = "Italy by NUTS, ESS per second"


def stan_runs(job: dict[str, Any]) -> None:
    """In a process of its own: build the program, sample for each seed, and save the draws."""
    import stan

    for seed in job["seeds"]:
        began = time.perf_counter()
        program = stan.build((HERE / "italy.stan").read_text(), job["data"], random_seed=seed)
        built = time.perf_counter()
        fit = program.sample(num_chains=4, init=[{"x": job["start"]}] * 4)
        seconds = time.perf_counter() - built
        z = fit["z"].reshape(6, -1, 4).transpose(2, 1, 0)  # PyStan interleaves the chains.
        np.savez(Path(job["folder"], f"{seed}.npz"), z=z, seconds=seconds, build=built - began)


def natural(z: np.ndarray) -> np.ndarray:
    return np.where(np.arange(6) == 3, 1 / (1 + np.exp(-z)), np.exp(z))


def least_ess(draws: np.ndarray) -> float:
    from arviz_stats.base import array_stats

    return min(float(array_stats.ess(draws[..., index])) for index in range(draws.shape[-1]))


def disagreement(ours: np.ndarray, theirs: np.ndarray) -> str:
    sd = theirs.std(axis=(0, 1))
    means = np.abs(ours.mean(axis=(0, 1)) - theirs.mean(axis=(0, 1))) / sd
    sds = np.abs(ours.std(axis=(0, 1)) / sd - 1)
    if means.max() > 0.2 or sds.max() > 0.15:
        raise RuntimeError(f"The posteriors differ: means by {means} sd, and sds by {sds}.")
    return f"means within {means.max():.2f} sd, sds within {sds.max():.0%}"


def row(work: str, peer: str, target: float | None, ours: list, theirs: list) -> dict[str, Any]:
    """Each side is a list of (seconds, compile seconds, draws); the median run stands for it."""
    (seconds, compiling, ess), (peer_seconds, peer_compiling, peer_ess) = (
        sorted(((s, c, least_ess(d)) for s, c, d in runs), key=lambda r: r[2] / r[0])[
            len(runs) // 2
        ]
        for runs in (ours, theirs)
    )
    agreement = disagreement(*(np.concatenate([r[2] for r in runs]) for runs in (ours, theirs)))
    return {
        "work": work,
        "peer": peer,
        "target": target,
        "ours_seconds": seconds,
        "ours_compile_seconds": compiling,
        "peer_seconds": peer_seconds,
        "peer_compile_seconds": peer_compiling,
        "ratio": (ess / seconds) / (peer_ess / peer_seconds),
        "accuracy": f"ESS {ess:,.0f} against {peer_ess:,.0f}; {agreement}",
    }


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

        def by_stan(seeds: Any, centre: np.ndarray, root: np.ndarray) -> tuple[float, list]:
            data = {"days": len(cases), "cases": cases, "people": study.population}
            data |= {"centre": centre.tolist(), "root": root.tolist()}
            job = {"data": data, "start": (mode - centre).tolist(), "seeds": seeds}
            command = [sys.executable, __file__, json.dumps(job | {"folder": folder})]
            seconds = command_seconds(command, XDG_CACHE_HOME=folder)
            return seconds, [dict(np.load(Path(folder, f"{seed}.npz"))) for seed in seeds]

        whole, runs = by_stan(SEEDS[:1], np.zeros(6), np.eye(6))
        runs += by_stan(SEEDS[1:], np.zeros(6), np.eye(6))[1]
        covariance = np.cov(runs[0]["z"].reshape(-1, 6).T)
        dense = by_stan(SEEDS, mode, np.linalg.cholesky(covariance))[1]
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
        row(f"{WORK}, compiled", "Stan, dense metric given", None, ours, dense),
        row(f"{WORK}, whole process", "Stan, with its build", 10, *process),
    ]


if __name__ == "__main__":
    if sys.argv[1:]:
        with contextlib.redirect_stdout(sys.stderr):
            stan_runs(json.loads(sys.argv[1]))
    else:
        print(json.dumps(run(), indent=1))
