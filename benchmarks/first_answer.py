"""The first answer on a model of the user's own flows: whole commands, with an empty cache.

Each is timed in turn with `python -c "import jax"`, and then run again from the cache. The counts
that are fitted are simulated.
"""

import compileall
import json
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from drifting_series import PEOPLE, REPORTED, WITH_FEEDBACK, simulate
from timing import command_seconds

ROOT = Path(__file__).parents[1]
COMMAND = Path(sys.executable).with_name("jaxepi")
# Six states, two stages of memory and eight flows.
DEATHS = [ROOT / "examples" / "deaths.toml", "--set=beta=0.45", "--set=fatality=0.2"]
DEATHS += ["--set=zeta=4e5", "--set=epsilon=0.1", "--set=I0=1e-5"]
SIRS = f"""
flow = [
  {{ name = "infection", from = "S", to = "I", rate = "beta * S * I / (1 + zeta * M)" }},
  {{ name = "recovery", from = "I", to = "R", rate = "gamma * I" }},
  {{ name = "waning", from = "R", to = "S", rate = "omega * R" }},
]

[model]
states = ["S", "I", "R"]
infected = ["I"]
message = "I"
population = {PEOPLE:.0f}

[parameters]
gamma = "1/7"
omega = "1/365"
beta = {{ prior = "lognormal", median = 0.4, sigma = 1 }}
zeta = {{ prior = "lognormal", median = 1000, sigma = 2 }}
epsilon = {{ prior = "lognormal", median = 0.05, sigma = 1.5 }}
I0 = {{ prior = "lognormal", median = 1e-5, sigma = 2 }}

[[series]]
file = "counts.csv"
value = "cases"
reporting = {REPORTED}
"""


def study(folder: Path, weeks: int, drift: bool) -> Path:
    truth = WITH_FEEDBACK | ({} if drift else {"sd": 0.0})
    counts = simulate(truth, np.random.default_rng(0), weeks)["counts"]
    dates = np.datetime64("2024-01-01") + 7 * np.arange(weeks)
    rows = [f"{date},{count:.0f}" for date, count in zip(dates, counts, strict=True)]
    folder.mkdir()
    (folder / "counts.csv").write_text("\n".join(["date,cases", *rows]))
    (folder / "study.toml").write_text(SIRS + "\n[[drift]]\n" * drift)
    return folder / "study.toml"


def works(folder: Path) -> dict[str, tuple[list, float]]:
    """Each command's words, and its aim in units of `import jax`."""
    wave, years = study(folder / "wave", 16, False), study(folder / "years", 104, True)
    grid = ["--over=zeta=1e4:1e7:100:log", "--over=epsilon=0.003:1:100:log"]
    return {
        "simulate, two years": (["simulate", *DEATHS, "--days=730"], 3),
        "analyze": (["analyze", *DEATHS], 3),
        "hopf, along one parameter": (["hopf", *DEATHS, "--along=epsilon=0.001:10"], 3),
        "map of 100 × 100": (["map", *DEATHS, *grid], 4),
        "fit of one wave by map": (["fit", wave, "--method=map"], 6),
        "fit of one wave by NUTS": (["fit", wave], 12),
        "fit of two years with drift by map": (["fit", years, "--method=map"], 12),
    }


def one_round(words: list) -> list[float]:
    """The seconds for `import jax`, for the first run, and for the second."""
    with tempfile.TemporaryDirectory() as folder:
        runs = [[COMMAND, *words, "--out", Path(folder, out)] for out in ("first", "second")]
        commands = [[sys.executable, "-c", "import jax"], *runs]
        return [command_seconds(command, JAXEPI_CACHE=folder) for command in commands]


def run(wanted: str = "") -> list[dict[str, Any]]:
    compileall.compile_dir(ROOT / "jaxepi", quiet=1)  # As pip does, and did for JAX.
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for work, (words, aim) in works(Path(folder)).items():
            if wanted not in work:
                continue
            rounds = [one_round(words) for _ in range(3 if words[0] == "fit" else 7)]
            unit, first, again = map(statistics.median, zip(*rounds, strict=True))
            rows.append(
                {
                    "work": f"First answer: jaxepi {work}",
                    "peer": "import jax",
                    "target": 1 / aim,
                    "ours_seconds": first,
                    "peer_seconds": unit,
                    "ratio": unit / first,
                    "accuracy": f"{first / unit:.1f} units; again, {again / unit:.1f}",
                }
            )
    return rows


if __name__ == "__main__":
    print(json.dumps(run(*sys.argv[1:]), indent=1))
