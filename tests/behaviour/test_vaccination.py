"""Coverage as an output, and several messages, against equations solved apart from jaxepi."""

import numpy as np
import pytest
from scipy.stats import norm

import jaxepi as je
from jaxepi.models.recipe import from_recipe, recipe

STUDY = """
[model]
states = ["S", "I", "V"]
[[flow]]
name = "infection"
from = "S"
to = "I"
rate = "beta * S * I"
[[flow]]
name = "vaccination"
from = "S"
to = "V"
rate = "0.01 * S / (1 + 50 * W)"
[[information]]
name = "W"
message = "vaccination"
kernel = "erlang"
order = 2
[parameters]
beta = 0.3
epsilon_W = 0.1
"""


def test_a_series_measures_the_coverage_of_the_family():
    p = {"beta": 0.0, "gamma": 0.2, "I0": 1e-3, "k": 0.5, "zeta": 0.0, "mu": 1e-12}
    vaccinating = p | {"p0": 0.5, "p_max": 0.9, "p_slope": 4000.0, "noise_sd": 0.05}
    values, model = np.array([0.8, 0.7, 0.72]), je.SIR(kernel="instant")
    x = 4000 * 0.5 * 1e-3 * np.exp(-0.2 * np.arange(3))
    expected = norm.logpdf(values, 0.5 + 0.4 * x / (1 + x), 0.05).sum()
    found = je.log_likelihood(model, je.Observed(values, measures="coverage"))(vaccinating)
    assert found == pytest.approx(expected, abs=1e-6)
    assert "coverage" not in model.quantities(0.0, model.start(p), p)


def test_a_study_declares_a_second_message_and_a_saved_fit_keeps_it(tmp_path):
    (path := tmp_path / "study.toml").write_text(STUDY)
    model, p = je.load_study(path).model, {"beta": 0.3, "epsilon_W": 0.1}
    assert model.states[3:] == ("W1", "W") and from_recipe(recipe(model)) == model
    y = [0.6, 0.1, 0.3, 0.01, 0.02]
    assert model(0.0, y, p)[2:] == pytest.approx([0.003, 0.1 * (0.003 - 0.01), 0.1 * -0.01])
    assert model.without_feedback()(0.0, y[:3], p)[2] == pytest.approx(0.006)
