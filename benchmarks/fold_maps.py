"""Stability maps across a fold, for every preset and one model of flows, beside NumPy.

Each model is given overexposure, and is mapped at a million points of beta and alpha. The map holds
a threshold of invasion and a fold, past which there are two endemic states. jaxepi is given the
model alone. NumPy is given the highest endemic state and the Jacobian in closed form, finds
eigenvalues only where there is a state, and has a process for each core. Every verdict is compared.
The worst case is then timed against NumPy on one core too.
dm09-seasonal is left out: a forced model has no equilibrium.
"""

import json
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np
from timing import in_turn, timed

import jaxepi as je
from jaxepi.models.presets import PRESETS
from jaxepi.support.threads import usable_cores

SIDE, FLOWS = 1000, "SEIRS by flows"
SEIRS = {"mu": 1 / 27375, "sigma": 0.25, "gamma": 0.2, "omega": 1 / 365, "beta": 0.5}
SEIRS |= {"zeta": 100.0, "k": 1.0, "epsilon": 0.05}
type Values = dict[str, Any]


def seirs() -> je.Model:
    flows = [
        je.Flow("birth", None, "S", "mu"),
        je.Flow("infection", "S", "E", "beta*S*I*(1 + alpha*I)/(1 + zeta*M)"),
        je.Flow("onset", "E", "I", "sigma*E"),
        je.Flow("recovery", "I", "R", "gamma*I"),
        je.Flow("waning", "R", "S", "omega*R"),
        *(je.Flow(f"death_{state}", state, None, f"mu*{state}") for state in "SEIR"),
    ]
    return je.from_flows(
        tuple("SEIR"), flows, infected=["E", "I"], message="k*I", kernel=je.Erlang(2)
    )


def balance(name: str, p: Values) -> tuple[float, float, float]:
    """At rest: new infections, the people who are not susceptible, and M, each for a unit of I."""
    nu = p["mu"] + p["gamma"]
    if name == FLOWS:
        exposed = nu / p["sigma"]
        immune = p["gamma"] / (p["mu"] + p["omega"])
        return exposed * (p["mu"] + p["sigma"]), 1 + exposed + immune, p["k"]
    return nu, 1 if name == "bdl12" else nu / p["mu"], p["k"] * (nu if "incidence" in name else 1)


def prevalence(name: str, p: Values, beta: np.ndarray, alpha: np.ndarray) -> np.ndarray:
    """The highest I at which beta·S·(1 + alpha·I) = new·(1 + zeta·M)."""
    new, taken, heard = balance(name, p)
    if name != "dm20":
        a, b = alpha * taken, alpha - taken - new * p["zeta"] * heard / beta
        root, c = np.sqrt(b**2 + 4 * a * (1 - new / beta)), 1 - new / beta
        return np.where(b > 0, (b + root) / (2 * a), 2 * c / (root - b))
    # Vaccination leaves S = (1 − p0)/(1 + s·I) − taken·I, which makes it a cubic.
    s, left = p["p_slope"] * heard, 1 - p["p0"]
    lead = taken * s * alpha
    a, b = taken * (s + alpha) / lead, (taken - left * alpha + s * new / beta) / lead
    c = (new / beta - left) / lead
    radius = np.sqrt(abs(a**2 - 3 * b)) / 3
    cosine = (a * b / 3 - 2 * a**3 / 27 - c) / (2 * radius**3)
    share = np.where(cosine > 1, np.cosh(np.arccosh(cosine) / 3), np.cos(np.arccos(cosine) / 3))
    return 2 * radius * np.where(a**2 > 3 * b, share, np.sinh(np.arcsinh(cosine) / 3)) - a / 3


def jacobians(name: str, p: Values, beta: np.ndarray, alpha: np.ndarray, I: np.ndarray) -> Any:
    (removal, _, heard), mu, rate = balance(name, p), p["mu"], p["epsilon"]
    new, caution, nu = removal * I, 1 + p["zeta"] * heard * I, mu + p["gamma"]
    by_S, by_M = beta * I * (1 + alpha * I) / caution, -new * p["zeta"] / caution
    by_I, signal = removal + new * alpha / (1 + alpha * I), rate * p["k"]
    rows: list[list[Any]] = [
        [-mu - by_S, -by_I, -by_M],
        [by_S, by_I - nu, by_M],
        [0, signal, -rate],
    ]
    if "incidence" in name:
        rows[2] = [signal * by_S, signal * by_I, signal * by_M - rate]
    elif name == "dm20":
        rows[0][2] -= mu * (1 - p["p0"]) * p["p_slope"] / (1 + p["p_slope"] * heard * I) ** 2
    elif name == "bdl12":
        rows[0][1] += p["gamma"]
    elif name == "dm09":
        rows = [[*row[:2], 0, row[2]] for row in rows[:2]]
        rows += [[0, signal, -rate, 0], [0, 0, rate, -rate]]
    elif name == FLOWS:
        rows = [
            [-mu - by_S, 0, -by_I, p["omega"], 0, -by_M],
            [by_S, -mu - p["sigma"], by_I, 0, 0, by_M],
            [0, p["sigma"], -nu, 0, 0, 0],
            [0, 0, p["gamma"], -mu - p["omega"], 0, 0],
            [0, 0, signal, 0, -rate, 0],
            [0, 0, 0, 0, rate, -rate],
        ]
    matrices = np.empty((len(I), len(rows), len(rows)))
    for i, j in np.ndindex(matrices.shape[1:]):
        matrices[:, i, j] = rows[i][j]
    return matrices


@np.errstate(all="ignore")
def by_numpy(name: str, p: Values, betas: np.ndarray, alphas: np.ndarray) -> np.ndarray:
    """0 with no endemic state, 1 where the highest is stable, and 2 where it is unstable."""
    beta, alpha = np.meshgrid(betas, alphas, indexing="ij")
    I, verdicts = prevalence(name, p, beta, alpha), np.zeros(beta.shape, np.int8)
    there = I > 0
    roots = np.linalg.eigvals(jacobians(name, p, beta[there], alpha[there], I[there]))
    verdicts[there] = 1 + (roots.real.max(axis=1) > 0)
    return verdicts


def setting(name: str, side: int = SIDE) -> tuple[je.Model, Values, dict[str, np.ndarray]]:
    """Q runs from 0.2 to 3, and alpha to five times the least that gives a fold."""
    model, p = (seirs(), SEIRS) if name == FLOWS else je.preset(name)
    (new, taken, heard), left = balance(name, p), 1 - p.get("p0", 0)
    least = taken / left + (p["zeta"] + p.get("p_slope", 0)) * heard
    betas, alphas = np.linspace(0.2, 3, side) * new / left, np.linspace(0.01, 5, side) * least
    return model, p, {"beta": betas, "alpha": alphas}


def compare(name: str, each: Callable, peer: str) -> dict[str, Any]:
    model, p, axes = setting(name)
    parts = [(name, p, betas, axes["alpha"]) for betas in np.array_split(axes["beta"], 100)]
    results: dict[str, Any] = {}

    def ours() -> None:
        results["ours"] = je.stability_map(model, p, **axes, progress=False)

    def theirs() -> None:
        results["theirs"] = np.concatenate(list(each(by_numpy, *zip(*parts, strict=True))))

    first, _ = timed(ours)
    seconds, peer_seconds = in_turn(ours, theirs, 3)
    found, expected = results["ours"], results["theirs"]
    if differing := int(
        ((found["stable"] + 2 * found["unstable"] != expected) | found["failed"]).sum()
    ):
        raise RuntimeError(f"{differing} verdicts on {name} differ from NumPy's.")
    counts = np.bincount(expected.ravel(), minlength=3)
    return {
        "work": f"Map across a fold, {expected.size:,} points, {name}",
        "peer": peer,
        "ours_seconds": seconds,
        "ours_compile_seconds": first - seconds,
        "peer_seconds": peer_seconds,
        "peer_compile_seconds": None,
        "ratio": peer_seconds / seconds,
        "accuracy": f"the same verdict everywhere ({counts[1]:,} stable, {counts[2]:,} unstable)",
    }


def run() -> list[dict[str, Any]]:
    names = [*(name for name in PRESETS if not name.endswith(("-seasonal", "-days"))), FLOWS]
    with ProcessPoolExecutor(usable_cores(), multiprocessing.get_context("spawn")) as pool:
        list(pool.map(balance, [FLOWS] * 8, [SEIRS] * 8))  # Starts the processes.
        rows = [compare(name, pool.map, "NumPy eigvals") for name in names]
    worst = min(rows, key=lambda row: row["ratio"])
    alone = compare(names[rows.index(worst)], map, "NumPy eigvals, on one core")
    label = {"work": f"The worst: {worst['work']}", "target": 15}
    return [*rows, worst | label, alone | label | {"ours_compile_seconds": None}]


if __name__ == "__main__":
    print(json.dumps(run(), indent=1))
