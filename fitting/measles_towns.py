"""Does feedback improve on He, Ionides & King's model of measles? See london.md.

    python fitting/measles_towns.py London Cardiff Hastings

Each town's search starts about the published estimates. Its fit is saved in jaxepi-out.
"""

import sys
from pathlib import Path

import jaxepi as je
from jaxepi.series.files.catalogue import fetch
from jaxepi.series.files.formats import unpacked
from jaxepi.series.files.typed_tables import r_frames
from jaxepi.study.study import Study

STUDY = Path(__file__).with_name("london.toml")
YEAR = 365.25
# DM09's feedback: people react to the share who are ill, remembered through two stages.
FEEDBACK = {
    "model.message": "I / N",
    "model.kernel": "erlang",
    "model.order": 2,
    "model.response": "hyperbolic",
    "zeta": {"prior": "lognormal", "median": 30, "sigma": 1.5},
    "epsilon": {"prior": "lognormal", "median": 1 / 30, "sigma": 1.2},
}


def published(town: str) -> tuple[dict[str, float], float]:
    """The estimates for a town, in days, and their log-likelihood."""
    tables = r_frames(unpacked(fetch("measles-towns-estimates").read_bytes()))
    row = tables["he10mle"].set_index("town").loc[town]
    same = {
        name: row[name] for name in ("R0", "alpha", "iota", "amplitude", "cohort", "rho", "psi")
    }
    return same | {
        "sigma": row["sigma"] / YEAR,
        "gamma": row["gamma"] / YEAR,
        "sigma_se": row["sigmaSE"] * YEAR**0.5,
        "susceptible": row["S_0"],
        "exposed": row["E_0"],
        "infectious": row["I_0"],
    }, row["loglik"]


def study_about(town: str, values: dict[str, float], changes: dict) -> Study:
    """The town's study, with London's priors moved to these values."""
    priors = {}
    for name, value in values.items():
        prior = dict(je.load_study(STUDY).tables.parameters[name])
        if prior["prior"] == "beta":
            weight = prior["a"] + prior["b"] - 2 / 3
            priors[name] = prior | {"a": weight * value + 1 / 3, "b": weight * (1 - value) + 1 / 3}
        else:
            priors[name] = prior | {"median": value}
    return je.load_study(STUDY, priors | changes).where("town", town)


if __name__ == "__main__":
    Path("jaxepi-out").mkdir(exist_ok=True)
    for town in sys.argv[1:] or ["London"]:
        values, log_likelihood = published(town)
        # These two bear on the first few weeks alone.
        fixed = {name: values[name] for name in ("exposed", "infectious")}
        fit = study_about(town, values, FEEDBACK | fixed).fit(method="mle", starts=8)
        fit.save(f"jaxepi-out/measles-{town}.nc")
        print(f"{town}: the published log-likelihood is {log_likelihood}\n{fit!r}\n", flush=True)
