"""Write the simulated outbreak from the truth beside it: python data/simulate_outbreak.py"""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import jaxepi as je

HERE = Path(__file__).parent


def simulated_outbreak() -> pd.DataFrame:
    """Daily reported cases, and a noisy reading of the information index M on its own scale."""
    truth = json.loads((HERE / "simulated-outbreak-truth.json").read_text())
    params, days, rng = truth["parameters"], truth["days"], np.random.default_rng(truth["seed"])
    solution = je.simulate(je.SIR(), params, np.arange(days + 1), tolerance=1e-11)
    mean = truth["reporting"] * truth["population"] * np.asarray(solution["incidence"])
    cases = rng.poisson(rng.gamma(truth["dispersion"], mean / truth["dispersion"]))
    information = np.asarray(solution["M"][:-1]) * rng.lognormal(0, truth["noise_sd"], days)
    return pd.DataFrame(
        {
            "date": pd.date_range(truth["start"], periods=days),
            "cases": cases,
            # M starts at exactly 0, which lognormal noise cannot describe.
            "information": np.where(information > 0, information, np.nan),
        }
    )


if __name__ == "__main__":
    simulated_outbreak().to_csv(HERE / "simulated-outbreak.csv", index=False, float_format="%.4g")
