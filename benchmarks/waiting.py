"""How long a user waits: for --help, and for a fit and the demo with and without the cache."""

import json
import sys
import tempfile
from pathlib import Path
from typing import Any

from italy_stan import STUDY
from timing import command_seconds

COMMAND = Path(sys.executable).with_name("jaxepi")


def run() -> list[dict[str, Any]]:
    ours, peer = (
        min(command_seconds(command) for _ in range(5))
        for command in ([COMMAND, "--help"], [sys.executable, "-c", "import jax"])
    )
    help_row = {"work": "jaxepi --help", "peer": "import jax", "target": 0.5, "ratio": peer / ours}
    rows = [help_row | {"ours_seconds": ours, "peer_seconds": peer}]
    for work, arguments in (("jaxepi fit of Italy", ["fit", STUDY]), ("jaxepi demo", ["demo"])):
        with tempfile.TemporaryDirectory() as folder:
            command = [COMMAND, *arguments, "--out", folder]
            first, *later = (command_seconds(command, JAXEPI_CACHE=folder) for _ in range(3))
        times = {"ours_seconds": min(later), "ours_compile_seconds": first - min(later)}
        rows.append({"work": f"{work}, run again", **times})
    return rows


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
