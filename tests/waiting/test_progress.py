"""What a user sees while waiting."""

import io
import re
import sys
import threading

import jax
import pytest

from jaxepi.cli.common import say
from jaxepi.support import progress


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.changed = threading.Condition()

    def isatty(self):
        return True

    def write(self, text):
        with self.changed:
            self.changed.notify_all()
            return super().write(text)

    def shows(self, pattern):
        with self.changed:
            return self.changed.wait_for(lambda: re.search(pattern, self.getvalue()), timeout=30)


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(progress, "PATIENCE", 0.0)
    monkeypatch.setenv("TERM", "xterm")


def test_long_work_says_when_it_compiles_and_leaves_the_output_alone(impatient, monkeypatch):
    monkeypatch.setattr(sys, "stderr", screen := Terminal())
    monkeypatch.setattr(sys, "stdout", output := io.StringIO())

    def traced(x):
        assert screen.shows(r"\[red\] work.* \d+ s, compiling")
        return x

    with progress.waiting("[red] work"), progress.waiting("inner"):
        jax.jit(traced)(1.0)
        assert threading.get_ident() not in progress._compiling
        with progress.progress_bar("Counting", 4, True) as advance:
            advance(1)
            assert screen.shows("Counting.*25%")
            say("[1, 2]")
    assert output.getvalue() == "[1, 2]\n" and "inner" not in screen.getvalue()
    assert progress._display is None and sys.stderr is screen


def test_nothing_is_drawn_for_brief_work_or_when_unwanted_or_off_a_terminal(monkeypatch):
    for screen, patience, show in ((Terminal(), 99, True), (Terminal(), 0, False)):
        monkeypatch.setattr(sys, "stderr", screen)
        monkeypatch.setattr(progress, "PATIENCE", patience)
        with progress.waiting("Working", show):
            jax.jit(lambda x: x + 1)(1.0)
        assert not screen.getvalue()
    monkeypatch.setattr(sys, "stderr", file := io.StringIO())
    with progress.waiting("Working"), progress.progress_bar("Counting", 1, True) as advance:
        advance(1)
    assert not file.getvalue()
