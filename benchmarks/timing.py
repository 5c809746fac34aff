"""Timing a function, or a whole command."""

import os
import subprocess
import time
from collections.abc import Callable
from typing import Any


def best_of[T](work: Callable[[], T], repeats: int) -> tuple[float, T]:
    """The least time of several runs, and the last result."""
    seconds = []
    for _ in range(repeats):
        began = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - began)
    return min(seconds), result


def command_seconds(command: list[Any], **environment: str) -> float:
    """The time of a command that is not told of any compilation cache."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    seconds, done = best_of(
        lambda: subprocess.run(command, env=kept | environment, capture_output=True, text=True), 1
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return seconds
