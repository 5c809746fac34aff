"""Do 90% intervals cover the truth 90% of the time?  python benchmarks/recovery.py [COUNT]

Each data set is simulated from a truth drawn from the priors, by SciPy and not by jaxepi, and is
then fitted by NUTS at default settings. No data set is dropped, whatever its fit warns of.
"""

import collections
import sys
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from scipy import integrate, stats

import jaxepi as je

POPULATION, REPORTING, GAMMA, DAYS = 1e7, 0.25, 1 / 7, 150
CHECKED = ("k", "epsilon", "zeta", "beta")
PRIORS = {
    "beta": dist.LogNormal(np.log(0.4), 0.25),
    "zeta": dist.LogNormal(np.log(2000), 1.0),
    "epsilon": dist.LogNormal(np.log(0.04), 0.7),
    "k": dist.Uniform(0.1, 0.9),
    "I0": dist.LogNormal(np.log(2e-5), 1.0),
    "dispersion": dist.LogNormal(np.log(30), 0.5),
    "noise_sd": dist.LogNormal(np.log(0.15), 0.3),
}


def draw_truth(rng: np.random.Generator) -> dict[str, float]:
    return {
        name: rng.uniform(p.low, p.high) if name == "k" else rng.lognormal(p.loc, p.scale)
        for name, p in PRIORS.items()
    }


def simulated(truth: dict[str, float], rng: np.random.Generator) -> list[Any]:
    """Daily cases, and a noisy reading of M."""

    def field(t: float, y: np.ndarray) -> list[float]:
        S, I, M, _ = y
        new = truth["beta"] * S * I / (1 + truth["zeta"] * M)
        return [-new, new - GAMMA * I, truth["epsilon"] * (truth["k"] * I - M), new]

    start = [1 - truth["I0"], truth["I0"], 0, 0]
    path = integrate.odeint(field, start, np.arange(DAYS + 1), tfirst=True, rtol=1e-11, atol=1e-18)
    mean, dispersion = REPORTING * POPULATION * np.diff(path[:, 3]), truth["dispersion"]
    cases = rng.negative_binomial(dispersion, dispersion / (dispersion + mean))
    information = np.append(np.nan, path[1:-1, 2]) * rng.lognormal(0, truth["noise_sd"], DAYS)
    return [
        je.Observed(cases, reporting=REPORTING),
        je.Observed(information, measures="information", noise="lognormal"),
    ]


def recover(count: int, **options: Any) -> tuple[pd.DataFrame, collections.Counter]:
    """The posterior probability below each truth, and how many fits gave each warning."""
    ranks, warnings = [], collections.Counter()
    for index in range(count):
        rng = np.random.default_rng(index)
        truth = draw_truth(rng)
        params = {"gamma": GAMMA, **PRIORS}
        series = simulated(truth, rng)
        fit = je.fit(je.SIR(), series, params, population=POPULATION, progress=False, **options)
        draws = fit.draws()
        ranks.append({name: np.mean(draws[name] < truth[name]) for name in CHECKED})
        warnings.update({notice.code for notice in fit.warnings})
    return pd.DataFrame(ranks), warnings


def table(ranks: pd.DataFrame) -> pd.DataFrame:
    covered = (np.abs(ranks - 0.5) <= 0.45).sum()
    return pd.DataFrame(
        {
            "covered": covered,
            "of": len(ranks),
            "p, coverage is 90%": [stats.binomtest(n, len(ranks), 0.9).pvalue for n in covered],
            "p, ranks are uniform": [stats.kstest(ranks[n], "uniform").pvalue for n in ranks],
        }
    )


if __name__ == "__main__":
    ranks, warnings = recover(int(sys.argv[1]) if sys.argv[1:] else 100)
    print(table(ranks).round(2).to_string(), f"\nFits with each warning: {dict(warnings)}")
