"""Write the tutorial's simulated series of several waves: python data/simulate_waves.py"""

import runpy
from pathlib import Path

import numpy as np
import pandas as pd

HERE = Path(__file__).parent

if __name__ == "__main__":
    simulator = runpy.run_path(str(HERE.parent / "benchmarks" / "drifting_series.py"))
    series = simulator["simulate"](simulator["WITH_FEEDBACK"], np.random.default_rng(0))
    weeks = pd.date_range("2021-01-04", periods=len(series["counts"]), freq="7D")
    table = pd.DataFrame({"week": weeks, "cases": series["counts"].astype(int)})
    table.to_csv(HERE / "simulated-waves.csv", index=False)
