"""Are pooled intervals honest, and narrower than those of a region alone? On simulated regions.

    python benchmarks/pooled_regions.py [COUNTRIES] [METHOD] [FIRST SEED] [pooled | known]

Each region has feedback and a random walk on beta, and its zeta and epsilon are lognormal about
the country's. The sd of the walk, which has no spread at all, is pooled too, or else known.
`run` gives benchmarks/run.py the growth of the cost with the number of regions.
"""

import sys
import time

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from drifting_series import FIXED, PEOPLE, REPORTED, WITH_FEEDBACK, simulate

import jaxepi as je
from jaxepi.inference.results.pooled_fit import PooledFit

WEEKS, SPREAD, SD, POOLED = 30, 0.2, 0.1, ("zeta", "epsilon")
MODEL = je.SIR(drift=[je.Drift("beta")])
PRIORS = FIXED | dict.fromkeys(("beta", "I0"), "estimate")
PRIORS |= {"zeta": dist.LogNormal(np.log(1000), 2), "epsilon": dist.LogNormal(np.log(1 / 30), 1.5)}


def country(seed: int, regions: int = 8) -> tuple[dict, dict]:
    """Each region's true parameters, and its series."""
    rng, truths, series = np.random.default_rng(seed), {}, {}
    for region in (f"region {number + 1}" for number in range(regions)):
        own = {name: WITH_FEEDBACK[name] * rng.lognormal(0, SPREAD) for name in POOLED}
        truths[region] = WITH_FEEDBACK | own | {"sd": SD}
        cases = je.Series(
            simulate(truths[region], rng, WEEKS)["counts"], 7.0 * np.arange(WEEKS + 1)
        )
        series[region] = je.Observed(cases, reporting=REPORTED)
    return truths, series


def fitted(series: dict, method: str, seed: int = 0, known: bool = False) -> PooledFit:
    options = {"chains": 2, "draws": 150, "starts": 2, "seed": seed, "progress": False}
    return je.fit_pooled(
        MODEL,
        series,
        PRIORS | ({"drift_beta": SD} if known else {}),
        pool=POOLED if known else [*POOLED, "drift_beta"],
        population=PEOPLE,
        method=method,
        **options,
    )


def marks(truths: dict, result: PooledFit) -> pd.DataFrame:
    """For each interval, whether it covers the truth, and its high end over its low."""
    rows = []
    for name in POOLED:
        top = result.pooled[name]
        intervals = [("centre", top, WITH_FEEDBACK[name])]
        intervals += [("spread", {"low": top["spread_low"], "high": top["spread_high"]}, SPREAD)]
        for region, fit in result.fits.items():
            intervals += [("alone", result.alone[region][name], truths[region][name])]
            intervals += [("pooled", fit.parameters[name], truths[region][name])]
        rows += [
            (name, kind, row["low"] <= truth <= row["high"], row["high"] / row["low"])
            for kind, row, truth in intervals
        ]
    return pd.DataFrame(rows, columns=["parameter", "interval", "covers", "width"])


def main(count: int = 20, method: str = "map", first: int = 0, drift: str = "pooled") -> None:
    tables, diverged = {}, 0
    for seed in range(int(first), int(first) + int(count)):
        truths, series = country(seed)
        result = fitted(series, method, seed, drift == "known")
        tables[seed] = marks(truths, result)
        if method == "nuts":
            diverged += int(result.posterior["sample_stats"]["diverging"].sum())
        print(seed, f"{diverged} divergences so far", *dict(result.warnings), file=sys.stderr)
    table = pd.concat(tables, names=["country", "row"]).reset_index()
    kinds = table.groupby(["parameter", "interval"], sort=False)
    print(kinds.agg(covers=("covers", "sum"), of=("covers", "size"), width=("width", "median")))
    for name, own in table.groupby("parameter", sort=False):
        alone, pooled, centre = (own[own["interval"] == k] for k in ("alone", "pooled", "centre"))
        narrower = (pooled["width"].values < alone["width"].values).sum()
        best = alone.groupby("country")["width"].min()
        beating = (pooled["width"].values < best[pooled["country"]]).sum()
        print(
            f"{name}: pooled is narrower than the same region alone in {narrower} of {len(alone)}, "
            f"and than the best alone in {beating}; "
            f"the centre is in {(centre['width'].values < best.values).sum()} of {len(best)}"
        )
    print(f"{diverged} divergences" * (method == "nuts"))


def run() -> list[dict]:
    def seconds(regions: int) -> float:
        series, began = country(0, regions)[1], time.perf_counter()
        fitted(series, "map")
        return time.perf_counter() - began

    first, few, many = seconds(6), seconds(6), seconds(24)
    return [
        {
            "work": "24 regions pooled by map",
            "peer": "4 times 6 regions",
            "ours_seconds": many,
            "ours_compile_seconds": first - few,
            "peer_seconds": 4 * few,
            "ratio": 4 * few / many,
        }
    ]


if __name__ == "__main__":
    main(*sys.argv[1:])
