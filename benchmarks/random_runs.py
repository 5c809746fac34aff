"""Random outbreaks of SIR, beside Gillespie's direct method in C, and against the exact law."""

import ctypes
import json
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np
from timing import timed

import jaxepi as je
from jaxepi.support.threads import map_threads, usable_cores

PEER, R0, GAMMA = "direct method, in C", 1.5, 0.2
# People, first cases, runs, and the runs of the peer, whose time is scaled up from those.
CASES = ((40, 1, 200_000, 200_000), (2000, 5, 100_000, 100_000), (60_000_000, 100, 10_000, 4))
SOURCE = """
#include <math.h>
#include <stdint.h>
static double uniform(uint64_t *s) {
    *s = *s * 6364136223846793005u + 1442695040888963407u;
    return ((*s >> 11) + 0.5) / 9007199254740992.0;
}
void outbreaks(double beta, double gamma, double n, double first, long runs, long seed,
               double *out) {
    uint64_t s = seed;
    for (long run = 0; run < runs; run++) {
        double S = n - first, I = first, t = 0;
        while (I > 0) {
            double infection = beta / n * S, either = infection + gamma;
            t -= log(uniform(&s)) / (either * I);
            double infects = uniform(&s) * either < infection;
            S -= infects, I += 2 * infects - 1;
        }
        out[2 * run] = n - first - S, out[2 * run + 1] = t;
    }
}
"""


def exact_law(people: int, first: int) -> np.ndarray:
    """Of the final size, by the jump chain, one susceptible at a time."""
    from scipy.signal import lfilter

    chances, law = np.eye(1, people + 1, first)[0], []
    for left in range(people - first, -1, -1):
        recovers = 1 / (1 + R0 * left / people)
        chances = lfilter([1], [1, -recovers], chances[::-1])[::-1]
        law.append(chances[0])
        chances = np.r_[0, 0, (1 - recovers) * chances[1:-1]]
    return np.array(law)


def accuracy(sizes: np.ndarray, people: int, first: int) -> str:
    if people < 10**4:
        law = exact_law(people, first)
        seen = np.bincount(sizes.astype(int), minlength=len(law)) / len(sizes)
        gap, chance = np.abs((seen - law).cumsum()).max(), 1.36 / len(sizes) ** 0.5
        return f"distribution within {gap:.4f} of the exact one; sampling alone, {chance:.4f}"
    share, start = 0.5, first / people
    for _ in range(500):
        share = (1 - start) * -np.expm1(-R0 * (share + start))
    # The central limit theorem for the final size (von Bahr & Martin-Löf, 1980).
    sd = np.sqrt(people * share * (1 - share) * (1 + R0**2 * (1 - share))) / (1 - R0 * (1 - share))
    chance = 1.4 / len(sizes) ** 0.5
    bias, spread = sizes.mean() / people / share - 1, sizes.std() / sd - 1
    return f"mean off by {bias:.0e}, and sd by {spread:.1%}; sampling alone, {chance:.1%}"


def ours(people: int, first: int, runs: int) -> np.ndarray:
    params = {"beta": R0 * GAMMA, "gamma": GAMMA, "I0": first / people}
    model = je.SIR(response="none")
    return je.simulate_runs(model, params, [1500], runs=runs, population=people).final_size


def compared(library: ctypes.CDLL, people: int, first: int, runs: int, peer_runs: int) -> dict:
    def theirs(seed: int) -> None:
        out = np.empty((max(peer_runs // usable_cores(), 1), 2))
        numbers = map(ctypes.c_double, (R0 * GAMMA, GAMMA, people, first))
        counts = map(ctypes.c_long, (len(out), seed + 1))
        library.outbreaks(*numbers, *counts, out.ctypes.data_as(ctypes.c_void_p))

    seconds, sizes = timed(lambda: ours(people, first, runs))
    peer_seconds = timed(lambda: map_threads(theirs, range(usable_cores())))[0]
    peer_seconds *= runs / (max(peer_runs // usable_cores(), 1) * usable_cores())
    return {
        "work": f"{runs:,} outbreaks among {people:,}",
        "peer": PEER,
        "ours_seconds": seconds,
        "peer_seconds": peer_seconds,
        "ratio": peer_seconds / seconds,
        "accuracy": accuracy(sizes, people, first),
    }


def run() -> list[dict]:
    if not shutil.which("cc"):
        return [{"work": "Random outbreaks", "peer": PEER, "skipped": "install a C compiler"}]
    with tempfile.TemporaryDirectory() as name:
        built = Path(name, "direct.so")
        build = ["cc", "-O3", "-march=native", "-shared", "-fPIC", "-xc", "-", "-o", built, "-lm"]
        # One program serves every case, on either side.
        cold = {
            "peer_compile_seconds": timed(
                lambda: subprocess.run(build, input=SOURCE, text=True, check=True)
            )[0],
            "ours_compile_seconds": timed(lambda: ours(40, 1, 128))[0],
        }
        library = ctypes.CDLL(str(built))
        return [compared(library, *case) | cold for case in CASES]


if __name__ == "__main__":
    print(json.dumps(run(), indent=2))
