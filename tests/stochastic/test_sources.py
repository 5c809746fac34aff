"""Runs with every source of change, and their spectrum. One model has them all, to compile once."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import signal, stats

import jaxepi as je


def sirs(force, recovery, **options):
    return je.from_flows(
        ["S", "I", "R"],
        [
            je.Flow("infection", "S", "I", f"beta * ({force}) * S / (1 + zeta * M)", noise="sigma"),
            je.Flow("recovery", "I", "R", f"{recovery} * I"),
            je.Flow("waning", "R", "S", "omega * R"),
        ],
        define={"treated": "0.25 * recovery"},
        message="I",
        kernel="exponential",
        drift=[je.Drift("beta", "wander", 20)],
        **options,
    )


SHAKEN = sirs("I", "gamma")
FORCED = sirs(
    "spread * (1 + season * cos(t / 5)) * I + steady + pulse * between(mod(t, 40), 2, 2.5)",
    "gamma * (1 - q * t)",
    policy=[je.Intervention(30, "cut")],
)
WANING = {"beta": 0.6, "gamma": 0.2, "omega": 0.004, "zeta": 20.0, "epsilon": 0.1}
WANING |= {"sigma": 0.0, "wander": 0.0}
STILL = dict.fromkeys(["season", "steady", "pulse", "q", "cut", "I0", "R_init"], 0.0)
STILL |= WANING | {"spread": 1.0}
# Susceptibles then leave at the rate beta, whatever the others do.
DECAY = {"spread": 0.0, "steady": 1.0, "zeta": 0.0, "gamma": 0.0}
TIMES = 128


def run(last, population, runs, first=0.0, **changes):
    ts = np.linspace(first, last, TIMES)
    return je.simulate_runs(FORCED, STILL | changes, ts, population=population, runs=runs)


def agrees(sample, expected):
    return abs(np.mean(sample) - expected) <= 4 * np.std(sample) / np.sqrt(len(sample))


def test_the_mean_tends_to_the_equations():
    """With memory, a season, an intervention, and infection that is imported in brief pulses."""
    changes, errors = {"season": 0.3, "pulse": 0.002, "cut": 0.5}, []
    for population in (2e3, 2e4, 1e6, 1e12):
        runs = run(300, population, 128, **changes)
        equations = je.simulate(FORCED, STILL | changes, runs.t)
        errors.append(np.abs(runs["I"].mean(0) / population - equations["I"]).max())
    assert errors[0] > 5 * errors[1] > 50 * errors[2] > 50 * errors[3]
    for name in ("S", "I", "R", "incidence", "waning", "treated", "M"):
        mean = runs[name].mean(axis=0) / (population if runs.in_people(name) else 1)
        np.testing.assert_allclose(mean, equations[name], rtol=1e-3, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(("first", "sigma"), [(10, 2.0), (1e6, 2.0), (1e6, 0.3), (1000, 0.1)])
def test_white_noise_is_a_gamma_clock(first, sigma):
    """Given the clock, each survives with the chance exp(−beta·clock)."""
    left = run(10, first, 1500, **DECAY, beta=0.2, sigma=sigma)["S"][:, -1]
    one, two = ((1 + n * 0.2 * sigma**2) ** (-10 / sigma**2) for n in (1, 2))
    assert agrees(left, first * one)
    assert agrees((left - first * one) ** 2, first * (one + (first - 1) * two - first * one**2))


def test_a_drift_has_its_variance_and_moves_the_rate():
    runs = run(20, 1e9, 2000, **DECAY, beta=1e-4, wander=0.5)
    variances = 0.5**2 / 7 * 20 / 2 * -np.expm1(-2 * runs.t / 20)
    assert agrees(np.log(runs["beta"][:, -1] / 1e-4) ** 2, variances[-1])
    hazard = 1e-4 * np.trapezoid(np.exp(variances / 2), runs.t)
    assert agrees(-np.log(runs["S"][:, -1] / 1e9), hazard)


def test_an_exact_event_follows_a_rate_that_moves():
    days = run(10, 1, 3000, first=10, I0=1.0, beta=0.0, gamma=2.0, q=0.1).extinct_at
    assert stats.kstest(np.minimum(days, 10), lambda t: -np.expm1(0.1 * t**2 - 2 * t))[1] > 1e-4


def test_what_makes_no_sense_is_refused():
    with pytest.raises(je.InputError, match="'recovery' fell below zero"):
        run(10, 1e4, 128, I0=0.1, q=0.2)
    with pytest.raises(je.InputError, match="wander = -1"):
        run(10, 1e4, 128, wander=-1)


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


@pytest.mark.parametrize(
    ("source", "people", "cause"),
    [("chance", 1e6, {}), ("noise", 1e9, {"sigma": 0.01}), ("drift", 1e9, {"wander": 0.01})],
)
def test_the_spectrum_is_that_of_the_runs(source, people, cause):
    found = je.noise_spectrum(SHAKEN, WANING | cause, population=people)
    assert found.sources[source].sum() > 0.9 * found.power.sum() and not found.warnings
    runs = run(600 + 8 * (TIMES - 1), people, 384, 600, **cause, I0=0.01, R_init=0.59)
    swings = runs["I"] / runs["I"].mean() - 1
    frequency, power = signal.periodogram(swings, 1 / 8, "hann", detrend=False)
    near = (frequency > 0.25 / found.period) & (frequency < 3 / found.period)
    # Sampling every 8 days folds the higher frequencies onto these.
    aliases = np.abs(frequency[near] + np.arange(-30, 31)[:, None] / 8)
    expected = np.interp(aliases, found.frequency, found.power).sum(axis=0)
    # Each is a mean of 384 periodograms, so has an error of 5%.
    np.testing.assert_allclose(power.mean(axis=0)[near], expected, rtol=0.22)
    assert swings.std() == pytest.approx(found.variation, rel=0.03)
    assert je.plot.noise_spectrum(found, ax=Figure().subplots()).get_xlabel() == "period (days)"


def test_the_spectrum_says_when_it_does_not_apply():
    assert je.noise_spectrum(SHAKEN, WANING, population=2000).warnings[0].code == "large-swings"
    with pytest.raises(je.InputError, match="no endemic state"):
        je.noise_spectrum(SHAKEN, WANING | {"beta": 0.1}, population=1e6)
