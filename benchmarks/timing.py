"""Timing a function, or a whole command."""

import math
import os
import signal
import statistics
import subprocess
import time
from collections.abc import Callable
from typing import Any


def timed[T](work: Callable[[], T]) -> tuple[float, T]:
    began = time.perf_counter()
    result = work()
    return time.perf_counter() - began, result


def in_turn(ours: Callable[[], Any], theirs: Callable[[], Any], rounds: int) -> list[float]:
    """The median time of each. They take turns, so that a busy spell slows both alike."""
    pairs = [(timed(ours)[0], timed(theirs)[0]) for _ in range(rounds)]
    return [statistics.median(times) for times in zip(*pairs, strict=True)]


def command_seconds(command: list[Any], limit: float | None = None, **environment: str) -> float:
    """The time of a command that is not told of any compilation cache; infinite past `limit`."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    began, pipes = time.perf_counter(), {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE}
    with subprocess.Popen(command, env=kept | environment, process_group=0, **pipes) as process:
        try:
            errors = process.communicate(timeout=limit)[1]
        except subprocess.TimeoutExpired:
            return math.inf
        finally:
            if process.returncode is None:
                os.killpg(process.pid, signal.SIGKILL)  # Its own workers too.
    if process.returncode:
        raise RuntimeError(errors.decode()[-2000:])
    return time.perf_counter() - began
