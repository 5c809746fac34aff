"""Telling the user how far a sweep has come, and how long is left."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

_LOG_SECONDS = 10.0


@contextmanager
def reporting(shown: bool | None, total: int, done: int) -> Iterator[Callable[[int, int], None]]:
    """Yield `advance(points, failed)`. It draws a bar on a terminal, and else writes to the log."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TextColumn

    console = Console(stderr=True)
    live = console.is_terminal or console.is_jupyter
    logged = bool(shown) and not live
    bar = Progress(
        BarColumn(),
        TextColumn("{task.description}"),
        console=console,
        transient=True,
        disable=shown is False or not live,
    )
    task = bar.add_task("Compiling", total=total, completed=done)
    if shown and done:
        print(f"Resuming: {done:,} of {total:,} points are already stored.", file=sys.stderr)
    failures, last_log = 0, time.monotonic()
    first: tuple[float, int] | None = None

    def advance(points: int, failed: int) -> None:
        nonlocal done, failures, first, last_log
        now, done, failures = time.monotonic(), done + points, failures + failed
        text = f"{done:,} of {total:,} points, {failures:,} failed"
        # The pace is taken from the first block on, which leaves compilation out of it.
        first = first or (now, done)
        if done > first[1]:
            left = (total - done) * (now - first[0]) / (done - first[1])
            text += f", {timedelta(seconds=round(left))} left"
        bar.update(task, completed=done, description=text)
        if logged and (now - last_log >= _LOG_SECONDS or done == total):
            print(text, file=sys.stderr, flush=True)
            last_log = now

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
