"""Timing a function, or a whole command."""

import os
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


def command_seconds(command: list[Any], **environment: str) -> float:
    """The time of a command that is not told of any compilation cache."""
    kept = {k: v for k, v in os.environ.items() if not k.startswith("JAX_COMPILATION")}
    seconds, done = timed(
        lambda: subprocess.run(command, env=kept | environment, capture_output=True, text=True)
    )
    if done.returncode:
        raise RuntimeError(done.stderr[-2000:])
    return seconds
