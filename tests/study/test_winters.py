"""`init` finds the season of a simulated epidemic, and none where there is none."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import jaxepi as je

PEOPLE, WEEKS = 5e6, 209


def seasonal_counts(peak, amplitude):
    """Simulated weekly reports, a week late, of an SIRS model that has settled to its cycle."""

    def rates(t, y):
        new = 0.2 * (1 + amplitude * np.cos(2 * np.pi * (t - peak) / 365)) * y[0] * y[1]
        return [(1 - y[0] - y[1]) / 730 - new, new - y[1] / 7, new]

    days = 7.0 * np.arange(WEEKS + 1) - 7
    path = solve_ivp(rates, (-7300, days[-1]), [0.7, 0.003, 0], t_eval=days, rtol=1e-7, atol=1e-11)
    return 0.02 * PEOPLE * np.diff(path.y[2])


def written(command, means, times):
    counts = np.random.default_rng(0).negative_binomial(40, 40 / (40 + means))
    pd.DataFrame({"time": times, "cases": counts}).to_csv("counts.csv", index=False)
    keys = command("init", "counts.csv", "--population", PEOPLE, "--json").json
    return keys["winters"], tomllib.loads(Path("counts.toml").read_text())["parameters"]


MONDAYS = pd.date_range("2015-07-06", periods=WEEKS, freq="7D")


@pytest.mark.parametrize(
    ("peak", "amplitude", "times"), [(170, 0.12, MONDAYS), (350, 0.08, 100 + 7 * np.arange(WEEKS))]
)
def test_the_season_is_centred_on_the_truth(command, peak, amplitude, times):
    winters, priors = written(command, seasonal_counts(peak, amplitude), times)
    assert winters >= 3 and "prior" in priors["omega"]
    # Time 0 of the study is two weeks before the first count.
    values = je.load_study("counts.toml").point()[0]
    assert abs((values["season_peak"] - 14 - peak + 182) % 365 - 182) < 10
    assert values["seasonality"] == pytest.approx(amplitude, rel=0.25)
    assert [values[x] for x in ("beta", "k")] == pytest.approx([0.2, 0.02], rel=0.15)


@pytest.mark.parametrize("period", [200, 290, 500, np.inf])
def test_waves_of_another_period_are_no_season(command, period):
    means = 300 * np.exp(1.5 * np.sin(2 * np.pi * 7 * np.arange(WEEKS) / period))
    winters, priors = written(command, means, MONDAYS)
    assert winters == 0 and "seasonality" not in priors


def test_one_winter_is_no_season(command):
    assert written(command, seasonal_counts(170, 0.12)[:70], MONDAYS[:70])[0] == 0
