"""Running a Stan program in a process of its own, and setting its draws beside ours."""

import contextlib
import json
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
from timing import command_seconds


def _sample(job: dict[str, Any]) -> None:
    import stan

    for seed in job["seeds"]:
        began = time.perf_counter()
        code = Path(__file__).with_name(job["program"]).read_text()
        program = stan.build(code, job["data"], random_seed=seed)
        built = time.perf_counter()
        fit = program.sample(num_chains=4, init=[{"x": job["start"]}] * 4, **job["options"])
        seconds = time.perf_counter() - built
        z = fit["z"].reshape(len(fit["z"]), -1, 4).transpose(2, 1, 0)  # The chains are interleaved.
        np.savez(Path(job["folder"], f"{seed}.npz"), z=z, seconds=seconds, build=built - began)


def by_stan(
    program: str, data: dict, start: np.ndarray, seeds: Any, folder: str, **options: int
) -> tuple[float, list[dict[str, np.ndarray]]]:
    """The whole time, and for each seed the draws `z` with the `seconds` and `build` they took."""
    job = {"program": program, "data": data, "start": start, "seeds": seeds, "folder": folder}
    (file := Path(folder, "job.json")).write_text(
        json.dumps(job | {"options": options}, default=np.ndarray.tolist)
    )
    seconds = command_seconds([sys.executable, __file__, file], XDG_CACHE_HOME=folder)
    return seconds, [dict(np.load(Path(folder, f"{seed}.npz"))) for seed in seeds]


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


if __name__ == "__main__":
    with contextlib.redirect_stdout(sys.stderr):
        _sample(json.loads(Path(sys.argv[1]).read_text()))
