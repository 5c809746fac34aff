"""Progress on stderr: a bar for work that can be counted, and a line for any that lasts.

Off a terminal or a notebook nothing is drawn.
"""

import functools
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import jax

# Seconds for which work that cannot be counted goes unremarked.
PATIENCE = 2.0

_lock, _waited_for = threading.RLock(), threading.Lock()
_display: Any = None
# The threads in which JAX is tracing, lowering or compiling, each with how deeply.
_compiling: dict[int, int] = {}


def _note(change: int, event: str, *_: Any, **__: Any) -> None:
    if event.startswith("/jax/core/compile/"):
        thread = threading.get_ident()
        if (depth := _compiling.pop(thread, 0) + change) > 0:
            _compiling[thread] = depth


jax.monitoring.register_scalar_listener(functools.partial(_note, 1))
jax.monitoring.register_event_duration_secs_listener(functools.partial(_note, -1))


def _new_display() -> Any:
    """None if nobody would see it."""
    from rich.console import Console
    from rich.progress import Progress, ProgressColumn
    from rich.text import Text

    class Remark(ProgressColumn):
        def render(self, task: Any) -> Text:
            seconds = time.monotonic() - task.fields["began"]
            return Text(f"{seconds:.0f} s" + ", compiling" * bool(_compiling))

    console = Console(stderr=True)
    if not (console.is_terminal or console.is_jupyter):
        return None
    columns = *Progress.get_default_columns(), Remark()
    return Progress(*columns, console=console, transient=True, redirect_stdout=False)


@contextmanager
def _row(label: str, total: int | None, began: float) -> Iterator[Callable[[int], None]]:
    global _display
    from rich.markup import escape

    with _lock:
        if display := (_display := _display or _new_display()):
            task = display.add_task(escape(label), total=total, began=began)
            display.start()
    try:
        yield (lambda amount: display.advance(task, amount)) if display else lambda _: None
    finally:
        with _lock:
            if display:
                display.remove_task(task)
            if display and not display.tasks:
                display.stop()
                _display = None


def _may_be_seen() -> bool:
    """Known without importing rich, which takes a twentieth of a second."""
    # A display stands in for stderr, and some releases of rich then deny that it is a terminal.
    return bool(_display or "ipykernel" in sys.modules or (sys.stderr and sys.stderr.isatty()))


@contextmanager
def progress_bar(label: str, total: int, show: bool) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances the bar."""
    if show and _may_be_seen():
        with _row(label, total, time.monotonic()) as advance:
            yield advance
    else:
        yield lambda _: None


@contextmanager
def waiting(label: str, show: bool = True) -> Iterator[None]:
    """A line that appears if the block lasts. One inside another adds nothing."""
    if not (show and _may_be_seen() and _waited_for.acquire(blocking=False)):
        yield
        return
    with ExitStack() as stack:
        stack.callback(_waited_for.release)
        timer = threading.Timer(
            PATIENCE, stack.enter_context, [_row(label, None, time.monotonic())]
        )
        timer.start()
        try:
            yield
        finally:
            timer.cancel()
            timer.join()


@contextmanager
def hidden() -> Iterator[None]:
    """Clear the screen of progress, for something else to be printed."""
    with _lock:
        if _display:
            _display.stop()
        try:
            yield
        finally:
            if _display:
                _display.start()
