"""What chance does in the long run: the spectrum of its waves, and whether infection lasts."""

import numpy as np
import pytest
from scipy import linalg, signal

import jaxepi as je

SHAKEN = je.from_flows(
    ["S", "I", "R"],
    [
        je.Flow("infection", "S", "I", "beta * S * I / (1 + zeta * M)", noise="sigma"),
        je.Flow("recovery", "I", "R", "gamma * I"),
        je.Flow("waning", "R", "S", "omega * R"),
    ],
    message="I",
    kernel="exponential",
    drift=[je.Drift("beta", "wander", 20)],
)
WANING = {"beta": 0.6, "gamma": 0.2, "omega": 0.004, "zeta": 20.0, "epsilon": 0.1}
WANING |= {"sigma": 0.0, "wander": 0.0}


def test_the_spectrum_of_sirs_has_its_closed_form():
    beta, gamma, omega, people = 0.6, 0.2, 0.004, 1e6
    found = je.noise_spectrum(SHAKEN, WANING | {"zeta": 0.0}, population=people)
    I = omega * (1 - gamma / beta) / (gamma + omega)
    damping, stiffness, flow = beta * I + omega, beta * I * (gamma + omega), gamma * I / people

    def power(frequency):
        w = 2 * np.pi * frequency
        shaking = 2 * flow * (w**2 + damping**2 - beta * I * damping + (beta * I) ** 2)
        return 2 * shaking / ((stiffness - w**2) ** 2 + (damping * w) ** 2) / I**2

    np.testing.assert_allclose(found.power, power(found.frequency), rtol=1e-6)
    fine = np.linspace(0, 0.05, 500_001)
    peak, high = fine[power(fine).argmax()], fine[power(fine) > power(fine).max() / 2]
    assert found.period == pytest.approx(1 / peak, rel=1e-3)
    assert found.sharpness == pytest.approx(peak / np.ptp(high), rel=3e-3)
    band = power(fine)[(fine > peak / 2) & (fine < 2 * peak)].sum() * fine[1]
    assert found.amplitude**2 == pytest.approx(band, rel=3e-3)


@pytest.mark.parametrize("cause", [{}, {"sigma": 0.01}, {"wander": 0.01}], ids=str)
def test_the_spectrum_is_that_of_the_runs(cause):
    params, people = WANING | cause, 1e9 if cause else 1e6
    found = je.noise_spectrum(SHAKEN, params, population=people)
    means = {name: part.sum() for name, part in found.sources.items()}
    assert (
        max(means, key=means.get)
        == {"sigma": "noise", "wander": "drift", "": "chance"}["".join(cause)]
    )
    ts = 1000 + 4.0 * np.arange(1024)
    runs = je.simulate_runs(
        SHAKEN, params | {"I0": 0.01, "S0": 0.4, "R_init": 0.59}, ts, population=people, runs=128
    )
    swings = runs["I"] / runs["I"].mean() - 1
    frequency, power = signal.welch(swings, 1 / 4, nperseg=512, detrend=False)
    near = (frequency > 0.25 / found.period) & (frequency < 3 / found.period)
    expected = np.interp(frequency[near], found.frequency, found.power)
    # Each is a mean of 384 periodograms, so has an error of 5%.
    np.testing.assert_allclose(power.mean(axis=0)[near], expected, rtol=0.22)
    assert swings.std() == pytest.approx(found.variation, rel=0.03)
    assert not found.warnings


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


def test_the_spectrum_says_when_it_does_not_apply():
    assert je.noise_spectrum(SHAKEN, WANING, population=2000).warnings[0].code == "large-swings"
    with pytest.raises(je.InputError, match="no endemic state"):
        je.noise_spectrum(SHAKEN, WANING | {"beta": 0.1}, population=1e6)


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
