"""Forecast weekly cases and deaths: three small models with drift, fitted and then combined.

`jaxepi.auto_forecast` supersedes this, which is kept for the programs that import it. The numbers
suit COVID-19 in Europe, and were chosen on Germany, France and Poland.
"""

from datetime import timedelta

import numpy as np
import numpyro.distributions as dist
import pandas as pd

import jaxepi as je

WEEKS = 40  # Older weeks are of other variants and other testing.
LEAD_DAYS = 21


def _about(median: float, sigma: float) -> dist.LogNormal:
    return dist.LogNormal(np.log(median), sigma)


def fit_members(weekly: pd.DataFrame, population: float, behaviour: bool = True) -> dict:
    """`weekly` has the columns `case` and `death`, and each week's last day as its index."""
    recent = weekly.tail(WEEKS)
    case, death = (
        je.read_series(recent[name], dated_by="end", negative="missing")
        for name in ("case", "death")
    )
    ill = max(np.nanmean(case.values[:3]), 1) / population
    shared = {"I0": _about(min(ill, 0.01), 3), "drift_beta": _about(0.1, 0.7), "k_case": 0.7}
    shared |= {"omega": 1 / 120, "dispersion": _about(100, 1.5)}
    reaction = {"k": 1.0, "zeta": _about(200, 1), "epsilon": _about(1 / 30, 0.7)}
    reaction, response = (reaction, "hyperbolic") if behaviour else ({}, "none")
    cases = je.Observed(case, reporting="k_case")
    deaths = je.Observed(
        death, reporting="k_death", noise_parameter="dispersion_2", delay=je.ReportingDelay(16)
    )
    members = {
        # A wave that people's reaction turns.
        "reaction": (
            je.SEIR(response=response, drift=[je.Drift("beta")]),
            [cases],
            reaction | {"gamma": 1 / 3, "sigma": 0.4, "beta": _about(0.53, 0.4)},
        ),
        # A wave that only immunity turns.
        "immunity": (
            je.SIR(response="none", drift=[je.Drift("beta")]),
            [cases],
            {"gamma": 0.2, "beta": _about(0.24, 0.4), "k_case": 0.33, "omega": 1 / 365},
        ),
        # Deaths follow cases, and the shares of infections that become either one drift.
        "deaths": (
            je.SIR(
                response=response,
                drift=[
                    je.Drift("beta", timescale=60),
                    je.Drift("k_case", 0.18),
                    je.Drift("k_death", 0.05),
                ],
            ),
            [cases, deaths],
            reaction
            | {"gamma": 0.2, "beta": _about(0.32, 0.4), "k_death": _about(0.006, 1)}
            | {"k_case": 0.4, "dispersion_2": _about(100, 1.5)},
        ),
    }
    options = {"method": "map", "starts": 1, "draws": 100, "progress": False}
    start = case.start - timedelta(LEAD_DAYS)
    return {
        name: je.fit(model, series, shared | own, population=population, start=start, **options)
        for name, (model, series, own) in members.items()
    }
