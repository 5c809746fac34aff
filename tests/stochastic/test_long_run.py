"""What chance does in the long run: waves under a fixed delay, and whether infection lasts."""

import numpy as np
import pytest
from scipy import linalg

import jaxepi as je


def test_a_fixed_delay_in_a_bare_function_has_its_closed_form():
    """Hutchinson's equation, whose linearisation is x' = −r·x(t − delay) + r·drift."""
    model = je.Model(
        lambda t, y, p: [p["r"] * y[0] * (1 - p["M"] / p["K"])],
        ["I"],
        delay=je.Delay(lambda t, y, p: y[0]),
        drift=[je.Drift("K", 0.1)],
    )
    found = je.noise_spectrum(model, {"r": 0.1, "K": 0.2, "delay": 13.0})
    w = 2 * np.pi * found.frequency
    expected = 2 * 0.1**2 / 7 / w**2 * abs(0.1 / (1j * w + 0.1 * np.exp(-13j * w))) ** 2
    np.testing.assert_allclose(found.power, expected, rtol=1e-6)
    assert found.variation == np.inf and 4 * 13 < found.period < 5 * 13
    assert found.warnings[0].code == "chance-left-out"
    with pytest.raises(je.InputError, match="unstable"):
        je.noise_spectrum(model, {"r": 0.1, "K": 0.2, "delay": 16.0})


def test_a_map_has_the_extinction_and_persistence_of_the_birth_and_death_chain():
    """SIS, in which the number infected is the whole state."""

    def lasting(people, first, days):
        infected = np.arange(people + 1)
        up, down = 0.3 * infected * (1 - infected / people), 0.2 * infected
        generator = np.diag(up[:-1], 1) + np.diag(down[1:], -1) - np.diag(up + down)
        return 1 - linalg.expm(generator * days)[first, 0]

    model, params = je.SIS(response="none"), {"gamma": 0.2, "I0": 1 / 15}
    measures = ["extinction", "persistence", "critical-population"]
    options = {"days": 200, "runs": 1000, "progress": False}
    found = je.sweep_model(model, params, measures, beta=[0.1, 0.3], population=[30, 60], **options)
    for people in (30, 60):
        point = found.sel(beta=0.3, population=people)
        assert point["extinction"] == pytest.approx(
            1 - lasting(people, people // 15, 200), abs=0.06
        )
        assert point["persistence"] == pytest.approx(lasting(people, people // 3, 200), abs=0.06)
    half = next(n for n in range(10, 99) if lasting(n, round(n / 3), 200) > 0.5)
    assert point["critical_population"] == pytest.approx(half, rel=0.15)
    assert 0.01 < point["critical_population_error"] < 0.06
    below = found.sel(beta=0.1)
    assert (below["persistence"] == 0).all() and np.isinf(below["critical_population"]).all()
    with pytest.raises(je.InputError, match="rounds to nobody"):
        je.sweep_model(model, params, "extinction", beta=[0.3], population=5)
    with pytest.raises(je.InputError, match="Give population"):
        je.sweep_model(model, params, "persistence", beta=[0.3])
