import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.legend import Legend

import jaxepi as je


def drawn(plot, *arguments, **options):
    ax = Figure(layout="constrained").subplots()
    assert plot(*arguments, **options, ax=ax) is ax
    shown = [each for each in ax.figure.axes if each.axison and each.get_label() != "<colorbar>"]
    keys = {id(key): key for key in ax.figure.findobj(Legend)}
    return shown, list(keys.values())


def test_each_panel_of_three_parameters_has_its_own_hopf_curve():
    model, params = je.preset("dm09")
    axes = {"zeta": np.geomspace(30, 1e4, 4), "epsilon": np.geomspace(1e-5, 1, 4), "k": [1, 0.5]}
    result = je.stability_map(model, params, axes=axes)
    panels, (key,) = drawn(je.plot.stability_map, result, hopf=model)
    assert [panel.get_title() for panel in panels] == ["k = 0.5", "k = 1"]
    assert (panels[0].get_xlabel(), panels[0].get_ylabel()) == ("ζ", "ε (per day)")
    assert [text.get_text() for text in key.texts] == ["stable", "unstable", "supercritical Hopf"]
    # Only the product of k and zeta matters.
    half, whole = (min(line.get_xdata().min() for line in panel.lines) for panel in panels)
    assert half == pytest.approx(2 * whole, rel=1e-4)


def test_panels_share_one_scale_with_ticks_on_both_sides():
    axes = {"a": [0, 1], "b": [0, 1], "c": np.linspace(0, 1e-5, 40)}
    result = je.sweep_parameters(lambda p: p["a"] * p["b"] - p["c"], {}, axes=axes)
    panels, (key,) = drawn(je.plot.sweep, result, "value")
    assert len(panels) == 9 and key.get_title().get_text() == "9 of 40 values of c"
    assert {panel.collections[0].get_clim() for panel in panels} == {(-1e-5, 1)}
    ticks = panels[-1].collections[0].colorbar.get_ticks()
    assert ticks.min() < 0 < ticks.max() and 0 in ticks


def test_a_few_far_values_do_not_bleach_their_side_of_the_scale():
    axes = {"a": np.linspace(-1, 1, 21), "b": np.arange(20)}
    result = je.sweep_parameters(lambda p: p["a"] + 0 * p["b"], {}, axes=axes)
    result["value"][-1, -1] = 50.0
    cells = je.plot.sweep(result, "value").collections[0]
    assert cells.get_clim() == (-1, 1) and cells.colorbar.extend == "max"


@pytest.mark.parametrize("name", ["value", "large"])
def test_samples_show_every_parameter_under_its_own_name(name):
    given = dict.fromkeys(["beta", "phi0", "$a_b$", "beta_h", "mu"], (0, 1))

    def function(p):
        return {"value": (value := sum(p.values())), "large": value > 4}

    result = je.sweep_parameters(function, {}, samples=je.sample_parameters(given, 32), k=[1, 2])
    panels, _ = drawn(je.plot.sweep, result, name)
    assert [panel.get_xlabel() for panel in panels] == ["β", "φ₀", r"\$a_b\$", "beta_h", "μ", "k"]
