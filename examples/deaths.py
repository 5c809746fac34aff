"""Simulate the cases and deaths that deaths.toml fits, and draw its model.

The study needs no Python: this only shows where deaths.csv comes from.
"""

from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi as je

TRUTH = {"beta": 0.45, "fatality": 0.2, "zeta": 4e5, "epsilon": 0.08, "I0": 2e-5}
DISPERSION, WEEKS = 40, 52

study = je.load_study(Path(__file__).with_name("deaths.toml"), TRUTH)
params = study.point()[0]
run = je.simulate(study.model, params, 7.0 * np.arange(WEEKS + 1))
onsets = run["incidence"] - np.diff(run["E"])
means = study.population * np.array([0.3 * onsets, np.diff(run["D"])])
rng = np.random.default_rng(2024)
cases, deaths = rng.negative_binomial(DISPERSION, DISPERSION / (DISPERSION + means))
weeks = pd.date_range("2024-01-01", periods=WEEKS, freq="7D")
pd.DataFrame({"date": weeks, "cases": cases, "deaths": deaths}).to_csv("deaths.csv", index=False)

je.plot.compartments(study.model).figure.savefig("deaths.png", dpi=130)
