"""Does news from outside help to tell zeta and epsilon from drift? On simulated series.

    python benchmarks/outside_news.py [SERIES OF EACH KIND] [SEED]

One nation is simulated, with feedback. A region hears its own prevalence, or the nation's, or
nothing; and its drift is its own, or mostly the nation's. Each is fitted with the message that it
heard, and one that heard nothing with the nation's. The drift reverts, since a region that does not
hear of its own cases would otherwise burn out or die out.
"""

import sys

import numpy as np
import numpyro.distributions as dist
import pandas as pd
from drifting_series import FIXED, PEOPLE, REPORTED, WITH_FEEDBACK, simulate

import jaxepi as je

WEEKS, TIMESCALE = 44, 30.0
TRUTH = WITH_FEEDBACK | {"sd": 0.1, "timescale": TIMESCALE}
DEAF = TRUTH | {"zeta": 0.0, "beta": 0.15, "I0": 3e-4}
PRIORS = FIXED | dict.fromkeys(("beta", "I0"), "estimate")
PRIORS |= {"zeta": dist.LogNormal(np.log(1000), 2), "epsilon": dist.LogNormal(np.log(1 / 30), 1.5)}


def trial(model: je.Model, truth: dict, rng: np.random.Generator) -> dict:
    counts = simulate(truth, rng, WEEKS)["counts"]
    cases = je.Observed(je.Series(counts, 7.0 * np.arange(WEEKS + 1)), reporting=REPORTED)
    options = {"method": "map", "starts": 4, "draws": 100, "progress": False}
    fit = je.fit(model, cases, PRIORS, population=PEOPLE, **options)
    row = {"gain": fit.feedback["gain"] if fit.feedback else np.nan}
    row["claimed"] = bool(fit.feedback and fit.feedback["found"])
    for name in ("zeta", "epsilon") if truth["zeta"] else ():
        low, high = (fit.parameters[name][end] for end in ("low", "high"))
        row |= {f"{name} high/low": high / low, f"{name} covered": int(low <= truth[name] <= high)}
    return row


def main(count: int = 30, seed: int = 0) -> None:
    nation = simulate(TRUTH, np.random.default_rng([seed, 9]), WEEKS)
    # Its reports, as the prevalence that would give them.
    heard = nation["counts"] / (PEOPLE * REPORTED * 7 * FIXED["gamma"])
    news, alike = {"news": heard}, {"common": nation["shocks"], "correlation": 0.8}
    drift = [je.Drift("beta", timescale=TIMESCALE)]
    outside = je.SIR(message=je.News(7.0 * np.arange(WEEKS), heard), drift=drift)
    kinds = {
        "own cases": (je.SIR(drift=drift), TRUTH),
        "the nation": (outside, TRUTH | news),
        "the nation, common drift": (outside, TRUTH | news | alike),
        "nothing": (outside, DEAF),
        "nothing, common drift": (outside, DEAF | alike),
    }
    rows = pd.DataFrame(
        {"hears": kind} | trial(*given, np.random.default_rng([seed, number, index]))
        for number, (kind, given) in enumerate(kinds.items())
        for index in range(count)
    )
    ways = {name: "sum" if name.endswith("ed") else "median" for name in rows.columns[1:]}
    print(rows.groupby("hears", sort=False).agg(ways).round(2).to_string())
    print(f"Medians and counts of {count} series of each kind; 95% Laplace intervals.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
