"""How long a user waits for whole commands that have been run before, beside `import jax`."""

import compileall
import json
import statistics
import sys
import tempfile
from pathlib import Path
from typing import Any

from italy_stan import STUDY
from timing import command_seconds

ROOT = Path(__file__).parents[1]
COMMAND = Path(sys.executable).with_name("jaxepi")
HOPF = ["hopf", ROOT / "examples" / "dm09.toml", "--along", "epsilon=1e-3:1", "--set"]
# For each command, its words on run number n, and the aim in units of `import jax`.
WORKS = {
    "jaxepi --help": (lambda n: ["--help"], 2),
    "jaxepi hopf, run again with other values": (lambda n: [*HOPF, f"zeta={5000 + 500 * n}"], 2),
    "jaxepi fit of Italy, run again with other values": (
        lambda n: ["fit", STUDY, "--seed", str(n), "--set", f"gamma=1/{7 + n / 100}"],
        6,
    ),
    "jaxepi demo, run again": (lambda n: ["demo"], None),
}


def run() -> list[dict[str, Any]]:
    compileall.compile_dir(ROOT / "jaxepi", quiet=1)  # As pip does, and did for JAX.
    rows = []
    for work, (words, aim) in WORKS.items():
        with tempfile.TemporaryDirectory() as folder:
            out = [] if "--help" in words(0) else ["--out", folder]
            first, peers, later = None, [], []
            for n in range(1 + (40 if "hopf" in work else 11 if aim else 1)):
                seconds = command_seconds([COMMAND, *words(n), *out], JAXEPI_CACHE=folder)
                first = first or seconds
                if n:
                    later.append(seconds)
                    peers.append(command_seconds([sys.executable, "-c", "import jax"]))
        ours, peer = statistics.median(later), statistics.median(peers)
        rows.append(
            {
                "work": work,
                "peer": "import jax",
                "target": aim and 1 / aim,
                "ours_seconds": ours,
                "ours_compile_seconds": first - ours if out else None,
                "peer_seconds": peer,
                "ratio": peer / ours,
                "accuracy": f"{ours / peer:.2f} units of import jax",
            }
        )
    return rows


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
