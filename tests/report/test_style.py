"""What every figure shares."""

import itertools
import re
import warnings
from pathlib import Path
from types import SimpleNamespace

import matplotlib.legend

from jaxepi.plot import style

ROOT = Path(__file__).parents[2]


def test_a_legend_avoids_the_data_and_a_pause_while_placing_it_gives_no_warning(monkeypatch):
    stalled = SimpleNamespace(perf_counter=itertools.count(step=60).__next__)
    monkeypatch.setattr(matplotlib.legend, "time", stalled)
    (ax,) = style.canvas()
    (line,) = ax.plot([0, 1], [0, 1], label="through the upper right corner")
    style.legend(ax)
    with warnings.catch_warnings(action="error"):
        style.figure_of(ax).draw_without_rendering()
    path = line.get_transform().transform_path(line.get_path())
    assert not path.intersects_bbox(ax.get_legend().get_window_extent(), filled=False)


def test_every_legend_is_given_a_place():
    sources = [*ROOT.glob("jaxepi/**/*.py"), *ROOT.glob("examples/*.py"), *ROOT.glob("docs/*.md")]
    calls = [
        (path.name, call)
        for path in sources
        for call in re.findall(r"(?<!style)\.legend\(.*", path.read_text())
    ]
    assert calls and [(name, call) for name, call in calls if "loc=" not in call] == []


def test_powers_of_ten_are_plain_text():
    labels = [style.power_of_ten(value) for value in (0, 1e-12, -1e-3, 1, 2500)]
    assert labels == ["0", "10⁻¹²", "−10⁻³", "10⁰", "2.5×10³"]
