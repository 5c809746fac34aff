"""Each analysis of the manual has its plot, and those of the thresholds draw the closed forms."""

import re
from pathlib import Path

import numpy as np
import pytest

import jaxepi as je
from jaxepi.plot.style import canvas


def test_each_question_of_the_manual_has_a_plot():
    page = (Path(__file__).parents[2] / "docs" / "dynamics.md").read_text().split("\n## ")[0]
    rows = [line.split(" | ") for line in page.splitlines() if "?" in line]
    plots = [{*re.findall(r"`(\w+)`", row[-1])} for row in rows]
    assert len(plots) > 10 and all(own and own <= {*je.plot.__all__} for own in plots)


def test_the_thresholds_along_a_parameter():
    model, params = je.preset("dm09")
    ax = je.plot.invasion_threshold(model, params | {"p0": 0.75}, beta=(0.1, 2), ax=canvas()[0])
    beta, R0 = ax.lines[0].get_data()
    np.testing.assert_allclose(R0, beta / (params["mu"] + params["gamma"]))
    np.testing.assert_allclose(ax.lines[1].get_ydata(), R0 / 4)
    np.testing.assert_allclose(ax.figure.axes[1].lines[0].get_ydata(), np.maximum(1 - 1 / R0, 0))
    for ranges in ({}, {"betta": (1, 2)}, {"beta": (2, 1)}):
        with pytest.raises(je.InputError):
            je.plot.invasion_threshold(model, params, **ranges)


def test_a_wave_halves_when_its_plot_says():
    found = je.LeadingOscillation(-np.log(2) / 300, 100.0, {}, True, True, True)
    ax = je.plot.leading_oscillation(found, ax=canvas()[0])
    assert ax.get_title() == "period 100 days; halves in 300 days"
    assert np.interp(300, *ax.lines[0].get_data()) == pytest.approx(0.5, abs=1e-3)
    assert not je.plot.leading_oscillation(found._replace(oscillates=False), ax=canvas()[0]).lines
